"""The published weights against the best linear beamformer, which knows the truth."""

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

from sdr_cr import InputError, Receiver, load_settings
from sdr_cr.frame import builtin_pilot
from sdr_cr.noise.choice import choose_reference
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.receiver.requests import Requests
from sdr_cr.simulation.loop import ClosedLoop
from tests.receiver.test_safety import Messages
from tests.support import cli, gaussian, records, sets, shared, without_occasion

FRAME, WINDOW, GUARD, PILOT = 4000, 600, 100, 256
DATA = WINDOW + GUARD + PILOT
LINK = {
    "source.rate_hz": 1e6,
    "frame.duration_s": 0.004,
    "frame.guard_s": 1e-4,
    "sensing.duration_s": 6e-4,
    "sensing.noise_dbfs": -40,
}


def loss_db(weights, channel, covariance):
    weights = np.array(weights) @ [1, 1j]
    assert np.linalg.norm(weights) == pytest.approx(1)
    sinr = abs(np.vdot(weights, channel)) ** 2 / np.vdot(weights, covariance @ weights).real
    return 10 * np.log10(np.vdot(channel, np.linalg.solve(covariance, channel)).real / sinr)


def burst(rng, length, start, pilot, cycles_per_sample=0.0):
    sent = np.concatenate([np.zeros(start), pilot, gaussian(rng, length - start - len(pilot))])
    return sent * np.exp(2j * np.pi * cycles_per_sample * np.arange(length))


def link(frames, channels=4, seed=0):
    """Return samples, and each frame's channel and true covariance."""
    rng, parts, truths = np.random.default_rng(seed), [], []
    for frame in range(frames):
        h, g = 0.03 * gaussian(rng, channels), 0.1 * gaussian(rng, channels) * (frame % 2)
        own = burst(rng, FRAME, WINDOW + GUARD + 7, builtin_pilot(PILOT), 0.003)
        parts += [
            np.outer(own, h) + gaussian(rng, FRAME, 1) * g + 0.01 * gaussian(rng, FRAME, channels)
        ]
        truths += [(h, 1e-4 * np.eye(channels) + np.outer(g, g.conj()))]
    return np.concatenate(parts).astype(np.complex64), truths


def receive(chunks, values):
    beams, output = [], []
    values = LINK | {"source.channels": chunks[0].shape[1]} | values
    receiver = Receiver(load_settings(None, values), on_beam=beams.append, on_output=output.append)
    decisions = [decision for chunk in chunks for decision in receiver.feed(chunk)]
    return decisions, beams, np.concatenate(output)


