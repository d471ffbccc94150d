"""The command `reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_ev.cli.options import NoReportOption, OpenOption, OutOption, default_folder
from mosaik_ev.cli.report import show
from mosaik_ev.cli.studies import FreshOption, SchedulerOption, WorkersOption
from mosaik_ev.cli.study_output import StudyProgress, print_study
from mosaik_ev.cli.terminal import console, errors, plain, progress_bar
from mosaik_ev.errors import InputError, SimulationError

PaperArgument = Annotated[
    str,
    typer.Argument(
        metavar="NAME",
        help="microgrid_dispatch, local_scheduling, economic_emission, siting_sizing, "
        "wind_demand_response, or a folder with a paper.toml of your own.",
        show_default=False,
    ),
]
QuickOption = Annotated[
    bool, typer.Option("--quick", help="Use fewer draws, points and generations.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="EXPERIMENT.KEY=VALUE",
        help="Override a key in one experiment, as in days.monte_carlo.draws=100. May be repeated.",
    ),
]


def register(app: typer.Typer) -> None:
    app.command()(reproduce)


def reproduce(
    name: PaperArgument,
    quick: QuickOption = False,
    settings: SetOption = None,
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    fresh: FreshOption = False,
    opened: OpenOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Run a published study, and set its results beside the printed ones."""
    if opened and no_report:
        raise InputError("--open shows the report, which --no-report skips. Give only one.")
    from mosaik_ev.results.folder import check_writable
    from mosaik_ev.scenario.overrides import parse_settings
    from mosaik_ev.studies.reproduce import reproduce as run_paper
    from mosaik_ev.studies.reproduce.paper import load_paper
    from mosaik_ev.studies.runner import Runner

    paper, overrides = load_paper(name), parse_settings(settings)
    out = out or default_folder(paper.name, "quick" if quick else "reproduce")
    check_writable(out)
    saved = out.resolve().parent / f"{out.resolve().name}.unfinished"
    if fresh:
        _discard(saved)
    if quick and workers is None and scheduler is None:
        workers = 1  # starting workers would take longer than its few runs
    with progress_bar(paper.name) as bar:
        runner = Runner(workers, scheduler, saved, StudyProgress(bar))
        study = run_paper(paper, runner, quick=quick, overrides=overrides, announce=_announce)
    study.write(out, not no_report)
    print_study(study, out)
    for row in study["orderings"].itertuples():
        if not row.holds:
            text = f"Does not come out: {row.claim} ({row.computed}). {row.reason}"
            console.print(plain(text), soft_wrap=True)
    if opened:
        show(out / "report.html")
    if count := study.summary["error_count"]:
        raise SimulationError(
            f"{count:,} of the runs did not finish. The same command retries them."
        )
    _discard(saved)


def _announce(title: str) -> None:
    errors.print(plain(f"{title} ..."), soft_wrap=True)


def _discard(saved: Path) -> None:
    from mosaik_ev.studies.checkpoints import discard

    for folder in (*saved.glob("*/"), saved):
        discard(folder)
