"""The KrakenSDR source, against a stand-in for the DAQ's data port."""

import contextlib
import signal
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError, RunError
from sdr_cr.sources.live import open_live
from tests.sources.live.reading import assert_grid_true, breaks, joined, ramp, read
from tests.support import free_endpoint, started, wait_until

COUNT = 1000  # samples in a frame: 10 ms
RAMP = ramp(20 * COUNT, 3)
DUMMY, CAL = 1, 3


@pytest.fixture(autouse=True)
def _no_stall_of_the_host_makes_frames_old(monkeypatch):
    monkeypatch.setattr("sdr_cr.sources.live.kraken._AWAY_S", 60)
    monkeypatch.setattr("sdr_cr.sources.live.kraken._LATE_FRAME_S", 0.02)


def frame(slot, kind=0, *, index=None, rate_hz=100_000, frequency_hz=433_000_000, **flags):
    """The frame of the `slot`-th 10 ms, from the offsets of the DAQ's header."""
    count = 0 if kind == DUMMY else COUNT
    head = bytearray(1024)
    struct.pack_into("<II16sII", head, 0, 0x2BF7B95A, kind, b"kraken5", 7, 3)
    struct.pack_into("<QQQI", head, 40, frequency_hz, 2_400_000, rate_hz, count)
    struct.pack_into(
        "<QII", head, 72, 10**12 + 10 * slot, 4 * slot, slot if index is None else index
    )
    struct.pack_into("<6I", head, 96, 3, 32, flags.get("clipped", 0), 125, 125, 144)
    sync = flags.get("delay", 1), flags.get("iq", 1), 6, flags.get("noise", kind == CAL)
    struct.pack_into("<4I", head, 236, *sync)
    struct.pack_into("<I", head, 1020, 7)
    return bytes(head) + RAMP[slot * COUNT :][:count].T.tobytes()


OLD = frame(18, frequency_hz=1), frame(19, frequency_hz=1)


@contextlib.contextmanager
def kraken(*sessions, **settings):
    """Yield a source and the requests made of a DAQ that serves each session's frames in turn.

    Like the real one, it starts each session with two frames from long ago.
    """
    requests = []

    def serve():
        for number, frames in enumerate(sessions, 1):
            with contextlib.suppress(OSError), server.accept()[0] as client:
                for data in (*OLD, *frames):
                    requests.append(client.recv(64))
                    client.sendall(data[:700])
                    client.sendall(data[700:])
                if number < len(sessions) and frames[-1]:  # an empty last frame is a silence
                    client.shutdown(socket.SHUT_WR)
                while client.recv(64):
                    pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        uri = f"kraken:127.0.0.1:{server.getsockname()[1]}"
        source = open_live(uri, SourceSettings(**{"timeout_s": 30} | settings))
        with contextlib.closing(source):
            yield source, requests


def test_frames_describe_the_source_and_come_sample_major(caplog):
    frames = [frame(0, CAL, rate_hz=2_400_000), frame(0), frame(1), frame(2, clipped=2)]
    with kraken(frames) as (source, requests):
        blocks = read(source, 3 * COUNT)
    assert np.array_equal(joined(blocks), RAMP[: 3 * COUNT])
    assert not breaks(blocks)
    assert requests == [b"streaming", *[b"IQDownload"] * 5]
    assert (source.info.rate_hz, source.info.channels) == (1e5, 3)
    assert source.info.radio["gains_db"] == [12.5, 12.5, 14.4]
    assert "clipping" in caplog.text


@pytest.mark.parametrize(
    "unusable",
    [{"kind": CAL}, {"kind": DUMMY}, {"kind": 2}, {"delay": 0}, {"iq": 0}, {"noise": 1}],
    ids=str,
)
def test_calibration_and_unsynchronised_frames_are_gaps(unusable):
    with kraken([frame(0), frame(1, **unusable), frame(2, **unusable), frame(3)]) as (source, _):
        blocks = read(source, 2 * COUNT)
    assert [(b.gap, b.lost_samples) for b in breaks(blocks)] == [(True, 2 * COUNT)]
    assert_grid_true(blocks)


def test_an_unsynchronised_first_frame_is_not_sensed():
    with kraken([frame(0, iq=0), frame(1)]) as (source, _):
        assert np.array_equal(joined(read(source, COUNT)), RAMP[COUNT : 2 * COUNT])


