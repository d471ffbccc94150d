"""Folders of results. Each lists the files written into it, and only those are ever replaced."""

import json
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from mosaik_ev.core.errors import OutputError

MANIFEST = ".mosaik-ev.json"
REPORT = "report.html"
SUMMARY = "summary.json"  # marks a complete folder, so it is removed first and written last
_STAGING = ".mosaik-ev-partial-"


@contextmanager
def whole_folder(
    path: str | Path, inputs: Iterable[Path] = (), adding: bool = False
) -> Iterator[Path]:
    """Yield an empty folder to write into. If nothing is raised, its files move to `path`.

    They replace the earlier result there, or with `adding` they join it. An `OutputError` is
    raised if that would replace one of the `inputs`, or a file of the user's.
    """
    target = Path(path)
    try:
        own = _own_files(target)
        is_open = adding or _holds_result(target) or not target.exists()
        if not is_open and any(map(_is_kept, target.iterdir())):
            raise _refusal(target, "already holds files that are not results of mosaik-ev")
        read = set(filter(os.path.isfile, inputs))
        for file in own:
            if file.exists() and any(map(file.samefile, read)):
                raise _refusal(file, "is an input, and the results would replace it")
        _check_closed(() if adding else own)
        # The nearest folder that exists is on the same disk, so moving from it needs no space.
        home = next(filter(os.path.lexists, (target, *target.absolute().parents)))
        with TemporaryDirectory(prefix=_STAGING, dir=home) as staging:
            yield Path(staging)
            with ThreadPoolExecutor(1) as thread:  # Ctrl-C does not reach another thread
                thread.submit(_move, Path(staging), target, adding).result()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise _refusal(target, f"cannot be written ({reason})") from error


def check_writable(path: str | Path, inputs: Iterable[Path] = ()) -> None:
    """Raise now the `OutputError` that would otherwise come after a long run."""
    with whole_folder(path, inputs):
        pass


def _move(staging: Path, target: Path, adding: bool) -> None:
    new = {target / p.relative_to(staging): p for p in staging.rglob("*") if p.is_file()}
    if not new:
        return
    own = _own_files(target)
    for file in new.keys() - own:
        for taken in (file, *(folder for folder in file.parents if not folder.is_dir())):
            if os.path.lexists(taken):
                raise _refusal(taken, "was not written by mosaik-ev, and would be overwritten")
    names = sorted(p.relative_to(target).as_posix() for p in {*new, *(own if adding else ())})
    manifest = {"files": names, "only_added": adding and not _holds_result(target)}
    (staging / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
    moves = {target / MANIFEST: staging / MANIFEST} | {p: new[p] for p in sorted(new, key=_turn)}
    for file in moves.values():
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())
    _check_closed(own & new.keys() if adding else own)
    for file in sorted(() if adding else own, key=_turn, reverse=True):
        file.unlink(missing_ok=True)
        with suppress(OSError):  # its folders go with it, unless they hold other files
            for folder in file.relative_to(target).parents[:-1]:
                (target / folder).rmdir()
    for place, file in moves.items():
        place.parent.mkdir(parents=True, exist_ok=True)
        file.replace(place)


def _check_closed(files: Iterable[Path]) -> None:
    """Windows can neither remove nor rename an open file. Find one before others are removed."""
    for file in filter(Path.exists, files):
        try:
            file.rename(file)
        except PermissionError:
            raise OutputError(
                f"{file} cannot be replaced. If it is open in another program, close it. "
                "Otherwise choose another output folder."
            ) from None


def _own_files(folder: Path) -> set[Path]:
    try:
        listed = {folder / name for name in json.loads((folder / MANIFEST).read_bytes())["files"]}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return set()
    inside = folder.resolve()
    own = {p for p in listed if p.parent.resolve().is_relative_to(inside) and not p.is_dir()}
    for part in {file.parent for file in own if file.parent.resolve() != inside}:
        if added := _own_files(part):  # such as a report for one of a study's runs
            own |= {*added, part / MANIFEST}
    return own


def _holds_result(folder: Path) -> bool:
    """A folder of the user's does not become one of results when a file is exported into it."""
    if not _own_files(folder):
        return False
    return not json.loads((folder / MANIFEST).read_bytes()).get("only_added")


def _is_kept(entry: Path) -> bool:
    return entry.name != MANIFEST and not entry.name.startswith(_STAGING)


def _turn(file: Path) -> tuple[bool, int]:
    """Sort each summary after the other files of its folder."""
    return file.name == SUMMARY, -len(file.parts)


def _refusal(path: Path, fault: str) -> OutputError:
    return OutputError(f"{path} {fault}. Choose another output folder.")
