"""The operator's prices and the owners' tariffs, from their tables."""

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.devices.vehicles.table import TariffTable
from mosaik_ev.io.keys import Key
from mosaik_ev.io.series import Kind
from mosaik_ev.scenario.demand_charge import DemandCharge, DemandState
from mosaik_ev.scenario.prices import GuidePrice, Prices, Tariff
from mosaik_ev.scenario.schema.document import GridTable, OwnersTariffTable


def make_prices(grid: GridTable, inputs: Inputs) -> Prices:
    emission_kg_per_kwh = np.full(inputs.clock.steps, np.nan)
    if grid.emission_kg_per_kwh is not None:
        key = ("grid", "emission_kg_per_kwh")
        emission_kg_per_kwh = inputs.series(grid.emission_kg_per_kwh, Kind.EMISSION, key, least=0)
    return Prices(
        import_price=inputs.series(grid.import_price, Kind.PRICE, ("grid", "import_price")),
        export_price=inputs.series(grid.export_price, Kind.PRICE, ("grid", "export_price")),
        emission_kg_per_kwh=emission_kg_per_kwh,
        demand=_demand_charge(grid, inputs),
        slope_per_kw=grid.price_slope_per_kw,
        curvature_per_kw2=grid.price_curvature_per_kw2,
    )


def _demand_charge(grid: GridTable, inputs: Inputs) -> DemandCharge:
    clock, block_seconds = inputs.clock, inputs.clock.step_seconds
    with collecting(inputs.problems, "grid", "demand_window_minutes"):
        block_seconds *= _steps_per_block(grid.demand_window_minutes, inputs)
    period, share = _billing_periods(clock, grid.demand_period)
    prorated_per_kw = grid.demand_charge_per_kw * share
    rise_per_kw = prorated_per_kw
    if grid.peak_so_far_kw is not None:  # the run continues a real billing period
        rise_per_kw = np.full(len(share), grid.demand_charge_per_kw)
    return DemandCharge(
        period=period,
        block=billing_blocks(clock, block_seconds, period),
        prorated_per_kw=prorated_per_kw,
        rise_per_kw=rise_per_kw,
        block_minutes=block_seconds / 60,
        initial=DemandState(grid.peak_so_far_kw or 0.0),
        usual_peak_kw=grid.peak_so_far_kw or 0.0,
    )


def _billing_periods(clock: Clock, length: str) -> tuple[Ints, Floats]:
    """The period in which each step begins, and the share of each period that its steps cover."""
    if length == "horizon":
        return np.zeros(clock.steps, dtype=np.int64), np.ones(1)
    start, end = clock.start.tz_localize(None), clock.end.tz_localize(None)
    periods = pd.period_range(start, end, freq=length[0].upper())
    naive = pd.DatetimeIndex([*periods.start_time, (periods[-1] + 1).start_time])
    edges = naive.tz_localize(
        clock.timezone, ambiguous=np.ones(len(naive), dtype=bool), nonexistent="shift_forward"
    )
    touched, period, steps = np.unique(
        edges.searchsorted(clock.times, side="right") - 1, return_inverse=True, return_counts=True
    )
    return period, steps * clock.step_hours / np.diff(clock.hours_from_start(edges))[touched]


def _steps_per_block(minutes: float | None, inputs: Inputs) -> int:
    step_seconds = inputs.clock.step_seconds
    steps = 1.0 if minutes is None else minutes * 60 / step_seconds
    if steps < 1:
        inputs.notes.warn(
            "grid.demand_window_minutes",
            "is shorter than a step, so peaks within a step are missed; shorten time.step_minutes",
        )
        return 1
    if abs(steps - round(steps)) > 1e-6:
        raise InputError(f"must be a multiple of the {step_seconds / 60:g}-minute step")
    return round(steps)


def billing_blocks(clock: Clock, block_seconds: int, period: Ints) -> Ints:
    """Per step, its block. Meters count blocks from midnight, by the local clock."""
    local = clock.times.tz_localize(None)
    seconds = np.asarray((local - local[0].normalize()).total_seconds()).round()
    number, into_seconds = np.divmod(seconds, block_seconds)
    # When daylight saving time ends, the repeated hour begins new blocks with the same numbers.
    begins = (np.diff(number) != 0) | (into_seconds[1:] < clock.step_seconds)
    return np.concatenate([[0], np.cumsum(begins | (np.diff(period) != 0))])


def make_tariff(
    table: TariffTable | OwnersTariffTable | None, default: Tariff, inputs: Inputs, key: Key
) -> Tariff:
    prices = {
        name: getattr(default, name)
        if (spec := getattr(table, name, None)) is None
        else inputs.series(spec, Kind.PRICE, (*key, name))
        for name in ("import_price", "export_price")
    }
    return Tariff(**prices)


def make_guide_price(table: OwnersTariffTable, inputs: Inputs) -> GuidePrice | None:
    slope, curvature = (
        inputs.series(getattr(table, name) or 0.0, Kind.FACTOR, ("tariff", name), least=0)
        for name in ("price_slope_per_kw", "price_curvature_per_kw2")
    )
    if not (slope.any() or curvature.any()):
        return None
    return GuidePrice(slope, curvature, table.discharge_raises_price)
