"""Following a plan through the steps, and noticing when the devices have left it."""

from dataclasses import replace

import numpy as np

from mosaik_ev.arrays import Bools, Floats, Ints
from mosaik_ev.devices.battery import stored_kwh
from mosaik_ev.devices.charging import done_kwh_of
from mosaik_ev.devices.fleet import Fleet
from mosaik_ev.dispatch.log import Log
from mosaik_ev.dispatch.plan import Plan
from mosaik_ev.dispatch.situation import Situation, UnitRequest
from mosaik_ev.scenario.model import Scenario

_VEHICLE_DRIFT_KWH = 5e-4  # half of what the verdict calls a shortfall
_STORE_DRIFT_SHARE = 1e-3  # of its capacity: a forming store also gives what losses a plan missed

LONG_WINDOW_HOURS = 96.0
_LARGEST_PROBLEM = 150_000  # in slots, or what takes as long to solve
_SLOTS_PER_UNIT_STEP = 50  # a generator's step has integers, which cost far more than a slot


def solve(
    local: Scenario, first_step: int, log: Log, last: Plan | None = None, whole: bool = False
) -> Plan:
    """Plan a scenario that has been cut to a window, and holds only the outages that are known."""
    from mosaik_ev.dispatch.planning import plan  # the solvers load slowly, and rules need none

    # Naming the steps spares the second solve that prices ride-through, which only a whole run has.
    steps = range(local.clock.steps) if local.dispatch.ride_through_hours and not whole else None
    made = plan(local, steps=steps, outages=local.outages, warm_start=last and last.warm_start)
    log.solves.append(made.report)
    return replace(made, first_step=first_step)


def has_units(scenario: Scenario) -> bool:
    return bool(scenario.stores or scenario.generators or scenario.renewables)


def without_units(local: Scenario) -> Scenario:
    """For a planner that does not run them: stores rest, and nothing is curtailed."""
    renewables = tuple(replace(unit, curtailable=False) for unit in local.renewables)
    return replace(local, stores=(), renewables=renewables)


def connected_part(local: Scenario, connected: Bools) -> Scenario:
    """Leave a plan nothing to decide in the islands of a surprise, which follow their own rule."""
    stores = [
        s if connected[s.bus] else replace(s, forms_grid=False, keep_kwh=0.0) for s in local.stores
    ]
    units = [u if connected[u.bus] else replace(u, forms_grid=False) for u in local.generators]
    fleet = local.fleet.select(np.flatnonzero(connected[local.fleet.stays.bus]))
    return replace(local, fleet=fleet, stores=tuple(stores), generators=tuple(units))


