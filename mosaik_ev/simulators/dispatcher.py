"""The dispatcher, as a mosaik simulator."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.control.live import checked, expected
from mosaik_ev.control.spans import Spans
from mosaik_ev.control.strategies.external import EXTERNAL, external
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.plant import metered
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.plant.spans import SpanFlows, SpanSetpoints
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.scenario.cut_energies import without_run_in
from mosaik_ev.scenario.cut_sessions import Cuts
from mosaik_ev.simulators.adapter import UNIT_SOC, Adapter, Child, Inputs, Outputs
from mosaik_ev.simulators.foreign import foreign_profiles
from mosaik_ev.simulators.live import LIVE, LiveInputs
from mosaik_ev.simulators.messages import DispatchAccount, FleetState, UnitsState


class DispatcherSimulator(Adapter):
    """Sends setpoints as a step begins. With `same_step`, it corrects them after a violation."""

    root = "Dispatcher"
    params = ("strategy", "schedule", "foreign", "spans")
    _measurement: Measurement | None
    _setpoints: Setpoints | None

    def models(self) -> dict[str, dict[str, Any]]:
        self.meta["extra_methods"] = ["settled"]
        inputs = ["vehicles", "units", "topology", "measurement"]
        return {"Dispatcher": self.attributes(["log"], ["setpoints"], inputs, triggers=LIVE)}

    def build(
        self,
        strategy: Any = None,
        schedule: Any = None,
        foreign: Any = None,
        spans: bool = False,
        **_: Any,
    ) -> list[Child]:
        from mosaik_ev.control.run_in import run_in_dispatcher
        from mosaik_ev.control.schedule import Schedule, read_schedule

        self._files = {}
        if schedule is not None:
            if strategy is not None:
                raise InputError("A schedule takes the place of a strategy. Give only one.")
            if not isinstance(schedule, Schedule):
                schedule = read_schedule(schedule, self.scenario)
            self._files = {str(path): digest for path, digest in schedule.files.items()}
        self._foreign = foreign_profiles(self.scenario, foreign)
        simulated = strategy if schedule is None else schedule
        self._asked_kw = np.full(len(self.scenario.fleet.sessions), np.nan)
        if self.same_step and isinstance(simulated, str) and simulated == EXTERNAL:
            simulated = external(self._asked_kw)
        self._live = LiveInputs(self.scenario)
        self._dispatcher_of = partial(run_in_dispatcher, strategy=simulated, foreign=self._foreign)
        self.dispatcher = self._dispatcher_of(self.scenario)
        self._state, self._measurement = self.dispatcher.plant.initial, None
        self._step, self._has_told_settled = -1, False
        self._spans = Spans(self.dispatcher) if spans else None
        self._ahead: SpanSetpoints | None = None
        return []

    def settled(self) -> dict[str, list[Any]]:
        """Return the devices' data that the strategy chose, such as cyclic start energies."""
        self._has_told_settled = True
        given, planned = self.scenario.fleet.sessions, self.dispatcher.scenario.fleet.sessions
        columns = {column.name: getattr(planned, column.name) for column in fields(planned)}
        scenarios = self.scenario, self.dispatcher.scenario
        given_soc, soc = (np.nan_to_num(s.units.soc(s.units.initial)).tolist() for s in scenarios)
        return ({} if soc == given_soc else {UNIT_SOC: soc}) | {
            name: values.tolist()
            for name, values in columns.items()
            if not np.array_equal(values, getattr(given, name), equal_nan=values.dtype == float)
        }

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        if step == 0 and not self._has_told_settled and self.settled():
            self._begin_as_loaded()
        self._live.listen(inputs.get(self.root, {}), self.sid, step, self.elapsed)
        for solved in self.received_spans(inputs, "measurement", SpanFlows):
            return self._check_span(solved)
        measurement = self.received(inputs, "measurement", Measurement)
        if measurement is not None and self._live.is_used:
            measurement = checked(self.scenario, self._live.table, measurement)
        self._measurement, setpoints = measurement or self._measurement, None
        if step > self._step:
            self._step = step
            if measurement is not None:  # its step is over, and cannot be corrected
                self.dispatcher.remember(measurement)
            self._read(step, inputs)
            if self._live.take_news(step):
                self.dispatcher.revise(expected(self.scenario, self._live.table, step))
            topology = self.received(inputs, "topology", Topology)
            setpoints = self.dispatcher.decide(
                self._state, topology or topology_at(self.scenario, step)
            )
            self._ahead = self._spans.ahead(self._state) if self._spans else None
        elif not self.same_step:
            setpoints = self._setpoints  # they hold through the step
        elif measurement is not None and self.elapsed:
            self.dispatcher.settle(measurement)
        elif measurement is not None:
            setpoints = self.dispatcher.correct(measurement)
        self._setpoints = setpoints
        sent: dict[str, Any] = {} if setpoints is None else {"setpoints": self._ahead or setpoints}
        last = step + 1 == self.scenario.clock.steps
        sent["log"] = self._account() if last and not (self.same_step and sent) else None
        return {self.root: sent}

    def _check_span(self, solved: SpanFlows) -> Outputs:
        """Close a span, or send a shorter one, or else the setpoints of its first step alone."""
        assert self._spans is not None and self._ahead is not None
        sent, self._ahead = self._ahead, self._spans.check(self._ahead, solved)
        if self._ahead is not sent:
            return {self.root: {"setpoints": self._ahead or self._setpoints, "log": None}}
        self.span, self._state = solved.steps, self._spans.metered(self._state, solved)
        is_last = self.span.stop == self.scenario.clock.steps
        return {self.root: {"log": self._account() if is_last else None}}

    def _begin_as_loaded(self) -> None:
        """Do without the run-in, since the fleet has not been told of its energies.

        The recorder has not been told either, so no session may defer any of its share.
        """
        if self.scenario.clock.cyclic or Cuts.of(self.scenario).needs_earlier_day.any():
            raise InputError(
                f"{self.sid} has chosen the energies with which batteries begin the horizon. Pass "
                "what its method settled() returns as `settled` to all the other simulators."
            )
        self.dispatcher = self._dispatcher_of(without_run_in(self.scenario, defers=False))
        self._state = self.dispatcher.plant.initial

    def _account(self) -> DispatchAccount:
        steps = self.scenario.clock.steps
        foreign = self._foreign or Profiles.none(steps)
        told = foreign.bus, *foreign.power(range(steps))
        live = self._live.table if self._live.is_used else None
        log = replace(self.dispatcher.log, notes=self.dispatcher.log.notes + self._live.warnings())
        return DispatchAccount(self.dispatcher.name, log, self._files, *told, live)

    def _read(self, step: int, inputs: Inputs) -> None:
        """Put the plant's state together from what the devices and the grid have reported."""
        scenario, state, measurement = self.scenario, self._state, self._measurement
        if measurement is not None and measurement.step == step - 1:
            state = metered(scenario, state, measurement)
        vehicles = self.received(inputs, "vehicles", FleetState)
        units = self.received(inputs, "units", UnitsState)
        if vehicles is not None and vehicles.asked_kw is not None:
            self._asked_kw[vehicles.session] = vehicles.asked_kw
        for name, reading, needed in (
            ("vehicles", vehicles, len(scenario.fleet.sessions)),
            ("units", units, self.dispatcher.plant.units.rows.any()),
        ):
            if (step and needed) if reading is None else reading.step != step:
                raise InputError(
                    f"{self.sid} has no state of its {name} for step {step}. Connect their `state` "
                    f"to its `{name}`, time-shifted unless they run with same_step=True."
                )
            state = state if reading is None else reading.entered_in(state)
        self._state = replace(state, step=step)
