"""The kinds of island support that a table holds, whichever those are."""

from collections.abc import Iterable, Iterator

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.quantities import quantity
from mosaik_ev.report.time_plot import TimePlot

_LOOKS = {  # the name, the colour, and whether it is hatched
    "renewable": ("Renewables", palette.RENEWABLES, False),
    "generator": ("Generators", palette.GENERATORS, False),
    "storage": ("Storage discharging", palette.STORAGE, False),
    "ev_discharge": ("Vehicles discharging", palette.VEHICLES, False),
    "ev_delay": ("Charging delayed", palette.VEHICLES, True),
}


def support_keys(names: Iterable[str]) -> Iterator[str]:
    return (name for name in names if name.startswith("support_"))


def stack_support(plot: TimePlot, table: pd.DataFrame) -> None:
    """Stack every column `support_KIND_UNIT`. A kind with no look of its own gets a plain one."""
    for column in support_keys(table):
        kind = column.removeprefix("support_").rpartition("_")[0]
        name, colour, hatched = _LOOKS.get(kind, (quantity(kind).label, palette.OTHER, False))
        plot.stack(name, table[column], colour, hatched=hatched)
