"""The decomposition against the general path, on seeded random fleets."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.devices.battery import stored_kwh
from mosaik_ev.devices.storage import Storage
from mosaik_ev.devices.vehicles import charging, fleet_run
from mosaik_ev.grid.limits import violating
from mosaik_ev.grid.power_flow import Flows, OperatingPoints, power_flow_for
from mosaik_ev.optimization import decomposition
from mosaik_ev.optimization.accuracy import UNMET_TOLERANCE, allowed_gap, worst_share_tolerance

NETWORKS = {  # name, buses, lower voltage limit, the size of a vehicle against a car
    "single": (None, [0], 0.9, 1),
    "radial": ("case33bw", range(1, 33), 0.95, 12),
    "meshed": ("meshed", range(1, 33), 0.97, 20),
    "low_voltage": ("create_cigre_network_lv", [12, 16, 17, 18, 19, 22, 35, 36, 40, 43], 0.92, 2),
}
SEEDS = {"plain": 11, "devices": 8, "negative": 9, "shortage": 3, "priorities": 2, "trips": 2}
REACTIVE = ("reactive", "reactive_devices", "reactive_shortage")
PRICED = ("negative_shortage", "demand_shortage")
CONDITIONS, SHORT = (*SEEDS, *REACTIVE, *PRICED), ("shortage", "priorities", "trips", *PRICED)
FLEETS = [(n, c, seed) for n in NETWORKS for c in SEEDS for seed in range(1, SEEDS[c] + 1)]
FLEETS += [(network, c, 2) for network in ("radial", "low_voltage") for c in (*REACTIVE, *PRICED)]
STEPS, START = 16, pd.Timestamp("2025-01-06 00:00")


@cache
def meshed_network():
    net = pandapower.networks.case33bw()
    net.line.in_service = True
    return pp.to_json(net)


def random_scenario(make_scenario, network, condition, seed):
    rng = np.random.default_rng([seed, list(NETWORKS).index(network), CONDITIONS.index(condition)])
    name, buses, vm_min_pu, size = NETWORKS[network]
    is_reactive, condition = condition in REACTIVE, condition.removeprefix("reactive_")
    count = int(rng.integers(12, 30))
    size *= 4 if condition in SHORT and name else 1

    def place():
        return {"bus": int(rng.choice(buses))} if name else {}

    price = 0.25 + 0.1 * np.sin(np.arange(STEPS) / 2.5 + rng.uniform(0, 6))
    price += rng.normal(0, 0.02, STEPS) - 0.22 * condition.startswith("negative")
    export = np.minimum(price, rng.choice([0, 0.1, 1]) * np.abs(price))
    grid = {"import_price": price.tolist(), "export_price": export.tolist()}
    tables = {"time": {"step_minutes": 30, "hours": STEPS / 2}, "grid": grid, "files": {}}
    tables["dispatch"] = {"run_in": False}  # the solvers are called directly, with no run-in
    if name:
        grid |= {"network": name, "vm_min_pu": vm_min_pu, "vm_max_pu": 1.05}
        grid["load_scale"] = rng.uniform(0.3, 0.5, STEPS).tolist()
    else:
        tables["load"] = [{"power_kw": (count * rng.uniform(0.5, 1.5, STEPS)).tolist()}]
        grid["max_import_kw"] = count * (2.0 if condition in SHORT else 5.5)
    if condition == "demand_shortage":
        grid["demand_charge_per_kw"] = 8.0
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
    if condition == "priorities":
        for session in tables["sessions"]:
            session["priority"] = int(rng.integers(3))
    if condition == "trips":
        add_store(tables, place, size / 4)
        add_vans(tables, rng, place, size, soc_target=0.7)
    if is_reactive:
        ratings = {"fleet": 12, "storage": 45, "renewable": 140}
        for table, kva in ((t, kva) for key, kva in ratings.items() for t in tables.get(key, [])):
            table.pop("power_factor", None)
            table |= {"rated_kva": kva * size, "reactive": "dispatch"}
    return make_scenario(**tables)


def add_store(tables, place, size):
    store = {"capacity_kwh": 100 * size, "max_charge_kw": 40 * size, "cost_per_kwh": 0.005}
    tables["storage"] = [place() | store]


def add_devices(tables, rng, place, size):
    grid = tables["grid"]
    add_store(tables, place, size)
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
    add_vans(tables, rng, place, size)


def add_vans(tables, rng, place, size, **keys):
    trips = ["vehicle,departure,arrival,trip_kwh"]
    for vehicle in range(3):
        hours = np.array([1.5, 2.5, 4.5, 5.5]) + rng.uniform(-0.4, 0.4, 4)
        times = (START + pd.to_timedelta(hours, unit="h")).round("min").astype(str)
        trips += [
            f"van{vehicle},{a},{b},{size * rng.uniform(3, 12)}" for a, b in (times[:2], times[2:])
        ]
    tables["files"]["vans.csv"] = "\n".join(trips)
    vans = {"capacity_kwh": 40 * size, "max_charge_kw": 11 * size, "max_discharge_kw": 11 * size}
    tables["fleet"].append(place() | vans | {"trips": "vans.csv", "soc_initial": 0.5} | keys)


@dataclass
class FleetRun:
    cost: float
    flows: Flows
    departure_kwh: np.ndarray
    store_kwh: list  # at the end
    missed_kwh: np.ndarray  # per session
    vehicle_kw: np.ndarray


def replay(scenario, plan):
    """Play a plan with the devices' own physics, and check that it holds."""
    fleet, hours, prices = scenario.fleet, scenario.clock.step_hours, scenario.prices
    sessions, buses = fleet.sessions, scenario.network.bus_count
    simulated = fleet_run.simulate(fleet, plan.vehicle_kw)
    assert simulated.power_kw == pytest.approx(plan.vehicle_kw, abs=1e-5)
    assert charging.stranded_kwh(fleet, simulated.departure_kwh).max() < 1e-5
    demand, session = scenario.demand(), fleet.slots.session
    p_kw = demand.p_kw + fleet.bus_kw(simulated.power_kw, buses)
    q_kvar = demand.q_kvar + fleet.bus_kw(simulated.power_kw * sessions.kvar_per_kw[session], buses)
    cost = (
        hours
        * scenario.per_session("charge_wear_cost_per_kwh")[session]
        @ simulated.power_kw.clip(0)
    )
    cost -= (
        hours * scenario.per_session("wear_cost_per_kwh")[session] @ simulated.power_kw.clip(max=0)
    )
    units, storage = scenario.units, scenario.units.of(Storage)
    done = units.simulate(range(fleet.steps), units.initial, lambda step, _: plan.commands[step])
    assert done.power_kw == pytest.approx(plan.commands.power_kw, abs=1e-4)
    p_kw, q_kvar = np.add((p_kw, q_kvar), units.at_buses(done.power_kw, buses))
    if plan.vehicle_kvar is not None:
        vehicle_kvar, unit_kvar = np.nan_to_num(plan.vehicle_kvar), np.nan_to_num(plan.unit_kvar)
        rated_kva = sessions.rated_kva[session] * fleet.slots.share
        assert (np.hypot(simulated.power_kw, vehicle_kvar) <= rated_kva + 1e-4).all()
        assert (np.hypot(done.power_kw, unit_kvar) <= units.rated_kva + 1e-4).all()
        q_kvar += fleet.bus_kw(vehicle_kvar, buses) + units.at_buses(unit_kvar, buses)[0]
    storage_kw = done.power_kw[:, units.rows["storage"]]
    efficiencies = storage.charge_efficiency, storage.discharge_efficiency
    store_kwh = storage.initial.energy_kwh + stored_kwh(storage_kw, hours, *efficiencies).sum(
        axis=0
    )
    assert plan.given_up or (store_kwh > storage.keep_kwh - 1e-4).all()
    cost += hours * storage.cost_per_kwh @ np.abs(storage_kw).sum(axis=0)
    flows = power_flow_for(scenario.network).solve(OperatingPoints(p_kw, q_kvar))
    assert not violating(flows, scenario.limits).any()
    import_kw = flows.exchange_kw[:, 0]
    cost += hours * (prices.bought_per_hour(import_kw) - prices.sold_per_hour(import_kw)).sum()
    cost += prices.demand.cost(import_kw)
    required_kwh = sessions.target_kwh - fleet_run.unreachable_kwh(fleet)
    missed_kwh = (required_kwh - simulated.departure_kwh).clip(0) * (fleet.slots.count > 0)
    return FleetRun(cost, flows, simulated.departure_kwh, store_kwh, missed_kwh, simulated.power_kw)


