"""Every objective's optimum against brute force, and against a separately written model."""

from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from scipy.optimize import minimize

from mosaik_ev import run
from mosaik_ev.scenario.settings import FIGURES

SINGLE_BUS = [name for name in FIGURES if name != "losses"]
STEPS = 4


class Instance:
    """A load, a unit and vehicles on one bus, with each figure written out by its definition."""

    def __init__(self, seed):
        draw = np.random.default_rng(seed).uniform
        self.load, self.buy = draw(8, 30, STEPS), draw(-0.05, 0.4, STEPS)
        self.sell, self.tariff = draw(0, 0.2, STEPS), draw(0.1, 0.4, STEPS)
        self.factor, self.slope, self.demand = draw(0.1, 0.9, STEPS), draw(0, 0.01), draw(0, 0.2)
        self.guide, self.fuel, self.start = draw(0, 2e-4), draw(0.05, 0.3), draw(0, 1)

    def tables(self, objective, **unit):
        return {
            "grid": {
                "import_price": list(self.buy),
                "export_price": list(self.sell),
                "price_slope_per_kw": self.slope,
                "demand_charge_per_kw": self.demand,
                "emission_kg_per_kwh": list(self.factor),
            },
            "tariff": {
                "import_price": list(self.tariff),
                "export_price": list(self.tariff),
                "price_curvature_per_kw2": self.guide,
            },
            "load": [{"power_kw": list(self.load)}],
            "generator": [
                {
                    "cost_per_kwh": self.fuel,
                    "cost_per_kw2_hour": 0.004,
                    "emission_kg_per_kwh": 0.3,
                    "emission_kg_per_kw2_hour": 0.01,
                    "emission_exp_kg_per_hour": 0.1,
                    "emission_exp_per_kw": 0.1,
                    **unit,
                }
            ],
            "dispatch": {"objective": objective},
        }

    def figures(self, ev, unit, on, starts=0):
        """Arrays have steps on their last axis."""
        load = self.load + ev
        imported = load - unit
        bought, sold = np.maximum(imported, 0), np.maximum(-imported, 0)
        energy = self.buy * bought + self.slope * bought**2 / 2 - self.sell * sold
        fuel = self.fuel * unit + 0.004 * unit**2
        fumes = 0.3 * unit + 0.01 * unit**2 + 0.1 * np.exp(0.1 * unit) * on
        return {
            "cost": (energy + fuel).sum(-1) + self.demand * bought.max(-1) + self.start * starts,
            "bill": ((self.tariff + self.guide * load**2) * ev).sum(-1),
            "emissions": (fumes + self.factor * bought).sum(-1),
            "peak": bought.max(-1),
            "peak_load": load.max(-1),
            "range": np.ptp(load, axis=-1),
            "load_variance": load.var(-1),
            "exchange_variance": imported.var(-1),
        }


def every_discrete_plan(case):
    """Two 5 kW on/off chargers, one of them V2G, and a unit that gives 12 kW or nothing."""
    both_ways = np.array(list(product((-5, 0, 5), repeat=STEPS)))
    held = 5 + both_ways.cumsum(1)
    both_ways = both_ways[(held >= 0).all(1) & (held <= 15).all(1) & (held[:, -1] >= 10)]
    one_way = np.array([p for p in product((0, 5), repeat=STEPS) if sum(p) == 10])
    switched = np.array(list(product((0, 1), repeat=STEPS)))
    text = ["".join(map(str, row)) for row in switched]
    switched = switched[["010" not in "0" + row for row in text]]  # up for two hours at least
    plans = list(product(both_ways, one_way, switched))
    a, b, on = (np.array(part) for part in zip(*plans, strict=True))
    starts = (np.diff(on, prepend=0) > 0).sum(1)
    return case.figures(a + b, 12.0 * on, on, starts)


def discrete_scenario(make_scenario, case, objective, **dispatch):
    unit = {"min_kw": 12, "max_kw": 12, "min_up_hours": 2, "initial_hours": -5}
    tables = case.tables(objective, **unit, hot_start_cost=case.start, cold_start_cost=case.start)
    tables["dispatch"] |= dispatch
    car = {"max_charge_kw": 5, "capacity_kwh": 15, "soc_arrival": 1 / 3}
    sessions = [
        car | {"soc_target": 2 / 3, "max_discharge_kw": 5},
        car | {"soc_target": 1.0, "max_discharge_kw": 0},
    ]
    return make_scenario(sessions=sessions, fleet={"charger": "on_off"}, **tables)


