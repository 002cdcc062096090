"""Sub-bands, on signals and channels that are made in the frequency domain with NumPy alone."""

import json
import re

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_cr import InputError, Receiver, design, load_settings
from sdr_cr.dsp.channeliser import Channeliser
from sdr_cr.frame import builtin_pilot
from tests.support import ROOT, cli, gaussian, records, sets, shared, without_occasion


def narrow(rng, count, centre, width):
    """Return noise of unit density within `width` about `centre`, both in cycles a sample."""
    inside = np.abs(np.fft.fftfreq(count) - centre) < width / 2
    return np.fft.ifft(np.fft.fft(gaussian(rng, count)) * inside)


def listened(tmp_path, x, rate_hz, subbands, **values):
    (0.01 * x).astype(np.complex64).tofile(tmp_path / "x.cf32")
    values = {"frame.duration_s": 1e-3, "band.subbands": subbands} | values
    done = cli(
        "replay", tmp_path / "x.cf32", "--rate", rate_hz, "--listen", "--jsonl", "-", *sets(values)
    )
    found = records(done.stdout)
    return np.array([x["subband_occupancy"] for x in found]), found


@given(st.sampled_from([2, 16, 256]), st.floats(-0.5, 0.5))
def test_a_tone_keeps_its_power_and_stays_in_its_sub_band_or_a_neighbour(subbands, frequency):
    tone = np.exp(2j * np.pi * frequency * np.arange(8 * subbands)).astype(np.complex64)
    shares = np.abs(Channeliser(subbands, 1).split(tone[:, None])[:, 0, 0]) ** 2 / subbands
    distance = np.abs(((np.arange(subbands) + 0.5) / subbands - frequency) % 1 - 0.5) * subbands
    assert shares.sum() == pytest.approx(1, abs=0.05)
    assert shares[distance > 1.5].max(initial=0) < 1e-9


@pytest.mark.slow
def test_a_narrow_signal_at_0_db_is_found_wherever_it_lies(tmp_path):
    """200 kHz in 12.8 MHz: in a sub-band, across an edge, between, at the centre, at the rim."""
    rng, frames, length = np.random.default_rng(0), 200, 12_800
    centres = np.array([10.5, 20, -12.25, 0, -31.4]) / 64
    on = rng.random((len(centres), frames)) < 0.5
    on[:, :40] = False
    x = gaussian(rng, frames * length)
    for centre, when in zip(centres, on, strict=True):
        x += np.repeat(when, length) * narrow(rng, len(x), centre, 1 / 64)
    calls, found = listened(tmp_path, x, 12.8e6, 64, **{"sensing.false_alarm": 0.01})
    touched = np.abs((np.arange(64) + 0.5) / 64 - 0.5 - centres[:, None]) < 0.99 / 64
    for bands, when in zip(touched, on, strict=True):
        assert np.mean((calls[when][:, bands] == "busy").any(axis=1)) >= 0.95
        assert np.mean(calls[~when][:, bands] != "idle") <= 0.01
    assert np.mean([x["occupancy"] != "idle" for x in found[:40]]) <= 0.03
    assert found[0]["noise_dbfs"] == pytest.approx(-40, abs=0.1)


@pytest.mark.slow
def test_a_loud_burst_a_station_and_a_front_end(tmp_path):
    """Roll-off and DC are noise. A steady station is not, and nothing spreads past a neighbour."""
    rng, frames, length = np.random.default_rng(1), 100, 3200
    count, on = frames * length, np.arange(frames) % 4 == 0
    x = gaussian(rng, count) + 3 * narrow(rng, count, -8.5 / 32, 1 / 32)
    x += 100 * 32**0.5 * np.repeat(on, length) * narrow(rng, count, 5.5 / 32, 0.999 / 32)
    x = np.fft.ifft(np.fft.fft(x) / np.sqrt(1 + (np.fft.fftfreq(count) / 0.42) ** 16)) + 4
    calls, found = listened(tmp_path, x, 3.2e6, 32)
    assert set(calls[:, 7]) == set(calls[on, 21]) == {"busy"}
    assert np.mean(np.delete(calls, [6, 7, 8, 20, 21, 22], axis=1) == "idle") > 0.99
    assert np.mean(calls[~on][:, 20:23] == "idle") > 0.98
    for record in found:
        assert record["power_scale"] == min(record["subband_power_scale"]) < 0.2
        assert record["subband_power_scale"][7] < 0.2 < max(record["subband_power_scale"])


