"""The power that a fleet's chargers and batteries deliver for a given command."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles import queue
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW, power_floors_kw
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.station_sharing import share_stations, take_headroom

Rule = Callable[[Ints, Floats], Floats]
"""A function from slots and their batteries' energy in kWh to the commanded power in kW."""

_DONE_KWH = 5e-4  # half of what the verdict calls a shortfall


@dataclass(frozen=True)
class Separable:
    """A rule that decides each slot by itself, and so takes slots of different steps together."""

    rule: Rule

    def __call__(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return self.rule(slot, energy_kwh)


@dataclass(frozen=True, eq=False)
class Delivery:
    """One step, with a value for each of `fleet.slots_at(step)`."""

    step: int
    commanded_kw: Floats
    power_kw: Floats
    before_kwh: Floats
    after_kwh: Floats
    lacking_kwh: Floats  # driving energy that the battery did not have
    done_h: Floats | None = None  # at swapping stations: when each finished, or inf if not yet
    share: Floats | None = None  # and the part of the step in which each had a charge point


class Batteries:
    """A fleet's state: copy `energy_kwh` and `done_h` to save it, pass them back to restore.

    Both have a value per session. `energy_kwh` is the present energy, or that at departure for a
    session that has ended. `done_h` is when the session finished charging at a swapping station.
    `done_kwh` is a setting: the energy at which a session counts as finished.
    """

    def __init__(
        self, fleet: Fleet, energy_kwh: Floats | None = None, done_h: Floats | None = None
    ) -> None:
        self.fleet = fleet
        self.energy_kwh = (fleet.sessions.start_kwh if energy_kwh is None else energy_kwh).copy()
        self.done_h = (fleet.sessions.done_h if done_h is None else done_h).copy()
        self.done_kwh = fleet.sessions.wanted_kwh.copy()
        self._swapped, self._ready_h = queue.is_swapped(fleet), fleet.sessions.ready_h
        self._has_floors = bool(fleet.sessions.min_power_kw.any())
        self._has_tapers = bool(fleet.sessions.taper_fall_per_kwh.any())
        self._unlimited: Ints | None = None  # the stations whose limits are kept elsewhere
        self.has_links = bool((fleet.sessions.previous >= 0).any())

    def holding(self, energy_kwh: Floats, done_h: Floats) -> "Batteries":
        """Return the same batteries with the given arrays as their state. Nothing is copied."""
        batteries = copy(self)
        batteries.energy_kwh, batteries.done_h = energy_kwh, done_h
        return batteries

    def unlimited(self, stations: Ints, floors: bool = True) -> "Batteries":
        """Return the same batteries without these stations' limits, and perhaps minimum powers."""
        batteries = copy(self)
        batteries._unlimited, batteries._has_floors = stations, floors and self._has_floors
        return batteries

    def finish_at(self, session: Ints, done_kwh: Floats) -> None:
        """Set the energy at which these sessions finish. Other copies keep their own setting."""
        self.done_kwh = self.done_kwh.copy()
        self.done_kwh[session] = done_kwh

    def deliver(self, step: int, command: Floats | Rule, cap_kw: Floats | None = None) -> Delivery:
        """Compute one step without changing the state, so that other commands can be tried.

        `command` is a power in kW for each of the step's slots, or a rule that gives it. `cap_kw`
        lowers each slot's limit in both directions, for example to 0 on a de-energised bus.
        """
        slot = self.fleet.slots_at(step)
        cap = np.full(len(slot), np.inf) if cap_kw is None else cap_kw
        if self.fleet.swaps:
            return self._deliver_in_line(step, command, cap)
        return self._deliver(step, command, cap, np.ones(len(slot)))

    def deliver_alone(self, slot: Ints, energy_kwh: Floats, asked_kw: Floats) -> list[Floats]:
        """Return the power and the final energy of any slots, with no station and no driving."""
        fleet, whole = self.fleet, np.ones(len(slot))
        power_kw = self._allowed_kw(slot, energy_kwh, asked_kw, np.inf, whole)
        gain_kwh = fleet.sessions.stored_kwh(power_kw, fleet.step_hours, fleet.slots.session[slot])
        return [power_kw, energy_kwh + gain_kwh]

    def commit(self, delivery: Delivery) -> None:
        """Advance the state by the step that `delivery` describes."""
        session = self.fleet.sessions_at(delivery.step)
        self.energy_kwh[session] = delivery.after_kwh
        if delivery.done_h is not None:
            self.done_h[session] = delivery.done_h

    def end_trips(self, step: int) -> None:
        """Give each vehicle that returns in this step its energy after the trip."""
        fleet = self.fleet
        if step >= fleet.steps or not self.has_links:
            return
        session, previous = fleet.sessions_at(step), fleet.sessions.previous
        back = session[(fleet.slots.first[session] == fleet.slots_at(step))]
        back = back[previous[back] >= 0]
        for rows in self._turns(back) if len(back) else ():
            earlier = previous[back[rows]]
            self.energy_kwh[back[rows]] = arrival_kwh(fleet, earlier, self.energy_kwh[earlier])

    def follow(
        self, command: Floats | Rule, steps: Iterable[int], done_kwh: Floats | None = None
    ) -> Iterator[tuple[Ints, Delivery]]:
        """Simulate `steps`, and yield each one's slots and delivery. Arrays are per slot."""
        for step in steps:
            slot = self.fleet.slots_at(step)
            if done_kwh is not None:
                self.done_kwh[self.fleet.slots.session[slot]] = done_kwh[slot]
            delivery = self.deliver(step, command if callable(command) else command[slot])
            self.commit(delivery)
            yield slot, delivery

    def _deliver_in_line(self, step: int, command: Floats | Rule, cap: Floats) -> Delivery:
        """Compute a step with swapping. It is repeated whenever a vehicle frees a charge point."""
        fleet, sessions, slot = self.fleet, self.fleet.sessions, self.fleet.slots_at(step)
        session, parked = fleet.slots.session[slot], fleet.slots.share[slot].clip(1e-12)
        begin_h, end_h = step * fleet.step_hours, (step + 1) * fleet.step_hours
        swapped, level_kwh = self._swapped[session], self._done_level_kwh(session)
        done_h, final_kw = self.done_h[session], np.full(len(slot), np.nan)
        ready_h = self._ready_h[session]
        while True:
            plugged_h = queue.plugged_h(fleet, session, done_h)
            from_h = plugged_h.clip(begin_h)
            until_h = np.minimum(ready_h, done_h).clip(max=end_h)
            share = np.where(swapped, (until_h - from_h).clip(0) / fleet.step_hours, parked)
            part = (share / parked).clip(max=1)
            made = self._deliver(step, command, cap * part.clip(1e-12), part, final_kw)

            running_h = self._running_hours(slot, made, cap / parked)
            ends_h = np.minimum(from_h + running_h, until_h)
            rests = np.abs(np.where(share > 0, made.power_kw, made.commanded_kw)) <= ROUNDING_KW
            needs_none = rests & ((plugged_h >= begin_h) | (step == 0))
            needs_none &= sessions.point[session] == 0  # else it still has to be moved
            ends_h[needs_none] = -np.inf
            ends = swapped & np.isposinf(done_h) & (made.after_kwh >= level_kwh)
            is_ready = (ready_h < sessions.departure_h[session]) & (ready_h <= from_h)
            ends_h = np.where(is_ready & ~needs_none, from_h, ends_h)
            ends &= needs_none | (share > 0) | (is_ready & (from_h < end_h))
            if not ends.any():
                return replace(made, done_h=done_h, share=part * fleet.slots.share[slot])
            # A vehicle that plugs in after the first finish may still get its point earlier.
            ends &= needs_none | (from_h <= max(ends_h[ends].min(), begin_h))
            ends = queue.begin_swaps(fleet, session, done_h, np.where(ends, ends_h, np.inf))
            final_kw[ends] = (made.power_kw * ~needs_none)[ends]

    def _done_level_kwh(self, session: Ints) -> Floats:
        """A vehicle keeps its plug until it has its required energy, whatever the setting."""
        sessions = self.fleet.sessions
        required_kwh = np.minimum(sessions.enough_kwh[session], sessions.wanted_kwh[session])
        return np.asarray(np.maximum(self.done_kwh[session], required_kwh) - _DONE_KWH)

    def _running_hours(self, slot: Ints, made: Delivery, cap_kw: Floats) -> Floats:
        """How long each charger needs for a step's energy, at the most that it may draw."""
        sessions, slots = self.fleet.sessions, self.fleet.slots
        session = slots.session[slot]
        limit_kw = np.where(made.power_kw > 0, slots.charge_kw[slot], slots.discharge_kw[slot])
        rate_kw = np.minimum(limit_kw / slots.share[slot].clip(1e-12), cap_kw)
        hours = np.abs(made.power_kw) * self.fleet.step_hours / rate_kw.clip(1e-12)
        if self._has_tapers:
            rows = np.flatnonzero((sessions.taper_fall_per_kwh[session] > 0) & (made.power_kw > 0))
            own, fall = session[rows], sessions.taper_fall_per_kwh[session[rows]]
            top_kwh = sessions.taper_knee_kwh[own] + 1 / fall
            left = [(top_kwh - kwh[rows]).clip(1e-12) for kwh in (made.before_kwh, made.after_kwh)]
            pace = sessions.stored_kwh(sessions.max_charge_kw[own], 1.0, own) * fall
            hours[rows] = np.maximum(hours[rows], np.log(left[0] / left[1]) / pace)
        return np.asarray(hours)

    def _deliver(
        self,
        step: int,
        command: Floats | Rule,
        cap: Floats,
        part: Floats,
        final_kw: Floats | None = None,
    ) -> Delivery:
        """Compute a step in which each vehicle has a charge point for `part` of its slot.

        Where `final_kw` is not NaN, that power is already fixed.
        """
        fleet, sessions = self.fleet, self.fleet.sessions
        slot = fleet.slots_at(step)
        session = fleet.slots.session[slot]
        commanded, power, before, after, lacking = np.zeros((5, len(slot)))
        before[:] = self.energy_kwh[session]
        headroom_kw = fleet.station_limits[0].copy()
        if self._unlimited is not None:
            headroom_kw[self._unlimited] = np.inf
        if final_kw is not None:
            take_headroom(fleet, session, np.nan_to_num(final_kw), headroom_kw)
        for turn, rows in enumerate(self._turns(session)):
            own, held = slot[rows], session[rows]
            if self.has_links:
                left_kwh = after[rows - 1] if turn else self.energy_kwh[sessions.previous[held]]
                self._arrive(own, left_kwh, before, lacking, rows)
            commanded[rows] = command(own, before[rows]) if callable(command) else command[rows]
            allowed = self._allowed_kw(own, before[rows], commanded[rows], cap[rows], part[rows])
            if final_kw is None:
                power[rows] = share_stations(fleet, own, allowed, headroom_kw)
            else:
                shared_kw = share_stations(
                    fleet, own, allowed * np.isnan(final_kw[rows]), headroom_kw
                )
                power[rows] = shared_kw + np.nan_to_num(final_kw[rows])
            gain_kwh = sessions.stored_kwh(power[rows], fleet.step_hours, held)
            reached_kwh = before[rows] + gain_kwh - fleet.slots.drain_kwh[own]
            after[rows] = reached_kwh
            if fleet.driving:
                floor_kwh = np.where(
                    fleet.slots.drain_kwh[own] > 0, sessions.min_kwh[held], -np.inf
                )
                after[rows] = np.maximum(reached_kwh, floor_kwh)
                lacking[rows] += after[rows] - reached_kwh
        return Delivery(step, commanded, power, before, after, lacking)

    def _turns(self, session: Ints) -> list[Ints]:
        """Split a step's rows so that a vehicle's second session in it comes after its first."""
        rows = np.arange(len(session))
        follows = self.fleet.sessions.previous[session[1:]] == session[:-1]
        if not follows.any():
            return [rows]
        opens = np.r_[True, ~follows]
        turn = rows - np.maximum.accumulate(np.where(opens, rows, 0))
        return [rows[turn == number] for number in range(turn.max() + 1)]

    def _arrive(
        self, slot: Ints, left_kwh: Floats, before: Floats, lacking: Floats, rows: Ints
    ) -> None:
        """Fill in the energy of the vehicles that come back from a trip in these slots."""
        sessions, slots = self.fleet.sessions, self.fleet.slots
        previous = sessions.previous[slots.session[slot]]
        back = (previous >= 0) & (slots.first[slots.session[slot]] == slot)
        if not back.any():
            return
        remaining_kwh = (left_kwh - sessions.trip_kwh[previous])[back]
        before[rows[back]] = arrival_kwh(self.fleet, previous[back], left_kwh[back])
        lacking[rows[back]] = before[rows[back]] - remaining_kwh

    def _allowed_kw(
        self, slot: Ints, energy_kwh: Floats, asked_kw: Floats, cap: Floats | float, part: Floats
    ) -> Floats:
        fleet, sessions, slots = self.fleet, self.fleet.sessions, self.fleet.slots
        session = slots.session[slot]
        idle_kwh = energy_kwh - slots.drain_kwh[slot]

        def reaching_kw(level_kwh: Floats) -> Floats:
            return sessions.plug_kw(level_kwh[session] - idle_kwh, fleet.step_hours, session)

        most_kw = np.minimum(slots.charge_kw[slot] * part, reaching_kw(sessions.max_kwh))
        if self._has_tapers:
            tapers = sessions.taper_fall_per_kwh[session] > 0
            constant_kw, slope = fleet.taper(slot[tapers], part[tapers])
            most_kw[tapers] = np.minimum(most_kw[tapers], constant_kw - slope * energy_kwh[tapers])
        least_kw = np.maximum(-slots.discharge_kw[slot] * part, reaching_kw(sessions.min_kwh))
        if self._has_floors:
            # A charger stops by itself, within the step, when it reaches one of these levels.
            stops = [reaching_kw(level) for level in (sessions.target_kwh, sessions.wanted_kwh)]
            lands = (np.abs(asked_kw - np.array(stops)) <= ROUNDING_KW).any(axis=0)
            lands = (lands | (asked_kw > most_kw - ROUNDING_KW)) & (asked_kw > 0)
            lands |= (asked_kw < 0) & (asked_kw < least_kw + ROUNDING_KW)
            if fleet.swaps:  # it may also start or stop within the step, at a swap
                gain_kwh = sessions.stored_kwh(asked_kw, fleet.step_hours, session)
                ends = idle_kwh + gain_kwh >= self._done_level_kwh(session)
                lands |= self._swapped[session] & (ends | (part < 1 - 1e-9))
            asked_kw = np.where(lands, asked_kw, self._off_or_running_kw(slot, asked_kw))
        return _within(asked_kw, _within(least_kw, -cap, 0.0), _within(most_kw, 0.0, cap))

    def _off_or_running_kw(self, slot: Ints, asked_kw: Floats) -> Floats:
        """An on/off charger takes any command as "on". Others pause below their minimum."""
        charge_floor_kw, discharge_floor_kw = power_floors_kw(self.fleet, slot)
        floor_kw = np.where(asked_kw > 0, charge_floor_kw, discharge_floor_kw)
        on_off = np.isinf(self.fleet.sessions.min_power_kw[self.fleet.slots.session[slot]])
        runs = np.abs(asked_kw) > np.where(on_off, ROUNDING_KW, floor_kw - ROUNDING_KW)
        return np.where(runs, np.sign(asked_kw) * np.maximum(np.abs(asked_kw), floor_kw), 0.0)


def arrival_kwh(fleet: Fleet, session: Ints, departure_kwh: Floats) -> Floats:
    """The energy after the trips that follow these sessions.

    A stranded vehicle arrives with its minimum energy, so that one failure does not cause more.
    """
    sessions = fleet.sessions
    floor_kwh = np.where(
        sessions.trip_kwh[session] > 0, sessions.stranded_below_kwh[session], -np.inf
    )
    return np.maximum(departure_kwh - sessions.trip_kwh[session], floor_kwh)


def stranded_kwh(fleet: Fleet, departure_kwh: Floats) -> Floats:
    """Per session, the energy that the trip after it lacks."""
    every = np.arange(len(fleet.sessions))
    lacking = arrival_kwh(fleet, every, departure_kwh) - (departure_kwh - fleet.sessions.trip_kwh)
    return np.where(fleet.slots.count > 0, lacking, 0.0)


def charging_to(fleet: Fleet, level_kwh: Floats) -> Rule:
    """Return the rule "full power until `level_kwh`", which is uncontrolled at `wanted_kwh`."""

    def rule(slot: Ints, energy_kwh: Floats) -> Floats:
        session = fleet.slots.session[slot]
        missing_kwh = level_kwh[session] - energy_kwh + fleet.slots.drain_kwh[slot]
        needed_kw = fleet.sessions.plug_kw(missing_kwh, fleet.step_hours, session)
        most_kw = fleet.sessions.max_charge_kw[session] * fleet.slots.share[slot]
        return _within(needed_kw, 0.0, most_kw)

    return Separable(rule)


def _within(values: Floats, least: Floats | float, most: Floats | float) -> Floats:
    """Clip as `np.clip` does, which takes longer on a step's few values."""
    return np.minimum(np.maximum(values, least), most)
