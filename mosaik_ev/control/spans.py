"""The setpoints of many steps at once, for as long as no measurement could change them."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.strategies.base import Course
from mosaik_ev.core.records import with_arrays
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.spans import deliver_span, span_from
from mosaik_ev.grid.topology import INTACT
from mosaik_ev.plant.grid import measure, positions_of
from mosaik_ev.plant.spans import SpanFlows, SpanSetpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import supply

_MOST_CELLS = 200_000  # steps times buses and units, which bounds a span's memory
_LEAST_STEPS = 4  # of a span that saves time


class Spans:
    """Extends a dispatcher's decision over the steps in which its strategy just carries on.

    Call `ahead` after the dispatcher's `decide`, then `check` after every batch of power flows. A
    span ends before a step that needs a new plan or a correction, which is then simulated alone.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, scenario = dispatcher, dispatcher.scenario
        self._most = max(_MOST_CELLS // (scenario.network.bus_count + len(scenario.units)), 1)
        self._length = self._most  # to try; it shrinks where spans are cut short
        self._corrects = False

    def ahead(self, state: State) -> SpanSetpoints | None:
        """Return the setpoints from the step that begins in `state` on, or None for its own."""
        dispatcher, fleet = self._dispatcher, self._dispatcher.scenario.fleet
        steps = span_from(fleet, state.step)[: self._length]
        self._length = min(2 * self._length, self._most)
        if len(steps) < _LEAST_STEPS or (course := dispatcher.course()) is None:
            return None
        commands = self._commands(course, state, steps[: course.until - state.step])
        if len(commands) < _LEAST_STEPS:
            return self._cut(None, len(commands))
        steps, self._corrects = steps[: len(commands)], course.is_corrected
        trial = replace(state, vehicle_kwh=state.vehicle_kwh.copy())
        made = deliver_span(dispatcher.plant.vehicles.batteries(trial), steps, course.vehicles)
        setpoints = SpanSetpoints(steps, made, commands)
        if course.planned and len(off := course.planned.straying(made.slot, made.after_kwh)):
            return self._cut(setpoints, int(fleet.slots.step[off].min()) + 1 - steps.start)
        return setpoints

    def check(self, setpoints: SpanSetpoints, solved: SpanFlows) -> SpanSetpoints | None:
        """Return these setpoints if they are final, or else those before the first violation."""
        if self._corrects and solved.violated.any():
            return self._cut(setpoints, int(solved.violated.argmax()))
        last, limits = solved.flows.select(slice(-1, None)), self._dispatcher.scenario.limits
        self._dispatcher.settle(measure(solved.steps[-1], last, limits))
        return setpoints

    def metered(self, state: State, solved: SpanFlows) -> State:
        """Enter a span's imports, and the taps' positions at its end."""
        charge, demand = self._dispatcher.scenario.prices.demand, state.demand
        import_kw = np.nan_to_num(solved.flows.exchange_kw[:, 0]).tolist()
        for step, kw in zip(solved.steps, import_kw, strict=True):
            demand = charge.after(demand, step, kw)
        last = solved.flows.select(slice(-1, None))
        return replace(state, demand=demand, positions=positions_of(last))

    def _cut(self, setpoints: SpanSetpoints | None, count: int) -> SpanSetpoints | None:
        self._length = max(count, 1)
        if setpoints is None or count < _LEAST_STEPS:
            return None
        fleet, steps = self._dispatcher.scenario.fleet, setpoints.steps[:count]
        kept = fleet.slots.step[setpoints.vehicles.slot] < steps.stop
        vehicles = with_arrays(setpoints.vehicles, lambda values: values[kept])
        return SpanSetpoints(steps, vehicles, setpoints.units[:count])

    def _commands(self, course: Course, state: State, steps: range) -> list[Command]:
        """Return the units' commands, up to the first step in which they need a decision."""
        scenario, states, commands = self._dispatcher.scenario, state.units, []
        units = scenario.units
        if course.units is None or not len(units):
            are_alone = all(kind.runs_alone for kind, _ in units.present)
            return [Command.open(len(units))] * len(steps) * are_alone
        live, islanded = supply(scenario.network, INTACT)
        for step in steps:
            if (command := course.units.command_on_course(step, states)) is None:
                break
            done = units.deliver(step, states, command, live, islanded)
            states = {**states, **units.advance(step, states, done)}
            commands.append(command)
        return commands
