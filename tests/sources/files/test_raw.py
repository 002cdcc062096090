import gzip
import mmap
import os
import pickle
import subprocess
import sys
from pathlib import PurePath

import numpy as np
import pytest

from sdr_cr.errors import InputError, RunError
from sdr_cr.sources.files.names import read_name
from tests.sources.files.makers import RATE, assert_holds, drain, encode, opened, signal, write
from tests.support import shared

X = signal(channels=3)


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize(
    "word", ["cf16", "cf32", "cf64", "ci8", "ci16", "ci24", "ci32", "ci64", "cu8", "cu16", "cu32"]
)
def test_every_format_gives_the_same_bits(tmp_path, word, order):
    path = write(tmp_path / "x.bin", encode(X, f"{word}_{order}"))
    assert_holds(opened(path, format=f"{word}_{order}".upper(), channels=3, rate_hz=RATE), X)


def test_small_unsigned_values_are_not_rounded_away(tmp_path):
    path = write(tmp_path / "x.cu32", np.array([2**31 + 1, 2**31 - 3], "<u4").tobytes())
    assert drain(opened(path, rate_hz=RATE))[0, 0] == (1 - 3j) / 2**31


@pytest.mark.parametrize(
    ("extension", "datatype", "sample_type"),
    [
        ("cfile", "cf32", np.complex64),
        ("fc32", "cf32", np.complex64),
        ("cs16", "ci16", np.int16),
        ("C16", "ci16", np.int16),
        ("complex32s", "ci16", np.int16),
        ("complex16s", "ci8", np.int8),
        ("cu8", "cu8", np.uint8),
    ],
)
def test_native_formats_are_views_of_the_file(tmp_path, extension, datatype, sample_type):
    path = write(tmp_path / f"x.{extension}", encode(X, datatype))
    capture = opened(path, channels=3, rate_hz=RATE)
    view = capture.peek(0, 10)
    assert view.dtype == sample_type
    assert not view.flags.writeable
    assert np.shares_memory(view, capture.peek(5, 10))
    assert_holds(capture, X)


@pytest.mark.parametrize(
    ("name", "rate_hz", "frequency_hz"),
    [
        ("g001_433.92M_250k.cu8", 250e3, 433.92e6),
        ("g002_27.145M_1024k.cu8", 1024e3, 27.145e6),
        ("rtlsdr_868.950M_1M6_samples2.cu8", 1.6e6, 868.95e6),
        ("gqrx_20240102_030405_145800000_1800000_fc.raw", 1.8e6, 145.8e6),
        ("SDRSharp_20240102_030405Z_433920kHz_IQ.wav", None, 433.92e6),
        ("baseband_100000000Hz_12-00-00_01-01-2024.wav", None, 100e6),
        ("HackRF-20240102_030405-433_92MHz-2_5MSps-2MHz.complex16s", 2.5e6, 433.92e6),
        ("lab_2.4GHz_20Msps.cf32", 20e6, 2.4e9),
        ("take_2_4Msps.cf32", None, None),
        ("dot11n_6.5mbps.dat", None, None),
        ("antenna_2m_20M.cf32", None, None),
        ("a_250k_500k.cu8", None, None),
    ],
)
def test_names(name, rate_hz, frequency_hz):
    assert read_name(PurePath(name))[1:] == (rate_hz, frequency_hz)


def test_a_setting_beats_the_name(tmp_path, caplog):
    path = write(tmp_path / "g_433M_250k.cu8", encode(X, "ci8"))
    capture = opened(path, format="ci8", channels=3, rate_hz=RATE)
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 433e6)
    assert "suggests cu8" in caplog.text
    assert "suggests 250000 S/s" in caplog.text
    assert_holds(capture, X)


