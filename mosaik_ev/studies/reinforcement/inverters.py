"""The inverters that can be given a volt-var curve: a [[renewable]] table, or the network's own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.inverter import USUAL_POWER_FACTOR, VOLT_VAR
from mosaik_ev.devices.placement import name_of
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.reinforcement.settings import ReinforceSettings
from mosaik_ev.studies.reinforcement.sites import Measure, Option, Site

_CURVE = "vde4105"
_OWN_KEY = "feed_in_volt_var"
_REACTIVE_KEYS = {"volt_var", "reactive", "power_factor"}
_SEVERAL_KEYS = {"buses", "count"}
_ALL = -1  # in place of an index


def absorbed_share(vm_pu: Floats) -> Floats:
    """Return the share of its rating that an inverter absorbs as reactive power."""
    return np.asarray(-np.interp(vm_pu, *np.array(VOLT_VAR[_CURVE]).T))


def inverter_sites(scenario: Scenario, settings: ReinforceSettings) -> Iterator[Site]:
    if "volt_var" not in settings.measures:
        return
    network, is_default = scenario.network, not settings.given("volt_var_cost")
    for (table, index), (name, bus, rated_kva, _) in _groups(scenario).items():
        measure = Measure("volt_var", settings.volt_var_cost * len(bus), is_default, _CURVE)
        at_buses = np.bincount(network.whole_bus[bus], rated_kva, network.whole.bus_count)
        options = [Option(), Option((measure,))]
        yield Site(table, index, name, options, rated_kva=at_buses.astype(float))


def volt_var_keys(scenario: Scenario, site: Site) -> dict[str, Any]:
    """Return the overrides that give a site the curve; none in a stage that lacks the site."""
    group = _groups(scenario).get((site.table, site.index))
    return {} if group is None else group[-1]


def _groups(scenario: Scenario) -> dict[tuple[str, int], tuple[str, Ints, Floats, dict[str, Any]]]:
    """Return each group with no reactive control yet: its name, buses, ratings and overrides."""
    groups, document, units = {}, scenario.source.document, scenario.units
    tables, rows = document.get("renewable", []), np.arange(len(units))[units.rows["renewable"]]
    names = [name_of(table.get("name"), "renewable", index) for index, table in enumerate(tables)]
    singles = {n for n, table in zip(names, tables, strict=True) if not _SEVERAL_KEYS & set(table)}
    # A unit has the name of its table, and a number after it if that table stands for several.
    of_table = np.array([n if n in singles else n.rpartition("-")[0] for n in units.name[rows]])
    peak_kw = units.baseline_kw(range(scenario.clock.steps)).max(axis=0)
    for index, (name, table) in enumerate(zip(names, tables, strict=True)):
        own = rows[of_table == name]
        most_kw = table.get("rated_kw") or peak_kw[own].max(initial=0)
        if most_kw and not _REACTIVE_KEYS & set(table):
            kva = float(table.get("rated_kva", most_kw / USUAL_POWER_FACTOR))
            keys = {f"renewable.{index}.volt_var": _CURVE, f"renewable.{index}.rated_kva": kva}
            groups["renewable", index] = name, units.bus[own], np.full(len(own), kva), keys
    network = scenario.network.whole
    is_sgen, steps = network.own.table == "sgen", scenario.controls and scenario.controls.own
    has_control = network.controllers is not None and bool(network.controllers.ders)
    if steps and is_sgen.any() and not has_control and _OWN_KEY not in document["grid"]:
        bus, rated_kva = network.own.bus[is_sgen], steps.rated_kva[is_sgen]
        keys = {f"grid.{_OWN_KEY}": _CURVE}
        groups["sgen", _ALL] = "all static generators", bus, rated_kva, keys
    return groups
