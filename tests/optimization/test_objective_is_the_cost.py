"""The optimisers restate the cost, so theirs must equal what is counted from the recording."""

import numpy as np
import pytest

from mosaik_ev import run
from tests.feature_draws import REPEATABLE, draw_tables

SEEDS = [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))]


def objective_and_summary(make_scenario, tables, path):
    tables["dispatch"] = {"strategy": "optimal", "path": path, **REPEATABLE}
    tables["fleet"]["charge_wear_cost_per_kwh"] = 0.01
    for trip in tables.get("trips", []):
        trip["trip_kwh"] /= 4  # nobody is stranded, so that one plan lasts to the end
    results = run(make_scenario(**tables), recheck=False)
    (report,) = results.recording.log.solves
    assert report.path == path, report.reason
    return report.objective, results.summary


@pytest.mark.parametrize("seed", SEEDS)
def test_the_general_path_minimises_the_recorded_cost(make_scenario, seed):
    tables = draw_tables(4000 + seed, every_device=seed % 2)
    tables["fleet"]["island_discharge_payment_per_kwh"] = 0.05
    if seed % 3 == 0:
        tables["fleet"] |= {"wear_cost_per_kw2_hour": 1e-4, "wear_cost_per_change_kw2": 1e-4}
    for outage in tables.get("outage", []):
        outage["announced"] = True
    objective, summary = objective_and_summary(make_scenario, tables, "general")
    assert objective == pytest.approx(summary["cost_total"], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_decomposition_minimises_the_recorded_cost(make_scenario, seed):
    drawn = draw_tables(5000 + seed, every_device=True)
    tables = {name: drawn[name] for name in drawn.keys() - {"generator", "outage"}}
    for table, unsupported in (
        (tables["fleet"], ("charger", "min_power_kw", "taper_soc", "wear_cost_per_kw2_hour")),
        (tables["storage"][0], ("ramp_kw_per_hour", "cost_per_change")),
        (tables["grid"], ("max_import_kw", "vm_min_pu")),
    ):
        for key in unsupported:
            table.pop(key, None)
    grid = tables["grid"]  # it hands over a problem in which selling pays more than buying costs
    grid["export_price"] = np.minimum(grid.get("export_price", 0), grid["import_price"]).tolist()
    tables["storage"][0]["cost_per_kwh"] = 0.005
    objective, summary = objective_and_summary(make_scenario, tables, "decomposition")
    assert objective == pytest.approx(summary["cost_total"], rel=1e-6, abs=1e-6)
