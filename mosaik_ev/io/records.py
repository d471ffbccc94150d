"""Parquet and JSON to cells."""

import json
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import Cells, check_bytes, check_shape, shown, to_columns


def read_parquet(data: bytes, name: str) -> Cells:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    about = file.metadata
    check_shape(name, about.num_rows, about.num_rows * about.num_columns)
    check_bytes(name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    table = file.read()
    columns = [
        pa.concat_arrays([pa.array([field.name]), _as_text(column.combine_chunks())])
        for field, column in zip(table.schema, table.columns, strict=True)
        if not pa.types.is_nested(field.type)
    ]
    lines = np.arange(table.num_rows + 1)
    widths = np.full(len(lines), len(columns))
    return Cells(columns, lines, widths, "Parquet", row_word="row", named=True)


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.fill_null(pc.binary_join_element_wise(utc, "Z", ""), "")
    return pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")


def looks_like_json(text: str) -> bool:
    return re.match(r'\s*(//.*\n\s*)*(\{\s*["}]|\[\s*[\[{\]])', text) is not None


def read_json(text: str, name: str) -> Cells:
    """A list of records, bare or inside an object; one record a line; or a list per column."""
    document = _parse(text, name)
    records = [_flat(record) for record in _find_records(document, name)]
    header = list(dict.fromkeys(chain.from_iterable(records)))
    check_shape(name, len(records), len(records) * len(header))
    body = ([record.get(key, "") for key in header] for record in records)
    columns, widths = to_columns(chain([header], body), name)
    remarks = tuple(islice(_remarks(document), 100))
    lines = np.arange(len(widths))
    return Cells(columns, lines, widths, "JSON", row_word="record", named=True, remarks=remarks)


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


def _find_records(document: Any, name: str) -> list[dict[str, Any]]:
    found = dict(_tables(document, "", 0))
    if len(found) > 1:
        found = {key: records for key, records in found.items() if records}
    usual = [key for key in found if key.split(".")[-1] in ("_items", "data", "records", "items")]
    if len(found) == 1 or len(usual) == 1:
        return found[(usual or list(found))[0]]
    if found:
        keys = listed([shown(key) for key in found])
        raise InputError(f"{name} holds several tables ({keys}). Keep only the one you need.")
    raise InputError(f'{name} holds no table. Write a list of records: [{{"name": value}}, ...].')


def _tables(node: Any, path: str, depth: int) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node):
            yield path, node
        elif all(isinstance(item, list) and len(item) == len(node[0]) for item in node):
            yield path, [dict(zip(map(str, node[0]), row, strict=True)) for row in node[1:]]
    elif isinstance(node, dict) and depth < 4:
        lists = {key: value for key, value in node.items() if _is_column(value)}
        if isinstance(node.get("data"), list) and _is_column(node.get("columns")):
            yield from _tables([node["columns"], *node["data"]], path, depth)
        elif keyed := _keyed_rows(node):
            yield path, keyed
        elif len(lists) > 1 and len({len(values) for values in lists.values()}) == 1:
            rows = zip(*lists.values(), strict=True)
            yield path, [dict(zip(lists, row, strict=True)) for row in rows]
        else:
            for key, value in node.items():
                yield from _tables(value, f"{path}.{key}".lstrip("."), depth + 1)


def _keyed_rows(node: dict[str, Any]) -> list[dict[str, Any]]:
    """Rows or columns as objects keyed by a number or a time, as pandas writes them."""
    if not all(isinstance(inner, dict) for inner in node.values()):
        return []
    if all(key[:1].isdigit() for key in node):
        return [{"index": key} | row for key, row in node.items()]
    keys = dict.fromkeys(chain.from_iterable(node.values()))
    if not all(key[:1].isdigit() for key in keys):
        return []
    return [{"index": key} | {name: cells.get(key) for name, cells in node.items()} for key in keys]


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not isinstance(node[0], dict | list)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Nested fields become `outer.inner`. Of a list of entries, the last is the current one."""
    flat: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, list) and value and isinstance(value[-1], dict):
            value = value[-1]
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = "" if value is None else unicodedata.normalize("NFC", str(value))
    return flat
