"""Starts a scenario's simulators in a world, and connects them."""

import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mosaik.exceptions
from mosaik.starters import CmdStarter, ConnectStarter, PythonStarter
from mosaik_api_v3.connection import RemoteException

from mosaik_ev import simulators
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.grid.reference import switched_net
from mosaik_ev.grid.topology import INTACT
from mosaik_ev.plant.units import with_entities
from mosaik_ev.results.files import as_json
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.phases import REMEDY
from mosaik_ev.simulators.adapter import P, Q
from mosaik_ev.simulators.agreement import checksum
from mosaik_ev.simulators.connections import Connections, translated
from mosaik_ev.simulators.entities import Entity
from mosaik_ev.simulators.grid import CONNECTION, LOADING, VOLTAGE

StartGrid = Callable[[Any, Any], Iterable[Entity]]
"""From the world and a pandapower net with no loads to a grid simulator's entities."""

_MOVABLE = ("fleet", "profiles", "units", "grid", "dispatcher")
_DEVICES = {"fleet": "vehicles", "units": "units", "profiles": "topology"}  # the dispatcher's input
TIMEOUT_SECONDS = 3600.0
_START_SECONDS = 120
_LISTEN_SECONDS = 30


@dataclass
class Wiring:
    """`processes` says where a simulator runs: "cmd", or the "host:port" at which it listens."""

    world: Any
    scenario: Scenario
    name: str
    processes: Mapping[str, str]
    by_reference: bool
    same_step: bool = True
    timeout_seconds: float = TIMEOUT_SECONDS
    roots: dict[str, Entity] = field(default_factory=dict)
    local: dict[str, Any] = field(default_factory=dict)  # the simulators in this process

    def __post_init__(self) -> None:
        for role, place in self.processes.items():
            if role not in _MOVABLE or not re.fullmatch(r"cmd|([^:]*:)?\d+", str(place)):
                raise InputError(
                    f"processes: {role!r}: {place!r} cannot be used. Each of {', '.join(_MOVABLE)} "
                    'takes "cmd", or the "host:port" at which it listens.'
                )
        if not self.timeout_seconds > 0:
            raise InputError(f"timeout_seconds must be positive, not {self.timeout_seconds}.")
        self.connections = watcher = Connections.of(self.world)
        watcher.timeout_seconds = min(watcher.timeout_seconds, self.timeout_seconds)
        self._settled: dict[str, Any] = {}
        self._factories: dict[str, Any] = {}

    def start(self, role: str, simulator: Any = None, **params: Any) -> Entity:
        """Start a simulator, and create its root entity with `params`."""
        settings = {"same_step": self.same_step, "settled": self._settled, "by_hand": False}
        if role in self.processes:
            source = self.scenario.source
            starter = _starter(role, str(self.processes[role]))
            settings |= {
                "scenario": as_json(source.document),
                "folder": str(Path(source.folder).absolute()),
                "checksum": checksum(self.scenario),
            }
        else:
            self.local[role] = (simulator or getattr(simulators, simulators.CLASSES[role]))()
            starter = PythonStarter(lambda: self.local[role])
            settings |= {"scenario": self.scenario, "by_reference": self.by_reference}
        sid = f"{self.name}-{role}"
        self._factories[role] = factory = self._started(starter, sid, settings)
        self.connections.watch()
        try:
            self.roots[role] = getattr(factory, role.capitalize())(**params)
        except RemoteException as error:
            raise translated(sid, error) from None
        return self.roots[role]

    def _started(self, starter: Any, sid: str, settings: dict[str, Any]) -> Any:
        """Start a simulator. One that was launched with the world may not be listening yet."""
        patience = _LISTEN_SECONDS if isinstance(starter, ConnectStarter) else 0
        deadline = time.monotonic() + patience
        while True:
            try:
                return self.world.start(starter, sim_id=sid, **settings)
            except (mosaik.exceptions.SimulationError, SystemExit) as error:
                if isinstance(error, SystemExit) or time.monotonic() >= deadline:
                    raise SimulationError(str(error)) from None
            time.sleep(0.2)

    def start_dispatcher(self, **params: Any) -> None:
        self.start("dispatcher", **params)
        self._settled = self._factories["dispatcher"].settled()

    def start_devices(self, buses: bool, vehicles: bool, external: bool) -> None:
        scenario = self.scenario
        if scenario.fleets or len(scenario.fleet.sessions):
            self.start("fleet", buses=buses, vehicles=vehicles, external=external)
        if with_entities(scenario).any():
            self.start("units", buses=buses)
        if "dispatcher" in self.roots:  # without one, the grid simulator runs the profiles itself
            self.start("profiles", buses=buses)

    def start_their_grid(self, start_grid: StartGrid) -> tuple[dict[str, Entity], list[str]]:
        """Start the user's grid simulator. Return its entities by id, and unmeasured branches."""
        from mosaik_ev.simulators.feed import FeedSimulator
        from mosaik_ev.simulators.meter import MeterSimulator

        network = self.scenario.network
        _check_their_grid_fits(self.scenario, self.processes)
        net = switched_net(network, INTACT)
        if self.scenario.slack_vm_pu is not None:
            net.ext_grid["vm_pu"] = self.scenario.slack_vm_pu[0]
        theirs = {entity.eid: entity for entity in start_grid(self.world, net)}
        ours = {entity.eid: entity for entity in self.start("grid", MeterSimulator).children}
        sources = [entity for entity in theirs.values() if entity.type == "ExternalGrid"]
        buses = [f"Bus-{index}" for index in network.bus_index[network.supplied]]
        if missing := [eid for eid in buses if eid not in theirs] or ([CONNECTION] * (not sources)):
            raise InputError(f"The grid simulator has no entity {missing[0]}.")
        if not theirs[buses[0]].triggered_by("P_load[MW]"):
            raise InputError(
                "The grid simulator must be event-based, or its voltages would be a round late. "
                "Start mosaik-pandapower-2 with step_size=None."
            )
        devices = [self.roots[role] for role in _DEVICES if role in self.roots]
        used = {bus.eid for device in devices for bus in device.children if bus.type == "Bus"}
        at = sorted(self.local["grid"].buses[eid] for eid in used)
        feed = self.start("feed", FeedSimulator, buses=at)
        for device in devices:
            self.world.connect(device, feed, "power")
        for bus in feed.children:
            self.world.connect(bus, theirs[bus.eid], (P, "P_load[MW]"), (Q, "Q_load[MVar]"))
        for source in sources:
            self.world.connect(source, ours[CONNECTION], P)
        for eid in buses:
            powers = [name for name in (P, Q) if name in theirs[eid].model_mock.output_attrs]
            self.world.connect(theirs[eid], ours[eid], VOLTAGE, *powers)
        unmeasured = []
        for eid, at in self.local["grid"].branches.items():
            if eid in theirs:
                self.world.connect(theirs[eid], ours[eid], LOADING)
            elif network.branch_in_service[at]:
                unmeasured.append(network.branch_labels[at])
        return theirs, unmeasured

    def start_requests(self) -> None:
        """Start the vehicles' requests. A controller that reads them forms no cycle with ours."""
        from mosaik_ev.simulators.requests import RequestsSimulator

        requests, state = self.start("requests", RequestsSimulator), ("next_state", "state")
        fleet, initial = self.roots["fleet"], {"next_state": False}
        self.world.connect(fleet, requests, state, time_shifted=1, initial_data=initial)

    def connect(self) -> None:
        """Connect the loop within a step, if there is a dispatcher, and the recorder after it."""
        connect, roots = self.world.connect, self.roots
        dispatcher, grid, recorder = roots.get("dispatcher"), roots["grid"], roots["recorder"]
        for role, reading in _DEVICES.items():
            if (device := roots.get(role)) is None:
                continue
            connect(device, grid, "power")
            connect(device, recorder, ("output", role))
            if dispatcher is not None:
                connect(device, dispatcher, ("state", reading))
                connect(dispatcher, device, "setpoints", weak=True)
                has_islands = self.scenario.outages or self.scenario.off_grid
                follows = self.scenario.has_curves or self.scenario.manages_currents
                if follows or (role != "profiles" and has_islands):
                    connect(grid, device, "exchange", weak=True)
        connect(grid, recorder, ("output", "grid"))
        if dispatcher is None:
            connect(grid, recorder, "profiles")
        else:
            connect(grid, dispatcher, "measurement")
            connect(dispatcher, recorder, "log")


