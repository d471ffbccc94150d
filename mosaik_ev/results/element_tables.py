"""The tables that have a row per session, unit, station, bus or branch."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.links import Links
from mosaik_ev.grid.network import Network, names_of
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.assets.branches import branch_figures
from mosaik_ev.results.assets.transformers import transformer_table
from mosaik_ev.results.points import point_numbers, station_names
from mosaik_ev.results.reasons import station_kw
from mosaik_ev.results.vehicles import per_session, soc_of

Tables = Iterator[pd.DataFrame]

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by the code in net.switch.et


def sessions(assessed: Assessment) -> Tables:
    recording, vehicles, scenario = (
        assessed.recording,
        assessed.vehicles,
        assessed.recording.scenario,
    )
    fleet, sessions, network = scenario.fleet, scenario.fleet.sessions, scenario.network

    def soc(energy_kwh: Floats) -> Floats:
        share = soc_of(fleet, np.arange(len(sessions)), energy_kwh)
        return np.where(vehicles.in_horizon, share, np.nan)

    def times(hours: Floats) -> pd.DatetimeIndex:
        seconds = pd.to_timedelta((np.nan_to_num(hours) * 3600).round(), unit="s")
        return (scenario.clock.start + seconds).where(~np.isnan(hours))

    yield pd.DataFrame(
        {
            "session": sessions.number + 1,
            "vehicle": sessions.vehicle,
            "fleet": np.array([terms.name for terms in scenario.fleets], object)[sessions.fleet],
            "bus": network.bus_index[sessions.bus],
            "bus_name": network.bus_names[sessions.bus],
            "station": station_names(scenario),
            "arrival": times(sessions.arrival_h),
            "departure": times(sessions.departure_h),
            "in_horizon": vehicles.in_horizon,
            "energy_kwh": vehicles.charged_kwh,
            "discharged_kwh": vehicles.discharged_kwh,
            "unmet_kwh": vehicles.unmet_kwh,
            "unreachable_kwh": vehicles.unreachable_kwh,
            "stranded_kwh": vehicles.stranded_kwh,
            "soc_arrival": soc(recording.arrival_kwh),
            "soc_target": soc(sessions.target_kwh),
            "soc_departure": soc(vehicles.departure_kwh),
            "bill": assessed.costs.bill,
            "plugged": times(vehicles.points.plugged_h.clip(0)),
            "unplugged": times(vehicles.points.unplugged_h),
            "waiting_hours": vehicles.waiting_hours,
            "dimmed_hours": recording.dimmed_hours,
            "deferred_kwh": recording.deferred_kwh,
            "reason": assessed.reasons,
            "point": point_numbers(sessions, vehicles.points),
            "charging_until": times(vehicles.points.charging_until_h),
            "max_charge_kw": sessions.max_charge_kw,
            "min_power_kw": np.minimum(sessions.min_power_kw, sessions.max_charge_kw),
            "phases": sessions.phases,
            "first_phase": sessions.phase + 1,
        }
    )


def customers(assessed: Assessment) -> Tables:
    """Each vehicle's sessions, summed, and its battery's ageing."""
    rows = next(sessions(assessed)).query("in_horizon").assign(sessions=1)
    energies = ["energy_kwh", "discharged_kwh", "unmet_kwh", "stranded_kwh"]
    summed = ["sessions", *energies, "bill", "waiting_hours", "dimmed_hours", "deferred_kwh"]
    table = rows.groupby(["vehicle", "fleet"], sort=False)[summed].sum().reset_index()
    yield table.assign(**assessed.vehicle_ageing)


def transformers(assessed: Assessment) -> Tables:
    yield transformer_table(assessed.transformers, assessed.recording.scenario.clock.timezone)


def voltage_quality(assessed: Assessment) -> Tables:
    yield assessed.voltage_quality.table


def units(assessed: Assessment) -> Tables:
    network, units = assessed.recording.scenario.network, assessed.recording.scenario.units
    columns = assessed.units.columns(
        lambda own: {
            "energy_kwh": own.after.power_kw.sum(axis=0) * own.kind.step_hours,
            **own.figures.units,
        }
    )
    yield pd.DataFrame(
        {
            "device": units.name,
            "kind": units.each(lambda kind: kind.key, object),
            "bus": network.bus_index[units.bus],
            "bus_name": network.bus_names[units.bus],
            **{name: columns.pop(name) for name in ("rated_kw", "capacity_kwh", "energy_kwh")},
            "cost": assessed.units.cost.sum(axis=0),
            **columns,
            "dimmed_hours": assessed.recording.unit_dimmed_hours,
        }
    )


def stations(assessed: Assessment) -> Tables:
    scenario, vehicles = assessed.recording.scenario, assessed.vehicles
    fleet, count = scenario.fleet, len(scenario.stations)
    own = vehicles.in_horizon & (fleet.sessions.station >= 0)
    station = fleet.sessions.station[own]

    def total(values: Floats) -> Floats:
        return np.bincount(station, values[own], count).astype(float)

    points = np.array([place.points or np.nan for place in scenario.stations], dtype=float)
    bus = [place.bus for place in scenario.stations]
    visits, longest = np.bincount(station, minlength=count), np.zeros(count)
    np.maximum.at(longest, station, vehicles.waiting_hours[own])
    yield pd.DataFrame(
        {
            "station": np.array([place.name for place in scenario.stations], dtype=object),
            "bus": scenario.network.bus_index[bus],
            "bus_name": scenario.network.bus_names[bus],
            "points": points,
            "sessions": visits,
            "energy_kwh": total(vehicles.charged_kwh),
            "peak_kw": station_kw(assessed.recording)[:, :-1].max(axis=0),
            "utilisation": total(per_session(fleet, vehicles.points.holding))
            / (points * fleet.steps),
            "mean_waiting_hours": total(vehicles.waiting_hours) / np.maximum(visits, 1),
            "max_waiting_hours": longest,
        }
    )


def buses(assessed: Assessment) -> Tables:
    recording, scenario = assessed.recording, assessed.recording.scenario
    network, whole_bus = scenario.network.whole, scenario.network.whole_bus
    count = network.bus_count
    xy = np.full((count, 2), np.nan) if network.coordinates is None else network.coordinates
    lost_kwh = np.zeros((2, count))
    for step in np.flatnonzero(assessed.lost_kw).tolist():
        lost_kw = scenario.network.per_whole_bus(recording.island_buses(step)[1:3])
        lost_kwh += lost_kw * scenario.clock.step_hours
    bus = whole_bus[scenario.fleet.sessions.bus]
    charged_kwh = np.bincount(bus, assessed.vehicles.charged_kwh, count)
    yield pd.DataFrame(
        {
            "bus": network.bus_index,
            "name": network.bus_names,
            "vn_kv": network.vn_kv,
            "x": xy[:, 0],
            "y": xy[:, 1],
            "slack": np.isin(np.arange(count), network.connection_buses),
            "vm_min_limit_pu": scenario.limits.vm_min_pu,
            "vm_max_limit_pu": scenario.limits.vm_max_pu,
            "vm_min_pu": assessed.network.vm_min.per_element,
            "vm_max_pu": assessed.network.vm_max.per_element,
            "ev_energy_kwh": charged_kwh.astype(float),
            "lost_load_kwh": lost_kwh.sum(axis=0),
            "lost_critical_kwh": lost_kwh[1],
        }
    )


def branches(assessed: Assessment) -> Tables:
    network, limits = assessed.recording.scenario.network, assessed.recording.scenario.limits
    table = _link_table(network)
    limit, highest = np.full((2, len(table)), np.nan)
    limit[: network.branch_count] = limits.max_loading_percent
    highest[: network.branch_count] = assessed.network.loading.per_element
    figures = branch_figures(assessed.recording, assessed.network, len(table))
    yield table.assign(limit_percent=limit, max_loading_percent=highest, **figures)


def _link_table(network: Network) -> pd.DataFrame:
    """After the measured branches come the other links that a drawing of the network needs."""
    types = {"element": object, "name": object, "from_bus": int, "to_bus": int, "in_service": bool}
    table = pd.DataFrame(list(_links(network)), columns=list(types)).astype(types)
    parts = [label.split() for label in table.element]
    table.insert(1, "kind", np.array([part[0] for part in parts], dtype=object))
    table.insert(2, "index", np.array([part[1] for part in parts], dtype=np.int64))
    open_ends, rows = (
        _open_ends(network),
        table[["kind", "index", "from_bus", "to_bus"]].to_numpy(),
    )
    is_open = [any((kind, index, bus) in open_ends for bus in ends) for kind, index, *ends in rows]
    return table.assign(open=np.array(is_open, dtype=bool))


def _open_ends(network: Network) -> set[tuple[str, int, int]]:
    """The kind and index of each link that an open switch cuts, and the bus at which it does."""
    if network.is_single_bus:
        return set()
    switches = network.net.switch
    opened = switches.loc[~switches.closed.astype(bool), ["et", "element", "bus"]]
    return {
        ("switch", index, bus) if code == "b" else (_SWITCHED[code], element, bus)
        for index, code, element, bus in opened.itertuples()
    }


def _links(network: Network) -> Iterator[tuple[str, str, int, int, bool]]:
    """Yield each link's label, name, buses and service status. An open switch is in service."""
    ends = network.bus_index[network.branch_from], network.bus_index[network.branch_to]
    yield from zip(
        network.branch_labels, network.branch_names, *ends, network.branch_in_service, strict=True
    )
    if network.is_single_bus:
        return
    net = network.net
    unmeasured = net.switch.drop(net.switch.index[network.rated_switches])
    couplers = unmeasured[unmeasured.et == "b"].assign(in_service=True)
    unrated = net.impedance.drop(Links.of(net).impedance.index)
    for label, rows, columns in (
        ("switch {}", couplers, ["bus", "element", "in_service"]),
        ("impedance {}", unrated, ["from_bus", "to_bus", "in_service"]),
        ("trafo3w {} mv", net.trafo3w, ["hv_bus", "mv_bus", "in_service"]),
    ):
        for name, (index, *link) in zip(names_of(rows), rows[columns].itertuples(), strict=True):
            yield label.format(index), name, link[0], link[1], link[2]
