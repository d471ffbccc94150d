"""The formats of `export`. Each is a function in a file of this folder, and a line in `FORMATS`."""

from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

from mosaik_ev.core.errors import InputError, OutputError
from mosaik_ev.io.folder import SUMMARY, output_folder
from mosaik_ev.run_results import Results
from mosaik_ev.studies.result import Study, load_either


@dataclass(frozen=True)
class Format:
    """A function that takes the results, and its own options by keyword.

    With a `suffix` it returns the bytes of one file. Without one it returns the files of a folder,
    as bytes by name.
    """

    function: str  # as "module:name", imported when it is used
    suffix: str = ""
    takes_studies: bool = False


FORMATS = {
    "xlsx": Format("xlsx:workbook", ".xlsx", takes_studies=True),
    "geojson": Format("geojson:features", ".geojson", takes_studies=True),
    "ocpp1.6": Format("ocpp:version_16"),
    "ocpp2.0.1": Format("ocpp:version_201"),
}


def export(results: Results | Study | str | Path, to: str, out: str | Path, **options: Any) -> Path:
    """Write results in another program's format, and return the absolute path of `out`.

    An OCPP profile turns each step's mean into power levels that a charger can keep:

    - A mean below the minimum power becomes a shorter time at that minimum.
    - A vehicle that has its point for part of a step gets the step's energy in that part.
    - The connection's and stations' limits hold at every instant. Without a network, energy may
      move to another step. With one, lines and voltages are checked only as means.
    - Levels are refused if they raise the energy cost by over 1%, or a billed, minimised or capped
      peak.

    A log's connectors are kept, and other vehicles get the lowest free one. A vehicle with no
    station has connector 1 of its own charger.

    Parameters
    ----------
    results
        A run or a study, or the folder that it wrote.
    to
        The format: "xlsx", "geojson", "ocpp1.6" or "ocpp2.0.1".
    out
        The folder to write, or the file with the format's suffix. It replaces only an unedited
        export that is no input.
    options
        OCPP takes `unit` ("W" or "A"), `volts` (from phase to neutral, 230.9 by default),
        `accept_rise` (of a peak or the cost) and `limit_kw`, the connection's real limit if the run
        had a lower one. GeoJSON takes `crs`, the EPSG code of coordinates that are not longitude
        and latitude.

    Raises
    ------
    InputError
        If the format or an option is unknown, or the format cannot express these results.
    OutputError
        If `out` cannot be written.
    """
    form, out = format_of(to), Path(out)
    module, _, name = form.function.partition(":")
    function = getattr(import_module(f"{__package__}.{module}"), name)
    if unknown := sorted(options.keys() - list(signature(function).parameters)[1:]):
        raise InputError(f"The format {to} has no option {unknown[0]}. Leave it out.")
    if isinstance(results, str | Path):
        results = load_either(results)
    if isinstance(results, Study) and not form.takes_studies:
        raise InputError(f"The format {to} takes a single run, not a study. Name a run's folder.")
    if form.suffix:
        if out.suffix.lower() != form.suffix:
            raise OutputError(f"{out} must end in {form.suffix}. Choose another name.")
        with output_folder(results, out.parent, adding=True) as staging:
            (staging / out.name).write_bytes(function(results, **options))
    else:
        if (out / SUMMARY).exists():
            raise OutputError(f"{out} holds results. Choose another folder for the export.")
        with output_folder(results, out) as staging:
            for file, content in function(results, **options).items():
                (staging / file).write_bytes(content)
    return out.absolute()


def format_of(name: str) -> Format:
    if name not in FORMATS:
        raise InputError(f"There is no format {name!r}. Choose from {', '.join(FORMATS)}.")
    return FORMATS[name]
