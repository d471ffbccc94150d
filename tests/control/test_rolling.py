"""Control without foresight: rolling plans, forecasts, correction and users' own strategies."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from mosaik_ev import Action, InputError, Results, SimulationError, load_scenario, run
from mosaik_ev.cli.app import app
from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.log import Log
from mosaik_ev.devices.renewables import Renewables

PRICES = {"import_price": [0.30, 0.10, 0.20, 0.40]}
NO_MARGIN = {"risk": 1}
STORE = {"capacity_kwh": 40, "max_charge_kw": 10, "max_discharge_kw": 10, "soc_initial": 0.5}


def ev_kw(scenario, strategy="rolling"):
    return list(run(scenario, strategy).steps.ev_kw)


def test_rolling_does_not_know_who_is_coming(make_scenario):
    sessions = [{"soc_target": 0.7}, {"arrival": 1, "departure": 2, "soc_target": 0.7}]
    grid = {"import_price": [0.2, 0.1, 0.3, 0.4], "max_import_kw": 10}
    scenario = make_scenario(grid=grid, sessions=sessions, forecast=NO_MARGIN)
    assert ev_kw(scenario, "optimal") == pytest.approx([10, 10, 0, 0])
    assert ev_kw(scenario) == pytest.approx([0, 10, 10, 0])


def test_a_driver_who_leaves_early_is_short_and_one_who_stays_is_served(make_scenario):
    sessions = [
        {"departure": 2, "declared_departure": 4},
        {"departure": 4, "declared_departure": 1},
    ]
    results = run(make_scenario(grid=PRICES, sessions=sessions, forecast=NO_MARGIN), "rolling")
    assert list(results.sessions.unmet_kwh) == pytest.approx([5, 0])


def test_the_peak_so_far_is_free_to_use_again(make_scenario):
    scenario = make_scenario(
        grid={"import_price": [0.3, 0.3, 0.1, 0.2], "demand_charge_per_kw": 10},
        load=[{"power_kw": [10, 0, 0, 0]}],
        sessions=[{"arrival": 1}],
    )
    assert ev_kw(scenario) == pytest.approx([0, 0, 10, 5])


def test_a_generator_s_up_time_carries_over_between_short_windows(make_scenario):
    unit = {"min_kw": 5, "max_kw": 10, "cost_per_kwh": 0.25, "min_up_hours": 3}
    scenario = make_scenario(
        grid={"import_price": [0.9, 0.1, 0.1, 0.1]},
        load=[{"power_kw": 10}],
        generator=[unit],
        dispatch={"window_hours": 1},
    )
    assert list(run(scenario, "rolling").steps.generator_kw) == pytest.approx([10, 5, 5, 0])


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(2, 6))]
)
def test_no_later_fact_changes_what_rolling_has_done(make_scenario, seed):
    steps, cut = 8, 2 + seed % 4

    def simulated(future):
        same, other = np.random.default_rng(seed), np.random.default_rng([seed, future])

        def series(low, high):
            return np.r_[
                same.uniform(low, high, cut + 1), other.uniform(low, high, steps - cut - 1)
            ].tolist()

        def session(random, earliest, latest):
            arrival = round(random.uniform(earliest, latest), 2)
            declared = round(arrival + random.uniform(1, 6), 2)
            leaves = round(arrival + random.uniform(1, 5), 2)
            later = round(max(cut + 1, arrival) + other.uniform(0, 5), 2)
            return {
                "arrival": arrival,
                "declared_departure": declared,
                "departure": leaves if leaves < cut + 1 else later,
                "soc_arrival": round(random.uniform(0.4, 0.7), 2),
                "max_discharge_kw": 10,
                "station": ["yard", "street"][random.integers(2)],
            }

        sessions = [session(same, 0, cut) for _ in range(5)]
        sessions += [session(other, cut + 1, steps - 1) for _ in range(1 + future)]
        scenario = make_scenario(
            time={"hours": steps},
            grid={
                "import_price": series(0.1, 0.5),
                "max_import_kw": 35,
                "demand_charge_per_kw": 0.2,
            },
            load=[{"power_kw": series(5, 30)}],
            renewable=[{"power_kw": series(0, 10)}],
            storage=[STORE],
            station=[{"name": "yard", "points": 2}, {"name": "street"}],
            sessions=sessions,
            outage=[{"start": f"2025-01-06 {cut + future:02}:00", "hours": 1}] if future else [],
            forecast={
                "load": [{"series": 15}, "persistence", "similar_days"][seed % 3],
                "renewables": "persistence",
                "import_price": {"series": same.uniform(0.1, 0.5, steps).tolist()},
                "arrivals": ["none", "recent"][seed % 2],
            },
            dispatch={"groups": "station"} if seed == 4 else {},
        )
        results = run(scenario, "rolling")
        return [
            list(table.power_kw[table.time <= results.steps.time[cut]])
            for table in (results.schedule, results.devices)
        ], list(results.steps.ev_kw)

    (vehicles, units), whole = simulated(0)
    for future in (1, 2):
        (other_vehicles, other_units), other_whole = simulated(future)
        assert other_vehicles + other_units == pytest.approx(vehicles + units, abs=1e-6)
        assert other_whole != whole


def test_a_later_trip_that_changes_no_present_target_changes_nothing(make_scenario):
    def first_session_kw(later):
        scenario = make_scenario(
            time={"hours": 8},
            grid={"import_price": [0.3, 0.2, 0.4, 0.5, 0.1, 0.5, 0.6, 0.3]},
            trips=[{"departure": 2, "arrival": 3, "trip_kwh": 30}, *later],
            fleet={"soc_initial": 0.5},
            forecast={"arrivals": "none"},
        )
        return ev_kw(scenario)[:3]

    for later in ([], [{"departure": 6, "arrival": 7, "trip_kwh": 28}]):
        assert first_session_kw(later) == pytest.approx([0, 5, 0])


@pytest.mark.parametrize(
    ("strategy", "arrivals", "declared_h", "expected_kw"),
    [
        ("rolling", "none", 3, [0, 0]),
        ("rolling", "none", 1, [6, 0]),
        ("rolling", "timetable", 3, [0, 0]),
        ("rolling", "timetable", 9, [0, 0]),  # later than it is due back
        ("rolling", "timetable", 1, [6, 0]),
        ("even", "none", 3, [2, 2]),
    ],
)
def test_a_linked_session_is_planned_by_its_declared_departure(
    make_scenario, strategy, arrivals, declared_h, expected_kw
):
    scenario = make_scenario(
        time={"hours": 8},
        grid={"import_price": [0.3, 0.2] + [0.1] * 6},
        trips=[{"departure": 2, "arrival": 4, "trip_kwh": 31}],
        fleet={"soc_initial": 0.5, "soc_target": 0.62},
        forecast={"arrivals": arrivals},
    )
    scenario.fleet.sessions.declared_departure_h[0] = declared_h
    assert ev_kw(scenario, strategy)[:2] == pytest.approx(expected_kw)


def test_a_storage_unit_ends_each_short_window_as_full_as_it_began_the_run(make_scenario):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    scenario = make_scenario(
        grid={"import_price": [0.4, 0.1, 0.5, 0.9]},
        load=[{"power_kw": 10}],
        storage=[STORE | lossless],
        dispatch={"window_hours": 2},
    )
    assert list(run(scenario, "rolling").steps.storage_kw) == pytest.approx([-10, 10, 10, -10])


def test_a_timetable_lets_rolling_look_beyond_the_next_trip(make_scenario):
    def cost(arrivals):
        scenario = make_scenario(
            grid={"import_price": [0.1, 0.3, 0.5, 0.5]},
            trips=[{"trip_kwh": 10}],
            fleet={"soc_initial": 0.5},
            forecast={"arrivals": arrivals},
        )
        return run(scenario, "rolling").summary["cost_total"]

    assert (cost("none"), cost("declared"), cost("timetable")) == pytest.approx((5, 1, 1))


@pytest.mark.slow
def test_yesterday_s_arrivals_are_expected_again(make_scenario):
    def unmet_kwh(arrivals):
        day = [{"arrival": 1, "departure": 3}, {"arrival": 2, "departure": 3}]
        sessions = [
            {key: hour + 24 * number for key, hour in row.items()} | {"soc_target": 0.7}
            for number in range(2)
            for row in day
        ]
        grid = {"import_price": ([0.3, 0.3, 0.1] + [0.3] * 21) * 2, "max_import_kw": 10}
        forecast = NO_MARGIN | {"arrivals": arrivals}
        scenario = make_scenario(
            time={"hours": 48}, grid=grid, sessions=sessions, forecast=forecast
        )
        return run(scenario, "rolling").sessions.unmet_kwh[2:].sum()

    assert (unmet_kwh("none"), unmet_kwh("recent")) == pytest.approx((10, 0), abs=1e-6)


def test_local_controllers_each_fill_the_valley_alone(make_scenario):
    def total_kw(groups):
        scenario = make_scenario(
            time={"hours": 2},
            grid={"price_slope_per_kw": 0.01},
            load=[{"power_kw": [20, 14]}],
            station=[{"name": "a"}, {"name": "b"}],
            sessions=[{"soc_target": 0.7, "station": name} for name in "ab"],
            dispatch={"groups": groups},
        )
        return ev_kw(scenario)

    for together, alone in ((2, 1), ("bus", "station")):
        assert total_kw(together) == pytest.approx([7, 13], abs=1e-3)
        assert total_kw(alone) == pytest.approx([2 * 2, 2 * 8], abs=1e-3)


def test_local_controllers_of_one_fleet_wait_for_its_first_vehicle(make_scenario):
    scenario = make_scenario(
        grid=PRICES,
        sessions=[{"arrival": 2, "soc_target": 0.7}],
        fleet={"strategy": "rolling"},
        renewable=[{"power_kw": 1}],
        forecast=NO_MARGIN,
        dispatch={"groups": "bus"},
    )
    # It takes the last hour's free kW, and the rest in the cheaper hour.
    assert ev_kw(scenario, "uncontrolled") == pytest.approx([0, 0, 9, 1], abs=1e-6)


def test_a_failed_solve_falls_back_to_even_charging_and_is_recorded(make_scenario):
    # HiGHS refuses the coefficient that this efficiency gives.
    storage = {"capacity_kwh": 10, "max_charge_kw": 1, "discharge_efficiency": 1e-18}
    results = run(make_scenario(sessions=[{}], storage=[storage]), "rolling")
    assert (results.steps.ev_kw[0], results.passed) == (pytest.approx(15 / 4), True)
    assert results.summary["fallbacks"] > 0


def believed_kw(scenario, step):
    steps = range(step, scenario.clock.steps)
    return Forecaster(scenario, Log.of(scenario)).powers_kw(steps)[0]


def test_similar_days_are_the_last_of_their_kind(make_scenario):
    load_kw = np.repeat(np.arange(14.0), 24).tolist()  # the day's number; day 0 is a Monday
    scenario = make_scenario(
        time={"hours": 14 * 24}, load=[{"power_kw": load_kw}], forecast={"load": {"days": 2}}
    )
    assert list(believed_kw(scenario, 8 * 24)[::24]) == [5.5, 5.5, 5.5, 5.5, 5.5, 5.5]
    assert list(believed_kw(scenario, 9 * 24)[::24]) == [7.5, 7.5, 7.5, 5.5, 5.5]


@pytest.mark.parametrize(("hours", "is_steady"), [(24, True), (26, False)])
def test_similar_days_from_a_history_change_only_after_a_day(make_scenario, hours, is_steady):
    scenario = make_scenario(
        time={"hours": hours},
        load=[{"power_kw": list(range(10, 10 + hours))}],
        forecast={"load": {"history": 4, "days": 1}},
    )
    assert Forecaster(scenario, Log.of(scenario)).is_steady is is_steady
    assert (believed_kw(scenario, 0)[-1] == believed_kw(scenario, hours - 1)[-1]) == is_steady


def test_persistence_repeats_the_last_measured_value(make_scenario):
    scenario = make_scenario(load=[{"power_kw": [1, 2, 3, 4]}], forecast={"load": "persistence"})
    assert list(believed_kw(scenario, 2)) == [2, 2]


def test_seeded_error_has_the_chosen_size(make_scenario):
    scenario = make_scenario(
        time={"hours": 5000}, load=[{"power_kw": 100}], forecast={"load": {"error": 0.1}}
    )
    load_kw = believed_kw(scenario, 0)
    assert (load_kw.mean(), load_kw.std()) == pytest.approx((100, 10), abs=0.7)
    assert list(load_kw) != list(believed_kw(replace(scenario, seed=1), 0))


@pytest.mark.parametrize("hours", [0, 1, 6])
def test_an_error_fades_to_one_over_e_in_its_correlation_hours(make_scenario, hours):
    scenario = make_scenario(
        time={"hours": 8000, "step_minutes": 30},
        load=[{"power_kw": 100}],
        forecast={"load": {"error": 0.1, "correlation_hours": hours}},
    )
    load_kw, lag = believed_kw(scenario, 0), max(2 * hours, 1)
    kept = np.corrcoef(load_kw[lag:], load_kw[:-lag])[0, 1]
    assert kept == pytest.approx(np.exp(-1) if hours else 0, abs=0.05)
    assert load_kw.std() == pytest.approx(10, rel=0.06)


def test_a_given_total_is_not_shared_out_by_what_is_still_to_come(make_scenario):
    def shared_kw(later_kw):
        plants = [{"power_kw": [0, 0, 5, 5]}, {"power_kw": [0, 0, later_kw, later_kw]}]
        scenario = make_scenario(renewable=plants, forecast={"renewables": {"series": 10}})
        forecast = Forecaster(scenario, Log.of(scenario)).forecast_window(scenario, range(4))
        return [unit.available_kw[3] for unit in forecast.units.of(Renewables)]

    assert shared_kw(1) == shared_kw(20) == [5, 5]


def test_keys_of_two_forecast_methods_are_refused(make_scenario):
    with pytest.raises(InputError, match="error does not go with"):
        make_scenario(forecast={"load": {"series": 3, "error": 0.1}})


def surprised(make_scenario, sessions, **more):
    grid = PRICES | {"max_import_kw": 20}
    load = {"load": [{"power_kw": [0, 12, 0, 0]}], "forecast": NO_MARGIN | {"load": {"series": 0}}}
    return run(make_scenario(grid=grid, sessions=sessions, **load, **more), "rolling")


def test_correction_takes_only_the_excess_and_spares_who_cannot_wait(make_scenario):
    results = surprised(
        make_scenario, [{"soc_target": 0.7}, {"arrival": 1, "departure": 2, "soc_target": 0.6}]
    )
    assert list(results.steps.ev_kw) == pytest.approx([0, 8, 7, 0], abs=0.01)
    assert list(results.steps.correction_rounds) == [0, 1, 0, 0]
    assert results.passed


def test_correction_switches_whole_on_off_chargers(make_scenario):
    sessions = [{"soc_target": 0.6, "max_charge_kw": 5}] * 3
    results = surprised(make_scenario, sessions, fleet={"charger": "on_off"})
    assert list(results.steps.ev_kw) == pytest.approx([0, 5, 10, 0])


@pytest.mark.parametrize("vehicles", [1, 2])
@pytest.mark.parametrize("forecast", ["exact", {"series": [0, 15, 15, 15]}])
def test_a_limit_that_is_broken_without_vehicles_gets_only_what_drivers_can_spare(
    make_scenario, forecast, vehicles
):
    """Later steps have room for 15 kWh and drivers need 12, so 3 of the 8 kW too many can go."""
    scenario = make_scenario(
        grid={"import_price": 0.2, "max_import_kw": 20},
        load=[{"power_kw": [28, 15, 15, 15]}],
        sessions=[{"soc_target": 0.5 + 0.24 / vehicles, "max_discharge_kw": 10}] * vehicles,
        forecast={"load": forecast},
    )
    for strategy in ("optimal", "rolling"):
        results = run(scenario, strategy)
        assert list(results.steps.ev_kw) == pytest.approx([-3, 5, 5, 5], abs=0.01)
        assert results.summary["failures"] == ["exchange"]


def test_without_correction_a_forecast_error_is_a_violation(make_scenario):
    results = surprised(make_scenario, [{}], dispatch={"correct": False})
    assert results.summary["failures"] == ["exchange"]


@pytest.mark.parametrize(
    ("tables", "column", "limit"),
    [
        (
            {
                "load": [{"bus": 17, "power_kw": [0, 200, 0, 0]}],
                "forecast": NO_MARGIN | {"load": "persistence"},
            },
            "vm_min_pu",
            0.95,
        ),
        (
            {
                "renewable": [{"bus": 17, "power_kw": [0, 2500, 0, 0]}],
                "forecast": {"renewables": "persistence"},
            },
            "vm_max_pu",
            1.05,
        ),
    ],
)
def test_correction_brings_a_voltage_just_back_to_its_limit(make_scenario, tables, column, limit):
    grid = PRICES | {"network": "case33bw", "load_scale": 0.3, "vm_min_pu": 0.95, "vm_max_pu": 1.05}
    sessions = [{"bus": 17, "capacity_kwh": 700, "max_charge_kw": 250}]
    results = run(make_scenario(grid=grid, sessions=sessions, **tables), "rolling", recheck=False)
    assert results.steps[column][1] == pytest.approx(limit, abs=1e-4)
    assert (results.passed, results.steps.correction_rounds[1]) == (True, 1)


class Watcher:
    def __init__(self):
        self.seen = []

    def decide(self, observation):
        self.seen.append(observation)
        return np.minimum(observation.needed_kwh, 4)


def test_a_user_s_strategy_sees_a_stable_order_and_the_last_step(make_scenario):
    watcher = Watcher()
    sessions = [{"arrival": 2}, {"departure": 1}, {"vehicle": "v1", "arrival": 3}]
    results = run(make_scenario(grid=PRICES, sessions=sessions), watcher)
    assert all(list(seen.vehicles) == ["v0", "v1"] for seen in watcher.seen)
    assert [list(seen.present) for seen in watcher.seen] == [[0, 1], [0, 0], [1, 0], [1, 1]]
    assert [seen.last_cost for seen in watcher.seen] == pytest.approx([None, 1.2, 0, 0.8])
    assert list(watcher.seen[2].import_price) == [0.2, 0.4]
    assert watcher.seen[1].measurement.exchange_kw[0] == 4
    assert (results.summary["strategy"], results.summary["failures"]) == (
        "Watcher",
        ["unmet_energy"],
    )


def test_a_user_s_strategy_can_name_the_buses_and_branches_that_it_measures(make_scenario):
    watcher, grid = Watcher(), {"network": "mv_oberrhein"}
    results = run(make_scenario(time={"hours": 2}, grid=grid, sessions=[{"bus": 318}]), watcher)
    seen = watcher.seen[1]
    assert seen.buses[seen.bus[0]] == 318 != seen.bus[0]
    assert seen.measurement.vm_pu[seen.bus[0]] == pytest.approx(results.bus_vm_pu["318"][0])
    loading = dict(zip(seen.branches, seen.measurement.loading_percent, strict=True))
    assert loading["trafo 142"] == pytest.approx(results.branch_loading_percent["trafo 142"][0])


def test_one_number_in_a_list_is_not_taken_for_every_vehicle(make_scenario):
    class OnlyThosePresent:
        def decide(self, observation):
            return observation.max_charge_kw[observation.present]

    with pytest.raises(InputError, match="2 in all"):
        run(make_scenario(sessions=[{"departure": 2}, {"arrival": 2}]), OnlyThosePresent())


def test_a_user_s_strategy_may_run_the_storage_units(make_scenario):
    class Hoarder:
        def decide(self, observation):
            return Action(vehicle_kw=0, store_kw=[3])

    assert list(run(make_scenario(storage=[STORE]), Hoarder()).steps.storage_kw) == [3] * 4


def test_the_shipped_strategy_is_as_cheap_as_the_optimum_but_for_part_steps():
    scenario = load_scenario("own_strategy")
    own, best, plain = (run(scenario, name).summary for name in (None, "optimal", "uncontrolled"))
    assert own["failures"] == []
    assert own["cost_total"] - best["cost_total"] < 0.1 * (plain["cost_total"] - best["cost_total"])


def test_a_strategy_named_on_the_command_line_is_checked_like_ours(tmp_path):
    code = "class Idle:\n    def decide(self, seen):\n        return 0\n"
    (tmp_path / "idle.py").write_text(code)
    arguments = [
        "own_strategy",
        "--strategy",
        f"{tmp_path}/idle.py:Idle",
        "--out",
        f"{tmp_path}/out",
    ]
    assert CliRunner().invoke(app, ["run", *arguments]).exit_code == 0
    summary = Results.load(tmp_path / "out").summary
    # It has not charged on the days before either, so some batteries run out.
    assert (summary["ev_energy_kwh"], summary["failures"]) == (0, ["unmet_energy", "stranded"])


@pytest.mark.parametrize(
    ("code", "name", "error", "says"),
    [
        ("return [1, 2]", "mine.py:Mine", InputError, "one number for each vehicle"),
        ("return None", "mine.py:Mine", InputError, "returned None"),
        ("return 1 / 0", "mine.py:Mine", SimulationError, r"ZeroDivisionError.*mine.py, line 3"),
        ("return (", "mine.py:Mine", InputError, "cannot be loaded: SyntaxError"),
        ("return 0", "mine.py:Yours", InputError, "are: Mine"),
        ("return 0", "yours.py:Mine", InputError, "yours.py is not in"),
    ],
)
def test_a_broken_strategy_is_explained(make_scenario, code, name, error, says):
    files = {"mine.py": f"class Mine:\n    def decide(self, seen):\n        {code}\n"}
    with pytest.raises(error, match=says):
        run(make_scenario(sessions=[{}], files=files, dispatch={"strategy": name}))


@pytest.mark.slow
def test_rolling_wins_nearly_all_of_the_optimal_saving_on_the_feeder():
    scenario = load_scenario("feeder33_v2g")
    plain, best, ours = (
        run(scenario, name).summary for name in ("uncontrolled", "optimal", "rolling")
    )
    assert ours["failures"] == []
    assert plain["cost_total"] - ours["cost_total"] >= 0.98 * (
        plain["cost_total"] - best["cost_total"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_tenth_of_load_error_leaves_nobody_short_and_breaks_no_limit(seed):
    scenario = load_scenario("feeder33_v2g", {"forecast.load.error": 0.1, "seed": seed})
    summary = run(scenario, "rolling").summary
    assert (summary["failures"], summary["correction_rounds"] > 0) == ([], True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrivals", ["declared", pytest.param("recent", marks=pytest.mark.exhaustive)]
)
def test_nobody_is_left_short_on_a_crowded_network(shared, arrivals):
    folder = shared / "cases" / "network" / "low_voltage_full"
    scenario = load_scenario(folder, {"forecast.arrivals": arrivals})
    assert run(scenario, "rolling").summary["failures"] == []


def test_vehicles_that_take_turns_each_charge_without_a_pause(make_scenario):
    """The connection feeds one charger at a time, and every order of the three costs the same."""
    cars = [{"energy_kwh": 20, "arrival": hour, "departure": 7} for hour in (0, 0, 1)]
    scenario = make_scenario(
        time={"hours": 7, "step_minutes": 30},
        sessions=cars,
        grid={"max_import_kw": 10, "import_price": 0.2},
        forecast={"risk": 1},
    )
    results = run(scenario, "rolling")
    assert results.steps.ev_kw.tolist() == pytest.approx([10] * 12 + [0] * 2, abs=1e-3)
    for _, power_kw in results.schedule.groupby("session").power_kw:
        assert (np.diff((power_kw > 1e-3).astype(int), prepend=0) > 0).sum() == 1
