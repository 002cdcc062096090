"""Scoring a run's calls against annotations of where the primary really was."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.views.report.reading import OCCUPANCIES, RunLog

Span = tuple[int, int, str]  # first sample, end, label
_SHOWN = 50


class Verdict(NamedTuple):
    """A window that only partly overlaps an annotation counts neither way."""

    inside: int
    detected: int  # called busy
    protected: int  # not called idle
    outside: int
    false_alarms: int  # not called idle
    spans_s: Real  # (spans, 2), merged
    each: list[tuple[str, float, float, int, int]]  # label, start and end in s, windows, busy


def score(log: RunLog, annotations: Sequence[Span]) -> Verdict:
    # A recorded run labels its quiet frames too.
    spans = sorted(span for span in annotations if span[2] not in ("idle", "unknown"))
    merged = [[-2, -1]]
    for start, stop, _ in spans:
        if start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], stop)
        else:
            merged.append([start, stop])
    begins, ends = np.array(merged, np.float64).T
    first = log.columns["start_sample"]
    end = first + log.columns["sensing_samples"]
    sensed = end > first
    inside = sensed & (end <= ends[np.searchsorted(begins, first, "right") - 1])
    outside = sensed & (ends[np.searchsorted(begins, end, "left") - 1] <= first)
    busy, idle = (log.columns["occupancy"] == OCCUPANCIES.index(x) for x in ("busy", "idle"))
    rate_hz, last = log.first.rate_hz, first.max() + log.first.frame_samples
    each = []
    for start, stop, label in spans[:_SHOWN]:
        within = sensed & (first >= start) & (end <= stop)
        times_s = start / rate_hz, max(min(stop, last), start) / rate_hz
        each.append((label, *times_s, int(within.sum()), int(busy[within].sum())))
    counts = (inside, inside & busy, inside & ~idle, outside, outside & ~idle)
    spans_s = np.minimum(np.column_stack([begins, ends])[1:], last) / rate_hz
    inside_n, detected, protected, outside_n, false_alarms = (int(x.sum()) for x in counts)
    return Verdict(inside_n, detected, protected, outside_n, false_alarms, spans_s, each)
