"""The watch: it follows the primary through the guard, the pilot and the data of each frame."""

import math
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex
from sdr_cr.dsp.pilot import PilotFit
from sdr_cr.dsp.tiles import (
    OFF,
    ON,
    PEAK,
    SPAN,
    SURE,
    UNSEEN,
    aim,
    along_and_across,
    find_cut,
    judge_tiles,
)
from sdr_cr.dsp.weights import mean_power, overlap
from sdr_cr.receiver.ledger.evidence import record_frame
from sdr_cr.receiver.ledger.records import Records
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.receiver.sensor import Reading
from sdr_cr.receiver.watch_limits import FRONT_END_LEAK

# The direction that is followed lags a moving secondary's by this many tiles. That lag is allowed
# for up to this Doppler shift, which is a brisk walk at 2.4 GHz.
_LAG_TILES, _DOPPLER_HZ = 4, 15.0
_LEVEL_ERROR = 0.05  # of a tile's energy, beside its chance scatter: a payload is not a pilot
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


class Watch:
    """For each frame: `start`, then every later span in order, and then `finish`.

    `sighting` is set at most once a frame. If the frame was not called idle, the primary must first
    have been seen to be off.
    """

    def __init__(self, tile_samples: int, channels: int) -> None:
        self.sighting: Sighting | None = None
        self.leak = 0.0, 0.0  # to allow for along u and across it, of its highest recent energy
        self._tile_samples = tile_samples
        self._keep(np.zeros(_FIRST_SPANS, SPAN))  # the first is of the frame before
        self._count = 1
        # The loudest tile in the silence, and in the burst.
        self._peaks, self._loudest = np.zeros(2, PEAK), np.zeros((2, channels, channels), complex)
        self._sections = [(self._peaks[k : k + 1], self._loudest[k]) for k in range(2)]
        self._overs = self._peaks["over"]
        self._moved = self._strongest = 0.0
        self._first: tuple[int, Complex, int] | None = None  # the first tile that was on
        self._whitened_for: tuple[OperatingPoint, float] | None = None

    def _keep(self, spans: Records) -> None:
        self._spans, self._states, self._ends = spans, spans["state"], spans["end"]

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
        self.sighting = self._first = None
        self._sending = False
        self._overs.fill(0)
        self._steering = np.zeros(point.scenario.layout.channels, np.complex128)
        self._aimed_at: tuple[Complex, float] | None = None  # a channel, and its whitened energy
        if level is not None:
            self._whiten_for(point, level)
        self._limits = point.watch_limits.under(None)
        if not window_samples:
            return
        # A primary that is stated to be too faint to be loud must be taken on the detector's word.
        heard = reading.loud or (reading.occupancy == "busy" and point.faint_primary)
        if heard and level is not None and reading.covariance is not None:
            limits, self._loudest[0] = self._limits, reading.covariance
            energy = len(self._steering) * mean_power(self._precision, reading.covariance)
            excess = energy - limits.across_level
            self._peaks[0] = excess / (limits.across_level * limits.across_margin), 0.0, excess
            self._append(SURE if reading.loud else ON, window_samples)
        else:
            self._append(UNSEEN if reading.occupancy == "unknown" or heard else OFF, window_samples)

    def _whiten_for(self, point: OperatingPoint, level: float) -> None:
        if self._whitened_for != (point, level):
            self._whitened_for = point, level
            self._precision = point.watched_precision * (1 / level)

    def expect(self, channel: Complex | None, fit: PilotFit | None, *, lost: bool) -> None:
        """From here on the secondary sends, through `channel` if that is known.

        `lost` says that the pilot's samples were lost.
        """
        self._sending, self._silent_count = True, self._count
        self._blind |= lost and channel is None
        if self._blind:
            return
        precision, watched = self._precision, len(self._point.scenario.layout.sensed)
        if channel is not None and (energy := aim(channel, precision, self._steering)) > 0:
            self._aimed_at = channel, energy
            self._strongest = strongest = max(energy, _MOVED_DECAY * self._strongest)
            leak = FRONT_END_LEAK * energy + self.leak[1] * strongest
            if fit is not None and fit.found:
                along, across = along_and_across(fit.echoes, precision, self._steering)
                leak += max(across, 0.0) if watched > 1 else 0.0
                energy += max(along, 0.0)
            self._limits = self._point.watch_limits.under(energy, leak)
            self._limits.along_margin += self.leak[0] * strongest / (1 + energy)
            self._limits.doubt = _MOVED_MARGIN * self._moved * energy
            lag_s = _LAG_TILES * self._tile_samples / self._point.scenario.layout.rate_hz
            self._limits.motion = (2 * math.pi * _DOPPLER_HZ * lag_s) ** 2 / 2 * strongest
        elif fit is not None:
            left_over = len(fit.residual) * mean_power(precision, fit.residual)
            self._limits.doubt = _HIDDEN_SHARE * max(left_over - watched, 0.0)

    def would_see(self, covariance: Complex) -> bool:
        """Return whether this noise and primary would show plainly, in every tile of this frame."""
        if self._blind:
            return False
        limits = self._limits
        along, across = along_and_across(covariance, self._precision, self._steering)
        over_across = 0 < limits.across_level * (1 + _PLAINLY * limits.across_margin) < across
        return over_across or 0 < limits.along_level * _PLAINLY * limits.along_margin < along - 1

    def quiet_tiles(self, count: int) -> bytes:
        """Return a 1 for each of the last `count` tiles that showed no primary, and else a 0.

        A short last one is unsure.
        """
        end = self._count
        quiet: bytes = (self._states[end - count : end] == OFF).tobytes()
        short = self._ends.item(end - 1) - self._ends.item(end - 2) < self._tile_samples
        return quiet[:-1] + b"\0" if short else quiet

    def take(self, sums: Complex, samples: int) -> None:
        """Take the next tiles' ``(T, M, M)`` sums, which hold `samples` samples together."""
        if self._blind:
            self.unseen(samples)
            return
        first, limits = self._count, self._limits
        self._make_room(len(sums))
        self._count += len(sums)
        loud, limits.along_level = judge_tiles(
            sums, self._tile_samples, samples, self._precision, self._steering,
            (limits.across_level, limits.across_margin, limits.along_level, limits.along_margin,
             limits.least_level, limits.doubt, limits.motion),
            first, self._spans, *self._sections[self._sending],
        )  # fmt: skip
        if self.sighting is None and (
            self._first is not None or (loud and (self._armed or loud < len(sums)))
        ):
            self._look_for_onset(sums, first)
        self._armed |= loud < len(sums)

    def unseen(self, samples: int) -> None:
        """The next `samples` samples were lost; 0 if their number is not known."""
        quiet = int(self._ends[max(self._count - 2, 0)])
        self._append(UNSEEN, samples)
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

    def find_cut(self, onset: int, expected: int, kept_share: float) -> tuple[int, bool]:
        """Return where the secondary fell to `kept_share` of its power, and if that shows."""
        if self._aimed_at is None:
            return expected, False
        own, scatter = self._aimed_at[1], self._tile_samples**-0.5 + _LEVEL_ERROR
        fall = (1 - kept_share) * own
        return find_cut(self._spans, self._count, onset, expected, 1 + own, fall, scatter)

    def finish(self, frames: Records, band: int, edges: tuple[int, int, int, int, int]) -> None:
        """Write what was seen to ``frames[band]``. `edges` are as for `record_frame`."""
        point, limits, (channel, own) = self._point, self._limits, (self._steering, 0.0)
        free = len(point.watched_white)
        if self._aimed_at is not None:
            (channel, own), free = self._aimed_at, free - 1
            moved = 1 - abs(overlap(channel, self._steering)) ** 2 / own
            self._moved = max(moved, _MOVED_DECAY * self._moved)
        along_limit = limits.along_level * limits.along_margin or math.inf
        across_limit = limits.across_level * (1 + limits.across_margin) - free or math.inf
        record_frame(
            frames, band, self._spans, (self._silent_count, self._count), edges,
            1 / point.scenario.layout.rate_hz, (own, along_limit, across_limit, limits.motion),
            self._strongest, channel, point.watched_white, self._peaks, self._loudest,
        )  # fmt: skip

    def _append(self, state: int, samples: int) -> None:
        self._make_room(1)
        self._spans[self._count] = self._ends.item(self._count - 1) + samples, state, 0.0, 0.0
        self._count += 1

    def _make_room(self, spans: int) -> None:
        if (needed := self._count + spans) > len(self._spans):
            more = np.zeros(2 * needed, SPAN)
            more[: self._count] = self._spans[: self._count]
            self._keep(more)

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
