"""Each simulator on its own, from plain parameters, beside simulators that are not ours."""

import json
from dataclasses import replace

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from mosaik.starters import PythonStarter

from mosaik_ev import Results, simulators
from mosaik_ev.core.errors import InputError, OutputError, SimulationError
from mosaik_ev.devices.interface import Command
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.codec import decode, encode
from mosaik_ev.plant.signals import Exchange, Setpoints
from mosaik_ev.plant.zones import GridFormingUnit
from mosaik_ev.world import add_scenario, run

TIME = {"start": "2025-01-06 00:00", "timezone": "Europe/Berlin", "step_minutes": 60, "hours": 4}
CONFIG = {
    name.capitalize(): {"python": f"mosaik_ev.simulators:{simulator}"}
    for name, simulator in simulators.CLASSES.items()
}
SESSIONS = """vehicle,bus,arrival,departure,capacity_kwh,soc_arrival,soc_target,max_charge_kw
a,17,2025-01-06 00:00,2025-01-06 04:00,50,0.5,0.8,10
b,5,2025-01-06 01:30,2025-01-06 03:00,40,0.5,0.75,8
"""
FEEDER = {"network": "case33bw", "vm_min_pu": 0.95, "load_scale": 0.5}
LORRY = {"bus": 17, "capacity_kwh": 500, "max_charge_kw": 100}  # wants 150 kWh


class Neighbour(mosaik_api_v3.Simulator):
    """Puts out `values` in turn, and keeps what it is sent."""

    def __init__(self, step_size, values, heard):
        model = {"public": True, "params": [], "attrs": ["out"], "any_inputs": True}
        super().__init__({"type": "time-based", "models": {"Neighbour": model}})
        self.step_size, self.values, self.heard = step_size, iter(values), heard

    def create(self, num, model):
        return [{"eid": "it", "type": model}]

    def step(self, time, inputs, max_advance):
        self.value = next(self.values, None)
        for attribute, senders in json.loads(json.dumps(inputs)).get("it", {}).items():
            self.heard.setdefault(attribute, []).extend(senders.values())
        return time + self.step_size

    def get_data(self, outputs):
        return {"it": {"out": self.value}}


def neighbour(world, step_size=3600, values=(), name="neighbour"):
    heard = {}
    starter = PythonStarter(Neighbour, args=(step_size, values, heard))
    return world.start(starter, sim_id=name).Neighbour(), heard


def new_world(**options):
    return mosaik.World(CONFIG, skip_greetings=True, configure_logging=False, **options)


def children(entity):
    return {child.eid: child for child in entity.children}


@pytest.fixture
def fleet_tables(tmp_path):
    (tmp_path / "sessions.csv").write_text(SESSIONS)
    fleet = {"sessions": str(tmp_path / "sessions.csv"), "charge_efficiency": 1}
    return {"time": TIME, "grid": {"network": "case33bw"}, "fleet": [fleet]}


def test_a_fleet_alone_charges_uncontrolled_as_a_whole_per_bus_and_per_vehicle(fleet_tables):
    with new_world() as world:
        fleet = world.start("Fleet", **fleet_tables).Fleet(vehicles=True)
        listener, heard = neighbour(world)
        world.connect(fleet, listener, ("P[MW]", "all"), "plugged")
        world.connect(children(fleet)["Bus-17"], listener, ("P[MW]", "bus"))
        world.connect(children(fleet)["Vehicle-b"], listener, ("P[MW]", "b"), "soc")
        world.run(4 * 3600, print_progress=False)
    assert heard["all"] == pytest.approx([0.010, 0.009, 0.006, 0])
    assert heard["bus"] == pytest.approx([0.010, 0.005, 0, 0])
    assert heard["b"] == pytest.approx([0, 0.004, 0.006, 0])
    assert heard["soc"] == pytest.approx([None, 0.6, 0.75, None])
    assert heard["plugged"] == [1, 2, 2, 1]


def test_a_vehicle_follows_a_foreign_setpoint_as_far_as_its_charger_can(fleet_tables):
    with new_world() as world:
        fleet = world.start("Fleet", **fleet_tables).Fleet(vehicles=True)
        controller, _ = neighbour(world, values=[0.002, 0.5, 0, -0.003], name="controller")
        listener, heard = neighbour(world)
        world.connect(controller, children(fleet)["Vehicle-a"], ("out", "P_set[MW]"))
        world.connect(fleet, listener, "P[MW]")
        world.run(4 * 3600, print_progress=False)
    assert heard["P[MW]"] == pytest.approx([0.002, 0.010 + 0.004, 0.006, 0])


