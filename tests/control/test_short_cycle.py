"""A cycle gives the same day from any start, and fails if it charges less than is driven."""

import numpy as np
import pytest

from mosaik_ev import SolverError, run
from mosaik_ev.scenario.loading import vary
from mosaik_ev.studies.hosting import hosting


@pytest.fixture
def cycle(make_scenario):
    """Each of two cars drives 12 kWh a day and is parked for twelve hours, so it needs 1 kW."""
    habits = {"arrival_hour": 18, "departure_hour": 6, "distance_km": 60, "stay_home_share": 0}
    cars = {"generate": {"vehicles": 2, **habits}, "kwh_per_km": 0.2, "charge_efficiency": 1}

    def make(limit_kw, start="12:00", at_station=False):
        time = {"start": f"2025-01-15 {start}", "hours": 24, "cyclic": True}
        if at_station:
            station = [{"name": "yard", "max_kw": limit_kw}]
            return make_scenario(time=time, fleet=cars | {"station": "yard"}, station=station)
        return make_scenario(time=time, fleet=cars, grid={"max_import_kw": limit_kw})

    return make


@pytest.mark.parametrize("start", ["12:00", "00:00"])
@pytest.mark.parametrize("strategy", ["optimal", "cheapest"])
@pytest.mark.parametrize("limit_kw", [1.5, 2.05])
def test_a_limit_below_the_daily_driving_fails(cycle, strategy, start, limit_kw):
    summary = run(cycle(limit_kw, start, at_station=strategy == "cheapest"), strategy).summary
    assert summary["verdict"] == ("fail" if limit_kw < 2 else "pass")
    assert summary["ev_energy_kwh"] == pytest.approx(min(12 * limit_kw, 24), abs=0.01)


@pytest.mark.slow
def test_hosting_ends_where_the_cycle_no_longer_closes(cycle):
    found = hosting(cycle(3.5), strategies=["optimal"], draws=1, max_vehicles=8)
    assert list(found["draws"].vehicles) == [3]


@pytest.mark.parametrize("start", ["12:00", "21:00", "00:00"])
@pytest.mark.parametrize(("cheap_from", "hour"), [(None, 18), ("22:00", 22)])
def test_cheapest_takes_the_first_cheap_hour_after_the_arrival(cycle, start, cheap_from, hour):
    periods = [{"start": cheap_from, "end": "06:00", "value": 0.1}] if cheap_from else []
    keys = {"grid.import_price": {"default": 0.3, "periods": periods} if periods else 0.3}
    steps = run(vary(cycle(100, start), keys | {"fleet.max_charge_kw": 12}), "cheapest").steps
    assert list(steps.ev_kw) == pytest.approx(list(24 * (steps.time.dt.hour == hour)), abs=0.01)
    assert list(steps.ev_uncontrolled_kw) == pytest.approx(list(24 * (steps.time.dt.hour == 18)))


@pytest.mark.slow
@pytest.mark.parametrize("cars", [{}, {"taper_soc": 0.7}, {"v2g_share": 0.5}])
def test_at_a_flat_price_a_large_cycle_charges_on_arrival(make_scenario, cars):
    time = {"start": "2025-01-15 00:00", "hours": 24, "step_minutes": 15, "cyclic": True}
    fleet = {"generate": {"vehicles": 150}} | cars
    scenario = make_scenario(time=time, grid={"import_price": 0.3}, fleet=fleet)
    steps, at_once_kw = run(scenario, "cheapest").steps, run(scenario, "uncontrolled").steps.ev_kw
    assert steps.ev_kw.max() == pytest.approx(at_once_kw.max(), rel=0.02)
    assert list(steps.ev_uncontrolled_kw) == pytest.approx(list(at_once_kw), abs=0.01)


@pytest.mark.parametrize(
    ("start", "objective"),
    [("00:00", "cost"), ("21:00", "bill"), pytest.param("00:00", "bill", marks=pytest.mark.slow)],
)
def test_rolling_takes_the_first_cheap_hour_before_a_cycles_end(cycle, start, objective):
    periods = [{"start": "20:00", "end": "06:00", "value": 0.1}]
    keys = {"grid.import_price": {"default": 0.3, "periods": periods}, "fleet.max_charge_kw": 12}
    steps = run(vary(cycle(100, start), keys | {"dispatch.objective": objective}), "rolling").steps
    assert list(steps.ev_kw) == pytest.approx(list(24 * (steps.time.dt.hour == 20)), abs=0.01)


def test_rolling_refuses_a_night_whose_cycle_cannot_be_solved(cycle):
    # HiGHS refuses the coefficient that this efficiency gives.
    storage = {"capacity_kwh": 10, "max_charge_kw": 1, "discharge_efficiency": 1e-18}
    with pytest.raises(SolverError, match=r"from the optimal cycle.*HiGHS refused"):
        run(vary(cycle(100, "00:00"), {"storage": [storage]}), "rolling")


@pytest.fixture
def aggregate(make_scenario):
    """Ten cars drive 30 kWh in four hours that repeat, and are parked for three of them."""

    def make(shift, **keys):
        parked, drain_kw, price = np.roll(
            [[1, 0.5, 0.5, 1], [0, 1, 2, 0], [0.1, 0.3, 0.4, 0.2]], -shift, axis=1
        ).tolist()
        cars = {"capacity_kwh": 40, "max_charge_kw": 7, "charge_efficiency": 1} | keys
        cars["aggregate"] = {"vehicles": 10, "parked_share": parked, "drain_kw": drain_kw}
        return make_scenario(time={"cyclic": True}, grid={"import_price": price}, fleet=cars)

    return make


@pytest.mark.parametrize("shift", range(4))
def test_even_charges_a_cyclic_aggregate_at_one_rate_from_any_start(aggregate, shift):
    steps = run(aggregate(shift), "even").steps
    assert list(np.roll(steps.ev_kw, shift)) == pytest.approx([10, 5, 5, 10])


@pytest.mark.parametrize("shift", range(4))
def test_rolling_charges_a_cyclic_aggregate_in_the_cheapest_hour_from_any_start(aggregate, shift):
    steps = run(aggregate(shift, soc_target=1), "rolling").steps
    assert list(np.roll(steps.ev_kw, shift)) == pytest.approx([30, 0, 0, 0], abs=1e-3)
