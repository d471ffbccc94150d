"""Rules and plans keep a charger's minimum power in an island, unless it can form the grid."""

import numpy as np
import pytest

from mosaik_ev import run

ON_OFF, SIX_AMPS = {"charger": "on_off"}, {"min_power_kw": 4.14}
V2G = {"max_discharge_kw": 10, "soc_arrival": 0.8, "soc_target": 0.1}
EVERY = pytest.mark.parametrize("strategy", ["uncontrolled", "least_laxity", "optimal", "rolling"])
RESPONDING = pytest.mark.parametrize("strategy", ["even", "optimal", "rolling"])
ANNOUNCED = pytest.mark.parametrize("announced", [False, True])


@pytest.fixture
def island(make_scenario):
    """Run an outage that lasts the whole horizon. The vehicles have 10 kW and need 15 kWh."""

    def make(strategy, load_kw, announced=True, hours=1, **tables):
        outage = {"start": "2025-01-06 00:00", "hours": hours, "announced": announced}
        tables = {"grid": {"import_price": 0.2}, "load": [{"power_kw": load_kw}]} | tables
        results = run(make_scenario(time={"hours": hours}, outage=[outage], **tables), strategy)
        assert set(results.summary["failures"]) <= {"lost_load", "unmet_energy"}
        return results

    return make


def generator(max_kw, **more):
    return [{"max_kw": max_kw, "cost_per_kwh": 0.3, **more}]


@pytest.mark.parametrize("strategy", ["off_peak", "even", "optimal", "rolling"])
@ANNOUNCED
def test_three_spare_kw_cannot_run_a_charger_of_six_amps(island, strategy, announced):
    tables = {"generator": generator(10), "fleet": SIX_AMPS, "sessions": [{}]}
    results = island(strategy, 7, announced, hours=4, **tables)
    assert results.summary["ev_unmet_kwh"] == pytest.approx(15)
    assert results.steps.generator_kw.tolist() == pytest.approx([7] * 4)


@EVERY
@pytest.mark.parametrize(("fleet", "expected_kw"), [(ON_OFF, 10), (SIX_AMPS, 12)])
def test_chargers_that_cannot_share_the_spare_power_take_turns(
    island, strategy, fleet, expected_kw
):
    # Of 12 kW, each of three would get 4. One runs at 10 kW, or two run at 6 kW.
    first = island(strategy, 0, generator=generator(12), fleet=fleet, sessions=[{}] * 3).steps
    assert first.ev_kw[0] == pytest.approx(expected_kw, abs=1e-3)


@pytest.mark.parametrize("strategy", ["least_laxity", "optimal", "rolling"])
@pytest.mark.parametrize(("fleet", "expected_kw"), [(ON_OFF, [11] * 8), (SIX_AMPS, [11.5] * 6)])
def test_an_unannounced_outage_leaves_no_power_unused_that_chargers_need(
    island, strategy, fleet, expected_kw
):
    # Four vehicles need 88 of the 8 x 11.5 = 92 kWh that the generator has to spare.
    sessions = [{"soc_arrival": soc, "soc_target": soc + 22 / 50} for soc in (0.3, 0.35, 0.4, 0.45)]
    tables = {"generator": generator(21.5), "fleet": fleet | {"max_charge_kw": 11}}
    results = island(strategy, 10, announced=False, hours=8, sessions=sessions, **tables)
    assert results.steps.ev_kw[: len(expected_kw)].tolist() == pytest.approx(expected_kw)
    assert results.steps.ev_kw.sum() == pytest.approx(88)
    assert not results.summary["failures"]


def needing(*powers_kw, **more):
    """Return sessions that `even` asks these powers for, in the first of two hours."""
    return [{"soc_arrival": 0.2, "soc_target": 0.2 + 2 * kw / 50, **more} for kw in powers_kw]


def first_kw(results):
    return results.schedule.groupby("vehicle").power_kw.first().tolist()


@pytest.mark.parametrize(
    "source",
    [
        {"generator": generator(12)},
        {"storage": [{"capacity_kwh": 200, "max_charge_kw": 12, "max_discharge_kw": 12}]},
    ],
)
def test_chargers_that_run_take_the_power_of_one_that_cannot(island, source):
    # Three ask for 5 kW and would get 4. Two run, and the first takes the other 2 kW.
    results = island("even", 0, hours=2, fleet=SIX_AMPS, sessions=needing(5, 5, 5), **source)
    assert first_kw(results) == pytest.approx([7, 5, 0])


def test_freed_power_starts_a_smaller_charger_that_would_have_waited(island):
    # The first must charge now, but 7 kW cannot run it. The second would wait until 01:00.
    sessions = [{"departure": 1}, {"max_charge_kw": 6}]
    tables = {"generator": generator(7), "fleet": ON_OFF, "dispatch": {"off_peak_hour": 1}}
    results = island("off_peak", 0, hours=4, sessions=sessions, **tables)
    assert first_kw(results) == pytest.approx([0, 6])


