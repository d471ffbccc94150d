"""The recorder, as a mosaik simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.io.folder import check_writable
from mosaik_ev.plant.grid import GridOutput
from mosaik_ev.plant.plant import DeviceOutputs
from mosaik_ev.plant.profiles import ProfilesOutput
from mosaik_ev.plant.spans import SpanFlows, SpanOutput
from mosaik_ev.plant.units import NO_UNITS, with_entities
from mosaik_ev.plant.vehicles import NO_VEHICLES
from mosaik_ev.results.assess import assess
from mosaik_ev.results.network import step_blocks
from mosaik_ev.results.recording import Recording
from mosaik_ev.run_results import Results, check_table_format
from mosaik_ev.scenario.input_files import input_files
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs
from mosaik_ev.simulators.agreement import CHECKSUMS, HORIZON, differences
from mosaik_ev.simulators.messages import DispatchAccount, FleetAccount, UnitsAccount

_BALANCED_KW = 1e-3
_HIDDEN_KW = 0.05  # above the tolerance of another simulator's power flow
_INPUTS = ["fleet", "units", "profiles", "grid", "log"]


class RecorderSimulator(Adapter):
    """Reads each step in its last tick. With `out`, it writes the results after the last step."""

    root = "Recorder"
    params = ("out", "report", "table_format", "progress")

    def models(self) -> dict[str, dict[str, Any]]:
        return {"Recorder": self.attributes(readings=_INPUTS)}

    def build(
        self,
        out: str | None = None,
        report: bool = True,
        table_format: str = "csv",
        progress: Callable[[int, int], object] | None = None,
        **_: Any,
    ) -> list[Child]:
        check_table_format(table_format)
        if out is not None:
            check_writable(out, input_files(self.scenario.source))
        self._destination = out, report, table_format
        self._progress, self._has_units = progress, with_entities(self.scenario).any()
        self.recording = Recording(self.scenario, "uncontrolled")
        self._warnings: list[str] = []
        return []

    def setup_done(self) -> None:
        super().setup_done()
        end, out = self.scenario.clock.steps * self.step_size, self._destination[0]
        if out is not None and self.world is not None and self.world.until < end:
            raise InputError(
                f"{self.sid} writes {out} after the last step, which a run until "
                f"{self.world.until} does not reach. Run the world until {end}, or lower "
                "time.hours."
            )

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        if (time + 1) % self.step_size == 0:
            super().step(time, inputs, max_advance)
        return (self.recording.steps_done + 1) * self.step_size - 1

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        recording = self.recording
        fleet, units = None, None
        if self.by_hand:
            inputs = self._compared(inputs)
        if solved := self.received_spans(inputs, "grid", SpanFlows):
            parts = {n: o for n in _INPUTS for o in self.received_spans(inputs, n, SpanOutput)}
            recording.add_span(solved[0].flows, **parts)
        else:
            fleet, units = self._add_step(step, inputs)
        if self._progress is not None:
            for done in range(step, recording.steps_done):
                self._progress(done + 1, self.scenario.clock.steps)
        if recording.complete:
            commanded = [device.is_commanded for device in (fleet, units) if device is not None]
            self._take_in(self.received(inputs, "log", DispatchAccount), commanded)
            recording.log.notes += (*(fleet.warnings if fleet else ()), *self._warnings)
            out, report, table_format = self._destination
            if out is not None:
                Results.of(assess(recording)).write(out, report=report, table_format=table_format)
        return {}

    def _compared(self, inputs: Inputs) -> Inputs:
        """Check the messages' checksums, and return the messages without them.

        Another horizon changes every series, and a dispatcher's other data only its plan. Neither
        need falsify the results, so they are warnings.
        """
        messages = {name: dict(sent) for name, sent in inputs.get(self.root, {}).items()}
        for name, sent in messages.items():
            for sender, message in sent.items():
                if not (isinstance(message, dict) and CHECKSUMS in message):
                    continue
                sent[sender] = {key: value for key, value in message.items() if key != CHECKSUMS}
                if not (parts := differences(self.loaded, message[CHECKSUMS])):
                    continue
                text = f"The scenarios of {sender.rpartition('.')[0]} and {self.sid} differ in "
                text += f"{'; '.join(parts)}. Give both the same tables."
                if name != "log" and HORIZON not in parts:
                    raise InputError(text)
                if text not in self._warnings:
                    self._warnings.append(text)
        return {self.root: messages}

    def _add_step(
        self, step: int, inputs: Inputs
    ) -> tuple[FleetAccount | None, UnitsAccount | None]:
        scenario = self.scenario
        fleet = self.received(inputs, "fleet", FleetAccount)
        units = self.received(inputs, "units", UnitsAccount)
        profiles = self.received(inputs, "profiles", ProfilesOutput)
        grid = self.received(inputs, "grid", GridOutput)
        if (
            profiles is None
            or grid is None
            or (fleet is None and len(scenario.fleet.sessions))
            or (units is None and self._has_units)
        ):
            raise InputError(
                f"{self.sid} lacks a simulator's `output` in step {step}. Connect those of the "
                "fleet, the units, the profiles and the grid to its inputs of these names."
            )
        if fleet is not None and fleet.output.delivery.step != step:
            raise InputError(
                f"{self.sid} and the fleet differ in their steps. Give both one `time`."
            )
        devices = DeviceOutputs(
            fleet.output if fleet else NO_VEHICLES, units.output if units else NO_UNITS, profiles
        )
        if not (
            self._by_reference or grid.forming_units
        ):  # a grid-forming unit's output is not its setpoint
            self._check_balance(step, devices, grid)
        self.recording.add(devices, grid)
        return fleet, units

    def _check_balance(self, step: int, devices: DeviceOutputs, grid: GridOutput) -> None:
        """Check that the grid got the devices' power. Without it, any plan would pass."""
        profiles = devices.profiles
        lost_kw = profiles.lost_ordinary_kw + profiles.lost_critical_kw
        drawn_kw = (profiles.asked_kw - lost_kw - profiles.feed_in_kw).sum()
        drawn_kw += devices.vehicles.delivery.power_kw.sum()
        for kind, _ in self.scenario.units.present:
            drawn_kw += kind.sign * devices.unit_states[kind.key].power_kw.sum()
        given_kw = grid.p_kw.sum() - (0.0 if grid.foreign_kw is None else grid.foreign_kw.sum())
        if abs(given_kw - drawn_kw) > _BALANCED_KW:
            raise InputError(
                f"In step {step} the devices that {self.sid} records drew {drawn_kw:,.3f} kW, but "
                f"the grid's `power` came to {given_kw:,.3f} kW. Connect each one's `power` to it, "
                "and give all the same `time`."
            )

    def _take_in(self, account: DispatchAccount | None, commanded: list[bool]) -> None:
        recording = self.recording
        if account is None:
            if any(commanded):
                recording.strategy = "external"
                recording.unmeasured.append("The setpoints: the recorder got no dispatcher's log.")
            return
        if not all(commanded):
            raise InputError(
                f"{self.sid} has the log of a dispatcher that a device never heard from. Connect "
                "its `setpoints` to the fleet and the units."
            )
        recording.log, recording.strategy = account.log, account.strategy
        recording.extra_files |= account.files
        if account.live is not None:
            recording.take_live(account.live)
        recording.foreseen_foreign_kw = self._foreseen_kw(account)

    def _foreseen_kw(self, account: DispatchAccount) -> Floats:
        """Return the foreign power that was planned for in each step.

        It is NaN where its buses or its reactive power differed from what was measured.
        """
        recording, network = self.recording, self.scenario.network
        total_kw, count = account.foreign_kw.sum(axis=1), network.bus_count
        for step, (bus, *powers) in recording.foreign.items():
            for power, told in zip(powers, (account.foreign_kw, account.foreign_kvar), strict=True):
                missed = np.bincount(bus, power, count)
                missed = missed - np.bincount(account.foreign_bus, told[step], count)
                if np.abs(missed).max() > _BALANCED_KW:
                    total_kw[step] = np.nan
        if recording.solved_by == "theirs":  # a load beside a source shows only in the import
            for span in step_blocks(len(total_kw), count):
                ours_kw = power_flow_for(network).solve(recording.points(span)).exchange_kw[:, 0]
                hidden_kw = np.abs(recording.import_kw[span] - ours_kw)
                total_kw[span.start + np.flatnonzero(hidden_kw > _HIDDEN_KW)] = np.nan
        return np.asarray(total_kw)
