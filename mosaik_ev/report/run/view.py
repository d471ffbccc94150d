"""A run's tables, as the sections need them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.report.page import Fact, Facts
from mosaik_ev.report.quantities import local_time, quantity
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline
from mosaik_ev.results import Results
from mosaik_ev.results.headline import RATED_PERCENT

_MOST_BUS_ROWS = 120
_MOST_BRANCH_ROWS = 12
_MOST_FRAMES = 400
_FRAME_CELLS = 100_000  # buses and branches in all the frames of the network's slider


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
            values = block.drop(columns="time").reindex(columns=columns).to_numpy(float)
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
    def __init__(self, results: Results) -> None:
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

    def time_plot(self, y_title: str, height: int = 300) -> TimePlot:
        """With the outages shaded."""
        plot = TimePlot(self.timeline, y_title, height)
        if not self.steps["outage"].all():
            plot.shade("Outage", self.steps["outage"])
        return plot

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
        """With a `label`. A three-winding transformer has two rows."""
        branches = self.table("branches")
        labels = [named(*row) for row in branches[["element", "name"]].to_numpy()]
        return branches.assign(label=pd.Series(labels, dtype=object))

    @cached_property
    def tightest_buses(self) -> Ints:
        """As many as a heat map can show, in the network's order."""
        share = self.buses[["lower", "upper"]].max(axis=1).dropna()
        return np.sort(share.nlargest(_MOST_BUS_ROWS).index.to_numpy(np.int64))

    @cached_property
    def busiest_branches(self) -> Ints:
        loading = self.branches.drop_duplicates("element")["max_loading_percent"].dropna()
        return np.asarray(loading.astype(float).nlargest(_MOST_BRANCH_ROWS).index, np.int64)

    @cached_property
    def tightness(self) -> Floats:
        """Per step, the largest share of a network limit in use. Lost load counts as past one."""
        steps, limits = self.steps, self.limits
        band = limits["vm_min_pu"], limits["vm_max_pu"]
        shares = [
            -band_share(steps["vm_min_pu"], *band),
            band_share(steps["vm_max_pu"], *band),
            steps["max_loading_percent"] / (limits["max_loading_percent"] or np.inf),
            steps["import_kw"] / (limits["max_import_kw"] or np.inf),
            -steps["import_kw"] / (limits["max_export_kw"] or np.inf),
            (steps["lost_load_kw"] > 1e-6) * (1 + steps["lost_load_kw"] / steps["load_kw"].max()),
        ]
        return np.asarray(np.nan_to_num(np.fmax.reduce(np.array(shares, dtype=float))))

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
        columns = self.buses["bus"].astype(str).tolist()
        blocks = self.results.blocks("bus_vm_pu")
        return Digest.of(blocks, self.timeline, columns, self.tightest_buses, self.frame_steps)

    @cached_property
    def loadings(self) -> Digest:
        columns = self.branches["element"].tolist()
        blocks = self.results.blocks("branch_loading_percent")
        return Digest.of(blocks, self.timeline, columns, self.busiest_branches, self.frame_steps)


def band_share(vm_pu: Any, low_pu: Any, high_pu: Any) -> Any:
    """-1 at a band's lower edge, 0 in its middle and 1 at its upper edge."""
    return (2 * vm_pu - low_pu - high_pu) / (high_pu - low_pu)


def named(element: str, name: object) -> str:
    """An element with its name, where that adds something."""
    silent = not isinstance(name, str) or name.lower() in ("", element, element.split()[-1])
    return element if silent else f"{element} ({name})"
