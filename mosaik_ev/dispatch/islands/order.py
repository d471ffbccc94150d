"""The order in which an island's devices meet a deficit, and take a surplus."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.dispatch.correction.levers import Levers, Rung
from mosaik_ev.dispatch.islands.vehicles import Offers
from mosaik_ev.dispatch.situation import Situation, UnitRequest
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.zones import Former

STORAGE, DELAY, DISCHARGE, ORDINARY, GIVEN, CRITICAL = 3.0, 10.0, 30.0, 1e3, 1e4, 1e6
"""What a kW of each kind of support weighs where voltages or lines decide who can give it."""

_SHED_NOISE_KW = 1e-4
_SHED_NOISE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Order:
    """For the islands of one step. `asked` is the strategy's own; `request` has no gaps."""

    scenario: Scenario
    now: Situation
    levers: Levers
    offers: Offers
    asked: UnitRequest
    request: UnitRequest

    def follows(self, asked_kw: Floats) -> Bools:
        """Which units start from their request, because whoever made it knew of the island."""
        return np.where(np.isnan(asked_kw), not self.now.surprise, self.asked.islands != "rule")

    def is_fixed(self, asked_kw: Floats) -> Bools:
        return np.isfinite(asked_kw) & (self.asked.islands == "given")

    @property
    def is_foreseen(self) -> bool:
        return self.asked.islands != "rule" or not self.now.surprise

    def merit_order(self) -> list[int]:
        """The generators, by what a kWh costs at full output."""
        units = self.scenario.generators
        cost = [u.running_cost_per_hour(u.max_kw) / max(u.max_kw, 1e-9) for u in units]
        return sorted(range(len(units)), key=lambda index: float(cost[index]))

    def base(self, on: Bools) -> Floats:
        """Where the levers stand before any support."""
        levers, request, offers = self.levers, self.request, self.offers
        values = np.ones(len(levers.bus))
        least_kw, most_kw = self._generator_range_kw(on)
        planned_kw = request.generator_kw * self.follows(self.asked.generator_kw)
        values[levers.generators] = planned_kw.clip(least_kw, most_kw)
        planned_kw = request.store_kw * self.follows(self.asked.store_kw)
        values[levers.stores] = planned_kw.clip(*self._store_range_kw())
        lowest_kw = np.where(offers.responds, offers.lowest_kw * self.is_foreseen, -np.inf)
        values[levers.vehicles] = np.maximum(offers.asked_kw, lowest_kw)
        cap_kw = np.inf if self.asked.islands == "rule" else request.renewable_kw.clip(0)
        values[levers.renewables] = np.minimum(self._available_kw(), cap_kw)
        if self.asked.islands != "rule":
            # A plan knows the vehicles that do not respond only as ordinary load.
            deaf = levers.vehicles[~offers.responds & (self.asked.islands == "plan")]
            deaf_kw = np.bincount(levers.bus[deaf], values[deaf], len(levers.ordinary)).clip(0)
            share = _served(levers.kw[levers.ordinary] + deaf_kw, request.shed_ordinary_kw)
            values[levers.ordinary] = share
            values[deaf] *= share[levers.bus[deaf]]
            values[levers.critical] = _served(levers.kw[levers.critical], request.shed_critical_kw)
        return values

    def rungs(self, on: Bools, base: Floats, former: Former) -> tuple[list[Rung], list[Rung]]:
        """The ways to meet a deficit and to take a surplus, each in its order of use."""
        levers, offers, vehicles = self.levers, self.offers, self.levers.vehicles
        inside = self.now.zone[levers.bus] == former.zone
        free = inside & ~self._fixed(former)
        given = self.asked.islands == "given"
        responds = offers.responds | (given & self.forms(former))
        # Each lever's value at its least consumption, and at its most.
        lowest, highest = np.zeros(len(base)), np.ones(len(base))
        highest[levers.generators], lowest[levers.generators] = self._generator_range_kw(on)
        lowest[levers.stores], highest[levers.stores] = self._store_range_kw()
        lowest[vehicles], highest[vehicles] = offers.lowest_kw, offers.highest_kw
        lowest[levers.renewables], highest[levers.renewables] = self._available_kw(), 0
        lowest[levers.feed_in], highest[levers.feed_in] = 1, 0
        rest, unshed = np.zeros(len(base)), base.copy()
        unshed[levers.ordinary] = unshed[levers.critical] = 1
        throttled = np.zeros(len(base))
        throttled[levers.generators] = on * [unit.min_kw for unit in self.scenario.generators]

        def rung(lever: Ints, target: Floats, weight: float, usable: Bools = free) -> Rung:
            return Rung(lever[usable[lever]], target[lever[usable[lever]]], weight)

        feeds = levers.kw[levers.feed_in] < 0
        green = np.r_[levers.renewables, levers.feed_in[feeds]]
        # The network's own storages may be charging; they are then ordinary load.
        deaf = vehicles[~offers.may_delay & (not given)]
        ordinary = np.r_[levers.ordinary, deaf, levers.feed_in[~feeds]]
        merit = levers.generators[self.merit_order()][:, None]
        rank = np.linspace(1, 2, len(merit))
        sheds = bool((base[levers.ordinary][inside[levers.ordinary]] < 1).any())
        deficit = [
            rung(green, lowest, 0.5),
            *(rung(unit, lowest, weight) for unit, weight in zip(merit, rank, strict=True)),
            Rung(vehicles[inside[vehicles]], offers.firm_kw.clip(0)[inside[vehicles]], 2.5),
            # A plan that sheds load has other uses for what is left in the batteries.
            *([rung(ordinary, rest, ORDINARY)] if sheds else []),
            rung(levers.stores, lowest, STORAGE),
            rung(vehicles[offers.may_delay], rest, DELAY),
            rung(
                vehicles[responds & (offers.may_delay | (base[vehicles] <= 0))], lowest, DISCHARGE
            ),
            rung(ordinary, rest, ORDINARY),
            rung(np.r_[vehicles, levers.stores], rest, GIVEN, inside),
            rung(levers.critical, rest, CRITICAL),
        ]
        surplus = [
            rung(levers.critical, unshed, 0.5),
            rung(np.r_[levers.ordinary, vehicles], unshed, 0.5),
            *(rung(unit, highest, 0.5) for unit in merit[::-1]),
            rung(levers.stores, highest, 1.0),
            rung(vehicles[responds], rest if self.is_foreseen else highest, 2.0),
            rung(green, highest, 4.0, inside),
            rung(vehicles[responds], highest, 5.0),
            rung(levers.generators, throttled, 6.0, inside),
            rung(np.r_[vehicles, levers.stores], rest, GIVEN, inside),
        ]
        return deficit, surplus

    def forms(self, former: Former) -> Bools:
        """Which of the step's vehicles form this island's grid."""
        stays, stay = self.scenario.fleet.stays, self.now.stay
        here = (stays.fleet[stay] == former.index) & (stays.bus[stay] == former.bus)
        return np.asarray(here & (former.kind == "fleet"))

    def _fixed(self, former: Former) -> Bools:
        """The levers that a given schedule holds. A forming unit has no such choice."""
        levers, asked = self.levers, self.asked
        fixed = np.zeros(len(levers.bus), dtype=bool)
        fixed[levers.generators] = self.is_fixed(asked.generator_kw)
        fixed[levers.stores] = self.is_fixed(asked.store_kw)
        fixed[levers.renewables] = self.is_fixed(asked.renewable_kw)
        if former.kind != "fleet":
            fixed[
                (levers.stores if former.kind == "store" else levers.generators)[former.index]
            ] = False
        return fixed

    def _generator_range_kw(self, on: Bools) -> tuple[Floats, Floats]:
        hours = self.scenario.clock.step_hours
        units = zip(self.scenario.generators, self.now.state.generators, strict=True)
        least_kw, most_kw = np.reshape(
            [unit.range_kw(now, hours) for unit, now in units], (-1, 2)
        ).T
        return least_kw * on, most_kw * on

    def _store_range_kw(self) -> tuple[Floats, Floats]:
        hours = self.scenario.clock.step_hours
        stores = zip(self.scenario.stores, self.now.state.stores, strict=True)
        ranges = [store.range_kw(now, hours, islanded=True) for store, now in stores]
        least_kw, most_kw = np.reshape(ranges, (-1, 2)).T
        return least_kw, most_kw

    def _available_kw(self) -> Floats:
        return np.array([unit.available_kw[self.now.step] for unit in self.scenario.renewables])


def _served(load_kw: Floats, shed_kw: Floats | None) -> Floats:
    if shed_kw is None:
        return np.ones(len(load_kw))
    real = (shed_kw > _SHED_NOISE_KW + _SHED_NOISE_SHARE * load_kw) & (load_kw > 0)
    return np.where(real, 1 - shed_kw / load_kw.clip(_SHED_NOISE_KW), 1.0).clip(0, 1)
