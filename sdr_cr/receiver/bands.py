"""All of a run's bands as one: the whole band alone, or its sub-bands."""

import math
from collections import Counter
from functools import partial

from sdr_cr.config import Settings
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Decision, Occupancy, Plan
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.subbands import shared_out
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.receiver.band import Band
from sdr_cr.receiver.feedback import Report
from sdr_cr.receiver.journal import Journal
from sdr_cr.receiver.planning import PlanRunner
from sdr_cr.receiver.sensor import Reading
from sdr_cr.receiver.subband_plan import stream_plan, subband_settings

# A sub-band with less than this share of the busiest one's time has seen only a burst's edges, or
# a single exposure, which says nothing of a mean.
_SELDOM_SHARE = 0.1


class Bands:
    """`each` runs from -rate/2 upward. `powers` holds what each is allowed in this frame."""

    def __init__(
        self,
        settings: Settings,
        reference: NoiseReference | None,
        algorithms: Algorithms,
        runner: PlanRunner,
        journal: Journal,
    ) -> None:
        self.layout = layout = FrameLayout.of(settings)
        self._split, self._reference = layout.subbands > 1, reference
        if self._split:
            settings, self._window_samples = subband_settings(settings, algorithms.detector)
        self.each = [
            Band(
                settings,
                part,
                algorithms,
                runner,
                partial(journal.plan_ready, index),
                whole=not self._split,
            )
            for index, part in enumerate(self._parts(reference))
        ]
        self.powers = [0.0] * layout.subbands
        self.readings: list[Reading] = []
        self.fault: str | None = None  # a flag for what spoils the next window of every sub-band

    def _parts(self, reference: NoiseReference | None) -> list[NoiseReference | None]:
        return shared_out(reference, self.layout) if self._split else [reference]

    @property
    def reference(self) -> NoiseReference | None:
        return self._reference if self._split else self.each[0].point.reference

    @property
    def next_window_samples(self) -> int:
        return self._window_samples if self._split else self.each[0].next_window_samples

    @property
    def plan(self) -> Plan:
        """The plan in force; of sub-bands, the one with the least power for a busy frame."""
        plan = min((band.power.plan for band in self.each), key=lambda plan: plan.power_busy)
        return stream_plan(plan, self._window_samples) if self._split else plan

    @property
    def delivered_outage(self) -> float | None:
        """Of sub-bands, the worst of those in which a primary has spent much of its time."""
        least_s = _SELDOM_SHARE * max(band.power.on_s for band in self.each)
        seen = [band.power.delivered_outage for band in self.each if band.power.on_s >= least_s]
        return max((outage for outage in seen if outage is not None), default=None)

    def retune(self, reference: NoiseReference | None) -> None:
        self._reference = reference
        for band, part in zip(self.each, self._parts(reference), strict=True):
            band.retune(part)

    def report(self, report: Report) -> None:
        """The primary's count bears on where it has been seen, or else on every band."""
        seen = [band for band in self.each if band.power.delivered_outage is not None]
        for band in seen or self.each:
            band.power.report(report)

    def prepare(self, frame: int, window_samples: int) -> None:
        for band in self.each:
            band.prepare(frame, band.next_window_samples if self._split else window_samples)

    def judge(self, decision: Decision, gap: bool, standing_flags: list[str]) -> None:
        """Fill in what the window showed, and set `powers` to what the plans allow."""
        first = self.each[0]
        if self._split:
            self._judge_subbands(decision, gap, standing_flags)
        else:
            self.readings = [reading := first.judge(gap)]
            decision.occupancy, decision.energy_dbfs = reading.occupancy, reading.energy_dbfs
            decision.threshold_dbfs, decision.noise_dbfs = (
                reading.threshold_dbfs,
                reading.noise_dbfs,
            )
            decision.flags += first.flags + standing_flags + reading.flags
            decision.predicted_outage = first.power.plan.outage
            decision.delivered_outage = first.power.delivered_outage
            decision.underlay_power_scale = first.power.underlay_power
        decision.outage_target = first.power.outage_target
        self.powers = [
            band.power.idle_power if reading.occupancy == "idle" else band.power.plan.power_busy
            for band, reading in zip(self.each, self.readings, strict=True)
        ]

    def _judge_subbands(self, decision: Decision, gap: bool, standing_flags: list[str]) -> None:
        fault, self.fault = self.fault, None
        self.readings = readings = [band.judge(gap or fault is not None) for band in self.each]
        flags = [x for band in self.each for x in band.flags] + standing_flags
        flags += [x for reading in readings for x in reading.flags if x != "gap" or fault is None]
        if fault is not None:
            flags += ["gap", fault] if gap else [fault]
            for reading in readings:  # what is plainly a signal is still busy
                if (reading.energy_dbfs or -math.inf) > (reading.threshold_dbfs or math.inf):
                    reading.occupancy = "busy"
        decision.flags += Counter(flags)
        decision.subband_occupancy = calls = [reading.occupancy for reading in readings]
        worst: tuple[Occupancy, ...] = ("busy", "unknown", "idle")
        decision.occupancy = next(call for call in worst if call in calls)
        decision.energy_dbfs = _mean_db([reading.energy_dbfs for reading in readings])
        decision.threshold_dbfs = _mean_db([reading.threshold_dbfs for reading in readings])
        decision.noise_dbfs = _mean_db([reading.noise_dbfs for reading in readings])
        decision.predicted_outage = max(band.power.plan.outage for band in self.each)
        decision.delivered_outage = self.delivered_outage
        decision.underlay_power_scale = min(band.power.underlay_power for band in self.each)

    def limit(self, most: list[float]) -> None:
        self.powers = list(map(min, self.powers, most))

    def onset_power(self) -> float:
        """Return the most that any band may get once a primary has come on in an idle one."""
        return min(max(self.powers), *(band.power.plan.power_busy for band in self.each))

    def book(self, edges: list[int], onset_power: float) -> None:
        """End a frame. `edges` are its start, the burst's start, the cut, and its end."""
        if self._split:  # a sub-band counts its own samples, from the frame's start
            edges = [round((edge - edges[0]) / self.layout.subbands) for edge in edges]
        for band, power in zip(self.each, self.powers, strict=True):
            band.book(edges, power, min(power, onset_power))


def _mean_db(levels_db: list[float | None]) -> float | None:
    known = [10 ** (level_db / 10) for level_db in levels_db if level_db is not None]
    return 10 * math.log10(sum(known) / len(known)) if known else None
