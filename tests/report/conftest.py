"""Runs and studies that the report's tests share."""

from functools import cache, partial
from importlib import import_module

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from mosaik_ev import Results, hosting, outages, reinforce, world
from mosaik_ev.scenario.loading import load_scenario
from tests.report.browsing import browser  # noqa: F401

HOSTILE = (
    "</script><img src=x onerror=alert(1)>",
    '<a href="x.html">a</a> &amp; <b>b',
    "%{x} $y$ {{7*7}} <!--<script>",
)


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def feeder(make_scenario):
    """A run that passes, on a radial network with ratings."""
    scenario = make_scenario(
        currency="EUR",
        grid={
            "network": "create_kerber_landnetz_kabel_1",
            "load_scale": [0.2, 0.4, 0.9, 0.3],
            "import_price": [0.3, 0.1, 0.4, 0.2],
        },
        sessions=[{"bus": 5}, {"bus": 9}],
    )
    return world.run(scenario, "optimal")


@pytest.fixture(scope="session")
def microgrid(make_scenario):
    """Every kind of device and failure, an outage, the clocks going back, and hostile names."""
    scenario = make_scenario(
        name=HOSTILE[0],
        currency="<b>€",
        time={"start": "2025-10-26 00:00", "hours": 6},
        grid={
            "network": "create_kerber_landnetz_kabel_1",
            "vm_min_pu": 0.97,
            "load_scale": [0.3, 0.3, 0.4, 0.5, 2.2, 0.3],
            "critical_share": 0.5,
            "import_price": [0.3, 0.1, 0.4, 0.2, 0.6, 0.1],
        },
        sessions=[
            {"vehicle": HOSTILE[0], "bus": 5, "soc_target": 1, "max_charge_kw": 2},
            {"vehicle": HOSTILE[1], "bus": 9, "arrival": 2, "departure": 4},
        ],
        generator=[{"name": name, "bus": 1, "max_kw": 4, "cost_per_kwh": 0.25} for name in HOSTILE],
        storage=[{"name": "7", "bus": 1, "capacity_kwh": 5, "max_charge_kw": 3, "soc_initial": 1}],
        renewable=[{"bus": 3, "power_kw": [0, 0, 2, 2, 5, 5]}],
        outage=[{"start": "2025-10-26T02:00+02:00", "hours": 2}],
        dispatch={"reserve_share": 0.05},
    )
    return world.run(scenario, "uncontrolled")


@pytest.fixture(scope="session")
def depot(make_scenario):
    """Two vehicles and one point of 10 kW. Each needs 15 kWh, and "bus10" waits for "bus1".

    "bus1" charges from 00:30 to 02:00 and comes back at 05:00. "bus10" charges from 02:00 to 03:30.
    """
    scenario = make_scenario(
        time={"hours": 8, "step_minutes": 30},
        grid={"import_price": 0.2},
        station=[{"name": "yard", "points": 1, "swap_minutes": 0}],
        fleet={"station": "yard"},
        sessions=[
            {"vehicle": "bus1", "arrival": 0.5, "departure": 3},
            {"vehicle": "bus10", "arrival": 1, "departure": 4},
            {"vehicle": "bus1", "arrival": 5, "departure": 7, "soc_arrival": 0.7},
        ],
    )
    return world.run(scenario, "uncontrolled")


@pytest.fixture(scope="session")
def blackout(make_scenario):
    """The 33-bus feeder, de-energised in its second hour."""
    scenario = make_scenario(
        grid={"network": "case33bw", "load_scale": [0.4, 0.5, 0.6, 1.0]},
        outage=[{"start": "2025-01-06 01:00", "hours": 1}],
    )
    return world.run(scenario, "uncontrolled")


