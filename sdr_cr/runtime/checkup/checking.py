"""A whole check: listen to the radio, and then, if asked, close the loop for a moment."""

import logging
import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, closing

from sdr_cr.arrays import Complex64
from sdr_cr.config import Settings, override
from sdr_cr.config.transmitter import margin_samples
from sdr_cr.errors import InputError, RunError
from sdr_cr.frame import FrameLayout
from sdr_cr.runtime.calibrated import read_calibration
from sdr_cr.runtime.checkup import loop, receiving
from sdr_cr.runtime.checkup.finding import Finding
from sdr_cr.runtime.checkup.listening import listen
from sdr_cr.runtime.checkup.probe import Probe
from sdr_cr.runtime.inputs import live_input, open_source
from sdr_cr.runtime.on_air import OnAir
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.session import Session
from sdr_cr.sources.base import SourceInfo

_log = logging.getLogger(__name__)

_NOTICING_TILES = 2  # the watch announces an onset this long after it, at most
_READ_SHARE = 1 / 16  # of the promise: half of one read, which a sample waits for on average

Stopping = Callable[[threading.Event], AbstractContextManager[None]]


def check_radio(
    uri: str | None, settings: Settings, duration_s: float, stopping: Stopping, *, on_air: bool
) -> list[Finding]:
    """Return the findings. Within `stopping(event)`, an interrupt must set that event."""
    stop = threading.Event()
    with closing(open_source(uri, settings)) as source, stopping(stop):
        if source.info.on_demand:
            raise InputError(f"{source.info.name} is no radio. Name a live source to check.")
        full_scale_dbm = _full_scale_dbm(settings, source.info)
        _log.info("Listening for %g s.", duration_s)
        heard = listen(source, duration_s, settings.source.full_scale or 1.0, stop)
        info = source.info
        findings = [
            receiving.rate(heard, info, settings.source.rate_hz),
            receiving.loss(heard, info),
            receiving.noise(heard, info, full_scale_dbm),
            receiving.clipping(heard, info),
            receiving.clock(source),
        ]
    if not on_air:
        return [*findings, receiving.coherence(heard.excerpts, info.channels)]
    run, excerpts = _close_loop(uri, settings, duration_s, stopping)
    sensed = list(settings.sensing.antennas or range(info.channels))
    noise_dbfs = 10 * math.log10(receiving.noise_powers(heard)[sensed].mean())
    return [
        *findings,
        receiving.coherence(excerpts or heard.excerpts, info.channels),
        loop.delay(run),
        loop.leak(run, noise_dbfs, full_scale_dbm),
        loop.reaction(run),
    ]


def _full_scale_dbm(settings: Settings, info: SourceInfo) -> float | None:
    """A check comes before the calibration, so one that is missing or stale does not stop it."""
    if settings.sensing.full_scale_dbm is not None:
        return settings.sensing.full_scale_dbm
    try:
        return read_calibration(settings, info).full_scale_dbm
    except InputError as error:
        _log.warning("%s", error)
        return None


def _close_loop(
    uri: str | None, settings: Settings, duration_s: float, stopping: Stopping
) -> tuple[loop.LoopRun, list[Complex64]]:
    """Run on the air, and return what that showed, with excerpts of the bursts.

    The transmitter tries to react, but the powers do not count on it: that is still to be shown.
    """
    promised_s = settings.transmitter.reaction_s
    tried_s = promised_s or loop.TRIED_REACTION_S
    with (
        closing(open_source(uri, settings)) as source,
        closing(OnAir(source, override(settings, {"transmitter.reaction_s": tried_s}))) as air,
    ):
        given = live_input(source, override(air.settings, {"transmitter.reaction_s": None}))
        layout, transmitter = FrameLayout.of(given.settings), given.settings.transmitter
        frames = math.ceil(duration_s / settings.frame.duration_s)
        session = Session(given, RunOptions(live=True, frames=frames))
        margin = margin_samples(transmitter, settings.pilot.search_samples, layout.rate_hz)
        probe = Probe(session.pipeline, air.hear, margin)
        with stopping(session.stop):
            air.follow(session.pipeline.hooks, session.stop, onsets=False)
            session.run()
            interrupted = session.stop.is_set()
            air.finish()
    if air.failure is not None:
        raise RunError(air.failure)
    if interrupted:
        raise KeyboardInterrupt
    tile_s = session.pipeline.receiver.tile_samples / layout.rate_hz
    run = loop.LoopRun(
        settings=override(air.settings, {"transmitter.reaction_s": promised_s}),
        frames=probe.frames,
        bursts=air.outcomes.of_bursts("sent"),
        level_dbfs=air.level_dbfs(),
        reactions_s=probe.reactions_s,
        noticing_s=_NOTICING_TILES * tile_s + _READ_SHARE * tried_s,
    )
    return run, probe.excerpts
