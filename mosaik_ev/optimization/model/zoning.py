"""The main grid and the islands of every step, as far as they are known in advance."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.topology import INTACT, Topology
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.plant.zones import Layout, lay_out, topology_at


class Zoning:
    """An island counts as energised if it has any unit that could form its grid."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._laid_out = cache(self._lay_out)
        steps = range(problem.clock.steps)
        self.switching = [topology_at(problem, step) for step in steps]
        self._forming_sessions = [self._forming_sessions_at(step) for step in steps]
        self._all_running = (True,) * len(problem.units)
        self.layouts = [self.layout(step, self._all_running) for step in steps]
        self.zone: Ints = np.array([layout.zone for layout in self.layouts])  # steps by buses
        self.live: Bools = np.array([layout.live for layout in self.layouts])
        self.islanded: Bools = self.live & (self.zone > 0)
        self.connected: Bools = (self.zone == 0).any(axis=1)
        self.in_outage: Bools = np.array(
            [any(step in o.steps for o in problem.outages) for step in steps]
        )
        islands = [(step, f.zone) for step in steps for f in self.layouts[step].forming_units]
        # There is one power balance per step for the main grid, even if nothing is connected to it.
        # Those of the islands follow.
        self.balance_step, self.balance_zone = np.array([(step, 0) for step in steps] + islands).T

    def layout(self, step: int, running: Sequence[bool]) -> Layout:
        return self._laid_out(self.switching[step], tuple(running), self._forming_sessions[step])

    def topology(self, step: int, running: Sequence[bool]) -> Topology:
        """Return the topology with these generators on, or all on if that energises more."""
        layout = self.layout(step, running)
        complete = len(layout.forming_units) == len(self.layouts[step].forming_units)
        return (layout if complete else self.layouts[step]).topology

    def per_balance(self, per_bus: Floats) -> Floats:
        """Sum a table of steps by buses, or its flat form, over each balance's buses."""
        table = per_bus.reshape(self.zone.shape)[self.balance_step]
        inside = self.zone[self.balance_step] == self.balance_zone[:, None]
        return np.asarray((table * inside).sum(axis=1))

    def _lay_out(
        self, topology: Topology, running: tuple[bool, ...], sessions: tuple[int, ...]
    ) -> Layout:
        on, able = np.array(running, dtype=bool), np.array(sessions, dtype=np.int64)
        return lay_out(self._problem, topology, None, on, able)

    def _forming_sessions_at(self, step: int) -> tuple[int, ...]:
        problem, fleet = self._problem, self._problem.fleet
        if self.switching[step] == INTACT or not any(f.forms_grid for f in problem.fleets):
            return ()
        slot = fleet.slots_at(step)
        return tuple(fleet.slots.session[slot[fleet.slots.discharge_kw[slot] > 0]].tolist())
