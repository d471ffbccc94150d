"""The power balance of every zone and step, the meter at the connection, and reserve."""

import math
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints, places_in
from mosaik_ev.core.linear import Rows, Sums, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.solvers.pairs import Pairs

# A sum's bounds are wider than its terms allow. If one could bind, it might take the dual of the
# sum's row, and so falsify the marginal price.
_MARGIN_KW = 1e-3


@dataclass(frozen=True, eq=False)
class Balance:
    """All but the bus powers have a row per zone and step. The main grid's rows come first."""

    p_columns: Ints  # steps by buses; -1 where nothing is controlled
    q_columns: Ints
    losses: Variables
    exchange: Variables  # the import, or an island's power deficit
    over: Variables  # beyond the import limit
    under: Variables  # beyond the export limit
    most_kw: Floats
    least_kw: Floats
    size_kw: Floats  # how much power could flow
    bought: Variables  # per step
    sold: Variables


def add_balance(model: Model, demand: Demand, idle_losses_kw: Floats, saved_kw: Rows) -> Balance:
    """`saved_kw` are the losses that an island does not have while it is de-energised."""
    problem, zoning, steps = model.problem, model.zoning, model.steps
    bus_kw, p_columns = _bus_powers(model, "bus_kw", model.bus_kw)
    _, q_columns = _bus_powers(model, "bus_kvar", model.bus_kvar)
    fixed_kw = zoning.per_balance(demand.p_kw)
    lowest_kw = fixed_kw + zoning.per_balance(model.bus_kw.lower)
    highest_kw = fixed_kw + zoning.per_balance(model.bus_kw.upper)
    spread_kw = np.maximum(model.bus_kw.upper, -model.bus_kw.lower)
    size_kw = zoning.per_balance(np.abs(demand.p_kw).ravel() + spread_kw)

    main = zoning.balance_zone == 0
    lossy = (~main | zoning.connected[zoning.balance_step]) & (not problem.network.is_single_bus)
    # Wide enough for any solvable power flow; it only keeps the program bounded.
    most_losses_kw = lossy * (size_kw + 3 * np.abs(idle_losses_kw) + 1)
    losses = model.variables("losses_kw", -most_losses_kw, most_losses_kw)
    beyond_kw = most_losses_kw + _MARGIN_KW
    exchange = model.variables("exchange_kw", lowest_kw - beyond_kw, highest_kw + beyond_kw)
    step, bus = np.divmod(model.bus_kw.used, problem.network.bus_count)
    row = places_in(
        zoning.balance_zone * steps + zoning.balance_step, zoning.zone[step, bus] * steps + step
    )
    controlled = bus_kw.rows.where(row >= 0).added_at(row[row >= 0], len(exchange))
    model.require_rows("balance", (exchange - losses + saved_kw - controlled).equals(fixed_kw))

    most_kw = np.where(main, problem.limits.max_import_kw, 0.0)
    least_kw = np.where(main, -problem.limits.max_export_kw, 0.0)
    over = _limit(model, "import_limit", exchange, most_kw, 1)
    under = _limit(model, "export_limit", exchange, least_kw, -1)
    ends_kw = np.array([highest_kw + most_losses_kw, -lowest_kw - np.minimum(idle_losses_kw, 0)])
    bought, sold = _meter(model, exchange, ends_kw[:, :steps])
    if model.wants("losses"):
        model.terms["losses"] += losses.times(model.hours)
    return Balance(
        p_columns,
        q_columns,
        losses,
        exchange,
        over,
        under,
        most_kw,
        least_kw,
        size_kw,
        bought,
        sold,
    )


def add_reserve(model: Model, balance: Balance) -> Ints:
    """Require a share of the load as reserve, from running units, the connection and batteries.

    Returns the step of each row of "reserve".
    """
    problem, settings = model.problem, model.problem.dispatch
    connection_kw = 0.0 if problem.off_grid else problem.limits.max_import_kw
    required = settings.reserve_share > 0 and math.isfinite(connection_kw)
    steps = np.flatnonzero(required & ~model.zoning.in_outage)
    load_kw = problem.loads.total_kw
    if settings.reserve_basis == "net_load":
        load_kw = load_kw - problem.available_kw
    lacking = model.variables("reserve_lacks_kw", np.zeros(len(steps)), np.inf)
    model.shortfalls[Need.RESERVE] += lacking.times(model.hours)
    is_held = np.isin(np.arange(model.steps), steps)
    needed = settings.reserve_share * (load_kw + model.vehicle_kw.rows + model.customer_kw.rows)
    held = model.reserve_kw.rows.where(is_held) + connection_kw - balance.exchange.take(steps)
    model.require_rows("reserve", needed.where(is_held) <= held + lacking)
    return steps


def _bus_powers(model: Model, name: str, sums: Sums) -> tuple[Variables, Ints]:
    cells = sums.used
    step, bus = np.divmod(cells, model.problem.network.bus_count)
    bounds = sums.lower[cells] - _MARGIN_KW, sums.upper[cells] + _MARGIN_KW
    power = model.variables(name, *bounds, key=model.key(bus, step))
    is_used = np.bincount(cells, minlength=len(sums.lower)) > 0
    model.require_rows(f"{name}_sum", power.equals(sums.rows.where(is_used)))
    columns = np.full(model.zoning.zone.shape, -1)
    columns.flat[cells] = power.columns
    return power, columns


def _limit(model: Model, name: str, exchange: Variables, limit_kw: Floats, sign: int) -> Variables:
    """Add a row for each finite limit. The allowed violation is set while solving."""
    beyond = model.variables(f"beyond_{name}_kw", np.zeros(len(exchange)), 0)
    is_limited = np.isfinite(limit_kw)
    model.require_rows(name, (sign * (exchange - limit_kw) - beyond).where(is_limited) <= 0)
    return beyond


def _meter(model: Model, exchange: Variables, most_kw: Floats) -> tuple[Variables, Variables]:
    """`most_kw` has a row for the most that can be bought, and one for the most that is sold."""
    prices, steps = model.problem.prices, model.steps
    most_bought_kw, most_sold_kw = np.where(most_kw > 0, most_kw + _MARGIN_KW, 0)
    bought = model.variables("bought_kw", 0, most_bought_kw)
    sold = model.variables("sold_kw", 0, most_sold_kw)
    model.require_rows("meter", (bought - sold).equals(exchange.take(np.arange(steps))))
    pays_both_ways = prices.export_price > prices.import_price
    model.pairs.append(Pairs(bought.columns[pays_both_ways], sold.columns[pays_both_ways]))

    def read(point: Floats) -> None:
        import_kw = point[exchange.columns[:steps]]
        point[bought.columns], point[sold.columns] = import_kw.clip(0), (-import_kw).clip(0)

    model.derivations.append(read)
    return bought, sold
