"""How many vehicles the network takes, and what gives out first."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report.page import Block, Chart, Lookup, Section, Table
from mosaik_ev.report.plots import Plot, RowPlot
from mosaik_ev.report.quantities import Quantity
from mosaik_ev.report.studies.view import StudyView, by_network, first_cases

_STATUS = {
    "limited": "",
    "never_fails": " or more",
    "fails_without_vehicles": ", fails without any",
    "error": " or more, unfinished",
}


def hosting(study: StudyView) -> Iterator[Section]:
    yield _networks(study) if "network" in study.tables["capacity"] else _capacity(study)
    if len(exempted := study.tables.get("exempted", pd.DataFrame())):
        note = "These violations occur without vehicles, and do not count in those steps."
        yield Section("Exempted", [Table("Existing violations", exempted, note)])


def _networks(study: StudyView) -> Section:
    capacity = study.tables["capacity"]
    ranked = capacity.sort_values("vehicles", kind="stable")
    plot, note = by_network(ranked, "vehicles", Quantity("Vehicles"), capacity["case"])
    if ranked["status"].isin(["never_fails", "error"])[ranked["vehicles"].notna()].any():
        note += " Where the search ended before a failure, more may fit."
    columns = ["network", "case", "vehicles", "status", "failure", "element"]
    frame = ranked[columns + ["error"] * bool((ranked["error"] != "").any())].assign(
        **{key: ranked[key].str.replace("_", " ") for key in ("status", "failure")}
    )
    blocks: list[Block] = [
        Chart("networks", "The networks that take the fewest vehicles", plot.figure(), note),
        Lookup("networks", "Look up a network", frame, None, "The weakest come first."),
    ]
    return Section("Capacity", blocks)


def _capacity(study: StudyView) -> Section:
    capacity, curve = study.tables["capacity"], study.tables["curve"]
    styles, note = first_cases(capacity["case"])
    percent, shown = 100 * study.summary["holding_share"], capacity.head(len(styles))
    bars = RowPlot(Quantity("Vehicles"), shown["case"])
    texts = [f"{row.vehicles:,}{_STATUS[row.status]}" for row in shown.itertuples()]
    bars.bars("", shown["vehicles"], [style.colour for style in styles.values()], texts)
    curves = Plot(bars.x, Quantity("Draws that pass", "%", 1))
    for case, style in styles.items():
        own = curve[curve["case"] == case]
        curves.line(case, own["vehicles"], 100 * own["holding_share"], style)
    curves.limit("Required share", percent)
    frame = capacity[
        ["case", "vehicles", "holding_share", "failure", "element", "fewest", "median", "most"]
    ].assign(failure=capacity["failure"].str.replace("_", " "))
    spread = f"Fewest, median and most are over the {study.summary['draws']:,} random fleets."
    blocks: list[Block] = [
        Chart("capacity", f"Hosting capacity in {percent:g}% of the draws", bars.figure(), note),
        Table("The first limit reached", frame, spread),
        Chart("curve", "Share of the random fleets that pass", curves.figure(), note),
    ]
    return Section("Capacity", blocks)