def _starter(role: str, place: str) -> Any:
    if place != "cmd":
        host, _, port = place.rpartition(":")
        return ConnectStarter(host or "127.0.0.1", int(port))
    python = shlex.quote(sys.executable).replace("%", "%%")
    command = f"{python} -m mosaik_ev.simulators.console {role} %(addr)s"
    return CmdStarter(command, posix=True, connect_timeout=_START_SECONDS)


def _check_their_grid_fits(scenario: Scenario, processes: Mapping[str, str]) -> None:
    network, slack_vm_pu = scenario.network, scenario.slack_vm_pu
    if network.per_phase:
        raise InputError(
            "Another grid simulator gives no phases, but this scenario is solved per phase. "
            f"{REMEDY}."
        )
    for found, what in (
        (network.is_single_bus, "no grid.network"),
        (scenario.outages or scenario.off_grid, "islands"),
        (
            slack_vm_pu is not None and (slack_vm_pu != slack_vm_pu[0]).any(),
            "a varying slack_vm_pu",
        ),
        (network.controllers, "controllers, unless grid.controllers is false,"),
        (scenario.has_curves, "volt_var or volt_watt"),
        (network.taken_gens, "generators that control a voltage"),
        (network.has_voltage_dependent_loads, "loads that depend on voltage"),
        ("grid" in processes, "a process for our grid"),
    ):
        if found:
            raise InputError(f"A scenario with {what} cannot run on another grid simulator.")
