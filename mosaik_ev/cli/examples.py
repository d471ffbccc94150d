"""The commands `examples` and `init`."""

import difflib
import os
import shlex
import shutil
import subprocess
from itertools import takewhile
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table
from rich.text import Text

from mosaik_ev.cli.terminal import console, plain
from mosaik_ev.core.errors import InputError, OutputError
from mosaik_ev.core.shipped import SCENARIOS


def examples() -> None:
    """List the examples that come with mosaik-ev."""
    table = Table.grid(padding=(0, 3))
    table.add_column(style="bold", no_wrap=True)
    for name, path in _shipped().items():
        table.add_row(name, Text(_description(path)))
    console.print(table)
    console.print(
        "\nRun one with `mosaik-ev run NAME`, or copy it with `mosaik-ev init DIR -e NAME`."
    )


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the copy.")],
    example: Annotated[
        str,
        typer.Option(
            "--example",
            "-e",
            metavar="NAME",
            help="The example to copy. The default is feeder33.",
            show_default=False,
        ),
    ] = "feeder33",
) -> None:
    """Copy an example into a folder, to edit it.

    No existing file is overwritten.
    """
    shipped = _shipped()
    if example not in shipped:
        near = difflib.get_close_matches(example, shipped, 1)
        hint = f"Did you mean {near[0]}?" if near else f"Choose from {', '.join(shipped)}."
        raise InputError(f"There is no example {example!r}. {hint}")
    home = shipped[example].parent
    files = [p for p in sorted(home.rglob("*")) if p.is_file() and "__pycache__" not in p.parts]
    _copy({source: folder / source.relative_to(home) for source in files})
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    command = "reproduce" if (home / "paper.toml").exists() else "run"
    console.print(
        plain(f"Copied {example} to {folder}. Edit {folder / 'scenario.toml'}, and then:\n")
        + plain(f"  mosaik-ev {command} {join([str(folder)])}"),
        soft_wrap=True,
    )


def _copy(files: dict[Path, Path]) -> None:
    """Copy all of the files or none, and overwrite nothing."""
    begun = []
    try:
        for target in files.values():
            if target.exists() or target.is_symlink():
                raise OutputError(f"{target} already exists. Choose another folder.")
        for source, target in files.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append(target)
            shutil.copyfile(source, target)
    except OSError as error:
        for written in filter(Path.exists, begun):
            written.unlink()
        raise OutputError(f"Cannot write {target}: {error.strerror}.") from error


def _shipped() -> dict[str, Path]:
    return {path.parent.name: path for path in sorted(SCENARIOS.glob("*/scenario.toml"))}


def _description(path: Path) -> str:
    """The first sentence of the comment that opens a scenario file."""
    lines = takewhile(lambda line: line.startswith("#"), path.read_text("utf-8").splitlines())
    sentence = " ".join(line.lstrip("# ") for line in lines).partition(". ")[0]
    return sentence.rstrip(". ")
