"""A plan as the real queue lets it run, and its rank by the order of shortage."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import LEAST_NEED_KWH, Need, priority_weights
from mosaik_ev.devices.vehicles import charging, fleet_run
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.queue import is_swapped
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.plan import Plan, simulated
from mosaik_ev.optimization.problem import need_from_kwh

SAME_KWH = 2e-3
_SAME_SHARE = 0.01  # a search meets the least worst share only roughly


@dataclass(frozen=True, eq=False)
class Trial:
    plan: Plan
    simulated: fleet_run.FleetRun
    lacking_kwh: dict[Need, float]  # the vehicles' needs as simulated, and the others as planned
    required_kwh: Floats  # per session: its target, if its charger can reach that
    need_kwh: Floats  # the part of that of which a driver may miss a share
    worst_share: float  # 0 with priorities, which rank before it
    holds: bool  # the queue lets every vehicle have what was planned

    @classmethod
    def of(cls, fleet: Fleet, plan: Plan) -> "Trial":
        fleet, power_kw = plan.as_started(fleet), plan.vehicle_kw
        sessions, slots, is_in = fleet.sessions, fleet.slots, fleet.slots.count > 0
        run = simulated(fleet, power_kw)
        end_kwh, required_kwh = run.departure_kwh, sessions.target_kwh
        weight = is_in * priority_weights(sessions.priority, has_queue=True)

        def weighted(missing_kwh: Floats) -> float:
            return float(weight @ (missing_kwh * (missing_kwh > SAME_KWH / 4)))

        lacking_kwh = _as_planned(plan) | {
            Need.TRIPS: weighted(charging.stranded_kwh(fleet, end_kwh)),
            Need.DRIVERS: weighted(required_kwh - end_kwh),
            Need.END_ENERGY: float(is_in @ (sessions.keep_kwh - end_kwh).clip(0)),
        }
        if lacking_kwh[Need.DRIVERS] > SAME_KWH:
            required_kwh = np.minimum(required_kwh, fleet_run.reachable_kwh(fleet))
        need_kwh = required_kwh - need_from_kwh(sessions)
        counts = is_in & (need_kwh > LEAST_NEED_KWH) & (end_kwh < required_kwh - SAME_KWH)
        shares = (required_kwh - end_kwh)[counts] / need_kwh[counts]
        worst_share = float(shares.max()) if counts.any() and not np.ptp(weight[is_in]) else 0.0
        off_kw = np.bincount(slots.session, np.abs(run.power_kw - power_kw), len(sessions))
        holds = bool((off_kw[is_swapped(fleet)] * fleet.step_hours <= SAME_KWH / 4).all())
        return cls(plan, run, lacking_kwh, required_kwh, need_kwh.clip(0), worst_share, holds)

    def lacks_more(self, other: "Trial") -> bool:
        """Compare by the order of shortage. Unlike `Merit`, this allows for a search's noise."""
        for need in Need:
            if need not in self.lacking_kwh or need not in other.lacking_kwh:
                continue
            more_share = self.worst_share - other.worst_share if need is Need.DRIVERS else 0
            if abs(more_share) > _SAME_SHARE:
                return more_share > 0
            if abs(more_kwh := self.lacking_kwh[need] - other.lacking_kwh[need]) > SAME_KWH:
                return more_kwh > 0
        return False

    def beats(self, other: "Trial") -> bool:
        if self.lacks_more(other) or other.lacks_more(self):
            return other.lacks_more(self)
        if self.holds != other.holds:
            return self.holds
        theirs = other.plan.report.objective
        return self.plan.report.objective < theirs - accuracy.EXACT * max(abs(theirs), 1)


def _as_planned(plan: Plan) -> dict[Need, float]:
    """Return what a plan lacks of each need that its solver has measured.

    An island is de-energised if the vehicle that could form its grid has handed its point over.
    """
    if plan.merit:
        missed = {need: sum(measures) for need, measures in plan.merit.missed.items()}
    else:
        missed = {} if plan.given_up else dict.fromkeys(Need, 0.0)
    return {need: kwh + plan.de_energised_kwh.get(need, 0.0) for need, kwh in missed.items()}
