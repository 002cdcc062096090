import json
import tarfile

import numpy as np
import pytest
import sigmf

from sdr_cr.errors import InputError
from sdr_cr.sources.files import Annotation, read_annotations
from tests.sources.files.makers import (
    RATE,
    assert_holds,
    chunk,
    drain,
    encode,
    events,
    fmt_chunk,
    opened,
    riff,
    sigmf_pair,
    signal,
    write,
)
from tests.support import shared

X = signal(channels=2)


@pytest.mark.parametrize("datatype", ["cf32_le", "cf64_be", "ci16_be", "ci32_le", "cu16_le", "cu8"])
def test_agrees_with_the_sigmf_library(tmp_path, datatype):
    x = signal()
    meta = sigmf_pair(tmp_path / "x", x, datatype, version="1.2.0")
    assert np.array_equal(sigmf.fromfile(str(meta)).read_samples(), x[:, 0])
    assert_holds(opened(meta), x)


def test_an_archive_from_the_sigmf_library(tmp_path):
    marks = [{"sample_start": 5, "sample_count": 9, "label": "a"}]
    meta = sigmf_pair(tmp_path / "x", X, version="1.2.0", annotations=marks)
    path = tmp_path / "packed.sigmf"
    sigmf.fromfile(str(meta)).archive(str(path))
    for name in (path, tmp_path / "packed"):
        assert list(opened(name).paths) == [str(path)]
        assert_holds(opened(name), X)
        assert read_annotations(name) == [Annotation(5, 14, "a")]


@pytest.mark.parametrize("ends", [[".sigmf-meta"], [".sigmf-data"], [""], [".sigmf-"], "both"])
def test_any_name_opens_it(tmp_path, ends):
    meta = sigmf_pair(tmp_path / "x.1", X, author="me")
    ends = [".sigmf-data", ".sigmf-meta"] if ends == "both" else ends
    capture = opened(*(tmp_path / f"x.1{end}" for end in ends))
    assert sorted(capture.paths) == [str(meta.with_suffix(".sigmf-data")), str(meta)]
    assert capture.metadata["core:author"] == "me"
    assert_holds(capture, X)


def test_headers_and_trailer_of_a_non_conforming_dataset(tmp_path):
    data = b"abc" + encode(X[:100], "ci16") + b"defgh" + encode(X[100:], "ci16") + b"the very end"
    captures = [
        {"sample_start": 0, "header_bytes": 3},
        {"sample_start": 40},
        {"sample_start": 100, "header_bytes": 5},
    ]
    meta = sigmf_pair(
        tmp_path / "x", X, captures=captures, data=data, dataset="x.dat", trailing_bytes=12
    )
    assert_holds(opened(meta), X)
    assert_holds(opened(tmp_path / "x.dat"), X)


def test_a_header_that_is_not_declared_is_refused(tmp_path):
    meta = sigmf_pair(tmp_path / "x", X, data=riff(fmt_chunk(), chunk(b"data", bytes(80))))
    with pytest.raises(InputError, match="header_bytes"):
        opened(meta)


@pytest.mark.parametrize("offset", [0, 5000])
def test_segments(tmp_path, offset):
    noon = "2024-01-01T12:00:"
    captures = [
        {"sample_start": 0, "global_index": 900, "frequency": 1e8, "datetime": noon + "00Z"},
        {"sample_start": 20, "global_index": 920, "frequency": 1e8},
        {"sample_start": 50, "global_index": 10_950},
        {"sample_start": 100, "datetime": noon + "00.010100000Z"},
        {"sample_start": 120, "datetime": noon + "00.5Z"},
        {"sample_start": 150, "frequency": 2e8},
        {"sample_start": 200, "sdr_cr:gap": True},
        {"sample_start": 200, "sdr_cr:reopened": True},
        {"sample_start": 250, "sdr_cr:retuned": True},
        {"sample_start": 280, "global_index": 0},
    ]
    marks = [
        {"sample_start": 60, "comment": "to the next capture"},
        {"sample_start": 40, "sample_count": 10, "label": "before"},
        {"sample_start": 45, "sample_count": 10, "label": "across", "comment": "unused"},
        {"sample_start": 290},
    ]
    for item in captures + marks:
        item["sample_start"] += offset
    meta = sigmf_pair(tmp_path / "x", X, captures=captures, annotations=marks, offset=offset)
    capture = opened(meta)
    assert capture.info.frequency_hz == 1e8
    assert capture.tunings == [range(150), range(150, 250), range(250, 300)]
    assert events(capture) == {
        50: (10_000, False, False, False),
        120: (0, True, False, False),
        150: (0, False, True, False),
        200: (0, True, False, True),
        250: (0, False, True, False),
        280: (0, True, False, False),
    }
    assert_holds(opened(meta), X)
    assert read_annotations(meta) == [
        Annotation(40, 50, "before"),
        Annotation(45, 10_055, "across"),
        Annotation(10_060, 10_100, "to the next capture"),
        Annotation(10_290, 10_300, ""),
    ]


@pytest.mark.parametrize("start", [10, 1010])
def test_offset_with_captures_that_count_from_zero(tmp_path, start):
    marks = [{"sample_start": start, "sample_count": 5}]
    meta = sigmf_pair(tmp_path / "x", X, annotations=marks, offset=1000)
    assert read_annotations(meta) == [Annotation(10, 15, "")]


