"""When plans are made, and when they come into force.

A new plan comes into force a fixed number of frames after the statistics were taken, however fast
it was computed. So a replay, which computes it on the spot, gives the same records as the live
run, which computes it beside the stream.
"""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Protocol

from sdr_cr.messages import Plan
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.whitening import NoiseInForce
from sdr_cr.receiver.operating_point import MakePlan, OperatingPoint
from sdr_cr.receiver.revision import Evidence, revise
from sdr_cr.theory.design import make_plan, plan_warning
from sdr_cr.theory.link import PrimaryLink
from sdr_cr.theory.scenario import Scenario

DELAY_S = 0.2  # several times what a plan takes to make
_FEWEST_FRAMES_BETWEEN = 32  # in fewer, the running estimates hardly move

_log = logging.getLogger(__name__)
Work = Callable[[], OperatingPoint | None]


class Job(Protocol):
    def done(self) -> bool: ...

    def result(self) -> OperatingPoint | None: ...


class PlanRunner(Protocol):
    """Where the slow work is done."""

    def plan(self, scenario: Scenario) -> Plan: ...

    def submit(self, work: Work) -> Job: ...


class OnTheSpot:
    """The `PlanRunner` of runs that have no clock to keep."""

    def plan(self, scenario: Scenario) -> Plan:
        return make_plan(scenario)

    def submit(self, work: Work) -> Job:
        finished: Future[OperatingPoint | None] = Future()
        finished.set_result(work())
        return finished


class PlanSchedule:
    """`point` is in force. `upcoming` waits for its sensing time to be announced."""

    def __init__(
        self,
        stated: Scenario,
        reference: NoiseReference | None,
        runner: PlanRunner,
        ready: Callable[[int, bool], bool],
        *,
        use_estimates: bool,
        portable: bool,
    ) -> None:
        """`stated` is the settings' scenario. Unless `portable`, it stays in this process.

        `ready` is asked, with the frame and whether it is done, if a plan that is due may be used.
        """
        self._ready = ready
        self._stated, self._use_estimates = stated, use_estimates
        self._submit = runner.submit
        self._plan: MakePlan = runner.plan if portable else make_plan
        layout = self._stated.layout
        self._delay = math.ceil(DELAY_S * layout.rate_hz / layout.frame_samples)
        self._next_check = _FEWEST_FRAMES_BETWEEN
        self._job: Job | None = None
        self._due = 0
        self._reference = reference
        self._asked = False  # whether a change waits for its plan to be started
        self._retuned = False  # whether the work under way is for a reference that is gone
        self._warned: str | None = None
        self.upcoming: OperatingPoint | None = None
        self._adopt(OperatingPoint(self._stated, NoiseInForce.of(reference), self._plan))

    @property
    def link(self) -> PrimaryLink:
        """The primary's link as it was last stated."""
        return self._stated.link

    def change_primary(self, link: PrimaryLink, outage_target: float) -> None:
        """Plan for another primary link or target, once the plan under way has been adopted."""
        self._stated = replace(self._stated, link=link, outage_target=outage_target)
        self._asked = True

    def change_reference(self, reference: NoiseReference | None) -> None:
        """Plan afresh for another noise reference, or for none."""
        self._reference, self._asked, self._retuned = reference, True, True
        self.upcoming = None

    def learn_reference(self, frame: int, learn: Callable[[], NoiseReference | None]) -> bool:
        """Start `learn`, and plan for what it finds. Return false if other work is under way."""
        if self._job is not None or self.upcoming is not None or self._asked:
            return False
        stated = self._stated

        def work() -> OperatingPoint | None:
            reference = learn()
            return (
                OperatingPoint(stated, NoiseInForce.of(reference), self._plan)
                if reference
                else None
            )

        self._job, self._due = self._submit(work), frame + self._delay
        return True

    def start_frame(self, frame: int, announced: int, evidence: Callable[[], Evidence]) -> None:
        """Bring `point` up to date for a frame whose sensing time has been `announced`."""
        if self._retuned and self._job is not None and self._ready(frame, self._job.done()):
            self._job = None
        free = self._job is None and self.upcoming is None
        if free and self._asked:
            # Nothing is idle until a new reference has its plan, so that one is used at once.
            self._due = frame if self._retuned else frame + self._delay
            self._job, self._retuned = self._submit(self._requested()), False
        elif free and frame >= self._next_check:
            self._next_check = frame + max(_FEWEST_FRAMES_BETWEEN, 2 * self._delay)
            arguments = (self.point, self._stated, evidence(), self._use_estimates, self._plan)
            self._job, self._due = self._submit(lambda: revise(*arguments)), frame + self._delay
        due = frame >= self._due and not self._retuned
        if self._job is not None and due and self._ready(frame, self._job.done()):
            self.upcoming, self._job = self._job.result(), None
        if self.upcoming is not None and self.upcoming.plan.sensing_samples == announced:
            self._adopt(self.upcoming)

    def _requested(self) -> Work:
        self._asked = False
        scenario, noise = self._stated, self.point.noise
        if noise is not None and noise.reference is self._reference:  # the estimates still hold
            scenario = replace(
                self.point.scenario, link=scenario.link, outage_target=scenario.outage_target
            )
        else:
            noise = NoiseInForce.of(self._reference)
        return lambda: OperatingPoint(scenario, noise, self._plan)

    def _adopt(self, point: OperatingPoint) -> None:
        self.point, self.upcoming = point, None
        self._reference = point.reference
        warning = plan_warning(point.scenario, point.plan)
        if warning is not None and warning[:40] != self._warned:
            _log.warning("%s", warning)
        self._warned = warning and warning[:40]
