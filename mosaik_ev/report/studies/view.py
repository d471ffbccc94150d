"""A study's summary and tables, and what several kinds of study draw from them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Remarks, Table
from mosaik_ev.report.palette import Style
from mosaik_ev.report.plots import Plot, RowPlot, literal
from mosaik_ev.report.quantities import Quantity, quantity
from mosaik_ev.report.run.opening import run_opening
from mosaik_ev.results import RunTables
from mosaik_ev.results.files import CSV_DECIMALS
from mosaik_ev.results.headline import RATED_PERCENT, unmet_services

MOST_CURVES = 12
FAILING = Style(palette.FAILURE, symbol="x-thin-open")
CHOSEN = Style(palette.INK, symbol="star")
_MAIN_FIGURES = (
    *("cost_adjusted", "cost_total", "peak_import_kw", "vm_min_pu", "max_loading_percent"),
    *(
        "violating_steps",
        "ev_energy_kwh",
        "ev_unmet_kwh",
        "drained_kwh",
        "lost_load_kwh",
        "curtailed_kwh",
        "emissions_kg",
    ),
)
_MOST_POINTS = 3000


@dataclass(frozen=True, eq=False)
class StudyView:
    summary: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    runs: Mapping[str, RunTables]

    @property
    def currency(self) -> str:
        return str(self.summary["currency"])

    def quantity(self, key: str) -> Quantity:
        return quantity(key, self.currency)

    def shown(self, frame: pd.DataFrame, key: str) -> pd.Series:
        """A column in the unit of its axis."""
        return frame[key].astype(float).round(CSV_DECIMALS) * self.quantity(key).scale


def main_figures(runs: pd.DataFrame) -> list[str]:
    """The usual figures of a run, without those that are nothing in all of these."""
    least = {"max_loading_percent": RATED_PERCENT}
    known = [key for key in (*_MAIN_FIGURES, *unmet_services(runs.columns)) if key in runs]
    return [key for key in known if runs[key].astype(float).abs().max() >= least.get(key, 1e-6)]


def runs_table(title: str, runs: pd.DataFrame, labels: Sequence[str], note: str = "") -> Table:
    frame = runs.assign(verdict=verdicts(runs))
    note += " The total cost is what is paid." * ("cost_total" in main_figures(runs))
    return Table(title, frame[[*labels, "verdict", *main_figures(runs)]], note.strip())


def verdicts(runs: pd.DataFrame) -> pd.Series:
    """Each verdict with its failures or its error."""
    why = runs["failures"].str.replace("_", " ") + runs.get("error", "")
    return runs["verdict"] + (": " + why).where(why != "", "")


def first_cases(cases: Iterable[str]) -> tuple[dict[str, Style], str]:
    """The styles of as many cases as a chart can hold, and a note if there are more."""
    names = list(dict.fromkeys(cases))
    note = f"The first {MOST_CURVES} of {len(names):,} cases. " * (len(names) > MOST_CURVES)
    return palette.case_styles(names[:MOST_CURVES]), note


def by_network(
    ranked: pd.DataFrame, key: str, x: Quantity, cases: Iterable[str]
) -> tuple[RowPlot, str]:
    """A row of bars for each of the first networks, with a bar for each case, and its note."""
    (styles, note), networks = first_cases(cases), ranked["network"].unique()
    plot = RowPlot(x, networks[:MOST_CURVES])
    for case, style in styles.items():
        values = ranked[ranked["case"] == case].set_index("network")[key].reindex(plot.names)
        plot.bars(case, values.astype(float), style.colour)
    plot.layout["barmode"] = "group"
    plot.layout["height"] += 30 + 10 * (len(styles) - 1) * len(plot.names)
    note += f"{MOST_CURVES} of {len(networks):,} networks. " * (len(networks) > MOST_CURVES)
    return plot, note + "One that did not finish has no bar." * bool(ranked[key].isna().any())


def front_charts(
    study: StudyView, labels: Iterable[str], others: Mapping[str, tuple[pd.DataFrame, Style]]
) -> Iterator[Chart]:
    """The front in each pair of objectives.

    `others` are further points, with a `label` for hovers and perhaps a `tag` to write beside them.
    """
    figures, front = study.summary["figures"], study.tables["front"].assign(label=list(labels))
    ends = [extreme for key in figures for extreme in (front[key].idxmin(), front[key].idxmax())]
    spread = front.index[:: -(-len(front) // _MOST_POINTS)].union(ends).unique()
    groups = {
        "Front": (front.loc[spread], Style(palette.GRID)),
        **others,
        "Chosen": (front[front["chosen"]], CHOSEN),
    }
    for x, y in combinations(figures, 2):
        across, up = study.quantity(x), study.quantity(y)
        plot = Plot(across, up, height=400 if len(figures) == 2 else 320)
        for name, (rows, style) in groups.items():
            if len(rows):
                place = study.shown(rows, x), study.shown(rows, y)
                size = 17 if style is CHOSEN else 8
                points = plot.points(name, *place, style, size=size, labels=rows["label"])
                if "tag" in rows:
                    tags = [literal(tag, 24) for tag in rows["tag"]]
                    points |= {
                        "mode": "markers+text",
                        "text": tags,
                        "textposition": "bottom center",
                        "cliponaxis": False,
                    }
        if len(figures) == 2:
            plot.traces[0] |= {"mode": "lines+markers", "line": {"width": 1, "dash": "dot"}}
        title = f"{up.label} against {across.label[0].lower()}{across.label[1:]}"
        yield Chart(f"front_{x}_{y}", title, plot.figure())


def verdict_of(results: RunTables) -> Iterator[Block]:
    """The top of a run's own report."""
    page = run_opening(results)
    yield " ".join([page.answer, *page.reasons[:4]])
    # The study's own opening lists the overrides.
    yield from (b for b in page.opening if not (isinstance(b, Remarks) and b.title == "Overrides"))
