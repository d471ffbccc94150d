"""What every part of the loader needs: the clock, files, buses, and a list of problems."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import Network, single_bus
from mosaik_ev.io.files import File
from mosaik_ev.io.keys import Key, Problem, dotted, named_file
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.schema import LARGEST
from mosaik_ev.io.series import Kind, SeriesFile, read_series

UNKNOWN_EMISSIONS = (
    "is needed to minimise or cap emissions; give it, or write 0 if {} emits nothing"
)

Read = TypeVar("Read")

_MOST_REMEMBERED = 256
_MOST_REMEMBERED_VALUES = 50_000_000
_remembered: dict[Hashable, tuple[Any, Notes]] = {}


@contextmanager
def collecting(problems: list[Problem], *key: str | int) -> Iterator[None]:
    """Note an input error and carry on, so that one message can name them all."""
    try:
        yield
    except InputError as error:
        problems.append(Problem(key, str(error).removeprefix(f"{dotted(key)}: ")))


@dataclass
class Inputs:
    """The context in which tables are read.

    A method that meets a problem records it and returns a placeholder value. The loader then raises
    one error for all problems.
    """

    clock: Clock
    folder: Path
    currency: str
    seed: int
    notes: Notes
    network: Network = field(default_factory=single_bus)
    problems: list[Problem] = field(default_factory=list)
    copies: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # as in `Source`
    own_clock: Clock | None = None  # the scenario's own horizon, if `clock` is another

    @property
    def earlier_days(self) -> int:
        """By how many dates `clock` begins before the scenario's own horizon."""
        return max(((self.own_clock or self.clock).start.date() - self.clock.start.date()).days, 0)

    def on(self, clock: Clock) -> "Inputs":
        """Return the context of another horizon, whose notes and problems are kept apart."""
        own_clock = self.own_clock or (None if clock == self.clock else self.clock)
        return replace(self, clock=clock, notes=Notes(), problems=[], own_clock=own_clock)

    def refuse(self, key: Key, text: str) -> None:
        self.problems.append(Problem(key, text))

    def path(self, name: str) -> File:
        return named_file(self.folder, name)

    def series(
        self, spec: Any, kind: Kind, key: Key, least: float = -LARGEST, most: float = LARGEST
    ) -> Floats:
        clock, name, currency = self.clock, dotted(key), self.currency or None

        def read(notes: Notes) -> Floats:
            return read_series(spec, kind, clock, self.folder, notes, key=name, currency=currency)

        with collecting(self.problems, *key):
            from_file = isinstance(spec, SeriesFile)
            values = self.remember((repr(spec), kind, key), read) if from_file else read(self.notes)
            if (outside := np.flatnonzero((values < least) | (values > most))).size:
                value, time = values[outside[0]], clock.time_of(outside[0])
                side = f"at least {least:g}" if value < least else f"at most {most:g}"
                raise InputError(f"must be {side}, but is {value:g} at {time:%Y-%m-%d %H:%M}")
            return values.copy()
        return np.full(clock.steps, np.clip(0.0, least, most))

    def bus(self, bus: int | str | None, key: Key) -> int:
        with collecting(self.problems, *key):
            if bus is not None:
                return self.network.find_bus(bus)
            if not self.network.is_single_bus:
                raise InputError(f"is missing; say where in {self.network.name} it is")
        return 0

    def remember(self, what: Hashable, read: Callable[[Notes], Read]) -> Read:
        """Cache a read, which a study may repeat thousands of times. Never change the result."""
        return remember(
            (what, self.clock, self.clock.timezone, self.folder, self.currency), read, self.notes
        )


def remember(what: Hashable, read: Callable[[Notes], Read], notes: Notes) -> Read:
    """Return the cached result and repeat its notes, or read again if its files have changed."""
    entry = _remembered.pop(what, None)
    if entry is None or not _unchanged(entry[1]):
        own = Notes()
        entry = read(own), own
        _forget_the_oldest()
    _remembered[what] = entry
    notes.files.update(entry[1].files)
    notes.currencies.update(entry[1].currencies)
    for note in entry[1].items:
        (notes.warn if note.warning else notes.add)(note.source, note.text)
    result: Read = entry[0]
    return result


def _forget_the_oldest() -> None:
    values = 0
    for count, (what, (result, _)) in enumerate(reversed(list(_remembered.items()))):
        values += sum(map(np.size, result.values() if isinstance(result, dict) else [result]))
        if count >= _MOST_REMEMBERED or values > _MOST_REMEMBERED_VALUES:
            _remembered.pop(what, None)


def _unchanged(earlier: Notes) -> bool:
    now = Notes(files={path: sha for path, sha in earlier.files.items() if not path.is_absolute()})
    try:
        for path in filter(Path.is_absolute, earlier.files):
            now.read(path)
    except OSError:
        return False
    return now.files == earlier.files
