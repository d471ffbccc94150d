"""Local controls settle within a step: inverters at once, then taps and shunts round by round."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.control_rules import MOST_ROUNDS, Controllers
from mosaik_ev.grid.flows import Controls, Flows, OperatingPoints, Phasors, Quantity, Settled
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.topology import MAIN_GRID, Topology, find_zones, forming_units, live_buses

Solve = Callable[[OperatingPoints, Flows | None], Flows]
"""A power flow of some points, with an optional warm start."""

_INVERTER_ITERATIONS = 200
_INVERTER_TOLERANCE_PU = 1e-10
_UNDAMPED_ROUNDS = 25  # after these the steps shrink, since they can cycle round a curve's corner
_NUDGE_PU = 1e-6
_NUDGE_POSITIONS = 1e-2


class Held(Protocol):
    """A power flow whose taps and shunts stay where they are."""

    def solve_held(self, points: OperatingPoints, fallback: bool, start: Flows | None) -> Flows: ...

    def held_gradients(
        self, flows: Flows, point: Ints, quantity: Ints, element: Ints, buses: Ints
    ) -> tuple[Floats, Floats]: ...


def with_inverters(solve: Solve, points: OperatingPoints, start: Flows | None) -> Flows:
    """Find the voltages at which the inverters' curves meet the network.

    This is a relaxed fixed-point iteration, with the step size of Barzilai and Borwein (1988).
    """
    given, count = points.inverters, points.p_kw.shape[1]
    if given is None:
        return solve(points, start)
    if start is None or start.vm_pu.shape != points.p_kw.shape:
        start = None
    sensed_pu = np.ones(points.p_kw.shape) if start is None else np.nan_to_num(start.vm_pu, nan=1.0)
    watched = given.watched(count)
    size, moved, last_error = np.ones(len(points)), 0 * sensed_pu, 0 * sensed_pu
    flows, drawn = start, points
    for iteration in range(_INVERTER_ITERATIONS):
        inverters, before = given.at(sensed_pu), drawn
        drawn = replace(points.plus(inverters.change_from(given, count)), inverters=inverters)
        is_same = np.array_equal(drawn.p_kw, before.p_kw) and np.array_equal(
            drawn.q_kvar, before.q_kvar
        )
        if flows is None or not (iteration and is_same):
            flows = solve(drawn, flows)
        error = np.nan_to_num(flows.vm_pu - sensed_pu) * watched
        # A collapse may be averted once the inverters see a low voltage.
        lowered = ~flows.converged & (iteration < 3)
        going = lowered | (np.abs(error).max(axis=1) > _INVERTER_TOLERANCE_PU)
        if not going.any():
            break
        change = last_error - error
        best = (moved * change).sum(axis=1) / (change * change).sum(axis=1)
        size = np.where(best > 0, best, size).clip(1e-4, min(1, _UNDAMPED_ROUNDS / (iteration + 1)))
        moved, last_error = size[:, None] * error * going[:, None], error
        sensed_pu = sensed_pu + moved - 0.1 * lowered[:, None]
    assert flows is not None
    if not flows.converged.all() or going.any():  # with no voltage, devices do as they were asked
        inverters = given.as_asked().at(flows.without(going).vm_pu)
        drawn = replace(points.plus(inverters.change_from(given, count)), inverters=inverters)
    slope = given.at(sensed_pu + _NUDGE_PU).change_from(inverters, count) * sensed_pu / _NUDGE_PU
    settled = Settled(np.zeros((len(points), 0)), 0 * slope, slope)
    return replace(flows.without(going), points=drawn, settled=settled)


class Settling:
    """Runs the controllers of one switched network around its power flow.

    `held_at` gives the power flow with the taps and shunts in given positions.
    """

    def __init__(
        self, network: Network, topology: Topology, held_at: Callable[[tuple[float, ...]], Held]
    ) -> None:
        controllers = network.controllers
        assert controllers is not None
        self._network, self._controllers, self._held_at = network, controllers, held_at
        self._acting = controllers.regulators.acting(_can_act(network, topology, controllers))
        row_of = network.own.row_of
        self._own_rows = [[row_of.get((d.table, i), -1) for i in d.index] for d in controllers.ders]

    def solve(
        self,
        points: OperatingPoints,
        fallback: bool,
        start: Flows | None,
        rounds: int = MOST_ROUNDS,
    ) -> Flows:
        """Settle each point from its own positions. One that needs more `rounds` has no flow."""
        controllers, rows = self._controllers, self._controllers.regulators
        controls = points.controls or Controls.saved(controllers.saved, len(points))
        if controls.is_held:
            return self._solve_at(points, controls.positions, _no_kva(points), fallback, start)
        counted, positions = self._counted_kva(controls), controls.positions.copy()
        positions[:, : len(rows)][:, rows.resets] = 0
        available_mw = []
        for der, kva in zip(controllers.ders, counted, strict=True):
            per_mw = der.consumed_kw_per_mw
            available_mw.append(np.where(per_mw != 0, kva.real / per_mw, positions[:, der.p]))
            if not der.has_profile:
                positions[:, der.p] = available_mw[-1]

        def solve(near: Flows | None) -> Flows:
            moved_kva = _no_kva(points).copy() if controllers.ders else _no_kva(points)
            for der, kva in zip(controllers.ders, counted, strict=True):
                mva = positions[:, der.p] + 1j * positions[:, der.q]
                np.add.at(moved_kva.T, der.bus, (mva * der.consumed_kw_per_mw - kva).T)
            return self._solve_at(points, positions, moved_kva, fallback, near)

        flows, hunting = solve(start), np.zeros(len(points), dtype=bool)
        for level in controllers.levels:
            for done in range(rounds + 1):
                wanted = self._moved(positions, flows, available_mw, level)
                moving = (wanted != positions).any(axis=1) & ~hunting
                if done == rounds or not moving.any():
                    hunting |= moving
                    break
                positions = np.where(moving[:, None], wanted, positions)
                flows = solve(flows)
        flows = flows.without(hunting)
        assert flows.settled is not None
        positions = np.where(flows.converged[:, None], positions, controls.positions)
        slope_kva = flows.settled.slope_kva
        if controllers.ders:
            slope_kva = slope_kva + self._der_slope(positions, flows, available_mw)
        return replace(
            flows, settled=replace(flows.settled, positions=positions, slope_kva=slope_kva)
        )

    def gradients(
        self, flows: Flows, point: Ints, quantity: Ints, element: Ints, buses: Ints
    ) -> tuple[Floats, Floats]:
        """Return the gradients with discrete positions fixed, and continuous taps following."""
        assert flows.settled is not None
        slopes = np.zeros((2, len(point), len(buses)))
        for held, asked in self._groups(flows.settled.positions[point]):
            used, place = np.unique(point[asked], return_inverse=True)
            requests = place, quantity[asked], element[asked], buses
            own = flows if len(used) == len(flows) else flows.select(used)
            slopes[0, asked], slopes[1, asked] = held.held_gradients(own, *requests)
        controls, rows = flows.points.controls, self._controllers.regulators
        if rows.is_continuous.any() and not (controls and controls.is_held) and not flows.phases:
            for at in np.unique(point[flows.converged[point]]):
                asked = np.flatnonzero(point == at)
                one = flows.select(np.array([at]))
                slopes[:, asked] += self._through_taps(one, quantity[asked], element[asked], buses)
        return slopes[0], slopes[1]

    def _through_taps(self, flows: Flows, quantity: Ints, element: Ints, buses: Ints) -> Floats:
        """Return what continuous taps add to one point's gradients, by holding their voltages."""
        assert flows.settled is not None
        rows, positions = self._controllers.regulators, flows.settled.positions
        inside = (rows.least < positions[0, : len(rows)]) & (positions[0, : len(rows)] < rows.most)
        free = np.flatnonzero(rows.is_continuous & self._acting & inside & flows.live[rows.bus])
        if not len(free):
            return np.zeros((2, len(quantity), len(buses)))
        nudged = positions + _NUDGE_POSITIONS * np.eye(positions.shape[1] + 1)[np.r_[free, -1], :-1]
        each = np.zeros(len(nudged), dtype=np.int64)
        moved_kva = flows.settled.moved_kva[each]
        near = self._solve_at(flows.points.select(each), nudged, moved_kva, False, None)
        values = np.array([near.values(q, e) for q, e in zip(quantity, element, strict=True)])
        by_tap, held_by_tap = (
            np.nan_to_num(v[:, :-1] - v[:, -1:]) for v in (values, near.vm_pu[:, rows.bus[free]].T)
        )
        requests = each[1:], np.full(len(free), Quantity.VOLTAGE), rows.bus[free], buses
        by_power = self._groups(positions)[0][0].held_gradients(flows, *requests)
        return np.asarray(-by_tap @ np.linalg.pinv(held_by_tap, 1e-4) @ np.array(by_power))

    def _moved(
        self, positions: Floats, flows: Flows, available_mw: list[Floats], level: float
    ) -> Floats:
        rows, wanted = self._controllers.regulators, positions.copy()
        acting = self._acting & (rows.level == level)
        wanted[:, : len(rows)] = rows.moved(positions[:, : len(rows)], flows.vm_pu, acting)
        for der, power_mw in zip(self._controllers.ders, available_mw, strict=True):
            for point in np.flatnonzero(flows.converged) if der.level == level else ():
                der.move(wanted[point], power_mw[point], flows.vm_pu[point])
        return wanted

    def _der_slope(self, positions: Floats, flows: Flows, available_mw: list[Floats]) -> Phasors:
        slope_kva = np.zeros(flows.vm_pu.shape, dtype=complex)
        for der, power_mw in zip(self._controllers.ders, available_mw, strict=True):
            for point, vm_pu in enumerate(np.nan_to_num(flows.vm_pu[:, der.bus], nan=1.0)):
                at, above = (
                    der.target(power_mw[point], positions[point, der.q], vm_pu + nudge)
                    for nudge in (0, _NUDGE_PU)
                )
                change = (above[0] - at[0] + 1j * (above[1] - at[1])) * vm_pu / _NUDGE_PU
                np.add.at(slope_kva[point], der.bus, change * der.consumed_kw_per_mw)
        return slope_kva

    def _counted_kva(self, controls: Controls) -> list[Phasors]:
        """Return what the points include for the elements of each `DERController`."""
        if not self._own_rows:
            return []
        own = self._network.own
        saved = np.tile(own.p_kw + 1j * own.q_kvar, (len(controls.step), 1))
        kva = saved if controls.own is None else controls.own.kva(controls.step)
        return [np.pad(kva, ((0, 0), (0, 1)))[:, rows] for rows in self._own_rows]

    def _groups(self, positions: Floats) -> list[tuple[Held, Ints]]:
        """Return each power flow that these positions need, with the rows that have them."""
        rows: dict[tuple[float, ...], list[int]] = {}
        for row, each in enumerate(positions[:, : len(self._controllers.regulators)].tolist()):
            rows.setdefault(tuple(each), []).append(row)
        return [(self._held_at(each), np.array(own)) for each, own in rows.items()]

    def _solve_at(
        self,
        points: OperatingPoints,
        positions: Floats,
        moved_kva: Phasors,
        fallback: bool,
        start: Flows | None,
    ) -> Flows:
        groups = self._groups(positions) or self._groups(self._controllers.saved[None])

        def solve(points: OperatingPoints, start: Flows | None) -> Flows:
            drawn = points.plus(moved_kva) if moved_kva.any() else points
            if len(groups) == 1:
                return replace(groups[0][0].solve_held(drawn, fallback, start), points=points)
            parts = [
                held.solve_held(drawn.select(rows), fallback, start and start.select(rows))
                for held, rows in groups
            ]
            order = np.argsort(np.concatenate([rows for _, rows in groups]))
            return Flows.joined(parts, points, order)

        flows = with_inverters(solve, points, start)
        slope_kva = _no_kva(points) if flows.settled is None else flows.settled.slope_kva
        return replace(flows, settled=Settled(positions, moved_kva, slope_kva))


