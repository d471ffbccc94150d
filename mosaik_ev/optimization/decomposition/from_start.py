"""Plans of rule-based strategies, converted so that they can be compared with the search's plan."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.requirements import Requirements, Stage, list_requirements
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.search import Candidate, Result, Search
from mosaik_ev.optimization.decomposition.shortage.sentences import given_up
from mosaik_ev.optimization.decomposition.split import SplitProblem
from mosaik_ev.optimization.decomposition.stationary import as_slots, as_units
from mosaik_ev.optimization.plan import UNFINISHED
from mosaik_ev.optimization.starts import Merit, Start, stored_value

_TOLERATED = 0.9  # of the verdict's tolerance


@dataclass(frozen=True, eq=False)
class _Tried:
    rule: str
    found: Candidate
    merit: Merit


class Starts:
    """The best rule-based plan that keeps the limits. The rules are evaluated on first use."""

    def __init__(self, split: SplitProblem, starts: Iterable[Start]) -> None:
        self._split, self._starts = split, starts

    def serve_everyone(self) -> bool:
        return self._best is not None and self._best.merit.is_complete

    def improved(self, result: Result) -> Result:
        """Return the result, with the best rule's plan in it if that is better."""
        most_gain = (result.found.value - result.bound) * self._split.hours
        own = self.merit(result.found, most_gain)
        if self._best is None or result.rule or not self._best.merit.beats(own):
            return result
        return self._with(self._best, result)

    def in_place_of(self, search: Search) -> Result:
        """Return the best rule's plan, for a search that ran out of time without a plan."""
        best = self._best
        assert best is not None
        bound = search.true_bound()
        return self._with(best, Result(search, "time_limit", best.found, bound, search.is_convex))

    def _with(self, best: _Tried, result: Result) -> Result:
        causes = dict.fromkeys(Stage, UNFINISHED)
        sentences = given_up(
            self._split.problem, self._requirements, self._missed(best.found), causes
        )
        return replace(
            result,
            found=best.found,
            bound=-np.inf if sentences else result.bound,  # it is for plans that miss no more
            given_up=sentences,
            rule=best.rule,
            least_missed=result.least_missed or (0.0, 0.0),
        )

    @cached_property
    def _requirements(self) -> Requirements:
        return list_requirements(self._split.problem, self._split.units)

    @cached_property
    def _best(self) -> _Tried | None:
        best = None
        for start in self._starts:
            if found := self._candidate(start):
                tried = _Tried(start.rule, found, self.merit(found))
                best = tried if best is None or tried.merit.beats(best.merit) else best
        return best

    def _candidate(self, start: Start) -> Candidate | None:
        """Evaluate a rule's plan, which curtails nothing. Returns None if it violates a limit."""
        split, network = self._split, self._split.network
        power_kw = np.concatenate([start.vehicle_kw, as_slots(split.problem, start.unit_kw)])
        with Responses(split.units, network.cells) as responses:
            port_kw, wear = responses.totals(power_kw)
        point = network.at(port_kw.reshape(network.shape), network.base)
        broken = point.values > network.bounds + _TOLERATED * network.tolerance
        if broken.any() or not point.flows.converged.all():
            return None
        meter = Meter(split.problem.prices, split.hours)
        return Candidate(power_kw, point, wear + meter.cost(point.import_kw))

    def _missed(self, found: Candidate) -> Floats:
        return self._requirements.missed(self._split.units.energy(found.power_kw))

    def merit(self, found: Candidate, most_gain: float = np.inf) -> Merit:
        problem, hours, requirements = self._split.problem, self._split.hours, self._requirements
        missed_kwh, slots = self._missed(found) * hours, len(problem.fleet.slots)
        for_trips = (requirements.least - self._split.units.energy(found.power_kw)).clip(0).sum()
        missed = {
            need: tuple(requirements.measure(stage, missed_kwh) for stage in stages)
            for need, stages in requirements.stages.items()
        }
        return Merit(
            missed | {Need.TRIPS: (for_trips * hours,)},
            (found.value * hours,),
            stored_value(
                problem, found.power_kw[:slots], as_units(problem, found.power_kw[slots:])
            ),
            most_gain,
        )
