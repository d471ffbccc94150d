import itertools

import numpy as np
import pytest

from mosaik_ev import world
from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.loading import load_scenario, vary
from mosaik_ev.studies.plan import plan
from mosaik_ev.studies.siting.batch import Batch, obstacle
from mosaik_ev.studies.siting.catalogue import Catalogue, annuity, layout_of
from mosaik_ev.studies.siting.scores import OBJECTIVES, score
from mosaik_ev.studies.siting.simulated import operation_of

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0}
WIND = {
    "name": "wind",
    "renewable": {"rated_kw": 40, "profile": [1.0, 0.25]},
    "max_units": 3,
    "investment_per_unit": 87_600,
    "installation_per_unit": 43_800,
    "maintenance_per_kwh": 0.01,
}
BATTERY = {
    "name": "battery",
    "storage": {"capacity_kwh": 40, "max_charge_kw": 10, "threshold_kw": 1000, **LOSSLESS},
    "max_units": 3,
    "investment_per_unit": 43_800,
}
ONE_OF_EACH = [{"candidate": "wind", "units": 2}, {"candidate": "battery", "units": 1}]


@pytest.fixture
def two_hours(make_scenario):
    """A load of 60 kW, and a vehicle that charges at 5 kW and could give 10."""
    return make_scenario(
        time={"hours": 2},
        grid={"import_price": 0.2},
        load=[{"power_kw": 60, "critical_share": 0.8}],
        sessions=[{"soc_target": 0.7, "max_discharge_kw": 10}],
        fleet={"island_delay_payment_per_kwh": 1.0, "island_discharge_payment_per_kwh": 2.0},
        dispatch={"strategy": "even"},
        plan={"candidate": [WIND, BATTERY], "discount_rate": 0, "lifetime_years": 10},
    )


def test_the_annuity_is_the_capital_recovery_factor_of_the_tables():
    assert annuity(0.08, 20) == pytest.approx(0.10185, abs=1e-5)
    assert annuity(0.0, 20) == 0.05


def test_a_plan_costs_what_a_hand_calculation_gives_in_a_batch_and_in_mosaik(two_hours):
    # First hour: 80 kW of wind against 65; the store takes 10 and 5 go out. Second: 45 are bought.
    # An island in the second hour lacks 45: 10 from the store, 5 delayed, 10 discharged, 20 lost.
    expected = {
        "cost_investment": 2 * 2 + 1,
        "cost_installation": 2 * 1,
        "cost_maintenance": 0.01 * 100,
        "cost_operation": 0.2 * 45,
        "cost_stored_energy": -0.2 * 10,
        "cost_island_support": 2 / 24 * (0 + 5 * 1 + 10 * 2) / 2,
        "worst_lost_load_share": 20 / 60,
        "lpsp": 20 / 60,
        "exchange_variance_kw2": 25**2,
    }
    study = plan(two_hours, search=False, given_plans={"mine": ONE_OF_EACH})
    catalogue, layouts = Catalogue.of(two_hours, {}), [((0, 0, 2), (1, 0, 1))]
    batch = score(catalogue, layouts, Batch(catalogue).operate(layouts))
    for found in (study["plans"].iloc[1], {key: values[0] for key, values in batch.items()}):
        assert {key: found[key] for key in expected} == pytest.approx(expected)
        assert found["annual_cost"] == pytest.approx(4380 * (15 + 25 / 24))
    second_hour = study["islands"].iloc[1, 2:7].to_dict()
    assert second_hour == pytest.approx(
        {
            "lost_load_kw": 20,
            "lost_critical_kw": 8,
            "support_storage_kw": 10,
            "support_ev_delay_kw": 5,
            "support_ev_discharge_kw": 10,
        }
    )


