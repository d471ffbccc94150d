"""An outage from every step."""

import numpy as np
import pytest

from mosaik_ev import InputError, load_scenario, run
from mosaik_ev.cli.study_output import print_study
from mosaik_ev.grid.topology import find_zones
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.results.headline import key_figures
from mosaik_ev.scenario.loading import vary
from mosaik_ev.studies.outages import outages
from mosaik_ev.studies.result import Study
from tests.feature_draws import REPEATABLE, draw_tables

STORE = {
    "capacity_kwh": 100,
    "max_charge_kw": 50,
    "max_discharge_kw": 50,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
    "soc_min": 0,
    "soc_initial": 0.5,
}


def test_losses_follow_the_storage_units_recorded_energy(make_scenario, tmp_path):
    scenario = make_scenario(
        load=[{"power_kw": 20, "critical_share": 0.5}],
        storage=[STORE],
        dispatch={"strategy": "uncontrolled"},
    )
    study = outages(scenario, hours=2)
    trials = study["trials"]  # the store holds 50, 30, 10 and 0 kWh as the steps begin
    assert list(trials.hours) == [2, 2, 2, 1]
    assert list(trials.lost_load_kwh) == pytest.approx([0, 10, 30, 20])
    assert list(trials.lost_critical_kwh) == pytest.approx([0, 0, 10, 10])
    assert list(trials.hold_hours) == [4, 3, 1, 0]
    assert list(trials.hold_is_lower_bound) == [True, False, False, False]
    assert study.summary["expected_lost_load_kwh"] == pytest.approx(40 / 3)
    assert study.summary["worst"]["time"] == "2025-01-06T02:00:00+01:00"
    assert "13.3 kWh on average, and in the worst case at least 30.0 " in study.summary["headline"]
    loaded = Study.load(study.write(tmp_path / "study", report=False))
    loaded.write(tmp_path / "study", report=False)
    assert len(loaded.runs["run"].steps) == 4


def test_an_on_off_charger_cannot_fill_a_gap_that_is_smaller_than_its_power(make_scenario):
    # The generator cannot run below 5 kW, so 10 kW from the vehicle would be 2 kW too many.
    scenario = make_scenario(
        grid={"import_price": 0.2},
        load=[{"power_kw": [13, 13, 18, 18]}],
        generator=[{"min_kw": 5, "max_kw": 10, "cost_per_kwh": 0.3}],
        fleet={"charger": "on_off"},
        sessions=[{"max_discharge_kw": 10, "soc_arrival": 0.8}],
        dispatch={"strategy": "even"},
    )
    trials = outages(scenario, hours=1)["trials"]
    assert list(trials.lost_load_kwh) == pytest.approx([3, 3, 0, 0])


def test_the_shortest_hold_may_outlast_the_horizon(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": 10, "critical_share": 1}],
        storage=[STORE | {"soc_initial": 0.55}],
        dispatch={"strategy": "uncontrolled"},
    )
    study = outages(scenario)  # 55, 45, 35 and 25 kWh are left for 10 kW, and 4 h are tried
    assert list(study["trials"].hold_hours) == [4, 4, 3, 2]
    assert list(study["trials"].hold_is_lower_bound) == [True, True, False, False]
    assert study.summary["least_hold_hours"] == 2
    assert "lasts 2 h at worst (connection, from 2025-01-06 03:00)." in study.summary["headline"]
    assert "lasts 2 h or more." in outages(scenario, hold_hours=2).summary["headline"]


def test_a_vehicle_is_not_refilled_as_the_hold_passes_the_horizons_end(make_scenario, tmp_path):
    log = tmp_path / "cars.csv"
    log.write_text("vehicle,arrival,departure\ncar,2025-01-06 00:00,2025-01-06 04:00\n")
    car = {"sessions": str(log), "capacity_kwh": 50, "soc_arrival": 0.5, "soc_target": 0.5}
    car |= {"max_charge_kw": 11, "max_discharge_kw": 11, "discharge_efficiency": 1, "soc_min": 0}
    scenario = make_scenario(
        load=[{"power_kw": 10, "critical_share": 1}],
        fleet=[car | {"forms_grid": True}],
        dispatch={"strategy": "even"},
    )
    assert list(outages(scenario)["trials"].hold_hours) == [2, 2, 2, 2]  # 25 kWh for 10 kW


def test_the_key_figures_state_the_cost_of_ride_through(make_scenario):
    scenario = make_scenario(
        grid={"import_price": [0.5, 0.1, 0.1, 0.1]},
        load=[{"power_kw": 50, "critical_share": 0.2}],
        storage=[STORE],
        dispatch={"strategy": "optimal", "ride_through_hours": 2},
    )
    # 20 kWh stay in the battery, and are bought at 0.5 instead of 0.1.
    assert dict(key_figures(run(scenario).summary))["Ride-through"].startswith("8.00 ")


