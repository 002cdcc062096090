"""The advice before a run."""

import json

import pytest

from sdr_cr import load_settings
from sdr_cr.receiver.advice import advice, pilot_forecast
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.theory.design import make_plan
from tests.support import cli, sets

SHORT = {"source.rate_hz": 2e5, "frame.duration_s": 5e-4}


def planned(values):
    settings = load_settings(None, values)
    scenario = scenario_of(settings)
    return settings, scenario, make_plan(scenario)


def test_each_link_budget_key_is_named_until_it_is_set():
    keys = ["primary.snr_db", "primary.inr_db", "sensing.snr_db", "secondary.correlation"]
    (said,) = advice(*planned({}), ())
    assert all(key in said for key in [*keys, "secondary.inr_db"])
    (said,) = advice(*planned({"sensing.snr_db": 3}), {"primary.snr_db"})
    named = said.split("defaults:")[1]
    assert [key in named for key in keys] == [False, True, False, True]
    assert "secondary.inr_db" not in named
    assert advice(*planned({}), None) == advice(*planned({"frame.listen": True}), ()) == []


@pytest.mark.parametrize(
    "values", [SHORT, SHORT | {"frame.duration_s": 1e-3}, {"secondary.snr_db": -14}]
)
def test_the_rate_after_lost_pilots_is_what_a_simulation_delivers(values):
    settings, scenario, plan = planned(values)
    loop = ClosedLoop(settings)
    list(loop.frames(300))
    delivered = loop.score.estimates()["rate"].mean
    assert pilot_forecast(settings, scenario, plan).rate == pytest.approx(
        delivered, abs=0.1 * plan.rate
    )


def test_design_warns_of_a_lost_pilot_and_of_the_defaults():
    done = cli("design", "--json", *sets(SHORT))
    plan = json.loads(done.stdout)
    assert plan["rate_with_pilot_loss"] < 0.2 < 3 < plan["rate"]
    assert "pilot of 12 samples" in done.stderr
    assert "sensing.snr_db" in done.stderr


def test_a_search_that_is_slower_than_its_frame_is_named():
    values = {"pilot.samples": 65536, "pilot.search_samples": 65536, "frame.duration_s": 0.1}
    assert any("too slow for real time" in text for text in advice(*planned(values), None))
