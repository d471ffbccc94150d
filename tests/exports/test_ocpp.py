"""Charging profiles are valid, and replaying them second by second gives the plan."""

import json
from decimal import Decimal
from importlib.resources import files
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mosaik_ev
from mosaik_ev import InputError, OutputError
from mosaik_ev.cli.app import app

SCHEMAS = {
    "ocpp1.6": "v16/schemas/SetChargingProfile.json",
    "ocpp2.0.1": "v201/schemas/SetChargingProfileRequest.json",
}
PRICE = [0.3, 0.1, 0.2, 0.4]
VOLTS = 400 / 3**0.5


def replayed(results, folder, to="ocpp1.6", unit="W", **options):
    """Export, check against the official schema, and return the index and each second's kW."""
    mosaik_ev.export(results, to, folder, unit=unit, **options)
    volts = options.get("volts", VOLTS)
    schema = (files("ocpp") / SCHEMAS[to]).read_text(encoding="utf-8-sig")
    schema = json.loads(schema, parse_float=Decimal)
    validator = jsonschema.validators.validator_for(schema)(schema)
    index = pd.read_csv(folder / "profiles.csv", keep_default_na=False)
    start, step_s = pd.Timestamp(results.summary["start"]), results.summary["step_minutes"] * 60
    limit_kw = np.full((len(index), int(results.summary["steps"] * step_s)), np.nan)
    for row, own in enumerate(index.itertuples()):
        request = json.loads((folder / own.file).read_text(), parse_float=Decimal)
        validator.validate(request)
        assert request.get("connectorId", request.get("evseId")) == own.connector
        schedule = request.get("csChargingProfiles", request.get("chargingProfile"))
        schedule = np.ravel([schedule["chargingSchedule"]])[0]
        begin = int((pd.Timestamp(schedule["startSchedule"]) - start).total_seconds())
        assert schedule["chargingSchedulePeriod"][0]["startPeriod"] == 0
        for period in schedule["chargingSchedulePeriod"]:
            watts = float(period["limit"]) * (volts * period["numberPhases"] if unit == "A" else 1)
            limit_kw[row, begin + period["startPeriod"] : begin + schedule["duration"]] = (
                watts / 1e3
            )
    for _, rows in index.query("station != ''").groupby(["station", "connector"]).groups.items():
        assert (~np.isnan(limit_kw[rows])).sum(axis=0).max() == 1  # one vehicle at a time
    sessions = results.sessions.set_index("session").loc[index.session]
    return sessions, np.minimum(np.nan_to_num(limit_kw), sessions.max_charge_kw.to_numpy()[:, None])


