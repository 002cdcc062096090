"""The SoapySDR source, through the real library, against each quirk of the real drivers."""

import json
import time
from contextlib import closing

import numpy as np
import pytest

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError, RunError
from sdr_cr.soapy import drivers
from sdr_cr.soapy.device import Device, Stream
from sdr_cr.soapy.library import RX, TX
from sdr_cr.sources.live import open_live
from tests.soapy_driver import events, fake_radio
from tests.sources.live.reading import assert_grid_true, breaks, joined, ramp, read, read_until
from tests.support import gaussian

RAMP = ramp(200_000, 2)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def radio(tmp_path, log):
    """Opens a radio that plays `RAMP` at 1 MHz; `like` takes on a real driver's quirks."""
    RAMP.tofile(tmp_path / "ramp.cf32")
    sources = []

    def open_radio(settings=None, like=None, **arguments):
        arguments = {"file": tmp_path / "ramp.cf32", "log": log} | arguments
        if like:
            arguments["remote:driver"] = like
        sources.append(open_live(fake_radio(**arguments), SourceSettings(**settings or {})))
        return sources[-1]

    yield open_radio
    for source in sources:
        source.close()


def test_settings_are_read_back_and_stable_between_opens(radio, log):
    settings = {
        "rate_hz": 2e6,
        "frequency_hz": 915e6,
        "gain_db": [10, 20],
        "antenna": ["A", "B"],
        "bandwidth_hz": 1.5e6,
        "lo_offset_hz": 1.25e6,
        "clock_source": "external",
        "stream_args": "buflen=16",
    }
    source = radio(settings)
    source.close()
    assert json.loads(json.dumps(source.info.radio)) == {
        "driver": "fake",
        "hardware": "FakeRadio",
        "serial": "F001",
        "frequency_hz": 915e6,
        "lo_offset_hz": 1.25e6,
        "rate_hz": 2e6,
        "bandwidth_hz": 1.5e6,
        "gains_db": [10, 20],  # the driver ignores a gain while any channel's AGC is on
        "antennas": ["A", "B"],
    }
    assert source.info.versions["SoapySDR fake"] == "1.0"
    assert {"offset 1250000.0", "dc removal on", "setup 2 buflen=16"} <= set(events(log))
    assert radio(settings).info == source.info


def test_one_stream_starts_at_the_first_read_and_stops_at_close(radio, log):
    source = radio()
    assert "activate" not in events(log)
    read(source, 10)
    source.close()
    assert [e for e in events(log) if not e.startswith(("dc", "start_ns"))] == [
        *("open", "setup 2", "activate", "deactivate", "close stream", "close")
    ]


@pytest.mark.parametrize(
    ("settings", "arguments", "error", "message"),
    [
        ({"channels": 2}, {"channels": 1}, InputError, "offers 1 receive channel"),
        ({"gain_db": [1, 2, 3]}, {}, InputError, "3 values for 2"),
        ({"antenna": "nope"}, {}, InputError, "Choose one of A, B"),
        ({"antenna": "B"}, {"ignore": "antenna"}, InputError, "kept 'A'"),
        ({"clock_source": "ref_in"}, {}, InputError, "internal, external"),
        ({"clock_source": "external"}, {"ignore": "clock"}, InputError, "kept 'internal'"),
        ({"rate_hz": 1e9}, {}, InputError, "source.rate_hz.*rate out of range"),
        ({"frequency_hz": 1e6}, {}, InputError, "tuned to 50,000,000 Hz"),
        ({"frequency_hz": 1e8, "lo_offset_hz": 1e6}, {"mixer": 0}, InputError, "no digital mixer"),
        ({"lo_offset_hz": 1e6}, {}, InputError, "needs source.frequency_hz"),
        ({}, {"ignore": "agc"}, RunError, "Automatic gain stays on"),
        ({"stream_args": "refuse=1"}, {}, RunError, "cannot stream 2 channel"),
        ({"clock_source": "external"}, {"unlocked": "ref_locked"}, RunError, "does not lock to"),
        ({"frequency_hz": 1e8}, {"unlocked": "lo_locked"}, RunError, "oscillator of channel 0"),
    ],
)
def test_a_setting_that_does_not_take_is_refused(
    radio, log, monkeypatch, settings, arguments, error, message
):
    monkeypatch.setattr("sdr_cr.soapy.tuning._LOCK_WAIT_S", 0.02)
    with pytest.raises(error, match=message):
        radio(settings, **arguments)
    assert events(log)[-1] == "close"


