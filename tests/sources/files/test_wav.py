import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from sdr_cr.errors import InputError
from sdr_cr.sources.files.wav_stream import WavUnwrapper
from tests.sources.files.makers import (
    RATE,
    assert_holds,
    chunk,
    encode,
    fmt_chunk,
    opened,
    riff,
    signal,
    write,
)

X = signal()
PCM = encode(X, "ci16")
NOTE = chunk(b"LIST", b"odd")
KIWI = [chunk(b"kiwi", bytes(10)) + chunk(b"data", PCM[n : n + 40]) for n in range(0, 1200, 40)]
DS64 = chunk(b"ds64", struct.pack("<QQQI", 0, len(PCM), len(X), 0))

SOUND = {
    "extra chunks": riff(NOTE, fmt_chunk(), NOTE, chunk(b"data", PCM), NOTE),
    "no pad byte": riff(NOTE[:-1], fmt_chunk(), chunk(b"data", PCM)),
    "many data chunks": riff(fmt_chunk(), *KIWI),
    "rf64": riff(DS64, fmt_chunk(), chunk(b"data", PCM, 0xFFFFFFFF), NOTE, magic=b"RF64"),
}
WRONG = {
    f"length {size}": riff(fmt_chunk(), chunk(b"data", PCM, size))
    for size in (0, 400, 0x7FFFFFFF, 0xFFFFFFFF)
}
SOX_RIFX = struct.pack(">HHIIHHHHIH14x", 0xFFFE, 2, int(RATE), 4 * int(RATE), 4, 16, 22, 16, 0, 1)
OTHER = {
    "big-endian and extensible": riff(
        chunk(b"fmt ", SOX_RIFX, order=">"),
        chunk(b"data", encode(X, "ci16_be"), order=">"),
        magic=b"RIFX",
    ),
    "24 bits": riff(fmt_chunk(bits=24, extensible=True), chunk(b"data", encode(X, "ci24"))),
    "format last": riff(chunk(b"data", PCM), fmt_chunk()),
    "big-endian": riff(
        fmt_chunk(order=">"), chunk(b"data", encode(X, "ci16_be"), order=">"), magic=b"RIFX"
    ),
}


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("word", ["u8", "i16", "i32", "f32", "f64"])
def test_files_from_scipy(tmp_path, word, channels):
    x = signal(channels=channels)
    tracks = np.frombuffer(encode(x, f"c{word}"), f"<{word[0]}{int(word[1:]) // 8}")
    wavfile.write(tmp_path / "x.wav", 48_000, tracks.reshape(len(x), -1))
    capture = opened(tmp_path / "x.wav")
    assert capture.info.rate_hz == 48_000
    assert_holds(capture, x)


@pytest.mark.parametrize("layout", SOUND | WRONG | OTHER)
def test_layouts(tmp_path, caplog, layout):
    assert_holds(opened(write(tmp_path / "x.wav", (SOUND | WRONG | OTHER)[layout])), X)
    assert ("declares" in caplog.text) == bool(caplog.text) == (layout in WRONG)


@given(st.sampled_from([*SOUND.values(), *WRONG.values()]), st.integers(1, 70))
def test_a_stream_gives_the_same_samples_in_pieces_of_any_size(data, step):
    unwrapper = WavUnwrapper("pipe", big_endian=False)
    assert b"".join(unwrapper.feed(data[n : n + step]) for n in range(0, len(data), step)) == PCM
    assert unwrapper.format[1:] == (1, RATE)


def test_a_length_that_wrapped_at_4_gib(tmp_path):
    path = write(tmp_path / "x.wav", riff(fmt_chunk(), chunk(b"data", b"", len(PCM))))
    with path.open("r+b") as file:
        file.seek(44 + (1 << 32))
        file.write(PCM + NOTE)
    capture = opened(path)
    assert capture.info.total_samples == (1 << 30) + len(X)
    assert capture.peek(1 << 30, len(X)).tobytes() == PCM


@pytest.mark.parametrize(("channels", "block_bytes"), [(2, 4), (1, 8)])
def test_a_block_size_for_the_wrong_number_of_tuners(tmp_path, channels, block_bytes):
    def made(bytes_per_s):
        fields = struct.pack("<HHIIHH", 1, 2 * channels, 666_666, bytes_per_s, block_bytes, 16)
        return write(tmp_path / "x.wav", riff(chunk(b"fmt ", fields), chunk(b"data", data)))

    data = encode(x := signal(channels=channels), "ci16")
    assert_holds(opened(made(int(2e6 / 3 * 4 * channels))), x)
    with pytest.raises(InputError, match=f"{block_bytes}-byte blocks"):
        opened(made(666_666 * block_bytes))


@pytest.mark.parametrize(
    "auxi",
    [
        struct.pack("<32xI", 7_100_000),
        '<?xml version="1.0"?><Root><Definition RadioCenterFreq="7100000"/></Root>'.encode(
            "utf-16"
        ),
    ],
    ids=["never closed", "XML"],
)
def test_the_frequency_in_other_auxi_chunks(tmp_path, auxi):
    path = write(tmp_path / "x.wav", riff(fmt_chunk(), chunk(b"auxi", auxi), chunk(b"data", PCM)))
    assert opened(path).info.frequency_hz == 7.1e6


def test_the_header_beats_the_name(tmp_path, caplog):
    auxi = chunk(b"auxi", struct.pack("<H30xI", 2024, 7_100_000) + bytes(32))
    path = write(tmp_path / "x_99MHz_250k.cf32", riff(fmt_chunk(), auxi, chunk(b"data", PCM)))
    capture = opened(path)
    assert (capture.info.rate_hz, capture.info.frequency_hz) == (RATE, 7.1e6)
    assert "in spite of its name" in caplog.text
    assert_holds(capture, X)


@pytest.mark.parametrize(
    ("chunks", "message"),
    [
        ([fmt_chunk(tracks=1)], "real-valued"),
        ([fmt_chunk(tracks=3)], "not I/Q pairs"),
        ([fmt_chunk(tracks=40)], "limits"),
        ([fmt_chunk(tag=7)], "compressed"),
        ([fmt_chunk(), fmt_chunk(bits=8)], "format changes"),
        ([fmt_chunk(), chunk(b"data", bytes(6))], "middle of a sample"),
        ([fmt_chunk(), chunk(b"data", PCM), riff(fmt_chunk())], "joined"),
        ([], "no fmt chunk"),
    ],
)
def test_refusals(tmp_path, chunks, message):
    with pytest.raises(InputError, match=message):
        opened(write(tmp_path / "x.wav", riff(*chunks, chunk(b"data", PCM))))
