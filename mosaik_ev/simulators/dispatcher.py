"""The dispatcher, as a mosaik simulator."""

from dataclasses import fields
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.charging import Batteries
from mosaik_ev.devices.profiles import Profiles
from mosaik_ev.dispatch.signals import Measurement, Reading
from mosaik_ev.grid.topology import Topology
from mosaik_ev.simulators import fleet, units
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs
from mosaik_ev.simulators.device import unformed_topology
from mosaik_ev.simulators.foreign import foreign_profiles
from mosaik_ev.simulators.messages import DispatchAccount, FleetState, UnitsState


class DispatcherSimulator(Adapter):
    """Sends setpoints as a step begins and, with `same_step`, again until the grid holds."""

    root = "Dispatcher"
    params = ("strategy", "schedule", "foreign")

    def models(self) -> dict[str, dict[str, Any]]:
        self.meta["extra_methods"] = ["settled"]
        inputs = ["vehicles", "units", "topology", "measurement"]
        return {"Dispatcher": self.attributes(["setpoints", "log"], triggers=inputs)}

    def build(
        self, strategy: Any = None, schedule: Any = None, foreign: Any = None, **_: Any
    ) -> list[Child]:
        from mosaik_ev.dispatch.dispatcher import Dispatcher
        from mosaik_ev.dispatch.schedule import Schedule, read_schedule

        self._files = {}
        if schedule is not None:
            if strategy is not None:
                raise InputError("A schedule takes the place of a strategy. Give only one.")
            if not isinstance(schedule, Schedule):
                schedule = read_schedule(schedule, self.scenario)
            self._files = {str(path): digest for path, digest in schedule.files.items()}
        self._foreign = foreign_profiles(self.scenario, foreign)
        played = strategy if schedule is None else schedule
        self.dispatcher = Dispatcher(self.scenario, played, foreign=self._foreign)
        self._step, self._has_told_settled = -1, False
        return []

    def settled(self) -> dict[str, list[Any]]:
        """What the plan fixed of the stays, such as a cyclic horizon's start energies."""
        self._has_told_settled = True
        given, planned = self.scenario.fleet.stays, self.dispatcher.scenario.fleet.stays
        columns = {column.name: getattr(planned, column.name) for column in fields(planned)}
        return {
            name: values.tolist()
            for name, values in columns.items()
            if not np.array_equal(values, getattr(given, name))
        }

    def play(self, step: int, inputs: Inputs) -> Outputs:
        if step == 0 and not self._has_told_settled and self.settled():
            raise InputError(
                f"{self.sid} has chosen the energies with which vehicles begin the cyclic horizon. "
                "Pass what its method settled() returns as `settled` to the fleet and the recorder."
            )
        measurement = self.received(inputs, "measurement", Measurement)
        setpoints = None
        if step > self._step:
            self._step = step
            if measurement is not None:  # its step is over, and cannot be corrected
                self.dispatcher.remember(measurement)
            setpoints = self.dispatcher.decide(self._reading(step, inputs))
        elif measurement is not None:
            setpoints = self.dispatcher.correct(measurement)
        sent: dict[str, Any] = {} if setpoints is None else {"setpoints": setpoints}
        last = step + 1 == self.scenario.clock.steps
        if last and not (self.same_step and sent):
            sent["log"] = self._account()
        elif not self.same_step:
            sent["log"] = None
        return {self.root: sent}

    def _account(self) -> DispatchAccount:
        steps = self.scenario.clock.steps
        foreign = self._foreign or Profiles.none(steps)
        told = foreign.bus, foreign.power(range(steps))[0]
        return DispatchAccount(self.dispatcher.name, self.dispatcher.log, self._files, *told)

    def _reading(self, step: int, inputs: Inputs) -> Reading:
        scenario = self.dispatcher.scenario
        vehicles = self.received(inputs, "vehicles", FleetState)
        others = self.received(inputs, "units", UnitsState)
        for name, state, needed in (
            ("vehicles", vehicles, len(scenario.fleet.stays)),
            ("units", others, scenario.stores or scenario.generators),
        ):
            if (step and needed) if state is None else state.step != step:
                raise InputError(
                    f"{self.sid} has no state of its {name} for step {step}. Connect their `state` "
                    f"to its `{name}`, time-shifted unless they run with same_step=True."
                )
        vehicles = vehicles or fleet.first_state(Batteries(scenario.fleet))
        others = others or units.first_state(scenario)
        return Reading(
            step,
            vehicles.stay,
            vehicles.vehicle_kwh,
            vehicles.last_stay,
            vehicles.last_vehicle_kwh,
            others.stores,
            others.generators,
            self.received(inputs, "topology", Topology) or unformed_topology(scenario, step),
            vehicles.last_done_h,
        )
