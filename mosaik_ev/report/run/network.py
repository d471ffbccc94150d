"""The network drawn, coloured by voltage and loading, with a frame for each step of a slider."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.grid.limits import RELATIVE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from mosaik_ev.report import palette
from mosaik_ev.report.layout import Layout, points_at
from mosaik_ev.report.page import Block, Chart, Figure
from mosaik_ev.report.plots import colour_bar, leading_to, literal, numbers
from mosaik_ev.report.quantities import LOADING, POWER, VOLTAGE, local_times
from mosaik_ev.report.run.elements import element_lookups
from mosaik_ev.report.run.islands import Supply
from mosaik_ev.report.run.view import BRANCHES, BUSES, Run
from mosaik_ev.report.run.voltage import voltage_colours
from mosaik_ev.results.headline import in_words

_LOADING_SHARES = (0.5, 0.8, 1 + RELATIVE_TOLERANCE)  # of the limit
_LEVEL_COLOURS = (*palette.LOADING_STEPS, palette.FAILURE, palette.FAINT)  # the last is for no flow
_LEAST_LOST_KW = 1e-3


def network(run: Run) -> Iterator[Block]:
    if run.has_voltages and len(run.buses) > 1:
        drawing = Drawing(run)
        yield Chart("network", "Voltage and loading in the network", drawing.figure(), drawing.note)
    yield from element_lookups(run)


class Drawing(Layout):
    """Add markers to `plot` at `position`s before asking for the `figure`."""

    def __init__(self, run: Run) -> None:
        super().__init__(run.buses, run.branches)
        self._run = run
        self._elements = run.branches["element"].to_numpy()
        self._limit_percent = run.branches["limit_percent"].to_numpy(float)
        self._band = run.buses[["vm_min_limit_pu", "vm_max_limit_pu"]].to_numpy(float).T
        self._is_slack = run.buses["slack"].to_numpy(bool)
        # Those traces that the frames change come first, in the order of `_frame`.
        self._add_branches()
        self._add_buses()
        self._add_marks()
        self._add_numbers_and_axes()

    @property
    def note(self) -> str:
        steps, frames = len(self._run.steps), len(self._run.frame_steps)
        return (
            self.scale_note
            + "The slider starts at the step nearest to a limit, or with lost load. " * (steps > 1)
            + f"It offers {frames} of {steps:,} steps, the most critical of each interval. "
            * (frames < steps)
            + "Choose a bus or a branch to see its curve. "
            + "The lines have no real ratings, so no loading is shown."
            * (not self._run.has_ratings)
        )

    def figure(self) -> Figure:
        run, traces = self._run, self.plot.traces
        times = run.timeline.times[run.frame_steps]
        supplies, labels = Supply.at(run, times), local_times(times)
        rows = run.steps.iloc[run.frame_steps].assign(label=labels).to_dict("records")
        hovers = VOLTAGE.hovers(run.voltages.frames), LOADING.hovers(run.loadings.frames)
        each_step = zip(rows, supplies, *hovers, strict=True)
        frames = [self._frame(number, *each) for number, each in enumerate(each_step)]
        start = int(run.tightness[run.frame_steps].argmax())
        for at, change in enumerate(frames[start]["data"]):
            marker = traces[at].get("marker", {}) | change.get("marker", {})
            traces[at] |= change | {"marker": marker}
            traces[at]["showlegend"] &= any(f["data"][at].get("x") != [None] for f in frames)
        if len(frames) == 1:
            return self.plot.figure()
        instantly = {"mode": "immediate", "frame": {"duration": 0}, "transition": {"duration": 0}}
        steps = [
            {"label": label, "method": "animate", "args": [[frame["name"]], instantly]}
            for label, frame in zip(labels, frames, strict=True)
        ]
        self.plot.layout["sliders"] = [{"active": start, "steps": steps}]
        return self.plot.figure() | {"frames": frames}

    def _add_branches(self) -> None:
        plot, run = self.plot, self._run
        limit, unit = run.limits["max_loading_percent"] or 100, "%"
        if not run.has_one_loading_limit:
            limit, unit = 100, "% of its limit"
        half, most, _ = (f"{share * limit:g}" for share in _LOADING_SHARES)
        lines = (
            (f"Loading to {half}{unit}" * run.has_ratings, 2, "solid"),
            (f"{half} to {most}{unit}", 3, "solid"),
            (f"{most} to {limit:g}{unit}", 4.5, "solid"),
            ("Overloaded", 6.5, "solid"),
            ("Open or de-energised", 1, "dot"),
        )
        for (name, width, dash), colour in zip(lines, _LEVEL_COLOURS, strict=True):
            line = {"color": colour, "width": width, "dash": dash}
            plot.add(name, mode="lines", line=line, hoverinfo="skip")
        # On a map, a branch may be too short to see, so an overload is marked at its ends too.
        plot.traces[3] |= {"mode": "lines+markers", "marker": {"size": self._size + 8}}
        marker = {"opacity": 0, "size": self._size}
        self._add_hovered(self._middles, run.branches["label"], BRANCHES, marker)

    def _add_buses(self) -> None:
        scale, least, highest = voltage_colours(self._run)
        colours = {"colorscale": scale, "cmin": least, "cmax": highest}
        outline = {"color": palette.MUTED, "width": 0.7 if self._size > 5 else 0.3}
        bar = colour_bar(VOLTAGE.title) | {"y": 0, "yanchor": "top"}
        marker = {"size": self._size, "line": outline, "colorbar": bar, **colours}
        self._add_hovered(self._xy, self._run.buses["label"], BUSES, marker)

    def _add_hovered(
        self, xy: Floats, labels: pd.Series, lookup: str, marker: dict[str, Any]
    ) -> None:
        self.plot.add(
            "",
            **points_at(xy),
            mode="markers",
            marker=marker,
            hovertext=[literal(label, 80) for label in labels],
            hovertemplate="%{hovertext}<br>%{customdata}<extra></extra>",
            **leading_to(lookup, labels.index),
        )

    def _add_marks(self) -> None:
        size = self._size
        for name, symbol, colour, width, line in (
            ("Transformer", "hourglass", palette.MUTED, 13, 1),
            ("Most loaded", "circle-open", palette.INK, 24, 1.5),
            ("Outside its band", "diamond-open", palette.FAILURE, 1.35 * size, 1),
            ("No supply", "circle", palette.INK, size, 0),
            ("Load shed", "x-thin-open", palette.FAILURE, size + 2, 2.5),
            ("Grid-forming unit", "star-open", palette.INK, size + 11, 1.5),
            ("Connection", "square-open", palette.GRID, size + 9, 1),
            ("Connection lost", "square-x-open", palette.FAILURE, size + 9, 2),
        ):
            outline = {"color": palette.INK, "width": line}
            marker = {"symbol": symbol, "color": colour, "size": width, "line": outline}
            trace = self.plot.add(name, mode="markers", marker=marker, hoverinfo="skip")
            if name == "Transformer":
                trace |= points_at(self._middles[self._is_transformer])
                trace["showlegend"] = bool(self._is_transformer.any())

    def _frame(
        self, number: int, step: dict[Any, Any], supply: Supply, voltages: Texts, loadings: Texts
    ) -> dict[str, Any]:
        run, element, slack, (low, high) = self._run, self._elements, self._is_slack, self._band
        vm_pu, percent = run.voltages.frames[number], run.loadings.frames[number]
        de_energised, shed = np.isnan(vm_pu), supply.lost_kw > _LEAST_LOST_KW
        opened = ~self._closed | np.isin(element, supply.opened)
        if supply.closed:  # a line whose switch has closed shows by its loading
            opened &= ~np.isin(element, supply.closed)
            opened &= ~(~self._closed & (np.nan_to_num(percent) > 1))
        off = opened | de_energised[self._ends].any(axis=1)
        shares = np.nan_to_num(percent / self._limit_percent)
        level = np.where(off, 4, np.searchsorted(_LOADING_SHARES, shares))
        outside = np.fmax(low - vm_pu, vm_pu - high) > VOLTAGE_TOLERANCE_PU
        why_none = "de-energised" if step["converged"] else "no power flow"
        loadings = np.where(np.isnan(percent) | (not run.has_ratings), "", loadings)
        busiest = element == step["max_loading_element"]
        voltages = np.where(de_energised, why_none, voltages)
        if shed.any():
            voltages[shed] += "<br>Load lost: " + POWER.hovers(supply.lost_kw[shed])
        data = [
            *(self._segments(level == own) for own in range(len(_LEVEL_COLOURS))),
            {"customdata": np.select([opened, off], ["open", why_none], loadings).tolist()},
            {
                "customdata": voltages.tolist(),
                "marker": {"color": numbers(vm_pu.round(4)) if step["converged"] else "white"},
            },
            {"marker": {"color": [_LEVEL_COLOURS[own] for own in level[self._is_transformer]]}},
            points_at(self._middles[busiest & run.has_ratings]),
            points_at(self._xy[outside]),
            points_at(self._xy[de_energised & step["converged"]]),
            points_at(self._xy[shed & ~de_energised]),
            points_at(self._xy[supply.forming]),
            points_at(self._xy[slack & (not supply.connection_lost)]),
            points_at(self._xy[slack & supply.connection_lost]),
        ]
        return {"name": literal(_caption(step, supply, run.has_ratings), 300), "data": data}


def _caption(step: Any, supply: Supply, has_ratings: bool) -> str:
    parts = [step["label"]]
    if not step["converged"]:
        parts.append("no power flow")
    if step["outage"]:
        failed = ["the connection"] * supply.connection_lost + supply.opened
        parts.append(f"outage of {in_words(failed[:3], len(failed))}")
    if step["lost_load_kw"] > _LEAST_LOST_KW:
        asked_kw = step["load_kw"] + max(step["foreign_kw"], 0)
        share = step["lost_load_kw"] / max(asked_kw, step["lost_load_kw"])
        parts.append(f"{POWER.with_unit(step['lost_load_kw'])} of load lost ({share:.1%})")
    if supply.forming_units:
        parts.append(
            f"grid formed by {in_words(supply.forming_units[:2], len(supply.forming_units))}"
        )
    if step["vm_min_pu"] > 0:
        parts.append(f"{step['vm_min_pu']:.4f} to {step['vm_max_pu']:.4f} pu")
    if has_ratings and step["max_loading_percent"] >= 0:
        most = LOADING.with_unit(step["max_loading_percent"])
        parts.append(f"loading up to {most} on {step['max_loading_element']}")
    return " · ".join(parts)
