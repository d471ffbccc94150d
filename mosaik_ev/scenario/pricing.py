"""The operator's prices and the owners' tariffs, from their tables."""

import numpy as np
import pandas as pd

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.inputs import Inputs, collecting
from mosaik_ev.scenario.prices import GuidePrice, Prices, Tariff
from mosaik_ev.scenario.schema.document import GridTable, OwnersTariffTable
from mosaik_ev.scenario.schema.fleet import TariffTable
from mosaik_ev.scenario.series import Kind
from mosaik_ev.scenario.toml_file import Key


def make_prices(grid: GridTable, inputs: Inputs) -> Prices:
    window_steps, window_offset = 1, 0
    with collecting(inputs.problems, "grid", "demand_window_minutes"):
        window_steps, window_offset = _demand_window(grid.demand_window_minutes, inputs)
    return Prices(
        import_price=inputs.series(grid.import_price, Kind.PRICE, ("grid", "import_price")),
        export_price=inputs.series(grid.export_price, Kind.PRICE, ("grid", "export_price")),
        emission_kg_per_kwh=inputs.series(
            grid.emission_kg_per_kwh, Kind.EMISSION, ("grid", "emission_kg_per_kwh"), least=0
        ),
        slope_per_kw=grid.price_slope_per_kw,
        curvature_per_kw2=grid.price_curvature_per_kw2,
        demand_charge_per_kw=_demand_charge_per_kw(grid, inputs),
        demand_window_steps=window_steps,
        demand_window_offset=window_offset,
        peak_so_far_kw=grid.peak_so_far_kw,
    )


def _demand_charge_per_kw(grid: GridTable, inputs: Inputs) -> float:
    if not grid.demand_charge_per_kw:
        return 0.0
    key, period = "grid.demand_charge_per_kw", grid.demand_period
    shares = [1.0] if period == "horizon" else _period_shares(inputs.clock, period)
    if len(shares) > 1:
        inputs.notes.warn(
            key, f"the horizon touches {len(shares)} {period}s, and all are billed on its one peak"
        )
    return grid.demand_charge_per_kw * sum(shares)


def _period_shares(clock: Clock, period: str) -> list[float]:
    """For each calendar month or year that the horizon touches, the share of it that it covers."""
    start, end = clock.start.tz_localize(None), clock.end.tz_localize(None)
    periods = pd.period_range(start, end, freq=period[0].upper())
    naive = pd.DatetimeIndex([*periods.start_time, (periods[-1] + 1).start_time])
    edges = naive.tz_localize(
        clock.timezone, ambiguous=np.ones(len(naive), dtype=bool), nonexistent="shift_forward"
    )
    edges_h = clock.hours_from_start(edges)
    shares = np.diff(edges_h.clip(0, clock.hours)) / np.diff(edges_h)
    return [share for share in shares.tolist() if share > 0]


def _demand_window(minutes: float | None, inputs: Inputs) -> tuple[int, int]:
    """Its steps, and how many of them have passed. Meters count their blocks from midnight."""
    clock = inputs.clock
    steps = 1.0 if minutes is None else minutes * 60 / clock.step_seconds
    if steps < 1:
        inputs.notes.warn(
            "grid.demand_window_minutes",
            "is shorter than a step, so peaks within a step are missed; shorten time.step_minutes",
        )
        return 1, 0
    if abs(steps - round(steps)) > 1e-6:
        raise InputError(f"must be a multiple of the {clock.step_seconds / 60:g}-minute step")
    start = clock.start
    since_midnight = start.hour * 3600 + start.minute * 60 + start.second
    return round(steps), since_midnight // clock.step_seconds % round(steps)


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
    return GuidePrice(slope, curvature) if slope.any() or curvature.any() else None
