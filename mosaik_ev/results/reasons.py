"""The reason why each session did not get its required energy."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.network import nearest_to_limits
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.vehicles import VehicleFigures, per_session

_AT_LIMIT = 0.998
_NEAR_PU = 5e-4
_NOT_GRID_AWARE = ("uncontrolled", "off_peak", "even", "equal_allocation", "cheapest", "schedule")
_BINDING = {
    "vm_min": "the lower voltage limit at {}",
    "loading": "the loading limit of {}",
    "import": "the connection's import limit",
}


def shortfall_reasons(recording: Recording, vehicles: VehicleFigures) -> Texts:
    """Return, per session, a clause that gives the reason; empty if no energy is missing."""
    scenario, fleet = recording.scenario, recording.scenario.fleet
    sessions, slots = fleet.sessions, fleet.slots
    reasons = np.full(len(sessions), "", dtype=object)
    unreachable = vehicles.unreachable_kwh >= NEGLIGIBLE_KWH
    reasons[unreachable] = "the session is too short for its charger"
    unexplained = vehicles.short | (vehicles.stranded & ~unreachable)
    if not unexplained.any():
        return reasons

    def explain(applies: Bools | bool, reason: str | Texts) -> None:
        rows = unexplained & applies
        reasons[rows] = reason if isinstance(reason, str) else reason[rows]
        unexplained[rows] = False

    held_back = recording.vehicle_kw < slots.charge_kw * _AT_LIMIT
    islanded = np.isin(slots.step, list(recording.islands))
    explain(vehicles.waiting_hours > 0, "it had to wait for a free point")
    explain(recording.dimmed_hours > 0, "its charger was dimmed")
    explain(
        per_session(fleet, islanded & held_back) > 0, "it was plugged in while an island formed"
    )
    explain(recording.strategy == "schedule", "the schedule gives it too little")
    explain(
        per_session(fleet, _station_full(recording) & held_back) > 0, "its station was at its limit"
    )
    explain(
        sessions.departure_h < sessions.declared_departure_h, "it left earlier than it had declared"
    )
    binding = _binding_limits(recording)
    limited = np.flatnonzero(held_back & (binding != "")[slots.step])
    limit = np.full(len(sessions), "", dtype=object)
    limit[slots.session[limited]] = "it was held back by " + binding[slots.step[limited]]
    own = [terms.strategy or recording.strategy for terms in scenario.fleets]
    explain((limit != "") & ~np.isin(own, _NOT_GRID_AWARE)[sessions.fleet], limit)
    explain(
        vehicles.stranded & (vehicles.unmet_kwh == 0), "its battery held too little to drive on"
    )
    explain(True, "the strategy gave it too little")
    return reasons


def _binding_limits(recording: Recording) -> Texts:
    """Per step, the limit that keeps the vehicles from taking more; empty if there is none."""
    scenario = recording.scenario
    binding = np.full(scenario.clock.steps, "", dtype=object)
    margin_pu, share = nearest_to_limits(recording)
    limits, bus, branch = scenario.limits, margin_pu.element, share.element
    for step in np.flatnonzero(margin_pu.per_step < _NEAR_PU):
        binding[step] = _BINDING["vm_min"].format(scenario.network.bus_label(bus[step]))
    for step in np.flatnonzero(share.per_step > _AT_LIMIT):
        binding[step] = _BINDING["loading"].format(scenario.network.branch_labels[branch[step]])
    if not scenario.off_grid:
        full = recording.import_kw >= limits.max_import_kw * _AT_LIMIT
        binding[full] = _BINDING["import"]
    for limit in recording.log.binding:
        if limit.kind in _BINDING:
            binding[limit.step] = _BINDING[limit.kind].format(limit.element)
    return binding


def station_kw(recording: Recording) -> Floats:
    """Return the power as steps by stations, with a last column for vehicles at no station."""
    fleet, width = recording.scenario.fleet, len(recording.scenario.stations) + 1
    cell = fleet.slots.step * width + fleet.sessions.station[fleet.slots.session] % width
    sums = np.bincount(cell, recording.vehicle_kw, fleet.steps * width)
    return sums.astype(float).reshape(fleet.steps, width)


def _station_full(recording: Recording) -> Bools:
    scenario, slots = recording.scenario, recording.scenario.fleet.slots
    limit_kw = np.array([*(station.max_kw for station in scenario.stations), np.inf])
    full = station_kw(recording) >= limit_kw * _AT_LIMIT
    return np.asarray(full[slots.step, scenario.fleet.sessions.station[slots.session]])
