"""From a scenario to a wired mosaik World, and from that to Results."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mosaik

from mosaik_ev.control.schedule import schedule_files
from mosaik_ev.control.strategies.external import EXTERNAL
from mosaik_ev.core.errors import InputError, MosaikEvError, SimulationError
from mosaik_ev.grid.flows import Differences
from mosaik_ev.io.folder import check_writable
from mosaik_ev.io.objects import ObjectName, texts_in
from mosaik_ev.plant.spans import allows_spans
from mosaik_ev.results.assess import assess
from mosaik_ev.results.headline import in_words
from mosaik_ev.results.recording import Recording
from mosaik_ev.run_results import Results, check_table_format
from mosaik_ev.scenario.cut_sessions import prorated_sessions
from mosaik_ev.scenario.fast_paths import unlisted
from mosaik_ev.scenario.input_files import input_files
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, load_scenario
from mosaik_ev.scenario.measured_file import measured_overrides
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.phases import with_power_flow
from mosaik_ev.simulators.adapter import ticks_per_step
from mosaik_ev.simulators.connections import Connections
from mosaik_ev.simulators.entities import Entity, buses_among, vehicles_of
from mosaik_ev.simulators.foreign import Foreign, foreign_files, foreign_series
from mosaik_ev.simulators.wiring import TIMEOUT_SECONDS, StartGrid, Wiring

__all__ = ["Simulation", "add_scenario", "run"]

# A shorter run gains little from spans, and single steps equal `add_scenario` to the last digit.
_LONG_RUN_STEPS = 300

Progress = Callable[[int, int], object]
"""Called after each step, with the steps done and the steps in all."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """A scenario's simulators in a mosaik world, as `add_scenario` returns them.

    Attributes
    ----------
    world, scenario, until
        The mosaik world, the loaded scenario, and the end of the horizon in the world's time.
    fleet, units, profiles, dispatcher, grid
        Each simulator's root entity, or None if the scenario does not need that simulator.
    buses
        The grid's bus entities, by pandapower index.
    vehicles, requests
        The vehicles' entities by name, with `vehicles=True` or the strategy "external". That
        strategy also adds the entities that give each vehicle's needs.
    """

    world: Any
    scenario: Scenario
    until: int
    fleet: Entity
    units: Entity
    profiles: Entity
    dispatcher: Entity
    grid: Entity
    buses: Mapping[int, Entity]
    vehicles: Mapping[str, Entity]
    requests: Mapping[str, Entity]
    _recording: Recording
    _connections: Connections

    def run(self, recheck: bool = True, unbalanced: bool = False, **options: Any) -> Results:
        """Run the world to the end, shut it down, and return the results.

        `recheck` and `unbalanced` are as in `mosaik_ev.run`, and `options` go to `World.run`.
        Raises `SimulationError` if a simulator fails.
        """
        if unbalanced:
            _check_phases_can_follow(self.scenario)
        self._connections.watch()
        try:
            self.world.run(self.until, **{"print_progress": False} | options, shutdown=False)
        except MosaikEvError:
            raise
        except Exception as error:
            failed = SimulationError(f"The simulation failed: {type(error).__name__}: {error}")
            raise self._connections.failure or failed from error
        finally:
            self._connections.stop_stepping(self.world.loop)
            self.world.shutdown()
        return self.results(recheck, unbalanced)

    def results(self, recheck: bool = True, unbalanced: bool = False) -> Results:
        """Check the recorded run, and return its results.

        `recheck` and `unbalanced` are as in `mosaik_ev.run`. Raises `SimulationError` if the world
        did not reach the last step.
        """
        done, steps = self._recording.steps_done, self.scenario.clock.steps
        if self._connections.failure is not None:
            raise self._connections.failure
        if done < steps:
            raise SimulationError(
                f"The run ended after {done:,} of {steps:,} steps, so it has no results. "
                f"A whole run goes on until {self.until}."
            )
        if unbalanced:
            _check_phases_can_follow(self.scenario)
        return Results.of(assess(self._recording, recheck, unbalanced))


def add_scenario(
    world: Any,
    scenario: ScenarioLike,
    strategy: Any = None,
    *,
    schedule: Any = None,
    grid: StartGrid | None = None,
    foreign: Foreign | None = None,
    processes: Mapping[str, str] | None = None,
    timeout_seconds: float = TIMEOUT_SECONDS,
    vehicles: bool = False,
    exact: bool = False,
    progress: Progress | None = None,
    name: str = "ev",
) -> Simulation:
    """Start and connect a scenario's simulators in your own `mosaik.World`.

    Parameters
    ----------
    world
        The world. A time step must be a multiple of its `time_resolution`.
    scenario, strategy, schedule, exact, progress
        As in `run`. With the strategy "external", your own simulator sets each vehicle's power.
    grid
        Starts your grid simulator in place of ours. It takes the world and a pandapower net, and
        returns the simulator's entities.
    foreign
        What your own simulators will draw at each bus, in kW, so that the dispatcher plans for it.
    processes
        The simulators that run outside this process, as in `{"fleet": "cmd"}`.
    timeout_seconds
        How long such a simulator may take for each answer.
    vehicles
        Whether to add an entity for each vehicle.
    name
        The prefix of the simulators' ids.

    Returns
    -------
    The simulation, with the entities to connect to and a method that runs the world.

    Raises
    ------
    InputError
        If the scenario is invalid, or the arguments do not fit it or one another.
    SimulationError
        If a simulator cannot be started.
    """
    scenario = as_scenario(scenario)
    wiring = Wiring(world, scenario, name, processes or {}, False, timeout_seconds=timeout_seconds)
    if grid is not None and exact:
        raise InputError("`exact` sets how our grid solves. Leave it out with a grid of your own.")
    objects = [text for text in texts_in(scenario.source.document) if isinstance(text, ObjectName)]
    if wiring.processes and objects:
        raise InputError(
            f"A simulator in another process reads the scenario's files itself, so it cannot take "
            f"{objects[0].label}. Save that as a file, or leave `processes` out."
        )
    if "dispatcher" in wiring.processes:
        schedule = str(schedule.absolute()) if isinstance(schedule, Path) else schedule
        if not all(isinstance(given, str | None) for given in (strategy, schedule)):
            raise InputError("A dispatcher in another process takes a strategy's name, or a path.")
    if _is_external(strategy) and not len(scenario.fleet.sessions):
        raise InputError('The strategy "external" drives vehicles, but the scenario has none.')
    series = None if foreign is None else foreign_series(scenario, foreign)
    dispatch = {"strategy": strategy, "schedule": schedule, "foreign": series}
    added = _add(wiring, dispatch, exact, progress, grid=grid, children=True, vehicles=vehicles)
    wiring.local["recorder"].recording.extra_files |= foreign_files(foreign)
    return added


def run(
    scenario: ScenarioLike,
    strategy: Any = None,
    *,
    schedule: Any = None,
    measured: Any = None,
    out: str | Path | None = None,
    exact: bool = False,
    progress: Progress | None = None,
    report: bool = True,
    table_format: str = "csv",
    recheck: bool = True,
    unbalanced: bool = False,
    spans: bool = False,
) -> Results:
    """Simulate a scenario in mosaik, and check it by AC power flow.

    It prints nothing, and works in Jupyter and on any thread.

    Parameters
    ----------
    scenario
        A `Scenario`, or a file, folder, example's name or dict for `load_scenario`.
    strategy
        A strategy's name, or an object of your own. By default it is the scenario's.
    schedule
        A schedule to simulate instead of a strategy: a file, a results folder, a DataFrame, or a
        dict of DataFrames with the keys "schedule", "devices" and "lost_load".
    measured
        A file or a DataFrame with `time`, `vehicle` and `soc`. The run then begins at that time,
        from those states.
    out
        The folder for the results. Without it nothing is written. No input is ever overwritten.
    exact
        Whether to solve every step with `pandapower.runpp`.
    progress
        Called after each step, with the steps done and the steps in all.
    report, table_format
        Whether `out` gets the HTML report, and whether its tables are "csv" or "parquet".
    recheck
        Whether to solve the worst steps and a sample again with `pandapower.runpp`.
    unbalanced
        Whether to solve each phase, whatever `grid.power_flow` says.
    spans
        Whether a short run, like a long one, simulates many steps at once where it can.

    Returns
    -------
    The results. A violated limit or unmet energy is part of their verdict, and raises no error.

    Raises
    ------
    InputError
        If an input is invalid.
    OutputError
        If `out` cannot be written.
    SolverError
        If the optimiser finds no plan.
    SimulationError
        If a simulator fails.
    """
    if _is_external(strategy):
        raise InputError('The strategy "external" needs your own simulator: use add_scenario.')
    if measured is not None:
        scenario = load_scenario(scenario, measured_overrides(measured))
    loaded = as_scenario(scenario)
    check_table_format(table_format)
    if unbalanced:
        loaded = with_power_flow(loaded, "unbalanced")
    if out is not None:
        given = schedule_files(schedule).values() if isinstance(schedule, str | Path) else ()
        on_disk = [file for file in given if isinstance(file, Path)]
        on_disk += [Path(measured)] if isinstance(measured, str | Path) else []
        check_writable(out, [*input_files(loaded.source, strategy), *on_disk])
    alone = schedule is None and _needs_no_dispatcher(loaded, strategy)

    def simulate(on_step: Progress | None) -> Results:
        results = simulate_on(loaded, exact, on_step)
        first = results.recording
        # A user's object may remember the first run, and so cannot be given a second.
        can_repeat = isinstance(strategy, str | None) and (not alone or loaded.has_curves)
        if first is None or first.overruled_by is None or not can_repeat:
            return results
        # Plans and corrections relied on a power flow that has proved wrong.
        network = replace(loaded.network, needs_pandapower=True)
        return simulate_on(replace(loaded, network=network), True, on_step, first.overruled_by)

    def simulate_on(
        system: Scenario, exact: bool, on_step: Progress | None, found: Differences | None = None
    ) -> Results:
        loop = asyncio.new_event_loop()
        # An error reaches the caller; asyncio need not print it again for each task that it ended.
        loop.set_exception_handler(lambda *_: None)
        quiet = {"skip_greetings": True, "configure_logging": False}
        at_once = spans or system.clock.steps >= _LONG_RUN_STEPS
        at_once = at_once and not exact and allows_spans(system)
        dispatch = {"strategy": strategy, "schedule": schedule, "spans": at_once}
        has_loop = at_once or not alone
        with mosaik.World({}, cache=False, asyncio_loop=loop, **quiet) as world:
            wiring = Wiring(world, system, "ev", {}, by_reference=True, same_step=has_loop)
            simulation = _add(wiring, dispatch if has_loop else None, exact, on_step)
            recording = wiring.local["recorder"].recording
            recording.left_alone, recording.overruled_by = alone, found
            return simulation.run(recheck)

    results = _beside_event_loop(simulate, progress) if _in_event_loop() else simulate(progress)
    if out is not None:
        results.write(out, report=report, table_format=table_format)
    return results


def _add(
    wiring: Wiring,
    dispatch: Mapping[str, Any] | None,
    exact: bool,
    progress: Progress | None,
    grid: StartGrid | None = None,
    children: bool = False,
    vehicles: bool = False,
) -> Simulation:
    world, scenario = wiring.world, wiring.scenario
    unmeasured: list[str] = []
    external = dispatch is not None and _is_external(dispatch["strategy"])
    until = ticks_per_step(scenario, world.time_resolution) * scenario.clock.steps
    with nullcontext() if dispatch is None else world.group():
        if dispatch is not None:
            wiring.start_dispatcher(**dispatch)
        wiring.start_devices(children, vehicles or external, external)
        if grid is None:
            elements = wiring.start("grid", elements=children, exact=exact).children
        else:
            theirs, unmeasured = wiring.start_their_grid(grid)
            elements = theirs.values()
    wiring.start("recorder", progress=progress)
    wiring.connect()
    if external:
        wiring.start_requests()

    recording = wiring.local["recorder"].recording
    recording.solved_by = "theirs" if grid else "pandapower" if exact else recording.solved_by
    if unmeasured:
        listed = in_words(unmeasured[:3], len(unmeasured))
        recording.unmeasured.append(f"The loading of {listed}: the grid simulator gave none.")
    buses = buses_among(elements, scenario.network)
    roles = ("fleet", "units", "profiles", "dispatcher", "grid")
    fleet, units, profiles, dispatcher, root = map(wiring.roots.get, roles)
    entities = fleet, units, profiles, dispatcher, root, buses
    requests = vehicles_of(wiring.roots.get("requests"), 'the strategy "external"')
    named = vehicles_of(fleet, "vehicles=True"), requests
    return Simulation(
        world, recording.scenario, until, *entities, *named, recording, wiring.connections
    )


def _is_external(strategy: Any) -> bool:
    return isinstance(strategy, str) and strategy == EXTERNAL


def _check_phases_can_follow(scenario: Scenario) -> None:
    """A world that was built for the balanced power flow records no power per phase."""
    if with_power_flow(scenario, "unbalanced").network.bus_count > scenario.network.bus_count:
        raise InputError('unbalanced=True contradicts grid.power_flow = "balanced". Remove one.')


def _needs_no_dispatcher(scenario: Scenario, strategy: Any) -> bool:
    """With nothing to decide, the world has no loop, and runs about three times as fast."""
    names = {strategy or scenario.dispatch.strategy} if isinstance(strategy, str | None) else {""}
    names |= {terms.strategy for terms in scenario.fleets if terms.strategy}
    return (
        names == {"uncontrolled"}
        and all(kind.runs_alone for kind, _ in scenario.units.present)
        and not (scenario.stations or scenario.dimming or scenario.outages)
        and not (scenario.off_grid or scenario.clock.cyclic or scenario.fleets_have_curves)
        and not unlisted(scenario)
        and not prorated_sessions(scenario).any()
    )


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _beside_event_loop(
    simulate: Callable[[Progress], Results], progress: Progress | None
) -> Results:
    """Simulate in a new thread: a World needs its own event loop, and Jupyter uses this one."""
    outcome: Future[Results] = Future()
    abandoned = threading.Event()

    def on_step(done: int, steps: int) -> None:
        if abandoned.is_set():
            raise SimulationError("The run was interrupted.")
        if progress is not None:
            progress(done, steps)

    def work() -> None:
        try:
            outcome.set_result(simulate(on_step))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="mosaik-ev", daemon=True).start()
    try:
        return outcome.result()
    finally:
        abandoned.set()
