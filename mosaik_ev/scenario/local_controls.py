"""What the network's controllers need to know of a horizon, and what a plan assumes of them."""

from dataclasses import dataclass, replace
from typing import Any

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.inverters import NO_CURVES, Curves, Inverters
from mosaik_ev.grid.own_steps import OwnSteps


@dataclass(frozen=True, eq=False)
class LocalControls:
    step: Ints  # per step, its number in `own`
    own: OwnSteps | None = None
    feed_in_curves: Curves = NO_CURVES  # of the network's own static generators
    positions: Floats | None = None  # as the horizon begins; None is as saved
    memory: Any = None
    # Only an optimiser's problem has these. They have a row per step.
    held: Floats | None = None  # the positions that the plan takes as given
    inverters: Inverters | None = None  # with the active power that it expects of them

    def at_steps(self, rows: slice | Ints) -> "LocalControls":
        held = None if self.held is None else self.held[rows]
        inverters = self.inverters and self.inverters.select(rows)
        return replace(self, step=self.step[rows], held=held, inverters=inverters)
