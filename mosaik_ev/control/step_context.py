"""What a strategy knows as a step begins, and what it asks of the stationary devices."""

from dataclasses import dataclass, replace
from typing import Literal

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Batteries
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Measurement
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.model import Outage, Scenario

UnplannedOutages = frozenset[frozenset[tuple[str, int]]]
"""What each unannounced outage has opened. An empty set is the loss of the connection."""


@dataclass(frozen=True, eq=False)
class StepContext:
    step: int
    slot: Ints
    session: Ints
    state: State
    plant: Plant
    batteries: Batteries  # in `state`, to try commands on
    topology: Topology
    zone: Ints  # per bus
    unplanned: UnplannedOutages = frozenset()
    measurement: Measurement | None = None  # the latest
    foreign: Floats | None = None  # kW and kvar by buses, that it showed and nobody had foreseen
    is_correctable: bool = False  # its setpoints can still change once it has been measured
    islands_only: bool = False  # a trial of an outage asks nothing of the connected network

    @property
    def is_measured(self) -> bool:
        """Whether the measurement is of this very step."""
        return self.measurement is not None and self.measurement.step == self.step


@dataclass(frozen=True, eq=False)
class UnitRequest:
    """Setpoints of the stationary units. NaN leaves a unit to its rule.

    `islands` says how an island treats them: as void (`rule`), as the point to start from
    (`plan`), or as fixed (`given`).
    """

    command: Command
    islands: Literal["rule", "plan", "given"] = "rule"
    shed_ordinary_kw: Floats | None = None  # per bus
    shed_critical_kw: Floats | None = None
    delayed_kw: Floats | None = None  # per slot: what a given schedule says that islands put off
    planned_kw: Floats | None = None  # all steps by units, for generators to plan around; or NaN

    @classmethod
    def open(cls, scenario: Scenario) -> "UnitRequest":
        """Every unit is left to its rule."""
        return cls(Command.open(len(scenario.units)))


def announced(scenario: Scenario) -> tuple[Outage, ...]:
    return tuple(outage for outage in scenario.outages if outage.announced)


def unplanned_outages_in(scenario: Scenario, topology: Topology, step: int) -> UnplannedOutages:
    """What is open now beyond what was announced."""
    if not topology.opened and (topology.connected or scenario.off_grid):
        return frozenset()
    known = [outage.opened for outage in announced(scenario) if step in outage.steps]
    opened = topology.opened.difference(*known)
    found = [opened] if opened else []
    if not (topology.connected or scenario.off_grid) and all(known):
        found.append(frozenset())
    return frozenset(found)


def assuming(scenario: Scenario, unplanned: UnplannedOutages, steps: range) -> Scenario:
    """The scenario with only the outages that are known, and a surprise that lasts for `steps`."""
    assumed = (Outage(steps, opened, announced=True) for opened in sorted(unplanned, key=len))
    return replace(scenario, outages=(*announced(scenario), *assumed))
