"""The search for the cheapest measures with which a scenario passes in all of its stages.

It is an outer approximation. Each run that fails gives linear cuts, and the cheapest choice that
meets all cuts is run next. Once a choice passes, cheaper ones are tried that would meet the cuts
if the estimated effects were somewhat better. Last, each measure is taken away in turn.

The cuts come from the sensitivities in each violation's worst step. Where a strategy keeps the
limits and leaves energy unmet, that energy is added first, and under dimming a run without it may
give the cuts. The effects may be up to 30% better, and a further run must promise a saving of 2% or
spare a tap change. Beyond 1,500 options, a greedy choice replaces the program.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mosaik_ev import world
from mosaik_ev.core.arrays import Bools
from mosaik_ev.grid.topology import Topology
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.fleet_size import without_vehicles
from mosaik_ev.studies.networks import NETWORK_KEY
from mosaik_ev.studies.reinforcement.building import build
from mosaik_ev.studies.reinforcement.cuts import Cutter
from mosaik_ev.studies.reinforcement.selection import Cut, Failure, Selection, changed, taps_agree
from mosaik_ev.studies.reinforcement.sensitivities import Graph
from mosaik_ev.studies.reinforcement.sites import Choice, Sites
from mosaik_ev.studies.reinforcement.trials import SHORTAGE, Trial, adapts_to_network

# Shares by which the estimated effects are taken as better, or as worse.
_TO_PASS = (0.0, -0.03, -0.06, -0.12, -0.25, -0.5)
_TO_SAVE = (0.3, 0.15, 0.15, 0.08, 0.04, 0.02, 0.0)
_IN_REACH = 0.15
_LEAST_SAVING = 0.02  # of the cost, for which another run is made
_SAME_KWH = 0.1


@dataclass(frozen=True, eq=False)
class Found:
    """A choice, with its run in each of the stages that it is for."""

    choice: Choice
    cost: float
    trials: list[Trial]
    is_cut_short: bool = False  # by the limit on trials

    @property
    def failures(self) -> frozenset[Failure]:
        return frozenset().union(*(trial.failures for trial in self.trials))

    @property
    def short_kwh(self) -> float:
        return sum(trial.shortage.total_kwh for trial in self.trials)

    def is_as_good_as(self, other: "Found") -> bool:
        return self.failures <= other.failures and self.short_kwh <= other.short_kwh + _SAME_KWH

    def mends_more_than(self, other: "Found") -> bool:
        # A step with no power flow hides all of its violations.
        mine, theirs = (
            (sum(kind == "not_converged" for _, kind, _ in each.failures), len(each.failures))
            for each in (self, other)
        )
        return mine < theirs or (mine == theirs and self.short_kwh < other.short_kwh - _SAME_KWH)


class Search:
    """`stages` are the scenario in each growth stage, on the network as it is today."""

    def __init__(
        self,
        stages: Sequence[Scenario],
        sites: Sites,
        controlled: set[int],
        most_trials: int,
        has_vehicles: bool = True,
    ) -> None:
        self._stages, self._sites, self._most_trials = stages, sites, most_trials
        self._has_vehicles, self._controlled = has_vehicles, controlled
        self._adapts = any(map(adapts_to_network, stages))
        self._graph = cache(self._new_graph)
        self._cuts: dict[Trial, list[Cut]] = {}
        self.trials: dict[tuple[int, Choice], Trial] = {}

    def by_stage(self) -> list[Found]:
        """Return what each stage needs. Its measures are among those of the next stage."""
        found: list[Found] = []
        allowed = np.ones(len(self._sites.options), dtype=bool)
        for count in range(len(self._stages), 0, -1):
            found.append(self._cheapest(count, allowed, found[-1].choice if found else None))
            allowed = self._sites.within(found[-1].choice)
        return found[::-1]

    def _cheapest(self, stages: int, allowed: Bools, known: Choice | None) -> Found:
        tried: dict[Choice, Found] = {}

        def run(choice: Choice) -> Found:
            trials = [self._trial(stage, choice) for stage in range(stages)]
            tried[choice] = Found(choice, self._sites.cost_of(choice), trials)
            return tried[choice]

        best = last = run(self._sites.nothing)
        while last.failures and len(tried) < self._most_trials:
            optimism = _TO_PASS[min(len(tried), len(_TO_PASS)) - 1]
            choice = self._next(last, allowed, optimism)
            if choice is None or choice in tried:
                break
            last = run(choice)
            if last.mends_more_than(best) or (last.is_as_good_as(best) and last.cost < best.cost):
                best = last
        is_cut_short = bool(last.failures) and len(tried) >= self._most_trials
        if known is not None and run(known).mends_more_than(best):
            best = tried[known]
        return replace(self._improved(best, tried, run, allowed), is_cut_short=is_cut_short)

    def _improved(
        self,
        best: Found,
        tried: dict[Choice, Found],
        run: Callable[[Choice], Found],
        allowed: Bools,
    ) -> Found:
        """Try cheaper choices, with less optimism after each that fails, and fewer measures."""
        optimisms = list(_TO_SAVE)
        needed: set[tuple[int, int]] = set()
        while best.cost > 0 and len(tried) < self._most_trials:
            choice = None
            if optimisms:
                most_cost = best.cost * (1 - _LEAST_SAVING)
                selection = self._selection(best, allowed, optimisms[0])
                if not selection.is_large:
                    choice = selection.cheapest(best.choice, most_cost, tried)
            if choice is not None:
                if run(choice).is_as_good_as(best):
                    best = tried[choice]
                else:
                    del optimisms[0]
                continue
            lesser = (each for each in self._lesser(best, allowed) if each not in needed)
            if (step := next(lesser, None)) is None:
                break
            needed.add(step)
            fewer = changed(self._sites, best.choice, step[1])
            optimisms = []
            if run(fewer).is_as_good_as(best):
                # Cuts that asked for that measure are dropped now, which may admit more.
                best, optimisms = tried[fewer], list(_TO_SAVE[-3:])
        return best

    def _next(self, last: Found, allowed: Bools, optimism: float) -> Choice | None:
        """Return the cheapest choice that meets the cuts, less those that none can meet."""
        cuts, failures = self._cuts_of(len(last.trials)), last.failures

        def selection(optimism: float) -> Selection:
            # Only what still fails calls for more caution.
            each = [optimism * (optimism > 0 or cut.failure in failures) for cut in cuts]
            return Selection(self._sites, cuts, np.array(each), allowed)

        for give_up in (Selection.out_of_reach, Selection.in_conflict):
            accepted = give_up(selection(_IN_REACH))
            cuts = [cut for cut in cuts if cut.failure not in accepted]
            for each in dict.fromkeys((optimism, 0.0, _IN_REACH)):
                if (choice := selection(each).sufficient(last.choice)) is not None:
                    return choice
        return None

    def _lesser(self, best: Found, allowed: Bools) -> Iterator[tuple[int, int]]:
        """Yield pairs of a chosen option and one with fewer measures, the largest saving first."""
        sites, selection = self._sites, self._selection(best, allowed, _TO_SAVE[0])
        if selection.is_large:  # a run is dear, so only a likely success is worth one
            selection = self._selection(best, allowed, 0.0)
        parts = np.flatnonzero(sites.within(best.choice))
        wholes = np.array(best.choice)[sites.site[parts]]
        saving = sites.cost[wholes] - sites.cost[parts]
        # A tap bears a little on every limit, so a slight error of the cuts can ask for one.
        is_tap = (sites.ratio[wholes] != sites.ratio[parts]) & (not selection.is_large)
        is_tap &= sites.impedance[wholes] == sites.impedance[parts]
        worthwhile = np.flatnonzero(is_tap | (saving >= _LEAST_SAVING * best.cost))
        for at in worthwhile[np.argsort(-saving[worthwhile], kind="stable")]:
            choice = changed(sites, best.choice, parts[at])
            # What a strategy that adapts can do without a measure, only its run can tell.
            may_pass = self._adapts or is_tap[at] or selection.met_by(choice).all()
            if may_pass and taps_agree(sites, choice):
                yield int(wholes[at]), int(parts[at])

    def _selection(self, best: Found, allowed: Bools, optimism: float) -> Selection:
        """Leave out the cuts that `best` does not meet. Its run has shown them to be too strict."""
        accepted, cuts = best.failures, self._cuts_of(len(best.trials))
        cuts = [cut for cut in cuts if not cut.is_guess and cut.failure not in accepted]
        selection = Selection(self._sites, cuts, optimism, allowed)
        return selection.only(selection.met_by(best.choice))

    def _cuts_of(self, stages: int) -> list[Cut]:
        trials = [trial for trial in self.trials.values() if trial.stage < stages]
        for trial in trials:
            if trial not in self._cuts:
                self._cuts[trial] = self._new_cuts(trial) if trial.failures else []
        return [cut for trial in trials for cut in self._cuts[trial]]

    def _new_cuts(self, trial: Trial) -> list[Cut]:
        """If no cut explains what dimming withholds, ask for a network that needs no dimming."""
        cuts, scenario = Cutter(trial, self._sites, self._graph).cuts(), trial.recording.scenario
        failure = trial.stage, SHORTAGE, ""
        if (
            failure in trial.failures
            and (scenario.dimming and scenario.dimming.on_violation)
            and trial.results.summary["dimmed_hours"]
            and not any(cut.failure == failure for cut in cuts)
        ):
            never = replace(scenario, dimming=replace(scenario.dimming, on_violation=False))
            undimmed = replace(trial, results=world.run(never, recheck=False))
            found = Cutter(undimmed, self._sites, self._graph).cuts()
            cuts += [replace(cut, failure=failure, is_guess=True) for cut in found]
        return cuts

    def _new_graph(self, stage: int, topology: Topology) -> Graph:
        return Graph.of(self._stages[stage].network.whole, topology, self._controlled)

    def _trial(self, stage: int, choice: Choice) -> Trial:
        if (stage, choice) not in self.trials:
            scenario, added = self._stages[stage], {}
            if choice != self._sites.nothing:
                built = build(scenario, self._sites, choice)
                scenario = vary(scenario, built.overrides | {NETWORK_KEY: built.net})
                added = built.added
            if not self._has_vehicles:
                scenario = without_vehicles(scenario)
            results = world.run(scenario, recheck=False)
            self.trials[stage, choice] = Trial(stage, choice, results, added)
        return self.trials[stage, choice]