def test_a_rounded_rate_and_a_clamped_gain_are_reported(radio, caplog):
    info = radio({"rate_hz": 1.04e6, "gain_db": 70}, rate_step=1e5).info
    assert (info.rate_hz, info.radio["gains_db"]) == (1e6, [60, 60])
    assert "samples at 1000000 Hz" in caplog.text
    assert "gain of 60 dB, not the 70" in caplog.text


@pytest.mark.parametrize(
    ("uri", "message"),
    [
        ("soapy:", "names no driver"),
        ("soapy:serial=1", "names no driver"),
        ("soapy:fake", "key=value"),
        ("soapy:driver=nonesuch", "no driver 'nonesuch'"),
        ("capture.cf32", "not a live source"),
    ],
)
def test_a_bad_source_is_refused_before_any_search(monkeypatch, uri, message):
    fake_radio()
    monkeypatch.setattr(drivers, "find", pytest.fail)
    with pytest.raises(InputError, match=message):
        open_live(uri, SourceSettings())


def test_an_absent_radio_is_a_failure_with_the_drivers_words(radio):
    with pytest.raises(RunError, match=r"no such device.*Check its cable"):
        radio(unplug=__file__)


@pytest.mark.parametrize("wanted", [1, 777, 10**7])
def test_short_reads_are_gathered_up_to_what_is_wanted(radio, wanted):
    blocks = read(radio(max_read=100, paced=0), min(20 * wanted, 20_000), wanted)
    assert np.array_equal(joined(blocks), RAMP[: len(joined(blocks))])
    assert max(len(block.samples) for block in blocks) == min(wanted, 4000)
    assert not breaks(blocks)


def test_fewer_channels_than_the_radio_has(radio):
    assert np.array_equal(joined(read(radio({"channels": 1}), 1000))[:1000], RAMP[:1000, :1])


def test_uhd_gets_a_timed_start_and_time_to_settle(radio, log):
    blocks = read(radio(like="uhd", timed_start=1), 10)
    assert "activate" not in events(log)
    assert blocks[0].samples[0, 0] == 100_000
    assert not breaks(blocks)


def test_an_unknown_driver_that_refuses_to_start_at_once_gets_a_timed_start(radio, log):
    assert_grid_true(read(radio(timed_start=1), 10))
    assert [e for e in events(log) if e.startswith("activate")][:2] == [
        "activate",
        "activate timed",
    ]


def test_a_late_timed_start_is_tried_again_further_ahead(radio, log):
    blocks = read(radio(timed_start=1, command_delay_s=0.2), 10)
    assert events(log).count("activate timed") >= 2
    assert events(log).count("open") == 1
    assert not breaks(blocks)


def test_a_start_that_fails_by_its_return_value_is_an_error(radio):
    with pytest.raises(RunError, match=r"does not start.*NOT_SUPPORTED"):
        radio(activate_code=-5, clock=0).read(1)


@pytest.mark.parametrize("code", [-4, -3, 0], ids=["overflow", "corruption", "unreported"])
def test_timestamps_measure_a_loss_exactly(radio, log, caplog, code):
    source = radio(drops="2500:1234;7000:50", drop_code=code, max_read=300)
    blocks = read(source, 10_000)
    assert source.info.loss_visible
    assert [(b.lost_samples, b.gap) for b in breaks(blocks)] == [(1234, False), (50, False)]
    assert_grid_true(blocks)
    start_ns = next(int(e.split()[1]) for e in events(log) if e.startswith("start_ns"))
    for block in blocks[1:]:
        assert block.device_time_ns == start_ns + 1000 * int(block.samples[0, 0].real)
    assert "1234 lost samples" in caplog.text


def test_stale_times_between_sparse_timestamps_are_ignored(radio):
    blocks = read(radio(stamps="sparse", max_read=250, drops="6000:500", drop_code=0), 10_000)
    assert [block.lost_samples for block in breaks(blocks)] == [500]
    assert blocks[-1].device_time_ns is not None