def test_charging_that_an_island_sheds_is_lost_load(two_hours):
    # The driver does not wait. The second hour lacks 60 + 5 - 20 kW, and storage gives 10 of them.
    unwilling = vary(two_hours, {"fleet.island_delay_soc": 1})
    catalogue, layouts = Catalogue.of(unwilling, {}), [((0, 0, 2), (1, 0, 1))]
    study = plan(unwilling, search=False, given_plans={"mine": ONE_OF_EACH})
    assert Batch(catalogue).operate(layouts).islands.lost_load_kw[0] == pytest.approx([0, 35])
    assert study["islands"]["lost_load_kw"].tolist()[:2] == pytest.approx([0, 35], abs=1e-4)


def test_off_grid_shed_charging_is_lost_load_too(two_hours):
    # Only 20 + 10 kW meet the 60 kW of load and the 5 kW of charging in the second hour.
    changes = {"fleet.island_delay_soc": 1, "grid.max_import_kw": 0, "grid.max_export_kw": 0}
    study = plan(vary(two_hours, changes), search=False, given_plans={"mine": ONE_OF_EACH})
    assert study["islands"]["lost_load_kw"].tolist()[:2] == pytest.approx([0, 35], abs=1e-4)


def test_stored_energy_can_go_unvalued_and_islands_be_more_frequent(two_hours):
    catalogue = Catalogue.of(two_hours, {"value_stored_energy": False, "islands_per_day": 12})
    layouts = [((0, 0, 2), (1, 0, 1))]
    found = score(catalogue, layouts, Batch(catalogue).operate(layouts))
    assert found["cost_stored_energy"] == [0]
    assert found["cost_island_support"] == pytest.approx([(0 + 5 * 1 + 10 * 2) / 2])


@pytest.mark.parametrize(("pays", "payment"), [(True, 5 * 0.5), (False, 0)])
def test_what_owners_earn_by_discharging_is_a_cost_unless_told_not(two_hours, pays, payment):
    # It needs 5 kWh. It buys 10 in the cheap hour, and sells the other 5 in the dear one.
    tariff = {"import_price": [0.1, 0.5], "export_price": [0.1, 0.5]}
    changes = {"dispatch.strategy": "cheapest", "tariff": tariff, "fleet.sessions": "other.csv"}
    sessions = two_hours.source.folder / "sessions.csv"
    sessions.with_name("other.csv").write_text(sessions.read_text().replace("0.7", "0.6"))
    given = {"search": False, "given_plans": {"mine": ONE_OF_EACH}, "pay_for_discharge": pays}
    catalogue, layouts = Catalogue.of(vary(two_hours, changes), given), [((0, 0, 2), (1, 0, 1))]
    batch = score(catalogue, layouts, Batch(catalogue).operate(layouts))
    chosen = plan(catalogue.scenario, **given).summary["chosen"]
    assert chosen["cost_discharge_payment"] == pytest.approx(payment)
    assert batch["cost_discharge_payment"] == pytest.approx([payment])


@pytest.mark.slow
def test_the_search_finds_the_front_that_enumeration_finds(make_scenario):
    wind = WIND | {"buses": [17, 30], "renewable": {"rated_kw": 150, "profile": [1.0, 0.25]}}
    battery = BATTERY | {"buses": [2, 12], "storage": {"capacity_kwh": 300, "max_charge_kw": 60}}
    battery["investment_per_unit"] = 900_000
    scenario = make_scenario(
        time={"hours": 2},
        grid={"network": "case33bw", "load_scale": 0.15, "import_price": 0.2, "max_import_kw": 480},
        dispatch={"strategy": "even"},
        plan={"candidate": [wind, battery]},
    )
    catalogue = Catalogue.of(scenario, {})
    places = [(0, 17), (0, 30), (1, 2), (1, 12)]
    every = [
        layout_of((*place, count) for place, count in zip(places, counts, strict=True))
        for counts in itertools.product(range(4), repeat=4)
    ]
    scores = score(catalogue, every, Batch(catalogue).operate(every))
    points = np.column_stack([scores[key] for key in OBJECTIVES]).round(7)
    feasible = points[scores["violation"] == 0]
    best = {
        tuple(b) for b in feasible if not any((a <= b).all() and (a < b).any() for a in feasible)
    }
    study = plan(scenario, population=30, generations=8)
    assert 5 < len(best) < len(feasible) < len(every)
    assert study.summary["evaluations"] < len(every)
    assert study["front"][OBJECTIVES].to_numpy() == pytest.approx(np.array(sorted(best)), abs=1e-6)
    assert study.summary["agrees"]


