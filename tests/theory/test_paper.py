import numpy as np
import pytest
from scipy import linalg, optimize, special

from sdr_cr import load_settings
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.theory.paper.beamformer import chord_beam, chord_slopes, generalised_eigenvector
from sdr_cr.theory.paper.design import design_for_channels, design_paper
from sdr_cr.theory.paper.outage import PaperOutage
from sdr_cr.theory.paper.sensing import exceedance
from tests.support import PAPER, gaussian, reference_values


def scenario(**values):
    values = {key.replace("__", "."): value for key, value in values.items()}
    return scenario_of(load_settings(None, PAPER | {"design.model": "paper"} | values))


def test_reference_values():
    values = reference_values()
    for row in values["primary_link"]:
        outage = PaperOutage(scenario(primary__correlation=row["correlation"]).link)
        assert outage.lambda_bar / 10 == pytest.approx(row["lambda_bar"], rel=1e-7)
    for row in values["outage"]:
        outage = PaperOutage(scenario(primary__correlation=row["correlation"]).link)
        assert outage(row["power_scale"]) == pytest.approx(row["paper_F"], rel=1e-6)
    for row in values["energy_detector"]:
        at = row["samples"], row["threshold"]
        assert exceedance(*at, 0) == pytest.approx(row["paper_false_alarm"], rel=1e-5)
        assert exceedance(*at, 10**0.7) == pytest.approx(row["paper_detection"], abs=1e-6)


@pytest.mark.slow
def test_the_published_design_misses_its_target_fourfold():
    claimed, delivered = design_paper(scenario())
    assert (claimed.sensing_samples, claimed.power_idle) == (11, 1)
    assert (claimed.threshold, claimed.power_busy) == pytest.approx((2.459, 0.12837), rel=1e-4)
    assert (claimed.detection, claimed.outage, claimed.rate) == pytest.approx(
        (0.975, 0.02, 3.81), rel=1e-3
    )
    true = delivered.detection, delivered.false_alarm, delivered.outage
    assert true == pytest.approx((0.722, 0.000159, 0.0925), rel=2e-3)


def test_the_product_form_equals_the_partial_fractions():
    link = scenario().link
    outage, values = PaperOutage(link), np.linalg.eigvalsh(link.channel.r_pp)
    load, threshold = 0.4 * outage.lambda_bar, link.harm.sinr_threshold
    terms = [
        own
        * threshold
        * load
        / (own + threshold * load)
        / np.prod(1 / np.delete(values, j) - 1 / own)
        for j, own in enumerate(values)
    ]
    assert outage(0.4) == pytest.approx(np.exp(1 / load) / values.prod() * sum(terms))


def test_interweave_and_underlay_meet_their_own_constraints():
    interweave = design_paper(scenario(design__mode="interweave")).claimed
    assert (interweave.power_idle, interweave.power_busy) == (1, 0)
    assert interweave.outage == pytest.approx(0.02)
    underlay = design_paper(scenario(design__mode="underlay")).claimed
    assert underlay.sensing_samples == 0
    assert PaperOutage(scenario().link)(underlay.power_busy) == pytest.approx(0.02)


def test_a_target_that_the_power_rule_cannot_reach_gives_silence():
    delivered = design_paper(scenario(primary__outage_target=0.005)).delivered
    assert (delivered.feasible, delivered.power_idle, delivered.power_busy) == (False, 0, 0)


@pytest.mark.parametrize("seed", range(15))
def test_the_scf_iteration_solves_the_chord_problem(seed):
    rng = np.random.default_rng(seed)
    values, h = (
        np.sort(10 ** rng.uniform(-0.5, 2, 4)),
        gaussian(rng, 4) * 10 ** rng.uniform(-0.5, 1),
    )
    big_h, big_r, beta = np.eye(4) + np.outer(h, h.conj()), np.diag(values), rng.random()
    roots, vectors = linalg.eigh(big_h, big_r)
    dominant = vectors[:, -1] / np.linalg.norm(vectors[:, -1])
    assert abs(np.vdot(generalised_eigenvector(values, h)[2], dominant)) == pytest.approx(1)

    ends, top = roots[[0, -1]], np.linalg.eigvalsh(big_h)[-1]
    mu = beta * np.diff(np.log(ends) + special.hyperu(1, 1, ends)).item() / np.diff(ends).item()
    kappa = (1 - beta) * np.log(top) / (top - 1)
    assert chord_slopes(values, h, 1 - beta, beta) == pytest.approx((kappa, mu), rel=1e-5)

    def loss(x):
        w = x.view(complex) / np.linalg.norm(x)
        return -np.vdot(w, big_h @ w).real * (kappa + mu / np.vdot(w, big_r @ w).real)

    searched = min(optimize.minimize(loss, x).fun for x in rng.standard_normal((8, 8)))
    assert loss(chord_beam(values, h, 1 - beta, beta).view(float)) <= searched * (1 - 1e-5)


@pytest.mark.parametrize("activity", [0.2, 0.8])
def test_algorithm_1_for_one_known_channel(activity):
    """With R_ps = 10 I every beam is MRC, so (P4) can be written out and searched in full."""
    channel = np.array([[3, 1j, -2, 1 + 1j]])
    plan = design_for_channels(
        scenario(primary__activity=activity), np.full(4, 10.0), channel
    ).claimed
    n = np.arange(4, 5000)
    threshold = (1 + 10**0.7) * (1 - special.ndtri(0.975) / np.sqrt(n))
    false_alarm, signal = special.ndtr(np.sqrt(n) * (1 - threshold)), 1 + 16 * plan.power_busy
    high_inr = np.log(signal / 10) + special.hyperu(1, 1, signal / 10) + np.euler_gamma
    absent = (1 - false_alarm) * np.log(17) + false_alarm * np.log(signal)
    present = 0.025 * np.log(1 + 16 / 11) + 0.975 * high_inr
    objective = (1 - n / 6e5) * ((1 - activity) * absent + activity * present)
    assert plan.sensing_samples == n[objective.argmax()]
