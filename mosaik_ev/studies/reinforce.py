"""Reinforce or control: the cheapest measures with which each strategy keeps a network's limits."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import Case, Tally, list_cases, refuse_too_many
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.networks import ListedNetwork, file_names, list_networks, with_sources
from mosaik_ev.studies.reinforcement.answer import NETWORK_TABLES, reinforce_case, stages_of
from mosaik_ev.studies.reinforcement.catalogue import DEFAULT_CURRENCY, Catalogue
from mosaik_ev.studies.reinforcement.randomness import follows_seed
from mosaik_ev.studies.reinforcement.settings import ReinforceSettings
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner
from mosaik_ev.studies.settings import read_settings, written_table
from mosaik_ev.studies.siting.catalogue import YEAR_HOURS, annuity

_LABELS = ["network", "case", "variant", "strategy", "stage"]
_OF_RUN = (
    *("cost_adjusted", "cost_total", "losses_kwh", "dimmed_hours", "curtailed_kwh"),
    *("ev_unmet_kwh", "vm_min_pu", "vm_max_pu", "max_loading_percent"),
)
_REINFORCEMENT = [
    *(*_LABELS, "verdict", "measures", "cost", "cost_without_vehicles", "cost_for_vehicles"),
    *("annuity", "annuity_in_horizon", *_OF_RUN, "failures", "unmended", "error", "file"),
]
_MEASURES = [
    *(*_LABELS, "element", "name", "measure", "std_type", "length_km", "setting"),
    *("cost", "cost_source", "table", "index"),
]
_NOT_FOR_JOBS = ("networks", "strategies", "variants", "discount_rate", "lifetime_years")
_ONE_DRAW = "This holds for one random draw only."
_OTHER_DRAWS = (
    "Other random draws, which may need more reinforcement. Repeat the study with another seed, as "
    "in --set seed=1, or run monte-carlo or hosting with a reinforced network as grid.network."
)


def reinforce(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Search for the cheapest reinforcement with which each case passes.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[reinforce]`.

    Returns
    -------
    A `Study` with each reinforced network as the pandapower file networks/CASE.json, or
    networks/NETWORK/CASE.json for several. To run one, set `grid.network` to it, and apply the
    summary's `network_overrides`, which hold volt-var and remove `grid.tap_positions`.

    Tables
    ------
    reinforcement
        One row per network, case and stage: `verdict`, `failures`, `unmended`, `error`, the
        network's `file`, the number of `measures`, and the `cost` of all that is built by then.
        That is split into `cost_without_vehicles`, from a search without them, and
        `cost_for_vehicles`. `annuity` is per year, and `annuity_in_horizon` is the horizon's share.
        The reinforced run gives `cost_adjusted`, `cost_total`, `losses_kwh`, `dimmed_hours`,
        `curtailed_kwh`, `ev_unmet_kwh`, `vm_min_pu`, `vm_max_pu` and `max_loading_percent`.
    measures
        One row per measure: `network`, `case`, `strategy`, the `stage` that first needs it,
        `element`, `name`, pandapower's `table` and `index`, `measure` (such as `parallel_cable`,
        `larger_cable`, `parallel_transformer`, `larger_transformer` or `tap_position`), `std_type`,
        `length_km`, `setting` (a tap position, or a setpoint in pu), `cost`, and `cost_source`,
        which marks default costs.
    buses, branches
        The reinforced run's tables in the last stage, with `network` and `case`.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "reinforce", ReinforceSettings, given)
    cases, networks, variants = prepare(scenario, settings)
    table = written_table(scenario, "reinforce", given | dict.fromkeys(_NOT_FOR_JOBS))
    places: list[ListedNetwork | None] = [*networks] or [None]
    jobs = (
        {"network": packed, "overrides": case.overrides, "settings": table}
        for network in places
        for packed in [network and network.packed()]
        for case in cases
    )
    answers = _Answers(settings, cases, networks)
    with (runner or IN_PROCESS).session(scenario, variants) as session:
        outcomes = session.map(_reinforce, jobs, "Cases", len(places) * len(cases))
        for number, outcome in enumerate(outcomes):
            answers.add(*divmod(number, len(cases)), outcome)
    rows = pd.DataFrame(answers.rows, columns=_REINFORCEMENT).astype({"measures": "Int64"})
    measures = pd.DataFrame(answers.measures, columns=_MEASURES)
    last = rows.drop_duplicates(["network", "case"], keep="last")
    summary: dict[str, Any] = {
        "headline": " ".join(
            _sentence(case.name, last[last["case"] == case.name], scenario.currency)
            for case in cases
        ),
        "cost": last.groupby("case", sort=False)["cost"].sum(min_count=1).to_dict(),
        "network_overrides": answers.overrides,
        "network_hashes": answers.hashes,
        **answers.tally.summary(
            with_sources(settings, networks), _warnings(scenario, measures, answers)
        ),
        "run_count": answers.runs,
    }
    if any(map(follows_seed, dict.fromkeys(variants))):
        summary["headline"] += f" {_ONE_DRAW}"
        summary["not_checked"].insert(0, _OTHER_DRAWS)
    tables = {"reinforcement": rows, "measures": measures}
    for name, parts in answers.tables.items():
        tables[name] = pd.concat(parts or [rows[["network", "case"]][:0]], ignore_index=True)
    return Study.of("reinforce", scenario, summary, tables, files=answers.files)


def prepare(
    scenario: Scenario, settings: ReinforceSettings
) -> tuple[list[Case], list[ListedNetwork], list[Scenario]]:
    """Return the cases, the listed networks, and every case's scenario in every stage."""
    cases = list_cases(scenario, settings, "reinforce")
    if any(case.scenario.currency != scenario.currency for case in cases):
        raise InputError("[reinforce] has one catalogue. Leave currency out of the variants.")
    networks = list_networks(scenario, settings, cases, "reinforce")
    refuse_too_many(len(cases) * len(networks), "reinforce")
    variants = [each for case in cases for each in stages_of(case.scenario, settings).values()]
    for case in [] if networks else cases:  # a listed network may bring its own types
        Catalogue.of(settings, case.scenario.network)
    return cases, networks, [case.scenario for case in cases] + variants


