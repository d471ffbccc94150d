"""Cutting the part that lies in the horizon out of vehicles' chains of stays and trips."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.fleet import step_spans
from mosaik_ev.devices.travel_energy import Chains, elapsed_share, targets_kwh, usual_kwh
from mosaik_ev.scenario.fleets.unlinked import passes_end


def linked_columns(
    chains: Chains, initial_kwh: Floats, clock: Clock
) -> tuple[Ints, dict[str, Any]]:
    """The rows that lie in the horizon, and their columns of `Stays`.

    `initial_kwh` is the vehicle's energy as the horizon begins, on each of its rows. Where it is
    NaN, the vehicle has met its targets before then.
    """
    target_kwh = targets_kwh(chains)
    wanted_kwh = np.maximum(target_kwh, chains.level_kwh)
    spans = step_spans(chains.arrival_h, chains.departure_h, clock.steps, clock.step_hours)
    rows = np.flatnonzero(spans[1] > 0)
    own = chains.select(rows)
    cut = passes_end(own.departure_h, clock)
    if clock.cyclic:
        start_kwh = _unmanaged_kwh(chains, wanted_kwh)[rows]
        ends = {
            "start_kwh": start_kwh,
            "target_kwh": np.where(cut, own.floor_kwh, target_kwh[rows]),
            "trip_kwh": np.where(cut, 0.0, own.trip_kwh),
            "wraps_from": np.full(len(rows), -1),
        }
        ends["wraps_from"][own.is_first] = np.flatnonzero(own.is_last)
    else:
        ends = _open_ends(chains, rows, own, target_kwh, initial_kwh[rows], clock)
        start_kwh = ends["start_kwh"]
    return rows, ends | {
        "previous": np.where(own.is_first, -1, np.arange(len(rows)) - 1),
        "arrival_h": own.arrival_h,
        "departure_h": own.departure_h,
        "min_kwh": np.where(own.is_first, np.minimum(own.floor_kwh, start_kwh), own.floor_kwh),
        "max_kwh": own.max_kwh,
        "wanted_kwh": wanted_kwh[rows],
        "stranded_below_kwh": own.floor_kwh,
    }


def _unmanaged_kwh(chains: Chains, wanted_kwh: Floats) -> Floats:
    """The energy at each arrival, or at the horizon's start, when all charge at once."""
    arrives_kwh, _ = usual_kwh(chains, wanted_kwh, wanted_kwh)
    before = replace(chains, departure_h=chains.arrival_h.clip(0))
    return before.charged_kwh(np.arange(len(chains)), arrives_kwh, wanted_kwh)


def _open_ends(
    chains: Chains, rows: Ints, own: Chains, target_kwh: Floats, given_kwh: Floats, clock: Clock
) -> dict[str, Any]:
    """Prorate by time the stays and trips that the horizon's start and end cut."""
    back_h = np.where(chains.is_last, np.inf, np.roll(chains.arrival_h, -1))
    trip_left_kwh = chains.trip_kwh * (1 - elapsed_share(chains.departure_h, back_h, 0))
    still_to_drive_kwh = np.where(chains.is_first[rows], 0.0, trip_left_kwh[rows - 1])
    driven_share = elapsed_share(own.departure_h, back_h[rows], clock.hours)
    cut = passes_end(own.departure_h, clock)
    trip_kwh = np.where(cut, 0.0, own.trip_kwh * np.where(own.is_last, driven_share, 1.0))

    arrives_kwh, leaves_kwh = usual_kwh(chains, target_kwh, chains.level_kwh)
    before = elapsed_share(own.arrival_h, own.departure_h, 0)
    usual_start_kwh = arrives_kwh[rows] + (leaves_kwh - arrives_kwh)[rows] * before
    initial_kwh = np.where(np.isnan(given_kwh), usual_start_kwh + still_to_drive_kwh, given_kwh)
    first_kwh = np.maximum(initial_kwh - still_to_drive_kwh, np.minimum(own.floor_kwh, initial_kwh))

    inside = replace(own, arrival_h=own.arrival_h.clip(0))
    start_kwh, _ = usual_kwh(inside, target_kwh[rows], first_kwh)
    later = np.where(cut, 1 - elapsed_share(inside.arrival_h, own.departure_h, clock.hours), 0.0)
    keep_kwh = np.zeros(len(rows))
    keep_kwh[own.is_last] = initial_kwh[own.is_first] + trip_kwh[own.is_last]
    return {
        "start_kwh": start_kwh,
        "target_kwh": target_kwh[rows] - np.maximum(target_kwh[rows] - start_kwh, 0) * later,
        "keep_kwh": np.minimum(keep_kwh, own.max_kwh),
        "trip_kwh": trip_kwh,
    }
