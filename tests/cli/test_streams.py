"""Standard streams that are closed or full, and what is printed on them."""

import os
import subprocess

import numpy as np
import pytest

from tests.bands import band, write_capture
from tests.support import COMMAND, cli, records


def run(*arguments, **options):
    options.setdefault("stderr", subprocess.PIPE)
    done = subprocess.run([*COMMAND, *map(str, arguments)], text=True, timeout=200, **options)
    return done.returncode, done.stderr


@pytest.mark.parametrize("command", [("--version",), ("--help",), ("keys", "k")], ids=" ".join)
@pytest.mark.parametrize("fault", ["closed", "no reader", "full"])
def test_a_command_whose_output_cannot_be_written(tmp_path, command, fault):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, open("/dev/full", "w") as full:
        options = {
            "closed": {"preexec_fn": lambda: os.close(1)},
            "no reader": {"stdout": pipe},
            "full": {"stdout": full},
        }
        status, said = run(*command, cwd=tmp_path, **options[fault])
    lost = "error: Cannot write standard output: No space left on device. Send it elsewhere.\n"
    assert (status, said) == ((1, lost) if fault == "full" else (0, ""))


def test_a_run_with_every_stream_closed_writes_its_log_and_nothing_else_there(tmp_path):
    replay = write_capture(tmp_path / "x.cf32", band(np.arange(50) % 5 == 0))
    log = tmp_path / "log.jsonl"
    status, _ = run(*replay, "--jsonl", log, stderr=None, preexec_fn=lambda: os.closerange(0, 3))
    assert status == 0
    assert [x["frame"] for x in records(log.read_text())] == list(range(50))


def test_a_log_that_is_sent_to_a_closed_stream_goes_nowhere(tmp_path):
    replay = write_capture(tmp_path / "x.cf32", band(np.arange(1000) % 5 == 0))
    status, said = run(*replay, "--jsonl", "-", preexec_fn=lambda: os.close(1))
    assert (status, "frames   1,000:" in said) == (0, True)


def test_escape_codes_in_a_name_are_printed_as_text(tmp_path):
    said = cli("keys", "a\x1b[2J\x9b\udcff", cwd=tmp_path).stdout
    assert r"Wrote keys to a\u001b[2J\u009b\udcff." in said


def test_the_summary_spells_its_flags_right(tmp_path):
    frames = band([0] * 40)
    frames[20] = 0
    replay = write_capture(tmp_path / "x.cf32", frames)
    assert "invalid x 1: NaN, infinite" in cli(*replay, "--set", "sensing.noise_dbfs=-40").stdout
