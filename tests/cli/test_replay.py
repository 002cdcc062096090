"""Whole files through the command: formats, ends, retunes and size."""

import json
import os

import numpy as np
import pytest
from scipy import io
from scipy.io import wavfile

from tests.bands import band, write_capture
from tests.memory import memory_of
from tests.support import SHARED, cli, records, sets, shared, without_occasion

SHORT = ("--listen", "--set", "frame.duration_s=1ms", "--jsonl", "-")


def write_sigmf(path, data, datatype, captures=({"core:sample_start": 0},), channels=2):
    header = {"core:datatype": datatype, "core:sample_rate": 1e6, "core:num_channels": channels}
    path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": header, "captures": captures}))
    data.tofile(path.with_suffix(".sigmf-data"))


@pytest.mark.slow
def test_every_format_gives_the_same_records(tmp_path):
    pairs = np.round(400 * band(np.arange(60) % 4 == 0, 2).reshape(-1, 2).view(float)).astype(
        np.int8
    )
    x = (pairs / 128).view(complex)
    x.astype(np.complex64).tofile(tmp_path / "a.cf32")
    pairs.tofile(tmp_path / "a.complex16s")
    (pairs.view(np.uint8) ^ 128).tofile(tmp_path / "a.cu8")
    write_sigmf(tmp_path / "b", (256 * pairs.astype(int)).astype(">i2"), "ci16_be")
    wavfile.write(tmp_path / "a.wav", 10**6, 256 * pairs.astype(np.int16))
    np.save(tmp_path / "a.npy", x.T)
    io.savemat(tmp_path / "a.mat", {"x": x})
    for channel in (0, 1):
        x[:, channel].astype(np.complex64).tofile(tmp_path / f"{channel}.cf32")
    rate, raw = ("--rate", "1e6"), ("--rate", "1e6", "--channels", 2)
    ways = [(name, *raw) for name in ("a.cf32", "a.complex16s", "a.cu8")]
    ways += [("b.sigmf-data",), ("a.wav",), ("a.npy", *rate), ("a.mat", *rate)]
    ways += [("0.cf32", "1.cf32", *rate), ("-", "--format", "ci8", *raw)]
    found = [
        cli("replay", *way, *SHORT, cwd=tmp_path, input=pairs.tobytes(), text=False) for way in ways
    ]
    first, *others = (
        [without_occasion(x) for x in records(done.stdout.decode())] for done in found
    )
    assert [x["occupancy"] for x in first] == ["busy", "idle", "idle", "idle"] * 15
    assert others == [first] * len(others)


@pytest.mark.slow
def test_every_shared_file_is_read_whole_or_refused_with_its_cause():
    shared("captures")
    causes = {"sigmf_logo": "real", "libsigmf": "metadata", "sdrangel": "sigmf-data"}
    paths = [
        x
        for x in sorted((SHARED / "captures").glob("*/*"))
        if x.suffix not in (".txt", ".sigmf-data")
    ]
    assert len(paths) >= 11
    for path in paths:
        flags = {".dat": ("--format", "ci16", "--rate", "20e6"), ".mat": ("--rate", "5e6")}.get(
            path.suffix, ()
        )
        cause = next((text for name, text in causes.items() if path.name.startswith(name)), None)
        done = cli(
            "replay",
            path,
            *flags,
            "--listen",
            "--set",
            "frame.duration_s=5e-4",
            status=2 if cause else 0,
        )
        assert cause in done.stderr.lower() if cause else "frames   " in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("piped", [False, True])
