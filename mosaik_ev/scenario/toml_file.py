"""Finding and reading a scenario file, and the line on which each of its keys stands."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.core.shipped import SCENARIOS
from mosaik_ev.io.keys import Key
from mosaik_ev.io.text import decode, is_binary

FILE_NAME = "scenario.toml"
MAX_BYTES = 50_000_000

_PART = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_DOTTED = rf"{_PART}(?:\s*\.\s*{_PART})*"
_HEADER = re.compile(rf"\s*(\[\[?)\s*({_DOTTED})\s*\]\]?\s*(?:#.*)?")
_ASSIGNMENT = re.compile(rf"\s*({_DOTTED})\s*=")
_MISTAKES = (
    (r"^\s*```", "remove the lines of backticks"),
    (r"[\u201c\u201d\u201e\u2018\u2019]", "use plain quotes (\"), not a word processor's"),
    (r'"[^"]*\\', "write a path with / or in single quotes, because \\ starts an escape"),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write decimals with a point"),
    (r"=\s*-?\.\d", "write a 0 before the point"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*(\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d", "put the time in quotes"),
    (r"=\s*-?[\d.]+\s*[A-Za-z%]", "leave the unit out; it is in the key's name"),
    (r"=\s*(?!true|false)[A-Za-z./]", "put text in quotes"),
    (r"^\s*\w+\s*:", "write key = value"),
)


def find_file(source: str | Path) -> Path:
    """A file, a folder that holds scenario.toml, or a shipped example."""
    examples = {file.parent.name: file for file in SCENARIOS.glob(f"*/{FILE_NAME}")}
    try:
        path = Path(source).expanduser()
        for file in (path, path / FILE_NAME):
            if file.is_file():
                return file
        is_folder = path.is_dir()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{str(source)[:200]!r} is not a usable path: {error}") from None
    if str(source) in examples:
        return examples[str(source)]
    if is_folder:
        others = listed(sorted(file.name for file in path.glob("*.toml")))
        remedy = f"; name one of its files: {others}" if others else ""
        raise InputError(f"{path} has no {FILE_NAME}{remedy}")
    close = difflib.get_close_matches(str(source), examples, n=1)
    remedy = f"did you mean {close[0]}?" if close else "`mosaik-ev examples` lists the examples"
    raise InputError(f"{source} is no file, folder or shipped example; {remedy}")


def read_text(path: Path) -> str:
    """The file in whichever encoding an editor gave it, with plain line ends."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES // 10**6} MB; put long series in files of their own"
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    text = decode(data, str(path))[0]
    if is_binary(text):
        raise InputError(f"{path} is not a text file; a scenario is TOML, saved as UTF-8")
    return text


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        raise InputError(_syntax_problem(path, text, str(error))) from None


def _syntax_problem(path: Path, text: str, error: str) -> str:
    lines = text.rstrip("\n").split("\n")
    found = re.search(r"at line (\d+)", error)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line, reason = lines[number - 1][:200], error.split(" (at ")[0]
    remedies = [remedy for pattern, remedy in _MISTAKES if re.search(pattern, line)]
    if "twice" in reason or "overwrite" in reason:
        remedies = ["give each key once, and write [[name]] for a table that comes several times"]
    remedy = f"; {remedies[0]}" if remedies else ""
    return f"{path}, line {number}: {line.strip()!r} is not valid TOML ({reason}){remedy}"


def key_lines(text: str) -> dict[Key, int]:
    """The line of every table and key. The tables of an array have their index in the key."""
    lines: dict[Key, int] = {}
    latest: dict[Key, int] = {}
    table: Key = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if header := _HEADER.fullmatch(line):
            table, parts = (), split_key(header[2])
            for depth, part in enumerate(parts, start=1):
                table += (part,)
                if header[1] == "[[" and depth == len(parts):
                    latest[table] = latest.get(table, -1) + 1
                if table in latest:
                    table += (latest[table],)
            key = table
        elif assignment := _ASSIGNMENT.match(line):
            key = (*table, *split_key(assignment[1]))
        else:
            continue
        for length in range(1, len(key) + 1):
            lines.setdefault(key[:length], number)
    return lines


def split_key(dotted: str) -> list[str]:
    """The parts of a dotted key. A part in quotes may hold dots."""
    parts = re.findall(r"""\s*("[^"]*"|'[^']*'|[^.]+)\s*""", dotted)
    return [part[1:-1] if part[0] in "\"'" else part.strip() for part in parts]
