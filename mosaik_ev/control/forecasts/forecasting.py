"""Forecasts of loads, renewables and prices, for a controller without foresight."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.control.live import at_prices, passed_on
from mosaik_ev.control.log import Log
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.loads.profiles import CriticalLoad, Profiles
from mosaik_ev.devices.units import AnyKind
from mosaik_ev.plant.window import critical_load
from mosaik_ev.scenario.forecast import Forecast, ForecastMethod
from mosaik_ev.scenario.model import Scenario

_STREAM = 102  # keeps these draws apart from the others that the seed makes
_DAY_SECONDS = 86_400
_WINDOW_HOURS = 24.0


def look_ahead(scenario: Scenario, step: int) -> range:
    """The steps that are forecast in `step`."""
    clock, hours = scenario.clock, scenario.dispatch.window_hours or _WINDOW_HOURS
    return range(step, min(step + max(round(hours / clock.step_hours), 1), clock.steps))


class Forecaster:
    """Makes forecasts. Powers are known up to the previous step, and prices up to the present.

    `foreign` are the last of the scenario's loads. Their series are forecasts already.
    """

    def __init__(self, scenario: Scenario, log: Log, foreign: Profiles | None = None) -> None:
        forecast, whole, prices = scenario.forecast, scenario.whole, scenario.prices
        self._scenario = scenario
        self._is_exact = all(settings.method == "exact" for settings in forecast.methods)
        own_feed = replace(forecast.renewables, history=None)
        if own_feed.method == "given":
            own_feed = ForecastMethod()

        def series(
            settings: ForecastMethod, table: Floats, of_whole: Floats, kw: Floats, stream: int
        ) -> _Series:
            past, seed = of_whole[: scenario.steps_before], [scenario.seed, _STREAM, stream]
            return _Series(settings, past[:, : table.shape[1]], table, kw, whole.clock, seed)

        def of_units(kind: AnyKind, key: str, name: str) -> _Series:
            settings, stream = _of_units(forecast, key)
            tables = getattr(kind, name), getattr(whole.units.of(type(kind)), name)
            return series(settings, *tables, np.ones(len(kind)), stream)

        def of_price(name: str, stream: int) -> _Series:
            tables = getattr(prices, name)[:, None], getattr(whole.prices, name)[:, None]
            return series(getattr(forecast, name), *tables, np.zeros(0), stream)

        loads, feed_in = scenario.loads, scenario.feed_in
        own = loads.factors.shape[1] - (0 if foreign is None else foreign.factors.shape[1])
        self._foreign = loads.factors[:, own:]
        self._loads = series(
            forecast.load, loads.factors[:, :own], whole.loads.factors, _column_kw(loads)[:own], 0
        )
        self._feed_in = series(
            own_feed, feed_in.factors, whole.feed_in.factors, _column_kw(feed_in), 1
        )
        self._tables = {  # by kind of unit and name of field
            (kind.key, name): of_units(kind, key, name)
            for kind, _ in scenario.units.present
            for key, name in kind.forecast.items()
        }
        self._buy, self._sell = of_price("import_price", 2), of_price("export_price", 3)
        # An owner's tariff is a known contract, unless it passes the operator's price on.
        self._passed_on = passed_on(scenario)
        if scenario.steps_before * whole.clock.step_seconds < _DAY_SECONDS and any(
            each.method == "similar_days" and each.history is None for each in forecast.methods
        ):
            log.note(
                "Forecasts from similar days use the run's own past, so on its first day they "
                "repeat the last value. Their key `history` gives the days before."
            )

    @property
    def knows_powers(self) -> bool:
        forecast = self._scenario.forecast
        return forecast.load.method == forecast.renewables.method == "exact"

    @property
    def is_steady(self) -> bool:
        """Whether the forecast for each step remains the same as that step comes nearer."""
        forecast = self._scenario.forecast
        return self._is_exact or (
            forecast.import_price.method == forecast.export_price.method == "exact"
            and not self._scenario.prices.demand.applies  # a measured peak changes the plan
            and all(
                series.is_steady for series in (self._loads, self._feed_in, *self._tables.values())
            )
        )

    def forecast_window(self, local: Scenario, steps: range, measured: bool = False) -> Scenario:
        """Replace the actual series in a window by the forecasts made at its first step.

        That step keeps its actual powers if they have been `measured`.
        """
        if self._is_exact:
            return local
        if (after := local.load_after) is not None:
            local = replace(local, load_after=self._load_after(steps, len(after.p_kw), measured))
        priced = at_prices(local, *self.prices(steps), self._passed_on)
        return self._with_powers(priced, steps, measured)

    def _load_after(self, steps: range, count: int, measured: bool) -> CriticalLoad:
        """Forecast the critical load after a window. A horizon that repeats has a known past."""
        scenario = self._scenario
        ahead = range(steps.start, min(steps.stop + count, scenario.clock.steps))
        local = scenario.with_series_at(slice(ahead.start, ahead.stop))
        whole, first = scenario.whole, scenario.steps_before + steps.start
        past = critical_load(whole, np.arange(min(count, first)))
        forecast = critical_load(self._with_powers(local, ahead, measured), np.arange(len(ahead)))
        later = (first + len(steps) + np.arange(count)) % whole.clock.steps
        rows = np.where(later < first, later, later - first + len(past.p_kw))
        return (past + forecast).select(rows)

    def _with_powers(self, local: Scenario, steps: range, measured: bool) -> Scenario:
        return replace(
            local,
            loads=replace(local.loads, factors=self._load_factors(steps, measured)),
            feed_in=replace(local.feed_in, factors=self._feed_in.powers(steps, measured)),
            units=local.units.changed(lambda kind: self._with_forecasts(kind, steps, measured)),
        )

    def prices(self, steps: range) -> tuple[Floats, Floats]:
        """Return the forecasts of the operator's import and export prices."""
        return self._buy.prices(steps), self._sell.prices(steps)

    def marginal_price(self, steps: range) -> Floats:
        """Return the cost of one more kWh on top of the forecast load."""
        prices, price = self._scenario.prices, self._buy.prices(steps)
        if not (prices.slope_per_kw or prices.curvature_per_kw2):
            return price
        import_kw = np.subtract(*self.powers_kw(steps)).clip(0)
        return np.asarray(
            price + prices.slope_per_kw * import_kw + prices.curvature_per_kw2 * import_kw**2
        )

    def powers_kw(self, steps: range) -> tuple[Floats, Floats]:
        """Return the total load, and the power available from renewables and fixed feed-in."""
        loads = replace(self._scenario.loads, factors=self._load_factors(steps))
        feed_in = replace(self._scenario.feed_in, factors=self._feed_in.powers(steps))
        units = self._scenario.units.at_steps(slice(steps.start, steps.stop))
        units = units.changed(lambda kind: self._with_forecasts(kind, steps))
        return loads.total_kw, -units.baseline_kw(range(len(steps))) @ units.sign - feed_in.total_kw

    def _with_forecasts(self, kind: AnyKind, steps: range, measured: bool = False) -> AnyKind:
        """Replace the tables of a kind, which is cut to `steps`, by their forecasts."""
        tables: dict[str, Any] = {
            name: self._tables[kind.key, name].powers(steps, measured).clip(0)
            for name in kind.forecast.values()
        }
        return replace(kind, **tables)

    def _load_factors(self, steps: range, measured: bool = False) -> Floats:
        foreign = self._foreign[steps.start : steps.stop]
        return np.hstack([self._loads.powers(steps, measured), foreign])


