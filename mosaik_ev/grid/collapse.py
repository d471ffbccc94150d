"""Back off from operating points at which the voltage collapses, so that gradients exist."""

from collections.abc import Callable

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats

_HALVINGS = 10
_BISECTIONS = 5
EDGE_SHARE = 0.5**_BISECTIONS  # of the way; the collapse begins at most this far past an edge found


def back_off(
    has_flow: Callable[[Floats], Bools],
    wanted: Floats,
    safe: Floats,
    collapsed: Bools | bool = True,
    to_the_edge: bool = False,
) -> Floats:
    """Move the `collapsed` points halfway towards `safe`, until each has a power flow.

    `wanted` is one point, or a row for each, and `has_flow` tells which of such points can be
    solved. A point ends at `safe` if none on the way can. With `to_the_edge` the bisection goes on
    after the first success, and ends within 1/32 of the way from where the collapse begins.
    """
    searching = np.array(collapsed)[..., None]
    good, bad = np.where(searching, safe, wanted), wanted
    for _ in range(_BISECTIONS if to_the_edge else _HALVINGS):
        if not searching.any():
            break
        middle = np.where(searching, (good + bad) / 2, good)
        solved = has_flow(middle).reshape(searching.shape)
        good, bad = np.where(solved, middle, good), np.where(solved, bad, middle)
        searching &= to_the_edge | ~solved
    return good
