"""Python objects in the place of a scenario's names of files, networks and strategies."""

import copy
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from functools import cached_property
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.fingerprint import fingerprint
from mosaik_ev.io.files import MemoryFile
from mosaik_ev.io.units import Dimension, split_unit

Kind = Literal["table", "network", "strategy"]


class ObjectName(str):
    """A name that carries a private copy of its object, so that a scenario stays plain text.

    The name of a table or a network holds the start of its hash. Whatever is compared or
    remembered by that name therefore notices another content.
    """

    kind: Kind
    value: Any  # a MemoryFile, a pandapower net or a strategy; never change it
    label: str  # what messages call it

    @classmethod
    def of(cls, text: str, kind: Kind, value: Any, label: str) -> "ObjectName":
        name = cls(text)
        name.kind, name.value, name.label = kind, value, label
        return name

    def content(self, kind: Kind) -> Any:
        """Return the object, which must be of the kind that its key takes."""
        if kind != self.kind:
            raise InputError(f"{self.label} is a {self.kind}, but this key takes a {kind}")
        return self.value

    @cached_property
    def sha256(self) -> str:
        if self.kind == "table":
            return hashlib.sha256(self.value.data).hexdigest()
        with _refused(f"{self.label} cannot be saved by pickle"):
            if self.kind == "network":
                return fingerprint(saved_part(self.value))
            # A class that is imported is otherwise known only by its name.
            classes = (self.value if isinstance(self.value, type) else type(self.value)).__mro__
            modules = [inspect.getmodule(c) for c in classes if c.__module__ != "__main__"]
            return fingerprint([self.value, modules])


def _keep_object(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    return value if isinstance(value, ObjectName) else check(value)


KEEP_OBJECT = WrapValidator(_keep_object)
"""For a key of text that may name an object. Pydantic would copy the text alone."""

FileName = Annotated[str, Field(min_length=1), KEEP_OBJECT]


def name_object(value: Any, key: str) -> Any:
    """Return an `ObjectName` for a table, a net or a strategy at `key`, and else the value."""
    title = value.__name__ if isinstance(value, type) else type(value).__name__
    label = f"{key} ({title})"
    if isinstance(value, pd.DataFrame | pd.Series):
        name = ObjectName.of("", "table", table_file(value, key), label)
    elif any(base.__name__ == "pandapowerNet" for base in type(value).__mro__):
        name = ObjectName.of("", "network", _copied(value, label), label)
    elif callable(getattr(value, "decide", None)):
        # The names of the built-in strategies are in lower case.
        text = f"{title} (own)" if title.islower() else title
        return ObjectName.of(text, "strategy", _copied(value, label), label)
    else:
        return value
    return ObjectName.of(f"<{title} {name.sha256[:12]}>", name.kind, name.value, label)


def check_plain_values(values: pd.Series, key: str) -> None:
    """Refuse a Series without times if its name has a unit, since a list is not converted."""
    unit = split_unit(values.name)[1] if isinstance(values.name, str) else None
    if unit and (unit.factor != 1 or (unit.dimension is Dimension.ENERGY and key.endswith("_kw"))):
        raise InputError(
            f"{key} (Series) is in {unit.text} by its name, but one value per step is not "
            "converted. Give it a time index, or convert it and pass its `.to_numpy()`"
        )


def numbered(name: Any, earlier: list[ObjectName]) -> Any:
    """Tell strategies of one class apart, as `Threshold` and `Threshold 2`."""
    if not isinstance(name, ObjectName) or name.kind != "strategy":
        return name
    text, number = str(name), 1
    while any(text == other and other.value is not name.value for other in earlier):
        number += 1
        text = f"{name} {number}"
    earlier.append(ObjectName.of(text, name.kind, name.value, name.label))
    return earlier[-1]


def texts_in(value: Any) -> Iterator[str]:
    """Yield every text in nested tables and lists, the names of objects included."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(inner, float):
                yield from texts_in(inner)


def object_hashes(value: Any) -> list[tuple[str, str]]:
    """Return the name and the hash of each object in nested tables."""
    return [(text, text.sha256) for text in texts_in(value) if isinstance(text, ObjectName)]


def saved_part(net: Any) -> dict[str, Any]:
    """Return a pandapower net's tables, without what its last power flow left behind."""
    left = ("_", "res_", "converged", "OPF_converged")
    return {key: value for key, value in net.items() if not key.startswith(left)}


def table_file(table: pd.DataFrame | pd.Series, key: str) -> MemoryFile:
    """Save a table as Parquet. Its index becomes columns, unless it only numbers the rows."""
    import pyarrow as pa
    from pyarrow import parquet

    frame = table
    if isinstance(table, pd.Series):
        frame = table.to_frame(table.name if isinstance(table.name, str) else "value")
    columns = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if level.name is not None and level.name in frame.columns:
            continue
        if level.name is not None or not pd.api.types.is_integer_dtype(level):
            is_time = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
            columns.append((level.name or ("time" if is_time else "index"), level.to_series()))
    columns += frame.items()
    name = f"{key} ({type(table).__name__})"
    if frame.columns.empty:
        raise InputError(f"{name} has no columns")
    headers = [" ".join(map(str, h)) if isinstance(h, tuple) else str(h) for h, _ in columns]
    stream = pa.BufferOutputStream()
    parquet.write_table(pa.table([_cells(column) for _, column in columns], headers), stream)
    return MemoryFile(name, stream.getvalue().to_pybytes())


def _cells(column: pd.Series) -> Any:
    import pyarrow as pa

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind in "biufmM" and not isinstance(column.dtype, pd.SparseDtype):
        return pa.array(column)
    # As text, each cell of a mixed column keeps its own meaning, and each time its own zone.
    texts = [cell.isoformat() if isinstance(cell, date) else str(cell) for cell in column]
    return pa.array(texts, pa.string(), mask=column.isna().to_numpy(bool))


def _copied(value: Any, label: str) -> Any:
    with _refused(f"{label} cannot be copied for each run"):
        return copy.deepcopy(value)


@contextmanager
def _refused(fault: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's class decides what it raises
        raise InputError(
            f"{fault} ({error}). Let it open files and connections when it first uses them"
        ) from error
