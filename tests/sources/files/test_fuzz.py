"""Damaged input is read to its stated length or refused; nothing else may happen."""

import io
import json
import tarfile
import zipfile
from pathlib import PurePath

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from sdr_cr.errors import InputError
from sdr_cr.sources.files import read_annotations
from sdr_cr.sources.files.names import read_name
from sdr_cr.sources.files.wav_stream import WavUnwrapper
from tests.sources.files.makers import (
    RATE,
    chunk,
    drain,
    encode,
    fmt_chunk,
    kraken_frame,
    opened,
    riff,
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
    meta_header,
    old_tar,
    sdriq,
    spike_xml,
)

X = signal(20, 2)
WAV = riff(fmt_chunk(4), chunk(b"auxi", bytes(40)), *[chunk(b"data", encode(X, "ci16"))] * 2)

FUZZ = settings(max_examples=100)
PATCHES = st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 4, b"\xff\xff\xff\x7f"])
EDITS = st.lists(st.tuples(st.integers(0, 300) | st.integers(0, 3000), PATCHES), max_size=3)
CUTS = st.none() | st.integers(0, 3000)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 30)
    | st.sampled_from([2**62, 2**64 - 1, 10**400, "0001-01-01T00:00+23:00", "cu8", "\0", ".."])
    | st.floats()
    | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("name"), inner),
    max_leaves=2,
)
KEYS = "datatype sample_rate num_channels offset dataset trailing_bytes sample_start sample_count"
KEYS += " global_index header_bytes datetime frequency label extensions"
ELEMENTS = "Samples Format DataType ScalingFactor NumberOfChannels DataFilename CenterFrequency"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@pytest.fixture(scope="module")
def originals(folder):
    def made(save, *arguments, **options):
        save(file := io.BytesIO(), *arguments, **options)
        return file.getvalue()

    captures = [{"sample_start": n, "global_index": 2 * n, "frequency": n} for n in (0, 5, 9)]
    meta = sigmf_pair(folder / "x", X, captures=captures, annotations=[{"sample_start": 6}])
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w") as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            member = tarfile.TarInfo("é/" + file.name)
            member.size = file.stat().st_size
            archive.addfile(member, io.BytesIO(file.read_bytes()))
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            archive.write(file, file.name)
    raw = encode(X, "cf32")
    headers = [meta_header(len(raw), k * 0.1, 16, rx_freq=1e6 * k) for k in range(3)]
    write(folder / "d.dat", raw * 3)
    write(folder / "data.bin", raw)
    write(folder / "s.iq", encode(X, "ci16"))
    return {
        "s.xml": spike_xml(X),
        "o.iq.tar": old_tar(iq_tar(X)),
        **{f"p.cf32.{end}": pack(raw) * 2 for end, pack in PACKERS.items()},
        "p.sigmf.zip": zipped.getvalue(),
        "y.sdriq": sdriq(X, 24),
        "y.iq.tar": iq_tar(X),
        "y.xml": iq_xml(X, ScalingFactor=0.5),
        "y.dat": b"".join(header + raw for header in headers),
        "d.dat.hdr": b"".join(headers),
        "h.mat": mat73({"iq": matlab_pairs(X)}),
        "c.mat": mat73({"iq": matlab_pairs(X)}, compression="gzip"),
        "y.wav": WAV,
        "y.npy": made(np.save, X.T.copy()),
        "y.mat": made(savemat, {"a": 1.0, "iq": X}),
        "z.mat": made(savemat, {"iq": X}, do_compression=True),
        "y.iqf": kraken_frame(X) + kraken_frame(X, 1),
        "y.sigmf": tar.getvalue(),
        "x.sigmf-meta": meta.read_bytes(),
    }


def damage(data, edits, cut):
    data = bytearray(data)
    for at, patch in edits:
        at %= len(data)
        data[at : at + len(patch)] = patch
    return bytes(data[:cut])


def assert_read_or_refused(path):
    try:
        capture = opened(path, rate_hz=RATE)
        assert len(drain(capture)) == capture.info.total_samples == sum(map(len, capture.tunings))
    except InputError as error:
        assert path.name.partition(".")[0] + "." in str(error)  # noqa: PT017
    try:
        assert all(0 <= mark.start <= mark.stop for mark in read_annotations(path))
    except InputError as error:
        assert path.name.partition(".")[0] + "." in str(error)  # noqa: PT017


NAMES = (
    "y.wav y.npy y.mat z.mat h.mat c.mat y.iqf y.sigmf x.sigmf-meta y.sdriq y.iq.tar y.xml y.dat"
)
NAMES += " s.xml o.iq.tar d.dat.hdr p.sigmf.zip p.cf32.gz p.cf32.xz p.cf32.zst p.cf32.bz2"


@pytest.mark.parametrize("name", NAMES.split())
def test_the_originals_are_sound(folder, originals, name):
    assert len(drain(opened(write(folder / name, originals[name]), rate_hz=RATE))) >= len(X)


@pytest.mark.parametrize("name", NAMES.split())
@FUZZ
@given(edits=EDITS, cut=CUTS)
def test_damaged_bytes(folder, originals, name, edits, cut):
    assert_read_or_refused(write(folder / name, damage(originals[name], edits, cut)))


@FUZZ
@given(changes=st.lists(st.tuples(st.integers(0, 4), st.sampled_from(KEYS.split()), VALUES)))
def test_any_value_in_any_sigmf_field(folder, originals, changes):
    document = json.loads(originals["x.sigmf-meta"])
    objects = [document["global"], *document["captures"], *document["annotations"]]
    for index, key, value in changes:
        objects[index][f"core:{key}"] = value
    assert_read_or_refused(write(folder / "x.sigmf-meta", json.dumps(document).encode()))


@FUZZ
@given(changes=st.dictionaries(st.sampled_from(ELEMENTS.split()), VALUES, max_size=2))
def test_any_value_in_any_iq_tar_element(folder, changes):
    assert_read_or_refused(write(folder / "y.iq.tar", iq_tar(X, **changes)))


@FUZZ
@given(edits=EDITS, cut=CUTS)
def test_a_damaged_wav_stream(edits, cut):
    def unwrapped(pieces):
        unwrapper = WavUnwrapper("pipe", big_endian=False)
        try:
            return b"".join(map(unwrapper.feed, pieces))
        except InputError as error:
            return str(error)

    data = damage(WAV, edits, cut)
    assert unwrapped([data]) == unwrapped(data[n : n + 5] for n in range(0, len(data), 5))


@FUZZ
@given(st.lists(st.sampled_from([*"_-. 019kMG", "Hz", "Sps", "433.92", "cu8"])).map("".join))
def test_any_file_name(name):
    assert all(value is None or value >= 0 for value in read_name(PurePath(name))[1:])
