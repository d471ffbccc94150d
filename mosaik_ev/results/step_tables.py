"""The tables that have a time in each row. The long ones come in pieces."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.log import Log
from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.sources.unlinked import parked_at_start
from mosaik_ev.grid.limits import PHASE_NAMES
from mosaik_ev.plant.zones import FLEET
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.files import BLOCK_CELLS
from mosaik_ev.results.island_support import SUPPORT
from mosaik_ev.results.network import Extreme, step_blocks
from mosaik_ev.results.phases import phase_table
from mosaik_ev.results.vehicles import soc_of

Tables = Iterator[pd.DataFrame]


def steps(assessed: Assessment) -> Tables:
    recording, vehicles, network = assessed.recording, assessed.vehicles, assessed.network
    scenario, log, reserve = recording.scenario, recording.log, assessed.reserve
    buses, branches = scenario.network.bus_index, scenario.network.branch_labels
    limit_kw = recording.max_import_kw
    yield pd.DataFrame(
        {
            "time": scenario.clock.times,
            "import_kw": recording.import_kw,
            "load_kw": recording.load_kw,
            "load_forecast_kw": _load_forecast_kw(assessed),
            "feed_in_kw": recording.feed_in_kw,
            "foreign_kw": recording.foreign_kw,
            "ev_kw": vehicles.net_kw,
            "ev_charge_kw": vehicles.charge_kw,
            "ev_discharge_kw": vehicles.discharge_kw,
            "ev_uncontrolled_kw": vehicles.uncontrolled_kw,
            **assessed.units.steps,
            "losses_kw": np.where(recording.converged, recording.losses_kw, np.nan),
            "lost_load_kw": assessed.lost_kw,
            "lost_critical_kw": recording.lost_critical_kw,
            "net_load_kw": assessed.net_load_kw,
            "vm_min_pu": network.vm_min.per_step,
            "vm_min_bus": _where(network.vm_min, buses, np.nan),
            "vm_max_pu": network.vm_max.per_step,
            "vm_max_bus": _where(network.vm_max, buses, np.nan),
            "max_loading_percent": network.loading.per_step,
            "max_loading_element": _where(network.loading, branches, ""),
            "converged": recording.converged,
            "violating": network.violating,
            "violating_without_ev": network.violating_without_ev,
            "outage": reserve.outage,
            "import_price": scenario.prices.import_price,
            "export_price": scenario.prices.export_price,
            "cost": assessed.costs.per_step,
            "emissions_kg": assessed.costs.grid_kg + assessed.costs.units_kg,
            **_batteries(assessed),
            "satisfaction": vehicles.satisfaction,
            "reserve_kw": reserve.held_kw,
            "reserve_required_kw": reserve.required_kw,
            "emergency_reserve_kw": reserve.emergency_kw,
            **{f"{name}_kw": kw for name, kw in zip(SUPPORT, recording.support_kw.T, strict=True)},
            "correction_rounds": log.correction_rounds,
            "import_limit_kw": np.where(np.isinf(limit_kw), np.nan, limit_kw),
            "ev_kvar": scenario.fleet.total_kw(recording.vehicle_kvar),
            **{
                f"{key}_kvar": recording.unit_kvar[:, rows].sum(axis=1)
                for key, rows in scenario.units.rows.items()
            },
        }
    )


def schedule(assessed: Assessment) -> Tables:
    recording, fleet = assessed.recording, assessed.recording.scenario.fleet
    sessions, slots, delayed_kw = fleet.sessions, fleet.slots, recording.delayed_kw
    has_kvar = sessions.kvar_per_kw.any() or np.isfinite(sessions.rated_kva).any()
    defers, last_slot = sessions.deferred_kwh.any(), slots.last
    has_begun = (sessions.metered & sessions.has_open_ends & parked_at_start(sessions)).any()
    for span in step_blocks(fleet.steps, 5 * len(slots) // fleet.steps, BLOCK_CELLS):
        slot = fleet.slots_by_step(span)
        session = slots.session[slot]
        deferred_kwh = sessions.deferred_kwh[session] * (slot == last_slot[session])
        so_far_kwh = np.where(sessions.metered[session], recording.vehicle_kwh[slot], np.nan)
        yield pd.DataFrame(
            {
                "time": recording.scenario.clock.times[slots.step[slot]],
                "vehicle": sessions.vehicle[session],
                "session": sessions.number[session] + 1,
                "power_kw": recording.vehicle_kw[slot],
                "soc": soc_of(fleet, session, recording.vehicle_kwh[slot]),
            }
            | ({} if delayed_kw is None else {"delayed_kw": delayed_kw[slot]})
            | ({"reactive_kvar": recording.vehicle_kvar[slot]} if has_kvar else {})
            | ({"deferred_kwh": deferred_kwh} if defers else {})
            | ({"so_far_kwh": so_far_kwh} if has_begun else {})
        )


def devices(assessed: Assessment) -> Tables:
    recording, scenario = assessed.recording, assessed.recording.scenario
    units, count = scenario.units, scenario.clock.steps
    columns = assessed.units.columns(
        lambda own: {**own.kind.columns(own.after), **own.figures.devices}
    )
    forming = np.zeros((count, len(units)), dtype=bool)
    for step, islands in recording.islands.items():
        for forming_unit in islands.forming_units:
            if forming_unit.kind != FLEET:
                forming[step, units.row_of(forming_unit.kind, forming_unit.index)] = True
    yield pd.DataFrame(
        {
            "time": scenario.clock.times.repeat(len(units)),
            "device": np.tile(units.name, count),
            "kind": np.tile(units.each(lambda kind: kind.key, object), count),
            "power_kw": assessed.units.power_kw.ravel(),
            **{name: table.ravel() for name, table in columns.items()},
            "forming": forming.ravel(),
            "reactive_kvar": recording.unit_kvar.ravel(),
        }
    )


def phases(assessed: Assessment) -> Tables:
    yield phase_table(assessed.recording, assessed.phases)


def violations(assessed: Assessment) -> Tables:
    yield assessed.violations


def bus_vm_pu(assessed: Assessment) -> Tables:
    network = assessed.recording.scenario.network.whole
    rows = None if network.is_single_bus else assessed.recording.vm_pu.rows
    return _wide(assessed, network.bus_index.astype(str).tolist(), rows)


def branch_loading_percent(assessed: Assessment) -> Tables:
    labels = assessed.recording.scenario.network.branch_labels.tolist()
    return _wide(assessed, labels, assessed.recording.loading_percent.rows if labels else None)


def bus_phase_vm_pu(assessed: Assessment) -> Tables:
    buses = assessed.recording.scenario.network.whole.bus_index
    return _per_phase(assessed, [f"{bus} {p}" for bus in buses for p in PHASE_NAMES], "vm_pu")


def bus_unbalance_percent(assessed: Assessment) -> Tables:
    buses = assessed.recording.scenario.network.whole.bus_index
    return _per_phase(assessed, buses.astype(str).tolist(), "unbalance_percent")


def branch_phase_loading_percent(assessed: Assessment) -> Tables:
    labels = assessed.recording.scenario.network.branch_labels
    names = [f"{label} {phase}" for label in labels for phase in PHASE_NAMES]
    return _per_phase(assessed, names, "loading_percent")


def marginal_prices(assessed: Assessment) -> Tables:
    prices = assessed.recording.log.marginal_price
    names = assessed.recording.scenario.network.whole.bus_index.astype(str).tolist()
    if prices is None:
        return _wide(assessed, names, None)
    return _wide(assessed, names, lambda span: prices[span.start : span.stop, : len(names)])


def binding_limits(assessed: Assessment) -> Tables:
    binding = assessed.recording.log.binding
    yield pd.DataFrame(
        {
            "time": assessed.recording.scenario.clock.times[[limit.step for limit in binding]],
            "kind": np.array([limit.kind for limit in binding], dtype=object),
            "element": np.array([limit.element for limit in binding], dtype=object),
            "value_per_unit": np.array([limit.value_per_unit for limit in binding], dtype=float),
        }
    )


def foreign_loads(assessed: Assessment) -> Tables:
    scenario, foreign = assessed.recording.scenario, assessed.recording.foreign
    nothing = np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
    bus, p_kw, q_kvar = map(np.concatenate, zip(nothing, *foreign.values(), strict=True))
    step = [step for step, (buses, _, _) in foreign.items() for _ in buses]
    yield pd.DataFrame(
        {
            "time": scenario.clock.times[step],
            "bus": scenario.network.bus_index[bus],
            "bus_name": scenario.network.bus_names[bus],
            "power_kw": p_kw,
            "reactive_kvar": q_kvar,
        }
    )


def _wide(
    assessed: Assessment, names: Sequence[str], rows: Callable[[range], Floats] | None
) -> Tables:
    times = assessed.recording.scenario.clock.times
    for span in [range(0)] if rows is None else step_blocks(len(times), len(names), BLOCK_CELLS):
        values = np.zeros((0, len(names))) if rows is None else rows(span)
        table = pd.DataFrame(values, columns=names)
        table.insert(0, "time", times[span.start : span.stop])
        yield table


def _per_phase(assessed: Assessment, names: Sequence[str], field: str) -> Tables:
    recording, network = assessed.recording, assessed.recording.scenario.network
    if network.is_single_bus or not network.per_phase or not names:
        return _wide(assessed, [], None)
    return _wide(assessed, names, lambda span: getattr(recording.phases(span), field))


def _load_forecast_kw(assessed: Assessment) -> Floats:
    """Return the forecast of each step's load, as made at the start of that step."""
    scenario = assessed.recording.scenario
    if scenario.forecast.load.method == "exact":
        return assessed.recording.load_kw
    forecaster, steps = Forecaster(scenario, Log.of(scenario)), range(scenario.clock.steps)
    return np.array([forecaster.powers_kw(range(step, step + 1))[0][0] for step in steps])