def check(results, folder, to="ocpp1.6", unit="W", within_kwh=0.02):
    sessions, power_kw = replayed(results, folder, to, unit)
    assert sessions.energy_kwh.sum() == pytest.approx(results.summary["ev_energy_kwh"])
    assert power_kw.sum(axis=1) / 3600 == pytest.approx(sessions.energy_kwh.values, abs=within_kwh)
    assert ((power_kw == 0) | (power_kw >= sessions.min_power_kw.to_numpy()[:, None] - 1e-9)).all()
    others_kw = (results.steps.import_kw - results.steps.ev_kw).to_numpy()
    import_kw = power_kw.sum(axis=0) + others_kw.repeat(power_kw.shape[1] // len(others_kw))
    assert import_kw.max() <= (results.inputs["limits"]["max_import_kw"] or np.inf) + 1e-3
    return power_kw


@pytest.mark.parametrize("to", SCHEMAS)
def test_the_cheapest_hours_become_periods(make_scenario, tmp_path, to):
    results = mosaik_ev.run(
        make_scenario(sessions=[{"energy_kwh": 15}], grid={"import_price": PRICE})
    )
    assert (check(results, tmp_path, to)[0] == np.repeat([0, 10, 5, 0], 3600)).all()


def test_a_mean_below_the_minimum_power_becomes_a_shorter_time_at_it(make_scenario, tmp_path):
    car = {"soc_arrival": 0.2, "soc_target": 0.44}
    scenario = make_scenario(sessions=[car], fleet={"min_power_kw": 4})
    power_kw = check(mosaik_ev.run(scenario, "uncontrolled"), tmp_path)[0]
    assert (power_kw == np.repeat([10, 4, 0], [3600, 1800, 9000])).all()


def test_a_car_makes_way_for_one_that_is_there_for_half_a_step(make_scenario, tmp_path):
    cars = [{"energy_kwh": 5, "departure": 1}, {"energy_kwh": 5, "arrival": 0.5, "departure": 1}]
    results = mosaik_ev.run(make_scenario(sessions=cars, grid={"max_import_kw": 10}))
    power_kw = check(results, tmp_path)
    assert power_kw[:, [0, 1800]] == pytest.approx(np.array([[10, 0], [0, 10]]), abs=0.02)


def test_a_refusal_names_one_minute_steps_where_no_whole_minutes_fit(make_scenario, tmp_path):
    cars = [{"energy_kwh": 5, "arrival": 29.5 / 60, "departure": 1}] * 2
    results = mosaik_ev.run(make_scenario(sessions=cars, grid={"max_import_kw": 10}))
    with pytest.raises(InputError, match=r"shorter steps \(try time.step_minutes = 1,"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path / "out")


def test_a_plan_that_holds_only_as_a_mean_is_refused(make_scenario, tmp_path):
    cars = [{"energy_kwh": 5, "arrival": 0.5, "departure": 1}] * 2
    results = mosaik_ev.run(make_scenario(sessions=cars, grid={"max_import_kw": 10}))
    with pytest.raises(InputError, match=r"only as the mean.*shorter steps .*minutes = 30 fits"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="above 9 kW"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path / "out", limit_kw=9)
    assert len(list(mosaik_ev.export(results, "ocpp1.6", tmp_path, limit_kw=20).glob("0*"))) == 2


@pytest.mark.parametrize(
    ("fleet", "unit"), [({}, "A"), ({"min_power_kw": 4.14}, "W"), ({"charger": "on_off"}, "W")]
)
def test_a_crowded_station_keeps_its_limit_at_every_instant(make_scenario, tmp_path, fleet, unit):
    rng = np.random.default_rng(1)
    cars = [
        {"arrival": rng.uniform(0, 1), "departure": rng.uniform(3, 4), "soc_target": soc}
        for soc in rng.uniform(0.3, 0.45, 5)
    ]
    scenario = make_scenario(
        sessions=cars,
        fleet=fleet | {"station": "yard"},
        station=[{"name": "yard", "max_kw": 20}],
        grid={"import_price": [0.1, 0.3, 0.4, 0.2]},
    )
    power_kw = check(mosaik_ev.run(scenario), tmp_path, "ocpp2.0.1", unit, within_kwh=0.05)
    assert power_kw.sum(axis=0).max() <= 20 + 1e-3


@pytest.mark.parametrize("where", ["grid", "station"])
def test_a_fuse_holds_at_every_instant(make_scenario, tmp_path, where):
    """Two cars of 16 A on one phase share a fuse of 20 A."""
    cars = [{"energy_kwh": 1.5, "departure": 1, "arrival": arrival} for arrival in (0, 0.5)]
    fuse = {"max_current_a": 20}
    scenario = make_scenario(
        sessions=cars,
        fleet={"phases": 1, "phase": 2, "max_charge_kw": 3.68, "station": "yard"},
        station=[{"name": "yard"} | (fuse if where == "station" else {})],
        grid=fuse if where == "grid" else {},
    )
    power_kw = check(mosaik_ev.run(scenario), tmp_path, unit="A")
    assert power_kw.sum(axis=0).max() <= 20 * 0.231


@pytest.mark.parametrize("where", ["grid", "station"])
@pytest.mark.parametrize("options", [{}, {"volts": 220, "accept_rise": True}], ids=str)
def test_the_amperes_of_a_full_fuse_add_up_to_no_more(make_scenario, tmp_path, where, options):
    """The plan fills 50 A in the two cheap hours. At 220 V, the rest moves to another hour."""
    fuse, volts = {"max_current_a": 50}, options.get("volts", VOLTS)
    scenario = make_scenario(
        sessions=[{"energy_kwh": 40, "max_charge_kw": 40}] * 2,
        fleet={"station": "yard"},
        station=[{"name": "yard"} | (fuse if where == "station" else {})],
        grid={"import_price": PRICE} | (fuse if where == "grid" else {}),
    )
    power_kw = replayed(mosaik_ev.run(scenario), tmp_path, unit="A", **options)[1]
    assert 49.8 <= power_kw.sum(axis=0).max() * 1000 / (3 * volts) <= 50 + 1e-6
    assert power_kw.sum(axis=1) / 3600 == pytest.approx([40, 40], abs=0.2)


def test_a_voltage_at_which_the_fuse_is_too_small_is_refused(make_scenario, tmp_path):
    """Four hours at 50 A give 138.6 kWh at 400 V, but 132 kWh at 3 x 220 V."""
    car = {"energy_kwh": 136, "max_charge_kw": 40}
    results = mosaik_ev.run(make_scenario(sessions=[car], grid={"max_current_a": 50}))
    with pytest.raises(InputError, match="more current than in the run"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path, unit="A", volts=220)


def crowded(make_scenario, **tables):
    """At a peak of 8 kW in all four hours, the last hour's 8 kWh go to two cars that stay half of
    it. The 12 kW connection then gives them only 6 kWh, so 2 kWh must move to the other hours."""
    cars = [{"energy_kwh": 16, "departure": 3.5}] * 2
    grid = {"max_import_kw": 12, "import_price": 0.2} | tables.pop("grid", {})
    return mosaik_ev.run(make_scenario(sessions=cars, grid=grid, **tables))


def means_kw(power_kw, minutes=60):
    return power_kw.sum(axis=0).reshape(-1, minutes * 60).mean(axis=1)


@pytest.mark.parametrize(
    ("tables", "peak"),
    [
        ({"grid": {"demand_charge_per_kw": 110}}, "billed peak"),
        ({"dispatch": {"objective": "peak"}}, "peak import"),
        ({"dispatch": {"objective": [{"peak_load": 2}, "cost"]}}, "peak load"),
        ({"dispatch": {"caps": {"peak": 8}}}, "peak import"),
    ],
    ids=str,
)
def test_a_peak_that_cannot_be_kept_is_refused_or_rises_least(
    make_scenario, tmp_path, tables, peak
):
    results = crowded(make_scenario, **tables)
    with pytest.raises(InputError, match=rf"raise the {peak} from 8.00 to 8.66 kW.*--accept-rise"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path)
    power_kw = replayed(results, tmp_path, accept_rise=True)[1]
    assert means_kw(power_kw) == pytest.approx([26 / 3] * 3 + [6], abs=0.01)


@pytest.mark.parametrize(
    ("terms", "minutes", "peak_kw"),
    [({"peak_so_far_kw": 8.7}, 60, 8.7), ({"demand_window_minutes": 120}, 120, 8)],
    ids=str,
)
def test_energy_moves_only_as_far_as_the_meter_allows(
    make_scenario, tmp_path, terms, minutes, peak_kw
):
    grid = {"demand_charge_per_kw": 110, "import_price": [0.2, 0.2, 0.2, 0.199]} | terms
    power_kw = check(crowded(make_scenario, grid=grid), tmp_path)
    assert means_kw(power_kw, minutes).max() <= peak_kw + 1e-3


def test_each_month_keeps_its_own_billed_peak(make_scenario, tmp_path):
    """January's peak of 11 kW leaves no headroom in February, whose peak is 8 kW."""
    cars = [{"energy_kwh": 8, "arrival": 2, "departure": 3.5}] * 2
    scenario = make_scenario(
        sessions=cars,
        time={"start": "2025-01-31 22:00"},
        load=[{"power_kw": [11, 0, 0, 0]}],
        grid={"max_import_kw": 12, "demand_charge_per_kw": 10, "demand_period": "month"},
    )
    with pytest.raises(InputError, match=r"billed peak from 8.00 to 9.99 kW, at 10 "):
        mosaik_ev.export(mosaik_ev.run(scenario), "ocpp1.6", tmp_path)


def test_a_meter_that_is_faster_than_the_steps_keeps_its_peak(make_scenario, tmp_path):
    cars = [{"energy_kwh": 4, "departure": 1}, {"energy_kwh": 4, "arrival": 0.5, "departure": 1}]
    grid = {"demand_charge_per_kw": 110, "demand_window_minutes": 15}
    power_kw = check(mosaik_ev.run(make_scenario(sessions=cars, grid=grid)), tmp_path)
    assert means_kw(power_kw, 15)[:4] == pytest.approx([8] * 4, abs=0.01)


@pytest.mark.parametrize(("unit", "fleet"), [("A", {}), ("W", {"min_power_kw": 97})], ids=str)
def test_rounding_does_not_raise_the_billed_peak(make_scenario, tmp_path, unit, fleet):
    cars = [{"energy_kwh": 5.03, "max_charge_kw": 100}] * 6
    scenario = make_scenario(
        sessions=cars,
        time={"step_minutes": 15, "hours": 0.25 if fleet else 4},
        fleet=fleet,
        grid={"demand_charge_per_kw": 110},
    )
    results = mosaik_ev.run(scenario, "even")
    power_kw = check(results, tmp_path, unit=unit, within_kwh=0.07 * 4)  # 0.1 A for four hours
    assert means_kw(power_kw, 15).max() <= results.summary["billed_peak_kw"] + 0.01


def test_energy_that_must_move_goes_to_the_cheapest_hour(make_scenario, tmp_path):
    """The last hour's 12 kWh become 6. The others move from 0.1 to 0.2 per kWh, not to 0.3."""
    cars = [{"energy_kwh": 6, "departure": 3.5, "max_charge_kw": 12}] * 2
    grid = {"max_import_kw": 12, "import_price": [0.3, 0.2, 0.3, 0.1]}
    results = mosaik_ev.run(make_scenario(sessions=cars, grid=grid), out=tmp_path / "run")
    with pytest.raises(InputError, match=r"raise the energy cost by 0.60.*--accept-rise"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path / "out")
    command = ["export", str(tmp_path / "run"), "--to", "ocpp1.6", "--accept-rise"]
    assert CliRunner().invoke(app, command).exit_code == 0
    power_kw = replayed(results, tmp_path / "out", accept_rise=True)[1]
    assert means_kw(power_kw) == pytest.approx([0, 6, 0, 6], abs=0.02)


def test_energy_does_not_move_silently_under_an_owners_tariff(make_scenario, tmp_path):
    """The cheap half hour has 10 kWh in the plan, and the connection gives 6."""
    results = crowded(
        make_scenario, tariff={"import_price": [0.3, 0.3, 0.3, 0.1]}, dispatch={"objective": "bill"}
    )
    with pytest.raises(InputError, match=r"move 4.0 kWh to other steps of the owners' tariff"):
        mosaik_ev.export(results, "ocpp1.6", tmp_path)


def test_a_tapering_battery_gets_its_energy(make_scenario, tmp_path):
    car = {"soc_arrival": 0.5, "soc_target": 0.9}
    scenario = make_scenario(sessions=[car], fleet={"taper_soc": 0.6}, grid={"import_price": PRICE})
    soc = 0.5
    for limit_kw in replayed(mosaik_ev.run(scenario), tmp_path)[1][0]:
        soc += min(limit_kw, 10 * (1 - 0.9 * (soc - 0.6) / 0.4)) / 3600 / 50
    assert 0.9 - 1e-4 <= soc <= 0.91


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"grid.max_import_kw": 600, "fleet.ready_minutes": 20, "station.swaps_at_once": 2},
        {"fleet.min_power_kw": 20, "dispatch.strategy": "uncontrolled", "grid.max_import_kw": 930},
    ],
    ids=str,
)
def test_the_depots_profiles_deliver_its_plan_within_the_connection(tmp_path, overrides):
    mosaik_ev.run(mosaik_ev.load_scenario("depot", overrides), out=tmp_path / "run", report=False)
    results = mosaik_ev.Results.load(tmp_path / "run")
    power_kw = check(results, tmp_path / "ocpp", within_kwh=0.1)
    import_kw = means_kw(power_kw, 15) + results.steps.import_kw - results.steps.ev_kw
    assert import_kw.max() <= results.summary["billed_peak_kw"] + 0.01