def shortage(scenario, missed_kwh):
    """The worst share missed and the total. With priorities, the mean of each one's worst share,
    weighted by its needs, and the total weighted by 1, 2, 3..."""
    sessions = scenario.fleet.sessions
    required_kwh = sessions.target_kwh - fleet_run.unreachable_kwh(scenario.fleet)
    need_kwh = required_kwh - np.maximum(
        sessions.start_kwh * (sessions.previous < 0), sessions.min_kwh
    )
    needy, rank = need_kwh > 1e-3, np.unique(sessions.priority, return_inverse=True)[1]
    ranks = [needy & (rank == each) for each in np.unique(rank[needy])]
    worst_kwh = sum((missed_kwh[own] / need_kwh[own]).max() * need_kwh[own].sum() for own in ranks)
    return worst_kwh / need_kwh[needy].sum(), (1 + rank) @ missed_kwh


def with_settings(scenario, **settings):
    return replace(scenario, dispatch=scenario.dispatch.model_copy(update=settings))


def with_what_was_given(scenario, simulated):
    """Every battery requires what this plan gave it, and limits are as wide as it used them."""
    sessions, limits, flows = scenario.fleet.sessions, scenario.limits, simulated.flows
    given_kwh, import_kw = simulated.departure_kwh - 1e-6, flows.exchange_kw[:, 0]
    required = {
        name: np.minimum(getattr(sessions, name), given_kwh) for name in ("target_kwh", "keep_kwh")
    }
    storage = scenario.units.of(Storage)
    storage = replace(storage, keep_kwh=np.minimum(storage.keep_kwh, simulated.store_kwh - 1e-6))
    return replace(
        scenario,
        fleet=replace(scenario.fleet, sessions=replace(sessions, **required)),
        units=scenario.units.changed(lambda kind: storage if kind.key == "storage" else kind),
        limits=replace(
            limits,
            vm_min_pu=limits.vm_min_pu - (limits.vm_min_pu - flows.vm_pu).max(initial=0),
            vm_max_pu=limits.vm_max_pu + (flows.vm_pu - limits.vm_max_pu).max(initial=0),
            max_loading_percent=np.nanmax(
                flows.loading_percent, initial=limits.max_loading_percent
            ),
            max_import_kw=import_kw.max(initial=limits.max_import_kw),
        ),
    )


