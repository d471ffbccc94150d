"""The verdict on a log of one evening is that of the whole night.

Four cars are parked from 18:00 to 06:00 and need 30 kWh each. Their share until midnight is 60 kWh.
"""

import pandas as pd
import pytest

from mosaik_ev import run
from mosaik_ev.studies.hosting import hosting
from mosaik_ev.studies.reinforce import reinforce

NOT_CHECKED = "The rest of the charging of the sessions that the horizon's end cuts."
CHEAP_NIGHT = [0.1] * 6 + [0.3] * 18


@pytest.fixture
def garage(make_scenario):
    def make(limit_kw, evening_kw=0, night_kw=0, cars=4, **tables):
        rows = [
            {"vehicle": f"car {car}", "arrival": 18, "departure": 30, "energy_kwh": 120 / cars}
            for car in range(cars)
        ]
        return make_scenario(
            time={"hours": 24},
            sessions=rows,
            fleet={"max_charge_kw": 44 / cars, **tables.pop("fleet", {})},
            **{
                "load": [{"power_kw": [night_kw] * 6 + [0] * 12 + [evening_kw] * 6}],
                "grid": {"max_import_kw": limit_kw, "import_price": CHEAP_NIGHT},
                **tables,
            },
        )

    return make


@pytest.mark.parametrize(
    ("strategy", "cars"), [("optimal", 1), ("optimal", 4), ("least_laxity", 1)]
)
def test_a_share_that_fits_does_not_pass_a_night_that_is_too_short(garage, strategy, cars):
    """The evening gives 6 x 12 kWh, and the night 6 x 4."""
    summary = run(garage(12, night_kw=8, cars=cars), strategy).summary
    assert summary["failures"] == ["unmet_after_end"]
    assert "24.00 kWh are missing" in summary["findings"][0]
    assert summary["ev_unmet_kwh"] == pytest.approx(0, abs=1e-3)


def test_a_run_that_fails_already_also_says_what_the_whole_night_lacks(garage):
    summary = run(garage(8), "optimal").summary
    assert summary["failures"] == ["unmet_energy"]
    assert "lengthened to 30 h with its series repeated, 24.00 kWh" in summary["findings"][-1]


@pytest.mark.parametrize("strategy", ["even", "uncontrolled"])
def test_a_rule_fails_if_it_overloads_the_connection_after_the_end(garage, strategy):
    """The cars' 10 kW and the night's 8 kW exceed 12 kW for six hours."""
    summary = run(garage(12, night_kw=8, fleet={"max_charge_kw": 2.5}), strategy).summary
    assert summary["failures"] == ["violation_after_end"]
    assert (
        "violated in 6 steps in which they charge, first at 2025-01-07 00:00"
        in summary["findings"][0]
    )


@pytest.mark.parametrize(("floor_kw", "failures"), [(2, ["unmet_after_end"]), (2.5, [])])
def test_dimming_after_the_end_counts(garage, floor_kw, failures):
    """Each car has 6 x 2.6 kWh by midnight, and needs 6 x 2.4 more."""
    dimming = {"floor_kw": floor_kw, "windows": [["00:00", "06:00"]]}
    scenario = garage(100, dimming=dimming, fleet={"max_charge_kw": 2.6})
    assert run(scenario, "uncontrolled").summary["failures"] == failures


@pytest.mark.parametrize("strategy", ["optimal", "least_laxity", "cheapest"])
def test_a_share_that_does_not_fit_waits_for_a_night_that_has_headroom(garage, strategy, tmp_path):
    """The evening leaves 6 x 5 kWh, and the night has headroom for all chargers."""
    scenario = garage(45, evening_kw=40)
    results = run(scenario, strategy, out=tmp_path, report=False)
    assert results.passed
    assert results.summary["ev_energy_kwh"] <= 30 + 1e-3
    assert NOT_CHECKED not in results.summary["not_checked"]
    assert run(scenario, schedule=tmp_path).passed


def test_a_night_that_holds_leaves_the_share_as_it_is(garage):
    results = run(garage(45), "optimal")
    assert results.passed
    assert results.summary["ev_energy_kwh"] == pytest.approx(60)


def test_a_timetable_with_soc_initial_is_checked_until_its_next_trip(make_scenario):
    """The bus is back with 20 of the 80 kWh. The evening gives 6 x 6 kWh, and the night 6 x 2."""
    trips = [{"departure": day + 6, "arrival": day + 18, "trip_kwh": 80} for day in (0, 24)]
    scenario = make_scenario(
        time={"hours": 24},
        trips=trips,
        fleet={"capacity_kwh": 100, "soc_initial": 1, "soc_min": 0, "max_charge_kw": 50},
        load=[{"power_kw": [4] * 6 + [0] * 18}],
        grid={"max_import_kw": 6},
    )
    summary = run(scenario, "optimal").summary
    assert summary["failures"] == ["unmet_after_end"]
    assert "12.00 kWh are missing" in summary["findings"][0]


