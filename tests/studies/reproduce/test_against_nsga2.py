"""Exact schedules against NSGA-II at a paper's usual size, on the papers' equations in numpy.

This shares no code with the `pareto` study or the devices, so it is a second method. The search
must also come near the exact result, or the two would not be solving the same problem.
"""

import tomllib

import numpy as np
import pandas as pd
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from mosaik_ev.core.shipped import SCENARIOS
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.studies.reproduce.paper import load_paper
from mosaik_ev.world import run

pytestmark = pytest.mark.exhaustive

POPULATION, GENERATIONS = 100, 200
ONE_BUS = {
    **dict.fromkeys(f"grid.{key}" for key in ("network", "load_scale", "vm_min_pu", "vm_max_pu")),
    "load.0.power_kw": {"file": "load.csv", "column": "load", "unit": "MW"},
}


def front(genes, score):
    """`score` takes genes from 0 to 1, and gives two objectives and a shortfall."""

    class Search(Problem):
        def _evaluate(self, x, out):
            *objectives, out["G"] = score(x)
            out["F"] = np.column_stack(objectives)

    problem = Search(n_var=genes, n_obj=2, n_ieq_constr=1, xl=0, xu=1)
    algorithm = NSGA2(POPULATION, eliminate_duplicates=False)
    points = minimize(problem, algorithm, ("n_gen", GENERATIONS), seed=0).F
    return points[points[:, 0].argsort()]


def battery(asked_mw, start_mwh, band_mwh, efficiency, drain_mwh):
    """The powers that keep the band, and what is missing at the end."""
    energy, power = np.full(len(asked_mw), float(start_mwh)), np.zeros_like(asked_mw)
    for hour, asked in enumerate(asked_mw.T):
        left = energy - drain_mwh[hour]
        energy = np.clip(left + np.minimum(asked * efficiency, asked / efficiency), *band_mwh)
        power[:, hour] = np.maximum((energy - left) / efficiency, (energy - left) * efficiency)
    return power, start_mwh - energy


def assert_beaten_narrowly(exact, found, within):
    assert exact <= found * (1 + 1e-4)  # the solver's gap
    assert found <= exact * (1 + within)


def test_no_bill_buys_less_variance_with_nsga2():
    hours = pd.read_csv(SCENARIOS / "wind_demand_response/profiles.csv")
    parked, price = hours["parked_share"].to_numpy(), 0.71 + 0.213 * hours["period"].to_numpy()
    net_mw = (hours["load_mw"] - hours["wind_mw"]).to_numpy()

    def score(genes):
        mw, short = battery((2 * genes - 1) * 50 * parked, 150, (60, 240), 0.95, 80 * (1 - parked))
        return (net_mw + mw).var(axis=1), 1e3 * (mw @ price + 0.42 * abs(mw).sum(axis=1)), short

    points = front(24, score)
    for variance, bill in points[[0, len(points) // 2, -1]]:
        exact = run(load_scenario("wind_demand_response", {"dispatch.caps.bill": bill})).summary
        assert exact["owners_bill"] <= bill * (1 + 1e-6)
        assert_beaten_narrowly(exact["load_variance_kw2"] / 1e6, variance, within=0.03)


@pytest.mark.parametrize("satisfaction", [0, 0.6])
def test_nsga2_finds_no_smaller_range(satisfaction):
    load_mw = pd.read_csv(SCENARIOS / "economic_emission/load.csv")["load"].to_numpy()
    drain_mwh = np.full(24, 20_000 * 0.195 / 1e3)
    reach_mw = 2 * 60 * (1 - satisfaction)  # eq. 25
    least_mw, most_mw = (np.clip(drain_mwh / 0.85 + s * reach_mw, -60, 60) for s in (-1, 1))

    def score(genes):
        mw, short = battery(
            least_mw + genes * (most_mw - least_mw), 420, (42, 840), 0.85, drain_mwh
        )
        return np.ptp(load_mw + mw, axis=1), (load_mw + mw).max(axis=1), short

    changes = {"dispatch.objective": "range", "dispatch.min_satisfaction": satisfaction}
    exact = run(load_scenario("economic_emission", ONE_BUS | changes | {"generator": None}))
    found_mw = front(24, score)[0, 0]
    assert_beaten_narrowly(exact.summary["load_range_kw"] / 1e3, found_mw, within=0.25)


def test_no_emissions_come_cheaper_with_nsga2():
    folder = SCENARIOS / "economic_emission"
    table = pd.DataFrame(tomllib.loads((folder / "scenario.toml").read_text())["generator"])
    unit = {key: column.to_numpy() for key, column in table.items()}
    load_kw = 1e3 * pd.read_csv(folder / "load.csv")["load"].to_numpy()[:, None]

    def score(genes):
        kw = unit["min_kw"] + genes.reshape(-1, 24, 6) * (unit["max_kw"] - unit["min_kw"])
        missing_kw = load_kw - kw.sum(axis=2, keepdims=True)
        headroom_kw = np.where(missing_kw > 0, unit["max_kw"], unit["min_kw"]) - kw
        kw += headroom_kw * missing_kw / headroom_kw.sum(axis=2, keepdims=True)
        cost = unit["cost_per_hour"] + unit["cost_per_kwh"] * kw + unit["cost_per_kw2_hour"] * kw**2
        kg = unit["emission_kg_per_hour"] + unit["emission_kg_per_kwh"] * kw
        kg += unit["emission_kg_per_kw2_hour"] * kw**2
        kg += unit["emission_exp_kg_per_hour"] * np.exp(unit["emission_exp_per_kw"] * kw)
        too_fast_kw = (abs(np.diff(kw, axis=1)) - unit["ramp_kw_per_hour"]).clip(0)
        return (each.sum(axis=(1, 2)) for each in (cost, kg, too_fast_kw))

    alone = {"fleet": None, "dispatch.min_satisfaction": None}
    alone |= {"grid.max_import_kw": 0, "grid.max_export_kw": 0}
    unplaced = load_paper("economic_emission").contents.changes["one bus"]["generator"]
    alone |= {f"generator.{n}.{key}": None for n, keys in unplaced.items() for key in keys}
    points = front(24 * 6, score)
    for cost, kg in points[[0, len(points) // 2, -1]]:
        capped = ONE_BUS | alone | {"dispatch.caps.emissions": kg}
        exact = run(load_scenario("economic_emission", capped)).summary
        assert exact["emissions_kg"] <= kg * (1 + 1e-6)
        assert_beaten_narrowly(exact["cost_total"], cost, within=0.02)
