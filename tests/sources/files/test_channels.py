"""Channels that are stored one after another, and channels that began at different moments."""

import json
import struct

import numpy as np
import pytest

from sdr_cr.errors import InputError
from sdr_cr.sources.files import Annotation, read_annotations
from tests.sources.files.makers import (
    RATE,
    assert_holds,
    chunk,
    encode,
    events,
    fmt_chunk,
    opened,
    riff,
    sigmf_pair,
    signal,
    write,
)
from tests.sources.files.recorders import RS_WAVEFORM, iq_tar, meta_header, sdriq
from tests.support import gaussian

X = signal(5000, 2)
NOON = "2024-01-01T12:00:00"


@pytest.mark.parametrize("datatype", ["cf32", "ci16", "cu8", "ci24_be"])
def test_planar_raw_channels(tmp_path, caplog, datatype):
    x = signal(300, 3)
    path = write(tmp_path / "x.bin", encode(x.T, datatype))
    settings = {"format": datatype, "channels": 3, "rate_hz": RATE, "layout": "planar"}
    assert_holds(opened(path, **settings), x)
    assert not caplog.text
    with pytest.raises(InputError, match="Check that it is whole"):
        opened(write(path, path.read_bytes()[:-2]), **settings)
    with pytest.raises(InputError, match="A pipe cannot"):
        opened("-", **settings)


def test_the_order_of_channels_in_an_iq_tar(tmp_path):
    path, planar = tmp_path / "x.iq.tar", encode(X.T, "cf32")
    assert_holds(opened(write(path, iq_tar(X, planar, Name=RS_WAVEFORM))), X)
    assert_holds(opened(write(path, iq_tar(X, planar, Name="FSW")), layout="planar"), X)
    assert_holds(opened(write(path, iq_tar(X, Name=RS_WAVEFORM)), layout="interleaved"), X)
    with pytest.raises(InputError, match="channels are of one length"):
        opened(write(path, iq_tar(X, planar + bytes(16), Name=RS_WAVEFORM)))


def test_a_header_beats_the_layout_that_is_set(tmp_path, caplog):
    assert_holds(opened(sigmf_pair(tmp_path / "x", X), layout="planar"), X)
    assert "source.layout is not used" in caplog.text


