"""Output folders that appear whole or not at all.

A folder lists the files that were written into it. Only those are ever replaced or removed.
"""

import errno
import json
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mosaik_ev.core.errors import OutputError

MANIFEST = ".mosaik-ev.json"
REPORT = "report.html"
SUMMARY = "summary.json"  # a folder is whole if it has this, so it goes first and comes last
_STAGING = ".mosaik-ev-partial-"


@contextmanager
def whole_folder(path: str | Path) -> Iterator[Path]:
    """Yield an empty folder to write into. If nothing is raised, its files move to `path`."""
    target = Path(path)
    check_writable(target)
    with _explained(target), _staging(target) as staging:
        yield staging
        names = _files_in(staging)
        _write_manifest(staging, names)
        with _uninterrupted():
            if target.exists():
                _replace_contents(target, staging, names)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                staging.rename(target)


def add_file(path: str | Path, name: str, data: bytes) -> None:
    """Put one more file into a folder of results, or replace one of its own."""
    target = Path(path)
    with _explained(target), _staging(target) as staging:
        # A copy of a folder may have lost its list. Then nothing in it counts as ours.
        own = _own_files(target) if (target / MANIFEST).exists() else set()
        _refuse_to_overwrite(target, {name} - own)
        (staging / name).write_bytes(data)
        _write_manifest(staging, own | {name})
        with _uninterrupted():
            for moving in (MANIFEST, name):
                (staging / moving).replace(target / moving)


def check_writable(path: str | Path) -> None:
    """Raise now the `OutputError` that would otherwise come after a long run."""
    target = Path(path)
    with _explained(target):
        _own_files(target)
        with _staging(target):
            pass


@contextmanager
def _staging(target: Path) -> Iterator[Path]:
    # The nearest folder that exists is on the same disk, so moving from it needs no space.
    home = next(folder for folder in (target, *target.absolute().parents) if folder.exists())
    staging = home / f"{_STAGING}{uuid.uuid4().hex[:12]}"
    try:
        staging.mkdir()
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _own_files(target: Path) -> set[str]:
    """The files of the earlier result in `target`. A folder with another purpose is refused."""
    if not os.path.lexists(target):
        return set()
    if not target.is_dir():
        raise OutputError(f"{target} exists and is not a folder. Choose another output folder.")
    if all(entry.name.startswith(_STAGING) for entry in target.iterdir()):
        return set()
    try:
        listed = _listed(target)
        # A report may have been added to one of a study's runs since.
        for part in {Path(name).parent for name in listed} - {Path()}:
            if (target / part / MANIFEST).is_file():
                listed += [(part / name).as_posix() for name in (*_listed(target / part), MANIFEST)]
        inside = target.resolve()
        return {name for name in listed if (target / name).parent.resolve().is_relative_to(inside)}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise OutputError(
            f"{target} already holds files that are not results of mosaik-ev. "
            "Choose a new or empty output folder."
        ) from None


def _listed(folder: Path) -> list[str]:
    return list(json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"])


def _replace_contents(target: Path, staging: Path, names: list[str]) -> None:
    """Swap the files in place, so that the user's own never move. A failure is undone."""
    earlier = {name for name in _own_files(target) if (target / name).is_file()}
    _refuse_to_overwrite(target, set(names) - earlier)
    aside = staging / _STAGING
    leaving = sorted(earlier, key=_completes, reverse=True)
    if (target / MANIFEST).exists():
        leaving.append(MANIFEST)
    coming = [MANIFEST, *sorted(names, key=_completes)]
    moves = [(target / name, aside / str(number)) for number, name in enumerate(leaving)]
    moves += [(staging / name, target / name) for name in coming]
    done = []
    try:
        for source, destination in moves:
            destination.parent.mkdir(parents=True, exist_ok=True)
            source.rename(destination)
            done.append((source, destination))
    except OSError:
        for source, destination in reversed(done):
            destination.rename(source)
        raise
    emptied = {folder for name in earlier for folder in Path(name).parents[:-1]}
    for folder in sorted(emptied, reverse=True):
        with suppress(OSError):
            (target / folder).rmdir()


def _completes(name: str) -> tuple[bool, int]:
    """Sorts each summary after all that it stands for."""
    return Path(name).name == SUMMARY, -len(Path(name).parts)


def _refuse_to_overwrite(target: Path, names: set[str]) -> None:
    for name in sorted(names):
        if os.path.lexists(target / name):
            raise OutputError(
                f"{target / name} was not written by mosaik-ev, and would be overwritten. "
                "Move it, or choose another output folder."
            )


def _write_manifest(folder: Path, names: Iterable[str]) -> None:
    (folder / MANIFEST).write_text(json.dumps({"files": sorted(names)}, indent=1), encoding="utf-8")


def _files_in(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda caught, _: held.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held[:1]:
            signal.raise_signal(caught)


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Free some space, or choose" if full else "Choose"
        raise OutputError(
            f"Cannot write to {target}: {reason}. {remedy} another output folder. "
            "Nothing there was changed."
        ) from error
