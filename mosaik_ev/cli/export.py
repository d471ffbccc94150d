"""The command `export`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_ev.cli.report import FolderArgument
from mosaik_ev.cli.terminal import console, plain

ToOption = Annotated[
    str, typer.Option("--to", metavar="FORMAT", help="ocpp1.6 or ocpp2.0.1.", show_default=False)
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="PATH", help="Where to write. By default, beside DIR."),
]


def export(folder: FolderArgument, to: ToOption, out: OutOption = None) -> None:
    """Write a folder of results in another program's format."""
    from mosaik_ev.exports import formats

    ending = formats.format_of(to).suffix or f"-{to}"
    out = out or Path(f"{folder.resolve()}{ending}")
    formats.export(folder, to, out)
    console.print(f"Wrote {plain(out)}", soft_wrap=True)
