"""A plan simulated with the local controls running, and a problem that holds them still."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.units import Units
from mosaik_ev.grid.inverters import Curves, Inverters
from mosaik_ev.grid.limits import EXCHANGE, LOADING, limit_table
from mosaik_ev.grid.power_flow import solve_in_turn
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.plant import inverters
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.scenario.local_controls import LocalControls

_NOISE_KW = 1e-3
_NEAR = 5  # tolerances; a limit that is further off has not shaped the plan
_NO_FLOW = 1e6  # tolerances, as the violation of a step that has no power flow


@dataclass(frozen=True, eq=False)
class Assumed:
    """The state of the local controls. Arrays have a row per step."""

    positions: Floats  # of taps and shunts
    moved: Floats  # the kW and then the kvar that controllers add at each bus
    caps_kw: Floats  # [steps, drawn and fed in, inverters]: what volt-watt allows, or inf
    spare_kvar: Floats  # what each inverter's rating leaves for volt-var, where that limits it
    inverters: Inverters | None

    @property
    def has_caps(self) -> bool:
        return bool(np.isfinite(self.caps_kw).any())

    def is_close(self, other: "Assumed") -> bool:
        return np.allclose(self.positions, other.positions, atol=0.01) and all(
            np.allclose(getattr(self, name), getattr(other, name), rtol=1e-4, atol=_NOISE_KW)
            for name in ("moved", "caps_kw", "spare_kvar")
        )

    def keeping(self, old: "Assumed", positions: Bools, caps: Bools, problem: Problem) -> "Assumed":
        """Return it with the discrete positions of `old` in some steps, and no higher caps."""
        controllers = problem.network.controllers
        kept = positions[:, None] & (controllers is None or ~controllers.regulators.is_continuous)
        lower_kw = np.where(caps[:, None, None], old.caps_kw, np.inf)
        return replace(
            self,
            positions=np.where(kept, old.positions, self.positions),
            caps_kw=np.minimum(self.caps_kw, lower_kw),
        )


@dataclass(frozen=True, eq=False)
class Trial:
    caused: Assumed
    converged: Bools
    excess: Floats  # steps by limits, in tolerances
    is_near_limit: Bools  # per step: a voltage, a current or the unbalance may have shaped the plan
    is_near_voltage: bool  # likewise in any step, leaving out loadings
    withheld_kw: Floats  # per step, by volt-watt
    served_kw: float  # to vehicles and customers' units, summed over the steps

    @property
    def violation(self) -> float:
        return float(self.excess[self.excess > 1].sum() + _NO_FLOW * (~self.converged).sum())


def simulate(problem: Problem, plan: Plan | Floats | float) -> Trial:
    """Simulate a plan, or else each step's share of the batteries' full power.

    A negative share discharges. Islands are left out.
    """
    network, units, steps = problem.network, problem.units, range(problem.clock.steps)
    baseline_kw, fleet, count = units.baseline_kw(steps), problem.fleet, network.bus_count
    on = np.ones(baseline_kw.shape, dtype=bool)
    if isinstance(plan, Plan):
        fleet, vehicle_kw = plan.fleet, plan.vehicle_kw
        unit_kw, on = plan.commands.power_kw, plan.commands.on
    else:
        share = np.broadcast_to(plan, len(steps))
        slots, of_slot = fleet.slots, share[fleet.slots.step]
        vehicle_kw = np.where(of_slot > 0, slots.charge_kw, slots.discharge_kw) * of_slot
        in_kw, out_kw = _unit_limits_kw(problem)
        unit_kw = baseline_kw + share[:, None] * np.where(share[:, None] > 0, in_kw, out_kw)
    vehicle_kvar = vehicle_kw * fleet.sessions.kvar_per_kw[fleet.slots.session]
    p_kw, q_kvar = units.at_buses(unit_kw - baseline_kw, count)
    if isinstance(plan, Plan) and plan.vehicle_kvar is not None:
        vehicle_kvar = np.where(np.isnan(plan.vehicle_kvar), vehicle_kvar, plan.vehicle_kvar)
    if isinstance(plan, Plan) and plan.unit_kvar is not None:
        beyond_kvar = np.nan_to_num(plan.unit_kvar - unit_kw * units.kvar_per_kw) * units.sign
        np.add.at(q_kvar.T, units.bus, beyond_kvar.T)
    added = (
        p_kw + fleet.bus_kw(vehicle_kw, count) + 1j * (q_kvar + fleet.bus_kw(vehicle_kvar, count))
    )
    points, asked = problem.base_points().plus(added), None
    if problem.has_curves and not (points.controls and points.controls.is_held):
        planned = replace(problem, fleet=fleet)
        each = (
            inverters.of_all(planned, t, vehicle_kw[fleet.slots_at(t)], unit_kw[t]) for t in steps
        )
        asked = Inverters.stacked([one for one in each if one is not None])
        points = replace(points, inverters=asked)
    topologies = [replace(topology_at(problem, t), idle_gens=units.idle_gens(on[t])) for t in steps]
    parts = solve_in_turn(network, topologies, points, False)
    table = limit_table(problem.limits, network.branch_count)
    excess = np.concatenate([table.excess(flows) for flows in parts]) / table.tolerance
    vm_pu = np.concatenate([flows.vm_pu for flows in parts])
    converged = np.concatenate([flows.converged for flows in parts])
    positions, moved = np.zeros((len(steps), 0)), 0j * vm_pu[:, :0]
    if network.controllers is not None:
        settled = [flows.settled for flows in parts if flows.settled is not None]
        positions = np.concatenate([one.positions for one in settled])
        positions = positions[:, : len(network.controllers.regulators)]
        if network.controllers.ders or network.controllers.others:
            moved = np.concatenate([one.moved_kva for one in settled])
    caps_kw = np.zeros((len(steps), 2, 0))
    spare_kvar = np.zeros(0)
    withheld_kw = np.zeros(len(steps))
    given = None
    if asked is not None:
        given = asked.at(vm_pu)
        caps_kw, spare_kvar = np.stack(asked.caps_kw(vm_pu), axis=1), given.limiting_kvar()
        withheld_kw = np.abs(given.p_kw - asked.p_kw).sum(axis=1)
        given = replace(asked, asked_kw=given.p_kw, p_kw=given.p_kw)
    is_near = excess > -_NEAR
    return Trial(
        Assumed(positions, np.hstack([moved.real, moved.imag]), caps_kw, spare_kvar, given),
        converged=converged,
        excess=excess,
        is_near_limit=is_near[:, ~table.on(EXCHANGE)].any(axis=1) | ~converged,
        is_near_voltage=bool(is_near[:, ~table.on(EXCHANGE, LOADING)].any() or not converged.all()),
        withheld_kw=withheld_kw * (withheld_kw > _NOISE_KW),
        served_kw=float(vehicle_kw.sum() + (unit_kw * units.is_load).sum()),
    )


def holding(problem: Problem, assumed: Assumed) -> Problem:
    """Return the problem with the local controls in the assumed state. Only volt-var still acts."""
    controls = problem.controls or LocalControls(np.arange(problem.clock.steps))
    expected, feed_in = assumed.inverters, problem.feed_in
    if expected is not None:
        has_var = np.array([bool(one.volt_var) for one in expected.curves] + [False])[
            expected.curve
        ]
        curves = tuple(Curves(one.volt_var) for one in expected.curves)
        expected = replace(expected, curves=curves, curve=np.where(has_var, expected.curve, -1))
        expected = expected if has_var.any() else None
    p_kw, q_kvar = np.hsplit(assumed.moved, 2) if assumed.moved.size else np.zeros((2, 1, 0))
    if len(bus := np.flatnonzero(p_kw.any(axis=0) | q_kvar.any(axis=0))):
        feed_in += Profiles.of_series(["controller"] * len(bus), bus, p_kw[:, bus], q_kvar[:, bus])
    controls = replace(controls, held=assumed.positions, inverters=expected)
    held = replace(problem, controls=controls, feed_in=feed_in)
    return _capped(held, assumed.caps_kw) if assumed.has_caps else held


def at_shares(problem: Problem, shares: Floats) -> Problem:
    """Return the problem with batteries' charging and discharging capped, [2, steps] as shares."""
    sessions, limits = problem.fleet.sessions, np.where(shares < 1, shares, np.nan)
    rated_kw = np.c_[sessions.max_charge_kw, sessions.max_discharge_kw][..., None]
    of_sessions = np.nan_to_num(rated_kw * limits, nan=np.inf)
    of_units = np.nan_to_num(limits[..., None] * _unit_limits_kw(problem)[:, None], nan=np.inf)
    of_units[..., ~problem.units.shifts_load] = np.inf
    return _with_caps(
        problem, dict(zip(sessions.number.tolist(), of_sessions, strict=True)), of_units
    )


