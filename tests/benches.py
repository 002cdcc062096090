"""Benches on the simulator's air, scored for each sender by Monte Carlo from what was on it."""

import numpy as np

from sdr_cr import load_settings
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.receiver.requests import Requests
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.simulation.traffic import on_samples
from tests.traffic import TARGET, true_outage

FRAME, FRAME_S = 5000, 0.02
STILL = {"simulation.bearing_deg": 0, "sensing.fading": "none", "secondary.correlation": 1}
SPLITTER = STILL | {"source.channels": 2, "secondary.snr_db": 25}
PACKETS = {"timing": "packets", "mean_on_s": 0.003, "activity": 0.05}


class Bench(ClosedLoop):
    """`senders` are entries of `simulation.primaries`. The receiver gets every sample."""

    def __init__(self, senders, values=(), *, obeys_onsets=True, policy=None):
        values = {"source.rate_hz": FRAME / FRAME_S, "simulation.primaries": senders} | dict(values)
        settings = load_settings(None, values)
        super().__init__(settings, on_samples=lambda _: None, algorithms=Algorithms(policy=policy))
        self.update = Requests(settings, self.receiver.post).apply
        self.decisions, self._obeys_onsets = [], obeys_onsets
        self.met = [[] for _ in senders]  # for each frame, (frames on the air, power) by stretch

    def onset(self, onset):
        if self._obeys_onsets:
            super().onset(onset)

    def run(self, frames):
        for decision, truth in self.frames(frames):
            self.decisions.append(decision)
            allowed = np.array(decision.subband_power_scale or [decision.power_scale])
            edges = 0, truth.burst_sample, max(truth.cut_sample, truth.burst_sample), FRAME
            for met, primary in zip(self.met, truth.scene.primaries, strict=True):
                power = np.average(allowed, weights=primary.extent.shares(len(allowed)))
                on = [on_samples(primary.spans, *edges[k : k + 2]) / FRAME for k in range(3)]
                met.append((on, [0, power, min(power, truth.cut_power_scale)]))
        return self

    def _outages(self, sender, start=0, inr_error_db=0.0):
        on, power = np.swapaxes(self.met[sender][start:], 0, 1)
        return on.ravel(), true_outage(power.ravel(), inr_error_db)

    def outage(self, sender=0, start=0, inr_error_db=0.0):
        on, outages = self._outages(sender, start, inr_error_db)
        return on @ outages / on.sum()

    def exposures_over(self, sender=0):
        """The most by which it was ever over 1.1 times its target, in frames at the peak power."""
        on, outages = self._outages(sender)
        return np.cumsum(on * (outages - 1.1 * TARGET)).max() / (0.89 * (true_outage(1) - TARGET))

    def flagged(self, flag, start=0):
        return np.mean([flag in decision.flags for decision in self.decisions[start:]])

    def idle_power(self, start=0):
        idle = (x for x in self.decisions[start:] if x.occupancy == "idle")
        return np.median([decision.power_scale for decision in idle])

    def senders(self):
        return self.receiver.ledger.senders()

    def report(self, frames, rng, sender=0, inr_error_db=0.0, age_frames=0, **where):
        """Run, and report every tenth frame the packets of 0.5 ms that ended `age_frames` ago."""
        for _ in range(frames // 10):
            self.run(10)
            if (end := len(self.decisions) - age_frames) > 0:
                on, power = np.swapaxes(self.met[sender][end - 10 : end], 0, 1)
                sent = np.round(40 * on).astype(int)
                lost = rng.binomial(sent, true_outage(power, inr_error_db)).sum()
                counts = {"sent": sent.sum(), "lost": lost, "age_s": age_frames * FRAME_S}
                self.update({"primary.feedback": counts | where})
        return self
