"""Idle must mean idle, and clean noise must still be idle."""

import numpy as np
import pytest
from scipy import signal, stats

from sdr_cr import InputError, Receiver, load_settings
from tests.bands import FRAME, NOISE, PINNED, band, calls, hear, listener, measured
from tests.noise.signals import carrier, fm, front_end, ofdm, station
from tests.support import gaussian


def draw_signal(rng, count):
    frequency = rng.uniform(-0.3, 0.3)
    return [
        lambda: carrier(count, frequency),
        lambda: fm(rng, count, frequency, rng.uniform(0.001, 0.03)),
        lambda: ofdm(rng, count, 64, 16, rng.uniform(0.2, 0.7)),
        lambda: station(rng, count, frequency, rng.uniform(0.02, 0.05)),
        lambda: gaussian(rng, count),
    ][rng.integers(5)]()


@pytest.mark.slow
def test_drawn_bands_are_never_idle_under_a_signal_and_keep_their_false_alarm_rate():
    alarms = quiet_frames = 0
    for seed in range(16):
        rng = np.random.default_rng(seed)
        channels, frames = rng.choice([1, 1, 2, 4]), 160
        x = gaussian(rng, (frames + 60) * FRAME, channels)
        busy = np.zeros(frames + 60, bool)
        for start in rng.integers(60, frames + 40, 5):  # the first 60 frames are quiet
            length = rng.integers(1, 20)
            steering = np.exp(2j * np.pi * rng.random(channels)) * 10 ** (rng.uniform(6, 25) / 20)
            x[start * FRAME :][: length * FRAME] += np.outer(
                draw_signal(rng, length * FRAME), steering
            )
            busy[start : start + length] = True
        if rng.random() < 0.6:
            x = front_end(x, rng.uniform(0.7, 0.95))
        if rng.random() < 0.5:
            step = rng.uniform(0.2, 1)
            x = step * np.round(np.ascontiguousarray(x).view(float) / step).view(complex)
        x = 1e-3 * x.reshape(-1, FRAME, channels)
        # The reference is the quiet stretch, or is sought in the whole band, or is pinned.
        pinned = {"sensing.noise_dbfs": 10 * np.log10(np.var(x[:60]))} if seed % 3 == 2 else {}
        noise = [x[:60], x, None][seed % 3]
        receiver = listener(channels, noise, sensing__false_alarm=0.01, **pinned)
        called = calls(hear(receiver, x))
        assert "idle" not in called[busy], seed
        alarms += np.sum(called[20:][~busy[20:]] != "idle")
        quiet_frames += np.sum(~busy[20:])
    assert alarms <= stats.binom.ppf(0.999, quiet_frames, 0.01)


@pytest.mark.parametrize(
    ("channels", "frequency", "width", "values"),
    [
        (1, 0.13, 0.004, {}),
        (1, -0.02, 0.002, PINNED),
        (1, 0.4961, 0.004, PINNED),
        (3, -0.27, 0.004, {}),
        (2, 0.2, 0.004, {"sensing.detector": "eigenvalue", "sensing.false_alarm": 1e-12}),
    ],
)
def test_a_narrow_burst_under_the_energy_threshold_is_busy(channels, frequency, width, values):
    rng, frame, count = np.random.default_rng(0), 5000, 60
    busy = np.arange(count) % 20 >= 12
    # It is 15 dB over the noise in its own band, and adds a tenth to the whole.
    burst = fm(rng, count * frame, frequency, width / 4) * busy.repeat(frame) * (32 * width) ** 0.5
    x = NOISE * (gaussian(rng, count * frame, channels) + burst[:, None])
    decisions = hear(measured(channels, frame__duration_s=0.005, **values), x)
    assert list(calls(decisions)) == ["busy" if on else "idle" for on in busy]
    assert "sensing.detector" in values or decisions[12].flags == ["narrowband"]


@pytest.mark.parametrize(("channels", "frame"), [(1, 64), (1, 700), (4, 256), (2, 3000)])
def test_noise_from_a_real_front_end_is_never_a_narrow_signal(channels, frame):
    x = NOISE * front_end(gaussian(np.random.default_rng(0), 400_000, channels))
    for noise, values in ((x[:50_000], {}), (None, PINNED)):
        receiver = listener(channels, noise, frame__duration_s=frame / 1e6, **values)
        assert not any("narrowband" in x.flags for x in receiver.feed(x[: 1500 * frame]))


def test_a_steady_narrow_signal_is_not_learned_and_is_named(caplog):
    x = band([0] * 2200) + 0.36 * NOISE * carrier(2200 * FRAME, 0.125).reshape(-1, FRAME, 1)
    called = calls(hear(measured(sensing__false_alarm=1e-6), x))
    assert set(called) == {"busy"}
    assert "narrow signal stands at +125.0 kHz" in caplog.text


def sending(x, **values):
    """The calls of a receiver that has short windows and 20 ms frames, at 100 kS/s."""
    values |= {"source.rate_hz": 1e5, "source.channels": 2, "sensing.duration_s": 0.001}
    return calls(
        Receiver(load_settings(None, values | PINNED | {"pilot.samples": 0})).feed(NOISE * x)
    )