@pytest.fixture(scope="session")
def crowd(feeder):
    """Makes results with so many vehicles, always plugged in, whose numbers do not compress."""

    def make(count, steps):
        rng = np.random.default_rng(1)
        times = pd.date_range(feeder.steps["time"][0], periods=steps, freq="15min")
        names, numbers = np.array([f"ev{n}" for n in range(count)], object), np.arange(count) + 1
        tables = {name: feeder.table(name) for name in feeder.table_names}
        for name in ("steps", "bus_vm_pu", "branch_loading_percent", "marginal_prices"):
            rows = tables[name].iloc[np.arange(steps) % len(tables[name])]
            tables[name] = rows.assign(time=times).reset_index(drop=True)
        for name in ("sessions", "customers"):
            rows = tables[name].iloc[[0] * count].reset_index(drop=True).assign(vehicle=names)
            keys = ["energy_kwh", "discharged_kwh", "bill", "waiting_hours", "deferred_kwh"]
            rows[keys] = rng.uniform(0, 90, (count, len(keys)))
            tables[name] = rows
        tables["sessions"]["session"] = numbers
        tables["schedule"] = pd.DataFrame(
            {
                "time": times.repeat(count),
                "session": np.tile(numbers, steps),
                "power_kw": rng.uniform(-150, 150, count * steps),
                "soc": rng.uniform(0, 1, count * steps),
            }
        )
        summary = feeder.summary | {"steps": steps, "step_minutes": 15}
        sources = {name: partial(iter, [table]) for name, table in tables.items()}
        return Results(summary, feeder.inputs, sources)

    return make


@pytest.fixture(scope="session")
def studies(make_scenario):
    """Makes one small study of each kind, once."""

    def fleet():
        return make_scenario(
            currency="EUR",
            time={"hours": 24},
            grid={"max_import_kw": 30, "import_price": [0.3] * 12 + [0.1] * 12},
            load=[{"power_kw": [5] * 8 + [10] * 8 + [15] * 8, "critical_share": 0.5}],
            storage=[{"capacity_kwh": 20, "max_charge_kw": 8, "soc_initial": 0.9}],
            fleet={"max_charge_kw": 11, "generate": {"vehicles": 3}},
        )

    rules = {"strategies": ["uncontrolled", "even"]}
    variants = {name: {"grid.max_import_kw": 15 + 20 * n} for n, name in enumerate(HOSTILE)}
    recipes = {
        "compare": (fleet, {"strategies": ["uncontrolled"], "variants": variants}),
        "sweep": (fleet, rules | {"values": {"fleet.generate.vehicles": [1, 12]}}),
        "monte_carlo": (fleet, rules | {"draws": 3}),
        "hosting": (fleet, rules | {"draws": 2, "max_vehicles": 16, "resolution": 4}),
        "outages": (fleet, {"hours": 2, "every_hours": 4, "hold_hours": 4}),
        "tariff_design": (fleet, {}),
        "pareto": (lambda: load_scenario("cost_emission"), {"points": 4}),
        "plan": (lambda: load_scenario("siting"), {"population": 8, "generations": 2}),
    }
    made = {}

    def study(kind, **settings):
        key = kind, repr(settings)
        if key not in made:
            scenario, usual = recipes[kind]
            module = import_module(f"mosaik_ev.studies.{kind}")
            made[key] = getattr(module, kind)(scenario(), **usual | settings)
        return made[key]

    return study


@pytest.fixture(
    params=[
        *("compare", "sweep", "monte_carlo", "hosting"),
        *("outages", "tariff_design", "pareto", "plan"),
    ]
)
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Writes a run or a study once, and gives its report's path and what is read from its files."""

    @cache
    def write(made):
        folder = made.write(tmp_path_factory.mktemp("report") / "out")
        return folder / "report.html", type(made).load(folder)

    return write


def street(lengths_km=(0.05, 0.05), load_kw=(0, 0)):
    """A transformer of 250 kVA feeds bus 0, from which a cable of 98 kW feeds each other bus."""
    net = pp.create_empty_network()
    pp.create_buses(net, 1 + len(lengths_km), 0.4)
    for bus, (length_km, power_kw) in enumerate(zip(lengths_km, load_kw, strict=True), start=1):
        pp.create_line(net, 0, bus, length_km, "NAYY 4x50 SE", name=HOSTILE[bus % 3])
        pp.create_load(net, bus, power_kw / 1000)
    source = pp.create_bus(net, 20)
    pp.create_transformer(net, source, 0, "0.25 MVA 20/0.4 kV")
    pp.create_ext_grid(net, source)
    return net


