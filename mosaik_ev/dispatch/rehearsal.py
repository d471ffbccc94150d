"""A dispatcher played against the devices and the grid without mosaik, for a study's trials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.charging import Batteries
from mosaik_ev.dispatch.correction.levers import Levers
from mosaik_ev.dispatch.delivery import Supply, deliver_vehicles
from mosaik_ev.dispatch.dispatcher import Dispatcher
from mosaik_ev.dispatch.signals import Measurement, Reading, Setpoints
from mosaik_ev.grid.flows import Flows
from mosaik_ev.grid.limits import violating
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.scenario.zones import topology_at


@dataclass(frozen=True, eq=False)
class PlayedStep:
    """Powers are sums over the buses that the main grid does not feed."""

    step: int
    ordinary_kw: float  # asked
    critical_kw: float
    lost_ordinary_kw: float
    lost_critical_kw: float


def rehearse(dispatcher: Dispatcher) -> Iterator[PlayedStep]:
    """Play the dispatcher's scenario from its start, for as long as steps are asked for."""
    scenario = dispatcher.scenario
    fleet, hours = scenario.fleet, scenario.clock.step_hours
    batteries, last_stay = Batteries(fleet), np.zeros(0, dtype=np.int64)
    stores = tuple(store.initial for store in scenario.stores)
    generators = tuple(unit.initial for unit in scenario.generators)
    for step in range(scenario.clock.steps):
        stay = fleet.slots.stay[fleet.slots_at(step)]
        energy_kwh = batteries.deliver(step, np.zeros(len(stay))).before_kwh
        last = last_stay, batteries.energy_kwh[last_stay]
        reading = Reading(
            step,
            stay,
            energy_kwh,
            *last,
            stores,
            generators,
            topology_at(scenario, step),
            batteries.done_h[last_stay],
        )
        proposed: Setpoints | None = dispatcher.decide(reading)
        now = dispatcher.situation
        levers = Levers.of(scenario, now)
        while proposed is not None:
            setpoints, supply = proposed, Supply.of(scenario, proposed)
            on, values = levers.delivered(scenario, now, setpoints)
            power_flow = power_flow_for(scenario.network, setpoints.topology)
            flows = power_flow.solve(
                levers.formed_by(*setpoints.formers).points(values, supply.live)
            )
            proposed = dispatcher.correct(
                _measured(step, flows, violating(flows, scenario.limits)[0])
            )

        batteries.commit(deliver_vehicles(batteries, step, setpoints, supply))
        last_stay = stay
        stores = tuple(
            store.after(state, float(kw), hours)
            for store, state, kw in zip(scenario.stores, stores, values[levers.stores], strict=True)
        )
        output = zip(scenario.generators, generators, on, values[levers.generators], strict=True)
        generators = tuple(
            unit.after(state, runs, float(kw), hours) for unit, state, runs, kw in output
        )
        yield _played(step, levers, values, supply)


def _measured(step: int, flows: Flows, violated: bool) -> Measurement:
    points, measured = flows.points, (flows.vm_pu, flows.loading_percent, flows.exchange_kw)
    powers = points.p_kw[0], points.q_kvar[0]
    vm_pu, loading_percent, exchange_kw = (table[0] for table in measured)
    return Measurement(
        step, bool(flows.converged[0]), bool(violated), *powers, vm_pu, loading_percent, exchange_kw
    )


def _played(step: int, levers: Levers, values: Floats, supply: Supply) -> PlayedStep:
    asked_kw = [levers.kw[kind] * supply.islanded for kind in (levers.ordinary, levers.critical)]
    shed = [1 - values[kind] for kind in (levers.ordinary, levers.critical)]
    return PlayedStep(
        step,
        float(asked_kw[0].sum()),
        float(asked_kw[1].sum()),
        float(asked_kw[0] @ shed[0]),
        float(asked_kw[1] @ shed[1]),
    )
