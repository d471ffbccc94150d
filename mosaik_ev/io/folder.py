"""Folders of results. Each lists the files written into it, with their SHA-256.

Only those files are ever replaced, and only while they are as they were written.
"""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

from mosaik_ev.core.errors import OutputError
from mosaik_ev.io.files import sha256_of

MANIFEST = ".mosaik-ev.json"
REPORT = "report.html"
SUMMARY = "summary.json"  # marks a complete folder, so it is removed first and written last
_STAGING = ".mosaik-ev-partial-"
_COPYING_SECONDS = 60  # the files of a copied folder may be this much newer than their list


class Outcome(Protocol):
    """The results of a run or a study."""

    @property
    def summary(self) -> Mapping[str, Any]: ...

    @property
    def input_files(self) -> frozenset[Path]: ...


def output_folder(
    outcome: Outcome, path: str | Path, adding: bool = False
) -> AbstractContextManager[Path]:
    """Return a `whole_folder` that replaces no input of `outcome`."""
    hashes = outcome.summary.get("input_hashes", {}).values()
    return whole_folder(path, outcome.input_files, hashes, adding)


@contextmanager
def whole_folder(
    path: str | Path,
    inputs: Iterable[Path] = (),
    input_hashes: Iterable[str] = (),
    adding: bool = False,
) -> Iterator[Path]:
    """Yield an empty folder to write into. If nothing is raised, its files move to `path`.

    They replace the earlier result there, or with `adding` they join it. An `OutputError` is
    raised if that would replace one of the `inputs`, or a file that the user wrote or changed.
    Stored results do not say where their inputs are, so `input_hashes` finds those by content.
    """
    target = Path(path)
    try:
        is_open = adding or _holds_result(target) or not target.exists()
        if not is_open and any(map(_is_kept, target.iterdir())):
            raise _refusal(target, "already holds files that are not results of mosaik-ev")
        # The nearest folder that exists is on the same disk, so moving from it needs no space.
        home = next(filter(os.path.lexists, (target, *target.absolute().parents)))
        with TemporaryDirectory(prefix=_STAGING, dir=home) as staging:
            yield Path(staging)
            _commit(Path(staging), target, inputs, set(input_hashes), adding)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise _refusal(target, f"cannot be written ({reason})") from error


def check_writable(path: str | Path, inputs: Iterable[Path] = ()) -> None:
    """Raise now the `OutputError` that would otherwise come after a long run."""
    with whole_folder(path, inputs):
        pass


def _commit(
    staging: Path, target: Path, inputs: Iterable[Path], input_hashes: set[str], adding: bool
) -> None:
    new = {target / p.relative_to(staging): p for p in staging.rglob("*") if p.is_file()}
    hashes = {place: sha256_of(file) for place, file in new.items()}
    own = _own_files(target)
    leaving = {file: own[file] for file in own if file in new or not adding}
    _check_replaceable(leaving, inputs, input_hashes - set(hashes.values()))
    _check_closed(leaving)
    if not new:
        return
    for file in new.keys() - own.keys():
        for taken in (file, *(folder for folder in file.parents if not folder.is_dir())):
            if os.path.lexists(taken):
                raise _refusal(taken, "was not written by mosaik-ev, and would be overwritten")
    listed = own | hashes if adding else hashes
    named = dict(sorted((p.relative_to(target).as_posix(), sha) for p, sha in listed.items()))
    only_added = adding and not _holds_result(target)
    manifest = {"files": list(named), "only_added": only_added, "sha256": named}
    (staging / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
    moves = {target / MANIFEST: staging / MANIFEST} | {p: new[p] for p in sorted(new, key=_turn)}
    with ThreadPoolExecutor(1) as thread:  # Ctrl-C does not reach another thread
        thread.submit(_move, moves, target, () if adding else own).result()


def _move(moves: Mapping[Path, Path], target: Path, removed: Iterable[Path]) -> None:
    for file in moves.values():
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())
    for file in sorted(removed, key=_turn, reverse=True):
        file.unlink(missing_ok=True)
        with suppress(OSError):  # its folders go with it, unless they hold other files
            for folder in file.relative_to(target).parents[:-1]:
                (target / folder).rmdir()
    for place, file in moves.items():
        place.parent.mkdir(parents=True, exist_ok=True)
        file.replace(place)


def _check_replaceable(
    written: Mapping[Path, str | None], inputs: Iterable[Path], input_hashes: set[str]
) -> None:
    """Refuse an input, and a file whose SHA-256 is no longer the `written` one."""
    read = set(filter(os.path.isfile, inputs))
    found = {file: sha256_of(file) for file in sorted(written) if file.is_file()}
    for file, sha256 in found.items():
        # A mere copy of an input whose place is known may go.
        is_last = sha256 in input_hashes and sha256 not in map(sha256_of, read)
        if is_last or any(map(file.samefile, read)):
            raise _refusal(file, "is an input, and the results would replace it")
    for file, sha256 in found.items():
        if written[file] not in (sha256, None):
            raise OutputError(
                f"{file} was changed after mosaik-ev wrote it, and would be replaced. "
                "Move or delete it, or choose another output folder."
            )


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


def _own_files(folder: Path) -> dict[Path, str | None]:
    """Return the listed files, each with its SHA-256 as written, or None if that is not known."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        hashes = dict.fromkeys(manifest["files"]) | manifest.get("sha256", {})
        listed = {folder / name: hashes[name] for name in manifest["files"]}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}
    inside = folder.resolve()
    own = {
        file: sha256
        for file, sha256 in listed.items()
        if file.parent.resolve().is_relative_to(inside) and not file.is_dir()
    }
    if "sha256" not in manifest:  # release 1.0, where only its time shows that a file was changed
        latest = (folder / MANIFEST).stat().st_mtime + _COPYING_SECONDS
        own |= {file: "changed" for file in own if file.exists() and file.stat().st_mtime > latest}
    for part in {file.parent for file in own if file.parent.resolve() != inside}:
        if added := _own_files(part):  # such as a report for one of a study's runs
            own |= added | {part / MANIFEST: None}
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
