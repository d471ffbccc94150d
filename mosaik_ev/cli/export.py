"""The command `export`."""

from pathlib import Path
from typing import Annotated

import typer

from mosaik_ev.cli.report import FolderArgument
from mosaik_ev.cli.terminal import console, plain

ToOption = Annotated[
    str,
    typer.Option(
        "--to",
        metavar="FORMAT",
        help="The format to write: xlsx, geojson, ocpp1.6 or ocpp2.0.1.",
        show_default=False,
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="PATH", help="Write to this file or folder. The default is beside DIR."
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit", metavar="UNIT", help="For OCPP, write the limits in W (the default) or in A."
    ),
]
VoltsOption = Annotated[
    float | None,
    typer.Option(
        "--volts",
        metavar="V",
        help="For OCPP limits in A, use this voltage from phase to neutral. The default is "
        "230.9, as in a 400 V network.",
    ),
]
LimitOption = Annotated[
    float | None,
    typer.Option(
        "--limit-kw",
        metavar="KW",
        help="For OCPP, give the real limit of the grid connection, if the run was planned with a "
        "lower one.",
    ),
]
RiseOption = Annotated[
    bool,
    typer.Option("--accept-rise", help="For OCPP, accept a higher peak or cost than planned."),
]
CrsOption = Annotated[
    str | None,
    typer.Option(
        "--crs",
        metavar="EPSG:N",
        help="For GeoJSON, name the buses' coordinate system, if it is not longitude and latitude.",
    ),
]


def export(
    folder: FolderArgument,
    to: ToOption,
    out: OutOption = None,
    unit: UnitOption = None,
    volts: VoltsOption = None,
    limit_kw: LimitOption = None,
    crs: CrsOption = None,
    accept_rise: RiseOption = False,
) -> None:
    """Export results to Excel, GeoJSON or OCPP.

    OCPP is the Open Charge Point Protocol. Its export is a folder of charging profiles.
    """
    from mosaik_ev.exports import formats

    ending = formats.format_of(to).suffix or f"-{to}"
    out = out or Path(f"{folder.resolve()}{ending}")
    options = {"unit": unit, "volts": volts, "limit_kw": limit_kw, "crs": crs}
    options["accept_rise"] = accept_rise or None
    formats.export(folder, to, out, **{k: v for k, v in options.items() if v is not None})
    console.print(f"Wrote {plain(out)}", soft_wrap=True)
