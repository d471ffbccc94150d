"""Each battery's cheapest plan with a taper, quadratic wear, priced shortfalls or a cycle.

This is dynamic programming, backwards in time. The least cost from a slot onwards is convex in the
battery's energy, and its slope is piecewise linear. A *curve* lists the corners of that slope, with
a row for the energy, the slope, and the energy after the slot that is best from there.
"""

from typing import NamedTuple

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel
from mosaik_ev.optimization.model.whole_plans import Slots

OPEN, CLOSED, NO_EMPTIER = range(3)  # how a battery's end is tied to its start
_KWH, _SLOPE, _AFTER = range(3)
_ROUNDING_KWH = 1e-7
_STEEP = 1e9
_MOST_CLOSINGS = 40


class Chains(NamedTuple):
    """Per battery: where its slots begin, the range of its first energy, and its kind of end."""

    edges: Ints
    least_start_kwh: Floats
    most_start_kwh: Floats
    ending: Ints

    def select(self, rows: Ints | slice, edges: Ints) -> "Chains":
        starts_kwh = self.least_start_kwh[rows], self.most_start_kwh[rows]
        return Chains(edges, *starts_kwh, self.ending[rows])


class Offers(NamedTuple):
    """Per slot: prices of the power at the plug, and limits on the energy after the slot."""

    buy: Floats  # per kW
    sell: Floats
    square: Floats  # per kW squared
    pull: Floats  # per squared kWh by which the gain differs from `near_kwh`
    near_kwh: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats
    levels_kwh: Floats  # a row for each energy that is wished for
    level_prices: Floats  # per kWh below it


@kernel
def cheapest_plans(
    chains: Chains, slots: Slots, offers: Offers, gain_kwh: Floats, start_kwh: Floats, cost: Floats
) -> None:
    """Fill in the energy gained in each slot, and each battery's first energy and least cost.

    The cost is infinite if the limits cannot be kept. Where it pays to buy and sell at once, a
    slot is priced along its chord, so the cost is a lower bound. The pull is not a part of it.

    A cycle's closing equation gets a multiplier, which is found by cutting planes. The plan is the
    mix of the two best that closes the cycle.
    """
    work = [np.empty((3, 64)), np.empty((3, 64)), np.empty((3, 4096))]
    for battery in range(len(cost)):
        first, end = chains.edges[battery], chains.edges[battery + 1]
        starts = chains.least_start_kwh[battery], chains.most_start_kwh[battery]
        own = gain_kwh[first:end]
        value, start, open_kwh = _plan(slots, offers, first, starts, 0.0, work, own)
        cost[battery], start_kwh[battery], ending = value, start, chains.ending[battery]
        is_closed = abs(open_kwh) < _ROUNDING_KWH or (ending == NO_EMPTIER and open_kwh < 0)
        if ending == OPEN or is_closed or value == np.inf:
            continue
        other = np.empty(end - first)
        sign = np.sign(open_kwh)
        near, far = (value, start, open_kwh), (0.0, 0.0, 0.0)
        far = _plan(slots, offers, first, starts, sign * _STEEP, work, other)
        if sign * far[2] > _ROUNDING_KWH:
            cost[battery] = np.inf
            continue
        tried = np.empty(end - first)
        for _ in range(_MOST_CLOSINGS):
            price = (far[0] - near[0]) / (near[2] - far[2])
            if sign * price <= 0:
                break
            new = _plan(slots, offers, first, starts, price, work, tried)
            cost[battery] = max(cost[battery], new[0] + price * new[2])
            if near[0] + price * near[2] - cost[battery] < 1e-9 * (1 + abs(near[0])):
                break
            if sign * new[2] > _ROUNDING_KWH:
                near = new
                _mix(own, tried, 1.0)
            else:
                far = new
                _mix(other, tried, 1.0)
        share = min(near[2] / (near[2] - far[2]), 1.0)
        _mix(own, other, share)
        start_kwh[battery] = near[1] + share * (far[1] - near[1])


@kernel
def _mix(own: Floats, other: Floats, share: float) -> None:
    for index in range(len(own)):
        own[index] += share * (other[index] - own[index])


