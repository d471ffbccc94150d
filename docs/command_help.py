"""Rewrite the reference in commands.md from the commands' help: `python docs/command_help.py`."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from mosaik_ev.cli.app import app

MARK = "<!-- The rest of this page is written by docs/command_help.py. -->\n"


def row(parameter: Any) -> str:
    if not parameter.help:
        raise ValueError(f"{parameter.name} has no help")
    flags = ", ".join(flag for flag in parameter.opts if flag.startswith("-"))
    return f"| `{' '.join(filter(None, [flags, parameter.metavar]))}` | {parameter.help} |"


def section(name: str, command: Any) -> Iterator[str]:
    arguments = [p.metavar for p in command.params if p.param_type_name == "argument"]
    options = ["[OPTIONS]"] * (len(command.params) > len(arguments))
    yield f"### `{name}`"
    yield f"`{' '.join(['mosaik-ev', name, *arguments, *options])}`"
    yield inspect.cleandoc(command.help)
    if command.params:
        yield "\n".join(["| Argument | Meaning |", "|---|---|", *map(row, command.params)])


def updated(page: str) -> str:
    commands = typer.main.get_command(app).commands
    parts = [part for name, command in commands.items() for part in section(name, command)]
    return page.partition(MARK)[0] + MARK + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    file = Path(__file__).with_name("commands.md")
    file.write_text(updated(file.read_text(encoding="utf-8")), encoding="utf-8")
