"""A run's summary on the terminal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from mosaik_ev.cli.terminal import console, plain
from mosaik_ev.core.listing import counted
from mosaik_ev.io.folder import REPORT
from mosaik_ev.results.headline import NOT_MET, given_up, key_figures, moment, verdict_sentence

_MOST_LINES = 8


def print_summary(summary: Mapping[str, Any], folder: Path) -> None:
    steps = f"{counted(summary['steps'], 'step')} of {summary['step_minutes']:g} min"
    about = f"  {summary['strategy']}, {steps} from {moment(summary['start'])}"
    console.print(Text.assemble("\n", (plain(summary["name"]), "bold"), (plain(about), "dim")))
    rows = key_figures(summary)
    if summary["power_flow"] == "balanced":
        rows.append(("Power flow", "balanced three-phase AC"))
    elif summary["power_flow"] == "unbalanced":
        rows.append(("Power flow", "AC per phase; the extremes are those of the worst phase"))
    _print_rows([(label, plain(text)) for label, text in rows], top=1, bottom=1)
    colour = "green" if summary["verdict"] == "pass" else "red"
    console.print(Text(verdict_sentence(summary), f"bold {colour}"))
    _print_sentences(summary["findings"], most=3 * _MOST_LINES)
    for title, sentences, style in (
        (NOT_MET, given_up(summary), "bold"),
        ("Assumed", summary.get("assumptions") or [], "dim"),
        ("Warnings", summary["warnings"], "bold yellow"),
        ("Not checked", summary["not_checked"], "bold"),
    ):
        if sentences:
            console.print(Text(f"\n{title}", style))
            _print_sentences(sentences, most=_MOST_LINES)
    report = folder / REPORT
    where = f"\nResults are in {folder}" + (f". Start with {report}" if report.exists() else "")
    console.print(Text(plain(where)), soft_wrap=True)


def _print_sentences(sentences: Sequence[str], most: int) -> None:
    shown = [plain(sentence) for sentence in sentences[:most]]
    if len(sentences) > most:
        shown.append(f"{len(sentences) - most:,} more are in summary.json.")
    _print_rows([("-", sentence) for sentence in shown], gap=1)


def _print_rows(rows: list[tuple[str, str]], top: int = 0, bottom: int = 0, gap: int = 3) -> None:
    if not rows:
        return
    table = Table.grid(padding=(0, gap))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in rows:
        table.add_row(Text(label), Text(text))
    console.print(Padding(table, (top, 0, bottom, 2), expand=False))
