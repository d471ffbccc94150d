"""A span of steps at once: the parts of the plant in turn, and then one batch of power flows.

In a span the network is intact, and no device waits for the power flow. Tables have a row per step.

A span ends where a new plan or a correction is needed. Spans apply to `uncontrolled`, `off_peak`,
`even` and `cheapest` with vehicles, loads and renewables. `optimal` also allows storage, heat pumps
and generators.
"""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.spans import SpanDelivery, deliver_span, takes_spans
from mosaik_ev.grid.flows import Flows, OperatingPoints
from mosaik_ev.grid.limits import violating
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.units import UnitPart, UnitsOutput
from mosaik_ev.plant.vehicles import VehiclePart
from mosaik_ev.scenario.fast_paths import unlisted
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Span:
    """A message about several consecutive steps."""

    steps: range


@dataclass(frozen=True, eq=False)
class SpanSetpoints(Span):
    vehicles: SpanDelivery  # the commands, and what the dispatcher expects of them
    units: list[Command]  # per step


@dataclass(frozen=True, eq=False)
class SpanOutput(Span):
    """What one part of the plant did."""

    after: State
    consumed: Floats  # the tables of kW and of kvar per bus
    own: Floats | None = None  # of these, the network's own loads
    vehicles: SpanDelivery | None = None
    vehicle_kvar: Floats | None = None
    units: tuple[UnitsOutput, ...] = ()  # per step, if the part has units
    load_kw: Floats | float = 0.0
    feed_in_kw: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class SpanFlows(Span):
    flows: Flows
    violated: Bools


def allows_spans(scenario: Scenario) -> bool:
    """Whether the plant can simulate several steps of this scenario at once.

    It cannot with outages, off grid, generators that hold a voltage, dimming, volt-var or
    volt-watt, a station's amperes, swapping, an aggregate fleet, or controllers that only
    pandapower runs.
    """
    network, units = scenario.network, scenario.units
    return (
        takes_spans(scenario.fleet)
        and not (scenario.outages or scenario.off_grid or scenario.dimming or scenario.has_curves)
        and not scenario.manages_currents
        and not (units.replace_connection or units.idle_gens(np.zeros(len(units), dtype=bool)))
        and not (network.controllers and (network.controllers.others or network.needs_pandapower))
        # A switched unit follows its plan through its own methods, whatever its fields.
        and not unlisted(replace(scenario, units=units.select(~units.is_switched)))
    )


def vehicles_through(
    scenario: Scenario, part: VehiclePart, state: State, setpoints: SpanSetpoints
) -> SpanOutput:
    fleet, steps, buses = scenario.fleet, setpoints.steps, scenario.network.bus_count
    after = replace(state, step=steps.stop, vehicle_kwh=state.vehicle_kwh.copy())
    batteries = part.batteries(after)
    made = deliver_span(batteries, steps, setpoints.vehicles)
    batteries.end_trips(steps.stop)
    session = fleet.slots.session[made.slot]
    kvar = made.power_kw * fleet.sessions.kvar_per_kw[session]
    cell = (fleet.slots.step[made.slot] - steps.start) * buses + fleet.sessions.bus[session]
    sums = [np.bincount(cell, values, len(steps) * buses) for values in (made.power_kw, kvar)]
    consumed = np.array(sums, dtype=float).reshape(2, len(steps), buses)
    return SpanOutput(steps, after, consumed, vehicles=made, vehicle_kvar=kvar)


def units_through(
    scenario: Scenario, part: UnitPart, state: State, setpoints: SpanSetpoints
) -> SpanOutput:
    steps, outputs = setpoints.steps, []
    consumed = np.zeros((2, len(steps), scenario.network.bus_count))
    none = Setpoints.none(scenario, steps.start)
    for row, command in enumerate(setpoints.units if len(part.units) else ()):
        power, output = part.deliver(state, replace(none, units=command))
        consumed[:, row], state = (power.p_kw, power.q_kvar), part.advance(state, output)
        outputs.append(output)
    return SpanOutput(steps, replace(state, step=steps.stop), consumed, units=tuple(outputs))


def profiles_through(
    scenario: Scenario, part: UnitPart, state: State, setpoints: SpanSetpoints
) -> SpanOutput:
    """`part` has the units that are run with the profiles."""
    demand = scenario.demand(setpoints.steps)
    output = units_through(scenario, part, state, setpoints)
    return replace(
        output,
        consumed=np.array([demand.p_kw, demand.q_kvar]) + output.consumed,
        own=np.array([demand.own_kw, demand.own_kvar]),
        load_kw=(demand.ordinary_kw + demand.critical_kw).sum(axis=1),
        feed_in_kw=-demand.feed_in_kw.sum(axis=1),
    )


def grid_through(scenario: Scenario, state: State, outputs: list[SpanOutput]) -> SpanFlows:
    """Solve the span's power flows, from the taps' positions in `state`."""
    steps, network = outputs[0].steps, scenario.network
    rows = slice(steps.start, steps.stop)
    p_kw, q_kvar = np.sum([output.consumed for output in outputs], axis=0)
    slack = None if scenario.slack_vm_pu is None else scenario.slack_vm_pu[rows]
    own = [table for output in outputs if output.own is not None for table in output.own]
    points = OperatingPoints(p_kw, q_kvar, slack, *own * network.has_voltage_dependent_loads)
    points = scenario.with_controls(points, rows)
    if state.positions is not None:
        points = points.starting_from(state.positions, state.memory)
    flows = power_flow_for(network).solve_in_turn(points)
    return SpanFlows(steps, flows, violating(flows, scenario.limits))
