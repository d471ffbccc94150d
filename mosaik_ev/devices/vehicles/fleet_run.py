"""A fleet simulated over the whole horizon, without the network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW
from mosaik_ev.devices.vehicles.charging import Batteries, Rule, arrival_kwh, charging_to
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.spans import deliver_span, every_span, takes_spans


@dataclass(frozen=True, eq=False)
class FleetRun:
    """The result of simulating a fleet over the whole horizon, without the network."""

    power_kw: Floats  # per slot
    after_kwh: Floats  # per slot
    departure_kwh: Floats  # per session
    done_h: Floats  # per session


def simulate(fleet: Fleet, command: Floats | Rule, done_kwh: Floats | None = None) -> FleetRun:
    """Simulate a fleet over the whole horizon, with every bus energised.

    `command` is a rule, or a power in kW per slot. `done_kwh` is the energy per slot at which a
    vehicle gives up its point at a swapping station; the default is its `wanted_kwh`. Returns the
    delivered power and the batteries' energy.
    """
    batteries = Batteries(fleet)
    power_kw, after_kwh = np.zeros((2, len(fleet.slots)))
    if takes_spans(fleet):
        for span in every_span(fleet):
            made = deliver_span(batteries, span, command)
            power_kw[made.slot], after_kwh[made.slot] = made.power_kw, made.after_kwh
    else:
        steps = np.flatnonzero(np.bincount(fleet.slots.step)).tolist()
        for slot, delivery in batteries.follow(command, steps, done_kwh):
            power_kw[slot], after_kwh[slot] = delivery.power_kw, delivery.after_kwh
    return FleetRun(power_kw, after_kwh, batteries.energy_kwh, batteries.done_h)


def done_kwh_of(fleet: Fleet, power_kw: Floats) -> Floats:
    """Return the `done_kwh` per slot that makes vehicles finish after their last planned power."""
    slots, runs = fleet.slots, np.cumsum(np.abs(power_kw) > ROUNDING_KW)
    return np.where(runs[slots.last[slots.session]] > runs, np.inf, 0.0)


def uncontrolled(fleet: Fleet) -> FleetRun:
    return simulate(fleet, charging_to(fleet, fleet.sessions.wanted_kwh))


def unreachable_kwh(fleet: Fleet) -> Floats:
    """Per session, the part of its target that its charger cannot deliver even at full power."""
    missing_kwh = np.maximum(fleet.sessions.target_kwh - reachable_kwh(fleet), 0)
    return np.where(fleet.slots.count > 0, missing_kwh, 0.0)


def reachable_kwh(fleet: Fleet) -> Floats:
    """Per session, the most that its battery can hold at departure.

    Queues, dimming, ready-by times and shared limits are ignored: they are not the charger's.
    A generated session keeps its ready-by time, because some are drawn too short for it.
    """
    never_h = np.full(len(fleet.sessions), np.inf)
    sessions = replace(fleet.sessions, plugged_h=fleet.sessions.arrival_h, done_h=never_h)
    sessions = replace(sessions, ready_hours=sessions.ready_hours * (sessions.generated > 0))
    alone = Fleet(sessions, fleet.steps, fleet.step_hours, fleet.driving)
    most_kwh = simulate(alone, charging_to(alone, sessions.max_kwh)).departure_kwh
    wraps = np.flatnonzero(sessions.wraps_from >= 0)
    if len(wraps):  # start again with the most energy that the end of the cycle can leave
        start_kwh, last = sessions.start_kwh.copy(), sessions.wraps_from[wraps]
        start_kwh[wraps] = arrival_kwh(alone, last, most_kwh[last])
        alone = replace(alone, sessions=replace(sessions, start_kwh=start_kwh))
        most_kwh = simulate(alone, charging_to(alone, sessions.max_kwh)).departure_kwh
    return most_kwh


def side_by_side(fleets: Sequence[Fleet]) -> Fleet:
    """Join the fleets of several runs into one. Each keeps stations of its own."""
    first, stations = fleets[0], len(fleets[0].station_max_kw)
    sizes = [len(fleet.sessions) for fleet in fleets]
    sessions = Sessions.join([fleet.sessions for fleet in fleets])
    moved = np.repeat(np.arange(len(fleets)) * stations, sizes) * (sessions.station >= 0)
    return replace(
        first,
        sessions=replace(sessions, station=sessions.station + moved),
        driving={
            int(offset) + number: driving
            for offset, fleet in zip(np.cumsum(sizes) - sizes, fleets, strict=True)
            for number, driving in fleet.driving.items()
        },
        station_max_kw=np.tile(first.station_max_kw, len(fleets)),
        station_phase_kva=np.tile(first.station_phase_kva, len(fleets)),
        swaps=tuple(
            replace(swap, station=swap.station + run * stations)
            for run in range(len(fleets))
            for swap in first.swaps
        ),
    )
