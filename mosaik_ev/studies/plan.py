"""Siting and sizing of wind, PV and storage."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev import world
from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import SimulationError
from mosaik_ev.core.listing import counted
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario
from mosaik_ev.studies.bundle import scenario_folder
from mosaik_ev.studies.evolution import UNSCORED, evolve
from mosaik_ev.studies.fronts import membership, on_front
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner, Session
from mosaik_ev.studies.siting.catalogue import Catalogue, Layout
from mosaik_ev.studies.siting.scores import OBJECTIVES
from mosaik_ev.studies.siting.scoring import Scorer, simulated

Scores = dict[Layout, dict[str, float]]

_AGREEMENT = 1e-5  # relative, between a batch and mosaik
_SAME = 1e-9  # relative; plans this close in every objective are one point


def plan(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Choose sites and sizes for wind, PV and storage, and check the choice in mosaik.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[plan]`.

    Returns
    -------
    A `Study` with the chosen plan as the folder `scenario` and the run `run`. In the summary,
    `agrees` says whether the search and mosaik gave the same figures to 1e-5, and `check` lists
    them.

    Tables
    ------
    plans
        The chosen and the given plans, with their objectives, `feasible`, `violation`, `verdict`
        and `failures`. `cost` is for the horizon, and `annual_cost` for 8,760 hours. It is the sum
        of `cost_investment` (the annuity), `cost_installation`, `cost_maintenance`,
        `cost_operation` (the run's `cost_total`), `cost_stored_energy` (what storage loses, at the
        mean import price), `cost_discharge_payment` (at the owners' export price plus the guide
        price) and `cost_island_support` (an island's mean payments times the expected number).
    units
        What each plan builds: `candidate`, `bus`, `units`, `rated_kw` and `capacity_kwh`.
    front
        The non-dominated plans, with their figures, `membership`, `chosen` and `layout`.
    islands
        One row per plan and starting `time`: the island's `cost_island_payments`, and its mean
        `lost_load_kw`, `lost_critical_kw`, `support_storage_kw`, `support_ev_delay_kw` and
        `support_ev_discharge_kw`.
    history
        The best value of each objective in each generation.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    SimulationError
        If no plan can be evaluated.
    """
    scenario = as_scenario(scenario)
    catalogue = Catalogue.of(scenario, given)
    settings = catalogue.settings
    named = catalogue.given_plans()
    with (runner or IN_PROCESS).session(scenario, [catalogue.with_one_of_each()]) as session:
        scorer = Scorer(catalogue, session)
        outcomes = dict(zip(named, scorer.simulate(list(named.values())), strict=True))
        assessed = {name: run.value for name, run in outcomes.items() if run.error is None}
        history: list[dict[str, Any]] = []
        if settings.search:
            scores, evaluations = _search(catalogue, scorer, session, history)
        else:
            scores, evaluations = {named[name]: _row(run) for name, run in assessed.items()}, 0
    if not scores:
        raise SimulationError(f"No plan could be evaluated. {scorer.tally.first_error}")
    layouts, front = _front(catalogue, scores)
    chosen = layouts[int(front["chosen"].argmax())]
    built = catalogue.built(chosen)
    results = world.run(built)
    scorer.tally.add_remarks(results.summary)
    named, assessed = (
        {"chosen": chosen} | named,
        {"chosen": simulated(catalogue, chosen, results)} | assessed,
    )
    final = _row(assessed["chosen"])
    agrees = all(
        math.isclose(final[key], value, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)
        for key, value in scores[chosen].items()
        if key != "violation"
    ) and (final["violation"] == 0) == (scores[chosen]["violation"] == 0)
    failures = results.summary["failures"]
    warnings = [
        *_better_given_plans(assessed),
        *_warnings(scorer, settings.search, front, agrees, failures),
    ]
    summary = {
        "headline": _headline(catalogue, chosen, front, final["violation"] == 0),
        "figures": OBJECTIVES,
        "chosen": final
        | {"feasible": final["violation"] == 0, "layout": catalogue.describe(chosen)},
        "check": {key: {"batch": scores[chosen][key], "mosaik": final[key]} for key in OBJECTIVES},
        "agrees": agrees,
        "scored_in": "batches" if settings.search and not scorer.obstacle else "mosaik",
        "evaluations": evaluations,
        "rated_kw": catalogue.rated_kw,
        **scorer.tally.summary(settings, warnings),
        "settings": catalogue.written,
    }
    tables = {
        "plans": pd.DataFrame([_plan_row(name, assessed.get(name)) for name in named]),
        "units": _units(catalogue, named),
        "front": front,
        "islands": pd.concat(
            [
                pd.DataFrame({"plan": name, "time": scenario.clock.times} | run["islands"])
                for name, run in assessed.items()
            ],
            ignore_index=True,
        ),
        "history": pd.DataFrame(history, columns=["generation", *OBJECTIVES, "front_size"]).assign(
            lpsp=lambda table: table["worst_lost_load_share"]
        ),
    }
    files = scenario_folder(built, without=["plan"])
    return Study.of("plan", scenario, summary, tables, {"run": results}, files)


