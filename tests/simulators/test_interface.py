"""What users' scripts rely on. A release may add to these names, and never drop one."""

import inspect
from dataclasses import fields
from importlib.metadata import entry_points

import pytest

from mosaik_ev import InputError, simulators
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.signals import BusPower, Exchange, Measurement, Setpoints
from mosaik_ev.simulators.messages import _KEYS, FleetState, UnitsState, from_message, to_message

POWER = "P[MW] Q[MVar]"
DEVICE = f"state power output setpoints exchange {POWER}"
PARAMETERS = {
    "Fleet": "buses vehicles",
    "Profiles": "buses",
    "Units": "buses",
    "Grid": "elements exact loads",
    "Dispatcher": "strategy schedule foreign",
    "Recorder": "out report table_format progress",
}
ATTRIBUTES = {
    "Fleet": {
        "Fleet": f"{DEVICE} plugged E[MWh]",
        "Bus": POWER,
        "Vehicle": f"{POWER} plugged soc",
    },
    "Profiles": {"Profiles": DEVICE, "Bus": POWER},
    "Units": {"Units": DEVICE, "Bus": POWER, "Storage": f"{POWER} soc", "Generator": f"{POWER} on"},
    "Grid": {
        "Grid": "power measurement exchange output profiles converged violated P_loss[MW] "
        "Vm_min[pu] Vm_max[pu]",
        "Bus": f"P_load[MW] Q_load[MVar] P_gen[MW] Q_gen[MVar] Vm[pu] Va[deg] {POWER}",
        "Line": "loading[%] I[kA]",
        "Trafo": "loading[%]",
        "Trafo3w": "loading[%]",
        "ExternalGrid": POWER,
    },
    "Dispatcher": {"Dispatcher": "vehicles units topology measurement setpoints log"},
    "Recorder": {"Recorder": "fleet units profiles grid log"},
}
FIELDS = {
    FleetState: "step stay vehicle_kwh last_stay last_vehicle_kwh last_done_h",
    Topology: "opened connected idle_gens forming",
    BusPower: "step p_kw q_kvar topology formers own_kw own_kvar",
    Measurement: "step converged violated p_kw q_kvar vm_pu loading_percent exchange_kw",
    Exchange: "step p_kw q_kvar",
}


def missing(names, found):
    return set(names.split()) - set(found)


@pytest.mark.parametrize("same_step", [False, True])
@pytest.mark.parametrize("root", PARAMETERS)
def test_a_simulator_keeps_its_models_parameters_and_attributes(root, same_step):
    simulator = getattr(simulators, f"{root}Simulator")()
    meta = simulator.init("it", same_step=same_step)
    models, starting = meta["models"], inspect.signature(simulator.init).parameters
    listens = root in ("Fleet", "Grid", "Dispatcher")  # to neighbours, at any time within a step
    assert meta["type"] == ("hybrid" if same_step or listens else "time-based")
    assert same_step or not any(model["non-persistent"] for model in models.values())
    assert models[root]["public"]
    assert not missing("scenario folder overrides same_step settled", starting)
    assert not missing(PARAMETERS[root], models[root]["params"])
    assert not missing(PARAMETERS[root], inspect.signature(simulator.build).parameters)
    for model, names in ATTRIBUTES[root].items():
        assert not missing(names, models[model]["attrs"])


def test_a_vehicle_keeps_its_setpoint_and_the_dispatcher_its_method():
    assert "P_set[MW]" in simulators.FleetSimulator().init("it")["models"]["Vehicle"]["attrs"]
    assert "settled" in simulators.DispatcherSimulator().init("it")["extra_methods"]


@pytest.mark.parametrize("kind", FIELDS)
def test_a_message_keeps_its_fields(kind):
    assert not missing(FIELDS[kind], [_KEYS.get(part.name, part.name) for part in fields(kind)])


@pytest.fixture
def equipped(make_scenario):
    return make_scenario(
        storage=[{"capacity_kwh": 40, "max_charge_kw": 20}],
        generator=[{"max_kw": 9, "initial_hours": -2}],
        renewable=[{"power_kw": 5}],
    )


def test_setpoints_keep_a_key_for_each_kind_of_unit(equipped):
    sent = to_message(Setpoints.none(equipped, 0), equipped.units)
    assert not missing("stay vehicle_kw topology formers vehicle_cap_kw done_kwh", sent)
    assert not missing("ordinary_share critical_share feed_in_share", sent)
    units = {
        "store_kw": [1.0],
        "generator_on": [True],
        "generator_kw": [2.0],
        "renewable_kw": [3.0],
    }
    given = {"stay": [], "vehicle_kw": [], "topology": sent["topology"]} | units
    again = to_message(from_message(Setpoints, given, equipped.units), equipped.units)
    assert {key: again[key] for key in units} == units


def test_setpoints_for_another_number_of_units_are_refused(equipped):
    given = to_message(Setpoints.none(equipped, 0), equipped.units) | {"store_kw": [1.0, 2.0]}
    with pytest.raises(InputError, match="2 values for `store_kw`, where 1"):
        from_message(Setpoints, given, equipped.units)


def test_the_units_state_keeps_a_record_for_each_unit(equipped):
    sent = to_message(UnitsState(0, equipped.units.initial), equipped.units)
    assert sent["step"] == 0
    assert sent["stores"] == [{"energy_kwh": 20, "power_kw": 0, "direction": 0}]
    assert sent["generators"] == [{"hours": -2, "power_kw": None}]
    assert (
        to_message(from_message(UnitsState, sent, equipped.units), equipped.units)["generators"]
        == sent["generators"]
    )


@pytest.mark.parametrize("root", PARAMETERS)
def test_each_simulator_has_its_console_command(root, capsys):
    (command,) = entry_points(group="console_scripts", name=f"mosaik-ev-{root.lower()}")
    with pytest.raises(SystemExit):
        command.load()(["--help"])
    assert f"The {root.lower()} simulator" in capsys.readouterr().out
