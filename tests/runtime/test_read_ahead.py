"""Reading ahead, as seen in the file offset that Linux reports."""

import os
from pathlib import Path

import pytest

from sdr_cr.runtime.read_ahead import reading_ahead
from tests.support import wait_until

MIB = 1 << 20


def offset_mib(path):
    """Where this process's descriptor of `path` stands; `None` if it has none."""
    for link in Path("/proc/self/fd").iterdir():
        try:
            if link.readlink() == path:
                return int(Path("/proc/self/fdinfo", link.name).read_text().split()[1]) / MIB
        except OSError:
            continue
    return None


@pytest.mark.skipif(not Path("/proc/self/fdinfo").exists(), reason="needs Linux")
def test_it_keeps_half_a_second_ahead_and_leaves_pipes_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("sdr_cr.runtime.read_ahead._START_S", 20)  # the cores may be busy
    path, pipe, position_s = tmp_path / "capture", tmp_path / "pipe", [0]
    with path.open("wb") as file:
        file.truncate(100 * MIB)
    os.mkfifo(pipe)
    with reading_ahead([str(pipe), str(path)], 10.0, lambda: position_s[0]):
        assert offset_mib(path) == 5
        for position_s[0], expected_mib in ((4, 45), (9.9, 100)):
            wait_until(lambda mib=expected_mib: offset_mib(path) == mib, 20)
    wait_until(lambda: offset_mib(path) is None, 20)