@pytest.mark.slow
@pytest.mark.parametrize("objective", SINGLE_BUS)
@pytest.mark.parametrize("seed", range(3))
def test_an_objective_reaches_the_best_of_all_discrete_plans(make_scenario, objective, seed):
    case = Instance(seed)
    summary = run(discrete_scenario(make_scenario, case, objective)).summary
    best = every_discrete_plan(case)[objective].min()
    assert summary[FIGURES[objective]] == pytest.approx(best, rel=1e-5, abs=1e-4)
    assert summary["verdict"] == "pass"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_weights_stages_and_caps_pick_the_plans_that_enumeration_picks(make_scenario, seed):
    case = Instance(seed)
    plans = every_discrete_plan(case)
    cost, emissions, spread = plans["cost"], plans["emissions"], plans["range"]

    def figures(objective, **dispatch):
        return run(discrete_scenario(make_scenario, case, objective, **dispatch)).summary

    weighted = figures({"cost": 1, "emissions": 0.5})
    mixed = weighted["cost_total"] + 0.5 * weighted["emissions_kg"]
    assert mixed == pytest.approx((cost + 0.5 * emissions).min(), rel=1e-5)

    flattest = spread < spread.min() + 1e-9
    ranked = figures(["range", "emissions"])
    assert ranked["emissions_kg"] == pytest.approx(emissions[flattest].min(), rel=1e-5)

    cap = float(np.quantile(emissions, 0.05)) + 1e-3
    capped = figures("cost", caps={"emissions": cap})
    assert capped["cost_total"] == pytest.approx(cost[emissions <= cap].min(), rel=1e-5)

    impossible = figures("cost", caps={"emissions": float(emissions.min()) - 1})
    assert impossible["emissions_kg"] == pytest.approx(emissions.min(), rel=1e-5)
    assert any("cap" in sentence for sentence in impossible["given_up"])


@pytest.mark.parametrize("objective", SINGLE_BUS)
@pytest.mark.parametrize("seed", range(3, 5))
def test_an_objective_matches_a_general_nonlinear_solver(make_scenario, objective, seed):
    case = Instance(seed)
    case.buy, case.sell, case.demand = np.abs(case.buy), np.abs(case.buy), 0.0  # smooth costs
    case.load += 20
    tables = case.tables(objective, max_kw=12, must_run=True)
    car = {"capacity_kwh": 20, "soc_arrival": 0.3, "soc_target": 0.8, "max_discharge_kw": 8}
    summary = run(make_scenario(sessions=[car], **tables)).summary

    # x is the vehicle's and the unit's power, then a top and a bottom for the extremes.
    def load(x):
        return case.load + x[:4] - (x[4:8] if objective == "peak" else 0)

    def value(x):
        if objective in ("peak", "peak_load", "range"):
            return x[8] - x[9] * (objective == "range")
        return case.figures(x[:4], x[4:8], 1)[objective]

    def headroom(x):
        held = 6 + np.cumsum(x[:4])
        return np.r_[held, 20 - held, held[-1] - 16, x[8] - load(x), load(x) - x[9]]

    bounds = [(-8, 10)] * 4 + [(0, 12)] * 4 + [(0, 100)] * 2
    start = np.r_[[2.5] * 4, [6] * 4, 100, 0]
    constraint = {"type": "ineq", "fun": headroom}
    best = minimize(value, start, bounds=bounds, constraints=constraint, tol=1e-12)
    assert summary[FIGURES[objective]] == pytest.approx(best.fun, rel=1e-5, abs=1e-4)


@pytest.mark.slow
def test_least_losses_match_a_search_with_pandapower(make_scenario):
    scales = (0.5, 0.56)
    scenario = make_scenario(
        time={"hours": 2},
        grid={"network": "case33bw", "load_scale": list(scales)},
        sessions=[{"bus": 17, "capacity_kwh": 1000, "max_charge_kw": 300}],
        dispatch={"objective": "losses"},
    )
    net = pandapower.networks.case33bw()
    car = pp.create_load(net, 17, 0.0)

    def losses_kwh(first_kw):
        total = 0.0
        for scale, power_kw in zip(scales, (first_kw, 300 - first_kw), strict=True):
            net.load["scaling"] = scale
            net.load.loc[car, ["p_mw", "scaling"]] = power_kw / 1e3, 1.0
            pp.runpp(net, numba=False)
            total += net.res_line.pl_mw.sum() * 1e3
        return total

    tried = [150, 175, 200]
    parabola = np.polyfit(tried, [losses_kwh(kw) for kw in tried], 2)
    best_kwh = losses_kwh(-parabola[1] / (2 * parabola[0]))
    assert run(scenario).summary["losses_kwh"] == pytest.approx(best_kwh, abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_price_that_rises_with_the_discharge_gives_the_bill_of_a_scan(make_scenario, seed):
    # What is sold in the peak is bought back in the other hour, so one number is the whole plan.
    base_kw = np.random.default_rng(seed).uniform([30, 5], [40, 25])
    scenario = make_scenario(
        time={"hours": 2},
        load=[{"power_kw": list(base_kw)}],
        tariff={"price_curvature_per_kw2": 1e-3, "discharge_raises_price": True},
        sessions=[{"soc_target": 0.56, "max_charge_kw": 20, "max_discharge_kw": 10}],
        dispatch={"strategy": "cheapest"},
    )
    first_kw = np.linspace(-10, 13, 23_001)
    plans_kw = np.column_stack([first_kw, 3 - first_kw])
    bills = (1e-3 * (base_kw + np.abs(plans_kw)) ** 2 * plans_kw).sum(axis=1)
    summary = run(scenario).summary
    assert summary["owners_bill"] == pytest.approx(bills.min(), abs=1e-3)
    assert summary["ev_discharged_kwh"] > 1
    assert (summary["solver_status"], summary["solver_proven"]) == ("local", False)
