"""Figures over the scenario's local time. Each value holds for its step.

Plotly's own hover snaps to the nearest point of a line, which may be the next step's, or one that
only closes the line. So the lines have no hover, and a clear layer over them has a cell per step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.report import palette
from mosaik_ev.report.page import Curve, Curves, Figure
from mosaik_ev.report.palette import Style
from mosaik_ev.report.plots import (
    Plot,
    axis,
    colour_bar,
    hover_label,
    hover_texts,
    literal,
    named_ticks,
    numbers,
)
from mosaik_ev.report.quantities import Quantity, local_times
from mosaik_ev.report.timeline import Statistic, Timeline, interval_names, on_axis, time_axis

_PANEL_HEIGHT = 110

Missing = str | Sequence[str]
"""What a hover says where there is no value, perhaps for each interval."""


@dataclass(frozen=True, eq=False)
class _HoverLine:
    edges: pd.DatetimeIndex
    texts: Texts  # per interval; an empty one is left out

    def at(self, times: pd.DatetimeIndex) -> Texts:
        return np.asarray(np.r_[[""], self.texts, [""]][self.edges.searchsorted(times, "right")])


class TimePlot(Plot):
    """Methods take a value per step, unless they say that it is one per interval."""

    def __init__(
        self,
        timeline: Timeline,
        y: Quantity,
        height: int = 320,
        missing: Missing = "no value",
    ) -> None:
        super().__init__(Quantity(""), y, height)
        self._origin, self._edges, self._panel = timeline.times[0], timeline.edges, "y"
        self._missing = np.array(missing, dtype=object)
        self._lines: list[_HoverLine] = []
        self._flags: list[_HoverLine] = []
        self._has_own_hovers = False
        self.layout["xaxis"]["showgrid"] = False
        self.follow(timeline)

    def follow(self, timeline: Timeline) -> None:
        """Draw what comes next on these steps, as for a case with another time grid."""
        self.timeline, self._x = timeline, on_axis(timeline.edges, self._origin)
        self._edges = self._edges.union(timeline.edges)

    def panel(self, y: Quantity) -> None:
        """Draw what comes next in a small panel below."""
        self.layout["height"] += _PANEL_HEIGHT
        share = _PANEL_HEIGHT / (self.layout["height"] - 90)
        self.layout["yaxis"]["domain"] = [share + 0.03, 1]
        self.layout["yaxis2"] = axis(y.title, domain=[0, share - 0.03], nticks=4)
        self.layout["xaxis"]["anchor"] = self._panel = "y2"
        self.y = y

    def steps(
        self,
        name: str,
        values: ArrayLike,
        colour: str,
        dash: str = "solid",
        width: float = 1.8,
        kept: Statistic = "mean",
    ) -> None:
        """A line. Where steps are thinned, it is the statistic `kept` of each interval."""
        self.intervals(name, self.timeline.kept(kept, values), colour, dash, width, kept)

    def intervals(
        self, name: str, values: Floats, colour: str, dash: str, width: float, kept: Statistic
    ) -> None:
        """A line from a value per interval."""
        self._line(name, values, colour, dash, width)
        self._read(self._called(name, kept), values, colour)

    def series(self, name: str, values: ArrayLike, colour: str, dash: str = "solid") -> None:
        """A line. Where steps are thinned it is their mean, in a band out to their extremes."""
        self.steps(name, values, colour, dash)
        if self.timeline.is_thinned:
            self.band(name, values, values, colour)

    def band(
        self, name: str, low: ArrayLike, high: ArrayLike, colour: str, *, outlined: bool = False
    ) -> None:
        lowest, highest = self.timeline.lowest(low), self.timeline.highest(high)
        # A fill between two lines would bridge their gaps, so the band is a shape per stretch.
        x: list[str | None] = []
        y: list[float] = []
        for first, end in _stretches(~np.isnan(lowest + highest)):
            corners = _corners(self._x[first : end + 1])
            x += [*corners, *corners[::-1], None]
            y += [*lowest[first:end].repeat(2), *highest[first:end].repeat(2)[::-1], np.nan]
        fill = {"fill": "toself", "fillcolor": palette.faint(colour, 0.18), "hoverinfo": "skip"}
        self.add(name, x=x, y=numbers(y), mode="none", yaxis=self._panel, **fill)
        for word, values in (("highest", highest), ("lowest", lowest)):
            line, width = (colour, 1.5) if outlined else (palette.faint(colour, 0.45), 0.6)
            self._line(name, values, line, width=width)["name"] += f", {word}"
            self._read(f"{name}, {word}", values, colour)

    def stack(
        self,
        name: str,
        values: ArrayLike,
        colour: str,
        *,
        hatched: bool = False,
        below: bool = False,
    ) -> None:
        """An area. Positive values pile up above zero or, if `below`, under it."""
        steps = np.nan_to_num(np.asarray(values, dtype=float)) * (-1 if below else 1)
        if np.abs(steps).max() < 1e-6:
            return
        self._read(self._called(name, "mean"), self.timeline.mean(values), colour)
        for side, part in (("above", steps.clip(min=0)), ("below", steps.clip(max=0))):
            if np.abs(part).max() >= 1e-6:
                area = self._line(name, self.timeline.mean(part), colour, width=0)
                area |= {"stackgroup": self._panel + side, "fillcolor": palette.faint(colour, 0.85)}
                area |= {"fillpattern": _hatching(colour)} if hatched else {}

    def heat_map(
        self, quantity: Quantity, names: Sequence[object], values: Floats, kept: str, **trace: Any
    ) -> dict[str, Any]:
        """`values` is intervals by names. `trace` has plotly's `colorscale`, `zmin` and `zmax`."""
        self.name_rows(names, most=(self.layout["height"] - 140) // 17)
        for shape in self.layout["shapes"]:
            shape["showlegend"] = False  # the colour bar has the legend's place
        rows = np.array([f"<br>{literal(name, 80)}: " for name in names], dtype=object)
        heads = self._heads() + f"<br>{kept.capitalize()}" * self.timeline.is_thinned
        texts = heads + rows[:, None] + self._texts(quantity, values.T)
        cells = {"x": self._x, "z": numbers(values.T, digits=5), "text": texts.tolist()}
        bar = colour_bar(quantity.title)
        return self.add("", type="heatmap", colorbar=bar, hoverinfo="text", **cells, **trace)

    def name_rows(self, names: Sequence[object], most: int) -> None:
        """Give the plot a row for each name, the first at the top, with hovers of their own."""
        self._has_own_hovers = True
        self.layout["yaxis"] |= named_ticks(names, most=most)
        self.layout["yaxis"] |= {"range": [len(names) - 0.5, -0.5], "ticklabelstandoff": 4}

    def spans(
        self, name: str, spans: pd.DataFrame, colour: str, width: float, *, hatched: bool = False
    ) -> dict[str, Any]:
        """A bar for each `row`, from `start` to `end`, with the markup of its `hover`."""
        self.layout["barmode"] = "overlay"
        marker = {"color": colour, "line": {"width": 0}}
        return self.add(
            name,
            type="bar",
            orientation="h",
            base=on_axis(pd.DatetimeIndex(spans["start"]), self._origin),
            x=((spans["end"] - spans["start"]) // pd.Timedelta(milliseconds=1)).tolist(),
            y=spans["row"].tolist(),
            width=width,
            marker=marker | ({"pattern": _hatching(colour)} if hatched else {}),
            hovertext=spans["hover"].tolist(),
            hoverinfo="text",
        )

    def shade(self, name: str, flags: ArrayLike, colour: str = palette.MUTED) -> None:
        """Tint the intervals in which any step is flagged, and say so in their hovers."""
        flagged = self.timeline.highest(flags) > 0
        partly = flagged & (self.timeline.lowest(flags) == 0)
        words = np.select(
            [partly, flagged], [f"<br>{literal(name)}, in part", f"<br>{literal(name)}"], ""
        )
        self._flags.append(_HoverLine(self.timeline.edges, words.astype(object)))
        for first, end in _stretches(flagged):
            self.layout["shapes"].append(
                {
                    "type": "rect",
                    **self._entry(name),
                    "fillcolor": palette.faint(colour, 0.14),
                    "line": {"width": 0},
                    "layer": "below",
                    "x0": self._x[first],
                    "x1": self._x[end],
                    "yref": "paper",
                    "y0": 0,
                    "y1": 1,
                }
            )

    def shade_outages(self, is_out: pd.Series) -> None:
        """Tint the steps with an outage, unless all have one, as off grid."""
        if not is_out.all():
            self.shade("Outage", is_out)

    def figure(self) -> Figure:
        settings, levels = time_axis(self._edges, self._origin)
        self.layout["xaxis"]["title"] |= settings.pop("title")
        self.layout["xaxis"] |= settings | {"tickangle": 0}
        figure = super().figure() | ({"tick_levels": levels} if levels else {})
        if not self._has_own_hovers:
            self._add_hover_layers(figure)
        return figure

    def _add_hover_layers(self, figure: Figure) -> None:
        texts = sum((line.at(self._edges[:-1]) for line in self._lines), self._heads()).tolist()
        cells = {"x": on_axis(self._edges, self._origin), "y": [0, 1], "z": [[0] * len(texts)]}
        layer = {"type": "heatmap", "name": "", "opacity": 0, "showscale": False}
        layer |= cells | {"text": [texts], "hoverinfo": "text"}
        for number, panel in enumerate(dict.fromkeys(("y", self._panel)), start=3):
            over = {"overlaying": panel, "visible": False, "range": [0, 1], "fixedrange": True}
            figure["layout"][f"yaxis{number}"] = over
            figure["data"] = [*figure["data"], layer | {"yaxis": f"y{number}"}]

    def _heads(self) -> Texts:
        """What each interval's hover begins with."""
        names = np.array(self._interval_names(), dtype=object)
        return np.asarray(sum((flag.at(self._edges[:-1]) for flag in self._flags), names))

    def _interval_names(self) -> list[str]:
        return interval_names(self._edges)

    def _called(self, name: str, kept: Statistic) -> str:
        says_so = name.lower().startswith((kept, "most"))
        return f"{name}, {kept}" if self.timeline.is_thinned and not says_so else name

    def _texts(self, quantity: Quantity, values: Floats) -> Texts:
        return np.where(np.isnan(values), self._missing, hover_texts(quantity, values))

    def _read(self, name: str, values: Floats, colour: str) -> None:
        texts = f"<br>{hover_label(name, colour)}" + self._texts(self.y, values)
        self._lines.append(_HoverLine(self.timeline.edges, texts))

    def _line(
        self, name: str, values: Floats, colour: str, dash: str = "solid", width: float = 1.8
    ) -> dict[str, Any]:
        x, y = self._held(numbers(values))
        line = {"color": colour, "dash": dash, "width": width, "shape": "hv"}
        return self.add(
            name, x=x, y=y, mode="lines", line=line, yaxis=self._panel, hoverinfo="skip"
        )

    def _held(self, values: list[float | None]) -> tuple[list[str], list[float | None]]:
        """Add a point at the end of every step that no value follows, or it would not be drawn."""
        x: list[str] = []
        y: list[float | None] = []
        for place, before, value in zip(self._x, [None, *values], [*values, None], strict=True):
            if value is None and before is not None:
                x.append(place)
                y.append(before)
            x.append(place)
            y.append(value)
        return x[:-1], y[:-1]


class StartsPlot(TimePlot):
    """Each value belongs to an outage that begins at its time, and not to a step."""

    def _interval_names(self) -> list[str]:
        if self.timeline.is_thinned:
            return [f"Starts from {span}" for span in super()._interval_names()]
        return [f"Start at {time}" for time in local_times(self._edges[:-1])]


class CurvesPlot(TimePlot):
    """The figure of a lookup. Its methods take intervals by the rows that have curves."""

    def __init__(self, timeline: Timeline, y: Quantity) -> None:
        super().__init__(timeline, y, height=250)
        self._curves: list[Curve] = []

    def extremes(
        self, name: str, lowest: Floats | None, highest: Floats, colour: str, missing: Missing
    ) -> None:
        """One line, or one for each extreme where steps are thinned."""
        self._curve(self._called(name, "highest"), highest, Style(colour), missing)
        if self.timeline.is_thinned and lowest is not None:
            self._curve(self._called(name, "lowest"), lowest, Style(colour, "dot"), missing)

    def limits(self, name: str, values: ArrayLike) -> None:
        """A limit for each row."""
        constant = np.asarray(values, dtype=float)[None, :]
        self._curve(name, constant, Style(palette.FAILURE, "dash"), "none")

    def curves(self, note: str) -> Curves:
        return Curves(self.figure(), self._curves, note)

    def _curve(self, name: str, values: Floats, style: Style, missing: Missing) -> None:
        line = {"color": style.colour, "dash": style.dash, "width": 1.6}
        trace = {"mode": "lines", "line": line, "yaxis": self._panel, "hoverinfo": "skip"}
        self.add(name, x=_corners(self._x), **trace)
        words = np.broadcast_to(missing, len(self._x) - 1).tolist()
        self._curves.append(Curve(hover_label(name, style.colour), self.y, values.T, words))


def _stretches(flags: ArrayLike) -> list[tuple[int, int]]:
    """The first index of each run of true values, and the one after its last."""
    changes = np.flatnonzero(np.diff(np.asarray(flags, dtype=int), prepend=0, append=0))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))


def _corners(edges: list[str]) -> list[str]:
    """The start and the end of each interval."""
    return [place for place in edges for _ in range(2)][1:-1]


def _hatching(colour: str) -> dict[str, Any]:
    return {"shape": "/", "fgcolor": colour, "bgcolor": "white", "size": 5}
