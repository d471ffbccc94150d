"""Neighbours whose steps differ from ours, live prices and limits, and an external controller."""

import json
import sys
import warnings
from contextlib import contextmanager

import mosaik
import mosaik_api_v3
import numpy as np
import pandas as pd
import pytest
from mosaik.starters import CmdStarter, PythonStarter

from mosaik_ev import add_scenario, export, load_scenario, run
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.report import describe_run

QUARTER = 900
NEEDS = ["E_required[MWh]", "departure[s]", "P_max[MW]", "P_min[MW]", "soc", "plugged"]
NEEDS += ["P_urgent[MW]"]


class Neighbour(mosaik_api_v3.Simulator):
    """Gives `out = formula(time, inputs)` every `seconds`, and keeps what it is sent."""

    def __init__(self, formula=lambda time, _: 0.024 * (time % QUARTER >= 300), seconds=60):
        model = {"public": True, "params": [], "attrs": ["out", "in", *NEEDS]}
        super().__init__({"type": "time-based", "models": {"Thing": model}})
        self.formula, self.seconds, self.seen = formula, seconds, []

    def create(self, num, model):
        return [{"eid": "thing", "type": model}]

    def step(self, time, inputs, max_advance):
        heard = {name: next(iter(v.values())) for name, v in inputs.get("thing", {}).items()}
        self.seen.append(heard.get("in"))
        self.out = self.formula(time, heard)
        return time + self.seconds

    def get_data(self, outputs):
        return {"thing": {"out": self.out}}

    @property
    def kwh(self):
        return 1000 * sum(self.seen) * self.seconds / 3600


