"""Rounds a relaxed plan to one that on/off and minimum-power chargers can follow.

Thousands of binaries are too many to branch on, so this is a Lagrangian relaxation (Geoffrion,
1974). At the relaxed program's dual prices each battery is a separate problem, which a dynamic
program solves. That gives integer plans, and a lower bound.

Costs are per column. They price in every constraint except a battery's own balance and needs.
"""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.charging import arrival_kwh
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.optimization.model import whole_plans
from mosaik_ev.optimization.model.mode_rules import ModeRules
from mosaik_ev.optimization.model.vehicles import Vehicles
from mosaik_ev.optimization.model.whole_plans import SAME, Slots, Terms

_LEVELS = 1000


class Rounding:
    def __init__(
        self,
        rules: ModeRules,
        vehicles: Vehicles,
        relaxed: Floats,
        cost: Floats,
        upper: Floats,
        reach: Floats,
    ) -> None:
        """The arrays are per column. A battery's required energy is capped at that in `reach`."""
        self._reach = reach
        self._fleet = fleet = rules.fleet
        self._vehicles, self._relaxed, self._cost = vehicles, relaxed, cost
        self._prices = vehicles.both_ways(cost)
        self._slots = slots_of(rules, *vehicles.both_ways(upper))
        self._batteries = batteries(fleet)

    def point(self, chosen: Bools, penalty: float) -> Floats:
        """Return the relaxed point, with an integer plan for each battery with a `chosen` slot.

        The rounding error that accumulates in each step costs `penalty` typical prices per
        charger's power, which keeps the fleet's total near the relaxed one.
        """
        vehicles, slots = self._vehicles, self._fleet.slots
        point, relaxed_kw = self._relaxed.copy(), vehicles.power_kw(self._relaxed)
        error_kw = np.zeros(self._fleet.steps)
        for slot in self._batteries:
            if not chosen[slot].any():
                continue
            step, session = slots.step[slot], slots.session[slot]
            plan = self._best_plan(slot, relaxed_kw[slot] - error_kw[step], penalty)
            power_kw, before_kwh, point[self._energy(slot)] = plan
            opens, giving = slots.first[session] == slot, vehicles.discharge_of[slot] >= 0
            discharge = vehicles.discharge.columns[vehicles.discharge_of[slot[giving]]]
            point[vehicles.start.columns[session[opens]]] = before_kwh[opens]
            point[vehicles.charge.columns[slot]] = power_kw.clip(0)
            point[discharge] = (-power_kw[giving]).clip(0)
            np.add.at(error_kw, step, power_kw - relaxed_kw[slot])
        return point

    def least_cost(self) -> float:
        """Return what the on/off chargers' integer optima cost beyond their relaxed plans."""
        vehicles, slots, relaxed = self._vehicles, self._fleet.slots, self._relaxed
        on_off = self._slots.least_charge_kw >= slots.charge_kw
        on_off &= self._slots.least_discharge_kw >= slots.discharge_kw
        relaxed_cost = (self._prices * vehicles.both_ways(relaxed)).sum(axis=0)
        total = 0.0
        for slot in self._batteries:
            session, energy = self._fleet.slots.session[slot], self._energy(slot)
            start, terms = vehicles.start.take(session), self._terms(slot)
            start_kwh = start.upper[0]
            if self._is_cycle(slot) and (turn := self._turn(slot, terms.required_kwh)):
                slot, terms, start_kwh = self._turned(slot, terms, turn)
            elif start.lower[0] < start_kwh:
                continue
            fuller_is_better = min(terms.charge_price.min(), -terms.energy_price.max()) > -1e-9
            start_is_free = not self._cost[start.columns[start.lower < start.upper]].any()
            if on_off[slot].all() and fuller_is_better and start_is_free:
                whole = whole_plans.least_cost(self._own(slot), terms, start_kwh)
                part = relaxed_cost[slot].sum() + self._cost[energy] @ relaxed[energy]
                total += max(whole - part, 0)
        return total

    def _best_plan(self, slot: Ints, wished_kw: Floats, penalty: float) -> Floats:
        session, terms, turn = self._fleet.slots.session[slot], self._terms(slot), 0
        start_kwh = self._relaxed[self._vehicles.start.columns[session[0]]]
        if self._is_cycle(slot):
            if turn := self._turn(slot, self._relaxed[self._energy(slot)]):
                slot, terms, start_kwh = self._turned(slot, terms, turn)
            else:
                back_kwh = start_kwh + self._slots.trip_kwh[slot[-1]] - SAME / 10
                terms.required_kwh[-1] = max(terms.required_kwh[-1], back_kwh)
        weights = penalty / self._fleet.sessions.max_charge_kw[
            self._fleet.slots.session[slot]
        ].clip(SAME)
        plan = whole_plans.best_plan(
            self._own(slot), terms, start_kwh, np.roll(wished_kw, -turn), weights, _LEVELS, False
        )
        return np.roll(plan, turn, axis=1)

    def _is_cycle(self, slot: Ints) -> bool:
        first, last = self._fleet.slots.session[slot[[0, -1]]]
        return bool(self._fleet.sessions.wraps_from[first] == last)

    def _turn(self, slot: Ints, energy_kwh: Floats) -> int:
        """How many slots pass until the battery is full; 0 if it never is."""
        full = energy_kwh > self._slots.full_kwh[slot] - SAME
        return int(full.argmax()) + 1 if full.any() else 0

    def _turned(self, slot: Ints, terms: Terms, turn: int) -> tuple[Ints, Terms, float]:
        """Rotate a cycle to run from full to full, since whole steps close no other exactly."""
        slot, terms = np.roll(slot, -turn), Terms(*(np.roll(part, -turn) for part in terms))
        full_kwh = self._slots.full_kwh[slot[-1]]
        terms.required_kwh[-1] = full_kwh - SAME / 10
        left_kwh = arrival_kwh(self._fleet, self._fleet.slots.session[slot[-1:]], full_kwh)[0]
        return slot, terms, left_kwh if self._slots.trip_kwh[slot[-1]] else full_kwh

    def _terms(self, slot: Ints) -> Terms:
        sessions, slots = self._fleet.sessions, self._fleet.slots
        session, energy = slots.session[slot], self._energy(slot)
        needs_kwh = [
            sessions.target_kwh[session],
            sessions.keep_kwh[session] * ~np.isin(session, sessions.wraps_from[session]),
            (sessions.trip_kwh + sessions.stranded_below_kwh)[session]
            * (sessions.trip_kwh[session] > 0),
        ]
        leaves = slots.last[session] == slot
        required_kwh = np.where(leaves, np.max(needs_kwh, axis=0), sessions.min_kwh[session])
        required_kwh = np.minimum(required_kwh, self._reach[energy]) - SAME / 10
        charge_price, discharge_price = np.ascontiguousarray(self._prices[:, slot])
        return Terms(charge_price, discharge_price, self._cost[energy], required_kwh)

    def _own(self, slot: Ints) -> Slots:
        return Slots(*(values[slot] for values in self._slots))

    def _energy(self, slot: Ints) -> Ints:
        return self._vehicles.energy.columns[self._vehicles.energy_of[slot]]


