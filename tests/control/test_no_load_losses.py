"""An island that runs out of energy is de-energised, and then has no losses."""

import math

import pandapower as pp
import pytest

from mosaik_ev import run

IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0}
BATTERY = IDEAL | {"bus": 1, "capacity_kwh": 40, "soc_initial": 0.5, "max_charge_kw": 30}
OFF_GRID = {"max_import_kw": 0, "max_export_kw": 0}
# Half of the cable's charging current flows through its resistance of 1 ohm.
CABLE_KW = 3 * (2 * math.pi * 50 * 5e-6 * 20e3 / math.sqrt(3)) ** 2 / 1000


@pytest.fixture
def island(make_scenario):
    """Six hours of 9 kW at the sources' bus, behind 1 kW of iron losses or an unloaded cable."""

    def make(cable=False, critical_share=0, grid=OFF_GRID, **tables):
        net = pp.create_empty_network()
        pp.create_ext_grid(net, pp.create_bus(net, 20))
        pp.create_bus(net, 20 if cable else 0.4)
        if cable:
            pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.001, 1000, 1)
        else:
            pp.create_transformer_from_parameters(net, 0, 1, 0.25, 20, 0.4, 1, 4, 1, 0.4)
        load = [{"bus": 1, "power_kw": 9, "critical_share": critical_share}]
        return make_scenario(time={"hours": 6}, grid=grid | {"network": net}, load=load, **tables)

    return make


def check(results, lost_kwh, energised):
    summary = results.summary
    assert summary["lost_load_kwh"] == pytest.approx(lost_kwh, abs=2e-3)
    assert list(results.steps.index[results.steps.losses_kw > 1e-6]) == energised
    assert not any("Network limits" in sentence for sentence in summary["given_up"] or ())


def stated_kwh(results, need):
    (sentence,) = [s for s in results.summary["given_up"] if f"kWh of {need}" in s]
    return float(sentence.split("Given up: ")[1].split()[0])


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal", "rolling"])
def test_a_battery_serves_load_before_it_covers_iron_losses(island, strategy):
    # 20 kWh last for two hours of 9 + 1 kW.
    check(run(island(storage=[BATTERY]), strategy), 54 - 18, [0, 1])


def test_a_battery_serves_load_before_it_covers_line_charging(island):
    results = run(island(cable=True, storage=[BATTERY | {"soc_initial": 0.4}]), "optimal")
    lost_kwh = 54 - (16 - 2 * CABLE_KW)
    check(results, lost_kwh, [0, 1])
    assert stated_kwh(results, "ordinary load") == pytest.approx(lost_kwh, abs=2e-3)


@pytest.mark.parametrize("announced", [True, False])
def test_an_outage_ends_de_energised(island, announced):
    outage = [{"start": "2025-01-06 00:00", "hours": 5, "announced": announced}]
    check(run(island(grid={}, storage=[BATTERY], outage=outage), "optimal"), 45 - 18, [0, 1, 5])


def test_a_battery_waits_for_the_hours_in_which_pv_covers_the_iron_losses(island):
    pv = [{"bus": 1, "power_kw": [0, 0, 0, 0.5, 4, 10]}]
    storage = [BATTERY | {"soc_initial": 0.25}]
    results = run(island(storage=storage, renewable=pv), "optimal")
    # All 24.5 kWh are used in three hours. The last two alone could take only 20.
    check(results, 54 - (24.5 - 3), [3, 4, 5])
    assert stated_kwh(results, "ordinary load") == pytest.approx(32.5, abs=2e-3)


def test_a_vehicle_forms_the_grid_until_it_is_empty(island):
    car = {"capacity_kwh": 40, "soc_arrival": 0.5, "soc_target": 0.5, "max_discharge_kw": 10}
    fleet = {"bus": 1, "forms_grid": True, "soc_min": 0, "island_discharge_soc": 0}
    results = run(island(sessions=[car | {"arrival": 1}], fleet=fleet), "optimal")
    check(results, 54 - 18, [1, 2])
    assert stated_kwh(results, "ordinary load") == pytest.approx(36, abs=2e-3)


def test_a_generator_that_cannot_run_breaks_no_limit(island):
    generator = {"bus": 1, "max_kw": 60, "min_kw": 30, "cost_per_kwh": 1}
    check(run(island(generator=[generator]), "optimal"), 54, [])


def test_lost_critical_load_is_stated_once(island):
    storage = [BATTERY | {"soc_initial": 0.625}]
    results = run(island(critical_share=1, storage=storage), "optimal")
    check(results, 54 - (25 - 3), [0, 1, 2])
    assert stated_kwh(results, "critical load") == pytest.approx(32, abs=2e-3)