def test_time_resolution_and_a_faster_neighbour_are_respected(fleet_tables):
    with new_world(time_resolution=60) as world:
        fleet = world.start("Fleet", **fleet_tables).Fleet()
        listener, heard = neighbour(world, step_size=30)
        world.connect(fleet, listener, "P[MW]")
        world.run(120, print_progress=False)
    assert heard["P[MW]"] == pytest.approx([0.010, 0.010, 0.009, 0.009])


def test_a_step_that_the_world_cannot_count_is_refused(fleet_tables):
    with new_world(time_resolution=7) as world, pytest.raises(InputError, match="time_resolution"):
        world.start("Fleet", **fleet_tables).Fleet()


def test_a_world_that_outlasts_the_data_is_an_error(fleet_tables):
    with new_world() as world, pytest.raises(InputError, match="until 14400"):
        world.start("Fleet", **fleet_tables).Fleet()
        world.run(5 * 3600, print_progress=False)


def test_the_grid_alone_gives_pandapowers_figures_and_outlives_a_collapse():
    with new_world() as world:
        grid = world.start("Grid", time=TIME, grid={"network": "case33bw"}).Grid()
        parts = children(grid)
        load, _ = neighbour(world, values=[0.3, 50, 0.3, 0.3], name="load")
        plant, _ = neighbour(world, step_size=7200, values=[0.1, 0.2], name="plant")
        listener, heard = neighbour(world)
        world.connect(load, parts["Bus-17"], ("out", "P_load[MW]"))
        world.connect(plant, parts["Bus-17"], ("out", "P_gen[MW]"), ("out", "Q_gen[MVar]"))
        world.connect(parts["Bus-17"], listener, "Vm[pu]", "Va[deg]")
        world.connect(parts["Line-3"], listener, "I[kA]")
        world.connect(parts["ExternalGrid-0"], listener, "P[MW]", "Q[MVar]")
        world.connect(grid, listener, "converged")
        world.run(4 * 3600, print_progress=False)
    net = pandapower.networks.case33bw()
    pp.create_load(net, 17, p_mw=0.1, q_mvar=-0.2)
    pp.runpp(net, numba=False)
    assert heard.pop("converged") == [True, False, True, True]
    assert {name: values[3] for name, values in heard.items()} == pytest.approx(
        {
            "Vm[pu]": net.res_bus.vm_pu[17],
            "Va[deg]": net.res_bus.va_degree[17],
            "I[kA]": net.res_line.i_ka[3],
            "P[MW]": net.res_ext_grid.p_mw[0],
            "Q[MVar]": net.res_ext_grid.q_mvar[0],
        },
        abs=1e-6,
    )


def test_profiles_and_units_put_out_megawatts_with_consumption_positive():
    tables = {
        "time": TIME,
        "load": [{"power_kw": 30, "power_factor": 0.6}],
        "renewable": [{"power_kw": [0, 10, 50, 0]}],
        "generator": [
            {"name": "g", "min_kw": 5, "max_kw": 9, "min_up_hours": 3, "initial_hours": 1}
        ],
    }
    with new_world() as world:
        listener, heard = neighbour(world)
        profiles = world.start("Profiles", **tables).Profiles()
        units = world.start("Units", **tables).Units()
        world.connect(profiles, listener, "P[MW]", "Q[MVar]")
        world.connect(units, listener, ("P[MW]", "units"))
        world.connect(children(units)["Generator-g"], listener, "on")
        world.run(4 * 3600, print_progress=False)
    assert heard["P[MW]"] == pytest.approx([0.03, 0.02, -0.02, 0.03])
    assert heard["Q[MVar]"] == pytest.approx([0.04] * 4)
    assert heard["units"] == pytest.approx([-0.005, -0.005, 0, 0])
    assert heard["on"] == [True, True, False, False]


def test_each_placed_heat_pump_is_an_entity():
    pump = {"name": "house", "count": 2, "heat_kw": [6, 18, 18, 6], "cop": 3, "max_kw": 4}
    with new_world() as world:
        listener, heard = neighbour(world)
        units = world.start("Units", time=TIME, heat_pump=[pump | {"store_kwh": 12}]).Units()
        entity = children(units)["HeatPump-house-2"]
        world.connect(entity, listener, "P[MW]", "soc", "heat_unmet_kw")
        world.run(4 * 3600, print_progress=False)
    assert heard["P[MW]"] == pytest.approx([0.002, 0.004, 0.004, 0.004])
    assert heard["soc"] == pytest.approx([0.5, 0, 0, 0.5])
    assert heard["heat_unmet_kw"] == pytest.approx([0, 0, 6, 0])


