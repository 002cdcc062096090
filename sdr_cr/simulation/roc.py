"""Both detectors' operating characteristics, measured through the receiver's own kernels."""

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.window import WindowMeasures, measure_window
from sdr_cr.receiver.detectors import BUILT_IN, Window
from sdr_cr.theory.detection import SensingModel

ANTENNAS, WINDOW_SAMPLES, SNR_DB, WANDER_DB = 4, 256, -8.0, 1.0
_WINDOWS = 10_000


def _statistics(random: np.random.Generator, snr: float, wander_db: float) -> Real:
    """Return the energy and eigenvalue statistics of many windows, as ``(2, windows)``."""

    def gaussian(*shape: int) -> np.typing.NDArray[np.complex64]:
        pairs = random.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        return pairs.view(np.complex64)[..., 0]

    window, identity = Moments(ANTENNAS), np.eye(ANTENNAS, dtype=np.complex128)
    sensed, floors, scratch = np.arange(ANTENNAS), np.ones(ANTENNAS), identity.copy()
    whitened = identity.copy()
    found = np.empty((2, _WINDOWS))
    for index in range(_WINDOWS):
        noise = gaussian(WINDOW_SAMPLES, ANTENNAS) * 10 ** (random.uniform(-1, 1) * wander_db / 20)
        window.start(np.zeros(ANTENNAS, np.complex128))
        x = noise + gaussian(WINDOW_SAMPLES, 1) * (gaussian(ANTENNAS) * snr**0.5)
        window.add(x, True)
        arguments = window.sums, window.count, True, sensed, identity, floors, scratch, whitened
        seen = Window(whitened, WindowMeasures(*measure_window(*arguments)).energy, 1.0, x.copy)
        found[:, index] = [detector.statistic(seen) for detector in BUILT_IN.values()]
    return found


def roc_columns(seed: int) -> dict[str, Real]:
    """Return detection against false alarm, for a Rayleigh-faded primary."""
    random, snr = np.random.default_rng(seed), 10 ** (SNR_DB / 10)
    false_alarms = np.geomspace(0.002, 0.9, 20)
    columns = {"false_alarm": false_alarms}
    model = SensingModel(snr_eigenvalues=(snr,) * ANTENNAS)
    detectors = [detector.error_model(model) for detector in BUILT_IN.values()]
    samples = np.array([[float(WINDOW_SAMPLES)]])
    for noise, wander_db in (("known", 0.0), ("wandering", WANDER_DB)):
        absent, present = (_statistics(random, level, wander_db) for level in (0.0, snr))
        for kind, name in enumerate(BUILT_IN):
            thresholds = np.quantile(absent[kind], 1 - false_alarms)
            columns[f"{name}_{noise}_noise"] = np.mean(present[kind] > thresholds[:, None], axis=1)
            planned = detectors[kind].threshold(samples, false_alarms)
            columns[f"{name}_model"] = 1 - detectors[kind].miss(samples, planned)[0]
    return columns
