"""The recorder, as a mosaik simulator."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.dispatch.log import Log
from mosaik_ev.errors import InputError
from mosaik_ev.results import Results
from mosaik_ev.results.assess import assess
from mosaik_ev.results.folder import REPORT, check_writable
from mosaik_ev.results.recording import (
    FleetOutput,
    GridOutput,
    ProfilesOutput,
    Recording,
    UnitsOutput,
)
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs

_INPUTS = ["fleet", "units", "profiles", "grid", "log"]


class RecorderSimulator(Adapter):
    """Keeps each step's last round. With `out`, it writes the results after the last step."""

    root = "Recorder"
    params = ("out", "report", "table_format", "progress")

    def models(self) -> dict[str, dict[str, Any]]:
        return {"Recorder": self.attributes([], triggers=_INPUTS)}

    def build(
        self,
        out: str | None = None,
        report: bool = True,
        table_format: str = "csv",
        progress: Callable[[int, int], object] | None = None,
        **_: Any,
    ) -> list[Child]:
        if out is not None:
            check_writable(out)
        self._destination = out, report, table_format
        self._progress = progress
        self.recording = Recording(self.scenario, "uncontrolled")
        return []

    def play(self, step: int, inputs: Inputs) -> Outputs:
        scenario, recording = self.scenario, self.recording
        fleet = self.received(inputs, "fleet", FleetOutput)
        units = self.received(inputs, "units", UnitsOutput)
        profiles = self.received(inputs, "profiles", ProfilesOutput)
        grid = self.received(inputs, "grid", GridOutput)
        if (
            profiles is None
            or grid is None
            or (fleet is None and len(scenario.fleet.stays))
            or (units is None and (scenario.stores or scenario.generators))
        ):
            raise InputError(
                f"{self.sid} lacks a simulator's `output` in step {step}. Connect those of the "
                "fleet, the units, the profiles and the grid to its inputs of these names."
            )
        recording.add(fleet, units, profiles, grid)
        if self._progress is not None:
            self._progress(step + 1, scenario.clock.steps)
        if recording.complete:
            self._finish(self.received(inputs, "log", dict))
        return {}

    def _finish(self, told: dict[str, Any] | None) -> None:
        recording = self.recording
        if told is not None:
            log = told["log"]
            recording.log = log if isinstance(log, Log) else Log.from_json(log)
            recording.strategy, recording.extra_files = told["strategy"], told["files"]
            recording.foreseen_foreign_kw = np.array(told["foreign_kw"])
        out, report, table_format = self._destination
        if out is not None:
            write_results(assess(recording), out, report, table_format)


def write_results(results: Results, out: str | Path, report: bool, table_format: str) -> None:
    results.write(out, table_format, partial(_write_report, results) if report else None)


def _write_report(results: Results, folder: Path) -> None:
    from mosaik_ev.report import write_report

    write_report(results, folder / REPORT)
