"""A run that begins from measured states."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import mosaik_ev
from mosaik_ev import InputError
from mosaik_ev.cli.app import app
from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.log import Log

PRICE = {"import_price": [0.3, 0.1, 0.2, 0.4]}
CAR = {"vehicle": "car", "soc_arrival": 0.2, "soc_target": 0.5}


def readings(scenario, hours, vehicle, soc, **more):
    time = scenario.clock.start + pd.Timedelta(hours=hours)
    return pd.DataFrame({"time": time, "vehicle": vehicle, "soc": soc, **more})


@pytest.mark.parametrize("strategy", ["optimal", "rolling", "cheapest", "uncontrolled"])
@pytest.mark.parametrize("hours", [2, 1.9])
def test_the_rest_is_planned_from_the_measured_charge(make_scenario, strategy, hours):
    scenario = make_scenario(sessions=[{"vehicle": "gone", "departure": 1.5}, CAR], grid=PRICE)
    results = mosaik_ev.run(scenario, strategy, measured=readings(scenario, hours, ["car"], 0.26))
    assert results.steps.ev_kw.tolist() == pytest.approx([10, 2])
    assert results.summary["cost_total"] == pytest.approx(2.8)
    assert results.passed
    assert set(results.schedule.session) == {2}


def test_a_vehicle_on_the_road_still_drives_the_rest_of_its_trip(make_scenario):
    trips = [
        {"departure": 0, "arrival": 2, "trip_kwh": 20},
        {"departure": 4, "arrival": 5, "trip_kwh": 30},
    ]
    scenario = make_scenario(trips=trips, fleet={"soc_initial": 0.6}, grid=PRICE)
    results = mosaik_ev.run(scenario, measured=readings(scenario, 1, ["v0"], 0.5))
    assert results.sessions.query("in_horizon").soc_arrival.tolist() == pytest.approx([0.3])
    assert results.steps.ev_kw.tolist() == pytest.approx([0, 10, 5])
    assert results.summary["stored_change_kwh"] == pytest.approx(5)
    early = mosaik_ev.run(scenario, measured=readings(scenario, 1, ["v0"], 0.5, point=1))
    assert early.steps.ev_kw.tolist() == pytest.approx([5, 0, 0])
    named = mosaik_ev.run(scenario, measured=readings(scenario, 1, ["v0"], 0.5, charger=1))
    assert named.steps.ev_kw.tolist() == pytest.approx([5, 0, 0])


def test_a_vehicle_that_left_before_the_horizon_and_has_no_reading_is_named(make_scenario):
    trips = [
        {"vehicle": "away", "departure": -2, "arrival": 2, "trip_kwh": 20},
        {"vehicle": "parked", "departure": 4, "arrival": 5, "trip_kwh": 10},
    ]
    scenario = make_scenario(trips=trips, fleet={"soc_initial": 0.6}, grid=PRICE)
    results = mosaik_ev.run(scenario, measured=readings(scenario, 1, ["parked"], 0.5))
    away = results.sessions.query("in_horizon and vehicle == 'away'")
    # It has 30 of 50 kWh at the start, with half of its 20 kWh still to drive.
    assert away.soc_arrival.tolist() == pytest.approx([0.4])
    assert any("away have been on the road" in text for text in results.summary["warnings"])


@pytest.mark.parametrize(("swap", "plugged_h"), [({}, 3), ({"swap_minutes": 30}, 1.5)])
def test_the_vehicle_on_the_plug_comes_first(make_scenario, swap, plugged_h):
    cars = [{"vehicle": "first"}, {"vehicle": "second", "arrival": 0.5, "departure": 3}]
    yard = [{"name": "yard", "points": 1} | swap]
    scenario = make_scenario(
        sessions=[CAR | car for car in cars], station=yard, fleet={"station": "yard"}
    )
    measured = readings(scenario, 1, ["first", "second"], [0.3, 0.5], point=[None, 1])
    results = mosaik_ev.run(scenario, "uncontrolled", measured=measured)
    assert scenario.clock.hours_from_start(pd.DatetimeIndex(results.sessions.plugged)).tolist() == [
        plugged_h,
        1,
    ]
    assert results.passed


def test_power_up_to_the_peak_so_far_is_free(make_scenario):
    scenario = make_scenario(sessions=[CAR], grid=PRICE | {"demand_charge_per_kw": 100})
    measured = readings(scenario, 2, ["car"], 0.26)
    unknown = mosaik_ev.run(scenario, measured=measured)
    assert unknown.steps.ev_kw.tolist() == pytest.approx([6, 6])
    assert "peak so far is taken to be 0" in " ".join(unknown.summary["warnings"])
    known = mosaik_ev.run(scenario, measured=measured.assign(peak_so_far_kw=8))
    assert known.steps.ev_kw.tolist() == pytest.approx([8, 4])


def test_a_missing_peak_says_that_the_demand_charge_is_only_prorated(make_scenario):
    """Four hours are 1/186 of January."""
    grid = PRICE | {"demand_charge_per_kw": 93, "demand_period": "month"}
    for stated, is_prorated in (({}, True), ({"peak_so_far_kw": 0}, False)):
        scenario = make_scenario(
            time={"start": "2025-01-06 00:00"}, sessions=[CAR], grid=grid | stated
        )
        summary = mosaik_ev.run(scenario, measured=readings(scenario, 2, ["car"], 0.26)).summary
        assert ("0.5 of 93" in " ".join(summary["warnings"])) is is_prorated
        assert summary["cost_demand_charge"] == pytest.approx(6 * (0.5 if is_prorated else 93))


def test_storage_and_metered_sessions_are_measured_too(make_scenario):
    battery = {"name": "battery", "capacity_kwh": 40, "max_charge_kw": 10}
    scenario = make_scenario(sessions=[{"energy_kwh": 15}], storage=[battery], grid=PRICE)
    measured = readings(scenario, 2, ["v0", "battery"], [None, 0.75], energy_kwh=[3, None])
    rest = mosaik_ev.load_scenario(scenario, {"measured.file": measured})
    assert rest.units.stored_kwh(rest.units.initial).tolist() == [30]
    assert mosaik_ev.run(rest).summary["ev_energy_kwh"] == pytest.approx(12)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("T02:00,car,0.3,\nT02:00,cra,0.3,", "line 3: the scenario has no vehicle or unit .cra"),
        ("T02:00,car,0.3,", "no reading of van"),
        ("T02:00,car,26,", "line 2: soc is 26, and cannot be above 1"),
        ("T02:00,car,,", "line 2: soc is empty"),
        ("T05:00,car,0.3,", "line 2: time is .* 05:00, but the horizon"),
        ("T02:00,car,0.3,\nT02:00,car,0.4,", "line 3: .car. has another reading"),
        ("T02:00,car,0.3,1\nT02:00,van,0.4,1", "line 3: point 1 of .yard. also has .car"),
        ("T02:00,car,0.3,3\nT02:00,van,0.4,", "line 2: point 3 of .yard. does not exist"),
    ],
)
def test_readings_that_do_not_fit_are_refused(make_scenario, tmp_path, rows, message):
    yard = {"station": [{"name": "yard", "points": 2}], "fleet": {"station": "yard"}}
    scenario = make_scenario(sessions=[CAR, CAR | {"vehicle": "van"}], **yard)
    file = tmp_path / "now.csv"
    file.write_text("time,vehicle,soc,point\n" + rows.replace("T", f"{scenario.clock.start:%F} "))
    with pytest.raises(InputError, match=f"now.csv.*{message}"):
        mosaik_ev.run(scenario, measured=file)


@pytest.mark.slow
def test_the_depot_goes_on_from_its_own_state_at_midnight(tmp_path):
    whole = mosaik_ev.run("depot")
    time = whole.steps.time[64]
    before = whole.schedule[whole.schedule.time == whole.steps.time[63]].merge(
        whole.sessions, on=["session", "vehicle"]
    )
    point = before.point.where((before.plugged <= time) & (before.charging_until > time))
    rows = before[["vehicle", "soc"]].assign(point=point)
    battery = whole.devices.query("device == 'battery'").soc.iloc[63]
    rows.loc[len(rows)] = ["battery", battery, 0]
    rows = rows.assign(time=time, peak_so_far_kw=800, soc=(100 * rows.soc).astype(str) + "%")
    rows.to_csv(tmp_path / "now.csv", index=False, sep=";")
    arguments = ["--measured", str(tmp_path / "now.csv"), "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(app, ["run", "depot", *arguments])
    assert done.exit_code == 0, done.output
    rest = mosaik_ev.Results.load(tmp_path / "out")
    assert (rest.passed, rest.summary["drained_kwh"]) == (True, 0)
    assert rest.steps.cost.sum() == pytest.approx(whole.steps.cost[64:].sum(), rel=0.01)
    assert "now.csv" in rest.summary["input_hashes"]
    assert str(tmp_path) not in json.dumps([rest.inputs, rest.summary])


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_the_measured_peak_also_guards_the_next_month(make_scenario, strategy):
    """At a few hours' share of February's charge, all 10 kW would go into the cheapest hour."""
    grid = {"import_price": [0.3, 0.3, 0.1, 0.2], "demand_charge_per_kw": 10}
    scenario = make_scenario(
        time={"start": "2025-01-31 22:00"}, sessions=[CAR], grid=grid | {"demand_period": "month"}
    )
    measured = readings(scenario, 1, ["car"], 0.3, peak_so_far_kw=4)
    results = mosaik_ev.run(scenario, strategy, measured=measured)
    assert results.steps.ev_kw.tolist() == pytest.approx([2, 4, 4])
    assert results.summary["cost_demand_charge"] == pytest.approx(10 * 4 * (1 / 744 + 2 / 672))


def across_months(make_scenario):
    """Two hours of January, and two of February. The last is the cheapest."""
    grid = {"import_price": [0.4, 0.4, 0.3, 0.1], "peak_so_far_kw": 10}
    grid |= {"demand_charge_per_kw": 10, "demand_period": "month"}
    return make_scenario(time={"start": "2025-01-31 22:00"}, sessions=[CAR], grid=grid)


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
@pytest.mark.parametrize(
    ("column", "ev_kw", "charge"),
    [({"peak_so_far_kw": 6}, [4, 6], 10 * 6 * 2 / 672), ({}, [5, 5], 10 * 5)],
)
def test_last_months_peak_is_no_allowance_in_the_month_of_the_readings(
    make_scenario, strategy, column, ev_kw, charge
):
    scenario = across_months(make_scenario)
    measured = readings(scenario, 2, ["car"], 0.3, **column)
    results = mosaik_ev.run(scenario, strategy, measured=measured)
    assert results.steps.ev_kw.tolist() == pytest.approx(ev_kw, abs=1e-4)
    assert results.summary["cost_demand_charge"] == pytest.approx(charge, abs=1e-3)
    assert ("taken to be 0" in " ".join(results.summary["warnings"])) == (not column)


def test_a_measured_peak_below_the_scenarios_counts_and_is_pointed_out(make_scenario):
    scenario = across_months(make_scenario)
    results = mosaik_ev.run(scenario, measured=readings(scenario, 1, ["car"], 0.3, peak_kw=4))
    assert results.steps.ev_kw.tolist() == pytest.approx([2, 4, 4])
    assert "4 kW is used, although grid.peak_so_far_kw gives 10" in results.summary["warnings"][0]


def test_a_peak_read_just_before_the_month_ends_is_not_billed_in_the_next(make_scenario):
    scenario = across_months(make_scenario)
    measured = readings(scenario, 1.9, ["car"], 0.3, peak_so_far_kw=50)
    summary = mosaik_ev.run(scenario, measured=measured).summary
    assert summary["billed_peak_kw"] == pytest.approx(10)
    assert summary["cost_demand_charge"] == pytest.approx(10 * 10 * 2 / 672)


class Late:
    def decide(self, seen):
        return seen.urgent_kw


def states_of(results, step):
    """Return the readings that a run's own vehicles give as a step begins."""
    time = results.steps.time[step]
    rows = results.schedule[results.schedule.time < time].merge(
        results.sessions[["session", "departure"]], on="session"
    )
    rows = rows[rows.departure > time].groupby("vehicle").soc.last()
    return pd.DataFrame({"time": time, "vehicle": rows.index, "soc": rows.to_numpy()})


