"""Forecasts from earlier days keep to the local clock, as people do."""

import pandas as pd
import pytest

from mosaik_ev import run
from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.log import Log

EVES = ["2025-03-29", "2025-10-25"]  # the clocks change in the night after each


@pytest.mark.parametrize("day", EVES)
def test_similar_days_forecast_a_load_that_follows_the_clock_exactly(make_scenario, day):
    times = pd.date_range(day, periods=96, freq="h", tz="Europe/Berlin")
    load_kw = (10.0 * (times.hour == 18) + 5.0 * (times.hour == 7)).tolist()
    scenario = make_scenario(
        time={"start": day, "hours": 96},
        load=[{"power_kw": load_kw}],
        forecast={"load": "similar_days"},
    )
    forecaster = Forecaster(scenario, Log.of(scenario))
    for step in (24, 30, 50):
        assert forecaster.powers_kw(range(step, 96))[0].tolist() == load_kw[step:]


@pytest.mark.parametrize("day", EVES)
def test_yesterdays_arrival_is_expected_at_the_same_local_time(make_scenario, day):
    # The visitor needs the whole connection from 18:00 to 19:00, the cheapest hour. The other car
    # must expect that, and take the second cheapest before it, since it leaves at 19:00 too.
    times = pd.date_range(day, periods=48, freq="h", tz="Europe/Berlin")
    next_day = f"{times[30]:%Y-%m-%d}"
    sessions = [
        {"arrival": f"{date} {hour}:00", "departure": f"{date} 19:00", "soc_target": 0.7}
        for date, hour in ((day, 18), (next_day, 18), (next_day, 16))
    ]
    prices = [{17: 0.2, 18: 0.1}.get(hour, 0.3) for hour in times.hour]
    scenario = make_scenario(
        time={"start": day, "hours": 48},
        grid={"import_price": prices, "max_import_kw": 10},
        sessions=sessions,
        forecast={"arrivals": "recent", "risk": 1},
    )
    summary = run(scenario, "rolling").summary
    assert (summary["verdict"], summary["cost_total"]) == ("pass", pytest.approx(1 + 1 + 2))
