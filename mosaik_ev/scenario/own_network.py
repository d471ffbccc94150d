"""From [grid] to the network, and what its own elements draw in each step."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.devices.inverter import USUAL_POWER_FACTOR
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.loads.standard import standard_load_share
from mosaik_ev.grid.capability import on_curve
from mosaik_ev.grid.caveats import look_like_pv
from mosaik_ev.grid.controllers import TapControl
from mosaik_ev.grid.inventory import FEEDING_TABLES
from mosaik_ev.grid.inverters import Curves
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.network import KW_PER_MW, Network, OwnProfiles, names_of, numbers_of, single_bus
from mosaik_ev.grid.own_profiles import recorded_rows
from mosaik_ev.grid.own_steps import OwnSteps
from mosaik_ev.grid.saved_profiles import profile_controllers
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.objects import ObjectName
from mosaik_ev.io.series import Kind, SeriesFile, onto_steps, read_columns
from mosaik_ev.scenario.local_controls import LocalControls
from mosaik_ev.scenario.saved_power import follow_controllers
from mosaik_ev.scenario.schema.document import GridTable


def make_network(grid: GridTable, folder: Path, notes: Notes) -> Network:
    if grid.network is None:
        return single_bus()
    network = load_network(
        grid.network,
        folder,
        exclude=grid.exclude,
        tap_positions=grid.tap_positions,
        generator_vm_pu=grid.generator_vm_pu,
        controllers=grid.controllers,
        tap_controllers=[
            (table.transformer, TapControl(**table.model_dump(exclude={"transformer"})))
            for table in grid.tap_controller
        ],
    )
    if network.file:
        notes.read(network.file)
    elif isinstance(grid.network, ObjectName):
        notes.files[Path(grid.network.label)] = grid.network.sha256
    for text in network.notes:
        notes.add(network.name, text)
    for text in network.warnings:
        notes.warn(network.name, text)
    return network


def own_profiles(
    grid: GridTable, inputs: Inputs
) -> tuple[Profiles, Profiles, LocalControls | None]:
    """The network's loads, its fixed injections, and what its controllers need to know."""
    network, own = inputs.network, inputs.network.own
    column = np.zeros(len(own), dtype=np.int64)
    elements = Profiles(
        *(own.names_or_labels, own.bus, own.p_kw, own.q_kvar, column, column),
        critical_share=np.where(own.is_load, grid.critical_share, 0.0),
        own=np.ones(len(own), dtype=bool),
        factors=np.ones((inputs.clock.steps, 1)),
    )
    has_profile = np.zeros(len(own), dtype=bool)
    if grid.own_profiles:
        has_profile = np.ones(len(own), dtype=bool)  # asks for nothing more if they are refused
        with collecting(inputs.problems, "grid", "own_profiles"):
            elements, has_profile = _with_own_profiles(elements, grid, inputs)
    if grid.load_standard and (has_profile & own.is_load).any():
        text = f"the loads of {network.name} have profiles; set own_profiles = false"
        inputs.refuse(("grid", "load_standard"), text)
    loads = elements.select(own.is_load)
    if grid.load_standard:
        loads = _scaled(loads, standard_load_share(grid.load_standard, inputs))
    if grid.load_kw:
        with collecting(inputs.problems, "grid", "load_kw"):
            loads = _metered(loads, grid.load_kw, grid.critical_share, inputs)
    scale = inputs.series(grid.load_scale, Kind.FACTOR, ("grid", "load_scale"), least=0)
    scales = {"load": scale}
    if grid.feed_in_scale is not None:
        fed = inputs.series(grid.feed_in_scale, Kind.FACTOR, ("grid", "feed_in_scale"), least=0)
        scales |= {"sgen": fed, "gen": fed}
    injections = _injections(elements, has_profile, scales.get("sgen"), inputs)
    controls = None if network.is_single_bus else _controls(elements, scales, grid, inputs)
    return _scaled(loads, scale), injections, controls