def scene(kind, channels):
    rng, time = np.random.default_rng(3), np.arange(20_000)
    sent = np.exp(0.7j * time) if "tone" in kind else gaussian(rng, len(time))
    sent *= (kind != "quiet") * ("steady" in kind or time // 2000 == 6)
    gains = np.exp(2j * np.pi * rng.random(channels))
    gains[1:] *= kind != "burst on one"
    noise = gaussian(rng, len(time) * channels).reshape(-1, channels)
    return 0.01 * (noise + 2 + 4 * sent[:, None] * gains)


@pytest.mark.parametrize("channels", [2, 5])
@pytest.mark.parametrize(
    "kind", ["quiet", "burst", "burst on one", "tone", "steady", "steady tone"]
)
def test_only_planar_channels_get_the_warning(tmp_path, caplog, kind, channels):
    def warned(name, data, **settings):
        caplog.clear()
        opened(write(tmp_path / name, data), channels=channels, rate_hz=RATE, **settings)
        return "source.layout=planar" in caplog.text

    x = scene(kind, channels)
    assert not warned("x.ci16", encode(x, "ci16"))
    assert warned("x.ci16", encode(x.T, "ci16")) == (kind != "quiet")
    assert warned("x.iq.tar", iq_tar(x, encode(x.T, "cf32"))) == (kind != "quiet")
    assert not warned("x.ci16", encode(x.T, "ci16"), layout="interleaved")


def pair(folder, first, second, late=2000, marks=((), ()), **fields):
    """A collection of `X` whose second channel began `late` samples after the first."""
    for m, captures in enumerate((first, second)):
        captures = captures if isinstance(captures, list) else [captures]
        captures = [{"sample_start": 0} | each for each in captures]
        x, own = X[m * late :, [m]], fields if m else {}
        sigmf_pair(folder / f"c{m}", x, captures=captures, annotations=marks[m], **own)
    document = {"collection": {"core:streams": [{"name": "c0"}, {"name": "c1"}]}}
    return write(folder / "all.sigmf-collection", json.dumps(document).encode())


@pytest.mark.parametrize(
    ("first", "second", "fields"),
    [
        ({"global_index": 70}, {"global_index": 2070}, {}),
        ({}, {"sample_start": 2000}, {"offset": 2000}),
        ({}, {"sample_start": 10, "global_index": 2010}, {}),
        ({"datetime": NOON + "Z"}, {"datetime": "2024-01-01T13:00:00.002+01:00"}, {}),
        ({"datetime": NOON + ".0000006Z"}, {"datetime": NOON + ".002001Z", "global_index": 0}, {}),
        ({"datetime": NOON + "Z"}, {"datetime": NOON + ".0025Z", "global_index": 2000}, {}),
        ({"datetime": NOON + "Z"}, {"datetime": NOON + ".0021Z", "sample_start": 100}, {}),
    ],
)
def test_channels_are_lined_up_by_their_starts(tmp_path, caplog, first, second, fields):
    assert_holds(opened(pair(tmp_path, first, second, **fields)), X[2000:])
    assert "2000 samples apart" in caplog.text
    assert_holds(opened(tmp_path / "c1", tmp_path / "c0"), X[2000:, ::-1].copy())


def wav(x, ms):
    auxi = struct.pack("<8H16xI", 2024, 1, 1, 1, 12, 0, 0, ms, 0)
    return riff(fmt_chunk(), chunk(b"auxi", auxi), chunk(b"data", encode(x, "ci16")))


@pytest.mark.parametrize(
    "make",
    [
        lambda x, ms: sdriq(x, start=1_700_000_000_000 + ms),
        lambda x, ms: meta_header(x.nbytes, 5 + ms / 1000) + x.tobytes(),
        wav,
    ],
    ids=["SDRangel", "File Meta Sink", "WAV"],
)
def test_other_recorders_times_line_channels_up_too(tmp_path, make):
    paths = [write(tmp_path / f"{m}.bin", make(X[3000 * m :, [m]], 3 * m)) for m in (0, 1)]
    assert_holds(opened(*paths), X[3000:])


def test_times_as_near_as_a_hosts_are_followed_only_if_set(tmp_path, caplog):
    path = pair(tmp_path, {"datetime": NOON + "Z"}, {"datetime": NOON + ".0003Z"}, late=300)
    assert_holds(opened(path), np.column_stack([X[:-300, 0], X[300:, 1]]))
    assert "source.align=true" in caplog.text
    assert_holds(opened(path, align=True), X[300:])


def test_losses_and_annotations_move_with_their_channel(tmp_path):
    first = [{}, {"sample_start": 2500, "global_index": 2600}]
    second = [{"global_index": 2000}, {"sample_start": 500, "global_index": 2600}]
    marks = [
        [{"sample_start": start, "sample_count": 200} for start in starts]
        for starts in ((100, 1900, 3000), (1000,))
    ]
    path = pair(tmp_path, first, second, marks=marks)
    assert events(opened(path)) == {500: (100, False, False, False)}
    assert read_annotations(path) == [Annotation(0, 100, ""), Annotation(1100, 1300, "")]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"global_index": 5000}, "ends before the last begins"),
        (
            [{}, {"sample_start": 9, "frequency": 1, "sdr_cr:retuned": True}],
            {"global_index": 9},
            "has a break",
        ),
        ({"datetime": NOON + "Z"}, {"datetime": NOON + "Z", "global_index": 2000}, "their times"),
        ({}, [{}, {"sample_start": 9, "sdr_cr:gap": True}], "no longer line up"),
    ],
)
def test_channels_that_cannot_be_lined_up(tmp_path, first, second, message):
    path = pair(tmp_path, first, second, late=0)
    with pytest.raises(InputError, match=message):
        opened(path)
    assert_holds(opened(path, align=False), X)


def test_a_channel_with_no_time_among_those_that_differ(tmp_path):
    pair(tmp_path, {"datetime": NOON + "Z"}, {"datetime": NOON + ".002Z"})
    raw = write(tmp_path / "x.cf32", encode(X[:, 0], "cf32"))
    with pytest.raises(InputError, match="others do not say when"):
        opened(tmp_path / "c0", tmp_path / "c1", raw)


@pytest.mark.parametrize(
    ("resumed", "together"), [((".1", ".5"), False), ((".0002", ".0015"), True)]
)
def test_channels_that_pause_must_resume_together(tmp_path, resumed, together):
    first, second = (
        [{"datetime": NOON + "Z"}, {"sample_start": 9, "datetime": f"{NOON}{x}Z"}] for x in resumed
    )
    path = pair(tmp_path, first, second, late=0)
    if not together:
        with pytest.raises(InputError, match="paused for different times"):
            opened(path)
    assert_holds(opened(path, align=None if together else False), X)


def test_annotations_stay_where_they_are_if_the_channels_did(tmp_path):
    marks = [{"sample_start": 3000, "sample_count": 5}], ()
    path = pair(tmp_path, {"global_index": 0}, {"global_index": 2000}, marks=marks)
    assert [read_annotations(path, x)[0].start for x in (None, False)] == [1000, 3000]
