"""A network's buses and branches placed in a plot, for others to draw on."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.report import palette
from mosaik_ev.report.plots import Plot, literal
from mosaik_ev.report.positions import branch_marks, given_positions, tree_positions
from mosaik_ev.report.quantities import Quantity

_CANVAS = 2000  # coordinates are whole numbers up to this, which keeps the frames short
_MOST_NUMBERED = 45
_MOST_HEIGHT = 440  # with its slider, the drawing then fits a screen of 800 pixels
_BESIDE = 0.07 * _CANVAS  # how far a transformer's mark stands from its buses
_MOST_HOVER_LINES = 12


class Layout:
    """`buses` and `branches` have the columns of a run's tables of those names."""

    def __init__(self, buses: pd.DataFrame, branches: pd.DataFrame) -> None:
        self._row = {bus: row for row, bus in enumerate(buses["bus"].tolist())}
        ends = [branches[end].map(self._row) for end in ("from_bus", "to_bus")]
        self._ends = np.array(ends, dtype=np.int64).T
        self._closed = branches["in_service"].to_numpy(bool) & ~branches["open"].to_numpy(bool)
        # Branches in parallel leave a network radial.
        routes = pd.DataFrame(self._ends[self._closed]).drop_duplicates().to_numpy()
        given = given_positions(buses[["x", "y"]].to_numpy(float), routes)
        self._to_scale = given is not None
        slacks = np.flatnonzero(buses["slack"])
        xy = tree_positions(len(buses), routes, slacks) if given is None else given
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

    @property
    def scale_note(self) -> str:
        return "Drawn from its coordinates. " if self._to_scale else "A schematic, not to scale. "

    def position(self, bus: int) -> Floats:
        return np.asarray(self._xy[self._row[bus]])

    def _add_numbers_and_axes(self) -> None:
        plot = self.plot
        if len(self._row) <= _MOST_NUMBERED:
            plot.add(
                "",
                **points_at(self._xy),
                mode="markers+text",
                marker={"opacity": 0, "size": self._size + 3},
                text=_numbers_at(self._xy, list(self._row)),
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

    def _segments(self, chosen: Bools) -> dict[str, Any]:
        """Each branch runs from one end to the other. A transformer passes through its mark."""
        corners, is_drawn = self._corners
        return points_at(corners[is_drawn & chosen[:, None]])

    @cached_property
    def _corners(self) -> tuple[Floats, Bools]:
        """Per branch: an end, the mark, the other end and a gap, and which of these are drawn."""
        corners = np.full((len(self._ends), 4, 2), np.nan)
        corners[:, [0, 2]], corners[:, 1] = self._xy[self._ends], self._middles
        return corners, self._is_transformer[:, None] | (np.arange(4) != 1)


class Sketch(Layout):
    """The network in grey, on which a study marks branches."""

    def __init__(self, buses: pd.DataFrame, branches: pd.DataFrame) -> None:
        super().__init__(buses, branches)
        self._elements = branches["element"].to_numpy()
        self._hovers: dict[tuple[float, ...], list[str]] = {}
        self.plot.layout["height"] -= 70  # it has no colour bar
        for name, chosen, dash in (("", self._closed, "solid"), ("Open", ~self._closed, "dot")):
            if chosen.any():
                line = {"color": palette.FAINT, "width": 1.2, "dash": dash}
                self._draw(name, self._segments(chosen), mode="lines", line=line)
        for name, xy, symbol, colour, size in (
            ("", self._xy, "circle", palette.FAINT, self._size / 2),
            ("Transformer", self._middles[self._is_transformer], "hourglass", palette.MUTED, 11),
            (
                "Connection",
                self._xy[buses["slack"].to_numpy(bool)],
                "square-open",
                palette.GRID,
                16,
            ),
        ):
            if len(xy):
                marker = {"symbol": symbol, "color": colour, "size": size}
                self._draw(name, points_at(xy), mode="markers", marker=marker)
        self._add_numbers_and_axes()

    def mark(self, name: str, style: palette.Style, hovers: Mapping[str, list[str]]) -> None:
        """Highlight the branches that `hovers` names, and give each its lines of text."""
        chosen = np.isin(self._elements, list(hovers))
        if not chosen.any():
            return
        middles = self._middles[chosen]
        sizes = np.where(self._is_transformer[chosen], 15, min(self._size + 3, 9)).tolist()
        marker = {"symbol": style.symbol, "color": style.colour, "size": sizes, "opacity": 1}
        self._draw(name, points_at(middles), mode="markers", marker=marker)
        line = {"color": style.colour, "width": 3.5}
        self._draw(name, self._segments(chosen & self._closed), mode="lines", line=line)
        for element, spot in zip(self._elements[chosen], middles.tolist(), strict=True):
            self._hovers.setdefault(tuple(spot), []).extend(hovers[element])

    def figure(self) -> dict[str, Any]:
        """Branches on one spot, as those in parallel are, share a hover."""
        texts = [
            "<br>".join(map(literal, lines[:_MOST_HOVER_LINES]))
            + "<br>…" * (len(lines) > _MOST_HOVER_LINES)
            for lines in self._hovers.values()
        ]
        spots = points_at(np.array(list(self._hovers)))
        hovers = {"hovertext": texts, "hoverinfo": "text"}
        self.plot.add("", **spots, mode="markers", marker={"opacity": 0}, **hovers)
        return self.plot.figure()

    def _draw(self, name: str, points: dict[str, Any], **trace: Any) -> None:
        self.plot.add(name, **points, hoverinfo="skip", **trace)


def points_at(xy: Floats) -> dict[str, Any]:
    """No points are given as one gap, which keeps the trace's place in the legend."""
    if not len(xy):
        return {"x": [None], "y": [None]}
    is_gap = np.isnan(xy)
    cells = np.where(is_gap, 0, xy).astype(int).astype(object)
    cells[is_gap] = None
    x, y = cells.T.tolist()
    return {"x": x, "y": y}


def _numbers_at(xy: Floats, buses: list[int]) -> list[str]:
    """Buses on one spot, as in a substation, share the first one's label."""
    spots: dict[tuple[float, ...], list[int]] = {}
    for spot, bus in zip(xy.tolist(), buses, strict=True):
        spots.setdefault(tuple(spot), []).append(bus)
    labels = {own[0]: ", ".join(map(str, own)) for own in spots.values()}
    return [labels.get(bus, "") for bus in buses]
