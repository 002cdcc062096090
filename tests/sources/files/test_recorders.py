"""SDRangel, iq-tar, MATLAB v7.3, compressed files, and files that are not what they are called."""

import json
import logging
import shutil
import tarfile
import tracemalloc
import zipfile
from pathlib import PurePath

import h5py
import numpy as np
import pytest
from scipy.io import wavfile
from sigmf.convert.wav import wav_to_sigmf

from sdr_cr.errors import InputError
from sdr_cr.sources.files import read_annotations
from sdr_cr.sources.files.datatypes import parse_format
from sdr_cr.sources.files.likeness import likely_format, probe
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.names import read_name
from tests.sources.files.makers import (
    RATE,
    assert_holds,
    drain,
    encode,
    opened,
    sigmf_pair,
    signal,
    write,
)
from tests.sources.files.recorders import (
    PACKERS,
    iq_tar,
    iq_xml,
    mat73,
    matlab_pairs,
    old_tar,
    sdriq,
    tar,
)
from tests.support import gaussian, shared

X, PAIR = signal(300), signal(300, 2)


@pytest.mark.parametrize("bits", [16, 24])
@pytest.mark.parametrize("start", [1_700_000_000, 1_700_000_000_000])
def test_sdriq_is_read_from_its_header_whatever_the_flags(tmp_path, caplog, bits, start):
    caplog.set_level(logging.INFO)
    capture = opened(write(tmp_path / "x.bin", sdriq(X, bits, start)), format="cu8", strict=True)
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 5.8e9)
    assert "2023-11-14 22:13:20" in caplog.text
    assert "cu8 is not used" in caplog.text
    assert_holds(capture, X)


def test_a_damaged_sdriq_header_is_named(tmp_path):
    with pytest.raises(InputError, match="right CRC"):
        opened(write(tmp_path / "x.sdriq", b"\1" + sdriq(X)[1:]))
    with pytest.raises(InputError, match="12-bit"):
        opened(write(tmp_path / "x.sdriq", sdriq(X, 12)))


@pytest.mark.parametrize("word", ["int8", "int16", "int32", "float32", "float64"])
@pytest.mark.parametrize("gain", [None, 1, 0.125])
def test_iq_tar_in_every_type_and_scale(tmp_path, word, gain):
    bits = int(word.lstrip("intfloa"))
    volts = gain and gain * (2.0 ** (1 - bits) if word[0] == "i" else 1)
    changes = {"DataType": word, 'ScalingFactor unit="V"': volts}
    data = iq_tar(PAIR, encode(PAIR, f"c{word[0]}{bits}"), **changes)
    capture = opened(write(tmp_path / "x.iq.tar", data))
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 4e9)
    assert np.array_equal(drain(capture), PAIR * (gain or 1))


def test_a_tar_is_known_by_its_checksum(tmp_path):
    data = old_tar(iq_tar(PAIR))
    assert b"ustar" not in data
    for name in ("x.iq.tar", "x.bin"):
        assert_holds(opened(write(tmp_path / name, data)), PAIR)
    with pytest.raises(InputError, match="no tar header"):
        opened(write(tmp_path / "x.iq.tar", b"D" + data[1:]))


def test_a_spectrum_analysers_own_iq_tar():
    path = shared("cases/fsw.iq.tar")
    capture = opened(path)
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (32e6, 13.25e9)
    with tarfile.open(path) as archive:
        data = archive.extractfile("File.complex.1ch.float32").read()
    assert_holds(capture, np.frombuffer(data, "<c8").reshape(1001, 1))


@pytest.mark.parametrize(("datatype", "scale"), [("ci32_le", 2**-8), ("ci16_le", 1)])
def test_sdrangels_sigmf_has_24_bits_and_a_rate_in_each_capture(tmp_path, caplog, datatype, scale):
    rates = {0: 48_000, 100: 48_000, 200: 96_000}
    captures = [{"sample_start": at, "sdrangel:sample_rate": hz} for at, hz in rates.items()]
    meta = sigmf_pair(tmp_path / "x", X * scale, datatype, captures, **{"sdrangel:rx_bits": 24})
    assert opened(meta).info.rate_hz == 48_000
    assert_holds(opened(meta), X[:200])
    assert "changes its rate" in caplog.text


