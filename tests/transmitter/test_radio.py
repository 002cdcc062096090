"""Bursts through the real SoapySDR library."""

import contextlib
import time

import numpy as np
import pytest

from sdr_cr.config import load_settings
from sdr_cr.errors import InputError, RunError
from sdr_cr.messages import Timing
from sdr_cr.soapy import drivers
from sdr_cr.soapy.device import Device
from sdr_cr.transmitter import TransmitController
from sdr_cr.transmitter.radio import SoapyTransmitter
from tests.soapy_driver import events, fake_radio, transmissions
from tests.transmitter.decisions import bold, decision, onset

RATE_HZ = 1e5  # so a frame is 200 ms, and the guard ends at 40 ms


class HeldClock:
    """Stands in for `time`, an hour ahead, so that no load on the host makes a burst late."""

    def __init__(self):
        self.now_s = time.time() + 3600
        self.stalls_s = []
        self.step_s = 0

    def time(self):
        return self.now_s + self.step_s

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds + (self.stalls_s.pop(0) if self.stalls_s else 0)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Opens a transmitter; returns it, a burst for it and the clock that it goes by."""

    def open_bench(settings=None, **arguments):
        values = {
            "source.rate_hz": RATE_HZ,
            "source.frequency_hz": 915e6,
            "transmitter.gain_db": 10,
            "transmitter.uri": fake_radio(
                tx_file=tmp_path / "air", log=tmp_path / "log", **arguments
            ),
        }
        loaded = load_settings(None, values | (settings or {}))
        radio = stack.enter_context(contextlib.closing(SoapyTransmitter(loaded)))
        clock = HeldClock()
        monkeypatch.setattr("sdr_cr.transmitter.radio.time", clock)
        asked = decision(rate_hz=RATE_HZ, timing=Timing(frame_start_unix_s=clock.now_s - 0.021))
        if loaded.transmitter.reaction_s:
            asked = bold(
                rate_hz=RATE_HZ, timing=asked.timing, reaction_s=loaded.transmitter.reaction_s
            )
        open_bench.controller = TransmitController(radio.settings)
        return radio, open_bench.controller.decide(asked, *radio.now()), clock

    with contextlib.ExitStack() as stack:
        yield open_bench


@pytest.mark.parametrize("clock", [0, 1], ids=["untimed", "timed"])
def test_a_burst_survives_short_writes_and_ends_in_a_zero(bench, tmp_path, monkeypatch, clock):
    monkeypatch.setattr("sdr_cr.soapy.device.Device.time_ns", lambda _: time.time_ns() + 10**12)
    radio, burst, _ = bench(clock=clock, max_write=300)
    assert radio.send(burst) == burst.sample_count == 15_500
    *pieces, last = transmissions(tmp_path / "air")
    assert np.array_equal(np.concatenate([piece.samples for piece in pieces]), burst.samples())
    assert (list(last.samples), last.ends_burst) == ([0], True)
    assert not any(piece.ends_burst for piece in pieces)
    assert (pieces[0].start_ns == burst.device_time_ns) == bool(clock)


def test_a_stall_in_mid_burst_cuts_the_burst_and_does_not_shift_it(bench):
    radio, burst, clock = bench(clock=0)
    clock.stalls_s = [0, 0.1]  # 50 ms of it is covered by what is queued
    assert radio.send(burst) == pytest.approx(burst.sample_count - 5000, abs=2)


@pytest.mark.parametrize(("clock_runs", "delay_s"), [(0, 0.2), (1, 0.02)])
def test_a_burst_whose_time_has_passed_is_not_sent(bench, tmp_path, clock_runs, delay_s):
    radio, burst, clock = bench(clock=clock_runs)
    clock.sleep(delay_s)
    assert radio.send(burst) == 0
    assert transmissions(tmp_path / "air") == []


def test_the_padding_of_a_long_buffer_is_not_sent_into(bench):
    radio, burst, clock = bench(clock=0, mtu=30_000)
    assert radio.send(burst) == 15_500
    # Zeros follow until 300 ms after its start; a burst 200 ms later would queue behind them.
    object.__setattr__(burst, "start_unix_s", burst.start_unix_s + 0.2)
    clock.sleep(0.01)
    assert radio.send(burst) == pytest.approx(5500, abs=2)


def test_a_burst_that_the_radio_finds_late_is_reported(bench, tmp_path, caplog):
    radio, burst, _ = bench()
    time.sleep(0.03)
    radio.send(burst)
    assert transmissions(tmp_path / "air") == []
    assert "TIME_ERROR. Raise transmitter.lead_s" in caplog.text


def test_an_unplugged_transmitter_ends_the_run(bench, tmp_path):
    radio, burst, _ = bench(clock=0, unplug=tmp_path / "gone")
    (tmp_path / "gone").touch()
    with pytest.raises(RunError, match="STREAM_ERROR"):
        radio.send(burst)


def test_the_transmitters_own_settings_reach_the_radio(bench, tmp_path):
    bench({"transmitter.lo_offset_hz": 1e6, "transmitter.stream_args": "bufflen=8"})
    assert {"offset 1000000.0", "setup 1 bufflen=8"} <= set(events(tmp_path / "log"))


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"transmitter.gain_db": None}, {}, "Set transmitter.gain_db"),
        ({"source.frequency_hz": None}, {}, "Set source.frequency_hz"),
        ({"transmitter.uri": "zmq:5"}, {}, "Write soapy:ARGS"),
        ({"transmitter.gain_db": -20}, {}, "gain of 0 dB, over"),
        ({"source.frequency_hz": 1e6}, {}, "tuned to"),
        ({"transmitter.antenna": "C"}, {}, "no transmitter.antenna"),
        ({"transmitter.clock_source": "gps"}, {}, "no transmitter.clock_source"),
        ({"transmitter.time_source": "gps"}, {}, "no transmitter.time_source"),
        ({"transmitter.shared_clock": True}, {"clock": 0}, "no running clock"),
        ({}, {"tx_channels": 0}, "0 transmit channel"),
    ],
)
def test_a_transmitter_that_is_not_as_asked_is_refused(
    bench, tmp_path, settings, arguments, message
):
    with pytest.raises(InputError, match=message):
        bench(settings, **arguments)
    assert not (tmp_path / "log").exists() or events(tmp_path / "log")[-1] == "close"


@pytest.mark.parametrize("power_scale", [0.0, 0.1])
@pytest.mark.parametrize("reaction_s", [0.002, 0.02])
def test_an_onset_finds_no_more_queued_than_half_the_reaction_time(
    bench, tmp_path, monkeypatch, power_scale, reaction_s
):
    monkeypatch.setattr("sdr_cr.soapy.device.Device.time_ns", lambda _: time.time_ns() + 10**12)
    settings = {"transmitter.reaction_s": reaction_s, "transmitter.margin_s": 0}
    radio, burst, clock = bench(settings)
    measured_s = []

    def watch():  # the onset is published at sample 8000, which is 40 ms into the burst
        if clock.now_s >= burst.start_unix_s + 0.04 and not measured_s:
            asked = onset(onset_sample=8000, onset_power_scale=power_scale)
            measured_s.append(bench.controller.obey(asked, clock.now_s))

    sent = radio.send(burst, watch)
    *pieces, last = transmissions(tmp_path / "air")
    powers = np.abs(np.concatenate([piece.samples for piece in pieces])) ** 2 / 10**-0.6
    loud = np.count_nonzero(powers > 0.99)
    assert 0 < (loud - 4000) / RATE_HZ <= reaction_s / 2 + 1 / RATE_HZ
    assert measured_s == [pytest.approx((loud - 4000) / RATE_HZ, abs=1 / RATE_HZ)]
    assert np.allclose(powers[loud:], power_scale)
    assert sent == len(powers) == pytest.approx(16_000 if power_scale else loud, abs=1)
    assert last.ends_burst


def test_a_radio_with_too_long_a_buffer_for_the_promise_keeps_to_the_underlay_power(bench, caplog):
    settings = {"transmitter.reaction_s": 0.003}
    assert bench(settings, clock=0, mtu=4096)[1].power_scale == 0.2
    assert "needs 41.46 ms of samples queued" in caplog.text
    assert "set it to 0.083" in caplog.text
    assert bench({"transmitter.reaction_s": 0.083}, clock=0, mtu=4096)[1].power_scale == 1


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_clock_step_after_the_decision_does_not_move_its_burst(bench, step_s):
    radio, burst, clock = bench(clock=0)
    clock.step_s = step_s
    assert radio.send(burst) == burst.sample_count
    assert burst.start_unix_s < clock.now_s < burst.end_unix_s


def test_an_open_device_is_used_and_left_open_with_its_clock_as_it_was(tmp_path):
    uri = fake_radio(log=tmp_path / "log")
    values = {"source.rate_hz": RATE_HZ, "source.frequency_hz": 915e6, "transmitter.gain_db": 10}
    settings = load_settings(None, values | {"transmitter.time_source": "external"})
    with contextlib.closing(Device(drivers.device_args(uri.removeprefix("soapy:")))) as device:
        SoapyTransmitter(settings, device).close()
        assert device.call("getTimeSource") == "internal"
        assert events(tmp_path / "log").count("open") == 1
        assert events(tmp_path / "log")[-1] == "close stream"


def test_a_clock_that_runs_at_the_wrong_speed_is_refused(bench, monkeypatch):
    monkeypatch.setattr("sdr_cr.soapy.device.Device.time_ns", lambda _: time.time_ns() * 5 // 4)
    with pytest.raises(InputError, match=r"runs at 1\.2\d times the true speed"):
        bench()
