"""The stationary units as equivalent batteries, as each kind of device describes them."""

from dataclasses import fields

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.flexibility import Batteries
from mosaik_ev.optimization.problem import Problem

_LEAST_KWH = 1e-3
_TABLES = ("max_in_kw", "max_out_kw", "floor_kwh", "ceiling_kwh", "gain", "left_alone_kwh")


def described(problem: Problem) -> list[Batteries | str]:
    """Return each kind's description, or its reason for having none."""
    return [kind.as_batteries(problem.clock.steps) for kind, _ in problem.units.present]


def stationary(problem: Problem) -> Batteries:
    """Join the descriptions of all kinds, with an array in every field."""
    parts = [part for part in described(problem) if isinstance(part, Batteries)]
    joined = {"rows": np.concatenate([np.zeros(0, dtype=bool), *(part.rows for part in parts)])}
    for name in (column.name for column in fields(Batteries) if column.name != "rows"):
        steps = [problem.clock.steps] if name in _TABLES else []
        columns = [np.broadcast_to(getattr(p, name), (*steps, p.rows.sum())) for p in parts]
        joined[name] = np.concatenate([np.zeros((*steps, 0), dtype=bool), *columns], axis=-1)
    return Batteries(**joined)


def out_of_reach(problem: Problem) -> tuple[str, ...]:
    """Return a sentence for each service that the units cannot give even at full power."""
    parts = zip(problem.units.present, described(problem), strict=True)
    return tuple(
        f"Given up: {kwh:,.3f} kWh of {kind.service}, held back by the devices' own limits."
        for (kind, _), part in parts
        if isinstance(part, Batteries) and (kwh := np.sum(part.unmet_kwh)) > _LEAST_KWH
    )


def as_units(problem: Problem, battery_kw: Floats) -> Floats:
    """Turn the batteries' power, one battery after another, into a table of steps by units."""
    units, rows, steps = problem.units, stationary(problem).rows, problem.clock.steps
    unit_kw = units.baseline_kw(range(steps))
    unit_kw[:, rows] += battery_kw.reshape(-1, steps).T * units.sign[rows]
    return unit_kw


def as_slots(problem: Problem, unit_kw: Floats) -> Floats:
    """The inverse of `as_units`."""
    units, rows = problem.units, stationary(problem).rows
    beyond_kw = unit_kw - units.baseline_kw(range(problem.clock.steps))
    return np.asarray((beyond_kw * units.sign)[:, rows].T.ravel())
