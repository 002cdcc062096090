"""All that a run says of a frame reaches its log, and the report's CSV."""

import csv
import io
import json
import threading
from itertools import count

import msgspec
import numpy as np
import pytest
from msgspec import inspect
from msgspec.structs import asdict, replace

from sdr_cr.messages import Beam, Decision, Onset, Record, RunInfo
from sdr_cr.receiver.quality import Quality
from sdr_cr.storage.writers import Log
from sdr_cr.views.report.table import Table
from tests.support import cli, records

RUN = RunInfo(
    started_unix_s=0, command=[], source="", paced=False, noise_reference="",
    settings={"source.rate_hz": 1e6}, versions={},
)  # fmt: skip
# A new field fails these tests until it is written, or is listed here on purpose.
ADDRESS = {"schema", "run_id", "sequence", "frame", "start_sample"}
ONSET_NOT_LOGGED = ADDRESS | {"quiet_sample", "weights", "timing"}
NOT_IN_THE_CSV = {
    "schema", "run_id", "sequence", "rate_hz", "frame_samples", "guard_samples", "pilot_samples",
    "next_sensing_samples", "energy_dbm", "threshold_dbm", "noise_dbm", "reaction_s",
    "underlay_power_scale", "weights", "eigenvalues_dbfs", "timing",
}  # fmt: skip


def filled(kind, numbers):
    """Return a value of this type in which nothing is null, and no two numbers are the same."""
    match kind:
        case inspect.StructType(cls=cls, fields=fields):
            return cls(**{x.name: filled(x.type, numbers) for x in fields if x.name != "run"})
        case inspect.UnionType(types=types):
            return filled(types[0], numbers)
        case inspect.ListType(item_type=item):
            return [filled(item, numbers)]
        case inspect.TupleType(item_types=items):
            return [filled(item, numbers) for item in items]
        case inspect.LiteralType(values=values):
            return values[0]
        case inspect.StrType():
            return f"word{next(numbers)}"
    return next(numbers)


def test_every_field_of_a_frames_messages_is_in_its_record(tmp_path):
    numbers = count(1)
    decision, beam, onset = (filled(inspect.type_info(x), numbers) for x in (Decision, Beam, Onset))
    log = Log(str(path := tmp_path / "log"), RUN, threading.Event(), patient=True)
    log.onset(replace(onset, frame=decision.frame))
    log.frame(decision, beam, Quality(12.5, 8, 2))
    log.close()
    (record,) = records(path.read_text())
    timing = asdict(decision.timing) | {"beam_latency_s": beam.timing.beam_latency_s}
    assert record == (
        asdict(decision)
        | {name: x for name, x in asdict(beam).items() if name not in ADDRESS}
        | {name: x for name, x in asdict(onset).items() if name not in ONSET_NOT_LOGGED}
        | {"measured_sinr_db": 12.5, "bit_error_rate": 0.25, "flags": decision.flags + beam.flags}
        | {"timing": timing | {"run": msgspec.to_builtins(RUN)}}
    )


def test_every_field_of_a_record_is_in_the_csv():
    record, text = filled(inspect.type_info(Record), count(1)), io.StringIO()
    list(Table(text).passing([record]))
    (row,) = csv.DictReader(text.getvalue().splitlines())
    assert [row.pop("flags")] == record.flags
    assert row.pop("occupancy") == record.occupancy
    wanted = {name: x for name, x in asdict(record).items() if name not in NOT_IN_THE_CSV}
    wanted |= {"time_s": record.start_sample / record.rate_hz, "latency_s": record.timing.latency_s}
    del wanted["flags"], wanted["occupancy"]
    assert {name: json.loads(cell) for name, cell in row.items()} == wanted


def test_a_table_with_little_room_takes_whole_rows_and_passes_every_record_on():
    record, text = filled(inspect.type_info(Record), count(1)), io.StringIO()
    table = Table(text, most_characters=1000)
    assert len(list(table.passing([record] * 100))) == 100
    _, *rows = text.getvalue().splitlines(keepends=True)
    assert table.rows == len(rows) == -(-1000 // len(rows[0]))


@pytest.mark.slow
def test_a_run_with_sub_bands_logs_their_weights_and_the_report_writes_them(tmp_path):
    log, table = tmp_path / "log", tmp_path / "frames.csv"
    light = ("--set", "source.rate_hz=2e5", "--set", "band.subbands=4")
    cli("simulate", "--record", tmp_path / "air", "--frames", 10, *light)
    cli("replay", tmp_path / "air.sigmf-meta", "--jsonl", log)
    cli("report", log, "--out", tmp_path / "report.html", "--csv", table)
    record, row = records(log.read_text())[-1], [*csv.DictReader(table.read_text().split("\n"))][-1]
    assert np.linalg.norm(record["subband_weights"], axis=(1, 2)) == pytest.approx([1] * 4)
    assert record["weights"] in record["subband_weights"]
    for name in ("subband_occupancy", "subband_power_scale", "subband_weights"):
        assert json.loads(row[name]) == record[name]
