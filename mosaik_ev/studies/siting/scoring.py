"""Scoring plans as the runner's jobs, in batches where that is possible."""

import pickle
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev import world
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import Tally, remarks_of
from mosaik_ev.studies.runner import Session
from mosaik_ev.studies.siting.batch import Batch, obstacle
from mosaik_ev.studies.siting.catalogue import Catalogue, Layout, layout_of
from mosaik_ev.studies.siting.scores import OBJECTIVES, score
from mosaik_ev.studies.siting.settings import PlanSettings
from mosaik_ev.studies.siting.simulated import operation_of

_BATCH_CELLS = 100_000  # plans x steps x buses; bounds memory, whatever the number of workers
# Jobs hold only these, so that other weights or more generations reuse the saved scores.
_SCORING_KEYS = (
    *("candidate", "discount_rate", "lifetime_years", "rated_kw", "island_hours"),
    *("islands_per_day", "pay_for_discharge", "value_stored_energy"),
)


class Scorer:
    def __init__(self, catalogue: Catalogue, session: Session) -> None:
        self._session, self.obstacle, self.tally = session, obstacle(catalogue), Tally()
        self._table = dict.fromkeys(PlanSettings.model_fields) | {
            key: value for key, value in catalogue.written.items() if key in _SCORING_KEYS
        }
        cells = catalogue.scenario.clock.steps * catalogue.scenario.network.bus_count
        self.batch_size = 1 if self.obstacle else max(_BATCH_CELLS // cells, 1)

    def search(self, layouts: Sequence[Layout]) -> pd.DataFrame:
        """A row per plan. One whose scoring did not finish is NaN."""
        size = self.batch_size
        parts = [layouts[first : first + size] for first in range(0, len(layouts), size)]
        task = _in_mosaik if self.obstacle else _in_batch
        outcomes = self._session.map(task, [self._job(part) for part in parts], "Plans")
        frames = []
        for outcome in outcomes:
            self.tally.add(outcome)
            unknown = dict.fromkeys(
                [*OBJECTIVES, "violation"], [np.nan] * len(outcome.job["plans"])
            )
            frames.append(pd.DataFrame(outcome.value["scores"] if outcome.value else unknown))
        return pd.concat(frames, ignore_index=True)

    def simulate(self, layouts: Sequence[Layout]) -> list[Any]:
        """The outcome of each plan in mosaik, with its islands."""
        jobs = [self._job([layout]) for layout in layouts]
        outcomes = list(self._session.map(_in_mosaik, jobs, "Given plans"))
        for outcome in outcomes:
            self.tally.add(outcome)
        return outcomes

    def _job(self, layouts: Sequence[Layout]) -> dict[str, Any]:
        return {"table": self._table, "plans": layouts}


def simulated(catalogue: Catalogue, layout: Layout, results: Any) -> dict[str, Any]:
    operation = operation_of(catalogue, layout, results)
    return {
        "scores": score(catalogue, [layout], operation),
        "islands": {name: values[0] for name, values in vars(operation.islands).items()},
        "failures": results.summary["failures"],
        **remarks_of(results.summary),
    }


def _in_mosaik(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    catalogue, layout = Catalogue.of(scenario, job["table"]), layout_of(job["plans"][0])
    return simulated(catalogue, layout, world.run(catalogue.built(layout), recheck=False))


def _in_batch(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    catalogue, batch = _prepared(scenario, pickle.dumps(job["table"]))
    layouts = [layout_of(sites) for sites in job["plans"]]
    return {"scores": score(catalogue, layouts, batch.operate(layouts))}


@lru_cache(maxsize=1)
def _prepared(scenario: Scenario, table: bytes) -> tuple[Catalogue, Batch]:
    """Every batch of a study needs the same run of the vehicles. The table may hold objects."""
    catalogue = Catalogue.of(scenario, pickle.loads(table))
    return catalogue, Batch(catalogue)
