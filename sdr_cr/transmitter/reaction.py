"""The promise to obey onsets in time: measuring it, and making up for a breach.

A burst is *bold* if its power is over the underlay power, which is safe with no reaction at all.
Its *exposure* is the power over the underlay power, multiplied by the time that the primary meets
it. The run budgets for an exposure that lasts until `reaction_s` after an onset's `quiet_sample`.

Whatever a slow reaction or a lost onset adds to that is a debt, and bursts are held to the underlay
power until it is paid. The run does not know of this, and still budgets for each onset, so an onset
that finds a held burst pays off the exposure that the primary was spared.
"""

import logging
from dataclasses import dataclass

from sdr_cr.config.transmitter import TransmitterSettings
from sdr_cr.messages import Beam, Decision, Onset
from sdr_cr.notices import Warnings
from sdr_cr.transmitter.burst import Burst
from sdr_cr.transmitter.loop_delay import LoopDelay

_log = logging.getLogger(__name__)

# A debt can be paid only while the primary is about. After this much idle band with no onset, bold
# bursts are tried again, and the debt waits for the next onset. Each trial that fails doubles the
# wait, so the number of failed trials grows only as the logarithm of the time.
_FIRST_PATIENCE_S = 10.0
_ROUNDING_S = 1e-6  # a Unix time in a float is good to a quarter of this
_HELD = " Bursts are held to the underlay power"


@dataclass(frozen=True)
class Grant:
    """A burst, with the decision that allowed it."""

    decision: Decision
    burst: Burst
    start: int  # the burst's first sample, counted from the start of its frame

    def is_for(self, message: Beam | Onset) -> bool:
        return (message.run_id, message.frame) == (self.decision.run_id, self.decision.frame)

    @property
    def duration_s(self) -> float:
        return self.burst.sample_count / self.decision.rate_hz

    @property
    def excess(self) -> float:
        """The power that was sent over the underlay power."""
        if self.decision.reaction_s is None:
            return 0.0
        return max(self.burst.power_scale - (self.decision.underlay_power_scale or 0.0), 0.0)

    @property
    def withheld(self) -> float:
        """The power that the decision allowed, and that was not sent."""
        return self.decision.power_scale - self.burst.power_scale


