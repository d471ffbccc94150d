"""The stations' limits in amperes as power, at a voltage other than the nominal one."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.grid.limits import RELATIVE_TOLERANCE, Limits
from mosaik_ev.scenario.model import System

HIGHEST_PU = 1.1  # up to this voltage, plans use the further power that a station's amperes give
_MARGIN = 0.2 * RELATIVE_TOLERANCE  # twice what the optimisers accept beyond a limit


def fleet_at(system: System, vm_pu: Floats) -> Fleet:
    """Return the fleet with each station's amperes counted at its voltage.

    Swapping and minimum powers are decided at nominal voltage, so such a station gains nothing.
    A limit that a plan has changed stays as it is.
    """
    fleet, sessions = system.fleet, system.fleet.sessions
    fixed = [
        *np.unique(sessions.station[sessions.min_power_kw > 0]),
        *(s.station for s in fleet.swaps),
    ]
    vm_pu = np.where(np.isin(np.arange(len(vm_pu)), fixed), vm_pu.clip(max=1), vm_pu)
    phase_kva, max_kw = np.array([(one.phase_kva, one.max_kw) for one in system.stations]).T
    is_nominal = fleet.station_max_kw == np.minimum(max_kw, 3 * phase_kva)
    total_kw = np.where(is_nominal, np.minimum(max_kw, 3 * phase_kva * vm_pu), fleet.station_max_kw)
    phase_kva = np.where(np.isinf(fleet.station_phase_kva), np.inf, phase_kva * vm_pu)
    return replace(fleet, station_max_kw=total_kw, station_phase_kva=phase_kva)


def planned_limits(system: System) -> Limits:
    """Return the limits with the stations' currents a little lower, for an optimiser.

    An optimiser ends slightly beyond a limit that is not linear. The verdict tolerates that, but a
    station would withhold the excess, and in the last hours it could not be made up.
    """
    limits, share = system.limits, 1 - _MARGIN * (not system.network.is_single_bus)
    return replace(limits, max_station_a=tuple(share * most_a for most_a in limits.max_station_a))


def highest_pu(system: System) -> Floats:
    """Return the voltage for a planner that keeps the real currents through the power flow."""
    is_managed = np.flatnonzero(np.isfinite(system.limits.max_station_a))
    rises = np.isin(np.arange(len(system.stations)), is_managed) & (
        not system.network.is_single_bus
    )
    return np.where(rises, HIGHEST_PU, 1.0)
