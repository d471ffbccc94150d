"""The command `report`, and showing a report in a browser."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_ev.cli.options import OpenOption
from mosaik_ev.cli.terminal import console, errors, plain
from mosaik_ev.core.errors import InputError

FolderArgument = Annotated[
    Path,
    typer.Argument(metavar="DIR", help="A folder that a run or a study wrote.", show_default=False),
]


def report(folder: FolderArgument, opened: OpenOption = False) -> None:
    """Rebuild report.html from a folder of results."""
    from mosaik_ev.io.folder import REPORT, whole_folder

    try:
        page = _page(folder)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The results in {folder} are incomplete or were edited ({type(error).__name__}: "
            f"{error}). Run the scenario again."
        ) from error
    with whole_folder(folder, adding=True) as staging:
        (staging / REPORT).write_bytes(page.encode())
    console.print(f"Wrote {plain(folder / REPORT)}", soft_wrap=True)
    if opened:
        show(folder / REPORT)


def show(path: Path) -> None:
    import webbrowser

    if not webbrowser.open(path.resolve().as_uri()):
        errors.print(f"No browser was found. Open {plain(path)} yourself.", soft_wrap=True)


def _page(folder: Path) -> str:
    from mosaik_ev.io.folder import SUMMARY
    from mosaik_ev.report import run_page, study_page
    from mosaik_ev.results.files import read_json
    from mosaik_ev.run_results import Results

    if "study" not in read_json(folder / SUMMARY):
        return run_page(Results.load(folder))
    from mosaik_ev.studies.result import Study

    study = Study.load(folder)
    return study_page(study.summary, study.tables, study.runs)
