"""Sharing a limited power at swapping stations, where only a vehicle with a point can use it."""

from collections.abc import Callable

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.control.urgency import wanted_kw
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles import queue
from mosaik_ev.devices.vehicles.charging import Batteries
from mosaik_ev.devices.vehicles.fleet import Fleet

_NOISE_KW = 1e-6


class QueueTrials:
    """Tries commands on the queues of one step at a time, without the stations' limits."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._swapped = fleet, queue.is_swapped(fleet)
        self._stations = np.arange(len(fleet.station_max_kw))
        self._batteries = self._inferred = Batteries(fleet).unlimited(self._stations)
        self._step = 0
        # Per slot. A vehicle whose command is not yet known is taken to charge uncontrolled.
        self.command_kw = np.full(len(fleet.slots), np.nan)

    def begin(self, slot: Ints, energy_kwh: Floats, now: StepContext | None) -> None:
        """Take the state in which the step of these slots begins.

        A forecast has only their energies, so its queues hold those of them that still need some.
        """
        fleet, sessions = self._fleet, self._fleet.sessions
        self._step, session = int(fleet.slots.step[slot[0]]), fleet.slots.session[slot]
        if now and now.step == self._step:
            self._batteries = now.batteries.unlimited(self._stations)
            return
        self._batteries = batteries = self._inferred
        present, previous = fleet.sessions_at(self._step), sessions.previous[session]
        needs = wanted_kw(fleet, slot, energy_kwh, sessions.wanted_kwh) > _NOISE_KW
        batteries.done_h[present] = -np.inf
        batteries.done_h[session[needs]] = np.inf
        batteries.energy_kwh[session] = energy_kwh
        back = (previous >= 0) & ~np.isin(previous, present)
        batteries.energy_kwh[previous[back]] = (energy_kwh + sessions.trip_kwh[previous])[back]

    def taken_kw(self, slot: Ints, command_kw: Floats) -> Floats:
        """Return the power of all the step's slots, if these ones are given this command."""
        fleet = self._fleet
        self.command_kw[slot] = command_kw

        def rule(own: Ints, energy_kwh: Floats) -> Floats:
            usual_kw = wanted_kw(fleet, own, energy_kwh, fleet.sessions.wanted_kwh)
            return np.where(np.isnan(self.command_kw[own]), usual_kw, self.command_kw[own])

        return self._batteries.deliver(self._step, rule).power_kw

    def in_order(self, slot: Ints, order: Ints) -> Ints:
        """Move the vehicles that wait for a point to the end of `order`.

        Those of one station go in the order of its queue, since none can overtake another.
        """
        sessions, session = self._fleet.sessions, self._fleet.slots.session[slot]
        waits = self._waits()[self.rows_of(slot)][order]
        waiting = order[waits]
        station = sessions.station[session[waiting]]
        for own in station == np.unique(station)[:, None]:
            waiting[own] = waiting[own][queue.in_line(sessions, session[waiting[own]])]
        return np.append(order[~waits], waiting)

    def served_kw(
        self, slot: Ints, usable_kw: Floats, order: Ints, serve: Callable[[Floats], Floats]
    ) -> Floats:
        """Return what `serve` gives of `usable_kw`, with nothing kept for a vehicle with no point.

        A vehicle that gets less than it could use keeps its point, so the next must wait longer.
        """
        usable_kw, rows = usable_kw.copy(), self.rows_of(slot)
        given_kw = serve(usable_kw)
        for _ in slot if (given_kw < usable_kw).any() else ():
            taken_kw = self.taken_kw(slot, given_kw)[rows]
            unused = order[(taken_kw < given_kw - _NOISE_KW)[order]]
            if not len(unused):
                break
            usable_kw[unused[0]] = taken_kw[unused[0]]
            given_kw = serve(usable_kw)
        return given_kw

    def rows_of(self, slot: Ints) -> Ints:
        """Return where these slots lie among those of the step."""
        return np.searchsorted(self._fleet.slots_at(self._step), slot)

    def _waits(self) -> Bools:
        """Per slot of the step, whether its vehicle has no point unless another one finishes."""
        fleet, session = self._fleet, self._fleet.sessions_at(self._step)
        plugged_h = queue.plugged_h(fleet, session, self._batteries.done_h[session])
        since_h = fleet.sessions.arrival_h[session].clip(self._step * fleet.step_hours)
        return np.asarray(self._swapped[session] & (plugged_h > since_h + 1e-9))
