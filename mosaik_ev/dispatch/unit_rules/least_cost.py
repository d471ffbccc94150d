"""Stores and generators that no strategy runs: the threshold rule, and least cost around it."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.charging import Rule
from mosaik_ev.devices.profiles import Profiles
from mosaik_ev.devices.store import StoreState
from mosaik_ev.dispatch.delivery import buses_of
from mosaik_ev.dispatch.following import UnitCourse
from mosaik_ev.dispatch.log import Log
from mosaik_ev.dispatch.outlook.fixed_load import around, foreseen
from mosaik_ev.dispatch.outlook.windows import Windows, connected_part, solve
from mosaik_ev.dispatch.schedule import Schedule
from mosaik_ev.dispatch.situation import Situation, Surprise, UnitRequest, assuming
from mosaik_ev.dispatch.unit_rules.threshold import share_deficit
from mosaik_ev.grid.topology import MAIN_GRID, find_zones
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.settings import DispatchSettings, Objective
from mosaik_ev.scenario.window import window
from mosaik_ev.scenario.zones import topology_at

_OF_GENERATORS: tuple[Objective, ...] = ("cost", "emissions")


class UnitRule:
    """`expected` is what the vehicles are expected to ask. A `schedule` may fix some units."""

    def __init__(
        self, scenario: Scenario, expected: Rule, log: Log, schedule: Schedule | None = None
    ) -> None:
        self._scenario, self._expected, self._log = scenario, expected, log
        self._schedule = schedule
        self._stores = ThresholdStores(scenario)
        self._windows: Windows | None = None
        self._course: UnitCourse | None = None
        self._until = 0
        self._surprise: Surprise = frozenset()

    def complete(self, now: Situation, request: UnitRequest, vehicle_kw: Floats) -> UnitRequest:
        """Fill in what `request` leaves open, given what the vehicles draw in this step."""
        if np.isnan(request.store_kw).any():
            bus = self._scenario.fleet.stays.bus[now.stay]
            store_kw = self._stores.power_kw(
                now.step, now.zone, now.state.stores, request.store_kw, bus, vehicle_kw
            )
            request = replace(request, store_kw=store_kw)
        open_units = np.isnan(request.generator_kw)
        if not open_units.any():
            return request
        on, power_kw = request.generator_on.copy(), np.nan_to_num(request.generator_kw)
        connected = now.zone == MAIN_GRID
        if not now.surprise or connected[buses_of(self._scenario.generators)[open_units]].any():
            planned = self._generators(now, open_units).at(now.step)
            on[open_units], power_kw[open_units] = planned.generator_on, planned.generator_kw
        else:
            self._course = None  # all of them are in islands that nobody planned
        return replace(request, generator_on=on, generator_kw=power_kw)

    def _generators(self, now: Situation, open_units: Bools) -> UnitCourse:
        scenario = self._scenario
        watched = (now.zone == MAIN_GRID) | (not now.surprise)
        states = tuple(s for s, kept in zip(now.state.generators, open_units, strict=True) if kept)
        seen = replace(now, state=replace(now.state, generators=states))
        if (
            self._course is None
            or now.step >= self._until
            or now.surprise != self._surprise
            or self._course.has_strayed(seen, watched)
        ):
            self._windows = self._windows or Windows(
                replace(scenario, fleet=scenario.fleet.select(np.zeros(0, dtype=np.int64))),
                "The generators' output",
                self._log,
            )
            steps, self._until = self._windows.at(now.step)
            local = self._only_generators(now, steps, open_units)
            local = self._windows.peaks.priced(connected_part(local, watched), now.step)
            plan = solve(local, now.step, self._log)
            self._log.explain(plan, self._until)
            self._course, self._surprise = UnitCourse(plan, local), now.surprise
        return self._course

    def _only_generators(self, now: Situation, steps: range, open_units: Bools) -> Scenario:
        """A window in which everything but the open generators is a fixed power."""
        known = assuming(self._scenario, now.surprise, range(now.step, self._scenario.clock.steps))
        every = np.ones(len(known.fleet.stays), dtype=bool)
        vehicles = foreseen(known.fleet, self._expected, now.state.vehicle_kwh, steps, every)
        local = window(known, now.state, steps)
        local = around(local, np.zeros(len(local.fleet.stays), dtype=bool), vehicles)
        rows, schedule = slice(steps.start, steps.stop), self._schedule
        given_kw = None if schedule is None else schedule.store_kw[rows]
        fixed = Profiles.of_series(
            [store.name for store in local.stores],
            buses_of(local.stores),
            self._stores.foresee(known, now.state.stores, steps, vehicles, given_kw),
        )
        renewables = [replace(unit, curtailable=False) for unit in local.renewables]
        if self._schedule is not None:
            given = [
                unit for unit, kept in zip(local.generators, open_units, strict=True) if not kept
            ]
            output_kw = self._schedule.generator_kw[rows, ~open_units]
            kvar = output_kw * [unit.kvar_per_kw for unit in given]
            fixed += Profiles.of_series([u.name for u in given], buses_of(given), -output_kw, -kvar)
            renewables = [
                replace(unit, available_kw=np.minimum(unit.available_kw, cap_kw))
                for unit, cap_kw in zip(
                    renewables, self._schedule.renewable_kw[rows].T, strict=True
                )
            ]
        return replace(
            local,
            feed_in=local.feed_in + fixed,
            stores=(),
            renewables=tuple(renewables),
            generators=tuple(
                u for u, kept in zip(local.generators, open_units, strict=True) if kept
            ),
            dispatch=_for_generators(local.dispatch),
        )


class ThresholdStores:
    """Applies the threshold rule in each zone, to that zone's own deficit."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._bus = scenario, buses_of(scenario.stores)
        self._net_load_kw = scenario.base_net_load_kw

    def power_kw(
        self,
        step: int,
        zone: Ints,
        states: tuple[StoreState, ...],
        given_kw: Floats,
        vehicle_bus: Ints,
        vehicle_kw: Floats,
    ) -> Floats:
        stores, power_kw, free = self._scenario.stores, given_kw.copy(), np.isnan(given_kw)
        for number in set(zone[self._bus[free]].tolist()):
            here = zone[self._bus] == number
            deficit_kw = self._net_load_in(step, zone == number, zone.max() == MAIN_GRID)
            deficit_kw += vehicle_kw[zone[vehicle_bus] == number].sum()
            deficit_kw += given_kw[here & ~free].sum()
            rows = np.flatnonzero(here & free).tolist()
            power_kw[rows] = share_deficit(
                [stores[row] for row in rows],
                [states[row] for row in rows],
                deficit_kw,
                self._scenario.clock.step_hours,
            )
        return power_kw

    def foresee(
        self,
        known: Scenario,
        states: tuple[StoreState, ...],
        steps: range,
        vehicles: Profiles,
        given_kw: Floats | None = None,
    ) -> Floats:
        """The stores' power, as steps by stores. `given_kw` stands where it is a number."""
        power_kw = np.full((len(steps), len(known.stores)), np.nan)
        if given_kw is not None:
            power_kw[:] = given_kw
        vehicle_kw = vehicles.power(range(len(steps)))[0]
        for row, step in enumerate(steps if known.stores else ()):
            zone = find_zones(known.network, topology_at(known, step))
            power_kw[row] = self.power_kw(
                step, zone, states, power_kw[row], vehicles.bus, vehicle_kw[row]
            )
            states = tuple(
                store.after(state, power, known.clock.step_hours)
                for store, state, power in zip(known.stores, states, power_kw[row], strict=True)
            )
        return power_kw

    def _net_load_in(self, step: int, buses: Bools, is_everything: bool) -> float:
        scenario = self._scenario
        if is_everything:
            return float(self._net_load_kw[step])
        available_kw = sum(u.available_kw[step] for u in scenario.renewables if buses[u.bus])
        return float(scenario.demand(range(step, step + 1)).p_kw[0, buses].sum() - available_kw)


def _for_generators(settings: DispatchSettings) -> DispatchSettings:
    """Least cost, or the trade-off with emissions where the scenario asks for one."""
    stages = [
        {name: weight for name, weight in stage.items() if name in _OF_GENERATORS}
        for stage in settings.stages
    ]
    return settings.model_copy(
        update={
            "objective": [stage for stage in stages if stage] or "cost",
            "caps": {name: cap for name, cap in settings.caps.items() if name == "emissions"},
            "min_satisfaction": 0.0,
            "ride_through_hours": 0.0,
        }
    )
