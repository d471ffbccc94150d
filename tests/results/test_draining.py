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
    assert results.lasts is (not drained_kwh)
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


def test_a_trip_that_ends_too_late_to_recharge_is_no_draining(make_scenario):
    trips = [{"departure": 0, "arrival": 3.5, "trip_kwh": 20}]
    assert mosaik_ev.run(make_scenario(trips=trips, fleet={"soc_initial": 1})).lasts
