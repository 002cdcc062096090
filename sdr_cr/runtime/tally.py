"""A run's totals, in constant memory."""

import math

import msgspec

from sdr_cr.messages import Beam, Counts, Decision
from sdr_cr.receiver.quality import Quality

_LOWEST_S, _BINS_PER_NEPER, _BINS = 1e-6, 50, 1000  # latencies to within 1 %


class Tally:
    """Written by the stream's thread, and read by the heartbeat's."""

    def __init__(self) -> None:
        self.counts = Counts()
        self.dropped_frames = 0
        self.working_s = 0.0
        self.worst_latency_s: float | None = None
        self._latencies = [0] * _BINS
        self._power = self._rate = 0.0
        self._rated = self._measured = 0
        self._measured_db = 0.0

    def frame(self, decision: Decision, beam: Beam | None) -> None:
        counts = self.counts
        counts.frames += 1
        setattr(counts, decision.occupancy, getattr(counts, decision.occupancy) + 1)
        self._power += decision.power_scale
        for flag in {*decision.flags, *(beam.flags if beam else ())}:
            counts.flags[flag] = counts.flags.get(flag, 0) + 1
        if beam is not None and beam.expected_rate is not None:
            self._rate += beam.expected_rate
            self._rated += 1
        if latency_s := decision.timing.latency_s:
            self.worst_latency_s = max(self.worst_latency_s or 0.0, latency_s)
            position = _BINS_PER_NEPER * math.log(max(latency_s / _LOWEST_S, 1))
            self._latencies[min(int(position), _BINS - 1)] += 1

    def measured(self, quality: Quality) -> None:
        self.counts.bits += quality.bits
        self.counts.bit_errors += quality.bit_errors
        if quality.sinr_db is not None:
            self._measured_db += quality.sinr_db
            self._measured += 1

    def lose(self, samples: int, known: bool) -> None:
        counts = self.counts
        counts.gaps += 1
        if counts.lost_samples is not None:
            counts.lost_samples = counts.lost_samples + samples if known else None

    def snapshot(self, loss_visible: bool) -> Counts:
        counts = msgspec.structs.replace(self.counts, flags=self.counts.flags.copy())
        counts.mean_power_scale = self._power / counts.frames if counts.frames else None
        counts.mean_rate = self._rate / self._rated if self._rated else None
        if self._measured:
            counts.mean_measured_sinr_db = self._measured_db / self._measured
        if not loss_visible:
            counts.lost_samples = None
        return counts

    def latency_s(self, quantile: float) -> float | None:
        latencies = self._latencies.copy()
        left = quantile * sum(latencies)
        for position, count in enumerate(latencies):
            left -= count
            if count and left <= 0:
                centre_s = _LOWEST_S * math.exp((position + 0.5) / _BINS_PER_NEPER)
                return min(centre_s, self.worst_latency_s or centre_s)
        return None