@pytest.fixture
def street(make_scenario):
    periods = [{"start": "01:00", "end": "05:00", "value": 0.1}]
    return make_scenario(
        time={"start": "2025-01-15 00:00", "hours": 24},
        grid={"import_price": {"default": 0.3, "periods": periods}, "max_import_kw": 60},
        fleet={"generate": {"vehicles": 12}, "charge_efficiency": 1},
    )


@pytest.mark.parametrize(
    "strategy",
    [
        "cheapest",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("off_peak", Late)),
        *(
            pytest.param(each, marks=pytest.mark.exhaustive)
            for each in ("uncontrolled", "even", "least_laxity", "optimal", "rolling")
        ),
    ],
)
@pytest.mark.parametrize(
    ("start", "step"), [("00:00", 3), pytest.param("12:00", 9, marks=pytest.mark.exhaustive)]
)
def test_a_generated_fleet_goes_on_from_its_own_state(street, strategy, start, step):
    scenario = mosaik_ev.load_scenario(street, {"time.start": f"2025-01-15 {start}"})
    whole = mosaik_ev.run(scenario, strategy, recheck=False)
    rest = mosaik_ev.run(scenario, strategy, measured=states_of(whole, step), recheck=False)
    totals = rest.steps[["ev_kw", "cost"]].sum(), whole.steps[["ev_kw", "cost"]][step:].sum()
    assert list(totals[0]) == pytest.approx(list(totals[1]), rel=1e-3)
    if strategy != "optimal":  # it has many plans of equal cost
        assert list(rest.steps.ev_kw) == pytest.approx(list(whole.steps.ev_kw[step:]), abs=0.02)
    assert rest.summary["failures"] in ([], whole.summary["failures"])


