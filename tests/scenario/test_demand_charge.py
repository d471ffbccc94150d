"""The billing rule, and that every planner follows it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from mosaik_ev import run
from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.demand_charge import DemandState
from mosaik_ev.scenario.loading import vary

PATHS = ["general", "decomposition"]
NEW_MONTH = {"start": "2025-01-31 22:00"}  # two hours of January, and two of February


def test_each_local_month_is_billed_on_its_own_peak(make_scenario):
    grid = {"demand_charge_per_kw": 744 * 672, "demand_period": "month"}
    scenario = make_scenario(time=NEW_MONTH, grid=grid, load=[{"power_kw": [5, 30, 10, 2]}])
    summary = run(scenario, "uncontrolled").summary
    assert summary["demand_charges"] == [
        {"start": start, "billed_peak_kw": pytest.approx(kw), "cost": pytest.approx(kw * rate)}
        for start, kw, rate in [
            ("2025-01-31T22:00:00+01:00", 30, 2 * 672),
            ("2025-02-01T00:00:00+01:00", 10, 2 * 744),
        ]
    ]
    assert summary["cost_demand_charge"] == pytest.approx(30 * 2 * 672 + 10 * 2 * 744)
    assert summary["billed_peak_kw"] == pytest.approx(30)


@pytest.mark.parametrize("so_far_kw", [0, 20])
def test_a_rise_above_the_peak_so_far_costs_the_periods_full_charge(make_scenario, so_far_kw):
    grid = {"demand_charge_per_kw": 12, "demand_period": "month", "peak_so_far_kw": so_far_kw}
    demand = make_scenario(time=NEW_MONTH, grid=grid).prices.demand
    january = 12 * (so_far_kw * 2 / 744 + 30 - so_far_kw)
    february = 12 * 10 * (2 / 672 if so_far_kw else 1)
    assert demand.cost(np.array([5.0, 30, 10, 2])) == pytest.approx(january + february)


@pytest.mark.parametrize(
    ("start", "minutes", "blocks"),
    [
        ("2025-03-30 00:00", 120, [0, 0, 1, 2, 2, 3]),  # 0, 1, 3, 4, 5 and 6 o'clock
        ("2025-10-26 00:00", 60, [0, 1, 2, 3, 4, 5]),  # 2 o'clock comes twice
        ("2025-01-31 21:00", 420, [0, 0, 0, 1, 1, 1]),  # the month ends within a block
    ],
)
def test_blocks_follow_the_local_clock_and_end_with_their_period(
    make_scenario, start, minutes, blocks
):
    grid = {"demand_charge_per_kw": 1, "demand_period": "month", "demand_window_minutes": minutes}
    scenario = make_scenario(grid=grid, time={"start": start, "hours": 6})
    assert scenario.prices.demand.block.tolist() == blocks


def test_a_block_that_is_simulated_in_part_has_the_mean_of_that_part(make_scenario):
    grid = {"demand_charge_per_kw": 1, "demand_window_minutes": 120}
    demand = make_scenario(time={"start": "2025-01-06 17:00"}, grid=grid).prices.demand
    assert demand.block_means_kw(np.array([100.0, 10, 30, 50])) == pytest.approx([100, 20, 50])


def test_the_meters_state_carries_the_whole_bill_across_any_cut(make_scenario):
    grid = {"demand_charge_per_kw": 9, "demand_period": "month", "demand_window_minutes": 180}
    time = {"start": "2025-01-31 13:00", "hours": 24}
    scenario = make_scenario(time=time, grid=grid | {"peak_so_far_kw": 4})
    demand, import_kw = scenario.prices.demand, np.random.default_rng(1).uniform(-5, 20, 24)
    bought = pd.Series(import_kw.clip(0), scenario.clock.times).resample("3h").mean()
    peaks_kw = bought.groupby(bought.index.month).max().tolist()
    state = demand.initial
    for step in range(24):
        rest_kw = demand.window(range(step, 24), state).billed_peaks_kw(import_kw[step:])
        assert rest_kw == pytest.approx(peaks_kw if step < 11 else peaks_kw[1:])
        state = demand.after(state, step, import_kw[step])


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_one_months_peak_is_no_free_headroom_in_the_next(make_scenario, strategy, path):
    # Energy is cheaper in February, but only January has paid for a peak of 20 kW.
    grid = {"demand_charge_per_kw": 700, "demand_period": "month"}
    scenario = make_scenario(
        time=NEW_MONTH,
        grid=grid | {"import_price": [0.3, 0.3, 0.1, 0.1]},
        load=[{"power_kw": [20, 0, 0, 0]}],
        sessions=[{"soc_target": 0.78}],
        dispatch={"path": path, "gap": 1e-6},
    )
    assert list(run(scenario, strategy).steps.ev_kw) == pytest.approx([0, 10, 2, 2], abs=0.01)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_a_nights_saving_does_not_buy_a_months_peak(make_scenario, strategy, path):
    grid = {"demand_charge_per_kw": 12, "demand_period": "month", "peak_so_far_kw": 5}
    scenario = make_scenario(
        grid=grid | {"import_price": [0.3, 0.25, 0.1, 0.1]},
        sessions=[{}],
        dispatch={"path": path, "gap": 1e-6},
    )
    results = run(scenario, strategy)
    assert list(results.steps.ev_kw) == pytest.approx([0, 5, 5, 5], abs=0.01)
    assert results.summary["cost_demand_charge"] == pytest.approx(12 * 5 * 4 / 744, abs=1e-3)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_a_months_last_night_does_not_buy_the_next_months_peak(make_scenario, strategy, path):
    grid = {"demand_charge_per_kw": 12, "demand_period": "month", "peak_so_far_kw": 5}
    scenario = make_scenario(
        time=NEW_MONTH,
        grid=grid | {"import_price": [0.3, 0.25, 0.1, 0.1]},
        sessions=[{}],
        dispatch={"path": path, "gap": 1e-6},
    )
    results = run(scenario, strategy)
    assert list(results.steps.ev_kw) == pytest.approx([0, 5, 5, 5], abs=0.01)
    charge = 12 * 5 * (2 / 744 + 2 / 672)
    assert results.summary["cost_demand_charge"] == pytest.approx(charge, abs=1e-3)


@pytest.mark.parametrize("path", PATHS)
def test_a_plan_counts_what_its_first_block_has_already_metered(make_scenario, path):
    # The block of 0:00 to 2:00 has had 2 kW, so 8 more bring its mean to the peak so far.
    grid = {"demand_charge_per_kw": 5, "demand_window_minutes": 120, "peak_so_far_kw": 5}
    scenario = make_scenario(
        grid=grid | {"import_price": [0.1, 0.1, 0.2, 0.3]},
        sessions=[{}],
        dispatch={"path": path, "gap": 1e-6},
    )
    state = State.initial(scenario)
    state = replace(state, demand=DemandState(5, 1, 2.0))
    made = plan(scenario, state, range(1, 4))
    assert made.report.path == path
    assert made.vehicle_kw == pytest.approx([8, 7, 0], abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_both_paths_find_the_least_bill_of_a_separate_linear_program(make_scenario, seed):
    rng, steps = np.random.default_rng(seed), 12
    price, load_kw = rng.uniform(0.1, 0.5, steps), rng.uniform(0, 10, steps)
    grid = {"demand_charge_per_kw": 30, "demand_period": "month", "demand_window_minutes": 120}
    scenario = make_scenario(
        time={"start": "2025-01-31 18:00", "hours": steps},
        grid=grid | {"import_price": price.tolist(), "peak_so_far_kw": 6},
        load=[{"power_kw": load_kw.tolist()}],
        sessions=[{"soc_arrival": 0.1, "soc_target": 1}],
    )
    means, peaks = np.kron(np.eye(6), [0.5, 0.5]), np.repeat(np.eye(2), 3, axis=0)
    best = linprog(
        [*price, 30, 30 * 6 / 672, 30],  # January's peak; February's up to 6 kW, and its rest
        np.hstack([means, -peaks, -peaks[:, 1:]]),
        -means @ load_kw,
        [[1] * steps + [0, 0, 0]],
        [45],
        [(0, 10)] * steps + [(6, None), (0, 6), (0, None)],
    )
    least = best.fun + price @ load_kw - 30 * 6 * (1 - 6 / 744)
    for path in PATHS:
        varied = vary(scenario, {"dispatch.path": path, "dispatch.gap": 1e-5})
        report = plan(varied).report
        assert (report.path, report.objective) == (path, pytest.approx(least, rel=2e-5))
        assert run(varied).summary["cost_total"] == pytest.approx(least, rel=2e-5)
