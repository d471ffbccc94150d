"""Runs and studies that the report's tests share, and a browser."""

import os
import shutil
from importlib import import_module

import pytest

from mosaik_ev import world
from mosaik_ev.scenario.loading import load_scenario

HOSTILE = (
    "</script><img src=x onerror=alert(1)>",
    '<a href="x.html">a</a> &amp; <b>b',
    "%{x} $y$ {{7*7}} <!--<script>",
)
_BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
_QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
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


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, _BROWSERS)), None)
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _do_without("playwright is not installed")
    if path is None:
        _do_without(f"none of {', '.join(_BROWSERS)} is on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


def _do_without(reason):
    if os.environ.get("MOSAIK_EV_REQUIRE_BROWSER") == "1":
        pytest.fail(f"MOSAIK_EV_REQUIRE_BROWSER is set, but {reason}")
    pytest.skip(reason)
