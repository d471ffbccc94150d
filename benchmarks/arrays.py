"""A scenario's numbers as plain arrays, for the peers."""

from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.devices.vehicles.fleet_run import unreachable_kwh
from mosaik_ev.scenario.loading import load_scenario


def export(source: Path, path: Path) -> None:
    """For a scenario with one fleet, on a single bus or on a feeder of lines numbered outwards."""
    scenario = load_scenario(source)
    fleet, sessions, slots = scenario.fleet, scenario.fleet.sessions, scenario.fleet.slots
    demand = scenario.demand()
    arrays: dict[str, Any] = {
        "step_hours": fleet.step_hours,
        "price": scenario.prices.import_price,
        "load_kw": demand.p_kw,
        "load_kvar": demand.q_kvar,
        "max_import_kw": scenario.limits.max_import_kw,
        "vm_min_pu": scenario.limits.vm_min_pu[0],
        "vm_max_pu": scenario.limits.vm_max_pu[0],
        "wear": scenario.fleets[0].wear_cost_per_kwh,
        "charge_efficiency": sessions.charge_efficiency[0],
        "discharge_efficiency": sessions.discharge_efficiency[0],
        "target_kwh": sessions.target_kwh - unreachable_kwh(fleet),
    }
    arrays |= {name: getattr(sessions, name) for name in ("bus", "start_kwh", "min_kwh", "max_kwh")}
    arrays |= {
        name: getattr(slots, name) for name in ("session", "step", "charge_kw", "discharge_kw")
    }
    arrays["min_power_kw"] = sessions.min_power_kw[0]
    for unit in scenario.source.document.get("generator", []):
        arrays |= {f"generator_{key}": value for key, value in unit.items()}
    if not scenario.network.is_single_bus:
        net = scenario.network.net
        lines = net.line[net.line.in_service].sort_values("to_bus")
        per_unit = lines.length_km / net.bus.vn_kv.iloc[0] ** 2  # on 1 MVA
        arrays["parent"] = lines.from_bus.to_numpy(dtype=np.int64)
        arrays["r_pu"] = (lines.r_ohm_per_km * per_unit).to_numpy()
        arrays["x_pu"] = (lines.x_ohm_per_km * per_unit).to_numpy()
    np.savez(path, **arrays)