@pytest.mark.parametrize(
    ("name", "data", "settings", "message"),
    [
        ("x.dat", bytes(64), {}, "--format .* --rate"),
        ("x.cf32", bytes(64), {}, "Pass --rate"),
        ("x.cf32", b"", {}, "is empty"),
        ("x.cf32", bytes(7), {}, "no samples"),
        ("x.f32", bytes(64), {}, "real-valued.*--format cf32"),
        ("x.bin", bytes(64), {"format": "ri16"}, "real-valued"),
        ("x.bin", bytes(64), {"format": "ci12"}, "not a known"),
        ("x.wav", bytes(64), {}, "no WAV header"),
        ("x.sigmf-data", bytes(64), {}, "no x.sigmf-meta"),
        ("x.cu8", gzip.compress(bytes(64), mtime=0), {}, "gzip"),
        ("x.cf32", pickle.dumps(X, 4), {}, "pickle"),
        ("x.cf32", b"i,q\n" + b"0.5,-0.25\n" * 99, {}, "is text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, name, data, settings, message):
    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / name, data), **settings)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        opened(tmp_path / "x.cf32")
    with pytest.raises(InputError, match="is a folder"):
        opened(tmp_path)


def test_a_partial_sample_is_reported(tmp_path, caplog):
    path = write(tmp_path / "x.ci16", encode(X, "ci16")[:-5])
    assert_holds(opened(path, channels=3, rate_hz=RATE), X[:-1])
    assert "7 of a sample's 12 bytes" in caplog.text


def test_floats_keep_their_scale_and_mislabelled_ones_are_noticed(tmp_path, caplog):
    loud = X * 4096
    assert_holds(opened(write(tmp_path / "a.cf32", loud.tobytes()), channels=3, rate_hz=1), loud)
    assert not caplog.text
    opened(write(tmp_path / "b.cf32", encode(X, "cf32_be")), rate_hz=RATE)
    assert "byte order" in caplog.text


@pytest.mark.parametrize("types", [("ci16",) * 3, ("cu8",) * 3, ("cf32", "ci8", "cu16")])
def test_one_file_per_channel(tmp_path, caplog, types):
    paths = [write(tmp_path / f"{m}.{t}", encode(X[: 300 - m, m], t)) for m, t in enumerate(types)]
    capture = opened(*paths, rate_hz=RATE, channels=3, strict=True)
    assert list(capture.paths) == list(map(str, paths))
    assert_holds(capture, X[:298])
    assert "differ in length" in caplog.text
    with pytest.raises(InputError, match="3 channels, but --channels is 2"):
        opened(*paths, rate_hz=RATE, channels=2, strict=True)
    with pytest.raises(InputError, match="limits of 1 to 16"):
        opened(*paths * 6, rate_hz=RATE)


@pytest.mark.parametrize("mappable", [True, False])
def test_blocks_are_bounded_and_outlive_their_window(tmp_path, monkeypatch, mappable):
    def refuse(*_, **__):
        raise OSError("no maps here")

    if not mappable:
        monkeypatch.setattr(mmap, "mmap", refuse)
    values = np.arange(9 << 20, dtype="<u4")
    capture = opened(write(tmp_path / "x.ci16", values.tobytes()), channels=3, rate_hz=RATE)
    found = [block.samples for block in iter(lambda: capture.read(1 << 30), None)]
    capture.close()
    assert max(samples.nbytes for samples in found) <= 16 << 20
    assert np.array_equal(np.concatenate(found).view("<u4").ravel(), values)


def test_a_shrinking_file_is_an_error(tmp_path):
    path = write(tmp_path / "x.ci16", bytes(1 << 16))
    capture = opened(path, rate_hz=RATE)
    capture.read(10)
    os.truncate(path, 100)
    with pytest.raises(RunError, match="shrank"):
        capture.read(10_000)


def test_opening_imports_nothing_heavy():
    code = "import sys, sdr_cr.sources.files; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "sigmf", "numba", "tarfile"} & set(modules)


def test_shared_captures():
    path = shared("captures/wmbus/rtlsdr_868.950M_1M6_samples2.cu8")
    capture = opened(path)
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (1.6e6, 868.95e6)
    expected = (np.fromfile(path, np.uint8) - 128.0).view(complex) / 128
    assert np.array_equal(drain(capture, 1 << 18)[:, 0], expected)
    wifi = shared("captures/wifi/dot11n_6.5mbps.dat")
    assert len(drain(opened(wifi, format="ci16", rate_hz=20e6), 1 << 18)) == 169040
