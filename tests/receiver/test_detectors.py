import numpy as np
import pytest

from sdr_cr.receiver.detectors.eigenvalue import EigenvalueErrors
from sdr_cr.receiver.detectors.energy import EnergyErrors
from sdr_cr.theory.detection import SensingModel
from tests.support import gaussian, reference_values

WINDOWS = 20_000


def point(*values):
    return [np.array([[float(value)]]) for value in values]


def eigenvalues(rng, samples, snrs, rayleigh):
    """Of window covariances made from raw samples, as ``(WINDOWS, K)``."""
    shape = WINDOWS, 1, len(snrs)
    fade = gaussian(rng, *shape) if rayleigh else np.exp(2j * np.pi * rng.random(shape))
    x = gaussian(rng, WINDOWS, samples, len(snrs))
    x += gaussian(rng, WINDOWS, samples, 1) * fade * np.sqrt(snrs)
    return np.linalg.eigvalsh(x.transpose(0, 2, 1) @ x.conj() / samples)


def error(chance):
    return 4 * np.sqrt(chance * (1 - chance) / WINDOWS)


def test_reference_values():
    detector = EnergyErrors(SensingModel(snr_eigenvalues=(10**0.7,)))
    for row in reference_values()["energy_detector"]:
        at = point(row["samples"], row["threshold"])
        assert detector.false_alarm(*at).item() == pytest.approx(row["false_alarm"], rel=1e-5)
        assert 1 - detector.miss(*at).item() == pytest.approx(row["detection_rayleigh"], abs=1e-6)


@pytest.mark.parametrize("rayleigh", [True, False])
@pytest.mark.parametrize(
    ("samples", "snrs"), [(3, (4.0,)), (8, (2.0, 0.3)), (40, (0.5, 0.2, 0.2, 0.1))]
)
def test_energy_against_raw_samples(samples, snrs, rayleigh):
    rng = np.random.default_rng(2)
    detector = EnergyErrors(SensingModel(snr_eigenvalues=snrs, rayleigh=rayleigh))
    threshold = detector.threshold(*point(samples, 0.02)).item()
    noise = eigenvalues(rng, samples, np.zeros(len(snrs)), rayleigh).mean(axis=1)
    assert np.mean(noise > threshold) == pytest.approx(0.02, abs=error(0.02))
    missed = np.mean(eigenvalues(rng, samples, snrs, rayleigh).mean(axis=1) <= threshold)
    assert detector.miss(*point(samples, threshold)).item() == pytest.approx(
        missed, abs=error(missed)
    )


def test_uncertainty_and_rise_are_taken_at_their_worst():
    model = SensingModel(snr_eigenvalues=(1.0, 1.0), uncertainty=1.2, rise=1.5)
    detector, rng = EnergyErrors(model), np.random.default_rng(3)
    threshold = detector.threshold(*point(30, 0.05)).item()
    loudest_noise = 1.2 * eigenvalues(rng, 30, (0, 0), True).mean(axis=1)
    assert np.mean(loudest_noise > threshold) == pytest.approx(0.05, abs=error(0.05))
    in_quietest_noise = eigenvalues(rng, 30, (1.2, 1.2), True).mean(axis=1) / 1.2
    missed = np.mean(in_quietest_noise <= 1.5 * threshold)
    assert detector.miss(*point(30, threshold)).item() == pytest.approx(missed, abs=error(missed))


@pytest.mark.parametrize("rayleigh", [True, False])
@pytest.mark.parametrize(
    ("samples", "snrs"), [(16, (3.0, 1.0)), (64, (0.6, 0.3, 0.2, 0.1)), (48, (0.2,) * 8)]
)
def test_eigenvalue_against_raw_samples(samples, snrs, rayleigh):
    rng = np.random.default_rng(4)
    model = SensingModel(snr_eigenvalues=snrs, rayleigh=rayleigh)
    detector = EigenvalueErrors(model)
    noise, signal = (eigenvalues(rng, samples, x, rayleigh) for x in (np.zeros(len(snrs)), snrs))
    threshold = detector.threshold(*point(samples, 0.02)).item()
    assert np.mean(noise[:, -1] / noise.mean(axis=1) > threshold) == pytest.approx(0.02, rel=0.25)
    missed = np.mean(signal[:, -1] / signal.mean(axis=1) <= threshold)
    planned = detector.miss(*point(samples, threshold)).item()
    assert missed - error(missed) <= planned <= 1.25 * missed + error(missed)
