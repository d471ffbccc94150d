"""Loads, renewables, stores, generators and outages, from their tables."""

import math
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.generator import Generator, GeneratorState, Renewable
from mosaik_ev.devices.profiles import Profiles
from mosaik_ev.devices.store import Store, StoreState
from mosaik_ev.grid.network import Network, take_over
from mosaik_ev.scenario.generated_profiles import pv_profile, standard_load_kw, wind_profile
from mosaik_ev.scenario.horizon import step_of, whole_steps
from mosaik_ev.scenario.inputs import Inputs, collecting
from mosaik_ev.scenario.model import Outage
from mosaik_ev.scenario.problems import dotted
from mosaik_ev.scenario.schema.base import Table
from mosaik_ev.scenario.schema.devices import (
    GeneratorTable,
    LoadTable,
    OutageTable,
    RenewableTable,
    StorageTable,
)
from mosaik_ev.scenario.series import Kind
from mosaik_ev.scenario.toml_file import Key

_EMISSION_FACTORS = (
    *("emission_kg_per_hour", "emission_kg_per_kwh"),
    *("emission_kg_per_kw2_hour", "emission_exp_kg_per_hour"),
)


def name_of(name: str | None, table: str, index: int) -> str:
    return name or f"{table}{index + 1}"


def kvar_per_kw(power_factor: float) -> float:
    return math.tan(math.acos(power_factor))


def or_no_limit(limit: float | None) -> float:
    return math.inf if limit is None else limit


def same_named(table: Table, record: type, *but: str) -> dict[str, Any]:
    """The keys that a record takes as they are. Those with no value are left to its defaults."""
    names = (name for name in record.__annotations__ if name not in ("name", "bus", *but))
    return {name: v for name in names if (v := getattr(table, name, None)) is not None}


def make_loads(tables: list[LoadTable], inputs: Inputs) -> Profiles:
    if not tables:
        return Profiles.none(inputs.clock.steps)
    p_kw = np.column_stack(
        [
            standard_load_kw(load.standard, inputs, load.annual_kwh or 0.0)
            if load.standard
            else inputs.series(load.power_kw, Kind.POWER, ("load", i, "power_kw"))
            for i, load in enumerate(tables)
        ]
    )
    return Profiles.of_series(
        [name_of(load.name, "load", i) for i, load in enumerate(tables)],
        np.array([inputs.bus(load.bus, ("load", i, "bus")) for i, load in enumerate(tables)]),
        p_kw,
        p_kw * [kvar_per_kw(load.power_factor) for load in tables],
        np.array([load.critical_share for load in tables]),
    )


def make_renewable(table: RenewableTable, index: int, inputs: Inputs) -> Renewable:
    key = ("renewable", index)
    return Renewable(
        name=name_of(table.name, *key),
        bus=inputs.bus(table.bus, (*key, "bus")),
        available_kw=_available_kw(table, key, inputs),
        kvar_per_kw=kvar_per_kw(table.power_factor) * (1 if table.reactive == "supply" else -1),
        curtailable=table.curtailable,
        rated_kw=table.rated_kw,
    )


def _available_kw(table: RenewableTable, key: Key, inputs: Inputs) -> Floats:
    if table.rated_kw is None:
        key = (*key, "power_kw")
        return _without_standby(inputs.series(table.power_kw, Kind.POWER, key), key, inputs)
    if table.pv:
        return table.rated_kw * pv_profile(table.pv, (*key, "pv"), inputs)
    if table.wind:
        return table.rated_kw * wind_profile(table.wind, (*key, "wind"), inputs)
    key = (*key, "profile")
    profile = inputs.series(table.profile, Kind.FACTOR, key, most=1.5)
    return table.rated_kw * _without_standby(profile, key, inputs)


def _without_standby(values: Floats, key: Key, inputs: Inputs) -> Floats:
    """Measured output is slightly negative at night. More than that is the wrong sign."""
    if values.min() < -0.05 * values.max(initial=0):
        inputs.refuse(key, f"falls to {values.min():g}, but output is positive; try scale = -1")
    elif values.min() < 0:
        inputs.notes.add(dotted(key), f"values down to {values.min():g} are taken as 0")
    return values.clip(0)


