"""The commands `run` and `validate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mosaik_ev.cli import report
from mosaik_ev.cli.compilation import announcing_compilation
from mosaik_ev.cli.options import (
    NoReportOption,
    OpenOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    StrategyOption,
    check_report_flags,
    default_folder,
    load,
)
from mosaik_ev.cli.terminal import progress_bar
from mosaik_ev.core.errors import InputError

if TYPE_CHECKING:
    from mosaik_ev.run_results import Results

ExactOption = Annotated[
    bool,
    typer.Option(
        "--exact",
        help="Solve every step with pandapower.runpp instead of the faster built-in power flow.",
    ),
]
UnbalancedOption = Annotated[
    bool,
    typer.Option(
        "--unbalanced",
        help="Solve each phase and check the voltage unbalance, even if grid.power_flow is "
        "balanced.",
    ),
]
ParquetOption = Annotated[
    bool, typer.Option("--parquet", help="Write the tables as Parquet instead of CSV.")
]
ScheduleOption = Annotated[
    Path | None,
    typer.Option(
        "--schedule",
        metavar="FILE",
        help="Simulate this schedule instead of a strategy. It is a table with the columns time, "
        "vehicle and power_kw, or a folder of results.",
    ),
]
MeasuredOption = Annotated[
    Path | None,
    typer.Option(
        "--measured",
        metavar="FILE",
        help="Start from measured states. FILE is a table with the columns time, vehicle and soc, "
        "and the run begins at its time.",
    ),
]


def run(
    scenario: ScenarioArgument,
    strategy: StrategyOption = None,
    settings: SetOption = None,
    out: OutOption = None,
    exact: ExactOption = False,
    parquet: ParquetOption = False,
    show: OpenOption = False,
    no_report: NoReportOption = False,
    measured: MeasuredOption = None,
) -> None:
    """Simulate a scenario and write its results.

    It plans the charging, checks every step by AC power flow, and prints the verdict. The exit
    status is 0 even if the verdict is a failure.
    """
    _simulate(
        scenario, strategy, None, settings, out, exact, parquet, show, no_report, measured=measured
    )


def validate(
    scenario: ScenarioArgument,
    schedule: ScheduleOption = None,
    strategy: StrategyOption = None,
    settings: SetOption = None,
    out: OutOption = None,
    exact: ExactOption = False,
    parquet: ParquetOption = False,
    show: OpenOption = False,
    no_report: NoReportOption = False,
    unbalanced: UnbalancedOption = False,
) -> None:
    """Simulate, and exit with status 1 on a failure.

    Use it in scripts, or to check a schedule from another tool. It writes the same results as run.
    """
    results = _simulate(
        scenario, strategy, schedule, settings, out, exact, parquet, show, no_report, unbalanced
    )
    raise typer.Exit(0 if results.passed else 1)


def _simulate(
    source: str,
    strategy: str | None,
    schedule: Path | None,
    settings: list[str] | None,
    out: Path | None,
    exact: bool,
    parquet: bool,
    show: bool,
    no_report: bool,
    unbalanced: bool = False,
    measured: Path | None = None,
) -> "Results":
    check_report_flags(show, no_report)
    if schedule and strategy:
        raise InputError("--schedule takes the place of --strategy. Give only one.")
    with progress_bar(source) as progress, announcing_compilation():
        from mosaik_ev import world
        from mosaik_ev.cli.summary import print_summary
        from mosaik_ev.io.folder import REPORT

        scenario = load(source, settings, strategy, measured)
        label = "schedule" if schedule else scenario.dispatch.strategy.rpartition(":")[2]
        out = out or default_folder(scenario.name, label, *["measured"] * bool(measured))
        results = world.run(
            scenario,
            schedule=schedule,
            measured=measured,
            out=out,
            exact=exact,
            unbalanced=unbalanced,
            progress=progress,
            report=not no_report,
            table_format="parquet" if parquet else "csv",
        )
    print_summary(results.summary, out)
    if show:
        report.show(out / REPORT)
    return results
