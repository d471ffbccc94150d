"""Inputs that invite a plausible wrong reading: each is read rightly, or warned of."""

import pandapower as pp
import pytest
from numpy.testing import assert_allclose

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.renewables import Renewables
from mosaik_ev.scenario.loading import vary


def warned(scenario):
    return " ".join(note.text for note in scenario.source.notes if note.warning)


def hourly(header, *values, first=0):
    rows = (f"2025-01-{6 + h // 24:02} {h % 24:02}:00,{v}" for h, v in enumerate(values, first))
    return "\n".join([f"time,{header}", *rows])


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Carbon Intensity gCO₂eq/kWh (direct)", 400),
        ("co2_g_per_kwh", 400),
        ("Intensity [t/MWh]", 0.4),
        ("MOER (lbs/MWh)", 400 / 0.45359237),
        ("factor", 0.4),
    ],
)
def test_emission_factors_are_converted_to_kg_per_kwh(make_scenario, header, value):
    files = {"co2.csv": hourly(header, *[value] * 4)}
    scenario = make_scenario(grid={"emission_kg_per_kwh": {"file": "co2.csv"}}, files=files)
    assert_allclose(scenario.prices.emission_kg_per_kwh, 0.4)
    assert not warned(scenario)
    assert "grams" in warned(vary(scenario, {"grid.emission_kg_per_kwh": 400}))


@pytest.mark.parametrize(("header", "value"), [("GHI (W/m²)", 800), ("G [kW/m2]", 0.8), ("G", 800)])
def test_weather_files_give_what_their_numbers_would(make_scenario, header, value):
    place = {"latitude": 0, "longitude": 15}
    read = {"irradiance": {"file": "sun.csv"}, "air_temperature": {"file": "air.csv"}}
    typed = {"irradiance": 800, "air_temperature": 30}
    scenario = make_scenario(
        time={"start": "2025-01-06 11:00", "hours": 2},
        renewable=[{"rated_kw": 10, "pv": place | keys} for keys in (read, typed)],
        files={
            "sun.csv": hourly(header, value, value, first=11),
            "air.csv": hourly("T2m (°C)", 30, 30, first=11),
        },
    )
    assert_allclose(*(unit.available_kw for unit in scenario.units.of(Renewables)))
    assert not warned(scenario)


def test_a_day_stamped_from_one_to_midnight_needs_the_key(make_scenario):
    scenario = make_scenario(
        time={"start": "2025-01-06 01:00", "hours": 2},
        load=[{"power_kw": {"file": "meter.csv", "stamps": "end"}}],
        files={"meter.csv": hourly("kW", *range(1, 25), first=1)},
    )
    with pytest.raises(InputError, match='stamps = "end"'):
        vary(scenario, {"load.power_kw": {"file": "meter.csv"}})
    for stamps, power_kw in (("start", [1, 2]), ("end", [2, 3])):
        settled = vary(scenario, {"load.power_kw.stamps": stamps})
        assert (settled.loads.total_kw.tolist(), warned(settled)) == (power_kw, "")


def test_a_series_path_may_be_written_as_on_windows(make_scenario):
    load = [{"power_kw": {"file": ".\\p.csv"}}]
    scenario = make_scenario(load=load, files={"p.csv": hourly("kW", 1, 2, 3, 4)})
    assert scenario.loads.total_kw.tolist() == [1, 2, 3, 4]


def test_bus_numbers_that_could_also_be_names_are_warned_of(make_scenario):
    def load(*buses):  # case9's buses 0-8 are named 1-9
        return make_scenario(sessions=[{"bus": bus} for bus in buses], grid={"network": "case9"})

    assert "5 is bus 5 (6), not the bus named 5, whose index is 4" in warned(load(5, 7))
    assert not warned(load(0, 5))


def test_a_v2g_share_gives_no_power_to_a_vehicle_that_states_none(make_scenario):
    def discharge_kw(*cells):
        rows = [{"max_discharge_kw": cell} for cell in cells]
        return make_scenario(sessions=rows, fleet={"v2g_share": 1}).fleet.sessions.max_discharge_kw

    assert discharge_kw(5, 0).tolist() == [5, 0]
    assert discharge_kw("", "").tolist() == [10, 10]


def test_a_networks_own_chargers_are_warned_of_beside_a_fleet(make_scenario):
    net = """
        bus = [{ vn_kv = 0.4 }]
        ext_grid = [{ bus = 0 }]
        load = [{ bus = 0, p_mw = 0.011, name = "Wallbox" }]
    """
    alone = make_scenario(grid={"network": "net.toml"}, files={"net.toml": net})
    assert not warned(alone)
    assert "11.0 kW" in warned(vary(alone, {"fleet.generate.vehicles": 1}))


def lasting(make_scenario, header, cell):
    return make_scenario(
        time={"start": "2025-03-30 00:00", "hours": 48},  # 02:00 to 03:00 does not exist
        fleet={"sessions": "log.csv", "max_charge_kw": 11},
        files={"log.csv": f"Start,{header},kWh\n2025-03-30 01:00,{cell},5\n"},
    ).fleet.sessions.departure_h.tolist()


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("stay_hours", "26.5"),
        ("Total Duration (hh:mm:ss)", "26:30:00"),
        ("Duration", "1 days 02:30:00"),
        ("Dauer [min]", "1590"),
        ("Duration (mm:ss)", "1590:00"),
        ("duration_seconds", "95400"),
    ],
)
def test_a_duration_in_place_of_a_departure_is_elapsed_time(make_scenario, header, cell):
    assert lasting(make_scenario, header, cell) == [1 + 26.5]


