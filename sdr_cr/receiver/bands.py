"""All of a run's bands as one: the whole band alone, or its sub-bands."""

import logging
import math
from collections import Counter
from functools import partial

from sdr_cr.config import Settings
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Decision, Occupancy, Plan
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.subbands import shared_out
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.receiver.band import Band, Sent
from sdr_cr.receiver.journal import Journal
from sdr_cr.receiver.ledger.ledger import Ledger
from sdr_cr.receiver.planning import PlanRunner
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.receiver.sensor import Reading
from sdr_cr.receiver.subband_plan import stream_plan, subband_settings
from sdr_cr.receiver.watch_advice import slow_watch_warning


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
        stated = scenario_of(settings, algorithms.detector)
        self.ledger = Ledger(stated, layout.subbands, layout.rate_hz)
        if warning := slow_watch_warning(stated):
            logging.getLogger(__name__).warning("%s", warning)
        self._frame_s = layout.frame_samples / layout.rate_hz
        self.each = [
            Band(
                settings,
                stated,
                self.ledger,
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

    def retune(self, reference: NoiseReference | None) -> None:
        self._reference = reference
        self.ledger.retune()
        for band, part in zip(self.each, self._parts(reference), strict=True):
            band.retune(part)

    def prepare(self, frame: int, window_samples: int) -> None:
        for band in self.each:
            band.prepare(frame, band.next_window_samples if self._split else window_samples)
        self.ledger.prepare(frame * self._frame_s)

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
            decision.underlay_power_scale = first.power.underlay_power
        decision.outage_target = first.power.outage_target
        decision.delivered_outage = self.ledger.delivered_outage
        idle = [reading.occupancy == "idle" for reading in self.readings]
        decision.flags += (flags := self.ledger.flags(idle))
        # A silent frame is so in every sub-band, since their neighbours would leak into them.
        self.powers = [
            0.0 if "audit" in flags else x.power.idle_power if clear else x.power.plan.power_busy
            for x, clear in zip(self.each, idle, strict=True)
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
        decision.underlay_power_scale = min(band.power.underlay_power for band in self.each)

    def limit(self, most: list[float]) -> None:
        self.powers = list(map(min, self.powers, most))

    def onset_power(self) -> float:
        """Return the most that any band may get once a primary has come on in an idle one."""
        return min(max(self.powers), *(band.power.plan.power_busy for band in self.each))

    def book(self, sent: Sent, pilot: int) -> None:
        """End a frame. `pilot` says what becomes of the credit that the ledger holds."""
        end_s = sent.end / self.layout.rate_hz
        if self._split:  # a sub-band counts its own samples, from the frame's start
            count, start = self.layout.subbands, sent.start
            own = [None if at is None else round((at - start) / count) for at in sent[1:]]
            sent = Sent._make([sent.onset_power, *own])
        for index, band in enumerate(self.each):
            band.write_up(index, sent, self.powers[index], end_s, pilot)
        self.ledger.book()


def _mean_db(levels_db: list[float | None]) -> float | None:
    known = [10 ** (level_db / 10) for level_db in levels_db if level_db is not None]
    return 10 * math.log10(sum(known) / len(known)) if known else None
