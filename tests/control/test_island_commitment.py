"""In an island, a generator's minimum up time and downward ramp give way to the load."""

from functools import partial

import numpy as np
import pytest

from mosaik_ev import run
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.step_context import UnitRequest
from mosaik_ev.control.strategies.uncontrolled import Uncontrolled
from mosaik_ev.devices.interface import Command
from mosaik_ev.grid.topology import Topology

OFF_GRID = {"max_import_kw": 0, "max_export_kw": 0}
DIESEL = {"min_kw": 12, "max_kw": 40, "cost_per_kwh": 0.3}
RAMPED = {"min_kw": 0, "ramp_kw_per_hour": 10, "initial_hours": 1, "initial_kw": 30}


@pytest.fixture
def off_grid(make_scenario):
    def make(load_kw, *generators, **tables):
        time, load = {"hours": len(load_kw)}, [{"power_kw": load_kw}]
        return make_scenario(
            time=time, grid=OFF_GRID, load=load, generator=list(generators), **tables
        )

    return make


@pytest.mark.parametrize("strategy", ["even", "optimal", "rolling"])
@pytest.mark.parametrize(
    ("load_kw", "unit", "output_kw"),
    [
        ([5, 30, 5], {"min_up_hours": 2}, [0, 30, 0]),
        ([30, 5, 30], {"min_up_hours": 4, "initial_hours": 1}, [30, 0, 30]),
        ([30, 30, 5], RAMPED, [30, 30, 5]),
        ([5, 15], RAMPED, [5, 15]),
        ([5, 12], RAMPED | {"min_kw": 12}, [0, 12]),
    ],
)
def test_a_generator_serves_every_load_in_its_range(off_grid, strategy, load_kw, unit, output_kw):
    results = run(off_grid(load_kw, DIESEL | unit), strategy)
    assert results.steps.generator_kw.tolist() == pytest.approx(output_kw, abs=1e-3)
    lost_kwh, given_up = sum(load_kw) - sum(output_kw), " ".join(results.summary["given_up"])
    assert results.summary["lost_load_kwh"] == pytest.approx(lost_kwh, abs=1e-3)
    assert "Network limits" not in given_up
    if lost_kwh and strategy == "optimal":
        assert f"{lost_kwh:.3f} kWh of ordinary load" in given_up


def test_a_plan_trips_no_generator_to_save_fuel(off_grid):
    cheap = {"max_kw": 20, "cost_per_kwh": 0.1}
    results = run(off_grid([50, 15, 15], DIESEL | {"min_up_hours": 2}, cheap), "optimal")
    assert results.summary["cost_total"] == pytest.approx((30 + 12) * 0.3 + (20 + 3 + 15) * 0.1)
    assert results.summary["given_up"] == []


def test_a_tripped_generator_stays_off_after_an_announced_outage(make_scenario):
    scenario = make_scenario(
        grid={"import_price": 0.1},
        load=[{"power_kw": [30, 5, 30, 30]}],
        generator=[DIESEL | {"min_up_hours": 4, "min_down_hours": 2}],
        outage=[{"start": "2025-01-06 00:00", "hours": 2, "announced": True}],
    )
    results = run(scenario, "optimal")
    assert results.steps.generator_kw.tolist() == pytest.approx([30, 0, 0, 0], abs=1e-3)
    assert "5.000 kWh of ordinary load" in results.summary["given_up"][0]


@pytest.mark.parametrize(("max_kw", "output_kw"), [(40, 30), (27, 27)])
def test_a_generator_that_a_plan_left_off_also_serves_what_that_plan_shed(
    off_grid, max_kw, output_kw
):
    class ExpectsLittleLoad(Uncontrolled):
        def prepare(self, now):
            at_rest = Command(np.zeros(2), np.zeros(2, dtype=bool))
            return UnitRequest(at_rest, "plan", shed_ordinary_kw=np.array([5.0]))

    storage = {"capacity_kwh": 100, "max_charge_kw": 50, "soc_initial": 0.9}
    scenario = off_grid([30], DIESEL | {"max_kw": max_kw}, storage=[storage])
    dispatcher = Dispatcher(scenario, partial(ExpectsLittleLoad))
    setpoints = dispatcher.decide(dispatcher.plant.initial, Topology(connected=False))
    assert sorted(setpoints.units.power_kw) == pytest.approx([0, output_kw])  # storage is kept
    assert setpoints.ordinary_share == pytest.approx([output_kw / 30])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_off_grid_the_optimum_loses_no_more_load_than_a_rule(off_grid, seed):
    random = np.random.default_rng(seed)
    units = [
        DIESEL
        | {"min_kw": float(random.choice([0, 8, 15])), "max_kw": float(random.choice([20, 40]))}
        | {key: int(random.integers(4)) for key in ("min_up_hours", "min_down_hours")}
        | {"initial_hours": int(random.choice([-5, 1]))}
        | ({"ramp_kw_per_hour": 12} if random.random() < 0.5 else {})
        for _ in range(random.integers(1, 3))
    ]
    scenario = off_grid(random.choice([3, 6, 18, 30, 45], 6).tolist(), *units)
    rule, optimal, rolling = (
        run(scenario, strategy).summary["lost_load_kwh"]
        for strategy in ("even", "optimal", "rolling")
    )
    assert max(optimal, rolling) <= rule + 1e-2


def test_a_trip_and_missing_reserve_are_given_up_separately(off_grid):
    # It runs one of its two hours. Of the 15 kW of reserve in that hour, it has 10.
    scenario = off_grid([30, 0], DIESEL | {"min_up_hours": 2}, dispatch={"reserve_share": 0.5})
    trip, reserve = run(scenario, "optimal").summary["given_up"]
    assert trip.startswith("Given up: 12.000 kWh of output in the generators' minimum up times,")
    assert reserve.startswith("Given up: 5.000 kWh of spinning reserve,")


@pytest.mark.parametrize(
    ("load_kw", "must_run", "opening"),
    [
        ([30, 5], True, "must_run,"),
        ([30, 5], False, "5.000 kWh of ordinary load,"),
        (
            [50, 5],
            False,
            "15.000 kWh of ordinary load, for lack of supply while cut off from the main grid, and",
        ),
    ],
)
def test_a_load_below_a_generators_minimum_is_named_as_the_cause(
    off_grid, load_kw, must_run, opening
):
    scenario = off_grid(load_kw, DIESEL | {"name": "diesel", "must_run": must_run})
    cause = "because the load is too low for the min_kw of diesel at 2025-01-06 01:00"
    assert run(scenario, "optimal").summary["given_up"] == [f"Given up: {opening} {cause}."]


def test_a_generator_that_must_export_beyond_the_limit_breaks_that_limit(make_scenario):
    scenario = make_scenario(
        grid={"import_price": 0.2, "max_export_kw": 0},
        load=[{"power_kw": 5}],
        generator=[DIESEL | {"must_run": True}],
    )
    (sentence,) = run(scenario, "optimal").summary["given_up"]
    assert sentence.startswith("Network limits are broken")
