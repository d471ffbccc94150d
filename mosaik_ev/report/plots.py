"""Plotly figures as plain data, which is far quicker to make than plotly's own objects.

Plotly reads HTML and `%{...}` templates in its labels. Every text that enters here is escaped.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Texts
from mosaik_ev.report import palette
from mosaik_ev.report.page import Figure
from mosaik_ev.report.palette import Style
from mosaik_ev.report.quantities import Quantity, printable
from mosaik_ev.results.files import CSV_DECIMALS

FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'
_ENTITIES = {ord(mark): f"&#{ord(mark)};" for mark in "&<>{$"}
_MOST_LABEL = 44
_MOST_TICK_LABEL = 26
_DIGITS = 7
_BESIDE = {"showarrow": False, "xanchor": "left", "xshift": 3, "bgcolor": palette.PAPER}


def literal(text: object, most: int = _MOST_LABEL) -> str:
    """Text that plotly shows as it is: no tag, entity, template or formula."""
    return printable(text, most).translate(_ENTITIES)


def numbers(values: ArrayLike, digits: int = _DIGITS) -> Any:
    """Nested lists with `digits` digits of the largest value, and None where there is no value."""
    array = np.asarray(values, dtype=float).round(CSV_DECIMALS)
    known = np.isfinite(array)
    largest = np.abs(array[known]).max(initial=1e-3)
    rounded = array.round(max(digits - 1 - int(np.floor(np.log10(largest))), 0)) + 0.0
    return np.ma.masked_array(rounded, ~known).tolist()


def hover_label(name: str, colour: str) -> str:
    """What begins a series' line in a hover."""
    return f'<span style="color:{colour}">■</span> {literal(name)}: '


def hover_texts(quantity: Quantity, values: ArrayLike) -> Texts:
    """Of values that are in the unit of their axis already."""
    return replace(quantity, unit=literal(quantity.unit), scale=1.0).hovers(values)


def leading_to(lookup: str, rows: Iterable[int]) -> dict[str, Any]:
    """Settings by which a click on a trace's point, or a heat map's row, chooses a lookup's row."""
    return {"meta": {"lookup": lookup, "rows": [int(row) for row in rows]}}


def axis(title: str = "", **settings: Any) -> dict[str, Any]:
    return {
        "title": {"text": literal(title, 70), "font": {"size": 12}, "standoff": 8},
        "gridcolor": palette.RULE,
        "zerolinecolor": "#c3cad1",
        "linecolor": "#c3cad1",
        "automargin": True,
        "exponentformat": "none",
        "separatethousands": True,
        **settings,
    }