@pytest.mark.slow
def test_real_captures_in_sub_bands():
    flags = ("--listen", "--jsonl", "-", *sets({"frame.duration_s": 0.002, "band.subbands": 8}))
    cell = records(cli("replay", shared("captures/lte/lte_1.92Msps.cf32"), *flags).stdout)
    assert "idle" not in {call for x in cell for call in x["subband_occupancy"][2:6]}
    uplink = records(
        cli("replay", shared("captures/nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta"), *flags).stdout
    )
    assert {x["occupancy"] for x in uplink[197:236]} == {"busy"}  # within an annotated burst
    assert np.mean([x["occupancy"] == "idle" for x in uplink[115:175]]) > 0.9  # between two


FRAME, BANDS = 20_000, 8
LINK = {
    "source.rate_hz": 4e6,
    "frame.duration_s": 0.005,
    "sensing.duration_s": 1e-4,
    "sensing.noise_dbfs": -40,
    "band.subbands": BANDS,
}
WINDOW, BURST, DATA = 400, 2400, 3040


def link(frames, spans, lags=(0, 0, 0, 0), seed=0):
    """A primary in sub-band 5 alone, and a secondary whose channels are `lags` samples apart."""
    rng = np.random.default_rng(seed)
    sent = np.concatenate(
        [np.zeros(BURST), builtin_pilot(DATA - BURST), gaussian(rng, FRAME - DATA)]
    )
    h, g = 10 * gaussian(rng, 4), 30 * gaussian(rng, 4)
    own = np.column_stack([np.pad(sent, (lag, 0))[:FRAME] for lag in lags]) * h
    on = np.searchsorted(np.ravel(spans), np.arange(frames * FRAME), "right") % 2
    on = np.convolve(on, np.hanning(65) / 32, "same")  # as a real one's edges are shaped
    x = np.tile(own, (frames, 1)) + np.outer(on * narrow(rng, len(on), 1.5 / 8, 0.4 / 8), g)
    return (0.01 * (x + gaussian(rng, len(on), 4))).astype(np.complex64), sent[DATA:], h


def receive(chunks, values=(), **functions):
    messages, output = [], []
    receiver = Receiver(
        load_settings(None, LINK | dict(values)),
        on_beam=messages.append, on_onset=messages.append, on_output=output.append, **functions,
    )  # fmt: skip
    decisions = [x for chunk in chunks for x in receiver.feed(chunk)]
    return decisions, messages, np.concatenate(output)


def error_db(output, sent):
    return 10 * np.log10(np.mean(np.abs(output - sent) ** 2))


def test_the_output_is_what_was_sent_though_the_channels_lag_and_a_primary_is_on():
    x, sent, h = link(1, [(0, FRAME)], lags=(3, 4, 3, 5))
    (decision,), (beam,), output = receive([x])
    assert [call == "busy" for call in decision.subband_occupancy] == [b == 5 for b in range(8)]
    assert np.linalg.norm(beam.subband_weights, axis=(1, 2)) == pytest.approx(np.ones(8))
    assert error_db(output[:-50], sent[:-50]) < -10 * np.log10(np.vdot(h, h).real) + 3


def test_a_primary_that_comes_on_is_seen_and_nulled_in_its_own_sub_band():
    x, sent, _ = link(2, [(8000, FRAME)])
    (first, second), (_, onset, _), output = receive([x], {"transmitter.reaction_s": 1e-3})
    assert onset.quiet_sample < 8000 < onset.onset_sample < 8000 + 1600
    after = slice(onset.onset_sample - DATA, FRAME - DATA - 50)
    assert error_db(output[after], sent[after]) < -15
    assert min(first.subband_power_scale) == 1
    assert [power < 1 for power in second.subband_power_scale] == [b == 5 for b in range(8)]


