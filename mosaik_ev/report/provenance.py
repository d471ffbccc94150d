"""The tables that say what a report was made from."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from mosaik_ev.report.page import Table

_MOST_VALUES = 12


def _pairs(title: str, heads: tuple[str, str], rows: Mapping[str, Any]) -> Table:
    frame = pd.DataFrame(list(rows.items()), columns=list(heads), dtype=object)
    return Table(title, frame, most_rows=400, folded=True)


def settings_table(title: str, document: Mapping[str, Any]) -> Table:
    """Nested settings under the dotted keys that `--set` takes."""
    return _pairs(title, ("Key", "Value"), dict(_leaves(document, "")))


def files_table(hashes: Mapping[str, str]) -> Table:
    frame = pd.DataFrame({"File": list(hashes), "SHA-256": list(hashes.values())})
    return Table("Input files", frame, folded=True)


def versions_table(versions: Mapping[str, str]) -> Table:
    return _pairs("Versions", ("Package", "Version"), versions)


def _leaves(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _leaves(inner, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list) and len(value) > _MOST_VALUES:
        yield key, f"{_written(value[:_MOST_VALUES])[:-1]}, …] ({len(value):,} values)"
    elif value is not None:
        yield key, _written(value)


def _written(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
