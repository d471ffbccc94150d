"""Means of a clear sky, given as measured irradiance, bring back that sky's power."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pvlib.location import Location

from mosaik_ev.devices.renewables import Renewables

BERLIN = {"latitude": 52.5, "longitude": 13.4}


def clear_means(first, minutes, count):
    starts = pd.date_range(first, periods=count * minutes, freq="min", tz="Europe/Berlin")
    ghi = Location(**BERLIN, altitude=0).get_clearsky(starts + pd.Timedelta(seconds=30)).ghi
    means = ghi.to_numpy().reshape(count, minutes).mean(axis=1)
    return pd.DataFrame({"time": starts[::minutes].tz_localize(None), "GHI [W/m2]": means})


def facade_kw(make_scenario, time, azimuth=90, table=None, **keys):
    plant = {"rated_kw": 100, "pv": BERLIN | {"tilt": 90, "azimuth": azimuth} | keys}
    files = {} if table is None else {"ghi.csv": table.to_csv(index=False)}
    time = {"start": "2025-03-20 00:00", "step_minutes": 15, "hours": 24} | time
    return (
        make_scenario(time=time, renewable=[plant], files=files)
        .units.of(Renewables)
        .select(0)
        .available_kw
    )


@pytest.mark.parametrize("azimuth", [90, 270])
@pytest.mark.parametrize(
    ("first", "minutes", "time"),
    [
        ("2025-03-19 00:00", 60, {}),
        ("2025-03-19 00:00", 60, {"step_minutes": 1}),
        ("2025-03-19 00:00", 60, {"step_minutes": 45}),
        ("2025-03-19 00:10", 60, {}),
        ("2025-03-19 00:00", 180, {}),
        ("2025-03-19 00:00", 1440, {}),
        ("2025-03-19 00:00", 60, {"start": "2025-03-20 07:00", "hours": 0.25}),
        ("2025-03-19 00:00", 60, {"start": "2025-03-20 17:30", "hours": 2}),
    ],
)
def test_long_means_on_short_steps_give_no_spike(make_scenario, first, minutes, time, azimuth):
    table = clear_means(first, minutes, 3 * 1440 // minutes)
    measured_kw = facade_kw(make_scenario, time, azimuth, table, irradiance={"file": "ghi.csv"})
    assert_allclose(measured_kw, facade_kw(make_scenario, time, azimuth), atol=2)


def test_another_years_means_are_spread_over_the_hours_that_they_are_moved_to(make_scenario):
    table = clear_means("2025-03-19", 60, 72)
    table["time"] -= pd.Timedelta(weeks=52)
    irradiance = {"file": "ghi.csv", "shift_weeks": 52}
    measured_kw = facade_kw(make_scenario, {}, table=table, irradiance=irradiance)
    assert_allclose(measured_kw, facade_kw(make_scenario, {}), atol=2)


def test_hourly_means_that_a_list_repeats_give_no_spike(make_scenario):
    repeated = np.repeat(clear_means("2025-03-20", 60, 24).iloc[:, 1], 4).tolist()
    measured_kw = facade_kw(make_scenario, {}, irradiance=repeated)
    assert_allclose(measured_kw, facade_kw(make_scenario, {}), atol=2)


@pytest.mark.parametrize("azimuth", [90, 270])
@pytest.mark.parametrize(
    ("minutes", "row_minutes", "time"),
    [
        (60, 15, {}),
        (60, 30, {"step_minutes": 5}),
        (60, 10, {"step_minutes": 60}),
        (180, 60, {}),
        (60, 15, {"start": "2025-03-20 06:30", "hours": 0.5}),
    ],
)
@pytest.mark.parametrize("form", ["repeated", "blank"])
def test_long_means_in_shorter_rows_give_no_spike(
    make_scenario, form, minutes, row_minutes, time, azimuth
):
    means = clear_means("2025-03-20", minutes, 2 * 1440 // minutes).set_index("time")
    rows = means.asfreq(f"{row_minutes}min", method="ffill" if form == "repeated" else None)
    irradiance = {"file": "ghi.csv"} | ({"fill": "hold"} if form == "blank" else {})
    measured_kw = facade_kw(make_scenario, time, azimuth, rows.reset_index(), irradiance=irradiance)
    assert_allclose(measured_kw, facade_kw(make_scenario, time, azimuth), atol=2)


@pytest.mark.parametrize(("first", "last"), [(26, 34), (24, 28), (26, 96), (0, 30)])
def test_a_list_may_begin_and_end_within_a_repeated_hour(make_scenario, first, last):
    repeated = np.repeat(clear_means("2025-03-20", 60, 24).iloc[:, 1], 4).tolist()[first:last]
    time = {"start": f"2025-03-20 {first // 4:02}:{first % 4 * 15:02}", "hours": len(repeated) / 4}
    measured_kw = facade_kw(make_scenario, time, irradiance=repeated)
    assert_allclose(measured_kw, facade_kw(make_scenario, time), atol=2)


def test_a_day_of_repeated_hours_is_found_among_days_of_real_measurements(make_scenario):
    table = clear_means("2025-03-19", 15, 3 * 96)
    table.iloc[96:192, 1] = np.repeat(clear_means("2025-03-20", 60, 24).iloc[:, 1].to_numpy(), 4)
    measured_kw = facade_kw(make_scenario, {}, table=table, irradiance={"file": "ghi.csv"})
    assert_allclose(measured_kw, facade_kw(make_scenario, {}), atol=2)


@pytest.mark.parametrize("form", ["file", "list"])
def test_measurements_that_are_clipped_or_repeat_by_chance_keep_their_own_rows(make_scenario, form):
    """They give what they give with a trace added to each, so that no two are equal."""
    table = clear_means("2025-03-20", 15, 96)
    ghi = table.iloc[:, 1].to_numpy().clip(max=400)
    ghi[28:32], ghi[32:34], ghi[64:68] = 60, 150, 90

    def power_kw(values):
        table.iloc[:, 1] = values
        irradiance = {"file": "ghi.csv"} if form == "file" else values.tolist()
        return facade_kw(make_scenario, {}, table=table, irradiance=irradiance)

    assert_allclose(power_kw(ghi), power_kw(ghi * (1 + 1e-8 * np.arange(96))), atol=1e-3)


def test_an_hours_energy_does_not_depend_on_the_step(make_scenario):
    table = clear_means("2025-03-20", 60, 24)
    table.iloc[:, 1] *= np.random.default_rng(0).uniform(0.2, 1, 24)
    hourly_kw, fine_kw = (
        facade_kw(make_scenario, {"step_minutes": m}, table=table, irradiance={"file": "ghi.csv"})
        for m in (60, 10)
    )
    assert_allclose(fine_kw.reshape(24, 6).mean(axis=1), hourly_kw, atol=1e-6)