@pytest.mark.slow
def test_the_schedule_of_a_resumed_run_replays(street, tmp_path):
    measured = states_of(mosaik_ev.run(street, "cheapest", recheck=False), 12)
    planned = mosaik_ev.run(street, "cheapest", measured=measured, out=tmp_path, report=False)
    replayed = mosaik_ev.run(street, schedule=tmp_path / "schedule.csv", measured=measured)
    assert planned.passed
    assert replayed.passed


@pytest.mark.parametrize("history", [{}, {"history": [20] + [4] * 23, "history_days": 1}])
def test_forecasts_from_similar_days_keep_the_past(make_scenario, history):
    load = {"power_kw": ([20] + [4] * 23) * 2}
    forecast = {"load": {"method": "similar_days"} | history}
    scenario = make_scenario(time={"hours": 48}, sessions=[CAR], load=[load], forecast=forecast)
    rest = mosaik_ev.load_scenario(
        scenario, {"measured.file": readings(scenario, 23, ["car"], 0.3)}
    )
    load_kw = Forecaster(rest, Log.of(rest)).powers_kw(range(24))[0]
    assert list(load_kw) == pytest.approx([4, 20] + [4] * 22)


def test_rolling_remembers_the_arrivals_before_the_readings(make_scenario):
    """Yesterday's visitor took the whole connection in the cheap hour, and so does today's."""
    visits = [{"arrival": hour, "departure": hour + 1, "energy_kwh": 10} for hour in (2, 26)]
    parked = {"vehicle": "car", "arrival": 20, "departure": 27, "energy_kwh": 10}
    grid = {"import_price": [0.3] * 26 + [0.1], "max_import_kw": 10}
    scenario = make_scenario(time={"hours": 27}, sessions=[*visits, parked], grid=grid)
    measured = readings(scenario, 24, ["car"], None, energy_kwh=0)
    assert mosaik_ev.run(scenario, "rolling", measured=measured, recheck=False).passed
