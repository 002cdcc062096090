"""A log as CSV: one row a frame."""

import csv
from collections.abc import Iterable, Iterator
from typing import TextIO

from sdr_cr.messages import Record

_FIELDS = (
    "frame", "start_sample", "sensing_samples", "occupancy", "energy_dbfs", "threshold_dbfs",
    "noise_dbfs", "power_scale", "power_dbm", "predicted_outage", "outage_target", "sinr_db",
    "expected_rate", "delay_samples", "carrier_offset_hz",
)  # fmt: skip
# New columns come last, for programs that take the first ones by their place.
_LATER_FIELDS = (
    "delivered_outage", "onset_sample", "onset_power_scale", "measured_sinr_db", "bit_error_rate",
)  # fmt: skip
SIGNATURE = b"time_s,frame,"


def passing_to_csv(
    records: Iterable[Record], file: TextIO, most: int | None = None
) -> Iterator[Record]:
    """Yield `records`, and write the first `most` of them to `file` on the way."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(("time_s", *_FIELDS, "latency_s", "flags", *_LATER_FIELDS))
    for count, record in enumerate(records):
        if most is None or count < most:
            flags = " ".join(record.flags)
            # A spreadsheet would run a cell that starts like a formula.
            flags = flags if flags[:1].isalnum() or not flags else f"'{flags}"
            values = [getattr(record, name) for name in _FIELDS]
            time_s = record.start_sample / record.rate_hz
            later = [getattr(record, name) for name in _LATER_FIELDS]
            writer.writerow((time_s, *values, record.timing.latency_s, flags, *later))
        yield record
