"""How the horizon cuts the sessions of logs.

No log says how far a parked vehicle has charged. If all had charged at an even pace, they would all
resume in the first step under `uncontrolled`, and a strategy that delays charging would meet only a
part of a night's load. At the end, an even pace would ask for charging that can wait. So they begin
and end as generated vehicles do, unless there are only one or two.

A log with no earlier day keeps that pace at the end, or its figures might hold none of the night.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.unlinked import (
    after_uncontrolled,
    onto_horizon,
    parked_at_start,
    passes_end,
)

_MOST_PRORATED = 2  # at either end, in all logs together
_CUT_NIGHT = (
    "the horizon ends during {}, so the figures hold only the share of their energy up to "
    "then. Lengthen time.hours until they have left, or set time.cyclic = true."
)


def logs_on_horizon(logs: Mapping[FleetReading, Sessions]) -> dict[FleetReading, Sessions]:
    """Return the whole sessions of each log as the horizon cuts them."""
    parked = {fleet: _parked(own, fleet.inputs.clock) for fleet, own in logs.items()}
    most = np.max(sum(parked.values()))

    def cut(fleet: FleetReading, sessions: Sessions) -> Sessions:
        inputs, (first, last) = fleet.inputs, parked[fleet]
        # A study of the fleet's size must treat all sizes alike.
        is_many = bool(first or last) and (most > _MOST_PRORATED or bool(inputs.copies))
        has_earlier_day = first or (sessions.arrival_h < inputs.clock.hours - 24).any()
        if not (fleet.run_in and ((is_many and has_earlier_day) or inputs.own_clock)):
            if fleet.run_in and is_many:
                inputs.notes.warn(fleet.name, _CUT_NIGHT.format(counted(last, "session")))
            return onto_horizon(sessions, inputs.clock)
        text = f"the horizon's start cuts {counted(first, 'session')}, and its end {last:,}"
        inputs.notes.add(fleet.name, f"{text}; their energy then depends on the strategy")
        backlog_kwh = 0.0 if fleet.backlog_kwh is None else fleet.backlog_kwh.to_numpy()
        sessions = after_uncontrolled(sessions, backlog_kwh, inputs.clock)
        return replace(sessions, has_open_ends=np.ones(len(sessions), dtype=bool))

    return {fleet: cut(fleet, sessions) for fleet, sessions in logs.items()}


def _parked(sessions: Sessions, clock: Clock) -> Ints:
    """Count the sessions that the start cuts, and those that the end cuts. A cycle cuts none."""
    at_end = (sessions.arrival_h < clock.hours) & passes_end(sessions.departure_h, clock)
    counts: Ints = np.array([parked_at_start(sessions).sum(), at_end.sum()])
    return counts * (not clock.cyclic)