@pytest.mark.parametrize("channels", [1, 2, 4, 16])
def test_simulated_input_comes_within_half_a_db(channels):
    samples, truths = link(12, channels)
    _, beams, output = receive([samples], {})
    for beam, (h, covariance), frame, data in zip(
        beams, truths, samples.reshape(12, FRAME, -1), output.reshape(12, -1), strict=True
    ):
        if beam.weights is None:  # one antenna cannot find a pilot under the primary
            assert (channels, beam.flags) == (1, ["no_pilot"])
            assert not data.any()
            continue
        assert loss_db(beam.weights, h, covariance) < 0.5
        best_db = 10 * np.log10(np.vdot(h, np.linalg.solve(covariance, h)).real)
        assert beam.sinr_db == pytest.approx(best_db, abs=1.0 if best_db > 3 else 3)
        assert (beam.delay_samples, beam.carrier_offset_hz) == (7, pytest.approx(3000, abs=500))
        weights = np.array(beam.weights) @ [1, 1j]
        np.testing.assert_allclose(data, frame[DATA:] @ weights.conj(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mimo_60_145_try_2", "mimo_60_145_try_5"])
@pytest.mark.parametrize(
    ("noise_dbfs", "snr_db", "pinned"), [(-45, 10, False), (-35, 5, True), (-50, 25, True)]
)
def test_a_real_array_comes_within_one_db(tmp_path, name, noise_dbfs, snr_db, pinned):
    rng = np.random.default_rng(0)
    primary = io.loadmat(shared(f"captures/renew/{name}.mat"))["rx_vec_iris"].T[420:3720]
    noise = 10 ** (noise_dbfs / 20) * gaussian(rng, *primary.shape)
    h, pilot = (
        10 ** ((noise_dbfs + snr_db) / 20) * gaussian(rng, 8),
        np.exp(2j * np.pi * rng.random(200)),
    )
    np.save(tmp_path / "pilot.npy", 3 * pilot)
    np.save(tmp_path / "x.npy", primary + noise + np.outer(burst(rng, 3300, 545, pilot, -0.002), h))
    values = {
        "frame.duration_s": 3300 / 5e6,
        "sensing.duration_s": 1e-4,
        "frame.guard_s": 1e-5,
        "pilot.file": str(tmp_path / "pilot.npy"),
    } | ({"sensing.noise_dbfs": noise_dbfs} if pinned else {})
    flags = ("--rate", "5e6", "--jsonl", "-", "--beam-out", tmp_path / "y.cf32")
    (record,) = records(cli("replay", tmp_path / "x.npy", *flags, *sets(values)).stdout)
    assert record["occupancy"] != "idle"
    assert record["delay_samples"] == -5
    assert loss_db(record["weights"], h, np.cov((primary + noise)[750:].T)) < 1
    expected = np.load(tmp_path / "x.npy")[750:] @ (np.array(record["weights"]) @ [1, -1j])
    np.testing.assert_allclose(np.fromfile(tmp_path / "y.cf32", np.complex64), expected, atol=1e-6)


def test_average_weights_null_a_primary_that_stays_put():
    rng = np.random.default_rng(0)
    h, g = 0.03 * gaussian(rng, 4), 0.1 * gaussian(rng, 4)
    own = np.tile(burst(rng, FRAME, WINDOW + GUARD, builtin_pilot(PILOT)), 20)
    x = np.outer(own, h) + gaussian(rng, len(own), 1) * g + 0.01 * gaussian(rng, len(own), 4)
    _, beams, _ = receive([x], {"beam.interference": "average"})
    assert max(loss_db(b.weights, h, 1e-4 * np.eye(4) + np.outer(g, g.conj())) for b in beams) < 0.5


def test_without_a_pilot_it_still_decides_and_takes_a_known_channel():
    samples, truths = link(4)
    beams = []
    receiver = Receiver(load_settings(None, LINK | {"pilot.samples": 0}), on_beam=beams.append)
    assert [x.occupancy for x in receiver.feed(samples[: 3 * FRAME])] == ["idle", "busy", "idle"]
    assert [(x.weights, x.flags) for x in beams] == [(None, ["no_pilot"])] * 3
    receiver.update({"h_ss": truths[3][0]})
    receiver.feed(samples[3 * FRAME :])
    assert loss_db(beams[3].weights, *truths[3]) < 0.5


def test_a_late_solve_gives_way_to_the_matched_filter():
    samples, truths = link(4)
    chosen, sink = load_settings(None, LINK), Messages()
    receiver = FrameReceiver(chosen, choose_reference(chosen, 4), sink, deadline_s=lambda: 0.0)
    receiver.feed(samples)
    assert [x.flags for x in sink.decisions] == [[]] * 4
    assert [x.flags for x in sink.beams] == [["late"]] * 4
    for beam, (h, _) in zip(sink.beams, truths, strict=True):
        assert loss_db(beam.weights, h, np.eye(4)) < 0.5


def test_the_decision_does_not_wait_for_the_pilot():
    samples, _ = link(1)
    receiver = Receiver(load_settings(None, LINK))
    assert receiver.feed(samples[: WINDOW - 1]) == []
    assert len(receiver.feed(samples[WINDOW - 1 : WINDOW])) == 1


def test_samples_of_the_wrong_shape_are_named():
    with pytest.raises(InputError, match=r"Give complex \(n, 4\)"):
        Receiver(load_settings(None, LINK)).feed(np.zeros((4, 100), complex))


PLANNED = LINK | {"sensing.duration_s": None, "sensing.noise_dbfs": -50, "primary.activity": 0.1}


def results(chunks):
    decisions, beams, output = receive(chunks, PLANNED)
    return [without_occasion(x) for x in msgspec.to_builtins(decisions + beams)], output.tobytes()


@pytest.fixture(scope="module")
def whole():
    parts = []
    air = load_settings(None, PLANNED | {"primary.activity": 0.8, "simulation.dc_db": 3})
    list(ClosedLoop(air, on_samples=parts.append).frames(120))
    samples = np.concatenate(parts)
    return samples, results([samples])


@settings(max_examples=8)
@given(st.lists(st.integers(0, 120 * FRAME), max_size=40), st.sampled_from([97, 4001, 10**6]))
def test_records_do_not_depend_on_the_chunks(whole, cuts, step):
    samples, expected = whole
    assert len({x.get("power_scale") for x in expected[0]}) > 3  # so it replanned
    cuts = sorted({*cuts, *range(step, len(samples), step), 1, 2, 3})
    assert results(np.split(samples, cuts)) == expected


def test_a_new_sensing_time_is_announced_a_frame_ahead():
    loop = ClosedLoop(load_settings(None, {"source.channels": 1, "primary.activity": 0.6}))
    decisions = [x for x, _ in loop.frames(5)]
    Requests(load_settings(), loop.receiver.post).apply({"primary.outage_target": 0.004})
    decisions += [x for x, _ in loop.frames(15)]
    assert decisions[0].sensing_samples != decisions[-1].sensing_samples
    assert [x.next_sensing_samples for x in decisions[:-1]] == [
        x.sensing_samples for x in decisions[1:]
    ]
