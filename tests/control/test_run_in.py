"""A short horizon shows the same load as those hours of a longer run, under any strategy."""

import pytest
from numpy.testing import assert_allclose

from mosaik_ev import run
from mosaik_ev.scenario.loading import vary

PRICES = {
    "default": 0.3,
    "periods": [
        {"start": "01:00", "end": "04:00", "value": 0.1},
        {"start": "22:00", "end": "01:00", "value": 0.2},
    ],
}
WARNING = "they begin as uncontrolled charging left them"


@pytest.fixture
def street(make_scenario):
    """Two cars need 12 kWh a night, from 18:00 to 06:00. The hour from 02:00 is the cheapest."""
    habits = {"vehicles": 2, "arrival_hour": 18, "departure_hour": 6}
    habits |= {"distance_km": 60, "stay_home_share": 0}
    cars = {"max_charge_kw": 12, "kwh_per_km": 0.2, "charge_efficiency": 1, "generate": habits}
    prices = [0.1 if hour == 2 else 0.2 if hour == 22 else 0.3 for hour in range(24)]
    time = {"start": "2025-01-08 00:00", "hours": 24}
    return make_scenario(time=time, grid={"import_price": prices}, fleet=[cars])


@pytest.mark.parametrize(
    ("strategy", "limit_kw", "expected"),
    [
        ("cheapest", None, {2: 24}),
        ("optimal", None, {2: 24}),
        ("optimal", 15, {2: 15, 22: 9}),
        ("even", None, dict.fromkeys([*range(6), *range(18, 24)], 2)),
    ],
)
def test_a_day_from_midnight_holds_one_whole_night(street, strategy, limit_kw, expected):
    results = run(vary(street, {"grid.max_import_kw": limit_kw}), strategy, recheck=False)
    assert_allclose(results.steps.ev_kw, [expected.get(hour, 0) for hour in range(24)], atol=0.01)
    assert_allclose(results.steps.ev_uncontrolled_kw, [24 * (h == 18) for h in range(24)])
    assert results.summary["stored_change_kwh"] == pytest.approx(0, abs=0.01)
    assert (results.passed, results.summary["given_up"]) == (True, [])


def test_a_night_that_the_connection_cannot_serve_fails_in_its_first_half_too(street):
    evening = {"time.start": "2025-01-08 12:00", "time.hours": 12, "grid.import_price": 0.3}
    results = run(vary(street, evening | {"grid.max_import_kw": 1}), "optimal", recheck=False)
    assert results.summary["failures"] == ["unmet_energy"]


@pytest.mark.parametrize("pattern", ["home", "visits"])
@pytest.mark.parametrize("strategy", ["cheapest", "even", "off_peak"])
def test_a_drawn_fleet_charges_as_in_the_middle_of_a_longer_run(make_scenario, strategy, pattern):
    generate = {"vehicles": 30, "pattern": pattern, "arrival_hour": {"min": 15, "max": 23}}
    generate |= {"departure_hour": {"min": 5, "max": 9}}
    generate |= {"stay_home_share": 0} if pattern == "home" else {}  # the run-in is one day

    def power_kw(start, hours):
        time = {"start": start, "hours": hours}
        tables = {"grid": {"import_price": PRICES}, "fleet": {"generate": generate}}
        tables["dispatch"] = {"off_peak_spread_hours": 0}
        return run(make_scenario(time=time, **tables), strategy, recheck=False).steps.ev_kw

    day_kw, middle_kw = power_kw("2025-01-09 00:00", 24), power_kw("2025-01-06 12:00", 120)[60:84]
    # Hours of equal price may swap their load, so whole price periods are compared.
    for hours in (slice(1, 4), slice(4, 22), slice(0, 24)):
        assert day_kw[hours].sum() == pytest.approx(middle_kw[hours].sum(), rel=0.02, abs=0.1)


def test_the_written_schedule_validates_to_the_same_figures(street, tmp_path):
    planned = run(street, "cheapest", out=tmp_path, report=False).summary
    replayed = run(street, schedule=tmp_path / "schedule.csv").summary
    assert replayed["verdict"] == "pass"
    for key in ("cost_total", "stored_change_kwh", "peak_import_kw"):
        assert replayed[key] == pytest.approx(planned[key], abs=1e-3)


@pytest.mark.parametrize(
    ("strategy", "overrides", "warned"),
    [
        ("even", {"dispatch.run_in": False}, True),
        ("even", {}, False),
        ("uncontrolled", {"dispatch.run_in": False}, False),
        ("even", {"dispatch.run_in": False, "time.start": "2025-01-08 12:00"}, False),
        ("even", {"dispatch.run_in": False, "time.cyclic": True}, False),
    ],
)
def test_half_a_night_without_the_run_in_is_warned_of(street, strategy, overrides, warned):
    warnings = run(vary(street, overrides), strategy, recheck=False).summary["warnings"]
    assert any(WARNING in text for text in warnings) == warned
