"""The reserve that was held, against what was required."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.battery import reserve_kw
from mosaik_ev.grid.limits import EXCHANGE_TOLERANCE_KW, RELATIVE_TOLERANCE
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.results.vehicles import VehicleFigures


@dataclass(frozen=True, eq=False)
class Reserve:
    """The reserve in each step."""

    held_kw: Floats  # NaN while connected with no import limit, which makes it unlimited
    required_kw: Floats
    emergency_kw: Floats  # what the parked vehicles could give
    outage: Bools  # reserve is there to be used in an outage, so it is not checked then

    @property
    def margin_kw(self) -> Floats:
        return np.where(self.outage, np.nan, self.held_kw - self.required_kw)

    @property
    def short(self) -> Bools:
        tolerance_kw = np.maximum(RELATIVE_TOLERANCE * self.required_kw, EXCHANGE_TOLERANCE_KW)
        return (self.required_kw > 0) & (self.margin_kw < -tolerance_kw)


def assess_reserve(recording: Recording, vehicles: VehicleFigures, units: UnitHistory) -> Reserve:
    scenario, settings = recording.scenario, recording.scenario.dispatch
    sources, hours = settings.reserve_from, settings.reserve_hours
    held_kw = units.table(lambda own: own.kind.reserve_kw(own.after, sources, hours)).sum(axis=1)
    connected = np.array([topology.connected for topology in recording.topologies])
    headroom_kw = recording.max_import_kw - recording.import_kw
    held_kw = held_kw + np.where(connected[recording.topology_number], headroom_kw, 0)
    emergency_kw = _vehicles_reserve_kw(recording)
    if "vehicles" in settings.reserve_from:
        held_kw += emergency_kw

    basis_kw = scenario.loads.total_kw + recording.foreign_kw + vehicles.net_kw + units.customers_kw
    if settings.reserve_basis == "net_load":
        basis_kw = basis_kw - scenario.available_kw
    outage = np.zeros(scenario.clock.steps, dtype=bool)
    for event in scenario.outages:
        outage[max(event.steps.start, 0) : max(event.steps.stop, 0)] = True
    required_kw = (settings.reserve_share * basis_kw).clip(min=0)
    return Reserve(
        np.where(np.isfinite(held_kw), held_kw, np.nan), required_kw, emergency_kw, outage
    )


def _vehicles_reserve_kw(recording: Recording) -> Floats:
    fleet = recording.scenario.fleet
    sessions, slots = fleet.sessions, fleet.slots

    def of(block: slice) -> Floats:
        session = slots.session[block]
        return reserve_kw(
            recording.vehicle_kw[block],
            slots.discharge_kw[block],
            recording.vehicle_kwh[block] - sessions.min_kwh[session],
            sessions.discharge_efficiency[session],
            recording.scenario.dispatch.reserve_hours,
        )

    return fleet.total_kw(slots.in_blocks(of))
