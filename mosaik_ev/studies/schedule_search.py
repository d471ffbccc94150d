"""NSGA-II over schedules. Those that it returns are simulated in mosaik, like any other run.

The genome holds each vehicle's, storage unit's and generator's power in each step, and the devices'
models repair it. `dispatch.caps` and `min_satisfaction` are constraints. On a single bus, a
generation is scored at once and only about `population` schedules of the last front are simulated.
Every schedule is a run in mosaik with a network, stations, outages, dimming, reserve, a guide
price, heat pumps or a cyclic horizon, and off grid with any unit but generators.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mosaik_ev import world
from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.settings import FIGURES, Objective
from mosaik_ev.studies.cases import distance_from_passing, figures_of, row_of
from mosaik_ev.studies.evolution import evolve
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.runner import Session
from mosaik_ev.studies.schedule_batch import ScheduleBatch, can_batch
from mosaik_ev.studies.schedule_genome import gene_counts, schedule_of

MAX_GENES = 20_000
_ROUNDING = 1e-6
_BATCH_GENES = 500_000  # bounds a batch's memory


def check_searchable(scenario: Scenario) -> None:
    genes = sum(gene_counts(scenario))
    if not 0 < genes <= MAX_GENES:
        raise InputError(
            f"[pareto] NSGA-II takes 1 to {MAX_GENES:,} powers of vehicles, storage units and "
            f'generators, and this scenario has {genes:,}. Use method = "epsilon".'
        )
    if scenario.dispatch.ride_through_hours:
        raise InputError('[pareto] NSGA-II cannot keep ride_through_hours. Use method = "epsilon".')


def search_schedules(
    scenario: Scenario,
    session: Session,
    objectives: Sequence[Objective],
    population: int,
    generations: int,
) -> tuple[list[Outcome], int]:
    """Return the non-dominated runs, then those that did not finish, and the number of all runs."""
    if can_batch(scenario):
        best, scored = _search_in_batches(scenario, objectives, population, generations)
        session.expect("Schedules", len(best))
        return list(session.map(_check, best.tolist(), "Schedules")), scored + len(best)
    genes = sum(gene_counts(scenario))
    runs: dict[bytes, Outcome] = {}
    unfinished: list[Outcome] = []
    count = 0

    def score(genomes: Floats) -> tuple[Floats, Floats]:
        nonlocal count
        outcomes = list(session.map(_check, genomes.tolist(), "Schedules"))
        if not count and all(run.error is not None for run in outcomes):
            raise SimulationError(f"No schedule could be simulated. {outcomes[0].error}")
        count += len(outcomes)
        unfinished.extend(run for run in outcomes if run.error is not None)
        runs.update(zip((genome.tobytes() for genome in genomes), outcomes, strict=True))
        violation = [run.value["violation"] if run.error is None else np.nan for run in outcomes]
        return figures_of(outcomes, [FIGURES[name] for name in objectives]), np.array(violation)

    session.expect("Schedules", population * generations)
    bounds = np.zeros(genes), np.ones(genes)
    size = len(objectives), generations
    for archive in evolve(score, bounds, *size, scenario.seed, pop_size=population):
        runs = {key: runs[key] for key in (genome.tobytes() for genome in archive.genomes)}
    return [run for run in runs.values() if run.error is None] + unfinished, count


def _search_in_batches(
    scenario: Scenario, objectives: Sequence[Objective], population: int, generations: int
) -> tuple[Floats, int]:
    """Return about `population` genomes, spread over the front, and how many were scored."""
    batch, genes, count = ScheduleBatch(scenario), sum(gene_counts(scenario)), 0

    def score(genomes: Floats) -> tuple[Floats, Floats]:
        nonlocal count
        count += len(genomes)
        sections = min(1 + genomes.size // _BATCH_GENES, len(genomes))
        parts = [batch.figures(part) for part in np.array_split(genomes, sections)]
        figures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        missed = _shortfalls(scenario, figures, figures["end_energy_short"])
        points = np.column_stack([figures[FIGURES[name]] for name in objectives])
        return points, figures["violation"] + sum(missed.values())

    bounds, size = (np.zeros(genes), np.ones(genes)), (len(objectives), generations)
    (archive,) = deque(evolve(score, bounds, *size, scenario.seed, pop_size=population), maxlen=1)
    order = archive.objectives[:, 0].argsort()
    spread = np.linspace(0, len(order) - 1, min(population, len(order))).round().astype(int)
    kept = np.unique(np.r_[archive.objectives.argmin(axis=0), order[spread]])
    return archive.genomes[kept], count


def _shortfalls(scenario: Scenario, figures: Mapping[str, Any], end_short: Any) -> dict[str, Any]:
    """Return by what shares one schedule or many miss what a verdict does not check."""
    settings = scenario.dispatch

    def figure(name: str) -> Floats:
        return np.asarray(np.nan_to_num(np.asarray(figures[name], dtype=float)))

    shares = {
        "caps": sum(
            (figure(FIGURES[name]) - cap).clip(0) / max(abs(cap), 1.0)
            for name, cap in settings.caps.items()
        ),
        "satisfaction": (settings.min_satisfaction - figure("satisfaction_min"))
        * bool(len(scenario.fleet.slots)),
        "stored_energy": end_short,
    }
    return {name: np.where(share > _ROUNDING, share, 0.0) for name, share in shares.items()}


def simulate_genome(scenario: Scenario, genome: Sequence[float], recheck: bool = True) -> Results:
    return world.run(scenario, schedule=schedule_of(scenario, np.array(genome)), recheck=recheck)


def _check(scenario: Scenario, genome: Sequence[float]) -> dict[str, Any]:
    results = simulate_genome(scenario, genome, recheck=False)
    row = row_of(results.summary)
    shortfalls = _shortfalls(scenario, results.summary, _end_energy_short(results))
    missed = {name: float(share) for name, share in shortfalls.items() if share}
    failures = [*row["failures"], *missed]
    return row | {
        "verdict": "fail" if failures else "pass",
        "failures": failures,
        "violation": distance_from_passing(results) + sum(missed.values()),
    }


def _end_energy_short(results: Results) -> float:
    """Return how far the units end below their initial energy, summed as shares of capacity."""
    assert results.recording is not None
    lacking_kwh = (-UnitHistory.of(results.recording).stored_change_kwh).clip(0)
    return float((lacking_kwh / np.fmax(results.table("units").capacity_kwh.to_numpy(), 1.0)).sum())
