"""A network's limits, and the one rule for when a step violates them."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.grid.flows import Flows

VOLTAGE_TOLERANCE_PU = 1e-4
RELATIVE_TOLERANCE = 1e-3
EXCHANGE_TOLERANCE_KW = 0.01


@dataclass(frozen=True, eq=False)
class Limits:
    """An absent limit is infinite. Import and export limits bind only the main connection."""

    vm_min_pu: Floats  # per bus
    vm_max_pu: Floats
    max_loading_percent: float = np.inf
    max_import_kw: float = np.inf
    max_export_kw: float = np.inf
    max_unbalance_percent: float = 2.0  # only the three-phase power flow judges it


@dataclass(frozen=True, eq=False)
class Violations:
    """A row per broken limit, in the order of the points.

    `element` is a bus for "voltage", a branch for "loading", zone 0 for "exchange" and -1 for
    "not_converged". An export, and its limit, are negative.
    """

    point: Ints
    kind: Texts
    element: Ints
    value: Floats
    limit: Floats

    def __len__(self) -> int:
        return len(self.point)


@dataclass(frozen=True, eq=False)
class Breach:
    """Where one kind of limit is broken."""

    kind: str
    broken: Bools  # [points, elements]
    value: Floats  # [points, elements]
    limit: Floats | float  # per element, or for all


def or_no_limit(limit: float | None) -> float:
    return np.inf if limit is None else limit


def violating(flows: Flows, limits: Limits) -> Bools:
    """Which points break a limit or have no power flow."""
    broken = ~flows.converged
    for breach in _breaches(flows, limits):
        broken |= breach.broken.any(axis=1)
    return broken


def violations(flows: Flows, limits: Limits) -> Violations:
    """Every limit that is broken by more than its tolerance."""
    return list_breaches(flows.converged, _breaches(flows, limits))


def element_breaches(vm_pu: Floats, loading_percent: Floats, limits: Limits) -> list[Breach]:
    """The tests of buses and branches. NaN, which means dark or unrated, breaks nothing."""
    low, high, rating = limits.vm_min_pu, limits.vm_max_pu, limits.max_loading_percent
    overloaded = loading_percent > rating * (1 + RELATIVE_TOLERANCE)
    return [
        Breach("voltage", vm_pu < low - VOLTAGE_TOLERANCE_PU, vm_pu, low),
        Breach("voltage", vm_pu > high + VOLTAGE_TOLERANCE_PU, vm_pu, high),
        Breach("loading", overloaded, loading_percent, rating),
    ]


def list_breaches(converged: Bools, breaches: list[Breach]) -> Violations:
    unsolved = np.flatnonzero(~converged)
    nothing = np.full(len(unsolved), np.nan)
    points, elements = [unsolved], [np.full(len(unsolved), -1)]
    values, bounds = [nothing], [nothing]
    for breach in breaches:
        point, element = np.nonzero(breach.broken)
        points.append(point)
        elements.append(element)
        values.append(breach.value[point, element])
        limit = breach.limit
        bounds.append(
            limit[element] if isinstance(limit, np.ndarray) else np.full(len(point), limit)
        )
    names = np.array(["not_converged", *(breach.kind for breach in breaches)], dtype=object)
    kind = np.repeat(names, [len(point) for point in points])
    order = np.argsort(np.concatenate(points), kind="stable")
    return Violations(
        point=np.concatenate(points)[order],
        kind=kind[order],
        element=np.concatenate(elements)[order],
        value=np.concatenate(values)[order],
        limit=np.concatenate(bounds)[order],
    )


def _breaches(flows: Flows, limits: Limits) -> list[Breach]:
    import_kw = flows.exchange_kw[:, :1]
    most, least = limits.max_import_kw, -limits.max_export_kw
    return [
        *element_breaches(flows.vm_pu, flows.loading_percent, limits),
        Breach("exchange", import_kw > most + power_tolerance_kw(most), import_kw, most),
        Breach("exchange", import_kw < least - power_tolerance_kw(least), import_kw, least),
    ]


def power_tolerance_kw(limit_kw: float) -> float:
    """Return how far a power may pass its limit before that is a violation."""
    return max(RELATIVE_TOLERANCE * abs(limit_kw), EXCHANGE_TOLERANCE_KW)
