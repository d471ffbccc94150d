"""A page as one HTML file that needs no network, as plotly figures, or as a notebook's summary."""

import base64
import hashlib
import html
import json
import re
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from importlib import util
from numbers import Real
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from mosaik_ev.report.page import Chart, Facts, Page, Table
from mosaik_ev.report.plots import literal
from mosaik_ev.report.quantities import MISSING, Quantity, local_time, printable, quantity

_ASSETS = Path(__file__).parent / "assets"
_MOST_CELL = 300
_NUMERIC = re.compile(rf"{MISSING}|-?\d[\d,.]*(e[-+]\d+)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d")
_FIGURE_KEYS = ("data", "layout", "frames")


@dataclass(frozen=True)
class _Column:
    key: str
    quantity: Quantity
    is_numeric: bool
    cells: list[str]


def page_html(page: Page) -> str:
    charts = list(page.charts())
    if len({chart.name for chart in charts}) < len(charts):
        raise ValueError("every chart of a page needs a name of its own")
    scripts = _scripts() if charts else {}
    return str(
        _template("page.html").render(
            page=page,
            sections=[section for section in page.sections if section.blocks],
            style=(_ASSETS / "page.css").read_text(encoding="utf-8"),
            scripts=scripts,
        )
    )


def page_figures(page: Page) -> dict[str, Any]:
    """Each chart as a `plotly.graph_objects.Figure`, by its name."""
    from plotly import graph_objects

    figures = {}
    for chart in page.charts():
        parts = {key: chart.figure[key] for key in _FIGURE_KEYS if key in chart.figure}
        figures[chart.name] = graph_objects.Figure(**parts).update_layout(
            template="none",
            title={"text": literal(chart.title, 100), "x": 0, "y": 1, "pad": {"t": 10, "l": 8}},
            title_yanchor="top",
            margin_t=90,
            height=chart.figure["layout"]["height"] + 80,
        )
    return figures


def page_summary(page: Page) -> str:
    """The answer and the key figures, as a fragment of HTML without scripts."""
    facts = [fact for block in page.opening if isinstance(block, Facts) for fact in block.items]
    return str(_template("notebook.html").render(page=page, facts=facts))


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"quantity": quantity, "columns": _columns, "figure_json": _figure_json}
    environment.filters |= {
        "text": printable,
        "sentence": _sentence,
        "kind": lambda block: "text" if isinstance(block, str) else type(block).__name__,
        "anchor": lambda title: re.sub(r"\W+", "-", printable(title).lower()).strip("-"),
    }
    return environment.get_template(name)


@cache
def _scripts() -> dict[str, str]:
    """The page's scripts by their hashes. Its content security policy lets no others run."""
    plotly = util.find_spec("plotly")  # importing it would take longer than the whole report
    assert plotly is not None and plotly.origin is not None
    files = Path(plotly.origin).parent / "package_data" / "plotly.min.js", _ASSETS / "page.js"
    texts = [file.read_text(encoding="utf-8") for file in files]
    return {base64.b64encode(hashlib.sha256(t.encode()).digest()).decode(): t for t in texts}


def _sentence(text: str) -> str:
    """Escaped, with each time kept on one line."""
    return _TIME.sub(r"<time>\g<0></time>", html.escape(printable(text)))


def _figure_json(chart: Chart) -> str:
    """With no `<`, so that nothing in it can end the element that holds it."""
    return json.dumps(chart.figure, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _columns(table: Table, currency: str) -> list[_Column]:
    columns = []
    for key, cells in table.frame.head(table.most_rows).items():
        kind = quantity(str(key), currency)
        values = [None if _is_missing(cell) else cell for cell in cells.astype(object)]
        texts = [_cell(value, kind) for value in values]
        columns.append(_Column(str(key), kind, all(map(_NUMERIC.fullmatch, texts)), texts))
    return columns


def _is_missing(cell: object) -> bool:
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def _cell(value: Any, kind: Quantity) -> str:
    if value is None:
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return local_time(value)
    return kind.text(float(value)) if isinstance(value, Real) else printable(value, _MOST_CELL)
