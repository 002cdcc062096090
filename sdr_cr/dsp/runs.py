"""Keeping evenly spaced runs of a stream's samples as floats, however the stream is chunked."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Samples, flat_values
from sdr_cr.jit import brief_kernel


def keep_runs(
    samples: Samples, position: int, stride: int, run_samples: int, kept: NDArray[np.float32]
) -> int:
    """Keep the first `run_samples` of every `stride` samples, and return how many are now kept.

    `samples` start at `position`, counted from the first run, which may be still to come. `kept`
    holds the I and Q of a whole number of runs, and no more are taken than that.
    """
    return _keep_runs(
        *flat_values(samples), 2 * samples.shape[1], position, stride, run_samples, kept
    )


@brief_kernel
def _keep_runs(
    values: NDArray[Any],
    offset: float,
    scale: float,
    width: int,
    position: int,
    stride: int,
    run_samples: int,
    kept: NDArray[np.float32],
) -> int:
    centre, factor = np.float32(offset), np.float32(scale)
    end, runs = max(position + len(values) // width, 0), len(kept) // (width * run_samples)
    for index in range(max(position, 0) // stride, min(end // stride + 1, runs)):
        first, stop = max(index * stride, position), min(index * stride + run_samples, end)
        # Unsigned, or the check for negative indices stops SIMD.
        source = np.uintp((first - position) * width)
        target = np.uintp((first - index * (stride - run_samples)) * width)
        for k in range(np.uintp(max(stop - first, 0) * width)):
            kept[target + k] = (np.float32(values[source + k]) - centre) * factor
    return min(end // stride * run_samples + min(end % stride, run_samples), runs * run_samples)
