"""A cycle in which the vehicles cannot charge what they drive does not pass."""

import pytest

from mosaik_ev import run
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