def test_iq_tar_polar_unpacked_and_miscounted(tmp_path, caplog):
    polar = encode(2 * np.abs(X) + 1j * np.angle(X), "cf64")
    data = iq_tar(X, polar, Format="polar", DataType="float64", ScalingFactor=0.5)
    assert drain(opened(write(tmp_path / "x.iq.tar", data))) == pytest.approx(X, abs=1e-6)
    write(tmp_path / "data.bin", encode(X, "cf32"))
    assert_holds(opened(write(tmp_path / "a.xml", iq_xml(X, NumberOfChannels=None))), X)
    assert not caplog.text
    for stated in (200, 400):
        assert_holds(opened(write(tmp_path / "x.iq.tar", iq_tar(X, Samples=stated))), X[:stated])
        assert f"declares {stated} samples and holds 300" in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (iq_tar(X, Format="real"), "real-valued"),
        (iq_tar(X, Format="polar", DataType="int16"), "polar floats"),
        (iq_tar(X, ScalingFactor=0), "ScalingFactor"),
        (iq_tar(X, Samples="many"), "Samples is 'many'"),
        (iq_tar(X, NumberOfChannels=17), "17 channels"),
        (iq_tar(X, DataFilename="../x.iq.tar"), "is missing"),
        (tar({"a.xml": b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}), "not plain, valid XML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_iq_tar_refusals(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / "x.iq.tar", data))


@pytest.mark.parametrize("shape", [(300, 1), (1, 300), (100, 3), (3, 100), (3, 1, 100)], ids=str)
@pytest.mark.parametrize("kind", ["<f8", ">f4", "<i2", "u1"])
@pytest.mark.parametrize("banner", ["7.0", "7.3"])
def test_matlab_73_in_every_shape_and_class(tmp_path, shape, kind, banner):
    x = X.reshape(max(shape), -1)
    array = (x if shape[0] == len(x) else x.T).reshape(shape)
    stored = {"<i2": array * 2**15, "u1": array * 128 + 128 + 128j}.get(kind, array)
    variables = {"fs": np.ones((1, 1)), "iq": matlab_pairs(stored, kind)}
    options = {"compression": "gzip", "chunks": True} if banner == "7.3" else {}
    path = write(tmp_path / "x.mat", mat73(variables, banner, **options))
    assert_holds(opened(path, rate_hz=RATE), x)


def test_matlab_73_is_read_in_bounded_memory(tmp_path):
    x = signal(1 << 20, 2)
    variables = {"a": matlab_pairs(X), "b": matlab_pairs(x)}
    path = write(tmp_path / "x.mat", mat73(variables, chunks=True))
    with pytest.raises(InputError, match="several complex arrays"):
        opened(path, rate_hz=RATE)
    tracemalloc.start()
    capture = opened(f"{path}:b", rate_hz=RATE)
    for start in range(0, len(x), 50_000):
        assert np.array_equal(capture.read(50_000).samples, x[start : start + 50_000])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < path.stat().st_size / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (1, 1 << 40), "chunks": (1, 1000)}, "expands past the limit"),
        ({"shape": (1, 99), "external": [("other.bin", 0, 792)]}, "needs other files"),
        (None, "no complex array"),
    ],
)
def test_matlab_73_refusals(tmp_path, options, message):
    def make(hdf5, name):
        if options is None:
            hdf5[name] = h5py.ExternalLink("other.mat", "iq")
        else:
            hdf5.create_dataset(name, dtype=matlab_pairs(X, "<f4").dtype, **options)

    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / "x.mat", mat73({"iq": make})), rate_hz=RATE)


@pytest.mark.parametrize("end", PACKERS)
def test_any_file_may_be_compressed(tmp_path, end):
    pack, raw = PACKERS[end], encode(X, "ci16")
    name = f"gamutrf_recording_ettus__gain40_1700000000_98000000Hz_1000000sps.s16.{end}"
    capture = opened(write(tmp_path / name, pack(raw[:501]) + pack(raw[501:]) + bytes(8)))
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 98e6)
    assert list(capture.paths) == [str(tmp_path / name)]
    assert_holds(capture, X)
    others = {"a.sdriq": sdriq(X), "a.iq.tar": iq_tar(X), "a.mat": mat73({"x": matlab_pairs(X)})}
    for name, data in others.items():
        assert_holds(opened(write(tmp_path / f"{name}.{end}", pack(data)), rate_hz=RATE), X)


