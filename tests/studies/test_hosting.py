import importlib
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from mosaik_ev import run
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.scenario.loading import vary
from mosaik_ev.studies.fleet_size import resized
from mosaik_ev.studies.hosting import hosting

ONE_DRAW = {"draws": 1, "holding_share": 1}


@pytest.fixture
def connection(make_scenario):
    """100 kW less a load of 25. A vehicle needs 15 kWh in four hours, at up to 10 kW."""
    grid = {"max_import_kw": 100, "import_price": [0.3, 0.1, 0.2, 0.4]}
    return make_scenario(grid=grid, load=[{"power_kw": 25}], sessions=[{}])


@pytest.mark.slow
def test_a_connection_takes_what_a_hand_calculation_gives(connection):
    scenario = vary(connection, {"load.power_kw": [25, 25, 25, 55]})
    study = hosting(scenario, strategies=["uncontrolled", "even", "optimal"], **ONE_DRAW)
    # 75 kW / 10 kW; 45 kW in the last hour / 3.75 kW; 270 kWh in all / 15 kWh.
    assert study.summary["capacity"] == {"uncontrolled": 7, "even": 12, "optimal": 18}
    assert study["capacity"]["failure"].tolist() == ["exchange", "exchange", "unmet_energy"]
    assert study["capacity"]["element"].tolist() == ["connection"] * 3
    assert "supply 7 vehicles in 1 of 1 draw (100%). Beyond" in study.summary["headline"]


def test_a_network_that_fails_on_its_own_is_named_as_such(connection):
    study = hosting(vary(connection, {"load.power_kw": 120}), strategies=["even"], **ONE_DRAW)
    assert study["capacity"].iloc[0][["vehicles", "status"]].tolist() == [
        0,
        "fails_without_vehicles",
    ]
    assert "fails without any vehicle: the connection's limit" in study.summary["headline"]
    assert study["curve"]["holding_share"].tolist() == [0]


def test_a_network_that_never_fails_is_not_given_a_capacity_of_its_own(connection):
    study = hosting(connection, strategies=["even"], max_vehicles=11, **ONE_DRAW)
    assert study["capacity"].iloc[0][["vehicles", "status"]].tolist() == [11, "never_fails"]
    assert "11 vehicles still pass in" in study.summary["headline"]


@pytest.mark.slow
def test_the_bus_that_gives_out_first_is_the_one_that_pandapower_finds(make_scenario):
    grid = {"network": "case33bw", "vm_min_pu": 0.91}
    sessions = [{"bus": 32, "soc_target": 0.7}]
    scenario = make_scenario(time={"hours": 1}, grid=grid, sessions=sessions)
    study = hosting(scenario, strategies=["uncontrolled"], **ONE_DRAW)
    found = study["capacity"].iloc[0]
    net = pandapower.networks.case33bw()
    load = pp.create_load(net, 32, 0.0)
    for vehicles, holds in ((found["vehicles"], True), (found["vehicles"] + 1, False)):
        net.load.loc[load, "p_mw"] = vehicles * 0.010
        pp.runpp(net, numba=False)
        assert (net.res_bus.vm_pu.min() >= 0.91 - 1e-4) == holds
    assert (found["failure"], found["element"]) == ("voltage", f"bus {net.res_bus.vm_pu.idxmin()}")
    assert "no rating is given" in study.summary["not_checked"][0]


def test_an_optimiser_is_held_back_by_the_bus_that_uncontrolled_charging_breaks(make_scenario):
    grid = {"network": "case33bw", "vm_min_pu": 0.91, "import_price": 0.1}
    sessions = [{"bus": 32, "soc_target": 0.9, "capacity_kwh": 100, "max_charge_kw": 40}]
    scenario = make_scenario(time={"hours": 1}, grid=grid, sessions=sessions)
    found = hosting(scenario, strategies=["uncontrolled", "optimal"], **ONE_DRAW)["capacity"]
    assert found["failure"].tolist() == ["voltage", "unmet_energy"]
    assert found["vehicles"].nunique() == found["element"].nunique() == 1


