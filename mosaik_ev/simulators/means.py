"""Inputs that other simulators change within one of our steps, and their means over it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import SimulationError


class StepMean:
    """The mean over a step of some values, each of which holds until it is replaced."""

    def __init__(self, values: Floats) -> None:
        self.first = self.present = self._least = self._most = values
        self.has_varied = False
        self._elapsed, self._sum = 0.0, np.zeros(values.shape)

    def change(self, values: Floats, elapsed: float) -> bool:
        """Replace the values after the share `elapsed` of the step. Return whether they differ."""
        if np.array_equal(values, self.present, equal_nan=True):
            return False
        if elapsed > self._elapsed:
            self._sum = self._sum + self.present * (elapsed - self._elapsed)
        self.present, self._elapsed, self.has_varied = values, elapsed, True
        self._least, self._most = np.minimum(self._least, values), np.maximum(self._most, values)
        return True

    @property
    def mean(self) -> Floats:
        """The mean of the whole step, if the present values hold until its end."""
        if not self.has_varied:
            return self.present
        mean = self._sum + self.present * (1 - self._elapsed)
        return np.where(self.is_steady, self.present, mean)

    @property
    def is_steady(self) -> Any:
        return self._least == self._most

    def expected(self, first: Floats) -> Floats:
        """Estimate the mean of the next step, which begins with `first`.

        It is this step's mean, moved by as much as the first value has moved, and kept within the
        range of the values seen. For a value that held throughout this step, that is `first`.
        """
        if not self.has_varied:
            return first
        moved = self.mean + first - self.first
        within = moved.clip(np.minimum(self._least, first), np.maximum(self._most, first))
        return np.where(self.is_steady, first, within)


class PresentPower:
    """The power to report from now on, so that a meter counts the step's energy by its end."""

    def __init__(self, mean: Floats) -> None:
        self.power = self._mean = mean

    def revise(self, mean: Floats, elapsed: float) -> Floats:
        """Take a new mean of the whole step, after the share `elapsed` of it."""
        self.power, self._mean = self.power + (mean - self._mean) / (1 - elapsed), mean
        return self.power


def numbers(senders: Mapping[str, Any], receiver: str) -> dict[str, float | None]:
    """Return what the senders gave to one attribute. Anything but a number or None is refused."""
    for sender, value in senders.items():
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise SimulationError(
                f"{sender} sent {value!r:.60} to {receiver}, which takes a number."
            )
    return dict(senders)
