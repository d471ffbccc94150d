"""What holds wherever a search is cut. No test here depends on the machine's speed."""

from functools import partial

import numpy as np
import pytest

from mosaik_ev import run
from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.control.strategies.planning.starts import rule_starts
from mosaik_ev.optimization import accuracy, planning
from mosaik_ev.optimization.model import overtime
from mosaik_ev.optimization.pools import search as pooled_search
from mosaik_ev.optimization.pools import solve as pools
from mosaik_ev.optimization.problem import Problem

NO_TIME = 1e-9
LIMITS = [NO_TIME, 0.01, 0.05]
RULES = ["uncontrolled", "off_peak", "even"]
PRICE = [0.3, 0.28, 0.1, 0.12, 0.35, 0.2]
CARS = [{"soc_arrival": 0.3 + 0.03 * k, "departure": 5 + k % 2} for k in range(8)]
SITE = {
    "time": {"hours": 6},
    "grid": {"import_price": PRICE, "max_import_kw": 45},
    "sessions": CARS,
}
# At full power these would pull the end of the feeder down to 0.97 pu.
FEEDER = SITE | {
    "grid": {"import_price": PRICE, "network": "case33bw", "load_scale": 0.01, "vm_min_pu": 0.98},
    "sessions": [car | {"bus": 10 + k} for k, car in enumerate(CARS)],
    "fleet": {"capacity_kwh": 350, "max_charge_kw": 70},
}
GENERATOR = {"max_kw": 50, "min_kw": 15, "cost_per_kwh": 0.22, "hot_start_cost": 1}
KINDS = {
    "site": SITE,
    "feeder": FEEDER,
    "v2g": FEEDER | {"fleet": FEEDER["fleet"] | {"max_discharge_kw": 70}},
    "storage": SITE | {"storage": [{"capacity_kwh": 40, "max_charge_kw": 20, "soc_initial": 0.1}]},
    "generator": SITE | {"generator": [GENERATOR]},
    "on_off": SITE | {"grid": SITE["grid"] | {"max_import_kw": 75}, "fleet": {"charger": "on_off"}},
    "swapping": SITE
    | {
        "station": [{"name": "yard", "points": 4, "swap_minutes": 5}],
        "sessions": [car | {"station": "yard"} for car in CARS],
    },
}
QUICK = [("feeder", "general"), ("storage", "decomposition")]
PATHS = [
    pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
    for case in [
        *((kind, "general") for kind in KINDS),
        *((kind, "decomposition") for kind in ("site", "feeder", "v2g", "storage", "swapping")),
    ]
]


def summary(make_scenario, tables, strategy="optimal", **dispatch):
    return run(make_scenario(**tables, dispatch=dispatch), strategy, recheck=False).summary


@pytest.mark.parametrize(("kind", "path"), PATHS)
def test_a_cut_search_is_no_worse_than_any_rule_and_its_gap_is_true(make_scenario, kind, path):
    best = summary(make_scenario, KINDS[kind], path=path)
    rules = [summary(make_scenario, KINDS[kind], rule) for rule in RULES]
    least = min(rule["cost_adjusted"] for rule in rules if not rule["failures"])
    for seconds in LIMITS:
        cut = summary(make_scenario, KINDS[kind], path=path, time_limit_seconds=seconds)
        assert (cut["failures"], cut["fallbacks"], cut["correction_rounds"]) == ([], 0, 0)
        assert cut["cost_adjusted"] <= least + 1e-4
        if cut["solver_gap"] is not None:
            assert 1 - best["cost_total"] / cut["cost_total"] <= cut["solver_gap"] + 2e-5
        if cut["solver_status"] == "optimal":
            assert cut["solver_gap"] <= 1e-4
        else:
            assert any("may miss the optimum" in warning for warning in cut["warnings"])


V2G = {"max_discharge_kw": 10}
LOADED = SITE | {"load": [{"power_kw": 6, "critical_share": 0.5}], "fleet": V2G}
OUTAGE = {"outage": [{"start": "2025-01-06 01:00", "hours": 2, "announced": True}]}
WEAR = {"wear_cost_per_change_kw2": 0.002, "wear_cost_per_kw2_hour": 0.001}
UNLIMITED = {"grid": {"import_price": PRICE}}
FORMING = {"forms_grid": True}
# Their vehicles have variables of their own, or the rules' runs depend on an outage.
FEATURES = {
    "reserve": (LOADED, {"reserve_share": 0.3, "reserve_from": ["vehicles"]}),
    "ride_through": (LOADED | {"fleet": V2G | FORMING}, {"ride_through_hours": 1}),
    "wear": (FEEDER | {"fleet": FEEDER["fleet"] | WEAR}, {}),
    "blackout": (LOADED | UNLIMITED | OUTAGE, {}),
    "forming": (LOADED | UNLIMITED | OUTAGE | {"fleet": V2G | FORMING}, {}),
    "forming_on_a_feeder": (
        FEEDER | OUTAGE | {"fleet": FEEDER["fleet"] | FORMING | {"max_discharge_kw": 70}},
        {},
    ),
    "generator_island": (LOADED | UNLIMITED | OUTAGE | {"generator": [GENERATOR]}, {}),
    "storage_island": (
        LOADED | UNLIMITED | OUTAGE | {"storage": [{"capacity_kwh": 8, "max_charge_kw": 4}]},
        {},
    ),
}


