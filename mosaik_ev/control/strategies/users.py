"""Loads a user's strategy, gives it an observation in each step and checks its answer."""

import ast
import copy
import importlib
import importlib.util
import symtable
import sys
import traceback
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mosaik_ev.control.forecasts.arrivals import on_timetable
from mosaik_ev.control.forecasts.cycle import repeated
from mosaik_ev.control.forecasts.deadlines import Deadlines
from mosaik_ev.control.forecasts.forecasting import Forecaster, look_ahead
from mosaik_ev.control.observation import Action, Observation, UserStrategy
from mosaik_ev.control.requests import Requests
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.control.strategies.even import Even
from mosaik_ev.control.strategies.step_cost import StepCost
from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.io.objects import ObjectName
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.cut_sessions import Cuts
from mosaik_ev.scenario.days_around import rows_around, steps_a_day
from mosaik_ev.scenario.input_files import strategy_file
from mosaik_ev.scenario.model import Scenario, Source


class Users(Strategy):
    is_rule = False

    def __init__(self, task: Task, strategy: UserStrategy) -> None:
        super().__init__(task)
        self._name = name_of(strategy)
        self.begin_with(strategy)
        self._even = Even(task)
        self._forecaster = Forecaster(task.scenario, task.log, task.foreign)
        self._place, self._names = places(task.scenario.fleet, task.own)
        self._shown = task.own  # the sessions that the user's code sees
        self._rows_after = _rows_after(task.scenario)
        self._asked_kw = np.zeros(len(task.own))  # per session
        self._cost = StepCost(task.scenario)

    def begin_with(self, strategy: UserStrategy) -> None:
        """Take the user's object, or make one of their class, as for a first step."""
        self._strategy = _instance(strategy, self._name)
        self._last_cost: float | None = None

    @cached_property
    def deadlines(self) -> Deadlines:
        return Deadlines(self.scenario.fleet, ahead=on_timetable(self.scenario))

    def start(self) -> Scenario:
        """Find a cycle's initial energies with `even`, unless a run-in finds them."""
        if not self.scenario.dispatch.run_in:
            self.scenario = repeated(self.scenario, self.task.own, self.expected_kw, self.task.log)
        return self.scenario

    def revise(self, expected: Scenario) -> None:
        super().revise(expected)
        self._forecaster = Forecaster(self.scenario, self.task.log, self.task.foreign)

    def prepare(self, now: StepContext) -> UnitRequest | None:
        scenario, observation = self.scenario, self._observe(now)
        when = f"{self._name} at {observation.time:%Y-%m-%d %H:%M}"
        try:
            answer = self._strategy.decide(observation)
        except Exception as error:
            raise SimulationError(f"the strategy {when} failed: {_described(error)}") from error
        action = answer if isinstance(answer, Action) else Action(answer)
        session = now.session[self._shown[now.session]]
        present = np.isin(np.arange(len(self._names)), self._place[session])
        vehicle_kw = _checked(action.vehicle_kw, present, "vehicle", when)
        self._asked_kw[session] = vehicle_kw[self._place[session]]

        power_kw = np.full(len(scenario.units), np.nan)
        keys = scenario.units.rows
        if not (isinstance(action.unit_kw, Mapping) and set(action.unit_kw) <= set(keys)):
            raise InputError(
                f"the strategy {when} must give unit_kw as a dict with keys among "
                f"{', '.join(keys)}, but it gave {action.unit_kw!r:.200}"
            )
        for kind in scenario.units.kinds:
            given = action.unit_kw.get(kind.key, getattr(action, f"{kind.label}_kw", None))
            if given is None:
                continue
            if not self.task.runs_units:
                raise InputError(
                    f"the strategy {when} gave setpoints for a {kind.label}, but it controls only "
                    "a fleet; name it in dispatch.strategy"
                )
            every = np.ones(len(kind), dtype=bool)
            power_kw[scenario.units.rows[kind.key]] = _checked(given, every, kind.label, when)
        request = UnitRequest(Command(power_kw, power_kw > 0), "rule" if now.unplanned else "plan")
        return request if self.task.runs_units else None

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return self._asked_kw[self.scenario.fleet.slots.session[slot]]

    def expected_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return self._even.power_kw(slot, energy_kwh)

    def close(
        self, now: StepContext, setpoints: Setpoints, measurement: Measurement | None
    ) -> None:
        measured = measurement and measurement.step == now.step and measurement.converged
        self._last_cost = (
            self._cost.of(now, setpoints, measurement) if measurement and measured else None
        )

    def _forecasts(self, step: int) -> Floats:
        """Return a row per quantity. Past the horizon's end, its earlier steps may repeat."""
        scenario, steps = self.scenario.whole, look_ahead(self.scenario, step)
        table = np.array([*self._forecaster.prices(steps), *self._forecaster.powers_kw(steps)])
        beyond = len(look_ahead(scenario, 0)) - len(steps)
        if self._rows_after is None or not beyond:
            return table
        prices, load_kw = scenario.prices, scenario.loads.total_kw
        actual = (
            prices.import_price,
            prices.export_price,
            load_kw,
            load_kw - scenario.base_net_load_kw,
        )
        known = np.hstack([np.array(actual)[:, : self.scenario.steps_before + step], table])
        return np.hstack([table, known[:, np.resize(self._rows_after, beyond)]])

    def _observe(self, now: StepContext) -> Observation:
        scenario, fleet, clock = self.scenario, self.scenario.fleet, self.scenario.clock
        own = self._shown[now.session]
        sessions, slot, session = fleet.sessions, now.slot[own], now.session[own]
        energy_kwh = now.batteries.deliver(now.step, np.zeros(len(own))).before_kwh[own]
        asks = Requests.of(fleet, now.step, slot, energy_kwh)

        def placed(values: Any) -> Any:
            every = np.zeros(len(self._names), dtype=values.dtype)
            every[self._place[session]] = values
            return every

        import_price, export_price, load_kw, renewable_kw = self._forecasts(now.step)
        return Observation(
            step=now.step,
            time=clock.time_of(now.step),
            step_hours=clock.step_hours,
            vehicles=self._names.copy(),
            present=placed(np.ones(len(session), dtype=bool)),
            bus=placed(sessions.bus[session]),
            energy_kwh=placed(energy_kwh),
            capacity_kwh=placed(sessions.capacity_kwh[session]),
            needed_kwh=placed(asks.needed_kwh),
            hours_left=placed(asks.hours_left),
            max_charge_kw=placed(asks.max_charge_kw),
            max_discharge_kw=placed(asks.max_discharge_kw),
            urgent_kw=placed(self.deadlines.urgent_kw(slot, energy_kwh)),
            import_price=import_price,
            export_price=export_price,
            load_kw=load_kw,
            renewable_kw=renewable_kw,
            **_of_units(scenario.units, now.step, now.state.units),
            buses=scenario.network.bus_index.copy(),
            branches=scenario.network.branch_labels.copy(),
            islanded=now.zone > MAIN_GRID,
            measurement=copy.deepcopy(now.measurement),
            last_cost=self._last_cost,
            max_import_kw=scenario.limits.max_import_kw,
            max_export_kw=scenario.limits.max_export_kw,
            stations=tuple(station.name for station in scenario.stations),
            station=placed(sessions.station[session] + 1) - 1,
            station_max_kw=np.append(scenario.fleet.station_max_kw, np.inf),
        )


