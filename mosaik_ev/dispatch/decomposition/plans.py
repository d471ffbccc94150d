"""From the batteries' power and the coordinator's multipliers to a Plan."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.dispatch.decomposition.coordinator import Coordinator
from mosaik_ev.dispatch.decomposition.network import KINDS
from mosaik_ev.dispatch.plan import BindingLimit, Plan, SolverReport
from mosaik_ev.scenario.model import Scenario

_WORTHLESS = 1e-9


def make_plan(scenario: Scenario, power_kw: Floats, report: SolverReport) -> Plan:
    """`power_kw` has a value per slot of the scenario's `Units`."""
    fleet, steps = scenario.fleet, scenario.clock.steps
    stationary_kw = power_kw[len(fleet.slots) :].reshape(-1, steps).T
    stores = len(scenario.stores)
    renewable_kw = (
        np.array([unit.available_kw for unit in scenario.renewables]).reshape(-1, steps).T
    )
    curtailable = np.flatnonzero([unit.curtailable for unit in scenario.renewables])
    renewable_kw[:, curtailable] -= stationary_kw[:, stores:]
    return Plan(
        fleet=fleet,
        vehicle_kw=power_kw[: len(fleet.slots)],
        start_kwh=fleet.stays.start_kwh,
        store_kw=stationary_kw[:, :stores],
        generator_on=np.zeros((steps, 0), dtype=bool),
        generator_kw=np.zeros((steps, 0)),
        renewable_kw=renewable_kw,
        report=report,
    )


def marginal_prices(coordinator: Coordinator) -> Floats:
    network, tangents = coordinator.network, coordinator.tangents
    active = tangents.select(tangents.multiplier > 0)
    per_unit = active.multiplier / network.scale[active.limit]
    price = coordinator.meter_price
    return network.bus_prices(coordinator.point, price, active.step, active.limit, per_unit)


def binding_limits(coordinator: Coordinator) -> tuple[BindingLimit, ...]:
    network, tangents = coordinator.network, coordinator.tangents
    active = tangents.select(tangents.multiplier > _WORTHLESS)
    values = active.multiplier / network.scale[active.limit] * network.scenario.clock.step_hours
    names = {
        limit: (KINDS[network.kind[limit]], network.label(limit))
        for limit in set(active.limit.tolist())
    }
    rows = zip(active.step.tolist(), active.limit.tolist(), values.tolist(), strict=True)
    return tuple(BindingLimit(step, *names[limit], value) for step, limit, value in rows)
