"""How each input was understood, collected while a scenario is read."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from mosaik_ev.io.files import File, MemoryFile, sha256_of


@dataclass(frozen=True)
class Note:
    """One fact about an input. `source` is a file's name or a scenario key."""

    source: str
    text: str
    warning: bool = False


@dataclass
class Notes:
    """Handed to every reader. `files` maps each file that was read to its SHA-256.

    A file on disk is there by its absolute path, and an object in memory by its name alone.
    """

    items: list[Note] = field(default_factory=list)
    files: dict[Path, str] = field(default_factory=dict)
    currencies: dict[str, frozenset[str]] = field(default_factory=dict)  # of price files, by key

    def add(self, source: str, text: str) -> None:
        self._keep(Note(source, text))

    def warn(self, source: str, text: str) -> None:
        self._keep(Note(source, text, warning=True))

    def read(self, path: File) -> None:
        if isinstance(path, MemoryFile):
            self.files[Path(path.name)] = hashlib.sha256(path.data).hexdigest()
            return
        path = path.resolve()
        # Hundreds of loads may each name the same large file, which is hashed only once.
        if path not in self.files or path.stat().st_size < 1_000_000:
            self.files[path] = sha256_of(path)

    def _keep(self, note: Note) -> None:
        # Several series often come from one file, and would each say the same about it.
        if note not in self.items[-50:]:
            self.items.append(note)
