"""The plant's records as dicts, lists and numbers, which JSON can carry, and back."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import ConfigDict, PlainValidator, TypeAdapter

from mosaik_ev.devices.registry import KINDS
from mosaik_ev.devices.units import UnitStates

Record = TypeVar("Record")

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
    if isinstance(value, kind):
        return value
    hint: Any = kind
    record: Record = _adapter(hint).validate_python(value)
    return record


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # pydantic takes no config for a dataclass itself, but does for a union that holds it.
    return TypeAdapter(kind | None, config=ConfigDict(extra="forbid"))


def _of_each_kind(states: Mapping[str, Any]) -> UnitStates:
    return {key: decode(_STATE_TYPES[key], state) for key, state in states.items()}


SavedStates = Annotated[UnitStates, PlainValidator(_of_each_kind)]
"""The units' states in a record that is decoded. Each has the class that its kind names."""