def test_any_name_gives_a_file_of_its_own_inside_the_folder(make_scenario, tmp_path):
    names = ["../up", "CON", "con", "a/b", "a\\b", "=1+1", "汽车", "x" * 300]
    cars = [{"vehicle": name, "energy_kwh": 1} for name in names]
    mosaik_ev.run(make_scenario(sessions=cars), "uncontrolled", out=tmp_path / "run", report=False)
    done = CliRunner().invoke(
        app, ["export", str(tmp_path / "run"), "--to", "ocpp1.6", "--unit", "A"]
    )
    assert done.exit_code == 0, done.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "run-ocpp1.6"]
    index = pd.read_csv(tmp_path / "run-ocpp1.6" / "profiles.csv")
    assert index.vehicle.tolist() == [name.replace("=", "'=") for name in names]
    assert index.file.str.fullmatch(r"[\w-]{6,45}\.json").all()
    assert len({path.name.lower() for path in tmp_path.glob("*/0*.json")}) == len(names)
    with pytest.raises(OutputError, match="holds results"):
        mosaik_ev.export(tmp_path / "run", "ocpp1.6", tmp_path / "run")


def test_discharging_is_refused_by_name(make_scenario, tmp_path):
    car = {"vehicle": "bus 7", "soc_arrival": 0.8, "soc_target": 0.2, "max_discharge_kw": 10}
    scenario = make_scenario(sessions=[car], grid={"import_price": 0.3, "export_price": 0.2})
    with pytest.raises(InputError, match="discharges bus 7"):
        mosaik_ev.export(mosaik_ev.run(scenario), "ocpp2.0.1", tmp_path)


