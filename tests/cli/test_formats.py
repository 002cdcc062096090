"""One scene in other recorders' formats gives one result through the command."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import sigmf
from scipy.io import wavfile
from sigmf.convert.wav import wav_to_sigmf

from tests.bands import band
from tests.sources.files.makers import chunk, encode, fmt_chunk, riff, sigmf_pair, write
from tests.sources.files.recorders import (
    PACKERS,
    RS_WAVEFORM,
    iq_tar,
    mat73,
    matlab_pairs,
    meta_header,
    old_tar,
    sdriq,
    spike_xml,
    vita49,
)
from tests.support import ROOT, cli, gaussian, records

BUSY = np.arange(60) % 5 == 2
X = (np.round(32768 * band(BUSY, snr_db=20)) / 32768).reshape(-1, 1).astype(np.complex64)
SHORT = ("--listen", "--set", "frame.duration_s=1ms", "--jsonl", "-")
RATE = ("--rate", "1MHz")


def collection(path):
    sigmf_pair(path.with_name("k0"), X, "cf32_le", extensions=[{"name": "acme", "optional": False}])
    write(path, json.dumps({"core:streams": [{"name": "k0"}]}).encode())


def wav_with_sidecar(path):
    wavfile.write(path, 10**6, np.frombuffer(encode(X, "ci16"), "<i2").reshape(-1, 2))
    wav_to_sigmf(path, path.with_suffix(""), create_ncd=True)


def killed_wav(path):
    header = bytearray(fmt_chunk())
    header[12:20] = bytes(8)  # the two rates
    write(path, b"RIFF\0\0\0\0WAVE" + header + chunk(b"data", encode(X, "ci16"), size=0))


def beside(other, note, data):
    return lambda path: (write(path.with_name(other), note), write(path, data))


def gamutrf(path):
    meta = sigmf_pair(path.with_suffix(""), X, "cf32_le", [{"sample_start": 0, "frequency": 97e6}])
    meta.with_suffix(".sigmf-data").unlink()
    write(path, PACKERS["zst"](X.tobytes()))


PCM = encode(X, "ci16")
# name: (content or its maker, flags, centre frequency, what must be said)
FILES = {
    "a.mat": (lambda path: write(path, mat73({"x": matlab_pairs(X)}, "7.0")), RATE, None, ()),
    "meta.dat": (meta_header(X.nbytes, rx_freq=9e8) + X.tobytes(), (), 9e8, ()),
    "a.sdriq": (sdriq(X, 24), ("--format", "ci16"), 5.8e9, ("is not used",)),
    "a.iq.tar": (iq_tar(X), (), 4e9, ()),
    "old.iq.tar": (old_tar(iq_tar(X)), (), 4e9, ()),
    "A.C16": (beside("A.TXT", b"sample_rate=1000000\r\ncenter_frequency=8\r\n", PCM), (), 8, ()),
    "spike.iq": (beside("spike.xml", spike_xml(X), PCM), (), 2.4e9, ()),
    "samples_1700000000.5_98000000Hz_1000000sps.raw.zst": (gamutrf, (), 97e6, ()),
    "gamutrf_recording1_7000000Hz_1000000sps.s16.zst": (
        PACKERS["zst"](encode(X, "ci16")),
        (),
        7e6,
        (),
    ),
    "k.sigmf-collection": (collection, (), None, ('no "collection"', "extension acme")),
    "GPS_L1_60ms_1MHz_cf32.iq": (X.tobytes(), RATE, None, ()),
    "iq.wav": (wav_with_sidecar, (), None, ()),
    "HackRF_433920kHz_IQ.wav": (killed_wav, RATE, 433.92e6, ("was killed",)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_each_recorders_file(tmp_path, name):
    content, flags, frequency_hz, warnings = FILES[name]
    content(tmp_path / name) if callable(content) else write(tmp_path / name, content)
    done = cli("replay", name, *flags, *SHORT, cwd=tmp_path)
    found = records(done.stdout)
    assert [x["occupancy"] for x in found] == ["busy" if on else "idle" for on in BUSY]
    assert found[0]["noise_dbfs"] == pytest.approx(-40, abs=0.2)
    assert (found[0]["rate_hz"], found[0]["timing"]["run"]["frequency_hz"]) == (1e6, frequency_hz)
    assert all(words in done.stderr for words in warnings)
    assert ("warning" in done.stderr) == bool(warnings)


def two_antennas():
    rng = np.random.default_rng(2)
    sent = 0.1 * gaussian(rng, len(X)) * np.repeat(BUSY, len(X) // len(BUSY))
    noise = 0.01 * gaussian(rng, 2 * len(X)).reshape(-1, 2)
    return (noise + sent[:, None] * [1, 1j]).astype(np.complex64)


@pytest.mark.slow
def test_two_channels_however_they_are_stored(tmp_path):
    def calls(*arguments):
        done = cli("replay", *arguments, *SHORT, cwd=tmp_path)
        return [x["occupancy"] for x in records(done.stdout)], done.stderr

    x, right = two_antennas(), ["busy" if on else "idle" for on in BUSY]
    write(tmp_path / "p.iq.tar", iq_tar(x, x.T.tobytes(), Name=RS_WAVEFORM))
    assert calls("p.iq.tar")[0] == right
    raw = (write(tmp_path / "p.cf32", x.T.tobytes()), *RATE, "--channels", 2)
    assert "--set source.layout=planar" in calls(*raw)[1]
    assert calls(*raw, "--set", "source.layout=planar")[0] == right
    for m in (0, 1):
        first = {"sample_start": 0, "datetime": f"2024-01-01T00:00:00.00{4 * m}Z"}
        sigmf_pair(tmp_path / f"c{m}", x[4000 * m :, [m]], "cf32_le", [first])
    assert calls("c0", "c1")[0] == right[4:]
    header = bytearray(fmt_chunk(4))
    header[20] = 4  # the block size of one tuner
    write(tmp_path / "duo.wav", riff(header, chunk(b"data", encode(x, "ci16"))))
    assert calls("duo.wav")[0] == right


@pytest.mark.slow
def test_vita_49_is_refused_in_a_file_and_in_a_pipe(tmp_path):
    data = b"".join(vita49(X, samples=2240))
    for name in (write(tmp_path / "x.vrt", data), "-"):
        flags = ("--format", "ci16_be", *RATE, *SHORT)
        done = cli("replay", name, *flags, input=data, text=False, status=2)
        assert b"is VITA 49 packets" in done.stderr
        assert not done.stdout


@pytest.mark.slow
def test_the_manual_on_our_recordings_in_other_tools(tmp_path):
    manual = (ROOT / "docs" / "replay.md").read_text()
    cli("run", "sim:", "--rate", "1e5", "--frames", 3, "--record", "air", cwd=tmp_path)
    cli("replay", "air", "--data-out", "data", cwd=tmp_path)
    written = "".join(path.read_text() for path in tmp_path.glob("*.sigmf-meta"))
    fields = set(re.findall(r'"(sdr_cr:\w+)"', written))
    assert {"sdr_cr:noise", "sdr_cr:flags", "sdr_cr:lost"} <= fields
    assert [field for field in fields if f"`{field}`" not in manual] == []
    script = re.search(r"one_channel.py -->\n```python\n(.*?)```", manual, re.DOTALL)[1]
    subprocess.run([sys.executable, "-c", script, "air", "2"], cwd=tmp_path, check=True)
    whole, one = (sigmf.fromfile(str(tmp_path / f"{x}.sigmf-meta")) for x in ("air", "air-2"))
    assert np.array_equal(one.read_samples(), whole.read_samples()[:, 2])


@pytest.mark.slow
def test_floats_that_are_read_as_integers_are_named(tmp_path):
    path = write(tmp_path / "usrp_samples.dat", X.tobytes())
    assert "look like cf32" in cli("replay", path, status=2).stderr
    for name in (path, "-"):
        flags = ("--format", "ci16", *RATE, *SHORT)
        said = cli("replay", name, *flags, input=X.tobytes(), text=False).stderr
        assert b"try --format cf32" in said
