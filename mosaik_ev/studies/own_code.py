"""The user's own Python files behind a strategy, so that a resumed study notices a change."""

import ast
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

_STRATEGY = re.compile(r"(.+\.py|[A-Za-z_][\w.]*):[A-Za-z_]\w*")
_INSTALLED = {"site-packages", "dist-packages"}


def code_hashes(texts: Iterable[str], folder: Path) -> list[str]:
    """The SHA-256 of each source file that the strategies among `texts` name or import.

    Nothing is run: the imports are read from the source. Installed packages are left out, except
    the one that holds the strategy. A data file counts too, if a text in the source names it.
    """
    waiting: list[Path] = []
    for place in (found[1] for text in texts if (found := _STRATEGY.fullmatch(text))):
        if place.endswith(".py"):
            waiting += [home / place for home in (folder, Path.cwd())]
        else:
            waiting += _sources(place.partition(".")[0], folder, installed=True)
    hashes: dict[Path, str] = {}
    while waiting:
        path = waiting.pop()
        with suppress(OSError, SyntaxError, ValueError):  # the run reports such a file
            if path not in hashes:
                source = path.read_bytes()
                hashes[path] = hashlib.sha256(source).hexdigest()
                for name in _imported(source):
                    waiting += _sources(name, path.parent)
                for data in _named_files(source, (path.parent, folder, Path.cwd())):
                    with suppress(OSError), data.open("rb") as stream:
                        hashes[data] = hashlib.file_digest(stream, "sha256").hexdigest()
    return sorted(set(hashes.values()))


def _named_files(source: bytes, homes: Iterable[Path]) -> set[Path]:
    """The files in these folders whose names stand as texts in the source, except Python files."""
    constants = (n.value for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Constant))
    names = {text for text in constants if isinstance(text, str) and not text.endswith(".py")}
    paths = {home / name for home in homes for name in names}
    return set(filter(os.path.isfile, paths))  # unlike Path.is_file, it takes a text of any length


def _imported(source: bytes) -> Iterator[str]:
    """The top-level modules and packages. A package is taken whole, with its relative imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _sources(name: str, beside: Path, installed: bool = False) -> Iterator[Path]:
    """A strategy's file may put its own folder on the path, so a module there counts too."""
    if name in sys.stdlib_module_names or name in ("mosaik_ev", "__main__"):
        return
    yield beside / f"{name}.py"
    folders = [beside / name]
    spec = find_spec(name)
    if spec and (installed or _INSTALLED.isdisjoint(Path(spec.origin or "").parts)):
        folders += map(Path, spec.submodule_search_locations or ())
        if spec.origin and spec.origin.endswith(".py"):
            yield Path(spec.origin)
    for package in folders:
        yield from package.rglob("*.py")
