"""Simulated air at sample level: block fading, an on/off primary, and a secondary that obeys.

    x[t] = g * (h_ps p[t] + sqrt(power) h_ss s[t] + n[t] + dc)

with g the channels' gains. All channels are drawn anew for each frame. The paper senses the
primary through a path of its own, so in the sensing window its level is `sensing.snr_db`, and
after it `secondary.inr_db`; by default they are the same.

With multipath, bearings, motion, several primaries or sub-bands, a `Scene` makes the two signals in
place of the flat channels here. The noise, the timing and the obedience are the same.
"""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Real, from_db
from sdr_cr.config import Settings
from sdr_cr.dsp.builtin_payload import builtin_payload
from sdr_cr.jit import kernel
from sdr_cr.messages import Decision, Onset
from sdr_cr.noise.survey import SURVEY_VALUES
from sdr_cr.receiver.scenario import scenario_of, sensing_snr_db
from sdr_cr.receiver.watch_limits import reach_samples
from sdr_cr.simulation.multipath import WalkedPaths
from sdr_cr.simulation.normals import quick_normals
from sdr_cr.simulation.scene import Scene, Scenery, needs_scene, simulated_primaries
from sdr_cr.simulation.timing import choose_traffic
from sdr_cr.simulation.traffic import (
    FrameTraffic,
    LockedTraffic,
    PacketTraffic,
    Spans,
    on_samples,
    union,
)
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.theory.channel import Levels
from sdr_cr.theory.draws import matrix_root

_BLOCK_SAMPLES = 16384
_DRIFT_FRAMES = 2000


@dataclass(slots=True)
class Truth:
    """One frame as it really was. Channels are ``(M,)``, in units of the nominal noise.

    Times are samples from the frame's start. With a `Scene`, the channels are in that, `spans` are
    those of any primary, and the powers are those of the strongest sub-band.
    """

    frame: int
    spans: Spans  # in which the primary is on
    h_ps: Complex
    h_ss: Complex  # at peak power
    noise_power: float
    cut_sample: int  # where the secondary obeyed an onset; the frame's end if it did not
    power_scale: float = 0.0
    cut_power_scale: float = 0.0
    burst_sample: int = 0  # where the secondary's pilot was due
    scene: Scene | None = None
    # For each primary that senses the carrier, by its index: packets held up, and packets due.
    held_up: dict[int, tuple[int, int]] = field(default_factory=dict)

    def on_samples(self, start: int, stop: int) -> int:
        """Return for how many of these samples the primary is on."""
        return on_samples(self.spans, start, stop)


