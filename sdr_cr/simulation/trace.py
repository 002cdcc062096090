"""Reading `simulation.trace`: a CSV of the times at which a primary was on."""

from pathlib import Path

import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.config.tables import Column, read_rows
from sdr_cr.errors import InputError

_LATEST_S = 1e7  # four months. Later times are clock times, and the run would wait years for them
_START = Column("start_s", "time", "seconds, as in 1.25")


def read_trace(path: Path) -> Real:
    """Return ``(n, 2)`` start and end times in seconds, rising, with overlapping rows joined."""
    rows = []
    for where, start_s, end_s in read_rows(path, (_START, _START._replace(name="end_s"))):
        if not 0 <= start_s <= end_s <= _LATEST_S:
            raise InputError(
                f"{where} runs from {start_s:g} s to {end_s:g} s. Count the times from the start "
                "of the run, and give each burst's start before its end."
            )
        rows.append((start_s, end_s))
    spans = np.array(sorted(row for row in rows if row[1] > row[0]))
    if not len(spans):
        raise InputError(f"{path} holds no bursts. Give one start_s,end_s row for each.")
    reach_s = np.maximum.accumulate(spans[:, 1])
    starts = np.append(True, spans[1:, 0] > reach_s[:-1])
    return np.column_stack([spans[starts, 0], reach_s[np.append(starts[1:], True)]])
