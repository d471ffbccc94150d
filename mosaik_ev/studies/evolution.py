"""NSGA-II (Deb et al., 2002) from pymoo, with batch scoring and a non-dominated archive."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.studies.fronts import on_front

UNSCORED = 1e30  # worse than any candidate that has a score

Score = Callable[[Floats], tuple[Floats, Floats]]
"""Maps genomes, one per row, to their objectives and their constraint violation."""


@dataclass(frozen=True, eq=False)
class Archive:
    """The non-dominated feasible candidates; until one is feasible, the least infeasible."""

    genomes: Floats
    objectives: Floats
    violation: Floats

    def merged(self, other: "Archive") -> "Archive":
        genomes = np.vstack([self.genomes, other.genomes])
        objectives = np.vstack([self.objectives, other.objectives])
        violation = np.r_[self.violation, other.violation]
        rows = np.flatnonzero(violation == violation.min())
        rows = rows[on_front(objectives[rows])]
        return Archive(genomes[rows], objectives[rows], violation[rows])


def evolve(
    score: Score,
    bounds: tuple[Floats, Floats],
    objective_count: int,
    generations: int,
    seed: int,
    **operators: Any,
) -> Iterator[Archive]:
    """Yield the archive after each generation. `operators` are the arguments of pymoo's NSGA2."""
    from pymoo.config import Config

    Config.warnings["not_compiled"] = False
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem

    least, most = bounds
    problem = Problem(n_var=len(least), n_obj=objective_count, n_ieq_constr=1, xl=least, xu=most)
    algorithm = NSGA2(**operators)
    algorithm.setup(problem, termination=("n_gen", generations), seed=seed % 2**32, verbose=False)
    archive = Archive(np.zeros((0, len(least))), np.zeros((0, objective_count)), np.zeros(0))
    while algorithm.has_next():
        offspring = algorithm.ask()
        if offspring is None or not len(offspring):  # nothing new is left to try
            return
        genomes = offspring.get("X").astype(float)
        objectives, violation = score(genomes)
        known = np.isfinite(objectives).all(axis=1) & np.isfinite(violation)
        objectives = np.where(known[:, None], objectives, UNSCORED)
        violation = np.where(known, violation, UNSCORED)
        offspring.set(F=objectives, G=violation[:, None])
        algorithm.tell(infills=offspring)
        archive = archive.merged(Archive(genomes, objectives, violation))
        yield archive