def test_a_departure_outranks_a_duration(make_scenario):
    assert lasting(make_scenario, "Duration,End", "0:30,2025-03-30 05:00") == [4]


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [("Duration", "90", "no unit of time"), ("Duration (h)", "-1", "line 2.*no length of time")],
)
def test_a_duration_that_is_open_or_impossible_is_refused(make_scenario, header, cell, words):
    with pytest.raises(InputError, match=words):
        lasting(make_scenario, header, cell)


@pytest.mark.parametrize(
    "hours",
    [
        {"2025-02-01": 672, "2025-03-01": 743, "2025-04-01": 720},
        {
            "2025-06-01T00:00+09:00": 720,
            "2025-07-01T00:00+09:00": 744,
            "2025-08-01T00:00+09:00": 744,
            "2025-09-01T00:00+09:00": 720,
        },
        {"2025-10-24": 24, "2025-10-25": 24, "2025-10-26": 25},
        {"2025-03-29": 24, "2025-03-30": 23, "2025-03-31": 24},
    ],
)
def test_the_last_day_or_month_has_its_calendar_length(make_scenario, hours):
    scenario = make_scenario(
        time={"start": min(hours), "hours": sum(hours.values())},
        load=[{"power_kw": {"file": "bills.csv"}}],
        files={"bills.csv": "date,kWh\n" + "".join(f"{day},{n}\n" for day, n in hours.items())},
    )
    assert_allclose(scenario.loads.total_kw, 1)


def test_energy_per_quarter_hour_is_four_times_that_power(make_scenario):
    files = {"p.csv": hourly("E (kWh/15min)", 1, 2, 3, 4)}
    scenario = make_scenario(load=[{"power_kw": {"file": "p.csv"}}], files=files)
    assert scenario.loads.total_kw.tolist() == [4, 8, 12, 16]


@pytest.mark.parametrize(
    ("currency", "doubted"), [("eur", True), ("Euro", True), ("PLN", True), ("JPY", False)]
)
def test_a_price_in_cents_is_doubted_however_the_currency_is_spelt(
    make_scenario, currency, doubted
):
    assert bool(warned(make_scenario(currency=currency, grid={"import_price": 32}))) == doubted


@pytest.mark.parametrize(
    ("row", "words"),
    [({"vehicle": "NULL", "energy_kwh": 5}, "no name"), ({"energy_kwh": 1500}, "375 kW")],
)
def test_a_log_that_may_mean_something_else_is_warned_of(make_scenario, row, words):
    assert words in warned(make_scenario(sessions=[row, row | {"arrival": 1, "energy_kwh": 1}]))


@pytest.mark.parametrize(
    ("keys", "cut"),
    [
        ({"pattern": "workplace", "arrival_hour": {"min": 6, "max": 20}}, True),
        ({"pattern": "visits", "stay_hours": 40}, True),
        *(({"pattern": name}, False) for name in ("home", "workplace", "depot", "visits")),
    ],
)
def test_generated_hours_that_contradict_each_other_are_warned_of(make_scenario, keys, cut):
    scenario = make_scenario(time={"hours": 48}, fleet={"generate": {"vehicles": 200} | keys})
    assert ("sessions are cut" in warned(scenario)) == cut


@pytest.mark.parametrize(
    ("length_km", "p_mw", "grid", "says"),
    [
        (0.09, 0.006, {}, ""),
        (0.09, 0.2, {}, ""),  # an overload, but no wrong unit
        (90, 0.006, {}, "up to 90 km are too long for their voltage; is length_km in metres?"),
        # The cable carries 142 A at 400 V.
        (0.09, 6, {}, "6,000 kW, but all lines and transformers together are rated for 98 kVA"),
        (0.09, 6, {"load_scale": 0.001}, ""),
        (0.09, 0.006, {"max_loading_percent": 0.8}, "is only 0.8%. For 80%, write 80."),
        (0.09, 0.006, {"max_line_loading_percent": 1.2}, "For 120%, write 120."),
    ],
)
def test_a_network_in_the_wrong_units_is_warned_of(make_scenario, length_km, p_mw, grid, says):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, length_km, "NAYY 4x50 SE")
    pp.create_loads(net, [0, 1], [1, p_mw])  # no branch carries the load at the slack
    warnings = warned(make_scenario(grid={"network": net} | grid))
    assert says in warnings if says else not warnings


@pytest.mark.parametrize(
    ("start", "inside_h"),
    [("2025-01-05 22:00", 1), ("2025-01-06 01:00", 3), ("2025-01-06 02:00", 2)],
)
def test_an_outage_that_the_horizon_cuts_is_warned_of(make_scenario, start, inside_h):
    warnings = warned(make_scenario(outage=[{"start": start, "hours": 3}]))
    assert f"Only {inside_h} of its 3 h lie within" in warnings if inside_h < 3 else not warnings


def test_a_critical_share_without_a_network_belongs_to_each_load(make_scenario):
    with pytest.raises(InputError, match=r"critical_share has no effect .* each \[\[load\]\]"):
        make_scenario(grid={"critical_share": 0.4}, load=[{"power_kw": 50}])
