"""A network as the rest of the package sees it: buses by position, powers in kW."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.core.records import with_arrays
from mosaik_ev.grid.control_rules import Controllers

KW_PER_MW = 1000.0
BRANCH_TABLES = ("line", "trafo", "trafo3w")
_NO_RATING_MVA = 9000  # test networks write 9,900 MVA or 99,999 kA where they have no rating
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0*)?")
_no_texts, _no_ints = np.empty(0, dtype=object).copy, np.empty(0, dtype=np.int64).copy


@dataclass(frozen=True, eq=False)
class OwnElements:
    """What the network itself draws and feeds in, with scaling applied. Consumption is positive."""

    table: Texts = field(default_factory=_no_texts)
    index: Ints = field(default_factory=_no_ints)
    name: Texts = field(default_factory=_no_texts)
    bus: Ints = field(default_factory=_no_ints)
    p_kw: Floats = field(default_factory=lambda: np.empty(0))
    q_kvar: Floats = field(default_factory=lambda: np.empty(0))
    is_load: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))
    profile: Texts = field(default_factory=_no_texts)  # or else its `kind`
    kind: Texts = field(default_factory=_no_texts)  # its type, unless that is a connection

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def labels(self) -> Texts:
        """Such as "load 3"."""
        return np.asarray(self.table + " " + self.index.astype(str).astype(object))

    @property
    def names_or_labels(self) -> Texts:
        return np.where(self.name != "", self.name, self.labels)

    @cached_property
    def row_of(self) -> dict[tuple[str, int], int]:
        """Each element's row, by its pandapower table and index."""
        keys = zip(self.table, self.index.tolist(), strict=True)
        return {key: row for row, key in enumerate(keys)}

    def select(self, keep: Bools) -> "OwnElements":
        return with_arrays(self, lambda values: values[keep])


@dataclass(frozen=True, eq=False)
class OwnProfiles:
    """Own element i draws `own.p_kw[i] * p_factor[:, column[i]]`, and likewise for q.

    Each row holds from its time until the next. Elements with no profile have a column of ones.
    """

    times: NDArray[np.datetime64]  # UTC
    timezone: str  # whose clock the profiles follow
    p_factor: Floats  # [times, profiles]
    q_factor: Floats
    column: Ints
    table: Any = None  # a DataFrame of the profiles as they were saved, for the reference


@dataclass(frozen=True, eq=False)
class Terminals:
    network: "Network"
    bus: Ints
    share: Floats  # [terminals, phases]
    codes: tuple[int, ...]  # a number for each one's bus, phases and station
    station: Ints  # the station whose current it counts towards, or -1
    station_bus: Ints  # per station, up to the last that has a terminal


