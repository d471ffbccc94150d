"""Rounds a pool's mixed plans, battery by battery, to what chargers with a minimum power can do."""

from typing import NamedTuple

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel
from mosaik_ev.optimization.model.whole_plans import SAME, Slots, Terms, best_plan, lowest_kwh

_LEVELS_PER_STEP = 10  # of the energy that a step at full power stores
_FEWEST_LEVELS, _MOST_LEVELS = 32, 400


class Rows(NamedTuple):
    """Limits on the pools' power. Step `s` has the rows `edges[s]` to `edges[s + 1]`."""

    edges: Ints
    slopes: Floats  # rows by pools
    headroom: Floats  # negative where a row is violated; it is kept up to date


class Tracking(NamedTuple):
    """Per slot, but for the error."""

    step: Ints
    pool: Ints
    penalty: Floats  # on the square of a step's error
    square: Floats  # the wear per kW squared
    error_kw: Floats  # per step, the rounded total less the relaxed; it is kept up to date


@kernel
def round_plans(
    turns: Ints,
    edges: Ints,
    slots: Slots,
    terms: Terms,
    start_kwh: Floats,
    least_kwh: Floats,
    tracking: Tracking,
    rows: Rows,
    power_kw: Floats,
) -> None:
    """Plan the batteries of `turns` again, within the rows, and so that they offset the error.

    A battery keeps its `power_kw` if the new plan would leave it below `least_kwh` in some slot.
    """
    for battery in turns:
        first, end = edges[battery], edges[battery + 1]
        own = _cut(slots, first, end)
        levels = _levels(own, start_kwh[battery])
        wished_kw, penalty = np.empty(end - first), np.empty(end - first)
        for k in range(first, end):
            _take(tracking, rows, k, -power_kw[k])
            penalty[k - first] = tracking.penalty[k] + tracking.square[k]
            offset_kw = -tracking.error_kw[tracking.step[k]]
            wished_kw[k - first] = offset_kw * tracking.penalty[k] / penalty[k - first]
            for sign, most_kw, floor_kw in (
                (1.0, own.charge_kw, own.least_charge_kw),
                (-1.0, own.discharge_kw, own.least_discharge_kw),
            ):
                fits_kw = _fits(tracking, rows, k, sign, most_kw[k - first])
                most_kw[k - first] = fits_kw if fits_kw >= floor_kw[k - first] else 0.0
        required_kwh = _required_kwh(own, terms.required_kwh[first:end])
        prices = Terms(
            terms.charge_price[first:end],
            terms.discharge_price[first:end],
            terms.energy_price[first:end],
            required_kwh,
        )
        plan = best_plan(own, prices, start_kwh[battery], wished_kw, penalty, levels, False)
        holds = True
        for k in range(first, end):
            holds &= plan[2, k - first] >= least_kwh[k] - SAME
        for k in range(first, end):
            power_kw[k] = plan[0, k - first] if holds else power_kw[k]
            _take(tracking, rows, k, power_kw[k])


@kernel
def plan_at_row_prices(
    turns: Ints,
    edges: Ints,
    slots: Slots,
    start_kwh: Floats,
    required_kwh: Floats,
    is_due: Bools,
    slot_price: Floats,
    row_price: Floats,
    tracking: Tracking,
    rows: Rows,
    power_kw: Floats,
) -> None:
    """Plan those of `turns` again that are due or add to a violated row, for the required energy.

    The rows may be violated. A kW costs its slot's and its rows' prices, and 1 more beyond a row.
    """
    for battery in turns:
        first, end = edges[battery], edges[battery + 1]
        price, must_move = np.zeros(end - first), is_due[battery]
        for k in range(first, end):
            for row in range(rows.edges[tracking.step[k]], rows.edges[tracking.step[k] + 1]):
                slope = rows.slopes[row, tracking.pool[k]]
                price[k - first] += slope * row_price[row]
                must_move |= rows.headroom[row] < -SAME and slope * power_kw[k] > 0
        if not must_move:
            continue
        own, fits_kw, ones = _cut(slots, first, end), np.empty(end - first), np.ones(end - first)
        for k in range(first, end):
            _take(tracking, rows, k, -power_kw[k])
            fits_kw[k - first] = _fits(tracking, rows, k, 1.0, slots.charge_kw[k])
        needs_kwh = _required_kwh(own, required_kwh[first:end])
        terms = Terms(
            price + slot_price[first:end], slot_price[first:end] - price, 0 * ones, needs_kwh
        )
        levels = _levels(own, start_kwh[battery])
        plan = best_plan(own, terms, start_kwh[battery], fits_kw, ones, levels, True)
        for k in range(first, end):
            power_kw[k] = plan[0, k - first]
            _take(tracking, rows, k, power_kw[k])


@kernel
def _levels(slots: Slots, start_kwh: float) -> int:
    step_kwh = max((slots.charge_kw * slots.gain_kwh_per_kw).max(), SAME)
    steps = (slots.full_kwh.max() - lowest_kwh(slots, start_kwh)) / step_kwh
    return int(min(max(_LEVELS_PER_STEP * steps, _FEWEST_LEVELS), _MOST_LEVELS))


@kernel
def _required_kwh(slots: Slots, required_kwh: Floats) -> Floats:
    """Raise each slot's required energy to the least from which the later ones can be reached."""
    required_kwh = required_kwh.copy()
    for k in range(len(required_kwh) - 1, 0, -1):
        gain = slots.gain_kwh_per_kw[k]
        tapered_kwh = required_kwh[k] - gain * slots.taper_kw[k]
        tapered_kwh /= 1 - gain * slots.taper_kw_per_kwh[k]
        before_kwh = max(required_kwh[k] - gain * slots.charge_kw[k], tapered_kwh)
        required_kwh[k - 1] = max(required_kwh[k - 1], before_kwh + slots.trip_kwh[k - 1])
    return required_kwh


@kernel
def _take(tracking: Tracking, rows: Rows, k: int, power_kw: float) -> None:
    step = tracking.step[k]
    tracking.error_kw[step] += power_kw
    for row in range(rows.edges[step], rows.edges[step + 1]):
        rows.headroom[row] -= rows.slopes[row, tracking.pool[k]] * power_kw


@kernel
def _fits(tracking: Tracking, rows: Rows, k: int, sign: float, most_kw: float) -> float:
    step = tracking.step[k]
    for row in range(rows.edges[step], rows.edges[step + 1]):
        slope = sign * rows.slopes[row, tracking.pool[k]]
        if slope > 0:
            most_kw = min(most_kw, max(rows.headroom[row], 0.0) / slope)
    return most_kw


@kernel
def _cut(slots: Slots, first: int, end: int) -> Slots:
    """Return one battery's slots, with its own copy of the power limits."""
    return Slots(
        slots[0][first:end].copy(),
        slots[1][first:end].copy(),
        slots[2][first:end],
        slots[3][first:end],
        slots[4][first:end],
        slots[5][first:end],
        slots[6][first:end],
        slots[7][first:end],
        slots[8][first:end],
        slots[9][first:end],
        slots[10][first:end],
        slots[11][first:end],
        slots[12][first:end],
        slots[13][first:end],
    )
