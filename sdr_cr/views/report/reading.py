"""Reading a log into columns, whatever state it was left in."""

import codecs
import io
import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import msgspec
import numpy as np

from sdr_cr.arrays import Real
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.messages import SCHEMA, Pair, Record, RunInfo
from sdr_cr.views.channels import ChannelUse
from sdr_cr.views.report.subbands import SubbandHistory

T = TypeVar("T")

OCCUPANCIES = ("idle", "busy", "unknown")
_NUMBERS = (
    "start_sample", "sensing_samples", "energy_dbfs", "threshold_dbfs", "noise_dbfs", "power_scale",
    "predicted_outage", "outage_target", "delivered_outage", "onset_sample", "onset_power_scale",
    "sinr_db", "expected_rate", "measured_sinr_db", "bit_error_rate",
)  # fmt: skip


class Thinned(Generic[T]):
    """An even sample of a series of any length: between `most` / 2 and `most` items."""

    def __init__(self, most: int) -> None:
        self.times_s: list[float] = []
        self.items: list[T] = []
        self._most, self._stride, self._seen = most, 1, 0

    def add(self, time_s: float, item: T) -> None:
        if self._seen % self._stride == 0:
            self.times_s.append(time_s)
            self.items.append(item)
            if len(self.items) > self._most:
                del self.times_s[1::2], self.items[1::2]
                self._stride *= 2
        self._seen += 1


class LogReader:
    """Yields the records of a log's first run, and notes what it had to pass over."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Record]:
        decode = msgspec.json.Decoder(Record).decode
        run_id, first_bad, bad, foreign, cut = None, "", 0, 0, False
        for number, line in enumerate(self._lines(), 1):
            try:
                record = decode(line)
            except (msgspec.DecodeError, RecursionError) as error:
                if not line.endswith("\n") and len(line) < MAX_MESSAGE_BYTES:
                    cut = True
                elif line.strip():
                    first_bad, bad = first_bad or f" (line {number:,}: {error})", bad + 1
                if run_id is None and bad > 100:
                    break
                continue
            if record.schema != SCHEMA:
                raise InputError(f"{self.path} has schema {record.schema}. Upgrade sdr-cr.")
            run_id = run_id or record.run_id
            if record.run_id == run_id and record.rate_hz > 0:
                yield record
            else:
                foreign += 1
        if run_id is None:
            raise InputError(
                f"{self.path} holds no records{first_bad}. Make a log with --jsonl FILE."
            )
        notes = (
            (cut, "The log ends in mid-line; that last record is left out."),
            (
                bad,
                f"{bad:,} lines are not records, and are left out{first_bad}.",
            ),
            (foreign, f"{foreign:,} records of other runs are left out."),
        )
        self.notes = [text for happened, text in notes if happened]

    def _lines(self) -> Iterator[str]:
        try:
            with self.path.open("rb") as file:
                wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
                text = io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", "replace")
                while line := text.readline(MAX_MESSAGE_BYTES):
                    yield line
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path}: {error.strerror}. Check the path."
            ) from None


@dataclass
class RunLog:
    """A whole run. Each of `columns` is ``(frames,)``, with NaN for null."""

    first: Record
    last: Record
    columns: dict[str, Real]
    flag_counts: Counter[str]
    flag_times_s: dict[str, Real]
    spectra: Thinned[list[float]] = field(default_factory=lambda: Thinned(600))
    eigenvalues: Thinned[list[float]] = field(default_factory=lambda: Thinned(1000))
    weights: Thinned[list[Pair]] = field(default_factory=lambda: Thinned(600))
    channel_use: ChannelUse = field(default_factory=ChannelUse)
    subbands: SubbandHistory = field(default_factory=SubbandHistory)

    @property
    def run(self) -> RunInfo | None:
        return self.first.timing.run

    @property
    def frames(self) -> int:
        return len(self.columns["time_s"])

    def known(self, name: str) -> Real:
        """Return a column without its nulls."""
        return self.columns[name][~np.isnan(self.columns[name])]


def summarise(records: Iterator[Record]) -> RunLog:
    numbers = array("d")
    flag_times: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))
    log = None
    for record in records:
        if log is None:
            log = RunLog(record, record, {}, Counter(), {})
        log.last, timing = record, record.timing
        time_s = record.start_sample / record.rate_hz
        values = [getattr(record, name) for name in _NUMBERS]
        values += time_s, OCCUPANCIES.index(record.occupancy), timing.latency_s
        numbers.extend([math.nan if value is None else value for value in values])
        for flag in record.flags:
            if flag in flag_times or len(flag_times) < 32:
                flag_times[flag].append(time_s)
        if timing.spectrum_dbfs:
            log.spectra.add(time_s, timing.spectrum_dbfs)
        if record.eigenvalues_dbfs:
            log.eigenvalues.add(time_s, record.eigenvalues_dbfs)
        if record.weights:
            log.weights.add(time_s, record.weights)
        if record.subband_occupancy:
            log.channel_use.add(record)
            log.subbands.add(time_s, record)
    assert log is not None  # the reader raises for a log with no records
    names = (*_NUMBERS, "time_s", "occupancy", "latency_s")
    log.columns = dict(zip(names, np.frombuffer(numbers).reshape(-1, len(names)).T, strict=True))
    log.flag_times_s = {flag: np.frombuffer(times) for flag, times in sorted(flag_times.items())}
    log.flag_counts = Counter({flag: len(times) for flag, times in log.flag_times_s.items()})
    return log
