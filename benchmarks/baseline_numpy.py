"""Plain NumPy on a capture: convert, covariance, beamform. Prints the best time in seconds."""

import sys
import time

import numpy as np


def main(path, channels):
    integers = path.endswith(".ci16")
    stored = np.memmap(path, np.int16 if integers else np.float32, "r").reshape(-1, 2 * channels)
    weights = np.full(channels, channels**-0.5, np.complex64)
    times_s = []
    # NumPy is given whichever block length suits it best.
    for block in (4096, 32768, 600_000):
        started_s = time.perf_counter()
        for start in range(0, len(stored), block):
            x = np.asarray(stored[start : start + block])
            x = (x.astype(np.float32) / 32768 if integers else x).view(np.complex64)
            x.T @ x.conj()
            x @ weights
        times_s.append(time.perf_counter() - started_s)
    print(min(times_s))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
