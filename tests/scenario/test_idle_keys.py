"""A key that cannot act is named, and the same key is not where it can."""

from functools import reduce

import pytest

from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.overrides import overridden

CARS = {"fleet.generate.vehicles": 2}
UNIT = {"generator": [{"max_kw": 10, "initial_hours": 1}]}
OUTAGE = {"outage": [{"start": "2025-01-06 01:00", "hours": 1}]}
STORE = {"storage": [{"capacity_kwh": 10, "max_charge_kw": 5}]}
OFF_GRID = {"grid": {"max_import_kw": 0, "max_export_kw": 0}}
FEEDER = {"grid.network": "case33bw"}


def under(strategy):
    return {"dispatch.strategy": strategy}


def said(scenario, key, warning=True):
    notes = (note for note in scenario.source.notes if note.warning == warning)
    return any(f"{key} has no effect" in f"{note.source} {note.text}" for note in notes)


@pytest.mark.parametrize(
    ("key", "value", "idle", "acts"),
    [
        ("dispatch.groups", "bus", CARS, under("rolling")),
        ("dispatch.groups", "bus", CARS, {"fleet.strategy": "rolling"}),
        ("dispatch.off_peak_hour", 23, CARS, under("off_peak")),
        ("dispatch.overlap_hours", 2, under("rolling"), under("cheapest")),
        ("dispatch.objective", "peak", under("even"), under("optimal")),
        ("dispatch.gap", 0.1, under("even"), UNIT),
        ("forecast.load", "persistence", {}, under("mine.py:Mine")),
        ("forecast.import_price", "persistence", under("even"), under("equal_allocation")),
        ("fleet.0.departure_error_hours", 1, CARS, under("even")),
        ("storage.0.threshold_kw", 1, STORE, under("uncontrolled")),
        ("outage.0.announced", True, OUTAGE | under("even"), under("rolling")),
        ("generator.0.initial_kw", 5, UNIT, {"generator.ramp_kw_per_hour": 2}),
        ("generator.0.vm_pu", 1.02, UNIT, OUTAGE),
        ("grid.vm_min_pu", 0.95, {}, FEEDER),
        ("grid.demand_charge_per_kw", 5, OFF_GRID, {"grid": {}}),
        ("fleet.0.forms_grid", True, CARS, {"fleet.max_discharge_kw": 5}),
        ("dispatch.reserve_share", 0.1, {}, {"grid.max_import_kw": 50}),
        ("dispatch.reserve_from", ["storage"], {}, STORE),
        ("dispatch.ride_through_hours", 1, {}, {"load": [{"power_kw": 1, "critical_share": 1}]}),
        ("dispatch.objective", "emissions", {"grid.emission_kg_per_kwh": 0},
         {"grid.emission_kg_per_kwh": 0.4}),
        ("dispatch.caps", {"losses": 5}, {}, FEEDER),
        ("tariff.import_price", 0.3, {}, CARS),
    ],
)  # fmt: skip
def test_a_key_is_warned_of_only_where_it_cannot_act(make_scenario, key, value, idle, acts):
    def written(*changes):
        return make_scenario(reduce(overridden, changes, {}))

    assert not said(written(idle), key)
    assert said(written(idle, {key: value}), key)
    for warning in (True, False):
        assert not said(written(idle, acts, {key: value}), key, warning)


@pytest.mark.parametrize(
    "how", [{"dispatch.strategy": "even"}, {"compare": {}, "dispatch": {"groups": 5}}]
)
def test_a_file_that_serves_other_strategies_gets_only_a_note(make_scenario, how):
    own = make_scenario(
        fleet={"generate": {"vehicles": 2}}, dispatch={"strategy": "rolling", "groups": 5}
    )
    assert not said(vary(own, how), "dispatch.groups")
    assert said(vary(own, how), "dispatch.groups", warning=False)


@pytest.mark.parametrize(("key", "own", "default"), [("max_charge_kw", 10, 22), ("bus", 3, 4)])
def test_a_fleets_default_that_no_row_takes_is_warned_of(make_scenario, key, own, default):
    def load(*cells, **keys):
        rows = [{"bus": 1, key: cell} for cell in cells]
        return make_scenario(
            sessions=rows, fleet={key: default} | keys, grid={"network": "case33bw"}
        )

    assert said(load(own, own), key)
    assert not said(load(own, ""), key)
    remedied = load(own, own, columns={key: ""})
    assert getattr(remedied.fleet.sessions, key).tolist() == [default, default]
    assert not said(remedied, key)
