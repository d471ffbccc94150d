import gc

import numpy as np
import pytest

from mosaik_ev import world
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.scenario.loading import load_scenario, vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.monte_carlo import monte_carlo
from mosaik_ev.studies.runner import Runner


def test_every_strategy_meets_the_same_vehicles_and_every_draw_others(car_park):
    study = monte_carlo(car_park, draws=6, strategies=["uncontrolled", "even"])
    energy = study["runs"].pivot(index="draw", columns="case", values="ev_energy_kwh")
    assert energy["even"].to_numpy() == pytest.approx(energy["uncontrolled"].to_numpy())
    assert energy["even"].nunique() == 6
    paired = study["differences"].set_index("figure").loc["ev_energy_kwh"]
    assert (paired["mean_low"], paired["mean_high"]) == pytest.approx((0, 0), abs=1e-9)


def test_the_risk_is_the_share_of_draws_whose_own_peak_is_over_the_limit(car_park):
    study = monte_carlo(vary(car_park, {"grid.max_import_kw": 30}), draws=20)
    fleets = [vary(car_park, {"seed": seed}).fleet for seed in study["runs"]["seed"]]
    peaks_kw = np.array([fleet.total_kw(uncontrolled(fleet).power_kw).max() for fleet in fleets])
    risk = study["risk"].iloc[0]
    assert 0 < risk["violation_probability"] == np.mean(peaks_kw > 30.03) < 1
    peak = study["statistics"].set_index("figure").loc["peak_import_kw"]
    expected = [peaks_kw.min(), peaks_kw.mean(), np.median(peaks_kw), peaks_kw.max()]
    assert peak[["min", "mean", "q50", "max"]].tolist() == pytest.approx(expected)


def test_the_quantiles_are_those_asked_for(car_park):
    study = monte_carlo(car_park, draws=5, quantiles=[0.25], figures=["cost_total"])
    assert study["statistics"]["q25"][0] == pytest.approx(sorted(study["runs"]["cost_total"])[1])


def test_a_draw_can_be_run_again_from_its_seed(car_park):
    last = monte_carlo(car_park, draws=2)["runs"].iloc[-1]
    again = world.run(vary(car_park, {"seed": last["seed"]}))
    assert again.summary["cost_total"] == last["cost_total"]


def test_unfinished_runs_are_counted_and_never_taken_for_safe(car_park_folder):
    code = "class Broken:\n    def decide(self, observation):\n        return 1 / 0\n"
    (car_park_folder / "mine.py").write_text(code)
    study = monte_carlo(load_scenario(car_park_folder), draws=3, strategies=["mine.py:Broken"])
    risk = study["risk"].iloc[0]
    assert (risk["error_count"], risk["violation_low"], risk["violation_high"]) == (3, 0, 1)
    assert np.isnan(risk["violation_probability"])
    assert study["statistics"]["count"].eq(0).all()


def test_a_scenario_with_nothing_random_gets_a_warning(make_scenario):
    study = monte_carlo(make_scenario(sessions=[{}]), draws=2, strategies=["even"])
    assert "Every draw gave the same figures" in study.summary["warnings"][0]


def test_a_misspelt_figure_is_refused_with_the_nearest(car_park):
    with pytest.raises(InputError, match="the nearest is 'peak_import_kw'"):
        monte_carlo(car_park, draws=1000, figures=["peak_import"])


def test_no_draws_scenario_outlives_its_run(car_park):
    alive = {}

    def count(state):
        if state.done in (10, 30):
            gc.collect()
            alive[state.done] = sum(type(item) is Scenario for item in gc.get_objects())

    monte_carlo(car_park, Runner(workers=1, progress=count), draws=30)
    assert alive[30] <= alive[10]


def test_the_headline_does_not_hide_drivers_who_are_left_short(make_scenario):
    study = monte_carlo(make_scenario(grid={"max_import_kw": 2}, sessions=[{}]), draws=2)
    assert "in 0 of 2 draws" in study.summary["headline"]
    assert 'unmet energy: 2 with "optimal"' in study.summary["headline"]


@pytest.mark.parametrize(("load_kw", "drains"), [(12, True), (8, False)])
def test_draws_that_pass_on_a_batterys_initial_energy_are_counted(make_scenario, load_kw, drains):
    site = make_scenario(
        grid={"import_price": 0.3, "max_import_kw": 10},
        load=[{"power_kw": load_kw}],
        storage=[{"capacity_kwh": 200, "max_charge_kw": 20}],
    )
    study = monte_carlo(site, draws=2)
    assert study["risk"]["failure_count"].tolist() == [0]
    assert ("2 passing runs drain the batteries" in study.summary["headline"]) == drains