@kernel
def _plan(
    slots: Slots,
    offers: Offers,
    first: int,
    starts: tuple[float, float],
    end_price: float,
    work: list[Floats],
    gain_kwh: Floats,
) -> tuple[float, float, float]:
    """Plan one battery. Return its cost, its first energy, and how far that is above its last."""
    count = len(gain_kwh)
    curve, other, policies = work[0], work[1], work[2]
    edges = np.zeros(count + 1, np.int64)
    curve[_KWH, 0], curve[_KWH, 1], size = -_STEEP, _STEEP, 2
    curve[_SLOPE, 0] = curve[_SLOPE, 1] = -end_price
    for back in range(count):
        k = first + count - 1 - back
        if curve.shape[1] < 3 * size + 32:
            work[0], work[1] = curve, other = _widened(curve), _widened(other)
        shift_kwh = slots.trip_kwh[k] if back else 0.0
        size = _clip(curve, size, shift_kwh, offers.floor_kwh[k], offers.ceiling_kwh[k], other)
        for row in range(len(offers.levels_kwh)):
            if offers.level_prices[row, k] > 0:
                level = offers.levels_kwh[row, k], offers.level_prices[row, k]
                size = _price_level(other, size, level, curve)
                curve, other = other, curve
        offer = _offer(slots, offers, k)
        size = _add_slot(other, size, offer, curve)
        if slots.taper_kw_per_kwh[k] > 0 and offer[0] > 0:
            gain = slots.gain_kwh_per_kw[k]
            line = gain * slots.taper_kw[k], 1 - gain * slots.taper_kw_per_kwh[k]
            size = _taper(curve, size, offer, line, other)
            curve, other = other, curve
        edges[back + 1] = edges[back] + size
        while policies.shape[1] < edges[back + 1]:
            work[2] = policies = _widened(policies)
        for index in range(size):
            policies[_KWH, edges[back] + index] = curve[_KWH, index]
            policies[_AFTER, edges[back] + index] = curve[_AFTER, index]

    start_kwh = _at(curve, 0, size, _SLOPE, -end_price, _KWH)
    start_kwh = held_kwh = min(max(start_kwh, starts[0]), starts[1])
    cost = 0.0
    for index in range(count):
        k, back = first + index, count - 1 - index
        up, down, buy, sell = _offer(slots, offers, k)[:4]
        tapered_kw = slots.taper_kw[k] - slots.taper_kw_per_kwh[k] * held_kwh
        most = max(min(up, tapered_kw * slots.gain_kwh_per_kw[k]), 0.0)
        gain = _at(policies, edges[back], edges[back + 1], _KWH, held_kwh, _AFTER) - held_kwh
        gain_kwh[index] = gain = min(max(gain, -down), most) if abs(gain) > 1e-11 else 0.0
        held_kwh += gain
        per_kw = slots.gain_kwh_per_kw[k] if gain > 0 else slots.drop_kwh_per_kw[k]
        pulled = 2 * offers.pull[k] * offers.near_kwh[k]
        cost += gain * ((buy if gain > 0 else sell) + pulled)
        cost += offers.square[k] * (gain / per_kw) ** 2
        if up > 0 and down > 0:  # a chord passes below the origin
            cost += min(offers.buy[k] / slots.gain_kwh_per_kw[k] - buy - pulled, 0.0) * up
        for row in range(len(offers.levels_kwh)):
            cost += offers.level_prices[row, k] * max(offers.levels_kwh[row, k] - held_kwh, 0.0)
        if max(offers.floor_kwh[k] - held_kwh, held_kwh - offers.ceiling_kwh[k]) > _ROUNDING_KWH:
            cost = np.inf
        held_kwh -= slots.trip_kwh[k]
    return cost, start_kwh, start_kwh - held_kwh


# The most energy in and out, the price of the first kWh of each, and how fast these prices rise.
Offer = tuple[float, float, float, float, float, float]


@kernel
def _offer(slots: Slots, offers: Offers, k: int) -> Offer:
    gain, drop = slots.gain_kwh_per_kw[k], slots.drop_kwh_per_kw[k]
    up, down = slots.charge_kw[k] * gain, slots.discharge_kw[k] * drop
    buy, sell = offers.buy[k] / gain, offers.sell[k] / drop
    if sell > buy and up + down > 0:
        buy = sell = (buy * up + sell * down) / (up + down)
    square, pull = 2 * offers.square[k], 2 * offers.pull[k]
    shift = pull * offers.near_kwh[k]
    return up, down, buy - shift, sell - shift, square / gain**2 + pull, square / drop**2 + pull


@kernel
def _widened(table: Floats) -> Floats:
    wider = np.empty((3, 4 * table.shape[1]))
    for row in range(3):
        _copy(table[row], wider[row])
    return wider


@kernel
def _copy(values: Floats, out: Floats) -> None:
    for index in range(len(values)):
        out[index] = values[index]


@kernel
def _at(curve: Floats, begin: int, end: int, known: int, value: float, sought: int) -> float:
    """Return the row `sought` where the row `known` first reaches `value`."""
    index = begin
    while index < end and curve[known, index] < value:
        index += 1
    if index in (begin, end):
        return float(curve[sought, min(index, end - 1)])
    share = (curve[known, index] - value) / (curve[known, index] - curve[known, index - 1])
    return float(curve[sought, index] - share * (curve[sought, index] - curve[sought, index - 1]))


@kernel
def _append(out: Floats, size: int, kwh: float, slope: float, after_kwh: float) -> int:
    """Add a corner. It replaces one in the middle of a vertical piece."""
    if size > 1 and kwh - out[_KWH, size - 2] < 1e-12:
        size -= 1
    out[_KWH, size], out[_SLOPE, size], out[_AFTER, size] = kwh, slope, after_kwh
    return size + 1