def _controls(
    elements: Profiles, scales: dict[str, Floats], grid: GridTable, inputs: Inputs
) -> LocalControls:
    network, own, clock = inputs.network, inputs.network.own, inputs.clock
    rows, rated_kva, is_sgen = None, np.zeros(len(own)), own.table == "sgen"
    if grid.own_profiles and (recorded := network.own_profiles) and not inputs.problems:
        rows = _rows_of(recorded, inputs)
    if grid.feed_in_volt_var:
        key, ders = (
            ("grid", "feed_in_volt_var"),
            network.controllers.ders if network.controllers else (),
        )
        if not is_sgen.any():
            inputs.refuse(key, f"would do nothing: {network.name} has no static generator")
        if any(der.table == "sgen" for der in ders):
            inputs.refuse(
                key, "competes with a DERController; remove it, or set controllers = false"
            )
    saved_kva = KW_PER_MW * numbers_of(network.net.sgen.loc[own.index[is_sgen]], "sn_mva")
    least_kva = np.abs(elements.p_kw[is_sgen]) / USUAL_POWER_FACTOR
    rated_kva[is_sgen] = np.where(saved_kva > 0, saved_kva, least_kva)
    power = elements.p_kw, elements.q_kvar, elements.p_column, elements.q_column, elements.factors
    steps = OwnSteps(clock, *power, scales, own.table, rated_kva, grid.own_profiles, rows)
    return LocalControls(np.arange(clock.steps), steps, Curves(grid.feed_in_volt_var or ()))


def _with_own_profiles(
    elements: Profiles, grid: GridTable, inputs: Inputs
) -> tuple[Profiles, Bools]:
    """Also returns which elements follow a profile."""
    network, own = inputs.network, inputs.network.own
    has_profile = np.zeros(len(own), dtype=bool)
    if (recorded := network.own_profiles) is not None:
        elements = replace(
            elements,
            p_column=recorded.column,
            q_column=recorded.column + recorded.p_factor.shape[1],
            factors=inputs.remember(network, lambda notes: _recorded(recorded, inputs, notes)),
        )
        for table in np.unique(own.table):
            rows = network.net[table].loc[own.index[own.table == table]]
            has_profile[own.table == table] = names_of(rows, "profile") != ""
    if not network.is_single_bus and profile_controllers(network.net):
        elements, follows = follow_controllers(elements, has_profile, inputs)
        has_profile |= follows
    elif recorded is None and grid.given("own_profiles"):
        raise InputError(f"{network.name} brings no profiles")
    if has_profile.any() and network.net.user_pf_options.get("enforce_q_lims"):
        for table in ("gen", "sgen"):
            curved = network.net[table].index[on_curve(network.net[table])]
            if (both := has_profile & (own.table == table) & np.isin(own.index, curved)).any():
                raise InputError(
                    f"{listed(own.labels[both])} of {network.name} has a profile and a capability "
                    "curve, which is followed only at its saved power. Set its "
                    "reactive_capability_curve to false, and min_q_mvar and max_q_mvar"
                )
    return elements, has_profile


def _injections(
    elements: Profiles, has_profile: Bools, scale: Floats | None, inputs: Inputs
) -> Profiles:
    """A saved network is a snapshot. Constant PV output would give false headroom at night."""
    network, own, key = inputs.network, inputs.network.own, ("grid", "feed_in_scale")
    feeds, steady = np.isin(own.table, FEEDING_TABLES), ~has_profile & (own.p_kw != 0)
    if scale is not None:
        if not feeds.any():
            inputs.refuse(key, f"would do nothing: {network.name} has no generation of its own")
        shift = feeds * elements.factors.shape[1]
        elements = replace(
            elements,
            p_column=elements.p_column + shift,
            q_column=elements.q_column + shift,
            factors=np.hstack([elements.factors, _scaled(elements, scale).factors]),
        )
        steady &= ~feeds
    elif inputs.clock.steps > 1 and (pv := steady & look_like_pv(own)).any():
        inputs.refuse(
            key,
            f"is required, as {network.name} has {-own.p_kw[pv].sum():,.1f} kW of PV with no "
            f"profile, which would feed in day and night: {listed(own.labels[pv])}. Give a series "
            "of shares of that power, 0 for none, or 1 to keep it",
        )
    _warn_of_constant_injections(steady, inputs)
    return elements.select(~own.is_load)


