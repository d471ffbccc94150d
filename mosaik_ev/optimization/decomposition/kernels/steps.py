"""Each step's network problem: a small quadratic program over the power at every port.

Its Hessian is a diagonal plus a few outer products, so its inverse is `diagonal - W'W`. Row 0 of
a step is the import's gradient, whose multiplier is the meter's price. The others are limits.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel

_MOST_MOVES = 200


@kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@kernel
def _add(total: Floats, factor: float, vector: Floats) -> None:
    for index in range(len(total)):
        total[index] += factor * vector[index]


@kernel
def _inverse(diagonal: Floats, outer: Floats, vector: Floats, result: Floats) -> None:
    for port in range(len(vector)):
        result[port] = diagonal[port] * vector[port]
    for rank in range(len(outer)):
        _add(result, -_dot(outer[rank], vector), outer[rank])


@kernel
def factorise(
    diagonal: Floats,
    modes: Floats,
    curvature: Floats,
    edges: Ints,
    rows: Floats,
    outer: Floats,
    response: Floats,
    gram: Floats,
) -> None:
    """Fill in W (`outer`) by Sherman-Morrison updates, and the sensitivities to the multipliers.

    `response` is that of the ports' power, and `gram` is that of the rows' values.
    """
    for step in range(len(diagonal)):
        for rank in range(len(modes)):
            new = outer[step, rank]
            _inverse(diagonal[step], outer[step, :rank], modes[rank], new)
            weight = curvature[step, rank]
            factor = np.sqrt(weight / (1 + weight * _dot(modes[rank], new)))
            for port in range(len(new)):
                new[port] *= factor
        first = edges[step]
        for row in range(first, edges[step + 1]):
            _inverse(diagonal[step], outer[step], rows[row], response[row])
            for other in range(first, row + 1):
                product = _dot(rows[other], response[row])
                gram[row, other - first] = gram[other, row - first] = product


@kernel
def _meter_price(unpriced_kw: float, give: float, terms: Floats) -> float:
    """Return the price that equals the marginal cost of the import `unpriced_kw - give x price`."""
    buy, sell, buy_slope, sell_slope = terms[0], terms[1], terms[2], terms[3]
    if unpriced_kw >= give * buy:
        return float((buy + buy_slope * unpriced_kw) / (1 + buy_slope * give))
    if unpriced_kw <= give * sell:
        return float((sell + sell_slope * unpriced_kw) / (1 + sell_slope * give))
    return unpriced_kw / give


@kernel
def _settle(gram: Floats, meter: Floats, excess: Floats, multiplier: Floats) -> None:
    """Maximise the dual by greedy coordinate ascent on the multipliers.

    Limits of neighbouring elements are nearly parallel, so single moves would zigzag between them.
    Each move is therefore also tried together with an opposite move of one other active limit.
    """
    count, enough = len(excess), 0.0
    for move in range(_MOST_MOVES):
        give = gram[0, 0]
        change = _meter_price(excess[0] + give * multiplier[0], give, meter) - multiplier[0]
        multiplier[0] += change
        _add(excess, -change, gram[0, :count])
        gain, best, change, metered = 0.0, 0, 0.0, change * change * give
        for row in range(1, count):
            if gram[row, row] > 0:
                tried = max(excess[row] / gram[row, row], -multiplier[row])
                if tried * tried * gram[row, row] > gain:
                    gain, best, change = tried * tried * gram[row, row], row, tried
        enough = enough if move else 1e-6 * max(gain, metered)
        if best == 0 or gain <= enough:
            break
        partner, traded = 0, 0.0
        for row in range(1, count):
            if row != best and multiplier[row] > 0 and gram[row, row] > 0:
                ratio = gram[best, row] / gram[row, row]
                stiffness = max(
                    gram[best, best] - ratio * gram[best, row], 1e-12 * gram[best, best]
                )
                pull = excess[best] - ratio * excess[row]
                tried = max(pull / stiffness, -multiplier[best])
                if ratio * tried > multiplier[row]:
                    tried = multiplier[row] / ratio
                if tried * (2 * pull - tried * stiffness) > gain:
                    gain = tried * (2 * pull - tried * stiffness)
                    partner, change, traded = row, tried, -ratio * tried
        multiplier[best] += change
        _add(excess, -change, gram[best, :count])
        if partner:
            multiplier[partner] = max(multiplier[partner] + traded, 0.0)
            _add(excess, -traded, gram[partner, :count])


@kernel
def solve_steps(
    rho: float,
    diagonal: Floats,
    outer: Floats,
    edges: Ints,
    rows: Floats,
    response: Floats,
    gram: Floats,
    bounds: Floats,
    meter: Floats,
    origin: Floats,
    asked: Floats,
    multiplier: Floats,
    granted: Floats,
    shift: Floats,
    scaled_price: Floats,
) -> None:
    """Solve the network's proximal step from the power `asked`, and update the prices.

    `granted` receives the power per port. `shift` receives its difference from `asked`, per unit of
    the size of the port's batteries.
    """
    ports = diagonal.shape[1]
    pull, excesses = np.empty(ports), np.empty(gram.shape[1])
    for step in range(len(diagonal)):
        first, last = edges[step], edges[step + 1]
        power, give, excess = granted[step], diagonal[step], excesses[: last - first]
        for port in range(ports):
            away = (asked[step, port] - origin[step, port]) / give[port] if give[port] else 0.0
            pull[port] = rho * scaled_price[step, port] + away
        _inverse(give, outer[step], pull, power)
        _add(power, 1.0, origin[step])
        for row in range(first, last):
            answer = _dot(gram[row, : last - first], multiplier[first:last])
            excess[row - first] = _dot(rows[row], power) - bounds[row] - answer
        _settle(gram[first:last], meter[step], excess, multiplier[first:last])
        for row in range(first, last):
            if multiplier[row]:
                _add(power, -multiplier[row], response[row])
        for port in range(ports):
            moved = (power[port] - asked[step, port]) / (rho * give[port]) if give[port] else 0.0
            shift[step, port] = moved
            scaled_price[step, port] -= moved
