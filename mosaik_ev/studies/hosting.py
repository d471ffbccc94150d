"""Hosting capacity: how many vehicles a network can supply, and which limit is reached first."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from pydantic import Field

from mosaik_ev import world
from mosaik_ev.core.listing import counted, listed
from mosaik_ev.devices.registry import SERVICES
from mosaik_ev.io.schema import Count, Element, Fraction
from mosaik_ev.results.draining import vehicles_lacking_kwh
from mosaik_ev.results.headline import failure_in_words
from mosaik_ev.results.network import nearest_to_limits
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.results.vehicles import assess_vehicles
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies import exemptions
from mosaik_ev.studies.cases import (
    Case,
    Tally,
    list_cases,
    refuse_own_seeds,
    refuse_too_many,
    row_of,
    run_columns,
)
from mosaik_ev.studies.fleet_size import find_fleet, other_fleets_in_words, resized, size_of
from mosaik_ev.studies.hosting_capacity import capacity_of, curve_of, deciding_rank
from mosaik_ev.studies.hosting_networks import on_networks
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.networks import NetworksSettings, list_networks
from mosaik_ev.studies.outage_checks import NETWORK_FAILURES
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner, Session
from mosaik_ev.studies.settings import read_settings, written_table
from mosaik_ev.studies.statistics import draw_seed

_AT_LIMIT_PU = 1e-3
_AT_LIMIT_SHARE = 0.99
_NOISE_KWH = 0.1


if TYPE_CHECKING:
    Excusable = str
else:
    _OF_UNITS = (f"unmet_{service}" for service in SERVICES)
    Excusable = Literal["unmet_energy", "stranded", "lost_load", "reserve", *_OF_UNITS]


class HostingSettings(NetworksSettings):
    fleet: Element | None = Field(
        None,
        description="The fleet that grows, by name or position. It is not needed with one fleet. "
        "Vehicles from a file cannot be copied at a station with `points`.",
    )
    max_vehicles: Count = Field(
        10_000, ge=1, le=1_000_000, description="The largest fleet that is tried."
    )
    draws: Count = Field(20, ge=1, description="The number of random fleets.")
    holding_share: Fraction = Field(
        0.95, description="The share of the draws that must pass at the hosting capacity."
    )
    resolution: Count = Field(
        1,
        ge=1,
        description="The accuracy of the search, in vehicles. The answer is on the safe side.",
    )
    ignore: list[Excusable] = Field([], description="The kinds of failure that do not count.")
    exempt_existing: bool = Field(
        False,
        description="Whether to ignore a limit in the steps in which it is violated even without "
        "this fleet.",
    )


@dataclass(eq=False)
class _Search:
    """One random fleet under one case: doubled until it fails, then bisected."""

    case: Case
    draw: int
    seed: int
    fleet: int
    settings: HostingSettings
    holds: int = -1  # the largest fleet size that has passed
    fails: int | None = None  # the smallest fleet size that has failed
    cause: dict[str, str] = field(default_factory=lambda: {"failure": "", "element": ""})
    unfinished: bool = False
    recheck: bool = False  # each run is compared with pandapower
    drained_kwh: dict[str, float] = field(default_factory=dict)  # with no vehicles
    exempt: list[dict[str, Any]] = field(default_factory=list)  # the violations with no vehicles
    exempt_worst: list[float | None] = field(default_factory=list)  # their values at `holds`

    def __post_init__(self) -> None:
        self.guess = max(size_of(self.case.scenario, self.fleet), 1)

    @property
    def next_size(self) -> int | None:
        most, resolution = self.settings.max_vehicles, self.settings.resolution
        if self.unfinished or self.holds == most or self.fails == 0:
            return None
        if self.holds < 0:
            return 0
        if self.fails is None:
            return min(max(self.guess, 2 * self.holds), most)
        return (self.holds + self.fails) // 2 if self.fails - self.holds > resolution else None

    @property
    def runs_left(self) -> int:
        """An estimate, until a failure bounds the search."""
        if self.next_size is None:
            return 0
        span = max(self.guess, self.holds) if self.fails is None else self.fails - self.holds
        halvings = max(math.ceil(math.log2(span / self.settings.resolution)), 1)
        return halvings + (self.fails is None) + (self.holds < 0)

    def job(self) -> dict[str, Any]:
        overrides = {**self.case.overrides, "seed": self.seed}
        job = {"overrides": overrides, "fleet": self.fleet, "vehicles": self.next_size}
        job |= {"recheck": True} if self.recheck else {}
        return job | ({"exempt": self.exempt} if self.settings.exempt_existing else {})

    def learn(self, outcome: Outcome) -> None:
        if outcome.error is not None:
            self.unfinished = True
            return
        self.exempt = outcome.value.get("exempt", self.exempt)
        # Energy that the batteries began with is there once, and would be missing the next day.
        # Where no limit is reached, it is the strategy's choice to leave vehicles emptier.
        drained = [
            "unmet_energy" if source == "vehicles" else f"unmet_{source}"
            for source, kwh in outcome.value["drained_kwh"].items()
            if kwh > self.drained_kwh.setdefault(source, kwh) + _NOISE_KWH
            and (source != "vehicles" or outcome.value["binding"])
        ]
        failures = [*outcome.value["failures"], *drained]
        kinds = {"unmet_after_end": "unmet_energy"}
        failures = [name for name in failures if kinds.get(name, name) not in self.settings.ignore]
        if not failures:
            self.holds, self.exempt_worst = outcome.job["vehicles"], outcome.value["exempt_worst"]
            return
        self.fails = outcome.job["vehicles"]
        self.cause = outcome.value["broken"] or {
            "failure": failures[0],
            "element": outcome.value["binding"],
        }

    def anew(self) -> "_Search":
        """Return the same search at its beginning, with every run rechecked."""
        return _Search(self.case, self.draw, self.seed, self.fleet, self.settings, recheck=True)

    def row(self) -> dict[str, Any]:
        status = {None: "never_fails", 0: "fails_without_vehicles"}.get(self.fails, "limited")
        found = {"vehicles": max(self.holds, 0), "status": "error" if self.unfinished else status}
        return {"case": self.case.name, "draw": self.draw, "seed": self.seed} | found | self.cause

    def exempted(self) -> Iterator[dict[str, Any]]:
        for limit, worst in zip_longest(self.exempt, self.exempt_worst):
            found = {"steps": len(limit["at"]), "worst_with_vehicles": worst}
            yield {"case": self.case.name, "draw": self.draw} | limit | found


def hosting(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Find how many vehicles the network can supply in each case.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[hosting]`.

    Returns
    -------
    A `Study`. The `status` is `limited` if a larger fleet fails, `fails_without_vehicles`, or
    `never_fails` if `max_vehicles` still pass. It is `error` if a run did not finish, and the
    largest fleet that passed then counts.

    Tables
    ------
    capacity
        One row per case. `vehicles`, `status`, `failure` and `element` are those of the deciding
        draw. `same_element_share`, `fewest`, `median` and `most` cover all draws. `holding_share`
        is the share that passes at this size. `holding_share_low` is its lower bound at 95%
        confidence, which is 0.78 with the defaults.
    curve
        The `holding_share` of each case and fleet size.
    draws
        One row per case and draw: `seed`, `vehicles`, `status`, `failure` and `element`.
    exempted
        One row per case, draw and exempted limit: `kind`, `element`, `name`, `limit`, the number of
        `steps`, the `worst` value without vehicles, and `worst_with_vehicles`.
    runs
        One row per run: `vehicles`, the verdict and every figure.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "hosting", HostingSettings, given)
    fleets = prepare(scenario, settings)
    cases = list(fleets)
    if settings.networks:
        table = written_table(scenario, "hosting", given | {"networks": None})
        return on_networks(scenario, settings, cases, runner or IN_PROCESS, _of_network, table)
    searches = [
        _Search(case, draw + 1, draw_seed(scenario.seed, draw), fleet, settings)
        for case, fleet in fleets.items()
        for draw in range(settings.draws)
    ]
    runs, tally = [], Tally()
    with (runner or IN_PROCESS).session(scenario, [case.scenario for case in cases]) as session:
        while going := [search for search in searches if search.next_size is not None]:
            session.expect("Runs", sum(search.runs_left for search in going))
            outcomes = session.map(_probe, [search.job() for search in going])
            for search, outcome in zip(going, outcomes, strict=True):
                search.learn(outcome)
                tally.add(outcome)
                label = {"case": search.case.name, "draw": search.draw}
                runs.append(label | run_columns(outcome) | {"vehicles": outcome.job["vehicles"]})
            if all(search.next_size is None and not search.recheck for search in searches):
                searches = _confirmed(searches, session)
    draws = pd.DataFrame([search.row() for search in searches])
    by_case = [draws[draws["case"] == case.name] for case in cases]
    capacity = pd.DataFrame([capacity_of(own, settings.holding_share) for own in by_case])
    exempted = pd.DataFrame(
        [row for search in searches for row in search.exempted()],
        columns=["case", "draw", *exemptions.COLUMNS],
    ).astype({"worst_with_vehicles": float})
    sentences = [_sentence(row, settings.draws) for row in capacity.itertuples()]
    summary = {
        "headline": " ".join([*sentences, *other_fleets_in_words(fleets)]),
        "holding_share": settings.holding_share,
        "draws": settings.draws,
        "capacity": dict(zip(capacity["case"], capacity["vehicles"].tolist(), strict=True)),
        **tally.summary(settings, _warnings(settings, exempted)),
    }
    tried = pd.DataFrame(runs)
    tried.insert(2, "vehicles", tried.pop("vehicles"))
    tables = {
        "capacity": capacity,
        "curve": pd.DataFrame([point for own in by_case for point in curve_of(own)]),
        "draws": draws,
        "runs": tried.sort_values(["case", "draw", "vehicles"], ignore_index=True),
    }
    tables |= {"exempted": exempted} if settings.exempt_existing else {}
    return Study.of("hosting", scenario, summary, tables)


def _confirmed(searches: list[_Search], session: Session) -> list[_Search]:
    """Recheck each case's deciding run. Where pandapower disagrees, the case's searches restart."""
    deciding = []
    for case in dict.fromkeys(
        s.case for s in searches if not s.case.scenario.network.is_single_bus
    ):
        own = sorted((s for s in searches if s.case is case), key=lambda search: -search.holds)
        deciding.append(own[deciding_rank(len(own), own[0].settings.holding_share) - 1])
    jobs = [
        search.job() | {"vehicles": max(search.holds, 0), "recheck": True} for search in deciding
    ]
    session.expect("Runs", len(jobs))
    outcomes = zip(deciding, session.map(_probe, jobs), strict=True)
    misread = [search.case for search, run in outcomes if run.value and run.value["is_misread"]]
    return [search.anew() if search.case in misread else search for search in searches]


def _of_network(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    with job["network"].applied(scenario) as own:
        study = hosting(vary(own, {"hosting": job["settings"]}))
    tables = {name: table.to_dict("list") for name, table in study.tables.items()}
    kept = ("warnings", "not_checked", "run_count", "error_count")
    return {key: study.summary[key] for key in kept} | {"tables": tables}


def prepare(scenario: Scenario, settings: HostingSettings) -> dict[Case, int]:
    """Each case, and the position of its fleet that grows."""
    cases = list_cases(scenario, settings, "hosting")
    refuse_too_many(2 * settings.draws * len(cases), "hosting")
    refuse_own_seeds(cases, "hosting")
    list_networks(scenario, settings, cases, "hosting")
    return {case: find_fleet(case.scenario, settings.fleet) for case in cases}


def _probe(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    grown = resized(scenario, job["overrides"], job["fleet"], job["vehicles"])
    results = world.run(grown, recheck="recheck" in job)
    summary: dict[str, Any] = results.summary | {"exempt_worst": []}
    found: dict[str, Any] = {}
    if "exempt" in job:
        found = {} if job["vehicles"] else {"exempt": exemptions.existing(results)}
        summary |= exemptions.beyond(results, found.get("exempt", job["exempt"]))
        summary["verdict"] = "fail" if summary["failures"] else "pass"
    worst = summary["worst_violation"]
    broken = None
    if worst and worst["kind"] in NETWORK_FAILURES:
        broken = {"failure": worst["kind"], "element": worst["element"] or ""}
    drained_kwh = _drained_kwh(results)
    holds = not summary["failures"] and not any(drained_kwh.values())
    binding = "" if holds or broken else _binding_element(grown, results)
    # Every search begins with an empty fleet, whose warnings do not concern the user.
    row: dict[str, Any] = row_of(summary) | ({} if job["vehicles"] else {"warnings": []})
    row["is_misread"] = results.summary["exact"] and results.summary["recheck"] is not None
    row |= found | {"exempt_worst": summary["exempt_worst"]}
    return row | {"broken": broken, "binding": binding, "drained_kwh": drained_kwh}


def _drained_kwh(results: Results) -> dict[str, float]:
    """How much emptier the vehicles end and, by service, the units that no plan could refill."""
    assert results.recording is not None
    history = UnitHistory.of(results.recording)
    lacking_kwh = (-history.stored_change_kwh).clip(0) * bool(results.summary["given_up"])
    services = history.units.each(lambda kind: kind.service or "energy", object)
    drained = {name: float(lacking_kwh[services == name].sum()) for name in ("energy", *SERVICES)}
    vehicles_kwh = 0.0
    if total_kwh := results.summary["drained_kwh"]:
        vehicles_kwh = vehicles_lacking_kwh(results.recording, assess_vehicles(results.recording))
    return drained | {"vehicles": min(max(vehicles_kwh, 0.0), total_kwh)}


def _binding_element(scenario: Scenario, results: Results) -> str:
    """Return the element that is most often at its limit, or else a station that is full.

    A grid-aware strategy violates no limit but leaves energy unmet, and this element is the cause.
    """
    steps, limits = results.table("steps"), scenario.limits
    at_limit: Counter[str] = Counter()
    assert results.recording is not None
    network, (margin_pu, share) = scenario.network, nearest_to_limits(results.recording)
    at_limit.update(network.branch_labels[share.element[share.per_step >= _AT_LIMIT_SHARE]])
    low = margin_pu.element[margin_pu.per_step <= _AT_LIMIT_PU]
    at_limit.update(f"bus {bus}" for bus in network.bus_index[low])
    if limits.max_import_kw > 0:
        full = steps["import_kw"] >= _AT_LIMIT_SHARE * limits.max_import_kw
        at_limit.update(["connection"] * int(full.sum()))
    if limits.per_phase:
        phases = results.table("phases")
        full = phases["current_a"] >= _AT_LIMIT_SHARE * limits.max_current_a
        at_limit.update(["connection"] * phases["time"][full].nunique())
        full = phases["max_unbalance_percent"] >= _AT_LIMIT_SHARE * limits.max_unbalance_percent
        bus = f"bus {results.summary['max_unbalance_bus']}"
        at_limit.update([bus] * phases["time"][full].nunique())
    if at_limit:
        return at_limit.most_common(1)[0][0]
    stations = results.table("stations")
    most_kw = scenario.fleet.station_max_kw
    crowded = (stations["peak_kw"] >= _AT_LIMIT_SHARE * most_kw) | (
        stations["max_waiting_hours"] > 0
    )
    return f"station {stations['station'][crowded].iloc[0]}" if crowded.any() else ""


def _sentence(found: Any, draws: int) -> str:
    cause = failure_in_words(found.failure) if isinstance(found.failure, str) else ""
    if found.element and found.failure not in NETWORK_FAILURES:
        cause += f", with {found.element} at its limit"
    elif found.failure in ("voltage", "loading", "unbalance"):
        cause += f" ({found.element})"
    case, count = f'With "{found.case}"', counted(found.vehicles, "vehicle")
    holding = f"in {round(found.holding_share * draws):,} of {counted(draws, 'draw')}"
    holding += f" ({100 * found.holding_share:.4g}%)"
    return {
        "limited": f"{case} the network can supply {count} {holding}. Beyond that, {cause}.",
        "never_fails": f"{case} {count} still pass {holding}, and the search ends there.",
        "fails_without_vehicles": f"{case} the run fails without any vehicle: {cause}.",
        "error": f"{case} a run did not finish; {count} passed {holding}.",
    }[found.status]


def _warnings(settings: HostingSettings, exempted: pd.DataFrame) -> Iterator[str]:
    if len(exempted):
        limits = (exempted["kind"] + " of " + exempted["element"]).unique()
        yield (
            f"Violated without vehicles, and exempted in those steps: {listed(limits)}. "
            "exempted.csv says how much worse the vehicles make them."
        )
    needed = math.ceil(1 / (1 - settings.holding_share) - 1e-9) if settings.holding_share < 1 else 1
    if settings.draws < needed:
        yield (
            f"A share of {settings.holding_share:g} needs {needed} draws to resolve. With "
            f"{settings.draws}, the capacity is that of the worst draw."
        )
