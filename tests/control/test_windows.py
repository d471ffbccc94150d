"""When a horizon is planned in windows, what they know of the peak, and what the run claims."""

import pytest

from mosaik_ev import run
from mosaik_ev.control.strategies.planning import windows
from mosaik_ev.results.headline import key_figures

DAYS = 10
DAILY = {"window_hours": 24, "overlap_hours": 0}
OUTAGE = [{"start": "2025-01-06 05:00", "hours": 1}]


@pytest.fixture
def nights(make_scenario):
    """A car needs 10 kWh in two hours each night. The second is 0.2 cheaper."""

    def make(charge, start="2025-01-06", period="horizon", days=DAYS, **tables):
        sessions = [
            {"arrival": 24 * day, "departure": 24 * day + 2, "soc_target": 0.7}
            for day in range(days)
        ]
        grid = {"demand_charge_per_kw": charge, "demand_period": period}
        return make_scenario(
            time={"start": start, "hours": 24 * DAYS},
            grid=grid | {"import_price": ([0.3, 0.1] + [0.3] * 22) * DAYS},
            sessions=sessions,
            **tables,
        )

    return make


@pytest.fixture
def small_limit(monkeypatch):
    """Count the ten nights as too large for the general path."""
    monkeypatch.setattr(windows, "_LARGEST_PROBLEM", 10)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(("charge", "cost"), [(1, 10 + 10 * 1), (3, 20 + 5 * 3)])
def test_windows_weigh_the_peak_against_the_saving_of_all_nights(nights, path, charge, cost):
    # A kW more saves 0.2 in one night, and 2 in all ten.
    summary = run(nights(charge, dispatch=DAILY | {"path": path})).summary
    assert summary["cost_total"] == pytest.approx(cost, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("charge", "cost"), [(1.5, 4 * 2 + 5 * 1.5), (0.7, 4 * 1 + 10 * 0.7)])
def test_one_busy_window_does_not_raise_the_peak_for_all(nights, charge, cost):
    # A kW more saves 0.2 in the first night, above that night's tenth of the charge, but only 0.8
    # in all four nights on which the car comes.
    summary = run(nights(charge, days=4, dispatch=DAILY)).summary
    assert summary["cost_total"] == pytest.approx(cost)


@pytest.mark.slow
def test_windows_use_a_peak_that_only_a_later_day_forces(nights):
    load_kw = [0] * (24 * DAYS - 1) + [10]
    summary = run(nights(3, load=[{"power_kw": load_kw}], dispatch=DAILY)).summary
    assert summary["cost_total"] == pytest.approx(10 + 10 * 0.3 + 10 * 3)


@pytest.mark.slow
def test_a_later_months_peak_is_of_no_use_to_earlier_windows(nights):
    # Each night bears a charge of 1 per kW in January, which has five, and 31/28 in February.
    load = [{"power_kw": [0] * (24 * DAYS - 1) + [10]}]
    dispatch = {"window_hours": 48, "overlap_hours": 0}
    summary = run(nights(31, "2025-01-27", "month", load=load, dispatch=dispatch)).summary
    assert [row["billed_peak_kw"] for row in summary["demand_charges"]] == pytest.approx([5, 10])
    assert summary["cost_total"] == pytest.approx(10 + 5 + 3 + 5 * 5 + 10 * 5 * 31 / 28)


@pytest.mark.slow
def test_a_generator_shaves_the_peak_only_if_that_pays_over_all_windows(make_scenario):
    # Shaving a kW costs 0.2 more on each of ten days, and saves a charge of 1.
    scenario = make_scenario(
        time={"hours": 24 * DAYS},
        grid={"import_price": 0.1, "demand_charge_per_kw": 1},
        load=[{"power_kw": ([10] + [0] * 23) * DAYS}],
        generator=[{"max_kw": 10, "cost_per_kwh": 0.3}],
        dispatch=DAILY,
    )
    for strategy in ("uncontrolled", "optimal"):
        assert run(scenario, strategy).summary["cost_total"] == pytest.approx(10 + 10)


@pytest.mark.parametrize("strategy", ["optimal", "cheapest"])
@pytest.mark.slow
def test_a_long_horizon_that_the_decomposition_takes_is_one_plan(nights, small_limit, strategy):
    summary = run(nights(1), strategy).summary
    assert (summary["solves"], summary["solver_status"], summary["warnings"]) == (1, "optimal", [])
    assert summary["solver_gap"] <= 1e-4 and summary["solver_window_gap"] is None
    assert summary["cost_total"] == pytest.approx(20, rel=2e-4)


@pytest.mark.slow
def test_a_long_horizon_that_needs_the_general_path_is_windowed(nights, small_limit):
    summary = run(nights(1, fleet={"min_power_kw": 2})).summary
    assert summary["solver_status"] == "windowed"
    assert summary["cost_total"] == pytest.approx(20)


@pytest.mark.slow
def test_the_windows_after_an_unplanned_outage_keep_the_first_plans_peak(nights, small_limit):
    summary = run(nights(1, outage=OUTAGE)).summary
    assert summary["solves"] > 3 and summary["cost_total"] == pytest.approx(20, rel=2e-4)


@pytest.mark.parametrize(
    ("strategy", "tables", "status"),
    [
        ("optimal", {"dispatch": DAILY}, "windowed"),
        ("cheapest", {"dispatch": DAILY}, "windowed"),
        ("optimal", {"outage": OUTAGE}, "replanned"),
    ],
)
@pytest.mark.slow
def test_a_run_of_several_plans_claims_no_gap(nights, strategy, tables, status):
    summary = run(nights(1, **tables), strategy).summary
    assert [summary[f"solver_{key}"] for key in ("status", "gap", "proven")] == [
        status,
        None,
        False,
    ]
    assert summary["solver_window_gap"] <= 1e-4
    assert "optimal" not in dict(key_figures(summary))["Plan"]


def test_rolling_claims_no_gap_for_a_plan_on_a_wrong_forecast(make_scenario):
    scenario = make_scenario(
        sessions=[{}], load=[{"power_kw": 5}], forecast={"load": {"error": 0.5}}
    )
    summary = run(scenario, "rolling").summary
    assert (summary["solver_status"], summary["solver_gap"]) == ("replanned", None)
