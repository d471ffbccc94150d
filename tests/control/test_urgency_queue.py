"""At swapping stations, the rules that share out a limit give it to vehicles that have a point."""

import numpy as np
import pytest

from mosaik_ev import run

RULES = ["least_laxity", "earliest_deadline"]


def session(arrival, departure, energy_kwh, station="a", **more):
    times = {"arrival": float(arrival), "departure": float(departure)}
    return times | {"soc_target": 0.5 + float(energy_kwh) / 50, "station": station} | more


def drawn(seed, stations=("a",)):
    random = np.random.default_rng(seed)
    arrival = random.uniform(0, 3, 8).round(1)
    departure, energy_kwh = arrival + random.uniform(2, 5, 8).round(1), random.uniform(3, 15, 8)
    return list(map(session, arrival, departure, energy_kwh, random.choice(stations, 8).tolist()))


def yard(points=1, name="a", swap_minutes=10, **more):
    return {"name": name, "points": points, "swap_minutes": swap_minutes} | more


@pytest.mark.parametrize("rule", RULES)
def test_the_next_in_the_queue_is_served_although_one_behind_it_is_more_urgent(make_scenario, rule):
    """The first needs half an hour at 10 kW, which leaves the second 8 - 5 kW."""
    sessions = [session(0, 4, 5), session(0, 4, 10), session(0, 3, 20)]
    scenario = make_scenario(
        grid={"max_import_kw": 8}, station=[yard(swap_minutes=0)], sessions=sessions
    )
    first_kw = run(scenario, rule).schedule.groupby("vehicle").power_kw.first()
    assert first_kw.tolist() == pytest.approx([5, 3, 0])


def test_a_waiting_vehicle_of_another_strategy_takes_no_share(make_scenario, tmp_path):
    def fleet(name, rows, **more):
        lines = [
            f"{name}{k},2025-01-06 00:00,2025-01-06 04:00,30,{at}" for k, at in enumerate(rows)
        ]
        path = tmp_path / f"{name}.csv"
        path.write_text("\n".join(["vehicle,arrival,departure,energy_kwh,station", *lines]))
        return {"name": name, "sessions": str(path), "max_charge_kw": 10} | more

    scenario = {
        "time": {"start": "2025-01-06 00:00", "timezone": "UTC", "step_minutes": 60, "hours": 4},
        "grid": {"max_import_kw": 17},
        "station": [yard(), {"name": "b"}],
        "fleet": [fleet("vans", "aa", strategy="uncontrolled"), fleet("cars", "b")],
    }
    assert run(scenario, "least_laxity").steps.ev_kw.tolist()[:3] == pytest.approx([17] * 3)


@pytest.mark.parametrize("seed", range(8))
def test_a_limit_that_cannot_bind_changes_nothing(make_scenario, seed):
    points, rule = 1 + seed % 2, RULES[seed // 2 % 2]
    fleet = [{}, {"min_power_kw": 4}, {"charger": "on_off"}][seed % 3]
    tables = {"time": {"hours": 8}, "sessions": drawn(seed), "fleet": fleet}
    most_kw = 10 * points + 1
    free, *limited = (
        run(make_scenario(grid=grid, station=[yard(points, **station)], **tables), strategy)
        for strategy, grid, station in (
            ("uncontrolled", {}, {}),
            (rule, {"max_import_kw": most_kw}, {}),
            (rule, {}, {"max_kw": most_kw}),
        )
    )
    for results in limited:
        assert results.schedule.power_kw.tolist() == pytest.approx(free.schedule.power_kw.tolist())


@pytest.mark.parametrize("seed", range(8))
def test_no_headroom_is_left_while_a_plugged_in_vehicle_wants_power(make_scenario, seed):
    sessions, limit_kw = drawn(seed, ("a", "b")), 8 + 2 * seed
    scenario = make_scenario(
        time={"hours": 8},
        grid={"max_import_kw": limit_kw},
        station=[yard(1 + seed % 2), yard(name="b")],
        sessions=sessions,
    )
    results = run(scenario, RULES[seed // 2 % 2])
    total_kw, start = results.steps.ev_kw.to_numpy(), results.sessions.arrival.min().floor("D")
    assert total_kw.max() <= limit_kw + 1e-6
    for own, row in zip(sessions, results.sessions.itertuples(), strict=True):
        if not row.plugged < row.departure:
            continue
        plugged_h = (row.plugged - start).total_seconds() / 3600
        missing_kwh = 50 * (own["soc_target"] - 0.5)
        power_kw = results.schedule.power_kw[results.schedule.vehicle == row.vehicle]
        for step, kw in enumerate(power_kw, start=int(own["arrival"])):
            hours = max(min(own["departure"], step + 1) - max(plugged_h, step), 0)
            if total_kw[step] < limit_kw - 1e-3:
                assert kw == pytest.approx(min(10 * hours, missing_kwh), abs=0.01)
            missing_kwh -= kw