def test_results_of_the_first_release_are_refused_with_the_cause(tmp_path):
    stored = min((Path(__file__).parents[1] / "format_1").rglob("sessions.csv"), key=_is_no_run)
    with pytest.raises(InputError, match=r"earlier mosaik-ev.*Run the scenario again"):
        mosaik_ev.export(stored.parent, "ocpp1.6", tmp_path)


def _is_no_run(path):
    return not path.with_name("inputs.json").exists()


@pytest.mark.parametrize("tables", [[], [{"name": "north"}]])
def test_the_stations_and_connectors_of_a_log_are_kept(make_scenario, tmp_path, tables):
    """A connector that is taken, or that has no number, gives way to the lowest free one."""
    places = [("north", "2"), ("south", "2"), ("north", "2"), ("north", "CCS"), ("", "")]
    cars = [{"energy_kwh": 5, "Charge point": at, "Connector": plug} for at, plug in places]
    scenario = make_scenario(sessions=cars, station=tables, fleet={"buses": {}} if tables else {})
    check(mosaik_ev.run(scenario, "uncontrolled"), tmp_path)
    index = pd.read_csv(tmp_path / "profiles.csv", keep_default_na=False)
    assert index.station.tolist() == ["north", "south", "north", "north", ""]
    assert index.connector.tolist() == [2, 2, 1, 3, 1]
