"""Tables and JSON on disk. Times are ISO 8601 with their offset, and users' text stays text."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.io import escape_cell, unescape_cell

FORMAT = 1
TABLE_FORMATS = ("csv", "parquet")
BLOCK_CELLS = 1_000_000  # long tables are made, written and read in pieces of about this size

CSV_DECIMALS = 9  # enough for a written schedule to validate to the same figures
_CSV_CELLS = 200_000  # turned into text at once, which keeps the copies small
_NEEDS_QUOTES = '[,";\\t\\n\\r]'
_TIME_COLUMNS = (
    *("time", "arrival", "departure", "plugged", "unplugged"),
    *("charging_until", "worst_time", "worst_load_time", "max_loading_time"),
)
_TEXT_COLUMNS = (
    *("vehicle", "fleet", "station", "device", "name", "bus_name", "former", "reason", "kind"),
    *("element", "max_loading_element", "unit", "case", "variant", "failures", "error"),
    *("plan", "candidate", "layout", "swept", "baseline", "strategy", "phase"),
    *("failure", "solver_status"),
    *("verdict", "closed", "std_type", "cooling", "en_50160"),
    *("network", "stage", "unmended", "file", "measure", "cost_source"),
)


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write a table, or its pieces in turn, as CSV or Parquet according to the suffix."""
    blocks = [table] if isinstance(table, pd.DataFrame) else table
    (_write_parquet if path.suffix == ".parquet" else _write_csv)(blocks, path)


def read_table(path: Path, timezone: str = "UTC") -> pd.DataFrame:
    return joined(read_blocks(path, timezone))


def joined(blocks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    pieces = list(blocks)
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True)


def read_blocks(path: Path, timezone: str = "UTC") -> Iterator[pd.DataFrame]:
    """Read a table that `write_table` wrote, and yield it in one or more blocks."""
    try:
        yield from _read_parquet(path) if path.suffix == ".parquet" else _read_csv(path, timezone)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Run the scenario again.") from error


def write_json(data: Mapping[str, Any], path: Path) -> None:
    text = json.dumps(as_json(data), indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} holds no results: it has no {path.name}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Run the scenario again.") from error
    if not isinstance(data, dict) or not isinstance(data.get("format"), int):
        raise InputError(f"{path} was not written by mosaik-ev: it names no format.")
    if data["format"] > FORMAT:
        raise InputError(
            f"{path} has format {data['format']}, which is newer than this mosaik-ev's format "
            f"{FORMAT}. Upgrade mosaik-ev."
        )
    return data


def as_json(value: Any) -> Any:
    """Plain Python values. A number that does not exist, or is infinite, becomes None."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(as_json(item) for item in value)
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def _write_csv(blocks: Iterable[pd.DataFrame], path: Path) -> None:
    from pyarrow import compute

    with path.open("wb") as stream:
        for number, block in enumerate(blocks):
            if number == 0:
                header = io.StringIO()
                names = (escape_cell(str(name)) for name in block.columns)
                csv.writer(header, lineterminator="\n").writerow(names)
                stream.write(header.getvalue().encode())
            rows = max(_CSV_CELLS // block.shape[1], 1)
            for first in range(0, len(block), rows):
                *parts, last = _csv_parts(block.iloc[first : first + rows])
                join = partial(compute.binary_join_element_wise, null_handling="replace")
                lines = join(*parts, join(last, "\n", ""), ",")
                _, ends, text = lines.buffers()
                stream.write(text[: np.frombuffer(ends, np.int32)[len(lines)]])


def _csv_parts(block: pd.DataFrame) -> list[Any]:
    """Return each column as Arrow's text. Adjacent columns of floats are joined into one.

    A network's tables have thousands of those, and Arrow's writer takes long over each.
    """
    import pyarrow as pa
    from pyarrow import compute

    parts: list[Any] = []
    is_float = (block.dtypes == np.float64).to_numpy()
    for are_floats, run in groupby(range(len(is_float)), is_float.__getitem__):
        own = list(run)
        if are_floats and len(own) > 1:
            values = block.iloc[:, own[0] : own[-1] + 1].to_numpy()
            cells = pa.array(_rounded(values.ravel()), from_pandas=True).cast(pa.string())
            edges = np.arange(len(block) + 1, dtype=np.int32) * len(own)
            rows = pa.ListArray.from_arrays(edges, cells.fill_null(""))
            parts.append(compute.binary_join(rows, ","))
        else:
            parts += [_csv_column(block.iloc[:, at]) for at in own]
    texts = {at: part for at, part in enumerate(parts) if isinstance(part, tuple)}
    marks = (compute.match_substring_regex(cells, _NEEDS_QUOTES) for cells, _ in texts.values())
    is_quoted = any(marked.true_count for marked in marks)
    for at, (cells, codes) in texts.items():
        if is_quoted:
            doubled = compute.replace_substring(cells, '"', '""')
            cells = compute.binary_join_element_wise('"', doubled, '"', "")
        parts[at] = cells.take(pa.array(codes, mask=codes < 0))
    return parts


def _csv_column(column: pd.Series) -> Any:
    """Return numbers as Arrow's text, and anything else as its distinct texts and their codes."""
    import pyarrow as pa

    if column.dtype == object:
        column = column.infer_objects()
    if pd.api.types.is_float_dtype(column):
        values = _rounded(column.to_numpy(float, na_value=np.nan))
        return pa.array(values, from_pandas=True).cast(pa.string())
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column).cast(pa.string())
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.DatetimeIndex):
        return _iso_times(distinct), codes
    cells = [escape_cell(cell) if isinstance(cell, str) else str(cell) for cell in distinct]
    return pa.array(cells, pa.string()), codes


