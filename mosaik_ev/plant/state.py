"""Everything that the plant remembers from one step to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.records import Immutable
from mosaik_ev.plant.codec import SavedStates
from mosaik_ev.scenario.demand_charge import DemandState
from mosaik_ev.scenario.model import System


@dataclass(frozen=True, eq=False)
class State(Immutable):
    """The plant as `step` begins. Its arrays are never changed.

    It can be pickled. Apart from `memory`, it can also be written as JSON by `plant.codec`.
    """

    step: int
    vehicle_kwh: Floats  # by session number; of a session that is over, its energy at departure
    done_h: Floats  # by session number: when it gave up its point at a station that swaps, or inf
    units: SavedStates
    demand: DemandState
    positions: Floats | None = None  # of the network's controllers; None is as the horizon begins
    memory: Any = None  # of controllers that only pandapower knows

    @classmethod
    def initial(cls, scenario: System) -> "State":
        sessions = scenario.fleet.sessions
        count = sessions.number.max(initial=-1) + 1
        vehicle_kwh, done_h = np.zeros(count), np.full(count, np.inf)
        vehicle_kwh[sessions.number], done_h[sessions.number] = sessions.start_kwh, sessions.done_h
        return cls(0, vehicle_kwh, done_h, scenario.units.initial, scenario.prices.demand.initial)