def plan_with_no_overtime(scenario):
    """Plan as a large problem is planned after its searches have used all the time."""
    late = accuracy.with_less_time(Problem.of(scenario), 1e4)
    return planning.plan(late, partial(rule_starts, scenario))


def rank(found):
    broken = set(found["failures"]) - {"lost_load", "unmet_energy"}
    lacks = (round(found[key] or 0, 2) for key in ("lost_load_kwh", "ev_unmet_kwh"))
    return len(broken), *lacks, found["cost_adjusted"]


@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(
    "feature",
    [pytest.param(name, marks=() if name == "forming" else pytest.mark.slow) for name in FEATURES],
)
def test_a_large_problem_with_no_time_follows_the_best_rule(
    make_scenario, monkeypatch, feature, path
):
    monkeypatch.setattr(overtime, "LARGE_SLOTS", 1)
    tables, settings = FEATURES[feature]
    cut = summary(make_scenario, tables, path=path, time_limit_seconds=NO_TIME, **settings)
    assert (cut["solver_status"], cut["solver_gap"], cut["fallbacks"]) == ("time_limit", None, 0)
    assert any("nothing better than the rule" in warning for warning in cut["warnings"])
    *lacks, cost = min(rank(summary(make_scenario, tables, rule, **settings)) for rule in RULES)
    assert rank(cut) <= (*lacks, cost + 1e-3)


def test_a_rules_plan_is_priced_with_its_wear(make_scenario):
    scenario = make_scenario(**FEATURES["wear"][0])
    report = (made := plan_with_no_overtime(scenario)).report
    starts = {start.rule: start for start in rule_starts(scenario, Problem.of(scenario))}
    power_kw, session = starts[report.rule].vehicle_kw, scenario.fleet.slots.session
    changes_kw = np.diff(power_kw)[np.diff(session) == 0]
    wear = 0.002 * (changes_kw**2).sum() + 0.001 * (power_kw**2).sum()
    assert report.objective == pytest.approx(made.import_kw @ PRICE + wear, rel=1e-6)


def test_the_searches_of_a_plan_share_one_overtime(make_scenario):
    # No rule serves everyone, but the overtime is used up. 10 kW for 4 hours are 40 kWh.
    scenario = make_scenario(grid={"import_price": 0.2, "max_import_kw": 10}, sessions=[{}] * 8)
    made = plan_with_no_overtime(scenario)
    assert (made.report.status, made.report.rule) == ("time_limit", "most urgent first")
    assert made.report.solver == "HiGHS"
    assert made.vehicle_kw.sum() == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize("strategy", ["rolling", "cheapest"])
def test_the_other_planners_have_a_plan_with_no_time(make_scenario, strategy):
    tables = KINDS["on_off"] | {"grid": {"import_price": PRICE}}
    cut = summary(make_scenario, tables, strategy, time_limit_seconds=NO_TIME)
    assert (cut["failures"], cut["fallbacks"]) == ([], 0)
    assert cut["cost_total"] <= summary(make_scenario, tables, "even")["cost_total"] + 1e-6


def test_a_rule_has_a_plan_for_its_generators_with_no_time(make_scenario):
    tables = KINDS["generator"] | {"grid": {"max_import_kw": 0, "max_export_kw": 0}}
    tables |= {"load": [{"power_kw": 16}]}
    assert summary(make_scenario, tables, "even", time_limit_seconds=NO_TIME)["failures"] == []


@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_with_no_time_everyone_is_served_where_no_rule_holds(make_scenario, path):
    # Both need 15 kWh, and one leaves after 2 hours: `even` draws 7.5 + 3.75 kW of the 8.
    tables = {"grid": {"import_price": 0.2, "max_import_kw": 8}, "sessions": [{"departure": 2}, {}]}
    assert all(summary(make_scenario, tables, rule)["failures"] for rule in RULES)
    cut = summary(make_scenario, tables, path=path, time_limit_seconds=NO_TIME)
    assert (cut["failures"], cut["cost_total"]) == ([], pytest.approx(30 * 0.2, rel=1e-3))


