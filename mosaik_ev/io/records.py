"""Parquet and JSON, whose formats say which names the columns have."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import TEXT, check_bytes, check_shape, shown
from mosaik_ev.io.layout import Layout


def read_parquet(data: bytes, name: str) -> Layout:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    about = file.metadata
    check_shape(name, about.num_rows, about.num_rows * about.num_columns)
    check_bytes(name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    table = file.read()
    table = table.select([n for n, field in enumerate(table.schema) if not field.type.num_fields])
    return _layout(
        pd.DataFrame(dict(enumerate(map(_as_text, table.columns)))), table.column_names, "row"
    )


def _as_text(column: pa.ChunkedArray) -> pd.Series:
    if getattr(column.type, "tz", None):  # Arrow writes a zone's offsets ten times more slowly
        return _as_text(column.cast(pa.timestamp(column.type.unit))) + "Z"
    if pa.types.is_duration(column.type):  # as text, it would be a bare count of nanoseconds
        seconds = column.to_pandas().dt.total_seconds()
        return seconds.map("PT{:.3f}S".format, na_action="ignore").astype(object).astype(TEXT)
    return pd.Series(column.cast(pa.string()), dtype=TEXT)


def _layout(
    cells: pd.DataFrame, names: list[Any], word: str, remarks: tuple[str, ...] = ()
) -> Layout:
    header = tuple(" ".join(str(name).split()) for name in names)
    texts = {
        place: column.fillna("").str.strip() for place, (_, column) in enumerate(cells.items())
    }
    return Layout(header, pd.DataFrame(texts), np.arange(len(cells)) + 1, word, remarks=remarks)


def looks_like_json(text: str) -> bool:
    return re.match(r'\s*(//.*\n\s*)*(\{\s*["}]|\[\s*[\[{\]])', text) is not None


def read_json(text: str, name: str) -> Layout:
    """A list of records, bare or inside an object; one record a line; or a list per column."""
    document = _parse(text, name)
    found = dict(_tables(document, name))
    found = {key: table for key, table in found.items() if len(table) or len(found) == 1}
    usual = [key for key in found if key.split(".")[-1] in ("_items", "data", "records", "items")]
    if not found:
        raise InputError(
            f'{name} holds no table. Write a list of records: [{{"name": value}}, ...].'
        )
    if len(found) > 1 and len(usual) != 1:
        keys = listed([shown(key) for key in found])
        raise InputError(f"{name} holds several tables ({keys}). Keep only the one you need.")
    table = found[(usual or list(found))[0]]
    if table.columns.empty:
        raise InputError(f"{name} is empty. It needs records with names and values.")
    cells = table.astype(str).mask(table.isna(), "").astype(TEXT)
    cells = cells.apply(lambda column: column.str.normalize("NFC"))
    return _layout(cells, list(table), "record", tuple(islice(_remarks(document), 100)))


def _remarks(node: Any) -> Iterator[str]:
    """The fields beside the table, which may give its zone and units."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, dict) and not any(inner[:1].isdigit() for inner in value):
            yield from _remarks(value)
        elif isinstance(value, str):
            yield f"{key}: {value[:200].replace(' / ', '/')}"


def _parse(text: str, name: str) -> Any:
    text = re.sub(r"(?m)^[ \t]*//.*", "", text) if "//" in text else text
    # Numbers stay text, so that long ids keep every digit.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    try:
        try:
            return decoder.decode(text)
        except json.JSONDecodeError as error:
            if error.msg == "Extra data":
                return decoder.decode("[" + re.sub(r"}\s*\n\s*{", "},\n{", text) + "]")
            # ACN-Data's web export stops after the last record, without closing its brackets.
            if '"_items"' in text and error.pos >= len(text.rstrip()) - 1:
                return decoder.decode(text.rstrip().rstrip(",") + "]}")
            raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: not valid JSON ({error.msg}). Export it again."
        ) from None


def _tables(node: Any, name: str, path: str = "") -> Iterator[tuple[str, pd.DataFrame]]:
    if _all(node, dict):
        check_shape(name, len(node), len(node) * len(set(chain.from_iterable(node))))
        # Of a list of entries within a record, the last is the current one.
        records = [{k: v[-1] if v and _all(v, dict) else v for k, v in r.items()} for r in node]
        yield path, pd.json_normalize(records)
    elif _all(node, list) and len(set(map(len, node))) == 1:
        yield path, pd.DataFrame(node[1:], columns=node[0])
    elif isinstance(node, dict) and path.count(".") < 3:
        columns = {
            k: v for k, v in node.items() if isinstance(v, list) and not _all(v, dict | list)
        }
        nested = bool(node) and _all(list(node.values()), dict)
        if "columns" in columns and isinstance(node.get("data"), list):
            yield from _tables([node["columns"], *node["data"]], name, path)
        elif nested and all(key[:1].isdigit() for key in node):
            yield from _tables([{"index": key} | row for key, row in node.items()], name, path)
        elif nested and all(key[:1].isdigit() for inner in node.values() for key in inner):
            yield path, pd.DataFrame(node).reset_index()
        elif len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            yield path, pd.DataFrame(columns)
        else:
            for key, value in node.items():
                yield from _tables(value, name, f"{path}.{key}".lstrip("."))


def _all(node: Any, kind: Any) -> bool:
    """Whether the node is a list of only this kind of item."""
    return isinstance(node, list) and all(isinstance(item, kind) for item in node)
