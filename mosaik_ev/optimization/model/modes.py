"""Chargers with a minimum power: in each slot, a charger is idle or in exactly one mode."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.linear import Linear, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.chargers import taper_limits
from mosaik_ev.optimization.model.mode_rules import REST, UNUSABLE, Mode, ModeRules
from mosaik_ev.optimization.model.rounding import Rounding, batteries
from mosaik_ev.optimization.model.vehicles import energy_before
from mosaik_ev.optimization.model.whole_plans import SAME
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Found
from mosaik_ev.plant.zones import follows_island

_SAME_KWH = 1e-9
_BATTERY_ROWS = (
    "vehicle_energy",
    "driving",
    "trip",
    "linked_sessions",
    "target",
    "end_energy",
    "taper",
)
_BATTERY_NEEDS = (Need.TRIPS, Need.DRIVERS, Need.END_ENERGY)


class ChargerModes:
    """The model's `LateIntegers`. Its binaries are added only if rounding misses the gap."""

    def __init__(self, blocks: Blocks, program: Program) -> None:
        model, vehicles = blocks.model, blocks.vehicles
        self._model, self._vehicles, self._program = model, vehicles, program
        self._drivers, self._eased = blocks.drivers, np.zeros(0)
        self._fleet = fleet = model.problem.fleet
        islanded = model.zoning.islanded[fleet.slots.step, fleet.sessions.bus[fleet.slots.session]]
        follows = follows_island(model.problem, fleet.slots.session, islanded)
        self._rules = ModeRules(fleet, ~follows)
        self.slot: Ints = np.flatnonzero(fleet.sessions.min_power_kw[fleet.slots.session] > 0)
        place, groups = np.zeros(len(fleet.slots)), batteries(fleet)
        for number, slot in enumerate(groups):
            place[slot] = number / len(groups)
        self._place = place[self.slot]  # the position of each slot's battery among all, 0-1
        self.are_pending = len(self.slot) > 0
        self.count = 2 * len(self.slot) + 2 * int((vehicles.discharge_of[self.slot] >= 0).sum())
        self._before = energy_before(model, vehicles, self.slot).columns
        self._columns = np.full((len(fleet.slots), len(Mode)), -1)

    def is_whole(self, point: Floats) -> bool:
        return not (self.are_pending and (self._modes_at(point) == UNUSABLE).any())

    def hold_at(self, point: Floats, share: float = 1.0) -> None:
        program, vehicles, sessions = self._program, self._vehicles, self._fleet.sessions
        held = self._place < share
        slot, mode = self.slot[held], self._modes_at(point)[held]
        session = self._fleet.slots.session[slot]
        power_kw = vehicles.power_kw(point)[slot]
        # Following a taper is an equation, not a bound, so the powers of those batteries are fixed.
        tapers = np.isin(sessions.battery[session], sessions.battery[session[mode == Mode.TAPERS]])
        giving = vehicles.discharge_of[slot] >= 0
        discharge = vehicles.discharge.columns[vehicles.discharge_of[slot[giving]]]
        sides = (
            (vehicles.charge.columns[slot], np.ones(len(slot), dtype=bool), 1, Mode.CHARGES),
            (discharge, giving, -1, Mode.DISCHARGES),
        )
        for (columns, rows, sign, running), floor_kw in zip(
            sides, self._rules.floors_kw, strict=True
        ):
            own_kw = ((mode != REST) * sign * power_kw)[rows].clip(0, program.upper[columns])
            least_kw = np.where(mode == running, floor_kw[slot], 0)[rows].clip(
                max=program.upper[columns]
            )
            program.lower[columns] = np.where(tapers[rows], own_kw, least_kw)
            program.upper[columns] = np.where(
                tapers[rows], own_kw, program.upper[columns] * (own_kw > 0)
            )
        for stop, level_kwh in self._rules.stops_kwh.items():
            stops = (mode == stop) & ~tapers
            columns = vehicles.energy.columns[vehicles.energy_of[slot[stops]]]
            program.lower[columns] = program.upper[columns] = level_kwh[session[stops]]

    def ease(self, relaxed: Floats, leeway: float) -> None:
        sessions, vehicles, drivers = self._fleet.sessions, self._vehicles, self._drivers
        missing_kwh = relaxed[drivers.missing.columns] * (
            sessions.min_power_kw[drivers.session] > 0
        )
        short = np.flatnonzero(missing_kwh > SAME)
        session, missing_kwh = drivers.session[short], missing_kwh[short]
        step_kwh = (
            np.minimum(sessions.min_power_kw, sessions.max_charge_kw)[session] * self._model.hours
        )
        at_departure = vehicles.energy.columns[vehicles.energy_of[self._fleet.slots.last[session]]]
        self._eased = relaxed.copy()
        if len(short):  # in proportion, so that the shortage is still shared evenly
            self._eased[at_departure] -= leeway * step_kwh.sum() * missing_kwh / missing_kwh.sum()

    def rounded(self, objective: Linear, relaxed: Found, penalty: float, share: float) -> Floats:
        chosen = np.zeros(len(self._fleet.slots), dtype=bool)
        chosen[self.slot] = (self._place < share) & (self._modes_at(relaxed.point) == UNUSABLE)
        return self._rounding(objective, relaxed, self._eased).point(chosen, penalty)

    def forbid_rounding_up(self, relaxed: Floats, rounded: Floats) -> bool:
        powers = np.r_[self._vehicles.charge.columns, self._vehicles.discharge.columns]
        raised = powers[rounded[powers] > relaxed[powers] + SAME]
        in_part = raised[relaxed[raised] > SAME]  # these are the likeliest to be at a limit
        self._program.upper[in_part if len(in_part) else raised] = 0
        return len(raised) > 0

    def least_cost(self, objective: Linear, relaxed: Found) -> float:
        slack = np.concatenate([self._model.shortfalls[need].columns for need in _BATTERY_NEEDS])
        if self._program.upper[slack].any():  # the bound does not hold if a shortfall is allowed
            return 0.0
        return self._rounding(objective, relaxed, relaxed.point).least_cost()

    def _rounding(self, objective: Linear, relaxed: Found, reach: Floats) -> Rounding:
        """Price every constraint that couples the batteries at its dual value."""
        program, duals = self._program, relaxed.duals.copy()
        duals[np.concatenate([program.rows[name] for name in _BATTERY_ROWS])] = 0
        cost = objective.dense(program.width) - program.matrix()[: len(duals)].T @ duals
        return Rounding(self._rules, self._vehicles, relaxed.point, cost, program.upper, reach)

    def completed(self, point: Floats) -> Floats:
        if self.are_pending or not len(self.slot):
            return point
        mode = self._modes_at(point)
        point = np.concatenate([point, np.zeros(self._program.width - len(point))])
        chosen = self._columns[self.slot[mode >= 0], mode[mode >= 0]]
        point[self._columns[self._columns >= 0]] = 0
        point[chosen[chosen >= 0]] = 1
        return point

    def declare(self) -> None:
        model, vehicles, slot, rules = self._model, self._vehicles, self.slot, self._rules
        sessions, session = self._fleet.sessions, self._fleet.slots.session
        model.continue_after(self._program.width)
        self._up: dict[int, list[Any]] = defaultdict(list)  # each slot's binaries, by direction
        self._down: dict[int, list[Any]] = defaultdict(list)
        charging = slot[vehicles.charge.upper[slot] > 0]
        giving = slot[vehicles.discharge_of[slot] >= 0]
        charge = vehicles.charge.take(charging)
        discharge = vehicles.discharge.take(vehicles.discharge_of[giving])
        lowest_kwh = np.where(sessions.max_discharge_kw > 0, sessions.min_kwh, vehicles.start.lower)
        has_target = (sessions.target_kwh < sessions.max_kwh - _SAME_KWH) & (
            sessions.target_kwh > lowest_kwh
        )

        self._run(Mode.CHARGES, charging, charge, rules.floors_kw[0])
        self._run(Mode.DISCHARGES, giving, discharge, rules.floors_kw[1])
        self._stop(Mode.FILLS, charging)
        self._stop(Mode.MEETS_TARGET, charging[has_target[session[charging]]])
        self._stop(Mode.EMPTIES, giving)
        self._follow_taper(charging)
        up, down = self._up, self._down
        for name, own, power, modes in (
            ("in", charging, charge, up),
            ("out", giving, discharge, down),
        ):
            places = zip(own.tolist(), power, power.upper.tolist(), strict=True)
            model.require(
                f"power_{name}_needs_a_mode",
                (kw <= most * pyo.quicksum(modes[k]) for k, kw, most in places),
            )
        model.require("one_mode", (pyo.quicksum(up[k] + down[k]) <= 1 for k in sorted(up | down)))
        self._program.take_in(model.pyomo)
        self.are_pending = False

    def _modes_at(self, point: Floats) -> Ints:
        vehicles, slot = self._vehicles, self.slot
        power_kw = vehicles.power_kw(point)[slot]
        mode = self._rules.mode_of(slot, point[self._before], power_kw)
        both = point[vehicles.charge.columns[slot]] - power_kw.clip(0) > 1e-6
        return np.where(both, UNUSABLE, mode)

    def _run(self, mode: Mode, slot: Ints, power: Variables, floor_kw: Floats) -> None:
        places = zip(power, floor_kw[slot].tolist(), self._binaries(mode, slot), strict=True)
        self._model.require(f"{mode.name}_floor", (kw >= floor * on for kw, floor, on in places))

    def _stop(self, mode: Mode, slot: Ints) -> None:
        energy = self._vehicles.energy.take(self._vehicles.energy_of[slot])
        level_kwh = self._rules.stops_kwh[mode][self._fleet.slots.session[slot]]
        stops = self._binaries(mode, slot)
        for side, bound, sign in (("above", energy.lower, 1), ("below", energy.upper, -1)):
            places = zip(energy, bound.tolist(), (level_kwh - bound).tolist(), stops, strict=True)
            self._model.require(
                f"{mode.name}_{side}",
                (sign * (kwh - end - way * stop) >= 0 for kwh, end, way, stop in places if way),
            )

    def _follow_taper(self, charging: Ints) -> None:
        charge = self._vehicles.charge
        slot, limits = taper_limits(self._model, self._vehicles, charging)
        largest_kw = self._fleet.taper(slot)[0].tolist()
        places = zip(slot, limits, largest_kw, self._binaries(Mode.TAPERS, slot), strict=True)
        self._model.require(
            "follows_taper", (charge[k] >= limit - most * (1 - on) for k, limit, most, on in places)
        )

    def _binaries(self, mode: Mode, slot: Ints) -> Variables:
        chosen = self._model.variables(mode.name, np.zeros(len(slot)), 1, binary=True)
        self._columns[slot, mode] = chosen.columns
        direction = self._down if mode in (Mode.DISCHARGES, Mode.EMPTIES) else self._up
        for k, binary in zip(slot.tolist(), chosen, strict=True):
            direction[k].append(binary)
        return chosen
