"""One scene in other recorders' formats gives one result through the command."""

import json

import numpy as np
import pytest
from scipy.io import wavfile
from sigmf.convert.wav import wav_to_sigmf

from tests.bands import band
from tests.sources.files.makers import chunk, encode, fmt_chunk, sigmf_pair, write
from tests.sources.files.recorders import PACKERS, iq_tar, mat73, matlab_pairs, meta_header, sdriq
from tests.support import cli, records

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


# name: (content or its maker, flags, centre frequency, what must be said)
FILES = {
    "a.mat": (lambda path: write(path, mat73({"x": matlab_pairs(X)}, "7.0")), RATE, None, ()),
    "meta.dat": (meta_header(X.nbytes, rx_freq=9e8) + X.tobytes(), (), 9e8, ()),
    "a.sdriq": (sdriq(X, 24), ("--format", "ci16"), 5.8e9, ("is not used",)),
    "a.iq.tar": (iq_tar(X), (), 4e9, ()),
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


@pytest.mark.slow
def test_floats_that_are_read_as_integers_are_named(tmp_path):
    path = write(tmp_path / "usrp_samples.dat", X.tobytes())
    assert "look like cf32" in cli("replay", path, status=2).stderr
    for name in (path, "-"):
        flags = ("--format", "ci16", *RATE, *SHORT)
        said = cli("replay", name, *flags, input=X.tobytes(), text=False).stderr
        assert b"try --format cf32" in said
