"""What a receiver's own noise spectrum can look like. Spectra are in the order of `numpy.fft`."""

import numpy as np

from sdr_cr.arrays import Real

_NARROWEST_PASSBAND = 0.35  # of the sampled band: a narrower plateau is a signal, and no filter
# Noise may also rise towards the centre, as flicker noise and a one-pole filter make it. That is
# 6 dB an octave at most, and this power of the frequency leaves a little over.
_STEEPEST_RISE = 2.3
_RIPPLE = 1.3  # of a passband, about 1 dB


def envelope(spectrum: Real) -> Real:
    """Return the most of `spectrum` that a front end explains, bin by bin, without its spurs."""
    bins = len(spectrum)
    plateau = _RIPPLE * float(np.quantile(spectrum, 1 - _NARROWEST_PASSBAND))
    distance = np.minimum(np.arange(bins), bins - np.arange(bins))
    # From the band's edge inwards, and on both sides alike, nothing may rise faster than that.
    steps = np.maximum(np.arange(bins // 2 + 1), 1.0) ** _STEEPEST_RISE
    both_sides = np.minimum(spectrum, np.roll(spectrum[::-1], 1))[: bins // 2 + 1]
    tilted = np.maximum(_RIPPLE * both_sides, plateau) * steps
    centred = np.minimum.accumulate(tilted[::-1])[::-1] / steps
    return np.asarray(np.minimum(spectrum, np.maximum(centred[distance], plateau)), np.float64)


def widened(spectrum: Real, reach: int) -> Real:
    """Return for each bin the highest within `reach` bins of it."""
    wrapped = np.concatenate([spectrum[-reach:], spectrum, spectrum[:reach]])
    return np.asarray(np.lib.stride_tricks.sliding_window_view(wrapped, 2 * reach + 1).max(axis=1))
