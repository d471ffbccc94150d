"""Following a plan through the steps, and noticing when the devices have left it."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.battery import stored_kwh
from mosaik_ev.devices.charging import done_kwh_of
from mosaik_ev.devices.fleet import Fleet
from mosaik_ev.dispatch.plan import Plan
from mosaik_ev.dispatch.situation import Situation, UnitRequest
from mosaik_ev.scenario.model import Scenario

_VEHICLE_DRIFT_KWH = 5e-4  # half of what the verdict calls a shortfall
_STORE_DRIFT_SHARE = 1e-3  # of its capacity: a forming store also gives what losses a plan missed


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

    def advance(self, vehicle_kwh: Floats, steps: range) -> None:
        """Move the energies, by session number, to where the plan has them after these steps."""
        fleet = self._fleet
        for step in steps:
            slot = fleet.slots_at(step)
            vehicle_kwh[fleet.stays.number[fleet.slots.stay[slot]]] = self.after_kwh[slot]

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
