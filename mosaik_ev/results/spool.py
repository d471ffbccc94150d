"""A table of numbers that grows a row at a time, and moves to disk once it is large."""

import tempfile
import threading
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import OutputError

_IN_MEMORY_BYTES = 16 * 2**20
_BYTES = np.dtype(float).itemsize


class Spool:
    def __init__(self, width: int, rows: Floats | None = None) -> None:
        self.width = width
        self._count = 0
        self._lock = threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)
        if rows is not None:
            self.append(rows)

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (self.width, self.rows(range(len(self))))

    def append(self, rows: Floats) -> None:
        """Add one row, or several."""
        try:
            self._file.write(np.ascontiguousarray(rows, dtype=float).ravel().data)
            self._file.flush()  # or a full disk would show only when the rows are read
        except OSError as error:
            raise OutputError(
                f"Cannot keep the run's records in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from error
        self._count += len(rows) if rows.ndim == 2 else 1

    def rows(self, span: range) -> Floats:
        rows = np.empty((len(span), self.width))
        with self._lock:
            self._file.seek(span.start * self.width * _BYTES)
            size = self._file.readinto(rows.ravel().data)
            self._file.seek(0, 2)
        if size != rows.nbytes:
            raise IndexError(f"There are {len(self)} rows, and not {span.stop}.")
        return rows


def _discard(file: Any) -> None:
    with suppress(OSError):  # closing tries once more to write what a full disk refused
        file.close()
