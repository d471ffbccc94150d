"""A connection that would have no effect is refused, and a wrong key or value is explained."""

import pandapower as pp
import pytest

from mosaik_ev import InputError, add_scenario, simulators
from mosaik_ev.core.errors import SimulationError
from tests.simulators.test_neighbours import QUARTER, new_world, site, start

# As docs/simulators.md lists them. Every other attribute is an output.
OF_DEVICES = "setpoints exchange"
INPUTS = {
    "Fleet": {"Fleet": OF_DEVICES, "Vehicle": "P_set[MW]"},
    "Profiles": {"Profiles": OF_DEVICES},
    "Units": {"Units": OF_DEVICES},
    "Grid": {"Grid": "power", "Bus": "P_load[MW] Q_load[MVar] P_gen[MW] Q_gen[MVar]"},
    "Dispatcher": {
        "Dispatcher": "vehicles units topology measurement import_price export_price "
        "P_import_max[MW] P_export_max[MW]"
    },
    "Recorder": {"Recorder": "fleet units profiles grid log"},
}


@pytest.fixture(scope="module")
def scenario():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, index=[3, 17], name=["Station", "Farm"])
    pp.create_ext_grid(net, 3)
    pp.create_line(net, 3, 17, 0.1, "NAYY 4x50 SE")
    pp.create_load(net, 17, 0.002)
    storage = {"bus": 17, "capacity_kwh": 10, "max_charge_kw": 5}
    return site(grid={"network": net}, storage=[storage], dispatch={"strategy": "even"})


@pytest.mark.parametrize("root", INPUTS)
def test_every_entity_refuses_each_of_its_outputs_as_an_input(scenario, root):
    simulator = getattr(simulators, f"{root}Simulator")()
    models = simulator.init("it", scenario=scenario)["models"]
    (entity,) = simulator.create(1, root, **({"vehicles": True} if root == "Fleet" else {}))
    for each in (entity, *entity["children"]):
        eid, model = each["eid"], each["type"]
        inputs = INPUTS[root].get(model, "").split()
        assert set(inputs) <= set(models[model]["attrs"])
        for name in set(models[model]["attrs"]) - set(inputs):
            with pytest.raises(InputError) as refusal:
                simulator.step(0, {eid: {name: {"Mill.wheel": 0.01}}}, QUARTER)
            assert f"Mill.wheel is connected to {name} of it.{eid}," in str(refusal.value)
            assert ", ".join(inputs or ["has no inputs"]) in str(refusal.value)


@pytest.mark.parametrize(
    ("among", "key", "remedy"), [("buses", 17, "P_load"), ("vehicles", "car", "P_set")]
)
def test_power_sent_to_an_output_ends_the_run(scenario, among, key, remedy):
    with new_world() as world:
        ev = add_scenario(world, scenario, "external")
        world.connect(start(world)[1], getattr(ev, among)[key], ("out", "P[MW]"))
        with pytest.raises(InputError, match=f"its inputs: {remedy}"):
            ev.run()


def test_a_number_sent_as_text_is_shown_with_its_quotes(scenario):
    with new_world() as world:
        ev = add_scenario(world, scenario)
        world.connect(start(world, lambda *_: "0.02")[1], ev.buses[17], ("out", "P_load[MW]"))
        with pytest.raises(SimulationError, match=r"sent '0\.02' to P_load"):
            ev.run()


def test_an_unknown_key_is_answered_with_the_keys_that_exist(scenario):
    with new_world() as world:
        ev = add_scenario(world, scenario, vehicles=True)
    for entities, says in (
        (ev.buses, r"index of a bus, as an integer: bus 3 \(Station\), bus 17 \(Farm\)"),
        (ev.vehicles, "Name a vehicle: car"),
        (ev.requests, 'the strategy "external"'),
    ):
        assert entities.get("Farm") is None
        with pytest.raises(KeyError, match=says):
            entities["Farm"]
