"""A log as CSV: one row a frame."""

import csv
import math
from collections.abc import Iterable, Iterator
from typing import TextIO

import msgspec

from sdr_cr.messages import Record

_FIELDS = (
    "frame", "start_sample", "sensing_samples", "occupancy", "energy_dbfs", "threshold_dbfs",
    "noise_dbfs", "power_scale", "power_dbm", "predicted_outage", "outage_target", "sinr_db",
    "expected_rate", "delay_samples", "carrier_offset_hz",
)  # fmt: skip
# New columns come last, for programs that take the first ones by their place.
_LATER_FIELDS = (
    "delivered_outage", "onset_sample", "onset_power_scale", "measured_sinr_db", "bit_error_rate",
    "subband_occupancy", "subband_power_scale", "subband_weights",
)  # fmt: skip
SIGNATURE = b"time_s,frame,"


class Table:
    """Writes rows to `file`, until it has `most_rows` of them or `most_characters`."""

    def __init__(
        self, file: TextIO, most_rows: float = math.inf, most_characters: float = math.inf
    ) -> None:
        self.rows = 0
        self._writer = csv.writer(file, lineterminator="\n")
        self._most_rows, self._characters_left = most_rows, most_characters
        self._writer.writerow(("time_s", *_FIELDS, "latency_s", "flags", *_LATER_FIELDS))

    def passing(self, records: Iterable[Record]) -> Iterator[Record]:
        """Yield `records`, and write them on the way."""
        for record in records:
            if self.rows < self._most_rows and self._characters_left > 0:
                self._characters_left -= self._writer.writerow(_row(record))
                self.rows += 1
            yield record


def _row(record: Record) -> tuple[object, ...]:
    flags = " ".join(record.flags)
    # A spreadsheet would run a cell that starts like a formula.
    flags = flags if flags[:1].isalnum() or not flags else f"'{flags}"
    values = [getattr(record, name) for name in _FIELDS]
    later = [_cell(getattr(record, name)) for name in _LATER_FIELDS]
    return record.start_sample / record.rate_hz, *values, record.timing.latency_s, flags, *later


def _cell(value: object) -> object:
    """A list is written as in the log, so the columns are the same for any number of sub-bands."""
    return msgspec.json.encode(value).decode() if isinstance(value, list) else value