@kernel
def _clip(curve: Floats, size: int, shift: float, least: float, most: float, out: Floats) -> int:
    """Write the curve, moved by `shift`, between two energies or else at its nearest end."""
    lowest, highest = curve[_KWH, 0] + shift, curve[_KWH, size - 1] + shift
    least, most = min(max(least, lowest), highest), min(max(most, lowest), highest)
    count = 0
    for index in range(1, size):
        left, right = curve[_KWH, index - 1] + shift, curve[_KWH, index] + shift
        if right <= least or right <= left:
            continue
        if left >= most:
            break
        slope = curve[_SLOPE, index - 1]
        rise = (curve[_SLOPE, index] - slope) / (right - left)
        begin, end = max(left, least), min(right, most)
        if count == 0 or slope > out[_SLOPE, count - 1]:
            out[_KWH, count], out[_SLOPE, count] = begin, slope + rise * (begin - left)
            count += 1
        elif count > 1 and rise == 0 and out[_SLOPE, count - 2] == slope:
            count -= 1  # the same flat piece goes on
        out[_KWH, count] = end
        out[_SLOPE, count] = curve[_SLOPE, index] - rise * (right - end)
        count += 1
    if count == 0:
        out[_KWH, 0], out[_SLOPE, 0] = least, 0.0
    return max(count, 1)


@kernel
def _price_level(curve: Floats, size: int, level: tuple[float, float], out: Floats) -> int:
    """Write the curve with a price on each kWh below an energy."""
    level_kwh, price = level
    count = 0
    for index in range(size):
        kwh = curve[_KWH, index]
        if index and curve[_KWH, index - 1] < level_kwh <= kwh:
            slope = _at(curve, index - 1, size, _KWH, level_kwh, _SLOPE)
            count = _append(out, count, level_kwh, slope - price, 0.0)
            count = _append(out, count, level_kwh, slope, 0.0)
        count = _append(out, count, kwh, curve[_SLOPE, index] - price * (kwh < level_kwh), 0.0)
    return count


@kernel
def _add_slot(curve: Floats, size: int, offer: Offer, out: Floats) -> int:
    """Write the curve of one slot earlier: at each slope, the slot's gain is taken off the energy.

    Of equally cheap slots, the earlier charges first and discharges last.
    """
    up, down, buy, sell, buy_rise, sell_rise = offer
    losses = (-up, 0.0, 0.0, down)
    slopes = (-buy - buy_rise * up, -buy, -sell, sell_rise * down - sell)
    begin, end = 0 if up > 0 else 2, 4 if down > 0 else 2
    index, corner, count = 0, begin, 0
    while index < size or corner < end:
        if corner == end or (index < size and curve[_SLOPE, index] <= slopes[corner]):
            after, slope = curve[_KWH, index], curve[_SLOPE, index]
            loss = losses[max(corner - 1, begin)]
            if begin < corner < end and slope > slopes[corner - 1]:
                share = (slope - slopes[corner - 1]) / (slopes[corner] - slopes[corner - 1])
                loss += share * (losses[corner] - loss)
            index += 1
        else:
            loss, slope = losses[corner], slopes[corner]
            after = curve[_KWH, max(index - 1, 0)]
            if 0 < index < size and slope > curve[_SLOPE, index - 1]:
                lower = curve[_SLOPE, index - 1]
                share = (slope - lower) / (curve[_SLOPE, index] - lower)
                after += share * (curve[_KWH, index] - after)
            corner += 1
        count = _append(out, count, after + loss, slope, after)
    return count


@kernel
def _taper(curve: Floats, size: int, offer: Offer, line: tuple[float, float], out: Floats) -> int:
    """Write the curve with the limit `after <= constant + factor x before`.

    A corner that breaks it moves to the energy from which its `after` can just be reached.
    """
    constant, factor = line
    count, earlier = 0, 0.0
    for index in range(size):
        kwh, slope, after = curve[_KWH, index], curve[_SLOPE, index], curve[_AFTER, index]
        excess = after - constant - factor * kwh
        if index and (excess > 0) != (earlier > 0):
            share = excess / (excess - earlier)
            on_kwh = kwh - share * (kwh - curve[_KWH, index - 1])
            on_after = after - share * (after - curve[_AFTER, index - 1])
            free = slope - share * (slope - curve[_SLOPE, index - 1])
            held = factor * free - (1 - factor) * (offer[2] + offer[4] * (on_after - on_kwh))
            count = _append(out, count, on_kwh, free if excess > 0 else held, on_after)
            count = _append(out, count, on_kwh, held if excess > 0 else free, on_after)
        if excess > 0:
            kwh = (after - constant) / factor
            slope = factor * slope - (1 - factor) * (offer[2] + offer[4] * (after - kwh))
        count, earlier = _append(out, count, kwh, slope, after), excess
    return count
