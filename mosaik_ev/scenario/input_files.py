"""The files that results were made from, and which they must therefore never replace."""

import os.path
from pathlib import Path
from typing import Any

from mosaik_ev.io.keys import named_path
from mosaik_ev.io.objects import texts_in
from mosaik_ev.scenario.model import Source


def input_files(source: Source, *settings: Any) -> frozenset[Path]:
    """Return the files that a scenario has read, and all others that it or `settings` name.

    A strategy's file, or that of a study's variant, is read only later. So any text counts that
    is the name of a file, whatever its key.
    """
    files = set(filter(Path.is_absolute, source.files))
    for text in set(texts_in([source.document, settings])):
        code = strategy_file(text.rpartition(":")[0], source.folder)
        files.add(code or named_path(source.folder, text))
    return frozenset(file.resolve() for file in files if os.path.isfile(file))  # noqa: PTH113


def strategy_file(place: str, folder: Path) -> Path | None:
    """Return the file of `place:Class`, in the scenario's folder or else the working directory."""
    places = (home / place for home in (folder, Path.cwd()) if place.endswith(".py"))
    return next(filter(os.path.isfile, places), None)  # never raises, whatever the text