class Promise:
    """Says which power a decision may be taken at, from how onsets have been obeyed so far."""

    def __init__(self, settings: TransmitterSettings, delay: LoopDelay) -> None:
        self._settings, self._delay = settings, delay
        self._warnings = Warnings(_log)
        self._debt = 0.0  # an exposure: power_scale times seconds
        self._in_doubt = False  # no prompt reaction has followed the last breach
        self._idle_s, self._patience_s = 0.0, _FIRST_PATIENCE_S
        self._frame_idle_s = 0.0  # what this frame adds to the idle time, if no onset comes in it
        self._run_id: str | None = None
        self._next_sequence = 0  # of the onsets; before the first one, the most that it can be
        self._heard_onset = False
        # The exposure of whole bursts since the last onset: what lost onsets can have cost.
        self._largest_at_risk = self._total_at_risk = 0.0

    def allowed_power(self, decision: Decision, previous: Grant | None) -> float:
        """Return the power for this decision's burst. Call it once for each timely decision."""
        if decision.run_id != self._run_id:
            # There is at most one onset to a frame, so no more than this came before we joined.
            self._run_id, self._next_sequence = decision.run_id, decision.sequence
            self._heard_onset = False
        self._idle_s += self._frame_idle_s
        idle = decision.occupancy == "idle"
        self._frame_idle_s = decision.frame_samples / decision.rate_hz if idle else 0.0
        underlay = decision.underlay_power_scale or 0.0
        if decision.reaction_s is None or decision.power_scale <= underlay:
            return decision.power_scale
        if self._able(decision.reaction_s, previous) and (self._on_trial or not self._owing):
            return decision.power_scale
        return underlay

    def note_burst(self, grant: Grant) -> None:
        exposure = grant.excess * grant.duration_s
        self._largest_at_risk = max(self._largest_at_risk, exposure)
        self._total_at_risk += exposure

    def note_malformed(self) -> None:
        self._breach(self._largest_at_risk)
        self._largest_at_risk = self._total_at_risk = 0.0
        self._warnings.warn(
            f"An onset was malformed, so the burst was cut.{_HELD} until that is made up for. "
            "Check that the run and the transmitter have the same version."
        )

    def note_unanswered(self, onset: Onset, latest: Grant | None) -> None:
        """Take an onset that is not for the latest burst."""
        too_late = latest is not None and onset.frame < latest.decision.frame
        self._count(onset, too_late=too_late)
        self._idle_s = self._frame_idle_s = 0.0

    def measure(self, onset: Onset, grant: Grant, now_unix_s: float) -> float:
        """Return the reaction time to an onset that has just been obeyed, and account for it."""
        decision, progress = grant.decision, grant.burst._progress
        # All of these times count from the moment at which the receiver hears the burst begin.
        origin = decision.start_sample + grant.start
        quiet_s = (onset.quiet_sample - origin) / decision.rate_hz - self._delay.latest_s
        noticed_s = quiet_s + (onset.onset_sample - onset.quiet_sample) / decision.rate_hz
        lowered_s = now_unix_s - grant.burst.start_unix_s + self._settings.lead_s
        queued_until_s = progress.taken / decision.rate_hz + progress.slip_s
        if progress.taken:
            lowered_s = max(lowered_s, queued_until_s)
        reaction_s = max(lowered_s, noticed_s) - quiet_s

        repeated = self._heard_onset and onset.sequence < self._next_sequence
        none_lost = self._count(onset, too_late=False)
        if decision.reaction_s is not None and not repeated:
            promised_s = quiet_s + decision.reaction_s
            if reaction_s > decision.reaction_s + _ROUNDING_S:
                ended_s = queued_until_s if progress.finished else grant.duration_s
                overrun_s = min(lowered_s, ended_s) - max(promised_s, 0.0)
                self._breach(grant.excess * max(overrun_s, 0.0))
                self._say_slow(reaction_s, decision.reaction_s)
            elif none_lost:
                spared_s = min(promised_s, grant.duration_s) - max(noticed_s, 0.0)
                self._pay(grant.withheld * max(spared_s, 0.0))
        self._idle_s = self._frame_idle_s = 0.0
        return reaction_s

    @property
    def _owing(self) -> bool:
        return self._in_doubt or self._debt > 0

    @property
    def _on_trial(self) -> bool:
        return self._owing and self._idle_s >= self._patience_s

    def _able(self, needed_s: float, previous: Grant | None) -> bool:
        """Whether this transmitter can react within `needed_s` at all. If not, say why."""
        own_s, needed_ms = self._settings.reaction_s, 1e3 * needed_s
        if own_s is None or own_s > needed_s:
            self._warnings.once(
                "The run counts on a reaction to onsets within %g ms, which this transmitter does "
                f"not promise.{_HELD}. Give both a transmitter.reaction_s that it can keep.",
                needed_ms,
            )
            return False
        if self._settings.lead_s >= needed_s:
            self._warnings.once(
                "The run counts on a reaction to onsets within %g ms, but transmitter.lead_s alone "
                f"takes that long.{_HELD}. Raise transmitter.reaction_s on both.",
                needed_ms,
            )
            return False
        if previous is not None:
            piece_s = previous.burst._progress.longest_piece / previous.decision.rate_hz
            if piece_s > needed_s:
                self._warnings.warn(
                    "%g ms of a burst were taken at once, so no onset could have lowered it within "
                    f"%g ms.{_HELD}. Call Burst.samples(start, stop) for shorter pieces.",
                    *(1e3 * piece_s, needed_ms),
                )
                return False
        return True

    def _count(self, onset: Onset, *, too_late: bool) -> bool:
        """Charge for the onsets that the sequence shows to be lost; return whether none was."""
        if self._heard_onset and onset.sequence < self._next_sequence:
            return True
        lost = max(onset.sequence - self._next_sequence, 0)
        if too_late:
            lost += 1
        if lost:
            self._breach(min(lost * self._largest_at_risk, self._total_at_risk))
            self._warnings.warn(
                f"%d onset(s) were lost, or came after their frame.{_HELD} until that is made up "
                "for. Check the link to the run, and this host's load.",
                lost,
            )
        self._next_sequence, self._heard_onset = onset.sequence + 1, True
        self._largest_at_risk = self._total_at_risk = 0.0
        return not lost

    def _breach(self, exposure: float) -> None:
        if self._on_trial:
            self._patience_s *= 2
        self._debt += exposure
        self._in_doubt = True
        self._idle_s = self._frame_idle_s = 0.0

    def _pay(self, exposure: float) -> None:
        self._debt, self._in_doubt = max(self._debt - exposure, 0.0), False

    def _say_slow(self, reaction_s: float, promised_s: float) -> None:
        if self._settings.reaction_s is not None:  # with no promise there is none to break
            self._warnings.warn(
                "Reacting to an onset took %.2f ms, over the %g ms of transmitter.reaction_s."
                f"{_HELD} until that is made up for. Raise it on both the run and the "
                "transmitter, or lighten this host's load.",
                *(1e3 * reaction_s, 1e3 * promised_s),
            )
