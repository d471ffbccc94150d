"""In a world wired by hand, the recorder checks that the others simulate its scenario."""

import mosaik
import pandas as pd
import pytest

from mosaik_ev import InputError, Results, load_scenario, simulators
from mosaik_ev.simulators.agreement import CHECKSUMS, checksums_for, differences

TIME = {"start": "2025-06-02 08:00", "timezone": "UTC", "step_minutes": 60, "hours": 2}
VAN = {"vehicle": ["van"], "arrival": "2025-06-02 08:00", "departure": "2025-06-02 10:00"}
TABLES = {
    "time": TIME,
    "grid": {"max_import_kw": 12, "import_price": 0.3},
    "load": [{"power_kw": 10}],
    "fleet": [{"sessions": pd.DataFrame(VAN | {"energy_kwh": 6}), "max_charge_kw": 11}],
}


class OwnProfiles(simulators.ProfilesSimulator):
    """Stands for a user's simulator, whose messages have no checksums."""

    def get_data(self, outputs):
        data = super().get_data(outputs)
        data[self.root]["output"].pop(CHECKSUMS, None)
        return data


def summary_of(out, profiles=simulators.ProfilesSimulator, **changes):
    """Run `TABLES`. `changes` are the parameters of `world.start` that differ, by simulator."""
    with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:

        def start(name, simulator=None, **params):
            simulator = simulator or getattr(simulators, f"{name}Simulator")
            starter = mosaik.starters.PythonStarter(simulator)
            factory = world.start(starter, sim_id=name, **TABLES | changes.get(name, {}))
            return getattr(factory, name)(**params)

        fleet, loads, grid = start("Fleet"), start("Profiles", profiles), start("Grid")
        dispatcher = start("Dispatcher", strategy="even")
        recorder = start("Recorder", out=out, report=False)
        late = {"time_shifted": 1, "initial_data": {"state": {}}}
        world.connect(fleet, dispatcher, ("state", "vehicles"), **late)
        world.connect(dispatcher, recorder, "log")
        world.connect(grid, recorder, ("output", "grid"))
        for name, device in (("fleet", fleet), ("profiles", loads)):
            world.connect(dispatcher, device, "setpoints")
            world.connect(device, grid, "power")
            world.connect(device, recorder, ("output", name))
        world.run(2 * 3600, print_progress=False)
    return Results.load(out).summary


@pytest.mark.parametrize(
    ("who", "overrides", "named"),
    [
        ("Recorder", {"grid.max_import_kw": None}, "grid.max_import_kw"),
        ("Recorder", {"grid.import_price": None}, "grid.import_price"),
        ("Profiles", {"load.power_kw": 3}, "loads"),
        ("Fleet", {"fleet.power_factor": 0.9}, "the vehicles"),
        ("Grid", {"time.start": "2025-06-02 07:00"}, "time.start"),
    ],
)
def test_a_difference_that_would_falsify_the_results_is_refused(tmp_path, who, overrides, named):
    with pytest.raises(InputError, match=f"differ in {named}"):
        summary_of(tmp_path / "out", **{who: {"overrides": overrides}})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("profiles", [simulators.ProfilesSimulator, OwnProfiles])
def test_a_simulator_needs_only_the_tables_of_what_it_simulates(tmp_path, profiles):
    """10 kW of load and 3 kW of charging are above 12 kW, for two hours at 0.3."""
    summary = summary_of(
        tmp_path,
        profiles,
        Fleet={"grid": {}, "load": []},
        Profiles={"grid": {}, "fleet": []},
        Grid={"grid": {}, "fleet": [], "load": []},
    )
    assert (summary["verdict"], summary["cost_total"]) == ("fail", pytest.approx(7.8))
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("who", "overrides", "named"),
    [
        ("Dispatcher", {"grid.import_price": None}, "grid.import_price"),
        ("Profiles", {"time.hours": 3}, "time.hours"),
    ],
)
def test_a_difference_that_may_be_harmless_is_a_warning(tmp_path, who, overrides, named):
    summary = summary_of(tmp_path, **{who: {"overrides": overrides}})
    assert summary["cost_total"] == pytest.approx(7.8)
    (warning,) = summary["warnings"]
    assert f"{who} and Recorder differ in {named}" in warning


@pytest.mark.parametrize(
    ("recorder_input", "overrides", "named"),
    [
        ("grid", {"grid.slack_vm_pu": 1.05}, ["grid.slack_vm_pu"]),
        ("grid", {"grid.network": "case30"}, ["the network"]),
        ("fleet", {"grid.vm_min_pu": 0.95}, ["grid.vm_min_pu"]),
        ("fleet", {"grid.vm_max_pu": 1.1}, []),  # which is the default
        ("profiles", {"grid.load_scale": 0.3}, ["loads, feed-in or renewables"]),
        ("grid", {"grid.load_scale": 0.3}, []),
        ("units", {"storage.capacity_kwh": 9}, ["storage, generators or heat pumps"]),
    ],
)
def test_a_message_vouches_for_what_is_simulated_or_stated(recorder_input, overrides, named):
    storage = [{"bus": 3, "capacity_kwh": 20, "max_charge_kw": 5}]
    ours = load_scenario({"time": TIME, "grid": {"network": "case33bw"}, "storage": storage})
    theirs = checksums_for(load_scenario(ours, overrides), recorder_input)
    assert differences(ours, theirs) == named
