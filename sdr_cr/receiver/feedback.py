"""Learning from the primary receiver's own count of lost packets.

The stated link budget gives the outage F(p) at each power p. A wrong budget, and the way in which
one hit loses a whole packet, both look like a secondary that is louder or fainter than stated. So
one number is learned: the gain g for which F(g p) explains the counts.
"""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import from_db
from sdr_cr.theory.outage import OutageCurve, PrimaryLink

# A reporter that never counts a loss can raise the power by 15 dB at most. Past 30 dB the other
# way, no power is left that is worth sending at.
_GAINS_DB = np.arange(-15, 30.1, 0.25)
_GAINS = 10 ** (_GAINS_DB / 10)
_BUDGET_ERROR_DB = 6.0  # the deviation of a stated link budget, before any count
_MEMORY_LOSSES = 300  # counts are forgotten over this many expected losses, which give 6 %
_MOST_PACKETS_A_FRAME = 32  # more share one fade, and so say no more
_POWER_STEP = from_db(0.05)  # powers are pooled to this
# Packets that are reported this many frames after the primary was last seen are of a primary that
# this receiver cannot hear. They are taken to have met every power alike.
_HIDDEN_FRAMES = 50
_SILENCE_S, _SILENCE_PERIODS = 2.0, 4  # reports have stopped after the longer of these
_SUSPECT_DB = 15.0  # few budgets are this wrong

_log = logging.getLogger(__name__)


def wide_curve(link: PrimaryLink) -> OutageCurve:
    """Return the link's outage on past the peak power, as far as any learned gain needs."""
    return replace(link, r_sp=link.r_sp * _GAINS[-1]).curve.louder(1 / _GAINS[-1])


@dataclass(frozen=True)
class Report:
    sent: int
    lost: int
    curve: OutageCurve  # from `wide_curve`


class Count(NamedTuple):
    """What a batch of reports says, for the ledger."""

    on_s: float  # of the primary's time, that the packets stand for
    loss: float  # as counted
    charged: float | None  # the outage that was charged for that time; `None` if it went unseen
    packet_s: float  # the time that one independent packet stands for


class Feedback:
    """Call `met` for each stretch of a frame, `report` as they come, and `settle` once a frame."""

    def __init__(self, frame_s: float) -> None:
        self.gain = 1.0
        self.curve: OutageCurve | None = None  # with that gain; `None` while it is the stated one
        self.live = False  # whether reports are coming
        self._frame_s = frame_s
        self._wide: OutageCurve | None = None
        self._log_likelihood = np.zeros(len(_GAINS))
        self._on_s: defaultdict[int, float] = defaultdict(float)  # by power step
        self._all_s: defaultdict[int, float] = defaultdict(float)
        self._charged_s = 0.0
        self._sent = self._lost = 0
        self._unseen_frames = 0  # since the primary was last seen
        self._hidden = False  # packets were reported long after that
        self._quiet_frames = self._period_frames = 0
        self._warned = False

    def met(self, power: float, length_s: float, on_s: float, outage: float) -> None:
        step = round(math.log(max(power, 1e-12), _POWER_STEP))
        self._all_s[step] += length_s
        if on_s:
            self._unseen_frames = 0
            self._on_s[step] += on_s
            self._charged_s += on_s * outage

    def report(self, report: Report) -> None:
        self._wide = report.curve
        self._sent += report.sent
        self._lost += report.lost
        self._hidden |= report.sent > 0 and self._unseen_frames >= _HIDDEN_FRAMES
        if self.live:
            self._period_frames = max(self._quiet_frames, self._period_frames // 2)
        self._quiet_frames, self.live = 0, True

    def restate(self) -> None:
        """The link budget has been stated anew, and what was learned of the old one is void."""
        self._log_likelihood.fill(0)
        self.gain, self.curve, self._wide = 1.0, None, None
        self._sent = self._lost = 0

    def settle(self, target: float) -> Count | None:
        """Bring `curve` up to date, and return the count of a batch that is now complete."""
        self._unseen_frames += 1
        self._quiet_frames += 1
        patience = max(_SILENCE_S / self._frame_s, _SILENCE_PERIODS * self._period_frames)
        if self.live and self._quiet_frames > patience:
            self.live = False
            if self.gain < 1:
                _log.warning(
                    "The primary's reports have stopped, so its stated link budget holds again."
                )
                self.gain, self.curve = 1.0, None
        if not self._sent or self._wide is None:
            return None
        seen_s = sum(self._on_s.values())
        if seen_s < self._frame_s / 2 and not self._hidden:
            return None  # a report may come late, so these packets wait for the next that are seen
        met = self._on_s if seen_s else self._all_s
        if not (total_s := sum(met.values())):
            return None
        loss, on_s = self._lost / self._sent, min(total_s, self._sent * self._frame_s)
        packets = min(self._sent, max(_MOST_PACKETS_A_FRAME * total_s / self._frame_s, 1))
        self._learn(self._wide, met, loss, packets, target)
        count = Count(on_s, loss, self._charged_s / seen_s if seen_s else None, on_s / packets)
        self._on_s.clear()
        self._all_s.clear()
        self._sent = self._lost = 0
        self._charged_s, self._hidden = 0.0, False
        return count

    def _learn(
        self, wide: OutageCurve, met: dict[int, float], loss: float, packets: float, target: float
    ) -> None:
        powers, times_s = _POWER_STEP ** np.array(list(met), float), np.array(list(met.values()))
        expected = wide.outage(np.outer(_GAINS, powers)) @ times_s / times_s.sum()
        expected = np.clip(expected, 1e-12, 1 - 1e-12)
        self._log_likelihood *= math.exp(-packets * target / _MEMORY_LOSSES)
        self._log_likelihood += packets * (
            loss * np.log(expected) + (1 - loss) * np.log1p(-expected)
        )
        belief = self._log_likelihood - (_GAINS_DB / _BUDGET_ERROR_DB) ** 2 / 2
        weights = np.exp(belief - belief.max())
        gain_db = float(weights @ _GAINS_DB / weights.sum())
        self.gain = from_db(gain_db)
        self.curve = wide.louder(self.gain)
        if gain_db > _SUSPECT_DB and not self._warned:
            self._warned = True
            _log.warning(
                "The primary's reported loss has taken the power %.0f dB under what the link "
                "budget allows, and may take it to nothing. Either primary.inr_db is that far too "
                "low, or the primary loses packets even while the secondary is silent. Measure "
                "that loss, and set primary.outage_target above it.",
                gain_db,
            )
