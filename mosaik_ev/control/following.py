"""Tracking a plan through the steps, and detecting when the devices deviate from it."""

import numpy as np

from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.fleet_run import done_kwh_of
from mosaik_ev.optimization.plan import Plan

_VEHICLE_DRIFT_KWH = 5e-4  # half of what the verdict calls a shortfall


class Trajectory:
    """The planned power and energy in each slot of the simulated fleet."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._by_number = fleet, np.argsort(fleet.sessions.number)
        self.power_kw = np.zeros(len(fleet.slots))
        self.reactive_kvar: Floats | None = None  # as in `Setpoints`
        self.after_kwh = np.full(len(fleet.slots), np.nan)
        self.done_kwh = fleet.sessions.wanted_kwh[fleet.slots.session]

    def enter(self, plan: Plan) -> None:
        """Copy a plan's values for the slots that it shares with the simulated fleet."""
        sessions, slots = self._fleet.sessions, self._fleet.slots
        if not len(slots):
            return
        number = plan.fleet.sessions.number[plan.fleet.slots.session]
        order = self._by_number
        session = order[
            np.searchsorted(sessions.number, number, sorter=order).clip(max=len(sessions) - 1)
        ]
        first = slots.first[session].clip(max=len(slots) - 1)
        place = plan.fleet.slots.step + plan.first_step - slots.step[first]
        real = (sessions.number[session] == number) & (place >= 0) & (place < slots.count[session])
        slot = (first + place)[real]
        self.power_kw[slot] = plan.vehicle_kw[real]
        if plan.vehicle_kvar is not None and self.reactive_kvar is None:
            self.reactive_kvar = np.full(len(slots), np.nan)
        if self.reactive_kvar is not None:
            self.reactive_kvar[slot] = (
                np.nan if plan.vehicle_kvar is None else plan.vehicle_kvar[real]
            )
        self.after_kwh[slot] = planned_kwh(plan)[real]
        if self._fleet.swaps:
            self.done_kwh[slot] = done_kwh_of(plan.fleet, plan.vehicle_kw)[real]

    def advance(self, vehicle_kwh: Floats, steps: range) -> None:
        """Set `vehicle_kwh`, indexed by session number, to the planned energy after `steps`."""
        fleet = self._fleet
        for step in steps:
            slot = fleet.slots_at(step)
            vehicle_kwh[fleet.sessions.number[fleet.slots.session[slot]]] = self.after_kwh[slot]

    def deviating(self, now: StepContext) -> Ints:
        """Return the sessions that deviate from the plan, and whose battery has later slots."""
        if now.step == 0:
            return np.zeros(0, dtype=np.int64)
        session, slot = self._fleet.slots.session, self._fleet.slots_at(now.step - 1)
        return session[self.straying(slot, now.state.vehicle_kwh[session[slot]])]

    def straying(self, slot: Ints, after_kwh: Floats) -> Ints:
        """Return the slots that end off the plan with these energies, if their battery goes on."""
        slots, battery = self._fleet.slots, self._fleet.sessions.battery
        is_off = np.abs(after_kwh - self.after_kwh[slot]) > _VEHICLE_DRIFT_KWH
        slot = slot[is_off & (slot + 1 < len(slots))]
        goes_on: Bools = battery[slots.session[slot + 1]] == battery[slots.session[slot]]
        return np.asarray(slot[goes_on])


def planned_kwh(plan: Plan) -> Floats:
    """Return the battery's energy at the end of each slot of a plan."""
    sessions, slots, session = plan.fleet.sessions, plan.fleet.slots, plan.fleet.slots.session
    gain_kwh = (
        sessions.stored_kwh(plan.vehicle_kw, plan.fleet.step_hours, session) - slots.drain_kwh
    )
    back = np.flatnonzero((sessions.previous >= 0) & (slots.count > 0))
    gain_kwh[slots.first[back]] -= sessions.trip_kwh[sessions.previous[back]]
    total_kwh, first = np.cumsum(gain_kwh), sessions.battery[session]
    return plan.start_kwh[first] + total_kwh - (total_kwh - gain_kwh)[slots.first[first]]


class UnitTrajectory:
    """One plan's setpoints for the stationary units. Units outside the plan are left open."""

    def __init__(self, plan: Plan, units: Units) -> None:
        self._plan, self._count, self._rows = plan, len(units), units.rows_of(plan.units)
        self._kept = np.isin(np.arange(len(units)), self._rows)
        self._all, self._real = units, units if self._kept.all() else units.select(self._kept)
        self._expected = [plan.units.initial]  # the states at the start of each planned step

    def at(self, now: StepContext) -> UnitRequest:
        plan, row = self._plan, now.step - self._plan.first_step
        command = self._command(now.step, now.state.units)
        # A plan never sheds critical load: an island serves it for as long as it can.
        shed_kw = None if plan.shed_ordinary_kw is None else plan.shed_ordinary_kw[row]
        kvar = None
        if plan.unit_kvar is not None:
            kvar = np.full(self._count, np.nan)
            kvar[self._rows] = plan.unit_kvar[row]
        off = None if plan.switched_off is None else plan.switched_off[row]
        return UnitRequest(command, "plan", shed_kw, reactive_kvar=kvar, switched_off=off)

    @property
    def final(self) -> UnitStates:
        """The planned units' states at the end of the plan."""
        return self._states_at(len(self._plan.commands.power_kw))

    def has_deviated(self, now: StepContext, watched: Bools) -> bool:
        """Return whether a unit at a `watched` bus deviated from the plan in the last step."""
        return any(watched[bus].any() for bus in self._straying_buses(now.step, now.state.units))

    def command_on_course(self, step: int, states: UnitStates) -> Command | None:
        """Return a step's command, if the plan gives all active power, no more, and still holds."""
        if self._plan.unit_kvar is not None or any(map(len, self._straying_buses(step, states))):
            return None
        command = self._command(step, states)
        return None if np.isnan(command.power_kw).any() else command

    def _command(self, step: int, states: UnitStates) -> Command:
        row = step - self._plan.first_step
        found, planned = self._found(states), self._states_at(row + 1)
        command = Command.open(self._count)
        command.on[self._rows] = self._plan.commands.on[row]
        command.power_kw[self._rows] = self._real.each(
            lambda kind: kind.follow_kw(step, found[kind.key], planned[kind.key])
        )
        return command

    def _straying_buses(self, step: int, states: UnitStates) -> list[Ints]:
        found, planned = self._found(states), self._states_at(step - self._plan.first_step)
        return [k.bus[k.strays(planned[k.key], found[k.key])] for k, _ in self._real.present]

    def _found(self, states: UnitStates) -> UnitStates:
        return states if self._real is self._all else self._all.select_states(states, self._kept)

    def _states_at(self, row: int) -> UnitStates:
        plan, expected = self._plan, self._expected
        for passed in range(len(expected) - 1, row):
            expected.append(plan.units.advance(passed, expected[-1], plan.commands[passed]))
        return expected[row]
