"""The merit order in which an island's devices cover a deficit or absorb a surplus."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.control.islands.vehicles import Offers
from mosaik_ev.control.redispatch.variables import Adjustment, ControlVariables, UnitOffers
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.shortage import Need, weights
from mosaik_ev.devices.flexibility import Resource
from mosaik_ev.plant.zones import FLEET, GridFormingUnit
from mosaik_ev.scenario.model import Scenario

# The cost per kW of each kind of support, used where voltage or loading limits restrict it.
# Willing drivers are used before any load is shed, because they have agreed and are paid.
CUSTOMERS_STORAGE, STORAGE, DELAY, DISCHARGE = 2.75, 3.0, 10.0, 30.0
_SHED = weights({Need.ORDINARY_LOAD, Need.CRITICAL_LOAD}, least=1e3, ratio=1e3)
ORDINARY, CRITICAL = _SHED[Need.ORDINARY_LOAD], _SHED[Need.CRITICAL_LOAD]
GIVEN = 10 * ORDINARY

_SHED_NOISE_KW = 1e-4
_SHED_NOISE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Order:
    """The merit order for the islands of one step.

    `asked` is what the strategy asked of the units. `request` is the same, with the open units
    filled in by their rules.
    """

    scenario: Scenario
    now: StepContext
    controls: ControlVariables
    offers: Offers
    asked: UnitRequest
    request: UnitRequest

    @property
    def follows(self) -> Bools:
        """Which units start from their requested power, because the request knew of the island."""
        is_open = np.isnan(self.asked.command.power_kw)
        return np.where(is_open, not self.now.unplanned, self.asked.islands != "rule")

    @property
    def is_fixed(self) -> Bools:
        """Which units have their power fixed by a given schedule."""
        return np.isfinite(self.asked.command.power_kw) & (self.asked.islands == "given")

    @property
    def is_foreseen(self) -> bool:
        return self.asked.islands != "rule" or not self.now.unplanned

    def stays_off(self, zone: int) -> bool:
        """Whether a plan de-energises an island that has no critical or unforeseen load."""
        asked, inside, controls = self.asked, self.now.zone == zone, self.controls
        off, shed_kw = asked.switched_off, asked.shed_ordinary_kw
        if asked.islands != "plan" or off is None or shed_kw is None or not off[inside].all():
            return False
        is_unforeseen = (controls.kw[controls.ordinary] > 0) & (shed_kw <= 0)
        return not (is_unforeseen | (controls.kw[controls.critical] > 0))[inside].any()

    def outdates_shedding(self, on: Bools, zone: int) -> bool:
        """Whether a unit runs in an island that the plan, when it shed load, did not count on."""
        units = self.scenario.units
        started = on & ~self.request.command.on & units.is_switched
        return self.asked.islands == "plan" and bool(
            (self.now.zone[units.bus[started]] == zone).any()
        )

    def base(self, on: Bools, sheds: bool = True) -> Floats:
        """Return the values of the control variables before any support.

        Without `sheds`, the load that the request sheds is served.
        """
        controls, request, offers = self.controls, self.request, self.offers
        values = np.ones(len(controls.bus))
        units, now = self.scenario.units, self.now
        alone_kw = units.left_alone_kw(now.step, now.state.units)
        wanted_kw = np.where(self.follows, request.command.power_kw, alone_kw)
        least_kw, most_kw = units.range_kw(now.step, now.state.units, on, now.zone > 0)
        values[controls.units] = wanted_kw.clip(least_kw, most_kw)
        # A generator keeps to its ramp until nothing else can take the surplus.
        rows, ramped_kw = UnitOffers(now, on).of(Resource.FUEL, 1)
        values[rows] = np.maximum(values[rows], ramped_kw)
        lowest_kw = np.where(offers.responds, offers.lowest_kw * self.is_foreseen, -np.inf)
        values[controls.vehicles] = np.maximum(offers.asked_kw, lowest_kw)
        if sheds and self.asked.islands != "rule":
            # A plan knows the vehicles that do not respond only as ordinary load.
            unresponsive = controls.vehicles[~offers.responds & (self.asked.islands == "plan")]
            unresponsive_kw = np.bincount(
                controls.bus[unresponsive], values[unresponsive], len(controls.ordinary)
            ).clip(0)
            share = _served(
                controls.kw[controls.ordinary] + unresponsive_kw, request.shed_ordinary_kw
            )
            values[controls.ordinary] = share
            values[unresponsive] *= share[controls.bus[unresponsive]]
            values[controls.critical] = _served(
                controls.kw[controls.critical], request.shed_critical_kw
            )
        return values

    def adjustments(
        self, on: Bools, requested: Floats, base: Floats, forming_unit: GridFormingUnit
    ) -> tuple[list[Adjustment], list[Adjustment]]:
        """Return the adjustments for a deficit and those for a surplus, each in merit order.

        They start from `base`, which may serve load that `requested` sheds.
        """
        controls, offers, vehicles = self.controls, self.offers, self.controls.vehicles
        inside = self.now.zone[controls.bus] == forming_unit.zone
        free = inside & ~self._fixed(forming_unit)
        given = self.asked.islands == "given"
        forms_grid = forming_unit.includes(self.scenario.fleet.sessions, self.now.session)
        responds = offers.responds | (given & forms_grid)
        # Each control variable's value at its lowest and at its highest consumption.
        lowest, highest = np.zeros(len(base)), np.ones(len(base))
        lowest[vehicles], highest[vehicles] = offers.lowest_kw, offers.highest_kw
        lowest[controls.feed_in], highest[controls.feed_in] = 1, 0
        rest, unshed = np.zeros(len(base)), base.copy()
        unshed[controls.ordinary] = unshed[controls.critical] = 1
        of_units = UnitOffers(self.now, on)

        def adjustment(
            control: Ints, target: Floats, weight: float, usable: Bools = free
        ) -> Adjustment:
            return Adjustment(control[usable[control]], target[control[usable[control]]], weight)

        def offered(
            resource: Resource, direction: int, others: Ints = vehicles[:0], target: Floats = rest
        ) -> tuple[Ints, Floats]:
            """The units that offer a resource, with `others` that move along with them."""
            (rows, target_kw), target = of_units.of(resource, direction), target.copy()
            target[rows] = target_kw
            return np.r_[rows, others], target

        feeds = controls.kw[controls.feed_in] < 0
        # The network's own storage units may be charging; they are then ordinary load.
        unresponsive = vehicles[~offers.may_delay & (not given)]
        ordinary = offered(
            Resource.LOAD, -1, np.r_[controls.ordinary, unresponsive, controls.feed_in[~feeds]]
        )
        (merit, full), (_, ramped) = offered(Resource.FUEL, -1), offered(Resource.FUEL, 1)
        rank = np.linspace(1, 2, len(merit))
        scheduled = np.r_[vehicles, controls.units[self.scenario.units.shifts_load]]
        customers = np.isin(np.arange(len(base)), controls.units[self.scenario.units.is_load])
        sheds = bool((requested[controls.ordinary][inside[controls.ordinary]] < 1).any())
        deficit = [
            adjustment(*offered(Resource.RENEWABLE, -1, controls.feed_in[feeds], lowest), 0.5),
            *(
                adjustment(unit, full, weight)
                for unit, weight in zip(merit[:, None], rank, strict=True)
            ),
            Adjustment(vehicles[inside[vehicles]], offers.firm_kw.clip(0)[inside[vehicles]], 2.5),
            # A plan that sheds load has other uses for what is left in the batteries.
            *([adjustment(*ordinary, ORDINARY)] if sheds else []),
            # A heat store can serve only heat, whereas a battery can also serve critical load.
            adjustment(*offered(Resource.STORED, -1), CUSTOMERS_STORAGE, free & customers),
            adjustment(*offered(Resource.STORED, -1), STORAGE, free & ~customers),
            adjustment(vehicles[offers.may_delay], rest, DELAY),
            adjustment(
                vehicles[responds & (offers.may_delay | (base[vehicles] <= 0))], lowest, DISCHARGE
            ),
        ]
        shedding = [
            adjustment(*ordinary, ORDINARY),
            adjustment(scheduled, rest, GIVEN, inside),
            adjustment(controls.critical, rest, CRITICAL),
        ]
        deficit += sorted(shedding, key=lambda each: each.weight)
        surplus = [
            adjustment(controls.critical, unshed, 0.5),
            adjustment(*offered(Resource.LOAD, 1, np.r_[controls.ordinary, vehicles], unshed), 0.5),
            *(adjustment(unit, ramped, 0.5) for unit in merit[::-1, None]),
            adjustment(*offered(Resource.STORED, 1), 1.0, free & ~customers),
            adjustment(*offered(Resource.STORED, 1), 1.5, free & customers),
            adjustment(vehicles[responds], rest if self.is_foreseen else highest, 2.0),
            adjustment(
                *offered(Resource.RENEWABLE, 1, controls.feed_in[feeds], highest), 4.0, inside
            ),
            adjustment(vehicles[responds], highest, 5.0),
            adjustment(*offered(Resource.RAMP, 1), 6.0, inside),
            adjustment(scheduled, rest, GIVEN, inside),
        ]
        return deficit, surplus

    def _fixed(self, forming_unit: GridFormingUnit) -> Bools:
        """Return the control variables that a given schedule fixes.

        The forming unit is never fixed.
        """
        fixed = np.zeros(len(self.controls.bus), dtype=bool)
        fixed[self.controls.units] = self.is_fixed
        if forming_unit.kind != FLEET:
            fixed[self.scenario.units.row_of(forming_unit.kind, forming_unit.index)] = False
        return fixed


def _served(load_kw: Floats, shed_kw: Floats | None) -> Floats:
    if shed_kw is None:
        return np.ones(len(load_kw))
    real = (shed_kw > _SHED_NOISE_KW + _SHED_NOISE_SHARE * load_kw) & (load_kw > 0)
    return np.where(real, 1 - shed_kw / load_kw.clip(_SHED_NOISE_KW), 1.0).clip(0, 1)
