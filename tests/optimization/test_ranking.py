"""A plan that is not called optimal is no worse than any rule that keeps the limits."""

from dataclasses import replace

import numpy as np
import pytest

from mosaik_ev import run
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.model import overtime
from mosaik_ev.optimization.starts import Merit

RULES = ["uncontrolled", "off_peak", "even", "least_laxity", "earliest_deadline"]
CHARGERS = {"min_power_kw": 4.14, "charger": "on_off"}
SHORTAGES = {"lost_load", "unmet_energy"}


def cars(*rows, **shared):
    keys = "arrival", "departure", "soc_arrival", "bus"
    return [dict(zip(keys, row, strict=False)) | shared for row in rows]


def summaries(scenario, *strategies):
    return (run(scenario, strategy, recheck=False).summary for strategy in strategies)


@pytest.mark.parametrize("in_the_file", ["optimal", "rolling"])
def test_a_local_optimum_gives_way_to_a_cheaper_rule(make_scenario, in_the_file):
    # Losses earn money, so charging all at once beats the spread that ADMM settles on.
    early = (0, 5, 0.55, 4), (0, 2, 0.41, 27), (1, 5, 0.51, 11), (2, 5, 0.33, 18)
    late = (2, 5, 0.63, 16), (2, 6, 0.62, 14), (2, 6, 0.33, 28), (2, 6, 0.66, 30)
    scenario = make_scenario(
        time={"hours": 6},
        grid={"network": "case33bw", "load_scale": 0.17, "import_price": -0.02, "vm_min_pu": 0.95},
        fleet={"capacity_kwh": 1000, "max_charge_kw": 200, "soc_max": 0.8},
        sessions=cars(*early, *late),
        dispatch={"path": "decomposition", "strategy": in_the_file},
    )
    found, rule = summaries(scenario, "optimal", "uncontrolled")
    assert (found["solver_status"], found["failures"], rule["failures"]) == ("local", [], [])
    assert found["cost_total"] <= rule["cost_total"] + 1e-6


def test_a_gap_that_only_the_revenue_allowed_gives_way_to_a_cheaper_rule(make_scenario):
    scenario = make_scenario(
        time={"hours": 6},
        grid={
            "import_price": [0.1, 0.1, 0.13, 0.19, 0.17, 0.14],
            "export_price": 0.1,
            "max_import_kw": 72.5,
        },
        renewable=[{"power_kw": [226.17, 0, 0, 0, 0, 101.39]}],
        fleet={"charger": "on_off"},
        sessions=cars(
            *((0, 6, 0.34), (1, 5, 0.67), (2, 6, 0.54), (2, 5, 0.62), (1, 5, 0.31)),
            *((1, 5, 0.45), (2, 6, 0.56), (1, 6, 0.43), (1, 4, 0.48), (1, 5, 0.55)),
            *((0, 2, 0.57), (2, 5, 0.58), (0, 2, 0.38)),
        ),
        dispatch={"gap": 0.2},
    )
    found, rule = summaries(scenario, "optimal", "earliest_deadline")
    # Older versions of HiGHS find a better plan first, which is within the gap.
    status = "optimal" if found["solver_gap"] <= 0.2 else "iteration_limit"
    assert (found["solver_status"], found["failures"]) == (status, [])
    assert rule["failures"] == []
    assert found["cost_adjusted"] <= rule["cost_adjusted"] + 1e-6


@pytest.mark.slow
def test_a_search_for_swaps_serves_the_drivers_as_well_as_a_rule(make_scenario):
    scenario = make_scenario(
        time={"hours": 6},
        grid={"import_price": [0.13, 0.29, 0.33, 0.28, 0.38, 0.11], "max_import_kw": 24.86},
        station=[{"name": "yard", "points": 5, "swap_minutes": 5}],
        sessions=cars(
            *((0, 6, 0.43), (1, 4, 0.42), (2, 4, 0.35), (1, 4, 0.38), (1, 5, 0.6)),
            *((0, 2, 0.49), (0, 2, 0.68), (2, 4, 0.52), (2, 6, 0.36), (0, 3, 0.51)),
            station="yard",
        ),
    )
    assert rules_that_lack_less(scenario) == []


def test_plans_whose_shortages_are_measured_differently_rank_by_whether_they_lack_any():
    served = Merit({Need.DRIVERS: (0.0, 0.0)}, (10.0,), 0.0)
    cheaper = Merit({Need.DRIVERS: (0.0, 0.0, 0.0)}, (9.0,), 0.0, violations=(0.0, 0.0))
    short = replace(cheaper, missed={Need.DRIVERS: (0.0, 5.0, 8.0)})
    also_short = replace(served, missed={Need.DRIVERS: (1.0, 1.0)})
    assert (cheaper.beats(served), served.beats(cheaper)) == (True, False)
    assert (served.beats(short), short.beats(served)) == (True, False)
    assert (also_short.beats(short), short.beats(also_short)) == (False, False)