RING = {
    "time.hours": 5,
    "time.start": "2025-04-15 16:00",
    "time.cyclic": False,
    "fleet.generate.arrival_hour": {"min": 15, "max": 19},
    "fleet.generate.stay_hours": {"min": 2, "max": 5},
    "fleet.power_factor": 0.95,
    "grid.max_import_kw": None,
    "grid.max_loading_percent": 300,
    "plan.given_plans": None,
}
PEAK = [0.1, 0.11, 0.4, 0.41, 0.12]
VARIANTS = {
    "even": {},
    "a repeated day": {"time.cyclic": True, "time.hours": 24, "time.start": "2025-04-15 00:00"},
    "vehicles that do not respond": {"dispatch.strategy": "uncontrolled"},
    "discharging under a guide price": {
        "dispatch.strategy": "cheapest",
        "fleet.soc_target": 0.6,
        "fleet.wear_cost_per_kwh": 0.01,
        "fleet.generate.vehicles": 8,
        "tariff": {"export_price": PEAK, "import_price": PEAK, "price_slope_per_kw": 1e-5},
    },
    "devices that are already there": {
        "storage": [
            {"bus": 6, "capacity_kwh": 90, "max_charge_kw": 70, "ramp_kw_per_hour": 30},
            {"bus": 13, "capacity_kwh": 50, "max_charge_kw": 500, "cost_per_change": 2},
        ],
        "renewable": [{"bus": 8, "power_kw": [1200, 0, 900, 50, 0], "power_factor": 0.9}],
        "plan.candidate.battery.storage.cost_per_kwh": 0.02,
        "grid.demand_charge_per_kw": 0.3,
        "grid.export_price": 0.03,
        "grid.slack_vm_pu": 1.02,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_batches_give_the_figures_of_mosaik_for_random_plans_on_the_ring(variant):
    catalogue = Catalogue.of(load_scenario("siting", RING | VARIANTS[variant]), {})
    random = np.random.default_rng(len(variant))
    drawn = [random.integers([0, 0, 1], [3, 14, 40], (sites, 3)).tolist() for sites in (1, 5)]
    layouts = [layout_of(sites) for sites in (*drawn, [(0, 2, 200), (2, 4, 1), (2, 9, 3)])]
    batch = Batch(catalogue).operate(layouts)
    for row, layout in enumerate(layouts):
        alone = operation_of(catalogue, layout, world.run(catalogue.built(layout), recheck=False))
        assert (alone.violation[0] == 0) == (batch.violation[row] == 0)
        for name, values in (vars(alone) | vars(alone.islands)).items():
            if name not in ("islands", "violation"):
                found = (vars(batch) | vars(batch.islands))[name][row]
                assert found == pytest.approx(values[0], rel=1e-6, abs=1e-4), name


def test_an_island_of_the_batch_is_that_of_a_whole_run_with_the_outage():
    catalogue = Catalogue.of(load_scenario("siting", RING), {})
    layout = ((0, 2, 20), (1, 7, 10), (2, 4, 3), (2, 9, 2))
    islands = Batch(catalogue).operate([layout]).islands
    outage = {"outage": [{"start": "2025-04-15 17:00", "hours": 1}]}
    results = world.run(vary(catalogue.built(layout), outage), recheck=False)
    summary, shed_charging_kw = results.summary, results.recording.shed_charging_kw
    assert shed_charging_kw[1] > 0
    for ours, theirs in (
        (islands.lost_load_kw - shed_charging_kw, "lost_load_kwh"),
        (islands.support_storage_kw, "support_storage_kwh"),
        (islands.support_ev_discharge_kw, "support_ev_discharge_kwh"),
        (islands.cost_island_payments, "cost_island_payments"),
    ):
        assert ours[0, 1] == pytest.approx(summary[theirs], rel=1e-6)
        assert summary[theirs] > 0


@pytest.mark.slow
def test_the_chosen_plan_is_a_scenario_that_gives_the_same_figures_anywhere(tmp_path):
    scenario = load_scenario("siting", RING | {"grid.max_import_kw": 500})
    study = plan(scenario, population=12, generations=4)
    study.write(tmp_path / "out", report=False)
    summary = world.run((tmp_path / "out" / "scenario").rename(tmp_path / "moved")).summary
    chosen = study["front"].query("chosen").iloc[0]
    assert study.summary["agrees"]
    assert summary["verdict"] == "pass"
    assert summary["cost_total"] == pytest.approx(chosen["cost_operation"])
    assert summary["exchange_variance_kw2"] == pytest.approx(chosen["exchange_variance_kw2"])


def test_weights_move_the_choice_to_the_cheapest_or_the_safest_plan(two_hours):
    for weights, figure in (([1, 0, 0], "cost"), ([0, 1, 0], "worst_lost_load_share")):
        study = plan(two_hours, weights=weights, population=8, generations=3)
        assert study.summary["chosen"][figure] == pytest.approx(study["front"][figure].min())


def test_a_limit_that_no_plan_can_keep_is_said_and_not_hidden(two_hours):
    study = plan(vary(two_hours, {"grid.max_import_kw": 5}), population=8, generations=3)
    assert study.summary["headline"].startswith("No plan tried keeps the limits")
    assert not study["front"]["feasible"].any()
    assert study.runs["run"].summary["failures"] == ["exchange"]


def test_a_given_plan_that_beats_the_search_is_pointed_out(two_hours):
    # In the second hour 65 kW are needed. One unit gives 10 of them, and three give 30.
    scenario = vary(
        two_hours, {"grid.max_import_kw": 40, "plan.candidate": [WIND | {"max_units": 1}]}
    )
    given = {
        "three": [{"candidate": "wind", "units": 3}],
        "two": [{"candidate": "wind", "units": 2}],
    }
    warnings = plan(scenario, population=4, generations=1, given_plans=given).summary["warnings"]
    assert [text.split('"')[1] for text in warnings if "beats" in text] == ["three"]


def test_an_optimiser_gets_every_plan_scored_in_mosaik(two_hours):
    scenario = vary(two_hours, {"dispatch.strategy": "optimal", "plan.candidate": [WIND]})
    study = plan(scenario, population=4, generations=1)
    assert (study.summary["scored_in"], study.summary["agrees"]) == ("mosaik", True)
    assert "the strategy plans around what is built" in study.summary["warnings"][0]


def test_off_grid_the_lost_load_is_the_runs_own(two_hours):
    scenario = vary(two_hours, {"grid.max_import_kw": 0, "grid.max_export_kw": 0, "fleet": None})
    found = plan(scenario, search=False, given_plans={"mine": ONE_OF_EACH}).summary["chosen"]
    assert found["worst_lost_load_share"] == pytest.approx((60 - 20 - 10) / 60)
    assert found["feasible"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plan.candidate.wind.buses": [7]}, "candidate wind: bus 7 needs a network"),
        ({"plan.candidate.wind.max_unit": 1}, "did you mean max_units"),
        ({"plan.candidate.battery.storage.capacity": 1}, "did you mean capacity_kwh"),
        ({"plan.candidate.wind.renewable.profile": [1, 1, 1]}, "profile"),
        ({"plan.given_plans.a": [{"candidate": "pv", "units": 1}]}, "none of wind, battery"),
        ({"plan.search": False}, "there must be given plans"),
        ({"plan.island_hours": 1.5}, "whole number of steps"),
        ({"plan": None}, "candidate: is missing"),
    ],
)
def test_a_bad_plan_table_is_refused(two_hours, changes, message):
    with pytest.raises(InputError, match=message):
        plan(vary(two_hours, changes))


def test_batches_decline_chargers_that_an_island_cannot_throttle():
    catalogue = Catalogue.of(load_scenario("siting", RING | {"fleet.charger": "on_off"}), {})
    assert obstacle(catalogue) == "chargers have a minimum power"