def _reinforce(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    settings, network = ReinforceSettings.model_validate(job["settings"]), job["network"]
    with network.applied(scenario) if network else contextlib.nullcontext(scenario) as own:
        return reinforce_case(vary(own, job["overrides"]), settings)


class _Answers:
    """Collects the jobs' outcomes as rows and files."""

    def __init__(
        self, settings: ReinforceSettings, cases: list[Case], networks: list[ListedNetwork]
    ) -> None:
        self._cases, self._networks = cases, networks
        self._annuity = annuity(settings.discount_rate, settings.lifetime_years)
        self._stems = file_names([case.name for case in cases])
        self._folders = [f"{name}/" for name in file_names([n.name for n in networks])] or [""]
        self.rows: list[dict[str, Any]] = []
        self.measures: list[dict[str, Any]] = []
        self.tables: dict[str, list[pd.DataFrame]] = {name: [] for name in NETWORK_TABLES}
        self.files: dict[str, bytes] = {}
        self.overrides: dict[str, dict[str, Any]] = {}
        self.hashes: dict[str, str] = {}
        self.cut_short: list[str] = []
        self.tally, self.runs = Tally(), 0

    def add(self, network: int, case: int, outcome: Outcome) -> None:
        own = self._cases[case]
        name = self._networks[network].name if self._networks else own.scenario.network.name
        labels = {"network": name, **own.labels, "stage": ""}
        texts = dict.fromkeys(("failures", "unmended", "error", "file"), "")
        if outcome.job["network"] and outcome.job["network"].sha256:
            self.hashes[name] = outcome.job["network"].sha256
        if outcome.error is not None:
            self.tally.add(Outcome(None, error=f"{name}: {outcome.error}"))
            self.rows.append(labels | texts | {"verdict": "error", "error": outcome.error})
            return
        value, file = outcome.value, f"networks/{self._folders[network]}{self._stems[case]}.json"
        self.tally.add(Outcome(None, value["stages"][-1]))
        self.runs += value["runs"]
        self.files[file], self.overrides[file] = value["network"].encode(), value["overrides"]
        self.measures += [labels | row for row in value["measures"]]
        for table, columns in value["tables"].items():
            known = {key: [np.nan if v is None else v for v in vs] for key, vs in columns.items()}
            self.tables[table].append(pd.DataFrame({"network": name, "case": own.name} | known))
        count = 0
        for stage in value["stages"]:
            self.tally.add_remarks(stage)
            self.cut_short += [f'"{own.name}" on {name}'] * stage["is_cut_short"]
            count += sum(row["stage"] == stage["stage"] for row in value["measures"])
            per_year = self._annuity * stage["cost"]
            self.rows.append(
                labels
                | texts
                | {key: np.nan if (v := stage["figures"][key]) is None else v for key in _OF_RUN}
                | {key: stage[key] for key in _REINFORCEMENT if key in stage}
                | {
                    "measures": count,
                    "cost_for_vehicles": stage["cost"] - stage["cost_without_vehicles"],
                    "annuity": per_year,
                    "annuity_in_horizon": per_year * stage["hours"] / YEAR_HOURS,
                    "failures": ", ".join(stage["failures"]),
                    "file": file,
                }
            )


def _sentence(case: str, rows: pd.DataFrame, currency: str) -> str:
    done, failing = rows[rows["verdict"] != "error"], rows[rows["unmended"] != ""]
    if done.empty:
        return f'"{case}" did not finish.'
    cost, anyway = (
        f"{done[k].sum():,.0f} {currency}".strip() for k in ("cost", "cost_without_vehicles")
    )
    count = int(done["measures"].sum())
    text = f'"{case}" takes {counted(count, "measure")} for {cost}'
    if count == 0:
        text = f'"{case}" ' + ("gets no measure" if len(failing) else "needs no reinforcement")
    elif len(rows) > 1:
        text += f" in {(done['measures'] > 0).sum():,} of {counted(len(rows), 'network')}"
    if done["cost_without_vehicles"].sum() > 0:
        text += f", of which {anyway} are needed without any vehicle"
    text += "."
    if len(rows) == 1 and len(failing):
        return f"{text} No measure was found that removes this: {failing['unmended'].iloc[0]}"
    if len(failing):
        text += f" In {counted(len(failing), 'network')}, no measure was found for some failures."
    return text + f" {counted(len(rows) - len(done), 'network')} did not finish." * (
        len(done) < len(rows)
    )


def _warnings(scenario: Scenario, measures: pd.DataFrame, answers: _Answers) -> Iterator[str]:
    if (defaults := measures["cost_source"] == "default").any():
        kinds = ", ".join(measures["measure"][defaults].unique()).replace("_", " ")
        other = scenario.currency not in ("", DEFAULT_CURRENCY)
        yield (
            f"Default costs in {DEFAULT_CURRENCY} were used for: {kinds}. "
            + f"They are not converted to {scenario.currency}. " * other
            + "Give your own in [reinforce] before you invest."
        )
    if answers.cut_short:
        yield (
            f"The search reached max_trials before it found measures that suffice, first for "
            f"{answers.cut_short[0]}. Raise reinforce.max_trials."
        )
