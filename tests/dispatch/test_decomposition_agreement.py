"""The decomposition against the general path, on seeded random fleets."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from mosaik_ev.devices import charging
from mosaik_ev.dispatch import decomposition, planning
from mosaik_ev.dispatch.accuracy import allowed_gap
from mosaik_ev.dispatch.decomposition.shortage import SHARE_OF_NEED
from mosaik_ev.grid.limits import violating
from mosaik_ev.grid.power_flow import OperatingPoints, power_flow_for

NETWORKS = {  # name, buses, lower voltage limit, the size of a vehicle against a car
    "single": (None, [0], 0.9, 1),
    "radial": ("case33bw", range(1, 33), 0.95, 12),
    "meshed": ("meshed", range(1, 33), 0.97, 20),
    "low_voltage": ("create_cigre_network_lv", [12, 16, 17, 18, 19, 22, 35, 36, 40, 43], 0.92, 2),
}
CONDITIONS = ("plain", "devices", "negative", "shortage")
STEPS, START = 16, pd.Timestamp("2025-01-06 00:00")


@cache
def meshed_network():
    net = pandapower.networks.case33bw()
    net.line.in_service = True
    return pp.to_json(net)


def random_scenario(make_scenario, network, condition, seed):
    rng = np.random.default_rng([seed, list(NETWORKS).index(network), CONDITIONS.index(condition)])
    name, buses, vm_min_pu, size = NETWORKS[network]
    count = int(rng.integers(12, 30))
    size *= 4 if condition == "shortage" and name else 1

    def place():
        return {"bus": int(rng.choice(buses))} if name else {}

    price = 0.25 + 0.1 * np.sin(np.arange(STEPS) / 2.5 + rng.uniform(0, 6))
    price += rng.normal(0, 0.02, STEPS) - 0.22 * (condition == "negative")
    export = np.minimum(price, rng.choice([0, 0.1, 1]) * np.abs(price))
    grid = {"import_price": price.tolist(), "export_price": export.tolist()}
    tables = {"time": {"step_minutes": 30, "hours": STEPS / 2}, "grid": grid, "files": {}}
    if name:
        grid |= {"network": name, "vm_min_pu": vm_min_pu, "vm_max_pu": 1.05}
        grid["load_scale"] = rng.uniform(0.3, 0.5, STEPS).tolist()
    else:
        tables["load"] = [{"power_kw": (count * rng.uniform(0.5, 1.5, STEPS)).tolist()}]
        grid["max_import_kw"] = count * (2.0 if condition == "shortage" else 5.5)
    if name == "meshed":
        grid["network"], tables["files"]["meshed.json"] = "meshed.json", meshed_network()
    v2g_share = rng.choice([0, 0.5, 1])
    tables["sessions"] = [
        place()
        | {
            "arrival": rng.uniform(-0.5, 3),
            "departure": rng.uniform(5, 8.5),
            "capacity_kwh": size * rng.choice([30, 40, 60]),
            "soc_arrival": rng.uniform(0.15, 0.8),
            "soc_target": rng.uniform(0.6, 0.95),
            "max_charge_kw": size * (rated_kw := rng.choice([3.7, 11, 22])),
            "max_discharge_kw": size * rated_kw * (rng.random() < v2g_share),
        }
        for _ in range(count)
    ]
    tables["fleet"] = [
        {
            "charge_efficiency": rng.uniform(0.88, 1),
            "discharge_efficiency": rng.uniform(0.88, 1),
            "soc_min": 0.2,
            "soc_max": 0.9,
            "wear_cost_per_kwh": rng.choice([0, 0.01, 0.04]),
            "charge_wear_cost_per_kwh": rng.choice([0, 0.01]),
            "power_factor": rng.choice([1, 0.95]),
        }
    ]
    if condition == "devices":
        add_devices(tables, rng, place, size)
    return make_scenario(**tables)


def add_devices(tables, rng, place, size):
    grid = tables["grid"]
    store = {"capacity_kwh": 100 * size, "max_charge_kw": 40 * size, "cost_per_kwh": 0.005}
    tables["storage"] = [place() | store]
    sun_kw = 150 * size * np.sin(np.linspace(0, np.pi, STEPS)) ** 2
    tables["renewable"] = [place() | {"power_kw": sun_kw.tolist(), "power_factor": 0.98}]
    grid["max_export_kw"] = 20 * size
    if rng.random() < 0.6:
        grid["demand_charge_per_kw"] = rng.uniform(0.1, 1)
    if rng.random() < 0.4:
        grid["price_slope_per_kw"] = 3e-4 / size
    tables["station"] = [(bus := place()) | {"name": "yard", "max_kw": 30 * size}]
    for session in tables["sessions"][:4]:
        session |= bus | {"station": "yard"}
    trips = ["vehicle,departure,arrival,trip_kwh"]
    for vehicle in range(3):
        hours = np.array([1.5, 2.5, 4.5, 5.5]) + rng.uniform(-0.4, 0.4, 4)
        times = (START + pd.to_timedelta(hours, unit="h")).round("min").astype(str)
        trips += [
            f"van{vehicle},{a},{b},{size * rng.uniform(3, 12)}" for a, b in (times[:2], times[2:])
        ]
    tables["files"]["vans.csv"] = "\n".join(trips)
    vans = {"capacity_kwh": 40 * size, "max_charge_kw": 11 * size, "max_discharge_kw": 11 * size}
    tables["fleet"].append(place() | vans | {"trips": "vans.csv", "soc_initial": 0.5})


def replay(scenario, plan):
    """Play a plan with the devices' own physics. Returns its cost, and the energy missed."""
    fleet, hours, prices = scenario.fleet, scenario.clock.step_hours, scenario.prices
    stays, buses = fleet.stays, scenario.network.bus_count
    played = charging.play(fleet, plan.vehicle_kw)
    assert played.power_kw == pytest.approx(plan.vehicle_kw, abs=1e-5)
    assert charging.stranded_kwh(fleet, played.departure_kwh).max() < 1e-5
    demand, stay = scenario.demand(), fleet.slots.stay
    p_kw = demand.p_kw + fleet.bus_kw(played.power_kw, buses)
    q_kvar = demand.q_kvar + fleet.bus_kw(played.power_kw * stays.kvar_per_kw[stay], buses)
    cost = hours * scenario.per_stay("charge_wear_cost_per_kwh")[stay] @ played.power_kw.clip(0)
    cost -= hours * scenario.per_stay("wear_cost_per_kwh")[stay] @ played.power_kw.clip(max=0)
    for unit, power_kw in zip(scenario.renewables, plan.renewable_kw.T, strict=True):
        assert ((power_kw > -1e-6) & (power_kw < unit.available_kw + 1e-6)).all()
        p_kw[:, unit.bus] -= power_kw
        q_kvar[:, unit.bus] -= power_kw * unit.kvar_per_kw
    for store, power_kw in zip(scenario.stores, plan.store_kw.T, strict=True):
        state = store.initial
        for value_kw in power_kw:
            least_kw, most_kw = store.range_kw(state, hours)
            assert least_kw - 1e-4 <= value_kw <= most_kw + 1e-4
            state = store.after(state, value_kw, hours)
        assert plan.given_up or state.energy_kwh > store.keep_kwh - 1e-4
        p_kw[:, store.bus] += power_kw
        cost += store.cost_per_kwh * hours * np.abs(power_kw).sum()
    flows = power_flow_for(scenario.network).solve(OperatingPoints(p_kw, q_kvar))
    assert not violating(flows, scenario.limits).any()
    import_kw = flows.exchange_kw[:, 0]
    cost += hours * (prices.bought_per_hour(import_kw) - prices.sold_per_hour(import_kw)).sum()
    cost += prices.demand_charge_per_kw * prices.billed_peak_kw(import_kw)
    owed_kwh = stays.target_kwh - charging.unreachable_kwh(fleet)
    missed_kwh = (owed_kwh - played.departure_kwh).clip(0) * (fleet.slots.count > 0)
    need_kwh = owed_kwh - np.maximum(stays.start_kwh, stays.min_kwh)
    return cost, missed_kwh, need_kwh.clip(1e-3)


