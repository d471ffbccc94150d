"""The proximal step of ADMM: each battery's best plan near a given one."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel

REMEMBERED = 12  # marginal values of energy kept per battery, to start the next search from
_EXACT = 1e-9
_FAR = 1e13
_FLAT = 1e-6  # a slope that is of no use to a Newton step


@kernel
def _gain(
    wanted: Floats,
    most_in: Floats,
    most_out: Floats,
    power: Floats,
    push_in: float,
    push_out: float,
    stored: float,
    drawn: float,
) -> tuple[float, float]:
    """Fill in the power at a marginal value of energy. Return the energy gained and its slope."""
    total, slope = 0.0, 0.0
    for slot in range(len(wanted)):
        up, down = wanted[slot] + push_in, -wanted[slot] - push_out
        # Where energy is worth less than nothing both are positive, and a charger nets them.
        net = min(max(up, 0.0), most_in[slot]) - min(max(down, 0.0), most_out[slot])
        moves = stored if (up > 0.0) & (up < most_in[slot]) else 0.0
        moves += drawn if (down > 0.0) & (down < most_out[slot]) else 0.0
        factor = stored if net > 0.0 else drawn
        power[slot] = net
        total += factor * net
        slope += factor * moves
    return total, slope


@kernel
def _varying_gain(
    wanted: Floats, most_in: Floats, gain: Floats, power: Floats, worth: float, wear: float
) -> tuple[float, float]:
    """As `_gain`, for slots that only charge and each store their own `gain` for a kW."""
    total, slope = 0.0, 0.0
    for slot in range(len(wanted)):
        up = wanted[slot] + worth * gain[slot] - wear
        power[slot] = min(max(up, 0.0), most_in[slot])
        total += gain[slot] * power[slot]
        slope += gain[slot] ** 2 if (up > 0.0) & (up < most_in[slot]) else 0.0
    return total, slope


@kernel
def _in_circle(wanted: float, rated: float, centre: float, kvar: float) -> tuple[float, float]:
    """Return the kW of the point within a rating that is nearest to the wanted, and its slope."""
    away = wanted - centre
    radius = np.sqrt(away * away + kvar * kvar)
    if rated == 0.0 or radius <= rated:
        return wanted, 1.0
    slope = rated * kvar * kvar / radius**3
    return centre + away * rated / radius, slope if slope > _FLAT else 0.0


@kernel
def _inverter_gain(
    wanted: Floats,
    most_in: Floats,
    most_out: Floats,
    circles: Floats,
    power: Floats,
    push_in: float,
    push_out: float,
    stored: float,
    drawn: float,
) -> tuple[float, float]:
    """As `_gain`, for slots whose active power shares a rating with their reactive power."""
    total, slope = 0.0, 0.0
    for slot in range(len(wanted)):
        rated, centre, kvar = circles[slot, 0], circles[slot, 1], circles[slot, 2]
        up, rise = _in_circle(wanted[slot] + push_in, rated, centre, kvar)
        down, fall = _in_circle(-wanted[slot] - push_out, rated, -centre, kvar)
        net = min(max(up, 0.0), most_in[slot]) - min(max(down, 0.0), most_out[slot])
        moves = stored * rise if (up > 0.0) & (up < most_in[slot]) else 0.0
        moves += drawn * fall if (down > 0.0) & (down < most_out[slot]) else 0.0
        factor = stored if net > 0.0 else drawn
        power[slot] = net
        total += factor * net
        slope += factor * moves
    return total, slope


@kernel
def _meet(
    wanted: Floats,
    most_in: Floats,
    most_out: Floats,
    power: Floats,
    terms: tuple[float, float, float, float],
    least: float,
    most: float,
    value: float,
    stride: float,
    gains: Floats | None,
    offset: int,
    circles: Floats | None,
    first: int,
) -> float:
    """Find the marginal value of energy at which a run of slots gains between `least` and `most`.

    The gain is piecewise linear and rising in the value, so bracketed Newton steps end exactly.
    The run's `gains` begin at `offset`, which is negative if they are all 1. Its `circles`, which
    make the gain smooth, begin at `first`.
    """
    stored, drawn, wear_in, wear_out = terms
    below, above, exact = -_FAR, _FAR, _EXACT * stride
    for _ in range(200):
        push_in, push_out = value * stored - wear_in, value * drawn + wear_out
        if gains is not None and offset >= 0:
            varying = gains[offset : offset + len(wanted)]
            gain, slope = _varying_gain(wanted, most_in, varying, power, value * stored, wear_in)
            gain, slope = gain * stored, slope * stored**2
        elif circles is not None:
            own = circles[first : first + len(wanted)]
            gain, slope = _inverter_gain(
                wanted, most_in, most_out, own, power, push_in, push_out, stored, drawn
            )
        else:
            gain, slope = _gain(wanted, most_in, most_out, power, push_in, push_out, stored, drawn)
        goal = least if value > 0 else most if value < 0 else min(max(gain, least), most)
        excess = gain - goal
        if abs(excess) < exact or above - below < 1e-15 * abs(value):
            break
        if excess < 0:
            below = value
        else:
            above = value
        if slope > 0:
            guess = value - excess / slope
        else:
            guess = value + (stride if excess < 0 else -stride)
            stride *= 3
        if abs(guess) > _FAR:  # at full power throughout, and short only by rounding
            return 0.0
        if not below < guess < above:
            guess = (below + above) / 2
        value = 0.0 if guess * value < 0 and least < most else guess
    return value


@kernel
def nearest_plans(
    begin: int,
    end: int,
    edges: Ints,
    terms: Floats,
    cell: Ints,
    most_in: Floats,
    most_out: Floats,
    floor: Floats,
    ceiling: Floats,
    shift: Floats,
    scaled_price: Floats,
    rho: float,
    anchor_weight: float,
    anchor: Floats,
    values: Floats,
    relaxed: Floats,
    power: Floats,
    sums: Floats,
    gain: Floats | None,
    circles: Floats | None,
) -> float:
    """Advance batteries `begin` to `end` by an iteration, and sum `relaxed` by cell into `sums`.

    `relaxed` is reflected in the new plan, and averaged with `anchor` by `anchor_weight`. Returns
    the squared residual between the new plans and `relaxed`. A `gain` of None compiles to a
    faster loop. So do `circles` of None, which are otherwise those of `ReactiveResponses`.

    A run of slots shares one marginal value of energy. If its energy leaves the limits, the slot
    with the largest violation is on its bound at the optimum. That slot is fixed there, and the
    runs before and after it are solved again.
    """
    longest, residual = 0, 0.0
    for battery in range(begin, end):
        longest = max(longest, edges[battery + 1] - edges[battery])
    wanted = np.empty(longest)
    pins, levels = np.empty(longest + 1, np.int64), np.empty(longest + 1)
    for index in range(len(sums)):
        sums[index] = 0.0
    for battery in range(begin, end):
        first, last = edges[battery], edges[battery + 1]
        stored, drawn, size = terms[battery, 0], terms[battery, 1], terms[battery, 4]
        scale = size / rho
        own = (stored, drawn, terms[battery, 2] * scale, terms[battery, 3] * scale)
        cells, copy, plan = cell[first:last], relaxed[first:last], power[first:last]
        ins, outs = most_in[first:last], most_out[first:last]
        lows, highs = floor[first:last], ceiling[first:last]
        varies = False
        if gain is not None:
            for slot in range(first, last):
                varies |= gain[slot] != 1.0
        for slot in range(last - first):
            copy[slot] += size * shift[cells[slot]]
            wanted[slot] = copy[slot] - size * scaled_price[cells[slot]]
        start, level, depth, visit = 0, 0.0, 0, 0
        pins[0] = last - first
        while depth >= 0:
            stop = pins[depth]
            least = levels[depth] if depth else lows[stop - 1]
            most = levels[depth] if depth else highs[stop - 1]
            memory = min(visit, REMEMBERED - 1)
            visit += 1
            value = _meet(
                wanted[start:stop],
                ins[start:stop],
                outs[start:stop],
                plan[start:stop],
                own,
                least - level,
                most - level,
                values[battery, memory] * scale,
                size,
                gain,
                first + start if varies else -1,
                circles,
                first + start,
            )
            values[battery, memory] = value / scale
            energy, worst, pin, pinned = level, 10 * _EXACT * size, -1, 0.0
            for slot in range(start, stop - 1):
                gained = plan[slot] * (stored if plan[slot] > 0 else drawn)
                energy += gained if gain is None else gained * gain[first + slot]
                outside = max(lows[slot] - energy, energy - highs[slot])
                if outside > worst:
                    worst, pin = outside, slot
                    pinned = lows[slot] if energy < lows[slot] else highs[slot]
            if pin >= 0:
                depth += 1
                pins[depth], levels[depth] = pin + 1, pinned
            else:
                start, level = stop, least
                depth -= 1
        held, moved = anchor[first:last], 0.0
        for slot in range(last - first):
            change = plan[slot] - copy[slot]
            moved += change * change
            copy[slot] += 2 * change
            copy[slot] += anchor_weight * (held[slot] - copy[slot])
        residual += moved / size
        for slot in range(last - first):
            sums[cells[slot]] += copy[slot]
    return residual


@kernel
def distances(
    edges: Ints, terms: Floats, cell: Ints, now: Floats, before: Floats, price_change: Floats
) -> tuple[float, float]:
    """How far the powers and the prices have moved, weighted by the batteries' sizes."""
    powers, prices = 0.0, 0.0
    for battery in range(len(edges) - 1):
        size = terms[battery, 4]
        for slot in range(edges[battery], edges[battery + 1]):
            powers += (now[slot] - before[slot]) ** 2 / size
            prices += price_change[cell[slot]] ** 2 * size
    return powers**0.5, prices**0.5


@kernel
def plan_sums(
    begin: int, end: int, edges: Ints, terms: Floats, cell: Ints, power: Floats, sums: Floats
) -> float:
    """Sum `power` by cell into `sums`, and return its wear."""
    for index in range(len(sums)):
        sums[index] = 0.0
    wear = 0.0
    for battery in range(begin, end):
        for slot in range(edges[battery], edges[battery + 1]):
            sums[cell[slot]] += power[slot]
            wear += max(power[slot] * terms[battery, 2], -power[slot] * terms[battery, 3])
    return wear
