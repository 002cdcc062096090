"""The planner against references that share no code with it."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from sdr_cr import design, load_settings
from tests.support import PAPER, draw_channels, random_covariance, reference_values


def plan_for(values):
    return design(load_settings(None, values))


def test_reference_designs():
    for row in reference_values()["exact_hybrid_design"]:
        stated = {
            "primary.activity": row["activity"],
            "primary.outage_target": row["outage_target"],
        }
        plan = plan_for(PAPER | stated)
        assert plan.rate == pytest.approx(row["rate"], rel=0.003)
        assert plan.outage == pytest.approx(row["outage_target"], rel=1e-6)
        assert plan.power_idle == 1
        assert plan.power_busy == pytest.approx(row["power_busy"], rel=0.02)


class World:
    """A random scenario, and plain Monte Carlo draws of it."""

    def __init__(self, seed, mode):
        self.rng = rng = np.random.default_rng(seed)
        own, theirs = int(rng.integers(1, 5)), int(rng.integers(2, 6))
        self.sensed = int(rng.integers(1, own + 1))
        self.target, self.activity = rng.choice([0.02, 0.05, 0.15]), rng.uniform(0.1, 0.9)
        self.mode, self.frame = mode, int(rng.choice([5000, 50_000]))
        sizes = {
            "primary.r_pp": theirs,
            "primary.r_sp": theirs,
            "secondary.r_ss": own,
            "secondary.r_ps": own,
        }
        matrices = {key: random_covariance(rng, size) for key, size in sizes.items()}
        levels = {
            "primary.snr_db": rng.uniform(13, 18),
            "primary.inr_db": rng.uniform(10, 22),
            "secondary.snr_db": rng.uniform(0, 15),
            "secondary.inr_db": rng.uniform(0, 15),
            "sensing.snr_db": rng.uniform(-8, 8),
        }
        self.values = PAPER | matrices | levels | {
            "source.channels": own,
            "frame.duration_s": self.frame / 6e6,
            "sensing.antennas": list(range(self.sensed)),
            "primary.activity": self.activity,
            "primary.outage_target": self.target,
            "design.mode": mode,
        }  # fmt: skip
        self.r_pp, self.r_sp, self.r_ss, self.r_ps = (
            matrix * 10 ** (level / 10)
            for matrix, level in zip(matrices.values(), levels.values(), strict=False)
        )
        part = matrices["secondary.r_ps"][: self.sensed, : self.sensed]
        self.r_sensed = part * 10 ** (levels["sensing.snr_db"] / 10)

    def energies(self, samples, count):
        """Of sensing windows with the primary on."""
        gain = np.sum(np.abs(draw_channels(self.rng, self.r_sensed, count)) ** 2, axis=1)
        along, across = (self.rng.gamma(k * samples, size=count) for k in (1, self.sensed - 1))
        return ((1 + gain) * along + across) / (self.sensed * samples)

    def bearable_powers(self, count):
        """The secondary's power over which each draw of the primary's link is in outage."""
        own, other = (draw_channels(self.rng, matrix, count) for matrix in (self.r_pp, self.r_sp))
        gain = np.sum(np.abs(own) ** 2, axis=1)
        return (gain / 10**0.3 - 1) / (np.abs(np.sum(own.conj() * other, axis=1)) ** 2 / gain)

    def rate_table(self, powers, presences):
        """The best of a fan of beams for each channel, with the primary's fade by quadrature."""
        h = draw_channels(self.rng, self.r_ss, 1500)
        h *= np.sqrt(self.r_ss.trace().real / np.mean(np.sum(np.abs(h) ** 2, axis=1)))
        fades = -np.log(1 - (np.arange(60) + 0.5) / 60)
        best = np.zeros((len(powers), len(presences), len(h)))
        for mu in (1, 3, 10, 40, 1e6):
            w = np.linalg.solve(self.r_ps + mu * np.eye(len(self.r_ps)), h.T).T
            w /= np.linalg.norm(w, axis=1, keepdims=True)
            signal = np.outer(powers, np.abs(np.sum(w.conj() * h, axis=1)) ** 2)
            leak = np.sum((w.conj() @ self.r_ps) * w, axis=1).real
            off = np.log2(1 + signal)
            on = np.log2(1 + signal[..., None] / (1 + np.outer(leak, fades))).mean(axis=-1)
            best = np.maximum(best, off[:, None] + presences[:, None] * (on - off)[:, None])
        return best.mean(axis=-1)


MODES = ("hybrid", "interweave", "underlay")


@pytest.mark.parametrize("seed", range(15))
def test_monte_carlo_finds_the_outage_at_or_under_its_target(seed):
    world, count = World(seed, MODES[seed % 3]), 400_000
    plan = plan_for(world.values)
    assert plan.feasible
    missed = (
        plan.threshold is not None and world.energies(plan.sensing_samples, count) <= plan.threshold
    )
    outage = np.mean(
        np.where(missed, plan.power_idle, plan.power_busy) > world.bearable_powers(count)
    )
    error = 3.5 * np.sqrt(world.target / count)
    assert outage <= world.target + error
    assert outage == pytest.approx(plan.outage, abs=error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20, 26))
