"""What an optimiser is given."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import System
from mosaik_ev.scenario.station_limits import fleet_at, highest_pu, planned_limits


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(System):
    """What is to be planned. Step 0 is now, and its series and outages are taken as certain."""

    @classmethod
    def of(cls, forecast: System, state: State | None = None, steps: range | None = None) -> Self:
        """Return the problem of planning `steps` of a scenario or forecast from `state`.

        By default that is the whole horizon, from its start. Unannounced outages are left out.
        """
        known = tuple(outage for outage in forecast.outages if outage.announced)
        whole = replace(cls(**forecast.parts()), outages=known)
        if whole.manages_currents:  # the table of limits has their real currents
            fleet = fleet_at(whole, highest_pu(whole))
            whole = replace(whole, fleet=fleet, limits=planned_limits(whole))
        if state is None and steps is None:
            return whole
        steps = range(whole.clock.steps) if steps is None else steps
        return window(whole, state or State.initial(whole), steps)

    def wants(self, objective: str) -> bool:
        """Whether an objective is minimised or capped."""
        return any(objective in weights for weights in [*self.dispatch.stages, self.dispatch.caps])


def is_linked(sessions: Sessions) -> Bools:
    """Return the sessions whose initial energy follows from an earlier session's plan."""
    return (sessions.previous >= 0) | (sessions.wraps_from >= 0)


def need_from_kwh(sessions: Sessions) -> Floats:
    """Return the energy from which each driver's need counts. A shortage takes a share of it."""
    return np.asarray(np.maximum(sessions.start_kwh * ~is_linked(sessions), sessions.min_kwh))


def end_energy_kwh(sessions: Sessions) -> Floats:
    """Return each session's `keep_kwh`, or 0 where a cycle ties its end to the start instead."""
    return sessions.keep_kwh * ~np.isin(np.arange(len(sessions)), sessions.wraps_from)


def energy_band_kwh(sessions: Sessions) -> tuple[Floats, Floats]:
    """Return each session's least and most energy. A given initial energy widens its band."""
    linked = is_linked(sessions)
    least_kwh = np.where(linked, sessions.min_kwh, np.minimum(sessions.min_kwh, sessions.start_kwh))
    most_kwh = np.where(linked, sessions.max_kwh, np.maximum(sessions.max_kwh, sessions.start_kwh))
    return least_kwh, most_kwh
