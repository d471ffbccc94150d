"""Finds where an island's load is too small for a generator's `min_kw`, to explain a plan."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.model.build import Blocks

_NOISE_KW = 1e-3


def cannot_stay_on(blocks: Blocks, point: Floats) -> Bools:
    """Return, as balances by units, where a unit that must run has more output than load."""
    surplus_kw = point[blocks.balance.under.columns]
    return _in_islands(blocks, point)[0] & (surplus_kw > _NOISE_KW)[:, None]


def kept_idle(blocks: Blocks, point: Floats, need: Need) -> tuple[Bools, bool]:
    """Return, as balances by units, where a unit is off because too little load is shed for it.

    Also return whether that accounts for all of the need that is missed.
    """
    model, zoning = blocks.model, blocks.model.zoning
    shed_kw = {
        own: zoning.per_balance(shed.table_kw(point)) * (zoning.balance_zone > 0)
        for own, shed in blocks.shed.items()
    }
    own_kw, all_kw = shed_kw.get(need, 0.0), sum(shed_kw.values(), np.zeros(1))
    is_idle = _in_islands(blocks, point)[1] & (all_kw[:, None] < _min_kw(blocks) - _NOISE_KW)
    is_idle &= np.reshape(own_kw, (-1, 1)) > _NOISE_KW
    rest_kw = model.shortfalls[need].at(point) / model.hours - np.sum(own_kw * is_idle.any(axis=1))
    return is_idle, bool(rest_kw < _NOISE_KW)


def _min_kw(blocks: Blocks) -> Floats:
    units = blocks.model.problem.units
    return units.commitment(units.initial).min_kw


def _in_islands(blocks: Blocks, point: Floats) -> tuple[Bools, Bools]:
    """Return where an island's units with a minimum output must run, and are off but may run."""
    zoning, units = blocks.model.zoning, blocks.model.problem.units
    step, zone = zoning.balance_step, zoning.balance_zone[:, None]
    must_run, is_off = np.zeros((2, len(step), len(units)), dtype=bool)
    for row, block in enumerate(blocks.units):
        if on := block.on:
            must_run[:, row] = (on.lower > 0)[step]
            is_off[:, row] = ((point[on.columns] < 0.5) & (on.upper > 0))[step]
    counts = (zoning.zone[step][:, units.bus] == zone) & (zone > 0) & (_min_kw(blocks) > 0)
    return must_run & counts, is_off & counts
