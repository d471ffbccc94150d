"""Consecutive steps, of which each begins with the controllers as the one before it left them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.grid.flows import Flows, OperatingPoints

_MOST_AT_ONCE = 256


def in_turn(
    points: OperatingPoints,
    solve: Callable[[OperatingPoints], Flows],
    solve_if_still: Callable[[OperatingPoints], Flows] | None,
) -> Flows:
    """Solve the points one after another, from the controllers' state in the first.

    Taps seldom move, so `solve_if_still` tries many steps at once. It leaves unsolved those in
    which a controller would move, and its results count up to the first of these.
    """
    assert points.controls is not None
    state = points.controls.positions[0], points.controls.memory
    parts, first, size = [], 0, 8
    while first < len(points):
        ahead, still = points.select(slice(first, first + size)).starting_from(*state), 0
        if solve_if_still is not None:
            flows = solve_if_still(ahead)
            still = int(np.append(flows.converged, False).argmin())
            parts.append(flows.select(slice(still)))
        if still < len(ahead):
            parts.append(solve(ahead.select(slice(still, still + 1))))
        assert parts[-1].settled is not None
        state = parts[-1].settled.positions[-1], parts[-1].settled.memory
        first, size = first + min(still + 1, len(ahead)), min(2 * still + 2, _MOST_AT_ONCE)
    return joined(points, parts)


def joined(points: OperatingPoints, parts: list[Flows]) -> Flows:
    """Return the flows of all `points` from those of their parts, with the inverters' power."""
    if (given := points.inverters) is not None:
        p_kw, q_kvar = (
            np.concatenate([getattr(part.points.inverters, name) for part in parts])
            for name in ("p_kw", "q_kvar")
        )
        settled = replace(given, p_kw=p_kw, q_kvar=q_kvar)
        change = settled.change_from(given, points.p_kw.shape[1])
        points = replace(points.plus(change), inverters=settled)
    return Flows.joined(parts, points)
