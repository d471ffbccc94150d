"""The balanced AC power flow of one switched network, for many operating points at once."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.circuit import bare_circuit, beyond_circuit
from mosaik_ev.grid.dependent_loads import load_slope, settle_loads
from mosaik_ev.grid.flows import Controls, Differences, Flows, OperatingPoints, Phasors, Settled
from mosaik_ev.grid.gradients import Adjoint, Requests, finite_differences
from mosaik_ev.grid.in_turn import in_turn, joined
from mosaik_ev.grid.internals import node_voltages, read_circuit, with_new_admittances
from mosaik_ev.grid.iterations import NUMBERS_IN_CACHE, FixedPoint, newton
from mosaik_ev.grid.jacobian import Jacobian
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.reference import Reference, laid_out, quietly
from mosaik_ev.grid.settling import Settling, with_inverters
from mosaik_ev.grid.topology import INTACT, Topology, find_zones, forming_units, live_buses

_HELD_BYTES = 200_000_000  # of the power flows that are kept for different tap positions


class PowerFlow:
    """The AC power flow of `network`, switched as `topology`. With `exact`, pandapower solves it.

    It factorises once, and keeps no state between calls, so equal points give equal flows. The
    points say in which state the network's controllers begin.
    """

    def __init__(self, network: Network, topology: Topology = INTACT, exact: bool = False) -> None:
        self.network, self.topology = network, topology
        self.zone = find_zones(network, topology)
        self.live = live_buses(network, topology)
        self.zone_count = int(self.zone.max()) + 1
        self._reference: Callable[[], Reference] | None = None  # built when first needed
        self._beyond_circuit = ""
        self._is_in_step = False  # its reference is in the middle of running the controllers
        if network.is_single_bus or not self.live.any():
            _, vm_pu = forming_units(network, topology).get(1, (0, 1.0))
            zone = int(self.zone[0]) if self.live.any() else None
            self._circuit = bare_circuit(network, zone, vm_pu)
        else:
            net, init = laid_out(network, topology)
            self._net, self._init = net, init
            self._reference = cache(lambda: Reference(network, topology, init))
            self._unused_reference = cache(lambda: Reference(network, topology, init))
            with quietly():
                self._circuit, self._order = read_circuit(net, self.zone, network.rated_switches)
            self._beyond_circuit = beyond_circuit(net)
        self._exact = self._reference is not None and (
            exact or network.needs_pandapower or bool(self._beyond_circuit)
        )
        circuit, buses = self._circuit, np.flatnonzero(self.live)
        self._gather = sparse.csr_array(
            (np.full(len(buses), 1 / circuit.base_kw + 0j), (circuit.node[buses], buses)),
            (circuit.node_count, network.bus_count),
        )
        zones = np.arange(self.zone_count)
        self._bus_zones = ((self.zone[:, None] == zones) & self.live[:, None]).astype(float)
        self._slack_zones = (circuit.slack_zone[:, None] == zones) * (circuit.base_kw + 0j)
        self._de_energised = np.where(self.live, 0.0, np.nan)

    @property
    def method(self) -> str:
        """The method that solves the points, and the reason for it."""
        if self._reference is None:
            return "power balance: " + (
                "a single bus" if self.live.any() else "every bus is de-energised"
            )
        if self._exact:
            return f"pandapower: {self._beyond_circuit or 'asked for'}"
        if self.network.controllers and self.network.controllers.others:
            return f"pandapower: the network has {self.network.controllers.others}"
        if len(self._circuit.controlled):
            return "Newton-Raphson: generators control some voltages"
        return "fixed point: only the slack controls a voltage"

    def solve(
        self, points: OperatingPoints, *, fallback: bool = True, start: Flows | None = None
    ) -> Flows:
        """Return the power flow of every operating point. Its figures are NaN where none is found.

        With `fallback`, pandapower tries each point that did not converge. `start`, earlier flows
        of as many points, is a warm start. Controllers and inverters settle at each point.
        """
        controllers = self.network.controllers
        if controllers is None and points.inverters is None:
            return self.solve_held(points, fallback, start)
        with np.errstate(all="ignore"):
            if controllers is None:
                return with_inverters(lambda p, s: self.solve_held(p, fallback, s), points, start)
            if not self._controls_in_pandapower(points):
                return self._settling.solve(points, fallback, start)
            parts = [self._controlled(points.select(slice(i, i + 1))) for i in range(len(points))]
            return joined(points, parts)

    def solve_in_turn(self, points: OperatingPoints, *, fallback: bool = True) -> Flows:
        """Solve consecutive steps. The controllers begin each as the one before it left them."""
        controllers = self.network.controllers
        if controllers is None or (points.controls and points.controls.is_held):
            return self.solve(points, fallback=fallback)
        points = points if points.controls else points.starting_from(controllers.saved)
        if_still = None
        if not (self._controls_in_pandapower(points) or controllers.ders):
            if_still = partial(self._settling.solve, fallback=False, start=None, rounds=0)
        with np.errstate(all="ignore"):
            return in_turn(points, partial(self.solve, fallback=fallback), if_still)

    def solve_held(self, points: OperatingPoints, fallback: bool, start: Flows | None) -> Flows:
        """Return the power flow with no controller and no inverter acting."""
        with np.errstate(all="ignore"):
            flows = self._solve_constant_power(points, fallback, start)
            if self.network.has_voltage_dependent_loads and points.own_kw is not None:
                flows = settle_loads(
                    self.network, flows, lambda p, s: self._solve_constant_power(p, fallback, s)
                )
                return replace(flows, losses_kw=flows.exchange_kw - points.p_kw @ self._bus_zones)
            return flows

    def gradients(
        self, flows: Flows, point: Ints, quantity: Ints, element: Ints, buses: Ints
    ) -> tuple[Floats, Floats]:
        """Return the gradients of some quantities per kW and per kvar consumed at `buses`.

        Request i is `quantity[i]` of `element[i]` at `point[i]` of `flows`. Both arrays are
        [requests, buses]: NaN at a point that did not converge, and 0 for what is de-energised.
        They include the response of inverters and continuous taps. Discrete positions stay.
        """
        requests = (np.asarray(a, dtype=np.int64) for a in (point, quantity, element, buses))
        if self.network.controllers is None:
            return self.held_gradients(flows, *requests)
        return self._settling.gradients(flows, *requests)

    def held_gradients(
        self, flows: Flows, point: Ints, quantity: Ints, element: Ints, buses: Ints
    ) -> tuple[Floats, Floats]:
        """Return the gradients with the taps and shunts as this network has them."""
        solved = flows.converged[point]
        requests = Requests(point[solved], quantity[solved], element[solved])
        if self._circuit.node_count == 0:
            slopes = (np.zeros((solved.sum(), len(buses))),) * 2
        elif self._beyond_circuit:
            slopes = finite_differences(self.solve, flows, requests, buses, self._circuit.base_kw)
        else:
            with np.errstate(all="ignore"):
                slope = load_slope(self.network, flows)
                slope = None if slope is None else (self._gather @ slope.T).T
                slopes = self._adjoint.gradients(flows.node_voltage, slope, requests, buses)
        if solved.all():
            return slopes[0], slopes[1]
        d_dp, d_dq = np.full((2, len(point), len(buses)), np.nan)
        d_dp[solved], d_dq[solved] = slopes
        return d_dp, d_dq

    def impedance(self, buses: Ints) -> tuple[Floats, Floats]:
        """Return R and X of the bus impedance matrix between `buses`, without phase shifts.

        They are scaled so that the losses in kW are about p' R p, for p in kW.
        """
        z = self._times_z(np.eye(len(buses)), buses)
        z = (z + z.T) / 2
        return z.real.copy(), z.imag.copy()

    def times_impedance(self, buses: Ints) -> Callable[[Floats], Phasors]:
        """Return a function that multiplies rows by about R + jX, without forming that matrix."""
        return partial(self._times_z, buses=buses)

    def _times_z(self, rows: Floats, buses: Ints) -> Phasors:
        circuit = self._circuit
        node = circuit.node[buses]
        inner = np.flatnonzero((node >= 0) & (node < circuit.free_count))
        z = np.zeros(rows.shape, dtype=complex)
        if len(inner):
            no_load = self._fixed_point.no_load(circuit.start[None, circuit.free_count :])
            at = no_load[0, node[inner]]
            current = np.zeros((len(rows), circuit.free_count), dtype=complex)
            np.add.at(current.T, node[inner], (rows[:, inner] / np.conj(at)).T)
            z[:, inner] = self._fixed_point.drop(current)[:, node[inner]] / at
        return np.asarray(z / circuit.base_kw, dtype=complex)

    def line_currents_ka(self, flows: Flows) -> Floats:
        """[points, lines]: the larger current of each line's ends. Lines are the first branches."""
        ka_per_percent = self._circuit.line_ka_per_percent
        currents = self._worst_ends(flows.node_voltage)[:, : len(ka_per_percent)] * ka_per_percent
        return np.where(flows.converged[:, None], currents, np.nan)

    def recheck(self, points: OperatingPoints, flows: Flows) -> Differences:
        """Solve the points again with `pandapower.runpp`, and compare with `flows`."""
        return Differences.between(flows, self._in_pandapower(points))

    def _in_pandapower(self, points: OperatingPoints) -> Flows:
        exact = self._twin()
        exact._exact = self._reference is not None
        return exact.solve(points)

    def _twin(self) -> "PowerFlow":
        twin = copy.copy(self)
        vars(twin).pop("_settling", None)
        return twin

    @cached_property
    def _settling(self) -> Settling:
        nodes = self._circuit.node_count
        size = 100_000 + 16 * min(nodes, 200) ** 2 + 2000 * nodes
        held_at = lru_cache(max(_HELD_BYTES // size, 8))(self._held_at)
        return Settling(self.network, self.topology, held_at)

    def _held_at(self, positions: tuple[float, ...]) -> "PowerFlow":
        network, topology = self.network.held_at(np.array(positions)), self.topology
        if self._reference is None:
            return type(self)(network, topology, self._exact)
        assert self.network.controllers is not None
        twin = self._twin()
        net = self.network.controllers.with_positions(self._net, np.array(positions))
        for cached in ("_fixed_point", "_jacobian", "_adjoint"):
            vars(twin).pop(cached, None)
        with quietly():
            circuit = read_circuit(with_new_admittances(net), self.zone, network.rated_switches)[0]
        twin.network, twin._circuit = network, circuit
        twin._reference = cache(lambda: Reference(network, topology, self._init))
        return twin

    def _controls_in_pandapower(self, points: OperatingPoints) -> bool:
        network, is_held = self.network, points.controls and points.controls.is_held
        if network.controllers is None or is_held or self._reference is None:
            return False
        return bool(network.controllers.others) or (self._exact and not network.per_phase)

    def _controlled(self, point: OperatingPoints) -> Flows:
        """Solve one point with pandapower's own controllers, on a fresh copy of the network."""
        assert self.network.controllers is not None
        controls = point.controls or Controls.saved(self.network.controllers.saved, 1)
        twin, reference = self._twin(), self._unused_reference().copy()
        twin._exact, twin._is_in_step, twin._reference = True, True, lambda: reference
        twin._begin_step(reference, controls)
        solved: list[Flows] = []

        def has_flow() -> bool:
            solved.append(twin._solve_in_step(point, solved.pop() if solved else None))
            return bool(solved[0].converged[0])

        if (settled := reference.run_controllers(controls, has_flow)) is None:
            none = np.zeros(point.p_kw.shape, dtype=complex)
            still = Settled(controls.positions, none, none, controls.memory)
            return replace(solved[0].without(np.ones(1, dtype=bool)), settled=still)
        flows, settled = twin._end_step(reference, solved[0], settled)
        if flows.settled is not None:
            settled = replace(settled, slope_kva=flows.settled.slope_kva)
        losses_kw = flows.losses_kw - settled.moved_kva.real @ self._bus_zones
        return replace(flows, losses_kw=losses_kw, settled=settled)

    def _begin_step(self, reference: Reference, controls: Controls) -> None:
        """Prepare a twin for a step in which pandapower's controllers act on `reference`."""

    def _solve_in_step(self, point: OperatingPoints, near: Flows | None) -> Flows:
        return with_inverters(lambda p, s: self.solve_held(p, True, s), point, near)

    def _end_step(
        self, reference: Reference, flows: Flows, settled: Settled
    ) -> tuple[Flows, Settled]:
        """A controller may write a result after the last power flow, as `DmrControl` does."""
        flows.loading_percent[0] = reference.loading_percent() + 0 * self._circuit.unmeasured
        return flows, settled

    @cached_property
    def _fixed_point(self) -> FixedPoint:
        return FixedPoint(self._circuit)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._circuit)

    @cached_property
    def _adjoint(self) -> Adjoint:
        iterates = self._circuit.free_count > 0 and len(self._circuit.controlled) == 0
        return Adjoint(self._circuit, self._jacobian, self._fixed_point if iterates else None)

    def _solve_constant_power(
        self, points: OperatingPoints, fallback: bool, start: Flows | None
    ) -> Flows:
        load = (self._gather @ (points.p_kw + 1j * points.q_kvar).T).T + self._circuit.fixed_load
        if self._exact:
            voltage = np.full(load.shape, np.nan, dtype=complex)
        else:
            voltage = self._voltages(load, points.slack_vm_pu, start)
        flows = self._measure(points, load, voltage)
        if (fallback or self._exact) and not flows.converged.all():
            for row in np.flatnonzero(~flows.converged & np.isfinite(load).all(axis=1)):
                self._ask_pandapower(flows, int(row))
        return flows

    def _voltages(self, load: Phasors, slack_vm_pu: Floats | None, start: Flows | None) -> Phasors:
        circuit = self._circuit
        free = circuit.free_count
        voltage = np.empty(load.shape, dtype=complex)
        voltage[:] = circuit.start
        slack = voltage[:, free:]
        circuit.set_grid_voltage(slack, slack_vm_pu)
        if free == 0 or len(load) == 0:
            return voltage
        rows = np.arange(len(load))
        guess = None
        if start is not None and start.node_voltage.shape == voltage.shape:
            guess = np.where(start.converged[:, None], start.node_voltage, voltage)
        if len(circuit.controlled) == 0:
            voltage = self._fixed_point.solve(load, slack, guess)
            rows = rows[np.isnan(voltage[:, 0])]
            if len(rows) == 0:
                return voltage
            voltage[rows, :free] = self._fixed_point.no_load(slack[rows])
        elif guess is not None:
            held = circuit.controlled
            guess[:, held] *= np.abs(circuit.start[held] / guess[:, held])
            voltage[:, :free] = guess[:, :free]
        for first in range(0, len(rows), self._jacobian.batch_size):
            batch = rows[first : first + self._jacobian.batch_size]
            voltage[batch] = newton(circuit, self._jacobian, load[batch], voltage[batch])
        return voltage

    def _measure(self, points: OperatingPoints, load: Phasors, voltage: Phasors) -> Flows:
        circuit = self._circuit
        free = circuit.free_count
        source = voltage[:, free:] * np.conj(voltage @ circuit.slack_admittance.T) + load[:, free:]
        exchange = source @ self._slack_zones
        converged = np.isfinite(exchange[:, 0])
        at_bus = voltage[:, circuit.node] if circuit.node_count else np.zeros(points.p_kw.shape)
        at_bus = at_bus + self._de_energised
        loading = self._worst_ends(voltage) + circuit.unmeasured
        if not converged.all():
            at_bus[~converged] = loading[~converged] = np.nan
        return Flows(
            converged=converged,
            vm_pu=np.abs(at_bus),
            va_degree=np.degrees(np.arctan2(at_bus.imag, at_bus.real)),
            loading_percent=loading,
            exchange_kw=exchange.real.copy(),
            exchange_kvar=exchange.imag.copy(),
            losses_kw=exchange.real - points.p_kw @ self._bus_zones,
            zone=self.zone,
            live=self.live,
            points=points,
            node_voltage=voltage,
        )

    def _worst_ends(self, voltage: Phasors) -> Floats:
        circuit = self._circuit
        worst = np.empty((len(voltage), len(circuit.unmeasured)))
        at_once = max(NUMBERS_IN_CACHE // max(circuit.ends.shape[0], 1), 8)
        for first in range(0, len(voltage), at_once):
            own = worst[first : first + at_once].T
            ends = np.abs(circuit.ends @ voltage[first : first + at_once].T)
            own[:] = ends.reshape(circuit.end_count, *own.shape).max(axis=0)
        return worst

    def _ask_pandapower(self, flows: Flows, row: int) -> None:
        """Solve one point with pandapower, and write the result into that row of `flows`."""
        if self._reference is None:
            return
        points = flows.points
        reference = self._reference()
        if not self._is_in_step:
            reference.begin(points.controls and points.controls.select(slice(row, row + 1)))
        solution = reference.solve(points.p_kw[row], points.q_kvar[row], points.slack_at(row))
        if solution is None:
            return
        flows.converged[row] = True
        flows.vm_pu[row], flows.va_degree[row] = solution.vm_pu, solution.va_degree
        flows.loading_percent[row] = solution.loading_percent + 0 * self._circuit.unmeasured
        flows.exchange_kw[row] = solution.exchange_kw
        flows.exchange_kvar[row] = solution.exchange_kvar
        flows.losses_kw[row] = solution.exchange_kw - points.p_kw[row] @ self._bus_zones
        flows.node_voltage[row] = node_voltages(reference.net, self._order)
