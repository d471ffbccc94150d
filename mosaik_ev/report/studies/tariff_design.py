"""The periods of a tariff, over the net load that they were drawn from."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Section, Table
from mosaik_ev.report.quantities import price, quantity
from mosaik_ev.report.studies.view import StudyView
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline

_SHADES = {"valley": palette.LOAD, "flat": palette.FAINT, "peak": palette.LOSSES}


def tariff_design(study: StudyView) -> Iterator[Section]:
    steps = study.tables["steps"]
    timeline = Timeline.of(steps["time"])
    plot = TimePlot(timeline, quantity("net_load_kw"))
    for period, colour in _SHADES.items():
        plot.stack(period.capitalize(), steps["net_load_kw"] * (steps["period"] == period), colour)
    if timeline.is_thinned:
        plot.band("Net load", steps["net_load_kw"], steps["net_load_kw"], palette.LOSSES)
    plot.panel(price(study.currency))
    plot.series("Price", steps["price"], palette.PRICE)
    note = timeline.note("the mean, with bands out to the extremes")
    blocks: list[Block] = [
        Chart("tariff", "Net load by period, and the price", plot.figure(), note),
        Table("Periods", study.tables["periods"], "tariff.toml holds them as a scenario's price."),
    ]
    yield Section("Tariff", blocks)
