"""The GNU Radio ZeroMQ source: its decoder on crafted messages, and its socket on real ones."""

import contextlib
import subprocess

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.live import open_live
from sdr_cr.sources.live.gnuradio_stream import StreamDecoder
from tests.hardware.system_gnuradio import gnuradio_command
from tests.sources.live.messages import tag_header
from tests.sources.live.reading import assert_grid_true, breaks, joined, ramp, read, read_until
from tests.support import free_endpoint

RAMP = ramp(20_000, 2)


def settings(**changes):
    return SourceSettings(**{"rate_hz": 1e6, "channels": 2} | changes)


def bare(start, stop):
    return RAMP[start:stop].tobytes()


def tagged(start, stop, *tags):
    return tag_header(start, *tags) + bare(start, stop)


def decode(messages, **changes):
    decoder = StreamDecoder(settings(**changes))
    return [block for message in messages for block in decoder.decode(message, 0.0)]


@contextlib.contextmanager
def bound(kind, endpoint):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.sndtimeo, socket.rcvtimeo = 0, 30_000, 30_000
        socket.bind(endpoint)
        yield socket


def test_a_long_message_is_cut_into_blocks():
    blocks = decode([bare(0, 20_000)])
    assert [len(block.samples) for block in blocks] == [4000] * 5
    assert_grid_true(blocks)


@pytest.mark.parametrize(("name", "kind"), [("ci16", "i2"), ("sc8", "i1"), ("cu8", "u1")])
def test_integer_formats_keep_their_type(name, kind):
    pairs = np.arange(40, dtype=kind).reshape(10, 2, 2)
    (block,) = decode([pairs.tobytes()], format=name)
    assert block.samples.dtype == pairs.dtype
    assert np.array_equal(block.samples, pairs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"rate_hz": None}, "--rate"), ({"format": "wav"}, "not a known sample format")],
)
def test_settings_that_cannot_work_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        open_live(f"zmq:{free_endpoint()}", settings(**changes))


@pytest.mark.parametrize(("tags", "make"), [(True, bare), (False, tagged)])
def test_a_wrong_tags_setting_yields_nothing_and_says_why(caplog, tags, make):
    assert decode([make(0, 100)], tags=tags) == []
    assert "source.tags" in caplog.text


def test_a_header_of_whole_samples_is_still_not_read_as_samples():
    message = tagged(0, 100, (0, "keys", "x" * 10))
    assert len(message) % 16 == 0
    assert decode([message], tags=False) == []
    assert np.array_equal(joined(decode([message])), RAMP[:100])


def test_a_drop_at_the_high_water_mark_is_counted_exactly():
    blocks = decode([tagged(0, 100), tagged(350, 500)])
    assert [(block.lost_samples, block.gap) for block in breaks(blocks)] == [(250, False)]
    assert_grid_true(blocks)


def test_a_wrong_channel_count_breaks_every_message(caplog):
    blocks = decode([tagged(0, 100), tagged(100, 200), tagged(200, 300)], channels=1)
    assert [block.gap for block in blocks] == [False, True, True]
    assert "vector length" in caplog.text


def test_rx_time_gives_device_time_and_measures_an_overflow_in_mid_message():
    start = (0, "rx_time", (1000, 0.5)), (0, "rx_rate", 1e6), (0, "rx_freq", 9e8)
    overflow = (150, "rx_time", (1000, 0.5 + 450e-6)), (150, "rx_freq", 9e8)
    blocks = decode([tagged(0, 100, *start), tagged(100, 200, *overflow)])
    assert [(len(b.samples), b.lost_samples, b.gap, b.retuned) for b in blocks] == [
        (100, 0, False, False),
        (50, 0, False, False),
        (50, 300, False, False),
    ]
    assert [b.device_time_ns - 1000_500_000_000 for b in blocks] == [0, 100_000, 450_000]


def test_fresh_tags_with_no_time_are_a_gap_and_a_new_frequency_a_retune():
    tags = (0, "rx_freq", 9e8), (40, "rx_freq", 9e8), (70, "rx_freq", 8e8)
    blocks = decode([tagged(0, 100, *tags)])
    assert [(b.gap, b.retuned) for b in blocks] == [(False, False), (True, False), (True, True)]


def test_a_rate_tag_that_disagrees_is_refused():
    with pytest.raises(InputError, match=r"rx_rate tag says 2e\+06"):
        decode([tagged(0, 100, (0, "rx_rate", 2e6))])