def wired_by_hand(scenario, out, without=None):
    with new_world() as world:
        fleet = world.start("Fleet", scenario=scenario).Fleet()
        dispatcher = world.start("Dispatcher", scenario=scenario).Dispatcher(strategy="even")
        grid = world.start("Grid", scenario=scenario).Grid()
        recorder = world.start("Recorder", scenario=scenario).Recorder(out=out, report=False)
        late = {"time_shifted": 1, "initial_data": {"state": {}}}
        world.connect(fleet, dispatcher, ("state", "vehicles"), **late)
        world.connect(fleet, recorder, ("output", "fleet"))
        world.connect(grid, recorder, ("output", "grid"), "profiles")
        links = {
            "setpoints": (dispatcher, fleet),
            "power": (fleet, grid),
            "log": (dispatcher, recorder),
        }
        for attribute in links.keys() - {without}:
            world.connect(*links[attribute], attribute)
        world.run(round(scenario.clock.hours * 3600), print_progress=False)
    return Results.load(out).summary


@pytest.mark.parametrize("forgotten", ["power", "setpoints"])
def test_a_forgotten_connection_is_named_and_gives_no_results(make_scenario, tmp_path, forgotten):
    with pytest.raises(InputError, match=f"Connect .* `{forgotten}`"):
        wired_by_hand(make_scenario(sessions=[{}]), tmp_path / "out", without=forgotten)
    assert not (tmp_path / "out").exists()


def test_a_fleet_that_somebody_controls_is_not_called_uncontrolled(make_scenario, tmp_path):
    summary = wired_by_hand(make_scenario(sessions=[{}]), tmp_path / "out", without="log")
    assert summary["strategy"] == "external"


def test_a_cyclic_horizon_that_was_not_handed_its_start_is_refused(make_scenario, tmp_path):
    scenario = make_scenario(time={"cyclic": True}, sessions=[{"arrival": 2, "departure": 6}])
    with pytest.raises(InputError, match=r"settled\(\)"):
        wired_by_hand(scenario, tmp_path / "out")


def test_a_bus_index_that_became_another_bus_s_name_in_json_is_refused(tmp_path):
    net = pandapower.networks.case33bw()
    net.bus["name"] = (net.bus.index + 1).astype(str)
    pp.to_json(net, tmp_path / "net.json")
    with new_world() as world, pytest.raises(InputError, match="index of another"):
        dispatcher = world.start("Dispatcher", time=TIME, grid={"network": f"{tmp_path}/net.json"})
        dispatcher.Dispatcher(foreign=json.loads(json.dumps({17: 60})))


def with_load(scenario, megawatts, bus=17, **options):
    with new_world() as world:
        ev = add_scenario(world, scenario, **options)
        world.connect(neighbour(world, values=megawatts)[0], ev.buses[bus], ("out", "P_load[MW]"))
        return ev.run()


def test_a_foreign_load_is_corrected_for_and_then_foreseen_from_the_earlier_run(make_scenario):
    prices = {"import_price": [0.3, 0.1, 0.2, 0.4]}
    scenario, load_mw = make_scenario(grid=FEEDER | prices, sessions=[LORRY]), [0, 0.08, 0, 0]
    surprised = with_load(scenario, load_mw)
    prepared = with_load(scenario, load_mw, foreign=surprised)
    own = make_scenario(
        grid=FEEDER | prices, sessions=[LORRY], load=[{"bus": 17, "power_kw": [0, 80, 0, 0]}]
    )
    assert surprised.passed and prepared.passed
    assert surprised.steps.foreign_kw.tolist() == pytest.approx([0, 80, 0, 0])
    assert (surprised.summary["foresight"], prepared.summary["foresight"]) == ("partial", "perfect")
    assert surprised.summary["correction_rounds"] > 0
    assert prepared.summary["cost_total"] == pytest.approx(run(own).summary["cost_total"], abs=1e-3)


def test_the_folder_that_gave_the_foreign_loads_is_an_input(make_scenario, tmp_path):
    scenario = make_scenario(grid=FEEDER)
    folder = with_load(scenario, [0.01] * 4).write(tmp_path / "recorded", report=False)
    before = (folder / "foreign_loads.csv").read_bytes()
    results = with_load(scenario, [0.02] * 4, foreign=folder)
    with pytest.raises(OutputError, match="is an input"):
        results.write(folder, report=False)
    assert (folder / "foreign_loads.csv").read_bytes() == before
    assert any(name.endswith("foreign_loads.csv") for name in results.summary["input_hashes"])