@pytest.mark.slow
def test_the_capacity_is_held_by_the_asked_share_of_random_fleets(car_park):
    study = hosting(car_park, draws=5, holding_share=0.6)

    def holding_share(vehicles):
        changes = [{"seed": s, "fleet.generate.vehicles": vehicles} for s in study["draws"]["seed"]]
        fleets = [vary(car_park, change).fleet for change in changes]
        return np.mean([f.total_kw(uncontrolled(f).power_kw).max() <= 40.04 for f in fleets])

    capacity = study.summary["capacity"]["uncontrolled"]
    assert holding_share(capacity) >= 0.6 > holding_share(capacity + 1)
    curve = study["curve"]
    assert curve["holding_share"].tolist() == [holding_share(n) for n in curve["vehicles"]]


def test_a_larger_fleet_from_a_file_contains_the_smaller_one(make_scenario):
    scenario = make_scenario(sessions=[{"vehicle": name} for name in "abc"])
    names = [set(resized(scenario, {}, 0, size).fleet.sessions.vehicle) for size in range(8)]
    assert [len(own) for own in names] == list(range(8))
    assert all(names[size] < names[size + 1] for size in range(7))


@pytest.mark.parametrize("cars", [1, 2, 4, 9])
def test_a_fuse_takes_two_single_phase_cars_on_each_phase_from_any_file(make_scenario, cars):
    fleet = {"phases": 1, "max_charge_kw": 3.6}  # 15.6 A
    rows = [{"energy_kwh": 14.4}] * cars
    scenario = make_scenario(sessions=rows, fleet=fleet, grid={"max_current_a": 32})
    verdicts = [run(resized(scenario, {}, 0, n), "uncontrolled").summary["verdict"] for n in (6, 7)]
    assert verdicts == ["pass", "fail"]


@pytest.mark.parametrize("kind", ["sessions", "trips"])
def test_copies_keep_a_stated_bus_and_phase_and_take_the_others_in_turn(make_scenario, kind):
    rows = [{"vehicle": "stated", "bus": 9, "phase": 2}, {"vehicle": "open"}]
    fleet = {"phases": 1, "buses": [3, 4]}
    grid = {"network": "case33bw", "power_flow": "balanced"}
    sessions = resized(
        make_scenario(**{kind: rows}, fleet=fleet, grid=grid), {}, 0, 12
    ).fleet.sessions
    places = set(zip(sessions.vehicle, sessions.bus, sessions.phase, strict=True))
    assert sorted(place[1:] for place in places) == [
        *((bus, phase) for bus in (3, 4) for phase in range(3)),
        *[(9, 1)] * 6,
    ]


@pytest.mark.slow
def test_copies_load_a_network_as_a_file_of_as_many_does(make_scenario):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 0.2, "NAYY 4x50 SE")
    tables = {"grid": {"network": net}, "fleet": {"phases": 1, "max_charge_kw": 4, "buses": [1, 2]}}
    one, five = (make_scenario(sessions=[{}] * cars, **tables) for cars in (1, 5))
    copied, real = (run(own, "uncontrolled").summary for own in (resized(one, {}, 0, 5), five))
    for key in ("vm_min_pu", "max_unbalance_percent", "max_loading_percent"):
        assert copied[key] == pytest.approx(real[key])


@pytest.mark.parametrize("cars", [1, 9])
def test_the_run_in_of_a_generated_fleet_meets_the_copies_too(make_scenario, cars):
    def site(count):
        vans = {"vehicles": 8, "pattern": "depot", "arrival_hour": 18, "departure_hour": 7}
        night = [{"start": "00:00", "end": "06:00", "value": 0.1}]
        return make_scenario(
            time={"hours": 24},
            grid={"max_import_kw": 30, "import_price": {"default": 0.3, "periods": night}},
            sessions=[{"departure": 6, "energy_kwh": 20}] * count,
            fleet=[{}, {"generate": vans | {"distance_km": 80}}],
        )

    copied, real = (run(own, "optimal") for own in (resized(site(cars), {}, 0, 7), site(7)))
    assert copied.passed
    assert copied.summary["cost_total"] == pytest.approx(real.summary["cost_total"], rel=1e-4)


