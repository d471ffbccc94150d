"""From the batteries' power and the coordinator's multipliers to a Plan."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.interface import Command
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.stationary import as_units
from mosaik_ev.optimization.plan import BindingLimit, Plan, SolverReport
from mosaik_ev.optimization.problem import Problem

_WORTHLESS = 1e-9


def make_plan(problem: Problem, power_kw: Floats, report: SolverReport) -> Plan:
    """`power_kw` has a value per slot of the problem's `BatteryTable`."""
    fleet = problem.fleet
    unit_kw = as_units(problem, power_kw[len(fleet.slots) :])
    return Plan(
        fleet=fleet,
        vehicle_kw=power_kw[: len(fleet.slots)],
        start_kwh=fleet.sessions.start_kwh,
        units=problem.units,
        commands=Command(unit_kw, np.ones(unit_kw.shape, dtype=bool)),
        report=report,
    )


def marginal_prices(coordinator: Coordinator) -> Floats:
    network, cuts = coordinator.network, coordinator.cuts
    active = cuts.select(cuts.multiplier > 0)
    per_unit = active.multiplier / network.scale[active.limit]
    price = coordinator.meter_price
    return network.bus_prices(coordinator.point, price, active.step, active.limit, per_unit)


def binding_limits(coordinator: Coordinator) -> tuple[BindingLimit, ...]:
    network, cuts = coordinator.network, coordinator.cuts
    active = cuts.select(cuts.multiplier > _WORTHLESS)
    values = active.multiplier / network.scale[active.limit] * network.problem.clock.step_hours
    names = {
        limit: (network.limits.kind_of(limit).name, network.label(limit))
        for limit in set(active.limit.tolist())
    }
    rows = zip(active.step.tolist(), active.limit.tolist(), values.tolist(), strict=True)
    return tuple(BindingLimit(step, *names[limit], value) for step, limit, value in rows)
