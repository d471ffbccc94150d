"""Random distributions, sampled by inverse transform so that the uniform draws can be reused."""

import math
import zlib
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from mosaik_ev.core.arrays import Floats


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def quantile(self, share: Floats) -> Floats:
        return self.low + (self.high - self.low) * share


@dataclass(frozen=True)
class Normal:
    """A normal distribution, truncated to `low`..`high`."""

    mean: float
    sd: float
    low: float = -math.inf
    high: float = math.inf

    def quantile(self, share: Floats) -> Floats:
        below, upto = (ndtr((end - self.mean) / self.sd) for end in (self.low, self.high))
        score = ndtri(np.clip(below + (upto - below) * share, 1e-15, 1 - 1e-15))
        return np.asarray(np.clip(self.mean + self.sd * score, self.low, self.high))


@dataclass(frozen=True)
class Lognormal:
    """A lognormal distribution, truncated to `low`..`high`."""

    log_mean: float
    log_sd: float
    low: float = 0.0
    high: float = math.inf

    @classmethod
    def of_moments(cls, mean: float, sd: float, low: float, high: float) -> "Lognormal":
        variance = math.log1p((sd / mean) ** 2)
        return cls(math.log(mean) - variance / 2, math.sqrt(variance), low, high)

    def quantile(self, share: Floats) -> Floats:
        low, high = (math.log(end) if end > 0 else -math.inf for end in (self.low, self.high))
        return np.exp(Normal(self.log_mean, self.log_sd, low, high).quantile(share))


@dataclass(frozen=True)
class Choice:
    values: tuple[float, ...]
    weights: tuple[float, ...]

    def quantile(self, share: Floats) -> Floats:
        edges = np.cumsum(self.weights)[:-1] / sum(self.weights)
        return np.array(self.values, dtype=float)[np.searchsorted(edges, share, side="right")]


Distribution = Uniform | Normal | Lognormal | Choice


def mean(distribution: Distribution) -> float:
    """Return the mean of a hundred quantiles, which is close to the distribution's own."""
    return float(distribution.quantile(np.linspace(0.005, 0.995, 100)).mean())


@dataclass(frozen=True)
class Chance:
    """Seeded uniform random numbers, with a separate stream for each owner and topic.

    Streams are independent, so changing one setting redraws nothing else, and asking a stream for
    more rows leaves the first ones as they were.
    """

    seed: int
    owner: str

    def uniform(self, topic: str, *shape: int) -> Floats:
        key = tuple(zlib.crc32(text.encode()) for text in (self.owner, topic))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key)).random(shape)