@contextmanager
def new_world(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # mosaik warns of a value that is missing
        with mosaik.World({}, skip_greetings=True, configure_logging=False, **options) as world:
            yield world


def start(world, *args):
    simulator = Neighbour(*args)
    return simulator, world.start(
        PythonStarter(lambda: simulator), sim_id=str(id(simulator))
    ).Thing()


def meter(world, entity, attribute="P[MW]"):
    simulator, thing = start(world)
    world.connect(entity, thing, (attribute, "in"))
    return simulator


def site(kwh=20.0, arrival="00:00", grid=None, fleet=None, leaves="02:00", **tables):
    """Two hours in quarters, with one car on an 11 kW charger."""
    car = {"vehicle": "car", "arrival": f"2025-01-06 {arrival}"}
    car |= {"departure": f"2025-01-06 {leaves}"}
    car |= {"capacity_kwh": 50, "soc_arrival": 0.2, "soc_target": 0.2 + kwh / 50}
    car |= {"max_charge_kw": 11} | ({"bus": 17} if grid and "network" in grid else {})
    time = {"start": "2025-01-06 00:00", "timezone": "UTC", "step_minutes": 15, "hours": 2}
    fleet = {"sessions": pd.DataFrame([car]), "charge_efficiency": 1.0} | (fleet or {})
    grid = {"import_price": 0.2} | (grid or {})
    return load_scenario({"format": 1, "time": time, "grid": grid, "fleet": [fleet]} | tables)


@pytest.mark.parametrize("cache", [True, False])
def test_a_faster_load_is_booked_and_checked_as_its_mean(cache):
    with new_world(cache=cache) as world:
        ev = add_scenario(world, site(grid={"max_import_kw": 25}), "even")
        world.connect(start(world)[1], ev.buses[0], ("out", "P_load[MW]"))
        car, connection = meter(world, ev.fleet), meter(world, ev.grid.children[-1])
        results = ev.run()
    assert results.steps.foreign_kw.tolist() == pytest.approx([16] * 8)  # 24 kW for 10 of 15 min
    assert results.summary["violating_steps"] == 8  # 16 + 10 kW
    assert results.summary["cost_total"] == pytest.approx(0.2 * (32 + 20))
    assert (car.kwh, connection.kwh) == pytest.approx((20, 52))


@pytest.mark.slow
def test_the_voltage_of_a_faster_load_is_that_of_its_mean():
    grid = {"network": "case33bw", "vm_min_pu": 0.9}
    with new_world() as world:
        ev = add_scenario(world, site(grid=grid), "even")
        world.connect(start(world)[1], ev.buses[17], ("out", "P_load[MW]"))
        voltmeter = meter(world, ev.buses[17], "Vm[pu]")
        found = ev.run().bus_vm_pu["17"]
    steady = run(site(grid=grid, load=[{"bus": 17, "power_kw": 16}]), "even").bus_vm_pu["17"]
    assert found.tolist() == pytest.approx(steady.tolist(), abs=1e-9)
    assert voltmeter.seen[15] > found[1] > voltmeter.seen[20]  # the load is off, and then on


@pytest.mark.parametrize("strategy", ["optimal", "rolling", "least_laxity"])
def test_the_dispatcher_expects_the_mean_that_it_has_measured(strategy):
    prices = np.linspace(0.1, 0.2, 8).tolist()
    with new_world() as world:
        ev = add_scenario(
            world, site(14, grid={"max_import_kw": 24, "import_price": prices}), strategy
        )
        world.connect(start(world)[1], ev.buses[0], ("out", "P_load[MW]"))
        results = ev.run()
    assert results.steps.violating.tolist() == [True] + [False] * 7  # nothing was known at first
    assert results.summary["ev_unmet_kwh"] < 1e-3
    assert results.summary["foresight"] != "perfect"


def test_a_slower_load_that_ends_does_not_hide_a_faster_one_at_its_bus():
    """Its 6 kW end within step 1. From then on the faster load's 16 kW leave the car 8."""
    grid = {"max_import_kw": 24, "import_price": np.linspace(0.1, 0.2, 8).tolist()}
    with new_world() as world:
        ev = add_scenario(world, site(12, grid=grid), "optimal")
        for args in ((), (lambda time, _: 0.006 * (time < 1200), 1200)):
            world.connect(start(world, *args)[1], ev.buses[0], ("out", "P_load[MW]"))
        steps = ev.run().steps
    assert steps.ev_kw[2] == pytest.approx(8, abs=0.05)
    assert not steps.violating[1:].any()


def test_a_neighbour_whose_step_does_not_divide_ours_is_weighted_by_time():
    with new_world() as world:
        ev = add_scenario(world, site(), "even")
        _, load = start(world, lambda time, _: 0.003 * (time // 600 % 2), 600)
        world.connect(load, ev.buses[0], ("out", "P_load[MW]"))
        assert ev.run().steps.foreign_kw.tolist() == pytest.approx([1, 1, 2, 2] * 2)


@pytest.mark.parametrize(("told", "foresight"), [(None, "partial"), (5, "perfect")])
def test_unknown_reactive_power_makes_foresight_partial(told, foresight):
    with new_world() as world:
        foreign = told and {0: {"reactive_kvar": told}}
        ev = add_scenario(world, site(), "optimal", foreign=foreign)
        world.connect(start(world, lambda *_: 0.005)[1], ev.buses[0], ("out", "Q_load[MVar]"))
        assert ev.run().summary["foresight"] == foresight


def test_an_island_supplies_the_mean_of_a_faster_load():
    storage = {
        "capacity_kwh": 200,
        "max_charge_kw": 100,
        "soc_initial": 1,
        "discharge_efficiency": 1,
    }
    scenario = site(0, grid={"max_import_kw": 0, "max_export_kw": 0}, storage=[storage])
    with new_world() as world:
        ev = add_scenario(world, scenario, "uncontrolled")
        world.connect(start(world)[1], ev.buses[0], ("out", "P_load[MW]"))
        assert ev.run().steps.storage_kw.tolist() == pytest.approx([-16] * 8)


def test_time_based_simulators_record_the_mean_too():
    from mosaik_ev import simulators

    with new_world() as world:
        fleet, grid, recorder = (
            getattr(simulators, f"{n}Simulator")() for n in ("Fleet", "Grid", "Recorder")
        )
        roots = [
            getattr(
                world.start(PythonStarter(lambda s=s: s), sim_id=s.root, scenario=site()), s.root
            )()
            for s in (fleet, grid, recorder)
        ]
        world.connect(roots[0], roots[1], "power")
        world.connect(roots[0], roots[2], ("output", "fleet"))
        world.connect(roots[1], roots[2], ("output", "grid"), "profiles")
        world.connect(start(world)[1], roots[1].children[0], ("out", "P_load[MW]"))
        world.run(8 * QUARTER, print_progress=False)
    assert recorder.recording.import_kw[:7].tolist() == pytest.approx([27] * 7)


@pytest.mark.slow
def test_a_faster_load_in_another_process_is_averaged_beside_an_unrelated_simulator():
    with new_world() as world:
        ev = add_scenario(world, site(), "even", processes={})
        starter = CmdStarter(f"{sys.executable} {__file__} %(addr)s", connect_timeout=120)
        world.connect(
            world.start(starter, sim_id="far").Thing(), ev.buses[0], ("out", "P_load[MW]")
        )
        start(world, lambda *_: 0, 7)
        assert ev.run().steps.foreign_kw.tolist() == pytest.approx([16] * 8)


def test_a_load_that_reads_our_power_is_fed_back_one_of_its_steps_later():
    with new_world(cache=False) as world:
        ev = add_scenario(world, site(), "even")
        _, mirror = start(world, lambda _, heard: heard["in"], 300)
        world.connect(ev.fleet, mirror, ("P[MW]", "in"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # mosaik says that a trigger needs no initial data
            feed = ("out", "P_load[MW]")
            world.connect(mirror, ev.buses[0], feed, time_shifted=300, initial_data={"out": 0})
        assert ev.run().steps.foreign_kw.tolist() == pytest.approx([20 / 3] + [10] * 7)


@pytest.mark.slow
@pytest.mark.ecosystem
@pytest.mark.parametrize("bus", [17, 0])
def test_another_grid_simulator_s_readings_are_averaged(bus):
    theirs = pytest.importorskip("mosaik_components.pandapower").Simulator

    def start_grid(world, net):
        return world.start(PythonStarter(theirs), "their", step_size=None).Grid(net=net).children

    def simulated(grid):
        with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
            scenario = site(22, grid={"network": "case33bw", "load_scale": 0.3})
            ev = add_scenario(world, scenario, "optimal", grid=grid)
            _, load = start(world, lambda time, _: 0.024 * (time % QUARTER > 0), 450)
            world.connect(load, ev.buses[bus], ("out", "P_load[MW]"))
            return ev.run(recheck=False)

    found, ours = simulated(start_grid), simulated(None)
    assert found.steps.import_kw.tolist() == pytest.approx(ours.steps.import_kw.tolist(), abs=0.02)
    assert found.summary["foresight"] == "partial"


def live(scenario, strategy, attribute, formula, seconds=QUARTER):
    with new_world() as world:
        ev = add_scenario(world, scenario, strategy)
        world.connect(start(world, formula, seconds)[1], ev.dispatcher, ("out", attribute))
        return ev.run()


def test_the_bill_takes_the_mean_of_a_live_price():
    results = live(
        site(), "even", "import_price", lambda time, _: 0.6 * (time % QUARTER < 450), 450
    )
    assert results.steps.import_price.tolist() == pytest.approx([0.3] * 8)
    assert results.summary["cost_total"] == pytest.approx(6)
    assert results.sessions.bill.sum() == pytest.approx(6)


@pytest.mark.parametrize("strategy", ["optimal", "rolling", "cheapest"])
def test_a_planner_waits_out_a_live_price_spike(strategy):
    scenario = site(11, grid={"import_price": np.linspace(0.1, 0.17, 8).tolist()})
    prices = [0.1, 5, 5, 0.13, 0.14, 0.15, 0.16, 0.17]
    results = live(scenario, strategy, "import_price", lambda time, _: prices[time // QUARTER])
    assert results.steps.ev_kw.tolist() == pytest.approx([11, 0, 0, 11, 11, 11, 0, 0], abs=1e-2)
    assert results.summary["foresight"] != "perfect"
    assert not any("per MWh" in text for text in results.summary["warnings"])


@pytest.mark.parametrize(
    ("name", "currency", "steps", "is_doubted"),
    [
        ("import_price", "EUR", 8, True),
        ("export_price", "", 8, True),
        ("import_price", "EUR", 2, True),  # the scenario's price in the other steps is no excuse
        ("import_price", "JPY", 8, False),
    ],
)
def test_a_live_price_per_mwh_gets_a_warning(name, currency, steps, is_doubted):
    scenario = site(currency=currency)
    results = live(scenario, "even", name, lambda time, _: 85 if time < steps * QUARTER else None)
    text = f"live {name}: a typical price of 85 per kWh is very high. Is it per MWh, or in cents?"
    assert results.summary["warnings"] == [text] * is_doubted


@pytest.mark.parametrize("strategy", ["optimal", "rolling", "least_laxity", "uncontrolled"])
def test_a_live_limit_is_kept_or_else_reported(strategy):
    scenario = site(11, grid={"import_price": np.linspace(0.1, 0.2, 8).tolist()})
    results = live(
        scenario, strategy, "P_import_max[MW]", lambda t, _: 0.004 if 900 <= t < 2700 else None
    )
    limits = [np.nan, 4, 4, *[np.nan] * 5]
    assert results.steps.import_limit_kw.tolist() == pytest.approx(limits, nan_ok=True)
    assert results.summary["ev_unmet_kwh"] < 1e-3
    assert results.violations.limit.tolist() == [4, 4] * (strategy == "uncontrolled")


@pytest.mark.parametrize("limit_kw", [None, 100])
def test_charging_profiles_keep_a_live_limit(make_scenario, tmp_path, limit_kw):
    """Both cars' means fit 10 kW, but the first has to make way when the second comes."""
    cars = [{"energy_kwh": 5, "departure": 1}, {"energy_kwh": 5, "arrival": 0.5, "departure": 1}]
    scenario = make_scenario(sessions=cars, grid={"max_import_kw": 50})
    results = live(scenario, "optimal", "P_import_max[MW]", lambda *_: 0.01)
    folder = export(results, "ocpp1.6", tmp_path, limit_kw=limit_kw)
    profiles = (json.loads(file.read_text())["csChargingProfiles"] for file in folder.glob("0*"))
    last_w = [own["chargingSchedule"]["chargingSchedulePeriod"][-1]["limit"] for own in profiles]
    assert sorted(last_w) == pytest.approx([0, 10_000], abs=20)


def test_a_live_limit_makes_a_storage_unit_needed_and_is_drawn(make_scenario):
    battery = {"capacity_kwh": 100, "max_charge_kw": 2, "discharge_efficiency": 1}
    scenario = make_scenario(storage=[battery], load=[{"power_kw": 10}])
    results = live(scenario, "uncontrolled", "P_import_max[MW]", lambda *_: 0.008)
    assert (results.passed, results.summary["drained_kwh"]) == (True, pytest.approx(4 * 2))
    assert "Live limit" in [trace.name for trace in results.figures["power"].data]


def test_the_report_names_a_live_limit_as_the_tightest(make_scenario):
    scenario = make_scenario(grid={"max_import_kw": 50}, load=[{"power_kw": [5, 18, 7, 5]}])
    results = live(
        scenario, "uncontrolled", "P_import_max[MW]", lambda t, _: 0.008 if t >= 7200 else None
    )
    assert "import: 7.0 kW against 8.0 kW at 2025-01-06 02:00" in describe_run(results).reasons[0]


def test_a_user_strategy_observes_the_live_values():
    class Watching:
        seen = []  # noqa: RUF012

        def decide(self, observation):
            self.seen.append(observation.import_price[0])
            return 0

    live(site(), Watching, "import_price", lambda time, _: time // QUARTER)
    assert Watching.seen == list(range(8))


def test_a_live_value_that_is_no_number_is_refused():
    with pytest.raises(SimulationError, match="sent 'high' to import_price"):
        live(site(), "even", "import_price", lambda *_: "high")


def driven(scenario, formula, seconds):
    with new_world() as world:
        ev = add_scenario(world, scenario, "external")
        _, controller = start(world, formula, seconds)
        world.connect(ev.requests["car"], controller, *NEEDS)
        world.connect(controller, ev.vehicles["car"], ("out", "P_set[MW]"))
        meters = [meter(world, at) for at in (ev.vehicles["car"], ev.fleet, ev.grid.children[-1])]
        return ev.run(), [each.kwh for each in meters]


def test_an_external_controller_serves_a_driver_from_the_requests():
    def evenly(time, car):
        if not car["plugged"]:
            return 0
        assert (car["P_max[MW]"], car["P_min[MW]"]) == (0.011, 0)
        return car["E_required[MWh]"] / ((car["departure[s]"] - time) / 3600)

    results, _ = driven(site(12, arrival="00:30"), evenly, QUARTER)
    assert results.steps.ev_kw.tolist() == pytest.approx([0, 0] + [8] * 6)
    summary = results.summary
    assert (summary["strategy"], summary["verdict"], summary["warnings"]) == (
        "external",
        "pass",
        [],
    )


def test_an_external_controller_is_told_what_the_horizons_end_requires():
    # The car leaves at 04:00, so half of its 20 kWh are required by the end at 02:00.
    waiting, _ = driven(site(leaves="04:00"), lambda *_: 0.0, QUARTER)
    assert waiting.summary["ev_unmet_kwh"] == pytest.approx(10)
    late, _ = driven(site(leaves="04:00"), lambda _, car: car["P_urgent[MW]"], QUARTER)
    assert late.steps.ev_kw.tolist() == pytest.approx([0, 0, 0, 0, 7, 11, 11, 11])
    assert late.passed


@pytest.mark.parametrize("fleet", [{}, {"min_power_kw": 5}])
def test_faster_setpoints_are_cut_to_the_rating_and_then_averaged(fleet):
    results, kwh = driven(site(fleet=fleet), lambda time, _: 0.02 * (time % QUARTER >= 600), 60)
    assert results.steps.import_kw.tolist() == pytest.approx([11 / 3] * 8)
    assert kwh == pytest.approx([22 / 3] * 3)


def test_kilowatts_sent_as_megawatts_are_reported():
    results, _ = driven(site(), lambda *_: 7.0, QUARTER)
    (warning,) = results.summary["warnings"]
    assert "7,000 kW for car, rated 11 kW" in warning


def test_external_needs_a_controller():
    with pytest.raises(InputError, match="add_scenario"):
        run(site(), "external")
    with new_world() as world:
        (warning,) = add_scenario(world, site(), "external").run().summary["warnings"]
    assert "No vehicle was sent" in warning
    with pytest.raises(InputError, match="its own strategy, even"):
        driven(site(fleet={"strategy": "even"}), lambda *_: 0.001, QUARTER)


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Neighbour())