def _search(
    catalogue: Catalogue, scorer: Scorer, session: Session, history: list[dict[str, Any]]
) -> tuple[Scores, int]:
    """Return NSGA-II's best plans, and how many it scored. Its progress is added to `history`."""
    from mosaik_ev.studies.siting.genetics import Encoding, operators

    settings, encoding = catalogue.settings, Encoding.of(catalogue)
    scored: set[Layout] = set()
    scores: Scores = {}

    def score(genomes: Floats) -> tuple[Floats, Floats]:
        layouts = encoding.layouts(genomes)
        rows = scorer.search(layouts)
        if not scored and rows["violation"].isna().all():
            raise SimulationError(f"No plan could be evaluated. {scorer.tally.first_error}")
        scored.update(layouts)
        scores.update(zip(layouts, rows.to_dict("records"), strict=True))
        return rows[OBJECTIVES].to_numpy(), rows["violation"].to_numpy()

    jobs = math.ceil(settings.population / scorer.batch_size)
    session.expect("Plans", jobs * settings.generations)
    chances = settings.crossover_probability, settings.mutation_probability
    options = operators(encoding, scored, *chances) | {"pop_size": settings.population}
    size = len(OBJECTIVES), settings.generations
    for best in evolve(score, encoding.bounds, *size, catalogue.scenario.seed, **options):
        kept = encoding.layouts(best.genomes[best.violation < UNSCORED])
        scores = {layout: scores[layout] for layout in kept}
        feasible = best.violation[0] == 0
        least = best.objectives.min(axis=0) if feasible else np.full(len(OBJECTIVES), np.nan)
        progress = {"generation": len(history) + 1, "front_size": len(kept) * feasible}
        history.append(progress | dict(zip(OBJECTIVES, least, strict=True)))
    return scores, len(scored)


def _front(catalogue: Catalogue, scores: Scores) -> tuple[list[Layout], pd.DataFrame]:
    """Return the non-dominated feasible plans, cheapest first; else the least infeasible."""
    layouts = sorted(scores, key=lambda layout: [scores[layout][key] for key in OBJECTIVES])
    rows = pd.DataFrame([scores[layout] for layout in layouts])
    rows = rows[rows["violation"] == rows["violation"].min()]
    points = rows[OBJECTIVES].to_numpy()
    rows = rows[on_front(points, _SAME * np.abs(points).max(axis=0).clip(1.0))]
    layouts = [layouts[row] for row in rows.index]
    share = membership(rows[OBJECTIVES].to_numpy(), catalogue.settings.weights)
    front = rows.reset_index(drop=True).assign(
        feasible=rows["violation"].to_numpy() == 0,
        membership=share,
        chosen=np.arange(len(rows)) == share.argmax(),
        layout=[catalogue.describe(layout) for layout in layouts],
    )
    front.insert(0, "point", np.arange(len(front)) + 1)
    return layouts, front


def _row(run: Mapping[str, Any]) -> dict[str, float]:
    return {key: float(values[0]) for key, values in run["scores"].items()}


def _plan_row(name: str, run: Mapping[str, Any] | None) -> dict[str, Any]:
    if run is None:
        return {"plan": name, "feasible": False, "verdict": "error", "failures": ""}
    row, verdict = _row(run), "fail" if run["failures"] else "pass"
    outcome = {"verdict": verdict, "failures": ", ".join(run["failures"])}
    return {"plan": name, **row, "feasible": row["violation"] == 0, **outcome}


def _units(catalogue: Catalogue, named: Mapping[str, Layout]) -> pd.DataFrame:
    network, rows = catalogue.scenario.network, []
    for name, layout in named.items():
        for number, bus, count in layout:
            candidate = catalogue.candidates[number]
            place = network.bus_index[bus], network.bus_names[bus]
            size = count * candidate.rated_kw, count * candidate.capacity_kwh
            rows.append((name, candidate.name, candidate.kind, *place, count, *size))
    columns = ["plan", "candidate", "kind", "bus", "bus_name", "units", "rated_kw", "capacity_kwh"]
    return pd.DataFrame(rows, columns=columns)


def _headline(catalogue: Catalogue, chosen: Layout, front: pd.DataFrame, holds: bool) -> str:
    if not front["feasible"].any():
        return f"No plan tried keeps the limits. The nearest builds {catalogue.describe(chosen)}."
    count = counted(len(front), "plan")
    but = "" if holds else " In mosaik it violates a limit."
    return f"The front has {count}. The chosen one builds {catalogue.describe(chosen)}.{but}"


def _better_given_plans(assessed: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Warn of given plans that dominate the chosen one. They take no part in the search."""
    chosen = _row(assessed["chosen"])
    for name, run in assessed.items():
        row = _row(run)
        gain = np.array([(chosen[key] - row[key]) / max(abs(chosen[key]), 1) for key in OBJECTIVES])
        better = gain.min() > -_AGREEMENT and gain.max() > _AGREEMENT
        if row["violation"] == 0 and (better or chosen["violation"] > 0):
            yield (
                f'The given plan "{name}" beats the chosen one. Allow its sites, or raise '
                "population and generations."
            )


def _warnings(
    scorer: Scorer, searched: bool, front: pd.DataFrame, agrees: bool, failures: list[str]
) -> Iterator[str]:
    if not agrees:
        yield (
            "The chosen plan's figures in mosaik differ from those that it was chosen by; see "
            "`check` in summary.json. Trust plans.csv, which is from mosaik, over front.csv."
        )
    if searched and not front["feasible"].any():
        yield "Allow more units or sites, or run more generations."
    elif failures:
        yield f"The chosen plan's run fails: {', '.join(failures)}."
    if searched and scorer.obstacle:
        yield f"Every plan was simulated in mosaik, which is slow, because {scorer.obstacle}."
