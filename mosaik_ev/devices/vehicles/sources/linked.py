"""The part of each vehicle's chain of sessions and trips that lies in the horizon."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.vehicles.fleet import step_spans
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end, steady_kwh
from mosaik_ev.devices.vehicles.travel_energy import Chains, elapsed_share, targets_kwh, usual_kwh


@dataclass(frozen=True, eq=False)
class LinkedSessions:
    rows: Ints  # of the chains
    columns: dict[str, Any]  # of `Sessions`
    away_kwh: float = 0.0  # driven in the horizon by vehicles that have no session in it


def linked_sessions(
    chains: Chains,
    initial_kwh: Floats,
    clock: Clock,
    plugs: Bools | bool = True,
    backlog_kwh: Floats | float = 0.0,
    never_leaves: Bools | bool = False,
) -> LinkedSessions:
    """The sessions that lie in the horizon.

    `initial_kwh` is the vehicle's energy as the horizon begins, on each of its rows. Where it is
    NaN, the vehicle has what uncontrolled charging has left it with, less `backlog_kwh`. A row
    where `plugs` is false is parking without a charger, and joins the trips around it.

    A vehicle should end as full as it began. If it began on the road and `never_leaves` again, it
    should end as full as it left, because no next trip takes the place of the part already driven.
    """
    chains = replace(chains, storing_kw=chains.storing_kw * plugs, goal_kwh=chains.goal_kwh * plugs)
    target_kwh = targets_kwh(chains)
    wanted_kwh = np.maximum(target_kwh, chains.level_kwh)
    spans = step_spans(chains.arrival_h, chains.departure_h, clock.steps, clock.step_hours)
    rows = np.flatnonzero((spans[1] > 0) & plugs)
    own, away_kwh = chains.select(rows), 0.0
    if clock.cyclic:
        cut = passes_end(own.departure_h, clock)
        arrives_kwh, _ = usual_kwh(chains, wanted_kwh, wanted_kwh)
        ends = {
            "start_kwh": _uncontrolled_kwh(chains, wanted_kwh, arrives_kwh)[rows],
            "target_kwh": np.where(cut, own.floor_kwh, target_kwh[rows]),
            "trip_kwh": np.where(cut, 0.0, own.trip_kwh),
            "wraps_from": np.full(len(rows), -1),
        }
        ends["wraps_from"][own.is_first] = np.flatnonzero(own.is_last)
    else:
        earlier_kwh, inside_kwh, onward_kwh = _driven_kwh(chains, clock)
        approach_kwh, trip_kwh, away_kwh = _by_session(inside_kwh, chains, rows)
        arrives_kwh, _ = usual_kwh(chains, wanted_kwh, chains.level_kwh)
        alone_kwh = _uncontrolled_kwh(chains, wanted_kwh, arrives_kwh)
        run_in_kwh = np.maximum(alone_kwh - backlog_kwh, np.minimum(alone_kwh, chains.floor_kwh))
        start = _Start(initial_kwh[rows], run_in_kwh[rows], approach_kwh)
        earlier_kwh = np.bincount(chains.vehicle, earlier_kwh).astype(float)  # per vehicle
        refill_kwh = earlier_kwh[chains.vehicle] * never_leaves
        own_trips = replace(own, trip_kwh=trip_kwh)
        ends = _open_ends(own_trips, target_kwh[rows], refill_kwh[rows], start, clock)
        ends["held_back_kwh"] = (alone_kwh - run_in_kwh)[rows]
        ahead_kwh = run_in_kwh - steady_kwh(chains, arrives_kwh, wanted_kwh)
        ends["head_start_kwh"] = ahead_kwh.clip(0)[rows]
        ends["onward_kwh"] = _by_session(onward_kwh, chains, rows)[1]
    lowest_kwh = np.minimum(own.floor_kwh, ends["start_kwh"])
    columns = {
        "previous": np.where(own.is_first, -1, np.arange(len(rows)) - 1),
        "arrival_h": own.arrival_h,
        "departure_h": own.departure_h,
        "min_kwh": np.where(own.is_first, lowest_kwh, own.floor_kwh),
        "max_kwh": own.max_kwh,
        "wanted_kwh": wanted_kwh[rows],
        "stranded_below_kwh": own.floor_kwh,
    }
    return LinkedSessions(rows, ends | columns, away_kwh)


@dataclass(frozen=True, eq=False)
class _Start:
    """How vehicles begin. Each value is read at a vehicle's first session in the horizon."""

    given_kwh: Floats  # as the horizon begins, or NaN
    run_in_kwh: Floats  # at the session's first moment in the horizon
    approach_kwh: Floats  # driven between those two moments


