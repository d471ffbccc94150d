"""What the simulators send one another, and its form as JSON between processes."""

from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.generator import GeneratorState
from mosaik_ev.devices.store import StoreState
from mosaik_ev.dispatch.log import Log
from mosaik_ev.grid.topology import Topology
from mosaik_ev.results.recording import FleetOutput, UnitsOutput
from mosaik_ev.scenario.zones import Former

Message = TypeVar("Message")

_DTYPES = {Floats: float, Ints: np.int64, Bools: bool}


@dataclass(frozen=True, eq=False)
class FleetState:
    """The vehicles' part of a `Reading`."""

    step: int
    stay: Ints
    vehicle_kwh: Floats
    last_stay: Ints
    last_vehicle_kwh: Floats
    last_done_h: Floats | None = None


@dataclass(frozen=True, eq=False)
class UnitsState:
    step: int
    stores: tuple[StoreState, ...]
    generators: tuple[GeneratorState, ...]


@dataclass(frozen=True, eq=False)
class BusPower:
    """What one simulator's devices draw at each bus, and how they find the network switched."""

    step: int
    p_kw: Floats
    q_kvar: Floats
    topology: Topology
    formers: tuple[Former, ...] = ()
    own_kw: Floats | None = None  # the network's own loads, which only the profiles play
    own_kvar: Floats | None = None


@dataclass(frozen=True, eq=False)
class Exchange:
    """Per zone, what the unit that forms it must add to its setpoint."""

    step: int
    p_kw: Floats
    q_kvar: Floats


@dataclass(frozen=True, eq=False)
class FleetAccount(FleetOutput):
    is_commanded: bool = False  # somebody sent it setpoints


@dataclass(frozen=True, eq=False)
class UnitsAccount(UnitsOutput):
    is_commanded: bool = False


@dataclass(frozen=True, eq=False)
class DispatchAccount:
    """What the recorder needs to know of the dispatch, once the last step is over."""

    strategy: str
    log: Log
    files: dict[str, str]  # a schedule's, with their SHA-256
    foreign_bus: Ints  # the foreign loads that it was told of, as steps by loads
    foreign_kw: Floats


def encode(value: Any) -> Any:
    """Dicts, lists and numbers. Nothing is shared with `value`, and floats keep every bit."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_dataclass(value):
        return {column.name: encode(getattr(value, column.name)) for column in fields(value)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple | frozenset):
        return [encode(item) for item in value]
    return value


def decode(kind: type[Message], value: Any) -> Message:
    """The message itself, whether it came by reference or encoded."""
    message: Message = value if isinstance(value, kind) else _decode(kind, value)
    return message


def _decode(hint: Any, value: Any) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if value is None:
        return None
    if origin is UnionType or type(None) in parts:
        return _decode(parts[0], value)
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
