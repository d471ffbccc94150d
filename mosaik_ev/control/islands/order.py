"""The order in which an island's devices meet a deficit, and take a surplus."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.control.islands.vehicles import Offers
from mosaik_ev.control.redispatch.variables import Levers, Rung, UnitOffers
from mosaik_ev.control.step_context import Situation, UnitRequest
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.shortage import Need, weights
from mosaik_ev.devices.flexibility import Resource
from mosaik_ev.plant.zones import FLEET, GridFormingUnit
from mosaik_ev.scenario.model import Scenario

# What a kW of each kind of support weighs where voltages or lines decide who can give it.
# Drivers who are willing give way before any load, because they have agreed to it and are paid.
STORAGE, DELAY, DISCHARGE = 3.0, 10.0, 30.0
_SHED = weights({Need.ORDINARY_LOAD, Need.CRITICAL_LOAD}, least=1e3, ratio=1e3)
ORDINARY, CRITICAL = _SHED[Need.ORDINARY_LOAD], _SHED[Need.CRITICAL_LOAD]
GIVEN = 10 * ORDINARY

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

    @property
    def follows(self) -> Bools:
        """Which units start from their request, because whoever made it knew of the island."""
        is_open = np.isnan(self.asked.command.power_kw)
        return np.where(is_open, not self.now.surprise, self.asked.islands != "rule")

    @property
    def is_fixed(self) -> Bools:
        """Which units a given schedule holds."""
        return np.isfinite(self.asked.command.power_kw) & (self.asked.islands == "given")

    @property
    def is_foreseen(self) -> bool:
        return self.asked.islands != "rule" or not self.now.surprise

    def base(self, on: Bools) -> Floats:
        """Where the levers stand before any support."""
        levers, request, offers = self.levers, self.request, self.offers
        values = np.ones(len(levers.bus))
        units, now = self.scenario.units, self.now
        alone_kw = units.left_alone_kw(now.step, now.state.units)
        wanted_kw = np.where(self.follows, request.command.power_kw, alone_kw)
        least_kw, most_kw = units.range_kw(now.step, now.state.units, on, now.zone > 0)
        values[levers.units] = wanted_kw.clip(least_kw, most_kw)
        # A generator keeps to its ramp until nothing else can take the surplus.
        rows, ramped_kw = UnitOffers(now, on).of(Resource.FUEL, 1)
        values[rows] = np.maximum(values[rows], ramped_kw)
        lowest_kw = np.where(offers.responds, offers.lowest_kw * self.is_foreseen, -np.inf)
        values[levers.vehicles] = np.maximum(offers.asked_kw, lowest_kw)
        if self.asked.islands != "rule":
            # A plan knows the vehicles that do not respond only as ordinary load.
            deaf = levers.vehicles[~offers.responds & (self.asked.islands == "plan")]
            deaf_kw = np.bincount(levers.bus[deaf], values[deaf], len(levers.ordinary)).clip(0)
            share = _served(levers.kw[levers.ordinary] + deaf_kw, request.shed_ordinary_kw)
            values[levers.ordinary] = share
            values[deaf] *= share[levers.bus[deaf]]
            values[levers.critical] = _served(levers.kw[levers.critical], request.shed_critical_kw)
        return values

    def rungs(
        self, on: Bools, base: Floats, former: GridFormingUnit
    ) -> tuple[list[Rung], list[Rung]]:
        """The ways to meet a deficit and to take a surplus, each in its order of use."""
        levers, offers, vehicles = self.levers, self.offers, self.levers.vehicles
        inside = self.now.zone[levers.bus] == former.zone
        free = inside & ~self._fixed(former)
        given = self.asked.islands == "given"
        responds = offers.responds | (given & self.forms(former))
        # Each lever's value at its least consumption, and at its most.
        lowest, highest = np.zeros(len(base)), np.ones(len(base))
        lowest[vehicles], highest[vehicles] = offers.lowest_kw, offers.highest_kw
        lowest[levers.feed_in], highest[levers.feed_in] = 1, 0
        rest, unshed = np.zeros(len(base)), base.copy()
        unshed[levers.ordinary] = unshed[levers.critical] = 1
        of_units = UnitOffers(self.now, on)

        def rung(lever: Ints, target: Floats, weight: float, usable: Bools = free) -> Rung:
            return Rung(lever[usable[lever]], target[lever[usable[lever]]], weight)

        def offered(
            resource: Resource, direction: int, others: Ints = vehicles[:0], target: Floats = rest
        ) -> tuple[Ints, Floats]:
            """The units that offer a resource, with `others` that move along with them."""
            (rows, target_kw), target = of_units.of(resource, direction), target.copy()
            target[rows] = target_kw
            return np.r_[rows, others], target

        feeds = levers.kw[levers.feed_in] < 0
        # The network's own storages may be charging; they are then ordinary load.
        deaf = vehicles[~offers.may_delay & (not given)]
        ordinary = offered(Resource.LOAD, -1, np.r_[levers.ordinary, deaf, levers.feed_in[~feeds]])
        (merit, full), (_, ramped) = offered(Resource.FUEL, -1), offered(Resource.FUEL, 1)
        rank = np.linspace(1, 2, len(merit))
        scheduled = np.r_[vehicles, levers.units[self.scenario.units.shifts_load]]
        sheds = bool((base[levers.ordinary][inside[levers.ordinary]] < 1).any())
        deficit = [
            rung(*offered(Resource.RENEWABLE, -1, levers.feed_in[feeds], lowest), 0.5),
            *(rung(unit, full, weight) for unit, weight in zip(merit[:, None], rank, strict=True)),
            Rung(vehicles[inside[vehicles]], offers.firm_kw.clip(0)[inside[vehicles]], 2.5),
            # A plan that sheds load has other uses for what is left in the batteries.
            *([rung(*ordinary, ORDINARY)] if sheds else []),
            rung(*offered(Resource.STORED, -1), STORAGE),
            rung(vehicles[offers.may_delay], rest, DELAY),
            rung(
                vehicles[responds & (offers.may_delay | (base[vehicles] <= 0))], lowest, DISCHARGE
            ),
        ]
        shedding = [
            rung(*ordinary, ORDINARY),
            rung(scheduled, rest, GIVEN, inside),
            rung(levers.critical, rest, CRITICAL),
        ]
        deficit += sorted(shedding, key=lambda each: each.weight)
        surplus = [
            rung(levers.critical, unshed, 0.5),
            rung(*offered(Resource.LOAD, 1, np.r_[levers.ordinary, vehicles], unshed), 0.5),
            *(rung(unit, ramped, 0.5) for unit in merit[::-1, None]),
            rung(*offered(Resource.STORED, 1), 1.0),
            rung(vehicles[responds], rest if self.is_foreseen else highest, 2.0),
            rung(*offered(Resource.RENEWABLE, 1, levers.feed_in[feeds], highest), 4.0, inside),
            rung(vehicles[responds], highest, 5.0),
            rung(*offered(Resource.RAMP, 1), 6.0, inside),
            rung(scheduled, rest, GIVEN, inside),
        ]
        return deficit, surplus

    def forms(self, former: GridFormingUnit) -> Bools:
        """Which of the step's vehicles form this island's grid."""
        stays, stay = self.scenario.fleet.stays, self.now.stay
        here = (stays.fleet[stay] == former.index) & (stays.bus[stay] == former.bus)
        return np.asarray(here & (former.kind == FLEET))

    def _fixed(self, former: GridFormingUnit) -> Bools:
        """The levers that a given schedule holds. A forming unit has no such choice."""
        fixed = np.zeros(len(self.levers.bus), dtype=bool)
        fixed[self.levers.units] = self.is_fixed
        if former.kind != FLEET:
            fixed[self.scenario.units.row_of(former.kind, former.index)] = False
        return fixed


def _served(load_kw: Floats, shed_kw: Floats | None) -> Floats:
    if shed_kw is None:
        return np.ones(len(load_kw))
    real = (shed_kw > _SHED_NOISE_KW + _SHED_NOISE_SHARE * load_kw) & (load_kw > 0)
    return np.where(real, 1 - shed_kw / load_kw.clip(_SHED_NOISE_KW), 1.0).clip(0, 1)