class Windows:
    """The steps that each plan covers: the rest of the horizon, unless that is too large."""

    def __init__(self, scenario: Scenario, name: str, log: Log) -> None:
        clock, settings = scenario.clock, scenario.dispatch
        hours = settings.window_hours
        if hours is None and clock.hours > 2 * LONG_WINDOW_HOURS and _is_too_large(scenario):
            hours = LONG_WINDOW_HOURS
        self._end = clock.steps
        self._length = clock.steps if hours is None else max(round(hours / clock.step_hours), 1)
        self._overlap = min(round(settings.overlap_hours / clock.step_hours), self._length // 2)
        self.is_split = self._length < clock.steps
        if self.is_split:
            log.note(
                f"{name} was planned in windows of {self._length * clock.step_hours:g} hours that "
                f"overlap by {self._overlap * clock.step_hours:g}. Its gap holds for each window, "
                "not for the whole horizon; dispatch.window_hours sets their length."
            )

    def at(self, step: int) -> tuple[range, int]:
        """The steps to plan, and the step up to which that plan is followed."""
        stop = min(step + self._length, self._end)
        return range(step, stop), stop if stop == self._end else stop - self._overlap


def _is_too_large(scenario: Scenario) -> bool:
    per_step = (
        2 * len(scenario.stores)
        + len(scenario.renewables)
        + _SLOTS_PER_UNIT_STEP * len(scenario.generators)
        + min(scenario.network.bus_count, 100)
    )
    return len(scenario.fleet.slots) + per_step * scenario.clock.steps > _LARGEST_PROBLEM


class Course:
    """The planned power and energy of each of a real fleet's slots."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._by_number = fleet, np.argsort(fleet.stays.number)
        self.power_kw = np.zeros(len(fleet.slots))
        self.after_kwh = np.full(len(fleet.slots), np.nan)
        self.done_kwh = fleet.stays.wanted_kwh[fleet.slots.stay]

    def enter(self, plan: Plan) -> None:
        """Take over the slots that a plan shares with the real fleet."""
        stays, slots = self._fleet.stays, self._fleet.slots
        if not len(slots):
            return
        number = plan.fleet.stays.number[plan.fleet.slots.stay]
        order = self._by_number
        stay = order[np.searchsorted(stays.number, number, sorter=order).clip(max=len(stays) - 1)]
        first = slots.first[stay].clip(max=len(slots) - 1)
        place = plan.fleet.slots.step + plan.first_step - slots.step[first]
        real = (stays.number[stay] == number) & (place >= 0) & (place < slots.count[stay])
        slot = (first + place)[real]
        self.power_kw[slot] = plan.vehicle_kw[real]
        self.after_kwh[slot] = planned_kwh(plan)[real]
        if self._fleet.swaps:
            self.done_kwh[slot] = done_kwh_of(plan.fleet, plan.vehicle_kw)[real]

    def strayed(self, now: Situation) -> Ints:
        """The stays whose energy is not what was planned, and that still have a future."""
        if now.step == 0:
            return np.zeros(0, dtype=np.int64)
        slots, battery = self._fleet.slots, self._fleet.stays.battery
        slot = self._fleet.slots_at(now.step - 1)
        off_kwh = np.abs(now.state.vehicle_kwh[slots.stay[slot]] - self.after_kwh[slot])
        slot = slot[(off_kwh > _VEHICLE_DRIFT_KWH) & (slot + 1 < len(slots))]
        stay: Ints = slots.stay[slot]
        goes_on: Bools = battery[slots.stay[slot + 1]] == battery[stay]
        return stay[goes_on]


def planned_kwh(plan: Plan) -> Floats:
    """Per slot of a plan, its battery's energy at the end."""
    stays, slots, stay = plan.fleet.stays, plan.fleet.slots, plan.fleet.slots.stay
    efficiencies = stays.charge_efficiency[stay], stays.discharge_efficiency[stay]
    gain_kwh = stored_kwh(plan.vehicle_kw, plan.fleet.step_hours, *efficiencies) - slots.drain_kwh
    back = np.flatnonzero((stays.previous >= 0) & (slots.count > 0))
    gain_kwh[slots.first[back]] -= stays.trip_kwh[stays.previous[back]]
    total_kwh, first = np.cumsum(gain_kwh), stays.battery[stay]
    return plan.start_kwh[first] + total_kwh - (total_kwh - gain_kwh)[slots.first[first]]


class UnitCourse:
    """What one plan has in store for the stationary devices of the scenario it was made for."""

    def __init__(self, plan: Plan, local: Scenario) -> None:
        self._plan, self._local = plan, local
        self._store_kwh = [
            store.initial.energy_kwh
            + stored_kwh(
                power_kw,
                local.clock.step_hours,
                store.charge_efficiency,
                store.discharge_efficiency,
            ).cumsum()
            for store, power_kw in zip(local.stores, plan.store_kw.T, strict=True)
        ]

    def at(self, step: int) -> UnitRequest:
        plan, row = self._plan, step - self._plan.first_step
        # A unit that the plan leaves uncurtailed gives what it has, whatever was forecast.
        available_kw = np.array([unit.available_kw[row] for unit in self._local.renewables])
        curtailed = plan.renewable_kw[row] < available_kw * (1 - 1e-9) - 1e-6
        request = UnitRequest(
            store_kw=plan.store_kw[row],
            generator_on=plan.generator_on[row],
            generator_kw=plan.generator_kw[row],
            renewable_kw=np.where(curtailed, plan.renewable_kw[row], np.inf),
            islands="plan",
        )
        if plan.shed_ordinary_kw is None:
            return request
        # Critical load is never shed on a plan's word: an island serves it for as long as it can.
        return replace(request, shed_ordinary_kw=plan.shed_ordinary_kw[row])

    def has_strayed(self, now: Situation, watched: Bools) -> bool:
        """Whether a unit at a `watched` bus did something else in the last step."""
        row = now.step - 1 - self._plan.first_step
        if row < 0:
            return False
        stores = zip(self._local.stores, self._store_kwh, now.state.stores, strict=False)
        units = zip(
            self._local.generators, self._plan.generator_on[row], now.state.generators, strict=False
        )
        return any(
            watched[store.bus]
            and abs(state.energy_kwh - planned[row]) > _STORE_DRIFT_SHARE * store.capacity_kwh
            for store, planned, state in stores
        ) or any(watched[unit.bus] and state.on != on for unit, on, state in units)
