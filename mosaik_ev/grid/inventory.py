"""From a pandapower net to a `Network`: its buses, branches, loads and generation."""

import json
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.core.records import concatenated
from mosaik_ev.grid.capability import reactive_limits_mvar
from mosaik_ev.grid.caveats import notes_about, unchecked_in, warnings_about
from mosaik_ev.grid.controllers import read_controllers
from mosaik_ev.grid.links import Links
from mosaik_ev.grid.network import (
    BRANCH_TABLES,
    KW_PER_MW,
    Network,
    OwnElements,
    in_service,
    names_of,
)
from mosaik_ev.grid.switches import rated_switches
from mosaik_ev.grid.topology import connected_parts, converters, forms_grid

LOAD_TABLES = ("load", "motor", "asymmetric_load")
FEEDING_TABLES = ("sgen", "asymmetric_sgen", "gen")
OWN_TABLES = (*LOAD_TABLES, *FEEDING_TABLES, "storage", "ward", "xward")

# Saved power flow options that describe the network. The rest choose or tune a solver.
KEPT_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "enforce_q_lims",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_loading",
    "trafo_model",
)
_UNSUPPORTED_OPTIONS = ("distributed_slack", "tdpf", "enforce_p_lims")
_VOLTAGE_SHARES = (
    "const_i_p_percent",
    "const_z_p_percent",
    "const_i_q_percent",
    "const_z_q_percent",
)


def from_pandapower(net: Any, name: str, controlled: bool = True) -> Network:
    """Return the `Network` of a pandapower net, which must not be changed afterwards.

    `name` is used in messages. Without `controlled`, its controllers are not read. Raises
    `InputError` if no slack is in service, if an element has no value for its power, or for a
    controller or option that is not supported.
    """
    if options := [key for key in _UNSUPPORTED_OPTIONS if net.user_pf_options.get(key)]:
        raise InputError(
            f"{name} is saved with the power flow option {listed(options)}, which is not supported "
            "and would change the results. Remove it from net.user_pf_options"
        )
    connections = _connection_buses(net, name)
    part = connected_parts(net)
    supplied = np.isin(part, part[connections])
    _refuse_dc_sources(net, name, supplied)
    own = own_elements(net, name)
    rated = rated_switches(net)
    switches = net.switch.iloc[rated].assign(in_service=True)
    # A switch of a line or transformer has both of its ends at its one bus.
    beyond = switches.element.where(switches.et == "b", switches.bus)
    links = Links.of(net)
    branches = {table: net[table] for table in BRANCH_TABLES} | links.tables | {"switch": switches}
    starts, ends = (links.column(f"{end}_bus").astype(np.int64) for end in ("from", "to"))
    return Network(
        name=name,
        net=net,
        bus_index=net.bus.index.to_numpy(np.int64),
        bus_names=names_of(net.bus),
        vn_kv=net.bus.vn_kv.to_numpy(float),
        supplied=supplied,
        connection_buses=connections,
        branch_labels=np.array(
            [f"{table} {index}" for table, rows in branches.items() for index in rows.index],
            dtype=object,
        ),
        branch_names=np.concatenate([names_of(rows) for rows in branches.values()]),
        branch_from=_positions(
            net, net.line.from_bus, net.trafo.hv_bus, net.trafo3w.hv_bus, starts, switches.bus
        ),
        branch_to=_positions(
            net, net.line.to_bus, net.trafo.lv_bus, net.trafo3w.lv_bus, ends, beyond
        ),
        branch_in_service=np.concatenate(
            [rows.in_service.to_numpy(bool) for rows in branches.values()]
        ),
        link_mva=links.column("rated_mva"),
        rated_switches=rated,
        own=own.select(supplied[own.bus]),
        coordinates=_coordinates(net),
        voltage_dependence=_voltage_dependence(net),
        notes=notes_about(net, own, supplied),
        warnings=warnings_about(net, own.select(~supplied[own.bus])),
        unchecked=unchecked_in(net),
        controllers=read_controllers(net, name) if controlled else None,
    )


def _positions(net: Any, *columns: Any) -> Ints:
    return np.asarray(np.concatenate([net.bus.index.get_indexer(c) for c in columns]), np.int64)


