"""A page as one HTML file that needs no network, as plotly figures, or as a notebook's summary."""

import base64
import hashlib
import html
import re
from functools import cache
from importlib import util
from pathlib import Path
from typing import Any

import jinja2

from mosaik_ev.report.cells import columns_of
from mosaik_ev.report.packing import lookup_data, packed
from mosaik_ev.report.page import Chart, Facts, Lookup, Page
from mosaik_ev.report.plots import literal
from mosaik_ev.report.quantities import printable, quantity

_ASSETS = Path(__file__).parent / "assets"
_SCRIPTS = ("chart.js", "lookup.js", "page.js")
_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d")
_FIGURE_KEYS = ("data", "layout", "frames")


def page_html(page: Page) -> str:
    charts = list(page.charts())
    if len({chart.name for chart in charts}) < len(charts):
        raise ValueError("every chart of a page needs a name of its own")
    scripts = _scripts() if any(isinstance(b, Chart | Lookup) for b in page.blocks()) else {}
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
    environment.globals |= {"quantity": quantity, "columns": columns_of, "lookup_data": lookup_data}
    environment.filters |= {
        "text": printable,
        "packed": packed,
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
    files = [Path(plotly.origin).parent / "package_data" / "plotly.min.js"]
    files += [_ASSETS / name for name in _SCRIPTS]
    texts = [file.read_text(encoding="utf-8") for file in files]
    return {base64.b64encode(hashlib.sha256(t.encode()).digest()).decode(): t for t in texts}


def _sentence(text: str) -> str:
    """Escaped, with each time kept on one line."""
    return _TIME.sub(r"<time>\g<0></time>", html.escape(printable(text)))