def test_a_foreign_load_that_was_expected_at_another_bus_was_not_foreseen(make_scenario):
    results = with_load(make_scenario(grid=FEEDER), [0.01] * 4, foreign={5: 10})
    assert results.summary["foresight"] == "partial"


def limited(make_scenario, prices, session, **tables):
    grid = {"import_price": prices, "max_import_kw": 12}
    return make_scenario(grid=grid, sessions=[session], **tables)


def test_rolling_expects_a_foreign_load_to_go_on(make_scenario):
    prices = [0.4, 0.3, 0.2, 0.1]
    scenario = limited(make_scenario, prices, {"soc_target": 0.7}, forecast={"risk": 1})
    results = with_load(scenario, [0.008] * 4, bus=0, strategy="rolling")
    assert results.steps.ev_kw.tolist() == pytest.approx([0, 2, 4, 4], abs=0.01)
    assert (results.passed, results.summary["correction_rounds"]) == (True, 0)


def test_rolling_leaves_nobody_short_for_a_foreign_load_that_has_ended(make_scenario):
    scenario = limited(make_scenario, [0.1, 0.2, 0.3, 0.4], {"departure": 2, "soc_target": 0.76})
    results = with_load(scenario, [0.008, 0], bus=0, strategy="rolling")
    assert results.steps.ev_kw.tolist() == pytest.approx([4, 9, 0, 0], abs=0.01)


def test_a_foreign_series_comes_on_top_of_the_forecast_load(make_scenario):
    scenario = limited(
        make_scenario,
        [0.4, 0.3, 0.2, 0.1],
        {"soc_target": 0.7},
        load=[{"power_kw": 2}],
        forecast={"load": {"series": 2}, "risk": 1},
    )
    foreign = {0: [0, 0, 6, 6]}
    results = with_load(scenario, [0, 0, 0.006, 0.006], 0, strategy="rolling", foreign=foreign)
    assert results.steps.ev_kw.tolist() == pytest.approx([0, 2, 4, 4], abs=0.01)


@pytest.mark.parametrize(("foreign", "spared_kw"), [(None, 0), ({0: [13, 0, 0, 0]}, 3)])
def test_optimal_leaves_nobody_short_to_relieve_a_foreign_overload(
    make_scenario, foreign, spared_kw
):
    """If the overload is known to end, there is room for 15 kWh, and the driver needs 12."""
    session = {"soc_target": 0.74, "max_discharge_kw": 10}
    scenario = limited(make_scenario, 0.2, session, load=[{"power_kw": 7}])
    results = with_load(scenario, [0.013, 0], bus=0, foreign=foreign)
    assert results.steps.ev_kw[0] == pytest.approx(-spared_kw, abs=0.01)
    assert results.summary["failures"] == ["exchange"]


def test_a_foreign_load_on_a_de_energised_bus_is_lost_load(make_scenario):
    outage = {"start": "2025-01-06 01:00", "hours": 1, "lines": [16]}
    results = with_load(make_scenario(grid=FEEDER, outage=[outage]), [0.01] * 4, strategy="even")
    assert results.steps.lost_load_kw.tolist() == pytest.approx([0, 45 + 10, 0, 0])


def test_a_value_that_is_not_a_number_names_its_sender(make_scenario):
    with pytest.raises(SimulationError, match=r"neighbour\.it sent nan"):
        with_load(make_scenario(grid=FEEDER), [0, np.nan], strategy="even")


def test_a_foreign_series_of_the_wrong_length_is_refused(make_scenario):
    with pytest.raises(InputError, match="each of 4 steps"):
        with_load(make_scenario(grid=FEEDER), [], foreign={17: [1, 2]})


def test_a_message_is_the_same_after_a_trip_through_json():
    topology = Topology(frozenset({("line", 5)}), False, frozenset({2}), ((7, 1.0),))
    sent = Setpoints(
        np.array([3, 4]),
        np.array([0.1 + 0.2, -1 / 3]),
        Command(np.array([5.0, np.inf]), np.array([True, False])),
        topology,
        (GridFormingUnit(1, "store", 0, 7),),
        vehicle_cap_kw=np.array([np.inf, 0]),
    )
    got = decode(Setpoints, json.loads(json.dumps(encode(sent))))
    assert repr(got) == repr(sent)
    assert got.topology == topology
    assert got.vehicle_kw.tolist() == [0.1 + 0.2, -1 / 3]


