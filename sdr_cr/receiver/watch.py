"""The watch: it follows the primary through the guard, the pilot and the data of each frame."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.arrays import Complex
from sdr_cr.dsp.pilot import PilotFit
from sdr_cr.dsp.tiles import (
    ACROSS,
    ACROSS_MARGIN,
    ALONG,
    ALONG_MARGIN,
    DOUBT,
    OFF,
    ON,
    SURE,
    UNSEEN,
    judge_tiles,
    tally_tiles,
)
from sdr_cr.dsp.weights import mean_power
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.sensor import Reading

# The secondary leaks across its own direction by what the pilot's echoes show, and by this share
# for what they cannot: a front end's I/Q imbalance and distortion, about 30 dB down.
_FRONT_END_LEAK = 1e-3
# A pilot under about a tenth of the interference is not found, so up to this share of what the
# search left over may be the secondary.
_HIDDEN_SHARE = 0.25
# The direction is not followed while the primary is on. It may then be off by this multiple of the
# most that it has lately moved in a frame.
_MOVED_MARGIN, _MOVED_DECAY = 2.0, 0.98
_PLAINLY = 2  # a primary at this many times the margin is over it in nearly every tile
_FIRST_SPANS = 256  # room for these; it grows as needed


class Sighting(NamedTuple):
    """The primary has come on. The first two are stream indices."""

    quiet_sample: int  # it was seen to be off up to here
    sample: int  # it was noticed here
    covariance: Complex | None  # (M, M), of the tiles that showed it; `None` if they were lost
    samples: int  # behind `covariance`


class Part(NamedTuple):
    """A stretch of a frame at one power, in samples."""

    length: float
    on: float  # the primary may have been on for this long,
    surely_on: float  # and for this long it surely was
    unseen: float


class Watch:
    """For each frame: `start`, then every later span in order, and then `finish`.

    `sighting` is set at most once a frame. If the frame was not called idle, the primary must first
    have been seen to be off.
    """

    def __init__(self, tile_samples: int) -> None:
        self.sighting: Sighting | None = None
        self.seen_chance = 0.0  # that the primary would show under this frame's secondary
        self._tile_samples = tile_samples
        self._states = np.full(_FIRST_SPANS, OFF, np.int8)  # the first is of the frame before
        self._ends = np.zeros(_FIRST_SPANS, np.int64)
        self._count = 1
        self._limits = np.zeros(DOUBT + 1)
        self._moved = 0.0
        self._first: tuple[int, Complex, int] | None = None  # the first tile that was on
        self._whitened_for: tuple[OperatingPoint, float] | None = None
        self._bold: tuple[Complex, list[float]] | None = None  # the last idle frame's watch

    @property
    def guard_was_on(self) -> bool:
        """Before the burst: whether the primary has come on since the window."""
        return self._first is not None

    def start(
        self,
        point: OperatingPoint,
        level: float | None,
        reading: Reading,
        start: int,
        window_samples: int,
    ) -> None:
        """Begin with the window of the frame at `start`. With no noise `level`, nothing is seen."""
        self._point, self._blind = point, level is None
        self._states[0], self._ends[0], self._count = self._states[self._count - 1], start, 1
        self._idle = self._armed = reading.occupancy == "idle"
        self.sighting, self.seen_chance = None, 0.0
        self._first = None
        self._sending = self._any_on = False
        self._direction = np.zeros(len(point.scenario.layout.sensed), np.complex128)
        self._first_direction = None
        if level is not None:
            self._whiten_for(point, level)
        point.watch_limits.fill(self._limits, None)
        self._limits[DOUBT] = 0.0
        if window_samples:
            self._append(SURE if reading.loud else OFF, window_samples)

    def _whiten_for(self, point: OperatingPoint, level: float) -> None:
        if self._whitened_for != (point, level):
            self._whitened_for = point, level
            self._white = point.watched_white * level**-0.5
            self._precision = point.watched_precision / level

    def expect(self, channel: Complex | None, fit: PilotFit | None, *, lost: bool) -> None:
        """From here on the secondary sends, through `channel` if that is known.

        `lost` says that the pilot's samples were lost.
        """
        self._sending = True
        self._blind |= lost and channel is None
        if self._blind:
            return
        limits, watched = self._limits, len(self._white)
        whitened = None if channel is None else self._white @ channel
        if whitened is not None and (energy := float(np.vdot(whitened, whitened).real)) > 0:
            self._direction = whitened / math.sqrt(energy)
            self._first_direction = self._direction.copy()
            leak = _FRONT_END_LEAK * energy
            if fit is not None and fit.found:
                echoes = len(fit.echoes) * mean_power(self._precision, fit.echoes)
                if watched > 1:
                    steering = self._direction.conj() @ self._white
                    along = float((steering @ fit.echoes @ steering.conj()).real)
                    leak, echoes = leak + max(echoes - along, 0.0), along
                energy += max(echoes, 0.0)
            self._point.watch_limits.fill(limits, energy, leak)
            limits[DOUBT] = _MOVED_MARGIN * self._moved * energy
        elif fit is not None:
            left_over = len(fit.residual) * mean_power(self._precision, fit.residual)
            limits[DOUBT] = _HIDDEN_SHARE * max(left_over - watched, 0.0)
        if self._idle:
            self.seen_chance = self._point.watch_limits.seen_chance(limits)
            self._bold = self._direction.conj() @ self._white, limits.tolist()

    def would_have_seen(self, covariance: Complex) -> bool | None:
        """Return whether a primary with this window's covariance showed in the last idle frame."""
        return None if self._bold is None or self._blind else self._shows(covariance, *self._bold)

    def would_see(self, covariance: Complex) -> bool:
        """Return whether this noise and primary would show plainly, in every tile of this frame."""
        if self._blind:
            return False
        limits = self._limits.copy()
        limits[[ACROSS_MARGIN, ALONG_MARGIN]] *= _PLAINLY
        return self._shows(covariance, self._direction.conj() @ self._white, limits.tolist())

    def _shows(self, covariance: Complex, steering: Complex, limits: list[float]) -> bool:
        along = float((steering @ covariance @ steering.conj()).real)
        across = len(covariance) * mean_power(self._precision, covariance) - along
        over_across = 0 < limits[ACROSS] * (1 + limits[ACROSS_MARGIN]) < across
        return over_across or 0 < limits[ALONG] * limits[ALONG_MARGIN] < along - 1

    def quiet_tiles(self, count: int) -> NDArray[np.bool_]:
        """Return which of the last `count` tiles showed no primary. A short last one is unsure."""
        end = self._count
        quiet: NDArray[np.bool_] = self._states[end - count : end] == OFF
        if self._ends[end - 1] - self._ends[end - 2] < self._tile_samples:
            quiet[-1] = False
        return quiet

    def take(self, sums: Complex, samples: int) -> None:
        """Take the next tiles' ``(T, M, M)`` sums, which hold `samples` samples together."""
        if self._blind:
            self.unseen(samples)
            return
        first, tile = self._count, self._tile_samples
        self._make_room(len(sums))
        self._count = end = first + len(sums)
        states, start = self._states[first:end], int(self._ends[first - 1])
        self._ends[first:end] = np.arange(start + tile, start + tile * (len(sums) + 1), tile)
        self._ends[end - 1] = start + samples
        loud = judge_tiles(
            sums, tile, samples, self._white, self._precision, self._direction, self._limits,
            int(self._states[first - 1]), states,
        )  # fmt: skip
        self._any_on |= loud > 0
        if self.sighting is None and (
            self._first is not None or (loud and (self._armed or loud < len(sums)))
        ):
            self._look_for_onset(sums, first)
        self._armed |= loud < len(sums)

    def unseen(self, samples: int) -> None:
        """The next `samples` samples were lost; 0 if their number is not known."""
        quiet = int(self._ends[max(self._count - 2, 0)])
        self._append(UNSEEN, samples)
        self._any_on = True
        if self.sighting is None and self._idle and self._point.scenario.reaction_s is not None:
            # The power counts on onsets being seen, so a blind moment must count as one.
            self.sighting = Sighting(quiet, int(self._ends[self._count - 1]), None, 0)

    def unchanged(self, samples: int) -> None:
        """The next `samples` samples are known to be like the last ones, as in a simulation."""
        self._append(UNSEEN if self._blind else int(self._states[self._count - 1]), samples)

    def overlook(self, sample: int) -> None:
        """The secondary came on unawares at this stream index, so what follows shows nothing."""
        states = self._states[: self._count]
        states[(self._ends[: self._count] > sample) & (states != OFF)] = UNSEEN

    def finish(self, edges: list[int]) -> list[Part]:
        """Return what was seen between each two of these stream indices."""
        if self._first_direction is not None:
            moved = 1 - abs(complex(np.vdot(self._first_direction, self._direction))) ** 2
            self._moved = max(moved, _MOVED_DECAY * self._moved)
        counts = np.zeros((len(edges) - 1, 3))
        if self._any_on:
            end = self._count
            tally_tiles(self._states[:end], self._ends[:end], np.array(edges), counts)
        return [Part(edges[k + 1] - edges[k], *row) for k, row in enumerate(counts.tolist())]

    def _append(self, state: int, samples: int) -> None:
        self._make_room(1)
        self._states[self._count] = state
        self._ends[self._count] = self._ends[self._count - 1] + samples
        self._count += 1
        self._any_on |= state != OFF

    def _make_room(self, spans: int) -> None:
        if (needed := self._count + spans) > len(self._states):
            self._states = np.resize(self._states, 2 * needed)
            self._ends = np.resize(self._ends, 2 * needed)

    def _look_for_onset(self, sums: Complex, first: int) -> None:
        """The new tiles are the spans from `first` on.

        The first tile that is on may hold only a few samples of the primary, which is too little to
        null it by. So while the secondary sends, the sighting waits for one more.
        """
        ends, index = self._ends, 0
        if self._first is None:
            states = self._states[first : self._count]
            counted = states >= ON
            if self._idle and self._point.scenario.reaction_s is not None:
                counted |= states == UNSEEN
            if not self._armed:
                counted &= np.maximum.accumulate(states == OFF)
            if not counted.any():
                return
            index = int(counted.argmax())
            at = first + index
            self._first = (
                int(ends[max(at - 2, 0)]),
                sums[index].copy(),
                int(ends[at] - ends[at - 1]),
            )
            if not self._sending or states[index] == UNSEEN:
                self.sighting = Sighting(self._first[0], int(ends[at]), None, 0)
                return
            index += 1
        if index < len(sums):
            quiet, total, samples = self._first
            at = first + index
            samples += int(ends[at] - ends[at - 1])
            covariance = (total + sums[index]) / samples
            sound = np.isfinite(covariance).all()
            self.sighting = Sighting(quiet, int(ends[at]), covariance if sound else None, samples)
