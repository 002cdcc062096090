"""Whether the samples at a floor look like noise: in their values, in frequency and over lags.

`sdr_cr.noise.survey` judges them in time and across antennas.
"""

import logging
import math

import numpy as np
from scipy import special

from sdr_cr.arrays import Complex64, Real
from sdr_cr.dsp.clipping import RAIL, count_clipped, count_piled
from sdr_cr.dsp.periodogram import BINS, hann
from sdr_cr.noise.shape import envelope, widened
from sdr_cr.noise.stretches import NoFloorError

_CLIPPED_SHARE = 1e-4  # of the values at a stated full scale; a rare impulse may reach it
# The fourth moment E|x|^4 / (E|x|^2)^2 is 2 for noise, and more with impulses. A constant envelope
# 2 dB under the noise brings it down to this.
_LEAST_FOURTH_MOMENT = 1.85
_DEVIATIONS = 5  # which chance exceeds less than once in a million
# Segments are averaged in small groups, and a bin's level is taken from its quieter groups, so that
# narrow bursts are left out. Noise exceeds the limit in one group of 10,000.
_GROUP, _FEWEST_GROUPS, _QUIET_GROUPS, _BURST_LIMIT = 4, 8, 0.2, 4.0
_FEWEST_SEGMENTS, _SHORT_SEGMENT = 4, 32  # with fewer whole segments, short ones are judged
_STORED_SEGMENTS = 64  # which give each bin to 0.5 dB; a rougher spectrum is not kept
_STANDS_OUT = 1.5  # times what a front end explains
# The most that a line may hold, as a share of the noise power: a spur, the spike at the centre, and
# a spur where the user vouches for there being no signal.
_SPUR, _DC_SPIKE, _VOUCHED_SPUR = 0.06, 0.25, 0.25
_LINE_BINS = 2  # either side of a line, which its taper spreads it over
# A receiver's passband is centred, give or take this share of the band, and level within 6 dB.
_OFF_CENTRE, _LOPSIDED = 0.08, 4.0
# OFDM repeats the end of each symbol at its start, which correlates samples a symbol apart by 3 to
# 20 %. Nearer lags are the noise's colour, and a correlation over a half is a looped recording.
_ECHO_LAGS, _ECHO, _LOOPED = slice(47, 12288), 0.02, 0.5
# The echo stands alone, this many times over any other that is not within a few lags of it. The
# spurs and the hum of a real receiver give many alike.
_ECHO_PEAK, _ECHO_WIDTH = 2.5, 32
_ECHO_PIECE = 32768  # samples that are transformed at a time
_ECHO_LINE = 6.0  # times the median: finer bins over this are spurs, which correlate at every lag

_log = logging.getLogger(__name__)


def check_clipping(samples: Complex64, full_scale: float | None) -> None:
    """Raise `NoFloorError` if the converter has clipped these ``(n, M)`` samples."""
    values = samples.reshape(-1).view(np.float32)
    clipped = max(count_clipped(values), count_piled(values, 2 * samples.shape[1]))
    if full_scale is not None:
        clipped = max(clipped, int(np.count_nonzero(np.abs(values) >= RAIL * full_scale)))
    if clipped > _CLIPPED_SHARE * len(values):
        raise NoFloorError(
            f"even its quietest part is clipped, in {100 * clipped / len(values):.2g} % of its "
            "values (lower the gain)"
        )


def fourth_moment(centred: Complex64) -> float:
    """Return the lowest fourth moment of any channel of ``(n, K)`` samples."""
    power = np.square(np.abs(centred.T, order="C"), dtype=np.float64)
    return float(np.min(np.mean(power**2, axis=1) / (np.mean(power, axis=1) ** 2 + 1e-300)))


def least_fourth_moment(samples: float, at_one_level: float) -> float:
    """Return the least that noise gives, in stretches that were each scaled or chosen by level."""
    return _LEAST_FOURTH_MOMENT - 2 / at_one_level - _DEVIATIONS * 2 / math.sqrt(samples)


def check_fourth_moment(centred: Complex64, colour: float, window_samples: int) -> None:
    """Raise `NoFloorError` if the envelope is too steady for noise."""
    moment = fourth_moment(centred)
    if moment < least_fourth_moment(len(centred) / colour, window_samples / colour):
        raise NoFloorError(
            f"even its quietest part is a signal: its fourth moment is {moment:.2f}, and that of "
            "noise is 2"
        )


