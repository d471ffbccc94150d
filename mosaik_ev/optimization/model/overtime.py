"""What a search may do when it reaches its time limit without a feasible point.

It gets extra time, unless a rule's plan serves everyone. The extra time doubles, so that the search
stops soon after its first point. It is unlimited only while there is no plan at all.
"""

import time

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.accuracy import LARGE_SLOTS, OVERTIME_SECONDS
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.solvers.refinement import Refinement

_FIRST_SECONDS = 0.1


class Fallback:
    """The plan that is used if a search finds no better one. This base class has none."""

    def exists(self) -> bool:
        return False

    def serves_everyone(self) -> bool:
        return False

    def point_in(self, blocks: Blocks) -> Floats | None:
        """Return its point, if it serves everyone and these are the blocks of its model."""
        return None


class Overtime:
    def __init__(self, refinement: Refinement, seconds: float, slots: int) -> None:
        """`seconds` is the search's time limit, which is negative if others have used overtime."""
        self._refinement, self._most_seconds = refinement, OVERTIME_SECONDS + min(seconds, 0.0)
        self._is_large = slots >= LARGE_SLOTS  # one linear program would take all of the overtime
        self._began: float | None = None

    def grant(self, fallback: Fallback, has_no_point: bool) -> bool:
        """Extend the search's time, and return whether it was extended."""
        if fallback.serves_everyone() or (self._is_large and fallback.exists()):
            return False
        deadline = time.monotonic() + self._refinement.seconds_left
        if self._began is None:
            self._began = deadline
        used_seconds = deadline - self._began
        seconds = max(used_seconds, _FIRST_SECONDS)
        if fallback.exists() or not has_no_point:
            seconds = min(seconds, self._most_seconds - used_seconds)
        if seconds > 0:
            self._refinement.extend(seconds)
        return seconds > 0