@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize("seconds", LIMITS)
def test_a_cut_search_under_shortage_uses_the_connection(make_scenario, path, seconds):
    # 10 kW for 4 hours are 40 of the 120 kWh that eight drivers need.
    tables = {"grid": {"import_price": 0.2, "max_import_kw": 10}, "sessions": [{}] * 8}
    cut = summary(make_scenario, tables, path=path, time_limit_seconds=seconds)
    assert cut["failures"] == ["unmet_energy"]
    assert cut["ev_unmet_kwh"] == pytest.approx(80, abs=0.5)
    assert cut["ev_unmet_kwh"] - cut["solver_unmet_gap_kwh"] <= 80 + 1e-3


@pytest.mark.parametrize("seconds", LIMITS)
def test_only_a_finished_search_says_that_a_cap_cannot_be_met(make_scenario, seconds):
    # The cars need 158 kWh in 6 hours, so no peak is below 26.3 kW, and one of 40 is possible.
    tables = KINDS["on_off"]
    cut = summary(make_scenario, tables, caps={"peak": 40}, time_limit_seconds=seconds)
    assert not any("cannot be met" in sentence for sentence in cut["given_up"])
    assert cut["peak_import_kw"] <= 40.001 or cut["solver_status"] != "optimal"
    whole = summary(make_scenario, SITE, caps={"peak": 20})
    assert "cannot be met" in whole["given_up"][0]


@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_at_negative_prices_the_status_is_optimal_only_with_the_gap(make_scenario, path):
    grid = FEEDER["grid"] | {"import_price": [0.1, -0.2, -0.1, 0.05, -0.15, 0.1], "vm_min_pu": 0.9}
    found = summary(make_scenario, KINDS["v2g"] | {"grid": grid}, path=path)
    is_met = found["solver_gap"] is not None and found["solver_gap"] <= 1e-4
    assert found["solver_status"] == ("optimal" if is_met else "local")
    assert not found["solver_proven"]


def test_a_later_objective_does_not_prove_an_earlier_local_optimum(make_scenario):
    grid = FEEDER["grid"] | {"import_price": [0.1, -0.2, -0.1, 0.05, -0.15, 0.1], "vm_min_pu": 0.9}
    found = summary(make_scenario, FEEDER | {"grid": grid}, objective=["cost", "losses"], gap=0.01)
    assert not found["solver_proven"]


@pytest.mark.parametrize("seed", range(3))
def test_a_search_among_chargers_ends_at_its_gap_or_its_time_limit(make_scenario, seed):
    rng = np.random.default_rng(seed)
    scenario = make_scenario(
        time={"hours": 8},
        grid={"import_price": rng.uniform(0.02, 0.4, 8).tolist(), "max_import_kw": 26},
        fleet={"min_power_kw": 9},
        sessions=[{"soc_arrival": soc} for soc in rng.uniform(0.4, 0.7, 8).round(2)],
        dispatch={"time_limit_seconds": 1},
    )
    report = solving.plan(scenario).report
    assert report.status in ("optimal", "time_limit")
    assert report.status == "time_limit" or report.gap <= 1e-4


@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_the_networks_own_load_does_not_widen_the_default_gap(make_scenario, path):
    # The load costs 13,500, of which 0.01% is more than the whole saving.
    tables = SITE | {"grid": {"import_price": [0.225 + p / 1000 for p in PRICE]}}
    tables |= {"load": [{"power_kw": 10_000}]}
    report = solving.plan(make_scenario(**tables, dispatch={"path": path})).report
    saving = summary(make_scenario, tables, "uncontrolled")["cost_total"] - report.objective
    assert 0 < saving < 1e-4 * report.objective
    assert report.allowed <= max(5e-3 * saving, 1e-6 * report.objective) * 1.001


def test_a_rule_gives_others_the_power_that_a_tapering_battery_cannot_take(make_scenario):
    # Thirty nearly full cars want far more than 20 kW of import and 15 kW of generation can give.
    scenario = make_scenario(
        time={"hours": 2, "step_minutes": 15},
        grid={"import_price": 0.2, "max_import_kw": 20},
        generator=[{"max_kw": 15, "min_kw": 5, "cost_per_kwh": 0.3, "cost_per_hour": 1}],
        fleet={"taper_soc": 0.5},
        sessions=[{"soc_arrival": 0.8, "soc_target": 0.95, "departure": 2}] * 30,
    )
    starts = {start.rule: start for start in rule_starts(scenario, Problem.of(scenario))}
    total_kw = scenario.fleet.total_kw(starts["most urgent first"].vehicle_kw)
    assert total_kw == pytest.approx([20 + 15] * 8, abs=0.01)


NIGHT = {"start": "22:00", "end": "06:00", "value": 0.18}
EVENING = {"start": "17:00", "end": "20:00", "value": 0.45}


