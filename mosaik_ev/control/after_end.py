"""The rest of the sessions that the horizon's end cuts, where no run-in covers them.

Such a session requires a share of its energy in proportion to its time. That share can fit within
the limits where the whole does not, and the other way round. So the strategy is also simulated
until those vehicles have left, and that run decides the verdict.
"""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.forecasts.cycle import starting_with
from mosaik_ev.control.per_fleet import Choice
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.vehicles.fleet_run import unreachable_kwh
from mosaik_ev.scenario.cut_energies import MARGIN_KWH, SHORT_KWH
from mosaik_ev.scenario.days_around import same_sessions, until_left
from mosaik_ev.scenario.model import Scenario


class AfterEnd(NamedTuple):
    """What becomes of the prorated sessions."""

    failure: str  # a sentence, or "" if they are served within the limits
    end_kwh: Floats  # per session, what it requires at the end instead of its share, or NaN


@dataclass(frozen=True, eq=False)
class _Trial:
    violated: Bools  # per step
    end_kwh: Floats  # per session, at the end of the user's horizon
    missing_kwh: Floats  # per session, of what its charger could have delivered


def after_end(scenario: Scenario, main: Choice, prorated: Bools) -> AfterEnd:
    """Simulate the `prorated` sessions until they end."""
    sessions, end = scenario.fleet.sessions, scenario.clock.steps
    longer, steps = until_left(scenario, prorated)
    same = same_sessions(sessions, longer.fleet.sessions, 0.0)
    start_kwh = longer.fleet.sessions.start_kwh.copy()
    start_kwh[same[same >= 0]] = sessions.start_kwh[same >= 0]
    whole = _trial(starting_with(longer, start_kwh), main, end, steps)
    prorated, unchanged = prorated & (same >= 0), np.full(len(sessions), np.nan)
    has_left = longer.fleet.slots.step[longer.fleet.slots.last[same]] < steps
    missing_kwh = whole.missing_kwh[same] * (prorated & has_left)
    if causes := _causes(longer, end, whole.violated[end:], missing_kwh):
        return AfterEnd(
            f"The horizon ends during {counted(prorated.sum(), 'session')}. Simulated to the end "
            f"of the charging, {causes}. Lengthen time.hours to see that in the results.",
            unchanged,
        )
    end_kwh = np.where(prorated, whole.end_kwh[same] - MARGIN_KWH, np.nan)
    if not (end_kwh < sessions.target_kwh - SHORT_KWH).any():
        return AfterEnd("", unchanged)
    shares = _trial(scenario, main, end, end)
    is_too_much = (shares.violated > whole.violated[:end]).any()
    is_too_much |= (shares.missing_kwh > whole.missing_kwh[same] * ~prorated + SHORT_KWH).any()
    return AfterEnd("", end_kwh if is_too_much else unchanged)


def _trial(scenario: Scenario, main: Choice, end: int, steps: int) -> _Trial:
    dispatcher = Dispatcher(scenario, main)
    fleet, violated = dispatcher.scenario.fleet, []
    for state, outcome in islice(closed_loop(dispatcher, dispatcher.plant.initial), steps):
        violated.append(outcome.measurement.violated)
        if state.step == end:
            end_kwh = state.vehicle_kwh
    missing_kwh = fleet.sessions.target_kwh - unreachable_kwh(fleet) - state.vehicle_kwh
    return _Trial(np.array(violated), end_kwh, missing_kwh * (missing_kwh >= SHORT_KWH))


def _causes(longer: Scenario, end: int, violated: Bools, missing_kwh: Floats) -> str:
    causes = []
    if violated.any():
        first = longer.clock.time_of(end + int(violated.argmax()))
        causes.append(
            f"a limit is violated in {counted(violated.sum(), 'step')} from {first:%Y-%m-%d %H:%M}"
        )
    if short := np.count_nonzero(missing_kwh):
        causes.append(
            f"{missing_kwh.sum():,.2f} kWh are missing in {counted(int(short), 'session')}"
        )
    return ", and ".join(causes)
