"""The vehicles' batteries as one table for the kernels, with the limits of `model/vehicles.py`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.shortage import LEAST_NEED_KWH
from mosaik_ev.devices.vehicles.fleet_run import reachable_kwh
from mosaik_ev.optimization.model.mode_rules import ModeRules
from mosaik_ev.optimization.model.rounding import owners, slots_of
from mosaik_ev.optimization.model.whole_plans import Slots
from mosaik_ev.optimization.model.zoning import Zoning
from mosaik_ev.optimization.pools.cheapest import (
    CLOSED,
    NO_EMPTIER,
    OPEN,
    Chains,
    Offers,
    cheapest_plans,
)
from mosaik_ev.optimization.problem import Problem, end_energy_kwh, energy_band_kwh, need_from_kwh

TARGET, KEEP = range(2)  # the rows of `levels_kwh`
_ROUNDING_KWH = 5e-8


@dataclass(frozen=True, eq=False)
class Schedule:
    gain_kwh: Floats  # per slot
    start_kwh: Floats  # per battery


@dataclass(frozen=True, eq=False)
class Batteries:
    """A battery's slots are adjacent, in the order in which it passes through them."""

    chains: Chains
    slots: Slots
    # Per slot
    slot: Ints  # its row in the fleet's slots
    session: Ints
    step: Ints
    square: Floats  # the wear per kW squared
    floor_kwh: Floats  # which no shortage lowers
    ceiling_kwh: Floats
    levels_kwh: Floats  # the target, and the energy to keep; 0 where there is none
    need_kwh: Floats  # of which a driver may miss a share
    attainable_kwh: Floats  # finite where an outage, dimming or a queue puts a level out of reach

    def __len__(self) -> int:
        return len(self.chains.ending)

    @cached_property
    def battery(self) -> Ints:
        """Per slot, its battery."""
        return np.repeat(np.arange(len(self)), np.diff(self.chains.edges))

    @cached_property
    def rated_kw(self) -> Floats:
        """Per slot, its battery's highest power limit."""
        most_kw = np.maximum(self.slots.charge_kw, self.slots.discharge_kw).clip(1e-3)
        return np.asarray(np.maximum.reduceat(most_kw, self.chains.edges[:-1])[self.battery])

    def select(self, rows: Ints) -> Self:
        """Keep these batteries, in this order."""
        count = np.diff(self.chains.edges)[rows]
        edges = np.r_[0, np.cumsum(count)]
        own = np.arange(edges[-1]) + np.repeat(self.chains.edges[rows] - edges[:-1], count)
        names = [name for name in self.__dataclass_fields__ if name not in ("chains", "slots")]
        return replace(
            self,
            chains=self.chains.select(rows, edges),
            slots=Slots(*(part[own] for part in self.slots)),
            **{name: np.ascontiguousarray(getattr(self, name)[..., own]) for name in names},
        )

    def offers(self, buy: Floats, sell: Floats, wear_weight: Floats | float) -> Offers:
        """Return these prices per slot, with every level required as far as it is attainable."""
        none, floor_kwh = np.zeros(len(buy)), self.floor_for(self.levels_kwh)
        limits = floor_kwh, self.ceiling_kwh, self.levels_kwh, np.zeros(self.levels_kwh.shape)
        return Offers(buy, sell, wear_weight * self.square, none, none, *limits)

    def floor_for(self, levels_kwh: Floats) -> Floats:
        """Return the least energy per slot if these levels are required where attainable."""
        required_kwh = np.minimum(levels_kwh.max(axis=0), self.attainable_kwh)
        return np.asarray(np.maximum(self.floor_kwh, required_kwh))

    def cheapest(self, offers: Offers) -> tuple[Schedule, Floats]:
        """Return the cheapest plans, and for each battery a cost that no plan is below."""
        found, cost = Schedule(np.empty(len(self.slot)), np.empty(len(self))), np.empty(len(self))
        cheapest_plans(self.chains, self.slots, offers, found.gain_kwh, found.start_kwh, cost)
        return found, cost

    def plan_again(self, first: int, end: int, offers: Offers, schedule: Schedule) -> Floats:
        """Put the cheapest plans of these batteries into `schedule`, and return their power."""
        edges, start_kwh = self.chains.edges[first : end + 1], schedule.start_kwh[first:end]
        chains, own = self.chains.select(slice(first, end), edges), slice(edges[0], edges[-1])
        cost = np.empty(end - first)
        cheapest_plans(chains, self.slots, offers, schedule.gain_kwh, start_kwh, cost)
        return self.power_kw(schedule.gain_kwh[own], own)

    def power_kw(self, gain_kwh: Floats, own: slice = slice(None)) -> Floats:
        per_kw = self.slots.gain_kwh_per_kw[own], self.slots.drop_kwh_per_kw[own]
        return gain_kwh / np.where(gain_kwh > 0, *per_kw)

    def gain_kwh(self, power_kw: Floats) -> Floats:
        slots = self.slots
        return power_kw * np.where(power_kw > 0, slots.gain_kwh_per_kw, slots.drop_kwh_per_kw)

    def after_kwh(self, schedule: Schedule) -> Floats:
        """Return the energy after each slot, before any trip."""
        trip_kwh = self.slots.trip_kwh
        return self.running(schedule.gain_kwh - trip_kwh, schedule.start_kwh) + trip_kwh

    def running(self, per_slot: Floats, first: Floats) -> Floats:
        """Add up a value through each battery's slots, beginning with a value per battery."""
        total = np.cumsum(per_slot)
        return np.asarray(
            total + (first - (total - per_slot)[self.chains.edges[:-1]])[self.battery]
        )


