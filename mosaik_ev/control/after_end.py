"""The rest of the sessions that the horizon's end cuts, where no run-in covers them.

Such a session requires a share of its energy in proportion to its time. That share can fit within
the limits where the whole does not, and the other way round. So the strategy is also simulated
until those vehicles have left, and that run decides the verdict.
"""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.forecasts.cycle import starting_with
from mosaik_ev.control.per_fleet import Choice
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.vehicles.fleet_run import unreachable_kwh
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.scenario.cut_energies import MARGIN_KWH, SHORT_KWH, requiring_at_most
from mosaik_ev.scenario.days_around import rows_after, same_sessions, until_left
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class _Trial:
    violated: Bools  # per step
    is_charging: Bools  # per step, of the sessions that are watched
    end_kwh: Floats  # per session, at the end of the user's horizon
    missing_kwh: Floats  # per session, of what its charger could have delivered


def after_end(
    scenario: Scenario, main: Choice, foreign: Profiles | None, prorated: Bools
) -> tuple[Scenario, dict[str, str] | None]:
    """Simulate the `prorated` sessions until they end.

    Returns the scenario, in which they defer what only the horizon cannot supply, and a sentence
    for each failure. Those are None if nothing is known of the later hours.
    """
    sessions, end = scenario.fleet.sessions, scenario.clock.steps
    longer, has_series = until_left(scenario, prorated)
    if not (has_series or scenario.whole.clock.covers_a_day):
        return scenario, None
    same = same_sessions(sessions, longer.fleet.sessions, 0.0)
    start_kwh, prorated = longer.fleet.sessions.start_kwh.copy(), prorated & (same >= 0)
    start_kwh[same[same >= 0]] = sessions.start_kwh[same >= 0]
    # A timetabled vehicle that comes back only after the end shares the same night.
    later = longer.fleet.sessions
    watched = later.is_timetabled & (later.arrival_h >= scenario.clock.hours)
    watched &= (longer.fleet.slots.count > 0) & ~passes_end(later.departure_h, longer.clock)
    watched[same[prorated]] = True
    whole = _trial(starting_with(longer, start_kwh), main, foreign, end, watched)
    missing_kwh = whole.missing_kwh[same]
    failures = _failures(longer, end, whole, whole.missing_kwh * watched)
    opening = (
        f"The horizon ends during {counted(prorated.sum(), 'session')}. If it is lengthened to "
        f"{longer.whole.clock.hours:g} h{'' if has_series else ' with its series repeated'}, "
    )
    failures = {name: f"{opening}{text}." for name, text in failures.items()}
    end_kwh = np.where(prorated, whole.end_kwh[same] + missing_kwh - MARGIN_KWH, np.nan)
    if (end_kwh < sessions.target_kwh - SHORT_KWH).any():
        shares = _trial(scenario, main, foreign, end, prorated)
        is_worse = shares.missing_kwh > missing_kwh + SHORT_KWH
        if is_worse.any() or (shares.violated > whole.violated[:end]).any():
            scenario = requiring_at_most(scenario, end_kwh)
    return scenario, failures


def _trial(
    scenario: Scenario, main: Choice, foreign: Profiles | None, end: int, watched: Bools
) -> _Trial:
    if foreign is not None:
        rows = rows_after(replace(scenario.clock, steps=end), scenario.clock.steps)
        scenario = replace(scenario, loads=scenario.loads + foreign.at_steps(rows))
    dispatcher = Dispatcher(scenario, main)
    fleet, violated, is_charging = dispatcher.scenario.fleet, [], []
    before = dispatcher.plant.initial
    for state, outcome in closed_loop(dispatcher, before):
        violated.append(outcome.measurement.violated)
        is_charging.append((state.vehicle_kwh > before.vehicle_kwh + SHORT_KWH)[watched].any())
        before = state
        if state.step == end:
            end_kwh = state.vehicle_kwh
    missing_kwh = fleet.sessions.target_kwh - unreachable_kwh(fleet) - state.vehicle_kwh
    missing_kwh *= missing_kwh >= SHORT_KWH
    return _Trial(np.array(violated), np.array(is_charging), end_kwh, missing_kwh)


def _failures(longer: Scenario, end: int, whole: _Trial, missing_kwh: Floats) -> dict[str, str]:
    failures = {}
    if len(steps := end + np.flatnonzero((whole.violated & whole.is_charging)[end:])):
        failures["violation_after_end"] = (
            f"a limit is violated in {counted(len(steps), 'step')} in which they charge, first at "
            f"{longer.clock.time_of(steps[0]):%Y-%m-%d %H:%M}"
        )
    if short := int(np.count_nonzero(missing_kwh)):
        failures["unmet_after_end"] = (
            f"{missing_kwh.sum():,.2f} kWh are missing in {counted(short, 'session')}"
        )
    return failures
