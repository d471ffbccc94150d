"""Finished runs on disk, so that an interrupted study resumes."""

import contextlib
import json
from pathlib import Path
from typing import Any

from mosaik_ev.core.errors import OutputError

_SUFFIX = ".run.json"
_OWN = "[0-9a-f]" * 16 + "-" + "[0-9a-f]" * 32 + _SUFFIX  # no other file is ever removed


class Checkpoints:
    """A file per run, named by the hash of all inputs and the hash of its job."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder = folder
        self._prefix = fingerprint[:16]

    def drop_outdated(self) -> int:
        """Remove the runs of other inputs, and return how many there were."""
        dropped = 0
        for path in self._folder.glob(_OWN):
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
                "Free some space there, or choose another folder."
            ) from None

    def _path(self, key: str) -> Path:
        return self._folder / f"{self._prefix}-{key[:32]}{_SUFFIX}"


def discard(folder: Path) -> None:
    """Remove the saved runs, also those of a paper's experiments, and the folders left empty."""
    parts = {path.parent for path in folder.glob(f"*/{_OWN}")}
    for place in (*parts, folder):
        for path in place.glob(_OWN):
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            place.rmdir()
