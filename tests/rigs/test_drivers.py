"""What the real drivers do that the fake one does not."""

import tomllib

import numpy as np
import pytest

from tests.rigs.programs import listen, send_tone
from tests.support import ROOT, sets


def shipped(name):
    return tomllib.loads((ROOT / "hw_configs" / f"{name}.toml").read_text())["source"]


@pytest.mark.slow
@pytest.mark.realtime
def test_a_b210_on_a_pulse_keeps_unix_time_when_two_channels_halve_its_clock(bench):
    radio = bench.radio("b210")
    settings = {"channels": 2, "rate_hz": 4e6, "frequency_hz": 2.45e9, "lo_offset_hz": 3e6}
    settings |= {"clock_source": "external", "time_source": "external"}
    heard = radio.call(listen, shipped("usrp_b210")["uri"], settings, 0.05)
    assert radio.events("master_clock_hz")[-2:] == [32e6, 16e6]
    assert radio.events("clock_zero_unix_s")[0] == pytest.approx(0, abs=1e-6)
    last = [block for block in heard["blocks"] if block["device_time_ns"]][-1]
    assert 0 < last["read_unix_s"] - last["device_time_ns"] / 1e9 < 0.9
    assert not [warning for warning in heard["warnings"] if "lo_offset_hz" in warning]


@pytest.mark.realtime
def test_an_rtl_sdr_that_loses_nothing_shows_no_gap(bench):
    radio = bench.radio("rtlsdr")
    settings = {"rate_hz": 2.048e6, "stream_args": shipped("rtl_sdr")["stream_args"]}
    heard = radio.call(listen, radio.uri, settings, 0.4)
    assert not any(block["broken"] or block["device_time_ns"] for block in heard["blocks"])
    assert heard["loss_visible"]
    assert heard["warnings"] == []


@pytest.mark.parametrize("meta", ["", ",meta=normal"])
@pytest.mark.realtime
def test_a_bladerf_s_timestamps_are_used_with_two_channels(bench, meta):
    radio = bench.radio("bladerf")
    settings = {"channels": 2, "rate_hz": 1e6, "stream_args": "buffers=512" + meta}
    heard = radio.call(listen, radio.uri, settings, 0.1)
    assert heard["loss_visible"]
    assert set(np.diff([block["device_time_ns"] for block in heard["blocks"][1:]])) == {4_000_000}
    said = [warning.partition(":")[0] for warning in heard["warnings"]]
    assert said == (["meta in source.stream_args does nothing"] if meta else [])


def test_a_bladerf_s_missing_reference_input_names_the_version(bench):
    radio = bench.radio("bladerf")
    flags = sets({"source.clock_source": "ref_in"})
    done = radio.run("calibrate", radio.uri, "--out", "noise.json", *flags, status=2)
    assert "later than 0.4.1" in done.stderr


@pytest.mark.realtime
def test_a_bladerf_that_only_transmits_keeps_time_at_any_rate(bench):
    radio = bench.radio("bladerf")
    asked_unix_s = radio.call(send_tone, radio.uri, 5e6, 10_000, 0.25, 0.3, 0.3)
    (burst,) = radio.bursts()
    assert burst["start_ns"] / 1e9 == pytest.approx(asked_unix_s, abs=2e-3)


@pytest.mark.parametrize(
    ("kind", "name", "channels"), [("bladerf", "bladerf2", 2), ("rtlsdr", "rtl_sdr", 1)]
)
def test_the_shipped_settings_record(bench, kind, name, channels):
    config = ROOT / "hw_configs" / f"{name}.toml"
    done = bench.radio(kind).run("record", "--config", config, "--out", "a", "--duration", 0.02)
    assert "ignores" not in done.stderr
    assert "does nothing" not in done.stderr
    samples = np.fromfile(bench.folder / "a.sigmf-data", np.complex64)
    rate_hz = float(shipped(name)["rate_hz"].removesuffix("MHz")) * 1e6
    assert len(samples) == round(0.02 * rate_hz) * channels


@pytest.mark.slow
def test_a_second_b210_that_is_the_first_by_another_name_is_refused(bench):
    radio = bench.radio("b210", "31AB")
    flags = sets({"transmitter.uri": radio.uri, "transmitter.gain_db": 10})
    flags += sets({"source.rate_hz": 1e6, "source.frequency_hz": 915e6})
    done = radio.run("run", "soapy:driver=uhd,serial=31AB", "--on-air", *flags, status=2)
    assert "open the same radio" in done.stderr
    assert len(radio.emissions()) == 0