def test_an_overflow_with_no_timestamps_is_a_gap_of_estimated_length(radio):
    source = radio(like="rtlsdr", stamps="none", clock=0, drops="105000:80000")
    blocks = read(source, 10_000)
    assert source.info.loss_visible
    (after,) = (block for block in blocks if block.samples[0, 0].real == 185_000)
    assert after.gap
    assert all(block.device_time_ns is None for block in blocks)
    assert all(np.all(np.diff(block.samples[:, 0].real) == 1) for block in blocks)


def test_a_clock_counted_on_the_host_is_not_given_as_device_time(radio):
    blocks = read(radio(like="rtlsdr", paced=0), 5000)
    assert all(block.device_time_ns is None for block in blocks)


def test_an_overflow_storm_is_survived_and_reported_once_with_versions(radio, caplog):
    drops = ";".join(f"{at}:10" for at in range(2000, 20_000, 500))
    blocks = read(radio(drops=drops), 20_000)
    assert len(breaks(blocks)) == 36
    assert_grid_true(blocks)
    (report,) = (message for message in caplog.messages if "OVERFLOW" in message)
    assert "SoapySDR fake 1.0" in report


def test_a_constant_timestamp_is_no_gap_and_makes_loss_invisible(radio, caplog):
    source = radio(stamps="constant", paced=0)
    blocks = read(source, 10_000)
    assert not breaks(blocks)
    assert all(block.device_time_ns is None for block in blocks)
    assert not source.info.loss_visible
    assert "cannot be seen" in caplog.text


def test_junk_timestamps_stop_being_trusted(radio, caplog):
    source = radio(stamps="junk", paced=0)
    blocks = read(source, 50_000)
    assert 1 <= len(breaks(blocks)) <= 3
    assert all(block.gap and block.lost_samples < 30e6 for block in breaks(blocks))
    assert all(block.device_time_ns is None for block in blocks)
    assert not source.info.loss_visible
    assert "make no sense" in caplog.text


def test_a_clock_that_is_set_once_is_trusted_again(radio):
    source = radio(stamps="step", paced=0)
    blocks = read(source, 20_000)
    (after,) = breaks(blocks)
    assert (after.gap, after.device_time_ns) == (True, None)
    assert blocks[-1].device_time_ns < blocks[1].device_time_ns
    assert source.info.loss_visible


@pytest.mark.parametrize(
    ("driver", "stream_args", "channels", "visible"),
    [
        ("plutosdr", "", 1, False),
        ("bladerf", "", 2, False),
        ("bladerf", "meta=meta", 2, True),
        ("bladerf", "", 1, True),
        ("lime", "", 2, True),
        (None, "", 2, False),
    ],
)
def test_invisible_loss_is_said_at_open(radio, caplog, driver, stream_args, channels, visible):
    settings = {"stream_args": stream_args, "channels": channels}
    source = radio(settings, like=driver, clock=0, stream_key="meta")
    assert source.info.loss_visible == visible
    assert ("cannot be seen" in caplog.text) != visible


@pytest.mark.parametrize("ignored", ["offset", "nothing"], ids=["as a LimeSDR", "as a USRP"])
def test_an_oscillator_that_ignores_its_offset_is_reported(radio, caplog, ignored):
    radio({"frequency_hz": 915e6, "lo_offset_hz": -3e6}, like="lime", ignore=ignored)
    assert ("lime driver ignores source.lo_offset_hz" in caplog.text) == (ignored == "offset")


@pytest.mark.parametrize("direction", [RX, TX], ids=["receive", "transmit"])
def test_a_pluto_has_a_buffer_length_only_to_receive(caplog, direction):
    uri = fake_radio(**{"remote:driver": "plutosdr"})
    with closing(Device(drivers.device_args(uri.removeprefix("soapy:")))) as device:
        Stream(device, direction, 1, {"bufflen": "8192"}).close()
    assert ("bufflen in transmitter.stream_args does nothing" in caplog.text) == (direction == TX)


def test_soapyremote_reports_overflows_only_over_tcp():
    args = {"driver": "remote", "remote:driver": "uhd"}
    assert drivers.quirks(args, {"remote:prot": "tcp"}, 2).reports_overflow
    assert not drivers.quirks(args, {}, 2).reports_overflow
    assert drivers.quirks(args, {}, 2).timed_start
    assert not drivers.quirks(args, {}, 1).timed_start