def _rows_after(scenario: Scenario) -> Ints | None:
    """Return the steps that repeat after the horizon, if charging can wait for them."""
    clock = scenario.whole.clock
    if clock.cyclic:
        return np.arange(clock.steps)
    is_cut = scenario.dispatch.run_in and Cuts.of(scenario).at_end.any()
    return rows_around(clock)[-steps_a_day(clock) :] if is_cut else None


def _of_units(units: Units, step: int, states: UnitStates) -> dict[str, Any]:
    """Return the fields of `Observation` that show stationary units."""
    shown: dict[str, Any] = {"units": {}}
    for kind in units.kinds:
        own = {name: v.copy() for name, v in kind.observed(step, states[kind.key]).items()}
        shown["units"][kind.key] = {"name": tuple(kind.name), "bus": kind.bus.copy(), **own}
        shown[f"{kind.label}s"] = tuple(kind.name)
        shown |= {f"{kind.label}_{name}": values for name, values in own.items()}
    return {
        column.name: shown[column.name] for column in fields(Observation) if column.name in shown
    }


def name_of(strategy: object) -> str:
    """Return the name of a user's class, or of the class of their object."""
    return getattr(strategy, "__name__", type(strategy).__name__)


def find_strategy(name: str, source: Source) -> UserStrategy:
    """Return the class that `file.py:Class` or `package.module:Class` names.

    This runs its module. An object in a scenario is copied, so that no run begins with the state of
    an earlier one. Raises `InputError` if the class cannot be loaded.
    """
    if isinstance(name, ObjectName):
        fresh: UserStrategy = copy.deepcopy(name.content("strategy"))
        return fresh
    place, _, attribute = name.rpartition(":")
    try:
        module = (
            _from_file(place, source) if place.endswith(".py") else importlib.import_module(place)
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the strategy {name!r} cannot be loaded: {_described(error)}") from error
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if hasattr(value, "decide")]
        raise InputError(
            f"{place} has no {attribute!r}; its classes with a method `decide` are: "
            + (", ".join(classes) or "none")
        )
    found: UserStrategy = getattr(module, attribute)
    return found


