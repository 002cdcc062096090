"""The `status` message, put together on a thread of its own."""

import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from sdr_cr.dsp.spectrum import spectrum_dbfs
from sdr_cr.messages import (
    SCHEMA,
    Beam,
    Decision,
    Glimpse,
    Occupancy,
    Pair,
    RunInfo,
    State,
    Status,
    StatusTiming,
)
from sdr_cr.notices import RECENT
from sdr_cr.receiver.data import DataSummary
from sdr_cr.receiver.quality import Quality
from sdr_cr.runtime.giving_way import giving_way
from sdr_cr.runtime.pipeline import Pipeline

_PERIOD_S = 0.25
_PATIENCE_S = 0.05  # for which a status gives way to a paced stream
_NO_DATA_S = 1.0
_GLIMPSES = 25

_Frame = tuple[Decision, Beam | None, Quality]


class Heartbeat:
    """Calls each of `listeners` with a `Status`, from `start` until `finish`."""

    def __init__(self, pipeline: Pipeline, run: RunInfo) -> None:
        self.listeners: list[Callable[[Status], object]] = []
        self.array_response: list[Pair] | None = None
        self._pipeline, self._run = pipeline, run
        self._sequence = 0
        self._frames: deque[_Frame] = deque(maxlen=2048)
        pipeline.hooks.frame.append(
            lambda decision, beam: self._frames.append((decision, beam, pipeline.quality))
        )
        self._started_s = time.perf_counter()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._loop, name="heartbeat", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def finish(self, state: State) -> Status:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join(1)
        self._tell(status := self._status(state))
        return status

    def _loop(self) -> None:
        while True:
            last_s = self._pipeline.last_data_s
            silent = last_s is not None and time.perf_counter() - last_s > _NO_DATA_S
            state: State = "waiting" if last_s is None else "no_data" if silent else "running"
            patience_s = _PATIENCE_S if self._pipeline.clock.paced else 0.0
            with giving_way(time.perf_counter() + patience_s):
                status = self._status(state)
            self._tell(status)
            if self._done.wait(_PERIOD_S):
                return

    def _tell(self, status: Status) -> None:
        """No rests here: the publisher holds a lock that a decision may be waiting for."""
        for listener in self.listeners:
            listener(status)

    def _status(self, state: State) -> Status:
        pipeline = self._pipeline
        receiver, tally, info = pipeline.receiver, pipeline.tally, pipeline.source.info
        counts = tally.snapshot(info.loss_visible)
        now = receiver.state()
        signal_s = counts.samples / info.rate_hz
        status = Status(
            schema=SCHEMA,
            run_id=receiver.run_id,
            sequence=self._sequence,
            state=state,
            run=self._run,
            plan=now.plan,
            counts=counts,
            outage_target=now.outage_target,
            delivered_outage=now.delivered_outage,
            senders=receiver.ledger.senders(),
            activity=now.activity,
            array_response=self.array_response,
            warnings=list(RECENT.texts.copy()),
            timing=StatusTiming(
                unix_s=time.time(),
                elapsed_s=time.perf_counter() - self._started_s,
                budget_s=pipeline.budget_s,
                latency_p50_s=tally.latency_s(0.5),
                latency_p99_s=tally.latency_s(0.99),
                latency_max_s=tally.worst_latency_s,
                late_frames=counts.flags.get("late", 0),
                dropped_frames=tally.dropped_frames,
                realtime_margin=signal_s / tally.working_s if tally.working_s else None,
            ),
        )
        self._sequence += 1
        self._add_frames(status)
        self._add_signal(status, now.data)
        return status

    def _add_frames(self, status: Status) -> None:
        frames = [self._frames.popleft() for _ in range(len(self._frames))]
        each = len(frames) // _GLIMPSES + 1
        status.glimpses = [_glimpse(frames[k : k + each]) for k in range(0, len(frames), each)]
        if frames and (beam := frames[-1][1]) is not None:
            status.weights, status.eigenvalues_dbfs = beam.weights, beam.eigenvalues_dbfs

    def _add_signal(self, status: Status, data: DataSummary | None) -> None:
        pipeline = self._pipeline
        if (snapshot := pipeline.snapshot) is not None:
            pipeline.snapshot = None
            status.spectrum_dbfs = spectrum_dbfs(snapshot)
        if data is not None and np.isfinite(data.covariance).all():
            covariance, weights = data.covariance, data.weights
            values = np.maximum(np.linalg.eigvalsh(covariance)[::-1], 1e-30)
            status.data_eigenvalues_dbfs = (10 * np.log10(values)).round(2).tolist()
            if weights is not None:
                power = float(np.vdot(weights, covariance @ weights).real)
                status.output_dbfs = float(10 * np.log10(max(power, 1e-30)))


def _glimpse(measured: list[_Frame]) -> Glimpse:
    frames = [frame[:2] for frame in measured]
    decision, beam, quality = max(measured, key=lambda frame: frame[0].energy_dbfs or -1e9)
    return Glimpse(
        time_s=decision.start_sample / decision.rate_hz,
        occupancy=decision.occupancy,
        energy_dbfs=decision.energy_dbfs,
        threshold_dbfs=decision.threshold_dbfs,
        noise_dbfs=decision.noise_dbfs,
        power_scale=decision.power_scale,
        sinr_db=beam.sinr_db if beam else None,
        expected_rate=beam.expected_rate if beam else None,
        measured_sinr_db=quality.sinr_db,
        bit_error_rate=quality.bit_error_rate,
        latency_s=max(each.timing.latency_s or 0.0 for each, _ in frames),
        flags=sorted({flag for pair in frames for part in pair if part for flag in part.flags}),
        subband_occupancy=_busiest([each.subband_occupancy or [] for each, _ in frames]) or None,
        subband_power_scale=[
            *map(min, zip(*(x.subband_power_scale or [] for x, _ in frames), strict=True))
        ]
        or None,
    )


def _busiest(frames: list[list[Occupancy]]) -> list[Occupancy]:
    order: tuple[Occupancy, ...] = ("idle", "unknown", "busy")
    return [max(calls, key=order.index) for calls in zip(*frames, strict=True)]
