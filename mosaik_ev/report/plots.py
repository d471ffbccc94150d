"""Plotly figures as plain data, which is far quicker to make than plotly's own objects.

Plotly reads HTML and `%{...}` templates in its labels. Every text that enters here is escaped.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_ev.report import palette
from mosaik_ev.report.page import Figure
from mosaik_ev.report.palette import Style
from mosaik_ev.report.quantities import printable

FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'
NUMBER = ",.6~r"  # in hovers
_ENTITIES = {ord(mark): f"&#{ord(mark)};" for mark in "&<>{$"}
_MOST_LABEL = 44
_DIGITS = 7
_CSV_DECIMALS = 9  # so that tables read back from disk give the same figure
_BESIDE = {"showarrow": False, "xanchor": "left", "xshift": 3, "bgcolor": palette.PAPER}


def literal(text: object, most: int = _MOST_LABEL) -> str:
    """Text that plotly shows as it is: no tag, entity, template or formula."""
    return printable(text, most).translate(_ENTITIES)


def numbers(values: ArrayLike, digits: int = _DIGITS) -> Any:
    """Nested lists with `digits` digits of the largest value, and None where there is no value."""
    array = np.asarray(values, dtype=float).round(_CSV_DECIMALS)
    known = np.isfinite(array)
    largest = np.abs(array[known]).max(initial=1e-3)
    rounded = array.round(max(digits - 1 - int(np.floor(np.log10(largest))), 0)) + 0.0
    return np.ma.masked_array(rounded, ~known).tolist()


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


def named_ticks(names: Sequence[object], most: int = 40, length: int = 26) -> dict[str, Any]:
    """Names at 0, 1, 2 and so on. A category axis would merge or reorder some names."""
    places = list(range(0, len(names), -(-len(names) // most) or 1))
    texts = [literal(names[place], length) for place in places]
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
    """A figure on two axes, each titled with its unit. `layout` and `traces` are plotly's."""

    def __init__(self, x_title: str, y_title: str, height: int = 320) -> None:
        self.traces: list[dict[str, Any]] = []
        self._groups: dict[str, str] = {}
        self.layout: dict[str, Any] = {
            "height": height,
            "margin": {"l": 68, "r": 12, "t": 12, "b": 44},
            "font": {"family": FONT, "size": 12, "color": palette.MUTED},
            "paper_bgcolor": palette.PAPER,
            "plot_bgcolor": palette.PAPER,
            "hovermode": "closest",
            "hoverlabel": {
                "namelength": -1,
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
            "xaxis": axis(x_title, showline=True, ticks="outside", tickcolor="#c3cad1"),
            "yaxis": axis(y_title),
            "shapes": [],
        }
        self.layout["xaxis"] |= {"hoverformat": NUMBER, "zeroline": False}
        self.layout["yaxis"] |= {"hoverformat": NUMBER}

    def add(self, name: str, **trace: Any) -> dict[str, Any]:
        """Add any trace. Traces with one name share an entry in the legend; "" has none."""
        self.traces.append({"type": "scatter", **self._entry(name), **trace})
        return self.traces[-1]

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
        )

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
        trace = self.add(name, x=numbers(x), y=numbers(y), mode="markers", marker=marker)
        if texts := [literal(label, 120) for label in labels]:
            trace["hovertext"] = texts
        return trace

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

    def __init__(self, x_title: str, names: Iterable[object]) -> None:
        self.names = list(names)
        super().__init__(x_title, "", height=96 + 26 * len(self.names))
        self.rows = list(range(len(self.names)))
        span = {"range": [len(self.names) - 0.4, -0.6], "fixedrange": True}
        self.layout["yaxis"] |= named_ticks(self.names, most=len(self.names) or 1) | span
        self.layout["yaxis"]["ticklabelstandoff"] = 6
        self.layout |= {"barmode": "relative", "bargap": 0.35}

    def bars(
        self, name: str, values: ArrayLike, colour: str | Sequence[str], texts: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Bars from zero, stacked on any earlier ones, with `texts` written beside them."""
        bars = self._in_rows(name, values, type="bar", orientation="h", marker={"color": colour})
        # Unlike a bar's own text, an annotation makes the axis leave room for it.
        self.layout.setdefault("annotations", []).extend(
            {"x": max(end or 0, 0), "y": row, "text": literal(text), **_BESIDE}
            for row, end, text in zip(self.rows, bars["x"], texts, strict=False)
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
        return dots

    def _in_rows(self, name: str, values: ArrayLike, **trace: Any) -> dict[str, Any]:
        labels = [literal(label, 120) for label in self.names]
        hover = {"hovertext": labels, "hovertemplate": "%{hovertext}: %{x}<extra></extra>"}
        return self.add(name, x=numbers(values), y=self.rows, **hover, **trace)
