"""Which buses are connected to one another in a step, and which unit forms each island's grid."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.devices.units import UnitStates
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.topology import INTACT, MAIN_GRID, Topology, find_zones, live_buses
from mosaik_ev.scenario.model import System

FLEET = "fleet"


@dataclass(frozen=True)
class GridFormingUnit:
    """The unit that holds an island's voltage and balances its power."""

    zone: int
    kind: str  # the label of a kind of unit, or `FLEET`
    index: int  # among the units of that kind, or among the fleets
    bus: int

    def includes(self, sessions: Sessions, session: Ints) -> Bools:
        """Return which of these sessions are among its chargers, if it is a fleet."""
        is_own = (sessions.fleet[session] == self.index) & (sessions.bus[session] == self.bus)
        return np.asarray(is_own & (self.kind == FLEET))


@dataclass(frozen=True, eq=False)
class Layout:
    topology: Topology  # ready for a power flow
    zone: Ints  # per bus: 0 on the main grid, 1 and up in islands, -1 never connected
    forming_units: tuple[GridFormingUnit, ...]

    @property
    def live(self) -> Bools:
        return np.isin(
            self.zone, [MAIN_GRID, *(forming_unit.zone for forming_unit in self.forming_units)]
        )


@lru_cache(maxsize=256)
def supply(network: Network, topology: Topology) -> tuple[Bools, Bools]:
    """Return, per bus, whether it is energised and whether it is cut off from the main grid."""
    return live_buses(network, topology), find_zones(network, topology) > MAIN_GRID


def topology_at(scenario: System, step: int) -> Topology:
    """Return what the outages have switched in this step. No island is formed yet."""
    active = [outage for outage in scenario.outages if step in outage.steps]
    if not (active or scenario.off_grid):
        return INTACT
    return Topology(
        opened=frozenset().union(*(outage.opened for outage in active)),
        connected=not scenario.off_grid and all(outage.opened for outage in active),
        closed=frozenset().union(*(outage.closed for outage in active)),
    )


def follows_island(scenario: System, session: Ints, islanded: Bools) -> Bools:
    """Return which of these sessions' chargers run at any power, because they can form a grid.

    Such an inverter follows its island's load. Every other charger keeps its minimum power.
    """
    sessions = scenario.fleet.sessions
    forms_grid = np.array([terms.forms_grid for terms in scenario.fleets], dtype=bool)
    is_able = forms_grid[sessions.fleet[session]] & (sessions.max_discharge_kw[session] > 0)
    return np.asarray(islanded & is_able)


def lay_out(
    scenario: System, topology: Topology, states: UnitStates | None, on: Bools, able_sessions: Ints
) -> Layout:
    """Give each island its grid-forming unit. An island that has none is de-energised.

    The most suitable stationary unit is taken, or else a vehicle of a fleet that may form a grid.
    `on` says which units run. `able_sessions` are those that are plugged in and can discharge.
    """
    zone = find_zones(scenario.network, topology)
    candidates = [
        (kind.label, offer.row, int(kind.bus[offer.row]), offer.vm_pu)
        for kind, offer in scenario.units.grid_forming(states, on)
    ]
    if any(terms.forms_grid for terms in scenario.fleets):
        sessions = scenario.fleet.sessions
        places = zip(
            sessions.fleet[able_sessions].tolist(),
            sessions.bus[able_sessions].tolist(),
            strict=True,
        )
        candidates += [
            (FLEET, fleet, bus, 1.0)
            for fleet, bus in sorted(set(places))
            if scenario.fleets[fleet].forms_grid
        ]
    chosen = {
        zone[bus]: (GridFormingUnit(int(zone[bus]), kind, index, bus), vm_pu)
        for kind, index, bus, vm_pu in reversed(candidates)
    }
    islands = [chosen[number] for number in sorted(chosen) if number > MAIN_GRID]
    forming = tuple((forming_unit.bus, vm_pu) for forming_unit, vm_pu in islands)
    formed = replace(topology, idle_gens=scenario.units.idle_gens(on), forming=forming)
    return Layout(formed, zone, tuple(forming_unit for forming_unit, _ in islands))
