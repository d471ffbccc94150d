"""The part of a step that belongs to some kinds of stationary unit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.interface import Command
from mosaik_ev.plant.codec import SavedStates
from mosaik_ev.plant.inverters import of_units
from mosaik_ev.plant.signals import BusPower, Exchange, Overload, Setpoints, overloads
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import GridFormingUnit, supply
from mosaik_ev.scenario.model import Scenario

_NOISE_KW = 1e-6


@dataclass(frozen=True, eq=False)
class UnitsOutput:
    """Arrays have a value for each of the part's units, in the direction of its own power."""

    delivered: Command
    reactive_kvar: Floats
    states: SavedStates  # at the step's end, of the kinds that have units
    overloads: tuple[Overload, ...] = ()
    dimmed: Bools | None = None  # which ran at a cap of dimming


NO_UNITS = UnitsOutput(Command.open(0), np.zeros(0), {})


def with_entities(scenario: Scenario) -> Bools:
    """Return which units the Units simulator runs. The others are run with the profiles."""
    return np.asarray(scenario.units.each(lambda kind: kind.entity is not None, bool))


class UnitPart:
    """`rows` marks its units among the scenario's. It takes all of a kind or none."""

    def __init__(self, scenario: Scenario, rows: Bools) -> None:
        self._scenario, self.rows, self.units = scenario, rows, scenario.units.select(rows)
        self._labels = {kind.label for kind, _ in self.units.present}

    def deliver(self, state: State, setpoints: Setpoints) -> tuple[BusPower, UnitsOutput]:
        """Simulate the step. What a grid-forming unit adds for its island follows in `balance`."""
        units, step = self.units, state.step
        live, islanded = supply(self._scenario.network, setpoints.topology)
        done = units.deliver(step, state.units, setpoints.units[self.rows], live, islanded)
        asked_kvar = None if setpoints.unit_kvar is None else setpoints.unit_kvar[self.rows]
        kvar = units.deliver_kvar(done, asked_kvar)
        forming_rows = [row for row, _ in self._forming_units(setpoints)]
        kvar[forming_rows] = 0.0
        consumed = units.sign * done.power_kw, units.sign * kvar
        inverters = None
        if units.have_curves:
            follows = done.on.copy()
            follows[forming_rows] = False
            inverters = of_units(units, step, done.power_kw, follows)
        power = BusPower.of(self._scenario, step, setpoints, units.bus, *consumed, inverters)
        states, dimmed = units.advance(step, state.units, done), self._dimmed(step, setpoints, done)
        return power, UnitsOutput(done, kvar, states, dimmed=dimmed)

    def balance(
        self, state: State, setpoints: Setpoints, output: UnitsOutput, exchange: Exchange
    ) -> UnitsOutput:
        """Let each grid-forming unit balance its island. Power beyond its limits is an overload."""
        if exchange.vm_pu is not None and self.units.have_curves:
            output = self._at_voltages(state, setpoints, exchange.vm_pu)
        if not (forming_units := self._forming_units(setpoints)):
            return output
        units, step, on = self.units, state.step, output.delivered.on
        _, islanded = supply(self._scenario.network, setpoints.topology)
        ends_kw = -units.sign * units.range_kw(step, state.units, on, islanded)
        power_kw, kvar = output.delivered.power_kw.copy(), output.reactive_kvar.copy()
        found: tuple[Overload, ...] = ()
        for row, forming_unit in forming_units:
            power_kw[row] -= units.sign[row] * exchange.p_kw[forming_unit.zone]
            kvar[row] = -units.sign[row] * exchange.q_kvar[forming_unit.zone]
            given_kw, name = -units.sign[row] * power_kw[row], units.name[row]
            apparent_kva = math.hypot(given_kw, kvar[row])
            found += overloads(step, name, given_kw, (min(ends_kw[:, row]), max(ends_kw[:, row])))
            found += overloads(step, name, apparent_kva, (0.0, units.rated_kva[row]), "kVA")
        done = Command(power_kw, on)
        states = units.advance(step, state.units, done)
        return replace(output, delivered=done, reactive_kvar=kvar, states=states, overloads=found)

    def advance(self, state: State, output: UnitsOutput) -> State:
        """Return the state in which the next step begins."""
        return replace(state, step=state.step + 1, units={**state.units, **output.states})

    def _at_voltages(self, state: State, setpoints: Setpoints, vm_pu: Floats) -> UnitsOutput:
        """Return the step's output once the units' curves have acted on these voltages."""
        power, output = self.deliver(state, setpoints)
        assert power.inverters is not None
        settled, units = power.inverters.at(vm_pu), self.units
        done = Command(units.sign * settled.p_kw, output.delivered.on)
        kvar = np.where(settled.curve < 0, output.reactive_kvar, units.sign * settled.q_kvar)
        states = units.advance(state.step, state.units, done)
        return replace(output, delivered=done, reactive_kvar=kvar, states=states)

    def _dimmed(self, step: int, setpoints: Setpoints, done: Command) -> Bools | None:
        if self._scenario.dimming is None:
            return None
        cap_kw = self.units.each(lambda kind: kind.window_cap_kw(step))
        _, islanded = supply(self._scenario.network, setpoints.topology)
        cap_kw = np.where(islanded[self.units.bus] & ~self.units.is_load, np.inf, cap_kw)
        if setpoints.unit_cap_kw is not None:
            cap_kw = np.minimum(cap_kw, setpoints.unit_cap_kw[self.rows])
        return np.asarray(done.on & (done.power_kw > cap_kw - _NOISE_KW))

    def _forming_units(self, setpoints: Setpoints) -> list[tuple[int, GridFormingUnit]]:
        own = [unit for unit in setpoints.forming_units if unit.kind in self._labels]
        return [(self.units.row_of(unit.kind, unit.index), unit) for unit in own]
