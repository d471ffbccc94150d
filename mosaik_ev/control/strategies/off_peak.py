"""A timer: full power in each day's off-peak period, and outside it only what cannot wait."""

import numpy as np
import pandas as pd

from mosaik_ev.control.forecasts.deadlines import running_kw
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.charging import charging_to
from mosaik_ev.scenario.model import Scenario

_STREAM = 101  # keeps these draws apart from the others that the seed makes


class OffPeak(Strategy):
    is_separable = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        scenario, fleet = task.scenario, task.scenario.fleet
        sessions, slots, settings = fleet.sessions, fleet.slots, scenario.dispatch
        self._at_once = charging_to(fleet, sessions.wanted_kwh)
        spread_h = min(settings.off_peak_spread_hours, settings.off_peak_hours)
        delay_h = _draws(scenario) * spread_h

        def period_hours(until_h: Floats) -> Floats:
            """Return a session's off-peak hours up to `until_h`, counted from a period's start."""
            days, rest_h = np.divmod(until_h, 24)
            length_h = settings.off_peak_hours - delay_h
            return np.asarray(days * length_h + np.clip(rest_h - delay_h, 0, length_h))

        begins_h = slots.step * fleet.step_hours
        clock_h = scenario.clock.hour_of_day[slots.step] - settings.off_peak_hour
        from_h = (sessions.plugged_h[slots.session] - begins_h).clip(0, fleet.step_hours)
        to_h = (sessions.ready_h[slots.session] - begins_h).clip(from_h, fleet.step_hours)
        inside_h = period_hours(clock_h + to_h) - period_hours(clock_h + from_h)
        inside_share = inside_h / np.maximum(to_h - from_h, 1e-12)
        self._most_kw = inside_share * slots.share * sessions.max_charge_kw[slots.session]

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        timed_kw = np.minimum(self._at_once(slot, energy_kwh), self._most_kw[slot])
        timed_kw = running_kw(self.scenario.fleet, slot, energy_kwh, timed_kw)
        return np.maximum(timed_kw, self.deadlines.urgent_kw(slot, energy_kwh))


def _draws(scenario: Scenario) -> Floats:
    """Return a uniform random number per slot, which is the same throughout an off-peak period."""
    sessions, slots, clock = scenario.fleet.sessions, scenario.fleet.slots, scenario.clock
    by_row = np.random.default_rng([scenario.seed, _STREAM])
    draws = by_row.random(sessions.number.max(initial=0) + 1)[sessions.number]
    hashed = pd.util.hash_array(sessions.vehicle, hash_key=f"{scenario.seed:016x}"[-16:])
    first, daily = np.array(np.divmod(hashed, np.uint64(2**32))) / 2**32
    last_h = clock.hour_of_day + clock.step_hours - 1e-6 - scenario.dispatch.off_peak_hour
    day = clock.times.tz_localize(None).to_numpy("datetime64[D]").astype(int) + last_h // 24
    is_dated = (sessions.generated > 0) & (not clock.cyclic)
    draws, daily = np.where(is_dated, first, draws), daily * is_dated
    return np.asarray((draws[slots.session] + daily[slots.session] * day[slots.step]) % 1)
