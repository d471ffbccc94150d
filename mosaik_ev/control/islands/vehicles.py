"""What each vehicle offers an island."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.control.urgency import laxity_h
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.battery import Values
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW, held_at, power_floors_kw
from mosaik_ev.devices.vehicles.charging import Rule, charging_to
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.zones import follows_island
from mosaik_ev.scenario.model import Scenario

_NOISE_KWH = 1e-9


def may_delay(energy_kwh: Values, capacity_kwh: Values, delay_soc: Values) -> Bools:
    """Whether a driver agrees to wait."""
    return np.asarray(energy_kwh >= np.multiply(delay_soc, capacity_kwh) - _NOISE_KWH)


def by_urgency(sessions: Sessions, session: Ints, energy_kwh: Floats) -> Ints:
    """Return the order in which these sessions charge: by priority, then least laxity first."""
    goal_kwh = np.where(sessions.trip_kwh > 0, sessions.target_kwh, sessions.wanted_kwh)[session]
    missing_kwh = goal_kwh - energy_kwh
    due_h = sessions.declared_departure_h[session] - sessions.ready_hours[session]
    latest_start_h = laxity_h(sessions, session, missing_kwh, due_h)
    return np.lexsort((latest_start_h, missing_kwh <= _NOISE_KWH, -sessions.priority[session]))


@dataclass(frozen=True, eq=False)
class Offers:
    """The support that vehicles offer. Each array has a value for each slot of one step."""

    asked_kw: Floats  # what its strategy asks, within its charger's limits
    firm_kw: Floats  # the part of that which storage units may have to supply
    responds: Bools
    may_delay: Bools
    lowest_kw: Floats  # it discharges down to this, which is never positive
    highest_kw: Floats  # and charges up to this from a surplus
    floors_kw: Floats  # rows of the least power at which it charges, and discharges
    follows: Bools  # its charger can form the island's grid, and so has no such minimum
    turn: Ints  # the rows in the order in which they charge

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        now: StepContext,
        asked_kw: Floats,
        firm: Rule,
        responds: Bools,
    ) -> "Offers":
        """Return the offers of this step's vehicles."""
        fleet, sessions, session = scenario.fleet, scenario.fleet.sessions, now.session

        def term(name: str) -> Floats:
            return np.array([getattr(terms, name) for terms in scenario.fleets])[
                sessions.fleet[session]
            ]

        capacity_kwh = sessions.capacity_kwh[session]
        follows = follows_island(scenario, session, now.zone[sessions.bus[session]] > MAIN_GRID)
        floors_kw = np.array(power_floors_kw(fleet, now.slot)) * ~follows
        asked = now.batteries.deliver(now.step, *held_at(fleet, now.slot, asked_kw, follows))
        emptying = now.batteries.deliver(now.step, np.full(len(session), -1e12))
        filling = now.batteries.deliver(now.step, charging_to(fleet, sessions.wanted_kwh))
        floor_kwh = term("island_discharge_soc") * capacity_kwh
        spare_kwh = (emptying.before_kwh - fleet.slots.drain_kwh[now.slot] - floor_kwh).clip(0)
        lowest_kw = np.maximum(
            sessions.plug_kw(-spare_kwh, fleet.step_hours, session), emptying.power_kw
        )
        # A charger stops by itself when its battery is empty, but not at the island's floor.
        lowest_kw *= lowest_kw < np.maximum(-floors_kw[1], emptying.power_kw) + ROUNDING_KW
        agrees = may_delay(asked.before_kwh, capacity_kwh, term("island_delay_soc"))
        firm_kw = np.minimum(asked.power_kw, firm(now.slot, asked.before_kwh))
        return cls(
            *(asked.power_kw, firm_kw, responds, responds & agrees, lowest_kw, filling.power_kw),
            floors_kw=floors_kw,
            follows=follows,
            turn=by_urgency(sessions, session, asked.before_kwh),
        )
