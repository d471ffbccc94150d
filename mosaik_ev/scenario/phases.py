"""The choice of the power flow, and the move of asymmetric devices to their phases' terminals."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.phase_data import assumptions, obstacle, own_phase_kva
from mosaik_ev.grid.terminals import station_kva_per_a, with_terminals
from mosaik_ev.scenario.model import Scenario, System

REMEDY = 'Set grid.power_flow = "balanced" to check it without phases'
_NOISE_KVA = 1e-9


def asymmetry(system: System) -> str:
    """Return what is not symmetric, in words, or "" if everything is."""
    chargers, network = int((system.fleet.sessions.phases < 3).sum()), system.network
    causes = [f"{counted(chargers, 'session')} on one or two phases"] * bool(chargers)
    if network.has_asymmetric_elements and _is_asymmetric(own_phase_kva(network)).any():
        causes.append("asymmetric loads or generators")
    return " and ".join(causes)


def with_power_flow(scenario: Scenario, choice: str) -> Scenario:
    """Return the scenario for the power flow that `grid.power_flow` chooses.

    Raises `InputError` if that is the one per phase, and it cannot solve the network.
    """
    network, station_a = scenario.network, _station_limits_a(scenario)
    has_fuse = np.isfinite([scenario.limits.max_current_a, *station_a]).any()
    if choice == "balanced" and has_fuse:
        key = "a station's " if len(station_a) else "grid."
        raise InputError(
            f"a balanced power flow cannot check {key}max_current_a; remove one of them"
        )
    if choice == "balanced" or network.per_phase:
        return scenario
    if network.is_single_bus and choice == "unbalanced" and not has_fuse:
        raise InputError("an unbalanced power flow needs a network: set grid.network")
    causes = "" if network.is_single_bus else asymmetry(scenario)
    if choice == "auto" and not (causes or has_fuse):
        return scenario
    split = _at_terminals(*_by_phase(scenario), station_a)
    if not network.is_single_bus and (reason := obstacle(split.network)):
        needed = f"the scenario has {causes or 'a limit in amperes'}, but " * (choice == "auto")
        in_kw = "the station's max_kw" if len(station_a) else "grid.max_import_kw"
        remedy = f"Give {in_kw} in place of max_current_a" if has_fuse else REMEDY
        raise InputError(f"{needed}{network.name} cannot be solved per phase: {reason}. {remedy}")
    forming = scenario.per_session("forms_grid") > 0
    if (forming & (scenario.fleet.sessions.phases < 3)).any():
        raise InputError(
            "a charger on one or two phases cannot form a three-phase grid. "
            f"{REMEDY}, or put such chargers in a fleet without forms_grid"
        )
    if (forming & (split.fleet.sessions.bus >= network.bus_count)).any():
        raise InputError(
            "a station's max_current_a cannot be checked for chargers that form a grid. Give its "
            "max_kw in place of that, or put its vehicles in a fleet without forms_grid"
        )
    return split


def _station_limits_a(scenario: Scenario) -> Floats:
    """Return the limit of each station up to the last whose current needs the power flow, or inf.

    On a single bus, and at a fixed power factor, the chargers' own count of the current is exact.
    """
    sessions, network = scenario.fleet.sessions, scenario.network
    most_a = np.full(len(scenario.stations), np.inf)
    has_curve = np.array([bool(terms.curves.volt_var) for terms in scenario.fleets], dtype=bool)
    varies = has_curve[sessions.fleet] | sessions.dispatches_kvar | (not network.is_single_bus)
    for index in np.unique(sessions.station[varies & (sessions.station >= 0)]):
        station = scenario.stations[index]
        most_a[index] = station.phase_kva / station_kva_per_a(network.vn_kv[station.bus])
    return most_a[: np.flatnonzero(np.isfinite(most_a)).max(initial=-1) + 1].round(9)


def assumed(network: Network) -> list[str]:
    """Return a sentence for each kind of data that the power flow assumes."""
    return assumptions(network.net) if network.per_phase and not network.is_single_bus else []


def with_new_terminals(scenario: Scenario) -> Scenario:
    """Place a new fleet, which is still at whole buses, on a network that is solved per phase."""
    network = scenario.network
    if network.terminals is None:
        return scenario
    phase = np.r_[np.full(network.whole.bus_count, -1), network.terminals.share.argmax(axis=1)]
    own_phase = phase[np.r_[scenario.loads.bus, scenario.feed_in.bus]]
    loads, feed_in = (
        replace(own, bus=network.whole_bus[own.bus]) for own in (scenario.loads, scenario.feed_in)
    )
    whole = replace(scenario, network=network.whole, loads=loads, feed_in=feed_in)
    return _at_terminals(whole, own_phase, _station_limits_a(whole))


def _by_phase(scenario: Scenario) -> tuple[Scenario, Ints]:
    """Split the asymmetric loads and feed-in. Also return the phase of each of them, or -1."""
    saved_kva, is_load = own_phase_kva(scenario.network), scenario.network.own.is_load
    loads, load_phase = _split(scenario.loads, saved_kva[is_load])
    feed_in, fed_phase = _split(scenario.feed_in, saved_kva[~is_load])
    return replace(scenario, loads=loads, feed_in=feed_in), np.r_[load_phase, fed_phase]


def _at_terminals(scenario: Scenario, own_phase: Ints, station_a: Floats) -> Scenario:
    sessions, loads, feed_in = scenario.fleet.sessions, scenario.loads, scenario.feed_in
    is_measured = np.isin(sessions.station, np.flatnonzero(np.isfinite(station_a)))
    network, bus = with_terminals(
        scenario.network,
        np.r_[sessions.bus, loads.bus, feed_in.bus],
        np.r_[sessions.phases, np.where(own_phase < 0, 3, 1)],
        np.r_[sessions.phase, own_phase],
        np.r_[np.where(is_measured, sessions.station, -1), np.full(len(own_phase), -1)],
    )
    of_sessions, of_loads, of_feed_in = np.split(bus, np.cumsum([len(sessions), len(loads)]))
    return replace(
        scenario,
        network=network,
        limits=replace(scenario.limits, per_phase=True, max_station_a=tuple(station_a.tolist())),
        fleet=replace(scenario.fleet, sessions=replace(sessions, bus=of_sessions)),
        loads=replace(loads, bus=of_loads),
        feed_in=replace(feed_in, bus=of_feed_in),
    )


def _split(profiles: Profiles, saved_kva: Phasors) -> tuple[Profiles, Ints]:
    """Give each phase of an asymmetric element a row. Also return each row's phase, or -1.

    `saved_kva` belongs to the first rows, which are the network's own elements.
    """
    is_split = np.zeros(len(profiles), dtype=bool)
    is_split[: len(saved_kva)] = _is_asymmetric(saved_kva)
    row, phase = np.nonzero(is_split[: len(saved_kva), None] & (np.abs(saved_kva) > _NOISE_KVA))
    kept = np.flatnonzero(~is_split)
    split = profiles.select(np.r_[kept, row])
    for power, saved in ((split.p_kw, saved_kva.real), (split.q_kvar, saved_kva.imag)):
        part, whole, now = saved[row, phase], saved[row].sum(axis=1), power[len(kept) :]
        now[:] = np.divide(part * now, whole, out=part + now / 3, where=np.abs(whole) > _NOISE_KVA)
    return split, np.r_[np.full(len(kept), -1), phase]


def _is_asymmetric(kva: Phasors) -> Bools:
    return np.asarray((np.abs(kva - kva[:, :1]) > _NOISE_KVA).any(axis=1))
