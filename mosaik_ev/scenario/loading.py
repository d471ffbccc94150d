"""From a scenario file to a checked Scenario."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.public_holidays import check_country, country_of
from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.devices.loads.table import read_loads
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.devices.units import AnyKind, Units
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.io.keys import Problem
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.series import Kind
from mosaik_ev.scenario import horizon, pricing
from mosaik_ev.scenario.consistency import (
    check_currencies,
    check_document,
    check_series,
    check_supply,
    check_unit_names,
    review,
)
from mosaik_ev.scenario.fleets.assembly import make_fleet, make_station, make_terms
from mosaik_ev.scenario.forecast import Forecast, read_forecast
from mosaik_ev.scenario.homes import Homes, home_floors_kw
from mosaik_ev.scenario.idle_keys import warn_of_idle_keys
from mosaik_ev.scenario.measured.restart import from_measured
from mosaik_ev.scenario.model import Dimming, Outage, Scenario, Source
from mosaik_ev.scenario.network_limits import make_limits
from mosaik_ev.scenario.outages import make_outage
from mosaik_ev.scenario.overrides import apply, plain
from mosaik_ev.scenario.own_network import make_network, own_profiles
from mosaik_ev.scenario.phases import assumed, with_new_terminals, with_power_flow
from mosaik_ev.scenario.prices import Tariff
from mosaik_ev.scenario.problems import explain, refusal, with_series_tables
from mosaik_ev.scenario.schema.document import (
    FORMAT,
    STUDY_TABLES,
    WHOLE_DOCUMENT,
    Document,
    tables_of,
)
from mosaik_ev.scenario.toml_file import FILE_NAME, find_file, read_document

ScenarioLike = Scenario | str | Path | Mapping[str, Any]
"""A loaded scenario, a file, a folder, an example's name, or the document as a mapping."""


def load_scenario(
    source: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    folder: str | Path | None = None,
) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    source
        A scenario file, a folder with scenario.toml, an example's name, a dict with the file's
        keys, or a `Scenario` to vary. A key whose value is None is left out.
    overrides
        Keys to change, written as for `--set`: `{"grid.vm_min_pu": 0.92}`. None removes a key.
    folder
        Where relative paths start. The default is the file's folder, or the working directory.

    Returns
    -------
    A new `Scenario`. One that was given as `source` is unchanged, and its overrides still apply.

    Raises
    ------
    InputError
        If an input is invalid. The message names the file, the line and the remedy.
    """
    if isinstance(source, Scenario):
        home = Path(folder or source.source.folder).resolve()
        return _load(replace(source.source, folder=home), overrides)
    if isinstance(source, Mapping):
        return _load(Source(None, source, folder=Path(folder or "").resolve()), overrides)
    if not isinstance(source, str | Path):
        raise InputError(f"a scenario is a path, a name or a dict, not {type(source).__name__}")
    path = find_file(source)
    document = read_document(path)
    path = path.parent.resolve() / path.name
    return _load(Source(path, document, folder=Path(folder or path.parent).resolve()), overrides)


def as_scenario(given: ScenarioLike) -> Scenario:
    """A scenario as it is, or else loaded."""
    return given if isinstance(given, Scenario) else load_scenario(given)


def vary(scenario: Scenario, overrides: Mapping[str, Any]) -> Scenario:
    """Return the scenario loaded again with `overrides`. Unchanged files are not read again.

    `overrides` has dotted keys, as for `load_scenario`. Raises an `InputError` if the result is not
    a valid scenario.
    """
    return _load(scenario.source, overrides)


def fleet_on(clock: Clock, scenario: Scenario) -> Fleet:
    """Return a scenario's vehicles on another horizon, less the fleets that cannot cover it."""
    inputs = _inputs_of(scenario, scenario.seed).on(clock)
    return make_fleet(_validated(scenario.source), scenario.stations, inputs)


def outages_on(clock: Clock, scenario: Scenario) -> tuple[Outage, ...]:
    """Return a scenario's outages on a longer horizon, which may cut less of them."""
    inputs = _inputs_of(scenario, scenario.seed).on(clock)
    tables = _validated(scenario.source).outage
    return tuple(make_outage(table, index, inputs) for index, table in enumerate(tables))