@pytest.mark.parametrize("index", [4, 2], ids=["after the decimator", "before it"])
def test_dropped_frames_keep_the_grid(index):
    with kraken([frame(0), frame(1), frame(4, index=index)]) as (source, _):
        blocks = read(source, 3 * COUNT)
    assert [block.gap for block in breaks(blocks)] == [True]
    assert_grid_true(blocks)


@pytest.mark.parametrize(
    "ending", [[], [frame(1)[:3000]], [b"garbage!" * 500]], ids=["closed", "cut short", "garbage"]
)
def test_a_broken_link_is_made_again(ending):
    with kraken([frame(0), *ending], [frame(5)]) as (source, _):
        blocks = read(source, 2 * COUNT)
    assert [(block.gap, block.reopened) for block in breaks(blocks)] == [(True, True)]
    assert_grid_true(blocks)


def test_a_silent_link_is_made_again(caplog):
    with kraken([frame(0), b""], [frame(5)], timeout_s=1) as (source, _):
        assert breaks(read(source, 2 * COUNT))[0].reopened
    assert "fallen silent" in caplog.text


def test_a_retune_is_flagged_and_a_new_rate_ends_the_run():
    with kraken([frame(0), frame(1, frequency_hz=868_000_000), frame(2, rate_hz=5)]) as (source, _):
        assert sum(block.retuned for block in read(source, 2 * COUNT)) == 1
        assert source.info.frequency_hz == 868e6
        with pytest.raises(RunError, match="at 5 Hz"):
            read(source, 1)


@pytest.mark.parametrize(
    ("first", "settings", "error", "message"),
    [
        (frame(0), {"frequency_hz": 868e6}, InputError, "the Kraken has 433000000"),
        (frame(0), {"channels": 5}, InputError, "the Kraken has 3"),
        (b"HTTP/1.1 400" * 100, {}, InputError, "sync word"),
        (b"", {"timeout_s": 0.1}, RunError, "sent nothing"),
    ],
    ids=["frequency", "channels", "another service", "silence"],
)
def test_opening_says_what_is_wrong(first, settings, error, message):
    with pytest.raises(error, match=message), kraken([first], **settings):
        pass


def test_frames_that_waited_for_the_first_read_are_not_sensed(monkeypatch):
    monkeypatch.setattr("sdr_cr.sources.live.kraken._AWAY_S", 0)
    with kraken([frame(0), frame(1), frame(2), frame(9), frame(10)]) as (source, _):
        blocks = read(source, 2 * COUNT)
    assert np.array_equal(joined(blocks), RAMP[9 * COUNT : 11 * COUNT])
    assert not breaks(blocks)


@contextlib.contextmanager
def fragile_daq():
    """Yield a DAQ's URI, the requests so far, and a future of its last one, or of a broken pipe.

    The DAQ sends a header and then a payload, and SIGPIPE on the second send kills it.
    """
    requests = []

    def serve():
        with server.accept()[0] as client:
            while (request := client.recv(64)) in (b"streaming", b"IQDownload"):
                requests.append(request)
                data = frame(len(requests) % 20)
                for part in (data[:1024], data[1024:]):
                    time.sleep(0.02)
                    client.sendall(part)
            return request

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        server.settimeout(60)
        yield f"kraken:127.0.0.1:{server.getsockname()[1]}", requests, pool.submit(serve)


@pytest.mark.parametrize("frames_read", [0, 1, 3])
def test_closing_never_breaks_the_servers_pipe(monkeypatch, frames_read):
    monkeypatch.setattr("sdr_cr.sources.live.kraken._LATE_FRAME_S", 5)
    with fragile_daq() as (uri, _, last_request):
        source = open_live(uri, SourceSettings())
        read(source, frames_read * COUNT)
        source.close()
        assert last_request.result() == b"q"


def test_nor_does_ctrl_c_in_a_calibration(tmp_path):
    with (
        fragile_daq() as (uri, requests, last_request),
        started("calibrate", uri, "--out", tmp_path / "noise.json") as process,
    ):
        wait_until(lambda: len(requests) > 7)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 128 + signal.SIGINT
        assert last_request.result() == b"q"
    assert not list(tmp_path.iterdir())


def test_a_closed_port_and_a_bad_address_name_the_mend():
    with pytest.raises(RunError, match=r"refused.*out_data_iface_type"):
        open_live("kraken:" + free_endpoint().removeprefix("tcp://"), SourceSettings())
    for address in ("", "127.0.0.1:port", "127.0.0.1:99999"):
        with pytest.raises(InputError, match=r"HOST\[:PORT\]"):
            open_live(f"kraken:{address}", SourceSettings())