@pytest.mark.parametrize("first_frame", [0, 20])
@pytest.mark.parametrize("offset_hz", [50, -100, 37, 1500])
def test_a_carrier_with_one_phase_in_every_window_is_not_learned_as_dc(offset_hz, first_frame):
    count = 200 * 2000
    tone = 10**0.5 * carrier(count, offset_hz / 1e5) * (np.arange(count) >= 2000 * first_frame)
    called = sending(gaussian(np.random.default_rng(0), count, 2) + tone[:, None])
    assert "idle" not in called[first_frame:]
    assert set(called[40:]) == {"busy"}


@pytest.mark.parametrize("first_frame", [0, 20])
def test_a_slow_carrier_is_never_idle_in_planned_windows(first_frame):
    count = 150 * 20_000
    tone = 10**0.5 * carrier(count, 50 / 1e6) * (np.arange(count) >= 20_000 * first_frame)
    x = NOISE * (gaussian(np.random.default_rng(0), count, 2) + tone[:, None])
    settings = load_settings(None, PINNED | {"source.rate_hz": 1e6, "source.channels": 2})
    decisions = Receiver(settings).feed(x)
    assert len({decision.sensing_samples for decision in decisions}) > 1
    assert "idle" not in calls(decisions)[first_frame:]
    assert set(calls(decisions)[20:]) == {"busy"}


def test_a_true_dc_offset_is_taken_up_at_the_start_and_after_a_step():
    x = gaussian(np.random.default_rng(0), 200 * 2000, 2) + np.array([9, 2j])
    x[80 * 2000 :] += 3
    called = sending(x)
    assert np.mean(called[4:80] == "idle") > 0.95
    assert set(called[80:125]) == {"busy"}
    assert np.mean(called[135:] == "idle") > 0.95


@pytest.mark.parametrize("pole", [0, 0.8])
def test_an_unproven_dc_offset_outlasts_coloured_noise_and_a_carrier_burst(pole):
    x = gaussian(np.random.default_rng(0), 400 * 2000, 2)
    x = signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], x, axis=0) + np.array([1, 1j])
    x[40 * 2000 : 60 * 2000] += 4
    called = sending(x, **{"sensing.false_alarm": 1e-6})
    assert set(called[40:60]) == {"busy"}
    assert np.mean(called[60:] == "idle") > 0.9


def test_a_carrier_that_creeps_up_is_not_followed_as_dc():
    count = 600 * 2000
    tone = np.linspace(0, 4, count) * carrier(count, 50 / 1e5)
    called = sending(gaussian(np.random.default_rng(0), count, 2) + tone[:, None])
    assert set(called[300:]) == {"busy"}


def test_clipping_is_flagged_at_a_stated_or_an_unstated_rail(caplog):
    x = np.clip(np.round(np.random.default_rng(0).normal(0, 1200, (20_000, 1, 2))), -2048, 2047)
    decisions = listener(sensing__noise_dbfs=-26).feed(x.astype(np.int16))
    assert {(x.occupancy, *x.flags) for x in decisions} == {("unknown", "clipped")}
    assert "Lower the radio's gain" in caplog.text
    with pytest.raises(InputError, match="clipped"):
        Receiver(load_settings(None, {"source.channels": 1}), noise=x.astype(np.int16))
    frames = band([0] * 3)
    frames[1, 500] = 0.0625
    decisions = hear(measured(source__full_scale=0.0625), frames)
    assert [x.flags for x in decisions] == [[], ["clipped"], []]


def test_without_a_reference_a_plain_signal_is_busy_and_the_rest_unknown():
    assert list(calls(hear(listener(), band([0, 0, 1, 0, 0.1, 1])))) == [
        "unknown", "unknown", "busy", "unknown", "unknown", "busy",
    ]  # fmt: skip


def after_reopening(frames):
    receiver = measured(frames.shape[-1], source__rate_hz=1e5, frame__duration_s=0.01)
    hear(receiver, band([0] * 40, frames.shape[-1], seed=5))
    receiver._frames.reopened()
    return hear(receiver, frames)


@pytest.mark.parametrize(
    ("channels", "busy", "snr_db"),
    [(1, [1] * 1100, 10), (1, ([1] * 300 + [0] * 5) * 3, 9.54), (2, [1] * 100, -4)],
)
def test_a_source_that_comes_back_at_a_lower_gain_is_never_idle(channels, busy, snr_db, caplog):
    gain = 0.1 if channels == 1 else 0.7  # which puts the primary where the noise was
    decisions = after_reopening(band(busy, channels, snr_db) * gain**0.5)
    assert "idle" not in calls(decisions)
    assert all(x.flags for x in decisions if x.occupancy == "unknown")
    assert "was reopened" in caplog.text


@pytest.mark.parametrize(
    ("channels", "busy", "doubted"),
    [(1, [0] * 600, 500), (1, [0] * 30 + [1] * 10 + [0] * 60, 56), (2, [0] * 100, 16)],
)
def test_a_source_that_comes_back_as_it_was_is_confirmed(channels, busy, doubted):
    decisions = after_reopening(band(busy, channels))
    assert decisions[0].flags == ["unconfirmed"]
    assert "idle" not in calls(decisions)[:doubted]
    assert np.mean(calls(decisions)[doubted:] == "idle") > 0.95
