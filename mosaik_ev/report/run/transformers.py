"""Each transformer's hot spot and loss of life."""

from collections.abc import Iterator

from mosaik_ev.report.page import Block, Fact, Facts, Table
from mosaik_ev.report.quantities import duration
from mosaik_ev.report.run.view import Run, labels_of

_MOST_ROWS = 12
_COLUMNS = ["hot_spot_celsius", "time", "ageing_hours", "ageing_rate", "rated_kva", "cooling"]
_METHOD = (
    "By IEC 60076-7, for oil-immersed transformers with typical constants. The insulation ages at "
    "its normal rate at 98 °C, and twice as fast for each 6 K more. These figures do not enter the "
    "verdict."
)


def transformers(run: Run) -> Iterator[Block]:
    summary = run.summary
    if summary.get("transformer_hot_spot_celsius") is None:
        return
    horizon = duration(summary["steps"] * summary["step_minutes"])
    details = {
        "transformer_hot_spot_celsius": summary["transformer_hot_spot_element"],
        "transformer_ageing_hours": f"{summary['transformer_ageing_element']}, in {horizon}",
    }
    yield Facts([Fact(key, summary[key], detail) for key, detail in details.items()])
    table = run.table("transformers").sort_values(
        "hot_spot_celsius", ascending=False, kind="stable", key=lambda celsius: celsius.round(6)
    )
    frame = table.assign(transformer=labels_of(table))[["transformer", *_COLUMNS]]
    frame = frame.rename(columns={"time": "hottest_at"})
    links = run.links(table["element"])
    yield Table("Hot spot and ageing, the hottest first", frame, _METHOD, _MOST_ROWS, links=links)
