"""What an optimiser hands to the dispatcher."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.records import Immutable
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.units import Units
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.fleet_run import FleetRun, done_kwh_of, simulate
from mosaik_ev.optimization.starts import Merit

# `optimal` means that the requested gap was met. `local` means that no plan nearby is better, but
# that the gap to the global optimum is wider than requested, or unknown.
Status = Literal["optimal", "local", "time_limit", "iteration_limit"]
UNFINISHED = "; the search stopped early, so a better plan may exist"


@dataclass(frozen=True)
class SolverReport:
    path: Literal["general", "decomposition"]
    reason: str  # why this path ran
    solver: str
    status: Status
    objective: float
    gap: float | None  # relative, between the objective and its lower bound
    proven: bool  # False where there is no gap, or the problem is not convex
    seconds: float
    # Only where drivers have unmet energy. Priorities weigh them as in `model/drivers.py`.
    worst_share_gap: float | None = None  # no plan lowers the worst share missed by more
    unmet_gap_kwh: float | None = None  # nor, at that share, the total
    allowed: float = 0.0  # the requested gap, in the objective's unit
    rule: str | None = None  # the rule whose plan this is, where the search found none better


@dataclass(frozen=True)
class BindingLimit:
    step: int
    kind: str  # the name of a kind in the table of limits, or "reserve"
    element: str  # such as "bus 17" or "trafo 0"
    value_per_unit: float  # the objective's gain per pu, percent or kW of extra headroom


@dataclass(frozen=True, eq=False)
class Plan(Immutable):
    """Setpoints for a window. Steps count from `first_step`; tables are steps by devices."""

    fleet: Fleet  # the planned sessions, whose `number` is their row in the scenario
    vehicle_kw: Floats  # per slot of `fleet`
    start_kwh: Floats  # per session of `fleet`; it differs from theirs only on a cyclic horizon
    units: Units  # the stationary units that were planned
    commands: Command  # their power and switching
    report: SolverReport
    first_step: int = 0
    unit_soc: Floats | None = None  # with which the units begin, where the plan has chosen that
    vehicle_kvar: Floats | None = None  # per slot, as in `Setpoints`; NaN where it is not planned
    unit_kvar: Floats | None = None
    import_kw: Floats | None = None  # per step, with losses; None if no meter was modelled
    shed_ordinary_kw: Floats | None = None  # steps by buses, in the islands known in advance
    switched_off: Bools | None = None  # steps by buses: de-energised to save the no-load losses
    de_energised_kwh: Mapping[Need, float] = field(default_factory=dict)  # where no grid is formed
    marginal_price: Floats | None = None  # steps by buses: the objective's rise per kWh of load
    binding: tuple[BindingLimit, ...] = ()
    given_up: tuple[str, ...] = ()  # sentences: each shortfall, and the limit that caused it
    merit: Merit | None = None  # for ranking; it may be left out where the plan is optimal
    insurance_cost: float | None = None  # what ride-through adds to the cost
    warm_start: Any = field(default=None, repr=False)  # the solver's own, for the next window

    def as_started(self, fleet: Fleet) -> Fleet:
        """Return a fleet of the same sessions with the initial energies that the plan chose."""
        if (fleet.sessions.wraps_from < 0).all():
            return fleet
        return replace(fleet, sessions=replace(fleet.sessions, start_kwh=self.start_kwh))


def simulated(fleet: Fleet, vehicle_kw: Floats) -> FleetRun:
    """Simulate a schedule. A vehicle may be swapped once the schedule has no more power for it."""
    return simulate(fleet, vehicle_kw, done_kwh_of(fleet, vehicle_kw))
