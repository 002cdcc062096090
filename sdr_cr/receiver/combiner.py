"""From the pilot, or a known channel, to the frame's weights."""

import math
import time

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real, to_pairs
from sdr_cr.config import Settings
from sdr_cr.dsp.pilot import PilotFinder, PilotFit
from sdr_cr.dsp.weights import minimum_variance, shrink, whitened_modes
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.estimates import Estimates
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.sensor import Sensor
from sdr_cr.theory.beamformer import best_beam, lemma2_rate
from sdr_cr.theory.paper.beamformer import chord_beam, invertible

Modes = tuple[Real, Complex]


class Combiner:
    """Fills in each frame's `Beam`. The solve is done with the noise whitened."""

    def __init__(self, settings: Settings, layout: FrameLayout) -> None:
        self.known_channel: Complex | None = None  # (M,), at peak power, in full-scale units
        self._layout = layout
        self._by_frame = settings.beam.interference == "frame"
        self.early_samples = min(settings.pilot.search_samples, layout.guard_samples)
        self.late_samples = settings.pilot.search_samples
        self._finder = None
        if len(layout.pilot):
            lags = self.early_samples + self.late_samples + 1
            offset = settings.pilot.max_offset_hz / layout.rate_hz
            self._finder = PilotFinder(layout.pilot, layout.channels, lags, offset)
        else:
            self.early_samples = self.late_samples = 0
        self._last_lag = self.early_samples
        self._solve_s = 0.0
        self._average: tuple[object, int, Modes] | None = None

    def form(
        self,
        beam: Beam,
        decision: Decision,
        searched: Complex64 | None,
        point: OperatingPoint,
        sensor: Sensor,
        estimates: Estimates,
        deadline_s: float,
    ) -> Complex | None:
        """Return the unit-norm weights, if the direct channel is known.

        `searched` holds the samples about the pilot. If the solve would end after `deadline_s`,
        on `time.perf_counter`, the matched filter at the last pilot's timing stands in for it.
        """
        started_s = time.perf_counter()
        late = started_s + self._solve_s > deadline_s
        tracker = sensor.tracker
        white = point.white / math.sqrt(tracker.level)
        fit = self._search(searched, sensor, late)
        covariance, samples = self._interference(fit, sensor, decision, point, white, estimates)
        channel = self._channel(beam, fit, decision, estimates)

        modes = None
        if late:
            beam.flags.append("late")
        elif covariance is not None:
            modes = whitened_modes(covariance, white)
            unit = point.noise_power * tracker.level
            beam.eigenvalues_dbfs = [10 * math.log10(max(x * unit, 1e-30)) for x in modes[0][::-1]]
        weights = None
        if channel is not None:
            whitened = white @ channel
            if late:
                weights = whitened
            elif modes is not None and (self._by_frame or not tracker.level_known):
                weights = self._null_this_frame(beam, whitened, modes, samples, point, sensor, fit)
            else:
                weights = self._null_average(beam, whitened, decision, point, white, estimates)
            weights = white @ weights
            weights /= math.sqrt(np.vdot(weights, weights).real)
            beam.weights = to_pairs(weights)
            if beam.expected_rate is not None:
                beam.expected_rate *= point.data_share
        elif not self._layout.listen:
            beam.flags.append("no_pilot")
        # A late frame lowers the forecast too, so that one slow solve cannot bar all the rest.
        self._solve_s += ((0 if late else time.perf_counter() - started_s) - self._solve_s) / 8
        return weights

    def _search(self, searched: Complex64 | None, sensor: Sensor, late: bool) -> PilotFit | None:
        if self._finder is None or searched is None:
            return None
        tracker = sensor.tracker
        dc = tracker.dc if tracker.dc_known or sensor.window.count > len(searched) else None
        with np.errstate(invalid="ignore", over="ignore"):
            searched -= searched.mean(axis=0) if dc is None else dc.astype(np.complex64)
        last_lag = min(self._last_lag, len(searched) - len(self._layout.pilot))
        return self._finder.find(searched, last_lag if late else None)

    def _interference(
        self,
        fit: PilotFit | None,
        sensor: Sensor,
        decision: Decision,
        point: OperatingPoint,
        white: Complex,
        estimates: Estimates,
    ) -> tuple[Complex | None, int]:
        """Return this frame's noise-plus-interference covariance, and the samples behind it."""
        window = sensor.window.count * sensor.sound
        if fit is None:
            return (sensor.covariance if window else None), window
        spread = math.sqrt(point.scenario.sensing.colour / (fit.residual_samples * len(white)))
        energy = np.vdot(white, white @ fit.residual).real / len(white)
        loud = sensor.tracker.level_known and energy > 1.25 + 6 * spread
        if loud and (sensor.loud or not decision.sensing_samples):
            estimates.beside_pilot.add(fit.residual)
        if not window or (loud and decision.occupancy == "idle"):  # the primary came on since
            return fit.residual, fit.residual_samples
        samples = window + fit.residual_samples
        return sensor.covariance + (fit.residual - sensor.covariance) * (
            1 - window / samples
        ), samples

    def _channel(
        self, beam: Beam, fit: PilotFit | None, decision: Decision, estimates: Estimates
    ) -> Complex | None:
        """Return the direct channel at this frame's power."""
        known = self.known_channel
        channel = None if known is None else known * math.sqrt(decision.power_scale + 1e-30)
        if fit is not None and fit.found:
            self._last_lag = fit.lag
            beam.delay_samples = fit.lag - self.early_samples
            beam.carrier_offset_hz = fit.cycles_per_sample * self._layout.rate_hz
            channel = fit.channel if channel is None else channel
        if channel is not None and decision.power_scale > 0:
            estimates.direct.add(channel[:, None] * (channel.conj() / decision.power_scale))
        return channel

    def _null_this_frame(
        self,
        beam: Beam,
        channel: Complex,
        modes: Modes,
        samples: int,
        point: OperatingPoint,
        sensor: Sensor,
        fit: PilotFit | None,
    ) -> Complex:
        values, vectors = modes
        size, independent = len(values), samples / point.scenario.sensing.colour
        # Too short a window has eigenvalues near zero, which are not free of noise.
        short = independent < 4 * size
        if sensor.tracker.level_known:
            shrink(values, independent, 1.0 if short else 0.01)
        else:
            shrink(values, independent, 0.1 * values.mean() if short else 0.0)
        weights = np.empty(size, np.complex128)
        sinr = minimum_variance(values, vectors, channel, weights)
        if fit is not None and self.known_channel is None:
            sinr = max(sinr - size / len(self._layout.pilot), 1e-6)  # the estimate's own noise
        beam.sinr_db, beam.expected_rate = 10 * math.log10(sinr), math.log2(1 + sinr)
        return weights

    def _null_average(
        self,
        beam: Beam,
        channel: Complex,
        decision: Decision,
        point: OperatingPoint,
        white: Complex,
        estimates: Estimates,
    ) -> Complex:
        values, vectors = self._average_modes(point, white, estimates)
        presence = point.presence[decision.occupancy]
        if point.scenario.model == "exact":
            weights = np.empty(len(values), np.complex128)
            best_beam(values, vectors, channel, presence, weights)
        elif decision.occupancy == "idle" or decision.power_scale == 0:
            weights = channel / np.linalg.norm(channel)
        else:
            along = vectors.conj().T @ channel
            weights = vectors @ chord_beam(invertible(values), along, 1 - presence, presence)
        gain = complex(np.vdot(weights, channel))
        signal = abs(gain) ** 2 + 1e-300
        leak = float(values @ np.abs(weights.conj() @ vectors) ** 2)
        beam.sinr_db = 10 * math.log10(signal / (1 + presence * leak))
        beam.expected_rate = lemma2_rate(signal, leak, presence)
        return weights * (gain / abs(gain) if gain else 1)

    def _average_modes(self, point: OperatingPoint, white: Complex, estimates: Estimates) -> Modes:
        """`R_ps`'s eigendecomposition, reused until the estimate has had time to change."""
        running = estimates.interference
        if self._average is not None:
            made_for, count, modes = self._average
            if made_for is point and count <= running.count <= count + min(count // 4, 32):
                return modes
        if running.count:
            values, vectors = whitened_modes(running.mean, white)
            values -= 1
        else:
            values, vectors = whitened_modes(point.scenario.r_ps, np.eye(len(white), dtype=complex))
        self._average = point, running.count, (np.maximum(values, 0), vectors)
        return self._average[2]
