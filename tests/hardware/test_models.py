"""The command, over models of the drivers that have no stand-in. See soapy_driver/models.cpp."""

import json

import numpy as np
import pytest

from tests.soapy_driver import events, transmissions, with_models
from tests.support import ROOT, cli, free_endpoint, records, sets, started, wait_until

# Slow and roomy, so that a busy host costs bursts but breaks no margin.
RATE_HZ, FRAME_S, SENSING_S, GUARD_S = 2e5, 0.2, 0.02, 0.04
BAND = {"source.rate_hz": RATE_HZ, "source.frequency_hz": 915e6}
LOOP = BAND | {
    "frame.duration_s": FRAME_S,
    "frame.guard_s": GUARD_S,
    "sensing.duration_s": SENSING_S,
    "sensing.noise_dbfs": -50,
    "transmitter.gain_db": 10,
}
TWO_USRPS = "soapy:driver=uhd,addr0=127.0.0.2,addr1=127.0.0.3,log=log"


@pytest.fixture
def command(tmp_path):
    def run(*arguments, settings=None, status=0):
        flags = sets(settings or {})
        return cli(*arguments, *flags, status=status, cwd=tmp_path, env=with_models())

    return run


@pytest.fixture
def on_air(command):
    def run(uri, *flags, settings=LOOP, frames=15, status=0):
        ends = "--publish", free_endpoint(), "--frames", frames
        return command("run", uri, "--on-air", *ends, *flags, settings=settings, status=status)

    return run


@pytest.fixture
def record(command):
    def run(uri, settings=BAND, status=0):
        flags = "--out", "heard", "--duration", 0.01
        return command("record", uri, *flags, settings=settings, status=status).stderr

    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "check"])
def test_two_plutos_in_one_process_are_refused_before_the_second_opens(command, tmp_path, name):
    first = "soapy:driver=plutosdr,uri=ip:127.0.0.2,log=log,tx_file=air"
    settings = LOOP | {"transmitter.uri": "soapy:driver=plutosdr,uri=ip:127.0.0.3"}
    brief = ["--duration", 0.5] if name == "check" else ["--frames", 5]
    said = command(name, first, "--on-air", *brief, settings=settings, status=2).stderr
    assert "`sdr-cr transmit --on-air`" in said
    opened = [event for event in events(tmp_path / "log") if event in ("open", "close")]
    assert opened == ["open", "close"] * (2 if name == "check" else 1)
    assert not (tmp_path / "air").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "second"),
    [
        ("lime", "lime,latency=0"),  # SoapySDR hands the open radio out again
        ("lime,serial=1D3A", "limesuiteng,serial=1D3A"),  # only the serial number tells
    ],
)
def test_a_second_radio_that_is_the_first_is_refused(on_air, tmp_path, source, second):
    settings = LOOP | {"transmitter.uri": f"soapy:driver={second},tx_file=air"}
    said = on_air(f"soapy:driver={source},tx_file=air", settings=settings, status=2).stderr
    assert "open the same radio" in said
    assert not (tmp_path / "air").exists()


def test_a_pluto_s_hostname_does_not_open_the_one_on_usb(record, tmp_path):
    record("soapy:driver=plutosdr,hostname=127.0.0.2,log=log")
    assert "uri ip:127.0.0.2" in events(tmp_path / "log")


@pytest.mark.slow
@pytest.mark.realtime
@pytest.mark.parametrize("write", ["full", "end"])
def test_a_pluto_s_failed_write_is_an_error(on_air, write):
    done = on_air(f"soapy:driver=plutosdr,broken={write}", frames=100, status=1)
    assert "error: A write to the transmitter failed" in done.stderr
    assert write == "end" or " 0 bursts sent" in done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.realtime
def test_one_pluto_runs_both_ways_at_its_starting_settings(on_air, tmp_path):
    settings = {"transmitter.gain_db": 10, "sensing.noise_dbfs": -50}
    config = "--config", ROOT / "hw_configs" / "pluto.toml"
    done = on_air("soapy:driver=plutosdr,tx_file=air", *config, settings=settings)
    assert "does nothing" not in done.stderr
    assert transmissions(tmp_path / "air")[-1].ends_burst


def check_stamped_bursts(folder, rate_hz):
    """Return how many frames had a burst. Every sample must be where its frame allows it."""
    noted = events(folder / "log")
    assert "unstamped packet" not in noted
    assert noted.index("activate") < noted.index("activate transmitter")
    zero_ns = next(int(event.split()[1]) for event in noted if event.startswith("start_ns"))
    frames = records((folder / "run.jsonl").read_text())
    stamped = next(x for x in frames if "device_time_ns" in x["timing"])
    length = stamped["frame_samples"]
    zero_ns += stamped["timing"]["device_time_ns"] - round(1e9 * stamped["start_sample"] / rate_hz)
    decided, used = {x["frame"]: x for x in frames}, set()
    for piece in transmissions(folder / "air"):
        frame, first = divmod(round((piece.start_ns - zero_ns) * rate_hz / 1e9), length)
        assert first >= decided[frame]["sensing_samples"] + decided[frame]["guard_samples"]
        assert first + len(piece.samples) <= length
        assert np.abs(piece.samples).max() ** 2 <= 1.01 * 10**-0.6 * decided[frame]["power_scale"]
        used.add(frame)
    return len(used)