def test_the_headline_gives_each_worst_case_its_own_time(make_scenario):
    loads = [{"power_kw": [50, 0, 0, 0]}, {"power_kw": [0, 0, 4, 6], "critical_share": 1}]
    study = outages(make_scenario(load=loads, dispatch={"strategy": "uncontrolled"}), hours=2)
    # Nothing supplies the island: 50, 4 and 10 kWh are lost, and 6 in the last hour alone.
    assert study.summary["headline"] == (
        "An outage of 2 h loses 21.3 kWh on average, and in the worst case at least 50.0 kWh "
        "(connection, from 2025-01-06 00:00). Of critical load it loses in the worst case at least "
        "10.0 kWh (connection, from 2025-01-06 02:00). The horizon's end cuts short 1 of the 4 "
        "outages, which may lose more and are left out of the average. "
        "If nothing else is served, critical load lasts 0 h at worst (connection, from 2025-01-06 "
        "02:00)."
    )
    worst = study["elements"].iloc[0]
    assert (worst["worst_load_time"].hour, worst["worst_time"].hour) == (0, 2)


def test_a_trial_that_the_horizon_cuts_short_gives_only_a_lower_bound(make_scenario, capsys):
    tables = {"load": [{"power_kw": 20}], "dispatch": {"strategy": "uncontrolled"}}
    # The storage unit holds 85, 65, 45 and 25 kWh as the steps begin, and three hours need 60.
    scenario = make_scenario(storage=[STORE | {"soc_initial": 0.85}], **tables)
    study = outages(scenario, hours=3)
    assert list(study["trials"].is_cut_short) == [False, False, True, True]
    assert study.summary["headline"].startswith(
        "No load is cut off in the 2 outages of 3 h tried. The horizon's end cuts short 2 more, "
    )
    assert "from 2025-01-06 02:00 on" in study.summary["not_checked"][0]
    assert "raise time.hours to 6 " in study.summary["not_checked"][0]
    longer = outages(vary(scenario, {"time.hours": 6}), hours=3)
    assert list(longer["trials"].lost_load_kwh[:4]) == pytest.approx([0, 0, 15, 35])

    scenario = make_scenario(**tables | {"load": [{"power_kw": [0, 0, 0, 9]}]})
    study = outages(scenario, hours=2, every_hours=3)
    assert (
        "in the worst case at least 9.0 kWh (connection, from 2025-01-06 03:00, in the 1 h until "
        "the horizon's end)"
    ) in study.summary["headline"]
    assert study.summary["worst_is_lower_bound"]
    print_study(study, "out")
    assert ">=9" in capsys.readouterr().out


def test_the_worst_loss_is_exact_if_every_trial_ends_within_the_horizon(make_scenario):
    scenario = make_scenario(load=[{"power_kw": 20}], dispatch={"strategy": "uncontrolled"})
    summary = outages(scenario, hours=2, every_hours=2).summary
    assert "at most 40.0 kWh" in summary["headline"]
    assert not summary["worst_is_lower_bound"]
    assert "horizon" not in " ".join([summary["headline"], *summary["not_checked"]])


def test_a_shortened_trial_that_passes_does_not_lower_the_failing_share(make_scenario):
    scenario = make_scenario(load=[{"power_kw": [0, 9, 0, 0]}], dispatch={"strategy": "even"})
    assert outages(scenario, hours=3)["elements"].failing_share[0] == 1


def test_a_share_given_as_an_emergency_loading_is_warned_of(make_scenario):
    scenario = make_scenario(time={"hours": 1}, dispatch={"strategy": "uncontrolled"})
    warnings = outages(scenario, emergency_loading_percent=1.2).summary["warnings"]
    assert "For 120%, write 120." in warnings[0]


def test_an_outage_that_cuts_nothing_off_is_not_said_to_be_harmless(make_scenario):
    grid = {"network": "case9", "max_loading_percent": 10}
    scenario = make_scenario(time={"hours": 1}, grid=grid, dispatch={"strategy": "uncontrolled"})
    summary = outages(scenario, lines=[1]).summary
    assert summary["headline"].startswith(
        "No load is cut off in the 1 outage of 1 h tried. The network fails on the loss of line 1: "
    )
    assert "fails even without them: loading" in summary["warnings"][0]
    assert summary["failing"] == ["line 1"]


@pytest.mark.slow
def test_each_line_loses_what_lies_behind_it(make_scenario):
    grid = {"network": "case33bw", "load_scale": 0.5}
    scenario = make_scenario(time={"hours": 1}, grid=grid, dispatch={"strategy": "uncontrolled"})
    lost_load_kwh = (
        outages(scenario, lines="each")["elements"].set_index("element").expected_lost_load_kwh
    )
    assert len(lost_load_kwh) == 32
    assert list(lost_load_kwh[["line 0", "line 5", "line 16"]]) == pytest.approx(
        [3715 / 2, 537.5, 45]
    )


