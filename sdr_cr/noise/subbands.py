"""A noise reference for each sub-band: shared out from the whole band's, or surveyed by itself."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdr_cr.arrays import Complex64, Real, Samples, to_complex64
from sdr_cr.config import Settings
from sdr_cr.dsp.channeliser import Channeliser
from sdr_cr.frame import SUBBAND_FILTER_TAPS, FrameLayout
from sdr_cr.noise.choice import surveyed_reference
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.stretches import NoFloorError
from sdr_cr.noise.survey import SURVEY_VALUES, survey_array

_STRETCH_SAMPLES = 2048  # of each sub-band, read in one piece
_USUAL_WINDOW = 128  # of each sub-band, where the window has yet to be planned
# A front end's floor changes slowly with frequency. A sub-band holds a steady signal if it lies
# 1 dB over the median of its neighbours, which are an eighth of the band either way,
_OVER_NEIGHBOURS, _NEIGHBOURS_ONE_IN = 1.25, 8
_OVER_MEDIAN = 2.0  # or 3 dB over the median of all, which no filter's ripple explains.
_DC_SPIKE = 2.0  # The two at the centre may be this much higher again.
_UNSTEADY = 1.4  # times the median variance of the sub-bands' energies, which chance does not give
_FEWEST_TRUSTED = 0.25  # of the sub-bands must look like noise, or the floor is nowhere in sight
_QUIET_QUANTILE = 0.2  # of a sub-band's windows, for its level where the survey found none
_AGREES = 1.12  # the mean of the sub-bands' floors may lie 0.5 dB over the whole band's
_EXPLAINS = 1.05  # no signal with less than this share of the noise has a whole band refused
_BORROWED_COLOUR = 2.0  # allowed for in a roll-off so steep that its noise could not be measured

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyedSubbands(NoiseReference):
    """The whole band's noise, which is the mean of these `parts`."""

    parts: tuple[NoiseReference, ...]


def shared_out(
    reference: NoiseReference | None, layout: FrameLayout
) -> list[NoiseReference | None]:
    """Return each sub-band's reference. The noise is taken as flat if its spectrum is not known."""
    count = layout.subbands
    if reference is None:
        return [None] * count
    if isinstance(reference, SurveyedSubbands):
        return list(reference.parts)
    channeliser, levels = Channeliser(count, 1), np.ones(count)
    if reference.spectrum is not None:
        spectrum = reference.spectrum / reference.spectrum.mean()
        fine = np.repeat(np.fft.fftshift(spectrum), 8)  # so that every sub-band has several points
        offsets = (np.arange(len(fine)) - 3.5) / len(fine) - 0.5 - channeliser.centres[:, None]
        passed = np.abs(np.fft.fft(channeliser.prototype, 4 * len(fine))) ** 2
        weights = passed[np.round(offsets * len(passed)).astype(np.intp) % len(passed)]
        levels = weights @ fine / weights.sum(axis=1)
    elif reference.origin in ("calibration", "recording") and reference.colour > _OVER_NEIGHBOURS:
        _log.warning(
            "The noise is not flat, and its reference holds no spectrum, so some sub-bands' floors "
            "are wrong. Run `sdr-cr calibrate` again."
        )
    dc_gains = channeliser.split(np.ones((SUBBAND_FILTER_TAPS * count, 1), np.complex64))[:, 0, 0]
    parts: list[NoiseReference | None] = []
    for band, level in enumerate(levels.tolist()):
        dc = None if reference.dc is None else reference.dc * dc_gains[band]
        if not holds_dc(band, count):
            dc = np.zeros(layout.channels, np.complex128)
        covariance = level * reference.covariance
        parts.append(replace(reference, covariance=covariance, dc=dc, colour=1.0, spectrum=None))
    return parts


