"""A run that passes by draining its batteries says so."""

import pytest

import mosaik_ev
from mosaik_ev.cli.study_output import print_study
from mosaik_ev.studies.compare import compare
from mosaik_ev.studies.sweep import sweep

SENTENCE = "But it drains the batteries by 8.0 kWh"


@pytest.mark.parametrize(("limit_kw", "drained_kwh"), [(4, 8), (10, 0)])
def test_a_small_connection_passes_once(make_scenario, tmp_path, limit_kw, drained_kwh):
    """The trip takes 20 kWh, and three hours at 4 kW bring back 12."""
    trips, fleet = [{"departure": 1, "arrival": 2, "trip_kwh": 20}], {"soc_initial": 0.8}
    scenario = make_scenario(trips=trips, fleet=fleet, grid={"max_import_kw": limit_kw})
    results = mosaik_ev.run(scenario, out=tmp_path)
    assert results.passed
    assert results.summary["drained_kwh"] == pytest.approx(drained_kwh)
    assert results.lasts is (False if drained_kwh else None)  # four hours are no whole day
    for text in (repr(results), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert (SENTENCE in text) is bool(drained_kwh)


@pytest.mark.parametrize(("limit_kw", "drains"), [(4, True), (10, False)])
def test_studies_say_which_passes_drain(make_scenario, tmp_path, capsys, limit_kw, drains):
    trips, fleet = [{"departure": 1, "arrival": 2, "trip_kwh": 20}], {"soc_initial": 0.8}
    scenario = make_scenario(trips=trips, fleet=fleet, grid={"max_import_kw": limit_kw})
    swept = sweep(scenario, values={"grid.max_import_kw": [limit_kw, 20]})
    for study in (swept, compare(scenario, strategies=["optimal"])):
        assert ("But 1 passing run drains" in study.summary["headline"]) is drains
        print_study(study, tmp_path)
        assert ("drained" in capsys.readouterr().out.split()) is drains
    assert ("drained_kwh" in swept.figures) is drains


@pytest.mark.parametrize(("limit_kw", "drained_kwh"), [(8, 8), (100, 0)])
def test_a_storage_unit_counts_where_the_connection_needs_it(make_scenario, limit_kw, drained_kwh):
    battery = {"capacity_kwh": 100, "max_charge_kw": 2, "discharge_efficiency": 1}
    scenario = make_scenario(
        storage=[battery], load=[{"power_kw": 10}], grid={"max_import_kw": limit_kw}
    )
    for strategy in ("optimal", "uncontrolled"):
        results = mosaik_ev.run(scenario, strategy)
        assert results.passed
        assert results.summary["drained_kwh"] == pytest.approx(drained_kwh)


def test_vehicles_that_end_as_they_began_do_not_make_up_for_a_storage_unit(make_scenario):
    """The bus is full at both midnights. The unit gives 2 kW for 24 hours."""
    trips = [{"departure": day + 6, "arrival": day + 18, "trip_kwh": 20} for day in (-24, 0, 24)]
    scenario = make_scenario(
        time={"hours": 24},
        trips=trips,
        storage=[{"capacity_kwh": 200, "max_charge_kw": 2, "discharge_efficiency": 1}],
        load=[{"power_kw": 10}],
        grid={"max_import_kw": 19},
    )
    assert mosaik_ev.run(scenario, "uncontrolled").summary["drained_kwh"] == pytest.approx(48)


def test_a_trip_that_ends_too_late_to_recharge_is_no_draining(make_scenario):
    """The last half hour gives 5 of the 6 kWh."""
    trips = [{"departure": 0, "arrival": 3.5, "trip_kwh": 6}]
    assert mosaik_ev.run(make_scenario(trips=trips, fleet={"soc_initial": 1})).lasts


def test_a_storage_unit_that_an_outage_drains_says_why_it_is_not_refilled(make_scenario):
    """The outage takes 10 kWh, and the last hour brings back 1."""
    battery = {"capacity_kwh": 100, "max_charge_kw": 1, "max_discharge_kw": 10}
    scenario = make_scenario(
        storage=[battery | {"charge_efficiency": 1, "discharge_efficiency": 1}],
        load=[{"power_kw": 10}],
        outage=[{"start": "2025-01-06 00:00", "hours": 1}],
        time={"hours": 2},
    )
    (sentence,) = mosaik_ev.run(scenario).summary["given_up"]
    assert "9.000 kWh" in sentence
    assert "cannot recharge that much in time" in sentence


def warnings(results):
    return " ".join(results.summary["warnings"])


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
@pytest.mark.parametrize("fleet", [{}, {"soc_initial": 0.7}], ids=str)
@pytest.mark.parametrize(("limit_kw", "charged_kwh"), [(4, 12), (10, 20)])
def test_a_vehicle_that_never_leaves_again_recharges_its_whole_trip(
    make_scenario, strategy, fleet, limit_kw, charged_kwh
):
    """Half of the trip's 20 kWh is driven before the horizon. Three hours at 4 kW give 12."""
    trips = [{"departure": -1, "arrival": 1, "trip_kwh": 20}]
    grid = {"max_import_kw": limit_kw, "import_price": 0.2}
    results = mosaik_ev.run(make_scenario(trips=trips, fleet=fleet, grid=grid), strategy)
    assert results.summary["ev_energy_kwh"] == pytest.approx(charged_kwh)
    assert results.summary["drained_kwh"] == pytest.approx(20 - charged_kwh)
    assert results.lasts is (None if charged_kwh == 20 else False)
    assert "no vehicle leaves again after 2025-01-05 23:00" in warnings(results)


@pytest.mark.parametrize("vehicle", ["v0", "another"])
def test_a_repeating_timetable_charges_one_trip_whoever_drives_the_next(make_scenario, vehicle):
    trips = [
        {"departure": -1, "arrival": 1, "trip_kwh": 20},
        {"vehicle": vehicle, "departure": 3, "arrival": 5, "trip_kwh": 20},
    ]
    results = mosaik_ev.run(make_scenario(trips=trips, grid={"import_price": 0.2}))
    assert results.summary["ev_energy_kwh"] == pytest.approx(20)
    assert (results.passed, results.summary["drained_kwh"]) == (True, 0)
    assert not warnings(results)


@pytest.mark.parametrize(
    ("arrival", "drained_kwh", "says"),
    [(5, 10, "ends with v0 on the road"), (3.5, 15, "no vehicle leaves again")],
)
def test_a_first_day_on_full_batteries_does_not_last(make_scenario, arrival, drained_kwh, says):
    """The vehicle begins full. It drives half of 20 kWh, or all and gets half an hour at 10 kW."""
    trips = [{"departure": 3, "arrival": arrival, "trip_kwh": 20}]
    for strategy in ("optimal", "uncontrolled"):
        results = mosaik_ev.run(make_scenario(trips=trips), strategy)
        assert results.summary["drained_kwh"] == pytest.approx(drained_kwh)
        assert results.lasts is False
        assert says in warnings(results)
