import numpy as np
import pytest

from sdr_cr.errors import InputError
from sdr_cr.sources.kraken_frame import parse_header, parse_payload
from tests.sources.files.makers import (
    RATE,
    assert_holds,
    events,
    kraken_frame,
    opened,
    signal,
    write,
)

X = signal(channels=5)
PADDING = bytes(262144)


def test_header_fields():
    header = parse_header(kraken_frame(X, index=9))
    assert (header.hardware_id, header.channels, header.samples) == ("kraken5", 5, 300)
    assert (header.frequency_hz, header.adc_rate_hz, header.rate_hz) == (433e6, 2.4e6, RATE)
    assert (header.time_ms, header.block_index, header.frame_index) == (1234, 77, 9)
    assert (header.overdrive_flags, header.sync_state, header.version) == (2, 6, 7)
    assert header.gains_db == (15.7, 49.6, 0, 0, 0)
    assert header.payload_bytes == X.nbytes
    assert header.usable


def test_raw_bytes_are_scaled_as_in_the_daq():
    frame = kraken_frame(X[:1, :2], raw=bytes([0, 255, 255, 255]))
    assert np.array_equal(parse_payload(parse_header(frame), frame[1024:]), [[-1 + 1j, 1 + 1j]])


@pytest.mark.parametrize(
    ("offset", "message"), [(0, "sync word"), (28, "channels"), (67, "limit"), (100, "255-bit")]
)
def test_damaged_headers(offset, message):
    frame = bytearray(kraken_frame(X))
    frame[offset] = 255
    with pytest.raises(InputError, match=message):
        parse_header(frame)


def test_one_padded_frame(tmp_path, caplog):
    capture = opened(write(tmp_path / "x.iqf", kraken_frame(X) + PADDING))
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 433e6)
    assert_holds(capture, X)
    assert not caplog.text


def test_joined_frames(tmp_path, caplog):
    frames = [
        kraken_frame(X[:50], 0),
        kraken_frame(X[50:100], 1),
        kraken_frame(X, 2, frame_type=3),
        kraken_frame(X[:0], 3, frame_type=1),
        kraken_frame(X[100:200], 4),
        kraken_frame(X[200:], 5, frequency=868_000_000),
        kraken_frame(X, 6)[:2000],
    ]
    path = write(tmp_path / "x.iqf", PADDING.join(frames))
    assert events(opened(path)) == {100: (0, True, False, False), 200: (0, False, True, False)}
    assert_holds(opened(path), X)
    assert "2 calibration" in caplog.text
    assert "last 2000 bytes" in caplog.text
    with pytest.raises(InputError, match="joined with cat"):
        opened(path, path)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (kraken_frame(X, frame_type=3), "only calibration"),
        (kraken_frame(X, synced=0), "synchronised"),
        (kraken_frame(X)[:-1], "cut short"),
    ],
    ids=["calibration", "unsynchronised", "cut"],
)
def test_refusals(tmp_path, frame, message):
    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / "x.iqf", frame))
