"""Opening a capture or a live source, with the settings and the noise reference that go with it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec

from sdr_cr.config import Settings, override
from sdr_cr.config.link_files import portable
from sdr_cr.config.loading import as_overrides
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout, default_pilot_samples, shortest_pilot
from sdr_cr.noise.choice import choose_reference, surveyed_reference, terminated_reference
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.subbands import surveyed_in_subbands
from sdr_cr.receiver.journal import Entry
from sdr_cr.runtime.calibrated import Calibrated, read_calibration
from sdr_cr.simulation.air import Air
from sdr_cr.sources.base import Capture, Source, SourceInfo, Terminable
from sdr_cr.storage.recorded_changes import recorded_entries
from sdr_cr.storage.recorder import RECORDING_VERSION
from sdr_cr.storage.stored_noise import StoredNoise

_LIVE_SCHEMES = ("soapy:", "zmq:", "kraken:", "sim:")
_log = logging.getLogger(__name__)


@dataclass
class Input:
    """An open source. `settings` hold its real rate and channel count."""

    source: Source
    settings: Settings
    calibrated: Calibrated
    references: Iterator[NoiseReference | None]  # at the start, and after each retune
    files: Sequence[str] = ()
    script: Sequence[Entry] = ()  # what steered the run that a recording is of


def is_live(uri: str) -> bool:
    return uri.startswith(_LIVE_SCHEMES)


def open_source(uri: str | None, settings: Settings) -> Source:
    """Open a live source: `uri`, or else `source.uri`."""
    uri = uri or settings.source.uri
    if uri is None:
        raise InputError(
            "No source was given. Name one (soapy:ARGS, zmq:ENDPOINT, kraken:HOST or sim:), "
            "or set source.uri."
        )
    if uri in ("sim:", "sim"):
        return Air(settings)
    from sdr_cr.sources.live import open_live

    return open_live(uri, settings.source)


def _fitted(settings: Settings, source: Source) -> Settings:
    info = source.info
    return override(settings, {"source.rate_hz": info.rate_hz, "source.channels": info.channels})


def _levelled(settings: Settings, calibrated: Calibrated) -> Settings:
    """Take the level of full scale from the calibration, unless the settings give it."""
    if calibrated.full_scale_dbm is None or settings.sensing.full_scale_dbm is not None:
        return settings
    return override(settings, {"sensing.full_scale_dbm": calibrated.full_scale_dbm})


def live_input(source: Source, settings: Settings) -> Input:
    settings = _fitted(settings, source)
    calibrated = read_calibration(settings, source.info)
    settings = _levelled(settings, calibrated)

    def references() -> Iterator[NoiseReference | None]:
        learns, measure = settings.sensing.learn_noise, None
        if isinstance(source, Terminable) and not learns:
            measure = partial(terminated_reference, FrameLayout.of(settings), source.quiet_samples)
        reference = choose_reference(settings, source.info.channels, calibrated.reference, measure)
        if reference is None and not learns:
            _log.warning(
                "There is no noise reference, so no frame is called idle. Run `sdr-cr calibrate` "
                "and set sensing.calibration, or set sensing.noise_dbfs or sensing.learn_noise."
            )
        yield reference
        while True:
            _log.warning("The radio was retuned, so its noise reference no longer holds.")
            yield None

    return Input(source, settings, calibrated, references())


def capture_input(
    capture: Capture, layer: Callable[[Settings], Settings], *, as_recorded: bool
) -> Input:
    """`layer` applies the user's settings over the defaults, or over those of a recorded run."""
    metadata, name = capture.metadata if as_recorded else {}, capture.info.name
    recorded = "sdr_cr:settings" in metadata
    base = _recorded_settings(metadata, capture.info) if recorded else Settings()
    settings = _fitted(layer(base), capture)
    _check_recorded_pilot(settings, base, capture.info)
    layout = FrameLayout.of(settings)
    _check_length(capture.info.total_samples, layout, name)
    calibrated = read_calibration(settings, capture.info)
    settings = _levelled(settings, calibrated)

    def references() -> Iterator[NoiseReference | None]:
        if recorded:
            stored = partial(_recorded_noise, metadata, layout.channels, name)
            yield choose_reference(settings, layout.channels, calibrated.reference, stored)
            return
        calibration = calibrated.reference
        for span in capture.tunings:
            surveyed = surveyed_reference if layout.subbands == 1 else surveyed_in_subbands
            survey = partial(surveyed, settings, layout, capture.peek, span)
            yield choose_reference(settings, layout.channels, calibration, survey)
            calibration = None  # it holds for the first tuning only

    script = recorded_entries(capture.paths) if recorded else []
    return Input(capture, settings, calibrated, references(), capture.paths, script)


