"""The pilot stage: a narrow search for each beam, and a wide one that tells it where to look."""

import logging
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples
from sdr_cr.config import Settings
from sdr_cr.dsp.clipping import count_clipped
from sdr_cr.dsp.pilot import PilotFinder, PilotFit
from sdr_cr.dsp.runs import keep_runs
from sdr_cr.frame import FrameLayout
from sdr_cr.notices import Warnings
from sdr_cr.receiver.frames import Ends
from sdr_cr.receiver.pilot_track import Aim, PilotTrack
from sdr_cr.receiver.watch import Sighting
from sdr_cr.receiver.wide_search import WideSearch

_log = logging.getLogger(__name__)

_MARGIN_PER_DELAY = 1.5  # in advice
# A radio drops a late packet, so a transmitter that is ever late may send a burst with no pilot.
# It seldom does so many times in a row.
_MOST_HEADLESS_BURSTS = 4


class Whereabouts(NamedTuple):
    """What a frame showed of the secondary. With neither flag set, it showed nothing."""

    accounted_for: bool = False  # it was where it was sought, or it was nowhere
    suspect: bool = False  # some of what the watch took for the primary may have been it
    stray_sample: int | None = None  # the stream index at which it came on unawares


class PilotSearch:
    """For each frame: `begin_frame`, `decided`, `add` the pilot's section, `find`, and `finish`.

    The guard and the data go to `pass_by`, and so does the pilot's section after `find`.
    """

    def __init__(self, settings: Settings, layout: FrameLayout, tile_samples: int) -> None:
        self.delay_samples: int | None = None  # of the pilot that `find` found
        self.carrier_offset_hz: float | None = None
        self._settings, self._layout, self._pilot_samples = settings, layout, len(layout.pilot)
        self._track = PilotTrack(settings, layout)
        self._wide = WideSearch(layout, tile_samples)
        self._aim = self._track.home if self._pilot_samples else Aim(0, 0, 0.0)
        self._finder = None
        if self._pilot_samples:
            room = layout.usable_samples - (layout.pinned_sensing_samples or 0)
            self._finder = self._make_finder(min(self._aim.latest, room) - self._aim.earliest + 1)
        self._make_buffer(1)
        self._warnings = Warnings(_log)
        self._sought = False  # the frame allows power, so a pilot may come

    @property
    def overrun(self) -> bool:
        """Whether the pilot has been coming so late that bursts would reach the next window."""
        return self._track.overrun_samples is not None

    @property
    def samples(self) -> Complex64 | None:
        """The ``(n, M)`` samples of the pilot's section; `None` if some of them were lost."""
        return None if self._broken else self._buffer[: self._count]

    @property
    def flags(self) -> list[str]:
        """What is wrong with those samples."""
        if self._broken:
            return ["gap"] if self._pilot_samples else []
        values = self._values[: 2 * self._layout.channels * self._count]
        return ["clipped"] if count_clipped(values) else []

    def begin_frame(self, window_end: int, frame_end: int) -> Ends:
        """Return the frame's sections. The pilot's never ends before the data is due to start."""
        length = self._pilot_samples
        if length and (aim := self._track.aim) != self._aim:
            turned = aim.cycles_per_sample != self._aim.cycles_per_sample
            self._aim = aim
            if turned:
                self._finder = self._make_finder(aim.latest - aim.earliest + 1)
        self._due = due = window_end + self._layout.guard_samples
        self.data_sample = due + length  # the stream index at which the data is due to start
        start = min(due + self._aim.earliest, frame_end - length)
        end = min(due + self._aim.latest + length, frame_end)
        self._searched_samples = end - start
        self._ends = ends = Ends(window_end, start, max(end, self.data_sample), frame_end)
        if ends.pilot - start > len(self._buffer):
            self._make_buffer(ends.pilot - start)
        self._count, self._broken = 0, False
        self.delay_samples = self.carrier_offset_hz = None
        return ends

    def decided(self, power_scale: float) -> None:
        track, ends = self._track, self._ends
        self._sought = power_scale > 0 and self._pilot_samples > 0
        self._wide.clear()
        self._sighting: Sighting | None = None
        # While the pilot keeps its place, the guard is not worth keeping for a search.
        self._widens_later = track.locked and not track.unsteady and not track.misses
        if self._sought and not self._widens_later:
            self._wide.start(ends.sense, ends.data, track.misses)

    def add(self, samples: Samples) -> None:
        room = len(self._buffer)
        self._count = keep_runs(samples, self._count, room, room, self._values)

    def lose(self) -> None:
        """Some of the pilot's section is missing."""
        self._broken = True
        self.interrupt()

    def interrupt(self) -> None:
        """Some of the guard or the data is missing."""
        self._widens_later = False
        self._wide.stop()

    def pass_by(self, samples: Samples, sighting: Sighting | None) -> None:
        """Take the next samples after the window, once the watch has had them."""
        self._sighting = sighting
        if self._wide.active and len(samples):
            self._wide.add(samples, sighting)

    def find(self, dc: Complex | None) -> PilotFit | None:
        """Search about the offset `dc`, or else about the samples' own mean."""
        if self._finder is None or (samples := self.samples) is None:
            return None
        samples = samples[: self._searched_samples]
        if dc is None:
            with np.errstate(invalid="ignore"):
                dc = samples.mean(axis=0, dtype=np.complex128)
        fit = self._finder.find(samples, dc)
        if fit is not None and fit.found:
            self.delay_samples = self._ends.guard + fit.lag - self._due
            cycles = self._aim.cycles_per_sample + fit.cycles_per_sample
            self.carrier_offset_hz = cycles * self._layout.rate_hz
            self._wide.clear()
        elif self._sought and self._widens_later:
            self._wide.start(self._ends.guard, self._ends.data, 0)
        return fit

    def finish(self) -> Whereabouts:
        """End the frame, and take aim for the next."""
        track, stray, overran = self._track, self._wide.stray, self.overrun
        spilled = track.may_have_spilled
        if self.delay_samples is not None and self.carrier_offset_hz is not None:
            cycles = self.carrier_offset_hz / self._layout.rate_hz
            track.found(self.delay_samples, cycles, stray=False)
            seen = Whereabouts(accounted_for=True)
        elif stray is not None:
            track.found(stray.sample - self._due, stray.cycles_per_sample, stray=True)
            seen = Whereabouts(suspect=True, stray_sample=stray.sample)
        elif self._sought:
            swept, sighting = self._wide.swept, self._sighting
            came_on = sighting is not None and sighting.sample > self._ends.guard
            headless = came_on and track.has_strayed and track.misses < _MOST_HEADLESS_BURSTS
            suspect = headless or (track.unsteady and not swept)
            seen = Whereabouts(accounted_for=swept and not suspect, suspect=suspect)
            if not self._broken:
                track.missed()
        else:
            seen = Whereabouts(accounted_for=not self._pilot_samples)
        if track.overrun_samples is not None and not overran:
            self._warn_of_overrun(track.overrun_samples)
        if spilled:  # then this frame's window may hold the secondary
            return Whereabouts(suspect=True, stray_sample=seen.stray_sample)
        return seen

    def _make_buffer(self, samples: int) -> None:
        self._buffer = np.empty((samples, self._layout.channels), np.complex64)
        self._values = self._buffer.reshape(-1).view(np.float32)

    def _make_finder(self, lags: int) -> PilotFinder:
        """Return a search about the aim's carrier offset."""
        layout, centre = self._layout, self._aim.cycles_per_sample
        pilot, reach = layout.pilot, self._settings.pilot.max_offset_hz / layout.rate_hz
        if centre:
            turns = np.exp(2j * np.pi * centre * np.arange(len(pilot)))
            # An offset that had to be found will drift, so some of it is always searched.
            pilot, reach = (pilot * turns).astype(np.complex64), max(reach, 0.5 / len(pilot))
        return PilotFinder(pilot, layout.channels, lags, reach)

    def _warn_of_overrun(self, delay_samples: int) -> None:
        delay_s = delay_samples / self._layout.rate_hz
        mend = f"transmitter.margin_s = {_MARGIN_PER_DELAY * delay_s:.2g}"
        if self._settings.transmitter.shared_clock:
            mend = f"pilot.search_samples = {round(_MARGIN_PER_DELAY * delay_samples)}"
        self._warnings.warn(
            "The pilot comes %.3g ms late, so bursts would reach the next sensing window. The "
            "power is held to the underlay power. For both the run and the transmitter, set %s; "
            "or raise frame.guard_s, if decisions reach the transmitter late.",
            *(1e3 * delay_s, mend),
        )
