"""The command `reproduce`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from mosaik_ev.cli.options import NoReportOption, OpenOption, OutOption, default_folder
from mosaik_ev.cli.studies import FreshOption, SchedulerOption, StudyCommand, WorkersOption
from mosaik_ev.cli.terminal import console, errors, plain

if TYPE_CHECKING:
    from mosaik_ev.studies.result import Study

PaperArgument = Annotated[
    str,
    typer.Argument(
        metavar="NAME",
        help="The paper: microgrid_dispatch, local_scheduling, economic_emission, siting_sizing, "
        "wind_demand_response, or a folder with your own paper.toml.",
        show_default=False,
    ),
]
QuickOption = Annotated[
    bool, typer.Option("--quick", help="Use fewer draws, points and generations.")
]
VaryOption = Annotated[
    bool,
    typer.Option(
        "--vary",
        help="Also test the paper's claims with other values of the inputs that had to be assumed.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="EXPERIMENT.KEY=VALUE",
        help="Change a key in one experiment, as in days.monte_carlo.draws=100. You can repeat "
        "this option.",
    ),
]


def reproduce(
    name: PaperArgument,
    quick: QuickOption = False,
    vary: VaryOption = False,
    settings: SetOption = None,
    out: OutOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    fresh: FreshOption = False,
    show: OpenOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Reproduce a published study.

    The report shows the computed results beside the published ones.
    """
    from mosaik_ev.scenario.overrides import parse_settings
    from mosaik_ev.studies.reproduce import reproduce as run_paper
    from mosaik_ev.studies.reproduce.paper import load_paper

    paper, overrides = load_paper(name), parse_settings(settings)
    out = out or default_folder(paper.name, "quick" if quick else "reproduce")
    if quick and workers is None and scheduler is None:
        workers = 1  # starting workers would take longer than its few runs
    study = partial(
        run_paper, paper, quick=quick, vary=vary, overrides=overrides, announce=_announce
    )
    _Command(out, show, no_report).run(paper.name, study, workers, scheduler, fresh)


class _Command(StudyCommand):
    def print(self, study: "Study") -> None:
        super().print(study)
        for row in study["orderings"].itertuples():
            if not row.holds:
                text = f"Does not come out: {row.claim} ({row.computed}). {row.reason}"
                console.print(plain(text), soft_wrap=True)
        for row in study["verdicts"].query("passed < runs").itertuples():
            text = f"Fails in mosaik: {row.experiment} ({row.failures or 'error'})."
            console.print(plain(text), soft_wrap=True)


def _announce(title: str) -> None:
    errors.print(plain(f"{title} ..."), soft_wrap=True)
