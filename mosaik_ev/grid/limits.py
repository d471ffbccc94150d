"""The one table of a network's limits, and the rule for when a step violates them.

The verdict, the optimisers and the controllers all read this table. A new kind of limit is a
`LimitKind`, and a line in `limit_table`.
"""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from operator import attrgetter

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.grid.flows import Flows, Quantity
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.topology import MAIN_GRID

VOLTAGE_TOLERANCE_PU = 1e-4
RELATIVE_TOLERANCE = 1e-3
EXCHANGE_TOLERANCE_KW = 0.01
PHASE_NAMES = ("L1", "L2", "L3")
# The failure that a violation is reported as, where that is not its own kind.
FAILS_AS = {"current": "exchange", "reactive": "exchange", "station_current": "loading"}


@dataclass(frozen=True, eq=False)
class Limits:
    """An absent limit is infinite. Import and export limits bind only the main connection."""

    vm_min_pu: Floats  # per bus
    vm_max_pu: Floats
    max_loading_percent: Floats | float = np.inf  # per branch, or one for all
    max_import_kw: float = np.inf
    max_export_kw: float = np.inf
    max_unbalance_percent: float = 2.0
    max_current_a: float = np.inf  # on each phase of the connection
    per_phase: bool = False  # as the network is solved; only then do those of phases apply
    max_station_a: tuple[float, ...] = ()  # on each phase of each station that has terminals
    max_import_kvar: float = np.inf
    max_export_kvar: float = np.inf

    @property
    def limits_kvar(self) -> bool:
        return min(self.max_import_kvar, self.max_export_kvar) < np.inf


@dataclass(frozen=True)
class Measure:
    """Something that is limited. Its tolerance is the larger of the two that are given."""

    name: str  # as the table of violations calls it
    # The array of a power flow or a measurement that holds it, by element.
    field: str = dataclasses.field(compare=False)
    quantity: Quantity | None = None  # the gradient that gives its slopes
    tolerance: float = 0.0
    relative_tolerance: float = RELATIVE_TOLERANCE
    per_phase: bool = dataclasses.field(default=False, compare=False)


@dataclass(frozen=True)
class LimitKind:
    """A lower or an upper limit on a measure."""

    name: str  # as the table of binding limits calls it
    measure: Measure
    sign: int = 1  # -1 for a lower limit
    # False where losses help to meet it, so that its cuts exclude feasible points.
    is_convex: bool = True
    phrase: str = "the limit of {}"


VOLTAGE = Measure("voltage", "vm_pu", Quantity.VOLTAGE, VOLTAGE_TOLERANCE_PU, 0.0)
LOADING = Measure("loading", "loading_percent", Quantity.LOADING)
EXCHANGE = Measure("exchange", "exchange_kw", Quantity.EXCHANGE, EXCHANGE_TOLERANCE_KW)
REACTIVE = Measure("reactive", "exchange_kvar", Quantity.EXCHANGE_KVAR, EXCHANGE_TOLERANCE_KW)
UNBALANCE = Measure("unbalance", "phases.unbalance_percent", Quantity.UNBALANCE)
CURRENT = Measure("current", "current_a", Quantity.CURRENT)
STATION_CURRENT = Measure("station_current", "station_a", Quantity.STATION_CURRENT)
# Only the optimisers check a station's kW. Beyond this tolerance, its chargers reduce their power.
STATION = Measure("station", "station_kw", None, 1e-4, 0.0)

VM_MIN = LimitKind("vm_min", VOLTAGE, -1, phrase="the lower voltage limit at {}")
VM_MAX = LimitKind("vm_max", VOLTAGE, is_convex=False, phrase="the upper voltage limit at {}")
RATING = LimitKind("loading", LOADING, phrase="the rating of {}")
IMPORT = LimitKind("import", EXCHANGE, phrase="the import limit of {}")
EXPORT = LimitKind("export", EXCHANGE, -1, is_convex=False, phrase="the export limit of {}")
KVAR_IN = LimitKind("reactive", REACTIVE, phrase="the reactive limit of {}")
KVAR_OUT = replace(KVAR_IN, sign=-1, is_convex=False)
VOLTAGE_UNBALANCE = LimitKind("unbalance", UNBALANCE, phrase="the limit of unbalance at {}")
FUSE = LimitKind("current", CURRENT, phrase="the current limit of {}")
STATION_FUSE = LimitKind("station_current", STATION_CURRENT, phrase="the current limit of {}")
STATION_IN = LimitKind("station", STATION, phrase="the limit of station {}")
STATION_OUT = replace(STATION_IN, sign=-1)


@dataclass(frozen=True, eq=False)
class Violations:
    """A row per broken limit, in the order of the points.

    `element` is a bus for "voltage" and "unbalance", a branch for "loading", zone 0 for "exchange",
    "reactive" and "current", a station for "station_current", and -1 for "not_converged". An
    export, and its limit, are negative.
    """

    point: Ints
    kind: Texts
    element: Ints
    value: Floats
    limit: Floats
    phase: Ints  # -1 for none

    def __len__(self) -> int:
        return len(self.point)


