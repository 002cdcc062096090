"""The ledger of all a run's sub-bands. For each sender, exactly or on average, it keeps

time in outage <= target * time on + allowance.
"""

import logging
import math
from collections.abc import Sequence

import numpy as np

from sdr_cr.errors import InputError
from sdr_cr.messages import Sender
from sdr_cr.notices import Warnings
from sdr_cr.receiver.ledger import notes
from sdr_cr.receiver.ledger.booking import book
from sdr_cr.receiver.ledger.feedback import Report
from sdr_cr.receiver.ledger.power import PowerControl
from sdr_cr.receiver.ledger.reaction import Reaction
from sdr_cr.receiver.ledger.records import (
    ACCOUNT,
    BAND,
    BLIND_VISIBILITY,
    FRAME,
    GRANT,
    HISTORY,
    IDLE,
    SENDERS,
    STANDING,
    Records,
    Standing,
)
from sdr_cr.receiver.ledger.silence import SilentFrames
from sdr_cr.receiver.ledger.state import KeptAccount, has_room, kept_accounts, reopen
from sdr_cr.receiver.operating_point import OperatingPoint
from sdr_cr.theory.scenario import Scenario

# A report is matched with frames up to this old, as far as the second number of them reach.
_HISTORY_S, _MOST_HISTORY_FRAMES = 10.0, 4096
_MUCH_LOWER = 0.5  # an idle power that is worth explaining
_FLAGS = "audit", "blind", "primary_defers", "onsets_ignored"
_EMPTY = Standing()  # beyond the band's ends
_SUSPECT_GAIN = 10**1.5  # few link budgets are this wrong

_log = logging.getLogger(__name__)


