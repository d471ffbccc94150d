"""A hash of a value's whole content, which is the same in every process."""

import contextlib
import dataclasses
import hashlib
import inspect
import io
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd


def fingerprint(value: Any, rounded: bool = False) -> str:
    """Return a SHA-256 of every field, so that a field that is added later is covered too.

    With `rounded`, arrays are hashed in single precision, as machines differ in the last digits.
    """
    digest = hashlib.sha256()
    for part in _parts(value, rounded, ()):
        digest.update(b"%d:%b" % (len(part), part))
    return digest.hexdigest()


def _parts(value: Any, rounded: bool, parents: tuple[int, ...]) -> Iterator[bytes]:
    if value is None or type(value) in (str, int, float, bool):
        yield ascii(value).encode()
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, np.ndarray) and value.dtype != object:
        if value.dtype.kind == "f":
            # Equal numbers may differ in their bits: the sign of a zero, or the kind of a NaN.
            value = np.where(np.isnan(value), np.nan, value + 0.0)
            value = value.astype(np.float32) if rounded else value
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif id(value) in parents:
        yield b"cycle %d" % parents.index(id(value))
    else:
        yield b"("
        for inner in _members(value):
            yield from _parts(inner, rounded, (*parents, id(value)))
        yield b")"


def _members(value: Any) -> list[Any]:
    if isinstance(value, type | FunctionType):
        return [_Code.of(value)]
    if isinstance(value, np.ndarray | np.generic):
        return [value.tolist()]
    if isinstance(value, pd.DataFrame):
        return [value.index, list(value.items())]
    if isinstance(value, pd.Series | pd.Index):
        return [value.name, str(value.dtype), value.to_numpy(), getattr(value, "index", None)]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if inspect.ismodule(value):
        return [value.__name__, _source(value)]
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("mosaik_ev."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]  # no caches
    saved = value.__reduce_ex__(4)  # what pickle would save of any other object
    if isinstance(saved, str):
        return [saved]
    return [list(part) if isinstance(part, Iterator) else part for part in saved]


class _Code(cloudpickle.Pickler):  # type: ignore[misc]
    """A script's own class or function is hashed with its code and the variables that it uses."""

    @classmethod
    def of(cls, code: Any) -> bytes:
        stream = io.BytesIO()
        cls(stream).dump(code)
        return stream.getvalue()

    def reducer_override(self, obj: Any) -> Any:
        saved = super().reducer_override(obj)
        if isinstance(obj, type) and saved is not NotImplemented and len(saved) > 2:
            # cloudpickle would add an id that is drawn anew in each process.
            return str, (obj.__qualname__, obj.__bases__), saved[2]
        return saved


def _source(module: Any) -> str:
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(module)
    return ""