def steady_spectra(centred: Complex64) -> tuple[Real, int]:
    """Return the ``(K, bins)`` spectra that are there throughout, and how many segments gave them.

    Each has a mean of 1.
    """
    length = BINS if len(centred) >= _FEWEST_SEGMENTS * BINS else _SHORT_SEGMENT
    count = len(centred) // length
    segments = centred[: count * length].T.reshape(-1, count, length)
    power = np.abs(np.fft.fft(segments * hann(length).astype(np.float32))) ** 2
    spectra = power.mean(axis=1)
    if count >= _GROUP * _FEWEST_GROUPS:
        groups = power[:, : count - count % _GROUP].reshape(len(power), -1, _GROUP, length)
        groups = groups.mean(axis=2)
        bias = special.gammaincinv(_GROUP, _QUIET_GROUPS) / _GROUP
        # Each group against its own level, so that neither drift nor an impulse is a burst.
        shapes = groups / (np.median(groups, axis=2, keepdims=True) + 1e-37)
        typical = np.quantile(shapes, _QUIET_GROUPS, axis=1, keepdims=True) / bias
        spectra = np.mean(groups, axis=1, where=shapes <= _BURST_LIMIT * typical)
    spectra = spectra.astype(np.float64) + 1e-300
    return spectra / spectra.mean(axis=1, keepdims=True), count


def stored_spectrum(spectra: Real, segments: int) -> Real | None:
    """Return what a reference keeps of `steady_spectra`."""
    whole = spectra.shape[1] == BINS and segments >= _STORED_SEGMENTS
    return spectra.max(axis=0) if whole else None


def check_spectrum(spectrum: Real, segments: int, *, vouched: bool, coarse: bool) -> None:
    """Raise `NoFloorError` if more stands out of a channel's spectrum than a small spur."""
    bins = len(spectrum)
    explained = envelope(spectrum)
    if not vouched:
        mirrored = widened(np.roll(spectrum[::-1], 1), round(_OFF_CENTRE * bins))
        explained = np.minimum(explained, _LOPSIDED * mirrored)
    stands_out = spectrum > explained * _STANDS_OUT * (1 + _DEVIATIONS / math.sqrt(segments))
    shares = np.where(stands_out, spectrum - explained, 0) / explained.sum()
    frequencies = np.fft.fftfreq(bins)
    centre = np.abs(frequencies) * bins <= _LINE_BINS
    if shares[centre].sum() > _DC_SPIKE and not coarse:  # rounding makes a spike of any slow drift
        raise _steady_signal(0.0, float(shares[centre].sum()))
    shares[centre] = 0
    runs = np.cumsum(~stands_out | centre)
    totals = np.bincount(runs, shares)
    share = float(totals.max())
    frequency = frequencies[np.argmax(shares * (runs == totals.argmax()))]
    # A radio has a few spurs, but not so many that they rival its noise.
    if share > (_VOUCHED_SPUR if vouched else _SPUR) or totals.sum() > 2 * _VOUCHED_SPUR:
        raise _steady_signal(frequency, float(totals.sum()))
    if share > _SPUR:
        _log.warning(
            "A line at %+.3f times the sample rate holds %.0f %% of the noise power, and is taken "
            "as a spur of the radio. If it may be a signal, measure with the inputs terminated.",
            frequency, 100 * share,
        )  # fmt: skip


def _steady_signal(frequency: float, share: float) -> NoFloorError:
    return NoFloorError(
        f"even its quietest part holds a steady signal, at {frequency:+.3f} times the sample rate "
        f"and {10 * math.log10(share):+.0f} dB against the noise"
    )


def check_echo(centred: Complex64) -> None:
    """Raise `NoFloorError` if ``(n,)`` samples repeat themselves as OFDM does."""
    if len(centred) < _FEWEST_SEGMENTS * BINS:
        return
    length = _ECHO_PIECE
    pieces = np.pad(centred, (0, -len(centred) % length)).reshape(-1, length)
    power = np.mean(np.abs(np.fft.fft(pieces)) ** 2, axis=0, dtype=np.float64)
    around = np.median(power.reshape(-1, BINS // 4), axis=1).repeat(BINS // 4) + 1e-300
    whole, smooth = (
        np.abs(np.fft.ifft(part))[: length // 2][_ECHO_LAGS] / part.mean()
        for part in (power, np.minimum(power, _ECHO_LINE * around))
    )
    lag = int(smooth.argmax())
    others = smooth[np.abs(np.arange(len(smooth)) - lag) > _ECHO_WIDTH].max()
    if lag and smooth[lag] > max(_ECHO, _ECHO_PEAK * others) and whole.max() < _LOOPED:
        raise NoFloorError(
            f"even its quietest part is a signal: it repeats itself after "
            f"{lag + _ECHO_LAGS.start:,} samples, as OFDM does"
        )