def generated(vehicles, limit_kw, start="12:00", step_minutes=15, pattern="home", **fleet):
    time = {"start": f"2025-01-14 {start}", "hours": 24, "step_minutes": step_minutes}
    price = {"default": 0.3, "periods": [NIGHT, EVENING]}
    return {
        "seed": 3,
        "time": time | {"timezone": "Europe/Berlin"},
        "grid": {"import_price": price, "max_import_kw": limit_kw},
        "fleet": {"generate": {"vehicles": vehicles, "pattern": pattern}} | fleet,
    }


ON_OFF = {"charger": "on_off", "taper_soc": 0.8}


@pytest.mark.slow
def test_rounding_does_not_crowd_into_dear_steps_without_import(make_scenario):
    # The night's 8 hours at 220 kW hold all the energy, so nearly all of it costs 0.18.
    found = summary(make_scenario, generated(300, 220, **ON_OFF))
    assert (found["failures"], found["solver_status"]) == ([], "optimal")
    assert found["cost_total"] == pytest.approx(0.18 * found["ev_energy_kwh"], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("vehicles", "limit_kw"), [(300, 170), (200, 100)])
def test_whole_chargers_fill_a_limit_that_binds_all_night(make_scenario, vehicles, limit_kw):
    # Ideal chargers use all of the night's 8 hours at 0.18, and take the rest at 0.30.
    found = summary(make_scenario, generated(vehicles, limit_kw, charger="on_off"), run_in=False)
    night_kwh = 8 * limit_kw
    least = 0.18 * night_kwh + 0.3 * (found["ev_energy_kwh"] - night_kwh)
    assert (found["failures"], found["solver_status"]) == ([], "optimal")
    assert 1 - least / found["cost_total"] <= found["solver_gap"] + 1e-5 <= 0.005


@pytest.mark.slow
def test_a_poorly_rounded_plan_gives_way_to_a_rule_and_keeps_its_bound(make_scenario, monkeypatch):
    tables, rounded = generated(300, 2200, **ON_OFF), pooled_search.Rounded
    same_start = partial(summary, make_scenario, tables, run_in=False)
    best, rule = same_start("optimal"), same_start("off_peak")
    # With the prices reversed, and no second try, the rounding seeks the dearest steps.
    monkeypatch.setattr(pooled_search, "Rounded", lambda *given: rounded(*given[:2], -given[2]))
    monkeypatch.setattr(pooled_search, "_MOST_ROUNDINGS", 0)
    found = same_start("optimal")
    assert (found["failures"], found["solver_status"]) == ([], "iteration_limit")
    assert any("nothing better than the rule" in warning for warning in found["warnings"])
    assert found["cost_adjusted"] == pytest.approx(rule["cost_adjusted"])
    above = 1 - best["cost_total"] / found["cost_total"]
    assert found["solver_gap"] == pytest.approx(above, abs=best["solver_gap"] + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["least_laxity", "earliest_deadline"])
def test_with_no_time_the_rules_that_share_a_limit_are_no_cheaper(make_scenario, rule):
    tables = generated(20, 28, pattern="depot", min_power_kw=4.14)
    cut = summary(make_scenario, tables, time_limit_seconds=NO_TIME)
    *lacks, cost = rank(summary(make_scenario, tables, rule))
    assert rank(cut) <= (*lacks, cost + 1e-6)


@pytest.mark.slow
def test_pulsing_chargers_at_the_horizons_end_do_not_rule_out_an_even_pace(make_scenario):
    # Charging at once costs 30% more. The two runs' ends differ, which the 1% allows for.
    tables = generated(25, 25, "00:00", 30, taper_soc=0.8, min_power_kw=4.14)
    cut = summary(make_scenario, tables, time_limit_seconds=NO_TIME)
    even = summary(make_scenario, tables, "even")
    assert cut["failures"] == even["failures"] == []
    assert cut["cost_adjusted"] <= 1.01 * even["cost_adjusted"]


@pytest.mark.slow
def test_a_priority_that_needs_nothing_does_not_upset_the_ranking(make_scenario, monkeypatch):
    monkeypatch.setattr(pools, "LARGE_SLOTS", 0)  # so that the pooled plan is final
    monkeypatch.setattr(pools, "_NEAR", 0.0)
    tables = generated(30, 24, step_minutes=60, charger="on_off")
    parked = {"generate": {"vehicles": 3, "distance_km": 0}, "priority": 1, "charger": "on_off"}
    tables["fleet"] = [tables["fleet"] | {"name": "driven"}, parked | {"name": "parked"}]
    found = summary(make_scenario, tables, path="decomposition", gap=1e-7, run_in=False)
    rule = summary(make_scenario, tables, "least_laxity", run_in=False)
    assert found["solver_status"] == "iteration_limit"
    assert rank(found) <= rank(rule)