def as_measured(scenario: Scenario, source: Source) -> Scenario:
    """Return the rest of a scenario, from the readings that `source` names."""
    document, inputs = _validated(source), _inputs_of(scenario, scenario.seed)
    assert document.measured is not None
    return from_measured(scenario, document.measured, document.grid.demand_charge_per_kw, inputs)


def fleet_drawer(scenario: Scenario) -> Callable[[int], Fleet]:
    """Return a function that draws the scenario's fleet from a seed, and nothing else."""
    source = scenario.source
    document = _validated(source)

    def fleet_of(seed: int) -> Fleet:
        inputs = _inputs_of(scenario, seed)
        fleet = make_fleet(document, scenario.stations, inputs)
        if inputs.problems:
            raise refusal(inputs.problems, source)
        return fleet

    return fleet_of


def with_fleet(scenario: Scenario, fleet: Fleet) -> Scenario:
    """Return the scenario with a newly drawn fleet, which joins its homes and takes its phases."""
    dimming, homes = scenario.dimming, None
    if dimming and dimming.joint_floor and fleet.dimmed_kw is not None:
        network, units = scenario.network.whole, scenario.units
        floor_kw = home_floors_kw(dimming.floor_kw, network, fleet.sessions, units)
        homes = Homes(np.isfinite(fleet.dimmed_kw), floor_kw)
        fleet = replace(fleet, dimmed_kw=None, joint_dimmed_kw=fleet.dimmed_kw)
    return with_new_terminals(replace(scenario, fleet=fleet, homes=homes))


def _inputs_of(scenario: Scenario, seed: int) -> Inputs:
    source, network = scenario.source, scenario.network.whole
    context = scenario.clock, source.folder, scenario.currency, seed, Notes(), network
    return Inputs(*context, copies=source.copies)


def _load(source: Source, overrides: Mapping[str, Any] | None) -> Scenario:
    written = with_series_tables(plain(source.document), WHOLE_DOCUMENT)
    changed = (*source.overridden, *apply(written, overrides))
    if overrides:  # they may have brought further objects
        written = with_series_tables(plain(written), WHOLE_DOCUMENT)
    source = replace(source, document=written, overridden=tuple(dict.fromkeys(changed)))
    document = _validated(source)
    notes = Notes()
    if source.path and source.path in source.files:
        notes.files[source.path] = source.files[source.path]
    elif source.path and source.path.is_file():
        notes.read(source.path)
    inputs = _inputs(document, source, notes)
    check_document(document, inputs)
    scenario = _build(document, source, inputs)
    check_unit_names(scenario, inputs)
    check_supply(scenario, document, inputs)
    check_currencies(inputs)
    if inputs.problems:
        raise refusal(inputs.problems, source)
    review(scenario, document, notes)
    warn_of_idle_keys(scenario, document, notes)
    with collecting(inputs.problems, "grid", "power_flow"):
        scenario = with_power_flow(scenario, document.grid.power_flow)
    if inputs.problems:
        raise refusal(inputs.problems, source)
    if document.measured:
        charge_per_kw = document.grid.demand_charge_per_kw
        scenario = from_measured(scenario, document.measured, charge_per_kw, inputs)
    for sentence in assumed(scenario.network):
        notes.add(scenario.network.name, sentence)
    return replace(scenario, source=replace(source, files=notes.files, notes=tuple(notes.items)))


def _validated(source: Source) -> Document:
    version = str(source.document.get("format"))
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", version) and float(version) > FORMAT:
        text = f"{version} is newer than this mosaik-ev, which reads format {FORMAT}; upgrade it"
        raise refusal([Problem(("format",), text)], source)
    try:
        own = {key: value for key, value in source.document.items() if key not in STUDY_TABLES}
        return WHOLE_DOCUMENT.model_validate(own)
    except ValidationError as error:
        raise explain(error, WHOLE_DOCUMENT, source, others=STUDY_TABLES) from None


