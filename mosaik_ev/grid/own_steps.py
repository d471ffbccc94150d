"""What a network's own elements draw in each step of a horizon."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints, Texts
from mosaik_ev.core.clock import Clock


@dataclass(frozen=True, eq=False)
class OwnSteps:
    """The elements' profiles as they were read, with a row for each of `network.own`.

    The reference reads the profiles again. It takes from here only which time a step stands for,
    the scenario's scales, and what the fast power flow has counted for these elements.
    """

    clock: Clock
    p_kw: Floats
    q_kvar: Floats
    p_column: Ints
    q_column: Ints
    factors: Floats  # steps by columns
    scales: dict[str, Floats]  # by table, the scenario's factor in each step
    table: Texts  # per element
    rated_kva: Floats  # of a static generator
    follows_profiles: bool
    recorded_rows: Any = None  # a Series: from each time on, this row of SimBench's profiles

    def kva(self, step: Ints) -> np.ndarray:
        """Return what each element consumes in these steps, [steps, elements]."""
        factors = self.factors[step]
        kva = factors[:, self.p_column] * self.p_kw + 1j * factors[:, self.q_column] * self.q_kvar
        for table, scale in self.scales.items():
            kva[:, self.table == table] *= scale[step, None]
        return np.asarray(kva)
