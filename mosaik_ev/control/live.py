"""Prices and limits of the connection that become known only during a run."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.limits import Limits, limit_table
from mosaik_ev.plant.signals import Measurement
from mosaik_ev.scenario.model import Scenario

_RECENT_HOURS = 24.0
_LEAST_KW = 1e-6  # two limits of 0 would mean that there is no connection


def stated(scenario: Scenario) -> Floats:
    """Return the scenario's own values, in the form of every table of live values.

    Its rows are steps. Its columns are the import price, the export price, the import limit and
    the export limit in kW.
    """
    prices, limits = scenario.prices, scenario.limits
    columns = prices.import_price, prices.export_price, limits.max_import_kw, limits.max_export_kw
    return np.column_stack(np.broadcast_arrays(*columns)).astype(float)


def with_prices(scenario: Scenario, table: Floats) -> Scenario:
    """Return the scenario at the table's prices. Tariffs that pass the prices on follow them."""
    return at_prices(scenario, table[:, 0].copy(), table[:, 1].copy(), passed_on(scenario))


def passed_on(scenario: Scenario) -> list[tuple[bool, bool]]:
    """Return, per fleet, whether its tariff is the operator's import price, and export price."""
    buy, sell = scenario.prices.import_price, scenario.prices.export_price
    tariffs = (terms.tariff for terms in scenario.fleets)
    return [
        (np.array_equal(own.import_price, buy), np.array_equal(own.export_price, sell))
        for own in tariffs
    ]


def at_prices(
    scenario: Scenario, buy: Floats, sell: Floats, passes: list[tuple[bool, bool]]
) -> Scenario:
    """Return the scenario at these prices, also in the tariffs that `passes` marks."""
    fleets = []
    for terms, (buys, sells) in zip(scenario.fleets, passes, strict=True):
        tariff = replace(terms.tariff, import_price=buy) if buys else terms.tariff
        tariff = replace(tariff, export_price=sell) if sells else tariff
        fleets.append(replace(terms, tariff=tariff))
    prices = replace(scenario.prices, import_price=buy, export_price=sell)
    return replace(scenario, prices=prices, fleets=tuple(fleets))


def limits_of(limits: Limits, row: Floats) -> Limits:
    """Return the limits with those of one step's row."""
    if (limits.max_import_kw, limits.max_export_kw) == (row[2], row[3]):
        return limits
    return replace(limits, max_import_kw=max(row[2], _LEAST_KW), max_export_kw=float(row[3]))


def checked(scenario: Scenario, table: Floats, measurement: Measurement) -> Measurement:
    """Return a measurement that also counts as violated if it breaks its step's live limits."""
    limits = limits_of(scenario.limits, table[measurement.step])
    broken = limit_table(limits, scenario.network.branch_count).broken(measurement).any()
    return replace(measurement, violated=measurement.violated or bool(broken))


def revised(scenario: Scenario, other: Scenario) -> Scenario:
    """Return the scenario with the prices, tariffs and limits of another."""
    return replace(scenario, prices=other.prices, fleets=other.fleets, limits=other.limits)


def expected(scenario: Scenario, table: Floats, step: int) -> Scenario:
    """Return the scenario as a controller expects it, once `table` is known up to `step`.

    The present limits are expected to last. Later prices are the scenario's, moved by the mean
    of what the live prices have differed from them over the last day.
    """
    table = table.copy()
    own = np.column_stack([scenario.prices.import_price, scenario.prices.export_price])
    recent = slice(max(step - int(_RECENT_HOURS / scenario.clock.step_hours), 0), step + 1)
    table[step + 1 :, :2] = own[step + 1 :] + (table[recent, :2] - own[recent]).mean(axis=0)
    return replace(with_prices(scenario, table), limits=limits_of(scenario.limits, table[step]))