def _inputs(document: Document, source: Source, notes: Notes) -> Inputs:
    """Everything else is read against the clock and the network, so those are checked first."""
    time = document.time
    problems: list[Problem] = []
    with collecting(problems, "time", "timezone"):
        horizon.check_zone(time.timezone)
        with collecting(problems, "time", "start"):
            start = horizon.localise(time.start, time.timezone)
    with collecting(problems, "time", "step_minutes"):
        step_seconds = horizon.whole_seconds(time.step_minutes)
    with collecting(problems, "time", "hours"):
        if not problems:
            clock = horizon.make_clock(start, step_seconds, time.hours, time.cyclic)
            clock = replace(clock, country=time.country or country_of(time.timezone))
    with collecting(problems, "time", "country"):
        if time.country:
            check_country(time.country)
    with collecting(problems, "grid", "network"):
        if not problems:
            network = make_network(document.grid, source.folder, notes)
    with collecting(problems, "time", "hours"):
        if not problems:
            recorded = network.own_profiles if document.grid.own_profiles else None
            own = recorded.p_factor.shape[1] if recorded else 0
            check_series(document, clock.steps, own, len(set(network.own.bus.tolist())))
    if problems:
        raise refusal(problems, source)
    context = clock, source.folder, document.currency, document.seed, notes, network
    return Inputs(*context, copies=source.copies)


def _build(document: Document, source: Source, inputs: Inputs) -> Scenario:
    def each(make: Any, tables: list[Any], *more: Any) -> tuple[Any, ...]:
        return tuple(make(table, index, *more, inputs) for index, table in enumerate(tables))

    grid, dimming = document.grid, document.dimming
    stationary = _units(document, inputs)  # these may change the network
    own_loads, feed_in, controls = own_profiles(grid, inputs)
    prices = pricing.make_prices(grid, inputs)
    at_connection = Tariff(prices.import_price, prices.export_price)
    owners = pricing.make_tariff(document.tariff, at_connection, inputs, ("tariff",))
    stations = each(make_station, document.station)
    slack_vm_pu = None
    if grid.slack_vm_pu is not None:
        slack_vm_pu = inputs.series(
            grid.slack_vm_pu, Kind.FACTOR, ("grid", "slack_vm_pu"), 0.5, 1.5
        )
    ambient_celsius = None
    if grid.given("ambient_temperature"):
        key = "grid", "ambient_temperature"
        ambient_celsius = inputs.series(grid.ambient_temperature, Kind.TEMPERATURE, key, -90, 80)
    fleet = make_fleet(document, stations, inputs)
    device_floor_kw = None if dimming and dimming.joint_floor else fleet.dimmed_kw
    scenario = Scenario(
        name=document.name or _name_of(source.path),
        currency=document.currency,
        seed=document.seed,
        clock=inputs.clock,
        network=inputs.network,
        limits=make_limits(grid, inputs),
        prices=prices,
        loads=own_loads + read_loads(document.load, inputs),
        feed_in=feed_in,
        fleet=fleet,
        fleets=each(make_terms, document.fleet, owners),
        units=_dimmed(stationary, device_floor_kw),
        stations=stations,
        outages=each(make_outage, document.outage),
        dimming=Dimming(dimming.floor_kw, dimming.on_violation, dimming.joint_floor)
        if dimming
        else None,
        guide_price=pricing.make_guide_price(document.tariff, inputs),
        tariff_price=None if document.tariff.import_price is None else owners.import_price,
        slack_vm_pu=slack_vm_pu,
        controls=controls,
        ambient_celsius=ambient_celsius,
        dispatch=document.dispatch,
        forecast=_forecast(document, inputs),
        source=source,
    )
    return with_fleet(scenario, fleet)


def _units(document: Document, inputs: Inputs) -> Units:
    def read(kind: type[AnyKind]) -> AnyKind:
        tables = enumerate(tables_of(document, kind))
        units = [unit for i, table in tables for unit in kind.read(table, (kind.key, i), inputs)]
        return kind.of(inputs.clock, units)

    return Units(tuple(map(read, KINDS)))


def _dimmed(units: Units, floor_kw: Floats | None) -> Units:
    return units if floor_kw is None else units.changed(lambda kind: kind.dimmed(floor_kw))


def _forecast(document: Document, inputs: Inputs) -> Forecast:
    with collecting(inputs.problems, "forecast"):
        currency = inputs.currency or None
        return read_forecast(document.forecast, inputs.clock, inputs.folder, inputs.notes, currency)
    return Forecast()


def _name_of(path: Path | None) -> str:
    if path is None:
        return "scenario"
    return path.parent.name if path.name == FILE_NAME else path.stem