def test_a_wrong_rate_shows_against_the_clock(caplog):
    decoder = StreamDecoder(settings())
    for tick in range(200):
        list(decoder.decode(bare(0, 10_000), tick * 0.02))
    assert "brings 5e+05 samples a second" in caplog.text


@pytest.mark.parametrize("make", [bare, tagged])
@pytest.mark.parametrize(
    "garbage",
    [b"odd", b'decision {"frame": 1, "run": "x"}'[:32], np.random.default_rng(0).bytes(4096)],
    ids=["odd", "text", "random"],
)
def test_garbage_is_dropped_and_leaves_a_gap(make, garbage):
    blocks = decode([make(0, 100), garbage, make(100, 200)])
    assert np.array_equal(joined(blocks), RAMP[:200])
    assert [block.gap for block in blocks] == [False, True]


@given(st.integers(0, 120), st.binary(min_size=1, max_size=12), st.integers(0, 400))
def test_a_damaged_header_gives_sound_blocks_or_none(at, damage, length):
    message = bytearray(tagged(100, 110, (102, "rx_time", (5, 0.5)), (105, "other", {"a": [1]})))
    message[at : at + len(damage)] = damage
    for block in decode([tagged(0, 100, (0, "rx_time", (5, 0.0))), bytes(message[:length])]):
        assert block.samples.shape[1:] == (2,)
        assert 0 <= block.lost_samples <= 2 * 3600e6


def test_a_filter_key_is_skipped_and_no_tags_means_invisible_loss(caplog):
    endpoint = free_endpoint()
    with (
        bound(zmq.XPUB, endpoint) as sink,
        contextlib.closing(open_live(f"zmq:{endpoint}", settings(timeout_s=60))) as source,
    ):
        assert not sink.poll(50)  # not connected before the first read
        read_until(source, lambda _: sink.poll(0))
        sink.send_multipart([b"key", bare(0, 100)])
        sink.send_multipart([b"three", b"parts", bare(0, 100)])
        sink.send(bare(100, 200))
        blocks = read(source, 200)
    assert np.array_equal(joined(blocks), RAMP[:200])
    assert not source.info.loss_visible
    assert "cannot be seen" in caplog.text


def test_a_restarted_flowgraph_is_picked_up(caplog, monkeypatch):
    monkeypatch.setattr("sdr_cr.notices._REPEAT_S", 0)
    endpoint = free_endpoint()
    source = open_live(f"zmq:{endpoint}", settings(timeout_s=0.3))
    with contextlib.closing(source):
        for stop in (100, 50):
            with bound(zmq.PUB, endpoint) as sink:
                (block,) = read_until(source, lambda got, n=stop: got or sink.send(tagged(0, n)))
            caplog.clear()
            read_until(source, lambda _: "Nothing comes from" in caplog.text)
    assert (len(block.samples), block.gap, block.reopened) == (50, True, True)
    assert block.lost_samples > 100_000


FLOWGRAPH = """
import sys, pmt
from gnuradio import blocks, gr, zeromq
values = [complex(n, channel) for n in range(20000) for channel in range(2)]
time = pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(0.25))
tags = [gr.python_to_tag((at, pmt.intern(key), value, pmt.PMT_F)) for at, key, value in [
    (0, "rx_time", time), (0, "rx_rate", pmt.from_double(1e6)),
    (900, "note", pmt.to_pmt({"a": (1, "b"), "c": [1.5, 2j]})),
    (9000, "taps", pmt.init_c32vector(3, [1, 2j, 3]))]]
graph = gr.top_block()
for endpoint, passes in zip(sys.argv[1:], (True, False)):
    graph.connect(
        blocks.vector_source_c(values, False, 2, tags),
        zeromq.push_sink(gr.sizeof_gr_complex, 2, endpoint, 100, passes),
    )
graph.start()
sys.stdin.read()
"""


def test_the_real_gnuradio_with_and_without_tags():
    endpoints = free_endpoint(), free_endpoint()
    with subprocess.Popen(gnuradio_command(FLOWGRAPH, *endpoints), stdin=subprocess.PIPE) as graph:
        try:
            for endpoint, tags in zip(endpoints, (True, False), strict=True):
                source = open_live(f"zmq:{endpoint}", settings(socket="pull", timeout_s=60))
                with contextlib.closing(source):
                    blocks = read(source, len(RAMP))
                assert np.array_equal(joined(blocks), RAMP)
                assert not breaks(blocks)
                assert source.info.loss_visible == tags
                assert blocks[0].device_time_ns == (7_250_000_000 if tags else None)
        finally:
            graph.kill()
