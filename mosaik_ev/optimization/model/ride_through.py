"""Ride-through: keep enough energy to supply the critical load if an outage begins in any step.

For each starting step the model has a small island plan, which draws on the energy that the real
plan holds at that time. The last outage begins as the plan ends, so the reserve is handed on whole.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.linear import Sums, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.block import Block, whole_steps
from mosaik_ev.devices.loads.profiles import CriticalLoad
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.grid.power_flow import OperatingPoints, power_flow_for
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles, energy_before, require_floor
from mosaik_ev.plant.window import critical_load
from mosaik_ev.plant.zones import lay_out

_LOSS_MARGIN = 2  # sources far from the grid-forming unit can cause more losses than it does


def add_ride_through(model: Model, vehicles: Vehicles, units: Sequence[Block]) -> Ints:
    """Add the ride-through constraints, and return the starting step of each.

    A key is `start x length + steps since the start`.
    """
    problem = model.problem
    length = whole_steps(problem.dispatch.ride_through_hours, model.hours)
    if not length or problem.off_grid:
        return np.zeros(0, dtype=np.int64)
    start, since = np.divmod(np.arange((model.steps + 1) * length), length)
    keys = np.flatnonzero(~model.zoning.in_outage[start.clip(max=model.steps - 1)])
    load = critical_load(problem, np.arange(model.steps + length))
    _refuse_several_islands(model, load)
    need_kw, can_form = _island_need_kw(model, load)
    keys = keys[need_kw[(start + since)[keys]] > 0]
    support = Sums(len(start))
    backups = [unit.backup(start[keys], since[keys]) for unit in units if unit.backup and can_form]
    if can_form:
        _count_vehicles(model, vehicles, keys, length, support)
    lacking = model.variables("ride_through_lacks_kw", 0, need_kw[(start + since)[keys]])
    model.shortfalls[Need.RIDE_THROUGH] += lacking.times(model.hours)
    standby = [sum(given[row] for given in backups) for row in range(len(keys))]
    places = zip(keys.tolist(), standby, lacking, lacking.upper.tolist(), strict=True)
    model.require(
        "ride_through", (support[key] + firm + lack >= need for key, firm, lack, need in places)
    )
    return np.asarray(start[keys])


def _refuse_several_islands(model: Model, load: CriticalLoad) -> None:
    """The island plan has one power balance, so it would let one island supply another."""
    problem, sessions = model.problem, model.problem.fleet.sessions
    critical = np.flatnonzero(load.p_kw.any(axis=0))
    sources = [sessions.bus[sessions.max_discharge_kw > 0], problem.units.bus, problem.feed_in.bus]
    zones = find_zones(problem.network, Topology(connected=False))
    islands = np.unique(zones[np.concatenate([critical, *sources])])
    if len(critical) and (count := int((islands > 0).sum())) > 1:
        raise InputError(
            f"dispatch.ride_through_hours: without the connection, the critical load and its "
            f"sources are in {count} separate islands, and energy can be held for only one. "
            "Plan each part of the network in a scenario of its own, or remove the key."
        )


def _island_need_kw(model: Model, load: CriticalLoad) -> tuple[Floats, bool]:
    """Return critical load plus losses less renewables per step, and whether an island can form."""
    problem = model.problem
    everyone = np.flatnonzero(problem.fleet.sessions.max_discharge_kw > 0)
    running = np.ones(len(problem.units), dtype=bool)
    layout = lay_out(problem, Topology(connected=False), None, running, everyone)
    critical_kw = load.p_kw.sum(axis=1)
    if not layout.forming_units:
        return critical_kw, False
    points = OperatingPoints(load.p_kw, load.q_kvar)
    flows = power_flow_for(problem.network, layout.topology).solve(points, fallback=False)
    losses_kw = np.where(flows.converged, flows.losses_kw.sum(axis=1), critical_kw)
    need_kw = critical_kw + _LOSS_MARGIN * losses_kw - load.renewable_kw.clip(0)
    return np.where(critical_kw > 0, need_kw, 0), True


def _count_vehicles(
    model: Model, vehicles: Vehicles, keys: Ints, length: int, support: Sums
) -> None:
    """Count the vehicles that are plugged in as the outage begins, down to their energy floor."""
    problem = model.problem
    sessions, slots = problem.fleet.sessions, problem.fleet.slots
    floor_kwh = np.maximum(
        problem.per_session("island_discharge_soc") * sessions.capacity_kwh, sessions.min_kwh
    )

    def draw(name: str, slot: Ints, offset: int, energy: Callable[[Ints], Variables]) -> None:
        """Add the outages that begin `offset` steps after these slots do, with that `energy`."""
        slot, since = np.repeat(slot, length), np.tile(np.arange(length), len(slot))
        key = (slots.step[slot] + offset) * length + since
        most_kw = _discharge_kw(problem.fleet, slot, since + offset)
        wanted = (most_kw > 0) & np.isin(key, keys)
        slot, given = slot[wanted], model.variables(f"{name}_kw", 0, most_kw[wanted])
        support.add(key[wanted], given)
        drawn = Sums(len(slots))
        drawn.add(slot, given, sessions.stored_per_kw(model.hours, slots.session[slot])[1])
        usable = model.variables(f"{name}_usable_kwh", 0, drawn.upper[drawn.used])
        places = zip(usable, drawn.used.tolist(), strict=True)
        model.require(name, (kwh == drawn[k] for kwh, k in places))
        least_kwh = floor_kwh[slots.session[drawn.used]]
        require_floor(model, f"{name}_floor", energy(drawn.used), least_kwh, when=usable, less=1)

    def energy_after(slot: Ints) -> Variables:
        return vehicles.energy.take(vehicles.energy_of[slot])

    draw("vehicle_ride_through", vehicles.giving, 0, partial(energy_before, model, vehicles))
    at_end = vehicles.giving[slots.step[vehicles.giving] == model.steps - 1]
    draw("vehicle_last_ride_through", at_end, 1, energy_after)


def _discharge_kw(fleet: Fleet, slot: Ints, later: Ints) -> Floats:
    """Return the discharge limit `later` steps after each slot, in the same session.

    Past the last step, that step's limit holds until the vehicle leaves.
    """
    sessions, slots = fleet.sessions, fleet.slots
    session, step = slots.session[slot], slots.step[slot] + later
    last = slots.last[session]
    until_h = np.where(sessions.never_leaves, np.inf, np.minimum(sessions.ready_h, sessions.done_h))
    beyond = (until_h[session] / fleet.step_hours - step).clip(0, 1)
    share = np.where(slot + later <= last, 1.0, beyond)
    return np.asarray(slots.discharge_kw[np.minimum(slot + later, last)] * share)
