"""Estimates from random draws, each with its confidence interval."""

import math

import numpy as np
from scipy import special

from mosaik_ev.core.arrays import Floats


def draw_seed(seed: int, draw: int) -> int:
    """The seed of one draw. Studies with neighbouring seeds do not share their draws."""
    return int(np.random.SeedSequence([seed, draw]).generate_state(1, np.uint64)[0] >> 16)


def mean_interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Student's interval for the mean. It needs two values, and is NaN with fewer."""
    if len(values) < 2:
        return math.nan, math.nan
    t = special.stdtrit(len(values) - 1, (1 + confidence) / 2)
    half = t * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean() - half), float(values.mean() + half)


def share_interval(
    hits: int, count: int, confidence: float, unknown: int = 0
) -> tuple[float, float]:
    """Return the exact confidence interval of a probability (Clopper and Pearson, 1934).

    `unknown` of the `count` trials have no result. The interval holds whichever way they went.
    """
    tail, most = (1 - confidence) / 2, hits + unknown
    low = special.betaincinv(hits, count - hits + 1, tail) if hits else 0.0
    high = special.betaincinv(most + 1, count - most, 1 - tail) if most < count else 1.0
    return float(low), float(high)


def describe(values: Floats, confidence: float, quantiles: list[float]) -> dict[str, float]:
    """Extremes, mean and quantiles of the values that exist, and how many those are."""
    known = values[~np.isnan(values)]
    shown = known if len(known) else np.array([math.nan])
    low, high = mean_interval(known, confidence)
    return {
        "count": len(known),
        "min": float(shown.min()),
        "mean": float(shown.mean()),
        "max": float(shown.max()),
        "std": float(known.std(ddof=1)) if len(known) > 1 else math.nan,
        "mean_low": low,
        "mean_high": high,
    } | {f"q{100 * share:02g}": float(np.quantile(shown, share)) for share in quantiles}
