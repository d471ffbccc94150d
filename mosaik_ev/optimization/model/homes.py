"""In a dimming window, a home's devices draw at most its joint floor and what it generates."""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.core.linear import Sums
from mosaik_ev.devices.block import Block
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles


def add_homes(model: Model, demand: Demand, vehicles: Vehicles, blocks: Sequence[Block]) -> None:
    problem, homes = model.problem, model.problem.homes
    if homes is None or not homes.is_dimmed.any():
        return
    network, sessions, slots = problem.network, problem.fleet.sessions, problem.fleet.slots
    count, every = len(homes.floor_kw), np.arange(model.steps)
    most_kw = np.where(homes.is_dimmed[:, None], homes.floor_kw, np.inf)
    if homes.of_session is None or homes.of_unit is None:
        of_session, of_unit = network.whole_bus[sessions.bus], problem.units.bus
        most_kw += network.per_whole_bus(-demand.feed_in_kw).clip(0)
        most_kw[model.zone[:, :count] != MAIN_GRID] = np.inf
    else:
        of_session, of_unit = homes.of_session[sessions.number], homes.of_unit
    drawn, cell = Sums(most_kw.size), slots.step * count + of_session[slots.session]
    # The floor holds at every instant, also for a vehicle that is there for a part of the step.
    drawn.add(cell, vehicles.charge, 1 / np.where(slots.share > 0, slots.share, 1))
    drawn.add(cell[vehicles.giving], vehicles.discharge, -1)
    for block, home in zip(blocks, of_unit, strict=True):
        for power, sign in block.powers:
            drawn.add(every * count + home, power, sign)
    cells = drawn.used[np.isfinite(most_kw.flat[drawn.used])].tolist()
    model.require("joint_floor", (drawn[key] <= float(most_kw.flat[key]) for key in cells))
