"""The vehicles, as a mosaik simulator."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.plant.signals import BusPower, Setpoints
from mosaik_ev.plant.spans import SpanOutput, SpanSetpoints, vehicles_through
from mosaik_ev.plant.state import State
from mosaik_ev.plant.vehicles import VehicleOutput, VehiclePart
from mosaik_ev.simulators.adapter import Child, Inputs, Outputs, P, Q
from mosaik_ev.simulators.device import DeviceSimulator, in_mw
from mosaik_ev.simulators.messages import FleetAccount, FleetState
from mosaik_ev.simulators.requests import REQUESTS, VehicleRequests, vehicle_children
from mosaik_ev.simulators.setpoints import SETPOINT, VehicleSetpoints


class FleetSimulator(DeviceSimulator):
    """Batteries and chargers. With no setpoints, the vehicles charge uncontrolled.

    With `external`, it reports its vehicles' own setpoints to a dispatcher, which passes them on.
    """

    root = "Fleet"
    params = ("buses", "vehicles", "external")
    part: VehiclePart
    _owner: Ints  # per session, its vehicle's place among the children

    def models(self) -> dict[str, dict[str, Any]]:
        return {
            "Fleet": self.root_model("plugged", "E[MWh]", "next_state"),
            "Bus": self.attributes([P, Q]),
            "Vehicle": self.attributes([P, Q, *REQUESTS], triggers=[SETPOINT]),
        }

    def build(
        self, buses: bool = True, vehicles: bool = False, external: bool = False, **_: Any
    ) -> list[Child]:
        scenario, self._is_external = self.scenario, external
        self._looks_ahead = looks_ahead = external or not (self.same_step or self._by_reference)
        self.part = VehiclePart(scenario, in_place=not looks_ahead)
        self.state = self.part.initial()
        entities, self._owner = vehicle_children(scenario) if vehicles else ([], np.zeros(0, int))
        self._eids = [entity["eid"] for entity in entities]
        self._requests = VehicleRequests(scenario, self._eids, self._owner)
        self._own = VehicleSetpoints(scenario, self.part, self._eids, self._owner)
        return (self.bus_children(scenario.fleet.sessions.bus) if buses else []) + entities

    def listen(self, inputs: Inputs, begins: bool) -> bool:
        if not self._eids or not (begins or self.elapsed):
            return False
        has_changed = self._own.listen(inputs, self.state, self.elapsed)
        if self._is_external:
            self._own.refuse_overruled(self.sid)
        return has_changed

    def reading(self, state: State) -> FleetState:
        fleet, step, energy_kwh = self.scenario.fleet, state.step, state.vehicle_kwh
        session = fleet.sessions_at(step)
        last = fleet.sessions_at(step - 1) if step else session[:0]
        if self.span:
            last = np.unique(fleet.slots.session[fleet.slots_in(self.span)])
        done_h = state.done_h[last] if fleet.swaps and step else None
        asked_kw = self._own.first_kw if self._is_external and state is self.state else None
        return FleetState(
            step, session, energy_kwh[session], last, energy_kwh[last], done_h, asked_kw
        )

    def deliver(self, setpoints: Setpoints, is_given: bool) -> tuple[BusPower, VehicleOutput]:
        if not is_given:
            return self._deliver_alone(setpoints)
        if self._own.is_commanded and not self._is_external:
            raise InputError(
                f"{self.sid} takes a dispatcher's setpoints or {SETPOINT}, not both. To drive the "
                'vehicles yourself, give add_scenario the strategy "external".'
            )
        if not np.array_equal(setpoints.session, self.scenario.fleet.sessions_at(self.state.step)):
            raise InputError(
                f"{self.sid} got setpoints for other vehicles than are plugged in. Give the "
                "dispatcher and the fleet the same `time` and `fleet` tables."
            )
        return self.part.deliver(self.state, self._own.averaged(self.state.step, setpoints))

    def deliver_span(self, setpoints: SpanSetpoints) -> SpanOutput:
        return vehicles_through(self.scenario, self.part, self.state, setpoints)

    def account(self) -> FleetAccount:
        own, warnings = self._own, self._own.warnings()
        if self._is_external and not own.is_commanded:
            warnings = (f"No vehicle was sent {SETPOINT}, so they charged uncontrolled.",)
        return FleetAccount(self._output, self._is_commanded or own.is_commanded, warnings)

    def get_data(self, outputs: Any) -> Outputs:
        if self._looks_ahead and "next_state" in outputs.get(self.root, ()):
            self._outputs[self.root]["next_state"] = self.next_reading()
        return super().get_data(outputs)

    def details(self) -> Outputs:
        fleet, delivery = self.scenario.fleet, self._output.delivery
        session = fleet.sessions_at(delivery.step)
        parked = fleet.slots.share[fleet.slots_at(delivery.step)]
        plugged = (parked if delivery.share is None else delivery.share) > 0
        known = ~fleet.sessions.metered[session]
        stored_mwh = float(delivery.after_kwh[plugged & known].sum()) / KW_PER_MW
        outputs: Outputs = {self.root: {"plugged": int(plugged.sum()), "E[MWh]": stored_mwh}}
        if not self._eids:
            return outputs
        owner, count, sessions = self._owner[session], len(self._eids), fleet.sessions
        p_kw = np.bincount(owner, delivery.power_kw, count)
        kvar = self._output.reactive_kvar
        q_kvar = np.zeros(count) if kvar is None else np.bincount(owner, kvar, count)
        present = np.bincount(owner, plugged, count) > 0
        socs = delivery.after_kwh[known] / sessions.capacity_kwh[session[known]]
        soc = dict(zip(owner[known].tolist(), socs.tolist(), strict=True))
        p_kw, q_kvar = self.present_kw("vehicles", np.array([p_kw, q_kvar]))
        asks = self._requests.at(delivery.step, self.state)
        for at, eid in enumerate(self._eids):
            state = {"plugged": bool(present[at]), "soc": soc.get(at)}
            outputs[eid] = asks[eid] | in_mw(p_kw[at], q_kvar[at]) | state
        return outputs

    def _deliver_alone(self, setpoints: Setpoints) -> tuple[BusPower, VehicleOutput]:
        """Charge uncontrolled, except for the vehicles that have their own setpoint."""
        fleet, step = self.scenario.fleet, self.state.step
        if not self._own.is_commanded:
            return self.part.deliver(self.state, setpoints, self.part.uncontrolled)
        setpoints = self._own.averaged(step, replace(setpoints, vehicle_kw=self._own.first_kw))

        def rule(slot: Ints, energy_kwh: Floats) -> Floats:
            own_kw = setpoints.vehicle_kw[np.searchsorted(fleet.slots_at(step), slot)]
            return np.where(np.isnan(own_kw), self.part.uncontrolled(slot, energy_kwh), own_kw)

        return self.part.deliver(self.state, setpoints, rule)