def island(seed):
    """Draw a site or a feeder with one announced outage, and whatever may supply its island."""
    rng = np.random.default_rng(seed)

    def maybe(chance, **keys):
        return keys if rng.random() < chance else {}

    def draw(low, high, count=None):
        return np.round(rng.uniform(low, high, count), 2).tolist()

    def bus():
        return {"bus": int(rng.integers(8, 17))} if feeder else {}

    feeder = maybe(0.25, network="case33bw", load_scale=0.002)
    start, arrivals = int(rng.integers(0, 4)), rng.integers(0, 4, rng.integers(1, 5)).tolist()
    outage = {"start": f"2025-01-06 0{start}:00", "hours": int(rng.integers(1, 4))}
    v2g = {"max_discharge_kw": 10} | maybe(0.5, forms_grid=True)
    storage = {"capacity_kwh": draw(5, 40), "max_charge_kw": draw(3, 15)}
    generator = {"max_kw": draw(8, 25), "min_kw": draw(0, 7), "cost_per_kwh": 0.3}
    return {
        "time": {"hours": 6},
        "grid": {"import_price": draw(0.1, 0.4, 6)} | (feeder or maybe(0.5, max_import_kw=30)),
        "outage": [outage | {"announced": True} | maybe(0.6 * bool(feeder), lines=[9])],
        "load": [{"power_kw": draw(2, 14, 6), "critical_share": draw(0, 1)} | bus()],
        "fleet": maybe(0.7, **v2g, **maybe(0.3, island_discharge_soc=0.4))
        | maybe(0.2, taper_soc=0.6)
        | (maybe(0.3, min_power_kw=4.14) or maybe(0.3, charger="on_off")),
        "sessions": [
            cars((hour, int(rng.integers(hour + 1, 7)), draw(0.1, 0.7)), **bus())[0]
            for hour in arrivals
        ],
        **maybe(0.4, storage=[storage | maybe(0.3, forms_grid=False) | bus()]),
        **maybe(0.5, generator=[generator | maybe(0.3, min_up_hours=2) | bus()]),
        **maybe(0.3, renewable=[{"power_kw": draw(0, 15, 6)} | bus()]),
    }


def lacks(results):
    """Return what a run lacks, in the order of shortage. The worst share is in tenths."""
    summary, sessions = results.summary, results.sessions
    need_kwh = 50 * (sessions.soc_target - sessions.soc_arrival) - sessions.unreachable_kwh
    share = ((sessions.unmet_kwh - sessions.unreachable_kwh) / need_kwh).max()
    broken = len(set(summary["failures"]) - SHORTAGES)
    lost_kwh = (summary[f"lost_{kind}_kwh"] or 0 for kind in ("critical", "ordinary"))
    return np.array([broken, *lost_kwh, 10 * share, summary["ev_unmet_kwh"]])


def rules_that_lack_less(scenario):
    """Return the rules that keep the limits, and beat `optimal` by the order of shortage."""
    own, better = lacks(run(scenario, "optimal", recheck=False)), []
    for rule in RULES:
        theirs = lacks(run(scenario, rule, recheck=False))
        differences = (own - theirs)[np.abs(own - theirs) > 0.02]
        if not theirs[0] and len(differences) and differences[0] > 0:
            better.append(rule)
    return better


def seeds(numbers, slow):
    """The first are slow tests, and the others exhaustive."""
    marks = pytest.mark.slow, pytest.mark.exhaustive
    return [pytest.param(n, marks=marks[place >= slow]) for place, n in enumerate(numbers)]


@pytest.mark.parametrize("seed", seeds(range(40), slow=8))
def test_with_no_time_an_island_lacks_no_more_than_under_any_rule(make_scenario, monkeypatch, seed):
    monkeypatch.setattr(overtime, "LARGE_SLOTS", 1)  # a large problem gets no overtime
    scenario = make_scenario(**island(seed), dispatch={"time_limit_seconds": 1e-9})
    assert rules_that_lack_less(scenario) == []


def with_minimum_power(seed):
    tables = island(seed)
    fleet = {key: kept for key, kept in tables["fleet"].items() if key not in CHARGERS}
    key = list(CHARGERS)[seed % 2]
    return tables | {"fleet": fleet | {key: CHARGERS[key]}}


@pytest.mark.parametrize("seed", seeds(range(100, 130), slow=4))
def test_no_rule_gets_more_from_an_islands_minimum_power_chargers_than_a_plan(make_scenario, seed):
    assert rules_that_lack_less(make_scenario(**with_minimum_power(seed))) == []


def with_slow_generator(seed):
    """The generator takes hours to reach its rating. Every third island lasts the whole run."""
    tables, rng = island(seed), np.random.default_rng(seed)
    max_kw, min_kw, ramp_kw = rng.uniform((12, 0, 3), (30, 4, 7)).round(1).tolist()
    generator = {"max_kw": max_kw, "min_kw": min_kw, "ramp_kw_per_hour": ramp_kw}
    place = {"bus": 12} if "network" in tables["grid"] else {}
    tables["generator"] = [generator | {"cost_per_kwh": 0.3} | place]
    if seed % 3 == 0:
        del tables["outage"], tables["grid"]["import_price"]
        tables["grid"] |= {"max_import_kw": 0, "max_export_kw": 0}
    return tables


@pytest.mark.parametrize("seed", seeds(range(24), slow=4))
def test_with_no_time_a_slow_generator_serves_an_island_as_well_as_under_any_rule(
    make_scenario, monkeypatch, seed
):
    monkeypatch.setattr(overtime, "LARGE_SLOTS", 1)
    scenario = make_scenario(**with_slow_generator(seed), dispatch={"time_limit_seconds": 1e-9})
    assert rules_that_lack_less(scenario) == []