def list_batteries(problem: Problem, zoning: Zoning, left_out: Bools) -> Batteries:
    """Return the batteries that can make their trips, and have no session that is `left_out`."""
    every, is_chain = _all_batteries(problem, zoning)
    edges, none = every.chains.edges[:-1], np.zeros(len(every.slot))
    free, wishes = every.offers(none, none, 0.0), (every.levels_kwh > 0).astype(float)
    fullest, cost = every.cheapest(free._replace(floor_kwh=every.floor_kwh, level_prices=wishes))
    after_kwh = every.after_kwh(fullest)
    is_short = after_kwh < every.levels_kwh.max(axis=0) - _ROUNDING_KWH
    every = replace(every, attainable_kwh=np.where(is_short, after_kwh - _ROUNDING_KWH, np.inf))
    owner = owners(problem.fleet)
    is_left_out = np.isin(owner, owner[left_out])[every.session[edges]]
    return every.select(np.flatnonzero(is_chain & ~is_left_out & np.isfinite(cost)))


def _all_batteries(problem: Problem, zoning: Zoning) -> tuple[Batteries, Bools]:
    """Also return which batteries pass through their sessions in one line, at one priority."""
    fleet, sessions, slots = problem.fleet, problem.fleet.sessions, problem.fleet.slots
    owner, is_wrapped = owners(fleet), sessions.wraps_from[sessions.battery] >= 0
    slot = np.lexsort((is_wrapped[slots.session], owner[slots.session]))
    session, step = slots.session[slot], slots.step[slot]
    edges = np.flatnonzero(np.diff(owner[session], prepend=-1, append=-1))
    first, last = session[edges[:-1]], session[edges[1:] - 1]
    earlier = np.maximum(sessions.previous, sessions.wraps_from)
    leaves = slots.last[session] == slot
    is_cycle = earlier[first] == last
    follows = np.roll(session, -1)
    follows[edges[1:] - 1] = np.where(is_cycle, first, -1)
    goes_on = leaves & (follows >= 0)
    strays = (earlier[follows] != session) | (
        sessions.priority[follows] != sessions.priority[session]
    )
    is_chain = ~np.logical_or.reduceat(goes_on & strays, edges[:-1])
    is_chain &= is_cycle | (earlier[first] < 0)

    is_live = zoning.live[slots.step, sessions.bus[slots.session]]
    limits = slots_of(ModeRules(fleet), slots.charge_kw * is_live, slots.discharge_kw * is_live)
    least_kwh, most_kwh = energy_band_kwh(sessions)
    trip_kwh = sessions.trip_kwh[session] * leaves
    floor_kwh = np.maximum(
        (least_kwh * (sessions.max_discharge_kw > 0))[session],
        (trip_kwh + sessions.stranded_below_kwh[session]) * (trip_kwh > 0),
    )
    ceiling_kwh = np.minimum(
        most_kwh[session], np.where(goes_on, most_kwh[follows] + trip_kwh, np.inf)
    )

    levels_kwh = np.minimum([sessions.target_kwh, end_energy_kwh(sessions)], reachable_kwh(fleet))
    need_kwh = levels_kwh[TARGET] - need_from_kwh(sessions)
    may_be_drained = zoning.islanded.any() and not np.ptp(sessions.priority)
    need_kwh = np.where(need_kwh > LEAST_NEED_KWH, need_kwh, levels_kwh[TARGET] * may_be_drained)
    need_kwh = need_kwh[session] * leaves
    levels_kwh = np.ascontiguousarray(levels_kwh[:, session] * leaves)
    # A driver who needs no energy is discharged only where there are islands, as in `add_drivers`.
    floor_kwh = np.maximum(floor_kwh, levels_kwh[TARGET] * (need_kwh == 0))

    ending = np.where(
        is_cycle, np.where(sessions.min_power_kw[first] > 0, NO_EMPTIER, CLOSED), OPEN
    )
    end = edges[1:] - 1
    back_kwh = np.where(ending == CLOSED, floor_kwh[end] - trip_kwh[end], 0)
    chains = Chains(
        edges,
        np.where(is_cycle, np.maximum(least_kwh[first], back_kwh), sessions.start_kwh[first]),
        np.where(is_cycle, ceiling_kwh[end] - trip_kwh[end], sessions.start_kwh[first]),
        ending,
    )
    square = problem.per_session("wear_cost_per_kw2_hour")[session] * fleet.step_hours
    own = Slots(*(part[slot] for part in limits))
    energies_kwh = floor_kwh, ceiling_kwh, levels_kwh, need_kwh, np.full(len(slot), np.inf)
    every = Batteries(chains, own, slot, session, step, square, *energies_kwh)
    # The kernel is quicker if it knows which energies are too low to be reached.
    falls_kwh = own.discharge_kw * own.drop_kwh_per_kw + trip_kwh
    lowest_kwh = every.running(-falls_kwh, chains.least_start_kwh) + trip_kwh
    return replace(every, floor_kwh=np.maximum(floor_kwh, lowest_kwh - 1e-9)), is_chain
