"""Balances one island in AC for a given grid-forming unit, then corrects its violations."""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.control.redispatch.cheapest_moves import CheapestMoves, Margins, Rating
from mosaik_ev.control.redispatch.variables import Adjustment, ControlVariables, MeritOrder, moves
from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.flows import Flows
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.zones import GridFormingUnit
from mosaik_ev.scenario.model import Scenario

_BALANCED_KW = 1e-7
_NEARLY_BALANCED_KW = 1e-4  # the power flow's own rounding may allow no better
_ROUNDING = 1e-13  # of the powers that are summed
_MOST_ITERATIONS = 40


class Balance:
    """`topology` energises only this island, so that no other can make its power flow diverge."""

    def __init__(
        self,
        scenario: Scenario,
        controls: ControlVariables,
        topology: Topology,
        forming_unit: GridFormingUnit,
        adjustments: tuple[Sequence[Adjustment], Sequence[Adjustment]],
    ) -> None:
        self._deficit, self._surplus = adjustments
        forming, rated_kva = controls.forming(forming_unit)
        self._controls = controls.with_free_kvar(forming)
        self._rating = Rating(forming, rated_kva) if 0 < rated_kva.sum() < np.inf else None
        power_flow = power_flow_for(scenario.network, topology)
        self._buses = power_flow.zone == forming_unit.zone
        self._margins = Margins(
            power_flow, scenario.limits, self._controls, forming_unit.zone, self._rating
        )
        self._losses_kw = 0.0
        self._flows: Flows | None = None

    def settle(self, base: Floats) -> Floats | None:
        """Return control values at which the slack power is zero, or None if there are none.

        It is also None if the grid-forming unit would exceed its rating.
        """
        margins, controls = self._margins, self._controls
        balanced = self._close(base)
        if balanced is not None and self._flows and margins.holds(self._flows, balanced):
            return balanced
        start = balanced
        if start is None:  # gradients need a starting point that has a power flow
            start, flows = base, margins.solve(base)
            if not flows.converged[0]:
                start, flows = margins.back_off(base, np.zeros(len(base)))
            if not flows.converged[0]:
                return None
        steps = [
            *moves(controls, base, self._deficit, -1),
            *moves(controls, base, self._surplus, 1),
        ]
        redispatched = CheapestMoves(margins, base, steps).find(start, self._close)
        values = balanced if redispatched is None else redispatched
        if values is None or self._rating is None:
            return values
        overloaded = margins.excess(margins.solve(values), values)[-1] > margins.tolerance[-1]
        return None if overloaded else values

    def violation(self, values: Floats) -> float:
        """Return the largest excess over a limit, in tolerances, or 0 if all of them hold."""
        margins = self._margins
        excess = margins.excess(margins.solve(values), values) / margins.tolerance
        return float(excess.max(initial=0.0, where=excess > 1))

    def _close(self, start: Floats) -> Floats | None:
        """Follow the merit order from `start` until the sources cover the load and the losses.

        The power that is needed is found by the secant method.
        """
        controls, self._flows = self._controls, None
        up = MeritOrder(controls, start, moves(controls, start, self._deficit, -1))
        down = MeritOrder(controls, start, moves(controls, start, self._surplus, 1))
        power_kw = start * controls.kw * self._buses[controls.bus]
        lossless_kw = power_kw.sum() + controls.foreign_kw @ self._buses
        close_kw = _BALANCED_KW + _ROUNDING * np.abs(power_kw).sum()
        need_kw, slope, last = lossless_kw + self._losses_kw, 1.0, None
        for _ in range(_MOST_ITERATIONS):
            need_kw = min(max(need_kw, -down.headroom_kw), up.headroom_kw) * (
                abs(need_kw) > close_kw
            )
            values = up.used_for(need_kw) if need_kw > 0 else down.used_for(-need_kw)
            flows = self._margins.solve(values)
            if not flows.converged[0]:
                if last or not need_kw:
                    return None
                need_kw = 0.0  # near the collapse, the last losses are a poor first guess
                continue
            missing_kw = float(flows.exchange_kw[0, self._margins.zone])
            if abs(missing_kw) <= close_kw or (last and need_kw == last[0]):
                break
            if last:
                slope = min(max((last[1] - missing_kw) / (need_kw - last[0]), 0.3), 1e3)
            last, need_kw = (need_kw, missing_kw), need_kw + missing_kw / slope
        if abs(missing_kw) > max(_NEARLY_BALANCED_KW, close_kw):
            return None
        self._flows, self._losses_kw = flows, float(flows.losses_kw[0, self._margins.zone])
        return values
