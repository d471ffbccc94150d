"""The choice to de-energise an island, which saves its no-load losses.

Iron losses and the losses of line charging do not fall with the load. An island whose sources have
run out cannot cover them, and one that is short of energy serves more load in fewer steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Rows, Variables
from mosaik_ev.devices.block import Block
from mosaik_ev.optimization.model.ac import AcNetwork
from mosaik_ev.optimization.model.frame import Model

_NOISE_KW = 1e-6


@dataclass(frozen=True, eq=False)
class DeEnergising:
    off: Variables  # a binary for each island and step that has no-load losses
    switch: Ints  # steps by buses: the place in `off`, or -1
    saved_kw: Rows  # per balance

    def buses(self, point: Floats) -> Bools:
        """Return, as steps by buses, what is de-energised at a point."""
        return np.asarray(np.append(point[self.off.columns] > 0.5, False)[self.switch])

    def columns_at(self, cell: Ints) -> Ints:
        """Return the columns of the binaries that de-energise these cells."""
        place = self.switch.flat[cell]
        return np.asarray(self.off.columns[place[place >= 0]])


def add_de_energising(model: Model, ac: AcNetwork, units: Sequence[Block]) -> DeEnergising:
    """Add the binaries. Nothing supplies a de-energised island, and its generators are off."""
    zoning, no_load_kw = model.zoning, ac.no_load_losses_kw()
    balance = np.flatnonzero(no_load_kw > _NOISE_KW)
    step, zone = zoning.balance_step[balance], zoning.balance_zone[balance]
    off = model.variables("de_energised", np.zeros(len(step)), 1, True, model.key(zone, step))
    # It is no equation, because losses that are pinned to a cut lie below the no-load losses.
    saved = model.variables("saved_losses_kw", 0, no_load_kw[balance], key=model.key(zone, step))
    model.require_rows("saved_losses", saved <= no_load_kw[balance] * off)
    saved_kw = saved.rows.added_at(balance, len(no_load_kw))
    switch = np.full(zoning.zone.shape, -1)
    if not len(off):
        return DeEnergising(off, switch, saved_kw)
    place, bus = np.nonzero(zoning.zone[step] == zone[:, None])
    switch[step[place], bus] = place

    supplies = (switch.ravel() >= 0) & (model.supply_kw.upper > 0)
    if supplies.any():
        most_kw, is_off = model.supply_kw.upper[supplies], off.take(switch.ravel()[supplies])
        supplied = model.supply_kw.rows.where(supplies)
        model.require_rows("de_energised_supply", supplied <= most_kw * (1 - is_off))
    stopped = [
        block.on.take(np.flatnonzero(own >= 0)) + off.take(own[own >= 0]) <= 1
        for block, own in zip(units, switch.T[model.problem.units.bus], strict=True)
        if block.on
    ]
    model.require_rows("de_energised_generators", *stopped)
    before = np.vstack([np.full_like(switch[:1], -1), switch[:-1]])
    goes_on = (switch >= 0) & (before >= 0) & ~_may_restart(model, units)
    later, earlier = np.unique([switch[goes_on], before[goes_on]], axis=1)
    model.require_rows("stays_de_energised", off.take(earlier) <= off.take(later))
    return DeEnergising(off, switch, saved_kw)


def _may_restart(model: Model, units: Sequence[Block]) -> Bools:
    """Return, as steps by buses, where an island has a new source or a new kind of demand.

    Elsewhere it stays de-energised, so that stored energy serves the earliest steps. Choosing
    among equal steps would also make the search long.
    """
    problem, zoning = model.problem, model.zoning
    demand, slots, sessions = problem.demand(), problem.fleet.slots, problem.fleet.sessions
    most_kw = model.supply_kw.upper.reshape(zoning.zone.shape)
    is_new = (np.diff(most_kw, axis=0, prepend=0) > 0) | (demand.feed_in_kw < 0)
    for load_kw in (demand.ordinary_kw, demand.critical_kw):
        is_new |= (load_kw > 0) & (np.roll(load_kw, 1, axis=0) <= 0)
    first = slots.first[slots.count > 0]
    is_new[slots.step[first], sessions.bus[slots.count > 0]] = True
    for unit, block in zip(problem.units, units, strict=True):
        for power, sign in block.powers:
            is_new[:, unit.bus] |= (power.upper > 0) & (sign < 0 and not unit.shifts_load)
    is_new[1:] |= np.array([a != b for a, b in pairwise(zoning.switching)], dtype=bool)[:, None]
    island = np.arange(model.steps)[:, None] * (zoning.zone.max() + 2) + zoning.zone
    return np.isin(island, island[is_new])
