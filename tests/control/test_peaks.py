"""What `rolling` expects a higher billed peak to save on the later days of its period."""

import pytest

from mosaik_ev import run
from mosaik_ev.control.forecasts.peaks import PeakUse
from mosaik_ev.control.forecasts.record import Record

DAYS = 14


def nights(days, soc_target=0.7):
    """A car needs 10 kWh in the first two hours of these days."""
    return [{"arrival": 24 * d, "departure": 24 * d + 2, "soc_target": soc_target} for d in days]


@pytest.fixture
def fortnight(make_scenario):
    """The second hour of each day is 0.2 cheaper. A night costs 2 at 5 kW, and 1 at 10 kW."""

    def make(charge=1.0, **tables):
        grid = {"demand_charge_per_kw": charge, "import_price": ([0.3, 0.1] + [0.3] * 22) * DAYS}
        return make_scenario(time={"hours": 24 * DAYS}, grid=grid, **tables)

    return make


def daily_use(scenario, day=0):
    return list(PeakUse(Record.of(scenario)).at(24 * day)[: 8 * 24 : 24])


@pytest.mark.slow
@pytest.mark.parametrize(("charge", "cost"), [(1.3, 6 * 2 + 5 * 1.3), (1.1, 6 * 1 + 10 * 1.1)])
def test_rolling_raises_the_peak_only_if_the_busy_days_pay_for_it(fortnight, charge, cost):
    # The car comes three times a week, so a kW more saves 1.2 in all, and not 14 x 0.2.
    sessions = nights(day for day in range(-7, DAYS) if day % 7 in (0, 2, 4))
    summary = run(fortnight(charge, sessions=sessions, forecast={"risk": 1}), "rolling").summary
    assert summary["cost_total"] == pytest.approx(cost, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("charge", "cost"), [(2.4, 10 * 2 + 5 * 2.4), (1.8, 10 * 1 + 10 * 1.8)])
def test_rolling_assumes_a_working_week_until_it_has_seen_one(fortnight, charge, cost):
    sessions = nights(day for day in range(DAYS) if day % 7 < 5)
    summary = run(fortnight(charge, sessions=sessions, forecast={"risk": 1}), "rolling").summary
    assert summary["cost_total"] == pytest.approx(cost, rel=2e-4)


@pytest.mark.parametrize("later", [[], nights([1, 3], soc_target=0.9)])
def test_later_days_are_weighed_by_last_weeks_energy_and_not_their_own(fortnight, later):
    sessions = nights([-7, -5, 0]) + nights([-3], soc_target=0.6) + later
    expected = [1, 0, 1, 0, 0.5, 0, 0, 1]
    assert daily_use(fortnight(sessions=sessions)) == pytest.approx(expected, abs=1e-6)


def test_a_timetable_gives_the_weights_of_the_coming_week(fortnight):
    trips = [
        {"departure": 24 * day - 10, "arrival": 24 * day - 2, "trip_kwh": kwh}
        for day, kwh in {1: 20, 2: 10, 4: 5, 5: 20, 9: 20}.items()
    ]
    expected = [1, 1, 0.5, 0, 0.25, 1, 0, 0]
    assert daily_use(fortnight(trips=trips)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "tables",
    [
        {"storage": [{"capacity_kwh": 40, "max_charge_kw": 10}]},
        {"generator": [{"max_kw": 10, "cost_per_kwh": 0.3}]},
        {"fleet": {"max_discharge_kw": 10}},
    ],
)
def test_a_supply_counts_on_days_without_arrivals(fortnight, tables):
    # Four hours at 10 kW stand beside the car's 10 kWh.
    use = daily_use(fortnight(sessions=nights([-7, 0]), **tables))
    assert use == pytest.approx([1] + [40 / 50] * 6 + [1])


def test_a_vehicle_that_is_always_parked_makes_no_day_busier(fortnight):
    assert daily_use(fortnight(sessions=[{}]), day=3) == [1] * 8
