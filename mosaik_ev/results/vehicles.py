"""The vehicles' charged, unmet and stranded energy."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles import fleet_run
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.points import PointUse, point_use
from mosaik_ev.results.recording import Recording

_ROUNDING_KWH = 1e-9


@dataclass(frozen=True, eq=False)
class VehicleFigures:
    charge_kw: Floats  # per step
    discharge_kw: Floats
    uncontrolled_kw: Floats
    satisfaction: Floats  # NaN with no vehicles
    in_horizon: Bools  # per session
    charged_kwh: Floats
    discharged_kwh: Floats
    departure_kwh: Floats
    unmet_kwh: Floats
    unreachable_kwh: Floats
    stranded_kwh: Floats
    points: PointUse
    stored_change_kwh: float  # end less start over every battery, parked or on the road

    @property
    def net_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw

    @property
    def waiting_hours(self) -> Floats:
        return self.points.waiting_hours

    @property
    def short(self) -> Bools:
        """Sessions that miss energy which their charger could have delivered."""
        return self.unmet_kwh - self.unreachable_kwh >= NEGLIGIBLE_KWH

    @property
    def stranded(self) -> Bools:
        return self.stranded_kwh >= NEGLIGIBLE_KWH


def satisfaction(fleet: Fleet, net_kw: Floats, uncontrolled_kw: Floats) -> Floats:
    """Per step, 1 less the distance from the uncontrolled power, over twice the rated power."""
    return np.asarray(1 - np.abs(net_kw - uncontrolled_kw) / (2 * fleet.rated_kw or np.nan))


def assess_vehicles(recording: Recording) -> VehicleFigures:
    fleet, power_kw = recording.scenario.fleet, recording.vehicle_kw
    sessions, present = fleet.sessions, fleet.slots.count > 0
    net_kw, charge_kw = fleet.total_kw(power_kw), fleet.total_kw(power_kw.clip(min=0))
    uncontrolled_kw = net_kw
    if not recording.left_alone:
        usual = replace(sessions, start_kwh=sessions.start_kwh + sessions.backlog_kwh)
        alone = replace(fleet, sessions=usual) if sessions.backlog_kwh.any() else fleet
        uncontrolled_kw = fleet.total_kw(fleet_run.uncontrolled(alone).power_kw)
    departure_kwh = recording.departure_kwh
    missing_kwh = present * (sessions.target_kwh - departure_kwh)
    unmet_kwh = np.where(missing_kwh > _ROUNDING_KWH, missing_kwh, 0.0)
    # A vehicle that has left with too little is stranded, even if only after the horizon's end.
    trip_kwh = sessions.trip_kwh + sessions.onward_kwh
    lacking_kwh = sessions.stranded_below_kwh - (departure_kwh - trip_kwh)
    stranded_kwh = present * (trip_kwh > 0) * lacking_kwh.clip(0)
    stranded_kwh += recording.lacking_drain_kwh
    return VehicleFigures(
        charge_kw=charge_kw,
        discharge_kw=fleet.total_kw((-power_kw).clip(min=0)),
        uncontrolled_kw=uncontrolled_kw,
        satisfaction=satisfaction(fleet, net_kw, uncontrolled_kw),
        in_horizon=present,
        charged_kwh=per_session(fleet, power_kw.clip(min=0)) * fleet.step_hours,
        discharged_kwh=per_session(fleet, (-power_kw).clip(min=0)) * fleet.step_hours,
        departure_kwh=departure_kwh,
        unmet_kwh=unmet_kwh,
        unreachable_kwh=np.minimum(_unreachable_kwh(fleet, unmet_kwh > 0), unmet_kwh),
        stranded_kwh=np.where(stranded_kwh > _ROUNDING_KWH, stranded_kwh, 0.0),
        points=point_use(recording),
        stored_change_kwh=_stored_change_kwh(recording, departure_kwh),
    )


def per_session(fleet: Fleet, values: Floats | Bools) -> Floats:
    """Sum a value per slot into one per session."""
    return np.bincount(fleet.slots.session, values, len(fleet.sessions)).astype(float)


def soc_of(fleet: Fleet, session: Ints, energy_kwh: Floats) -> Floats:
    """Return the state of charge. It is NaN for a metered session, which has no battery data."""
    sessions = fleet.sessions
    unknown = sessions.metered[session] | (sessions.capacity_kwh[session] <= 0)
    return energy_kwh / np.where(unknown, np.nan, sessions.capacity_kwh[session])


def _unreachable_kwh(fleet: Fleet, has_unmet: Bools) -> Floats:
    """Return, per session, the required energy that even full power cannot deliver.

    Only the batteries with a session in `has_unmet` are simulated, and those that they continue on
    a cyclic horizon.
    """
    sessions, unreachable_kwh = fleet.sessions, np.zeros(len(fleet.sessions))
    if has_unmet.any():
        own = np.isin(sessions.battery, sessions.battery[has_unmet])
        earlier = sessions.wraps_from[own & (sessions.wraps_from >= 0)]
        rows = np.flatnonzero(own | np.isin(sessions.battery, sessions.battery[earlier]))
        unreachable_kwh[rows] = fleet_run.unreachable_kwh(fleet.select(rows))
    return unreachable_kwh


def _stored_change_kwh(recording: Recording, departure_kwh: Floats) -> float:
    """Return the energy gained in all sessions, less all driving.

    Energy that a stranded vehicle is given to drive on does not count as a gain.
    """
    fleet = recording.scenario.fleet
    sessions, present = fleet.sessions, fleet.slots.count > 0
    gain_kwh = departure_kwh - recording.arrival_kwh - recording.lacking_drain_kwh
    return float(
        (gain_kwh - sessions.approach_kwh - sessions.trip_kwh)[present].sum() - fleet.away_kwh
    )