def _rounded(values: Floats) -> Floats:
    rounded = values.clip(-1e6, 1e6)
    is_large = rounded != values
    rounded.round(CSV_DECIMALS, out=rounded)
    rounded[is_large] = values[is_large]
    rounded += 0.0  # there is no negative zero
    return rounded


def _iso_times(times: pd.DatetimeIndex) -> Any:
    import pyarrow as pa
    from pyarrow import compute

    local = times.tz_localize(None).to_numpy()
    texts = pa.array(local.astype("datetime64[s]")).cast(pa.string())
    texts = compute.replace_substring(texts, " ", "T")
    if times.tz is None:
        return texts
    ahead = (local - times.tz_convert(None).to_numpy()) // np.timedelta64(1, "m")
    minutes, which = np.unique(ahead, return_inverse=True)
    offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    return compute.binary_join_element_wise(texts, pa.array(offsets, pa.string()).take(which), "")


def _write_parquet(blocks: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    pieces = iter(blocks)
    first = pa.Table.from_pandas(next(pieces), preserve_index=False)
    # A column of text with no rows yet has no type.
    types = [f.with_type(pa.string()) if pa.types.is_null(f.type) else f for f in first.schema]
    schema = pa.schema(types, first.schema.metadata)
    with path.open("wb") as stream, parquet.ParquetWriter(stream, schema) as writer:
        writer.write_table(first.cast(schema))
        for block in pieces:
            writer.write_table(pa.Table.from_pandas(block, schema, preserve_index=False))


def _read_parquet(path: Path) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as source:
        if source.metadata.num_rows == 0:
            yield source.read().to_pandas()
        for batch in source.iter_batches(max(BLOCK_CELLS // len(source.schema), 1)):
            yield batch.to_pandas()


def _read_csv(path: Path, timezone: str) -> Iterator[pd.DataFrame]:
    names = pd.read_csv(path, nrows=0).columns
    texts = [name for name in names if name in _TEXT_COLUMNS + _TIME_COLUMNS]
    with pd.read_csv(
        path,
        dtype=dict.fromkeys(texts, str),
        keep_default_na=False,
        na_values={name: [""] for name in names if name not in texts},
        chunksize=max(BLOCK_CELLS // len(names), 1),
        low_memory=False,
    ) as blocks:
        for block in blocks:
            for name in block.columns[block.dtypes == "object"].union(texts):
                codes, cells = pd.factorize(block[name], use_na_sentinel=False)
                if name in _TIME_COLUMNS:
                    times = pd.to_datetime(cells, utc=True, format="ISO8601")
                    block[name] = times.tz_convert(timezone).take(codes)
                else:
                    plain = [unescape_cell(c) if isinstance(c, str) else c for c in cells]
                    block[name] = np.array(plain, dtype=object)[codes]
            yield block.rename(columns=unescape_cell)