@dataclass(frozen=True, eq=False)
class LimitTable:
    """A row per finite limit, signed so that it holds while its value is at most its `bound`.

    Methods that take `flows` also take a measurement, which has no axis of points. Arrays that
    `flows` lacks are given as keywords, by the `field` of their measure.
    """

    kinds: tuple[LimitKind, ...]
    kind: Ints  # per row, its place in `kinds`. The rows are sorted by it
    element: Ints  # of a measure per phase, 3 x its `place` + its `phase`
    bound: Floats

    def __len__(self) -> int:
        return len(self.kind)

    def plus(self, kind: LimitKind, limit: Floats, element: Ints | None = None) -> "LimitTable":
        """Return the table with one more kind. By default `limit` has a value for every element."""
        finite = np.flatnonzero(np.isfinite(limit))
        return LimitTable(
            (*self.kinds, kind),
            np.append(self.kind, np.full(len(finite), len(self.kinds))),
            np.append(self.element, finite if element is None else element[finite]),
            np.append(self.bound, kind.sign * limit[finite]),
        )

    def plus_each_phase(self, kind: LimitKind, limit: Floats) -> "LimitTable":
        """Return the table with one more kind, which holds on each phase of every element."""
        measure = replace(kind.measure, field=f"phases.{kind.measure.field}", per_phase=True)
        return self.plus(replace(kind, measure=measure), limit.repeat(3))

    def select(self, rows: Ints | Bools) -> "LimitTable":
        return LimitTable(self.kinds, self.kind[rows], self.element[rows], self.bound[rows])

    def on(self, *measures: Measure) -> Bools:
        """Return which rows limit one of these measures."""
        return np.array([kind.measure in measures for kind in self.kinds])[self.kind]

    def of_zone(self, network: Network, zone: int, zone_of_bus: Ints) -> "LimitTable":
        """Return the limits of one zone. Only the main grid has those of the connection."""
        buses = zone_of_bus == zone
        inside = {
            Quantity.VOLTAGE: buses,
            Quantity.LOADING: buses[network.branch_from] | buses[network.branch_to],
            Quantity.EXCHANGE: np.array([zone == MAIN_GRID]),
            Quantity.EXCHANGE_KVAR: np.array([zone == MAIN_GRID]),
            Quantity.UNBALANCE: buses,
            Quantity.CURRENT: np.array([zone == MAIN_GRID]),
        }
        if network.terminals is not None:
            inside[Quantity.STATION_CURRENT] = buses[network.terminals.station_bus]
        kept = np.ones(len(self), dtype=bool)
        for quantity, is_inside in inside.items():
            rows = self.quantity == quantity
            kept[rows] = is_inside[self.place[rows]]
        return self.select(kept)

    @cached_property
    def against_load(self) -> "LimitTable":
        """The limits that more load can break. Losses add to load, so these are the convex ones."""
        return self.select(self.is_convex)

    @cached_property
    def phase(self) -> Ints:
        """Per row, its phase, or -1."""
        per_phase = np.array([kind.measure.per_phase for kind in self.kinds])[self.kind]
        return np.where(per_phase, self.element % 3, -1)

    @cached_property
    def place(self) -> Ints:
        """Per row, its bus, branch, zone or station."""
        return np.where(self.phase >= 0, self.element // 3, self.element)

    @cached_property
    def sign(self) -> Floats:
        return np.array([kind.sign for kind in self.kinds], dtype=float)[self.kind]

    @cached_property
    def is_convex(self) -> Bools:
        return np.array([kind.is_convex for kind in self.kinds])[self.kind]

    @cached_property
    def quantity(self) -> Ints:
        """Per row, the `Quantity` of its gradient, or -1 if the power flow has none for it."""
        quantities = [kind.measure.quantity for kind in self.kinds]
        return np.array([-1 if each is None else each for each in quantities])[self.kind]

    @cached_property
    def tolerance(self) -> Floats:
        """Per row, the excess that is not yet a violation."""
        pairs = [(kind.measure.tolerance, kind.measure.relative_tolerance) for kind in self.kinds]
        absolute, relative = np.array(pairs)[self.kind].T
        return np.asarray(np.maximum(absolute, relative * np.abs(self.bound)))

    def values(self, flows: object, **arrays: Floats) -> Floats:
        """Return the signed values, points by rows. They are NaN if de-energised or unrated."""
        parts = [
            (arrays[field] if field in arrays else attrgetter(field)(flows)).take(element, axis=-1)
            for field, element in self._sources
        ]
        values: Floats = np.concatenate(parts, axis=-1, dtype=float)
        values *= self.sign
        return values

    def excess(self, flows: object, **arrays: Floats) -> Floats:
        """Return how far each limit is exceeded, points by rows, and -inf where it is unknown."""
        excess = self.values(flows, **arrays)
        excess -= self.bound
        return np.fmax(excess, -np.inf, out=excess)

    def broken(self, flows: object) -> Bools:
        """Return which limits are exceeded by more than their tolerance, points by rows."""
        return self.values(flows) - self.bound > self.tolerance

    def violations(self, converged: Bools, values: Floats) -> Violations:
        """List the broken limits among `values`, and the points that have no power flow."""
        point, column = np.nonzero(np.c_[~converged, values - self.bound > self.tolerance])
        names = np.array([kind.measure.name for kind in self.kinds], dtype=object)[self.kind]
        is_limit, value = column > 0, np.full(len(point), np.nan)
        row = column[is_limit] - 1
        value[is_limit] = values[point[is_limit], row] * self.sign[row]
        return Violations(
            point,
            kind=np.r_[["not_converged"], names][column],
            element=np.r_[-1, self.place][column],
            value=value,
            limit=np.r_[np.nan, self.bound * self.sign][column],
            phase=np.r_[-1, self.phase][column],
        )

    def kind_of(self, row: int) -> LimitKind:
        return self.kinds[int(self.kind[row])]

    def label(self, row: int, network: Network) -> str:
        """Return the name of a row's element, such as "bus 17" or "trafo 0"."""
        phase = f", phase {PHASE_NAMES[self.phase[row]]}" if self.phase[row] >= 0 else ""
        if self.quantity[row] in (Quantity.VOLTAGE, Quantity.UNBALANCE):
            return network.bus_label(self.place[row]) + phase
        if self.quantity[row] == Quantity.LOADING:
            return f"{network.branch_labels[self.place[row]]}{phase}"
        if self.quantity[row] == Quantity.STATION_CURRENT and network.terminals:
            bus = network.terminals.station_bus[self.place[row]]
            return f"the station at {network.bus_label(bus)}{phase}"
        return f"the connection{phase}"

    @cached_property
    def _sources(self) -> list[tuple[str, Ints]]:
        return [
            (kind.measure.field, self.element[self.kind == place])
            for place, kind in enumerate(self.kinds)
            if place == 0 or place in self.kind  # the first gives an empty table its shape
        ]


@lru_cache(maxsize=8)
def limit_table(limits: Limits, branch_count: int) -> LimitTable:
    """Return every limit that the power flow checks."""
    no_rows = np.zeros(0, dtype=np.int64)
    table = LimitTable((), no_rows, no_rows, np.zeros(0))
    plus = LimitTable.plus_each_phase if limits.per_phase else LimitTable.plus
    table = plus(plus(table, VM_MIN, limits.vm_min_pu), VM_MAX, limits.vm_max_pu)
    table = plus(table, RATING, np.full(branch_count, limits.max_loading_percent))
    table = table.plus(IMPORT, np.array([limits.max_import_kw]))
    table = table.plus(EXPORT, np.array([-limits.max_export_kw]))
    for kind, most_kvar in ((KVAR_IN, limits.max_import_kvar), (KVAR_OUT, limits.max_export_kvar)):
        table = table.plus(kind, np.array([kind.sign * most_kvar]))
    if not limits.per_phase:
        return table
    unbalance = np.full(len(limits.vm_min_pu), limits.max_unbalance_percent)
    table = plus(table.plus(VOLTAGE_UNBALANCE, unbalance), FUSE, np.array([limits.max_current_a]))
    return plus(table, STATION_FUSE, np.array(limits.max_station_a))


def or_no_limit(limit: float | None) -> float:
    return np.inf if limit is None else limit


def violating(flows: Flows, limits: Limits) -> Bools:
    """Return which points break a limit or have no power flow."""
    table = limit_table(limits, flows.loading_percent.shape[1])
    return np.asarray(~flows.converged | table.broken(flows).any(axis=1))


def violations(flows: Flows, limits: Limits) -> Violations:
    """Return every limit that is broken by more than its tolerance."""
    table = limit_table(limits, flows.loading_percent.shape[1])
    return table.violations(flows.converged, table.values(flows))


def distance_from_limits(flows: Flows, limits: Limits) -> Floats:
    """Per point, the sum of the shares by which limits are broken; 1 with no power flow."""
    broken = violations(flows, limits)
    excess = np.abs(broken.value - broken.limit) / np.abs(broken.limit).clip(1.0)
    return np.bincount(broken.point, np.nan_to_num(excess, nan=1.0), len(flows)).astype(float)


def power_tolerance_kw(limit_kw: Floats | float) -> Floats:
    """Return how far a power may exceed its limit before that is a violation."""
    return np.asarray(np.maximum(RELATIVE_TOLERANCE * np.abs(limit_kw), EXCHANGE_TOLERANCE_KW))
