"""The AC network as a function from the power per port to the import and the limited quantities.

Its limits are those of the network's table, and those of the charging stations.
"""

import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.collapse import back_off
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.limits import (
    EXCHANGE,
    RELATIVE_TOLERANCE,
    STATION,
    STATION_IN,
    STATION_OUT,
    VOLTAGE,
    limit_table,
    power_tolerance_kw,
)
from mosaik_ev.grid.power_flow import Flows, PowerFlow, Quantity, power_flow_for
from mosaik_ev.optimization.decomposition.scope import GaveUp
from mosaik_ev.optimization.decomposition.units import BatteryTable, Ports
from mosaik_ev.optimization.problem import Problem

_FEWEST_MODES, _MOST_MODES = 16, 32
_MOST_DENSE_PORTS, _SUBSPACE_ITERATIONS = 500, 6
_MARGIN_FOR_LOSSES = 2.0
_MARGIN_FOR_REACTIVE = 8.0


@dataclass(frozen=True, eq=False)
class Point:
    """An operating point: the power at the ports, and the resulting power flow."""

    power_kw: Floats  # steps by ports
    flows: Flows
    values: Floats  # steps by limits

    @property
    def import_kw(self) -> Floats:
        return self.flows.exchange_kw[:, 0]


class PortNetwork:
    def __init__(self, problem: Problem, units: BatteryTable, ports: Ports) -> None:
        self.problem, self.ports = problem, ports
        self.shape = problem.clock.steps, len(ports)
        self.is_lossless = problem.network.is_single_bus
        self.cells = self.shape[0] * self.shape[1]
        self.most_kw = units.cell_sums(units.most_in, self.cells).reshape(self.shape)
        self.least_kw = -units.cell_sums(units.most_out, self.cells).reshape(self.shape)
        if units.inverters:
            kvar = units.inverters.per_cell(units.inverters.rated_kva, self.cells)
            self.most_kw += kvar.reshape(self.shape)
            self.least_kw -= kvar.reshape(self.shape)
        self.power_flow = power_flow_for(problem.network)
        self._idle = problem.base_points()
        self._at_buses = sparse.csc_array(
            (ports.kva_per_kw, ports.bus, np.arange(len(ports) + 1)),
            (problem.network.bus_count, len(ports)),
        )
        every_station = np.arange(len(problem.fleet.station_max_kw))
        self._in_station = (ports.station == every_station[:, None]).astype(float)
        self._list_limits()
        self.base = self.at(np.zeros(self.shape))
        if not self.base.flows.converged.all():
            raise GaveUp("a step has no power flow even without vehicles")
        self.bounds, self.must_be_eased = self._bounds()
        self.strict_bounds = self.bounds  # which `loosened` leaves as they are
        eased = np.isfinite(self.bounds) & (self.bounds > self.limits.bound + self.tolerance)
        self.is_broken_anyway = bool(eased.any())

    def at(self, power_kw: Floats, near: Point | None = None, step: Ints | None = None) -> Point:
        """Solve the power flow. `power_kw` has a row for every step, or for each of `step`."""
        idle = self._idle if step is None else self._idle.select(step)
        points = idle.plus((self._at_buses @ power_kw.T).T)
        flows = self.power_flow.solve(points, fallback=False, start=near.flows if near else None)
        values = self.limits.values(flows, station_kw=power_kw @ self._in_station.T)
        return Point(power_kw, flows, values)

    def short_of_collapse(self, power_kw: Floats, safe: Point) -> Point:
        """Solve at this power, backing off towards `safe` in steps whose power flow fails."""
        point = self.at(power_kw, safe)
        if not point.flows.converged.all():

            def has_flow(power_kw: Floats) -> Bools:
                return self.at(power_kw, safe).flows.converged

            power_kw = back_off(has_flow, power_kw, safe.power_kw, ~point.flows.converged)
            point = self.at(power_kw, safe)
        if not point.flows.converged.all():
            raise GaveUp("the power flow has no solution near the plan")
        return point

    def loosened(self, share: float) -> "PortNetwork":
        """Return a copy with wider voltage and loading limits, by `share` of their tolerance.

        A limit that is violated with idle batteries is not widened.
        """
        loose = copy.copy(self)
        holds = ~self.is_on_power & (self.base.values <= self.limits.bound)
        loose.bounds = self.bounds + share * self.tolerance * holds
        return loose

    def is_concave(self, limit: Ints) -> Bools:
        """Mark the limits that losses ease. Their cuts can exclude feasible plans."""
        return ~self.limits.is_convex[limit] & (not self.is_lossless)

    def slopes(self, point: Point, step: Ints, limit: Ints) -> Floats:
        """Gradients by port: of the import in every step, then of these limits in these steps."""
        steps, ports = self.shape[0], self.ports
        limits = self.limits
        element, asked = limits.element[limit], ~self.is_on_power[limit]
        slopes = np.ones((steps + len(step), len(ports)))
        if not self.is_lossless or asked.any():
            by_kw, by_kvar = self.power_flow.gradients(
                point.flows,
                np.concatenate([np.arange(steps), step[asked]]),
                np.concatenate([np.full(steps, Quantity.EXCHANGE), limits.quantity[limit[asked]]]),
                np.concatenate([np.zeros(steps, dtype=np.int64), element[asked]]),
                ports.bus,
            )
            by_kw *= ports.kva_per_kw.real
            if ports.kva_per_kw.imag.any():
                by_kw += by_kvar * ports.kva_per_kw.imag
            slopes[np.append(np.ones(steps, bool), asked)] = by_kw
        rows, stations = slopes[steps:], limits.on(STATION)[limit]
        rows[~asked] = slopes[step[~asked]]
        rows[stations] = ports.station == element[stations, None]
        rows *= limits.sign[limit, None]
        return slopes

    def bus_prices(
        self, point: Point, meter_price: Floats, step: Ints, limit: Ints, multiplier: Floats
    ) -> Floats:
        """Return the locational marginal price per kWh of load, as steps by buses."""
        steps, buses = self.shape[0], np.arange(self.problem.network.bus_count)
        limits, felt = self.limits, ~self.limits.on(STATION)[limit]
        limit = limit[felt]
        step = np.concatenate([np.arange(steps), step[felt]])
        by_kw, _ = self.power_flow.gradients(
            point.flows,
            step,
            np.concatenate([np.full(steps, Quantity.EXCHANGE), limits.quantity[limit]]),
            np.concatenate([np.zeros(steps, dtype=np.int64), limits.element[limit]]),
            buses,
        )
        weight = np.concatenate([meter_price, multiplier[felt] * limits.sign[limit]])
        by_kw *= weight[:, None]
        prices = by_kw[:steps].copy()
        np.add.at(prices, step[steps:], by_kw[steps:])
        return prices

    def label(self, limit: int) -> str:
        if self.limits.kind_of(limit).measure is STATION:
            return self.problem.stations[int(self.limits.element[limit])].name
        return self.limits.label(limit, self.problem.network)

    @cached_property
    def loss_modes(self) -> tuple[Floats, Floats, float]:
        """A low-rank approximation of R + X, from the bus impedance matrix.

        It consists of the main directions as rows, the share of R in each, and the largest
        eigenvalue that is left out.
        """
        ports = self.ports
        return _loss_modes(
            self.power_flow, *(tuple(v.tolist()) for v in (ports.bus, ports.kva_per_kw))
        )

    @cached_property
    def exposed(self) -> Bools:
        """The connection and station limits that full power may violate, as steps by limits."""
        own, limits = self.is_on_power, self.limits
        members = self.ports.station == limits.element[own, None]
        members = (members | limits.on(EXCHANGE)[own, None]).T.astype(float)
        reach_kw = np.where(limits.sign[own] > 0, self.most_kw @ members, -self.least_kw @ members)
        exposed = np.zeros(self.bounds.shape, dtype=bool)
        headroom_kw = (self.bounds - self.base.values)[:, own]
        exposed[:, own] = _MARGIN_FOR_LOSSES * reach_kw > headroom_kw
        return exposed

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints]:
        """Pairs of voltage limits of one kind at the two ends of a branch, in both orders."""
        network = self.problem.network
        limit = np.full((2, 3, network.bus_count), -1)
        voltages = np.flatnonzero(self.limits.on(VOLTAGE))
        is_upper = (self.limits.sign[voltages] > 0).astype(int)
        limit[is_upper, self.limits.phase[voltages], self.limits.place[voltages]] = voltages
        one, other = limit[..., network.branch_from].ravel(), limit[..., network.branch_to].ravel()
        both = (one >= 0) & (other >= 0) & (one != other)  # a switch may be at one bus
        return np.append(one[both], other[both]), np.append(other[both], one[both])

    def _list_limits(self) -> None:
        """Set the limits, the verdict's `tolerance` on each, and a small distance as `scale`."""
        problem = self.problem
        station_kw = np.where(self._in_station.any(axis=1), problem.fleet.station_max_kw, np.inf)
        table = limit_table(problem.limits, problem.network.branch_count)
        self.limits = table = table.plus(STATION_IN, station_kw).plus(STATION_OUT, -station_kw)
        self.tolerance, self.is_on_power = table.tolerance, table.on(EXCHANGE, STATION)
        swing_kw = RELATIVE_TOLERANCE * float((self.most_kw - self.least_kw).sum(axis=1).max()) / 10
        scale_kw = np.maximum(power_tolerance_kw(table.bound), swing_kw * table.on(EXCHANGE))
        self.scale: Floats = np.where(self.is_on_power, scale_kw, table.tolerance)

    def _bounds(self) -> tuple[Floats, Bools]:
        """Return the bounds as steps by limits, and where devices must remove a violation.

        A limit that is violated with idle batteries, and that no device can ease, must only get no
        worse.
        """
        values = self.base.values
        bounds = np.where(np.isnan(values), np.inf, self.limits.bound)
        broken = values > bounds
        step, limit = np.nonzero(broken)
        if len(step):
            slopes = self.slopes(self.base, step, limit)[self.shape[0] :]
            easing = -np.minimum(slopes * self.least_kw[step], slopes * self.most_kw[step]).sum(1)
            stuck = easing < 0.1 * self.tolerance[limit]
            bounds[step[stuck], limit[stuck]] = values[step[stuck], limit[stuck]]
            broken[step[stuck], limit[stuck]] = False
        return bounds, broken


