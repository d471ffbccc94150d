"""What each strategy needs to be built, beside what it costs to run."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report.page import Block, Section, Table
from mosaik_ev.report.studies.view import StudyView, verdicts

_FIGURES = (
    *("measures", "cost", "cost_without_vehicles", "annuity", "annuity_in_horizon"),
    *("cost_adjusted", "losses_kwh", "dimmed_hours", "curtailed_kwh"),
)
_MEASURE = ("element", "name", "measure", "std_type", "length_km", "setting", "cost", "cost_source")


def reinforce(study: StudyView) -> Iterator[Section]:
    rows, measures = study.tables["reinforcement"], study.tables["measures"]
    labels = [
        key for key in ("network", "case", "stage") if key == "case" or rows[key].nunique() > 1
    ]
    note = "The cost is the investment, and the annuity is per year. The rest is for the horizon."
    frame = rows.assign(verdict=verdicts(rows))[[*labels, "verdict", *_FIGURES]]
    blocks: list[Block] = [Table("Investment and operation", frame, note)]
    if len(unmended := rows[rows["unmended"] != ""]):
        blocks.append(Table("What no measure mends", unmended[[*labels, "unmended"]]))
    yield Section("Reinforcement", blocks)
    if len(measures):
        named: pd.DataFrame = measures.assign(measure=measures["measure"].str.replace("_", " "))
        yield Section("Measures", [Table("What to build", named[[*labels, *_MEASURE]])])
