"""The network drawn, coloured by voltage and loading, with a frame for each step of a slider."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Figure
from mosaik_ev.report.plots import Plot, colour_bar, literal, numbers
from mosaik_ev.report.positions import given_positions, tree_positions
from mosaik_ev.report.quantities import local_time
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.run.voltage import voltage_colours

_CANVAS = 2000  # coordinates are whole numbers up to this, which keeps the frames short
_LOADING_SHARES = (0.5, 0.8, 1.001)  # of the limit; the last is where the verdict draws its line
_BAND_TOLERANCE_PU = 1e-4
_MOST_NUMBERED = 45


def network(run: Run) -> Iterator[Block]:
    if run.has_voltages and len(run.buses) > 1:
        drawing = Drawing(run)
        yield Chart("network", "Voltage and loading in the network", drawing.figure(), drawing.note)


class Drawing:
    """Add markers to `plot` at `position`s before asking for the `figure`."""

    def __init__(self, run: Run) -> None:
        self._run, buses, branches = run, run.buses, run.branches
        self._row = {bus: row for row, bus in enumerate(buses["bus"].tolist())}
        ends = [branches[end].map(self._row) for end in ("from_bus", "to_bus")]
        self._ends = np.array(ends, dtype=np.int64).T
        self._closed = branches["in_service"].to_numpy(bool) & ~branches["open"].to_numpy(bool)
        given = given_positions(buses[["x", "y"]].to_numpy(float), self._ends[self._closed])
        self._to_scale = given is not None
        slacks = np.flatnonzero(buses["slack"])
        xy = (
            tree_positions(len(buses), self._ends[self._closed], slacks) if given is None else given
        )
        span = np.ptp(xy, axis=0)
        unit = span.max() if self._to_scale else span.clip(min=1)
        self._xy = ((xy - xy.min(axis=0)) / unit * _CANVAS).round()
        height = 520 * min(span[1] / span.max() * 1.6, 1) if self._to_scale else 50 * span[1]
        self._height = int(np.clip(height, 110, 520))
        self.plot = Plot("", "", height=self._height + 160)
        self._size = float(np.clip(75 / np.sqrt(len(buses)), 4, 14))
        self._branch_labels = np.array([literal(x, 80) for x in branches["label"]], dtype=object)
        self._add_traces()

    @property
    def note(self) -> str:
        steps, frames = len(self._run.steps), len(self._run.frame_steps)
        return (
            ("Drawn from its coordinates. " if self._to_scale else "A schematic, not to scale. ")
            + "The slider starts at the tightest step; lost load counts as tight. " * (steps > 1)
            + f"It offers {frames} of {steps:,} steps, the tightest of each stretch. "
            * (frames < steps)
            + "The lines have no real ratings, so no loading is shown."
            * (not self._run.has_ratings)
        )

    def position(self, bus: int) -> Floats:
        return np.asarray(self._xy[self._row[bus]])

    def figure(self) -> Figure:
        run, traces = self._run, self.plot.traces
        frames = [self._frame(number) for number in range(len(run.frame_steps))]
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

    def _add_traces(self) -> None:
        """First those that the frames change, in the order of `_frame`."""
        plot, run, size = self.plot, self._run, self._size
        limit = run.limits["max_loading_percent"] or 100
        half, most, _ = (f"{share * limit:g}" for share in _LOADING_SHARES)
        for name, colour, width, dash in (
            (f"Loading to {half}%" * run.has_ratings, palette.LOADING_STEPS[0], 2, "solid"),
            (f"{half} to {most}%", palette.LOADING_STEPS[1], 3, "solid"),
            (f"{most} to {limit:g}%", palette.LOADING_STEPS[2], 4.5, "solid"),
            ("Overloaded", palette.FAILURE, 6.5, "solid"),
            ("Open or dead", palette.FAINT, 1, "dot"),
        ):
            line = {"color": colour, "width": width, "dash": dash}
            plot.add(name, mode="lines", line=line, hoverinfo="skip")
        # On a map, a transformer has no length, so an overload is marked at its ends too.
        plot.traces[3] |= {"mode": "lines+markers", "marker": {"size": size + 8}}
        middles = self._xy[self._ends].mean(axis=1)
        plot.add(
            "",
            **_at(middles),
            mode="markers",
            marker={"opacity": 0, "size": 10},
            hovertext=self._branch_labels.tolist(),
            hovertemplate="%{hovertext}" + ": %{customdata}%" * run.has_ratings + "<extra></extra>",
        )
        scale, least, highest = voltage_colours(run)
        colours = {"colorscale": scale, "cmin": least, "cmax": highest}
        outline = {"color": palette.MUTED, "width": 0.7 if size > 5 else 0.3}
        bar = colour_bar("Voltage (pu)") | {"y": 0, "yanchor": "top"}
        plot.add(
            "",
            **_at(self._xy),
            mode="markers",
            marker={"size": size, "line": outline, "colorbar": bar, **colours},
            hovertext=[literal(label, 80) for label in run.buses["label"]],
            hovertemplate="%{hovertext}: %{marker.color:.4f} pu<extra></extra>",
        )
        for name, symbol, colour, grown in (
            ("Outside its band", "diamond-open", palette.FAILURE, 1.35),
            ("No supply", "circle", palette.INK, 1.0),
        ):
            marker = {"symbol": symbol, "color": colour, "size": size * grown}
            plot.add(name, mode="markers", marker=marker, hoverinfo="skip")
        plot.traces[-1] |= {"hoverinfo": "name"}
        self._add_fixed_traces()

    def _add_fixed_traces(self) -> None:
        plot, buses = self.plot, self._run.buses
        marker = {"symbol": "square-open", "color": palette.GRID, "size": self._size + 9}
        slack = self._xy[buses["slack"].to_numpy(bool)]
        plot.add("Connection", **_at(slack), mode="markers", marker=marker, hoverinfo="skip")
        if len(buses) <= _MOST_NUMBERED:
            plot.add(
                "",
                **_at(self._xy),
                mode="markers+text",
                marker={"opacity": 0, "size": self._size - 2},
                text=_numbers_at(self._xy, buses["bus"].tolist()),
                textposition="top right",
                textfont={"size": 10},
                cliponaxis=False,
                hoverinfo="skip",
            )
        plot.layout["margin"] |= {"l": 4, "r": 14}
        plot.layout["xaxis"] = {"visible": False}
        plot.layout["yaxis"] = {"visible": False} | ({"scaleanchor": "x"} if self._to_scale else {})
        for name, values in zip(("xaxis", "yaxis"), self._xy.T, strict=True):
            pad = _CANVAS * (0.05 if self._to_scale or name == "xaxis" else 32 / self._height)
            plot.layout[name]["range"] = [-pad, float(values.max()) + pad]

    def _frame(self, number: int) -> dict[str, Any]:
        run, buses = self._run, self._run.buses
        vm_pu, percent = run.voltages.frames[number], run.loadings.frames[number]
        step = run.steps.iloc[run.frame_steps[number]]
        dark = np.isnan(vm_pu)
        off = ~self._closed | dark[self._ends].any(axis=1) | self._opened(step["time"])
        shares = np.nan_to_num(percent / (run.limits["max_loading_percent"] or np.inf))
        level = np.where(off, 4, np.searchsorted(_LOADING_SHARES, shares))
        low, high = buses["vm_min_limit_pu"].to_numpy(), buses["vm_max_limit_pu"].to_numpy()
        outside = np.fmax(low - vm_pu, vm_pu - high) > _BAND_TOLERANCE_PU
        data = [
            *(self._segments(level == own) for own in range(5)),
            {"customdata": numbers(percent.round(1))} if run.has_ratings else {},
            {
                "marker": {"color": numbers(vm_pu.round(4))}
                if step["converged"]
                else {"color": "white"}
            },
            _at(self._xy[outside]),
            _at(self._xy[dark & step["converged"]]),
        ]
        return {"name": _caption(step, run.has_ratings), "data": data}

    def _opened(self, time: Any) -> Bools:
        opened = [
            element
            for outage in self._run.outages
            if outage["start"] <= time < outage["end"]
            for element in outage["opened"]
        ]
        return np.isin(self._run.branches["element"].to_numpy(), opened)

    def _segments(self, chosen: Bools) -> dict[str, Any]:
        corners = np.full((chosen.sum(), 3, 2), np.nan)
        corners[:, :2] = self._xy[self._ends[chosen]]
        return _at(corners.reshape(-1, 2))


def _at(xy: Floats) -> dict[str, Any]:
    """No points are given as one gap, which keeps the trace's place in the legend."""
    x, y = np.ma.masked_array(np.nan_to_num(xy).astype(int), np.isnan(xy)).T.tolist()
    return {"x": x or [None], "y": y or [None]}


def _numbers_at(xy: Floats, buses: list[int]) -> list[str]:
    """Buses on one spot, as in a substation, share the first one's label."""
    spots: dict[tuple[float, ...], list[int]] = {}
    for spot, bus in zip(xy.tolist(), buses, strict=True):
        spots.setdefault(tuple(spot), []).append(bus)
    labels = {own[0]: ", ".join(map(str, own)) for own in spots.values()}
    return [labels.get(bus, "") for bus in buses]


def _caption(step: Any, has_ratings: bool) -> str:
    parts = [local_time(step["time"])]
    if not step["converged"]:
        parts.append("no power flow")
    if step["vm_min_pu"] > 0:
        parts.append(f"{step['vm_min_pu']:.4f} to {step['vm_max_pu']:.4f} pu")
    if has_ratings and step["max_loading_percent"] >= 0:
        parts.append(f"loading up to {step['max_loading_percent']:,.1f}%")
    return " · ".join(parts + ["outage"] * bool(step["outage"]))
