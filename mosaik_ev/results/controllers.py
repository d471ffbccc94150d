"""The positions of the network's tap changers and switched shunts, and how often they moved."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.network import names_of
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.recording import Recording

_COLUMNS = (
    *("element", "name", "control", "bus", "band_min_pu", "band_max_pu"),
    *("first_position", "min_position", "max_position", "operations", "steps_at_end_stop"),
)


def tap_positions(assessed: Assessment) -> Iterator[pd.DataFrame]:
    scenario = assessed.recording.scenario
    if (found := scenario.network.controllers) is None or not len(found.regulators):
        yield pd.DataFrame({"time": scenario.clock.times[:0]})
        return
    columns = zip(found.regulators.labels, _positions(assessed.recording)[1:].T, strict=True)
    yield pd.DataFrame({"time": scenario.clock.times, **dict(columns)})


def controllers(assessed: Assessment) -> Iterator[pd.DataFrame]:
    network, positions = assessed.recording.scenario.network, _positions(assessed.recording)
    if network.controllers is None:
        yield pd.DataFrame(columns=list(_COLUMNS))
        return
    rows, reached = network.controllers.regulators, positions[1:]
    elements, is_known = zip(rows.table, rows.index, strict=True), rows.controller >= 0
    values = (
        rows.labels,
        [names_of(network.net[table].loc[[index]])[0] for table, index in elements],
        np.select([~is_known, rows.is_continuous], ["other", "continuous"], "discrete"),
        pd.Series(network.bus_index[rows.bus], dtype="Int64").where(is_known),
        *(rows.low_pu, rows.high_pu, positions[0], reached.min(axis=0), reached.max(axis=0)),
        _operations(assessed.recording),
        ((reached <= rows.least) | (reached >= rows.most)).sum(axis=0),
    )
    yield pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))


def controller_summary(recording: Recording) -> dict[str, float]:
    found, operations = recording.scenario.network.controllers, _operations(recording)
    is_shunt = np.zeros(0, dtype=bool) if found is None else found.regulators.table == "shunt"
    return {
        "tap_operations": operations[~is_shunt].sum(),
        "shunt_operations": operations[is_shunt].sum(),
    }


def _positions(recording: Recording) -> Floats:
    """As the run begins, and then in each step."""
    found = recording.scenario.network.controllers
    return recording.positions[:, : 0 if found is None else len(found.regulators)]


def _operations(recording: Recording) -> Floats:
    """The positions that each has moved through between one step's rest and the next."""
    return np.asarray(np.abs(np.diff(_positions(recording), axis=0)).sum(axis=0))