def _no_kva(points: OperatingPoints) -> Phasors:
    """Return a zero for each point and bus, in an array that takes no memory."""
    return np.broadcast_to(0j, points.p_kw.shape)


def blocked_controllers(network: Network, topology: Topology) -> list[int]:
    """Return the tap controllers of transformers that an island feeds from their regulated side.

    They cannot move that voltage, and would run to their end stop.
    """
    network = network.whole
    assert network.controllers is not None
    rows, net = network.controllers.regulators, network.net
    is_backfed = (rows.table != "shunt") & (find_zones(network, topology)[rows.bus] > MAIN_GRID)
    if not is_backfed.any():
        return []
    high_kv = {
        (table, int(index)): net.bus.vn_kv[bus]
        for table in ("trafo", "trafo3w")
        for index, bus in net[table].hv_bus.items()
    }
    for row in np.flatnonzero(is_backfed):
        level_kv = high_kv[rows.table[row], rows.index[row]]
        alike = {transformer for transformer, kv in high_kv.items() if kv == level_kv}
        apart = replace(topology, opened=topology.opened | alike)
        is_backfed[row] = live_buses(network, apart)[rows.bus[row]]
    blocked = np.setdiff1d(rows.controller[is_backfed], rows.controller[~is_backfed])
    return [int(number) for number in blocked if number >= 0]


def _can_act(network: Network, topology: Topology, controllers: Controllers) -> Bools:
    """Mark the regulators that are in service, other than taps that face a slack or are blocked."""
    rows, net = controllers.regulators, network.net
    slacks = [bus for bus, _ in forming_units(network, topology).values()]
    grids = net.ext_grid.bus[net.ext_grid.in_service.to_numpy(bool) & topology.connected]
    is_closed = [
        net[table].in_service[index] and (table, index) not in topology.opened
        for table, index in zip(rows.table, rows.index, strict=True)
    ]
    faces_slack = np.isin(rows.bus, [*slacks, *net.bus.index.get_indexer(grids)])
    is_idle = faces_slack & (rows.table != "shunt")
    is_idle |= np.isin(rows.controller, blocked_controllers(network, topology))
    return np.asarray(np.array(is_closed, dtype=bool) & ~is_idle)
