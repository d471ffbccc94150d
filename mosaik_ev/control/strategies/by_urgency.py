"""Rules that share out the connection's and the stations' limits, to the most urgent first.

They are the sorting algorithms of Lee et al., "ACN-Sim", doi 10.1109/TSG.2021.3103156.
"""

from functools import partial

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.control.urgency import laxity_h, served_in_turn, wanted_kw
from mosaik_ev.control.urgency_queue import QueueTrials
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.limits import CURRENT, STATION_CURRENT, limit_table
from mosaik_ev.grid.power_flow import OperatingPoints, power_flow_for
from mosaik_ev.plant import inverters
from mosaik_ev.plant.grid import controlled
from mosaik_ev.scenario.station_limits import fleet_at, highest_pu

_LOSS_ROUNDS = 4
_LEAST_EFFECT = 0.1  # of the largest; a charger on another phase acts only through the voltage


class LeastLaxity(Strategy):
    """The vehicle that can wait least comes first. Other load is taken as measured in each step."""

    is_rule = False  # it takes what the other fleets leave, so it decides after them
    learns_foreign = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        fleet = task.scenario.fleet
        self._drawn_kw = np.zeros(len(fleet.slots))
        self._queues = QueueTrials(fleet) if fleet.swaps else None
        self._now: StepContext | None = None
        table = limit_table(task.scenario.limits, task.scenario.network.branch_count)
        self._fuses = table.select(table.on(CURRENT, STATION_CURRENT))
        system = task.scenario
        lifted = fleet_at(system, highest_pu(system)) if system.manages_currents else system.fleet
        self._station_kw, self._station_limits = lifted.station_max_kw, lifted.station_limits

    def _urgency_h(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return what the vehicles are sorted by. The lowest is served first."""
        fleet = self.scenario.fleet
        sessions, session = fleet.sessions, fleet.slots.session[slot]
        goal_kwh = np.where(sessions.trip_kwh > 0, sessions.target_kwh, sessions.wanted_kwh)
        missing_kwh = goal_kwh[session] - energy_kwh + self.deadlines.drain_left_kwh[slot]
        spare_h = laxity_h(sessions, session, missing_kwh, self.deadlines.hours_left[slot])
        return np.where(missing_kwh > 1e-9, spare_h, np.inf)

    def prepare(self, now: StepContext) -> None:
        self._now, fleet = now, self.scenario.fleet
        energy_kwh = now.state.vehicle_kwh[now.session]
        for other in self.task.others:
            rows = other.task.own[now.session]
            if rows.any():
                slot = now.slot[rows]
                asked_kw = other.power_kw(slot, energy_kwh[rows])
                most_kw = fleet.slots.charge_kw[slot]
                self._drawn_kw[slot] = asked_kw.clip(0, most_kw)
                if self._queues:
                    self._queues.command_kw[slot] = asked_kw

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        fleet = self.scenario.fleet
        if not len(slot):
            return np.zeros(0)
        sessions, session = fleet.sessions, fleet.slots.session[slot]
        step = int(fleet.slots.step[slot[0]])
        every, present = fleet.slots_at(step), fleet.sessions_at(step)
        # A vehicle's second session in a step is asked for later, and gets what is left.
        is_later = np.isin(sessions.previous[session], present).all()
        undecided = slot if is_later else every[self.task.own[present]]
        self._drawn_kw[undecided] = 0
        order = np.lexsort((self._urgency_h(slot, energy_kwh), -sessions.priority[session]))
        asked_kw = wanted_kw(fleet, slot, energy_kwh, sessions.wanted_kwh)
        queues = self._queues
        if queues is None:
            return self._shared_kw(slot, asked_kw, order)
        queues.begin(slot, energy_kwh, self._now)
        queues.command_kw[undecided] = np.nan
        taken_kw = queues.taken_kw(slot, asked_kw).clip(0)
        self._drawn_kw[every] = np.minimum(self._drawn_kw[every], taken_kw)
        usable_kw = taken_kw[queues.rows_of(slot)]
        given_kw = self._shared_kw(slot, usable_kw, queues.in_order(slot, order))
        queues.command_kw[slot] = given_kw if (given_kw < usable_kw).any() else asked_kw
        return queues.command_kw[slot]

    def _shared_kw(self, slot: Ints, asked_kw: Floats, order: Ints) -> Floats:
        """Give each slot, in `order`, as much of `asked_kw` as all limits have left."""
        fleet = self.scenario.fleet
        session, step = fleet.slots.session[slot], int(fleet.slots.step[slot[0]])
        every, station = fleet.slots_at(step), fleet.sessions.station[fleet.sessions_at(step)]
        drawn_kw = np.bincount(station + 1, self._drawn_kw[every], len(fleet.station_max_kw) + 1)
        stations_kw = self._station_kw - drawn_kw[1:]
        headroom_kw = self._headroom_kw(step)
        weights, left = self._station_phases(slot, every)
        has_fuse = len(self._fuses) > 0
        for _ in range(_LOSS_ROUNDS * (1 + has_fuse)):
            serve = partial(
                served_in_turn,
                fleet,
                slot,
                order=order,
                total_kw=headroom_kw,
                stations_kw=stations_kw,
                phases=(weights, left),
            )
            queues = self._queues
            given_kw = queues.served_kw(slot, asked_kw, order, serve) if queues else serve(asked_kw)
            self._drawn_kw[slot] = given_kw
            if not given_kw.any():
                break
            left_kw = self._headroom_kw(step)
            a_per_kw, left_a = self._fuse(step, session) if has_fuse else (weights[:, :0], left[:0])
            if left_kw > -1e-6 and not len(left_a):
                break
            if left_kw <= -1e-6:
                headroom_kw = given_kw.sum() + left_kw  # the losses have grown with the load
            weights, left = np.c_[weights, a_per_kw], np.r_[left, left_a + given_kw @ a_per_kw]
        return given_kw

    def _station_phases(self, slot: Ints, every: Ints) -> tuple[Floats, Floats]:
        """Return what a kW of each slot counts on its station's phases, and the kVA left."""
        fleet = self.scenario.fleet
        limits, weights = (table[:, 1:] for table in self._station_limits)
        station, phase = np.nonzero(np.isfinite(limits))
        own, drawn = (
            weights[rows][:, phase] * (fleet.sessions.station[rows, None] == station)
            for rows in (fleet.slots.session[slot], fleet.slots.session[every])
        )
        return own, limits[station, phase] - self._drawn_kw[every] @ drawn

    def _fuse(self, step: int, session: Ints) -> tuple[Floats, Floats]:
        """Return the sessions' A per kW on the overloaded phases of fuses, and the A left."""
        sessions, power_flow = self.scenario.fleet.sessions, power_flow_for(self.scenario.network)
        flows = power_flow.solve(self._points(step), fallback=False)
        fuses = self._fuses
        left_a = -fuses.excess(flows)[0]
        over = np.flatnonzero(left_a < -1e-3)
        asked = 0 * over, fuses.quantity[over], fuses.element[over]
        per_kw, per_kvar = power_flow.gradients(flows, *asked, sessions.bus[session])
        a_per_kw = (per_kw + per_kvar * sessions.kvar_per_kw[session]).T
        return a_per_kw * (a_per_kw > _LEAST_EFFECT * a_per_kw.max(axis=0)), left_a[over]

    def _headroom_kw(self, step: int) -> float:
        """Return what the connection can still import in a step, after all that is drawn in it."""
        scenario = self.scenario
        if scenario.off_grid or np.isinf(scenario.limits.max_import_kw):
            return np.inf
        points = self._points(step)
        import_kw = float(points.p_kw.sum())
        if not scenario.network.is_single_bus:
            flows = power_flow_for(scenario.network).solve(points, fallback=False)
            import_kw = float(flows.exchange_kw[0, 0]) if flows.converged[0] else import_kw
        return scenario.limits.max_import_kw - import_kw

    def _points(self, step: int) -> OperatingPoints:
        """Return all that is drawn in a step."""
        scenario, units, now = self.scenario, self.scenario.units, self._now
        now = now if now and now.step == step else None
        steps, slot = range(step, step + 1), scenario.fleet.slots_at(step)
        sessions, session = scenario.fleet.sessions, scenario.fleet.sessions_at(step)
        buses, drawn_kw = scenario.network.bus_count, self._drawn_kw[slot]
        drawn = drawn_kw, drawn_kw * sessions.kvar_per_kw[session]
        added = np.array([np.bincount(sessions.bus[session], each, buses) for each in drawn], float)
        unit_kw = units.left_alone_kw(step, now.state.units if now else units.initial)
        added += np.concatenate(units.at_buses(np.where(units.is_load, unit_kw, 0.0)[None], buses))
        if now and now.foreign is not None:
            added += now.foreign * (now.foreign[0] > 0)
        point = scenario.base_points(steps).plus(added[0] + 1j * added[1])
        unit_kw = np.where(units.is_load, unit_kw, units.baseline_kw(steps)[0])
        responding = inverters.of_all(scenario, step, drawn_kw, unit_kw)
        return controlled(scenario, point, step, now.state if now else None, responding)


class EarliestDeadline(LeastLaxity):
    """The vehicle that leaves first comes first."""

    def _urgency_h(self, slot: Ints, energy_kwh: Floats) -> Floats:
        fleet = self.scenario.fleet
        departure_h = fleet.sessions.declared_departure_h[fleet.slots.session[slot]]
        return np.where(np.isinf(super()._urgency_h(slot, energy_kwh)), np.inf, departure_h)
