"""The grid's half of a step: from the devices' power to a power flow and its measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.flows import Flows, OperatingPoints, Phases
from mosaik_ev.grid.inverters import Inverters
from mosaik_ev.grid.limits import Limits, violating
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.inverters import together
from mosaik_ev.plant.signals import BusPower, Exchange, Measurement
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import GridFormingUnit
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class GridOutput:
    """Where no power flow exists, the exchange is the lossless sum and the rest is NaN."""

    topology: Topology
    forming_units: tuple[GridFormingUnit, ...]
    converged: bool
    p_kw: Floats  # per bus
    q_kvar: Floats
    vm_pu: Floats
    loading_percent: Floats
    exchange_kw: Floats  # per zone
    losses_kw: Floats
    own_kw: Floats | None = None  # per bus, where the network's own loads follow the voltage
    own_kvar: Floats | None = None
    foreign_kw: Floats | None = None  # per bus, from other people's simulators
    foreign_kvar: Floats | None = None
    phases: Phases | None = None
    positions: Floats | None = None  # of the network's controllers
    moved_kw: float = 0.0  # what they made its own elements consume beyond `p_kw`
    inverters: Inverters | None = None
    import_kvar: float = 0.0

    @classmethod
    def of(
        cls, flows: Flows, switched: BusPower, exchange: Exchange, foreign: Floats | None = None
    ) -> "GridOutput":
        """`switched` gives the topology. `foreign` is the kW and kvar of other simulators."""
        points = flows.points
        return cls(
            switched.topology,
            switched.forming_units,
            bool(flows.converged[0]),
            points.p_kw[0],
            points.q_kvar[0],
            flows.vm_pu[0],
            flows.loading_percent[0],
            exchange.p_kw,
            flows.losses_kw[0],
            own_kw=None if points.own_kw is None else points.own_kw[0],
            own_kvar=None if points.own_kvar is None else points.own_kvar[0],
            foreign_kw=None if foreign is None else foreign[0],
            foreign_kvar=None if foreign is None else foreign[1],
            phases=flows.phases and flows.phases.select(0),
            positions=positions_of(flows),
            moved_kw=float(flows.settled.moved_kva[0, flows.live].real.sum())
            if flows.settled
            else 0.0,
            inverters=points.inverters and points.inverters.select(0),
            import_kvar=float(exchange.q_kvar[0]),
        )


def operating_point(
    scenario: Scenario, step: int, powers: Sequence[BusPower], state: State | None = None
) -> OperatingPoints:
    """Sum what the devices consume into one power flow's input, with the taps as in `state`."""
    p_kw, q_kvar = powers[0].p_kw, powers[0].q_kvar
    for power in powers[1:]:
        p_kw, q_kvar = p_kw + power.p_kw, q_kvar + power.q_kvar
    slack = None if scenario.slack_vm_pu is None else scenario.slack_vm_pu[step : step + 1]
    own = []
    if scenario.network.has_voltage_dependent_loads:
        parts = [(power.own_kw, power.own_kvar) for power in powers if power.own_kw is not None]
        own = list(np.array(parts, dtype=float).sum(axis=0)[:, None])
    point = OperatingPoints(p_kw[None], q_kvar[None], slack, *own)
    return controlled(scenario, point, step, state, together(*(p.inverters for p in powers)))


def controlled(
    scenario: Scenario,
    point: OperatingPoints,
    step: int,
    state: State | None,
    inverters: Inverters | None,
) -> OperatingPoints:
    """Return one step's point with its inverters, and the controllers as `state` has them."""
    point = scenario.with_controls(point, slice(step, step + 1))
    if state is not None and state.positions is not None:
        point = point.starting_from(state.positions, state.memory)
    return point if inverters is None else replace(point, inverters=Inverters.stacked([inverters]))


def positions_of(flows: Flows) -> Floats | None:
    settled = flows.settled
    return settled.positions[0] if settled and settled.positions.size else None


def settled_in(state: State, flows: Flows) -> State:
    """Return the state with the network's controllers as a step's power flow has left them."""
    if flows.settled is None:
        return state
    return replace(state, positions=positions_of(flows), memory=flows.settled.memory)


def exchange_of(step: int, flows: Flows) -> Exchange:
    """Return each zone's exchange. Where no power flow exists, it is the lossless sum."""
    vm_pu = None if flows.points.inverters is None else flows.vm_pu[0]
    if flows.converged[0]:
        return Exchange(step, flows.exchange_kw[0], flows.exchange_kvar[0], vm_pu)
    zone, count = flows.zone[flows.live], flows.exchange_kw.shape[1]
    powers = flows.points.p_kw[0], flows.points.q_kvar[0]
    p_kw, q_kvar = (np.bincount(zone, v[flows.live], count).astype(float) for v in powers)
    return Exchange(step, p_kw, q_kvar, vm_pu)


def measure(step: int, flows: Flows, limits: Limits) -> Measurement:
    response = None
    if (inverters := flows.points.inverters) is not None:
        kva = inverters.change_from(inverters.as_asked(), flows.vm_pu.shape[1])[0]
        response = np.array([kva.real, kva.imag])
    return Measurement(
        step,
        bool(flows.converged[0]),
        bool(violating(flows, limits)[0]),
        flows.points.p_kw[0],
        flows.points.q_kvar[0],
        flows.vm_pu[0],
        flows.loading_percent[0],
        flows.exchange_kw[0],
        flows.phases and flows.phases.select(0),
        positions_of(flows),
        response,
        flows.exchange_kvar[0] if limits.limits_kvar else None,
    )
