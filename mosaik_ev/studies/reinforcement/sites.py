"""Where a network can be reinforced, and the options at each of those sites."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.network import Network, names_of
from mosaik_ev.grid.taps import tap_positions, tap_ratio
from mosaik_ev.grid.topology import LINKS, busbars
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.reinforcement.catalogue import Catalogue, Equipment
from mosaik_ev.studies.reinforcement.settings import ReinforceSettings

SETPOINTS_PU = (1.0, 1.025, 0.975, 1.05)  # of a regulated transformer, the preferred first

Choice = tuple[int, ...]  # an option for each site, by its place in `Sites.options`


@dataclass(frozen=True)
class Measure:
    """One thing that is built or changed."""

    measure: str
    cost: float
    is_default_cost: bool
    std_type: str = ""
    setting: float | None = None  # a tap position, or a regulator's setpoint in pu


@dataclass(frozen=True, eq=False)
class Option:
    """All that is done at one site. Electrical values are in per unit of 1 MVA."""

    measures: tuple[Measure, ...] = ()
    impedance: complex = 0j  # of all branches at the site together
    rating: float = 1.0  # the current at which the first of them is fully loaded
    equipment: Equipment | None = None
    count: int = 0  # of that equipment
    replaces: bool = False
    tap: float | None = None
    ratio: float = 1.0  # the voltage on the low side over that on the high side, with no load
    setpoint_pu: float = np.nan

    @cached_property
    def cost(self) -> float:
        return sum(measure.cost for measure in self.measures)


@dataclass(frozen=True, eq=False)
class Site:
    """A line, a transformer or a group of inverters. Its first option leaves it as it is."""

    table: str
    index: int
    name: str
    options: list[Option]
    length_km: float = np.nan
    station: tuple[int, int] | None = None  # the busbars between which a transformer stands
    rated_kva: Floats | None = None  # of a group of inverters, at each bus

    @property
    def label(self) -> str:
        return f"{self.table} {self.index if self.index >= 0 else '*'}"


class Sites:
    """All sites, and their options in one list with an array for each of their values."""

    def __init__(self, sites: list[Site]) -> None:
        self.sites = sites
        self.options = [option for site in sites for option in site.options]
        counts = np.array([len(site.options) for site in sites], dtype=np.int64)
        self.site: Ints = np.repeat(np.arange(len(sites)), counts)  # of each option
        self.first: Ints = np.cumsum(counts) - counts
        self.nothing: Choice = tuple(self.first.tolist())
        self.impedance: Phasors = np.array([o.impedance for o in self.options], dtype=complex)
        self.cost, self.rating, self.ratio, self.setpoint_pu = (
            np.array([getattr(option, name) for option in self.options], dtype=float)
            for name in ("cost", "rating", "ratio", "setpoint_pu")
        )

    @cached_property
    def parallel_pairs(self) -> list[tuple[int, int]]:
        """The sites of transformers that stand between the same busbars."""
        first: dict[tuple[int, int], int] = {}
        stations = [(at, site.station) for at, site in enumerate(self.sites) if site.station]
        pairs = [(first.setdefault(station, at), at) for at, station in stations]
        return [(one, other) for one, other in pairs if one != other]

    def cost_of(self, choice: Choice) -> float:
        return float(self.cost[list(choice)].sum())

    def taken(self, choice: Choice) -> list[tuple[Site, Option]]:
        pairs = zip(self.sites, choice, self.nothing, strict=True)
        return [(site, self.options[number]) for site, number, none in pairs if number != none]

    def within(self, choice: Choice) -> Bools:
        """Return which options consist only of measures that `choice` takes too."""
        inside = np.zeros(len(self.options), dtype=bool)
        inside[self.first] = True
        for place in np.flatnonzero(np.array(choice) != self.first):
            whole = Counter(self.options[choice[place]].measures)
            parts = [Counter(option.measures) <= whole for option in self.sites[place].options]
            inside[self.site == place] = parts
        return inside


def switched(scenario: Scenario, table: str) -> set[int]:
    """Return the branches of a table that have a switch which an outage opens or closes."""
    operated = [element for each in scenario.outages for element in each.opened | each.closed]
    rows = scenario.network.net.switch.loc[[at for kind, at in operated if kind == "switch"]]
    return set(rows.element[rows.et == LINKS[table][0]])


def _in_one_row(options: list[Option]) -> list[Option]:
    """Leave out the options that add a row to the table, which would bypass the row's switches."""
    return [o for o in options if o.replaces or not (o.equipment and o.equipment.columns)]


