"""The sessions of [fleet.aggregate]: one battery, split equally among its buses."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.battery import storing_kw
from mosaik_ev.devices.placement import ALL_LOAD_BUSES, kvar_per_kw
from mosaik_ev.devices.vehicles.fleet import Driving
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.unlinked import battery_columns
from mosaik_ev.devices.vehicles.travel_tables import AggregateTable
from mosaik_ev.io.series import Kind


def aggregate_sessions(aggregate: AggregateTable, fleet: FleetReading) -> tuple[Sessions, Driving]:
    table, clock = fleet.table, fleet.inputs.clock
    if table.bus is None:
        bus = np.sort(fleet.choices(table.buses or ALL_LOAD_BUSES, "buses"))
    else:
        bus = fleet.own_buses(1)
    each = aggregate.vehicles / len(bus)
    bus = bus if aggregate.vehicles else bus[:0]

    def number(key: str, default: float = 0.0) -> float:
        return default if getattr(table, key) is None else float(getattr(table, key))

    most_kw = table.inverter_kw(table.power_factor)
    charge_kw = min(number("max_charge_kw"), most_kw)
    driving = _driving(aggregate, each, fleet)
    middle = min(max(0.5, table.soc_min), table.soc_max)
    soc_level = number("soc_initial", max(middle, number("soc_target")))
    soc_target = number("soc_target", min(table.soc_min, soc_level))
    soc_initial = soc_kept = soc_level
    soc_required = soc_target
    if clock.cyclic:  # a cycle has no end, and any plan for it can be raised to reach the target
        soc_kept, soc_required = 0.0, min(table.soc_min, soc_target)
    elif table.soc_initial is None and aggregate.vehicles:
        filling_kw = float(storing_kw(each * charge_kw, table.charge_efficiency))
        first, last = _behind_kwh(driving, filling_kw, clock) / (each * number("capacity_kwh"))
        soc_initial, soc_kept, soc_required = (
            max(soc - behind, min(table.soc_min, soc))
            for soc, behind in (
                (soc_level, first),
                (soc_level, max(first, last)),
                (soc_target, last),
            )
        )
    capacity_kwh = np.full(len(bus), each * number("capacity_kwh"))
    discharge_kw = min(number("max_discharge_kw"), most_kw)
    if table.v2g_share is not None:
        discharge_kw = table.v2g_share * (discharge_kw or charge_kw)
    names = [f"{fleet.name}-{part + 1}" for part in range(len(bus))]
    battery = battery_columns(table, capacity_kwh, np.array(soc_initial), np.array(soc_target))
    sessions = Sessions.of(
        len(bus),
        vehicle=fleet.name if len(bus) == 1 else names,
        fleet=fleet.index,
        bus=bus,
        wraps_from=np.arange(len(bus)) if clock.cyclic else -1,
        arrival_h=0.0,
        departure_h=clock.hours,
        never_leaves=True,
        wanted_kwh=capacity_kwh * max(soc_level, soc_target),
        keep_kwh=capacity_kwh * soc_kept,
        max_charge_kw=each * charge_kw,
        max_discharge_kw=each * discharge_kw,
        charge_efficiency=table.charge_efficiency,
        discharge_efficiency=table.discharge_efficiency,
        kvar_per_kw=kvar_per_kw(table.power_factor),
        rated_kva=each * table.rated_kva if table.rated_kva else np.inf,
        dispatches_kvar=table.dispatches_kvar,
        priority=table.priority,
        **battery | {"target_kwh": capacity_kwh * soc_required},
    )
    return sessions, driving


def _behind_kwh(driving: Driving, storing_kw: float, clock: Clock) -> Floats:
    """The driving energy that uncontrolled charging has not replaced at the start and at the end.

    The days before are taken to be like the horizon's own whole days. If the chargers cannot keep
    up with those, the energy is never replaced, so none of it may be left for after the end.
    """
    steps = round(clock.hours // 24 * 24 / clock.step_hours)
    net_kwh = driving.drain_kwh - storing_kw * driving.parked_share * clock.step_hours
    days_kwh = net_kwh[:steps]
    first, last = (
        np.cumsum(kwh[::-1]).max(initial=0) for kwh in (days_kwh, np.r_[days_kwh, net_kwh])
    )
    return np.array([first, last if days_kwh.sum() < 1e-6 else 0.0])


def _driving(aggregate: AggregateTable, vehicles: float, fleet: FleetReading) -> Driving:
    inputs, key = fleet.inputs, (*fleet.key, "aggregate")
    parked = inputs.series(aggregate.parked_share, Kind.FACTOR, (*key, "parked_share"), 0, 1)
    if aggregate.drain_kw is None:
        drain_kw = (1 - parked) * (aggregate.speed_kmh or 0.0) * (fleet.table.kwh_per_km or 0.0)
    else:
        drain_kw = inputs.series(aggregate.drain_kw, Kind.POWER, (*key, "drain_kw"), least=0)
    return Driving(parked, vehicles * drain_kw * inputs.clock.step_hours)