@pytest.mark.parametrize("kind", ["sessions", "trips"])
def test_a_file_can_be_thinned_out_to_no_vehicle(make_scenario, kind):
    empty = resized(make_scenario(**{kind: [{}]}), {}, 0, 0)
    assert run(empty, "uncontrolled").summary["ev_energy_kwh"] == 0


def test_the_share_with_v2g_holds_among_copies(make_scenario):
    scenario = make_scenario(sessions=[{}], fleet={"v2g_share": 0.3})
    assert (
        sorted(resized(scenario, {}, 0, 10).fleet.sessions.max_discharge_kw) == [0] * 7 + [10] * 3
    )


def test_a_station_in_the_log_keeps_its_copies_at_its_bus(make_scenario):
    tables = {"grid": {"network": "case33bw"}, "fleet": {"buses": [3, 4]}}
    scenario = make_scenario(sessions=[{"station": "yard"}], **tables)
    assert resized(scenario, {}, 0, 3).fleet.sessions.bus.tolist() == [3] * 3


def test_copied_vehicles_raise_the_joint_floor_of_their_home(make_scenario):
    dimming = {"floor_kw": 4, "windows": [["00:00", "24:00"]], "joint_floor": True}
    grown = resized(make_scenario(sessions=[{}], dimming=dimming), {}, 0, 3)
    # Three devices keep 4 kW x (1 + 2 x 0.75).
    assert run(grown, "uncontrolled").steps.ev_kw.tolist() == pytest.approx([10] * 4)


def test_a_scenario_with_no_fleet_is_refused(make_scenario):
    with pytest.raises(InputError, match=r"needs a \[\[fleet"):
        hosting(make_scenario(load=[{"power_kw": 5}]))


def test_the_bound_on_the_share_follows_the_deciding_rank(connection):
    found = hosting(
        connection, strategies=["uncontrolled"], draws=2, holding_share=0.5, max_vehicles=1
    )
    # At least one of two draws holds with a chance of 1 - (1 - p)^2, which is 5% at the bound.
    assert found["capacity"]["holding_share_low"][0] == pytest.approx(1 - 0.95**0.5)


def test_a_variant_cannot_have_a_seed_that_the_draws_would_replace(connection):
    with pytest.raises(InputError, match="cannot set the seed"):
        hosting(connection, variants={"other": {"seed": 3}})


@pytest.mark.slow
def test_the_capacity_for_home_charging_does_not_depend_on_the_start(make_scenario):
    def capacity(**time):
        fleet = {"generate": {"vehicles": 40}}
        scenario = make_scenario(time={"hours": 24} | time, grid={"max_import_kw": 80}, fleet=fleet)
        return hosting(scenario, strategies=["uncontrolled"], draws=5)["draws"].vehicles.mean()

    cyclic = capacity(cyclic=True)
    assert cyclic > 4 * 80 / 11  # far more than could charge at once
    assert capacity() == pytest.approx(cyclic, rel=0.1)
    assert capacity(start="2025-01-06 12:00") == pytest.approx(cyclic, rel=0.1)


@pytest.fixture
def street(make_scenario):
    """Cars need 10 kWh a night, from 18:00 to 06:00. The hour from 02:00 is the cheapest."""
    habits = {"vehicles": 2, "pattern": "home", "arrival_hour": 18, "departure_hour": 6}
    habits |= {"distance_km": 50, "stay_home_share": 0}
    cars = {"max_charge_kw": 10, "kwh_per_km": 0.2, "charge_efficiency": 1, "generate": habits}
    prices = [0.1 if hour == 2 else 0.2 if hour in (22, 23) else 0.3 for hour in range(24)]
    grid = {"max_import_kw": 45, "import_price": prices}
    return make_scenario(time={"hours": 24}, grid=grid, fleet=[cars])


