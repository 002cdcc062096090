"""Each stand-in, through its real driver: it does what the other tests rely on."""

import concurrent.futures
import sys
import time

import numpy as np
import pytest

from tests.rigs.programs import listen, send_tone
from tests.support import wait_until

B210 = {"channels": 2, "rate_hz": 1e6, "frequency_hz": 915e6}
DEEP_QUEUE = ",num_recv_frames=1024"  # so that a busy machine loses nothing


def levels_dbfs(heard):
    return 10 * np.log10([block["powers"] for block in heard["blocks"]])


def test_programs_see_loopback_alone(bench):
    script = "import socket; print([name for _, name in socket.if_nameindex()])"
    assert bench.host().run(command=[sys.executable, "-c", script]).stdout == "['lo']\n"


@pytest.mark.slow
@pytest.mark.realtime
def test_one_b210_hears_another_and_the_primary_when_the_records_say(bench):
    receiver = bench.radio("b210", latency_s=0.02, path_db=-20)
    sender = bench.radio("b210")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        hearing = pool.submit(receiver.call, listen, receiver.uri + DEEP_QUEUE, B210, 4.0)
        sending = pool.submit(sender.call, send_tone, sender.uri, 1e6, 30_000, 0.5, 1.5)
        zero_unix_s = wait_until(lambda: receiver.events("clock_zero_unix_s"))[0]
        onset_unix_s = bench.primary_on(time.time() + 3.3, duration_s=0.1, level_dbfs=-40)
        heard, asked_unix_s = hearing.result(), sending.result()

    (burst,) = sender.bursts()
    assert burst["start_ns"] / 1e9 == pytest.approx(asked_unix_s, abs=2e-3)
    assert burst["end_ns"] - burst["start_ns"] == pytest.approx(30e6, abs=100)
    assert (burst["rms"], burst["peak"]) == pytest.approx((0.5, 0.5), rel=1e-3)

    blocks, levels = heard["blocks"][1:], levels_dbfs(heard)[1:]
    starts_s = zero_unix_s + np.array([block["device_time_ns"] for block in blocks]) / 1e9
    ends_s = starts_s + 4e-3
    assert min([block["read_unix_s"] for block in blocks] - ends_s) > 0.02
    quiet = np.ones(len(blocks), bool)
    for on_s, off_s, level_dbfs in (
        (burst["start_ns"] / 1e9, burst["end_ns"] / 1e9, -26.0),
        (onset_unix_s, onset_unix_s + 0.1, -39.6),  # with the noise
    ):
        inside = (starts_s > on_s) & (ends_s < off_s)
        assert inside.sum() >= 6
        assert levels[inside] == pytest.approx(level_dbfs, abs=0.4)
        quiet &= (ends_s < on_s) | (starts_s > off_s)
    assert levels[quiet] == pytest.approx(-50, abs=0.4)


def test_an_rtl_sdr_hears_the_primary(bench):
    radio = bench.radio("rtlsdr", noise_dbfs=-30)
    bench.primary_on(level_dbfs=-20)
    heard = radio.call(listen, radio.uri, {"rate_hz": 1.024e6, "frequency_hz": 433e6}, 0.2)
    assert np.median(levels_dbfs(heard)) == pytest.approx(-19.6, abs=0.2)


@pytest.mark.realtime
def test_a_hackrf_sends_whole_transfers_behind_its_queue(bench):
    radio = bench.radio("hackrf")
    asked_unix_s = radio.call(send_tone, radio.uri, 4e6, 131_072, 0.5, None, 0.1)
    (burst,) = radio.bursts()
    assert burst["end_ns"] - burst["start_ns"] == pytest.approx(131_072 / 4e6 * 1e9, abs=100)
    assert burst["rms"] == pytest.approx(0.5, abs=0.01)
    assert burst["start_ns"] / 1e9 - asked_unix_s > 2 * 131_072 / 4e6


@pytest.mark.realtime
def test_a_bladerf_sends_at_the_time_asked(bench):
    radio = bench.radio("bladerf")
    asked_unix_s = radio.call(send_tone, radio.uri, 4e6, 10_000, 0.25, 0.3)
    (burst,) = radio.bursts()
    assert burst["start_ns"] / 1e9 == pytest.approx(asked_unix_s, abs=2e-3)
    assert burst["end_ns"] - burst["start_ns"] == pytest.approx(2.5e6, abs=100)
    assert burst["rms"] == pytest.approx(0.25, abs=1e-3)