def check_strategy(name: str, source: Source) -> None:
    """Refuse a name that `find_strategy` would not find, without running any of the user's code."""
    if isinstance(name, ObjectName):
        name.content("strategy")
        return
    place, _, attribute = name.rpartition(":")
    path = _file(place, source) if place.endswith(".py") else _module_file(place)
    if path is None:
        return
    try:
        code = importlib.util.decode_source(path.read_bytes())
        tree, names = ast.parse(code), symtable.symtable(code, path.name, "exec").get_identifiers()
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"the strategy {name!r} cannot be loaded: {error}") from None
    # With these, a module can have names that its text does not show.
    is_open = "import *" in code or "globals()" in code or "__getattr__" in names
    if attribute not in names and not is_open:
        classes = [node.name for node in tree.body if isinstance(node, ast.ClassDef)]
        raise InputError(
            f"{place} has no {attribute!r}; its classes are: {', '.join(classes) or 'none'}"
        )


def _module_file(place: str) -> Path | None:
    """A module's source, if it has one. `find_spec` of a dotted name would import its packages."""
    if place in sys.modules:
        return None
    top, *inner = place.split(".")
    spec = importlib.util.find_spec(top) if top else None
    for part in inner:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    if spec is None:
        raise InputError(
            f"the strategy's module {place!r} cannot be loaded: Python does not find it. Install "
            "it, or name its file, as in file.py:Class"
        )
    path = Path(spec.origin or "")
    return path if path.suffix == ".py" and path.is_file() else None


def _file(place: str, source: Source) -> Path:
    if (path := strategy_file(place, source.folder)) is None:
        folders = dict.fromkeys(map(str, (source.folder.resolve(), Path.cwd())))
        raise InputError(f"the strategy's file {place} is not in {' or '.join(folders)}")
    return path


def _from_file(place: str, source: Source) -> ModuleType:
    path = _file(place, source)
    spec = importlib.util.spec_from_file_location(f"mosaik_ev_strategy_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _instance(strategy: Any, name: str) -> UserStrategy:
    if not callable(getattr(strategy, "decide", None)):
        raise InputError(f"the strategy {name} needs a method `decide(self, observation)`")
    try:
        made: UserStrategy = strategy() if isinstance(strategy, type) else strategy
    except Exception as error:
        raise InputError(
            f"the strategy {name} cannot be made without arguments: {_described(error)}"
        ) from error
    return made


def _described(error: Exception) -> str:
    """The error, and the first line of the user's own code on the way to it."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    where = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"


def _checked(answer: Any, used: Bools, kind: str, when: str) -> Floats:
    try:
        given = np.asarray(answer, dtype=float)
        values = np.full(used.shape, given) if given.shape in ((), used.shape) else None
    except (TypeError, ValueError):
        values = None
    if answer is None or values is None or np.isnan(values[used]).any():
        raise InputError(
            f"the strategy {when} must return one number for each {kind} ({len(used)} in all), "
            f"none of them NaN, but it returned {answer!r:.200}"
        )
    return values.clip(-1e12, 1e12)


def places(fleet: Fleet, own: Bools) -> tuple[Ints, Texts]:
    """Return each session's position in the observation, and the name at each, in input order."""
    sessions, slots = fleet.sessions, fleet.slots
    rows = np.flatnonzero(own & (slots.count > 0))
    begin = np.zeros(len(sessions), dtype=np.int64)
    begin[rows] = slots.step[slots.first[rows]]
    free_from: dict[tuple[int, str], list[int]] = {
        (sessions.fleet[row], sessions.vehicle[row]): [] for row in rows
    }
    lane = np.zeros(len(sessions), dtype=np.int64)
    for row in rows[np.argsort(sessions.arrival_h[rows], kind="stable")]:
        lanes = free_from[sessions.fleet[row], sessions.vehicle[row]]
        lane[row] = next((k for k, step in enumerate(lanes) if step <= begin[row]), len(lanes))
        lanes[lane[row] : lane[row] + 1] = [begin[row] + slots.count[row]]
    sizes = [len(lanes) for lanes in free_from.values()]
    first = dict(zip(free_from, np.cumsum(sizes) - sizes, strict=True))
    lane[rows] += np.array(
        [first[sessions.fleet[r], sessions.vehicle[r]] for r in rows], dtype=np.int64
    )
    return lane, np.repeat(np.array([name for _, name in free_from], dtype=object), sizes)
