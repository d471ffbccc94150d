"""Seeded scenarios that mix strategies, chargers, devices, objectives, outages and step sizes."""

import numpy as np

from mosaik_ev.scenario.settings import FIGURES

STRATEGIES = ["uncontrolled", "off_peak", "even", "cheapest", "optimal", "optimal", "rolling"]
# A plan that is cut short by the clock differs from run to run.
REPEATABLE = {"time_limit_seconds": 3600, "gap": 0.01}
# Each network with buses that may hold devices, and the size of a vehicle's charger there in kW.
NETWORKS = {
    None: ([0], 10),
    "case33bw": ([5, 12, 17, 24, 32], 150),
    "create_cigre_network_lv": ([2, 12, 16, 19, 22, 36], 22),
}


def draw_tables(seed, every_device=False):
    """Keyword arguments for the `make_scenario` fixture."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def sometimes(chance, **keys):
        return keys if rng.random() < chance else {}

    def number(low, high):
        return round(float(rng.uniform(low, high)), 3)

    def series(low, high):
        return [number(low, high) for _ in range(steps)]

    def at_a_bus():
        return {"bus": pick(*buses)} if network else {}

    network = pick(None, None, *NETWORKS)
    buses, kw = NETWORKS[network]
    step_minutes, steps = pick(15, 30, 60, 120), pick(4, 6, 8)
    hours = steps * step_minutes / 60
    grid = {
        "import_price": series(pick(0.05, 0.05, -0.1), 0.4),
        **sometimes(0.5, export_price=series(pick(0, -0.05), 0.15)),
        **sometimes(0.2, demand_charge_per_kw=0.3),
        **sometimes(0.2, price_slope_per_kw=0.002 / kw),
        **sometimes(0.3, emission_kg_per_kwh=series(0.2, 0.8)),
    }
    if network:
        grid |= {"network": network, "load_scale": series(0.1, 0.65), "critical_share": 0.2}
        grid |= {"vm_min_pu": pick(0.9, 0.94), "vm_max_pu": pick(1.03, 1.1)}
    else:
        grid |= pick({}, {}, {"max_import_kw": number(15, 50)}, {"max_export_kw": number(0, 5)})
        grid |= sometimes(0.1, max_import_kw=0, max_export_kw=0)
    tables = {"time": {"step_minutes": step_minutes, "hours": hours}, "grid": grid}
    tables["load"] = [{"power_kw": series(0, 2 * kw), "critical_share": 0.3, **at_a_bus()}]

    fleet = {
        "charge_efficiency": 0.92,
        "discharge_efficiency": 0.9,
        "soc_min": 0.15,
        "wear_cost_per_kwh": pick(0, 0.02),
        **pick({}, {}, {}, {"charger": "on_off"}, {"min_power_kw": 0.4 * kw}),
        **sometimes(0.15, taper_soc=0.7),
        **sometimes(0.15, power_factor=0.95),
        **sometimes(0.1, wear_cost_per_kw2_hour=0.01 / kw),
        **sometimes(0.3, island_discharge_soc=0.5, island_delay_soc=0.3),
    }
    battery = {"capacity_kwh": kw * hours * number(0.5, 1.5), "max_charge_kw": kw}
    if rng.random() < 0.25:
        fleet |= battery | at_a_bus() | {"soc_initial": 0.5, "max_discharge_kw": pick(0, kw)}
        tables["trips"] = [
            {"vehicle": f"van{van}", "departure": out, "arrival": back}
            | {"trip_kwh": number(0.05, 0.45) * battery["capacity_kwh"]}
            for van in range(2)
            for out, back in np.sort(rng.uniform(0, hours, 4).round(2)).reshape(2, 2).tolist()
        ]
    else:
        tables["sessions"] = [
            battery
            | at_a_bus()
            | {"arrival": number(-0.1, 0.5) * hours, "departure": number(0.5, 1.1) * hours}
            | {"soc_arrival": number(0.1, 0.7), "soc_target": number(0.4, 0.9)}
            | {"max_discharge_kw": pick(0, kw)}
            for _ in range(pick(1, 3, 4))
        ]
    tables["fleet"] = fleet

    if rng.random() < 0.4 or every_device:
        plant = {"rated_kw": kw * pick(3, 12), "profile": series(0, 1)}
        tables["renewable"] = [plant | at_a_bus() | sometimes(0.2, power_factor=0.95)]
    if rng.random() < 0.4 or every_device:
        store = {"capacity_kwh": 2 * kw * hours / 2, "max_charge_kw": 2 * kw, "soc_initial": 0.6}
        store |= sometimes(0.2, ramp_kw_per_hour=2 * kw) | sometimes(0.2, cost_per_change=kw / 50)
        tables["storage"] = [store | at_a_bus()]
    if rng.random() < 0.35 or every_device:
        unit = {"max_kw": 4 * kw, "min_kw": pick(0, kw), "cost_per_kwh": number(0.1, 0.3)}
        unit |= {"emission_kg_per_kwh": 0.6} | sometimes(0.4, cost_per_kw2_hour=0.01 / kw)
        unit |= sometimes(0.4, min_up_hours=hours / 3, min_down_hours=hours / 4, hot_start_cost=1)
        tables["generator"] = [unit | at_a_bus() | sometimes(0.3, ramp_kw_per_hour=4 * kw)]
    if rng.random() < 0.3:
        first = int(rng.integers(0, steps - 1))
        minutes = first * step_minutes
        outage = {"start": f"2025-01-06 {minutes // 60:02}:{minutes % 60:02}"}
        outage |= {"hours": pick(1, 2) * step_minutes / 60, "announced": pick(False, True)}
        tables["outage"] = [outage | (sometimes(0.6, lines=[5]) if network else {})]

    objective = pick("cost", "cost", "cost", pick(*FIGURES), [pick(*FIGURES), pick(*FIGURES)])
    if "emissions" in objective:
        tables["grid"].setdefault("emission_kg_per_kwh", 0.4)
    tables["dispatch"] = {
        "strategy": pick(*STRATEGIES),
        "objective": objective,
        "time_limit_seconds": 60,
        **sometimes(0.1, reserve_share=0.1, reserve_from=["storage", "vehicles"]),
        **sometimes(0.08, min_satisfaction=0.7),
        **sometimes(0.08, ride_through_hours=step_minutes / 30),
    }

    if rng.random() < 0.35 or every_device:  # last, so that it changes no other draw of a seed
        pump = {"max_kw": pick(0.4, 1, 1) * kw, "heat_kw": series(0, 2 * kw)}
        pump |= pick({"cop": 3}, {"cop": series(2, 4.5)}, {"outdoor_temperature": series(-10, 12)})
        store = {"store_kwh": number(0.2, 1) * kw * hours, "soc_initial": pick(0, 0.5, 1)}
        pump |= sometimes(0.8, **store, standing_loss_kw=pick(0, 0.01 * kw))
        tables["heat_pump"] = [pump | at_a_bus() | sometimes(0.2, power_factor=0.95)]
    # A flat exchange gains from losses, which makes its search slow even without inverters.
    if rng.random() < 0.3 and "exchange_variance" not in objective:
        ratings = {"renewable": 8 * kw, "storage": 2.2 * kw}
        inverters = [(unit, kva) for key, kva in ratings.items() for unit in tables.get(key, [])]
        for inverter, kva in [(fleet, pick(0.9, 1.1) * kw), *inverters]:
            inverter["rated_kva"] = kva
            if "power_factor" not in inverter:
                inverter["reactive"] = "dispatch"
    return tables


def draw_operated_tables(seed, every_device=False):
    """A draw on a network, with chargers on one or two phases, local controls and dimming."""
    rng = np.random.default_rng([seed, 1])
    draws = (draw_tables(1000 * seed + attempt, every_device) for attempt in range(1000))
    tables = next(drawn for drawn in draws if "network" in drawn["grid"])
    grid, fleet = tables["grid"], tables["fleet"]
    kw = NETWORKS[grid["network"]][1]
    has_phases, has_tap, has_curve, dispatches, is_dimmed = rng.random(5) < [
        0.7,
        0.5,
        0.4,
        0.6,
        0.5,
    ]
    if has_phases:
        fleet["phases"] = int(rng.integers(1, 3))
        grid["max_unbalance_percent"] = float(rng.choice([0.7, 2]))
    if has_tap and grid["network"] == "create_cigre_network_lv":
        changer = {"step_percent": 1.5, "steps": 3}
        grid["tap_controller"] = [{"transformer": 0, "vm_pu": 1.0} | changer]
    if "power_factor" not in fleet and "reactive" not in fleet:
        if has_curve:
            fleet |= {"rated_kva": 1.1 * kw, "volt_var": "ieee1547"}
        elif dispatches and "exchange_variance" not in tables["dispatch"]["objective"]:
            fleet |= {"rated_kva": 1.1 * kw, "reactive": "dispatch"}
    if has_curve and not {"charger", "min_power_kw", "reactive"} & fleet.keys():
        fleet["volt_watt"] = [[0.9, 0], [0.96, 1]]
    if is_dimmed:
        by_clock = {"windows": [["00:00", "02:00"]]}
        floor = {"floor_kw": 0.45 * kw, "joint_floor": bool(rng.integers(2))}
        tables["dimming"] = floor | (by_clock, {"on_violation": True})[rng.integers(2)]
    return tables
