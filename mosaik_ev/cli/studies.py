"""The commands of the studies."""

import glob
from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mosaik_ev.cli import report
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
from mosaik_ev.cli.study_output import StudyProgress, print_study
from mosaik_ev.cli.terminal import errors, plain, progress_bar
from mosaik_ev.core.errors import OutputError, SimulationError

if TYPE_CHECKING:
    from mosaik_ev.studies.result import Study
    from mosaik_ev.studies.runner import Runner

WorkersOption = Annotated[
    int | None,
    typer.Option(
        "--workers",
        metavar="N",
        help="Use this many worker processes. The default is one per core.",
    ),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Send the runs to the Dask cluster at this address."
    ),
]
FreshOption = Annotated[
    bool,
    typer.Option(
        "--fresh", help="Start again, and discard the runs that an interrupted study saved."
    ),
]
StrategiesOption = Annotated[
    list[str] | None,
    typer.Option(
        "--strategy",
        metavar="NAME",
        help="Run these strategies instead of those in the study's table. Repeat the option, or "
        "separate the names with commas.",
    ),
]
NetworksOption = Annotated[
    list[str] | None,
    typer.Option(
        "--network",
        metavar="NETWORK",
        help="Study this network, given as a name, a file or a pattern in quotes. You can repeat "
        "this option.",
    ),
]
KeepOption = Annotated[
    bool,
    typer.Option(
        "--keep-results", help="Keep each case's full results, in the subfolder cases/NAME."
    ),
]
DrawsOption = Annotated[
    int | None, typer.Option("--draws", metavar="N", help="Use this many random draws.")
]
HoursOption = Annotated[
    float | None, typer.Option("--hours", metavar="H", help="Let each outage last this many hours.")
]
ObjectivesOption = Annotated[
    list[str] | None,
    typer.Option(
        "--objective",
        metavar="NAME",
        help="Find the trade-off between these two or three objectives. Repeat the option, or "
        "separate the names with commas.",
    ),
]


_Given = dict[str, Any]


def register(app: typer.Typer) -> None:
    for own in (compare, sweep, monte_carlo, pareto, outages, hosting, reinforce, plan):
        app.command(own.__name__.replace("_", "-"), help=own.__doc__)(_with_shared_options(own))
    app.command()(tariff_design)


def _with_shared_options(own: Callable[..., _Given]) -> Callable[..., None]:
    """Return a study's command, which has the options of `own` and those of every study of runs.

    `own` has the study's name, and turns its options into the study's arguments. Only `strategy`
    goes to the scenario instead.
    """

    def command(
        scenario: ScenarioArgument,
        settings: SetOption = None,
        out: OutOption = None,
        workers: WorkersOption = None,
        scheduler: SchedulerOption = None,
        fresh: FreshOption = False,
        show: OpenOption = False,
        no_report: NoReportOption = False,
        **options: Any,
    ) -> None:
        given = {key: value for key, value in own(**options).items() if value is not None}
        strategy = given.pop("strategy", None)
        job = _Job(own.__name__, scenario, settings, out, show, no_report, strategy)
        job.run(own.__name__, partial(job.study, job.scenario, **given), workers, scheduler, fresh)

    first, *shared, _ = signature(command).parameters.values()
    parameters = [first, *signature(own).parameters.values(), *shared]
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return command


def compare(strategies: StrategiesOption = None, keep: KeepOption = False) -> _Given:
    """Rank strategies or variants by their cost."""
    return {"strategies": _listed(strategies), "keep_results": keep or None}


def sweep(strategies: StrategiesOption = None) -> _Given:
    """Run a scenario with several values of its keys."""
    return {"strategies": _listed(strategies)}


def monte_carlo(draws: DrawsOption = None, strategies: StrategiesOption = None) -> _Given:
    """Estimate risks from many random draws."""
    return {"strategies": _listed(strategies), "draws": draws}