@pytest.mark.slow
@pytest.mark.realtime
@pytest.mark.parametrize(("driver", "channels"), [("lime", 1), ("lime", 2), ("limesuiteng", 2)])
def test_one_lime_runs_both_ways_with_every_packet_stamped(on_air, tmp_path, driver, channels):
    uri = f"soapy:driver={driver},channels={channels},log=log,tx_file=air"
    done = on_air(uri, "--jsonl", "run.jsonl", frames=20)
    assert check_stamped_bursts(tmp_path, RATE_HZ) >= 10, done.stderr
    assert "UNDERFLOW" not in done.stderr


@pytest.mark.slow
@pytest.mark.realtime
@pytest.mark.parametrize("driver", ["lime", "limesuiteng"])
def test_one_lime_runs_both_ways_at_its_starting_settings(on_air, tmp_path, driver):
    settings = {"transmitter.gain_db": 10, "sensing.noise_dbfs": -50}
    flags = "--config", ROOT / "hw_configs" / "limesdr.toml", "--jsonl", "run.jsonl"
    uri = f"soapy:driver={driver},log=log,tx_file=air"
    done = on_air(uri, *flags, settings=settings, frames=100)
    assert check_stamped_bursts(tmp_path, 5e6) > 0, done.stderr
    assert ("alignPhase in source.stream_args does nothing" in done.stderr) == (driver != "lime")


@pytest.mark.slow
@pytest.mark.realtime
@pytest.mark.parametrize("driver", ["lime", "limesuiteng"])
def test_a_lime_that_only_sends_goes_by_the_host_s_clock(command, tmp_path, driver):
    settings = LOOP | {"transmitter.uri": f"soapy:driver={driver},log=log,tx_file=air"}
    shared = settings | {"transmitter.shared_clock": True}
    assert "no running clock" in command("transmit", "--on-air", settings=shared, status=2).stderr
    endpoint, options = free_endpoint(), {"cwd": tmp_path, "env": with_models()}
    with (
        started("transmit", endpoint, "--on-air", *sets(settings), **options) as transmit,
        started("run", "sim:", "--publish", endpoint, *sets(LOOP), **options),
    ):
        wait_until(lambda: transmissions(tmp_path / "air") or transmit.poll() is not None)
        transmit.terminate()
        assert transmit.wait(60) == 0, transmit.stderr.read()
    assert "unstamped packet" in events(tmp_path / "log")


def test_limesuiteng_is_searched_on_usb(command):
    radios = json.loads(command("devices", "--json").stdout)["radios"]
    assert "soapy:driver=limesuiteng,serial=F001" in [radio["source"] for radio in radios]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "settings", "references"),
    [
        ("", {}, "external external"),
        ("", {"source.clock_source": "gpsdo", "source.time_source": "gpsdo"}, "gpsdo gpsdo"),
        (",time_source=gpsdo", {"source.clock_source": "external"}, "external gpsdo"),
    ],
    ids=["by default", "by the settings", "by the arguments"],
)
def test_two_usrps_open_with_both_boards_locked(record, tmp_path, more, settings, references):
    said = record(TWO_USRPS + more, BAND | {"source.gain_db": 20} | settings)
    noted = events(tmp_path / "log")
    assert f"board 1 {references}" in noted
    assert noted.index("time set at PPS") < noted.index("activate timed")
    assert noted.count("dc removal on") == 8
    assert "gain of" not in said  # the model takes no gain while any channel's AGC is on
    assert (tmp_path / "heard.sigmf-data").stat().st_size == 8 * 8 * round(0.01 * RATE_HZ)


@pytest.mark.parametrize(
    ("more", "settings", "status", "words"),
    [
        ("", {"source.time_source": "internal"}, 2, 'set source.time_source = "external"'),
        (",unlocked=ref_locked", {}, 1, "does not lock to source.clock_source = 'external'"),
        (",unplug=.", {}, 1, "Check each board's address"),
        (",ignore=arguments", {}, 0, "These USRPs ignore clock_source=external"),
    ],
)
def test_two_usrps_that_are_not_locked_are_named(record, more, settings, status, words):
    assert words in record(TWO_USRPS + more, BAND | settings, status)


@pytest.mark.parametrize("rate_hz", [2.5e6, 2e6])
def test_an_airspy_shows_its_losses_and_its_true_rates_are_named(record, rate_hz):
    said = record("soapy:driver=airspy", {"source.rate_hz": rate_hz})
    assert "cannot be seen" not in said
    assert ("one of 10000000, 2500000" in said) == (rate_hz == 2e6)