def _connection_buses(net: Any, name: str) -> Ints:
    gens = in_service(net.gen)
    buses = np.unique(
        _positions(net, in_service(net.ext_grid).bus, gens.bus[gens.slack.to_numpy(bool)])
    )
    buses = buses[net.bus.in_service.to_numpy(bool)[buses]]
    if len(buses) == 0:
        raise InputError(
            f"{name} has no ext_grid or slack gen in service. Add one; to run off grid, also set "
            "grid.max_import_kw and grid.max_export_kw to 0"
        )
    return np.asarray(buses)


def _refuse_dc_sources(net: Any, name: str, supplied: Bools) -> None:
    """pandapower would supply such a part, which has neither a connection nor a forming unit."""
    unsupplied = net.bus.index[net.bus.in_service.to_numpy(bool) & ~supplied]
    buses = [row.bus for row in converters(net) if forms_grid(row) and row.bus in unsupplied]
    if buses and net.source_dc.in_service.any():
        raise InputError(
            f"{name}: the converter at bus {listed(buses)} can draw only on a source_dc, which is "
            "not supported. Put an ext_grid in its place, or take it out of service"
        )


def own_elements(net: Any, name: str) -> OwnElements:
    parts = [OwnElements()]
    for table in OWN_TABLES:
        rows = in_service(net[table])
        if table == "gen":  # a slack's power is a result
            rows = rows[~rows.slack.to_numpy(bool)]
        if len(rows) == 0:
            continue
        if table == "sgen" and net.user_pf_options.get("enforce_q_lims"):
            least, most = reactive_limits_mvar(net, table)
            clipped = net.sgen.q_mvar.mask(net.sgen.q_mvar < least, least)
            rows = rows.assign(q_mvar=clipped.mask(clipped > most, most))
        sign = -1.0 if table in FEEDING_TABLES else 1.0
        p_kw, q_kvar = (sign * KW_PER_MW * power for power in _power_mw(table, rows))
        unknown = ~np.isfinite(p_kw + q_kvar)
        if unknown.any():
            raise InputError(
                f"{name}: {table} {listed(rows.index[unknown])} has no value for its power or "
                "scaling. Fill it in, or take the element out of service"
            )
        profile, kind = names_of(rows, "profile"), names_of(rows, "type")
        kind[np.isin(kind, ["wye", "delta"])] = ""
        parts.append(
            OwnElements(
                table=np.full(len(rows), table, dtype=object),
                index=rows.index.to_numpy(np.int64),
                name=names_of(rows),
                bus=_positions(net, rows.bus),
                p_kw=p_kw,
                q_kvar=q_kvar,
                is_load=np.full(len(rows), table in LOAD_TABLES),
                profile=np.where(profile != "", profile, kind),
                kind=kind,
            )
        )
    return concatenated(parts)


def _power_mw(table: str, rows: Any) -> tuple[Floats, Floats]:
    def values(column: str) -> Floats:
        return np.asarray(rows[column], dtype=float)

    if table.endswith("ward"):
        return values("ps_mw"), values("qs_mvar")
    if table == "motor":
        p = values("pn_mech_mw") * values("loading_percent") / values("efficiency_percent")
        q = p * np.tan(np.arccos(values("cos_phi")))
    elif table.startswith("asymmetric"):
        p = values("p_a_mw") + values("p_b_mw") + values("p_c_mw")
        q = values("q_a_mvar") + values("q_b_mvar") + values("q_c_mvar")
    else:
        p = values("p_mw")
        q = np.zeros(len(rows)) if table == "gen" else values("q_mvar")
    return p * values("scaling"), q * values("scaling")


def _voltage_dependence(net: Any) -> Floats | None:
    """As in pandapower, a bus has the plain mean of its loads' shares."""
    loads = in_service(net.load)
    shares = np.nan_to_num(loads[list(_VOLTAGE_SHARES)].to_numpy(float)).T / 100
    if not shares.any() or not net.user_pf_options.get("voltage_depend_loads", True):
        return None
    bus, size = _positions(net, loads.bus), len(net.bus)
    sums = np.array([np.bincount(bus, share, size) for share in shares], dtype=float)
    return np.asarray(sums / np.maximum(np.bincount(bus, minlength=size), 1))


def _coordinates(net: Any) -> Floats | None:
    xy = np.full((len(net.bus), 2), np.nan)
    for position, geo in enumerate(net.bus.get("geo", ())):
        try:
            xy[position] = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        except (ValueError, TypeError, KeyError):
            continue
    return xy if np.isfinite(xy).any() else None
