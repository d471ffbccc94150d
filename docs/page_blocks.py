"""The fenced blocks of a manual's page, which the tests and the figures both run."""

import re
from pathlib import Path

DOCS = Path(__file__).parent
_BLOCK = re.compile(r"(?:`([\w./-]+\.\w+)`:\n\n)?^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def blocks_of(page: Path) -> list[tuple[str, str, str]]:
    """Return each block's file name, if it has one, its language and its text."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def save_files(page: Path, folder: Path) -> None:
    """Save each block that follows a line ending in a file name and a colon."""
    for name, _, text in blocks_of(page):
        if name:
            (folder / name).parent.mkdir(exist_ok=True, parents=True)
            (folder / name).write_text(text, encoding="utf-8")


def script_of(page: Path, language: str) -> str:
    """Join the page's blocks of one language."""
    return "".join(text for name, kind, text in blocks_of(page) if kind == language and not name)


def output_of(page: Path, language: str) -> list[str]:
    """Return the lines that `output` blocks show after blocks of this language."""
    lines, last = [], ""
    for _, kind, text in blocks_of(page):
        if kind != "output":
            last = kind
        elif last == language:
            lines += [line for line in text.splitlines() if line.strip() not in ("", "...")]
    return lines
