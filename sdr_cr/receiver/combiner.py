"""The beam stage: it gathers what a beamformer needs to know of the frame, and asks one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.config import Settings
from sdr_cr.dsp.pilot import PilotFit
from sdr_cr.dsp.weights import blend, mean_power, whiten, whitened_modes
from sdr_cr.receiver.beamformers.base import Beamformer, Modes, Scene
from sdr_cr.receiver.beamformers.long_run import LongRunBeamformer
from sdr_cr.receiver.beamformers.mvdr import MvdrBeamformer
from sdr_cr.receiver.beamformers.paper import PaperBeamformer
from sdr_cr.receiver.estimates import Estimates
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.sensor import NoiseNow, Reading

# What the pilot leaves over holds the primary if its energy is 1 dB over the noise, which covers
# the level's own error, and this many deviations more.
_LOUD_RESIDUAL, _LOUD_DEVIATIONS = 1.25, 6
_PAUSED = 2  # a window with this many times that residual's energy held a primary that has stopped
# R_ps is decomposed again once its estimate has this share more frames behind it, or this many.
_STALE_ONE_IN, _STALE_FRAMES = 4, 32
_LOWEST_SINR = 1e-10  # so that its level in decibels is finite


class Pool(NamedTuple):
    """A covariance of noise plus interference, and the samples behind it."""

    covariance: Complex  # (M, M)
    samples: int

    def joined(self, other: "Pool | None") -> "Pool":
        if other is None:
            return self
        share = self.samples / (self.samples + other.samples)
        covariance = blend(self.covariance, share, other.covariance, 1 - share)
        return Pool(covariance, self.samples + other.samples)


class Context(NamedTuple):
    """What is known of the frame by the time its pilot is in."""

    point: OperatingPoint
    reading: Reading
    noise: NoiseNow
    power_scale: float
    guard: Pool | None = None  # if the primary was on in it
    steady_power: bool = True  # whether the pilot was surely sent at `power_scale`


@dataclass(slots=True)
class Steering:
    """One frame's weights, and what they are expected to give."""

    weights: Complex | None = None  # (M,), of unit norm
    channel: Complex | None = None  # (M,): the secondary's, at the power that was sent
    nulled: Complex | None = None  # (M, M): the covariance that MVDR weights were made against
    sinr_db: float | None = None
    expected_rate: float | None = None  # over the whole frame
    eigenvalues_dbfs: list[float] | None = None
    user_error: bool = False  # the user's beamformer failed, and a built-in one stood in