def reference(scenario, gap):
    """Its time limit is never reached, so that no outcome depends on the machine's speed."""
    plan = solving.plan(with_settings(scenario, path="general", gap=gap, time_limit_seconds=1e4))
    assert (plan.report.path, plan.report.status) == ("general", "optimal")
    return plan, replay(scenario, plan)


def least(report):
    return report.objective - report.gap * abs(report.objective)


def compare_costs(scenario, fast, binding, gap):
    """Neither plan costs less than the other says that any can."""
    plan, best = reference(scenario, gap)
    report, noise = plan.report, 0.1 * allowed_gap(scenario, best.cost, None)
    assert best.missed_kwh.max() < 1e-3
    # The reference passes voltage limits by a hair, which gains it their shadow prices.
    under_pu = (scenario.limits.vm_min_pu - best.flows.vm_pu).max(axis=1).clip(0)
    # They fall as the limits widen, so those at the reference alone would understate that gain.
    gained = max(
        sum(each.value_per_unit * under_pu[each.step] for each in limits if "bus" in each.element)
        for limits in (plan.binding, binding)
    )
    assert least(fast) <= best.cost + gained + noise
    # Where the general path's gap holds only nearby, it may be off by the decomposition's.
    lowest = least(report)
    if not report.proven:
        lowest = min(lowest, best.cost - fast.gap * abs(fast.objective))
    assert lowest <= fast.objective + 10 * noise  # the decomposition may use the tolerance
    return best.cost