def _uncontrolled_kwh(chains: Chains, wanted_kwh: Floats, arrives_kwh: Floats) -> Floats:
    """The energy at each arrival, or at the horizon's start, when all charge on arrival."""
    until_h = np.minimum(chains.arrival_h.clip(0) + chains.ready_hours, chains.departure_h)
    before = replace(chains, departure_h=until_h)
    return before.charged_kwh(np.arange(len(chains)), arrives_kwh, wanted_kwh)


def _driven_kwh(chains: Chains, clock: Clock) -> tuple[Floats, Floats, Floats]:
    """Each trip's parts before, in and after the horizon, by time, if that holds any of it."""
    back_h = np.where(chains.is_last, np.inf, np.roll(chains.arrival_h, -1))
    before, upto = (elapsed_share(chains.departure_h, back_h, at_h) for at_h in (0, clock.hours))
    has_left = chains.departure_h < clock.hours
    trip_kwh = chains.trip_kwh
    return (
        trip_kwh * before * (back_h > 0),
        trip_kwh * (upto - before),
        trip_kwh * (1 - upto) * has_left,
    )


def _by_session(driven_kwh: Floats, chains: Chains, rows: Ints) -> tuple[Floats, Floats, float]:
    """Assign driving energy to the sessions in `rows`.

    Returns what is driven before each that is its vehicle's first, what is driven after each, and
    the total of the vehicles that have none.
    """
    # The appended vehicle stands for "no such session", at either end.
    vehicle = np.append(chains.vehicle[rows], -1)
    latest = np.searchsorted(rows, np.arange(len(chains)), side="right") - 1
    follows = vehicle[latest] == chains.vehicle
    leads = ~follows & (vehicle[latest + 1] == chains.vehicle)
    return (
        np.bincount(latest[leads] + 1, driven_kwh[leads], len(rows)).astype(float),
        np.bincount(latest[follows], driven_kwh[follows], len(rows)).astype(float),
        float(driven_kwh[~follows & ~leads].sum()),
    )


def _open_ends(
    own: Chains, target_kwh: Floats, refill_kwh: Floats, start: _Start, clock: Clock
) -> dict[str, Any]:
    """A session that the horizon's end cuts requires the share of its energy up to then."""
    given = ~np.isnan(start.given_kwh)
    left_kwh = np.maximum(
        start.given_kwh - start.approach_kwh, np.minimum(own.floor_kwh, start.given_kwh)
    )
    first_kwh = np.where(given, left_kwh, start.run_in_kwh)
    initial_kwh = np.where(given, start.given_kwh, first_kwh + start.approach_kwh)

    inside = replace(own, arrival_h=own.arrival_h.clip(0))
    cut = passes_end(own.departure_h, clock)
    ready_h = own.departure_h - own.ready_hours
    later = np.where(cut, 1 - elapsed_share(inside.arrival_h, ready_h, clock.hours), 0.0)
    start_kwh, _ = usual_kwh(inside, target_kwh, first_kwh)

    # A vehicle that came home early on the day before the horizon begins full. If it comes home
    # late on the last evening, refilling it would cause a peak, so only steady charging is asked.
    arrives_kwh, leaves_kwh = usual_kwh(inside, np.maximum(target_kwh, own.level_kwh), first_kwh)
    paced_kwh = np.where(given, own.max_kwh, leaves_kwh - (leaves_kwh - arrives_kwh) * later)
    keep_kwh = np.zeros(len(own))
    keep_kwh[own.is_last] = initial_kwh[own.is_first] + (own.trip_kwh + refill_kwh)[own.is_last]
    return {
        "start_kwh": start_kwh,
        "target_kwh": target_kwh - np.maximum(target_kwh - start_kwh, 0) * later,
        "keep_kwh": np.minimum(keep_kwh, paced_kwh),
        "approach_kwh": start.approach_kwh,
        "trip_kwh": np.where(cut, 0.0, own.trip_kwh),
    }
