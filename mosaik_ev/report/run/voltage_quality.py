"""Each bus against EN 50160."""

from collections.abc import Iterator

from mosaik_ev.core.listing import counted
from mosaik_ev.report.page import Block, Table
from mosaik_ev.report.run.view import Run, labels_of

_MOST_ROWS = 10
_RULE = (
    "Up to 1 kV, 95% of a week's 10-minute means must be within 10% of the nominal voltage, and "
    "all from 0.85 to 1.10 pu. Up to 36 kV, 99% must be within 10% on each side, and all from "
    "0.85 to 1.15 pu."
)


def voltage_quality(run: Run) -> Iterator[Block]:
    weeks = run.table_if_written("voltage_quality")
    if weeks.empty:
        return
    yield _sentence(run, weeks["bus"].nunique())
    ranked = weeks.assign(
        order=weeks["verdict"].map({"fail": 0, "": 1, "pass": 2}),
        margin_pu=-(weeks[["vm_min_pu", "vm_max_pu"]] - 1).abs().max(axis=1),
    )
    keys = ["order", "within_percent", "unbalance_within_percent", "margin_pu"]
    worst = weeks.loc[ranked[keys].round(6).sort_values(keys, kind="stable").index]
    worst = worst.drop_duplicates("bus").rename(columns={"time": "week_from"})
    elements = "bus " + worst["bus"].astype(str)
    columns = ["bus", "verdict", "week_from", "within_percent", "vm_min_pu", "vm_max_pu"]
    frame = worst.assign(
        bus=labels_of(worst.assign(element=elements, name=worst["bus_name"])),
        verdict=worst["verdict"].replace("", "unknown"),
    )[columns + ["unbalance_within_percent"] * run.is_per_phase]
    note = _RULE + " In 95%, the unbalance must be at most 2%." * run.is_per_phase
    title = "Each bus in its worst week, the worst first"
    yield Table(title, frame, note, _MOST_ROWS, links=run.links(elements))


def _sentence(run: Run, assessed: int) -> str:
    verdict, buses = run.summary["en_50160"], counted(assessed, "bus")
    if verdict is None:
        return "Whether EN 50160 is met is unknown, because some steps have no voltage."
    text = f"EN 50160 is met at all of the {buses} assessed."
    if verdict == "fail":
        failing = run.summary["en_50160_failing_buses"]
        text = f"EN 50160 is not met at {failing:,} of the {buses} assessed."
    if run.summary["en_50160_indicative"]:
        text += " This is indicative, because steps longer than 10 minutes hide short dips."
    return text + " It does not enter the verdict."