@pytest.mark.slow
def test_a_strategy_that_delays_charging_meets_a_whole_night_from_midnight(street):
    study = hosting(street, strategies=["uncontrolled", "cheapest", "even"], **ONE_DRAW)
    # 45 kW / 10 kW, twice; 45 kW / (10 kWh in 12 hours).
    assert study.summary["capacity"] == {"uncontrolled": 4, "cheapest": 4, "even": 54}


@pytest.mark.slow
def test_half_a_night_gives_the_capacity_of_a_whole_one(street):
    morning = vary(street, {"time.hours": 12, "grid.import_price": 0.3})
    assert hosting(morning, strategies=["even"], **ONE_DRAW).summary["capacity"] == {"even": 54}


def test_a_battery_that_cannot_be_refilled_makes_no_room(connection):
    battery = {"capacity_kwh": 200, "max_charge_kw": 50, "soc_initial": 0.5}
    study = hosting(vary(connection, {"storage.0": battery}), strategies=["optimal"], **ONE_DRAW)
    # 75 kW for four hours, at 15 kWh each. The battery's first 100 kWh would add six more.
    assert study.summary["capacity"] == {"optimal": 20}


@pytest.mark.slow
def test_a_load_that_the_fast_power_flow_lacks_lowers_the_capacity(make_scenario, monkeypatch):
    grid = {"network": "case33bw", "vm_min_pu": 0.91}
    scenario = make_scenario(
        time={"hours": 1}, grid=grid, sessions=[{"bus": 32, "soc_target": 0.7}]
    )
    without = hosting(scenario, strategies=["uncontrolled"], **ONE_DRAW).summary["capacity"]
    net = pandapower.networks.case33bw()
    pp.create_load(net, 32, 0.020)  # as much as two of the vehicles

    def misread(*given):
        grown = resized(*given)
        return replace(grown, network=replace(grown.network, net=net))

    monkeypatch.setattr(importlib.import_module("mosaik_ev.studies.hosting"), "resized", misread)
    found = hosting(scenario, strategies=["uncontrolled"], **ONE_DRAW).summary["capacity"]
    assert found["uncontrolled"] == without["uncontrolled"] - 2


@pytest.mark.slow
def test_vans_that_pass_only_by_ending_emptier_are_not_capacity(make_scenario):
    """A van drives 10 kWh in the first hour, and three hours at 12 kW bring back 36 kWh."""
    trips, fleet = [{"departure": 0, "arrival": 1, "trip_kwh": 10}], {"soc_initial": 1}
    scenario = make_scenario(trips=trips, fleet=fleet, grid={"max_import_kw": 12})
    study = hosting(scenario, strategies=["optimal", "least_laxity"], max_vehicles=8, **ONE_DRAW)
    assert study.summary["capacity"] == {"optimal": 3, "least_laxity": 3}
    assert study["capacity"]["failure"].tolist() == ["unmet_energy"] * 2
    assert study["capacity"]["element"].tolist() == ["connection"] * 2


def test_a_rule_that_leaves_vans_emptier_by_choice_is_not_a_limit(make_scenario):
    trips, fleet = [{"departure": 0, "arrival": 1, "trip_kwh": 10}], {"soc_initial": 1}
    scenario = make_scenario(trips=trips, fleet=fleet, dispatch={"off_peak_hour": 12})
    study = hosting(scenario, strategies=["off_peak"], max_vehicles=2, **ONE_DRAW)
    assert study["runs"]["drained_kwh"].max() > 0
    assert study["capacity"].iloc[0][["vehicles", "status"]].tolist() == [2, "never_fails"]


def test_the_answer_says_that_other_fleets_are_not_counted(make_scenario):
    others = {"name": "others", "generate": {"vehicles": 3}}
    scenario = make_scenario(sessions=[{}], fleet=[{"name": "new"}, others])
    study = hosting(scenario, strategies=["uncontrolled"], fleet="new", max_vehicles=1, **ONE_DRAW)
    assert 'only "new" is counted, on top of 3 vehicles' in study.summary["headline"]