class Air:
    """A `Source`. The secondary is silent in a frame until `obey` is given its decision.

    A trace is played from its frame `first_frame` on. On flat air the secondary's data is Gaussian,
    unless `known_payload` asks for the transmitter's built-in one, whose bit errors can be counted.
    """

    def __init__(
        self,
        settings: Settings,
        stream: int = 0,
        first_frame: int = 0,
        *,
        known_payload: bool = False,
    ) -> None:
        self.scenario = scenario = scenario_of(settings)
        self._layout = layout = scenario.layout
        self._own = own = settings.simulation
        self.noise_colour, size = own.noise_colour, layout.channels
        self.info = SourceInfo(
            name="sim:", rate_hz=layout.rate_hz, channels=size, radio={"driver": "sim"},
            frequency_hz=settings.source.frequency_hz, on_demand=True,
        )  # fmt: skip
        self._fading, self._noise = np.random.default_rng([own.seed, stream]).spawn(2)
        gains_db = own.noise_dbfs + own.floor_spread_db * np.linspace(-0.5, 0.5, size) * (size > 1)
        self.gains: Real = 10 ** (gains_db / 20)
        dc_amplitude = 0.0 if own.dc_db is None else 10 ** (own.dc_db / 20)
        self._dc = np.array([cmath.rect(dc_amplitude, 0.7 + 2.4 * k) for k in range(size)])
        self._roots = matrix_root(scenario.r_ps), matrix_root(scenario.r_ss)
        self._window_gain = from_db(sensing_snr_db(settings) - settings.secondary.inr_db) ** 0.5
        self._noise_state = self._gaussian(size)
        self._position = 0
        self._payload = np.asarray(builtin_payload() if known_payload else [], np.complex64)
        self._scenery: Scenery | None = None
        if needs_scene(settings):
            self._scenery = Scenery(settings, scenario, self._fading.spawn(1)[0], first_frame)
        stated = simulated_primaries(settings)
        self._traffic = [
            choose_traffic(settings, layout, self._fading, each, first_frame) for each in stated
        ]
        self.primaries = len(stated)
        # The power scale over which a primary defers, by its index.
        limits_db = (
            settings.primary.carrier_sense_db if x.carrier_sense_db is None else x.carrier_sense_db
            for x in stated
        )
        self._defers_over = {
            index: from_db(limit_db - settings.primary.inr_db)
            for index, limit_db in enumerate(limits_db)
            if limit_db is not None
        }
        self._frame_by_frame = self._scenery is None and isinstance(self._traffic[0], FrameTraffic)
        reaction_s = scenario.reaction_s
        self._reaction = None if reaction_s is None else round(reaction_s * layout.rate_hz)
        self._reach = reach_samples(scenario)
        pilot = settings.pilot
        in_first_search = (
            own.delay_samples <= pilot.search_samples
            and abs(own.carrier_offset_hz) <= pilot.max_offset_hz
        )
        keeps_to_frames = self._frame_by_frame and not own.switching
        # Whether the rest of a frame is always like what has been read of it, and is not needed.
        self.steady = keeps_to_frames and in_first_search and not reaction_s
        self.truth = self._draw(0)

    def _gaussian(self, size: int) -> Complex:
        return self._fading.standard_normal(2 * size).view(np.complex128) * math.sqrt(0.5)

    def _draw(self, frame: int) -> Truth:
        self._spans, size = [each.spans(frame) for each in self._traffic], self._layout.channels
        drift_db = self._own.drift_db * math.sin(2 * math.pi * frame / _DRIFT_FRAMES)
        self._obeyed = False
        if self._scenery is not None:
            return Truth(
                frame=frame,
                spans=union(self._spans),
                cut_sample=self._layout.frame_samples,
                h_ps=np.zeros(size, np.complex128),
                h_ss=np.zeros(size, np.complex128),
                noise_power=from_db(drift_db),
                scene=self._scenery.draw(frame, self._spans),
            )
        h_ps = self._roots[0] @ self._gaussian(size)
        self._h_sensed = self._window_gain * h_ps
        if not self.scenario.sensing.rayleigh:
            faded = np.linalg.norm(self._h_sensed[list(self._layout.sensed)])
            self._h_sensed *= math.sqrt(sum(self.scenario.sensing.snr_eigenvalues)) / faded
        return Truth(
            frame=frame,
            spans=self._spans[0],
            cut_sample=self._layout.frame_samples,
            h_ps=h_ps,
            h_ss=self._roots[1] @ self._gaussian(size),
            noise_power=from_db(drift_db),
        )

    def obey(self, decision: Decision) -> None:
        """Let the secondary send for the rest of the frame, as far as the decision allows."""
        if decision.frame == self.truth.frame:
            self._obeyed = True
            allowed = decision.subband_power_scale or [decision.power_scale]
            self.truth.power_scale = max(allowed)
            self.truth.burst_sample = decision.sensing_samples + decision.guard_samples
            if self.truth.scene is not None:
                self.truth.scene.send(self.truth.burst_sample, allowed)
                self._window_samples, self._allowed = decision.sensing_samples, allowed
                self._retime(self.truth.scene)

    def _retime(self, scene: Scene) -> None:
        """Settle the rest of the frame for primaries that keep out of the window, or defer."""
        truth, length = self.truth, self._layout.frame_samples
        for index, (traffic, primary) in enumerate(
            zip(self._traffic, scene.primaries, strict=True)
        ):
            if isinstance(traffic, LockedTraffic):
                primary.spans[:] = traffic.after(self._window_samples)
            elif isinstance(traffic, PacketTraffic) and index in self._defers_over:
                met = np.average(self._allowed, weights=primary.extent.shares(len(self._allowed)))
                limit, stop = self._defers_over[index], 0
                if met > limit:
                    cleared = met * truth.cut_power_scale <= limit * truth.power_scale
                    stop = truth.cut_sample if cleared else length
                primary.spans[:] = traffic.defer(truth.burst_sample + self._own.delay_samples, stop)
                truth.held_up[index] = traffic.held_up, len(traffic.due)
        truth.spans = union(self._spans)

    def obey_onset(self, onset: Onset) -> None:
        """Lower the burst, as a transmitter does that takes all of `transmitter.reaction_s`."""
        truth, length = self.truth, self._layout.frame_samples
        if self._reaction is None or onset.frame != truth.frame:
            return
        quiet, noticed = (
            onset.quiet_sample - onset.start_sample,
            onset.onset_sample - onset.start_sample,
        )
        starts = [
            next((max(on, quiet) for on, off in spans if on < noticed and off > quiet), quiet)
            for spans in self._spans
        ]
        came_on = max(starts)  # another primary may have been on all along
        made = self._position - onset.start_sample  # samples that exist cannot be changed
        truth.cut_sample = min(max(came_on + self._reaction, made), length)
        truth.cut_power_scale = min(onset.onset_power_scale, truth.power_scale)
        if truth.scene is not None and truth.cut_power_scale < truth.power_scale:
            truth.scene.lower(
                truth.cut_sample, math.sqrt(truth.cut_power_scale / truth.power_scale)
            )
            self._retime(truth.scene)

    def walked_levels(self, frame: int) -> Levels | None:
        """Return a frame's levels at the primary's receiver, if a file gives them."""
        paths = self._scenery and self._scenery.paths
        return paths.levels(frame) if isinstance(paths, WalkedPaths) else None

    def direct_channel(self) -> Complex:
        """This frame's `h_ss` as the receiver would measure it, for runs with no pilot."""
        scene = self.truth.scene
        channel = (
            self.truth.h_ss if scene is None else scene.direct_at(self.truth.burst_sample).values[0]
        )
        return np.asarray(self.gains * channel, np.complex128)

    def quiet_samples(self) -> Complex64:
        """Return what terminated inputs would give."""
        nothing = np.zeros(self._layout.channels, np.complex128)
        return self._synthesise(SURVEY_VALUES // len(nothing), nothing, nothing, 0, 1.0)

    def read(self, wanted_samples: int) -> Block:
        frame, at = divmod(self._position, self._layout.frame_samples)
        if frame != self.truth.frame:
            self.truth = self._draw(frame)
        truth = self.truth
        count = min(wanted_samples, _BLOCK_SAMPLES, self._until_due(at))
        if truth.scene is not None:
            return Block(self._read_scene(truth.scene, at, count))
        coming = next((span for span in truth.spans if span[1] > at), None)
        on = coming is not None and coming[0] <= at
        end = self._layout.frame_samples if coming is None else coming[1] if on else coming[0]
        if at < truth.cut_sample:
            end = min(end, truth.cut_sample)
        count = min(count, end - at)
        power = truth.power_scale if at < truth.cut_sample else truth.cut_power_scale
        self._position += count
        return Block(
            self._synthesise(
                count,
                (truth.h_ps if self._obeyed else self._h_sensed) * on,
                truth.h_ss * math.sqrt(power),
                at - truth.burst_sample - self._own.delay_samples,
                truth.noise_power,
            )
        )

    def _until_due(self, at: int) -> int:
        """Return how many samples may be made before the receiver must get to send an onset.

        It may do so for as long as a primary is on, and for a reach after that.
        """
        left = self._layout.frame_samples - at
        if not self._reaction or self.truth.cut_sample < self._layout.frame_samples:
            return left
        starts = (on for on, off in self.truth.spans if off > at - self._reach)
        return min(left, max(next(starts, at + left) - at, self._reaction // 2, 1))

    def _read_scene(self, scene: Scene, at: int, count: int) -> Complex64:
        truth = self.truth
        self._position += count
        samples = self._synthesise(count, truth.h_ps, truth.h_ss, 0, truth.noise_power)
        signals = scene.samples(at, at + count, in_window=not self._obeyed)
        samples += signals * self.gains.astype(np.float32)
        return samples

    def skip(self, count: int) -> None:
        """Pass over samples that nothing will read, without making them."""
        self._position += count

    def close(self) -> None:
        pass

    def _synthesise(
        self, count: int, primary: Complex, secondary: Complex, burst_at: int, noise_power: float
    ) -> Complex64:
        shape = count, 2 * len(primary) + 4
        if self._frame_by_frame:
            normals = self._noise.standard_normal(shape, np.float32)
        else:  # every sample of every frame is made, and the draws would take most of the time
            normals = quick_normals(self._noise, shape)
        return _mix(
            normals.view(np.complex64), primary, secondary, self._layout.pilot, burst_at,
            self._payload, self.truth.frame * self._layout.frame_samples,
            self._own.carrier_offset_hz / self._layout.rate_hz, math.sqrt(noise_power),
            self._own.noise_colour, self._noise_state, self._dc, self.gains,
        )  # fmt: skip


@kernel
def _mix(
    normals: Complex64,
    primary: Complex,
    secondary: Complex,
    pilot: Complex64,
    burst_at: int,
    payload: Complex64,
    payload_start: int,
    cycles_per_sample: float,
    noise_amplitude: float,
    colour: float,
    noise: Complex,
    dc: Complex,
    gains: Real,
) -> Complex64:
    """Turn ``(n, M + 2)`` normals into ``(n, M)`` samples, the first `burst_at` into the burst."""
    size, unit = len(primary), math.sqrt(0.5)
    fresh = unit * math.sqrt(1 - colour * colour)
    samples = np.empty((len(normals), size), np.complex64)
    step = cmath.exp(2j * math.pi * cycles_per_sample)
    turn = cmath.exp(2j * math.pi * cycles_per_sample * burst_at)
    for t in range(len(normals)):
        k = burst_at + t
        own = 0j if k < 0 else pilot[k] + 0j if k < len(pilot) else unit * normals[t, size]
        if len(payload) and k >= len(pilot):
            own = payload[(payload_start + k) % len(payload)] + 0j
        own, other = own * turn, unit * normals[t, size + 1]
        turn *= step
        for i in range(size):
            noise[i] = colour * noise[i] + fresh * normals[t, i]
            air = primary[i] * other + secondary[i] * own + noise_amplitude * noise[i] + dc[i]
            samples[t, i] = gains[i] * air
    return samples
