"""Passes on the setpoints of a controller outside the dispatcher: a simulator, or a learner."""

from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.uncontrolled import Uncontrolled
from mosaik_ev.core.arrays import Floats, Ints

EXTERNAL = "external"


class External(Uncontrolled):
    """`asked_kw` has a value per session, which its owner writes before each step.

    A vehicle whose value is NaN charges uncontrolled.
    """

    is_rule = is_separable = False

    def __init__(self, task: Task, asked_kw: Floats) -> None:
        super().__init__(task)
        self._asked_kw = asked_kw

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        asked_kw = self._asked_kw[self.scenario.fleet.slots.session[slot]]
        return np.where(np.isnan(asked_kw), self.expected_kw(slot, energy_kwh), asked_kw)

    def expected_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return super().power_kw(slot, energy_kwh)


def external(asked_kw: Floats) -> partial[Any]:
    """Return the choice of this strategy, for a `Dispatcher`."""
    choice: Any = partial(External, asked_kw=asked_kw)
    choice.__name__ = EXTERNAL
    return choice  # type: ignore[no-any-return]