@pytest.fixture(scope="session")
def week(make_scenario):
    """A week with a moving tap, reactive power, and an overload in a quarter of the time."""
    scenario = make_scenario(
        time={"hours": 168, "step_minutes": 360},
        grid={
            "network": street((0.05, 0.6), (200, 80)),
            "load_scale": [0.1, 0.3, 1, 0.2] * 7,
            "tap_controller": [{"transformer": 0, "vm_pu": 1.0, "step_percent": 1, "steps": 4}],
        },
        fleet={"power_factor": 0.8},
        sessions=[{"bus": 1, "departure": 24, "max_charge_kw": 2}],
        renewable=[{"bus": 1, "power_kw": [0, 8, 4, 0] * 7, "power_factor": 0.8}],
    )
    return world.run(scenario, "uncontrolled")


@pytest.fixture(scope="session")
def one_phase(make_scenario):
    """A charger on L2 at the end of a long cable, in the first two of four hours."""
    scenario = make_scenario(
        grid={"network": street((0.05, 0.6), (10, 10))},
        fleet={"phases": 1, "phase": 2},
        sessions=[{"bus": 2, "max_charge_kw": 7.5}],
    )
    return world.run(scenario, "uncontrolled")


@pytest.fixture(scope="session")
def n_minus_1(make_scenario):
    """A tie of 98 kW can resupply the 30 kW at bus 2, but not the 90 kW at bus 1 as well."""
    net = street((0.05, 0.05, 0.05), (90, 30, 10))
    for one, other in ((1, 2), (2, 3)):
        tie = pp.create_line(net, one, other, 0.05, "NAYY 4x50 SE")
        pp.create_switch(net, one, tie, "l", closed=False)
    scenario = make_scenario(
        time={"hours": 1}, grid={"network": net}, dispatch={"strategy": "uncontrolled"}
    )
    return outages(scenario, lines=[0, 1], restore=True, emergency_loading_percent=105)


@pytest.fixture(scope="session")
def growing(make_scenario):
    """Line 0 needs a cable for 5,000 in 2030, and line 1 one for 8,000 in 2035."""
    scenario = make_scenario(
        currency="EUR",
        time={"hours": 1},
        grid={"network": street((0.05, 0.08), (110, 80)), "import_price": 0.3},
    )
    return reinforce(
        scenario,
        variants={"rule": {"dispatch.strategy": "uncontrolled"}},
        stages={"2030": {"grid.load_scale": 1.0}, "2035": {"grid.load_scale": 1.2}},
        line=[{"std_type": "NAYY 4x150 SE", "cost_per_km": 100_000}],
        measures=["cable"],
    )


@pytest.fixture(scope="session")
def listed(make_scenario):
    """Makes `reinforce` or `hosting` on three networks, of which "b" cannot be read."""
    files = {
        "a.json": pp.to_json(street((0.05, 0.05), (60, 0))),
        "b.json": "{",
        "c.json": pp.to_json(street((0.07, 0.05), (80, 0))),
    }
    scenario = make_scenario(
        currency="EUR",
        time={"hours": 2},
        grid={"network": "a.json", "import_price": 0.3},
        sessions=[{"bus": 1}] * 5,
        dispatch={"strategy": "uncontrolled"},
        files=files,
    )
    cable = [{"std_type": "NAYY 4x150 SE", "cost_per_km": 100_000}]
    recipes = {
        "reinforce": partial(reinforce, line=cable, measures=["cable"]),
        "hosting": partial(hosting, draws=1, resolution=1, max_vehicles=8),
    }
    return cache(lambda kind: recipes[kind](scenario, networks=list(files)))
