"""What a strategy knows as a step begins, and what it asks of the stationary devices."""

from dataclasses import dataclass, replace
from typing import Literal

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Batteries
from mosaik_ev.grid.topology import Elements, Topology
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Measurement
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.model import Outage, Scenario

UnplannedOutages = frozenset[tuple[Elements, Elements]]
"""What each unplanned outage has opened and closed. With nothing opened, the connection is lost."""


@dataclass(frozen=True, eq=False)
class StepContext:
    step: int
    slot: Ints
    session: Ints
    state: State
    plant: Plant
    batteries: Batteries  # in `state`, for testing what a command would deliver
    topology: Topology
    zone: Ints  # per bus
    unplanned: UnplannedOutages = frozenset()
    measurement: Measurement | None = None  # the latest
    foreign: Floats | None = None  # measured kW and kvar per bus that no plan included
    is_correctable: bool = False  # its setpoints can still change once it has been measured
    islands_only: bool = False  # in an outage study, the connected network needs no setpoints

    @property
    def is_measured(self) -> bool:
        """Whether the measurement is of this very step."""
        return self.measurement is not None and self.measurement.step == self.step


@dataclass(frozen=True, eq=False)
class UnitRequest:
    """Setpoints of the stationary units. NaN leaves a unit to its rule.

    `islands` says how an island treats them: as invalid (`rule`), as the starting point
    (`plan`), or as fixed (`given`).
    """

    command: Command
    islands: Literal["rule", "plan", "given"] = "rule"
    shed_ordinary_kw: Floats | None = None  # per bus
    shed_critical_kw: Floats | None = None
    # Per slot, the charging that a given schedule delays in islands.
    delayed_kw: Floats | None = None
    planned_kw: Floats | None = None  # all steps by units, fixed in the generators' plan; or NaN
    reactive_kvar: Floats | None = None  # as in `Setpoints`
    switched_off: Bools | None = None  # per bus: the islands that a plan de-energises

    @classmethod
    def open(cls, scenario: Scenario) -> "UnitRequest":
        """Every unit is left to its rule."""
        return cls(Command.open(len(scenario.units)))


def announced(scenario: Scenario) -> tuple[Outage, ...]:
    return tuple(outage for outage in scenario.outages if outage.announced)


def unplanned_outages_in(scenario: Scenario, topology: Topology, step: int) -> UnplannedOutages:
    """Return the outages in `topology` that were not announced for this step."""
    if not topology.opened and (topology.connected or scenario.off_grid):
        return frozenset()
    known = [outage for outage in announced(scenario) if step in outage.steps]
    opened = topology.opened.difference(*(outage.opened for outage in known))
    closed = topology.closed.difference(*(outage.closed for outage in known))
    found = [(opened or topology.opened, closed)] if opened or closed else []
    if not (topology.connected or scenario.off_grid) and all(outage.opened for outage in known):
        found.append((frozenset(), frozenset()))
    return frozenset(found)


def assuming(scenario: Scenario, unplanned: UnplannedOutages, steps: range) -> Scenario:
    """Return the scenario with its announced outages, and `unplanned` ones that last `steps`."""
    in_order = sorted(unplanned, key=lambda switched: len(switched[0]))
    assumed = (Outage(steps, opened, True, closed) for opened, closed in in_order)
    return replace(scenario, outages=(*announced(scenario), *assumed))