def named_ticks(names: Sequence[object], most: int = 40) -> dict[str, Any]:
    """Names at 0, 1, 2 and so on. A category axis would merge or reorder some names."""
    places = list(range(0, len(names), -(-len(names) // most) or 1))
    texts = [literal(names[place], _MOST_TICK_LABEL) for place in places]
    return {"tickvals": places, "ticktext": texts, "showgrid": False, "zeroline": False}


def colour_bar(title: str) -> dict[str, Any]:
    """Above the plot, where it takes no width from a phone."""
    return {
        "title": {"text": literal(title), "side": "top", "font": {"size": 12}},
        "orientation": "h",
        "thickness": 9,
        "outlinewidth": 0,
        "lenmode": "pixels",
        "len": 250,
        "x": 1,
        "xanchor": "right",
        "xpad": 0,
        "y": 1,
        "yanchor": "bottom",
        "ypad": 6,
    }


class Plot:
    """A figure of two quantities, in the units shown. `layout` and `traces` are plotly's."""

    def __init__(self, x: Quantity, y: Quantity, height: int = 320) -> None:
        self.x, self.y = x, y
        self.traces: list[dict[str, Any]] = []
        self._groups: dict[str, str] = {}
        self._places: Texts = np.zeros(0, dtype=object)
        self.layout: dict[str, Any] = {
            "height": height,
            "margin": {"l": 68, "r": 12, "t": 12, "b": 44},
            "font": {"family": FONT, "size": 12, "color": palette.MUTED},
            "paper_bgcolor": palette.PAPER,
            "plot_bgcolor": palette.PAPER,
            "hovermode": "closest",
            "hoverlabel": {
                "align": "left",
                "bordercolor": palette.FAINT,
                "bgcolor": palette.PAPER,
                "font": {"color": palette.INK},
            },
            "legend": {
                "orientation": "h",
                "traceorder": "normal",
                "font": {"color": palette.INK},
                "x": 0,
                "y": 1.02,
                "yanchor": "bottom",
            },
            "xaxis": axis(
                x.title, showline=True, zeroline=False, ticks="outside", tickcolor="#c3cad1"
            ),
            "yaxis": axis(y.title),
            "shapes": [],
        }

    def add(self, name: str, **trace: Any) -> dict[str, Any]:
        """Add any trace. Traces with one name share an entry in the legend; "" has none."""
        self.traces.append({"type": "scatter", **self._entry(name), **trace})
        return self.traces[-1]

    def name_places(self, names: Sequence[object]) -> None:
        """Let 0, 1, 2 and so on stand for these names, on the x axis and in later hovers."""
        self.layout["xaxis"] |= named_ticks(names)
        self._places = np.array([literal(name) for name in names], dtype=object)

    def line(
        self, name: str, x: ArrayLike, y: ArrayLike, style: Style, *, markers: bool = True
    ) -> dict[str, Any]:
        return self.add(
            name,
            x=numbers(x),
            y=numbers(y),
            mode="lines+markers" if markers else "lines",
            line={"color": style.colour, "dash": style.dash, "width": 2},
            marker={"color": style.colour, "symbol": style.symbol, "size": 7},
            **self.hovers(name, x, y),
        )

    def hovers(
        self, name: str, x: ArrayLike, y: ArrayLike, labels: Iterable[object] = ()
    ) -> dict[str, Any]:
        """Settings for hovers that give a trace's name, each point's label, and its values."""
        lines = [[literal(label, 120) for label in labels]]
        across = self._places[np.asarray(x, int)] if len(self._places) else hover_texts(self.x, x)
        for quantity, texts in ((self.x, across), (self.y, hover_texts(self.y, y))):
            lines.append(list(f"{literal(quantity.label)}: " + texts))
        points = zip(*filter(None, lines), strict=True)
        hovers = ["<br>".join(filter(None, (literal(name), *point))) for point in points]
        return {"hovertext": hovers, "hoverinfo": "text"}

    def stairs(self, name: str, x: ArrayLike, y: ArrayLike, style: Style, data: slice) -> None:
        """A line of steps. Only the points in `data` have a hover; the others close the line."""
        line = self.line(name, x, y, style, markers=False)
        line["line"]["shape"] = "hv"
        own = {key: line[key][data] for key in ("x", "y")} | {
            "hovertext": line.pop("hovertext")[data]
        }
        self.add(name, mode="markers", marker={"opacity": 0}, hoverinfo="text", **own)
        line["hoverinfo"] = "skip"

    def points(
        self,
        name: str,
        x: ArrayLike,
        y: ArrayLike,
        style: Style,
        *,
        size: float = 8,
        labels: Iterable[object] = (),
    ) -> dict[str, Any]:
        marker = {"color": style.colour, "symbol": style.symbol, "size": size}
        hovers = self.hovers(name, x, y, labels)
        return self.add(name, x=numbers(x), y=numbers(y), mode="markers", marker=marker, **hovers)

    def limit(self, name: str, value: float, *, upright: bool = False) -> None:
        """A dashed line across the plot. The axis grows to include it."""
        along, across = ("y", "x") if upright else ("x", "y")
        self.layout["shapes"].append(
            {
                "type": "line",
                **self._entry(name),
                "line": {"color": palette.FAILURE, "dash": "dash", "width": 1.2},
                f"{along}ref": f"{along} domain",
                f"{along}0": 0,
                f"{along}1": 1,
                f"{across}ref": across,
                f"{across}0": value,
                f"{across}1": value,
            }
        )

    def figure(self) -> Figure:
        entries = [*self.traces, *self.layout["shapes"]]
        legend = any(entry.get("showlegend") for entry in entries)
        return {"data": self.traces, "layout": self.layout | {"showlegend": legend}}

    def _entry(self, name: str) -> dict[str, Any]:
        if not name:
            return {"name": "", "showlegend": False}
        is_new = name not in self._groups
        group = self._groups.setdefault(name, f"group {len(self._groups)}")
        return {"name": literal(name), "showlegend": is_new, "legendgroup": group}


class RowPlot(Plot):
    """A row for each name, the first at the top."""

    def __init__(self, x: Quantity, names: Iterable[object]) -> None:
        self.names = list(names)
        super().__init__(x, Quantity(""), height=96 + 26 * len(self.names))
        self.rows = list(range(len(self.names)))
        self._ends = np.zeros(len(self.names))  # of the bars so far
        span = {"range": [len(self.names) - 0.4, -0.6], "fixedrange": True}
        self.layout["yaxis"] |= named_ticks(self.names, most=len(self.names) or 1) | span
        self.layout["yaxis"]["ticklabelstandoff"] = 6
        self.layout |= {"barmode": "relative", "bargap": 0.35}

    def bars(
        self, name: str, values: ArrayLike, colour: str | Sequence[str], texts: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Bars from zero, stacked on any earlier ones, with `texts` written beside them."""
        bars = self._in_rows(name, values, type="bar", orientation="h", marker={"color": colour})
        if name:
            bars["hovertext"] = [f"{literal(name)}<br>{text}" for text in bars["hovertext"]]
        self._ends += np.nan_to_num(np.array(bars["x"], dtype=float)).clip(min=0)
        # Unlike a bar's own text, an annotation makes the axis leave space for it.
        self.layout.setdefault("annotations", []).extend(
            {"x": end, "y": row, "text": literal(text), **_BESIDE}
            for row, end, text in zip(self.rows, self._ends.tolist(), texts, strict=False)
        )
        return bars

    def dots(
        self,
        name: str,
        values: ArrayLike,
        colour: str | Sequence[str],
        interval: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> dict[str, Any]:
        dots = self._in_rows(name, values, mode="markers", marker={"color": colour, "size": 10})
        if interval is not None:
            low, high = (
                np.asarray(end, dtype=float) - np.asarray(values, float) for end in interval
            )
            reach = {"array": numbers(high), "arrayminus": numbers(-low)}
            dots["error_x"] = reach | {"color": palette.MUTED, "thickness": 1.2, "width": 4}
            ends = (hover_texts(self.x, end) for end in interval)
            dots["hovertext"] = list(map("{}<br>from {} to {}".format, dots["hovertext"], *ends))
        return dots

    def _in_rows(self, name: str, values: ArrayLike, **trace: Any) -> dict[str, Any]:
        labels = [literal(label, 120) for label in self.names]
        texts = list(map("{}: {}".format, labels, hover_texts(self.x, values)))
        hover = {"hovertext": texts, "hoverinfo": "text"}
        return self.add(name, x=numbers(values), y=self.rows, **hover, **trace)
