"""The inverters whose reactive power a plan sets, as both solver paths see them.

The network feels only the sum at a bus, so that sum is planned. It may be as large as the spare
ratings together, and the inverters share it in proportion to these.
"""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.inverter import shared_kvar
from mosaik_ev.grid.inverters import spare_kvar
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem


@dataclass(frozen=True, eq=False)
class Inverters:
    """A row per inverter and step: first the vehicles', then one unit's after another.

    A *group* is the rows of one bus in one step.
    """

    slot: Ints  # of the vehicles' rows
    unit: Ints  # of the other rows
    unit_step: Ints
    rated_kva: Floats
    group: Ints
    step: Ints  # per group
    bus: Ints

    @classmethod
    def of(cls, problem: Problem, connected: Bools | None = None) -> "Inverters | None":
        """Return None if there are none. `connected` marks the main grid, as steps by buses."""
        fleet, units, network = problem.fleet, problem.units, problem.network
        sessions, slots = fleet.sessions, fleet.slots
        if network.is_single_bus or not (
            sessions.dispatches_kvar.any() or units.dispatches_kvar.any()
        ):
            return None
        if connected is None:
            connected = np.ones((fleet.steps, network.bus_count), dtype=bool)
        if problem.idle_kvar is not None:
            connected = connected & ~problem.idle_kvar[:, None]
        slot_bus = sessions.bus[slots.session]
        able = sessions.dispatches_kvar[slots.session] & (slots.share > 0)
        slot = np.flatnonzero(able & connected[slots.step, slot_bus])
        unit, unit_step = np.nonzero((connected[:, units.bus] & units.dispatches_kvar).T)
        step, bus = np.r_[slots.step[slot], unit_step], np.r_[slot_bus[slot], units.bus[unit]]
        cells, group = np.unique(step * network.bus_count + bus, return_inverse=True)
        rated_kva = np.r_[fleet.rated_kva(slot), units.rated_kva[unit]]
        made = cls(slot, unit, unit_step, rated_kva, group, *np.divmod(cells, network.bus_count))
        return made if len(cells) else None

    def per_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, len(self.step)).astype(float)

    def entered_in(self, plan: Plan, group_kvar: Floats) -> Plan:
        """Return the plan with setpoints at which each group consumes `group_kvar`."""
        unit_kw, cell = plan.commands.power_kw, (self.unit_step, self.unit)
        spare = spare_kvar(self.rated_kva, np.r_[plan.vehicle_kw[self.slot], unit_kw[cell]])
        kvar = shared_kvar(group_kvar, self.group, spare)
        vehicle_kvar = np.full(len(plan.vehicle_kw), np.nan)
        unit_kvar = np.full(unit_kw.shape, np.nan)
        vehicle_kvar[self.slot] = kvar[: len(self.slot)]
        unit_kvar[cell] = kvar[len(self.slot) :] * plan.units.sign[self.unit]
        return replace(plan, vehicle_kvar=vehicle_kvar, unit_kvar=unit_kvar)
