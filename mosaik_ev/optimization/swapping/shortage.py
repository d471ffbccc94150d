"""Hand-overs that leave less energy missing, by simulated annealing (Kirkpatrick et al., 1983).

The energy that a station can deliver in given windows is a maximum flow from its sessions through
the steps (Horn, 1974). That is far quicker than a plan, so thousands of times can be tried.
"""

import time

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Swap
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.swapping.handovers import leaving_h
from mosaik_ev.optimization.swapping.line import Line
from mosaik_ev.optimization.swapping.trial import Trial

_TRIALS_PER_SESSION = 200
_MOST_WORK = 3_000_000  # trials times slots at one station
_UNITS = 1e8  # of the flow, in all the energy wanted; the flow is found in whole numbers
# Of what is missing for a hand-over, beyond a fair share, for a driver, and at the end.
_WEIGHTS = (40.0, 30.0, 5.0, 1.0)
_FIRST_TEMPERATURE = 0.3  # as a share of a session's mean energy
_COOLING = 1e-3


def serving_handovers(
    problem: Problem, best: Trial, unqueued: Trial, aim: float, until: float
) -> Floats:
    """Return times in which less is missing than in `best`, if they are found before `until`.

    No driver should miss more than `aim` times the worst share of `best`, or anything if others
    have a lower priority. A station may draw what that plan leaves of the connection. The network's
    other limits are not known here, so there it stays below its peak without a queue.
    """
    fleet, sessions, simulated = problem.fleet, problem.fleet.sessions, best.simulated
    is_first = sessions.priority > sessions.priority.min()
    fair_kwh = best.required_kwh - aim * best.worst_share * best.need_kwh
    levels_kwh = [
        np.minimum(sessions.enough_kwh, sessions.wanted_kwh),
        best.required_kwh * is_first if is_first.any() else fair_kwh,
        best.required_kwh,
        np.minimum(sessions.keep_kwh, unqueued.simulated.departure_kwh),
    ]
    more_kwh = (levels_kwh - simulated.departure_kwh) / sessions.charge_efficiency
    drawn_kw = np.bincount(fleet.slots.session, simulated.power_kw.clip(0), len(sessions))
    needs_kwh = (drawn_kw * fleet.step_hours + more_kwh).clip(0)
    import_kw = 0 if best.plan.import_kw is None else best.plan.import_kw
    spare_kw = np.maximum(problem.limits.max_import_kw - import_kw, 0)
    done_h, chance = simulated.done_h.copy(), np.random.default_rng(round(100 * aim))
    for swap in fleet.swaps:
        is_own = sessions.station[fleet.slots.session] == swap.station
        own_kw = fleet.total_kw(simulated.power_kw * is_own)
        most_kw = np.minimum(own_kw + spare_kw, fleet.station_max_kw[swap.station])
        if not problem.network.is_single_bus:
            peak_kw = fleet.total_kw(unqueued.simulated.power_kw * is_own).max()
            most_kw = np.minimum(most_kw, own_kw.clip(peak_kw))
        if is_own.any():
            station = _Station(fleet, swap, needs_kwh, most_kw)
            done_h[station.rows] = station.annealed(done_h[station.rows], chance, until)
    return done_h


class _Station(Line):
    """`needs_kwh` is at the plug, and has a row for each of the weights.

    `most_kw` is what the station may draw in each step.
    """

    def __init__(self, fleet: Fleet, swap: Swap, needs_kwh: Floats, most_kw: Floats) -> None:
        super().__init__(fleet, swap)
        count = len(self.rows)
        self._needs_kwh = needs_kwh[:, self.rows]
        self._per_kwh = _UNITS / max(self._needs_kwh.sum(), 1.0)
        self._most_kwh = most_kw * fleet.step_hours
        self._leaves_h = leaving_h(fleet)[self.rows]
        # The nodes are the source, the sessions, the steps and the sink.
        self._step, self._sink = fleet.slots.step[self.slot], 1 + count + fleet.steps
        heads = np.r_[1 : 1 + count, 1 + count + self._step, np.full(fleet.steps, self._sink)]
        edges = np.r_[0, count, np.bincount(self.place), np.ones(fleet.steps), 0]
        self._graph = csr_array(
            (np.zeros(len(heads), np.int32), heads.astype(np.int32), edges.cumsum(dtype=np.int32)),
            shape=(self._sink + 1,) * 2,
        )

    def annealed(self, done_h: Floats, chance: np.random.Generator, until: float) -> Floats:
        """Return the line's best times found before the performance counter reaches `until`."""
        count = len(self.rows)
        movable = np.flatnonzero(np.isposinf(self.fleet.sessions.done_h[self.rows]))
        trials = min(_TRIALS_PER_SESSION * len(movable), _MOST_WORK // len(self.slot))
        best_h, least = done_h, self._missing_kwh(done_h)
        now, first_kwh = least, _FIRST_TEMPERATURE * self._needs_kwh.max(axis=0).sum() / count
        for trial in range(trials):
            if not least or time.perf_counter() > until:
                break
            tried_h = self._moved(done_h, movable, chance)
            allowed = now + first_kwh * _COOLING ** (trial / trials) * chance.exponential()
            if (missing := self._missing_kwh(tried_h)) <= allowed:
                done_h, now = tried_h, missing
                if now < least:
                    best_h, least = done_h, now
        return best_h

    def _moved(self, done_h: Floats, movable: Ints, chance: np.random.Generator) -> Floats:
        """Move one hand-over, and sometimes those after it, by anything from minutes to hours."""
        place, from_h = chance.choice(movable), self.plugged_h(done_h).clip(0)
        was_h = done_h.clip(from_h, self._leaves_h)
        by_h = (self._leaves_h - from_h)[place] * chance.normal() * 10 ** chance.uniform(-2.5, -0.3)
        along = chance.random(len(movable)) < chance.choice([0, 0, 0.5, 1])
        along &= (was_h[movable] > was_h[place]) & (was_h < self._leaves_h)[movable]
        rows, moved_h = np.r_[place, movable[along]], done_h.copy()
        moved_h[rows] = np.where((was_h + by_h < self._leaves_h)[rows], was_h[rows] + by_h, np.inf)
        return moved_h

    def _missing_kwh(self, done_h: Floats) -> float:
        """Those that hand over are served first, since each keeps its point until it has enough."""
        needs_kwh, slots_kwh = self._needs_kwh.copy(), self.most_kwh(done_h)
        needs_kwh[0] *= done_h < self._leaves_h
        needs_kwh, weighted, missing = np.maximum.accumulate(needs_kwh), 0.0, 0.0
        for level in reversed(range(len(_WEIGHTS))):
            if level == len(_WEIGHTS) - 1 or (needs_kwh[level] < needs_kwh[level + 1]).any():
                missing = self._beyond_flow_kwh(needs_kwh[level], slots_kwh)
            if not missing:
                break
            weighted += _WEIGHTS[level] * missing
        return weighted

    def _beyond_flow_kwh(self, needs_kwh: Floats, slots_kwh: Floats) -> float:
        if (np.bincount(self._step, slots_kwh, self.fleet.steps) <= self._most_kwh).all():
            return float((needs_kwh - np.bincount(self.place, slots_kwh)).clip(0).sum())
        units = (np.r_[needs_kwh, slots_kwh, self._most_kwh] * self._per_kwh).clip(0, _UNITS)
        self._graph.data[:] = units
        flow = maximum_flow(self._graph, 0, self._sink).flow_value
        return float(self._graph.data[: len(needs_kwh)].sum() - flow) / self._per_kwh