@lru_cache(maxsize=8)
def _loss_modes(
    power_flow: PowerFlow, buses: tuple[int, ...], kva_per_kw: tuple[complex, ...]
) -> tuple[Floats, Floats, float]:
    """Keep only the largest eigenvalues, since the Hessian affects convergence and nothing else."""
    count = int(np.clip(len(buses) // 4, _FEWEST_MODES, _MOST_MODES))
    # Reactive ports repeat every mode. No energy holds their power, so it oscillates sooner.
    is_reactive = 1j in kva_per_kw
    count *= 2 if is_reactive else 1
    bus, kva = np.array(buses, dtype=np.int64), np.array(kva_per_kw, dtype=complex)
    basis = None
    if len(bus) <= _MOST_DENSE_PORTS:
        apparent = np.outer(kva, np.conj(kva)).real
        resistance, reactance = (part * apparent for part in power_flow.impedance(bus))
    else:
        basis, resistance, reactance = _in_main_subspace(power_flow, bus, kva, 2 * count)
    strength, directions = np.linalg.eigh(resistance + reactance)
    kept = np.flatnonzero(strength > 1e-9 * strength.max(initial=0.0) + 1e-30)[-count:]
    root, directions = np.sqrt(strength[kept]), directions[:, kept]
    whitened = (directions / root).T @ resistance @ (directions / root)
    share, turn = np.linalg.eigh(whitened)
    left_out = float(strength[: len(strength) - len(kept)].max(initial=0.0))
    left_out *= _MARGIN_FOR_REACTIVE if is_reactive else 1
    modes = ((directions * root) @ turn).T
    return (
        np.ascontiguousarray(modes if basis is None else modes @ basis),
        share.clip(0, 1),
        left_out,
    )


def _in_main_subspace(
    power_flow: PowerFlow, bus: Ints, kva_per_kw: Phasors, size: int
) -> tuple[Floats, Floats, Floats]:
    """Return rows that span the main directions of R + X, and the ports' R and X among them.

    This is randomised subspace iteration (Halko, Martinsson and Tropp, 2011).
    """
    times_impedance = power_flow.times_impedance(bus)
    parts = [part for part in (kva_per_kw.real, kva_per_kw.imag) if part.any()]
    image = np.random.default_rng(0).standard_normal((size, len(bus))) + 0j
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = np.linalg.qr((image.real + image.imag).T)[0].T
        image = np.sum([times_impedance(basis * part) * part for part in parts], axis=0)
    z = image @ basis.T
    z = (z + z.T) / 2
    return basis, z.real, z.imag
