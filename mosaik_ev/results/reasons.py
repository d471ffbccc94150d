"""The reason why each session did not get its required energy."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.network import nearest_to_limits
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.vehicles import VehicleFigures, per_session

_AT_LIMIT = 0.998
_NEAR_PU = 5e-4
_MAIN_CAUSE = 0.5  # of the missing energy
_NOT_GRID_AWARE = ("uncontrolled", "off_peak", "even", "equal_allocation", "cheapest", "schedule")
_BINDING = {
    "vm_min": "the lower voltage limit at {}",
    "loading": "the loading limit of {}",
    "import": "the connection's import limit",
    "unbalance": "the limit of unbalance at {}",
    "current": "the connection's current limit",
    "reactive": "the connection's reactive limit",
    "station_current": "the current limit of {}",
}


def shortfall_reasons(recording: Recording, vehicles: VehicleFigures) -> Texts:
    """Return, per session, a clause that gives the reason; empty if no energy is missing."""
    too_long = vehicles.stranded & recording.scenario.fleet.sessions.trip_is_too_long
    reasons = _charging_reasons(recording, vehicles, vehicles.stranded & ~too_long)
    reasons[too_long & (reasons != "")] += ", and "
    reasons[too_long] += "its trip needs more than a full battery can give"
    return reasons


def _charging_reasons(recording: Recording, vehicles: VehicleFigures, stranded: Bools) -> Texts:
    """`stranded` marks the sessions in which more charging would have saved the trip."""
    scenario, fleet = recording.scenario, recording.scenario.fleet
    sessions, slots = fleet.sessions, fleet.slots
    reasons = np.full(len(sessions), "", dtype=object)
    unreachable = vehicles.unreachable_kwh >= NEGLIGIBLE_KWH
    reasons[unreachable] = "the session is too short for its charger"
    unexplained = vehicles.short | (stranded & ~unreachable)
    if not unexplained.any():
        return reasons

    def explain(applies: Bools | bool, reason: str | Texts) -> None:
        rows = unexplained & applies
        reasons[rows] = reason if isinstance(reason, str) else reason[rows]
        unexplained[rows] = False

    held_back = recording.vehicle_kw < slots.charge_kw * _AT_LIMIT
    islanded = np.isin(slots.step, list(recording.islands))
    explain(vehicles.waiting_hours > 0, "it had to wait for a free point")
    at_full_power = per_session(fleet, held_back) == 0
    explain(at_full_power & (sessions.ready_hours > 0), "its charging ended at the ready-by time")
    explain(recording.dimmed_hours > 0, "its charger was dimmed")
    explain(
        per_session(fleet, islanded & held_back) > 0,
        "it was plugged in while its bus was in an island",
    )
    explain(recording.strategy == "schedule", "the schedule gives it too little")
    binding, station_full = _binding_limits(recording), _station_full(recording)
    own = [terms.strategy or recording.strategy for terms in scenario.fleets]
    is_limited = (binding != "")[slots.step] | station_full
    unused_kwh = _unused_kwh(recording, is_limited | islanded)
    # With foresight, only the limits can leave a driver short.
    may_err = ~np.isin(own, ("optimal", "cheapest", "uncontrolled"))[sessions.fleet]
    missing_kwh = np.maximum(vehicles.unmet_kwh - vehicles.unreachable_kwh, vehicles.stranded_kwh)
    waited = may_err & (per_session(fleet, unused_kwh) >= _MAIN_CAUSE * missing_kwh)
    left_early = sessions.departure_h < sessions.declared_departure_h
    explain(waited & left_early, "the strategy put off charging until after the vehicle left")
    was_limited = per_session(fleet, is_limited & held_back) > 0
    explain(waited & was_limited, "the strategy put off charging until a limit was reached")
    explain(
        may_err
        & (_lost_to_others_kwh(recording, unused_kwh, is_limited) >= _MAIN_CAUSE * missing_kwh),
        "the strategy put off other vehicles' charging until a limit was reached",
    )
    explain(per_session(fleet, station_full & held_back) > 0, "its station was at its limit")
    explain(left_early, "it left earlier than it had declared")
    limited = np.flatnonzero(held_back & (binding != "")[slots.step])
    limit = np.full(len(sessions), "", dtype=object)
    limit[slots.session[limited]] = "it was held back by " + binding[slots.step[limited]]
    explain((limit != "") & ~np.isin(own, _NOT_GRID_AWARE)[sessions.fleet], limit)
    explain(stranded & (vehicles.unmet_kwh == 0), "its battery held too little for the trip")
    explain(True, "the strategy gave it too little")
    return reasons


def _unused_kwh(recording: Recording, is_limited: Bools) -> Floats:
    """Per slot, the further energy that the charger, its station and the connection allowed."""
    fleet = recording.scenario.fleet
    slots, power_kw = fleet.slots, recording.vehicle_kw
    station = fleet.sessions.station[slots.session]
    headroom_kw = np.append(fleet.station_max_kw, np.inf) - station_kw(recording)
    import_kw = np.nan_to_num(recording.import_kw)
    headroom_kw = headroom_kw.clip(max=(recording.max_import_kw - import_kw)[:, None])
    most_kw = np.minimum(slots.charge_kw, power_kw + headroom_kw[slots.step, station])
    can_run = most_kw >= power_floors_kw(fleet, np.arange(len(slots)))[0]
    may_taper = (fleet.sessions.taper_fall_per_kwh[slots.session] > 0) & (power_kw > 0)
    unused_kw = (most_kw - power_kw).clip(0) * (can_run & ~may_taper & ~is_limited)
    return np.asarray(unused_kw * fleet.step_hours)


def _lost_to_others_kwh(recording: Recording, unused_kwh: Floats, is_limited: Bools) -> Floats:
    """Per session, what it lost at a limit to vehicles that could have charged before."""
    fleet = recording.scenario.fleet
    slots, drawn_kwh = fleet.slots, recording.vehicle_kw.clip(0) * fleet.step_hours * is_limited

    def before(values: Floats) -> Floats:
        total = np.cumsum(values) - values
        return total - total[slots.first[slots.session]]

    put_off_kwh = fleet.total_kw((before(unused_kwh) - before(drawn_kwh)).clip(0, drawn_kwh))
    lost_kwh = (slots.charge_kw - recording.vehicle_kw) * fleet.step_hours * is_limited
    return per_session(fleet, np.minimum(lost_kwh, put_off_kwh[slots.step]))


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
        full = recording.import_kw >= recording.max_import_kw * _AT_LIMIT
        binding[full] = _BINDING["import"]
    if limits.per_phase:
        binding[recording.current_a.max(axis=1) >= limits.max_current_a * _AT_LIMIT] = _BINDING[
            "current"
        ]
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
    limit_kw = np.append(scenario.fleet.station_max_kw, np.inf)
    station = scenario.fleet.sessions.station[slots.session]
    full = (station_kw(recording) >= limit_kw * _AT_LIMIT)[slots.step, station]
    limits, weights = (table.T[1:] for table in scenario.fleet.station_limits)
    for phase_kva, weight in zip(limits, weights[:, slots.session], strict=True):
        cell = slots.step * len(limit_kw) + station % len(limit_kw)
        drawn_kva = np.bincount(cell, weight * recording.vehicle_kw)[cell]
        full |= (weight > 0) & (drawn_kva >= np.append(phase_kva, np.inf)[station] * _AT_LIMIT)
    most_a = np.array(scenario.limits.max_station_a)
    if len(most_a) and (phases := recording.phases(range(scenario.clock.steps))):
        is_full = phases.station_a.reshape(-1, len(most_a), 3) >= most_a[:, None] * _AT_LIMIT
        sessions, own = scenario.fleet.sessions, (station >= 0) & (station < len(most_a))
        uses = scenario.network.phase_share[sessions.bus[slots.session[own]]] > 0
        full[own] |= (is_full[slots.step[own], station[own]] & uses).any(axis=1)
    return np.asarray(full)