class Combiner:
    """`custom` takes the place of the built-in beamformers. It adds to `estimates` as it goes."""

    def __init__(self, settings: Settings, estimates: Estimates, custom: Beamformer | None) -> None:
        self._estimates, self._custom = estimates, custom
        self._by_frame = settings.beam.interference == "frame"
        self._use_estimates = settings.design.replan
        self._mvdr = MvdrBeamformer()
        self._long_run = (
            PaperBeamformer() if settings.design.model == "paper" else LongRunBeamformer()
        )
        self._scene: Scene | None = None  # of this frame
        self._average: tuple[OperatingPoint, int, Modes] | None = None

    def steer(
        self, frame: Context, fit: PilotFit | None, known_channel: Complex | None, *, late: bool
    ) -> Steering:
        """Return the weights, if the direct channel is known. If `late`, the matched filter's.

        `known_channel` is ``(M,)``, at peak power, and takes the place of the pilot's estimate.
        """
        point, level = frame.point, frame.noise.level
        white, steering = point.whitening.white, Steering()
        covariance, samples = self._interference(fit, frame) or (None, 0)
        channel = steering.channel = self._channel(fit, known_channel, frame)
        self._scene = None
        if late:
            if channel is not None:
                steering.weights = whiten(white, whiten(white, channel, 1.0, False), 1.0, True)
            return steering
        modes = None
        if covariance is not None:
            modes = Modes(*whitened_modes(covariance, white, level))
            unit = point.whitening.noise_power * level
            levels = [10 * math.log10(max(value * unit, 1e-30)) for value in modes.values.tolist()]
            steering.eigenvalues_dbfs = levels[::-1]
        if channel is None:
            return steering
        if covariance is None:
            covariance = level * point.whitening.covariance
        pilot_samples = len(point.scenario.layout.pilot)
        occupancy = frame.reading.occupancy
        self._scene = scene = Scene(
            channel=channel,
            covariance=covariance,
            white=white,
            level=level,
            level_known=frame.noise.level_known,
            modes=modes,
            independent_samples=samples / point.scenario.sensing.colour,
            channel_error=len(white) / pilot_samples if known_channel is None else 0.0,
            long_run=lambda: self._average_modes(frame),
            presence=point.presence[occupancy],
            called_idle=occupancy == "idle" or frame.power_scale == 0,
        )
        self._solve(scene, point.data_share, steering)
        return steering

    def _solve(self, scene: Scene, data_share: float, steering: Steering) -> None:
        solution = None
        if self._custom is not None:
            solution = self._custom.solve(scene)
            steering.user_error = solution is None
        if solution is None and (self._by_frame or not scene.level_known):
            solution = self._mvdr.solve(scene)
            steering.nulled = scene.covariance if solution else None
        solution = solution or self._long_run.solve(scene)
        steering.weights = solution.weights
        steering.sinr_db = 10 * math.log10(max(solution.sinr, _LOWEST_SINR))
        steering.expected_rate = data_share * solution.rate

    def null_onset(self, before: Steering, mixed: Pool) -> Steering:
        """Return weights that null a primary which has come on under the secondary.

        `mixed` holds both. Inverting it would cancel the secondary too, by its channel's error.
        So the primary is taken to have one direction, which is found across the secondary's.
        """
        scene = self._scene
        if scene is None or before.weights is None or not (self._by_frame or self._custom):
            return before
        white, channel = scene.white / math.sqrt(scene.level), scene.whitened_channel()
        own = channel / np.linalg.norm(channel)
        across = np.eye(len(own)) - np.outer(own, own.conj())
        covariance = white @ mixed.covariance @ white
        values, vectors = np.linalg.eigh(across @ covariance @ across)
        # Noise alone gives eigenvalues up to the Marchenko-Pastur edge.
        if not values[-1] > _LOUD_RESIDUAL * (1 + math.sqrt(len(own) / mixed.samples)) ** 2:
            return before
        strength, free = values[-1] - 1, vectors[:, -1]
        primary = free + own * (np.vdot(own, covariance @ free) / strength)
        interference = np.eye(len(own)) + strength * np.outer(primary, primary.conj())
        colour = np.linalg.inv(white)
        steering = Steering(channel=before.channel)
        modes = Modes(*(np.ascontiguousarray(x) for x in np.linalg.eigh(interference)))
        covariance = colour @ interference @ colour
        self._solve(scene._replace(covariance=covariance, modes=modes), 1.0, steering)

        def output_power(weights: Complex) -> float:
            gain = abs(np.vdot(weights, scene.channel)) ** 2
            return float(np.vdot(weights, mixed.covariance @ weights).real / (gain + 1e-300))

        # If the pilot already saw this primary, its weights are the better ones: no secondary was
        # in their way. Fitting lowers the output on the fitted samples by about M / n.
        assert steering.weights is not None
        fitted = output_power(steering.weights) * (1 + len(own) / mixed.samples)
        return steering if steering.user_error or fitted < output_power(before.weights) else before

    def _interference(self, fit: PilotFit | None, frame: Context) -> Pool | None:
        """Return all that this frame has shown of its noise and interference."""
        point, reading, noise = frame.point, frame.reading, frame.noise
        window = None if reading.covariance is None else Pool(reading.covariance, reading.samples)
        if frame.guard is not None:
            window = frame.guard if reading.occupancy == "idle" else frame.guard.joined(window)
        if fit is None:
            return window
        values = fit.residual_samples * len(fit.channel) / point.scenario.sensing.colour
        energy = mean_power(point.whitening.precision, fit.residual) / noise.level
        loud = noise.level_known and energy > _LOUD_RESIDUAL + _LOUD_DEVIATIONS / math.sqrt(values)
        if loud and (reading.loud or not point.plan.sensing_samples):
            self._estimates.beside_pilot.add(fit.residual)
        residual = Pool(fit.residual, fit.residual_samples)
        came_on_since = loud and reading.occupancy == "idle" and frame.guard is None
        if window is None or came_on_since:
            return residual
        # A primary that has paused for the pilot may be back, and a thinned null would not stop it.
        paused = (
            not loud
            and mean_power(point.whitening.precision, window.covariance)
            > _PAUSED * max(energy, 1) * noise.level
        )
        return window if paused else window.joined(residual)

    def _channel(
        self, fit: PilotFit | None, known: Complex | None, frame: Context
    ) -> Complex | None:
        """Return the direct channel at this frame's power."""
        power = frame.power_scale
        if known is not None:
            channel = known * math.sqrt(power + 1e-30)
        elif fit is not None and fit.found:
            channel = fit.channel
        else:
            return None
        if power > 0 and frame.steady_power:
            self._estimates.direct.add(channel[:, None] * channel.conj(), 1 / power)
        return channel

    def _average_modes(self, frame: Context) -> Modes:
        """`R_ps`'s eigendecomposition, reused until the estimate has had time to change."""
        point, running = frame.point, self._estimates.interference
        if self._average is not None:
            made_for, count, modes = self._average
            newer = running.count - count
            if made_for is point and 0 <= newer <= min(count // _STALE_ONE_IN, _STALE_FRAMES):
                return modes
        white = point.whitening.white
        if running.count and self._use_estimates:
            values, vectors = whitened_modes(running.mean, white, frame.noise.level)
            values -= 1
        else:
            identity = np.eye(len(white), dtype=np.complex128)
            values, vectors = whitened_modes(point.scenario.r_ps, identity, 1.0)
        self._average = point, running.count, Modes(np.maximum(values, 0), vectors)
        return self._average[2]
