"""Pooled vehicles against the general path, with each feature alone and in every pair."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pytest

from mosaik_ev import run
from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.pools import solve as pools
from mosaik_ev.optimization.pools.pooling import gains_from_waste, make_pools
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.scenario.settings import FIGURES
from tests.optimization.test_decomposition_agreement import least, with_settings

VEHICLES, STEPS = 20, 12


def features(size, place):
    """Each is a change to some tables. `size` is that of a vehicle against a car."""
    diesel = place | {"max_kw": 20 * size, "cost_per_kwh": 0.27, "emission_kg_per_kwh": 0.3}
    commitment = {"min_kw": 8 * size, "cost_per_hour": 0.3 * size, "hot_start_cost": size}
    store = place | {"capacity_kwh": 60 * size, "max_charge_kw": 20 * size}
    outage = {"start": "2025-01-06 20:00", "hours": 2, "announced": True}
    return {
        "minimum_power": {"fleet": {"min_power_kw": 4.14 * size}},
        "on_off": {"fleet": {"charger": "on_off"}},
        "taper": {"fleet": {"taper_soc": 0.7}},
        "quadratic_wear": {"fleet": {"wear_cost_per_kw2_hour": 0.004 / size}},
        "peak": {"dispatch": {"objective": "peak"}},
        "variance": {"dispatch": {"objective": "load_variance"}},
        "emissions": {"dispatch": {"objective": "emissions"}},
        "diesel": {"generator": diesel},
        "committed": {"generator": diesel | commitment | {"min_up_hours": 4}},
        "outage": {"outage": outage},
        "cyclic": {"time": {"cyclic": True}, "storage": store},
        "reserve": {"dispatch": {"reserve_share": 0.1}},
        "storage": {"storage": store},
        "v2g": {"fleet": {"v2g_share": 0.25}},
    }


NAMES = list(features(1, {}))[:-2]  # the last two only make up the real microgrid
RIVALS = [{"minimum_power", "on_off"}, {"peak", "variance", "emissions"}, {"diesel", "committed"}]
PAIRS = [pair for pair in combinations(NAMES, 2) if not any(set(pair) <= own for own in RIVALS)]
REAL_MICROGRID = ("minimum_power", "taper", "committed", "storage", "v2g")
GROUP_SIZE = 4
LEVEL_KW2 = 1e-3


def draw(make_scenario, names, seed, on_network, limit_kw=4.5, kwh_per_km=0.2, more=None):
    rng = np.random.default_rng(seed)
    size, place = (15, {"bus": 17}) if on_network else (1, {})
    price = 0.25 + 0.1 * np.sin(np.arange(STEPS) / 2) + rng.normal(0, 0.02, STEPS)
    tables = {
        "seed": seed,
        "time": {"start": "2025-01-06 12:00", "step_minutes": 120, "hours": 2 * STEPS},
        "grid": {
            "import_price": price.tolist(),
            "emission_kg_per_kwh": rng.uniform(0.2, 0.5, STEPS).tolist(),
            "max_import_kw": 5000 if on_network else limit_kw * VEHICLES,
        },
        "fleet": {
            "generate": {"vehicles": VEHICLES, "distance_km": {"min": 30, "max": 90}},
            "capacity_kwh": 60 * size,
            "max_charge_kw": 7 * size,
            "kwh_per_km": kwh_per_km * size,
            "v2g_share": rng.choice([0, 0.3]),
            "wear_cost_per_kwh": 0.03,
        },
        "dispatch": {"strategy": "optimal", "path": "decomposition", "time_limit_seconds": 3600},
    }
    tables["dispatch"]["run_in"] = False  # or each path would begin with other energies
    if on_network:
        tables["grid"] |= {"network": "case33bw", "vm_min_pu": 0.945}
        tables["grid"]["load_scale"] = rng.uniform(0.3, 0.5, STEPS).tolist()
        tables["fleet"]["buses"] = [8, 14, 24, 30]
    else:
        tables["load"] = [{"power_kw": (VEHICLES * rng.uniform(0.5, 1.5, STEPS)).tolist()}]
    for changes in (*(features(size, place)[name] for name in names), more or {}):
        for table, keys in deepcopy(changes).items():
            tables[table] = tables.get(table, {}) | keys
    for table in tables.keys() & {"generator", "storage", "outage"}:
        tables[table] = [tables[table]]
    return make_scenario(**tables)


def groups():
    """Return few sets of features in which every pair occurs, by greedy covering."""
    left, found = list(PAIRS), []
    while left:
        group = set(left[0])
        while len(group) < GROUP_SIZE:
            fitting = [n for n in NAMES if all({n, own} in map(set, PAIRS) for own in group)]
            new = {n: sum({n, own} in map(set, left) for own in group) for n in fitting}
            group.add(max(new, key=new.get))
        found.append(tuple(name for name in NAMES if name in group))
        left = [pair for pair in left if not set(pair) <= group]
    return found


def cases():
    """Each feature alone and each group runs in one place by default. The rest is exhaustive."""
    singles = [(name,) for name in NAMES]
    for number, names in enumerate([*singles, *PAIRS, REAL_MICROGRID, *groups()]):
        is_quick = names in (("on_off",), ("taper", "cyclic"))
        marks = () if is_quick else pytest.mark.exhaustive if len(names) == 2 else pytest.mark.slow
        for on_network in (False, True):
            is_usual = on_network == number % 2
            tier = marks if is_usual else pytest.mark.exhaustive
            name = "-".join([*names, "network" if on_network else "bus"])
            yield pytest.param(names, number, on_network, marks=tier, id=name)


@pytest.fixture
def keeps_every_plan(monkeypatch):
    """A small problem whose gap stays open would otherwise go on to the general path."""
    monkeypatch.setattr(pools, "LARGE_SLOTS", 0)


def general(scenario):
    """An integer for each slot can take minutes, but a bound holds wherever the search stops."""
    is_hard = scenario.fleet.sessions.min_power_kw.any() or gains_from_waste(Problem.of(scenario))
    return with_settings(scenario, path="general", time_limit_seconds=1 if is_hard else 3600)


@pytest.mark.parametrize(("names", "seed", "on_network"), list(cases()))
@pytest.mark.usefixtures("keeps_every_plan")
def test_neither_path_beats_a_bound_of_the_other(make_scenario, names, seed, on_network):
    scenario = draw(make_scenario, names, seed, on_network)
    results = run(scenario, recheck=False)
    (fast,), summary = results.recording.log.solves, results.summary
    assert "column generation" in fast.solver, fast.reason
    (objective,) = scenario.dispatch.stages[0]
    assert fast.objective == pytest.approx(summary[FIGURES[objective]], rel=1e-4, abs=1e-3)
    assert summary["violating_steps"] == 0
    if summary["ev_unmet_kwh"] - summary["ev_unreachable_kwh"] >= 1e-3:
        assert summary["lost_load_kwh"] > 0  # an island's load ranks above drivers
        convex = [name for name in names if name not in ("minimum_power", "on_off", "variance")]
        best = run(general(draw(make_scenario, convex, seed, on_network)), recheck=False).summary
        assert summary["ev_unmet_kwh"] == pytest.approx(best["ev_unmet_kwh"], rel=0.01)

    reference = solving.plan(general(scenario)).report
    if objective == "load_variance" and reference.objective < LEVEL_KW2:
        assert fast.objective < LEVEL_KW2  # at zero, a relative gap implies no bound
        return
    noise = 3e-5 * abs(fast.objective) + 1e-4
    assert least(fast) <= reference.objective + noise
    assert reference.gap is None or least(reference) <= fast.objective + noise
    # Twenty whole chargers are too coarse for the gap. And V2G losses can level a load, which is
    # not convex.
    sessions = scenario.fleet.sessions
    gains_from_losses = "variance" in names and sessions.max_discharge_kw.any()
    if not (sessions.min_power_kw.any() or gains_from_losses):
        assert fast.status == "optimal"
        assert fast.gap * abs(fast.objective) <= fast.allowed + noise


@pytest.mark.slow
@pytest.mark.parametrize("name", ["taper", "quadratic_wear", "diesel", "minimum_power"])
@pytest.mark.usefixtures("keeps_every_plan")
def test_pools_share_a_shortage_as_the_general_path_does(make_scenario, name):
    scenario = draw(
        make_scenario, [name], 1, False, limit_kw=1.5 - (name == "diesel"), kwh_per_km=0.4
    )
    fast = run(scenario, recheck=False)
    (report,) = fast.recording.log.solves
    assert "column generation" in report.solver, report.reason
    assert fast.summary["violating_steps"] == 0
    best = run(general(scenario), recheck=False)
    unmet_kwh, least_kwh = fast.summary["ev_unmet_kwh"], best.summary["ev_unmet_kwh"]
    assert least_kwh > 10
    assert unmet_kwh - report.unmet_gap_kwh <= least_kwh * 1.001
    if name != "minimum_power":
        assert unmet_kwh == pytest.approx(least_kwh, rel=0.01)
        assert fast.summary["cost_total"] == pytest.approx(best.summary["cost_total"], rel=0.01)


SHORTAGES = {
    "voltage": {"grid": {"vm_min_pu": 0.96}, "fleet": {"kwh_per_km": 6.0}},
    "dimming": {"dimming": {"floor_kw": 10.0, "windows": [["16:00", "10:00"]]}},
    "long_outage": {"outage": {"start": "2025-01-06 18:00", "hours": 12, "announced": True}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHORTAGES)
@pytest.mark.usefixtures("keeps_every_plan")
def test_pools_agree_within_a_percent_under_shortage_on_a_network(make_scenario, name):
    scenario = draw(make_scenario, ["taper"], 1, True, more=SHORTAGES[name])
    assert not len(make_pools(Problem.of(scenario)).apart)
    fast, best = (run(each, recheck=False) for each in (scenario, general(scenario)))
    report = fast.recording.log.solves[0]
    assert "column generation" in report.solver, report.reason
    assert fast.summary["violating_steps"] == best.summary["violating_steps"]
    assert best.summary["ev_unmet_kwh"] - best.summary["ev_unreachable_kwh"] > 10
    for figure in ("ev_unmet_kwh", "cost_total", "lost_load_kwh"):
        assert fast.summary[figure] == pytest.approx(best.summary[figure], rel=0.01, abs=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("keeps_every_plan")
def test_pooled_vehicles_supply_as_much_of_an_island_as_single_ones(make_scenario):
    island = {"generator": {"bus": 5, "max_kw": 300}, "fleet": {"v2g_share": 0.6}}
    scenario = draw(make_scenario, ["diesel", "outage"], 1, True, more=island)
    assert not len(make_pools(Problem.of(scenario)).apart)
    fast, best = solving.plan(scenario), solving.plan(general(scenario))
    assert "column generation" in fast.report.solver, fast.report.reason
    assert best.vehicle_kw.min() < 0 < best.shed_ordinary_kw.sum()
    assert fast.shed_ordinary_kw.sum() == pytest.approx(best.shed_ordinary_kw.sum(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("charger", [{"min_power_kw": 4.14}, {"charger": "on_off"}], ids=str)
def test_a_cut_search_keeps_the_pools_rounded_plan_under_shortage(
    make_scenario, monkeypatch, charger
):
    # The general path is left no time. 60 kW and a generator's 40 kW give 600 kWh in 6 hours.
    monkeypatch.setattr(accuracy, "with_less_time", partial(less_time, accuracy.with_less_time))
    monkeypatch.setattr(pools, "LARGE_SLOTS", np.inf)
    monkeypatch.setattr(pools, "solver_report", partial(cut_short, pools.solver_report))
    arrivals = np.random.default_rng(0).uniform(0.3, 0.6, 60)
    scenario = make_scenario(
        time={"hours": 6, "step_minutes": 15},
        grid={"import_price": 0.2, "max_import_kw": 60},
        generator=[{"max_kw": 40, "min_kw": 15, "cost_per_kwh": 0.3, "cost_per_hour": 2}],
        fleet={"taper_soc": 0.6, "max_charge_kw": 5} | charger,
        sessions=[{"soc_arrival": soc, "departure": 6} for soc in arrivals],
        dispatch={"strategy": "optimal", "path": "decomposition"},
    )
    results = run(scenario, recheck=False)
    (report,), summary = results.recording.log.solves, results.summary
    assert "column generation" in report.solver, report.reason
    assert summary["failures"] == ["unmet_energy"]
    # In the relaxation all miss the same share. Rounding may cost a driver three steps' energy.
    sessions = scenario.fleet.sessions
    need_kwh = sessions.target_kwh - sessions.start_kwh
    fair_kwh = need_kwh * summary["ev_unmet_kwh"] / need_kwh.sum()
    assert (results.sessions["unmet_kwh"].to_numpy() - fair_kwh).max() < 3 * 5 / 4
    assert 0.95 * 600 <= summary["ev_energy_kwh"] <= 600.01  # a step can waste one charger's power


def less_time(with_less_time, problem, _):
    return with_less_time(problem, np.inf)


def cut_short(solver_report, *arguments):
    return replace(solver_report(*arguments), status="time_limit")


@pytest.mark.slow
@pytest.mark.usefixtures("keeps_every_plan")
def test_pools_find_nearly_the_least_losses_that_ideal_chargers_allow(make_scenario):
    losses = {"dispatch": {"objective": "losses"}}
    real, ideal = (
        draw(make_scenario, ["diesel", "v2g", *names], 1, True, more=losses)
        for names in (["minimum_power"], [])
    )
    fast, best = solving.plan(real).report, solving.plan(general(ideal)).report
    assert "column generation" in fast.solver, fast.reason
    assert least(best) <= fast.objective <= 1.02 * best.objective