def _check_length(total_samples: int | None, layout: FrameLayout, name: str) -> None:
    if total_samples is not None and total_samples < layout.frame_samples:
        raise too_short(total_samples, layout, name)


def too_short(samples: int, layout: FrameLayout, name: str) -> InputError:
    if not samples:
        return InputError(f"{name} holds no samples. Check that the recording was finished.")
    return InputError(
        f"{name} holds {samples:,} samples, and a frame is {layout.frame_samples:,}. Set a shorter "
        f"frame, as in --set frame.duration_s={samples / layout.rate_hz / 8:.1g}."
    )


def run_metadata(settings: Settings, reference: NoiseReference | None) -> dict[str, Any]:
    """Return what a recording must hold to replay to the same decisions."""
    left_out = ("source.", "transmitter.", "simulation.", "sensing.calibration")
    deciding = (
        "source.full_scale",
        *(f"transmitter.{x}" for x in ("reaction_s", "margin_s", "shared_clock")),
    )
    given = as_overrides(settings)
    kept = {key: given[key] for key in given if key in deciding or not key.startswith(left_out)}
    return {
        "sdr_cr:settings": portable(kept),
        "sdr_cr:noise": reference and StoredNoise.of(reference),
    }


def _recorded_settings(metadata: Any, info: SourceInfo) -> Settings:
    """The pilot is in the samples, so its length is pinned: the default follows other settings."""
    name = info.name
    if metadata.get("sdr_cr:version") != RECORDING_VERSION:
        raise InputError(f"{name} was recorded by a later sdr-cr. Upgrade, or pass --survey.")
    _log.info("Using the settings and noise reference of the recorded run; --survey ignores them.")
    try:
        stored = override(Settings(), msgspec.convert(metadata["sdr_cr:settings"], dict[str, Any]))
    except (InputError, msgspec.ValidationError) as error:
        raise InputError(f"The settings in {name} are not valid: {error} Pass --survey.") from None
    if stored.frame.listen or stored.pilot.file is not None or stored.pilot.samples is not None:
        return stored
    frame_samples = round(stored.frame.duration_s * info.rate_hz)
    sent = default_pilot_samples(frame_samples, stored.band.subbands)
    return override(stored, {"pilot.samples": sent})


def _check_recorded_pilot(settings: Settings, stored: Settings, info: SourceInfo) -> None:
    """The layout's own advice would be a longer pilot, which a recording cannot be given."""
    sent, subbands = stored.pilot.samples, settings.band.subbands
    if not sent or settings.pilot.samples != sent or settings.pilot.file or settings.frame.listen:
        return
    most = max(sent // shortest_pilot(1, info.channels), 1)
    if subbands > most:
        raise InputError(
            f"{info.name} was recorded with a pilot of {sent:,} samples, which is too short for "
            f"{subbands} sub-bands. Set band.subbands = {1 << most.bit_length() - 1}, or pass "
            "--listen."
        )


def _recorded_noise(metadata: Any, channels: int, name: str) -> NoiseReference | None:
    try:
        noise = msgspec.convert(metadata.get("sdr_cr:noise"), StoredNoise | None)
    except msgspec.ValidationError as error:
        raise InputError(f"The noise in {name} is not valid: {error}. Pass --survey.") from None
    return noise.reference(channels, "recording", name) if noise else None
