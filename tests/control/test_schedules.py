"""Schedules from other tools."""

import pytest

from mosaik_ev import InputError, run

STORE = {
    "name": "store",
    "capacity_kwh": 100,
    "max_charge_kw": 20,
    "max_discharge_kw": 20,
    "soc_initial": 0.5,
}


@pytest.fixture
def simulate(make_scenario, tmp_path):
    def simulate(rows, devices=None, header="time,vehicle,power_kw", **tables):
        def write(name, header, rows):
            lines = [header, *(f"2025-01-06 {row}" for row in rows)]
            (tmp_path / name).write_text("\n".join(lines) + "\n")

        write("schedule.csv", header, rows)
        if devices:
            write("devices.csv", "time,device,power_kw", devices)
        scenario = make_scenario(**{"sessions": [{"departure": 3}]} | tables)
        return run(scenario, schedule=tmp_path)

    return simulate


def test_a_missing_row_is_no_power(simulate):
    results = simulate(["00:00,v0,10", "02:00,v0,5"])
    assert (list(results.steps.ev_kw), results.passed) == ([10, 0, 5, 0], True)


def test_a_schedule_in_watts_is_converted_and_one_in_energy_is_refused(simulate):
    results = simulate(
        ["00:00,v0,10000,W", "02:00,v0,5000,W"], header="time,vehicle,power_kw [W],note"
    )
    assert list(results.steps.ev_kw) == [10, 0, 5, 0]
    with pytest.raises(InputError, match="is in kWh"):
        simulate(["00:00,v0,10"], header="time,vehicle,power_kw [kWh]")


@pytest.mark.parametrize("last", ["03:00,v0,1", "02:00,v0,11", "02:00,v0,-1", "02:00,v0,10"])
def test_what_a_vehicle_cannot_do_is_a_failure(simulate, last):
    # It has left; its charger is too weak; it cannot discharge; its battery is full.
    assert simulate(["00:00,v0,10", "01:00,v0,10", last]).summary["failures"] == ["setpoint"]


def test_an_outage_is_not_the_schedule_s_fault(simulate):
    outage = [{"start": "2025-01-06 02:00", "hours": 1}]
    assert simulate(["00:00,v0,10", "01:00,v0,5", "02:00,v0,5"], outage=outage).passed


def test_a_device_with_rows_obeys_and_one_without_follows_its_rule(simulate):
    results = simulate(
        [],
        ["01:00,store,-5"],
        sessions=[],
        load=[{"power_kw": 12}],
        storage=[STORE, STORE | {"name": "other", "capacity_kwh": 1000}],
    )
    power_kw = results.devices.pivot(index="device", columns="time", values="power_kw")
    assert list(power_kw.loc["store"]) == [0, -5, 0, 0]
    assert list(power_kw.loc["other"]) == pytest.approx([-12, -7, -12, -12])
    assert results.passed


@pytest.mark.parametrize("row", ["00:00,store,25", "00:00,diesel,2", "00:00,pv,9"])
def test_what_a_unit_cannot_do_is_a_failure(simulate, row):
    units = {
        "storage": [STORE],
        "generator": [{"name": "diesel", "min_kw": 5, "max_kw": 10}],
        "renewable": [{"name": "pv", "power_kw": 8}],
    }
    assert simulate([], [row], sessions=[], **units).summary["failures"] == ["setpoint"]


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ("01:00,v9,1", "line 3: vehicle 'v9' is not in the scenario"),
        ("01:10,v0,1", "line 3: .* is not the start of a step"),
        ("04:00,v0,1", "line 3: .* is not the start of a step"),
        ("00:00,v0,1", "line 3: 'v0' already has a row"),
        ("01:00,v0,", "line 3: power_kw needs a number"),
    ],
)
def test_a_row_that_cannot_be_meant_is_refused(simulate, row, says):
    with pytest.raises(InputError, match=says):
        simulate(["00:00,v0,1", row])


@pytest.mark.parametrize(("rows_kw", "expected_kwh"), [([1, 4], [4, 1]), ([5], [2.5, 2.5])])
def test_two_sessions_in_one_step_take_a_row_each_or_share_one(simulate, rows_kw, expected_kwh):
    sessions = [{"vehicle": "v0", "arrival": 0.5}, {"vehicle": "v0", "departure": 0.5}]
    results = simulate([f"00:00,v0,{kw}" for kw in rows_kw], sessions=sessions)
    assert list(results.sessions.energy_kwh) == pytest.approx(expected_kwh)


def test_a_name_that_two_fleets_use_needs_its_session(simulate):
    with pytest.raises(InputError, match="line 2: several fleets have a vehicle 'v0'"):
        simulate(["00:00,v0,10"], fleet=[{}, {"sessions": "sessions.csv"}])


def test_a_session_must_belong_to_its_vehicle(simulate):
    with pytest.raises(InputError, match="session 2 does not belong to vehicle 'v0'"):
        simulate(["00:00,v0,2,1"], header="time,vehicle,session,power_kw", sessions=[{}, {}])


@pytest.mark.parametrize("strategy", ["even", "optimal"])
def test_a_cyclic_schedule_validates_to_the_same_figures(make_scenario, tmp_path, strategy):
    scenario = make_scenario(
        time={"cyclic": True},
        grid={"import_price": [0.1, 0.3, 0.4, 0.2]},
        trips=[{"trip_kwh": 12}],
        fleet={"soc_min": 0.2},
    )
    first = run(scenario, strategy, out=tmp_path / "out", report=False)
    again = run(scenario, schedule=tmp_path / "out" / "schedule.csv")
    assert list(again.schedule.soc) == pytest.approx(list(first.schedule.soc), abs=1e-5)
    assert again.passed
