"""`run` and `transmit` as two processes, each on a radio of the real SoapySDR library."""

import contextlib
import subprocess
import time
from collections import defaultdict

import numpy as np
import pytest

from tests.soapy_driver import events, fake_radio, transmissions
from tests.support import COMMAND, free_endpoint, gaussian, records, sets

# Slow and roomy, so that a busy host costs bursts but breaks no margin.
NS_PER_SAMPLE, FRAME, SENSING, GUARD = 20_000, 10_000, 1000, 2000
SETTINGS = {
    "source.rate_hz": 1e9 / NS_PER_SAMPLE,
    "source.frequency_hz": 915e6,
    "frame.duration_s": 0.2,
    "frame.guard_s": 0.04,
    "sensing.duration_s": 0.02,
    "sensing.noise_dbfs": -50,
    "sensing.false_alarm": 0.001,
    "transmitter.gain_db": 10,
    "transmitter.backoff_db": 10,
    "transmitter.margin_s": 0.08,
}


@contextlib.contextmanager
def started(*arguments, errors):
    with (
        errors.open("w") as stderr,
        subprocess.Popen(
            [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=stderr
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def on_air(folder):
    """Map each frame to the places in it, and the values, of the samples that were not zero."""
    if not (pieces := transmissions(folder / "air")):
        return {}
    zero_ns = [int(e.split()[1]) for e in events(folder / "rx") if e.startswith("start_ns")]
    frames = defaultdict(list)
    for piece in pieces:
        loud = np.flatnonzero(piece.samples)
        for index in loud + round((piece.start_ns - zero_ns[0]) / NS_PER_SAMPLE):
            frames[index // FRAME].append(index % FRAME)
    values = np.concatenate([piece.samples[piece.samples != 0] for piece in pieces])
    cuts = np.cumsum([len(places) for places in frames.values()])[:-1]
    return dict(zip(frames, zip(frames.values(), np.split(values, cuts), strict=True), strict=True))


@pytest.mark.parametrize("clock", ["shared", "own", "none"])
@pytest.mark.realtime
def test_the_loop_closes_and_stops_with_the_receiver(tmp_path, clock):
    rng = np.random.default_rng(0)
    band = gaussian(rng, 2 * FRAME, 2) * 10**-2.5
    band[FRAME:] += gaussian(rng, FRAME, 1) * 0.03  # the primary has every odd frame
    band.astype(np.complex64).tofile(tmp_path / "band.cf32")
    receiver = fake_radio(file=tmp_path / "band.cf32", log=tmp_path / "rx")
    radio = {"shared": {}, "own": {"clock_offset_s": -1e6}, "none": {"clock": 0}}[clock]
    settings = sets(
        SETTINGS
        | {
            "transmitter.uri": fake_radio(tx_file=tmp_path / "air", mtu=250, **radio),
            "transmitter.shared_clock": clock == "shared",
        }
    )
    endpoint, log = free_endpoint(), tmp_path / "log.jsonl"
    errors = tmp_path / "run.err", tmp_path / "transmit.err"
    with (
        started("transmit", endpoint, "--on-air", *settings, errors=errors[1]) as transmit,
        started(
            "run", receiver, "--publish", endpoint, "--jsonl", log, *settings, errors=errors[0]
        ) as run,
    ):
        deadline_s = time.monotonic() + 200
        while True:
            time.sleep(0.1)
            said = [path.read_text() for path in errors]
            assert (run.poll(), transmit.poll()) == (None, None), said
            assert time.monotonic() < deadline_s, said
            lines = records(log.read_text().rpartition("\n")[0]) if log.exists() else []
            logged = {line["frame"]: line for line in lines if "gap" not in line["flags"]}
            both = [frame for frame in on_air(tmp_path) if frame in logged]
            if len(both) >= 4 and {frame % 2 for frame in both} == {0, 1}:
                break
        run.kill()
        run.wait()
        killed_ns = time.time_ns()
        time.sleep(0.7)  # over three frames
        assert transmit.poll() is None
        transmit.terminate()
        assert transmit.wait(60) == 0

    frames = on_air(tmp_path)
    for places, _ in frames.values():
        assert min(places) >= SENSING
    for frame in both:
        places, values = frames[frame]
        assert logged[frame]["occupancy"] == ("busy" if frame % 2 else "idle")
        assert np.mean(np.abs(values) ** 2) == pytest.approx(
            0.1 * logged[frame]["power_scale"], rel=1e-3
        )
        if clock == "shared":
            assert min(places) >= SENSING + GUARD
    powers = {frame % 2: logged[frame]["power_scale"] for frame in both}
    assert powers[0] > powers[1] > 0
    last = transmissions(tmp_path / "air")[-1]
    assert last.ends_burst
    assert last.start_ns <= killed_ns + FRAME * NS_PER_SAMPLE
