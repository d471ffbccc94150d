"""A feature that a fast path does not list takes the general path."""

from dataclasses import fields, make_dataclass, replace

import pytest
from pydantic import create_model

from mosaik_ev import world
from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.devices.units import Units
from mosaik_ev.optimization.decomposition import obstacle
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.scenario.fast_paths import _ON_EVERY_PATH, unlisted
from mosaik_ev.scenario.settings import DispatchSettings
from mosaik_ev.studies.siting import batch
from mosaik_ev.studies.siting.catalogue import Catalogue

BATTERY = {"capacity_kwh": 20, "max_charge_kw": 10}


def with_new_field(record):
    """Return the record as it would be after somebody added a field to its class."""
    old = type(record)
    new = make_dataclass(
        old.__name__, [("novel", float, 0.0)], bases=(old,), frozen=True, eq=False, kw_only=True
    )
    return new(**{field.name: getattr(record, field.name) for field in fields(record)})


NEW_FEATURES = {
    "Limits": lambda s: replace(s, limits=with_new_field(s.limits)),
    "Sessions": lambda s: replace(
        s, fleet=replace(s.fleet, sessions=with_new_field(s.fleet.sessions))
    ),
    "FleetTerms": lambda s: replace(s, fleets=tuple(map(with_new_field, s.fleets))),
    "Renewables": lambda s: replace(s, units=Units(tuple(map(with_new_field, s.units.kinds)))),
    "Settings": lambda s: replace(
        s, dispatch=create_model("Settings", __base__=DispatchSettings, novel=(float, 0.0))()
    ),
}


@pytest.fixture
def plain(make_scenario):
    """15 kWh at 10 kW: 10 at 0.10 and 5 at 0.20 is the cheapest. The sun does not shine."""
    return make_scenario(
        grid={"import_price": [0.3, 0.1, 0.2, 0.4]}, sessions=[{}], renewable=[{"power_kw": 0}]
    )


def test_every_field_of_today_is_listed(make_scenario):
    scenario = make_scenario(
        sessions=[{}],
        renewable=[{"power_kw": 1}],
        storage=[BATTERY],
        heat_pump=[{"heat_kw": 3, "cop": 3, "max_kw": 2}],
        station=[{"name": "yard"}],
        dimming={"floor_kw": 4, "on_violation": True},
        tariff={"price_slope_per_kw": 0.01},
    )
    assert unlisted(scenario) is None


@pytest.mark.parametrize("owner", NEW_FEATURES)
def test_a_new_field_is_declined(plain, owner):
    changed = NEW_FEATURES[owner](plain)
    assert obstacle(Problem.of(plain)) is None
    assert f"{owner}.novel" in obstacle(Problem.of(changed))
    assert world._needs_no_dispatcher(plain, "uncontrolled")
    assert not world._needs_no_dispatcher(changed, "uncontrolled")


def test_a_new_field_is_planned_on_the_general_path(plain):
    asked = replace(plain, dispatch=plain.dispatch.model_copy(update={"path": "decomposition"}))
    report = plan(NEW_FEATURES["Limits"](asked)).report
    assert report.path == "general" and "Limits.novel" in report.reason
    assert report.objective == pytest.approx(2.0)


def test_batches_decline_a_new_field_of_a_candidate(make_scenario, monkeypatch):
    scenario = make_scenario(sessions=[{}], dispatch={"strategy": "uncontrolled"})
    candidate = {"name": "battery", "storage": BATTERY, "investment_per_unit": 1, "max_units": 1}
    catalogue = Catalogue.of(scenario, {"candidate": [candidate]})
    assert not batch.obstacle(catalogue)
    ((kind, _),) = catalogue.with_one_of_each().units.present
    shorter = kind.fast_path_fields.replace("threshold_kw", "")
    monkeypatch.setattr(type(kind), "fast_path_fields", shorter)
    assert "Storage.threshold_kw" in batch.obstacle(catalogue)


def test_a_new_field_takes_the_fast_paths_once_it_is_listed(plain, monkeypatch):
    changed = with_new_field(plain)
    assert "Scenario.novel" in unlisted(changed)
    monkeypatch.setitem(_ON_EVERY_PATH, type(changed), "novel")
    assert unlisted(changed) is None
