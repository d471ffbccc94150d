"""How the horizon cuts the sessions of logs.

No log says how far a parked vehicle has charged. If all had charged at an even pace, they would all
resume in the first step under `uncontrolled`, and a strategy that delays charging would meet only a
part of a night's load. So they begin as generated vehicles do, unless there are only one or two.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mosaik_ev.core.listing import counted
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.unlinked import (
    after_uncontrolled,
    onto_horizon,
    parked_at_start,
)

_MOST_PRORATED = 2  # parked at the start, in all logs together


def logs_on_horizon(
    logs: Mapping[FleetReading, Sessions], run_in: bool
) -> dict[FleetReading, Sessions]:
    """Return the whole sessions of each log as the horizon cuts them."""
    parked = {fleet: int(parked_at_start(own).sum()) for fleet, own in logs.items()}

    def cut(fleet: FleetReading, sessions: Sessions) -> Sessions:
        inputs = fleet.inputs
        # A study of the fleet's size must treat all sizes alike.
        is_many = sum(parked.values()) > _MOST_PRORATED or bool(inputs.copies)
        if not (run_in and ((is_many and parked[fleet]) or inputs.own_clock)):
            return onto_horizon(sessions, inputs.clock)
        text = f"{counted(parked[fleet], 'session')} began before the horizon"
        inputs.notes.add(fleet.name, f"{text}; what they charged before it depends on the strategy")
        backlog_kwh = 0.0 if fleet.backlog_kwh is None else fleet.backlog_kwh.to_numpy()
        sessions = after_uncontrolled(sessions, backlog_kwh, inputs.clock)
        return replace(sessions, has_open_ends=np.ones(len(sessions), dtype=bool))

    return {fleet: cut(fleet, sessions) for fleet, sessions in logs.items()}