def line_sites(
    network: Network, catalogue: Catalogue, most: int, switched: Collection[int]
) -> Iterator[Site]:
    """Each line can get up to `most` cables of one type, beside it or in its place."""
    lines = network.net.line
    worthwhile: dict[tuple[Any, ...], list[Option]] = {}
    for place, (row, name) in enumerate(zip(lines.itertuples(), names_of(lines), strict=True)):
        vn_kv = network.vn_kv[network.branch_from[place]]
        # An unrated line is never overloaded, so any large rating serves.
        rated_ka = row.max_i_ka if row.max_i_ka > 0 else 1e6
        is_switched, ohm_per_km = row.Index in switched, (row.r_ohm_per_km, row.x_ohm_per_km)
        key = vn_kv, ohm_per_km, rated_ka, row.parallel, row.std_type, is_switched
        if key not in worthwhile:
            own = complex(*ohm_per_km) / vn_kv**2 / row.parallel
            present = Option((), own, rated_ka * row.parallel)
            options = [present]
            for cable in catalogue.lines_for(vn_kv):
                r, x, _, max_ka = cable.columns.values()
                unit = complex(r, x) / vn_kv**2, max_ka
                options += _builds(present, cable, *unit, most, "cable")
                # A default cost is mostly the trench's, so it serves for a thicker cable too.
                is_thicker = isinstance(row.std_type, str) and row.max_i_ka > max_ka
                is_same = (r, x, max_ka) == (*ohm_per_km, rated_ka)
                if (cable.is_default and is_thicker) or (is_switched and is_same):
                    same = replace(cable.as_copy(), std_type=row.std_type)
                    twins = _builds(present, same, own * row.parallel, rated_ka, most, "cable")
                    options += [option for option in twins if not option.replaces]
            worthwhile[key] = _undominated(_in_one_row(options) if is_switched else options)
        if row.in_service and len(worthwhile[key]) > 1:
            options = [_of_length(option, row.length_km) for option in worthwhile[key]]
            yield Site("line", row.Index, name, options, row.length_km)


def transformer_sites(
    network: Network,
    catalogue: Catalogue,
    settings: ReinforceSettings,
    controlled: set[int],
    switched: Collection[int],
) -> Iterator[Site]:
    """Each transformer can be joined, replaced or regulated, and its fixed tap can be changed.

    The transformers `controlled` have a tap controller already.
    """
    net = network.net
    rows = net.trafo[net.trafo.in_service.to_numpy(bool)]
    ends = [net.bus.index.get_indexer(rows[f"{side}_bus"]) for side in ("hv", "lv")]
    stations = list(zip(*(busbars(net)[end].tolist() for end in ends), strict=True))
    for place, ((index, row), name) in enumerate(zip(rows.iterrows(), names_of(rows), strict=True)):
        hv_kv, lv_kv = (network.vn_kv[end[place]] for end in ends)
        nominal = (row.vn_lv_kv / lv_kv) / (row.vn_hv_kv / hv_kv)
        scale, is_controlled = (row.vn_lv_kv / lv_kv) ** 2, index in controlled
        own = scale * _short_circuit_impedance(row) / row.parallel
        present = Option((), own, row.sn_mva * row.parallel, ratio=nominal * tap_ratio(row))
        builds, regulated = [present], []
        for unit in catalogue.transformers_for(hv_kv, lv_kv):
            values = scale * _short_circuit_impedance(unit.columns), unit.columns["sn_mva"]
            new = _builds(present, unit, *values, settings.max_parallel, "transformer")
            if unit.regulated:
                regulated += [option for option in new if option.replaces]
            elif not is_controlled and index not in switched:
                builds += new
            else:  # the controller or the switch acts only on this row, so no other can join it
                builds += _in_one_row(new)
                if np.isclose(unit.columns["sn_mva"], row.sn_mva):
                    same = own * row.parallel, row.sn_mva, settings.max_parallel, "transformer"
                    builds += [o for o in _builds(present, unit.as_copy(), *same) if not o.replaces]
        options = builds = _undominated(builds)
        if "tap" in settings.measures and not is_controlled:
            options = builds + list(_with_taps(builds, row, nominal, settings))
        if not is_controlled and stations.count(stations[place]) == 1:
            options = options + list(_with_setpoints(regulated, nominal))
        if len(options) > 1:
            yield Site("trafo", index, name, options, station=stations[place])


