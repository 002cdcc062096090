"""The front for one band: the samples go to the stages as they are, with no transform."""

from collections.abc import Callable

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.dsp.pilot import PilotFit
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.band import Band
from sdr_cr.receiver.combiner import Pool, Steering
from sdr_cr.receiver.data import DataPath, DataSummary
from sdr_cr.receiver.delivery import Delivery, Heard, OnData
from sdr_cr.receiver.equaliser import Arrival
from sdr_cr.receiver.frames import Ends, Section
from sdr_cr.receiver.front import Noticed, OnNoticed, pairs
from sdr_cr.receiver.pilot import PilotSearch, Whereabouts
from sdr_cr.receiver.quality import Quality


class WholeBand:
    """A `Front`. `on_output` and `keeps_output` are as for `DataPath`, `on_data` for `Delivery`."""

    def __init__(
        self,
        settings: Settings,
        band: Band,
        on_noticed: OnNoticed,
        on_output: Callable[[Complex64], None] | None,
        *,
        keeps_output: bool,
        on_data: OnData | None = None,
    ) -> None:
        self.bands, self._band, self._on_noticed = [band], band, on_noticed
        self._layout = layout = band.point.scenario.layout
        self.tile_samples = band.tile_samples
        self._pilot = PilotSearch(settings, layout, band.tile_samples)
        self.whereabouts = Whereabouts()
        self._delivery = Delivery(settings, layout, layout.channels, on_data)
        keeps_output = keeps_output or on_data is not None
        self._data = DataPath(
            layout.channels,
            band.tile_samples,
            self._tiles,
            on_output,
            keeps_output=keeps_output,
            quiet=band.watch.quiet_tiles,
        )
        self._on_output, self._keeps_output = on_output, keeps_output
        self._passed_samples = 0  # of this frame's data, before a late pilot gave the weights
        self._nothing = np.empty((0, layout.channels), np.complex64)
        self._fit: PilotFit | None = None
        self._steering = Steering()
        self._onset_sample: int | None = None  # in this frame
        self._early: Complex64 | None = None  # (n,): the output of a burst before its data was due
        self._after_search: Steering | None = None  # from an onset in the pilot's section
        self._watched_to = 0  # the stream index up to which the watch has been told

    @property
    def summary(self) -> DataSummary | None:
        return self._data.summary

    @property
    def overrun(self) -> bool:
        return self._pilot.overrun

    @property
    def quality(self) -> Quality:
        return self._delivery.quality

    def begin_frame(self, window_end: int, frame_end: int) -> Ends:
        self._ends = self._pilot.begin_frame(window_end, frame_end)
        return self._ends

    def take(self, section: Section, samples: Samples, last: bool) -> None:
        if section == Section.SENSE:
            self._band.sense(samples, last)
        elif section == Section.GUARD:
            self._data.before_data.add(samples, last)
            self._pilot.pass_by(samples, self._band.watch.sighting)
        elif section == Section.PILOT:
            self._pilot.add(samples)
        else:
            self._data.add(samples, last)
            self._delivery.add(samples)
            self._pilot.pass_by(samples, self._band.watch.sighting)

    def miss(self, section: Section, count: int, last: bool) -> None:
        if section == Section.PILOT:
            self._pilot.lose()
        elif section != Section.SENSE:
            self._pilot.interrupt()
            self.take(section, self._nothing, last=True)
            self._unseen(count)
            if section == Section.DATA:
                self._delivery.lose(count)
        elif last:
            self.take(section, self._nothing, last)

    def pass_over(self, section: Section, count: int) -> None:
        self._pilot.interrupt()
        self.take(section, self._nothing, last=True)
        self._band.watch.unchanged(count)
        self._watched_to += count
        if section == Section.DATA:
            self._delivery.lose(count)

    def decided(self, decision: Decision) -> None:
        self._decision = decision
        self._band.learn(decision.start_sample, decision.sensing_samples)
        self._onset_sample, self._steering, self._watched_to = None, Steering(), self._ends.sense
        self._data.before_data.start(self._band.noise.dc)
        self._pilot.decided(decision.power_scale)

    def steer(self, beam: Beam, known_channel: Complex | None, *, late: bool) -> None:
        pilot, noise, decision = self._pilot, self._band.noise, self._decision
        beam.flags[:0] = pilot.flags
        # While the DC offset is a guess from one window, a longer search knows it better itself.
        guessed = (
            not noise.dc_known and decision.sensing_samples < self._ends.pilot - self._ends.guard
        )
        self._fit = fit = pilot.find(None if guessed else noise.dc)
        beam.delay_samples, beam.carrier_offset_hz = pilot.delay_samples, pilot.carrier_offset_hz
        sums, guard = self._data.before_data, None
        self._band.learn_guard(sums)
        if sums.count > 1 and self._band.watch.guard_was_on and np.isfinite(sums.sums).all():
            guard = Pool(sums.sums[:-1] / sums.count, sums.count)
        self._steering = steering = self._band.steer(
            decision.power_scale, guard, fit, known_channel, late=late
        )
        beam.weights, beam.eigenvalues_dbfs = pairs(steering.weights), steering.eigenvalues_dbfs
        beam.sinr_db, beam.expected_rate = steering.sinr_db, steering.expected_rate
        if steering.user_error:
            beam.flags.append("user_error")

    def start_data(self) -> None:
        searched, pilot_samples = self._pilot.samples, len(self._layout.pilot)
        lost = searched is None and self._decision.power_scale > 0 and pilot_samples > 0
        self._band.watch.expect(self._steering.channel, self._fit, lost=lost)
        data_start = self._pilot.data_sample - self._ends.guard
        # A late pilot does not move the output, which starts where the data is due, with zeros.
        self._passed_samples, data_start = max(-data_start, 0), max(data_start, 0)
        weights, clear = self._steering.weights, self._band.clear_weights(self._steering)
        self._data.start(self._band.noise.dc, weights, clear, self._passed_samples)
        if self._passed_samples and self._on_output is not None:
            self._on_output(np.zeros(self._passed_samples, np.complex64))
        if searched is None:
            self._unseen(self._ends.pilot - self._ends.guard)
        else:  # the search reaches into the data
            self._data.before_data.add(searched[:data_start], last=True)
            self._data.add(searched[data_start:], last=True)
            self._pilot.pass_by(searched, self._band.watch.sighting)
        if self._after_search is not None:
            self._reweight(self._after_search, 0)
            self._after_search = None
        self._start_delivery(searched)

    def _start_delivery(self, searched: Complex64 | None) -> None:
        ends, fit, dc = self._ends, self._fit, self._band.noise.dc.copy()
        weights, channel = self._steering.weights, self._steering.channel
        heard = self._early = None
        if searched is None or weights is None or channel is None:
            self._delivery.start(None, self._pilot.data_sample, ends.data)
            return
        length, offset_hz = len(self._layout.pilot), self._pilot.carrier_offset_hz
        if fit is not None and offset_hz is not None:
            arrival = Arrival(ends.guard + fit.lag, offset_hz / self._layout.rate_hz)
            heard = Heard(arrival, fit.channel, dc, searched[fit.lag : fit.lag + length])
            early = searched[fit.lag + length : max(self._pilot.data_sample - ends.guard, 0)]
            if self._keeps_output and len(early):
                self._early = ((early - dc) @ weights.conj()).astype(np.complex64)
        elif self._pilot.data_sample >= ends.guard:  # the channel was given
            heard = Heard(Arrival(self._pilot.data_sample - length, 0.0), channel, dc, None)
        self._delivery.start(heard, ends.guard, ends.data)
        self._delivery.add(searched)

    def finish(self) -> Complex64:
        self.whereabouts = seen = self._pilot.finish()
        if seen.stray_sample is not None and self._steering.channel is None:
            self._band.watch.overlook(seen.stray_sample)
        output = self._data.finish()
        if self._passed_samples and self._keeps_output:
            output = np.pad(output, (self._passed_samples, 0))
        if not self._layout.listen:
            self._deliver(output)
        return output

    def _deliver(self, output: Complex64) -> None:
        start, weights = self._pilot.data_sample, self._data.applied
        if (early := self._early) is not None:
            output, start = np.concatenate([early, output]), start - len(early)
            weights = [(at + len(early), each) for at, each in weights]
        self._delivery.finish(self._decision.frame, output, start, weights, self._onset_sample)

    def _tiles(self, sums: Complex, samples: int) -> None:
        self._band.watch.take(sums, samples)
        self._watched_to += samples
        self._pass_on_sighting()

    def _unseen(self, samples: int) -> None:
        self._band.watch.unseen(samples)
        self._watched_to += samples
        self._pass_on_sighting()

    def _pass_on_sighting(self) -> None:
        sighting, ends, steering = self._band.watch.sighting, self._ends, self._steering
        noticed = self._onset_sample is not None
        if sighting is None or noticed or self._band.point.scenario.model == "paper":
            return
        sample = sighting.sample
        if sample > ends.guard:  # the tiles of the pilot's section are judged when all of it is in
            sample = max(sample, ends.pilot)
        self._onset_sample = sample
        if sighting.covariance is not None:
            steering = self._band.null_onset(steering, Pool(sighting.covariance, sighting.samples))
        self._on_noticed(
            Noticed(sighting.quiet_sample, sample, steering.weights, steering.user_error)
        )
        if steering is self._steering:
            return
        if sample > ends.pilot:
            self._reweight(steering, self._watched_to - sample)
        else:
            self._after_search = steering

    def _reweight(self, steering: Steering, back_samples: int) -> None:
        if steering.weights is not None:
            self._data.reweight(steering.weights, back_samples, self._band.clear_weights(steering))