def test_what_cannot_be_continued_is_reported_as_not_checked(garage):
    class TenKw:
        def decide(self, seen):
            return [2.5] * len(seen.needed_kwh)

    assert NOT_CHECKED in run(garage(12, night_kw=8), TenKw()).summary["not_checked"]
    without = garage(12, night_kw=8, dispatch={"run_in": False})
    assert NOT_CHECKED in run(without, "optimal").summary["not_checked"]


@pytest.mark.parametrize(("busy_night", "failures"), [(0, []), (1, ["unmet_after_end"])])
def test_the_coming_night_has_its_own_load_where_the_file_gives_it(garage, busy_night, failures):
    times = pd.date_range("2025-01-06", periods=31, freq="h", tz="Europe/Berlin")
    load_kw = pd.Series([8.0 * (0 <= hour - 24 * busy_night < 6) for hour in range(31)], times)
    scenario = garage(12, load=[{"power_kw": load_kw}], grid={"max_import_kw": 12})
    assert run(scenario, "optimal").summary["failures"] == failures


def test_a_night_that_a_part_of_a_day_says_nothing_of_is_not_checked(make_scenario):
    rows = [{"arrival": 0, "departure": 16, "energy_kwh": 40}]
    scenario = make_scenario(
        sessions=rows, load=[{"power_kw": [0, 0, 0, 5]}], grid={"max_import_kw": 5}
    )
    results = run(scenario, "optimal")
    assert (results.passed, results.lasts) == (True, None)
    assert NOT_CHECKED in results.summary["not_checked"]


def test_an_outage_goes_on_after_the_end(garage):
    """It leaves seven hours at 12 kW."""
    outage = [{"start": "2025-01-06 23:00", "hours": 5, "announced": True}]
    summary = run(garage(12, outage=outage), "optimal").summary
    assert summary["failures"] == ["unmet_after_end"]
    assert "36.00 kWh are missing" in summary["findings"][0]


@pytest.mark.parametrize(("hour", "missing_kwh"), [(19, 0), (22, 80 - 8 * 8)])
def test_a_measured_start_lacks_only_what_the_night_cannot_give(make_scenario, hour, missing_kwh):
    """An empty bus needs 80 kWh by 06:00, from a connection of 8 kW."""
    trips = [{"departure": day + 6, "arrival": day + 18, "trip_kwh": 80} for day in (-24, 0, 24)]
    scenario = make_scenario(
        time={"hours": 24},
        trips=trips,
        fleet={"capacity_kwh": 200, "soc_min": 0, "max_charge_kw": 50},
        grid={"max_import_kw": 8},
    )
    now = pd.DataFrame({"time": [f"2025-01-06 {hour}:00"], "vehicle": "v0", "soc": 0.0})
    results = run(scenario, "optimal", measured=now)
    assert results.passed == (not missing_kwh)
    assert results.summary["ev_unmet_kwh"] == pytest.approx(missing_kwh, abs=0.01)


def test_a_bus_that_returns_after_the_end_shares_the_night(make_scenario):
    """It comes back empty at 05:00, and one hour at 20 kW gives a third of its next trip."""
    trips = [
        {"vehicle": name, "departure": leaves_h, "arrival": back_h, "trip_kwh": kwh}
        for name, home_h, kwh in (("early", 18, 10), ("late", 29, 60))
        for leaves_h, back_h in ((6, home_h), (30, 42))
    ]
    bus = {"capacity_kwh": 60, "soc_initial": 1, "soc_min": 0, "max_charge_kw": 100}
    scenario = make_scenario(time={"hours": 24}, trips=trips, fleet=bus, grid={"max_import_kw": 20})
    summary = run(scenario, "optimal").summary
    assert summary["failures"] == ["unmet_after_end"]
    assert "40.00 kWh are missing in 1 session" in summary["findings"][0]


@pytest.fixture
def depot(make_scenario):
    """A bus with 60 kWh to make up from 18:00 to 06:00, beside a load of 8 kW after midnight."""

    def make(power_kw=8, **grid):
        trips = [{"departure": day + 6, "arrival": day + 18, "trip_kwh": 60} for day in (0, 24)]
        bus = {"capacity_kwh": 60, "soc_initial": 1, "soc_min": 0, "max_charge_kw": 5}
        at = {"bus": 1} if "network" in grid else {}
        return make_scenario(
            time={"hours": 24},
            trips=trips,
            fleet=bus | at,
            load=[{"power_kw": [power_kw] * 6 + [0] * 18, **at}],
            grid=grid,
        )

    return make


def test_the_capacity_is_that_of_the_whole_night(depot):
    study = hosting(depot(max_import_kw=20), strategies=["uncontrolled"], draws=1, max_vehicles=8)
    assert study["capacity"].iloc[0][["vehicles", "failure"]].tolist() == [2, "violation_after_end"]


@pytest.mark.slow
def test_a_reinforcement_for_hours_after_the_end_is_refused(depot):
    scenario = depot(network="case33bw", load_scale=0, max_import_kw=10)
    study = reinforce(scenario, strategies=["uncontrolled"])
    assert study.summary["error_count"] == 1
    assert "Lengthen time.hours" in " ".join(study.summary["warnings"])
