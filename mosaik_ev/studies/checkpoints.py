"""Finished runs on disk, so that an interrupted study resumes."""

import contextlib
import json
from pathlib import Path
from typing import Any

from mosaik_ev.errors import OutputError

_SUFFIX = ".run.json"


class Checkpoints:
    """A file per run, named by the hash of all inputs and the hash of its job."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder = folder
        self._prefix = fingerprint[:16]

    def drop_outdated(self) -> int:
        """Remove the runs of other inputs, and return how many there were."""
        dropped = 0
        for path in self._folder.glob(f"*{_SUFFIX}"):
            if not path.name.startswith(self._prefix):
                path.unlink(missing_ok=True)
                dropped += 1
        return dropped

    def find(self, key: str) -> str | None:
        """A saved run's JSON. A file that a crash has cut short counts as missing."""
        try:
            text = self._path(key).read_text(encoding="utf-8")
            saved: Any = json.loads(text)
        except (OSError, ValueError):
            return None
        return text if isinstance(saved, dict) and "value" in saved else None

    def save(self, key: str, text: str) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._path(key).write_text(text, encoding="utf-8")
        except OSError as error:
            raise OutputError(
                f"Finished runs cannot be saved in {self._folder}: {error.strerror}. "
                "Choose a folder that you can write to."
            ) from None

    def _path(self, key: str) -> Path:
        return self._folder / f"{self._prefix}-{key[:32]}{_SUFFIX}"


def discard(folder: Path) -> None:
    """Remove the saved runs, and the folder if nothing else is in it."""
    for path in folder.glob(f"*{_SUFFIX}"):
        path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()
