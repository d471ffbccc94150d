"""No case ranks first through the energy with which its batteries begin or end."""

import numpy as np
import pytest

from mosaik_ev import compare

RULES = ["off_peak", "even", "uncontrolled", "cheapest"]


def drawn(make_scenario, seed, hours, **habits):
    random = np.random.default_rng(seed)
    night, evening = random.uniform(0.05, 0.25), random.uniform(0.3, 0.5)
    periods = [{"start": "22:00", "end": "06:00", "value": night}]
    periods += [{"start": "17:00", "end": "21:00", "value": evening}]
    pattern = str(random.choice(["home", "home", "depot", "visits", "workplace"]))
    return make_scenario(
        seed=seed,
        time={"start": f"2025-01-08 {seed * 7 % 24:02}:00", "hours": hours},
        grid={"import_price": {"default": 0.3, "periods": periods}},
        fleet={"generate": {"vehicles": 8, "pattern": pattern, **habits}},
    )


def seeds(slow):
    marks = pytest.mark.exhaustive, pytest.mark.slow
    return [pytest.param(seed, marks=marks[seed < slow]) for seed in range(24)]  # every hour


@pytest.mark.parametrize("seed", seeds(3))
def test_no_passing_rule_costs_less_than_the_optimum_from_any_start(make_scenario, seed):
    scenario = drawn(make_scenario, seed, 72 if seed % 3 == 1 else 24)
    runs = compare(scenario, strategies=[*RULES, "optimal"]).tables["runs"].set_index("case")
    best, passing = runs.loc["optimal"], runs[runs.verdict == "pass"]
    assert len(passing) == 5
    lead = best.cost_adjusted - passing.cost_adjusted.min()
    assert lead <= abs(best.cost_adjusted) * max(best.solver_gap, 1e-4)


@pytest.mark.parametrize("seed", seeds(3))
def test_no_rule_ranks_above_the_optimum_where_no_cycle_exists(make_scenario, seed):
    scenario = (
        drawn(make_scenario, seed, 24, charge_share=0.5)
        if seed % 2
        else drawn(make_scenario, seed, 30)
    )
    runs = compare(scenario, strategies=[*RULES, "optimal"]).tables["runs"].set_index("case")
    ahead = runs[(runs.verdict == "pass") & (runs["rank"] < runs["rank"]["optimal"])]
    assert np.allclose(ahead.cost_adjusted, runs.cost_adjusted["optimal"], rtol=1e-4)


def test_a_lead_from_charging_ahead_is_no_better_rank(make_scenario):
    """Half of the 8 kWh are required. All 8 cost 0.8, and are credited at 0.4 each."""
    session = {"arrival": 0, "departure": 8, "energy_kwh": 8, "max_charge_kw": 8}
    scenario = make_scenario(grid={"import_price": [0.1, 0.5, 0.5, 0.5]}, sessions=[session])
    study = compare(scenario, strategies=["uncontrolled", "even", "optimal"])
    runs = study.tables["runs"]
    assert runs.case.tolist() == ["optimal", "uncontrolled", "even"]
    assert runs["rank"].tolist() == [1, 1, 3]
    assert runs.cost_adjusted.tolist() == pytest.approx([-1.2, -2.4, 0], abs=1e-6)
    assert "shares the first rank" in study.summary["headline"]


def test_fleets_of_other_sizes_keep_their_horizon_and_their_own_ranks(make_scenario):
    fleet = {"generate": {"vehicles": 2, "pattern": "visits", "arrival_hour": 18, "stay_hours": 19}}
    grid = {"import_price": [0.1] * 7 + [0.4] * 41}
    time = {"start": "2025-01-08 12:00", "hours": 48}
    variants = {str(count): {"fleet.generate.vehicles": count} for count in (2, 4)}
    study = compare(make_scenario(time=time, grid=grid, fleet=fleet), variants=variants)
    assert (study.tables["runs"]["rank"].tolist(), study.summary["warnings"]) == ([1, 2], [])


@pytest.mark.slow
def test_off_grid_a_rule_does_not_win_by_emptying_the_storage(make_scenario):
    scenario = make_scenario(
        time={"hours": 24},
        grid={"max_import_kw": 0, "max_export_kw": 0},
        load=[{"power_kw": 10}],
        storage=[{"capacity_kwh": 200, "max_charge_kw": 30}],
        generator=[{"max_kw": 30, "cost_per_kwh": 0.3}],
    )
    runs = compare(scenario, strategies=["even", "optimal"]).tables["runs"]
    assert runs[["rank", "case"]].to_numpy().tolist() == [[1, "optimal"], [2, "even"]]
    # The rule takes 80 kWh from the storage, of which 76 reach the load.
    assert runs.cost_adjusted.tolist() == pytest.approx([240 * 0.3, (240 - 76 + 80) * 0.3])