def with_settings(scenario, **settings):
    return replace(scenario, dispatch=scenario.dispatch.model_copy(update=settings))


def compare(scenario, reference_gap):
    fast = decomposition.solve(scenario)
    settings = {"path": "general", "gap": reference_gap, "time_limit_seconds": 20}
    reference = planning.plan(with_settings(scenario, **settings))
    if reference.report.status == "time_limit":
        raise TimeoutError
    assert (fast.report.path, reference.report.path) == ("decomposition", "general")
    assert fast.report.status == "optimal"
    cost, missed_kwh, need_kwh = replay(scenario, fast)
    best_cost, least_missed_kwh, _ = replay(scenario, reference)
    assert fast.report.objective == pytest.approx(cost, rel=1e-8, abs=1e-6)
    allowed = allowed_gap(scenario, cost, None)
    assert fast.report.gap * abs(cost) <= allowed * (1 + 1e-9)
    if least_missed_kwh.max() < 1e-3:
        assert missed_kwh.max() < 1e-3
        price = scenario.prices.import_price
        if price.min() < 0 and not scenario.network.is_single_bus:
            # Losses earn money, so each path finds a local optimum, and neither claims more.
            assert not fast.report.proven
            moved_kw = scenario.base_net_load_kw + scenario.fleet.total_kw(np.abs(fast.vehicle_kw))
            turnover = np.abs(price) @ moved_kw * scenario.clock.step_hours
            assert cost == pytest.approx(best_cost, abs=1e-3 * turnover)
            return
        assert cost <= best_cost + fast.report.gap * abs(cost) + 0.1 * allowed
        assert best_cost <= cost + (reference.report.gap or 0) * abs(best_cost) + allowed
        return
    assert fast.given_up
    worst, least_worst = (missed_kwh / need_kwh).max(), (least_missed_kwh / need_kwh).max()
    assert worst == pytest.approx(least_worst, abs=3 * SHARE_OF_NEED)
    assert missed_kwh.sum() <= least_missed_kwh.sum() + 4 * SHARE_OF_NEED * need_kwh.sum()
    if scenario.network.is_single_bus:  # elsewhere the tolerances above move the cost by more
        served_less_kwh = abs(missed_kwh.sum() - least_missed_kwh.sum())
        dearest = 2 * np.abs(scenario.prices.import_price).max()
        assert cost <= best_cost + allowed + dearest * served_less_kwh


def agree(make_scenario, network, condition, seeds, count):
    """`count` of the seeds are solved on both paths, and compared.

    On the others, the decomposition may give up, or the reference run out of time.
    """
    solved = 0
    # Where a network makes the problem hard, an exact reference can take minutes.
    gap = 5e-4 if network != "single" and condition in ("negative", "shortage") else None
    for seed in seeds:
        try:
            compare(random_scenario(make_scenario, network, condition, seed), gap)
        except (decomposition.GaveUp, TimeoutError):
            continue
        except AssertionError as error:
            error.add_note(f"with seed {seed}")
            raise
        solved += 1
        if solved == count:
            return
    pytest.fail(f"both paths solved only {solved} of {len(seeds)} fleets")


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("network", NETWORKS)
def test_both_paths_agree_on_a_random_fleet(make_scenario, network, condition):
    agree(make_scenario, network, condition, range(1, 5), 1)


@pytest.mark.slow
@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("network", NETWORKS)
def test_both_paths_agree_on_a_hundred_more(make_scenario, network, condition):
    count = 4 if condition == "shortage" else 7
    agree(make_scenario, network, condition, range(5, count + 10), count)
