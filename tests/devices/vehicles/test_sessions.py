"""Sessions, timetables, stations and aggregates as stays. Expected values are worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.charging import charging_to, stranded_kwh
from mosaik_ev.devices.vehicles.fleet_run import simulate, uncontrolled
from mosaik_ev.world import run

FEEDER = {"network": "case33bw"}


def test_the_band_widens_to_include_arrival_and_target(make_scenario):
    rows = [{"soc_arrival": 0.1, "soc_target": 0.5}, {"soc_arrival": 0.5, "soc_target": 1.0}]
    sessions = make_scenario(sessions=rows, fleet={"soc_min": 0.2, "soc_max": 0.9}).fleet.sessions
    assert_allclose(sessions.min_kwh, [5, 10])
    assert_allclose(sessions.max_kwh, [45, 50])


def test_a_metered_session_draws_its_energy_at_no_less_than_its_mean_power(make_scenario):
    rows = [{"energy_kwh": 60, "max_discharge_kw": 5}, {"energy_kwh": 8}, {"energy_kwh": 0}]
    fleet = make_scenario(sessions=rows, fleet={"taper_soc": 0.5}).fleet
    assert_allclose(fleet.sessions.max_charge_kw, [15, 10, 10])
    assert not fleet.sessions.max_discharge_kw.any()
    assert_allclose(fleet.total_kw(uncontrolled(fleet).power_kw), [23, 15, 15, 15])


def test_battery_keys_on_a_metered_log_are_warned_of(make_scenario):
    scenario = make_scenario(sessions=[{"energy_kwh": 8}], fleet={"v2g_share": 0.5})
    assert any(note.warning and "v2g_share" in note.text for note in scenario.source.notes)


def test_the_horizon_prorates_the_sessions_that_it_cuts(make_scenario):
    spans = [(-2, 4), (2, 8), (-4, 8), (-5, -1), (4, 6), (1, 1)]
    sessions = make_scenario(
        sessions=[{"arrival": a, "departure": d} for a, d in spans]
    ).fleet.sessions
    assert_allclose(sessions.start_kwh, [30, 25, 30, 25, 25, 25])
    assert_allclose(sessions.target_kwh, [40, 30, 35, 25, 25, 40])
    assert_allclose(sessions.wanted_kwh, 40)


def test_a_cyclic_horizon_continues_a_session_at_its_start(make_scenario):
    rows = [{"arrival": 3, "departure": 6}, {"arrival": 0, "departure": 4}]
    fleet = make_scenario(sessions=rows, time={"cyclic": True}).fleet
    assert fleet.sessions.wraps_from.tolist() == [-1, -1, 0]
    assert fleet.slots.count.tolist() == [1, 4, 2]
    assert_allclose(fleet.sessions.target_kwh, [0, 40, 40])
    assert fleet.sessions.start_kwh[2] == 35


@pytest.mark.parametrize("row", [{"arrival": -1}, {"arrival": 1, "departure": 6}])
def test_a_session_that_does_not_fit_the_cycle_is_refused(make_scenario, row):
    with pytest.raises(InputError, match=r"sessions\.csv, line 2.*cyclic"):
        make_scenario(sessions=[row], time={"cyclic": True})


def test_vehicles_queue_by_arrival_and_hold_their_point(make_scenario):
    spans = [(0.5, 3), (0, 2), (1, 1.5), (1.2, 4), (0.2, 3.5)]
    scenario = make_scenario(
        sessions=[{"arrival": a, "departure": d, "max_discharge_kw": 9} for a, d in spans],
        fleet={"station": "yard"},
        station=[{"name": "yard", "points": 2, "point_kw": 7, "max_kw": 12}],
    )
    sessions = scenario.fleet.sessions
    assert_allclose(sessions.plugged_h, [2, 0, 1.5, 3, 0.2])
    assert_allclose([sessions.max_charge_kw, sessions.max_discharge_kw], 7)
    assert_allclose(scenario.fleet.station_max_kw, [12])


def test_a_misspelt_station_is_refused(make_scenario):
    with pytest.raises(InputError, match=r"yrad.*yard"):
        make_scenario(sessions=[{"station": "yrad"}], station=[{"name": "yard"}])


def test_stations_find_their_buses_in_a_table(make_scenario):
    scenario = make_scenario(
        grid=FEEDER,
        sessions=[{"station": "B"}, {"station": "A"}, {"station": "A", "bus": 9}],
        fleet={"station_buses": "map.csv"},
        files={"map.csv": "station,bus\nA,3\nB,17\n"},
    )
    assert scenario.fleet.sessions.bus.tolist() == [17, 3, 9]


def test_stations_are_spread_over_a_share_of_the_load_buses(make_scenario):
    rows = [{"station": f"s{number % 40}"} for number in range(80)]

    def buses(share):
        fleet = {"buses": {"share": share, "even": True}}
        return make_scenario(grid=FEEDER, sessions=rows, fleet=fleet).fleet.sessions.bus

    few, more = buses(0.25), buses(0.5)
    assert (few[:40] == few[40:]).all()
    assert (len(set(few)), len(set(more))) == (8, 16)
    assert set(few) < set(more) < set(range(1, 33))


def test_the_notes_say_who_was_placed_and_whether_by_chance(make_scenario):
    rows = [{"vehicle": f"v{n}", "station": "garage" if n < 3 else ""} for n in range(4)]

    def note(buses):
        scenario = make_scenario(grid=FEEDER, sessions=rows, fleet={"buses": buses})
        (text,) = [note.text for note in scenario.source.notes if "placed on" in note.text]
        return text

    dealt = note([5, 9])
    assert dealt.startswith("1 station and 1 vehicle placed on 2 buses; bus 5")
    assert "has the most vehicles, 3" in dealt
    assert "`seed`" in note({})
    assert "`seed`" not in note({"even": True})


def test_a_log_without_charger_power_warns_that_its_peaks_are_too_low(make_scenario):
    log = "arrival,departure,energy_kwh\n2025-01-06 00:00,2025-01-06 04:00,8\n"
    scenario = make_scenario(files={"log.csv": log}, fleet={"sessions": "log.csv"})
    assert scenario.fleet.sessions.max_charge_kw.tolist() == [2]
    assert any("peaks are likely too low" in note.text for note in scenario.source.notes)


def test_buses_can_be_picked_by_the_names_of_their_loads(make_scenario):
    scenario = make_scenario(
        grid={"network": "create_cigre_network_lv"},
        fleet={"generate": {"vehicles": 40}, "buses": {"name": "load r*"}},
    )
    names = set(scenario.network.bus_names[scenario.fleet.sessions.bus])
    assert names == {f"Bus R{number}" for number in (1, 11, 15, 16, 17, 18)}


def test_sessions_on_a_network_need_a_bus(make_scenario):
    with pytest.raises(InputError, match="no bus is given"):
        make_scenario(grid=FEEDER, sessions=[{}])


def test_a_larger_v2g_share_keeps_the_vehicles_of_a_smaller(make_scenario):
    def able(share):
        sessions = make_scenario(sessions=[{}] * 20, fleet={"v2g_share": share}).fleet.sessions
        return set(sessions.vehicle[sessions.max_discharge_kw == 10])

    assert [len(able(share)) for share in (0, 0.25, 0.6, 1)] == [0, 5, 12, 20]
    assert able(0.25) < able(0.6)


def test_a_tapering_charger_gives_its_end_share_to_a_full_battery(make_scenario):
    keys = {"taper_soc": 0.8, "taper_end_share": 0.25, "power_factor": 0.8, "charger": "on_off"}
    sessions = make_scenario(sessions=[{}], fleet=keys).fleet.sessions
    assert_allclose(1 - sessions.taper_fall_per_kwh * (50 - sessions.taper_knee_kwh), 0.25)
    assert_allclose([sessions.taper_knee_kwh, sessions.kvar_per_kw], [[40], [0.75]])
    assert np.isinf(sessions.min_power_kw).all()


def test_single_phase_chargers_are_dealt_out_over_the_phases(make_scenario):
    rows = [{}] * 6 + [{"phase": 3}]
    scenario = make_scenario(grid=FEEDER, sessions=rows, fleet={"phases": 1, "bus": 5})
    assert np.bincount(scenario.fleet.sessions.phase).tolist() == [2, 2, 3]
    assert scenario.network.per_phase


def test_dimming_windows_wrap_midnight(make_scenario):
    dimming = {"floor_kw": 4.2, "windows": [["23:00", "01:00"]]}
    scenario = make_scenario(sessions=[{}], dimming=dimming, time={"start": "2025-01-06 22:00"})
    assert scenario.fleet.dimmed_kw.tolist() == [np.inf, 4.2, 4.2, np.inf]


def test_a_timetable_requires_what_its_trips_need(make_scenario):
    fleet = make_scenario(
        trips=[{"departure": 2, "arrival": 3, "trip_kwh": 30}],
        fleet={"soc_initial": 0.3, "soc_min": 0.2},
    ).fleet
    sessions = fleet.sessions
    assert sessions.previous.tolist() == [-1, 0]
    assert_allclose([sessions.arrival_h, sessions.departure_h], [[0, 3], [2, 4]])
    assert_allclose([sessions.target_kwh, sessions.keep_kwh], [[40, 10], [0, 15]])
    assert_allclose(stranded_kwh(fleet, uncontrolled(fleet).departure_kwh), [5, 0])


def test_a_short_session_passes_its_shortfall_to_the_one_before(make_scenario):
    trips = [
        {"departure": 2, "arrival": 2.5, "trip_kwh": 10},
        {"departure": 3, "arrival": 3.5, "trip_kwh": 20},
    ]
    fleet = make_scenario(trips=trips, fleet={"soc_initial": 0.2}).fleet
    assert_allclose(fleet.sessions.target_kwh, [25, 20, 0])
    simulated = simulate(fleet, charging_to(fleet, fleet.sessions.target_kwh))
    assert not stranded_kwh(fleet, simulated.departure_kwh).any()


def test_trips_that_the_horizon_cuts_are_prorated(make_scenario):
    trips = [
        {"departure": -3, "arrival": 1, "trip_kwh": 20},
        {"departure": 3, "arrival": 5, "trip_kwh": 16},
    ]
    sessions = make_scenario(trips=trips, fleet={"soc_initial": 0.6}).fleet.sessions
    found = [sessions.start_kwh, sessions.target_kwh, sessions.trip_kwh, sessions.keep_kwh]
    assert_allclose(found, [[30 - 5], [16], [8], [30 + 8]])


def test_a_trip_that_the_horizon_cuts_is_checked_for_stranding_in_full(make_scenario):
    # It leaves with 5 + 30 kWh for a trip of 45, of which only 9 lie in the horizon.
    trips = [{"departure": 3, "arrival": 8, "trip_kwh": 45}]
    summary = run(make_scenario(trips=trips, fleet={"soc_initial": 0.1}), "uncontrolled").summary
    assert summary["failures"] == ["stranded"]
    assert summary["ev_stranded_kwh"] == pytest.approx(10)
    assert summary["stored_change_kwh"] == pytest.approx(30 - 9)


def test_a_vehicle_that_begins_too_empty_to_come_back_is_warned_of(make_scenario):
    trips = [{"departure": -1, "arrival": 1, "trip_kwh": 20}]
    scenario = make_scenario(trips=trips, fleet={"soc_initial": 0.1})
    assert scenario.fleet.sessions.start_kwh.tolist() == [0]
    assert any(note.warning and "v0" in note.text for note in scenario.source.notes)


def test_a_trip_beyond_the_horizon_is_required_in_part(make_scenario):
    trips = [{"departure": 8, "arrival": 9, "trip_kwh": 30}]
    sessions = make_scenario(trips=trips, fleet={"soc_initial": 0.2}).fleet.sessions
    assert_allclose([sessions.target_kwh, sessions.trip_kwh], [[20], [0]])


def test_a_vehicle_parks_where_its_trip_ends(make_scenario):
    trips = [{"bus": 3}, {"vehicle": "w", "bus": 8}, {"departure": 2.5, "arrival": 3, "bus": 5}]
    sessions = make_scenario(grid=FEEDER, trips=trips).fleet.sessions
    assert sessions.bus.tolist() == [3, 3, 5, 8, 8]
    assert sessions.previous.tolist() == [-1, 0, 1, -1, 3]


@pytest.mark.parametrize(
    ("trip", "wraps_from", "trip_kwh"),
    [
        ({}, [1, -1], [10, 0]),
        ({"departure": 3, "arrival": 5}, [0], [10]),
        ({"departure": 0}, [0], [10]),
    ],
)
def test_a_cyclic_timetable_drives_each_trip_once(make_scenario, trip, wraps_from, trip_kwh):
    sessions = make_scenario(trips=[trip], time={"cyclic": True}).fleet.sessions
    assert sessions.wraps_from.tolist() == wraps_from
    assert_allclose(sessions.trip_kwh, trip_kwh)
    assert not sessions.keep_kwh.any()


@pytest.mark.parametrize("kind", ["sessions", "trips"])
def test_a_file_with_no_rows_gives_no_sessions_and_a_warning(make_scenario, kind):
    scenario = make_scenario(**{kind: []})
    assert len(scenario.fleet.sessions) == 0
    assert any(note.warning for note in scenario.source.notes)


def test_an_aggregate_is_one_battery_shared_over_its_buses(make_scenario):
    aggregate = {"vehicles": 100, "parked_share": [1, 0.9, 0.5, 1], "speed_kmh": 40}
    car = {"capacity_kwh": 30, "max_charge_kw": 5, "kwh_per_km": 0.2, "v2g_share": 0.4}
    fleet = make_scenario(
        grid=FEEDER,
        sessions=[{"bus": 1}],
        fleet=[{}, {"aggregate": aggregate, "buses": [3, 4]} | car],
    ).fleet
    assert_allclose(fleet.sessions.keep_kwh, [0, 750, 750])
    assert_allclose(fleet.total_kw(fleet.slots.drain_kwh), [0, 80, 400, 0])
    assert_allclose(fleet.total_kw(fleet.slots.charge_kw), [510, 460, 260, 510])
    assert_allclose(fleet.total_kw(fleet.slots.discharge_kw), [200, 180, 100, 200])


def test_sessions_that_name_their_buses_need_no_loads_in_the_network(make_scenario):
    import pandapower as pp

    net = pp.create_empty_network()
    buses = pp.create_buses(net, 2, vn_kv=0.4)
    pp.create_ext_grid(net, buses[0])
    pp.create_line(net, *buses, length_km=0.1, std_type="NAYY 4x50 SE")
    scenario = make_scenario(
        grid={"network": "net.json"}, files={"net.json": pp.to_json(net)}, sessions=[{"bus": 1}]
    )
    assert scenario.fleet.sessions.bus.tolist() == [1]