def missed_within_the_limits(scenario, simulated):
    """A plan may pass limits by a hair. This is what it misses with that part of a step cut."""
    demand, limits, flows, fleet = (
        scenario.demand(),
        scenario.limits,
        simulated.flows,
        scenario.fleet,
    )
    idle = power_flow_for(scenario.network).solve(OperatingPoints(demand.p_kw, demand.q_kvar))
    values, before = (
        np.hstack([-f.vm_pu, f.loading_percent, f.exchange_kw]) for f in (flows, idle)
    )
    ratings = np.full(flows.loading_percent.shape[1], limits.max_loading_percent)
    passed, moved = (
        values - np.r_[-limits.vm_min_pu, ratings, limits.max_import_kw],
        values - before,
    )
    part = np.divide(passed, moved, np.zeros_like(moved), where=passed > 0).max(axis=1)
    cut_kwh = part[fleet.slots.step] * simulated.vehicle_kw.clip(0) * fleet.step_hours
    battery = fleet.sessions.battery
    return (
        simulated.missed_kwh
        + np.bincount(battery[fleet.slots.session], cut_kwh, len(battery))[battery]
    )


def turnover(scenario, vehicle_kw):
    """The money that changes hands, whichever way."""
    moved_kw = scenario.base_net_load_kw + scenario.fleet.total_kw(np.abs(vehicle_kw))
    return np.abs(scenario.prices.import_price) @ np.abs(moved_kw) * scenario.clock.step_hours


def agree_within_a_percent(scenario, one, other):
    """Negative prices bring a cost near zero, so then the percent is of the turnover."""
    prices, more_kwh = scenario.prices.import_price, (one.missed_kwh - other.missed_kwh).sum()
    assert abs(more_kwh) <= 0.01 * other.missed_kwh.sum()
    size = turnover(scenario, other.vehicle_kw) if prices.min() < 0 else other.cost
    assert one.cost == pytest.approx(other.cost, abs=0.01 * size)


def compare_shortages(scenario, fast, simulated, gap):
    """The reference is no fairer, and serves no more, than the plan says that any can."""
    plan, best = reference(scenario, gap)
    report = plan.report
    agree_within_a_percent(scenario, simulated, best)
    worst, unmet_kwh = shortage(scenario, simulated.missed_kwh)
    their_worst, their_kwh = shortage(scenario, missed_within_the_limits(scenario, best))
    assert worst - fast.worst_share_gap <= their_worst + 1e-6
    assert unmet_kwh - fast.unmet_gap_kwh <= their_kwh + 1e-4
    # No price takes more than the tolerance from the drivers. The rest is the searches' accuracy.
    assert report.unmet_gap_kwh <= (UNMET_TOLERANCE + 1e-3) * their_kwh
    # In what ranks first, the same holds the other way round, and the gap says something.
    their_worst, their_kwh = shortage(scenario, best.missed_kwh)
    strict_worst, strict_kwh = shortage(scenario, missed_within_the_limits(scenario, simulated))
    if np.ptp(scenario.fleet.sessions.priority):
        assert their_kwh - report.unmet_gap_kwh <= strict_kwh + 1e-4
        assert fast.unmet_gap_kwh <= 0.01 * unmet_kwh
    else:
        assert their_worst - report.worst_share_gap <= strict_worst + 1e-6
        assert fast.worst_share_gap <= 1e-3 + worst_share_tolerance(scenario)