def _unit_limits_kw(problem: Problem) -> Floats:
    """Return the most that each unit which shifts load can draw, and feed in, as two rows."""
    units, connected = problem.units, np.zeros(problem.network.bus_count, dtype=bool)
    least_kw, most_kw = units.range_kw(0, units.initial, units.shifts_load, connected)
    rated_kw = np.hstack([kind.inverter_ratings(0)[:2] for kind in units.kinds])
    return np.asarray(np.maximum([most_kw, -least_kw], rated_kw) * units.shifts_load)


def _with_caps(problem: Problem, of_sessions: dict[int, Floats], of_units: Floats) -> Problem:
    fleet, units = problem.fleet, problem.units
    for number, cap_kw in fleet.caps_kw.items():
        of_sessions[number] = np.minimum(of_sessions.get(number, np.inf), cap_kw)
    kinds = (kind.capped(*of_units[:, :, units.rows[kind.key]]) for kind in units.kinds)
    return replace(problem, fleet=replace(fleet, caps_kw=of_sessions), units=Units(tuple(kinds)))


def _capped(problem: Problem, caps_kw: Floats) -> Problem:
    """Hand each device its caps. In a step's row the vehicles come first, and then the units."""
    fleet, units, steps = problem.fleet, problem.units, problem.clock.steps
    of_sessions: dict[int, Floats] = {}
    of_units = np.full((2, steps, len(units)), np.inf)
    for step in range(steps):
        session = fleet.sessions_at(step)[: None if problem.fleets_have_curves else 0]
        for number, cap_kw in zip(fleet.sessions.number[session], caps_kw[step].T, strict=False):
            if np.isfinite(cap_kw).any():
                of_sessions.setdefault(int(number), np.full((2, steps), np.inf))[:, step] = cap_kw
        if units.have_curves:
            of_units[:, step] = caps_kw[step, :, len(session) : len(session) + len(units)]
    return _with_caps(problem, of_sessions, of_units)
