"""Puts a measured table into a page of the docs, with the hardware that it was measured on."""

import os
import platform
import re
from datetime import date
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
_BEGIN, _END = "<!-- benchmark:start -->", "<!-- benchmark:end -->"


def hardware() -> str:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text() if described.exists() else "")
    processor = named[1] if named else platform.machine()
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (
        f"Measured on {date.today()}: {processor}, {os.cpu_count()} cores, {memory_gb:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}."
    )


def write_table(page: Path, lines: list[str]) -> None:
    text = page.read_text(encoding="utf-8")
    before, after = text[: text.index(_BEGIN)], text[text.index(_END) :]
    table = "\n".join([_BEGIN, "", *lines, "", hardware(), "", ""])
    page.write_text(before + table + after, encoding="utf-8")
