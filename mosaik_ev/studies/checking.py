"""A scenario's study tables, checked as their studies would check them before the first run."""

from collections.abc import Callable, Iterator
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.settings import FIGURES
from mosaik_ev.studies import (
    compare,
    hosting,
    monte_carlo,
    outages,
    pareto,
    reinforce,
    sweep,
    tariff_design,
)
from mosaik_ev.studies.outage_settings import OutagesSettings
from mosaik_ev.studies.reinforcement.settings import ReinforceSettings
from mosaik_ev.studies.settings import StudySettings, read_settings, written_table
from mosaik_ev.studies.siting.catalogue import Catalogue
from mosaik_ev.studies.siting.settings import PlanSettings


def _prepare_plan(scenario: Scenario, settings: PlanSettings) -> None:
    catalogue = Catalogue.of(scenario, {})
    catalogue.given_plans()
    catalogue.with_one_of_each()


def _prepare_sweep(scenario: Scenario, settings: sweep.SweepSettings) -> None:
    for _ in sweep.prepare(scenario, settings)[2]:
        pass


STUDIES: dict[str, tuple[type[StudySettings], Callable[[Scenario, Any], object]]] = {
    "compare": (compare.CompareSettings, compare.prepare),
    "sweep": (sweep.SweepSettings, _prepare_sweep),
    "monte_carlo": (monte_carlo.MonteCarloSettings, monte_carlo.prepare),
    "pareto": (pareto.ParetoSettings, pareto.prepare),
    "outages": (OutagesSettings, outages.prepare),
    "hosting": (hosting.HostingSettings, hosting.prepare),
    "plan": (PlanSettings, _prepare_plan),
    "reinforce": (ReinforceSettings, reinforce.prepare),
    "tariff_design": (tariff_design.TariffSettings, tariff_design.prepare),
}
"""Each table's keys, and what its study does before any run."""


def check_studies(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Yield each study that has a table, and why it does not fit the scenario; empty if it does.

    A study that does not fit still lets the scenario run. Raises `InputError` for a table that is
    invalid in itself.
    """
    for table, (model, prepare) in STUDIES.items():
        if table in scenario.source.document:
            settings = read_settings(scenario, table, model, _left_to_flags(scenario, table))
            try:
                prepare(scenario, settings)
            except InputError as error:
                yield table, str(error)
            else:
                yield table, ""


def _left_to_flags(scenario: Scenario, table: str) -> dict[str, Any]:
    """Return placeholder objectives for a [pareto] table that leaves them to --objective."""
    written = written_table(scenario, table, {})
    if table != "pareto" or "objectives" in written:
        return {}
    weights, first = (written.get(key) for key in ("weights", "first"))
    # Emissions would ask for factors that the objectives of the flags may not need.
    taken = ["emissions", *(first if isinstance(first, list) else ())]
    free = [name for name in FIGURES if name not in taken]
    return {"objectives": free[: 3 if isinstance(weights, list) and len(weights) == 3 else 2]}
