"""Ride-through: keep enough energy to supply the critical load if an outage begins in any step.

For each starting step the model has a small island plan, which draws on the energy that the real
plan holds at that time.
"""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.linear import Sums
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.block import Block, whole_steps
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.grid.power_flow import OperatingPoints, power_flow_for
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles, energy_before, require_floor
from mosaik_ev.plant.zones import lay_out

_LOSS_MARGIN = 2  # sources far from the grid-forming unit can cause more losses than it does


def add_ride_through(
    model: Model,
    demand: Demand,
    vehicles: Vehicles,
    units: Sequence[Block],
) -> Ints:
    """Add the ride-through constraints, and return the starting step of each.

    A key is `start x length + steps since the start`.
    """
    problem = model.problem
    length = whole_steps(problem.dispatch.ride_through_hours, model.hours)
    if not length or problem.off_grid:
        return np.zeros(0, dtype=np.int64)
    start, since = np.divmod(np.arange(model.steps * length), length)
    keys = np.flatnonzero((start + since < model.steps) & ~model.zoning.in_outage[start])
    _refuse_several_islands(model, demand)
    need_kw, can_form = _island_need_kw(model, demand)
    keys = keys[need_kw[(start + since)[keys]] > 0]
    support = Sums(model.steps * length)
    backups = [unit.backup(start[keys], since[keys]) for unit in units if unit.backup and can_form]
    if can_form:
        _draw_on_vehicles(model, vehicles, keys, length, support)
    lacking = model.variables("ride_through_lacks_kw", 0, need_kw[(start + since)[keys]])
    model.shortfalls[Need.RIDE_THROUGH] += lacking.times(model.hours)
    standby = [sum(given[row] for given in backups) for row in range(len(keys))]
    places = zip(keys.tolist(), standby, lacking, lacking.upper.tolist(), strict=True)
    model.require(
        "ride_through", (support[key] + firm + lack >= need for key, firm, lack, need in places)
    )
    return np.asarray(start[keys])


def _refuse_several_islands(model: Model, demand: Demand) -> None:
    """The island plan has one power balance, so it would let one island supply another."""
    problem, sessions = model.problem, model.problem.fleet.sessions
    critical = np.flatnonzero(demand.critical_kw.any(axis=0))
    sources = [sessions.bus[sessions.max_discharge_kw > 0], problem.units.bus, problem.feed_in.bus]
    zones = find_zones(problem.network, Topology(connected=False))
    islands = np.unique(zones[np.concatenate([critical, *sources])])
    if len(critical) and (count := int((islands > 0).sum())) > 1:
        raise InputError(
            f"dispatch.ride_through_hours: without the connection, the critical load and its "
            f"sources are in {count} separate islands, and energy can be held for only one. "
            "Plan each part of the network in a scenario of its own, or remove the key."
        )


def _island_need_kw(model: Model, demand: Demand) -> tuple[Floats, bool]:
    """Return critical load plus losses less renewables per step, and whether an island can form."""
    problem = model.problem
    everyone = np.flatnonzero(problem.fleet.sessions.max_discharge_kw > 0)
    running = np.ones(len(problem.units), dtype=bool)
    layout = lay_out(problem, Topology(connected=False), None, running, everyone)
    critical_kw = demand.critical_kw.sum(axis=1)
    if not layout.forming_units:
        return critical_kw, False
    points = OperatingPoints(demand.critical_kw, demand.critical_kvar)
    flows = power_flow_for(problem.network, layout.topology).solve(points, fallback=False)
    losses_kw = np.where(flows.converged, flows.losses_kw.sum(axis=1), critical_kw)
    free_kw = problem.loads.total_kw - problem.base_net_load_kw
    return np.where(
        critical_kw > 0, critical_kw + _LOSS_MARGIN * losses_kw - free_kw.clip(0), 0
    ), True


def _draw_on_vehicles(
    model: Model, vehicles: Vehicles, keys: Ints, length: int, support: Sums
) -> None:
    """Count the vehicles that are plugged in as the outage begins, down to their energy floor."""
    problem = model.problem
    sessions, slots = problem.fleet.sessions, problem.fleet.slots
    slot = np.repeat(vehicles.giving, length)
    since = np.tile(np.arange(length), len(vehicles.giving))
    key = slots.step[slot] * length + since
    wanted = (slot + since <= slots.last[slots.session[slot]]) & np.isin(key, keys)
    slot, since, key = slot[wanted], since[wanted], key[wanted]
    given = model.variables("vehicle_ride_through_kw", 0, slots.discharge_kw[slot + since])
    support.add(key, given)
    drawn = Sums(len(slots))
    drawn.add(slot, given, sessions.stored_per_kw(model.hours, slots.session[slot])[1])

    session = slots.session[drawn.used]
    floor_kwh = np.maximum(
        problem.per_session("island_discharge_soc") * sessions.capacity_kwh, sessions.min_kwh
    )[session]
    usable = model.variables("vehicle_usable_kwh", 0, drawn.upper[drawn.used])
    places = zip(usable, drawn.used.tolist(), strict=True)
    model.require("vehicle_ride_through", (kwh == drawn[k] for kwh, k in places))
    before = energy_before(model, vehicles, drawn.used)
    require_floor(model, "ride_through_floor", before, floor_kwh, when=usable, less=1)