@pytest.mark.parametrize("end", PACKERS)
def test_compressed_sigmf_by_any_of_its_names(tmp_path, end):
    marks = [{"sample_start": 5, "sample_count": 9}]
    meta = sigmf_pair(tmp_path / "x", PAIR, annotations=marks)
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    meta.with_suffix(".sigmf-data").unlink()
    packed = PACKERS[end](files["x.sigmf-data"])
    write(tmp_path / f"x.sigmf-data.{end}", packed)
    write(tmp_path / f"y.sigmf.{end}", PACKERS[end](tar({f"x/{k}": v for k, v in files.items()})))
    write(tmp_path / f"both.sigmf-data.{end}", packed)
    write(tmp_path / f"both.sigmf-meta.{end}", PACKERS[end](files[meta.name]))
    write(tmp_path / f"g.s16.{end}", packed)
    shutil.copy(meta, tmp_path / f"g.s16.{end}.sigmf-meta")
    with zipfile.ZipFile(tmp_path / "z.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(f"x/{name}", data)
    packed_names = ("x.sigmf-data", "y.sigmf", "both.sigmf-data", "both.sigmf-meta", "g.s16")
    for name in ("x", meta.name, "y", "both", "z.sigmf.zip", *(f"{x}.{end}" for x in packed_names)):
        assert_holds(opened(tmp_path / name), PAIR)
        assert [(x.start, x.stop) for x in read_annotations(tmp_path / name)] == [(5, 14)]


@pytest.mark.parametrize("end", ["gz", "xz", "zst"])
def test_a_compressed_file_that_is_cut_short_or_damaged(tmp_path, caplog, end):
    x = signal(200_000)
    data = PACKERS[end](encode(x, "ci16"))
    found = drain(opened(write(tmp_path / "x.ci16", data[:-1000]), rate_hz=RATE), 1 << 20)
    assert len(found) > len(x) / 2
    assert np.array_equal(found, x[: len(found)])
    assert "cut short" in caplog.text
    with pytest.raises(InputError, match="cannot be unpacked"):
        opened(write(tmp_path / "x.ci16", data[:900] + bytes(9) + data[909:]), rate_hz=RATE)


@pytest.mark.parametrize("end", PACKERS)
def test_a_file_that_expands_past_the_limit_is_refused_near_its_start(tmp_path, monkeypatch, end):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    data = PACKERS[end](bytes(4 << 20))
    path, read, places = write(tmp_path / "x.cf32", data * 2000), MappedFile.read, []
    monkeypatch.setattr(MappedFile, "read", lambda *x: places.append(x[1]) or read(*x))
    with pytest.raises(InputError, match="limit of 64 MiB plus 250 times"):
        opened(path, rate_hz=RATE)
    assert max(places) < 30 * len(data)
    assert list(tmp_path.iterdir()) == [path]


def test_a_collection_without_its_wrapper(tmp_path, caplog):
    for channel in (0, 1):
        sigmf_pair(tmp_path / f"c{channel}", PAIR[:, [channel]])
    document = {"core:version": "1.2.5", "core:streams": [{"name": "c0"}, {"name": "c1"}]}
    assert_holds(
        opened(write(tmp_path / "k.sigmf-collection", json.dumps(document).encode())), PAIR
    )
    assert 'no "collection" object' in caplog.text


@pytest.mark.parametrize(
    ("extensions", "warned"),
    [
        ([{"name": "acme", "version": "1.0.0", "optional": False}], True),
        ([{"name": "acme", "optional": "false"}, 7], True),
        ({"acme": "v1.0.0"}, True),
        ({"acme": "optional"}, False),
        ([{"name": "acme", "optional": True}, {"name": "sdr_cr", "optional": False}], False),
    ],
)
def test_an_extension_that_is_needed_and_unknown(tmp_path, caplog, extensions, warned):
    assert_holds(opened(sigmf_pair(tmp_path / "x", X, extensions=extensions)), X)
    assert ("extension acme (" in caplog.text) == bool(caplog.text) == warned


def test_metadata_that_a_code_page_has_broken_is_blamed_on_it(tmp_path):
    meta = sigmf_pair(tmp_path / "x", X, description="HERE")
    write(meta, meta.read_bytes().replace(b"HERE", "表示".encode("cp932")))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        opened(meta)


@pytest.mark.filterwarnings("ignore:Data source does not contain")
@pytest.mark.parametrize("x", [X, PAIR], ids=["stereo", "4 tracks"])
def test_a_wav_with_the_sigmf_packages_sidecar(tmp_path, x):
    tracks = np.frombuffer(encode(x, "ci16"), "<i2").reshape(len(x), -1)
    wavfile.write(path := tmp_path / "iq.wav", int(RATE), tracks)
    wav_to_sigmf(path, tmp_path / "iq", create_ncd=True)
    for name in ("iq.wav", "iq.sigmf-meta"):
        assert_holds(opened(tmp_path / name), x)


@pytest.mark.parametrize(
    ("name", "rate_hz", "expected"),
    [
        ("GPS_L1_10ms_4MHz_cf32.iq", 4e6, ("cf32", None, None)),
        ("GPS_1575.42MHz_4MHz_sc16.bin", 4.092e6, ("ci16", None, 1575.42e6)),
        ("hf_7.1MHz.cf32.xz", 48e3, ("cf32", None, 7.1e6)),
        ("wwv_10MHz_10Msps.cu8", 1e7, ("cu8", 1e7, 1e7)),
        ("gamutrf_recording1_2000000Hz_2000000sps.raw", 2e6, ("cf32", 2e6, 2e6)),
        ("cf32_to_ci16.dat", None, ("None", None, None)),
        ("speech.s16", None, ("ri16", None, None)),
    ],
)
def test_names_that_hold_a_rate_or_a_format(name, rate_hz, expected):
    datatype, *numbers = read_name(PurePath(name), rate_hz)
    assert (str(datatype), *numbers) == expected


FORMATS = ["cf32", "cf64", "cf32_be", "ci16", "ci16_be", "ci8", "cu8"]


@pytest.mark.parametrize("true", FORMATS)
@pytest.mark.parametrize("grid", [128, 2048, 1 << 24])
def test_a_misread_format_is_named_and_a_right_one_is_not(true, grid):
    x = 0.03 * gaussian(np.random.default_rng(1), 4096)
    x[1000:1500] += 0.5 * np.exp(0.3j * np.arange(500))
    data = encode(np.round(x * grid) / grid, true)
    assert str(likely_format(data)) == true
    assert likely_format(data, parse_format(true)) is None
    wrong = {"ci16", "cu8", "ci8"} if true[1] == "f" else {"cf32"}
    wrong |= {"ci8": {"cu8"}, "cu8": {"ci8"}, "ci16": {"ci8", "cu8"}}.get(true, set())
    # Eight bits at the top of 16 are sound samples of either width, and of either byte order.
    for assumed in wrong if grid > 128 or "16" not in true else ():
        assert str(likely_format(data, parse_format(assumed))) == true, assumed


@pytest.mark.parametrize(
    ("name", "true"),
    [
        ("adsb/modes1_2Msps.cu8", "cu8"),
        ("lte/lte_1.92Msps.cf32", "cf32"),
        ("nbiot/V16-beacon-NB-IoT-uplink.sigmf-data", "ci16"),
        ("wifi/dot11n_6.5mbps.dat", "ci16"),
        ("wmbus/rtlsdr_868.950M_1M6_samples2.cu8", "cu8"),
    ],
)
def test_real_captures_look_like_what_they_are(name, true):
    file = MappedFile(shared(f"captures/{name}"))
    data = probe(file, 0, file.size)
    assert likely_format(data, parse_format(true)) is None
    assert str(likely_format(data, parse_format("ci16" if true == "cf32" else "cf32"))) == true
