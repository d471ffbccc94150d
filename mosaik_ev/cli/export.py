"""The command `export`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_ev.cli.report import FolderArgument
from mosaik_ev.cli.terminal import console, plain

ToOption = Annotated[
    str,
    typer.Option(
        "--to", metavar="FORMAT", help="xlsx, geojson, ocpp1.6 or ocpp2.0.1.", show_default=False
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="PATH", help="Where to write. By default, beside DIR."),
]
UnitOption = Annotated[
    str | None, typer.Option("--unit", metavar="W|A", help="Of OCPP's limits. By default W.")
]
VoltsOption = Annotated[
    float | None, typer.Option("--volts", help="Phase to neutral, for limits in A. By default 230.")
]
LimitOption = Annotated[
    float | None,
    typer.Option(
        "--limit-kw", help="For OCPP, the real connection, if the run was planned below it."
    ),
]
CrsOption = Annotated[
    str | None,
    typer.Option("--crs", metavar="EPSG:N", help="For GeoJSON, the system of the coordinates."),
]


def export(
    folder: FolderArgument,
    to: ToOption,
    out: OutOption = None,
    unit: UnitOption = None,
    volts: VoltsOption = None,
    limit_kw: LimitOption = None,
    crs: CrsOption = None,
) -> None:
    """Write a folder of results in another program's format."""
    from mosaik_ev.exports import formats

    ending = formats.format_of(to).suffix or f"-{to}"
    out = out or Path(f"{folder.resolve()}{ending}")
    options = {"unit": unit, "volts": volts, "limit_kw": limit_kw, "crs": crs}
    formats.export(folder, to, out, **{k: v for k, v in options.items() if v is not None})
    console.print(f"Wrote {plain(out)}", soft_wrap=True)