def _where(extreme: Extreme, labels: Any, nowhere: Any) -> Any:
    return np.append(labels, nowhere)[np.where(np.isnan(extreme.per_step), -1, extreme.element)]


def _batteries(assessed: Assessment) -> dict[str, Any]:
    """Per step, how many vehicles are plugged in, and their state of charge at its end."""
    fleet = assessed.recording.scenario.fleet
    slots = fleet.slots
    soc = soc_of(fleet, slots.session, assessed.recording.vehicle_kwh)
    known = ~np.isnan(soc)
    step, soc = slots.step[known], soc[known]
    lowest, highest = np.full(fleet.steps, np.inf), np.full(fleet.steps, -np.inf)
    np.minimum.at(lowest, step, soc)
    np.maximum.at(highest, step, soc)
    count = np.bincount(step, minlength=fleet.steps)
    unknown = np.where(count > 0, 1.0, np.nan)
    use, stations = assessed.vehicles.points, assessed.recording.scenario.stations
    has_points = np.array([*(station.points is not None for station in stations), False])
    shares = has_points[fleet.sessions.station[slots.session]]  # several may take turns in a step
    in_use = fleet.total_kw(use.holding * shares)
    others = np.bincount(slots.step[~shares & (use.holding > 0)], minlength=fleet.steps)
    return {
        "vehicles_plugged": others + np.ceil(in_use - 1e-9).astype(np.int64),
        "points_in_use": in_use,
        "vehicles_waiting": fleet.total_kw(use.waiting),
        "soc_min": lowest * unknown,
        "soc_mean": np.bincount(step, soc, fleet.steps) / (count * unknown),
        "soc_max": highest * unknown,
    }
