"""Each phase of a run whose power flow was solved per phase."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Fact, Facts, Remarks, Table
from mosaik_ev.report.quantities import CURRENT, UNBALANCE, Quantity, quantity
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Statistic
from mosaik_ev.results.headline import RATED_PERCENT

_DASHES = ("solid", "dash", "dot")
_WORST_PHASE = (
    "The verdict, and the voltages and loadings in the other sections, are those of the worst "
    'phase. Look up a bus or a branch under "Network" to see each of its phases.'
)
_BALANCED = (
    "The verdict and the key figures are those of the worst phase. The charts and tables of the "
    "other sections are those of the balanced power flow."
)


def phases(run: Run) -> Iterator[Block]:
    table = run.table("phases")
    if table.empty:
        return
    if most_a := run.limits.get("max_current_a"):
        plot = _each_phase(run, CURRENT, "current_a", "highest", most_a)
        note = run.timeline.note("the highest")
        yield Chart("phase_current_a", "Current at the connection", plot.figure(), note)
    if table["vm_min_pu"].isna().all():
        return
    yield _WORST_PHASE if run.has_phase_curves else _BALANCED
    if run.summary["max_unbalance_percent"] is not None:
        where = (
            f"bus {run.summary['max_unbalance_bus']}, {run.when(run.summary['max_unbalance_time'])}"
        )
        failed = "unbalance" in run.summary["failures"]
        yield Facts(
            [Fact("max_unbalance_percent", run.summary["max_unbalance_percent"], where, failed)]
        )
    each, timeline = table.groupby("phase"), run.timeline
    worst = each.agg({"vm_min_pu": "min", "vm_max_pu": "max", "max_loading_percent": "max"})
    worst["Vehicles' peak (kW)"] = each["ev_kw"].max().round(1)
    yield Table("The extremes of each phase", worst.reset_index())
    yield _chart(run, "vm_min_pu", "lowest")
    if table["max_loading_percent"].max() >= RATED_PERCENT:
        yield _chart(run, "max_loading_percent", "highest")

    plot = run.flow_plot(UNBALANCE, height=240)
    percent = table["max_unbalance_percent"].to_numpy()[::3]
    plot.steps("Highest of all buses", percent, palette.VOLTAGE, kept="highest")
    plot.limit("Limit", run.limits["max_unbalance_percent"] or 0.0)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = f"Negative- over positive-sequence voltage. {timeline.note('the highest')}"
    yield Chart("unbalance", "Voltage unbalance", plot.figure(), note.strip())
    yield Remarks("Assumed for the power flow per phase", run.summary.get("assumptions") or ())


def _each_phase(run: Run, y: Quantity, column: str, kept: Statistic, limit: float) -> TimePlot:
    plot = run.flow_plot(y, height=260)
    for (phase, rows), dash in zip(run.table("phases").groupby("phase"), _DASHES, strict=True):
        plot.steps(str(phase), rows[column], palette.PHASES[str(phase)].colour, dash, kept=kept)
    plot.limit("Limit", limit)
    return plot


def _chart(run: Run, column: str, kept: Statistic) -> Chart:
    plot = _each_phase(run, quantity(column), column, kept, run.limits[column] or 0.0)
    note = run.timeline.note(f"the {kept}")
    if column in run.results.inputs["limits"].get("varying", ()):
        note = f"Some elements have a tighter limit than the one drawn. {note}"
    return Chart(f"phase_{column}", f"{plot.y.label} of each phase", plot.figure(), note)