def make_store(table: StorageTable, index: int, inputs: Inputs) -> Store:
    middle = min(max(0.5, table.soc_min), table.soc_max)
    initial_kwh = table.capacity_kwh * (middle if table.soc_initial is None else table.soc_initial)
    keys = same_named(table, Store)
    keys.setdefault("max_discharge_kw", table.max_charge_kw)
    return Store(
        name=name_of(table.name, "storage", index),
        bus=inputs.bus(table.bus, ("storage", index, "bus")),
        min_kwh=table.capacity_kwh * table.soc_min,
        max_kwh=table.capacity_kwh * table.soc_max,
        initial=StoreState(initial_kwh),
        keep_kwh=initial_kwh,
        **keys,
    )


def make_generator(table: GeneratorTable, index: int, inputs: Inputs) -> Generator:
    """A unit that takes over part of the network changes `inputs.network`."""
    key = ("generator", index)
    bus, vm_pu, network_gen = 0, table.vm_pu or 1.0, None
    for kind in table.given("gen", "ext_grid"):
        with collecting(inputs.problems, *key, kind):
            network, bus, vm_pu = take_over(inputs.network, kind, getattr(table, kind), table.vm_pu)
            inputs.network, network_gen = network, network.taken_gens[-1]
    if not table.given("gen", "ext_grid"):
        bus = inputs.bus(table.bus, (*key, "bus"))
    is_slack = table.ext_grid is not None or _is_slack_gen(inputs.network, network_gen)
    must_run = table.always_on or is_slack
    hours = table.initial_hours or (math.inf if must_run else -math.inf)
    keys = same_named(table, Generator, "cost_curve", "must_run", "vm_pu")
    keys.setdefault("cold_start_cost", table.hot_start_cost)
    return Generator(
        name=name_of(table.name, *key),
        bus=bus,
        initial=GeneratorState(hours, table.initial_kw),
        cost_curve=tuple(table.cost_curve or ()),
        must_run=must_run,
        emissions_known=bool(table.given(*_EMISSION_FACTORS)),
        kvar_per_kw=kvar_per_kw(table.power_factor),
        network_gen=network_gen,
        is_slack=is_slack,
        vm_pu=vm_pu,
        **keys,
    )


def _is_slack_gen(network: Network, gen: int | None) -> bool:
    return gen is not None and bool(network.net.gen.slack.at[gen])


def make_outage(table: OutageTable, index: int, inputs: Inputs) -> Outage:
    key, clock = ("outage", index), inputs.clock
    first, count, opened = 0, 1, set()
    with collecting(inputs.problems, *key, "start"):
        first = step_of(table.start, clock)
    with collecting(inputs.problems, *key, "hours"):
        count = whole_steps(table.hours, clock.step_seconds)
    steps = range(max(first, 0), min(first + count, clock.steps))
    if not steps:
        span = f"{clock.start:%Y-%m-%d %H:%M} to {clock.end:%Y-%m-%d %H:%M}"
        inputs.refuse((*key, "start"), f"the outage lies outside the horizon, {span}")
    for name in ("lines", "transformers", "switches"):
        for element in getattr(table, name):
            with collecting(inputs.problems, *key, name):
                opened.add(_find_element(inputs.network, name, element))
    return Outage(steps, frozenset(opened), table.announced)


def _find_element(network: Network, kind: str, element: int | str) -> tuple[str, int]:
    if network.is_single_bus:
        raise InputError(f"a single bus has no {kind}; leave them out to lose the connection")
    if kind == "transformers":
        table, index = network.find_transformer(element)
    else:
        table = "line" if kind == "lines" else "switch"
        index = network.find_element(table, element)
    if not network.net[table].at[index, "closed" if table == "switch" else "in_service"]:
        raise InputError(f"{table} {index} of {network.name} is open already")
    return table, index
