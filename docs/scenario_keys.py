"""Rewrite the reference in scenario.md from the schema: `python docs/scenario_keys.py`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from mosaik_ev.devices.placement import PlacementTable
from mosaik_ev.devices.renewables.table import RenewableTable
from mosaik_ev.devices.storage.table import StorageTable
from mosaik_ev.devices.vehicles.travel_tables import DistributionTable
from mosaik_ev.io.schema import ClockTime
from mosaik_ev.io.series import SeriesFile, TimeOfUse
from mosaik_ev.scenario.forecast import ForecastMethodTable
from mosaik_ev.scenario.problems import tables_in
from mosaik_ev.scenario.schema.document import WHOLE_DOCUMENT
from mosaik_ev.studies.checking import STUDIES
from mosaik_ev.studies.reproduce.paper import PaperTable

MARK = "<!-- The rest of this page is written by docs/scenario_keys.py. -->\n"
INLINE: dict[type[BaseModel], tuple[str, str]] = {
    SeriesFile: ("Series from a file", "series"),
    TimeOfUse: ("Series by clock time", "series"),
    DistributionTable: ("Distribution", "distribution"),
    PlacementTable: ("Placement", "placement"),
    ForecastMethodTable: ("Forecast of one quantity", "forecast"),
}
REUSED = (
    RenewableTable,
    StorageTable,
)  # a study's table may hold these, whose keys are listed once


def choices(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        for argument in get_args(annotation):
            yield from choices(argument)


def row(name: str, field: FieldInfo) -> str:
    if not field.description:
        raise ValueError(f"{name} has no description")
    default = "required" if field.is_required() else ""
    if get_args(ClockTime)[1] in field.metadata:
        default = f'`"{field.default:02.0f}:00"`'
    elif isinstance(field.default, str | int | float) and field.default != "":
        default = f"`{json.dumps(field.default).removesuffix('.0')}`"
    elif isinstance(field.default, list | tuple) and field.default:
        default = f"`{json.dumps(field.default)}`"
    inline = [table for table in tables_in(field.annotation) if table in INLINE]
    takes = ", ".join(f"`{value}`" for value in dict.fromkeys(choices(field.annotation)))
    if inline:
        title, kind = INLINE[inline[0]]
        takes = f"[{kind}](#{title.lower().replace(' ', '-')})"
    return f"| `{name}` | {default} | {takes} | {field.description} |"


def sections(title: str, table: type[BaseModel], path: str) -> Iterator[str]:
    about = " ".join((table.__doc__ or "").split())
    rows, inner = [], []
    for name, field in sorted(table.model_fields.items(), key=lambda key: not key[1].is_required()):
        own = [t for t in tables_in(field.annotation) if t not in INLINE]
        if not own or (path and own[0] in REUSED):
            rows.append(row(name, field))
            continue
        dotted = f"{path}.{name}".lstrip(".")
        header = f"[[{dotted}]]" if get_origin(field.annotation) is list else f"[{dotted}]"
        if get_origin(field.annotation) is dict:
            rows.append(row(name, field))
            is_list = get_origin(get_args(field.annotation)[1]) is list
            header = f"[[{dotted}.NAME]]" if is_list else f"[{dotted}.NAME]"
        inner += sections(f"`{name if table in INLINE else header}`", own[0], dotted)
    head = "| Key | Default | Values | Meaning |\n|---|---|---|---|"
    yield "\n\n".join(filter(None, [f"### {title}", about, "\n".join([head, *rows])]))
    yield from inner


def updated(page: str) -> str:
    parts = list(sections("Top level", WHOLE_DOCUMENT, ""))
    for table, (title, _) in INLINE.items():
        parts += sections(title, table, "")
    parts.append("## Keys of the studies")
    for name, (table, _) in STUDIES.items():
        parts += sections(f"`[{name}]`", table, name)
    parts += ["## Keys of paper.toml", *sections("The paper's file", PaperTable, "")]
    return page.partition(MARK)[0] + MARK + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    file = Path(__file__).with_name("scenario.md")
    file.write_text(updated(file.read_text(encoding="utf-8")), encoding="utf-8")
