"""The stationary units: each kind adds its own block, which is then connected to its bus."""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.block import Block
from mosaik_ev.devices.interface import Command
from mosaik_ev.optimization.model.frame import Model


def add_units(model: Model) -> list[Block]:
    """Return a block for each of the problem's units, in their order."""
    steps, blocks = np.arange(model.steps), []
    for unit in model.problem.units:
        blocks.append(block := unit.add_to(model, f"{unit.key}{unit.number}"))
        for power, sign in block.powers:
            model.inject(steps, unit.bus, power, sign, unit.kvar_per_kw)
            if unit.shifts_load:
                model.shifted_kw.add(steps, power, sign)
            if unit.is_load:
                model.customer_kw.add(steps, power, sign)
            if sign < 0:
                model.supply_kw.add(model.cell(steps, unit.bus), power)
    return blocks


def initial_socs(blocks: Sequence[Block], point: Floats) -> Floats:
    """Return each unit's initial state of charge at a solution, or NaN if it stores nothing."""
    return np.array([np.nan if b.initial_soc is None else b.initial_soc.at(point) for b in blocks])


def switches(model: Model, blocks: Sequence[Block], point: Floats) -> Floats:
    """Return the value of each unit's on/off variable, as steps by units; 1 where it has none."""
    on = np.ones((model.steps, len(blocks)))
    for column, block in enumerate(blocks):
        if block.on is not None:
            on[:, column] = point[block.on.columns]
    return on


def commands(model: Model, blocks: Sequence[Block], point: Floats) -> Command:
    """Return the units' power and switching at a solution, as steps by units."""
    units, consumed_kw = model.problem.units, np.zeros((model.steps, len(blocks)))
    for column, block in enumerate(blocks):
        for power, sign in block.powers:
            consumed_kw[:, column] += sign * point[power.columns]
    on = switches(model, blocks, point) > 0.5
    return Command(consumed_kw * units.sign * on, on & model.live[:, units.bus])
