"""Sessions that are not linked by trips, and how the horizon's ends cut or wrap them."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.vehicles.fleet import step_spans
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.table import FleetTable
from mosaik_ev.devices.vehicles.travel_energy import Chains, elapsed_share, tapered_kwh


def battery_columns(
    table: FleetTable, capacity_kwh: Floats, soc_arrival: Floats, soc_target: Floats
) -> dict[str, Any]:
    """A session's energies. Its band widens to include its arrival and its target."""
    return {
        "capacity_kwh": capacity_kwh,
        "start_kwh": capacity_kwh * soc_arrival,
        "target_kwh": capacity_kwh * soc_target,
        "min_kwh": capacity_kwh * np.minimum(soc_arrival, soc_target).clip(max=table.soc_min),
        "max_kwh": capacity_kwh * np.maximum(soc_arrival, soc_target).clip(min=table.soc_max),
    }


def onto_horizon(sessions: Sessions, clock: Clock) -> Sessions:
    """Prorate the required energy of the sessions that the horizon cuts.

    A session has already received the share that matches its time before the horizon, and requires
    only the share up to the horizon's end. On a cyclic horizon it continues at the start instead.
    """
    inside = (
        step_spans(sessions.arrival_h, sessions.departure_h, clock.steps, clock.step_hours)[1] > 0
    )
    sessions = replace(
        sessions, target_kwh=np.where(inside, sessions.target_kwh, sessions.start_kwh)
    )
    if clock.cyclic:
        return _wrapped(
            sessions, np.flatnonzero(inside & passes_end(sessions.departure_h, clock)), clock
        )
    need_kwh = np.maximum(sessions.target_kwh - sessions.start_kwh, 0)
    times_h = sessions.arrival_h, sessions.departure_h - sessions.ready_hours
    before, after = elapsed_share(*times_h, 0), 1 - elapsed_share(*times_h, clock.hours)
    return replace(
        sessions,
        start_kwh=sessions.start_kwh + need_kwh * before,
        target_kwh=sessions.target_kwh - need_kwh * after,
    )


def after_uncontrolled(sessions: Sessions, backlog_kwh: Floats | float, clock: Clock) -> Sessions:
    """Return `onto_horizon` for sessions that have charged uncontrolled since their arrival.

    Stations and dimming have kept `backlog_kwh` from them.
    """
    if clock.cyclic:
        return onto_horizon(sessions, clock)
    is_parked, arrives_kwh = parked_at_start(sessions), sessions.start_kwh
    alone_kwh = np.where(is_parked, uncontrolled_kwh(sessions, 0), arrives_kwh)
    start_kwh = np.maximum(alone_kwh - backlog_kwh, arrives_kwh)
    from_h = np.where(is_parked, 0.0, sessions.arrival_h)
    from_start = onto_horizon(replace(sessions, start_kwh=start_kwh, arrival_h=from_h), clock)
    ahead_kwh = (start_kwh - steady_kwh(sessions, arrives_kwh, sessions.wanted_kwh)).clip(0)
    return replace(
        from_start,
        arrival_h=sessions.arrival_h,
        held_back_kwh=alone_kwh - start_kwh,
        head_start_kwh=ahead_kwh,
    )


def parked_at_start(sessions: Sessions) -> Bools:
    return (sessions.arrival_h < 0) & (sessions.departure_h > 0)


def steady_kwh(own: Chains | Sessions, arrives_kwh: Floats, wanted_kwh: Floats) -> Floats:
    """The energy at the horizon's start, when all charge at an even pace until they leave."""
    share = elapsed_share(own.arrival_h, own.departure_h - own.ready_hours, 0)
    return np.asarray(arrives_kwh + (wanted_kwh - arrives_kwh).clip(0) * share)


def uncontrolled_kwh(sessions: Sessions, at_h: Floats | float) -> Floats:
    """The energy at a moment, after charging at full power from arrival to the ready-by time."""
    hours = (sessions.ready_h.clip(max=at_h) - sessions.arrival_h).clip(0)
    gain_kwh = sessions.stored_kwh(sessions.max_charge_kw, hours)
    full_kwh = tapered_kwh(
        sessions.start_kwh, gain_kwh, sessions.taper_knee_kwh, sessions.taper_fall_per_kwh
    )
    return np.maximum(sessions.start_kwh, np.minimum(full_kwh, sessions.wanted_kwh))


def passes_end(departure_h: Floats, clock: Clock) -> Any:
    return departure_h > clock.hours + 1e-6 * clock.step_hours


def _wrapped(sessions: Sessions, heads: Any, clock: Clock) -> Sessions:
    """Continue the sessions `heads` at the start, in new last rows that keep others' numbers."""
    tails = sessions.select(heads)
    tails = replace(tails.earlier_by(clock.hours), start_kwh=uncontrolled_kwh(tails, clock.hours))
    whole = Sessions.join([sessions, tails])
    whole.target_kwh[heads] = whole.min_kwh[heads]
    whole.wraps_from[len(sessions) :] = heads
    return whole