def owners(fleet: Fleet) -> Ints:
    """Return a number that the sessions of one battery share, also across a cycle's end."""
    sessions = fleet.sessions
    wraps_from = sessions.wraps_from[sessions.battery]
    return np.where(wraps_from >= 0, sessions.battery[wraps_from], sessions.battery)


def batteries(fleet: Fleet) -> list[Ints]:
    """Return the slots of each battery whose charger has a minimum power, in order of time."""
    sessions = fleet.sessions
    wraps_from, owner = sessions.wraps_from[sessions.battery], owners(fleet)[fleet.slots.session]
    slot = np.flatnonzero(sessions.min_power_kw[fleet.slots.session] > 0)
    slot = slot[np.lexsort((wraps_from[fleet.slots.session[slot]] >= 0, owner[slot]))]
    return np.split(slot, 1 + np.flatnonzero(np.diff(owner[slot])))


def slots_of(rules: ModeRules, charge_kw: Floats, discharge_kw: Floats) -> Slots:
    fleet, sessions, session = rules.fleet, rules.fleet.sessions, rules.fleet.slots.session
    return Slots(
        charge_kw=charge_kw,
        discharge_kw=discharge_kw,
        least_charge_kw=rules.floors_kw[0],
        least_discharge_kw=rules.floors_kw[1],
        taper_kw=rules.taper[0],
        taper_kw_per_kwh=rules.taper[1],
        gain_kwh_per_kw=sessions.stored_kwh(1.0, fleet.step_hours, session),
        drop_kwh_per_kw=-sessions.stored_kwh(-1.0, fleet.step_hours, session),
        drain_kwh=fleet.slots.drain_kwh,
        full_kwh=sessions.max_kwh[session],
        target_kwh=sessions.target_kwh[session],
        empty_kwh=sessions.min_kwh[session],
        trip_kwh=sessions.trip_kwh[session]
        * (fleet.slots.last[session] == np.arange(len(session))),
        stranded_below_kwh=sessions.stranded_below_kwh[session],
    )
