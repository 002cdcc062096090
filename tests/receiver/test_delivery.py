"""The modem's output and the meter, against bursts that are made here or by the transmitter."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy.stats import norm

from sdr_cr import Receiver, TransmitController, load_settings
from sdr_cr.frame import builtin_pilot
from sdr_cr.receiver.equaliser import Equaliser
from tests.support import gaussian

RATE, FRAME, SENSING, GUARD, PILOT, NOISE = 1e6, 8000, 400, 400, 256, 1e-3
DUE = SENSING + GUARD + PILOT
SETTINGS = {
    "source.rate_hz": RATE,
    "frame.duration_s": FRAME / RATE,
    "frame.guard_s": GUARD / RATE,
    "sensing.duration_s": SENSING / RATE,
    "sensing.noise_dbfs": 20 * np.log10(NOISE),
    "transmitter.margin_s": 500 / RATE,
    "transmitter.lead_s": 0,
}
CHANNEL = np.array([1, 1j, -0.6 + 0.8j, -1]) / 2  # of unit norm
PRIMARY = np.array([1, 1j, 1, 0.8 + 0.6j]) / 2


def frame(rng, payload, snr_db=20, delay=0, offset_hz=0, onset=None, fraction=0):
    """Return one frame at the antennas. `snr_db` is the ideal combined SNR."""
    burst = np.zeros(FRAME, complex)
    burst[DUE - PILOT + delay :][: PILOT + len(payload)] = np.r_[builtin_pilot(PILOT), payload]
    burst = np.fft.ifft(np.fft.fft(burst) * np.exp(-2j * np.pi * np.fft.fftfreq(FRAME) * fraction))
    burst *= np.exp(2j * np.pi * (offset_hz / RATE * np.arange(FRAME) + rng.random()))
    air = gaussian(rng, FRAME, 4) + 10 ** (snr_db / 20) * np.outer(burst, CHANNEL)
    if onset is not None:
        air[onset:] += 30 * gaussian(rng, FRAME - onset, 1) * PRIMARY
    return NOISE * air


def receiver(**values):
    got = []
    return Receiver(load_settings(None, SETTINGS | values), on_data=got.append), got


def error_db(got, sent):
    return 10 * np.log10(np.mean(np.abs(got[: len(sent)] - sent) ** 2))


def builtin_bursts(decisions):
    """Yield the payloads that the real transmitter sends, one after another."""
    controller = TransmitController(load_settings(None, SETTINGS | {"transmitter.backoff_db": 0}))
    for decision in decisions:
        decision.timing.frame_start_unix_s = start_s = decision.start_sample / RATE
        burst = controller.decide(decision, start_s + SENSING / RATE)
        yield burst.samples()[PILOT:] / np.sqrt(burst.power_scale)


@pytest.fixture(scope="module")
def builtin():
    quiet = NOISE * gaussian(np.random.default_rng(0), 12 * FRAME, 4)
    return list(builtin_bursts(receiver()[0].feed(quiet)))


@pytest.mark.parametrize(("delay", "offset_hz"), [(0, 0), (37, 9000), (-21, -14000), (300, 500)])
def test_the_output_is_what_was_sent_once_the_offset_has_been_averaged(delay, offset_hz):
    rng, (listener, got) = np.random.default_rng(1), receiver()
    sent = gaussian(rng, 6000)
    for _ in range(40):
        listener.feed(frame(rng, sent, 20, delay, offset_hz))
    assert [data.frame for data in got] == list(range(40))
    last = got[-1]
    assert last.first_sample == 39 * FRAME + DUE + delay
    assert len(last.samples) == FRAME - DUE - delay
    assert last.carrier_offset_hz == pytest.approx(offset_hz, abs=4)  # one pilot's deviation: 9.5
    assert error_db(last.samples, sent[:500]) == pytest.approx(-20, abs=0.6)
    assert error_db(last.samples, sent) < -18
    assert np.mean([data.measured_sinr_db for data in got[20:]]) == pytest.approx(20, abs=0.3)
    assert {data.bit_error_rate for data in got} == {None}


@pytest.mark.parametrize("fraction", [-0.4, 0.2, 0.45])
def test_a_fraction_of_a_sample_of_delay_is_taken_out(fraction, builtin):
    rng, (listener, got) = np.random.default_rng(2), receiver()
    sent = np.convolve(gaussian(rng, 250), np.hanning(7))  # too short for the offset to matter
    sent /= np.std(sent)
    listener.feed(frame(rng, sent, 25, 5, 3000, fraction=fraction))
    assert error_db(got[0].samples, sent) < -20
    listener.feed(frame(rng, builtin[0], 12, 5, 3000, fraction=fraction))
    assert 10.5 < got[1].measured_sinr_db < 12.5
    assert got[1].bit_error_rate < 0.003


def test_gain_and_phase_do_not_jump_when_an_onset_changes_the_weights():
    rng, (listener, got) = np.random.default_rng(3), receiver()
    sent = gaussian(rng, 6000)
    for onset in [None] * 10 + [4000]:
        listener.feed(frame(rng, sent, 25, 10, 2000, onset))
    data, at = got[-1], 4000 - DUE - 10
    assert got[-2].onset_index is None
    assert at < data.onset_index < at + 1000
    before, after = slice(at - 500, at), slice(data.onset_index, data.onset_index + 500)
    gains = [np.vdot(sent[x], data.samples[x]) / np.vdot(sent[x], sent[x]) for x in (before, after)]
    assert gains[1] == pytest.approx(gains[0], abs=0.04)
    assert error_db(data.samples[after], sent[after]) < -18  # with no null it would be about 0 dB


def test_lost_samples_are_zeros_and_the_rest_keep_their_place():
    rng, (listener, got) = np.random.default_rng(4), receiver()
    sent = gaussian(rng, 3000)
    air = frame(rng, sent, 35, -9, 7000)
    listener.feed(air[:2001])
    listener.skip(333)
    listener.feed(air[2334:])
    [(start, stop)] = got[0].lost
    assert (start, stop) == (2001 - DUE + 9, 2334 - DUE + 9)
    assert not got[0].samples[start:stop].any()
    assert error_db(got[0].samples[stop:], sent[stop:]) < -20
    listener.feed(air[: DUE - 100])
    listener.skip(50)
    listener.feed(air[DUE - 50 :])
    assert (got[1].frame, len(got[1].samples), got[1].measured_sinr_db) == (1, 0, None)


@pytest.mark.parametrize("snr_db", [2, 6, 9])
def test_the_transmitters_own_payload_gives_the_textbook_bit_error_rate(snr_db, builtin):
    rng, (listener, got) = np.random.default_rng(5), receiver()
    for payload in builtin * 3:
        listener.feed(frame(rng, payload, snr_db, 12, 5000))
    rates = [data.bit_error_rate for data in got if data.bit_error_rate is not None]
    assert len(rates) == len(got)
    sinr_db = np.mean([data.measured_sinr_db for data in got])
    assert sinr_db == pytest.approx(snr_db, abs=0.25)
    assert np.mean(rates) == pytest.approx(norm.sf(10 ** (sinr_db / 20)), rel=0.2)


def test_sub_bands_give_the_same_data(builtin):
    rng = np.random.default_rng(10)
    listener, got = receiver(**{"band.subbands": 4, "pilot.samples": PILOT})
    for payload in builtin[:11]:
        listener.feed(frame(rng, payload, 20, 12, 5000))
    air = frame(rng, builtin[11], 20, 12, 5000)
    listener.feed(air[:3000])
    listener.skip(100)
    listener.feed(air[3100:])
    data = got[-1]
    assert (data.frame, data.first_sample) == (11, 11 * FRAME + DUE + 12)
    assert len(data.samples) == FRAME - DUE - 12
    start, stop = data.lost[0]
    assert 1000 < start <= 2988 - DUE < 3088 - DUE <= stop < 3000
    assert error_db(data.samples, builtin[11][:1000]) < -15
    assert error_db(data.samples[stop:], builtin[11][stop:][:800]) < -15
    assert (data.measured_sinr_db, data.bit_error_rate) == (pytest.approx(19, abs=2), 0)


def test_other_qpsk_is_not_taken_for_the_built_in_payload():
    rng, (listener, got) = np.random.default_rng(6), receiver()
    for _ in range(20):
        listener.feed(frame(rng, np.exp(1j * np.pi * (rng.integers(4, size=6000) / 2 + 0.25))))
    assert {data.bit_error_rate for data in got} == {None}


def test_a_burst_that_was_cut_is_measured_only_where_it_was_sent(builtin):
    rng, (listener, got) = np.random.default_rng(7), receiver()
    listener.feed(frame(rng, builtin[3][:2500], 15))
    assert (got[0].measured_sinr_db, got[0].bit_error_rate) == (pytest.approx(15, abs=0.6), 0)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(strategies.lists(strategies.integers(0, FRAME), max_size=30))
def test_the_chunks_make_no_difference(builtin, cuts):
    air = frame(np.random.default_rng(8), builtin[1], 8, 20, 1000, 5000)
    (whole, first), (chunked, second) = receiver(), receiver()
    whole.feed(air)
    for chunk in np.split(air, sorted(cuts)):
        chunked.feed(chunk)
    assert np.array_equal(first[0].samples, second[0].samples)
    assert first[0].bit_error_rate == second[0].bit_error_rate > 0


def test_the_mean_offset_follows_a_jump_and_a_drift():
    rng, equaliser, deviation = np.random.default_rng(9), Equaliser(PILOT), 3.0e-5  # at 10 dB
    truth = np.r_[np.zeros(300), np.full(300, 1e-3), 1e-3 + 1e-6 * np.arange(300)]
    errors = []
    for offset in truth:
        equaliser.note(offset + deviation * rng.normal(), 10.0)
        errors.append(abs(equaliser.cycles_per_sample - offset) / deviation)
    assert max(errors[200:300] + errors[500:600]) < 0.25
    assert errors[300] < 4
    assert np.sqrt(np.mean(np.square(errors[600:]))) < 1  # no worse than each pilot by itself
