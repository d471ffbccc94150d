"""The value of the billed peak, for plans that each cover only a part of a billing period."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.forecasts.arrivals import on_timetable
from mosaik_ev.control.forecasts.record import REMEMBERED_HOURS, Record
from mosaik_ev.core.arrays import Floats
from mosaik_ev.scenario.demand_charge import DemandCharge
from mosaik_ev.scenario.model import Scenario

_DAY_HOURS = 24.0
_WEEK_DAYS = 7
_UNSEEN_USE = 5 / 7  # as in a working week: a peak can be raised later, but never lowered
_LONG_SESSION_HOURS = 96.0  # the arrival of a longer one says nothing about a day of the week
_SUPPLY_HOURS = 4.0  # about how long a battery or a generator works against a day's peak
_LEAST_KWH = 1e-6


class PeakValue:
    """Prices the peak in a window. A higher peak is paid for once, and serves the whole period.

    A window that weighed the whole charge against its own saving would keep the peak too low.
    """

    def __init__(self, demand: DemandCharge, expected_kw: Floats | None = None) -> None:
        self._demand = demand
        self.expected_kw = expected_kw  # per period

    def priced(self, local: Scenario, first_step: int, use: Floats | None = None) -> Scenario:
        """Return a window with the demand charge that its plan should use.

        Import up to the expected peak is free, and a rise above it costs the whole charge. Until
        a peak is expected, a window bears its share of the steps that are left in the period.
        `use` gives those steps unequal weights, as `PeakUse` forecasts them.
        """
        demand, later = local.prices.demand, self._demand.period[first_step:]
        periods = later[0] + np.arange(len(demand.rise_per_kw))
        if self.expected_kw is not None:
            demand = replace(demand, expected_peak_kw=self.expected_kw[periods])
        else:
            use = np.ones(len(later)) if use is None else use
            in_window = np.bincount(demand.period, use[: len(demand.period)])
            share = in_window / np.bincount(later, use)[periods]
            demand = replace(demand, rise_per_kw=demand.rise_per_kw * share)
        return replace(local, prices=replace(local.prices, demand=demand))


class PeakUse:
    """Forecasts how far later days will use a higher peak, from a week of charging sessions.

    A peak that suits the busiest day saves less on another, about in proportion to the energy of
    its arrivals. The week is the last one, or the next one for sessions on a timetable.
    """

    def __init__(self, record: Record) -> None:
        scenario, sessions = record.scenario.whole, record.scenario.whole.fleet.sessions
        self._clock, self._steps_before = scenario.clock, record.scenario.steps_before
        parked_h = sessions.declared_departure_h - sessions.arrival_h
        rows = record.counts & (parked_h < min(_LONG_SESSION_HOURS, self._clock.hours))
        gap_kwh, previous = (sessions.wanted_kwh - sessions.start_kwh).clip(0), sessions.previous
        self._need_kwh = np.where(previous >= 0, sessions.trip_kwh[previous], gap_kwh)[rows]
        is_ahead = on_timetable(scenario)
        self._known_h = (sessions.arrival_h - REMEMBERED_HOURS * is_ahead)[rows]
        self._seen_from_h = np.where(is_ahead, -np.inf, record.from_h)[rows]
        self._discharge_kw = sessions.max_discharge_kw[rows]
        self._firm_kw = scenario.units.each(lambda kind: kind.firm_kw()).sum()

    def at(self, step: int) -> Floats:
        """Return a weight of up to 1 for each step from `step` to the horizon's end.

        The first day counts in full, because the plan itself knows what it saves.
        """
        step, hours = step + self._steps_before, self._clock.step_hours
        days_ago = ((step * hours - self._known_h) // _DAY_HOURS).astype(np.int64)
        rows = (days_ago >= 0) & (days_ago < _WEEK_DAYS)
        day_kwh = np.bincount(days_ago[rows], self._need_kwh[rows], _WEEK_DAYS)
        busiest_kwh = day_kwh.max()
        seen_days = (step * hours - self._seen_from_h[rows].max(initial=-np.inf)) / _DAY_HOURS
        is_seen = np.arange(1, _WEEK_DAYS + 1) <= seen_days
        day_kwh = np.where(is_seen, day_kwh, _UNSEEN_USE * busiest_kwh)
        # Batteries that discharge, and generators, respond to the peak on quiet days too.
        discharge_kw = np.bincount(days_ago[rows], self._discharge_kw[rows], _WEEK_DAYS).max()
        daily_kwh = _SUPPLY_HOURS * (self._firm_kw + discharge_kw) + _LEAST_KWH
        use = (day_kwh + daily_kwh) / (busiest_kwh + daily_kwh)
        days_ahead = (np.arange(self._clock.steps - step) * hours // _DAY_HOURS).astype(np.int64)
        return np.where(days_ahead > 0, use[-days_ahead % _WEEK_DAYS], 1.0)