def test_unreported_loss_shows_against_the_clock(radio, caplog, monkeypatch):
    monkeypatch.setattr("sdr_cr.sources.live.timeline._WINDOW_S", 0.1)
    source = radio(stamps="none", clock=0, drops="300000:400000", drop_code=0)
    blocks = read_until(source, lambda got: sum(b.lost_samples for b in got) > 200_000, 4000)
    assert all(block.gap for block in breaks(blocks))
    assert "short of the clock" in caplog.text


@pytest.mark.parametrize("code", [-1, 0, -2], ids=["timeouts", "empty reads", "errors"])
def test_an_unplugged_radio_gives_empty_blocks_and_is_reopened(
    radio, tmp_path, log, caplog, monkeypatch, code
):
    monkeypatch.setattr("sdr_cr.sources.live.reopening._RETRY_S", 0.02)
    plug = tmp_path / "unplugged"
    source = radio({"timeout_s": 0.1, "gain_db": 12}, unplug=plug, dead_code=code)
    read(source, 5000)
    plug.touch()
    assert read_until(source, lambda _: "Still trying" in caplog.text) == []
    plug.unlink()
    first, *rest = read(source, 3000)
    assert (first.gap, first.reopened, first.retuned) == (True, True, False)
    assert first.lost_samples > 50_000
    assert not any(block.reopened for block in rest)
    assert events(log).count("open") == events(log).count("close") + 1 == 2
    assert "hasGainMode while streaming" not in events(log)


def test_a_radio_is_not_reopened_as_the_one_that_transmits(radio, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("sdr_cr.sources.live.reopening._RETRY_S", 0.02)
    plug = tmp_path / "unplugged"
    source = radio({"timeout_s": 0.01}, unplug=plug, dead_code=0)
    sender = {"driver": "fake", "serial": "SENDS"}
    with closing(Device(sender, beside=source.device)):
        plug.touch()
        read_until(source, lambda _: "Still trying" in caplog.text)
        monkeypatch.setattr(drivers, "find", lambda _: [sender])  # all that a search now finds
        plug.unlink()
        assert read_until(source, lambda got: got or "open the same radio" in caplog.text) == []


def test_a_driver_that_hangs_after_an_error_is_not_read_again(radio, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(drivers, "quirks", lambda *_: drivers.Quirks(hangs_on_failure=True))
    plug = tmp_path / "unplugged"
    source = radio({"timeout_s": 3600}, unplug=plug, dead_code=-2)
    assert_grid_true(read(source, 5000))
    plug.touch()
    source.read(1000)
    assert "The link to the radio has failed. Opening it again." in caplog.text
    plug.unlink()
    assert read(source, 1000)[0].reopened


def test_a_read_that_never_returns_ends_the_run(radio, monkeypatch):
    monkeypatch.setattr(drivers, "quirks", lambda *_: drivers.Quirks(hangs_on_failure=True))
    monkeypatch.setattr("sdr_cr.soapy.device._HUNG_READ_S", 0.2)
    source = radio(hang=1, serial="never closed")
    with pytest.raises(RunError, match=r"no longer returns.*start again"):
        read(source, 5000)


def test_closing_while_the_radio_is_gone_ends_the_retries(radio, tmp_path, log, caplog):
    plug = tmp_path / "unplugged"
    source = radio({"timeout_s": 0.01}, unplug=plug, dead_code=0)
    plug.touch()
    read_until(source, lambda _: "Still trying" in caplog.text)
    source.close()
    plug.unlink()
    time.sleep(0.6)
    assert events(log).count("open") == events(log).count("close") == 1


def test_a_weak_channel_is_named(radio, tmp_path, caplog):
    noise = gaussian(np.random.default_rng(0), 2000, 3) * [0.1, 0.001, 0.1]
    noise.astype(np.complex64).tofile(tmp_path / "weak.cf32")
    read(radio(file=tmp_path / "weak.cf32", channels=3), 2000)
    assert [m[:9] for m in caplog.messages if "weaker" in m] == ["Channel 1"]


def test_a_pulse_per_second_sets_the_clock_to_unix_time(radio):
    source = radio({"time_source": "external"}, clock_offset_s=-12345)
    assert abs(read(source, 3000)[-1].device_time_ns / 1e9 - time.time()) < 30
