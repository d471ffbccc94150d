"""The plant's records as dicts, lists and numbers, which JSON can carry, and back."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.devices.units import UnitStates

Record = TypeVar("Record")

_DTYPES = {Floats: float, Ints: np.int64, Bools: bool}
_STATE_TYPES = {kind.key: kind.state_type for kind in KINDS}


def encode(value: Any) -> Any:
    """Return dicts, lists and numbers. Nothing is shared with `value`, and floats stay exact."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_dataclass(value):
        return {column.name: encode(getattr(value, column.name)) for column in fields(value)}
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple | frozenset):
        return [encode(item) for item in value]
    return value


def decode(kind: type[Record], value: Any) -> Record:
    """Return the record itself, whether `value` is that or its encoded form."""
    record: Record = _decode(kind, value)
    return record


def _decode(hint: Any, value: Any) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if value is None or is_dataclass(value):
        return value
    if origin is UnionType or type(None) in parts:
        return _decode(parts[0], value)
    if hint == UnitStates:
        return {key: _decode(_STATE_TYPES[key], item) for key, item in value.items()}
    if origin is np.ndarray or hint in _DTYPES:
        return np.array(value, dtype=_DTYPES[hint])
    if origin is dict:
        return {key: _decode(parts[1], item) for key, item in value.items()}
    if origin in (list, frozenset) or (origin is tuple and parts[-1] is Ellipsis):
        return origin(_decode(parts[0], item) for item in value)
    if origin is tuple:
        return tuple(value)
    if isinstance(hint, type) and is_dataclass(hint):
        return hint(**{name: _decode(_hints(hint)[name], item) for name, item in value.items()})
    return value


_hints = cache(get_type_hints)
