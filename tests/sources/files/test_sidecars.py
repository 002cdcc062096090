"""Bare samples that a file beside them describes."""

import pytest

from sdr_cr.errors import InputError
from tests.sources.files.makers import RATE, assert_holds, encode, opened, sigmf_pair, signal, write
from tests.sources.files.recorders import PACKERS, iq_xml, spike_xml

X = signal()
NOTE = "center_frequency=433920000\r\nsample_rate=500000\r\nlatitude=1.5\r\n"


@pytest.mark.parametrize(
    ("samples", "note", "datatype", "encoding"),
    [("A.C16", "A.TXT", "ci16", "ascii"), ("a.c8", "a.txt", "ci8", "utf-16")],
)
def test_a_portapack_pair_by_either_name(tmp_path, samples, note, datatype, encoding):
    paths = [
        write(tmp_path / samples, encode(X, datatype)),
        write(tmp_path / note, NOTE.encode(encoding)),
    ]
    for names in (paths[:1], paths[1:], paths):
        capture = opened(*names)
        assert (capture.info.rate_hz, capture.info.frequency_hz) == (5e5, 433.92e6)
        assert list(capture.paths) == list(map(str, paths))
        assert_holds(capture, X)
    assert opened(paths[0], rate_hz=RATE, strict=True).info.rate_hz == RATE


def test_a_portapack_rate_that_is_not_plain_is_not_guessed(tmp_path, caplog):
    write(tmp_path / "A.TXT", NOTE.replace("500000", "500.000").encode())
    with pytest.raises(InputError, match="Pass --rate"):
        opened(write(tmp_path / "A.C16", encode(X, "ci16")))
    assert "A.TXT: sample_rate is '500.000'" in caplog.text


@pytest.mark.parametrize(("word", "datatype"), [("Short", "ci16"), ("Float", "cf32")])
def test_a_renamed_signal_hound_pair_by_either_name(tmp_path, caplog, word, datatype):
    paths = [
        write(tmp_path / "new.xml", spike_xml(X, DataType=f"Complex {word}")),
        write(tmp_path / "new.iq", encode(X, datatype)),
    ]
    for path in paths:
        capture = opened(path)
        assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 2.4e9)
        assert list(capture.paths) == list(map(str, paths))
        assert_holds(capture, X)
    assert not caplog.text
    assert_holds(opened(paths[1], format="cu8", strict=True), X)
    assert "cu8 is not used" in caplog.text


def test_signal_hound_samples_that_are_elsewhere_or_unknown(tmp_path):
    path = write(tmp_path / "a.xml", spike_xml(X))
    with pytest.raises(InputError, match=r"first\.iq is missing"):
        opened(path)
    write(tmp_path / "first.iq", encode(X, "ci16"))
    assert_holds(opened(path), X)
    with pytest.raises(InputError, match="DataType 'Real Short'"):
        opened(write(path, spike_xml(X, DataType="Real Short")))


@pytest.mark.parametrize("xml", ["File.xml", "File.complex.1ch.float32.xml"])
def test_the_samples_of_an_unpacked_iq_tar(tmp_path, xml):
    path = write(tmp_path / "File.complex.1ch.float32", encode(2 * X, "cf32"))
    write(tmp_path / xml, iq_xml(X, DataFilename=path.name, ScalingFactor=0.5))
    assert_holds(opened(path), X)


@pytest.mark.parametrize(
    ("other", "content"),
    [("x.json", b"{}"), ("x.xml", b"<Notes/>"), ("x.xml", iq_xml(X)), ("x.txt", NOTE.encode())],
    ids=["JSON", "other XML", "XML of other samples", "text"],
)
def test_a_file_that_is_not_read_is_named_if_the_rate_is_missing(tmp_path, caplog, other, content):
    write(tmp_path / other, content)
    path = write(tmp_path / "x.cf32", encode(X, "cf32"))
    assert_holds(opened(path, rate_hz=RATE), X)
    assert not caplog.text
    with pytest.raises(InputError, match="Pass --rate"):
        opened(path)
    assert f"{other} is not read" in caplog.text


@pytest.mark.parametrize("end", ["", ".zst"])
def test_gamutrfs_scanner(tmp_path, end):
    name, data = "samples_1700000000.5_98000000Hz_1000000sps.raw", encode(X, "cf32")
    path = write(tmp_path / (name + end), PACKERS["zst"](data) if end else data)
    assert_holds(opened(path), X)
    meta = sigmf_pair(tmp_path / name, X, "cf32_le", [{"sample_start": 0, "frequency": 97e6}])
    meta.with_suffix(".sigmf-data").unlink()
    for each in (path, meta):
        assert opened(each).info.frequency_hz == 97e6
        assert_holds(opened(each), X)
