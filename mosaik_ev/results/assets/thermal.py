"""The hot spot and the loss of life of an oil-immersed transformer, by IEC 60076-7."""

import math
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats

_SAMPLE_MINUTES = 2.5  # shorter than the winding's time constant
_MOST_SAMPLES = 48


@dataclass(frozen=True)
class Cooling:
    """The thermal constants of a kind of transformer, with the standard's symbols."""

    name: str
    top_oil_rise_k: float
    hot_spot_gradient_k: float
    loss_ratio: float  # R, load losses over no-load losses
    x: float
    y: float
    oil_minutes: float
    winding_minutes: float
    k11: float
    k21: float
    k22: float


ONAN = Cooling("ONAN", 55, 23, 5, 0.8, 1.6, 180, 4, 1, 1, 2)  # of distribution transformers
ONAF = Cooling("ONAF", 52, 26, 6, 0.8, 1.3, 150, 7, 0.5, 2, 2)


def hot_spot_celsius(
    load_pu: Floats,
    ambient_celsius: Floats | float,
    step_minutes: float,
    cooling: Cooling,
    cyclic: bool = False,
) -> Floats:
    """Return the hot spot from each step's start to its end, [steps, samples].

    `load_pu` is the current over the rated current, and is constant within a step, so the three
    differential equations are solved exactly. They begin in the periodic steady state of all steps
    if these are `cyclic`, else of the first day, or of the first step if there is no whole day.
    The samples' times grow as squares, because the temperature moves fastest as a step begins.
    """
    c, steps, day = cooling, len(load_pu), math.ceil(24 * 60 / step_minutes)
    period = steps if cyclic else day if day <= steps else 1
    losses = (1 + c.loss_ratio * load_pu**2) / (1 + c.loss_ratio)
    gradient_k = c.hot_spot_gradient_k * load_pu**c.y
    intervals = min(2 * math.ceil(step_minutes / _SAMPLE_MINUTES / 2), _MOST_SAMPLES)
    minutes = step_minutes * np.linspace(0, 1, intervals + 1) ** 2
    celsius = np.zeros((len(load_pu), len(minutes)))
    for final, constant_minutes in (
        (ambient_celsius + c.top_oil_rise_k * losses**c.x, c.k11 * c.oil_minutes),
        (c.k21 * gradient_k, c.k22 * c.winding_minutes),
        ((1 - c.k21) * gradient_k, c.oil_minutes / c.k22),
    ):
        decay = np.exp(-minutes / constant_minutes)
        celsius += final[:, None] + _lag(final, float(decay[-1]), period)[:, None] * decay
    return celsius


def ageing_hours(celsius: Floats, step_hours: float) -> float:
    """Return the life that ordinary paper loses, in hours at 98 degrees.

    The samples of `hot_spot_celsius` are integrated by Simpson's rule, over the root of the time.
    """
    rate = np.exp2(((celsius - 98) / 6).clip(max=900)).sum(axis=0)  # clipped, or it overflows
    weights = np.r_[1, np.tile([4, 2], len(rate) // 2)[:-1], 1] * np.arange(len(rate))
    return float(rate @ weights / weights.sum() * step_hours)


def _lag(final: Floats, decay: float, period: int) -> Floats:
    """Return how far a first-order lag is from its final value as each step begins.

    It begins as if the first `period` steps had always repeated.
    """
    start = np.average(final[:period], weights=decay ** np.arange(period)[::-1])
    # lag[n] = decay x lag[n - 1] + final[n - 1] - final[n], summed by doubling the distance.
    lag, distance = -np.diff(final, prepend=start), 1
    while distance < len(lag) and decay > 1e-12:
        lag[distance:] += decay * lag[:-distance]
        distance, decay = 2 * distance, decay**2
    return np.asarray(lag)
