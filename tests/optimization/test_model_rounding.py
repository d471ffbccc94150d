"""Many on/off chargers: the plans that rounding finds, and the bound that it proves."""

from itertools import product

import numpy as np
import pytest

from mosaik_ev import load_scenario, run
from mosaik_ev.control.strategies.planning import solving

STEPS, RATED_KW, FULL_KWH, GAIN, YIELD = 6, 7.0, 40.0, 0.9, 0.93


def cheapest_by_enumeration(price, start_kwh, target_kwh):
    """Each step rests, charges, charges up to the target, or discharges."""
    choices = np.array(list(product(range(4), repeat=STEPS)))
    energy_kwh, cost = np.full(len(choices), start_kwh), np.zeros(len(choices))
    for choice, per_kwh in zip(choices.T, price, strict=True):
        stop_kwh = np.where(choice == 1, FULL_KWH, target_kwh)
        in_kw = ((stop_kwh - energy_kwh) / GAIN).clip(0, RATED_KW) * np.isin(choice, [1, 2])
        out_kw = (energy_kwh * YIELD).clip(0, RATED_KW) * (choice == 3)
        energy_kwh = energy_kwh + in_kw * GAIN - out_kw / YIELD
        cost += per_kwh * (in_kw - out_kw)
    return cost[energy_kwh > target_kwh - 1e-9].min()


@pytest.mark.parametrize("seed", range(4))
def test_chargers_that_share_nothing_are_rounded_and_bounded_exactly(make_scenario, seed):
    rng = np.random.default_rng(seed)
    price = rng.uniform(0.05, 0.5, STEPS).tolist()
    socs = np.column_stack([rng.uniform(0.1, 0.6, 25), rng.uniform(0.5, 0.9, 25)]).round(3)
    scenario = make_scenario(
        time={"hours": STEPS},
        grid={"import_price": price, "export_price": price},
        load=[{"power_kw": 50}],
        fleet={
            "charger": "on_off",
            "charge_efficiency": GAIN,
            "discharge_efficiency": YIELD,
            "capacity_kwh": FULL_KWH,
            "max_charge_kw": RATED_KW,
            "max_discharge_kw": RATED_KW,
        },
        sessions=[{"soc_arrival": start, "soc_target": target} for start, target in socs],
        dispatch={"gap": 1e-3, "time_limit_seconds": 30},
    )
    least = 50 * sum(price) + sum(cheapest_by_enumeration(price, *kwh) for kwh in socs * FULL_KWH)
    report = solving.plan(scenario).report
    assert report.status == "optimal"
    assert report.objective * (1 - report.gap) == pytest.approx(least, rel=2e-5)
    assert least - 1e-6 <= report.objective <= least * 1.001


@pytest.mark.slow
def test_on_off_chargers_keep_a_voltage_limit_that_binds():
    # Continuous chargers can do all that on/off chargers can, and here hardly more.
    continuous = run(load_scenario("feeder33")).summary
    whole = run(load_scenario("feeder33", {"fleet.charger": "on_off", "dispatch.gap": 5e-4}))
    assert whole.passed
    assert (whole.summary["solver_status"], whole.summary["fallbacks"]) == ("optimal", 0)
    assert whole.summary["vm_min_pu"] == pytest.approx(0.95, abs=1e-3)
    assert whole.summary["cost_total"] == pytest.approx(continuous["cost_total"], rel=5e-4)


@pytest.mark.slow
def test_a_shortage_among_on_off_chargers_leaves_nobody_out(make_scenario):
    # 25 kW for 12 hours are 300 of the 600 kWh needed, so each driver could have a half.
    socs = np.linspace(0.4, 0.6, 40).round(4)
    results = run(
        make_scenario(
            time={"hours": 12},
            grid={"import_price": 0.2, "max_import_kw": 25},
            fleet={"charger": "on_off", "max_charge_kw": 4},
            sessions=[{"soc_arrival": soc} for soc in socs],
            dispatch={"time_limit_seconds": 20},
        )
    )
    worst = (results.sessions.unmet_kwh / ((0.8 - socs) * 50)).max()
    assert results.summary["failures"] == ["unmet_energy"]
    assert results.sessions.energy_kwh.min() > 0
    assert worst - results.summary["solver_worst_share_gap"] == pytest.approx(0.5, abs=1e-3)
