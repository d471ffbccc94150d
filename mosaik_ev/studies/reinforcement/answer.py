"""The reinforcement of one network under one case, as the rows of the study's tables."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.network import Network
from mosaik_ev.results import RunTables
from mosaik_ev.results.assess import assess
from mosaik_ev.results.files import as_json
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import checked, dotted, row_of
from mosaik_ev.studies.reinforcement.building import build
from mosaik_ev.studies.reinforcement.catalogue import Catalogue
from mosaik_ev.studies.reinforcement.inverters import inverter_sites
from mosaik_ev.studies.reinforcement.search import Found, Search
from mosaik_ev.studies.reinforcement.settings import ReinforceSettings
from mosaik_ev.studies.reinforcement.sites import Sites, line_sites, switched, transformer_sites

NETWORK_TABLES = ("buses", "branches")

_FIXED_KEYS = (
    "grid.network",
    "grid.tap_positions",
    "grid.controllers",
    "grid.tap_controller",
    "currency",
)


def stages_of(scenario: Scenario, settings: ReinforceSettings) -> dict[str, Scenario]:
    """Return the scenario in each growth stage. A stage keeps the changes of those before it."""
    if scenario.network.is_single_bus:
        raise InputError("[reinforce] needs a network to reinforce. Set grid.network.")
    stages = {}
    for name, changes in settings.stages.items():
        changes = dotted(changes, scenario.source.document)
        if fixed := [key for key in changes if key.startswith(_FIXED_KEYS) or key == "grid"]:
            raise InputError(
                f"[reinforce] stage {name!r} sets {fixed[0]}, but all stages share one network "
                "and one currency. Set it in the scenario or in a variant."
            )
        stages[name] = scenario = checked(scenario, changes, f"[reinforce] stage {name!r}")
    return stages or {"": scenario}


def sites_of(scenario: Scenario, settings: ReinforceSettings) -> Sites:
    if scenario.source.document["grid"].get("controllers") is False:
        kinds = [kind for kind in settings.measures if kind != "regulated_transformer"]
        settings = settings.model_copy(update={"measures": kinds})
    network = scenario.network.whole
    catalogue = Catalogue.of(settings, network)
    return Sites(
        [
            *line_sites(network, catalogue, settings.max_parallel, switched(scenario, "line")),
            *transformer_sites(
                network, catalogue, settings, _controlled(scenario), switched(scenario, "trafo")
            ),
            *inverter_sites(scenario, settings),
        ]
    )


def reinforce_case(scenario: Scenario, settings: ReinforceSettings) -> dict[str, Any]:
    """Search for the measures, and return the stages' rows, the measures and the network's JSON."""
    import pandapower

    stages = stages_of(scenario, settings)
    scenarios = list(stages.values())
    sites = sites_of(scenarios[-1], settings)
    arguments = scenarios, sites, _controlled(scenarios[-1]), settings.max_trials
    search, bare = Search(*arguments), Search(*arguments, has_vehicles=False)
    found = anyway = search.by_stage()
    if found[-1].cost > 0 and any(len(each.fleet.sessions) for each in scenarios):
        anyway = bare.by_stage()
    built = build(scenarios[-1], sites, found[-1].choice)
    # Unlike the search's trials, these runs are checked against pandapower.
    runs = [assess(each.trials[-1].recording) for each in found]
    if any(name.endswith("after_end") for run in runs for name in run.summary["failures"]):
        raise InputError(
            "[reinforce] sessions that the horizon's end cuts fail later, where no measure is "
            "sized. Lengthen time.hours until they have left, or set time.cyclic = true."
        )
    rows = [_row(*stage) for stage in zip(stages, found, anyway, runs, strict=True)]
    if found[-1].failures:
        rows[-1]["warnings"] += _without_options(scenarios[-1].network, sites, found[-1])
    return {
        "stages": rows,
        "measures": list(_measures(sites, dict(zip(stages, found, strict=True)))),
        "tables": {name: as_json(runs[-1].table(name).to_dict("list")) for name in NETWORK_TABLES},
        "network": pandapower.to_json(built.net),
        "overrides": built.overrides,
        "runs": len(search.trials) + len(bare.trials),
    }


def _controlled(scenario: Scenario) -> set[int]:
    """Return the transformers whose taps a controller moves."""
    controllers = scenario.network.controllers
    labels = [label.split() for label in controllers.regulators.labels] if controllers else []
    return {int(index) for table, index in labels if table == "trafo"}


def _row(stage: str, found: Found, anyway: Found, run: RunTables) -> dict[str, Any]:
    trial, summary = found.trials[-1], run.summary
    unmended = summary["findings"] if summary["failures"] else []
    if trial.shortage.total_kwh and not unmended:
        unmended = summary["given_up"]
    return row_of(summary) | {
        "stage": stage,
        "cost": found.cost,
        "cost_without_vehicles": min(anyway.cost, found.cost),
        "hours": trial.recording.scenario.clock.hours,
        "unmended": " ".join(unmended),
        "is_cut_short": found.is_cut_short,
    }


def _measures(sites: Sites, stages: Mapping[str, Found]) -> Iterator[dict[str, Any]]:
    """Yield a row for each measure, in the stage that first needs it."""
    earlier: Counter[Any] = Counter()
    for stage, found in stages.items():
        needed = Counter(
            (site, measure)
            for site, option in sites.taken(found.choice)
            for measure in option.measures
        )
        for site, measure in (needed - earlier).elements():
            yield {
                "stage": stage,
                "element": site.label,
                "name": site.name,
                "measure": measure.measure,
                "std_type": measure.std_type,
                "length_km": site.length_km,
                "setting": np.nan if measure.setting is None else measure.setting,
                "cost": measure.cost,
                "cost_source": "default" if measure.is_default_cost else "given",
                "table": site.table,
                "index": site.index,
            }
        earlier = needed


def _without_options(network: Network, sites: Sites, found: Found) -> Sequence[str]:
    built = {site.label for site in sites.sites if any(o.equipment for o in site.options)}
    overloaded = sorted({element for _, kind, element in found.failures if kind == "loading"})
    if not (lacking := [label for label in overloaded if label not in built]):
        return []
    return [f"The catalogue has nothing that fits {listed(lacking)} of {network.name}."]
