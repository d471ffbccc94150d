"""Figures over the scenario's local time. Each value holds for its step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Floats
from mosaik_ev.report import palette
from mosaik_ev.report.page import Figure
from mosaik_ev.report.plots import NUMBER, Plot, axis, colour_bar, literal, named_ticks, numbers
from mosaik_ev.report.timeline import Timeline, on_axis, time_axis

_PANEL_HEIGHT = 110


class TimePlot(Plot):
    """`steps` and `heat_map` take a value per interval; the other methods, a value per step."""

    def __init__(self, timeline: Timeline, y_title: str, height: int = 320) -> None:
        super().__init__("", y_title, height)
        self._origin, self._edges, self._panel = timeline.times[0], timeline.edges, "y"
        self.follow(timeline)
        self.layout |= {"hovermode": "x unified", "hoversubplots": "axis", "hoverdistance": -1}

    def follow(self, timeline: Timeline) -> None:
        """Draw what comes next on these steps, as for a case with another time grid."""
        self.timeline, self._x = timeline, on_axis(timeline.edges, self._origin)
        self._edges = self._edges.union(timeline.edges)

    def panel(self, y_title: str) -> None:
        """Draw what comes next in a small panel below."""
        self.layout["height"] += _PANEL_HEIGHT
        share = _PANEL_HEIGHT / (self.layout["height"] - 90)
        self.layout["yaxis"]["domain"] = [share + 0.03, 1]
        self.layout["yaxis2"] = axis(
            y_title, domain=[0, share - 0.03], hoverformat=NUMBER, nticks=4
        )
        self.layout["xaxis"]["anchor"] = self._panel = "y2"

    def steps(
        self, name: str, values: ArrayLike, colour: str, dash: str = "solid", width: float = 1.8
    ) -> dict[str, Any]:
        x, y = self._held(numbers(values))
        line = {"color": colour, "dash": dash, "width": width, "shape": "hv"}
        return self.add(name, x=x, y=y, mode="lines", line=line, yaxis=self._panel)

    def series(self, name: str, values: ArrayLike, colour: str, dash: str = "solid") -> None:
        """A line. Where steps are thinned it is their mean, in a band out to their extremes."""
        self.steps(name, self.timeline.mean(values), colour, dash)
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
            corners = [place for place in self._x[first : end + 1] for _ in range(2)][1:-1]
            x += [*corners, *corners[::-1], None]
            y += [*lowest[first:end].repeat(2), *highest[first:end].repeat(2)[::-1], np.nan]
        fill = {"fill": "toself", "fillcolor": palette.faint(colour, 0.18), "hoverinfo": "skip"}
        self.add(name, x=x, y=numbers(y), mode="none", yaxis=self._panel, **fill)
        for word, values in (("highest", highest), ("lowest", lowest)):
            line, width = (colour, 1.5) if outlined else (palette.faint(colour, 0.45), 0.6)
            edge = self.steps(name, values, line, width=width)
            edge["name"] += f", {word}"

    def stack(self, name: str, values: ArrayLike, colour: str, *, hatched: bool = False) -> None:
        """An area. Positive values pile up above zero, and negative ones below."""
        steps = np.nan_to_num(np.asarray(values, dtype=float))
        for side, part in (("above", steps.clip(min=0)), ("below", steps.clip(max=0))):
            if np.abs(part).max() < 1e-6:
                continue
            area = self.steps(name, self.timeline.mean(part), colour, width=0)
            area |= {"stackgroup": self._panel + side, "fillcolor": palette.faint(colour, 0.85)}
            if hatched:
                area["fillpattern"] = {
                    "shape": "/",
                    "fgcolor": colour,
                    "bgcolor": "white",
                    "size": 5,
                }

    def heat_map(
        self, title: str, names: Sequence[object], values: Floats, **colours: Any
    ) -> dict[str, Any]:
        """`values` is intervals by names. `colours` are plotly's `colorscale`, `zmin`, `zmax`."""
        self.layout["hovermode"] = "closest"
        for shape in self.layout["shapes"]:
            shape["showlegend"] = False  # the colour bar has the legend's place
        self.layout["yaxis"] |= named_ticks(names, most=(self.layout["height"] - 140) // 17)
        self.layout["yaxis"] |= {"autorange": "reversed", "ticklabelstandoff": 4}
        # A hover shows a row's whole name through its alias, unless a tick lies exactly on it.
        self.layout["yaxis"]["tickvals"] = [row + 0.02 for row in self.layout["yaxis"]["tickvals"]]
        self.layout["yaxis"] |= {"hoverformat": ".1f"}
        self.layout["yaxis"]["labelalias"] = {f"{n}.0": literal(x, 80) for n, x in enumerate(names)}
        hover = "%{y}: %{z:" + NUMBER + "}<extra></extra>"
        cells = {"x": self._x, "z": numbers(values.T, digits=5), "hoverongaps": False}
        return self.add(
            "", type="heatmap", colorbar=colour_bar(title), hovertemplate=hover, **cells, **colours
        )

    def shade(self, name: str, flags: ArrayLike, colour: str = palette.MUTED) -> None:
        """Tint the intervals in which any step is flagged."""
        for first, end in _stretches(self.timeline.highest(flags) > 0):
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

    def figure(self) -> Figure:
        settings, levels = time_axis(self._edges, self._origin)
        self.layout["xaxis"]["title"] |= settings.pop("title")
        self.layout["xaxis"] |= settings | {"tickangle": 0}
        return super().figure() | ({"tick_levels": levels} if levels else {})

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


def _stretches(flags: ArrayLike) -> list[tuple[int, int]]:
    """The first index of each run of true values, and the one after its last."""
    changes = np.flatnonzero(np.diff(np.asarray(flags, dtype=int), prepend=0, append=0))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))
