"""A cycle's result does not depend on the hour at which it starts."""

import numpy as np
import pytest

from mosaik_ev import run
from mosaik_ev.control.strategies.planning import windows

WINDOWS = {"window_hours": 12, "overlap_hours": 4}


def daily(default, start, end, value):
    return {"default": default, "periods": [{"start": start, "end": end, "value": value}]}


# It needs 5 x (24 - 15) = 45 kWh in its store at midnight. It takes 310 / 3 kWh a day, of which
# 6 x 5 are cheap: 30 x 0.1 + 73.33 x 0.3 = 25.
SMALL_PUMP = {"max_kw": 5, "cop": 3, "store_kwh": 60, "heat_kw": daily(10, "00:00", "05:00", 24)}
LARGE_PUMP = {"max_kw": 8, "cop": 3, "store_kwh": 60, "heat_kw": 15}
# The battery carries the load from 16:00 to 08:00, and 8 x 25 - 24 x 5 = 80 kWh a day are sold.
SOLAR_HOME = {
    "load": [{"power_kw": 5}],
    "renewable": [{"power_kw": daily(0, "08:00", "16:00", 25)}],
    "storage": [
        {"capacity_kwh": 90, "max_charge_kw": 30, "soc_min": 0}
        | {"charge_efficiency": 1, "discharge_efficiency": 1}
    ],
}


@pytest.fixture
def cycle(make_scenario):
    def make(hour, days=1, price=None, **tables):
        time = {"start": f"2025-01-06 {hour:02}:00", "hours": 24 * days, "cyclic": True}
        grid = {"import_price": price or daily(0.3, "00:00", "06:00", 0.1), "export_price": 0.05}
        return make_scenario(time=time, grid=grid, **tables)

    return make


@pytest.mark.parametrize("hour", [0, 3, 12])
@pytest.mark.parametrize("strategy", ["cheapest", "optimal", "rolling"])
def test_a_small_pump_fills_its_store_before_the_night(cycle, strategy, hour):
    summary = run(cycle(hour, heat_pump=[SMALL_PUMP]), strategy).summary
    assert summary["heat_unmet_kwh"] == pytest.approx(0, abs=1e-3)
    assert summary["cost_total"] == pytest.approx(25, abs=1e-3)


@pytest.mark.parametrize("hour", [0, 3, 23])
def test_under_cheapest_a_pump_starts_as_the_price_falls(cycle, hour):
    # From 22:00 it gains 3 x 8 - 15 = 9 kWh an hour, so its 18 kWh are full at midnight.
    pump, night = LARGE_PUMP | {"store_kwh": 18}, daily(0.3, "22:00", "06:00", 0.1)
    steps = run(cycle(hour, price=night, heat_pump=[pump]), "cheapest").steps
    assert np.roll(steps.import_kw, hour) == pytest.approx([5] * 20 + [4, 0, 8, 8], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("price", [None, 0.3])
@pytest.mark.parametrize("own", [{}, {"strategy": "even"}])
def test_cheapest_draws_the_same_power_from_any_start(cycle, price, own):
    habits = {"vehicles": 3, "arrival_hour": 18, "departure_hour": 7, "distance_km": 60}
    fleets = [{"generate": habits | {"stay_home_share": 0}} | more for more in ({}, own)]
    tables = SOLAR_HOME | {"heat_pump": [SMALL_PUMP, LARGE_PUMP], "fleet": fleets}
    first, *others = (
        np.roll(run(cycle(hour, price=price, **tables), "cheapest").steps.import_kw, hour)
        for hour in (0, 3, 12)
    )
    for import_kw in others:
        assert import_kw == pytest.approx(first, abs=0.01)


@pytest.mark.parametrize("hour", [0, 17])
def test_a_short_cycle_is_not_split_into_windows(cycle, hour):
    summary = run(cycle(hour, dispatch=WINDOWS, **SOLAR_HOME), "optimal").summary
    assert summary["cost_total"] == pytest.approx(-80 * 0.05, abs=1e-3)
    assert "in spite of dispatch.window_hours" in summary["warnings"][0]


@pytest.fixture(params=["given", "automatic"])
def split(request, monkeypatch):
    if request.param == "given":
        return WINDOWS
    monkeypatch.setattr(windows, "_LARGEST_PROBLEM", 0)
    return {}


@pytest.mark.slow
@pytest.mark.parametrize("hour", [0, 17])
def test_the_windows_of_a_long_cycle_store_the_sun_for_the_night(cycle, split, hour):
    summary = run(cycle(hour, 9, dispatch=split, **SOLAR_HOME), "optimal").summary
    assert summary["solver_status"] == "windowed"
    assert summary["cost_total"] == pytest.approx(9 * -80 * 0.05, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("hour", [0, 12])
@pytest.mark.parametrize("strategy", ["cheapest", "optimal"])
def test_a_long_cycle_begins_with_the_heat_for_its_first_night(cycle, monkeypatch, strategy, hour):
    monkeypatch.setattr(windows, "_LARGEST_PROBLEM", 0)
    summary = run(cycle(hour, 9, heat_pump=[SMALL_PUMP]), strategy).summary
    assert summary["solver_status"] == "windowed"
    assert summary["heat_unmet_kwh"] == pytest.approx(0, abs=1e-3)
    assert summary["cost_total"] == pytest.approx(9 * 25, abs=0.01)
