"""The grid's half of a step: from the devices' power to a power flow and its measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.flows import Flows, OperatingPoints, Phases
from mosaik_ev.grid.limits import Limits, violating
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.signals import BusPower, Exchange, Measurement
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
        )


def operating_point(scenario: Scenario, step: int, powers: Sequence[BusPower]) -> OperatingPoints:
    """Sum what the devices consume into the input of one power flow."""
    p_kw, q_kvar = powers[0].p_kw, powers[0].q_kvar
    for power in powers[1:]:
        p_kw, q_kvar = p_kw + power.p_kw, q_kvar + power.q_kvar
    slack = None if scenario.slack_vm_pu is None else scenario.slack_vm_pu[step : step + 1]
    own = []
    if scenario.network.has_voltage_dependent_loads:
        parts = [(power.own_kw, power.own_kvar) for power in powers if power.own_kw is not None]
        own = list(np.array(parts, dtype=float).sum(axis=0)[:, None])
    return OperatingPoints(p_kw[None], q_kvar[None], slack, *own)


def exchange_of(step: int, flows: Flows) -> Exchange:
    """Return each zone's exchange. Where no power flow exists, it is the lossless sum."""
    if flows.converged[0]:
        return Exchange(step, flows.exchange_kw[0], flows.exchange_kvar[0])
    zone, count = flows.zone[flows.live], flows.exchange_kw.shape[1]
    powers = flows.points.p_kw[0], flows.points.q_kvar[0]
    return Exchange(step, *(np.bincount(zone, v[flows.live], count).astype(float) for v in powers))


def measure(step: int, flows: Flows, limits: Limits) -> Measurement:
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
    )
