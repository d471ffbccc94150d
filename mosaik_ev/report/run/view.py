"""A run's tables, as the sections need them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.report.page import Fact, Facts, Link
from mosaik_ev.report.quantities import Quantity, local_time, quantity
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline
from mosaik_ev.results import RunTables
from mosaik_ev.results.headline import NEGLIGIBLE_KWH, RATED_PERCENT

BUSES, BRANCHES, VEHICLES = "buses", "branches", "vehicles"  # the names of the lookups
MOST_BUS_ROWS = 120  # of the heat map
BATTERY_AGEING = ("equivalent_full_cycles", "capacity_loss_percent", "first_year_loss_percent")

_MOST_CURVE_VALUES = 250_000  # in the curves of all buses, and again of all branches
_MOST_FRAMES = 400
_FRAME_CELLS = 100_000  # buses and branches in all the frames of the network's slider
_LIMITS_OF_PHASES = {"current_a": "max_current_a", "max_unbalance_percent": "max_unbalance_percent"}
_VEHICLE = ["vehicle", "fleet"]  # two fleets may use one name
_Plot = TypeVar("_Plot", bound=TimePlot)


@dataclass(frozen=True, eq=False)
class Digest:
    """What is kept of a table of steps by elements, which may be too large to hold."""

    lowest: Floats  # intervals by the chosen elements
    highest: Floats
    frames: Floats  # the chosen steps by all elements

    @classmethod
    def of(
        cls,
        blocks: Iterable[pd.DataFrame],
        timeline: Timeline,
        columns: Sequence[str],
        chosen: Ints,
        steps: Ints,
    ) -> "Digest":
        lowest, highest = np.full((2, len(timeline.firsts), len(chosen)), np.nan)
        frames, start = np.full((len(steps), len(columns)), np.nan), 0
        for block in blocks:
            values = _values(block, columns)
            rows = np.arange(start, start + len(values))
            interval = np.searchsorted(timeline.firsts, rows, side="right") - 1
            at, firsts = np.unique(interval, return_index=True)
            for kept, extreme in ((lowest, np.fmin), (highest, np.fmax)):
                kept[at] = extreme(kept[at], extreme.reduceat(values[:, chosen], firsts))
            inside = np.isin(steps, rows)
            frames[inside] = values[steps[inside] - start]
            start += len(values)
        return cls(lowest, highest, frames)


class Run:
    def __init__(self, results: RunTables) -> None:
        self.results, self.summary = results, results.summary
        self.limits: dict[str, float | None] = results.inputs["limits"]
        self.currency: str = results.summary["currency"]
        self.steps = results.table("steps")
        if len(self.steps) != self.summary["steps"]:
            raise ValueError(
                f"the table steps has {len(self.steps)} of {self.summary['steps']} rows"
            )
        times = pd.DatetimeIndex(self.steps["time"])
        self.timeline = Timeline(times, self.summary["step_minutes"])

    def table(self, name: str) -> pd.DataFrame:
        return self.results.table(name)

    def table_if_written(self, name: str) -> pd.DataFrame:
        """Empty if the results were stored before there was such a table."""
        return self.table(name) if name in self.results.table_names else pd.DataFrame()

    @property
    def is_per_phase(self) -> bool:
        return bool(self.summary["power_flow"] == "unbalanced")

    @property
    def has_phase_curves(self) -> bool:
        """Stored results may have solved each phase, but have only balanced curves."""
        return self.is_per_phase and "bus_phase_vm_pu" in self.results.table_names

    @cached_property
    def further_kinds(self) -> dict[str, str]:
        """The kinds of unit that have no chart of their own, with their names in the plural."""
        kinds = self.table("units")["kind"].unique()
        return {
            kind: f"{kind.replace('_', ' ').capitalize()}s"
            for kind in kinds
            if kind not in ("generator", "storage", "renewable")
        }

    def when(self, time: str) -> str:
        return local_time(time, self.summary["timezone"])

    def amount(self, key: str) -> str:
        """A figure of the summary, with its unit."""
        return quantity(key, self.currency).with_unit(self.summary[key])

    def facts(self, *keys: str) -> Facts:
        """Those of these figures that exist and are not zero."""
        return Facts([Fact(key, self.summary[key]) for key in keys if self.has(key)])

    def has(self, key: str) -> bool:
        return bool(abs(self.summary[key] or 0) >= 1e-6)

    def time_plot(self, y: Quantity, height: int = 300) -> TimePlot:
        return self.with_outages(TimePlot(self.timeline, y, height))

    def flow_plot(self, y: Quantity, height: int = 300) -> TimePlot:
        """For a result of the power flow, whose hovers say why a step has none."""
        return self.with_outages(TimePlot(self.timeline, y, height, self.why_no_flow))

    def with_outages(self, plot: _Plot) -> _Plot:
        plot.shade_outages(self.steps["outage"])
        return plot

    def close_up(self, hours: float) -> slice:
        """The steps of so many hours around the tightest one, or else around the peak import."""
        count = int(np.clip(round(hours * 60 / self.timeline.step_minutes), 1, len(self.steps)))
        step = self.tightness.argmax() if self.tightness.any() else self.steps["import_kw"].argmax()
        first = int(np.clip(step - count // 2, 0, len(self.steps) - count))
        return slice(first, first + count)

    def links(self, elements: Iterable[str]) -> list[Link | None]:
        """To the lookups of these buses and branches, such as "bus 3" and "line 0"."""
        return [self._links.get(element) for element in elements]

    @cached_property
    def _links(self) -> dict[str, Link]:
        buses = self.buses["bus"].items() if self.has_voltages else ()
        branches = self.branches["element"][self.branch_order].items() if self.has_ratings else ()
        return {f"bus {bus}": Link(BUSES, row) for row, bus in buses} | {
            element: Link(BRANCHES, row) for row, element in branches
        }

    @cached_property
    def why_no_flow(self) -> list[str]:
        """For each interval, why an element has no voltage or loading in it."""
        solved = self.timeline.highest(self.steps["converged"]) > 0
        return ["de-energised" if flow else "no power flow" for flow in solved]

    @property
    def has_voltages(self) -> bool:
        return self.summary["vm_min_pu"] is not None

    @property
    def has_ratings(self) -> bool:
        return bool((self.summary["max_loading_percent"] or 0) >= RATED_PERCENT)

    @cached_property
    def outages(self) -> list[dict[str, Any]]:
        zone = self.summary["timezone"]
        return [
            outage | {key: pd.Timestamp(outage[key]).tz_convert(zone) for key in ("start", "end")}
            for outage in self.results.inputs["outages"]
        ]

    @cached_property
    def buses(self) -> pd.DataFrame:
        """With a `label`, and how near each came to its `lower` and `upper` limit (1: at it)."""
        buses = self.table("buses")
        low, high = buses["vm_min_limit_pu"], buses["vm_max_limit_pu"]
        return buses.assign(
            label=[named(f"bus {bus}", name) for bus, name in buses[["bus", "name"]].to_numpy()],
            lower=-band_share(buses["vm_min_pu"], low, high),
            upper=band_share(buses["vm_max_pu"], low, high),
        )

    @cached_property
    def branches(self) -> pd.DataFrame:
        """With a `label` and a flag `closed`. A three-winding transformer has two rows."""
        branches = self.table("branches")
        closed = branches["in_service"].to_numpy(bool) & ~branches["open"].to_numpy(bool)
        return branches.assign(label=labels_of(branches), closed=closed)

    @cached_property
    def vehicles(self) -> pd.DataFrame:
        """The table `customers`, with those that matter most first. The index is their rank."""
        vehicles = self.table("customers")
        short_kwh = vehicles["unmet_kwh"] + vehicles["stranded_kwh"]
        keys = [vehicles["energy_kwh"], vehicles["dimmed_hours"], vehicles["waiting_hours"]]
        keys += [short_kwh.where(short_kwh >= NEGLIGIBLE_KWH, 0), self._avoidable_kwh(vehicles)]
        order = np.lexsort([-key.to_numpy(float).round(6) for key in keys])
        return vehicles.iloc[order].reset_index(drop=True)

    def _avoidable_kwh(self, vehicles: pd.DataFrame) -> pd.Series:
        sessions = self.table("sessions")
        keys = [sessions[key] for key in _VEHICLE]
        total_kwh = avoidable_kwh(sessions).groupby(keys).sum()
        return total_kwh.reindex(pd.MultiIndex.from_frame(vehicles[_VEHICLE]))

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """With the `rank` of their vehicle, which is NaN if it is never there in the horizon."""
        ranks = self.vehicles[_VEHICLE].reset_index(names="rank")
        return self.table("sessions").merge(ranks, how="left", on=_VEHICLE)

    def vehicle_links(self, ranks: Iterable[float]) -> list[Link | None]:
        return [None if np.isnan(rank) else Link(VEHICLES, int(rank)) for rank in ranks]

    @cached_property
    def bus_order(self) -> Ints:
        """The rows of all buses, those nearest to a limit first."""
        return _largest_first(self.buses[["lower", "upper"]].max(axis=1))

    @cached_property
    def branch_order(self) -> Ints:
        """The rows of the branches whose loading is measured, those nearest to a limit first."""
        measured = self.branches.dropna(subset="limit_percent")
        return _largest_first(100 * measured["max_loading_percent"] / measured["limit_percent"])

    @cached_property
    def has_one_loading_limit(self) -> bool:
        return bool(self.branches["limit_percent"].nunique() <= 1)

    @cached_property
    def import_limit_kw(self) -> pd.Series:
        """Per step, the connection's limit, which a live one may have lowered; NaN for none."""
        stated = pd.Series(self.limits["max_import_kw"], self.steps.index, float)
        return self.steps.get("import_limit_kw", stated).astype(float)

    @cached_property
    def tightness(self) -> Floats:
        """Per step, the largest share of a network limit in use. Lost load counts as past one."""
        steps, limits = self.steps, self.limits
        band = limits["vm_min_pu"], limits["vm_max_pu"]
        shares = [
            -band_share(steps["vm_min_pu"], *band),
            band_share(steps["vm_max_pu"], *band),
            steps["max_loading_percent"] / (limits["max_loading_percent"] or np.inf),
            steps["import_kw"] / self.import_limit_kw.replace(0, np.inf),
            -steps["import_kw"] / (limits["max_export_kw"] or np.inf),
            (steps["lost_load_kw"] > 1e-6) * (1 + steps["lost_load_kw"] / steps["load_kw"].max()),
        ]
        if "varying" in limits:
            shares += self._shares_of_own_limits()
        phases = self.table("phases")
        for column, key in _LIMITS_OF_PHASES.items():
            if len(phases) and (limit := limits.get(key)):
                values = phases[column].to_numpy(float).reshape(-1, 3)
                shares.append(np.fmax.reduce(values, axis=1) / limit)
        return np.asarray(np.nan_to_num(np.fmax.reduce(np.array(shares, dtype=float))))

    def _shares_of_own_limits(self) -> list[Floats]:
        """Per step, the largest share of its own limit that any bus uses, and any branch."""
        buses, branches = self.buses, self.branches.set_index("element")
        band = buses["vm_min_limit_pu"].to_numpy(), buses["vm_max_limit_pu"].to_numpy()
        voltages = [
            np.fmax.reduce(np.abs(band_share(_values(block, buses["bus"].astype(str)), *band)), 1)
            for block in self.results.blocks("bus_vm_pu")
        ]
        limit = branches["limit_percent"].to_numpy(float)
        loadings = [
            np.fmax.reduce(_values(block, branches.index) / limit, axis=1, initial=np.nan)
            for block in self.results.blocks("branch_loading_percent")
        ]
        found = [np.concatenate(parts) for parts in (voltages, loadings) if parts]
        return [shares for shares in found if len(shares) == len(self.steps)]

    @cached_property
    def frame_steps(self) -> Ints:
        """The steps that the network's slider offers: all, or the tightest of each stretch."""
        most = int(np.clip(_FRAME_CELLS // (len(self.buses) + len(self.branches)), 4, _MOST_FRAMES))
        stretches = np.array_split(np.arange(len(self.steps)), min(most, len(self.steps)))
        chosen = {stretch[self.tightness[stretch].argmax()] for stretch in stretches}
        for extreme in (
            -self.steps["vm_min_pu"],
            self.steps["vm_max_pu"],
            self.steps["max_loading_percent"],
        ):
            chosen |= {extreme.idxmax()} if extreme.notna().any() else set()
        return np.array(sorted(chosen), dtype=np.int64)

    @cached_property
    def voltages(self) -> Digest:
        return self._digest("bus_vm_pu", self.buses["bus"].astype(str).tolist(), self.bus_order)

    @cached_property
    def loadings(self) -> Digest:
        columns = self.branches["element"].tolist()
        return self._digest("branch_loading_percent", columns, self.branch_order)

    def most_curves(self, copies: int = 1) -> int:
        """How many rows of a lookup have curves, if each has so many lines."""
        values = len(self.timeline.firsts) * (1 + self.timeline.is_thinned)
        return max(_MOST_CURVE_VALUES // values, MOST_BUS_ROWS) // copies

    def digest(self, table: str, columns: list[str]) -> Digest:
        """Of these columns, in their order, with no frames."""
        every, none = np.arange(len(columns)), np.zeros(0, np.int64)
        return Digest.of(self.results.blocks(table), self.timeline, columns, every, none)

    def _digest(self, table: str, columns: list[str], order: Ints) -> Digest:
        chosen = order[: self.most_curves()]
        blocks = self.results.blocks(table)
        return Digest.of(blocks, self.timeline, columns, chosen, self.frame_steps)


def _values(block: pd.DataFrame, columns: Iterable[str]) -> Floats:
    """Return these columns of a table of steps by elements, with NaN for those that it lacks."""
    return np.asarray(block.reindex(columns=list(columns)).to_numpy(float))


def avoidable_kwh(sessions: pd.DataFrame) -> pd.Series:
    """The missing energy that is a failure, as a charger could have delivered it."""
    missing_kwh = sessions["unmet_kwh"] - sessions["unreachable_kwh"] + sessions["stranded_kwh"]
    return missing_kwh.where(missing_kwh >= NEGLIGIBLE_KWH, 0)


def with_values(frame: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """Those of these columns that exist, and are not zero or empty throughout."""
    return [key for key in keys if key in frame and (frame[key].astype(float).abs() > 1e-6).any()]


def _largest_first(values: pd.Series) -> Ints:
    ranked = values.astype(float).round(6).sort_values(ascending=False, kind="stable")
    return np.asarray(ranked.index, np.int64)


def band_share(vm_pu: Any, low_pu: Any, high_pu: Any) -> Any:
    """-1 at a band's lower edge, 0 in its middle and 1 at its upper edge."""
    return (2 * vm_pu - low_pu - high_pu) / (high_pu - low_pu)


def labels_of(table: pd.DataFrame) -> pd.Series:
    """Each row's `element` with its `name`."""
    labels = [named(*row) for row in table[["element", "name"]].to_numpy()]
    return pd.Series(labels, table.index, dtype=object)


def named(element: str, name: object) -> str:
    """An element with its name, where that adds something."""
    silent = not isinstance(name, str) or name.lower() in ("", element, element.split()[-1])
    return element if silent else f"{element} ({name})"
