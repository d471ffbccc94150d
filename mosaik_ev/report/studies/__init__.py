"""The report of a study. Each kind is a function of the study, listed in `KINDS`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mosaik_ev.core.listing import counted
from mosaik_ev.report.page import Page, Remarks, Section
from mosaik_ev.report.provenance import files_table, settings_table, versions_table
from mosaik_ev.report.studies.compare import compare
from mosaik_ev.report.studies.hosting import hosting
from mosaik_ev.report.studies.monte_carlo import monte_carlo
from mosaik_ev.report.studies.outages import outages
from mosaik_ev.report.studies.pareto import pareto
from mosaik_ev.report.studies.plan import plan
from mosaik_ev.report.studies.reinforce import reinforce
from mosaik_ev.report.studies.reproduce import reproduce
from mosaik_ev.report.studies.sweep import sweep
from mosaik_ev.report.studies.tariff_design import tariff_design
from mosaik_ev.report.studies.view import StudyView
from mosaik_ev.results import RunTables
from mosaik_ev.results.headline import overrides_in_words

KINDS: dict[str, tuple[str, Callable[[StudyView], Iterable[Section]]]] = {
    "compare": ("Comparison", compare),
    "sweep": ("Sweep", sweep),
    "monte_carlo": ("Monte Carlo study", monte_carlo),
    "pareto": ("Pareto front", pareto),
    "outages": ("Outage study", outages),
    "hosting": ("Hosting capacity", hosting),
    "plan": ("Siting and sizing", plan),
    "reinforce": ("Reinforcement", reinforce),
    "tariff_design": ("Tariff design", tariff_design),
    "reproduce": ("Published study", reproduce),
}
"""The title and the sections of each kind."""


def describe_study(
    summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], runs: Mapping[str, RunTables]
) -> Page:
    study = StudyView(summary, tables, runs)
    title, sections = KINDS[summary["study"]]
    size = [counted(summary["run_count"], "run")] if summary.get("run_count") else []
    if summary.get("evaluations"):  # a run is then a whole batch of plans
        size = [f"{counted(summary['evaluations'], 'plan')} scored"]
    settings = settings_table("Settings", summary["settings"])
    inputs = [
        replace(settings, folded=len(settings.frame) > 12),
        settings_table("Scenario", summary.get("scenario", {})),  # stored studies may lack it
        files_table(summary["input_hashes"]),
        versions_table(summary["versions"]),
    ]
    return Page(
        title=summary["name"],
        subtitle=" · ".join([title, *size, f"seed {summary['seed']}"]),
        answer=summary["headline"],
        opening=[
            Remarks("Overrides", overrides_in_words(summary.get("overrides", {}))),
            Remarks("Warnings", summary["warnings"]),
            Remarks("Not checked", summary["not_checked"]),
        ],
        sections=[*sections(study), Section("Inputs", inputs)],
        currency=study.currency,
    )