def test_freed_power_covers_the_losses_on_its_way(island):
    grid = {"network": "case33bw", "load_scale": 0}
    tables = {"grid": grid, "load": [], "generator": generator(12, bus=1), "fleet": SIX_AMPS}
    first = island("even", 0, hours=2, sessions=needing(5, 5, 5, bus=17), **tables).steps.loc[0]
    assert (first.generator_kw, first.ev_kw + first.losses_kw) == pytest.approx((12, 12), abs=1e-3)


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
@pytest.mark.parametrize("limit", ["generator", "station"])
def test_vehicles_that_leave_soon_charge_before_an_emptier_one(island, strategy, limit):
    # One charger runs at a time. Two of them need an hour each, and leave after two.
    soon = {"departure": 2, "soc_arrival": 0.6, "soc_target": 0.8}
    tables = {"generator": generator(12), "fleet": ON_OFF}
    if limit == "station":
        tables = {"generator": generator(50), "fleet": ON_OFF | {"station": "yard"}}
        tables["station"] = [{"name": "yard", "max_kw": 12}]
    sessions = [{"soc_arrival": 0.1, "soc_target": 0.5}, soon, soon]
    results = island(strategy, 0, announced=False, hours=4, sessions=sessions, **tables)
    assert results.steps.ev_kw.tolist() == pytest.approx([10] * 4)
    assert not results.summary["failures"]


def test_the_emptiest_vehicle_charges_first(island):
    sessions = [{"soc_arrival": 0.3}, {"soc_arrival": 0.2}]
    results = island("even", 0, hours=2, generator=generator(12), fleet=ON_OFF, sessions=sessions)
    assert results.sessions.unmet_kwh.tolist() == pytest.approx([25 - 10, 30 - 10])


@RESPONDING
@pytest.mark.parametrize(("min_kw", "expected"), [(0, (-10, 3, 0)), (5, (0, 10, 3))])
def test_an_on_off_charger_discharges_only_if_the_generator_can_make_way(
    island, strategy, min_kw, expected
):
    units = generator(10, min_kw=min_kw)
    first = island(strategy, 13, generator=units, fleet=ON_OFF, sessions=[V2G]).steps.loc[0]
    assert (first.ev_kw, first.generator_kw, first.lost_load_kw) == pytest.approx(expected)


@RESPONDING
def test_a_charger_does_not_stop_by_itself_at_the_islands_floor(island, strategy):
    # The 2 kWh above the floor are less than an hour at the minimum power.
    fleet = SIX_AMPS | {"island_discharge_soc": 0.76}
    first = island(strategy, 13, generator=generator(10), fleet=fleet, sessions=[V2G]).steps.loc[0]
    assert (first.ev_kw, first.lost_load_kw) == pytest.approx((0, 3))


def test_a_charger_runs_at_its_minimum_to_take_a_generators_least_output(island):
    # It would wait until 02:00, but the load is 2 kW less than the generator's minimum.
    tables = {"generator": generator(10, min_kw=5), "fleet": SIX_AMPS, "sessions": [{}]}
    first = island("off_peak", 3, hours=4, dispatch={"off_peak_hour": 2}, **tables).steps.loc[0]
    assert (first.ev_kw, first.generator_kw, first.lost_load_kw) == pytest.approx((4.14, 7.14, 0))


@RESPONDING
@ANNOUNCED
@pytest.mark.parametrize("fleet", [ON_OFF, SIX_AMPS])
def test_a_grid_forming_charger_follows_the_load(island, strategy, announced, fleet):
    fleet = fleet | {"forms_grid": True}
    first = island(strategy, 3, announced, fleet=fleet, sessions=[V2G]).steps.loc[0]
    assert (first.ev_kw, first.lost_load_kw) == pytest.approx((-3, 0))


def test_the_spare_power_goes_to_one_charger_although_each_has_its_own_bus(island):
    results = island(
        "even",
        0,
        grid={"network": "case33bw", "load_scale": 0},
        load=[],
        generator=generator(25, bus=1),
        fleet=ON_OFF,
        sessions=[{"bus": bus} for bus in (5, 10, 20, 30)],
    )
    assert results.steps.ev_kw[0] == pytest.approx(20)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_whole_chargers_keep_a_weak_feeders_island_within_its_limits(island, seed):
    rng = np.random.default_rng(seed)
    fleet, least_kw = (ON_OFF, 50) if seed % 2 else ({"min_power_kw": 20}, 20)
    # No battery fills or empties, so no charger stops by itself.
    sizes = {"capacity_kwh": 2000, "max_charge_kw": 50, "max_discharge_kw": 50}
    results = island(
        ("even", "uncontrolled", "rolling")[seed % 3],
        0,
        announced=False,
        hours=3,
        grid={"network": "case33bw", "load_scale": rng.uniform(0.1, 0.5), "vm_min_pu": 0.97},
        load=[],
        generator=generator(rng.uniform(600, 1500), bus=1, min_kw=200),
        renewable=[{"power_kw": rng.uniform(0, 500, 3).tolist(), "bus": 17}],
        fleet=fleet | sizes,
        sessions=[
            {"bus": int(rng.integers(2, 33)), "soc_arrival": rng.uniform(0.2, 0.7)}
            for _ in range(20)
        ],
    )
    size_kw = np.abs(results.recording.vehicle_kw)
    assert size_kw.any()
    assert ((size_kw == 0) | (size_kw > least_kw - 1e-9)).all()