def collection(folder, second_fields=None):
    marks = [{"sample_start": 1, "sample_count": 2}]
    sigmf_pair(folder / "b", X[:, :1], annotations=marks)
    sigmf_pair(folder / "a", X[:, 1:], "cf32_le", annotations=marks, **second_fields or {})
    document = {"collection": {"core:streams": [{"name": "b", "hash": ""}, ["a", ""]]}}
    return write(folder / "all.sigmf-collection", json.dumps(document).encode())


def test_a_collection_from_the_sigmf_library(tmp_path):
    names = [sigmf_pair(tmp_path / f"c{m}", X[:, [m]], version="1.2.0").name for m in (0, 1)]
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "all")
    assert_holds(opened(tmp_path / "all.sigmf-collection"), X)


def test_a_collection_loose_and_in_an_archive(tmp_path):
    path = collection(tmp_path)
    assert len(opened(path).paths) == 5
    assert_holds(opened(path), X)
    assert_holds(opened(*sorted(tmp_path.glob("?.*"), reverse=True)), X)
    assert read_annotations(path) == [Annotation(1, 3, "")]
    for name, extra in (("loose.sigmf", []), ("whole.sigmf", [path])):
        with tarfile.open(tmp_path / name, "w") as archive:
            for file in tmp_path.glob("?.*"):
                archive.add(file, f"./{file.stem}/{file.name}")
            for file in extra:
                archive.add(file, file.name)
    assert_holds(opened(tmp_path / "whole.sigmf"), X)
    with pytest.raises(InputError, match="2 recordings"):
        opened(tmp_path / "loose.sigmf")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sample_rate": 5}, "different sample rates"),
        ({"captures": [{"sample_start": 0}, {"sample_start": 9, "global_index": 20}]}, "line up"),
    ],
)
def test_channels_that_do_not_belong_together(tmp_path, fields, message):
    with pytest.raises(InputError, match=message):
        opened(collection(tmp_path, fields))


def test_a_cut_archive_gives_what_it_holds(tmp_path, caplog):
    meta, path = sigmf_pair(tmp_path / "x", X), tmp_path / "cut.sigmf"
    with tarfile.open(path, "w") as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(file, file.name)
    data = path.read_bytes()
    write(path, data[: data.index(encode(X, "ci16")) + 800])
    assert_holds(opened(path), X[:100])
    assert "cut short" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_metadata_that_is_slightly_off(tmp_path, encoding):
    fields = {"sample_rate": "1e6", "num_channels": 2.0, "x:gain": np.nan, "author": "NAME"}
    marks = [{"sample_start": "7", "sample_count": 3.0, "label": None}]
    meta = sigmf_pair(tmp_path / "x", X, annotations=marks, **fields)
    text = meta.read_text().replace("NAME", "Zoë").replace("ci16_le", "CI16_LE ")
    write(meta, text.replace("\n", "\r\n").encode(encoding))
    assert opened(meta).info.rate_hz == RATE
    assert_holds(opened(meta), X)
    assert read_annotations(meta) == [Annotation(7, 10, "")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ci16_le", "ri16_le", "real-valued"),
        ("ci16_le", "ci17", "core:datatype"),
        ('channels": 2', 'channels": 2.5', "whole number"),
        ('channels": 2', 'channels": 99', "limits"),
        ("core:num_channels", "core:numChannels", "Call it core:num_channels"),
        ("core:sample_rate", "x:y", "--rate"),
        ('"global"', '"local"', "global"),
        ('"captures"', "captures", "line 7"),
        ("1000000.0", "[" * 40 + "]" * 40, "nests"),
        ("1000000.0", "[" * 100_000, "nests"),
    ],
    ids=lambda value: value[:16],
)
def test_refusals(tmp_path, old, new, message):
    meta = sigmf_pair(tmp_path / "x", X)
    meta.write_text(meta.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        opened(meta)


def test_oversized_metadata_is_refused(tmp_path):
    with (tmp_path / "x.sigmf-meta").open("wb") as file:
        file.truncate(257 << 20)
    with pytest.raises(InputError, match="256 MiB"):
        opened(file.name)


def test_settings_against_the_file(tmp_path, caplog):
    meta = sigmf_pair(tmp_path / "x", X)
    info = opened(meta, format="cf32", channels=4, rate_hz=6e6).info
    assert (info.rate_hz, info.channels, info.sample_type) == (RATE, 2, np.int16)
    assert len(caplog.records) == 3
    assert opened(meta, format="sc16", channels=2, rate_hz=6e6, strict=True).info.rate_hz == 6e6
    assert len(caplog.records) == 4
    for flag in ({"format": "cf32"}, {"channels": 4}):
        with pytest.raises(InputError, match=f"--{next(iter(flag))}"):
            opened(meta, strict=True, **flag)


def test_shared_recordings():
    meta = shared("captures/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta")
    assert np.array_equal(drain(opened(meta), 1 << 18)[:, 0], sigmf.fromfile(meta).read_samples())
    marks = read_annotations(meta)
    assert (marks[0].start, marks[-1].stop) == (107103, 471899)
    with pytest.raises(InputError, match="real-valued"):
        opened(shared("captures/sigmf/sigmf_logo.sigmf-data"))
    for stem, start in {"libsigmf_example2": 2497536, "sdrangel_example_record": 2000}.items():
        meta = shared(f"captures/sigmf/{stem}.sigmf-meta")
        assert read_annotations(meta)[-1].start == start
        with pytest.raises(InputError, match="is missing"):
            opened(meta)
