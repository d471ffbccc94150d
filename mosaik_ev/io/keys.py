"""The place of a key in a scenario, the files that keys name, and what is wrong with a key."""

import os.path
from dataclasses import dataclass
from pathlib import Path

from mosaik_ev.io.files import File
from mosaik_ev.io.objects import ObjectName

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Problem:
    key: Key  # empty for a problem in another file, whose text says where
    text: str


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def named_file(folder: Path, name: str) -> File:
    """The table that a scenario names: an object in memory, or a file."""
    if isinstance(name, ObjectName):
        table: File = name.content("table")
        return table
    return named_path(folder, name)


def named_path(folder: Path, name: str) -> Path:
    """A path that a scenario names, also if that was written on Windows or starts with ~."""
    return Path(folder) / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111, never raises
