"""From the pilot, or a known channel, to the frame's weights."""

import math
import time
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real
from sdr_cr.config import Settings
from sdr_cr.dsp.pilot import PilotFinder, PilotFit
from sdr_cr.dsp.weights import blend, mean_power, minimum_variance, shrink, whiten, whitened_modes
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.estimates import Estimates
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.sensor import Sensor
from sdr_cr.theory.beamformer import best_beam, lemma2_rate
from sdr_cr.theory.paper.beamformer import chord_beam, invertible

Modes = tuple[Real, Complex]  # rising eigenvalues, and eigenvectors


class Context(NamedTuple):
    """What is known of the frame by the time its pilot is in."""

    decision: Decision
    point: OperatingPoint
    sensor: Sensor
    estimates: Estimates


class Combiner:
    """Fills in each frame's `Beam`. The solve is done with the noise whitened."""

    def __init__(self, settings: Settings, layout: FrameLayout) -> None:
        self.known_channel: Complex | None = None  # (M,), at peak power, in full-scale units
        self._layout = layout
        self._by_frame = settings.beam.interference == "frame"
        self._use_estimates = settings.design.replan
        self.early_samples = self.late_samples = 0
        self._finder = None
        if len(layout.pilot):
            self.late_samples = settings.pilot.search_samples
            self.early_samples = min(self.late_samples, layout.guard_samples)
            room = layout.usable_samples - (layout.pinned_sensing_samples or 0)
            lags = self.early_samples + min(self.late_samples, room) + 1
            offset = settings.pilot.max_offset_hz / layout.rate_hz
            self._finder = PilotFinder(layout.pilot, layout.channels, lags, offset)
        self._last_lag: int | None = None
        self._solve_s = 0.0
        self._average: tuple[OperatingPoint, int, Modes] | None = None

    def form(
        self, beam: Beam, searched: Complex64 | None, frame: Context, deadline_s: float
    ) -> Complex | None:
        """Return the unit-norm weights, if the direct channel is known.

        `searched` holds the samples about the pilot. If the solve would end after `deadline_s`,
        on `time.perf_counter`, the matched filter at the last pilot's timing stands in for it.
        """
        started_s = time.perf_counter()
        late = started_s + self._solve_s > deadline_s
        point, tracker = frame.point, frame.sensor.tracker
        fit = self._search(searched, frame.sensor, late)
        covariance, samples = self._interference(fit, frame)
        channel = self._channel(beam, fit, frame)

        modes = weights = None
        if late:
            beam.flags.append("late")
        elif covariance is not None:
            modes = whitened_modes(covariance, point.white, tracker.level)
            unit = point.noise_power * tracker.level
            levels = [10 * math.log10(max(value * unit, 1e-30)) for value in modes[0].tolist()]
            beam.eigenvalues_dbfs = levels[::-1]
        if channel is not None:
            weights = whiten(point.white, channel, tracker.level**-0.5, False)
            if modes is not None and (self._by_frame or not tracker.level_known):
                weights = self._null_this_frame(beam, weights, modes, samples, frame)
            elif not late:
                weights = self._null_average(beam, weights, frame)
            weights = whiten(point.white, weights, 1.0, True)
            beam.weights = [(weight.real, weight.imag) for weight in weights.tolist()]
        elif not self._layout.listen:
            beam.flags.append("no_pilot")
        # A late frame lowers the forecast too, so that one slow solve cannot bar all the rest.
        self._solve_s += ((0 if late else time.perf_counter() - started_s) - self._solve_s) / 8
        return weights

    def _search(self, searched: Complex64 | None, sensor: Sensor, late: bool) -> PilotFit | None:
        if self._finder is None or searched is None:
            return None
        dc = sensor.tracker.dc
        if not sensor.tracker.dc_known and sensor.window.count < len(searched):
            with np.errstate(invalid="ignore"):
                dc = searched.mean(axis=0, dtype=np.complex128)
        lag = self._last_lag
        known = late and lag is not None and lag + len(self._layout.pilot) <= len(searched)
        fit = self._finder.find(searched, dc, lag if known else None)
        self._last_lag = fit.lag if fit is not None and fit.found else None
        return fit

    def _interference(self, fit: PilotFit | None, frame: Context) -> tuple[Complex | None, int]:
        """Return this frame's noise-plus-interference covariance, and the samples behind it."""
        decision, point, sensor, estimates = frame
        window = sensor.window.count * sensor.sound
        if fit is None:
            return (sensor.covariance if window else None), window
        values = fit.residual_samples * self._layout.channels / point.scenario.sensing.colour
        energy = mean_power(point.precision, fit.residual) / sensor.tracker.level
        loud = sensor.tracker.level_known and energy > 1.25 + 6 / math.sqrt(values)
        if loud and (sensor.loud or not decision.sensing_samples):
            estimates.beside_pilot.add(fit.residual)
        if not window or (loud and decision.occupancy == "idle"):  # the primary came on since
            return fit.residual, fit.residual_samples
        samples = window + fit.residual_samples
        share = window / samples
        return blend(sensor.covariance, share, fit.residual, 1 - share), samples

    def _channel(self, beam: Beam, fit: PilotFit | None, frame: Context) -> Complex | None:
        """Return the direct channel at this frame's power."""
        known, power = self.known_channel, frame.decision.power_scale
        channel = None if known is None else known * math.sqrt(power + 1e-30)
        if fit is not None and fit.found:
            beam.delay_samples = fit.lag - self.early_samples
            beam.carrier_offset_hz = fit.cycles_per_sample * self._layout.rate_hz
            channel = fit.channel if channel is None else channel
        if channel is not None and power > 0:
            frame.estimates.direct.add(channel[:, None] * channel.conj(), 1 / power)
        return channel

    def _null_this_frame(
        self, beam: Beam, channel: Complex, modes: Modes, samples: int, frame: Context
    ) -> Complex:
        values, vectors = modes
        size, independent = len(values), samples / frame.point.scenario.sensing.colour
        # Too short a window has eigenvalues near zero, in directions that are not free of noise.
        short = independent < 4 * size
        if frame.sensor.tracker.level_known:
            shrink(values, independent, 1.0 if short else 0.01)
        else:
            shrink(values, independent, 0.1 * float(values.mean()) if short else 1e-30)
        weights = np.empty(size, np.complex128)
        sinr = minimum_variance(values, vectors, channel, weights)
        if self.known_channel is None and beam.delay_samples is not None:
            sinr -= size / len(self._layout.pilot)  # the estimate's own noise
        beam.sinr_db = 10 * math.log10(max(sinr, 1e-10))
        beam.expected_rate = frame.point.data_share * math.log2(1 + max(sinr, 0.0))
        return weights

    def _null_average(self, beam: Beam, channel: Complex, frame: Context) -> Complex:
        decision, point = frame.decision, frame.point
        values, vectors = self._average_modes(frame)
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
        leak = float(values @ np.abs(weights.conj() @ vectors) ** 2)
        beam.sinr_db = 10 * math.log10(max(abs(gain) ** 2 / (1 + presence * leak), 1e-10))
        beam.expected_rate = point.data_share * lemma2_rate(abs(gain) ** 2, leak, presence)
        return weights * (gain / abs(gain) if gain else 1)

    def _average_modes(self, frame: Context) -> Modes:
        """`R_ps`'s eigendecomposition, reused until the estimate has had time to change."""
        point, running = frame.point, frame.estimates.interference
        if self._average is not None:
            made_for, count, modes = self._average
            if made_for is point and count <= running.count <= count + min(count // 4, 32):
                return modes
        if running.count and self._use_estimates:
            values, vectors = whitened_modes(running.mean, point.white, frame.sensor.tracker.level)
            values -= 1
        else:
            identity = np.eye(self._layout.channels, dtype=np.complex128)
            values, vectors = whitened_modes(point.scenario.r_ps, identity, 1.0)
        self._average = point, running.count, (np.maximum(values, 0), vectors)
        return self._average[2]
