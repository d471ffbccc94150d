"""Loads and other powers that follow a profile. Consumption is positive."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.records import concatenated, with_arrays


@dataclass(frozen=True, eq=False)
class Profiles:
    """A row per element. Its power is `p_kw` times a column of `factors`, which many can share."""

    name: Texts
    bus: Ints
    p_kw: Floats
    q_kvar: Floats
    p_column: Ints
    q_column: Ints
    critical_share: Floats
    own: Bools  # an element of the network itself
    factors: Floats  # steps by columns

    @classmethod
    def of_series(
        cls,
        names: Sequence[str],
        bus: Ints,
        p_kw: Floats,
        q_kvar: Floats | None = None,
        critical_share: Floats | float = 0.0,
    ) -> "Profiles":
        """Elements that each have their own power, from tables of steps by elements."""
        count = len(names)
        return cls(
            name=np.array(names, dtype=object),
            bus=np.asarray(bus, dtype=np.int64),
            p_kw=np.ones(count),
            q_kvar=np.full(count, float(q_kvar is not None)),
            p_column=np.arange(count),
            q_column=np.arange(count) + (0 if q_kvar is None else count),
            critical_share=np.zeros(count) + critical_share,
            own=np.zeros(count, dtype=bool),
            factors=p_kw if q_kvar is None else np.hstack([p_kw, q_kvar]),
        )

    @classmethod
    def none(cls, steps: int) -> "Profiles":
        return cls.of_series([], np.zeros(0, dtype=np.int64), np.zeros((steps, 0)))

    def __len__(self) -> int:
        return len(self.bus)

    def __add__(self, other: "Profiles") -> "Profiles":
        width = self.factors.shape[1]
        other = replace(other, p_column=other.p_column + width, q_column=other.q_column + width)
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        return Profiles(**{name: np.concatenate(pair, axis=-1) for name, pair in pairs.items()})

    def select(self, rows: Ints | Bools) -> "Profiles":
        return with_arrays(self, lambda values: values[rows] if values.ndim == 1 else values)

    def at_steps(self, rows: slice | Ints) -> "Profiles":
        return replace(self, factors=self.factors[rows])

    def power(self, steps: range) -> tuple[Floats, Floats]:
        """kW and kvar, as steps by elements."""
        factors = self.factors[steps.start : steps.stop]
        return factors[:, self.p_column] * self.p_kw, factors[:, self.q_column] * self.q_kvar

    @cached_property
    def total_kw(self) -> Floats:
        """Per step, the sum over all elements."""
        return self.factors @ np.bincount(self.p_column, self.p_kw, self.factors.shape[1])

    @cached_property
    def _incidence(self) -> Any:
        shape = (int(self.bus.max(initial=-1)) + 1, len(self))
        return sparse.csc_array((np.ones(len(self)), self.bus, np.arange(len(self) + 1)), shape)

    def at_buses(self, values: Floats, bus_count: int) -> Floats:
        """Sum a table of steps by elements into one of steps by buses."""
        sums = np.zeros((len(values), bus_count))
        if values.any():
            sums[:, : self._incidence.shape[0]] = (self._incidence @ values.T).T
        return sums


@dataclass(frozen=True, eq=False)
class Demand:
    """The profiles' power, as steps by buses, split into the classes of load shedding."""

    ordinary_kw: Floats
    ordinary_kvar: Floats
    critical_kw: Floats
    critical_kvar: Floats
    feed_in_kw: Floats  # negative while it feeds in; it includes loads that are negative
    feed_in_kvar: Floats
    own_kw: Floats  # the part of the load that is the network's own, and may depend on voltage
    own_kvar: Floats

    @classmethod
    def of(cls, loads: Profiles, feed_in: Profiles, steps: range, bus_count: int) -> "Demand":
        powers = loads.power(steps)
        draws = powers[0] >= 0
        ordinary, critical, giving, own = (
            [loads.at_buses(power * part, bus_count) for power in powers]
            for part in (
                draws * (1 - loads.critical_share),
                draws * loads.critical_share,
                ~draws,
                loads.own,
            )
        )
        fed = [
            feed_in.at_buses(power, bus_count) + negative
            for power, negative in zip(feed_in.power(steps), giving, strict=True)
        ]
        return cls(*ordinary, *critical, *fed, *own)

    @property
    def p_kw(self) -> Floats:
        return self.ordinary_kw + self.critical_kw + self.feed_in_kw

    @property
    def q_kvar(self) -> Floats:
        return self.ordinary_kvar + self.critical_kvar + self.feed_in_kvar


@dataclass(frozen=True, eq=False)
class CriticalLoad:
    """What ride-through must supply, with a row per step."""

    p_kw: Floats  # by buses
    q_kvar: Floats
    renewable_kw: Floats  # available to it, with the fixed feed-in

    def __add__(self, later: "CriticalLoad") -> "CriticalLoad":
        return concatenated([self, later])

    def select(self, steps: Ints) -> "CriticalLoad":
        return with_arrays(self, lambda values: values[steps])
