"""The table of violations: when, where, what, and by how much."""

from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.grid.limits import FAILS_AS, PHASE_NAMES, Violations
from mosaik_ev.results.network import NetworkFigures
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.reserve import Reserve
from mosaik_ev.scenario.model import Scenario

_COLUMNS = {
    "step": np.int64,
    "kind": object,
    "element": object,
    "name": object,
    "value": float,
    "limit": float,
    "unit": object,
    "phase": object,
}


def list_violations(
    recording: Recording, figures: NetworkFigures, reserve: Reserve
) -> pd.DataFrame:
    parts = _of_network(recording.scenario, figures.violations)
    short = np.flatnonzero(reserve.short)
    held_kw, required_kw = reserve.held_kw[short], reserve.required_kw[short]
    parts.append((short, "reserve", "reserve", "", held_kw, required_kw, "kW", ""))
    singles = [
        *(
            (over.step, "loading", over.device, "forming unit", over.value, over.limit, over.unit)
            for over in recording.overloads
        ),
        *(
            (no.step, "setpoint", no.device, no.reason, no.asked_kw, no.possible_kw, "kW")
            for no in recording.log.refused
        ),
    ]
    if singles:
        parts.append((*zip(*singles, strict=True), ""))
    columns = {
        name: np.concatenate(
            [np.broadcast_to(np.array(part[at], dtype), len(part[0])) for part in parts]
        )
        for at, (name, dtype) in enumerate(_COLUMNS.items())
    }
    order = np.argsort(columns["step"], kind="stable")
    table = {name: values[order] for name, values in columns.items()}
    time, units = recording.scenario.clock.times[table.pop("step")], table.pop("unit")
    excess = np.abs(table["value"] - table["limit"])
    phase = table.pop("phase")
    return pd.DataFrame({"time": time} | table | {"excess": excess, "unit": units, "phase": phase})


def _of_network(scenario: Scenario, found: Violations) -> list[tuple[Any, ...]]:
    network, stations = scenario.network, [station.name for station in scenario.stations]
    buses = np.array([f"bus {index}" for index in network.bus_index], dtype=object)
    parts, phase = [], np.array([*PHASE_NAMES, ""], dtype=object)[found.phase]
    for kind, labels, names, unit in (
        ("not_converged", ["network"], [""], ""),
        ("voltage", buses, network.bus_names, "pu"),
        ("loading", network.branch_labels, network.branch_names, "%"),
        ("unbalance", buses, network.bus_names, "%"),
        ("exchange", ["connection"], [""], "kW"),
        ("reactive", ["connection"], [""], "kvar"),
        ("current", ["connection"], [""], "A"),
        ("station_current", [f"station {name}" for name in stations], [""] * len(stations), "A"),
    ):
        rows = np.flatnonzero(found.kind == kind)
        label, name = (np.asarray(texts, object)[found.element[rows]] for texts in (labels, names))
        amounts = found.value[rows], found.limit[rows]
        failure = FAILS_AS.get(kind, kind)
        parts.append((found.point[rows], failure, label, name, *amounts, unit, phase[rows]))
    return parts


def worst_of(violations: pd.DataFrame) -> Any:
    """The row that is furthest past its limit, in proportion. No power flow at all is worst."""
    share = violations.excess / violations.limit.abs().clip(lower=1.0)
    share = share.where(violations.kind != "voltage", share * 10)  # a band is a tenth of nominal
    return violations.loc[share.fillna(np.inf).idxmax()]


def worst_of_network(violations: pd.DataFrame) -> dict[str, Any] | None:
    """Return the summary's `worst_violation`, which leaves out the reserve and the setpoints."""
    rows = violations[~violations["kind"].isin(["reserve", "setpoint"])]
    return worst_of(rows).to_dict() if len(rows) else None