def _short_circuit_impedance(columns: Any) -> complex:
    whole, resistive = columns["vk_percent"], columns["vkr_percent"]
    reactive = np.sqrt(max(whole**2 - resistive**2, 0.0))
    return complex(resistive, reactive) / 100 / float(columns["sn_mva"])


def _builds(
    present: Option, unit: Equipment, impedance: complex, rating: float, most: int, noun: str
) -> list[Option]:
    """Return the options of 1 to `most` such units, beside what is present and in its place."""
    added = Measure(f"parallel_{noun}", unit.cost, unit.is_default, unit.std_type)
    larger = replace(added, measure=f"larger_{noun}")
    options = []
    for count in range(1, most + 1):
        new = replace(present, equipment=unit, count=count)
        alone = impedance / count
        joint = 1 / (1 / alone + 1 / present.impedance)
        # Parallel branches have the same voltage drop, and the least drop at full load binds.
        drop = min(present.rating * abs(present.impedance), rating * abs(impedance))
        beside = replace(new, measures=(added,) * count, impedance=joint, rating=drop / abs(joint))
        measures = (larger, *(added,) * (count - 1))
        instead = replace(new, measures=measures, impedance=alone, rating=rating * count)
        options += [beside, replace(instead, replaces=True)]
    return options


def _undominated(options: list[Option]) -> list[Option]:
    """Leave out each option that is no better in any way than one that costs no more."""
    kept: list[Option] = []
    for option in sorted(options, key=lambda each: (each.cost, each.count > 0, -each.rating)):
        z = option.impedance * (1 + 1e-9)
        if not any(
            other.impedance.real <= z.real
            and other.impedance.imag <= z.imag
            and other.rating * (1 + 1e-9) >= option.rating
            for other in kept
        ):
            kept.append(option)
    return kept


def _of_length(per_km: Option, length_km: float) -> Option:
    measures = tuple(
        Measure(each.measure, each.cost * length_km, each.is_default_cost, each.std_type)
        for each in per_km.measures
    )
    impedance = per_km.impedance * length_km
    return Option(
        measures, impedance, per_km.rating, per_km.equipment, per_km.count, per_km.replaces
    )


def _with_taps(
    builds: list[Option], row: Any, nominal: float, settings: ReinforceSettings
) -> Iterator[Option]:
    is_default = not settings.given("tap_cost")
    for tap, build in product(tap_positions(row), builds):
        measure = Measure("tap_position", settings.tap_cost, is_default, setting=tap)
        ratio = nominal * tap_ratio(row, tap)
        yield replace(build, measures=(*build.measures, measure), tap=tap, ratio=ratio)


def _with_setpoints(builds: list[Option], nominal: float) -> Iterator[Option]:
    for setpoint_pu, build in product(SETPOINTS_PU, builds):
        first, *more = (replace(each, setting=setpoint_pu) for each in build.measures)
        measures = (replace(first, measure="regulated_transformer"), *more)
        yield replace(build, measures=measures, ratio=nominal, setpoint_pu=setpoint_pu)
