"""The rules of the transmitter, on a clock that the test holds."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr.config import load_settings
from sdr_cr.errors import InputError
from sdr_cr.frame import builtin_pilot
from sdr_cr.messages import Beam, Timing
from sdr_cr.transmitter import Burst, Silence, TransmitController
from sdr_cr.transmitter.payload import read_payload
from sdr_cr.wire.codec import encode
from tests.transmitter.decisions import DEVICE_NS, START_S, decision

PEAK_POWER = 10**-0.6
SHARED = {"transmitter.shared_clock": True}
PROMPT_S = START_S + 0.0025  # when frame 0's decision comes


def controller(settings=None, payload=None):
    return TransmitController(load_settings(None, settings), payload)


def power(samples):
    return np.mean(np.abs(samples) ** 2)


def test_a_burst_is_pilot_then_payload_from_the_guard_to_the_margin():
    burst = controller().decide(decision(power_scale=0.25), PROMPT_S)
    assert burst.start_unix_s - START_S == pytest.approx(0.004)
    assert burst.end_unix_s - START_S == pytest.approx(0.015)
    samples = burst.samples()
    assert (len(samples), samples.dtype, burst.device_time_ns) == (11_000, np.complex64, None)
    assert np.allclose(samples[:64], builtin_pilot(64) * np.sqrt(0.25 * PEAK_POWER))
    assert power(samples[64:]) == pytest.approx(0.25 * PEAK_POWER, rel=1e-4)
    assert np.array_equal(
        np.concatenate([burst.samples(at, at + 37) for at in range(0, 11_000, 37)]), samples
    )


def test_on_a_shared_clock_the_burst_is_placed_to_the_sample():
    burst = controller(SHARED).decide(decision(), PROMPT_S, DEVICE_NS + 2_600_000)
    assert (burst.device_time_ns, burst.sample_count) == (DEVICE_NS + 4_000_000, 16_000 - 64)


def test_an_unshared_radio_clock_is_mapped_from_the_hosts():
    burst = controller().decide(decision(), PROMPT_S, 777_000_000)
    assert burst.device_time_ns == pytest.approx(777_000_000 + 1_500_000, abs=10)


def test_a_late_decision_holds_for_what_is_left_of_its_frame():
    settings = {"transmitter.lead_s": 0.001, "transmitter.margin_s": 0.002}
    burst = controller(settings).decide(decision(flags=["late"]), START_S + 0.01)
    assert burst.sample_count == pytest.approx(7000, abs=1)
    assert burst.end_unix_s - START_S == pytest.approx(0.018)
    assert np.allclose(burst.samples(0, 64), builtin_pilot(64) * np.sqrt(PEAK_POWER))


@pytest.mark.parametrize(
    ("changes", "age_s", "reason"),
    [
        ({"power_scale": 0.0}, 0.0025, "no_power"),
        ({}, 0.0146, "stale"),
        ({}, 3600, "stale"),
        ({}, -0.001, "clock"),
        ({"timing": Timing()}, 0.0025, "untimed"),
        ({"sensing_samples": 20_000, "guard_samples": 0, "pilot_samples": 0}, 0.0201, "no_room"),
        ({"rate_hz": 2e6}, 0.0025, "mismatch"),
        ({"power_scale": 1.01}, 0.0025, "malformed"),
        ({"power_scale": -0.1}, 0.0025, "malformed"),
        ({"power_scale": float("nan")}, 0.0025, "malformed"),
        ({"sensing_samples": -2000}, 0.0025, "malformed"),
        ({"guard_samples": 19_000}, 0.0025, "malformed"),
        ({"frame_samples": 2**40}, 0.0025, "malformed"),
        ({"rate_hz": 0.0}, 0.0025, "malformed"),
        ({"schema": 2}, 0.0025, "malformed"),
        ({"timing": Timing(frame_start_unix_s=float("nan"))}, 0.0025, "malformed"),
    ],
)
def test_any_doubt_is_silence(changes, age_s, reason):
    answer = controller({"source.rate_hz": 1e6}).decide(decision(**changes), START_S + age_s)
    assert answer == Silence(reason, 0)
    assert str(answer).endswith(".")


@pytest.mark.parametrize(
    ("host_age_s", "device_age_s", "reason"),
    [(0.0025, 0.001, "clock"), (0.01, 0.003, "clock"), (0.0025, 5, "stale"), (5, 0.003, "stale")],
)
def test_clocks_that_are_not_shared_after_all_give_silence(host_age_s, device_age_s, reason):
    now = START_S + host_age_s, DEVICE_NS + round(device_age_s * 1e9)
    assert controller(SHARED).decide(decision(), *now) == Silence(reason, 0)


def test_a_shared_clock_needs_device_time():
    untimed = decision(timing=Timing(frame_start_unix_s=START_S))
    assert controller(SHARED).decide(untimed, PROMPT_S).reason == "untimed"


def test_a_decision_is_obeyed_once_and_in_order():
    obedient = controller()
    assert isinstance(obedient.decide(decision(1), PROMPT_S + 0.02), Burst)
    for again in (decision(1), decision(0), decision(1, sequence=9), decision(2, sequence=1)):
        assert obedient.decide(again, PROMPT_S + 0.02).reason == "repeated"
    assert isinstance(obedient.decide(decision(5), PROMPT_S + 0.1), Burst)


@pytest.mark.parametrize("follows", [False, True])
def test_another_run_is_foreign_unless_it_is_a_restart_to_be_followed(follows):
    obedient = controller({"transmitter.follow_restarts": follows})
    assert obedient.decide(decision(run_id="old"), PROMPT_S + 9).reason == "stale"
    assert isinstance(obedient.decide(decision(), PROMPT_S), Burst)
    assert obedient.decide(decision(1, run_id="theirs"), PROMPT_S + 0.02).reason == "foreign"
    restart = obedient.decide(decision(100, sequence=0, run_id="new"), PROMPT_S + 2)
    assert isinstance(restart, Burst) == follows


def test_no_decision_about_another_band_is_obeyed_from_the_first_and_through_retunes():
    obedient = controller({"source.frequency_hz": 915e6})
    for frame, frequency_hz in enumerate([916e6, 915e6, 914.9e6, 915.001e6, None]):
        asked = decision(frame)
        asked.timing.frequency_hz = frequency_hz
        answer = obedient.receive(encode(asked), PROMPT_S + 0.02 * frame)
        if frame in (0, 2):
            assert answer == Silence("mismatch", frame)
        else:
            assert isinstance(answer, Burst)


@given(st.integers(0, 500), st.binary(max_size=4))
def test_a_damaged_message_never_gives_more_than_a_frame_at_peak_power(at, damage):
    message = encode(decision())
    answer = controller().receive(message[:at] + damage + message[at + 1 :], PROMPT_S)
    assert isinstance(answer, Silence) or power(answer.samples(0, 20_000)) < PEAK_POWER * 1.001


@given(
    st.sampled_from(["frame_samples", "sensing_samples", "guard_samples", "pilot_samples"]),
    st.integers(-10, 30_000) | st.integers(-(2**63), 2**63),
    st.floats(-0.01, 0.03),
    st.booleans(),
)
def test_a_burst_always_lies_between_the_guard_and_the_next_window(key, value, age_s, shared):
    asked = msgspec.structs.replace(decision(), **{key: value})
    answer = controller(SHARED if shared else {}).decide(asked, START_S + age_s)
    if isinstance(answer, Burst):
        start = round((answer.start_unix_s - START_S) * 1e6)
        assert start >= max(asked.sensing_samples + asked.guard_samples, age_s * 1e6)
        assert start + answer.sample_count <= asked.frame_samples - (64 if shared else 5000)


def test_a_payload_runs_on_from_burst_to_burst_at_unit_power():
    payload = 7 * np.exp(2j * np.pi * np.arange(999) / 999)
    obedient = controller({"transmitter.backoff_db": 20}, payload)
    bursts = [obedient.decide(decision(n), PROMPT_S + 0.02 * n) for n in range(8)]
    sent = np.concatenate([burst.samples(64) for burst in bursts])
    assert np.allclose(sent, np.resize(payload, len(sent)) / 70, atol=1e-6)


def test_a_loud_stretch_of_payload_is_held_to_the_allowed_power():
    payload = np.r_[np.ones(20_000), np.zeros(40_000)]
    burst = controller(payload=payload).decide(decision(power_scale=0.1), PROMPT_S)
    assert power(burst.samples()) == pytest.approx(0.1 * PEAK_POWER, rel=1e-4)


def test_the_users_pilot_is_sent_if_the_run_expects_its_length(tmp_path):
    np.save(tmp_path / "pilot.npy", 3j * np.ones(32))
    obedient = controller({"pilot.file": str(tmp_path / "pilot.npy")})
    assert obedient.decide(decision(), PROMPT_S).reason == "mismatch"
    burst = obedient.decide(decision(pilot_samples=32), PROMPT_S)
    assert np.allclose(burst.samples(0, 32), 1j * np.sqrt(PEAK_POWER))


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (np.r_[1, np.zeros(99)], "backoff_db to 20"),
        (np.zeros(9), "all zeros"),
        ([1, np.nan], "not finite"),
        ([], "one row"),
        (np.ones((2, 2)), "one row"),
    ],
)
def test_a_payload_that_cannot_be_sent_is_refused(payload, message):
    with pytest.raises(InputError, match=message):
        controller(payload=payload)


def test_payload_files(tmp_path):
    samples = np.array([1, 1j, -1], np.complex64)
    samples.tofile(tmp_path / "a.cf32")
    np.save(tmp_path / "a.npy", samples)
    for name in ("a.cf32", "a.npy"):
        assert np.array_equal(read_payload(tmp_path / name), samples)
    for name, data in (("empty", b""), ("odd", b"123"), ("bad.npy", b"12345678")):
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match="neither"):
            read_payload(tmp_path / name)
    with pytest.raises(InputError, match="Cannot read"):
        read_payload(tmp_path / "absent")


@pytest.mark.parametrize("step_s", [-3600, -0.5, 3600])
def test_bursts_go_on_after_the_hosts_clock_steps(step_s, caplog):
    obedient = controller()
    obedient.decide(decision(), PROMPT_S)
    for frame in (1, 2):
        timing = Timing(frame_start_unix_s=START_S + step_s + 0.02 * frame)
        answer = obedient.decide(decision(frame, timing=timing), PROMPT_S + step_s + 0.02 * frame)
    assert answer.sample_count == 11_000
    assert ("clock stepped back by" in caplog.text) == (step_s < 0)


@pytest.mark.parametrize(("delay_s", "earlier"), [(0.004, False), (0.007, True)])
def test_bursts_end_earlier_once_their_delay_is_known_to_exceed_the_margin(delay_s, earlier):
    controller, ends_s = TransmitController(), []
    for frame in range(2):
        start_s = 1000.0 + frame
        asked = decision(frame=frame, sequence=frame, timing=Timing(frame_start_unix_s=start_s))
        burst = controller.decide(asked, start_s + asked.sensing_samples / asked.rate_hz)
        ends_s.append(burst.end_unix_s - start_s)
        place = {"schema": 1, "run_id": asked.run_id, "sequence": frame, "start_sample": 0}
        beam = Beam(**place, frame=frame, delay_samples=round(delay_s * asked.rate_hz), flags=[])
        controller.receive(encode(beam), start_s + 0.01)
    assert ends_s[1] + delay_s < asked.frame_samples / asked.rate_hz
    assert (ends_s[1] < ends_s[0] - 1e-6) == earlier