@dataclass(frozen=True, eq=False)
class Network:
    """Buses are positions in `net.bus`. `net` is shared between users: never change it.

    A network that is solved per phase has *terminals* as further buses. Each stands for one or two
    phases of a bus, so that a device's bus says all about where its power flows. A station with a
    limit in amperes has terminals of its own, also for three phases.
    """

    name: str
    net: Any  # a pandapowerNet, or None for the single bus
    bus_index: Ints
    bus_names: Texts
    vn_kv: Floats
    supplied: Bools  # per bus: in service, and fed in the intact network
    connection_buses: Ints
    branch_labels: Texts = field(default_factory=_no_texts)
    branch_names: Texts = field(default_factory=_no_texts)
    branch_from: Ints = field(default_factory=_no_ints)
    branch_to: Ints = field(default_factory=_no_ints)
    branch_in_service: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))
    link_mva: Floats = field(default_factory=lambda: np.empty(0))  # the ratings of its `Links`
    rated_switches: Ints = field(default_factory=_no_ints)  # the last branches, in net.switch
    own: OwnElements = field(default_factory=OwnElements)
    own_profiles: OwnProfiles | None = None
    coordinates: Floats | None = None  # [buses, 2], NaN where unknown
    # Shares of each bus's own load, [4, buses]: P by current, P by impedance, then the same for Q.
    voltage_dependence: Floats | None = None
    taken_gens: tuple[int, ...] = ()  # indices in net.gen, in the order they were taken over
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()  # what the verdict cannot check in this network
    file: Path | None = None
    controllers: Controllers | None = None
    needs_pandapower: bool = False  # a recheck has shown that the fast power flow is wrong for it
    terminals: Terminals | None = None

    @property
    def per_phase(self) -> bool:
        return self.terminals is not None

    @property
    def whole(self) -> "Network":
        """The network without terminals."""
        return self if self.terminals is None else self.terminals.network

    @cached_property
    def whole_bus(self) -> Ints:
        """Per bus, itself, or the bus of which it is a terminal."""
        buses = np.arange(self.whole.bus_count)
        return buses if self.terminals is None else np.r_[buses, self.terminals.bus]

    def per_whole_bus(self, values: Floats) -> Floats:
        """Add each terminal's value to that of its bus. Buses are the last axis."""
        count = self.whole.bus_count
        sums = values[..., :count].copy()
        np.add.at(sums.T, self.whole_bus[count:], values[..., count:].T)
        return sums

    @cached_property
    def phase_share(self) -> Floats:
        """The share of each bus's power that flows on each phase, [buses, phases]."""
        thirds = np.full((self.whole.bus_count, 3), 1 / 3)
        return thirds if self.terminals is None else np.vstack([thirds, self.terminals.share])

    @property
    def bus_count(self) -> int:
        return len(self.bus_index)

    @property
    def branch_count(self) -> int:
        return len(self.branch_labels)

    @property
    def branch_tables(self) -> Texts:
        """Per branch, the pandapower table that it is in."""
        return np.array([label.split()[0] for label in self.branch_labels], dtype=object)

    @property
    def is_single_bus(self) -> bool:
        return self.net is None

    @cached_property
    def is_radial(self) -> bool:
        """Whether each bus is fed along one path from one slack, which alone holds a voltage.

        Parallel branches count as one.
        """
        if self.is_single_bus:
            return True
        import networkx as nx
        from pandapower.topology import create_nxgraph

        net = self.net
        gens = in_service(net.gen)
        if not gens.slack.all() or net.xward.in_service.any() or net.dcline.in_service.any():
            return False
        graph = create_nxgraph(net, multi=False).subgraph(self.bus_index[self.supplied]).copy()
        # Three windings are drawn as a triangle, but are a star.
        graph.remove_edges_from(zip(net.trafo3w.mv_bus, net.trafo3w.lv_bus, strict=True))
        parts = nx.number_connected_components(graph)
        return bool(nx.is_forest(graph) and parts == len(self.connection_buses))

    @cached_property
    def branch_unrated(self) -> Bools:
        """Which branches are in service but have no rating, or only a placeholder for one."""
        if self.is_single_bus:
            return np.zeros(0, dtype=bool)
        net = self.net
        line_kv = self.vn_kv[self.branch_from[: len(net.line)]]
        line_mva = np.sqrt(3) * line_kv * net.line.max_i_ka.to_numpy(float)
        switch_ka = numbers_of(net.switch, "in_ka")[self.rated_switches]
        switch_kv = self.vn_kv[self.branch_from[self.branch_count - len(switch_ka) :]]
        ratings = (
            line_mva,
            net.trafo.sn_mva,
            net.trafo3w.sn_hv_mva,
            self.link_mva,
            np.sqrt(3) * switch_kv * switch_ka,
        )
        mva = np.concatenate([np.asarray(rating, dtype=float) for rating in ratings])
        return np.asarray(self.branch_in_service & ~((mva > 0) & (mva < _NO_RATING_MVA)))

    @property
    def has_voltage_dependent_loads(self) -> bool:
        return self.voltage_dependence is not None

    @property
    def has_asymmetric_elements(self) -> bool:
        return any(table.startswith("asymmetric") for table in self.own.table)

    def held_at(self, positions: Floats) -> "Network":
        """Return the network without controllers, and with its taps and shunts in `positions`."""
        assert self.controllers is not None
        net, terminals = self.controllers.with_positions(self.net, positions), self.terminals
        terminals = terminals and replace(terminals, network=self.whole.held_at(positions))
        return replace(self, net=net, controllers=None, terminals=terminals)

    def bus_label(self, position: int) -> str:
        index, name = self.bus_index[position], self.bus_names[position]
        return f"bus {index}" if name in ("", str(index)) else f"bus {index} ({name})"

    def find_bus(self, bus: int | str) -> int:
        """Return the position of a bus. An integer is a pandapower index, and text is a name.

        Raises `InputError` if the bus is unknown, ambiguous or not supplied.
        """
        position = self._locate(bus)
        if not self.supplied[position]:
            raise InputError(
                f"{self.bus_label(position)} of {self.name} is out of service or has no "
                "connection to the grid; choose another bus"
            )
        return position

    def find_buses(self, cells: Iterable[object]) -> Ints:
        """Return the bus positions for a table's column, and -1 where `bus_problem` gives a reason.

        Cells have no types, so a whole number is an index, unless only a name matches it.
        """
        texts = [str(cell) for cell in cells]
        positions = {}
        for text in set(texts):
            key = self._cell_key(text)
            named = [self._by_index.get(key, -1)] if isinstance(key, int) else self._named(key)
            usable = len(named) == 1 and named[0] >= 0 and self.supplied[named[0]]
            positions[text] = named[0] if usable else -1
        return np.array([positions[text] for text in texts], dtype=np.int64)

    def bus_problem(self, cell: object) -> str:
        """Why `find_buses` gave -1 for this cell; empty if it did not."""
        try:
            self.find_bus(self._cell_key(str(cell)))
        except InputError as error:
            return str(error)
        return ""

    def find_element(self, table: str, element: int | str) -> int:
        """The pandapower index of a line, trafo, switch, gen, ..., given its index or name."""
        rows = None if self.net is None else self.net.get(table)
        if rows is None or len(rows) == 0:
            raise InputError(f"{table} {element!r} is not in {self.name}, which has no {table}")
        names = names_of(rows)
        if isinstance(element, str):
            matches = rows.index[names == element.strip()]
            if len(matches) > 1:
                raise InputError(_ambiguous(table, element, self.name, matches))
            if len(matches) == 1:
                return int(matches[0])
        index = whole_number(element)
        if index is not None and index in rows.index:
            return index
        raise InputError(
            f"{table} {element!r} is not in {self.name} (indices {_span(rows.index)})"
            + nearest_name(element, names)
        )

    def find_transformer(self, key: int | str) -> tuple[str, int]:
        """The table and index for a name, a label such as "trafo3w 0", or an index.

        An index is that of a two-winding transformer, if the network has any.
        """
        tables = [table for table in ("trafo", "trafo3w") if len(self.net[table])] or ["trafo"]
        for table in tables:
            if isinstance(key, str) and key in names_of(self.net[table]).tolist():
                return table, self.find_element(table, key)
        table, _, index = str(key).partition(" ")
        if table in ("trafo", "trafo3w") and index.isdecimal():
            return table, self.find_element(table, int(index))
        return tables[0], self.find_element(tables[0], key)

    def _cell_key(self, text: str) -> int | str:
        index = whole_number(text)
        if index is None or (index not in self._by_index and self._named(text)):
            return text
        return index

    def _locate(self, bus: int | str) -> int:
        named = self._named(bus) if isinstance(bus, str) else []
        if len(named) > 1:
            raise InputError(_ambiguous("bus", str(bus), self.name, self.bus_index[named]))
        if named:
            return named[0]
        index = whole_number(bus)
        if index is not None and index in self._by_index:
            return self._by_index[index]
        if self.is_single_bus:
            raise InputError(f"bus {bus!r} needs a network: set grid.network, or leave the bus out")
        raise InputError(
            f"bus {bus!r} is not in {self.name} (buses {_span(self.whole.bus_index)})"
            + nearest_name(bus, self.bus_names)
        )

    def _named(self, name: str) -> list[int]:
        return self._by_name.get(name.strip(), [])

    @cached_property
    def _by_index(self) -> dict[int, int]:
        return {index: position for position, index in enumerate(self.whole.bus_index.tolist())}

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.whole.bus_names):
            if name:
                positions.setdefault(name, []).append(position)
        return positions