@pytest.mark.parametrize(
    "strategy", ["uncontrolled", "even", pytest.param("optimal", marks=pytest.mark.slow)]
)
def test_a_trial_loses_what_a_whole_run_with_that_outage_does(strategy):
    scenario = load_scenario("island", {"dispatch.strategy": strategy})
    trial = outages(scenario, every_hours=8, hold_hours=0)["trials"].loc[1]
    whole = run(vary(scenario, {"outage.0": {"start": "2025-03-10 20:00", "hours": 3}})).summary
    assert trial.lost_load_kwh > 0
    assert [trial.lost_load_kwh, trial.lost_critical_kwh] == pytest.approx(
        [whole["lost_load_kwh"], whole["lost_critical_kwh"]], abs=0.01
    )


def heat_cut_off_kwh(results):
    scenario = results.recording.scenario
    unmet_kw = results.devices.heat_unmet_kw.fillna(0).to_numpy()
    zones = [
        find_zones(scenario.network, topology_at(scenario, step))[scenario.units.bus]
        for step in range(scenario.clock.steps)
    ]
    return unmet_kw @ (np.ravel(zones) > 0) * scenario.clock.step_hours


def assert_trials_equal_runs(scenario, hours, lines=None):
    trials = outages(scenario, hours=hours, hold_hours=0, **({"lines": lines} if lines else {}))[
        "trials"
    ]
    assert (trials.error == "").all()
    figures = [name for name in trials if name.endswith("_kwh") or name.startswith("cost_")]
    for _, trial in trials.iterrows():
        outage = {"start": trial.time.isoformat(), "hours": hours, "lines": lines or []}
        results = run(vary(scenario, {"outage": [outage]}), recheck=False)
        during = results.steps[results.steps.outage]
        assert [trial.vm_min_pu, trial.max_loading_percent] == pytest.approx(
            [during.vm_min_pu.min(), during.max_loading_percent.max()], rel=1e-4, nan_ok=True
        )
        # A run also lacks heat where the main grid feeds, if a pump is too small.
        whole = results.summary | {"heat_unmet_kwh": heat_cut_off_kwh(results)}
        assert dict(trial[figures]) == pytest.approx({key: whole[key] for key in figures}, abs=2e-3)
    return trials


def test_a_trial_knows_which_vehicle_has_given_up_its_point(make_scenario):
    done = {"soc_arrival": 0.8, "soc_target": 0.82, "max_discharge_kw": 10}
    scenario = make_scenario(
        station=[{"name": "yard", "points": 1, "swap_minutes": 0}],
        fleet={"station": "yard"},
        sessions=[done, {"arrival": 0.1, "soc_arrival": 0.2, "max_discharge_kw": 0}],
        load=[{"power_kw": 10}],
        generator=[{"max_kw": 1, "cost_per_kwh": 1}],
        dispatch={"strategy": "even"},
    )
    # The finished car has no point, so the generator's 1 kW is all there is for 10 kW of load.
    assert assert_trials_equal_runs(scenario, 1).lost_load_kwh.iloc[-1] == pytest.approx(9)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 16))]
)
def test_every_trial_equals_the_run_with_that_outage(make_scenario, seed):
    tables = draw_tables(3000 + seed, every_device=seed % 2) | {"outage": []}
    tables["dispatch"] |= REPEATABLE
    tables["grid"].pop("max_export_kw", None)  # off grid, there is no connection to lose
    lines = [5] if "network" in tables["grid"] and seed % 3 == 0 else None
    assert_trials_equal_runs(
        make_scenario(**tables), 2 * tables["time"]["step_minutes"] / 60, lines
    )


@pytest.mark.exhaustive
def test_ride_through_saves_the_example_s_critical_load():
    plain = outages(load_scenario("island"), hold_hours=0)
    insured = outages(load_scenario("island", {"dispatch.ride_through_hours": 3}), hold_hours=0)
    assert plain["trials"].lost_critical_kwh.max() > 10
    assert insured["trials"].lost_critical_kwh.max() == 0 == insured.summary["error_count"]
    # A run-in would give the two runs different starts.
    same_start = {"dispatch.run_in": False}
    without, held = (
        run(load_scenario("island", same_start | keys)).summary
        for keys in ({}, {"dispatch.ride_through_hours": 3})
    )
    extra = held["cost_total"] - without["cost_total"]
    assert held["cost_insurance"] == pytest.approx(extra, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"hours": 1.5}, "whole number of steps"),
        ({"hours": 5}, "at most"),
        ({"lines": "each"}, "has none"),
    ],
)
def test_an_outage_that_cannot_be_tried_is_refused(make_scenario, settings, says):
    with pytest.raises(InputError, match=says):
        outages(make_scenario(), **settings)
