"""The hosting capacities of a list of networks. Each network's whole study is one job."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mosaik_ev.core.listing import counted
from mosaik_ev.results.files import joined
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import Case, Tally
from mosaik_ev.studies.jobs import Outcome, Task
from mosaik_ev.studies.networks import NetworksSettings, list_networks, with_sources
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import Runner


def on_networks(
    scenario: Scenario,
    settings: NetworksSettings,
    cases: list[Case],
    runner: Runner,
    task: Task,
    table: Mapping[str, Any],
) -> Study:
    """Do `task` for every network with the keys of `table`, and join the tables that it returns."""
    networks = list_networks(scenario, settings, cases, "hosting")
    jobs = ({"network": network.packed(), "settings": table} for network in networks)
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    tally, runs, hashes = Tally(), 0, {}
    with runner.session(scenario, [case.scenario for case in cases]) as session:
        outcomes = session.map(task, jobs, "Networks", len(networks))
        for network, outcome in zip(networks, outcomes, strict=True):
            if sha256 := outcome.job["network"].sha256:
                hashes[network.name] = sha256
            if outcome.error is None:
                runs, tables = runs + outcome.value["run_count"], outcome.value["tables"]
                tally.add(outcome)
                if outcome.value["error_count"]:
                    error = outcome.value["warnings"][0].partition(Tally.THE_FIRST)[2]
                    tally.add_error(f"{network.name}: {error}")
            else:
                tally.add(Outcome(None, error=f"{network.name}: {outcome.error}"))
                names = [case.name for case in cases]
                failed = {"vehicles": None, "status": "error", "failure": "", "element": ""}
                tables = {"capacity": {"case": names, **failed}}
            tables["capacity"]["error"] = outcome.error or ""
            for name, columns in tables.items():
                parts[name].append(pd.DataFrame({"network": network.name} | columns))
    whole = {name: joined(own) for name, own in parts.items()}
    capacity = whole["capacity"] = whole["capacity"].astype({"vehicles": "Int64"})
    by_case = {case.name: capacity[capacity["case"] == case.name] for case in cases}
    values = settings.model_dump()
    summary = {
        "headline": " ".join(_sentence(case, rows) for case, rows in by_case.items()),
        **{key: values[key] for key in ("holding_share", "draws")},
        "capacity": {case: int(rows["vehicles"].sum()) for case, rows in by_case.items()},
        "network_hashes": hashes,
        **tally.summary(with_sources(settings, networks)),
        "run_count": runs,
    }
    return Study.of("hosting", scenario, summary, whole)


def _sentence(case: str, rows: pd.DataFrame) -> str:
    done, status = rows[rows["vehicles"].notna()], rows["status"].value_counts()
    if done.empty:
        return f'With "{case}" no network finished.'
    weakest = done.loc[done["vehicles"].idxmin()]
    text = (
        f'With "{case}", {counted(int(done["vehicles"].sum()), "vehicle")} fit in '
        f"{counted(len(done), 'network')}. The fewest are {weakest['vehicles']:,}, in "
        f"{weakest['network']}."
    )
    for name, words in (
        ("fails_without_vehicles", "Failing without any vehicle"),
        ("never_fails", "Still passing at max_vehicles"),
        ("error", "Not finished"),
    ):
        text += f" {words}: {counted(status[name], 'network')}." if name in status else ""
    return text
