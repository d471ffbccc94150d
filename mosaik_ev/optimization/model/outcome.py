"""What one search of the general path has reached, and how far that is from its bound."""

from dataclasses import dataclass

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.linear import Linear


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of minimising one objective."""

    total: Linear  # in its own unit
    scale: float
    searched: Linear  # the total over its scale, with the tie-break
    bound: float  # on `searched`
    allowed: float = 0.0  # the requested gap, in the total's unit
    point: Floats | None = None  # where the search ended
    has_duals: bool = False

    def excess(self, point: Floats) -> float:
        """Return how far the total at `point` may be above its minimum.

        This includes what later stages have added to it.
        """
        own = point if self.point is None else self.point
        excess = (self.searched.at(own) - self.bound) * self.scale
        return max(excess + self.total.at(point) - self.total.at(own), 0.0)
