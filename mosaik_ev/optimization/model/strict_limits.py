"""Find the drivers' least unmet energy within the network's limits themselves.

A search accepts points that pass a limit slightly, and later searches may pass it as far again.
At the end of a feeder that excess can be worth several percent of the shortage, which is more than
the tolerance that counts from its minimum.
"""

from collections.abc import Callable

from mosaik_ev.optimization.accuracy import UNMET_TOLERANCE
from mosaik_ev.optimization.model.network import AcCheck
from mosaik_ev.optimization.solvers.refinement import Found
from mosaik_ev.optimization.solvers.search import Search

_SHARE_OF_SHORTAGE = UNMET_TOLERANCE / 2  # that passing the limits may gain
_MOST_REPEATS = 10


def strictly(
    minimise: Callable[[], Found | None], search: Search, ac_check: AcCheck
) -> Found | None:
    """Repeat `minimise` with further cuts, until passing the limits gains little."""
    ac_check.allow_evenly(0.0)
    found = minimise()
    for _ in range(_MOST_REPEATS):
        if not (found and _is_solved(found) and found.value > 0):
            break
        if not ac_check.cut_rounding(found, _SHARE_OF_SHORTAGE * found.value):
            break
        bound, finer = search.bound, minimise()
        if not (finer and _is_solved(finer)):
            search.bound = bound
            break
        found = finer
    return found


def _is_solved(found: Found) -> bool:
    return found.feasible and found.status == "optimal"