def cases():
    for fleet in FLEETS:
        network, condition, seed = fleet
        is_quick = seed == 1 and (condition not in SHORT[1:] or network == "single")
        yield pytest.param(*fleet, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize(("network", "condition", "seed"), list(cases()))
def test_both_paths_agree_within_the_stated_gaps(make_scenario, network, condition, seed):
    scenario = random_scenario(make_scenario, network, condition, seed)
    plan = decomposition.solve(scenario)
    fast, simulated = plan.report, replay(scenario, plan)
    assert fast.path == "decomposition"
    assert fast.objective == pytest.approx(simulated.cost, rel=1e-8, abs=1e-6)
    assert fast.gap is not None or condition == "negative_shortage"  # full power has no power flow
    allowed = allowed_gap(scenario, simulated.cost, None)
    stated = np.inf if fast.gap is None else fast.gap * abs(simulated.cost)
    if fast.status == "optimal":
        assert stated <= allowed * (1 + 1e-5)
    else:  # only a shortage or a problem that is not convex may leave the gap open
        assert stated > fast.allowed
        assert plan.given_up if fast.status == "iteration_limit" else fast.status == "local"
        assert not (fast.status == "local" and fast.proven)
    # Where a network makes the problem hard, an exact reference can take minutes.
    gap = 5e-4 if network != "single" and condition in ("negative", *SHORT, *REACTIVE) else None
    if simulated.missed_kwh.max() > 1e-3:
        assert plan.given_up
        sessions = scenario.fleet.sessions
        arrive_served = (sessions.previous < 0) & (sessions.start_kwh >= sessions.target_kwh)
        assert simulated.missed_kwh[arrive_served].max(initial=0) < 1e-5
        compare_shortages(scenario, fast, simulated, gap)
        if fast.gap is not None:
            compare_costs(with_what_was_given(scenario, simulated), fast, plan.binding, gap)
        return
    assert fast.worst_share_gap is None and fast.unmet_gap_kwh is None
    best_cost = compare_costs(scenario, fast, plan.binding, gap)
    if fast.proven or condition == "plain":
        assert stated <= allowed * (1 + 1e-9)
    else:  # the stated gap is wide, yet the two local optima are close
        close = (
            1e-3 * turnover(scenario, plan.vehicle_kw) if condition == "negative" else 2 * allowed
        )
        assert simulated.cost == pytest.approx(best_cost, abs=close)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "condition", "seed", "size"),
    [("radial", "negative", 8, 9.5), ("meshed", "plain", 22, 25.6)],
)
def test_both_paths_agree_on_a_slight_shortage(
    make_scenario, monkeypatch, network, condition, seed, size
):
    """The voltage limit's tolerance is then worth a large part of the unmet energy."""
    monkeypatch.setitem(NETWORKS, network, (*NETWORKS[network][:3], size))
    scenario = random_scenario(make_scenario, network, condition, seed)
    plan = decomposition.solve(scenario)
    simulated = replay(scenario, plan)
    assert 0 < shortage(scenario, simulated.missed_kwh)[0] < 0.1
    compare_shortages(scenario, plan.report, simulated, 5e-4)
    assert plan.report.unmet_gap_kwh <= 2 * UNMET_TOLERANCE * simulated.missed_kwh.sum()


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_no_cost_outweighs_a_driver_who_can_be_served(make_scenario, path):
    """The station passes 20 of 30 kWh. The other car's 10 kWh add 500 to the demand charge."""
    car = {"bus": 5, "departure": 2, "soc_arrival": 0.2}
    scenario = make_scenario(
        grid={"network": "case33bw", "import_price": 0.1, "demand_charge_per_kw": 100.0},
        station=[{"name": "yard", "bus": 5, "max_kw": 10}],
        sessions=[car | {"station": "yard", "max_charge_kw": 20}, car | {"soc_target": 0.4}],
        time={"hours": 2},
    )
    plan = solving.plan(with_settings(scenario, path=path))
    assert plan.report.path == path
    assert replay(scenario, plan).missed_kwh == pytest.approx([10, 0], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(("need_kwh", "missed_kwh"), [(20, 0), (30, 10)])
def test_no_price_takes_more_than_the_tolerance(make_scenario, path, need_kwh, missed_kwh):
    """The station passes 20 kWh. Only 1% of what the chargers draw is stored, so a stored kWh costs
    100 times the price."""
    car = {"bus": 5, "station": "yard", "departure": 2, "soc_arrival": 0.2, "capacity_kwh": 1}
    scenario = make_scenario(
        grid={"network": "case33bw", "import_price": 0.1},
        station=[{"name": "yard", "bus": 5, "max_kw": 10}],
        sessions=[car | {"soc_target": 0.2 + need_kwh / 100, "max_charge_kw": 20}],
        fleet={"charge_efficiency": 0.01},
        time={"hours": 2},
    )
    plan = solving.plan(with_settings(scenario, path=path))
    assert plan.report.path == path
    missed = 100 * replay(scenario, plan).missed_kwh.sum()
    assert missed_kwh - 0.02 <= missed <= missed_kwh * (1 + UNMET_TOLERANCE) + 0.02
