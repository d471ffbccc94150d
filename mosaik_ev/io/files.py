"""The two things that a reader can read: a file on disk, or its content in memory."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class MemoryFile:
    """A Python object, saved as the bytes of a file so that it meets the same checks."""

    name: str  # what messages call it
    data: bytes = field(repr=False)

    def read_bytes(self) -> bytes:
        return self.data

    def __str__(self) -> str:
        return self.name


File = Path | MemoryFile


def sha256_of(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