OUTAGE = [{"start": "2025-01-06 00:00", "hours": 1}]
STORE = {"capacity_kwh": 100, "max_charge_kw": 20, "max_discharge_kw": 20, "soc_initial": 1}


@pytest.mark.parametrize(("foreign_kw", "served_kw"), [(8, 8), (30, 0)])
def test_an_island_carries_a_foreign_load_or_is_de_energised(make_scenario, foreign_kw, served_kw):
    scenario = make_scenario(storage=[STORE | {"discharge_efficiency": 0.8}], outage=OUTAGE)
    results = with_load(scenario, [foreign_kw / 1000, 0], bus=0, strategy="uncontrolled")
    assert results.devices.soc[0] == pytest.approx(1 - served_kw / 0.8 / 100)
    assert results.summary["lost_load_kwh"] == pytest.approx(foreign_kw - served_kw)


def formed(simulator, scenario, forming_unit, exchange_kw, exchange_kvar=0.0):
    """What a simulator books when its island takes more than the setpoints of zero."""
    simulator.init("it", scenario=scenario, same_step=True, by_reference=True)
    root = simulator.create(1, simulator.root)[0]["eid"]
    session = np.arange(len(scenario.fleet.sessions))
    setpoints = replace(
        Setpoints.none(scenario, 0),
        session=session,
        vehicle_kw=0.0 * session,
        topology=Topology(connected=False, forming=((0, 1.0),)),
        forming_units=(GridFormingUnit(1, forming_unit, 0, 0),),
    )
    exchange = Exchange(0, np.array([0, exchange_kw]), np.array([0, exchange_kvar]))
    for inputs in ({}, {"setpoints": {"d": setpoints}}, {"exchange": {"g": exchange}}):
        simulator.step(0, {root: inputs}, 0)
    return simulator.get_data({root: ["output"]})[root]["output"].output


@pytest.mark.parametrize(
    ("p_kw", "q_kvar", "overloads"),
    [
        (20.01, 0, []),
        (21, 0, [(21, 20, "kW")]),
        (18, 24, [(30, 25, "kVA")]),
        (-1, 0, [(-1, 0, "kW")]),
    ],
)
def test_a_grid_forming_storage_unit_takes_the_exchange_and_flags_what_is_beyond_it(
    make_scenario, p_kw, q_kvar, overloads
):
    scenario = make_scenario(storage=[STORE | {"rated_kva": 25}], outage=OUTAGE)
    output = formed(simulators.UnitsSimulator(), scenario, "store", p_kw, q_kvar)
    assert output.states["storage"].power_kw.tolist() == [-p_kw]
    assert [(found.value, found.limit, found.unit) for found in output.overloads] == overloads


@pytest.mark.parametrize(("p_kw", "given_kw", "overloads"), [(6, [4, 2], 0), (16, [10, 5], 1)])
def test_a_grid_forming_fleet_shares_the_exchange_by_its_vehicles_headroom(
    make_scenario, p_kw, given_kw, overloads
):
    sessions = [{"max_discharge_kw": 10}, {"max_discharge_kw": 5}]
    scenario = make_scenario(fleet={"forms_grid": True}, sessions=sessions, outage=OUTAGE)
    output = formed(simulators.FleetSimulator(), scenario, "fleet", p_kw)
    assert (-output.delivery.power_kw).tolist() == pytest.approx(given_kw)
    assert len(output.overloads) == overloads


def test_a_night_that_was_not_handed_its_run_in_is_refused(make_scenario, tmp_path):
    with pytest.raises(InputError, match=r"settled\(\)"):
        wired_by_hand(make_scenario(fleet={"generate": {"vehicles": 5}}), tmp_path / "out")


def test_a_day_from_noon_that_was_not_handed_its_run_in_has_all_its_energy(make_scenario, tmp_path):
    habits = {"vehicles": 20, "arrival_hour": 18, "departure_hour": 6, "stay_home_share": 0.2}
    time = {"start": "2025-01-15 12:00", "hours": 24}
    scenario = make_scenario(time=time, fleet={"generate": habits})
    summary = wired_by_hand(scenario, tmp_path / "out")
    at_once = run(scenario, "uncontrolled", recheck=False).summary
    assert summary["verdict"] == "pass"
    assert summary["ev_energy_kwh"] == pytest.approx(at_once["ev_energy_kwh"], abs=0.01)