def pareto(objectives: ObjectivesOption = None) -> _Given:
    """Find the trade-off between objectives."""
    return {"objectives": _listed(objectives)}


def outages(hours: HoursOption = None, strategy: StrategyOption = None) -> _Given:
    """Simulate an outage starting in every step."""
    return {"hours": hours, "strategy": strategy}


def hosting(
    draws: DrawsOption = None, strategies: StrategiesOption = None, networks: NetworksOption = None
) -> _Given:
    """Find how many vehicles a network can supply."""
    return {"draws": draws, "strategies": _listed(strategies), "networks": _here(networks)}


def reinforce(strategies: StrategiesOption = None, networks: NetworksOption = None) -> _Given:
    """Find the reinforcement that each strategy needs."""
    return {"strategies": _listed(strategies), "networks": _here(networks)}


def plan(strategy: StrategyOption = None) -> _Given:
    """Choose sites and sizes for wind, PV and storage."""
    return {"strategy": strategy}


def tariff_design(
    scenario: ScenarioArgument,
    settings: SetOption = None,
    out: OutOption = None,
    show: OpenOption = False,
    no_report: NoReportOption = False,
) -> None:
    """Derive a time-of-use tariff from the net load."""
    job = _Job("tariff_design", scenario, settings, out, show, no_report)
    job.finish(job.study(job.scenario))


def _listed(texts: list[str] | None) -> list[str] | None:
    return [name.strip() for text in texts for name in text.split(",")] if texts else None


def _here(networks: list[str] | None) -> list[str] | None:
    """A path on the command line starts at the working directory, if anything is there."""
    found = [
        str(Path(text).absolute()) if glob.glob(text, recursive=True) else text  # noqa: PTH207
        for text in networks or ()
    ]
    return found or None


class StudyCommand:
    """One command's study, from its checked folder to its written and printed answer."""

    def __init__(self, out: Path, show: bool, no_report: bool, inputs: Iterable[Path] = ()) -> None:
        check_report_flags(show, no_report)
        from mosaik_ev.io.folder import check_writable

        check_writable(out, inputs)
        self.out, self._show, self._report = out, show, not no_report

    def run(
        self,
        label: str,
        make_study: Callable[["Runner"], "Study"],
        workers: int | None,
        scheduler: str | None,
        fresh: bool,
    ) -> None:
        from mosaik_ev.studies.checkpoints import discard
        from mosaik_ev.studies.runner import Runner

        # Beside the results, whose own folder appears only when it is whole.
        saved = Path(f"{self.out.resolve()}.unfinished")
        if fresh:
            discard(saved)
        try:
            with progress_bar(label) as bar:
                study = make_study(Runner(workers, scheduler, saved, StudyProgress(bar)))
            self.finish(study)
        except (KeyboardInterrupt, OutputError):
            if saved.is_dir():
                kept = f"The finished runs are kept in {saved}, and the same command resumes."
                errors.print(plain(kept), soft_wrap=True)
            raise
        if count := study.summary["error_count"]:
            raise SimulationError(
                f"{count:,} of the runs did not finish. The same command retries them."
            )
        discard(saved)

    def finish(self, study: "Study") -> None:
        from mosaik_ev.io.folder import REPORT

        study.write(self.out, self._report)
        self.print(study)
        if self._show:
            report.show(self.out / REPORT)

    def print(self, study: "Study") -> None:
        print_study(study, self.out)


class _Job(StudyCommand):
    """The study of a scenario."""

    def __init__(
        self,
        kind: str,
        source: str,
        settings: list[str] | None,
        out: Path | None,
        show: bool,
        no_report: bool,
        strategy: str | None = None,
    ) -> None:
        from mosaik_ev.scenario.input_files import input_files

        self.scenario = load(source, settings, strategy)
        out = out or default_folder(self.scenario.name, kind)
        super().__init__(out, show, no_report, input_files(self.scenario.source))
        self.study = getattr(import_module(f"mosaik_ev.studies.{kind}"), kind)