@cache
def single_bus() -> Network:
    """The network of a scenario that names none: one bus at 1.0 pu, with no losses."""
    return Network(
        name="a single bus",
        net=None,
        bus_index=np.zeros(1, dtype=np.int64),
        bus_names=np.array([""], dtype=object),
        vn_kv=np.array([0.4]),
        supplied=np.ones(1, dtype=bool),
        connection_buses=np.zeros(1, dtype=np.int64),
    )


def in_service(rows: Any) -> Any:
    """The rows of a pandapower table that are in service."""
    return rows[rows.in_service.to_numpy(bool)]


def names_of(rows: Any, column: str = "name") -> Texts:
    """A pandapower table's column as text, empty where it has no value."""
    if column not in rows:
        return np.full(len(rows), "", dtype=object)
    pairs = zip(rows[column].tolist(), rows[column].isna().tolist(), strict=True)
    return np.array(["" if empty else _text(value) for value, empty in pairs], dtype=object)


def numbers_of(rows: Any, column: str) -> Floats:
    """A pandapower table's column as numbers, NaN where it has none."""
    import pandas as pd

    if column not in rows:
        return np.full(len(rows), np.nan)
    return np.asarray(pd.to_numeric(rows[column], errors="coerce").astype(float))


def whole_number(value: object) -> int | None:
    """The integer that a value spells. Leading zeros make it a name."""
    match = _INTEGER.fullmatch(str(value).strip())
    return int(match[1]) if match else None


def nearest_name(wanted: object, names: Iterable[str]) -> str:
    if whole_number(wanted) is not None:
        return ""
    close = difflib.get_close_matches(str(wanted)[:200], sorted(set(names)), n=1)
    return f"; the nearest name is {close[0]!r}" if close else ""


def _text(value: object) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    return f"{value:.0f}" if is_whole else str(value).strip()


def _span(indices: Any) -> str:
    low, high = int(indices.min()), int(indices.max())
    gaps = "" if high - low + 1 == len(indices) else ", with gaps"
    return f"{low}-{high}{gaps}"


def _ambiguous(table: str, name: str, network: str, indices: Any) -> str:
    found = listed(indices)
    return f"more than one {table} of {network} is named {name!r} ({found}); give its index"
