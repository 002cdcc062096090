import numpy as np
import pytest
from matplotlib import image

from tests.support import LONG_TEST_S, cli


@pytest.mark.slow
@pytest.mark.timeout(LONG_TEST_S)
def test_evaluate_draws_every_figure(tmp_path):
    cli("evaluate", "--out", tmp_path, timeout=LONG_TEST_S)
    tables = {
        x.name[0]: np.genfromtxt(x, delimiter=",", names=True) for x in tmp_path.glob("*.csv")
    }
    assert sorted(tables) == list("12345678")
    assert [image.imread(x).std() > 0.05 for x in tmp_path.glob("*.png")] == [True] * 8
    for rates in (tables[number] for number in "234"):
        assert np.all(
            rates["exact_hybrid"] >= np.maximum(rates["exact_interweave"], rates["exact_underlay"])
        )
    delivered, roc = tables["6"], tables["7"]
    assert np.all(delivered["exact_hybrid"] <= delivered["outage_target"])
    assert (
        np.nanmax(np.abs(delivered["paper_measured"] / delivered["paper_delivered_hybrid"] - 1))
        < 0.1
    )
    for name in ("energy", "eigenvalue"):
        assert roc[f"{name}_known_noise"] == pytest.approx(roc[f"{name}_model"], abs=0.04)
    assert roc["eigenvalue_wandering_noise"][0] > roc["energy_wandering_noise"][0] + 0.4

    bursts = tables["8"]
    measured = bursts[~np.isnan(bursts["paper_outage_measured"])]
    assert len(measured) == 3
    assert np.all(measured["paper_outage_measured_low"] > 0.08)
    assert measured["paper_outage_measured"] == pytest.approx(measured["paper_outage"], rel=0.15)
    for design in ("exact", "exact_cut"):
        assert np.all(measured[f"{design}_outage_measured_low"] <= 0.02)
        # The curve is for a receiver that knows the traffic, and a run has to learn it.
        assert np.all(measured[f"{design}_rate_measured_low"] <= measured[f"{design}_rate"])
        assert np.all(measured[f"{design}_rate_measured"] > 0.92 * measured["underlay_rate"])
    assert measured["exact_cut_rate_measured_low"][1] > measured["exact_rate_measured_high"][1]
