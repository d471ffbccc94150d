"""The devices whose power follows the voltage, as the power flow takes them.

Each function returns an inverter for every device that it is given, or None if none has a curve.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.units import Units
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.devices.vehicles.charging import Delivery
from mosaik_ev.devices.vehicles.queue import is_swapped
from mosaik_ev.grid.inverters import NO_CURVES, Inverters
from mosaik_ev.grid.load_management import LoadManagement, meters_of
from mosaik_ev.scenario.model import System


def of_vehicles(
    system: System, step: int, power_kw: Floats, share: Floats | None = None
) -> Inverters | None:
    """`share` is the part of the step in which each vehicle has a point, by default all it can."""
    return _of_chargers(system, step, power_kw, share) if system.fleets_have_curves else None


def of_stations(
    system: System, shared: Delivery, asked_kw: Floats, asked_kvar: Floats
) -> Inverters:
    """Return the vehicles' inverters under their stations' load management.

    `shared` is the step at nominal voltage, and `asked_kw` what the chargers would take.
    """
    fleet, slot = system.fleet, system.fleet.slots_at(shared.step)
    sessions, session = fleet.sessions, fleet.slots.session[slot]
    station, bus = sessions.station[session], sessions.bus[session]
    priority = sessions.priority[session]
    floor_kw = np.where(shared.power_kw > 0, *power_floors_kw(fleet, slot))
    floor_kw = np.minimum(floor_kw, np.abs(shared.power_kw))
    # As at nominal voltage, the last to arrive come first where a charger has a minimum power.
    group = station * len(slot) + np.unique(priority, return_inverse=True)[1]
    in_turn = np.isin(group, group[sessions.min_power_kw[session] > 0])
    lateness = np.argsort(np.argsort(-sessions.arrival_h[session], kind="stable"))
    keys = [priority, in_turn * lateness]
    if shared.done_h is not None and shared.share is not None:
        # A vehicle that finishes is reduced last, since the next one's power depends on it.
        swapped = is_swapped(fleet)[session]
        keys.insert(0, np.where(swapped, -shared.done_h, 0))
        ends = swapped & np.isfinite(shared.done_h)
        floor_kw *= ~(ends | (shared.share < fleet.slots.share[slot] - 1e-9))
        # The next one may be on another phase, where nothing would make it wait.
        floor_kw[ends & np.isin(station, station[sessions.phases[session] < 3])] = np.inf
    rank = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    stations = [(one.phase_kva, one.max_kw) for one in system.stations]
    phase_kva, total_kw = np.array(stations)[station].T
    on_l1, on_l2, on_l3 = system.network.phase_share[bus].T
    meter = meters_of(system.network, bus)
    managed = LoadManagement(meter, on_l1, on_l2, on_l3, rank, floor_kw, phase_kva, total_kw)
    chargers = _of_chargers(system, shared.step, asked_kw, shared.share)
    return replace(chargers, asked_kvar=asked_kvar, q_kvar=asked_kvar, managed=managed)


def _of_chargers(system: System, step: int, power_kw: Floats, share: Floats | None) -> Inverters:
    fleet, slot = system.fleet, system.fleet.slots_at(step)
    sessions, session = fleet.sessions, fleet.slots.session[slot]
    share = fleet.slots.share[slot] if share is None else share
    return Inverters.of(
        [system.fleets[number].curves for number in sessions.fleet[session]],
        bus=sessions.bus[session],
        is_vehicle=np.ones(len(slot), dtype=bool),
        asked_kw=power_kw,
        kvar_per_kw=sessions.kvar_per_kw[session],
        rated_kva=fleet.rated_kva(slot, share),
        charge_kw=share * sessions.max_charge_kw[session],
        discharge_kw=share * sessions.max_discharge_kw[session],
    )


def of_units(
    units: Units, step: int, power_kw: Floats, follows: Bools | bool = True
) -> Inverters | None:
    """`power_kw` is in each unit's own direction. A unit that forms a grid `follows` no curve."""
    if not units.have_curves:
        return None
    charge_kw, discharge_kw, rated_kva = np.hstack(
        [k.inverter_ratings(step) for k, _ in units.present]
    )
    return Inverters.of(
        np.where(
            follows, units.each(lambda kind: kind.curves, object), np.array(NO_CURVES)
        ).tolist(),
        bus=units.bus,
        is_vehicle=np.zeros(len(units), dtype=bool),
        asked_kw=units.sign * power_kw,
        kvar_per_kw=units.kvar_per_kw,
        rated_kva=rated_kva,
        charge_kw=charge_kw,
        discharge_kw=discharge_kw,
    )


def of_feed_in(system: System, step: int, share: Floats | None = None) -> Inverters | None:
    """The network's own static generators. `share` is the part that flows, per bus."""
    controls, own = system.controls, system.network.own
    if controls is None or controls.own is None or not controls.feed_in_curves.volt_var:
        return None
    rows = np.flatnonzero(own.table == "sgen")
    kva = controls.own.kva(controls.step[step : step + 1])[0, rows]
    kva, none = kva * (1 if share is None else share[own.bus[rows]]), np.zeros(len(rows))
    return Inverters.of(
        [controls.feed_in_curves] * len(rows),
        bus=own.bus[rows],
        is_vehicle=none > 0,
        asked_kw=kva.real,
        asked_kvar=kva.imag,
        kvar_per_kw=none,
        rated_kva=controls.own.rated_kva[rows] * (kva.real != 0),
        charge_kw=none,
        discharge_kw=none,
    )


def of_all(
    system: System, step: int, vehicle_kw: Floats, unit_kw: Floats, share: Floats | None = None
) -> Inverters | None:
    """Return those of the vehicles, then of the units, and then of the network's own feed-in."""
    vehicles, units = of_vehicles(system, step, vehicle_kw), of_units(system.units, step, unit_kw)
    return together(vehicles, units, of_feed_in(system, step, share))


def together(*parts: Inverters | None) -> Inverters | None:
    present = [part for part in parts if part is not None]
    return Inverters.joined(present) if present else None