def test_a_truncated_file_gives_its_whole_frames(tmp_path, piped):
    data = band([0] * 6).astype(np.complex64).tobytes()

    def replay(size, status=0):
        (tmp_path / "x.cf32").write_bytes(data[:size])
        flags = (
            "--format",
            "cf32",
            "--rate",
            "1e6",
            "--set",
            "frame.duration_s=1ms",
            "--jsonl",
            "-",
        )
        name = "-" if piped else tmp_path / "x.cf32"
        done = cli("replay", name, *flags, input=data[:size], text=False, status=status)
        return records(done.stdout.decode()), done.stderr.decode()

    found, said = replay(8 * 5700 + 3)
    assert len(found) == 5
    assert "last 700 samples" in said
    assert "ends with 3 " in said
    assert "--set frame.duration_s=" in replay(8 * 900, status=2)[1]
    assert "no samples" in replay(0, status=2)[1].replace("empty", "no samples")


def test_a_retune_gets_its_own_noise_and_a_gap_keeps_the_grid(tmp_path):
    busy = np.arange(100) % 5 == 0
    x = np.concatenate([band(busy, 2), 0.05 * band(busy, 2, seed=1)]).reshape(-1, 2)
    captures = [
        {"core:sample_start": 0, "core:global_index": 0, "core:frequency": 1e9},
        {"core:sample_start": 50_000, "core:global_index": 55_000, "core:frequency": 1e9},
        {"core:sample_start": 100_000, "core:global_index": 105_000, "core:frequency": 2e9},
    ]
    write_sigmf(tmp_path / "x", x.astype("<c8"), "cf32_le", captures)
    found = records(cli("replay", tmp_path / "x.sigmf-meta", *SHORT).stdout)
    assert [x["frame"] for x in found] == [*range(50), *range(55, 205)]
    expected = ["busy" if on else "idle" for on in busy] * 2
    expected[50] = "unknown"
    assert [x["occupancy"] for x in found] == expected
    assert [round(found[k]["noise_dbfs"]) for k in (99, 100)] == [-40, -66]


def test_a_missing_rate_asks_for_the_flag(tmp_path):
    capture = write_capture(tmp_path / "x.cf32", band([0] * 6))[1]
    assert "--rate" in cli("replay", capture, status=2).stderr


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs Linux")
def test_a_capture_ten_times_longer_takes_the_same_memory(tmp_path):
    stretch = (
        np.round(32768 * band(np.arange(2000) % 4 == 0).view(float)).astype(np.int16).tobytes()
    )
    flags = ("--rate", "1e6", "--listen", "--set", "frame.duration_s=1ms", "--jsonl", "/dev/null")

    def replay(repeats):
        (tmp_path / "x.ci16").write_bytes(stretch * repeats)
        memory, summary = memory_of("replay", tmp_path / "x.ci16", *flags)
        assert f"frames   {2000 * repeats:,}:" in summary
        return memory

    replay(1)  # a run that compiles the kernels takes more, which would hide a leak
    short, long = replay(3), replay(30)
    assert long.peak_mib < short.peak_mib + 5
    assert long.held_mib < short.held_mib + 5


@pytest.mark.slow
@pytest.mark.parametrize(("recorded", "replayed", "pilot"), [(1, 8, 256), (8, 1, 640)])
def test_a_recording_keeps_its_pilot_under_other_sub_bands(tmp_path, recorded, replayed, pilot):
    settings = sets({"source.rate_hz": 1e6, "source.channels": 2, "band.subbands": recorded})
    cli("simulate", "--record", tmp_path / "air", "--frames", 40, *settings)
    replay = ("replay", tmp_path / "air.sigmf-meta", "--jsonl", "-", "--set")
    found = records(cli(*replay, f"band.subbands={replayed}").stdout)
    assert {x["pilot_samples"] for x in found} == {pilot}
    # The simulated primary switches only between frames, so an onset is a false alarm.
    assert sum(x["onset_sample"] is not None for x in found) <= 4
    assert sum("no_pilot" in x["flags"] for x in found) <= 4
    said = cli(*replay, "band.subbands=64", status=2).stderr
    assert f"recorded with a pilot of {pilot} samples" in said
    assert f"band.subbands = {8 if recorded == 1 else 16}," in said
