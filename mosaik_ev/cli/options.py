"""The arguments and options that several commands share."""

import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mosaik_ev.core.errors import InputError

if TYPE_CHECKING:
    from mosaik_ev.scenario.model import Scenario

_OBJECTS_PER_COLLECTION = 5000
_OBJECTS_WHILE_LOADING = 1_000_000  # more than the libraries make, of which hardly any is garbage

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A scenario file, a folder with scenario.toml, or the name of an example.",
        show_default=False,
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the scenario, as in grid.vm_min_pu=0.92. You can repeat this option.",
    ),
]
StrategyOption = Annotated[
    str | None,
    typer.Option(
        "--strategy",
        metavar="NAME",
        help="Use this strategy instead of the scenario's: uncontrolled, off_peak, even, "
        "equal_allocation, least_laxity, earliest_deadline, cheapest, optimal, rolling, or "
        "your own as file.py:Class.",
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Write the results to this folder. The default is a folder in results/, named after "
        "the scenario and the strategy or study.",
    ),
]
OpenOption = Annotated[bool, typer.Option("--open", help="Open the report in a browser.")]
NoReportOption = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]


def load(
    source: str,
    settings: list[str] | None,
    strategy: str | None = None,
    measured: Path | None = None,
) -> "Scenario":
    """The scenario that SCENARIO, --set, --strategy and --measured describe."""
    gc.set_threshold(_OBJECTS_WHILE_LOADING)
    from mosaik_ev.scenario.loading import load_scenario
    from mosaik_ev.scenario.measured_file import measured_overrides
    from mosaik_ev.scenario.overrides import parse_settings

    overrides = parse_settings(settings or [])
    if strategy is not None:
        overrides["dispatch.strategy"] = strategy
    if measured is not None:
        overrides |= measured_overrides(measured)
    scenario = load_scenario(source, overrides)
    # Garbage collection of the libraries at exit takes up to a second. A user's strategy is
    # imported later, so it is still collected, and files that it left open are flushed.
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)  # so that a study's finished runs are freed soon
    return scenario


def check_report_flags(show: bool, no_report: bool) -> None:
    if show and no_report:
        raise InputError("--open shows the report, which --no-report skips. Give only one.")


def default_folder(*parts: str) -> Path:
    """A folder in results/, named after the parts."""
    name = "".join(c if c.isalnum() or c in "-_" else "_" for c in "-".join(parts))
    return Path("results") / name[:100]
