"""The vehicles, as a mosaik simulator."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.devices.vehicles.charging import Rule
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.plant.signals import BusPower, Setpoints
from mosaik_ev.plant.vehicles import VehicleOutput, VehiclePart
from mosaik_ev.simulators.adapter import Child, Inputs, Outputs, P, Q, child
from mosaik_ev.simulators.device import DeviceSimulator, in_mw
from mosaik_ev.simulators.messages import FleetAccount, FleetState

_SETPOINT = "P_set[MW]"


class FleetSimulator(DeviceSimulator):
    """Batteries and chargers. With no setpoints, the vehicles charge uncontrolled."""

    root = "Fleet"
    params = ("buses", "vehicles")
    part: VehiclePart

    def models(self) -> dict[str, dict[str, Any]]:
        commands = [] if self.same_step else [_SETPOINT]
        return {
            "Fleet": self.root_model("plugged", "E[MWh]"),
            "Bus": self.attributes([P, Q]),
            "Vehicle": self.attributes([P, Q, "plugged", "soc"], held=commands),
        }

    def build(self, buses: bool = True, vehicles: bool = False, **_: Any) -> list[Child]:
        self.part = VehiclePart(self.scenario, in_place=True)
        self.state = self.part.initial()
        self._vehicles: dict[str, int] = {}
        children = self.bus_children(self.scenario.fleet.sessions.bus) if buses else []
        return children + (self._vehicle_children() if vehicles else [])

    def reading(self) -> FleetState:
        fleet, state, step = self.scenario.fleet, self.state, self.state.step
        session = fleet.sessions_at(step)
        last = fleet.sessions_at(step - 1) if step else session[:0]
        done_h = state.done_h[last] if fleet.swaps and step else None
        return FleetState(
            step, session, state.vehicle_kwh[session], last, state.vehicle_kwh[last], done_h
        )

    def deliver(
        self, setpoints: Setpoints, is_given: bool, inputs: Inputs
    ) -> tuple[BusPower, VehicleOutput]:
        if not is_given:
            return self.part.deliver(self.state, setpoints, self._own_rule(inputs))
        if inputs.keys() & self._vehicles.keys():
            raise InputError(f"{self.sid} takes a dispatcher's setpoints or {_SETPOINT}, not both.")
        if not np.array_equal(setpoints.session, self.scenario.fleet.sessions_at(self.state.step)):
            raise InputError(
                f"{self.sid} got setpoints for other vehicles than are plugged in. Give the "
                "dispatcher and the fleet the same `time` and `fleet` tables."
            )
        return self.part.deliver(self.state, setpoints)

    def account(self) -> FleetAccount:
        return FleetAccount(self._output, self._is_commanded)

    def details(self) -> Outputs:
        fleet, delivery = self.scenario.fleet, self._output.delivery
        session = fleet.sessions_at(delivery.step)
        parked = fleet.slots.share[fleet.slots_at(delivery.step)]
        plugged = (parked if delivery.share is None else delivery.share) > 0
        known = ~fleet.sessions.metered[session]
        stored_mwh = float(delivery.after_kwh[plugged & known].sum()) / KW_PER_MW
        outputs: Outputs = {self.root: {"plugged": int(plugged.sum()), "E[MWh]": stored_mwh}}
        if not self._vehicles:
            return outputs
        owner, count, sessions = self._owner[session], len(self._vehicles), fleet.sessions
        p_kw = np.bincount(owner, delivery.power_kw, count)
        kvar = self._output.reactive_kvar
        q_kvar = np.zeros(count) if kvar is None else np.bincount(owner, kvar, count)
        present = np.bincount(owner, plugged, count) > 0
        socs = delivery.after_kwh[known] / sessions.capacity_kwh[session[known]]
        soc = dict(zip(owner[known].tolist(), socs.tolist(), strict=True))
        for eid, at in self._vehicles.items():
            state = {"plugged": bool(present[at]), "soc": soc.get(at)}
            outputs[eid] = in_mw(p_kw[at], q_kvar[at]) | state
        return outputs

    def _vehicle_children(self) -> list[Child]:
        scenario, sessions = self.scenario, self.scenario.fleet.sessions
        children: dict[str, Child] = {}
        self._owner = np.zeros(len(sessions), dtype=np.int64)
        for row, name in enumerate(sessions.vehicle):
            fleet = scenario.fleets[sessions.fleet[row]].name
            label = name if len(scenario.fleets) == 1 else f"{fleet}-{name}"
            bus = scenario.network.bus_index[sessions.bus[row]]
            entity = children.setdefault(label, child("Vehicle", label, name=name, bus=bus))
            self._owner[row] = self._vehicles.setdefault(entity["eid"], len(self._vehicles))
        return list(children.values())

    def _own_rule(self, inputs: Inputs) -> Rule:
        """Return uncontrolled charging, except for vehicles that have their own setpoint."""
        if not self._vehicles:
            return self.part.uncontrolled
        asked_kw = np.full(len(self._vehicles), np.nan)
        for eid, attributes in inputs.items():
            values = [mw for mw in attributes.get(_SETPOINT, {}).values() if mw is not None]
            if not np.isfinite(values).all():
                raise SimulationError(f"{eid} of {self.sid} was sent {sum(values)} as {_SETPOINT}.")
            if values:
                asked_kw[self._vehicles[eid]] = sum(values) * KW_PER_MW
                self._is_commanded = True

        def rule(slot: Ints, energy_kwh: Floats) -> Floats:
            own_kw = asked_kw[self._owner[self.scenario.fleet.slots.session[slot]]]
            return np.where(np.isnan(own_kw), self.part.uncontrolled(slot, energy_kwh), own_kw)

        return rule
