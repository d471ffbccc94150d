"""The network drawn, coloured by voltage and loading, with a frame for each step of a slider."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Figure
from mosaik_ev.report.plots import Plot, colour_bar, leading_to, literal, numbers
from mosaik_ev.report.positions import branch_marks, given_positions, tree_positions
from mosaik_ev.report.quantities import LOADING, POWER, VOLTAGE, Quantity, local_time
from mosaik_ev.report.run.elements import element_lookups
from mosaik_ev.report.run.islands import Supply
from mosaik_ev.report.run.view import BRANCHES, BUSES, Run
from mosaik_ev.report.run.voltage import voltage_colours
from mosaik_ev.results.headline import in_words

_CANVAS = 2000  # coordinates are whole numbers up to this, which keeps the frames short
_LOADING_SHARES = (0.5, 0.8, 1.001)  # of the limit; the last is where the verdict draws its line
_BAND_TOLERANCE_PU = 1e-4
_LEVEL_COLOURS = (*palette.LOADING_STEPS, palette.FAILURE, palette.FAINT)  # the last is for no flow
_LEAST_LOST_KW = 1e-3
_MOST_NUMBERED = 45
_MOST_HEIGHT = 440  # with its slider, the drawing then fits a screen of 800 pixels
_BESIDE = 0.07 * _CANVAS  # how far a transformer's mark stands from its buses


def network(run: Run) -> Iterator[Block]:
    if run.has_voltages and len(run.buses) > 1:
        drawing = Drawing(run)
        yield Chart("network", "Voltage and loading in the network", drawing.figure(), drawing.note)
    yield from element_lookups(run)


class Drawing:
    """Add markers to `plot` at `position`s before asking for the `figure`."""

    def __init__(self, run: Run) -> None:
        self._run, buses, branches = run, run.buses, run.branches
        self._row = {bus: row for row, bus in enumerate(buses["bus"].tolist())}
        ends = [branches[end].map(self._row) for end in ("from_bus", "to_bus")]
        self._ends = np.array(ends, dtype=np.int64).T
        self._closed = branches["closed"].to_numpy(bool)
        given = given_positions(buses[["x", "y"]].to_numpy(float), self._ends[self._closed])
        self._to_scale = given is not None
        slacks = np.flatnonzero(buses["slack"])
        xy = (
            tree_positions(len(buses), self._ends[self._closed], slacks) if given is None else given
        )
        span = np.ptp(xy, axis=0)
        unit = span.max() if self._to_scale else span.clip(min=1)
        self._xy = ((xy - xy.min(axis=0)) / unit * _CANVAS).round()
        height = (
            _MOST_HEIGHT * min(span[1] / span.max() * 1.6, 1) if self._to_scale else 50 * span[1]
        )
        self._height = int(np.clip(height, 110, _MOST_HEIGHT))
        self.plot = Plot(Quantity(""), Quantity(""), height=self._height + 160)
        self._size = float(np.clip(75 / np.sqrt(len(buses)), 4, 14))
        self._is_transformer = np.array(
            [kind.startswith("trafo") for kind in branches["kind"]], bool
        )
        self._middles = branch_marks(self._xy, self._ends, self._is_transformer, _BESIDE).round()
        # Those traces that the frames change come first, in the order of `_frame`.
        self._add_branches()
        self._add_buses()
        self._add_marks()
        self._add_numbers_and_axes()

    @property
    def note(self) -> str:
        steps, frames = len(self._run.steps), len(self._run.frame_steps)
        return (
            ("Drawn from its coordinates. " if self._to_scale else "A schematic, not to scale. ")
            + "The slider starts at the tightest step; lost load counts as tight. " * (steps > 1)
            + f"It offers {frames} of {steps:,} steps, the tightest of each stretch. "
            * (frames < steps)
            + "Choose a bus or a branch to see its curve. "
            + "The lines have no real ratings, so no loading is shown."
            * (not self._run.has_ratings)
        )

    def position(self, bus: int) -> Floats:
        return np.asarray(self._xy[self._row[bus]])

    def figure(self) -> Figure:
        run, traces = self._run, self.plot.traces
        supplies = Supply.at(run, run.timeline.times[run.frame_steps])
        frames = [self._frame(number, supply) for number, supply in enumerate(supplies)]
        start = int(run.tightness[run.frame_steps].argmax())
        for at, change in enumerate(frames[start]["data"]):
            marker = traces[at].get("marker", {}) | change.get("marker", {})
            traces[at] |= change | {"marker": marker}
            traces[at]["showlegend"] &= any(f["data"][at].get("x") != [None] for f in frames)
        if len(frames) == 1:
            return self.plot.figure()
        instantly = {"mode": "immediate", "frame": {"duration": 0}, "transition": {"duration": 0}}
        steps = [
            {"label": local_time(time), "method": "animate", "args": [[frame["name"]], instantly]}
            for time, frame in zip(run.timeline.times[run.frame_steps], frames, strict=True)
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
            ("Open or dead", 1, "dot"),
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
            **_at(xy),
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
                trace |= _at(self._middles[self._is_transformer])
                trace["showlegend"] = bool(self._is_transformer.any())

    def _add_numbers_and_axes(self) -> None:
        plot, buses = self.plot, self._run.buses
        if len(buses) <= _MOST_NUMBERED:
            plot.add(
                "",
                **_at(self._xy),
                mode="markers+text",
                marker={"opacity": 0, "size": self._size + 3},
                text=_numbers_at(self._xy, buses["bus"].tolist()),
                textposition="top center",
                textfont={"size": 10},
                cliponaxis=False,
                hoverinfo="skip",
            )
        plot.layout["margin"] |= {"l": 4, "r": 14}
        plot.layout["xaxis"] = {"visible": False}
        plot.layout["yaxis"] = {"visible": False} | ({"scaleanchor": "x"} if self._to_scale else {})
        everything = np.vstack([self._xy, self._middles])
        for name, values in zip(("xaxis", "yaxis"), everything.T, strict=True):
            pad = _CANVAS * (0.05 if self._to_scale or name == "xaxis" else 32 / self._height)
            plot.layout[name]["range"] = [float(values.min()) - pad, float(values.max()) + pad]

    def _frame(self, number: int, supply: Supply) -> dict[str, Any]:
        run, buses = self._run, self._run.buses
        vm_pu, percent = run.voltages.frames[number], run.loadings.frames[number]
        step = run.steps.iloc[run.frame_steps[number]]
        de_energised, shed = np.isnan(vm_pu), supply.lost_kw > _LEAST_LOST_KW
        opened = ~self._closed | run.branches["element"].isin(supply.opened).to_numpy()
        if supply.closed:  # a line whose switch has closed shows by its loading
            opened &= ~run.branches["element"].isin(supply.closed).to_numpy()
            opened &= ~(~self._closed & (np.nan_to_num(percent) > 1))
        off = opened | de_energised[self._ends].any(axis=1)
        shares = np.nan_to_num(percent / run.branches["limit_percent"].to_numpy(float))
        level = np.where(off, 4, np.searchsorted(_LOADING_SHARES, shares))
        low, high = buses["vm_min_limit_pu"].to_numpy(), buses["vm_max_limit_pu"].to_numpy()
        outside = np.fmax(low - vm_pu, vm_pu - high) > _BAND_TOLERANCE_PU
        why_none = "de-energised" if step["converged"] else "no power flow"
        loadings = np.where(np.isnan(percent) | (not run.has_ratings), "", LOADING.hovers(percent))
        busiest = (run.branches["element"] == step["max_loading_element"]).to_numpy()
        lost = np.where(shed, "<br>Load lost: " + POWER.hovers(supply.lost_kw), "")
        slack = buses["slack"].to_numpy(bool)
        data = [
            *(self._segments(level == own) for own in range(len(_LEVEL_COLOURS))),
            {"customdata": np.select([opened, off], ["open", why_none], loadings).tolist()},
            {
                "customdata": (
                    np.where(de_energised, why_none, VOLTAGE.hovers(vm_pu)) + lost
                ).tolist(),
                "marker": {"color": numbers(vm_pu.round(4)) if step["converged"] else "white"},
            },
            {"marker": {"color": [_LEVEL_COLOURS[own] for own in level[self._is_transformer]]}},
            _at(self._middles[busiest & run.has_ratings]),
            _at(self._xy[outside]),
            _at(self._xy[de_energised & step["converged"]]),
            _at(self._xy[shed & ~de_energised]),
            _at(self._xy[supply.forming]),
            _at(self._xy[slack & (not supply.connection_lost)]),
            _at(self._xy[slack & supply.connection_lost]),
        ]
        return {"name": literal(_caption(step, supply, run.has_ratings), 300), "data": data}

    def _segments(self, chosen: Bools) -> dict[str, Any]:
        """Each branch runs from one end to the other. A transformer passes through its mark."""
        corners = np.full((len(chosen), 4, 2), np.nan)
        corners[:, [0, 2]], corners[:, 1] = self._xy[self._ends], self._middles
        drawn = chosen[:, None] & np.ones(4, dtype=bool)
        drawn[:, 1] &= self._is_transformer
        return _at(corners[drawn])


def _at(xy: Floats) -> dict[str, Any]:
    """No points are given as one gap, which keeps the trace's place in the legend."""
    if not len(xy):
        return {"x": [None], "y": [None]}
    x, y = np.ma.masked_array(np.nan_to_num(xy).astype(int), np.isnan(xy)).T.tolist()
    return {"x": x, "y": y}


def _numbers_at(xy: Floats, buses: list[int]) -> list[str]:
    """Buses on one spot, as in a substation, share the first one's label."""
    spots: dict[tuple[float, ...], list[int]] = {}
    for spot, bus in zip(xy.tolist(), buses, strict=True):
        spots.setdefault(tuple(spot), []).append(bus)
    labels = {own[0]: ", ".join(map(str, own)) for own in spots.values()}
    return [labels.get(bus, "") for bus in buses]


def _caption(step: Any, supply: Supply, has_ratings: bool) -> str:
    parts = [local_time(step["time"])]
    if not step["converged"]:
        parts.append("no power flow")
    if step["outage"]:
        failed = ["the connection"] * supply.connection_lost + supply.opened
        parts.append(f"outage of {in_words(failed[:3], len(failed))}")
    if step["lost_load_kw"] > _LEAST_LOST_KW:
        share = step["lost_load_kw"] / step["load_kw"]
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
