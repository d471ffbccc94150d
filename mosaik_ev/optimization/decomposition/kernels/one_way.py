"""The exact cheapest plan of a battery that would gain by charging and discharging at once.

No charger can do both, so the least cost of holding an energy is piecewise linear but not convex.
Dynamic programming carries its breakpoints (corners) from slot to slot.
"""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel

_MOST_CORNERS = 600
_NEAR = 1e-9
_NEVER = 1e300

Offer = tuple[float, float, float, float]  # energy in and out at full power, and their prices


@kernel
def _at(energy: Floats, cost: Floats, where: float) -> float:
    low, high = 0, len(energy) - 1
    if where < energy[low] - _NEAR or where > energy[high] + _NEAR:
        return _NEVER
    if where <= energy[low] or where >= energy[high]:
        return float(cost[low if where <= energy[low] else high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if energy[middle] <= where else (low, middle)
    share = (where - energy[low]) / (energy[high] - energy[low])
    return float(cost[low] + share * (cost[high] - cost[low]))


@kernel
def _best_move(energy: Floats, cost: Floats, offer: Offer, goal: float) -> tuple[float, float]:
    """The least cost of ending a slot with `goal`, and the energy gained in it."""
    up, down, buy, sell = offer
    best, move = _NEVER, 0.0
    for index in range(-3, len(energy)):
        gain = (up, -down, 0.0)[-index - 1] if index < 0 else goal - energy[index]
        if -down <= gain <= up:
            total = _at(energy, cost, goal - gain) + gain * (buy if gain > 0 else sell)
            if total < best - 1e-13:
                best, move = total, gain
    return best, move


@kernel
def _ways(
    energy: Floats, cost: Floats, offer: Offer, left: float, right: float, ends: Floats
) -> None:
    """Fill `ends` with the costs of five ways to reach the energies `left` and `right`.

    They are full charge, full discharge, idling, and partial charge or discharge from a corner.
    Each cost is linear between the two energies.
    """
    up, down, buy, sell = offer
    middle = (left + right) / 2
    for way in range(5):
        ends[way, 0] = ends[way, 1] = _NEVER
    for way, (gain, price) in enumerate(((up, buy), (-down, sell), (0.0, 0.0))):
        if energy[0] <= middle - gain <= energy[-1]:
            ends[way, 0] = _at(energy, cost, left - gain) + gain * price
            ends[way, 1] = _at(energy, cost, right - gain) + gain * price
    for corner in range(len(energy)):
        if -down <= middle - energy[corner] <= up:
            way, price = (3, buy) if middle > energy[corner] else (4, sell)
            at_left = cost[corner] + price * (left - energy[corner])
            if at_left < ends[way, 0]:
                ends[way, 0], ends[way, 1] = at_left, at_left + price * (right - left)


@kernel
def _append(table: Floats, count: int, energy: float, cost: float) -> int:
    """Add a corner, in place of the last one if that lies on the way to it."""
    if energy - table[0, count - 1] < _NEAR:
        return count
    if count >= 2:
        share = (table[0, count - 1] - table[0, count - 2]) / (energy - table[0, count - 2])
        straight = table[1, count - 2] + share * (cost - table[1, count - 2])
        if abs(straight - table[1, count - 1]) < 1e-11:
            count -= 1
    count = min(count, _MOST_CORNERS - 1)
    table[0, count], table[1, count] = energy, cost
    return count + 1


@kernel
def _advance(
    energy: Floats, cost: Floats, offer: Offer, floor: float, ceiling: float, table: Floats
) -> int:
    """Write the corners after one more slot into `table`, and return how many there are."""
    shifts = (-offer[1], 0.0, offer[0])
    highest = min(ceiling, energy[-1] + offer[0])
    left = min(max(floor, energy[0] - offer[1]), highest)
    table[0, 0], table[1, 0], count = left, _best_move(energy, cost, offer, left)[0], 1
    ends, passed = np.empty((5, 2)), np.zeros(3, np.int64)
    while left < highest - _NEAR and count < _MOST_CORNERS:
        right = highest
        for which in range(3):
            while passed[which] < len(energy):
                if energy[passed[which]] + shifts[which] > left + _NEAR / 2:
                    right = min(right, energy[passed[which]] + shifts[which])
                    break
                passed[which] += 1
        _ways(energy, cost, offer, left, right, ends)
        way = 0
        for other in range(5):
            way = other if ends[other, 0] < ends[way, 0] else way
        while True:  # follow the lowest line, until none ends below it
            share, successor = 1.0, way
            for other in range(5):
                lead = ends[way, 1] - ends[other, 1]
                if lead > 1e-13:
                    lag = max(ends[other, 0] - ends[way, 0], 0.0)
                    if lag / (lag + lead) < share:
                        share, successor = lag / (lag + lead), other
            reached = ends[way, 0] + share * (ends[way, 1] - ends[way, 0])
            count = _append(table, count, left + share * (right - left), reached)
            if successor == way:
                break
            way = successor
        left = right
    return count


@kernel
def one_way_plans(
    begin: int,
    end: int,
    edges: Ints,
    terms: Floats,
    cell: Ints,
    most_in: Floats,
    most_out: Floats,
    floor: Floats,
    ceiling: Floats,
    buy_price: Floats,
    sell_price: Floats,
    power: Floats,
    cost: Floats,
    mixed: Bools,
) -> None:
    """Solve the `mixed` batteries exactly. One with too many corners is left as it is."""
    for battery in range(begin, end):
        if not mixed[battery]:
            continue
        first, slots = edges[battery], edges[battery + 1] - edges[battery]
        stored, drawn = terms[battery, 0], terms[battery, 1]
        tables, counts = np.empty((slots + 1, 2, _MOST_CORNERS)), np.empty(slots + 1, np.int64)
        tables[0, 0, 0], tables[0, 1, 0], counts[0] = 0.0, 0.0, 1
        goal = 0.0
        for turn in range(2 * slots):  # forwards for the costs, then backwards for the plan
            index = turn if turn < slots else 2 * slots - 1 - turn
            slot = first + index
            offer = (
                most_in[slot] * stored,
                most_out[slot] * drawn,
                (buy_price[cell[slot]] + terms[battery, 2]) / stored,
                (sell_price[cell[slot]] - terms[battery, 3]) / drawn,
            )
            energy, least = tables[index, 0, : counts[index]], tables[index, 1, : counts[index]]
            if turn < slots:
                after = tables[index + 1]
                counts[index + 1] = _advance(
                    energy, least, offer, floor[slot], ceiling[slot], after
                )
                if counts[index + 1] == _MOST_CORNERS:
                    break
                continue
            if turn == slots:
                cost[battery], mixed[battery] = _NEVER, False
                for corner in range(counts[slots]):
                    if tables[slots, 1, corner] < cost[battery]:
                        goal, cost[battery] = tables[slots, 0, corner], tables[slots, 1, corner]
            gain = _best_move(energy, least, offer, goal)[1]
            power[slot] = gain / (stored if gain > 0 else drawn)
            goal -= gain
