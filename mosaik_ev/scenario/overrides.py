"""Changing a scenario's keys from outside its file."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.io.keys import Key, dotted
from mosaik_ev.io.objects import ObjectName, check_plain_values, name_object, numbered
from mosaik_ev.scenario.toml_file import split_key

ARRAYS = ("fleet", "station", "load", *(kind.key for kind in KINDS), "outage")
"""The tables that a file may hold several of. Without a name, the first fleet is `fleet1`."""

_DEEPEST = 20


def parse_settings(texts: Iterable[str] | None) -> dict[str, Any]:
    """Read `KEY=VALUE` texts. A value is TOML or else plain text, and none removes the key."""
    overrides: dict[str, Any] = {}
    for text in texts or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise InputError(f"--set {text!r}: write KEY=VALUE, such as grid.vm_min_pu=0.92")
        overrides.pop(key, None)  # the last one is applied last
        overrides[key] = _value(value) if value else None
    return overrides


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{":
            raise InputError(f"--set: {text[:200]!r} is not a valid TOML list or table") from None
    try:
        return float(text) if text.lstrip("-").startswith(".") else text
    except ValueError:
        return {"True": True, "False": False}.get(text, text)


def overridden(document: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of the document with dotted keys set, or removed where the value is None."""
    copied: dict[str, Any] = plain(document)
    apply(copied, overrides)
    return copied


def apply(document: dict[str, Any], overrides: Mapping[str, Any] | None) -> list[Key]:
    """Change the document in place, and return the full keys that were set."""
    changes = plain({str(key): value for key, value in (overrides or {}).items()})
    return [_set(document, str(key), changes.get(str(key))) for key in overrides or {}]


def plain(value: Any, *key: str) -> Any:
    """A deep copy, in the types that TOML has, of the value at `key`.

    A key whose value is None is left out. A table, a net or a strategy becomes an `ObjectName`.
    """
    strategies: list[ObjectName] = []

    def copied(value: Any, key: Key) -> Any:
        if type(value) in (str, int, float, bool):
            return value
        if len(key) > _DEEPEST:
            raise InputError("the scenario is nested too deeply")
        no_times = isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex)
        if no_times:
            check_plain_values(value, dotted(key))
        if isinstance(value, np.ndarray | np.generic | pd.Index) or no_times:
            return value.tolist()
        value = numbered(name_object(value, dotted(key)), strategies)
        if isinstance(value, Mapping):
            return {str(k): copied(v, (*key, k)) for k, v in value.items() if v is not None}
        if isinstance(value, list | tuple | range):
            return [copied(item, (*key, index)) for index, item in enumerate(value)]
        return str(value) if isinstance(value, PurePath) else value

    return copied(value, key)


def _set(document: dict[str, Any], text: str, value: Any) -> Key:
    parts = split_key(text)
    if not parts:
        raise InputError(f"{text!r} is not a key; write one like grid.vm_min_pu")
    node: Any = document
    key: Key = ()
    while True:
        place: str | int
        if isinstance(node, list):
            place = _position(node, parts, key, text)
            if place == len(node):
                node.append({})
        elif isinstance(node, dict):
            place = parts.pop(0)
            if place not in node and value is None:
                return key
            node.setdefault(place, [] if not key and place in ARRAYS else {})
        else:
            raise InputError(
                f"cannot set {text}: {dotted(key)} is {node!r}, not a table; set it as a whole"
            )
        key += (place,)
        if not parts:
            break
        node = node[place]
    if value is None:
        del node[place]
    else:
        node[place] = value
    return key


def _position(items: list[Any], parts: list[str], key: Key, text: str) -> int:
    """Take an index or a name off `parts`. With at most one table, neither is needed."""
    array = dotted(key)
    tables = all(isinstance(item, dict) for item in items)
    names = [str(t.get("name", f"{key[-1]}{i + 1}")) for i, t in enumerate(items) if tables]
    if parts[0].isdecimal() and len(parts[0]) < 10 and int(parts[0]) < len(items):
        return int(parts.pop(0))
    if parts[0] in names and (len(parts) > 1 or len(items) > 1):
        return names.index(parts.pop(0))
    if parts[0] == str(len(items)):
        return int(parts.pop(0))
    if tables and len(items) <= 1 and not parts[0].lstrip("-").isdecimal():
        return 0
    named = f" or a name ({listed(names)})" if names else ""
    raise InputError(
        f"cannot set {text}: {array} has {len(items)} entries; after {array}, "
        f"give an index from 0{named}"
    )