def _of_units(forecast: Forecast, key: str) -> tuple[ForecastMethod, int]:
    """Return how a unit's table is forecast, and the stream of random errors that it shares.

    A series or a history of the load is the sum of the loads alone, so it says nothing of units.
    """
    if key == "renewables":
        return forecast.renewables, 1
    if forecast.load.method == "given":
        return ForecastMethod(method="similar_days"), 0
    return replace(forecast.load, history=None), 0


def _column_kw(profiles: Profiles) -> Floats:
    return np.bincount(profiles.p_column, profiles.p_kw, profiles.factors.shape[1]).astype(float)


class _Series:
    """Forecasts a table of steps by columns. A value of 1 in a column means its `column_kw`.

    `past` are its rows before a measured start. `clock` covers both, and `steps` count in `table`.
    """

    def __init__(
        self,
        settings: ForecastMethod,
        past: Floats,
        table: Floats,
        column_kw: Floats,
        clock: Clock,
        seed: list[int],
    ) -> None:
        self._settings = settings
        self._first = len(past)
        self._table = np.vstack([past, table]) if len(past) else table
        self._column_kw = column_kw
        self._clock = clock
        self._factor = np.ones(clock.steps)
        if settings.method == "error":
            self._factor = (1 + settings.error * _noise(settings, clock, seed)).clip(0)
        if settings.method == "similar_days":
            self._before = 0 if settings.history is None else len(settings.history)
            steps = clock.steps + self._before
            clock = replace(clock, start=clock.time_of(-self._before), steps=steps)
            self._is_weekend = np.asarray(clock.times.dayofweek >= 5)
            local = clock.times.tz_localize(None)
            self._local_seconds = np.asarray((local - local[0]).total_seconds())
            # In the hour that the clocks repeat, this is constant and so remains sorted.
            self._sorted_seconds = np.maximum.accumulate(self._local_seconds)

    @property
    def is_steady(self) -> bool:
        method = self._settings.method
        if method == "similar_days" and self._before:  # within a day, all of them are history
            is_one_day = np.ptp(self._local_seconds[self._before :]) < _DAY_SECONDS
            return bool(is_one_day and np.count_nonzero(self._column_kw) <= 1)
        return method in ("exact", "error") or (method == "given" and self._table.shape[1] <= 1)

    def powers(self, steps: range, measured: bool = False) -> Floats:
        given, steps = self._settings.series, self._on_clock(steps)
        if given is None:
            table = self._guess(steps, max(steps.start - 1, 0))
        else:
            table = np.outer(given[steps.start : steps.stop], self._shares(steps.start))
        if measured:
            table[0] = self._table[steps.start]
        return table

    def prices(self, steps: range) -> Floats:
        given, steps = self._settings.series, self._on_clock(steps)
        ahead = (
            self._guess(steps, steps.start)[:, 0]
            if given is None
            else given[steps.start : steps.stop]
        )
        return np.concatenate([self._table[steps.start], ahead[1:]])

    def _on_clock(self, steps: range) -> range:
        return range(self._first + steps.start, self._first + steps.stop)

    def _guess(self, steps: range, latest: int) -> Floats:
        """Return the forecast for `steps`. `latest` is the last step whose value is known."""
        if self._settings.method == "persistence":
            return np.tile(self._table[latest], (len(steps), 1))
        if self._settings.method == "similar_days":
            return self._similar_days(np.arange(steps.start, steps.stop), latest)
        rows = slice(steps.start, steps.stop)
        return self._table[rows] * self._factor[rows, None]

    def _similar_days(self, step: Ints, latest: int) -> Floats:
        """Return the mean at this local time over the last days of the same type, else of any.

        The types are working days and weekend days.
        """
        days, history, table = self._settings.days, self._settings.history, self._table
        if history is not None:
            shares = self._shares(latest) if len(self._column_kw) else np.ones(table.shape[1])
            table = np.vstack([np.outer(history, shares), table[: latest + 1]])
            step, latest = step + self._before, latest + self._before
        back = np.arange(1, 4 * days + 8 + len(step) * self._clock.step_seconds // _DAY_SECONDS)
        half_step = self._clock.step_seconds / 2
        seconds = self._local_seconds[step, None] - back * _DAY_SECONDS
        earlier = np.searchsorted(self._sorted_seconds, seconds - half_step)
        known = (seconds >= -half_step) & (earlier <= latest)
        alike = known & (self._is_weekend[earlier] == self._is_weekend[step, None])
        used = np.where(alike.any(axis=1, keepdims=True), alike, known)
        used &= used.cumsum(axis=1) <= days
        total = np.zeros((len(step), self._table.shape[1]))
        for day in np.flatnonzero(used.any(axis=0)):
            total[used[:, day]] += table[earlier[used[:, day], day]]
        count = used.sum(axis=1, keepdims=True)
        return np.asarray(np.where(count > 0, total / count.clip(1), table[latest]))

    def _shares(self, step: int) -> Floats:
        """Return each column per kW of the total: over the last day, else so far, else equal."""
        for first in (max(step - _DAY_SECONDS // self._clock.step_seconds, 0), 0):
            seen = self._table[first : step + 1].sum(axis=0)
            if abs(seen @ self._column_kw) > 1e-9:
                return np.asarray(seen / (seen @ self._column_kw))
        return np.asarray((self._column_kw != 0) / (self._column_kw.sum() or np.inf))


def _noise(settings: ForecastMethod, clock: Clock, seed: list[int]) -> Floats:
    """Return a standard normal value per step, from a first-order autoregressive process."""
    draws = np.random.default_rng(seed).standard_normal(clock.steps)
    hours = settings.correlation_hours
    kept = np.exp(-clock.step_hours / hours) if hours > 0 else 0.0
    for step in range(1, clock.steps):
        draws[step] = kept * draws[step - 1] + np.sqrt(1 - kept**2) * draws[step]
    return draws
