"""How a network's controllers move in one round of a step, as pandapower's do.

Their state is one vector of *positions*: that of each tap changer and shunt, and then the MW and
Mvar of each `DERController`. Methods take a row of positions for each point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts

POSITION_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
MOST_ROUNDS = 30  # after which `pandapower.control.run_control` gives up too


@dataclass(frozen=True, eq=False)
class Regulators:
    """A row per tap changer or switched shunt. Each keeps one bus's voltage within a band."""

    table: Texts
    index: Ints
    controller: Ints  # its index in net.controller, or -1 if only pandapower knows what moves it
    level: Floats  # each level settles before the next begins
    bus: Ints
    low_pu: Floats
    high_pu: Floats
    least: Floats  # position
    most: Floats
    rise: Floats  # the move that raises the voltage: a step, or positions per pu if continuous
    set_pu: Floats  # NaN unless it is continuous
    resets: Bools  # it begins every step at 0

    def __len__(self) -> int:
        return len(self.index)

    @property
    def labels(self) -> list[str]:
        return [f"{table} {index}" for table, index in zip(self.table, self.index, strict=True)]

    @cached_property
    def is_continuous(self) -> Bools:
        return ~np.isnan(self.set_pu)

    @cached_property
    def _together(self) -> Bools:
        return np.asarray(self.controller[:, None] == self.controller)

    def acting(self, can_act: Bools) -> Bools:
        """Return the rows of the controllers that have at least one element that can act."""
        return np.asarray(can_act @ self._together)

    def moved(self, positions: Floats, vm_pu: Floats, acting: Bools) -> Floats:
        """Return the positions after one round at these bus voltages."""
        vm_pu = vm_pu[:, self.bus]
        way = (vm_pu < self.low_pu) * 1.0 - (vm_pu > self.high_pu)
        step = self.rise * np.where(self.is_continuous, np.nan_to_num(self.set_pu - vm_pu), way)
        wanted = (positions + step).clip(self.least, self.most)
        unsettled = acting & (way != 0) & (wanted != positions)
        if self.is_continuous.any():  # a controller moves all its elements while one must move
            unsettled |= self.is_continuous & (unsettled @ self._together)
        return np.where(unsettled, wanted, positions)


@dataclass(frozen=True, eq=False)
class Der:
    """One `DERController`. Its curves and areas are pandapower's own objects."""

    controller: int
    level: float
    table: str
    index: Ints
    bus: Ints
    consumed_kw_per_mw: Floats  # with the sign and the scaling of each element
    has_profile: bool  # then its power begins each step where the last one left it
    rule: Any  # the controller, with arrays in place of its Series
    p: slice  # where its MW and Mvar are among the positions
    q: slice

    def target(self, available_mw: Floats, q_mvar: Floats, vm_pu: Floats) -> tuple[Floats, Floats]:
        """Return the MW and Mvar that its rule asks for, at one point."""
        rule, available_mw = self.rule, available_mw.clip(0)
        p_pu, q_pu = available_mw / rule.sn_mva, q_mvar / rule.sn_mva
        if rule.q_model is not None:
            q_pu = rule.q_model.step(vm_pu=vm_pu, p_pu=p_pu.copy()) + np.zeros(len(p_pu))
        p_pu, q_pu = rule._saturate(p_pu, q_pu, vm_pu)
        return p_pu * rule.sn_mva, q_pu * rule.sn_mva

    def move(self, positions: Floats, available_mw: Floats, vm_pu: Floats) -> None:
        """Take one damped step towards the target, in place, unless it is near enough."""
        rule, vm_pu = self.rule, vm_pu[self.bus]
        now = positions[self.p], positions[self.q]
        target = self.target(available_mw, now[1], np.nan_to_num(vm_pu, nan=1.0))
        step = np.subtract(target, now) / rule.damping_coef * ~np.isnan(vm_pu)
        allowed = np.array([[rule.max_p_error], [rule.max_q_error]]) + 1e-5 * np.abs(now)
        if not (np.abs(step) <= allowed).all():
            positions[self.p], positions[self.q] = now + step


@dataclass(frozen=True, eq=False)
class Controllers:
    """The controllers that run in a network, other than its profiles."""

    regulators: Regulators
    ders: tuple[Der, ...]
    saved: Floats  # the positions with which a run begins
    others: str = ""  # the controllers that only pandapower can run, if there are any

    @cached_property
    def levels(self) -> list[float]:
        known = self.regulators.level[self.regulators.controller >= 0]
        return sorted({*known.tolist(), *(der.level for der in self.ders)})

    def with_positions(self, net: Any, positions: Floats) -> Any:
        """Return a net that shares all with `net` but the tables of its tap changers and shunts."""
        rows, changed = self.regulators, {}
        for table in set(rows.table):
            own, column = rows.table == table, POSITION_COLUMNS[table]
            values = net[table][column].to_numpy(float, copy=True, na_value=np.nan)
            values[net[table].index.get_indexer(rows.index[own])] = positions[: len(rows)][own]
            changed[table] = net[table].assign(**{column: values})
        twin = type(net)({})
        dict.update(twin, net, **changed)
        return twin