def holds_dc(band: int, subbands: int) -> bool:
    """Whether a sub-band is one of the two that meet at the centre frequency."""
    return band in (subbands // 2 - 1, subbands // 2)


def surveyed_in_subbands(
    settings: Settings, layout: FrameLayout, peek: Callable[[int, int], Samples], span: range
) -> NoiseReference | None:
    """Return the sub-bands' own floors where they can be trusted, and else the whole band's.

    A signal that fills the band may give itself away only as a whole, by the short gaps between its
    symbols or by their repeats. So the sub-bands' floors must agree with the whole band's, or, if
    that has none, leave out enough signal to explain why.
    """
    with _without_remarks():
        whole = surveyed_reference(settings, layout, peek, span)
    with contextlib.suppress(NoFloorError):
        parts, least_power = _survey_subbands(layout, peek, span)
        floor = float(parts.covariance.diagonal().real[list(layout.sensed)].mean())
        if whole is None or whole.origin == "white":
            if least_power > _EXPLAINS * floor:
                return parts
        elif (
            floor
            < _AGREES
            * whole.top_level
            * whole.covariance.diagonal().real[list(layout.sensed)].mean()
        ):
            return parts
    return surveyed_reference(settings, layout, peek, span)  # again, to say what there is to say


def _survey_subbands(
    layout: FrameLayout, peek: Callable[[int, int], Samples], span: range
) -> tuple[SurveyedSubbands, float]:
    """Find each sub-band's floor, though the band may never be quiet as a whole.

    One that holds a steady signal gets its neighbours' floor, and so stays busy. Also return the
    whole band's power at its quieter times. Raises `NoFloorError`.
    """
    count, sensed = layout.subbands, list(layout.sensed)
    x = _split_stretches(layout, peek, span)
    pinned = layout.pinned_sensing_samples
    window = _USUAL_WINDOW if pinned is None else layout.subband_samples(pinned)
    found: dict[int, NoiseReference] = {}
    cause = ""
    with _without_remarks():
        for band in range(count):
            try:
                found[band] = survey_array(x[band], sensed, window, origin="survey")
            except NoFloorError as error:
                cause = str(error)
    if len(found) < _FEWEST_TRUSTED * count:
        raise NoFloorError(f"in {count - len(found)} of the {count} sub-bands, {cause}")

    def level(reference: NoiseReference) -> float:
        return float(reference.covariance.diagonal().real[sensed].mean())

    levels = np.array(
        [
            level(found[b]) if b in found else _low_level(x[b][:, sensed], window)
            for b in range(count)
        ]
    )
    floors, steady = _floors(levels)
    # A weak signal that comes and goes merges with the floor, and shows only in the spread.
    spreads = {b: x.colour / (window * len(sensed)) + x.wander for b, x in found.items()}
    usual = float(np.median(list(spreads.values())))
    trusted = np.array(
        [b for b in found if not steady[b] and spreads[b] <= _UNSTEADY * usual], np.intp
    )
    if not len(trusted):
        raise NoFloorError("every sub-band that looks like noise stands far over the others")
    parts = []
    for band in range(count):
        nearest = int(trusted[np.abs(trusted - band).argmin()])
        part = found[nearest]
        if nearest != band:
            covariance = part.covariance * min(floors[band], levels[band]) / level(part)
            in_roll_off = levels[band] < level(part) / _OVER_NEIGHBOURS
            colour = max(part.colour, _BORROWED_COLOUR) if in_roll_off else part.colour
            part = replace(part, covariance=covariance, colour=colour, dc=None)
        parts.append(
            part if holds_dc(band, count) else replace(part, dc=np.zeros(layout.channels, complex))
        )
    if steady.any():
        _log.info(
            "%d of the %d sub-bands hold a steady signal, and get their neighbours' floor.",
            steady.sum(),
            count,
        )
    covariance = np.mean([part.covariance for part in parts], axis=0)
    surveyed = SurveyedSubbands(covariance=covariance, origin="survey", parts=tuple(parts))
    return surveyed, _low_level(x[:, :, sensed].transpose(1, 0, 2).reshape(x.shape[1], -1), window)


def _split_stretches(
    layout: FrameLayout, peek: Callable[[int, int], Samples], span: range
) -> Complex64:
    """Return ``(B, n, M)`` from stretches that are spread over `span`."""
    channeliser = Channeliser(layout.subbands, layout.channels)
    length, starts = len(span), [span.start]
    if length * layout.channels > SURVEY_VALUES:
        length = min(layout.stream_samples(_STRETCH_SAMPLES), SURVEY_VALUES // layout.channels // 8)
        pieces = SURVEY_VALUES // layout.channels // length
        starts = np.linspace(span.start, span.stop - length, pieces).astype(np.int64).tolist()
    stretches = (np.array(to_complex64(peek(start, length)), order="C") for start in starts)
    return np.concatenate([channeliser.split(each) for each in stretches], axis=1)


def _low_level(samples: Complex64, window: int) -> float:
    windows = samples[: len(samples) // window * window].reshape(-1, window, samples.shape[1])
    powers = np.nan_to_num(np.var(windows, axis=1).mean(axis=1), nan=np.inf)
    return (
        max(float(np.quantile(powers, _QUIET_QUANTILE, method="lower")), 1e-30)
        if len(powers)
        else np.inf
    )


def _floors(levels: Real) -> tuple[Real, np.typing.NDArray[np.bool_]]:
    """Return each sub-band's floor by its neighbours, and whether it stands out from that."""
    count = len(levels)
    reach, median = max(count // _NEIGHBOURS_ONE_IN, 2), np.quantile(levels, 0.5, method="lower")
    # Bands far over the rest are left out, or a wide station would be its own neighbour.
    around = np.pad(np.where(levels > _OVER_MEDIAN * median, median, levels), reach, "edge")
    floors = np.median(np.lib.stride_tricks.sliding_window_view(around, 2 * reach + 1), axis=1)
    spike = np.array([_DC_SPIKE if holds_dc(band, count) else 1.0 for band in range(count)])
    return floors, levels > _OVER_NEIGHBOURS * spike * floors


@contextlib.contextmanager
def _without_remarks() -> Iterator[None]:
    """What the survey says of a band would be said of each sub-band, and most are empty."""
    logger = logging.getLogger("sdr_cr.noise")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
