"""A study on the terminal: its progress, and its answer."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.measure import measure_renderables
from rich.table import Table
from rich.text import Text

from mosaik_ev.cli.terminal import console, errors, plain

if TYPE_CHECKING:
    from mosaik_ev.studies.result import Study
    from mosaik_ev.studies.runner import Progress

_LOG_SECONDS = 30
_MOST_ROWS = 40
_RUN = {
    "verdict": "verdict",
    "cost_adjusted": "cost,\nadjusted",
    "cost_total": "cost,\npaid",
    "ev_energy_kwh": "charged\nkWh",
    "drained_kwh": "drained\nkWh",
    "peak_import_kw": "peak\nkW",
    "vm_min_pu": "lowest\npu",
    "violating_steps": "violating\nsteps",
    "lost_load_kwh": "lost\nkWh",
}
_LOADING = {"max_loading_percent": "highest\nloading"}
_SHOWN: dict[str, dict[str, dict[str, str]]] = {
    "compare": {"runs": {"case": "case", **_RUN, **_LOADING}},
    "sweep": {"runs": {"case": "case", **_RUN}},
    "monte_carlo": {
        "risk": {
            "case": "case",
            "violation_probability": "P(violation)",
            "violation_low": "from",
            "violation_high": "to",
            "failure_probability": "P(any failure)",
            "error_count": "errors",
        },
        "statistics": {key: key for key in ("figure", "case", "min", "mean", "max")},
    },
    "hosting": {
        "capacity": {
            key: key
            for key in ("network", "case", "vehicles", "failure", "element", "fewest", "most")
        }
    },
    "outages": {
        "elements": {
            "element": "element lost",
            "verdict": "verdict",
            **_LOADING,
            "expected_lost_load_kwh": "mean loss\nkWh",
            "worst_lost_load_kwh": "worst\nkWh",
            "worst_lost_critical_kwh": "worst critical\nkWh",
            "loss_share": "share of starts\nwith a loss",
            "least_hold_hours": "critical load\nsupplied, h",
            "closed": "closed",
        }
    },
    "reinforce": {
        "reinforcement": {
            **{key: key for key in ("network", "case", "stage", "verdict", "cost")},
            "annuity": "annuity\nper year",
            "cost_adjusted": "operating\ncost",
            "losses_kwh": "losses\nkWh",
            "dimmed_hours": "dimmed\nhours",
            "curtailed_kwh": "curtailed\nkWh",
        },
        "measures": {
            key: key
            for key in ("network", "case", "stage", "element", "measure", "setting", "cost")
        },
    },
    "plan": {
        "plans": {
            "plan": "plan",
            "cost": "cost",
            "annual_cost": "per year",
            "worst_lost_load_share": "worst share\nof load lost",
            "exchange_variance_kw2": "exchange\nvariance kW2",
            "feasible": "feasible",
        },
        "units": {k: k for k in ("plan", "candidate", "bus", "units", "rated_kw", "capacity_kwh")},
    },
}
_COLOURS = {"pass": "green", "fail": "bold red", "error": "bold red"}


class StudyProgress:
    """Moves the bar. Where there is none, as in a log file, it writes a line now and then."""

    def __init__(self, bar: Callable[[int, int], None]) -> None:
        self._bar = bar
        self._began = self._written = time.monotonic()
        self._told: set[str] = set()

    def __call__(self, state: "Progress") -> None:
        self._bar(state.done, state.total)
        now, fresh = time.monotonic(), state.done - state.resumed
        if state.outdated:
            self._once(f"The inputs have changed, so {state.outdated:,} saved runs are dropped.")
        if state.resumed:
            self._once("Resuming from the runs that were saved.")
        if fresh <= 1:  # the first run also pays for starting the workers
            self._began = now
        elif (
            state.done < state.total
            and now - self._written > _LOG_SECONDS
            and not errors.file.isatty()
        ):
            self._written = now
            minutes = (now - self._began) / (fresh - 1) * (state.total - state.done) / 60
            done = f"{state.label}: {state.done:,} of {state.total:,}"
            errors.print(f"{done}, about {math.ceil(minutes):,} min left.")

    def _once(self, sentence: str) -> None:
        if sentence not in self._told:
            self._told.add(sentence)
            errors.print(sentence, soft_wrap=True)


def print_study(study: "Study", out: Path) -> None:
    from mosaik_ev.results.headline import overrides_in_words

    console.print(Text(plain(f"{study.summary['name']}, {study.kind.replace('_', ' ')}"), "dim"))
    console.print(Text(plain(study.summary["headline"]), style="bold"), soft_wrap=True)
    if overrides := overrides_in_words(study.summary["overrides"]):
        console.print(Text(plain(f"Overrides: {'; '.join(overrides)}")), soft_wrap=True)
    first = next(iter(study.tables))
    shown = _SHOWN.get(study.kind, {first: {key: key for key in study[first].columns}})
    for name, columns in shown.items():
        swept = {key: key.rpartition(".")[2] for key in study.summary.get("keys", ())}
        table = study[name]
        if name == "statistics":
            table = table.sort_values("figure", kind="stable")[lambda rows: rows["count"] > 0]
        for label in ("network", "stage"):  # these tell rows apart only if there are several
            if label in table and study[first][label].nunique() == 1:
                table = table.drop(columns=label)
        _print_table(table, swept | columns, name)
    for title, key, style in (
        ("Warning", "warnings", "yellow"),
        ("Not checked", "not_checked", ""),
    ):
        for text in study.summary[key]:
            console.print(Text.assemble((f"{title}: ", style), plain(text)), soft_wrap=True)
    console.print(f"Results are in {plain(out)}", soft_wrap=True)


def _print_table(frame: Any, columns: dict[str, str], name: str) -> None:
    keys = [key for key in columns if key in frame and frame[key].notna().any()]
    keys = [key for key in keys if key != "closed" or frame[key].any()]
    if "drained_kwh" in keys and not frame["drained_kwh"][frame["verdict"] == "pass"].any():
        keys.remove("drained_kwh")  # it is shown to qualify a pass
    rows = frame.head(_MOST_ROWS).astype(object).to_dict("records")
    cells = {key: [Text(plain(columns[key])), *(_cell(key, row) for row in rows)] for key in keys}
    for part, widths in enumerate(_parts(cells) if rows and keys else ()):
        console.line(part > 0)
        table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="dim")
        for key, width in widths.items():
            justify: Any = "left" if frame[key].dtype == object else "right"
            table.add_column(cells[key][0], justify=justify, overflow="fold", width=width)
        for row in zip(*(cells[key][1:] for key in widths), strict=True):
            table.add_row(*row)
        console.print("", table, "", sep="\n", end="")
    if len(frame) > _MOST_ROWS:
        console.print(f"and {len(frame) - _MOST_ROWS:,} more rows in {name}.csv")


def _parts(cells: dict[str, list[Text]]) -> list[dict[str, int]]:
    """Return the columns' widths, in as many tables as it takes to keep every word whole.

    Each table begins with the first column.
    """
    sizes = {key: measure_renderables(console, console.options, own) for key, own in cells.items()}

    def spare(widths: dict[str, int]) -> int:
        return console.width - sum(widths.values()) - len(widths)

    first, *others = sizes
    parts = [{first: sizes[first].minimum}]
    for key in others:
        if len(parts[-1]) > 1 and sizes[key].minimum >= spare(parts[-1]):
            parts.append({first: sizes[first].minimum})
        parts[-1][key] = sizes[key].minimum
    for widths in parts:
        for _ in range(spare(widths)):
            if wrapped := [key for key in widths if widths[key] < sizes[key].maximum]:
                widths[min(wrapped, key=widths.__getitem__)] += 1
    return parts


def _cell(key: str, row: dict[str, Any]) -> Text:
    value = row[key]
    if key == "verdict":
        failures = f": {row['failures']}" if row.get("failures") else ""
        return Text(f"{value}{failures}", style=_COLOURS.get(value, ""))
    if isinstance(value, bool):
        return Text("yes" if value else "no")
    if not isinstance(value, float):
        return Text("-" if value is None else plain(value))
    if math.isnan(value):
        return Text("-")
    if key == "max_loading_percent" and row.get("max_loading_element"):
        return Text(f"{value:,.1f}%\n{row['max_loading_element']}")
    if key.endswith(("_share", "_probability")) or key in ("violation_low", "violation_high"):
        return Text(f"{100 * value:.3g}%")
    if key.startswith("worst_") and value and row.get("worst_is_lower_bound"):
        return Text(f">={_cell(key, {key: value})}")
    if key.endswith("_pu"):
        return Text(f"{value:.4f}")
    value = round(value, 6) + 0.0  # a solver's noise must not decide the format
    if value.is_integer() or abs(value) >= 1e5:
        return Text(f"{value:,.0f}")
    return Text(f"{value:,.2f}" if abs(value) >= 10 else f"{value:.4g}")
