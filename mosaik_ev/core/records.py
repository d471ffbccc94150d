"""Functions for frozen dataclasses whose fields are arrays."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, Self, TypeVar

import numpy as np

Record = TypeVar("Record")


class Immutable:
    """An object that never changes, so that a deep copy of its owner can share it."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def with_arrays(record: Record, change: Callable[[Any], Any]) -> Record:
    """Return a copy of a dataclass in which `change` has been applied to every array."""
    data: Any = record
    values = {column.name: getattr(data, column.name) for column in fields(data)}
    arrays = {name: change(v) for name, v in values.items() if isinstance(v, np.ndarray)}
    changed: Record = replace(data, **arrays)
    return changed


def stacked(records: Sequence[Record]) -> Record:
    """Return one record whose arrays have a row for each of `records`."""
    return _joined(records, np.array)


def concatenated(records: Sequence[Record]) -> Record:
    """Return one record with the rows of all `records`, one after the other."""
    return _joined(records, np.concatenate)


def _joined(records: Sequence[Record], join: Callable[[list[Any]], Any]) -> Record:
    first: Any = records[0]
    columns = {c.name: join([getattr(one, c.name) for one in records]) for c in fields(first)}
    whole: Record = replace(first, **columns)
    return whole
