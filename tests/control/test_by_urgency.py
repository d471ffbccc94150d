"""The rules that share out the connection's and the stations' limits."""

import numpy as np
import pytest

from mosaik_ev import run

RULES = ["least_laxity", "earliest_deadline"]
LIMITED = {"max_import_kw": 10}


def vehicle_kw(results, name):
    return list(results.schedule.power_kw[results.schedule.vehicle == name])


@pytest.mark.parametrize(("rule", "first_kw"), [("least_laxity", 0), ("earliest_deadline", 5)])
def test_the_first_to_leave_is_not_always_the_one_that_can_wait_least(
    make_scenario, rule, first_kw
):
    """5 kWh in 3 hours can wait 2.5 hours, and 25 kWh in 4 hours only 1.5."""
    sessions = [{"departure": 3, "soc_target": 0.6}, {"soc_target": 1}]
    results = run(make_scenario(grid=LIMITED, sessions=sessions), rule)
    assert vehicle_kw(results, "v0")[0] == pytest.approx(first_kw)
    assert (list(results.steps.ev_kw), results.passed) == (pytest.approx([10, 10, 10, 0]), True)


@pytest.mark.parametrize("rule", RULES)
def test_vehicles_get_what_other_load_leaves(make_scenario, rule):
    scenario = make_scenario(
        grid=LIMITED,
        load=[{"power_kw": [8, 9, 2, 0]}],
        renewable=[{"power_kw": [0, 3, 0, 0]}],
        sessions=[{}],
    )
    assert list(run(scenario, rule).steps.ev_kw) == pytest.approx([2, 4, 8, 1])


@pytest.mark.parametrize(
    ("fleet", "first_kw"),
    [({}, [10, 4, 0]), ({"min_power_kw": 5}, [10, 0, 3]), ({"charger": "on_off"}, [10, 0, 3])],
)
def test_a_charger_that_cannot_run_so_low_passes_its_turn(make_scenario, fleet, first_kw):
    sessions = [{"departure": 2}, {"departure": 3}, {"max_charge_kw": 3, "soc_target": 0.56}]
    scenario = make_scenario(grid={"max_import_kw": 14}, sessions=sessions, fleet=fleet)
    results = run(scenario, "least_laxity")
    assert [vehicle_kw(results, f"v{k}")[0] for k in range(3)] == pytest.approx(first_kw)


@pytest.mark.parametrize("rule", RULES)
def test_a_full_station_leaves_the_connection_to_others(make_scenario, rule):
    scenario = make_scenario(
        grid={"max_import_kw": 15},
        station=[{"name": "a", "max_kw": 10}, {"name": "b"}],
        sessions=[
            {"departure": hour, "station": at} for hour, at in ((2, "a"), (3, "a"), (4, "b"))
        ],
    )
    results = run(scenario, rule)
    assert [vehicle_kw(results, f"v{k}")[0] for k in range(3)] == pytest.approx([10, 0, 5])


def test_a_vehicle_that_waits_for_a_point_takes_no_share(make_scenario):
    scenario = make_scenario(
        grid=LIMITED,
        station=[{"name": "a", "points": 1, "swap_minutes": 0}],
        sessions=[{"station": "a", "soc_target": 0.7}, {"station": "a", "departure": 3}],
    )
    assert run(scenario, "least_laxity").steps.ev_kw[0] == pytest.approx(10)


def test_the_network_s_losses_count_against_the_connection(make_scenario):
    grid = {"network": "case33bw", "load_scale": 0.3, "max_import_kw": 1300}
    sessions = [{"bus": 17, "capacity_kwh": 7000, "max_charge_kw": 600}]
    results = run(make_scenario(grid=grid, sessions=sessions), "least_laxity", recheck=False)
    assert 1298 < results.steps.import_kw.min() <= results.steps.import_kw.max() <= 1300


def test_a_user_s_strategy_sees_the_limits(make_scenario):
    class Sharer:
        def decide(self, seen):
            assert (seen.stations, seen.max_export_kw) == (("a", "b"), np.inf)
            own_kw = np.minimum(seen.station_max_kw[seen.station], seen.max_import_kw - 4)
            return own_kw * seen.present

    scenario = make_scenario(
        grid=LIMITED,
        station=[{"name": "a", "max_kw": 4}, {"name": "b"}],
        sessions=[{"station": "b"}, {"station": "a"}],
    )
    results = run(scenario, Sharer())
    assert [vehicle_kw(results, name)[0] for name in ("v0", "v1")] == [6, 4]
