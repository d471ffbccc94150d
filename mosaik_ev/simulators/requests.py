"""What each vehicle needs and can do, for a controller in another simulator."""

from functools import cached_property
from typing import Any

import numpy as np

from mosaik_ev.control.forecasts.arrivals import on_timetable
from mosaik_ev.control.forecasts.deadlines import Deadlines
from mosaik_ev.control.requests import Requests
from mosaik_ev.core.arrays import Ints
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.plant.state import State
from mosaik_ev.plant.vehicles import VehiclePart
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, child
from mosaik_ev.simulators.messages import FleetState

_AWAY = {
    "plugged": False,
    "soc": None,
    "departure[s]": None,
    "E_required[MWh]": 0.0,
    "P_max[MW]": 0.0,
    "P_min[MW]": 0.0,
    "P_urgent[MW]": 0.0,
}
REQUESTS = list(_AWAY)


class RequestsSimulator(Adapter):
    """Gives the vehicles' requests as a step begins, before any setpoint is known.

    It is apart from the fleet, so that a controller can read it and then drive the fleet in the
    same step, with no time-shifted connection of its own.
    """

    root = "Requests"

    def models(self) -> dict[str, dict[str, Any]]:
        root = self.attributes(readings=["state"])
        return {"Requests": root, "Vehicle": self.attributes(REQUESTS)}

    def build(self, **_: Any) -> list[Child]:
        self._state = VehiclePart(self.scenario).initial()
        children, owner = vehicle_children(self.scenario)
        self._requests = VehicleRequests(self.scenario, [each["eid"] for each in children], owner)
        return children

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        if (reading := self.received(inputs, "state", FleetState)) is not None:
            self._state = reading.entered_in(self._state)
        return self._requests.at(step, self._state)


def vehicle_children(scenario: Scenario) -> tuple[list[Child], Ints]:
    """Return an entity for each vehicle, and each session's place among them."""
    sessions = scenario.fleet.sessions
    children: dict[str, tuple[int, Child]] = {}
    owner = np.zeros(len(sessions), dtype=np.int64)
    for row, name in enumerate(sessions.vehicle):
        fleet = scenario.fleets[sessions.fleet[row]].name
        label = name if len(scenario.fleets) == 1 else f"{fleet}-{name}"
        bus = scenario.network.bus_index[sessions.bus[row]]
        entity = child("Vehicle", label, name=name, bus=bus)
        owner[row], _ = children.setdefault(label, (len(children), entity))
    return [entity for _, entity in children.values()], owner


class VehicleRequests:
    """The requests of the vehicles with these entity ids. `owner` has each session's place."""

    def __init__(self, scenario: Scenario, eids: list[str], owner: Ints) -> None:
        self._scenario, self._eids, self._owner = scenario, eids, owner

    @cached_property
    def _deadlines(self) -> Deadlines:
        return Deadlines(self._scenario.fleet, ahead=on_timetable(self._scenario))

    def at(self, step: int, state: State) -> Outputs:
        """Return each vehicle's attributes. With two sessions in the step, the later one counts."""
        fleet, sessions = self._scenario.fleet, self._scenario.fleet.sessions
        slot, session = fleet.slots_at(step), fleet.sessions_at(step)
        asks = Requests.of(fleet, step, slot, state.vehicle_kwh[session])
        urgent_kw = self._deadlines.urgent_kw(slot, asks.energy_kwh)
        departure_h = sessions.told_departure_h(step * fleet.step_hours, session)
        outputs: Outputs = dict.fromkeys(self._eids, _AWAY)
        for row in np.argsort(sessions.arrival_h[session], kind="stable"):
            own = session[row]
            capacity_kwh = sessions.capacity_kwh[own]
            outputs[self._eids[self._owner[own]]] = {
                "plugged": bool(fleet.slots.share[slot[row]] > 0),
                "soc": None if sessions.metered[own] else asks.energy_kwh[row] / capacity_kwh,
                "departure[s]": departure_h[row] * 3600,
                "E_required[MWh]": asks.needed_kwh[row] / KW_PER_MW,
                "P_max[MW]": asks.max_charge_kw[row] / KW_PER_MW,
                "P_min[MW]": -asks.max_discharge_kw[row] / KW_PER_MW,
                "P_urgent[MW]": urgent_kw[row] / KW_PER_MW,
            }
        return outputs
