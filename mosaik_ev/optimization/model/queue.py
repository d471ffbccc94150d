"""The exact model of a station that swaps vehicles: when each is plugged in, and is done.

It takes two binaries per slot and one per pair of sessions, so it suits small problems.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.linear import Variables
from mosaik_ev.devices.vehicles.fleet import Swap
from mosaik_ev.devices.vehicles.queue import line_at
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles


def add_queues(model: Model, vehicles: Vehicles) -> None:
    fleet = model.problem.fleet
    for swap in fleet.swaps:
        line = line_at(fleet.sessions, swap.station)
        line = line[(fleet.slots.count[line] > 0) & ~np.isneginf(fleet.sessions.done_h[line])]
        if len(line) > swap.points:
            _Queue(model, vehicles, swap, line).add()


class _Queue:
    """One station's queue. Sessions are numbered by their place in it."""

    def __init__(self, model: Model, vehicles: Vehicles, swap: Swap, line: Ints) -> None:
        self._model, self._vehicles, self._swap, self._line = model, vehicles, swap, line
        self._name, sessions = f"station{swap.station}", model.problem.fleet.sessions
        self._from_h = sessions.arrival_h[line].clip(0)
        self._until_h = sessions.departure_h[line].clip(max=model.steps * model.hours)
        self._was_done = np.isfinite(sessions.done_h[line])
        nobody = np.zeros(len(line))
        self._idle = self._variables("idle", nobody, 1, binary=True)  # it is never plugged in
        self._keeps_point = self._variables("keeps_point", nobody, 1, binary=True)  # to the end
        self._frees = self._variables("frees_h", self._from_h, self._until_h)

    def add(self) -> None:
        plugs, dones, power = [], [], []
        for place in range(len(self._line)):
            before, plugs_h = self._moment("plugs", place)
            until, done_h = self._moment("done", place)
            plugs.append(plugs_h)
            dones.append(done_h)
            if not self._was_done[place]:
                power += self._power_limits(place, before, until)
        self._model.require(f"{self._name}_power", power)
        self._free_points(dones)
        self._wait_in_line(plugs)

    def _variables(self, name: str, lower: Any, upper: Any, binary: bool = False) -> Variables:
        return self._model.variables(f"{self._name}_{name}", lower, upper, binary)

    def _slots(self, place: int) -> Ints:
        slots, session = self._model.problem.fleet.slots, self._line[place]
        return np.arange(slots.first[session], slots.last[session] + 1)

    def _moment(self, name: str, place: int) -> tuple[Variables, Any]:
        """Add a time within a session. Return the share of each slot before it, and the time."""
        share: Floats = self._model.problem.fleet.slots.share[self._slots(place)]
        part = self._variables(f"{name}{place}", 0 * share, 1)
        past = self._variables(f"{name}{place}_past", 0 * share[1:], 1, binary=True)
        self._model.require(
            f"{self._name}_{name}{place}_in_order",
            (row for k, gone in enumerate(past) for row in (part[k] >= gone, part[k + 1] <= gone)),
        )
        hours = (share * self._model.hours).tolist()
        elapsed = pyo.quicksum(h * gone for h, gone in zip(hours, part, strict=True))
        return part, float(self._from_h[place]) + elapsed

    def _power_limits(self, place: int, before: Variables, until: Variables) -> list[Any]:
        vehicles, slots, rows = self._vehicles, self._model.problem.fleet.slots, []
        for k, slot in enumerate(self._slots(place).tolist()):
            powers = [(vehicles.charge[slot], float(slots.charge_kw[slot]))]
            if (giving := vehicles.discharge_of[slot]) >= 0:
                powers.append((vehicles.discharge[giving], float(slots.discharge_kw[slot])))
            used = pyo.quicksum(kw / most_kw for kw, most_kw in powers if most_kw > 0)
            rows += [used <= until[k] - before[k], used <= 1 - self._idle[place]]
        return rows

    def _free_points(self, dones: list[Any]) -> None:
        """Free a point when its vehicle leaves, or has its required energy and is swapped."""
        fleet, rows = self._model.problem.fleet, []
        sessions, swap_h = fleet.sessions, self._swap.hours
        for place, session in enumerate(self._line.tolist()):
            frees, keeps_point = self._frees[place], self._keeps_point[place]
            from_h, until_h = float(self._from_h[place]), float(self._until_h[place])
            if self._was_done[place]:
                rows.append(frees >= min(float(sessions.done_h[session]) + swap_h, until_h))
                continue
            enough_kwh = float(min(sessions.enough_kwh[session], sessions.wanted_kwh[session]))
            rows += [
                frees >= from_h + (until_h - from_h) * keeps_point,
                frees >= dones[place] + swap_h * (1 - self._idle[place] - keeps_point),
                self._vehicles.after(fleet.slots.last[session]) >= enough_kwh * (1 - keeps_point),
            ]
        self._model.require(f"{self._name}_frees", rows)

    def _wait_in_line(self, plugs: list[Any]) -> None:
        """Plug a vehicle in only when fewer than `points` of those ahead still have a point."""
        rows = []
        for place in np.flatnonzero(~self._was_done).tolist():
            ahead = np.flatnonzero(self._until_h[:place] > self._from_h[place])
            if len(ahead) < self._swap.points:
                continue
            there = self._variables(f"ahead_of{place}", 0 * ahead, 1, binary=True)
            overlap_h = (self._until_h[ahead] - self._from_h[place]).tolist()
            rows += [
                plugs[place] >= self._frees[other] - hours * still
                for other, hours, still in zip(ahead.tolist(), overlap_h, there, strict=True)
            ]
            rows.append(
                pyo.quicksum(there) <= self._swap.points - 1 + len(ahead) * self._idle[place]
            )
        self._model.require(f"{self._name}_in_line", rows)