def _warn_of_constant_injections(steady: Bools, inputs: Inputs) -> None:
    own = inputs.network.own
    steady = steady & np.isin(own.table, ["sgen", "asymmetric_sgen", "storage"])
    if steady.any() and inputs.clock.steps > 1:
        inputs.notes.warn(
            inputs.network.name,
            f"Static generators and storages keep their saved power day and night, "
            f"{np.abs(own.p_kw[steady]).sum():,.1f} kW in all: {listed(own.labels[steady])}. For "
            'power that varies, set grid.feed_in_scale, or grid.exclude = ["sgen *"] or the like '
            "and add [[renewable]] or [[storage]].",
        )


def _scaled(loads: Profiles, scale: Floats) -> Profiles:
    return replace(loads, factors=loads.factors * scale[:, None])


def _rows_of(profiles: OwnProfiles, inputs: Inputs) -> Any:
    clock = inputs.clock
    return inputs.remember((inputs.network, "rows"), lambda _: recorded_rows(profiles, clock))


def _recorded(profiles: OwnProfiles, inputs: Inputs, notes: Notes) -> Floats:
    """The factors for P, then those for Q."""
    clock, times = inputs.clock, profiles.times
    series = _rows_of(profiles, inputs)
    rows, stamps = series.to_numpy(), pd.DatetimeIndex(series.index)
    first = pd.Timestamp(times[rows[0]], tz="UTC").tz_convert(profiles.timezone)
    text = (
        f"its elements follow their own profiles by the local clock, from {first:%A %Y-%m-%d %H:%M}"
    )
    notes.add(inputs.network.name, text)
    return onto_steps(stamps, np.hstack([profiles.p_factor[rows], profiles.q_factor[rows]]), clock)


def _metered(loads: Profiles, spec: SeriesFile, critical_share: float, inputs: Inputs) -> Profiles:
    """A load's column is its power. A bus's column is shared among that bus's other loads, in
    proportion to their rated power, or else becomes a load of its own."""
    network = inputs.network
    buses: dict[str, list[int]] = {}
    for bus in np.flatnonzero(network.supplied).tolist():
        index = network.bus_index[bus]
        for name in {network.bus_names[bus] or str(index), f"bus {index}"}:
            buses.setdefault(name, []).append(bus)
    names = [*loads.name, *buses]
    columns = inputs.remember(
        (repr(spec), network),
        lambda notes: read_columns(
            spec, names, Kind.POWER, inputs.clock, inputs.folder, notes, key="grid.load_kw"
        ),
    )
    named = np.isin(loads.name, list(columns))
    p_kw, q_kvar = loads.p_kw.copy(), loads.q_kvar.copy()
    column = np.full(len(loads), -1)
    added = {}
    for number, name in enumerate(columns):
        rows = np.flatnonzero(loads.name == name)
        if (len(rows) or len(buses[name])) > 1:
            raise InputError(f"several loads or buses are named {name!r}; use `bus 7` for an index")
        if not len(rows):
            rows = np.flatnonzero((loads.bus == buses[name][0]) & ~named)
        if (column[rows] >= 0).any():
            raise InputError(f"the bus of the column {name!r} has another column too")
        if not len(rows):
            added[name] = columns[name]
            continue
        total_kw = p_kw[rows].sum()
        p_kw[rows] = p_kw[rows] / total_kw if total_kw else 1 / len(rows)
        q_kvar[rows] = q_kvar[rows] / total_kw if total_kw else 0.0
        column[rows] = loads.factors.shape[1] + number
    if (kept := np.count_nonzero(column < 0)) > 0:
        text = f"{kept:,} loads have no column, and keep their own power"
        inputs.notes.warn(inputs.path(spec.file).name, text)
    loads = replace(
        loads,
        p_kw=p_kw,
        q_kvar=q_kvar,
        p_column=np.where(column < 0, loads.p_column, column),
        q_column=np.where(column < 0, loads.q_column, column),
        factors=np.column_stack([loads.factors, *columns.values()]),
    )
    if not added:
        return loads
    at = np.array([buses[name][0] for name in added])
    power_kw = np.column_stack(list(added.values()))
    return loads + Profiles.of_series(list(added), at, power_kw, None, critical_share)
