"""`sdr-cr transmit` through real drivers, judged by each stand-in's own record of the air."""

import re

import numpy as np
import pytest

from tests.support import sets

ENDPOINT = "tcp://127.0.0.1:5755"  # the bench has a loopback of its own
BAND = {"source.frequency_hz": 915e6, "transmitter.gain_db": 10, "transmitter.backoff_db": 6}
SENSING_SHARE, GUARD_SHARE, ONSET_SHARE = 0.05, 0.1, 0.4  # of a frame


def publish(endpoint, rate_hz, frame_s, powers, shares, reaction_s):
    """Play a run on time, with an onset in each frame if `reaction_s`. Return when it began."""
    import time

    import zmq

    from sdr_cr.messages import Beam, Timing
    from sdr_cr.wire.codec import encode
    from tests.transmitter.decisions import decision, onset

    samples = round(frame_s * rate_hz)
    sensing, guard, quiet = (round(share * samples) for share in shares)
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind(endpoint)
        while socket.recv() != b"\x01decision ":
            pass
        first_s = time.time() + 0.05

        def send(message, at):
            time.sleep(max(first_s + (message.start_sample + at) / rate_hz - time.time(), 0))
            socket.send(encode(message))

        for frame, power_scale in enumerate(powers):
            place = {"frame": frame, "sequence": frame, "start_sample": frame * samples}
            asked = decision(
                **place,
                rate_hz=rate_hz,
                frame_samples=samples,
                sensing_samples=sensing,
                guard_samples=guard,
                power_scale=power_scale,
                reaction_s=reaction_s,
                underlay_power_scale=0.25,
                timing=Timing(frame_start_unix_s=first_s + frame * frame_s),
            )
            send(asked, sensing)
            if reaction_s:
                beam = Beam(**place, schema=1, run_id="ours", delay_samples=0, flags=[])
                send(beam, sensing + guard)
                at = frame * samples + quiet
                send(onset(**place, quiet_sample=at, onset_sample=at, onset_power_scale=0), quiet)
        time.sleep(frame_s)
    return first_s


def play(bench, radio, settings, powers):
    """Return each emission's frame, its start and end as shares of that frame, and its power."""
    settings = BAND | {"transmitter.uri": radio.uri} | settings
    bench.keep_cores_awake()
    process = radio.start("transmit", ENDPOINT, "--on-air", *sets(settings))
    frame_s = settings["frame.duration_s"]
    first_s = bench.host().call(
        publish,
        *(ENDPOINT, settings["source.rate_hz"], frame_s, powers),
        (SENSING_SHARE, GUARD_SHARE, ONSET_SHARE),
        settings.get("transmitter.reaction_s"),
    )
    process.terminate()
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 0, errors
    air = radio.emissions()
    starts, ends = ((air[key] / 1e9 - first_s) / frame_s for key in ("start_ns", "end_ns"))
    frames = np.floor(starts).astype(int)
    return frames, starts - frames, ends - frames, air["rms"] ** 2 / 10**-0.6, output + errors


def check_frames(bench, radio, settings, count):
    powers = [1.0, 0.0, 0.25, 1.0, 0.0] * (count // 5)
    frames, starts, ends, on_air, said = play(bench, radio, settings, powers)
    assert len(set(frames)) >= 0.3 * count, said  # half of those allowed, on a busy host
    assert starts.min() > SENSING_SHARE
    assert ends.max() < 1
    assert np.all(on_air <= 1.01 * np.array(powers)[frames])
    assert np.median(on_air / np.array(powers)[frames]) == pytest.approx(1, abs=0.07)  # 8 bits


@pytest.mark.slow
@pytest.mark.parametrize("transfers", [1, 4])
@pytest.mark.realtime
def test_a_hackrf_is_refused_and_keeps_to_its_frames_at_the_settings_advised(bench, transfers):
    radio = bench.radio("hackrf", transfers=transfers)
    settings = BAND | {"transmitter.uri": radio.uri, "source.rate_hz": 10e6}
    refusal = radio.run("transmit", ENDPOINT, "--on-air", *sets(settings), status=2).stderr
    assert "cannot keep a burst inside its frame" in refusal
    assert len(radio.emissions()) == 0
    advice = re.findall(r"(\w+\.\w+) = ([\d.]+\d)", refusal.partition("; or")[0])
    assert len(advice) == 2
    check_frames(bench, radio, settings | {key: float(value) for key, value in advice}, 10)


@pytest.mark.slow
@pytest.mark.parametrize("rate_hz", [4e6, 5e6])
@pytest.mark.realtime
def test_a_bladerf_keeps_to_its_frames(bench, rate_hz):
    settings = {"source.rate_hz": rate_hz, "frame.duration_s": 0.1}
    check_frames(bench, bench.radio("bladerf"), settings, 30)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bladerf", "b210"])
@pytest.mark.realtime
def test_no_reaction_is_slower_than_the_transmitter_says(bench, kind):
    settings = {"source.rate_hz": 4e6, "frame.duration_s": 0.1, "transmitter.reaction_s": 0.02}
    frames, _, ends, _, said = play(bench, bench.radio(kind), settings, [1.0] * 20)
    reactions_s = [0.1 * (ends[frames == frame].max() - ONSET_SHARE) for frame in set(frames)]
    assert 0 < np.median(reactions_s) < 0.02
    slowest_ms = float(re.search(r"slowest reaction took ([\d.]+) ms", said)[1])
    assert 1e3 * max(reactions_s) < slowest_ms + 0.5  # the radio's clock is read to about that


@pytest.mark.slow
@pytest.mark.realtime
def test_a_faint_burst_is_not_rounded_up_to_the_converter_s_next_step(bench):
    """These powers put each part of a sample at 0.82, 2.6 and 11.6 steps."""
    settings = {"source.rate_hz": 1e6, "frame.duration_s": 0.1}
    powers = [5e-9, 5e-8, 1e-6] * 6
    frames, _, _, on_air, said = play(bench, bench.radio("b210"), settings, powers)
    assert len(frames), said
    assert np.all(on_air <= np.array(powers)[frames])
