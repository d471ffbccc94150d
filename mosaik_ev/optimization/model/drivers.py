"""The required energy of each charging session, and how a shortage is shared among drivers."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.linear import Linear, Variables
from mosaik_ev.core.shortage import LEAST_NEED_KWH, Need, priority_weights
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.fleet_run import reachable_kwh
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles
from mosaik_ev.optimization.problem import end_energy_kwh, need_from_kwh


@dataclass(frozen=True, eq=False)
class Drivers:
    session: Ints
    missing: Variables  # at departure, leaving aside what the charger cannot reach
    evenly: Linear  # each priority's worst share missed, times its need
    by_priority: Linear  # the energy missed, weighted by rank
    in_turn: tuple[Linear, ...]  # what to minimise, in this order, in a shortage
    kept: tuple[Ints, Variables]  # the sessions with energy to keep, and what each lacks of it


def add_drivers(model: Model, vehicles: Vehicles) -> Drivers:
    fleet = model.problem.fleet
    sessions, last = fleet.sessions, fleet.slots.last
    present = fleet.slots.count > 0
    most_kwh = reachable_kwh(fleet)

    def falls_short(name: str, session: Ints, level_kwh: Floats) -> Variables:
        missing = model.variables(
            f"{name}_missing_kwh", 0, level_kwh[session], key=model.key(sessions.number[session])
        )
        places = zip(last[session], missing, level_kwh[session].tolist(), strict=True)
        model.require(name, (vehicles.after(k) + miss >= level for k, miss, level in places))
        return missing

    keeps = np.flatnonzero(present & (end_energy_kwh(sessions) > 0))
    kept = falls_short("end_energy", keeps, np.minimum(sessions.keep_kwh, most_kwh))
    model.shortfalls[Need.END_ENERGY] += kept.times(1)

    required_kwh = np.minimum(sessions.target_kwh, most_kwh)
    session = np.flatnonzero(present & (required_kwh > 0))
    missing = falls_short("target", session, required_kwh)
    model.shortfalls[Need.DRIVERS] += missing.times(1)

    need_kwh = (required_kwh - need_from_kwh(sessions))[session]
    # A vehicle that needs no energy is never discharged for another vehicle. An island may
    # discharge it for its load, and that loss must not set the worst share for all others.
    least_need_kwh = required_kwh[session] if model.zoning.islanded.any() else LEAST_NEED_KWH
    drained = missing.times(need_kwh <= LEAST_NEED_KWH)
    need_kwh = np.where(need_kwh > LEAST_NEED_KWH, need_kwh, least_need_kwh)
    levels, rank = np.unique(sessions.priority[session], return_inverse=True)
    worst = model.variables("worst_share_missed", np.zeros(len(levels)), np.inf)
    model.require(
        "share_missed",
        (
            miss <= need * worst[r]
            for miss, need, r in zip(missing, need_kwh.tolist(), rank, strict=True)
        ),
    )
    evenly = worst.times(np.bincount(rank, need_kwh, len(levels)))
    by_priority = missing.times(priority_weights(sessions.priority[session], bool(fleet.swaps)))
    in_turn = (drained, by_priority, evenly) if len(levels) > 1 else (evenly, by_priority)
    return Drivers(session, missing, evenly, by_priority, in_turn, (keeps, kept))


def add_satisfaction(model: Model, fleet: Fleet, uncontrolled_kw: Floats) -> None:
    """Require `1 - |power - uncontrolled power| / (2 x rated power) >= min_satisfaction`."""
    least = model.problem.dispatch.min_satisfaction
    if not least:
        return
    allowed_kw = 2 * fleet.rated_kw * (1 - least)
    beyond = model.variables("dissatisfaction_kw", np.zeros(model.steps), np.inf)
    model.shortfalls[Need.SATISFACTION] += beyond.times(1)
    model.require(
        "satisfaction",
        (
            sign * (model.vehicle_kw[step] - wished_kw) <= allowed_kw + beyond[step]
            for step, wished_kw in enumerate(uncontrolled_kw.tolist())
            for sign in (1, -1)
        ),
    )