class Ledger:
    """The bands write each frame into `frames` and `grants`, and `book` then takes them all.

    `scenario` is that of one of `count` equal bands, which together span `rate_hz`.
    """

    def __init__(self, scenario: Scenario, count: int, rate_hz: float) -> None:
        layout, snrs = scenario.layout, np.array(scenario.stated_snr_eigenvalues)
        frame_s = layout.frame_samples / layout.rate_hz
        self.frames, self.grants = np.zeros(count, FRAME), np.zeros(count, GRANT)
        self.delivered_outage: float | None = None
        self._accounts, self._bands = np.zeros((count, SENDERS), ACCOUNT), np.zeros(count, BAND)
        kept_frames = min(math.ceil(_HISTORY_S / frame_s), _MOST_HISTORY_FRAMES)
        self._history = np.zeros((count, kept_frames), HISTORY)
        self._standings = np.zeros(count, STANDING)
        self._bands[["frame_s", "antennas", "stated_level", "diversity", "still"]] = (
            frame_s, len(snrs), snrs.sum(), snrs.sum() ** 2 / (snrs @ snrs),
            not scenario.sensing.rayleigh,
        )  # fmt: skip
        self._bands["stated_visibility"] = self._bands["most_power"] = 1.0
        self._edges_hz = rate_hz * (np.arange(count + 1) / count - 0.5)
        self._antennas, self._limits_power = len(snrs), scenario.model == "exact"
        self._controls: list[PowerControl] = []
        self._reports: list[tuple[Report, float]] = []
        self._reported = False
        self._silent_frames, self._warnings = SilentFrames(), Warnings(_log)

    def add_band(self, point: OperatingPoint, reaction: Reaction) -> PowerControl:
        """Return the powers of the next band, from -rate/2 upward."""
        self._controls.append(PowerControl(point, self._accounts[len(self._controls)], reaction))
        return self._controls[-1]

    def resume(self, kept: list[KeptAccount]) -> None:
        """Before the first frame, take up an earlier run's accounts."""
        if not has_room(kept, len(self._controls)):
            raise InputError(
                "The recorded run began with accounts for other sub-bands. Keep its band.subbands, "
                "or pass --survey."
            )
        reopen(kept, self._accounts)
        for control, own in zip(self._controls, self._accounts, strict=True):
            control.standing = Standing(debt_s=float(np.maximum(-own["credit_s"], 0).sum()))
            control.choose()

    def retune(self) -> None:
        """The band is another. Debts stay, in case the radio comes back. Credits are void."""
        accounts = self._accounts
        accounts["credit_s"] = np.minimum(accounts["credit_s"], 0)
        accounts["held_credit_s"] = accounts["present"] = 0
        for control in self._controls:
            control.feedback.restate()
            control.heed_feedback(may_raise=False)

    def report(self, report: Report, now_s: float) -> None:
        self._reports.append((report, now_s))
        self._reported = True

    def prepare(self, now_s: float) -> None:
        """Do the slower work, at a time when no message is waiting."""
        if self._reported:
            self._follow_feedback(now_s)
        for control in self._controls:
            control.prepare(now_s)

    def book(self) -> None:
        worst = book(
            self.frames, self.grants, self._bands, self._accounts, self._history, self._standings
        )
        self.delivered_outage = None if math.isnan(worst) else worst
        standings = [_EMPTY, *map(Standing._make, self._standings.tolist()), _EMPTY]
        for b, control in enumerate(self._controls):
            under, own, over = standings[b : b + 3]
            control.booked(own, wide=bool(own.known and (under.known or over.known)))
        if self._reported:
            counted = [x.feedback.lost / x.feedback.sent for x in self._controls if x.feedback.sent]
            if counted:
                self.delivered_outage = max(*counted, self.delivered_outage or 0.0)

    def flags(self, idle: Sequence[bool]) -> list[str]:
        """Return a frame's flags, given each band's call. With `audit`, it is to be kept silent."""
        raised: set[str] = set()
        could_hide = leak_suspected = False
        for control, is_idle in zip(self._controls, idle, strict=True):
            self._explain(control, is_idle, raised)
            if is_idle and control.idle_power > 0 and self._guards(control):
                standing, bold = control.standing, control.idle_power > control.underlay_power
                could_hide |= standing.idle_visibility < BLIND_VISIBILITY
                could_hide |= bold and standing.could_hide
                leak_suspected |= standing.leak_suspected
        if (could_hide or leak_suspected) and self._silent_frames.due(leak_suspected):
            raised = raised - {"blind"} | {"audit"}
        return [flag for flag in _FLAGS if flag in raised] if raised else []

    def _guards(self, control: PowerControl) -> bool:
        return self._limits_power and control.peak_is_harmful

    def _explain(self, control: PowerControl, idle: bool, raised: set[str]) -> None:
        """Raise the flags for what holds one band's power down, and tell of each once."""
        standing = control.standing
        if idle and standing.blind_idle and control.idle_power > 0:
            raised.add("blind")
            if self._guards(control):
                self._warnings.once(notes.BLIND)
        elif not idle and standing.blind_busy and control.plan.power_busy > 0:
            raised.add("blind")
        if standing.defers and self._limits_power:
            raised.add("primary_defers")
            self._warnings.once(notes.DEFERS, 10 * math.log10(standing.most_power or 1e-10))
        if standing.gone_debt_s and control.idle_power < _MUCH_LOWER and self._limits_power:
            self._warnings.once(notes.DEBT_OF_THE_GONE)
        if control.reaction.broken:
            raised.add("onsets_ignored")
            self._warnings.once(notes.ONSETS_IGNORED)

    def senders(self) -> list[Sender]:
        """Any thread may ask for these, and for `kept`."""
        accounts, split = self._snapshot(), len(self._controls) > 1
        return [
            Sender(
                subband=int(band) if split else None,
                level_db=10 * math.log10(account["signature"]["level"] / self._antennas),
                on_s=float(account["on_s"]),
                delivered_outage=float(account["outage_s"] / account["on_s"]),
                credit_s=float(account["credit_s"]),
                seen_share=float(account["visibility"][IDLE]),
            )
            for band, k in zip(*(accounts["open"] & (accounts["on_s"] > 0)).nonzero(), strict=True)
            for account in [accounts[band, k]]
        ]

    def kept(self) -> list[KeptAccount]:
        return kept_accounts(self._snapshot())

    def _snapshot(self) -> Records:
        """The copy is made under the interpreter's lock, which `book` keeps too."""
        return np.frombuffer(self._accounts.tobytes(), ACCOUNT).reshape(self._accounts.shape)

    def _follow_feedback(self, now_s: float) -> None:
        """Counts may raise a band's power only if they can be of nobody but its one sender."""
        reports, self._reports = self._reports, []
        touched = {b for b, x in enumerate(self._controls) if x.feedback.expire(now_s)}
        if any(self._controls[b].feedback.gain < 1 for b in touched):
            self._warnings.warn(notes.REPORTS_STOPPED)
        for report, at_s in reports:
            low_hz, high_hz = report.span_hz or (-math.inf, math.inf)
            inside = (self._edges_hz[1:] > low_hz) & (self._edges_hz[:-1] < high_hz)
            for b in inside.nonzero()[0].tolist():
                control = self._controls[b]
                control.feedback.take(report, at_s, self._history[b], control.outage_target)
                touched.add(b)
        if not touched:
            return
        known = [control.standing.known for control in self._controls]
        for b in sorted(touched):
            feedback = self._controls[b].feedback
            others = max(known[b] - 1, 0)
            others += 0 if feedback.located else sum(known) - known[b]
            self._controls[b].heed_feedback(
                may_raise=feedback.live and feedback.of_the_heard and not others
            )
            if feedback.gain > _SUSPECT_GAIN:
                self._warnings.once(notes.LOSS_NOT_OURS, 10 * math.log10(feedback.gain))


def warm_up_ledger() -> None:
    """Compile or load the booking, on no bands at all."""
    frames, grants, bands, standings = (np.zeros(0, x) for x in (FRAME, GRANT, BAND, STANDING))
    book(
        frames, grants, bands, np.zeros((0, SENDERS), ACCOUNT), np.zeros((0, 1), HISTORY), standings
    )
