"""The front for sub-bands: a channeliser before the stages, and an equaliser after them.

A frame's samples are kept. Only the window is transformed on the way to the decision. The rest is
watched when the frame ends, or as it comes if a transmitter is waiting for onsets.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, to_complex64, to_pairs
from sdr_cr.config import Settings
from sdr_cr.dsp.channeliser import Channeliser
from sdr_cr.dsp.clipping import RAIL
from sdr_cr.dsp.excerpt import Excerpt
from sdr_cr.dsp.moments import Moments
from sdr_cr.dsp.pilot import PilotFit
from sdr_cr.dsp.subband_pilot import SubbandPilot
from sdr_cr.frame import SUBBAND_FILTER_TAPS
from sdr_cr.messages import Beam, Decision
from sdr_cr.noise.subbands import holds_dc
from sdr_cr.receiver.bands import Bands
from sdr_cr.receiver.combiner import Pool, Steering
from sdr_cr.receiver.data import DataSummary
from sdr_cr.receiver.delivery import CombinedDelivery, OnData
from sdr_cr.receiver.frames import Ends, Section
from sdr_cr.receiver.front import Noticed, OnNoticed, pairs
from sdr_cr.receiver.held_frame import HeldFrame
from sdr_cr.receiver.pilot import PilotSearch, Whereabouts
from sdr_cr.receiver.quality import Quality
from sdr_cr.receiver.subband_output import SubbandOutput

# A sub-band's sample k stands for the time k + _CENTRE, in that sub-band's samples.
_CENTRE = SUBBAND_FILTER_TAPS // 2
# A carrier on a sub-band's edge is constant in it. Away from the centre frequency each window is
# turned by this much more than the last, so that no such carrier is learned as a DC offset.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_WATCHED_VALUES = 1 << 18  # samples times channels that are split at a time, to stay in the cache


class Subbands:
    """A `Front`. `on_output` gets each frame's data, equalised, when the frame ends."""

    def __init__(
        self,
        settings: Settings,
        bands: Bands,
        on_noticed: OnNoticed,
        on_output: Callable[[Complex64], None] | None,
        *,
        keeps_output: bool,
        on_data: OnData | None = None,
    ) -> None:
        self._bands, self.bands, self._on_noticed = bands, bands.each, on_noticed
        self._layout = layout = bands.layout
        self._count, size = layout.subbands, layout.channels
        self._tile = self.bands[0].tile_samples
        self.tile_samples = self._tile * self._count
        self.summary: DataSummary | None = None
        self._channeliser = Channeliser(self._count, size)
        self._pilot = PilotSearch(settings, layout, self.tile_samples)
        self._fitter = None
        if len(layout.pilot):
            self._fitter = SubbandPilot(layout.pilot, self._count, self._channeliser)
        self._on_output, self._output = on_output, None
        self._delivery = CombinedDelivery(settings, layout, on_data)
        if (on_output or keeps_output or on_data) and not layout.listen:
            self._output = SubbandOutput(layout)
        self._frame = HeldFrame(layout.frame_samples, size)
        self._rails, self._excerpt = Moments(size, watch_rails=True), Excerpt(size)
        self._rail = RAIL * (settings.source.full_scale or math.inf)
        self._tile_sums: list[Complex] = []
        self._sums = Moments(size, tile_samples=self._tile, on_tiles=self._keep_tiles)
        self._turning = np.array([not holds_dc(b, self._count) for b in range(self._count)])
        self._prompt = self.bands[0].point.scenario.reaction_s is not None
        self._paper = settings.design.model == "paper"
        self.whereabouts = Whereabouts()
        self._windows = 0

    @property
    def overrun(self) -> bool:
        return self._pilot.overrun

    @property
    def quality(self) -> Quality:
        """It is measured on the output, and so only if something has asked for that."""
        return self._delivery.quality

    def begin_frame(self, window_end: int, frame_end: int) -> Ends:
        self._ends = self._pilot.begin_frame(window_end, frame_end)
        self._start = frame_end - self._layout.frame_samples
        self._frame.start()
        self._delivery.begin_frame()
        return self._ends

    def take(self, section: Section, samples: Samples, last: bool) -> None:
        self._frame.add(to_complex64(samples))
        if section == Section.SENSE:
            if last:
                self._sense()
        elif section == Section.PILOT:
            self._pilot.add(samples)
        else:
            if self._prompt or last:
                self._watch(last)
            self._pilot.pass_by(samples, None)

    def miss(self, section: Section, count: int, last: bool) -> None:
        if section == Section.DATA:
            self._delivery.lose(self._start + len(self._frame.samples), count)
        if count or section != Section.SENSE:  # a gap has spoilt the window as it is
            self._frame.lose(count)
        if section == Section.SENSE:
            if last:
                self._sense()
        elif section == Section.PILOT:
            self._pilot.lose()
        else:
            self._pilot.interrupt()
            if self._prompt or last:
                self._watch(last)

    def pass_over(self, section: Section, count: int) -> None:
        self.miss(section, count, last=True)

    def _sense(self) -> None:
        """Clipping cannot be seen once the samples are filtered, so it is looked for here."""
        window, rails = self._frame.samples, self._rails
        rails.start(np.zeros(self._layout.channels, np.complex128))
        rails.add(window, last=True)
        self._excerpt.start(len(window))
        self._excerpt.add(window, last=True)
        if rails.clipped or self._rail <= rails.peak < math.inf or self._excerpt.piled_up:
            self._bands.fault = "clipped"
        parts = self._channeliser.split(window)
        self._windows += 1
        with np.errstate(invalid="ignore"):
            parts[self._turning] *= np.complex64(cmath.exp(1j * _GOLDEN_ANGLE * self._windows))
        for band, part in zip(self.bands, parts, strict=True):
            band.sense(part, last=True)
        self._watched = parts.shape[1]  # each sub-band's samples so far

    def decided(self, decision: Decision) -> None:
        for band in self.bands:
            band.learn(0, self._watched + _CENTRE)
        self._pilot.decided(max(self._bands.powers))
        self._dc = np.array([band.noise.dc for band in self.bands], np.complex64)
        self._steerings = [Steering()] * self._count
        self._fits: list[PilotFit | None] = [None] * self._count
        self._unsighted = list(range(self._count))
        self._announced = False
        self._totals = np.zeros((self._count, *(self._layout.channels,) * 2), np.complex128)
        self._total_samples = 0

    def steer(self, beam: Beam, known_channel: Complex | None, *, late: bool) -> None:
        pilot, powers = self._pilot, self._bands.powers
        beam.flags[:0] = pilot.flags
        self._fit_pilot()
        beam.delay_samples, beam.carrier_offset_hz = pilot.delay_samples, pilot.carrier_offset_hz
        self._steerings = steerings = [
            band.steer(powers[b], self._guard_pool(b), self._fits[b], known_channel, late=late)
            for b, band in enumerate(self.bands)
        ]
        if any(each.user_error for each in steerings):
            beam.flags.append("user_error")
        if levels := [each.eigenvalues_dbfs for each in steerings if each.eigenvalues_dbfs]:
            mean = np.mean(10 ** (np.array(levels) / 10), axis=0)
            beam.eigenvalues_dbfs = (10 * np.log10(mean)).tolist()
        if not (steered := [b for b, each in enumerate(steerings) if each.weights is not None]):
            return
        nothing = np.zeros(self._layout.channels, np.complex128)
        weights = np.array([nothing if x.weights is None else x.weights for x in steerings])
        beam.subband_weights = [list(map(tuple, each)) for each in to_pairs(weights)]
        beam.weights = pairs(weights[min(steered, key=lambda b: abs(b - self._count // 2))])
        if not late:
            bits = [
                math.log2(1 + 10 ** (x.sinr_db / 10)) for x in steerings if x.sinr_db is not None
            ]
            # The SINR of a flat channel with the same rate.
            beam.sinr_db = 10 * math.log10(max(2 ** (sum(bits) / self._count) - 1, 1e-10))
            self._delivery.sinr_db = beam.sinr_db
            beam.expected_rate = sum(x.expected_rate or 0.0 for x in steerings) / self._count

    def _fit_pilot(self) -> None:
        """The whole band finds the pilot's timing, and each sub-band then its own channel."""
        pilot, searched = self._pilot, self._pilot.samples
        if self._fitter is None or searched is None or pilot.find(None) is None:
            return
        found = pilot.delay_samples is not None
        first = (
            self._pilot_start + (pilot.delay_samples or 0)
            if found
            else self._ends.guard - self._start
        )
        aligned = self._frame.steadied(
            first, self._fitter.samples, len(self._layout.pilot) / 2, self._cycles
        )
        self._fits = self._fitter.fit(
            aligned, [found and power > 0 for power in self._bands.powers]
        )

    @property
    def _pilot_start(self) -> int:
        """Where it is due, from the frame's start."""
        return self._pilot.data_sample - len(self._layout.pilot) - self._start

    @property
    def _cycles(self) -> float:
        return (self._pilot.carrier_offset_hz or 0.0) / self._layout.rate_hz

    def _guard_pool(self, band: int) -> Pool | None:
        covariance = self._totals[band] / max(self._total_samples, 1)
        if self.bands[band].watch.guard_was_on and np.isfinite(covariance).all():
            return Pool(covariance, self._total_samples)
        return None

    def start_data(self) -> None:
        lost = self._pilot.samples is None and len(self._layout.pilot) > 0
        for b, band in enumerate(self.bands):
            sent = self._bands.powers[b] > 0
            band.watch.expect(self._steerings[b].channel, self._fits[b], lost=lost and sent)
        self._totals.fill(0)
        self._total_samples = 0
        if self._output is not None:
            self._output.start(self._steerings)
        ended = self._ends.pilot == self._ends.data
        if self._prompt or ended:
            self._watch(last=ended)
        if (searched := self._pilot.samples) is not None:
            self._pilot.pass_by(searched, None)

    def _watch(self, last: bool) -> None:
        """Hand each sub-band's watch the whole tiles that have come, and if `last` the rest too."""
        layout, tile = self._layout, self._tile
        count = layout.subband_samples(len(self._frame.samples)) - self._watched
        if not last:
            count -= count % tile
        if count <= 0:
            return
        step = max(_WATCHED_VALUES // (self.tile_samples * layout.channels), 1) * tile
        pieces = []
        for first in range(self._watched, self._watched + count, step):
            length = min(step, self._watched + count - first)
            samples = self._frame.samples[first * self._count :][: layout.stream_samples(length)]
            parts = self._channeliser.split(samples, -(-length // tile) * tile)
            centre = slice(self._count // 2 - 1, self._count // 2 + 1)
            parts[centre, :length] -= self._dc[centre, None]
            self._tile_sums = []
            self._sums.add(parts.reshape(-1, layout.channels), last=True)
            pieces.append(
                np.concatenate(self._tile_sums).reshape(self._count, -1, *self._totals.shape[1:])
            )
        sums = np.concatenate(pieces, axis=1)
        self._watched += count
        self._totals += sums.sum(axis=1)
        self._total_samples += count
        for band, own in zip(self.bands, sums, strict=True):
            band.watch.take(own, count)
        self._pass_on_sightings()

    def _keep_tiles(self, sums: Complex, samples: int) -> None:
        self._tile_sums.append(sums.copy())

    def _pass_on_sightings(self) -> None:
        """Null each new primary in its own sub-band. The first in an idle one is the onset."""
        new = [(x, b) for b in self._unsighted if (x := self.bands[b].watch.sighting) is not None]
        if self._paper:
            return
        for sighting, b in sorted(new, key=lambda pair: pair[0].sample):
            self._unsighted.remove(b)
            sample = min(
                self._start + (sighting.sample + _CENTRE - 1) * self._count, self._ends.data
            )
            if sample > self._ends.guard:  # the pilot's section is judged when all of it is in
                sample = max(sample, self._ends.pilot)
            steering = self._steerings[b]
            if sighting.covariance is not None:
                mixed = Pool(sighting.covariance, sighting.samples)
                steering = self.bands[b].null_onset(steering, mixed)
            if self._output is not None and steering is not self._steerings[b]:
                self._output.reweight(sample - self._start, b, steering)
            if not self._announced and self._bands.readings[b].occupancy == "idle":
                self._announced, self._delivery.onset_sample = True, sample
                quiet = self._start + max(sighting.quiet_sample - _CENTRE, 0) * self._count
                self._on_noticed(Noticed(quiet, sample, steering.weights, steering.user_error))

    def finish(self) -> Complex64:
        output = np.empty(0, np.complex64)
        if not self._layout.listen:
            self.whereabouts = seen = self._pilot.finish()
            for band, steering in zip(self.bands, self._steerings, strict=True):
                band.watch.unchanged(_CENTRE)  # for which the filter would need the next frame
                if seen.stray_sample is not None and steering.channel is None:
                    band.watch.overlook((seen.stray_sample - self._start) // self._count - _CENTRE)
            if self._total_samples:
                self.summary = DataSummary(
                    self._totals.mean(axis=0) / self._total_samples, None, []
                )
        if self._output is not None:
            delay = self._pilot.delay_samples
            output = self._output.equalised(self._frame, self._pilot_start, delay, self._cycles)
            if self._on_output is not None:
                self._on_output(output)
            self._delivery.finish(output, self._ends.data, delay, self._cycles)
        return output
