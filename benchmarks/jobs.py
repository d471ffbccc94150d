"""Runs each piece of work once, in its own process, and measures it."""

import json
import os
import subprocess
import sys
import time
import venv
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from benchmarks.versions import extract_release

HERE = Path(__file__).parent
_BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_gb: float  # of the whole process
    figures: dict[str, Any]
    cpu_seconds: float  # of the whole process

    def __getitem__(self, name: str) -> Any:
        return self.figures[name]


def measure(*command: str | Path) -> Measured:
    """Run a command, and measure its time and peak memory.

    If its last line is JSON with `seconds`, that time counts. Otherwise the whole process is timed.
    """
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=HERE.parent) as process:
        assert process.stdout is not None
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    seconds = time.perf_counter() - began
    if process.returncode:
        raise SystemExit(f"This failed: {' '.join(map(str, command))}")
    figures = json.loads(lines[-1]) if lines and lines[-1].startswith("{") else {}
    peak_gb = usage.ru_maxrss * _BYTES_PER_RSS_UNIT / 1e9
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Measured(figures.get("seconds", seconds), peak_gb, figures, cpu_seconds)


class Jobs:
    def __init__(self, folder: Path, peer_python: Path | None) -> None:
        self.folder, self._given_python = folder, peer_python
        self.command = Path(sys.executable).with_name("mosaik-ev")
        self._done: dict[tuple[str, ...], Measured] = {}

    def ours(self, job: str, *arguments: str | Path) -> Measured:
        return self.once(sys.executable, "-m", "benchmarks.ours", job, *arguments)

    def scenario(self, name: str) -> str:
        return str(self.ours("prepare", name, self.folder)["scenario"])

    def dispatch(self, name: str, path: str = "auto") -> Measured:
        return self.ours("dispatch", self.scenario(name), path)

    def peer(self, module: str, name: str | None = None) -> Measured:
        """Run a peer on the scenario `name`, or else on its own data."""
        if name is None:
            return self.once(self.peer_python, "-m", f"benchmarks.peers.{module}")
        arrays = self.folder / f"{name}.npz"
        self.ours("export", self.scenario(name), arrays)
        return self.once(self.peer_python, "-m", f"benchmarks.peers.{module}", arrays)

    def version(self, root: Path, job: str, *arguments: str | Path) -> Measured:
        """Run a job with the mosaik-ev that is in `root`."""
        return self.once(sys.executable, "-m", "benchmarks.versions", root, job, *arguments)

    @cached_property
    def release(self) -> Path:
        return extract_release(self.folder / "release")

    @cached_property
    def peer_python(self) -> Path:
        if self._given_python is not None:
            return self._given_python.absolute()
        python = HERE / ".venv" / "bin" / "python"
        if not python.exists():
            print("Installing the peers in benchmarks/.venv", file=sys.stderr)
            venv.create(HERE / ".venv", with_pip=True)
        measure(python, "-m", "pip", "install", "--quiet", "-r", HERE / "requirements.txt")
        return python

    def once(self, *command: str | Path) -> Measured:
        key = tuple(map(str, command))
        if key not in self._done:
            self._done[key] = measure(*command)
        return self._done[key]
