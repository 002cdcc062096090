"""Closed loops of stand-in B210s at the shipped settings, and their true timing."""

from typing import NamedTuple

import numpy as np

from tests.support import ROOT, has_lines, records, sets, wait_until

CONFIG = ROOT / "hw_configs" / "usrp_b210.toml"
FRAME_S = 0.04
# What a user adds: a gain, and a noise reference.
OWN = {"transmitter.gain_db": 30, "sensing.noise_dbfs": -50}
SHARED_CLOCK = {"transmitter.shared_clock": True} | {
    f"{section}.{key}": "external"
    for section in ("source", "transmitter")
    for key in ("clock_source", "time_source")
}


class Played(NamedTuple):
    """A run's log and the air. Times are seconds from the true start of the first frame."""

    frames: list
    starts_s: np.ndarray  # of each frame
    air: np.ndarray  # each emission's start and end, (n, 2)
    powers: np.ndarray  # each emission's, as a share of the peak power
    zero_unix_s: float
    said: str

    def weighted_share(self, from_s, to_s):
        """Frames that were lost whole count as having no weights."""
        wanted = range(round(from_s / FRAME_S), round(to_s / FRAME_S))
        return sum(x["frame"] in wanted and bool(x["weights"]) for x in self.frames) / len(wanted)

    def breaches(self, from_s=0.0):
        """Return the emissions that touch a window, leave their frame, or exceed its power."""
        at = np.searchsorted(self.starts_s, self.air[:, 0]) - 1
        windows_s = np.array([x["sensing_samples"] / x["rate_hz"] for x in self.frames])[at]
        allowed = np.array([x["power_scale"] for x in self.frames])[at]
        starts_s, ends_s = (self.air - self.starts_s[at, None]).T
        wrong = (starts_s < windows_s) | (ends_s > FRAME_S) | (self.powers > 1.01 * allowed)
        return self.air[wrong & (self.air[:, 0] >= from_s)].tolist()


class Loop:
    """`arrangement` is `one radio`, `shared clock` or `host clocks`. `rig` is for the stand-ins."""

    def __init__(self, bench, arrangement, **rig):
        self._bench, self._arrangement = bench, arrangement
        self.receiver = bench.radio("b210", **rig)
        self.sender = self.receiver if arrangement == "one radio" else bench.radio("b210", **rig)
        bench.keep_cores_awake()

    def play(self, duration_s, settings=None, flags=(), once_running=None):
        settings, log = OWN | (settings or {}), self._bench.folder / "run.jsonl"
        log.unlink(missing_ok=True)
        earlier = len(self.sender.emissions())
        if self._arrangement == "shared clock":
            settings |= SHARED_CLOCK
        common = ["--config", CONFIG, *sets(settings)]
        transmitter, way = None, "--on-air"
        if self.sender is not self.receiver:
            uri = sets({"transmitter.uri": self.sender.uri})
            transmitter = self.sender.start("transmit", "--on-air", *common, *uri)
            way = "--wait-for-subscriber"
        count = round(duration_s / FRAME_S)
        run = self.receiver.start("run", way, "--frames", count, "--jsonl", log, *common, *flags)
        if once_running is not None:
            wait_until(lambda: has_lines(log, 10)() or run.poll() is not None)
            once_running(run)
        said = "".join(run.communicate(timeout=duration_s + 120))
        assert run.returncode == 0, said
        if transmitter is not None:
            transmitter.terminate()
            said += "".join(transmitter.communicate(timeout=60))
            assert transmitter.returncode == 0, said
        return self.judge(log, earlier, said)

    def judge(self, log, earlier, said):
        """Set the latest run's log beside the air, less its first `earlier` emissions.

        The receiver's stand-in knows when each of its timestamps truly was.
        """
        frames, air = records(log.read_text()), self.sender.emissions()[earlier:]
        assert {x["frame_samples"] / x["rate_hz"] for x in frames} == {FRAME_S}
        stamped = next(x for x in frames if "device_time_ns" in x["timing"])
        zero_ns = round(1e9 * self.receiver.events("clock_zero_unix_s")[-1])
        zero_ns += stamped["timing"]["device_time_ns"] - round(1e9 * FRAME_S * stamped["frame"])
        spans_s = (np.column_stack([air["start_ns"], air["end_ns"]]) - zero_ns) / 1e9
        starts_s = FRAME_S * np.array([x["frame"] for x in frames])
        powers = air["rms"] ** 2 / 10**-0.6  # the default back-off
        return Played(frames, starts_s, spans_s, powers, zero_ns / 1e9, said)


def back_off_times_s(bench, loop, onsets, reaction_s):
    """Switch a primary on that many times, and return how long each burst that it met went on.

    The run is an interweave one, so that backing off is falling silent.
    """
    settle_s, on_s, left_s = 1.0, 0.005, 0.008
    rng = np.random.default_rng(0)
    # Each onset falls somewhere in a frame of its own.
    offsets_s = np.cumsum(FRAME_S * rng.uniform(1.0, 1.5, onsets))
    times_unix_s = []

    def schedule(_):
        first_s = bench.primary_on(duration_s=0) + settle_s
        times_unix_s.extend(bench.primary_on(first_s + x, duration_s=on_s) for x in offsets_s)

    settings = {"transmitter.reaction_s": reaction_s, "design.mode": "interweave"}
    played = loop.play(offsets_s[-1] + settle_s + 1.0, settings, once_running=schedule)
    starts_s, ends_s = played.air.T
    taken_s = []
    for onset_s in np.array(times_unix_s) - played.zero_unix_s:
        frame_end_s = (onset_s // FRAME_S + 1) * FRAME_S
        sending = ((starts_s <= onset_s) & (onset_s < ends_s + 1e-6)).any()
        # A burst that was about to end anyway would flatter the figure.
        if sending and frame_end_s - onset_s > 0.005 + left_s:
            taken_s.append(ends_s[starts_s < frame_end_s].max() - onset_s)
    return np.array(taken_s), played
