"""What each strategy needs to be built, where, and beside what it costs to run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.layout import Sketch
from mosaik_ev.report.page import Block, Chart, Lookup, Section, Table
from mosaik_ev.report.plots import Plot, RowPlot
from mosaik_ev.report.quantities import LOADING, Quantity
from mosaik_ev.report.run.view import labels_of, with_values
from mosaik_ev.report.studies.view import StudyView, by_network, first_cases, verdicts
from mosaik_ev.results.headline import NEGLIGIBLE_KWH

_KEYS = ["network", "case"]
_COSTS = [
    "cost",
    "cost_without_vehicles",
    "annuity",
    "annuity_in_horizon",
    "cost_adjusted",
    "cost_total",
]
_OF_RUN = ["losses_kwh", "dimmed_hours", "curtailed_kwh", "ev_unmet_kwh"]
_MOST_DRAWINGS = 8
_MOST_DRAWN_BUSES = 30_000  # in all drawings


def reinforce(study: StudyView) -> Iterator[Section]:
    rows, measures = study.tables["reinforcement"], study.tables["measures"]
    measures = measures.assign(
        label=labels_of(measures),
        measure=measures["measure"].astype(object).str.replace("_", " "),
    )
    last = rows.drop_duplicates(_KEYS, keep="last")
    is_list, is_staged = rows["network"].nunique() > 1, bool((rows["stage"] != "").any())
    labels = [*["network"] * is_list, "case", *["stage"] * is_staged]
    unmended = rows[(rows["unmended"] != "") | (rows["error"] != "")]
    unmended = unmended.assign(why=unmended["unmended"] + unmended["error"])[[*labels, "why"]]
    yield Section("Costs", [*_costs(study, last), Table("Violations that remain", unmended)])
    if is_staged:
        yield Section("Growth stages", list(_stages(study, rows)))
    if is_list:
        yield Section("Networks", list(_networks(study, last, measures)))
    if len(measures):
        blocks: list[Block] = list(_drawings(study, measures))
        if not is_list:
            frame = _measure_columns(measures, labels)
            blocks.append(Table("What to build", frame, most_rows=1000, folded=len(frame) > 12))
        yield Section("Measures", blocks)


def _totals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Sums over the networks that finished. A figure that one of them lacks is unknown."""
    done = rows[rows["verdict"] != "error"]
    figures = done[["measures", *_COSTS, *_OF_RUN]].astype(float)
    totals = figures.groupby([done[key] for key in keys], sort=False).agg(
        lambda values: values.sum(skipna=False)
    )
    verdict = verdicts(done).groupby([done[key] for key in keys], sort=False).first()
    totals = totals.assign(verdict=verdict).reset_index()
    if (networks := rows["network"].nunique()) > 1:
        counts = done.assign(fails=done["verdict"] == "fail").groupby(keys, sort=False)["fails"]
        totals["verdict"] = [
            (f"fail in {fails:,} of {networks:,}" if fails else "pass")
            + f"; {networks - size:,} unfinished" * (size < networks)
            for fails, size in zip(counts.sum().tolist(), counts.size().tolist(), strict=True)
        ]
    return totals


def _costs(study: StudyView, last: pd.DataFrame) -> Iterator[Block]:
    totals, money = _totals(last, ["case"]), study.quantity("cost")
    if totals.empty:
        return
    styles, note = first_cases(totals["case"])
    shown = totals.head(len(styles))
    note += "Summed over the networks. " * (last["network"].nunique() > 1)
    note += "In the last growth stage. " * bool((last["stage"] != "").any())
    stars = np.where(shown["verdict"] == "pass", "", "*")
    note += "A case with * fails or is unfinished; see the table. " * any(stars)

    def stacked(label: str, parts: dict[str, tuple[pd.Series, str]]) -> RowPlot:
        plot = RowPlot(replace(money, label=label), shown["case"])
        plot.layout["height"] += 30  # for the legend
        whole = pd.concat([values for values, _ in parts.values()], axis=1).sum(
            axis=1, skipna=False
        )
        texts = [money.text(total) + star for total, star in zip(whole, stars, strict=True)]
        for number, (name, (values, colour)) in enumerate(parts.items(), start=1):
            plot.bars(name, values, colour, texts if number == len(parts) else ())
        return plot

    anyway = shown["cost_without_vehicles"]
    parts = {"Needed without vehicles": (anyway, palette.LOAD)} if anyway.any() else {}
    parts["For the vehicles"] = shown["cost"] - anyway, palette.VEHICLES
    if shown["cost"].any():
        yield Chart("investment", "Investment", stacked("Investment", parts).figure(), note)
    parts = {
        "Operation, adjusted": (shown["cost_adjusted"], palette.GRID),
        "The investment's annuity": (shown["annuity_in_horizon"], palette.LOSSES),
    }
    plot = stacked("Cost over the horizon", parts)
    note += "The annuity is the horizon's share of a year's."
    yield Chart("cost", "Operation and investment over the horizon", plot.figure(), note)
    note = "The annuity is per year. The figures after it are for the horizon. "
    note += "The total cost is what is paid for operation."
    if ((totals["verdict"] == "pass") & (totals["ev_unmet_kwh"] >= NEGLIGIBLE_KWH)).any():
        note += " Where a case passes, its unmet energy is what even full power cannot charge."
    yield Table("Investment and operation", _figure_columns(totals, ["case"]), note)


