"""The commands, and what happens when one of them fails."""

import errno
import gc
import io
import logging
import os
import sys
import warnings
from typing import Annotated

import typer
from rich.text import Text

from mosaik_ev.cli import check, examples, export, report, reproduce, run, studies
from mosaik_ev.cli.interrupts import INTERRUPTED, stop_on_signals
from mosaik_ev.cli.terminal import errors, plain
from mosaik_ev.core.errors import MosaikEvError, OutputError

_DEBUG = "MOSAIK_EV_DEBUG"
_OBJECTS_PER_COLLECTION = 50_000

app = typer.Typer(
    name="mosaik-ev",
    help="Plan electric vehicle charging, simulate it in mosaik and check it by AC power flow.",
    epilog="To begin, try `mosaik-ev run feeder33 --open`. The exit status is 0 if the command "
    "finished, 1 if validate found a failure, 2 for invalid input or unwritable output, 3 if a "
    "solver or simulator failed, and 130 after Ctrl-C.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run.run)
app.command()(run.validate)
app.command()(examples.init)
app.command()(examples.examples)
app.command()(check.check)
app.command()(report.report)
app.command()(export.export)
studies.register(app)
app.command()(reproduce.reproduce)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        typer.echo(f"mosaik-ev {metadata.version('mosaik-ev')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


def run_command() -> int:
    """Run what `sys.argv` asks for, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    stop_on_signals(_say_interrupted)
    # The libraries make half a million lasting objects. By default, the garbage collector searches
    # them again and again as they are imported. `options.load` ends this setting.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if not os.environ.get(_DEBUG):
        warnings.simplefilter("ignore")
        logging.disable(logging.CRITICAL)
    try:
        app()
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            _say_interrupted()
        return stop.code if isinstance(stop.code, int) else 3 * bool(stop.code)
    except Exception as error:
        if os.environ.get(_DEBUG):
            raise
        return _explain(error)
    return 0


def _say_interrupted() -> None:
    errors.show_cursor()  # a progress bar may still be hiding it
    _complain("Interrupted", "the command did not finish.")


def _explain(error: Exception) -> int:
    if isinstance(error, MosaikEvError):
        _complain("Error", str(error))
        return error.exit_status
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        _complain("Error", f"{error.strerror}. Free some space for the output and in TMPDIR.")
        return OutputError.exit_status
    if isinstance(error, MemoryError):
        _complain("Error", "out of memory. Try a shorter horizon, longer steps or fewer vehicles.")
    else:
        _complain(
            "Unexpected error",
            f"{type(error).__name__}: {error}\nThis is a fault in mosaik-ev. "
            f"Set {_DEBUG}=1 to see where it happened, and please report it.",
        )
    return MosaikEvError.exit_status


def _complain(title: str, text: str) -> None:
    errors.print(Text.assemble((f"{title}: ", "bold red"), plain(text)), soft_wrap=True)
