import os
import signal as signals
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from sdr_cr.errors import InputError
from sdr_cr.sources.files import stream
from tests.sources.files.makers import (
    RATE,
    assert_holds,
    chunk,
    drain,
    encode,
    fmt_chunk,
    kraken_frame,
    opened,
    riff,
    signal,
)

X = signal(channels=2)
PCM = encode(X, "ci16")
WAV = riff(fmt_chunk(tracks=4), chunk(b"data", PCM, 0xFFFFFFFF))
FLAGS = {"format": "ci16", "channels": 2, "rate_hz": RATE}


@contextmanager
def pipe(data=b"", end=True):
    """Yield a pipe's name, as process substitution gives it, and its writing end."""
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb", buffering=0) as sink:
        sink.write(data)
        name = f"/dev/fd/{reader}"
        if end:
            sink.close()
        yield name, sink


@contextmanager
def standard_input(data):
    saved = os.dup(0)
    with pipe(data) as (name, _):
        os.dup2(int(name.rpartition("/")[2]), 0)
        try:
            yield "-"
        finally:
            os.dup2(saved, 0)
            os.close(saved)


def test_raw_samples_with_a_partial_one(caplog):
    with standard_input(PCM + b"abc") as name:
        capture = opened(name, **FLAGS)
        assert (capture.info.total_samples, list(capture.paths)) == (None, [])
        assert_holds(capture, X)
    assert caplog.text.count("3 of a sample's 8 bytes") == 1


@pytest.mark.parametrize("settings", [{}, {"format": "WAV"}])
def test_wav(settings):
    with standard_input(WAV) as name:
        capture = opened(name, **settings)
        assert capture.info.rate_hz == RATE
        assert_holds(capture, X)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (WAV, FLAGS, "--format wav"),
        (WAV[:20], {}, "no fmt chunk"),
        (PCM, {"format": "wav"}, "WAV header"),
        (PCM, {}, "Pass --format"),
        (PCM, {"format": "ci16"}, "Pass --rate"),
        (kraken_frame(X), FLAGS, "Kraken"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, settings, message):
    with standard_input(data) as name, pytest.raises(InputError, match=message):
        drain(opened(name, **settings))


def test_an_empty_stream_just_ends():
    with standard_input(b"") as name:
        capture = opened(name, **FLAGS)
        assert capture.tunings == [range(0)]
        assert capture.read(10) is None


def test_silence_ends_the_head_but_not_the_stream(monkeypatch):
    monkeypatch.setattr(stream, "HEAD_SILENCE_S", 0.05)
    with pipe(end=False) as (name, sink):
        capture = opened(name, **FLAGS)
        assert len(capture.read(10).samples) == 0
        sink.write(PCM[:403])
        assert capture.read(10).samples.tobytes() == PCM[:80]
        sink.write(PCM[403:805])
        assert capture.tunings == [range(100)]
        assert capture.peek(0, 1000).tobytes() == PCM[:800]
        sink.write(PCM[805:])
        sink.close()
        assert np.array_equal(drain(capture), X[10:])


def test_a_named_pipe_longer_than_its_head(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "HEAD_BYTES", 1 << 16)
    x, path = signal(300_000, 3), tmp_path / "g_433M_250k.cu16"
    os.mkfifo(path)
    capture = opened(path, channels=3)
    writer = threading.Thread(target=path.write_bytes, args=[encode(x, "cu16")], daemon=True)
    writer.start()
    assert capture.tunings == [range((1 << 16) // 12)]
    assert np.array_equal(drain(capture, 50_000), x)
    assert capture.info.rate_hz == 250e3
    with pytest.raises(InputError, match="one of several"):
        opened(path, path)


def test_ctrl_c_interrupts_the_wait_for_data():
    code = """if True:
        import signal
        from sdr_cr.config.radio import SourceSettings
        from sdr_cr.sources.files import open_capture
        signal.signal(signal.SIGINT, signal.default_int_handler)
        capture = open_capture(["-"], SourceSettings(format="cu8", rate_hz=1.0))
        print(flush=True)
        capture.tunings
    """
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        child.stdout.readline()
        with suppress(subprocess.TimeoutExpired):
            child.wait(0.2)
        child.send_signal(signals.SIGINT)
        assert child.wait(30) == -signals.SIGINT