def _figure_columns(rows: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    frame = rows[[*labels, "verdict", "measures", *_COSTS, *with_values(rows, _OF_RUN)]]
    return frame.rename(columns={"cost": "cost_investment"})


def _measure_columns(measures: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    frame = measures.assign(element=measures["label"])
    optional = [key for key in ("length_km", "setting") if frame[key].notna().any()]
    return frame[[*labels, "element", "measure", "std_type", *optional, "cost", "cost_source"]]


def _stages(study: StudyView, rows: pd.DataFrame) -> Iterator[Block]:
    totals = _totals(rows, ["case", "stage"])
    stages, (styles, note) = pd.Index(totals["stage"].unique()), first_cases(totals["case"])
    plot = Plot(Quantity("Stage"), study.quantity("cost_investment"), height=280)
    plot.name_places(stages.tolist())
    for case, style in styles.items():
        own = totals[totals["case"] == case]
        plot.line(case, stages.get_indexer(own["stage"]), own["cost"], style)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    yield Chart("stages", "All that is built by each stage", plot.figure(), note)
    yield Table("Each stage", _figure_columns(totals, ["case", "stage"]))


def _networks(study: StudyView, last: pd.DataFrame, measures: pd.DataFrame) -> Iterator[Block]:
    ranked = last.sort_values(
        "cost", ascending=False, kind="stable", key=lambda cost: cost.round(6)
    )
    plot, note = by_network(ranked, "cost", study.quantity("cost_investment"), last["case"])
    yield Chart("networks", "The networks that cost most", plot.figure(), note)
    frame = _figure_columns(ranked.assign(verdict=verdicts(ranked.drop(columns="error"))), _KEYS)
    own = measures.merge(last[_KEYS].reset_index(names="row"), on=_KEYS).set_index("row")
    labels = ["case", *["stage"] * bool((own["stage"] != "").any())]
    details = Table("What to build", _measure_columns(own, labels)) if len(own) else None
    yield Lookup(
        "networks", "Look up a network", frame, None, "The most costly come first.", details
    )


def _drawings(study: StudyView, measures: pd.DataFrame) -> Iterator[Block]:
    costs = measures.groupby(_KEYS, sort=False)["cost"].sum().round(6)
    is_list = study.tables["reinforcement"]["network"].nunique() > 1
    order = costs.sort_values(ascending=False, kind="stable") if is_list else costs
    by = "stage" if (measures["stage"] != "").any() else "measure"
    styles, drawn, buses_drawn = palette.case_styles(measures[by]), 0, 0
    for network, case in order.index[:_MOST_DRAWINGS]:
        buses, branches, own = (
            table[(table["network"] == network) & (table["case"] == case)]
            for table in (study.tables["buses"], study.tables["branches"], measures)
        )
        if drawn and buses_drawn + len(buses) > _MOST_DRAWN_BUSES:
            break
        drawn, buses_drawn, sketch = drawn + 1, buses_drawn + len(buses), Sketch(buses, branches)
        percent = branches.set_index("element")["max_loading_percent"]
        for name, rows in own.groupby(by, sort=False):
            hovers = {
                str(element): _hover(study, taken, percent.get(element))
                for element, taken in rows.groupby("element", sort=False)
            }
            title = f"Stage {name}" if by == "stage" else str(name).capitalize()
            sketch.mark(title, styles[str(name)], hovers)
        note = sketch.scale_note + "Point at a mark for its measures. "
        note += "Volt-var control has no single location, and is not drawn." * bool(
            (~own["element"].isin(percent.index)).any()
        )
        title = f"{network}, {case}" if is_list else case
        yield Chart(f"measures_{drawn}", f"Measures: {title}", sketch.figure(), note)
    if drawn < len(costs):
        yield f"{drawn} of the {len(costs):,} sets of measures are drawn."


def _hover(study: StudyView, taken: pd.DataFrame, percent: float | None) -> list[str]:
    """For the measures of one kind or stage on one branch."""
    lines = [taken["label"].iloc[0], *(f"Stage {stage}" for stage in taken["stage"][:1] if stage)]
    for (measure, std_type), same in taken.groupby(["measure", "std_type"], sort=False):
        setting = f", set to {same['setting'].iloc[0]:g}" * bool(same["setting"].notna().any())
        cost = study.quantity("cost").with_unit(same["cost"].sum())
        lines += [f"{len(same)} \N{MULTIPLICATION SIGN} {measure}{setting}", str(std_type), cost]
    if pd.notna(percent):
        lines.append(f"Highest loading once all is built: {LOADING.with_unit(percent)}")
    return list(filter(None, lines))