def test_a_users_own_functions_work_on_each_sub_band():
    windows, solves = [], []

    def detector(window):
        windows.append(window.shape)
        return np.mean(np.abs(window) ** 2)

    def beamformer(channel, covariance):
        solves.append(channel)
        return np.linalg.solve(covariance, channel)

    def policy(decision):
        return 0.5 if decision.occupancy == "idle" else 0.01

    x, sent, _ = link(1, [(0, FRAME)])
    (decision,), _, output = receive([x], detector=detector, beamformer=beamformer, policy=policy)
    assert set(windows) == {(WINDOW // BANDS - 5, 4)}
    assert len(solves) == BANDS
    assert decision.subband_power_scale == [0.01 if b == 5 else 0.5 for b in range(8)]
    assert error_db(output[:-50], sent[:-50]) < -20


@pytest.mark.slow
@settings(max_examples=6)
@given(st.lists(st.integers(0, 3 * FRAME), max_size=30), st.sampled_from([None, 1e-3]))
def test_results_do_not_depend_on_the_chunks(cuts, reaction_s):
    x = link(3, [(1000, 2000), (30_000, 45_000)], lags=(0, 1, 0, 2))[0]
    results = []
    for chunks in ([x], np.split(x, sorted({*cuts, *range(0, len(x), 997)}))):
        decisions, messages, output = receive(chunks, {"transmitter.reaction_s": reaction_s})
        plain = msgspec.to_builtins(decisions + messages)
        results.append(([without_occasion(m) for m in plain], output.tobytes()))
    assert results[0] == results[1]


@pytest.mark.parametrize("fault", ["lost", "nan", "clipped"])
def test_a_spoilt_window_leaves_no_sub_band_idle_and_the_next_is_sound(fault):
    x = link(2, np.empty((0, 2)))[0]
    receiver = Receiver(load_settings(None, LINK | {"source.full_scale": 0.9}))
    x[100] = {"lost": 0, "nan": np.nan, "clipped": 0.9}[fault]
    decisions = receiver.feed(x[:100]) + (
        receiver.skip(1) if fault == "lost" else receiver.feed(x[100:101])
    )
    first, second = decisions + receiver.feed(x[101:])
    assert "idle" not in first.subband_occupancy
    assert {"lost": "gap", "nan": "invalid", "clipped": "clipped"}[fault] in first.flags
    assert set(second.subband_occupancy) == {"idle"}


def test_a_carrier_on_a_sub_bands_edge_is_never_learned_as_dc():
    values = {
        "source.rate_hz": 8e4,
        "source.channels": 1,
        "frame.duration_s": 0.01,
        "frame.listen": True,
    }
    x = gaussian(np.random.default_rng(0), 300 * 800) + 2 * np.exp(
        2j * np.pi * np.arange(300 * 800) / 4
    )
    decisions = Receiver(load_settings(None, LINK | values | {"sensing.duration_s": None})).feed(
        0.01 * x
    )
    assert {tuple(x.subband_occupancy[5:7]) for x in decisions} == {("busy", "busy")}


@pytest.mark.parametrize(
    "values",
    [{"sensing.duration_s": 1e-5}, {"pilot.samples": 100},
     {"band.subbands": 256, "sensing.duration_s": None},
     {"frame.listen": True, "frame.duration_s": 2e-5}],
    ids=str,
)  # fmt: skip
def test_too_short_a_window_or_pilot_is_refused_with_values_that_do(values):
    with pytest.raises(InputError, match="too short") as refusal:
        design(load_settings(None, LINK | values))
    mends = re.findall(r"([a-z]+\.[a-z_]+) = ([\d.e-]*\d)", str(refusal.value))
    assert len(mends) == 2
    for key, value in mends:
        assert design(load_settings(None, LINK | values | {key: value})).rate > 0


def test_a_count_that_is_no_power_of_two_is_refused():
    with pytest.raises(InputError, match="Use 8 or 16"):
        load_settings(None, {"band.subbands": 12})


def test_one_band_names_the_setting_when_the_channel_is_far_from_flat(caplog):
    values = {"band.subbands": 1, "pilot.samples": DATA - BURST}
    receive([link(21, np.empty((0, 2)))[0]], values)
    assert "band.subbands" not in caplog.text
    receive([link(21, np.empty((0, 2)), lags=(0, 1, 0, 1))[0]], values)
    assert "Set band.subbands = 16" in caplog.text


def test_a_released_calibration_opens():
    released = ROOT / "tests" / "released" / "1"
    radio = json.loads((released / "calibration.json").read_text())
    values = {
        "band.subbands": 2,
        "frame.listen": True,
        "frame.duration_s": 400 / radio["radio"]["rate_hz"],
    }
    values |= {
        "source.rate_hz": radio["radio"]["rate_hz"],
        "source.channels": radio["radio"]["channels"],
    }
    root = np.linalg.cholesky(np.array(radio["noise"]["covariance"]) @ [1, 1j])
    receiver = Receiver(
        load_settings(None, values | {"sensing.calibration": released / "calibration.json"})
    )
    x = gaussian(np.random.default_rng(0), 20 * 400, len(root)) @ root.T
    assert receiver.feed(x)[-1].subband_occupancy == ["idle", "idle"]


@pytest.mark.slow
def test_a_recordings_annotations_have_frequency_edges(tmp_path):
    import sigmf

    values = {
        "source.rate_hz": 2e5,
        "source.frequency_hz": 1e9,
        "band.subbands": 4,
        "primary.activity": 1,
    }
    flags = ("--frames", 3, "--publish", "tcp://127.0.0.1:*", "--record", tmp_path / "run")
    cli("run", "sim:", *flags, *sets(values | {"frame.duration_s": 0.1}))
    recording = sigmf.fromfile(tmp_path / "run.sigmf-meta")
    recording.validate()
    edges = {
        (x["core:freq_lower_edge"], x["core:freq_upper_edge"])
        for x in recording.get_annotations()
        if x["core:label"] == "busy sub-bands"
    }
    assert edges == {(1e9 - 1e5, 1e9 + 1e5)}
