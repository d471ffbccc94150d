"""Objective terms that belong to no single device. `settings.FIGURES` names the figure of each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.linear import NOTHING, Linear, Sums, Variables
from mosaik_ev.optimization.model.balance import Balance
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles
from mosaik_ev.scenario.prices import GuidePrice
from mosaik_ev.scenario.settings import Objective


def add_objectives(model: Model, balance: Balance, vehicles: Vehicles) -> None:
    imported = balance.exchange.take(np.arange(model.steps))
    # A scenario that weighs emissions lacks the factor only where nothing can be bought.
    emitted = np.nan_to_num(model.problem.prices.emission_kg_per_kwh) * model.hours
    base_kw = model.problem.base_net_load_kw

    def load(name: str) -> Variables:
        return _per_step(model, f"{name}_load_kw", base_kw, model.vehicle_kw, model.shifted_kw)

    terms: dict[Objective, Callable[[], Linear]] = {
        "bill": lambda: _bill(model, vehicles),
        "emissions": lambda: balance.bought.times(emitted),
        "peak": lambda: _extreme(model, "peak_kw", balance.bought, 1),
        "peak_load": lambda: _extreme(model, "peak_load_kw", load("peak_of"), 1),
        "range": lambda: _range(model, load("range_of")),
        "load_variance": lambda: _variance(model, "load", load("variance_of")),
        "exchange_variance": lambda: _variance(model, "exchange", imported),
    }
    model.terms["cost"] += _energy_cost(model, balance) + _demand_charge(model, balance.bought)
    fleet = model.problem.fleet
    if (delay := fleet.sessions.delay_cost_per_kwh).any():
        model.terms["cost"] += vehicles.charge.times(delay[fleet.slots.session] * model.hours)
    for objective, term in terms.items():
        if model.wants(objective):
            model.terms[objective] += term()


def _energy_cost(model: Model, balance: Balance) -> Linear:
    prices = model.problem.prices
    rise = prices.slope_per_kw / 2, prices.curvature_per_kw2 / 3
    per_hour = balance.bought.times(prices.import_price) + balance.sold.times(-prices.export_price)
    return (per_hour + model.polynomial("price_rise", balance.bought, *rise)) * model.hours


def _demand_charge(model: Model, bought: Variables) -> Linear:
    demand = model.problem.prices.demand
    if not demand.applies:
        return NOTHING
    peak = model.variables("billed_peak_kw", demand.peak_so_far_kw, demand.knee_kw)
    rise = model.variables("billed_rise_kw", np.zeros(len(peak)), np.inf)
    blocks = zip(
        np.split(np.arange(model.steps), np.flatnonzero(np.diff(demand.block)) + 1),
        demand.block_steps.tolist(),
        demand.block_means_kw(np.zeros(model.steps)).tolist(),
        demand.block_period.tolist(),
        strict=True,
    )
    model.require(
        "billed_peak",
        (
            pyo.quicksum(bought.take(steps)) <= count * (peak[period] + rise[period] - metered_kw)
            for steps, count, metered_kw, period in blocks
        ),
    )

    def derive(point: Floats) -> None:
        peaks_kw = demand.billed_peaks_kw(point[bought.columns])
        point[peak.columns] = np.minimum(peaks_kw, demand.knee_kw)
        point[rise.columns] = peaks_kw - point[peak.columns]

    model.derivations.append(derive)
    at_no_peak = float(demand.charges(np.zeros(len(peak))).sum())
    charges = peak.times(demand.below_knee_per_kw) + rise.times(demand.rise_per_kw)
    return replace(charges, constant=at_no_peak)


def _bill(model: Model, vehicles: Vehicles) -> Linear:
    problem, giving = model.problem, vehicles.giving
    slots = problem.fleet.slots
    fleet = problem.fleet.sessions.fleet[slots.session]
    shape = len(problem.fleets), model.steps
    buy = np.reshape([terms.tariff.import_price for terms in problem.fleets], shape)
    sell = np.reshape([terms.tariff.export_price for terms in problem.fleets], shape)
    delay = problem.fleet.sessions.delay_bill_per_kwh[slots.session]
    per_hour = vehicles.charge.times(buy[fleet, slots.step] + delay)
    per_hour += vehicles.discharge.times(-sell[fleet[giving], slots.step[giving]])
    flexible = [model.vehicle_kw]
    if len(model.customer_kw.used):
        flexible.append(model.customer_kw)
        drawn = _per_step(model, "customers_kw", np.zeros(model.steps), model.customer_kw)
        per_hour += drawn.times(problem.customer_price)
    if guide := problem.guide_price:
        total = _per_step(model, "fleet_kw", np.zeros(model.steps), *flexible)
        per_hour += _guide_price(model, guide, total)
    return per_hour * model.hours


def _guide_price(model: Model, guide: GuidePrice, total: Variables) -> Linear:
    """Return `price(base + x)` times `x`, multiplied out, where `x` is the flexible power."""
    base_kw, cube = model.problem.loads.total_kw, guide.curvature_per_kw2
    square = (guide.slope_per_kw + 2 * cube * base_kw).clip(0)
    at_base = total.times(guide.per_kwh(base_kw))
    if not guide.discharge_raises:
        return at_base + model.polynomial("guide_price", total, square, cube)
    drawn = model.variables("fleet_drawn_kw", 0, total.upper.clip(0))
    model.require("fleet_drawn", (x <= most for x, most in zip(total, drawn, strict=True)))
    model.derivations.append(lambda point: point.put(drawn.columns, point[total.columns].clip(0)))
    # The revenue is convex in the discharge, so its linearisation never overstates it.
    kw = np.zeros(model.steps) if guide.discharge_kw is None else guide.discharge_kw
    revenue = total.times(2 * square * kw + 3 * cube * kw**2)
    revenue = replace(revenue, constant=float(square @ kw**2 + 2 * cube @ kw**3))
    return at_base + revenue + model.polynomial("guide_price", drawn, square, cube)


def _per_step(model: Model, name: str, base_kw: Floats, *sums: Sums) -> Variables:
    lower, upper = base_kw + sum(s.lower for s in sums), base_kw + sum(s.upper for s in sums)
    total = model.variables(name, lower, upper)
    model.require(
        f"{name}_sum",
        (total[t] == base + sum(s[t] for s in sums) for t, base in enumerate(base_kw.tolist())),
    )
    return total


def _extreme(model: Model, name: str, values: Variables, sign: int) -> Linear:
    """The largest of the values if `sign` is 1, or minus the smallest if it is -1."""
    reach = max(np.abs(values.lower).max(), np.abs(values.upper).max())
    top = model.variables(name, -reach, reach)
    model.require(f"{name}_covers", (sign * value <= top[0] for value in values))
    model.derivations.append(
        lambda point: point.put(top.columns, (sign * point[values.columns]).max())
    )
    return top.times(1)


def _range(model: Model, load: Variables) -> Linear:
    return _extreme(model, "range_top_kw", load, 1) + _extreme(model, "range_bottom_kw", load, -1)


def _variance(model: Model, name: str, values: Variables) -> Linear:
    """Return the variance: the mean square distance from a free level, least at the mean."""
    lowest_kw, highest_kw = values.lower.min(), values.upper.max()
    level = model.variables(f"{name}_mean_kw", lowest_kw, highest_kw)
    deviation = model.variables(
        f"{name}_deviation_kw", values.lower - highest_kw, values.upper - lowest_kw
    )
    places: Any = zip(deviation, values, strict=True)
    model.require(f"{name}_deviations", (away == value - level[0] for away, value in places))

    def centre(point: Floats) -> None:
        point[level.columns] = point[values.columns].mean()
        point[deviation.columns] = point[values.columns] - point[level.columns]

    model.derivations.append(centre)
    return model.polynomial(f"{name}_squares", deviation, 1 / model.steps)