def test_the_rate_is_within_one_percent_of_brute_force(seed):
    from scipy.interpolate import RegularGridInterpolator

    world = World(seed, MODES[seed % 2])
    plan = plan_for(world.values)
    powers, presences = np.geomspace(1e-4, 1, 41), np.linspace(0, 1, 6)
    table = RegularGridInterpolator(
        (np.log(powers), presences), world.rate_table(powers, presences)
    )
    bearable = np.sort(world.bearable_powers(600_000))

    def rate(samples, threshold, miss, idle, busy):
        false_alarm = stats.gamma.sf(threshold * samples * world.sensed, samples * world.sensed)
        off, on, total = 1 - world.activity, world.activity, 0
        for power, absent, there in (
            (idle, off * (1 - false_alarm), on * miss),
            (busy, off * false_alarm, on * (1 - miss)),
        ):
            at = np.broadcast_arrays(
                np.log(np.clip(power, 1e-4, 1)), there / (absent + there + 1e-12)
            )
            total = total + (absent + there) * table(tuple(at)) * (power > 0)
        return (1 - samples / world.frame) * total

    best = 0
    for samples in np.unique(np.geomspace(2, world.frame / 2, 30).round()):
        miss = np.append(np.geomspace(3e-4, 0.9999, 150), 0.1)[:, None]
        threshold = np.quantile(world.energies(samples, 100_000), miss)
        idle = np.geomspace(1e-3, 1, 400)
        left = (world.target - miss * np.searchsorted(bearable, idle) / len(bearable)) / (1 - miss)
        busy = bearable[(np.clip(left, 0, 0.999) * len(bearable)).astype(int)]
        allowed = np.minimum(busy, idle) * (world.mode == "hybrid")
        if world.mode == "interweave":  # under the peak power, it must detect nine times in ten
            left = left * ((idle == 1) | (miss <= 0.1))
        best = max(
            best, np.max(rate(samples, threshold, miss, idle, allowed) * (left > 0) * (busy > 0))
        )
    # Judged by the same table, so that the table's own sampling error cancels.
    at = plan.sensing_samples or 1, plan.threshold or 0, 1 - plan.detection
    own = rate(*at, np.array([plan.power_idle]), np.array([plan.power_busy])).item()
    assert own == pytest.approx(best, rel=0.01)
    assert plan.rate == pytest.approx(own, rel=0.025)


def test_weights_from_the_frame_against_monte_carlo():
    rng = np.random.default_rng(0)
    r_ss, r_ps = random_covariance(rng, 3), random_covariance(rng, 3)
    matrices = {"source.channels": 3, "secondary.r_ss": r_ss, "secondary.r_ps": r_ps}
    plan = plan_for(PAPER | matrices | {"design.mode": "underlay", "beam.interference": "frame"})
    h = draw_channels(rng, 10 * plan.power_busy * r_ss, 200_000)[..., None]
    g = (draw_channels(rng, 10 * r_ps, len(h)) * (rng.random((len(h), 1)) < 0.3))[..., None]
    sinr = np.sum(
        h.conj() * np.linalg.solve(np.eye(3) + g @ g.conj().transpose(0, 2, 1), h), axis=1
    )
    assert plan.rate == pytest.approx(np.log2(1 + sinr.real).mean(), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("base", [{}, PAPER], ids=["defaults", "paper"])
def test_hybrid_never_plans_a_lower_rate(base):
    grid = product((0.005, 0.05, 0.4), (0, 0.5, 1), ((1, 0.0), (4, 0.5), (8, 0.9)))
    for target, activity, (channels, correlation) in grid:
        values = base | {
            "primary.outage_target": target,
            "primary.activity": activity,
            "source.channels": channels,
            "primary.correlation": correlation,
            "secondary.correlation": correlation,
        }
        hybrid, *others = (plan_for(values | {"design.mode": mode}) for mode in MODES)
        assert hybrid.rate >= max(plan.rate for plan in others)
        for plan in (hybrid, *others):
            assert plan.outage <= target
            assert 0 <= plan.power_busy <= plan.power_idle <= 1


@pytest.mark.parametrize("detector", ["energy", "eigenvalue"])
def test_pins_are_kept(detector):
    base = {"sensing.detector": detector, "sensing.snr_db": -3}
    assert plan_for(base | {"sensing.duration_s": "1ms"}).sensing_samples == 6000
    assert plan_for(base | {"sensing.false_alarm": 0.05}).false_alarm == pytest.approx(0.05)
    assert 0.9 <= plan_for(base | {"sensing.detection": 0.9}).detection < 0.903
