"""One full run with a choice of measures, and what fails in it."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mosaik_ev.control.strategies import STRATEGIES
from mosaik_ev.results.recording import Recording
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.reinforcement.selection import Failure
from mosaik_ev.studies.reinforcement.shortage import Shortage
from mosaik_ev.studies.reinforcement.sites import Choice

SHORTAGE = "shortage"


def plans_for_network(scenario: Scenario) -> bool:
    names = scenario.strategy_names
    return not all(n == "cheapest" or (n in STRATEGIES and STRATEGIES[n].is_rule) for n in names)


def adapts_to_network(scenario: Scenario) -> bool:
    """Return whether the devices' power depends on how strong the network is."""
    return plans_for_network(scenario) or bool(scenario.dimming and scenario.dimming.on_violation)


@dataclass(frozen=True, eq=False)
class Trial:
    stage: int
    choice: Choice
    results: Results
    added: dict[str, str]  # the label of each new branch, and that of its site

    @property
    def recording(self) -> Recording:
        assert self.results.recording is not None
        return self.results.recording

    @cached_property
    def shortage(self) -> Shortage:
        return Shortage.of(self.recording, self.results.summary)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The worst violation of each limit, with its step. A new branch counts for its site."""
        rows = self.results.table("violations")
        rows = rows.assign(
            element=rows["element"].map(lambda label: self.added.get(label, label)),
            is_upper=rows["value"] > rows["limit"],
            step=self.recording.scenario.clock.times.get_indexer(rows["time"]),
        )
        worst_first = rows.sort_values("excess", ascending=False, kind="stable")
        return worst_first.drop_duplicates(["kind", "element", "is_upper"])

    @cached_property
    def failures(self) -> frozenset[Failure]:
        found = set(zip(self.violations["kind"], self.violations["element"], strict=True))
        found |= {(name, "") for name in self.results.summary["failures"]} - {
            (kind, "") for kind, _ in found
        }
        found |= {(SHORTAGE, "")} if self.shortage.total_kwh else set()
        return frozenset((self.stage, *failure) for failure in found)
