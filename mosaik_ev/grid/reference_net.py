"""The user's own network for the reference, switched and given its profiles by pandapower's means.

Nothing here is shared with the fast power flow, so that the recheck can catch its mistakes.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.own_steps import OwnSteps
from mosaik_ev.grid.topology import Topology

# Saved options that only choose or tune a solver. Voltage-dependent loads are iterated outside.
_SOLVER_OPTIONS = (
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration"),
    *("tolerance_mva", "numba", "lightsim2grid", "recycle", "only_v_results", "v_debug", "mode"),
    *("use_umfpack", "permc_spec", "check_connectivity", "run_control", "voltage_depend_loads"),
    *("ac", "copy_constraints_to_ppc", "delta_q", "delta"),
)
# Which column follows which of SimBench's tables of profiles, and how their names end there.
_RECORDED = (
    ("load", "p_mw", "load", "_pload"),
    ("load", "q_mvar", "load", "_qload"),
    ("storage", "p_mw", "storage", ""),
    *(
        (table, "p_mw", title, "")
        for title in ("powerplants", "renewables")
        for table in ("sgen", "gen")
    ),
)


def untouched_copy(network: Network, topology: Topology) -> tuple[Any, set[int]]:
    """Return a copy of the net with only the changes of `topology`, and its energised buses."""
    import networkx as nx
    import pandapower as pp
    from pandapower.topology import create_nxgraph

    net, taken = copy.deepcopy(network.net), list(network.taken_gens)
    net.user_pf_options = {k: v for k, v in net.user_pf_options.items() if k not in _SOLVER_OPTIONS}
    for table, index in topology.opened | topology.closed:
        column = "closed" if table == "switch" else "in_service"
        net[table].loc[index, column] = (table, index) in topology.closed
    net.gen.loc[taken, "p_mw"] = 0.0  # the caller injects it
    if not topology.connected:
        net.ext_grid["in_service"] = False
        net.gen["in_service"] &= ~net.gen.slack | net.gen.index.isin(taken)
        net.gen["slack"] = False
    graph = create_nxgraph(net, include_dclines=False)
    live: set[int] = set()
    for bus in [*net.ext_grid.query("in_service").bus, *net.gen.query("in_service & slack").bus]:
        live |= nx.node_connected_component(graph, bus) if bus in graph else set()
    for position, vm_pu in topology.forming:
        if network.supplied[position] and (bus := network.bus_index[position]) not in live:
            pp.create_ext_grid(net, bus, vm_pu=vm_pu)
            live |= nx.node_connected_component(graph, bus)
    net.dcline["in_service"] &= net.dcline.from_bus.isin(live) & net.dcline.to_bus.isin(live)
    net.ext_grid = net.ext_grid[net.ext_grid.in_service & net.ext_grid.bus.isin(live)].copy()
    gen = net.gen[net.gen.in_service & net.gen.bus.isin(live)]
    if len(gen):  # pandapower refuses a gen that contradicts the voltage of a slack on its busbar
        busbar = nx.utils.UnionFind()
        for switch in net.switch.query("closed & et == 'b' & ~(z_ohm > 0)").itertuples():
            busbar.union(switch.bus, switch.element)
        at = gen.bus.map(busbar.__getitem__)
        beside_grid = at.isin([busbar[bus] for bus in net.ext_grid.bus])
        yields = at.isin(at[gen.slack]) | gen.index.isin(topology.idle_gens)
        gen = gen[~beside_grid & (gen.slack | ~yields)]
    net.gen = gen.copy()
    return net, live


def write_profiles(net: Any, network: Network, own: OwnSteps, step: int) -> None:
    """Give the net's own elements the power that their profiles have in a step."""
    from pandapower.control import ConstControl, DERController

    start, saved = own.clock.time_of(step), network.net
    end = start + pd.Timedelta(seconds=own.clock.step_seconds)
    running = saved.controller.query("in_service").object if own.follows_profiles else ()
    for one in running:
        is_der = type(one) is DERController and one.p_profile is not None
        if not (is_der or type(one) is ConstControl) or one.data_source is None:
            continue
        labels, shares = [step], np.ones(1)
        if isinstance(times := one.data_source.df.index, pd.DatetimeIndex):
            zoned = times if times.tz else times.tz_localize(own.clock.timezone)
            rows, shares = _during(zoned, start, end)
            labels = list(times[rows])
        name, scale = one.profile_name, one.scale_factor
        if is_der:
            name, scale = one.p_profile, one.profile_scale * one.pq_simultaneity_factor
        values = shares @ [one.data_source.get_time_step_value(at, name, scale) for at in labels]
        if is_der and not one.ts_absolute:
            values = values * np.asarray(one.sn_mva)
        values = pd.Series(
            np.ravel(values) + 0 * np.ravel(one.element_index), np.ravel(one.element_index)
        )
        _write(net[one.element], one.variable, values)
    if own.recorded_rows is not None and network.own_profiles is not None:
        rows, shares = _during(own.recorded_rows.index, start, end)
        factors = shares @ network.own_profiles.table.iloc[own.recorded_rows.iloc[rows]]
        for table, column, title, ending in _RECORDED:
            if "profile" in (elements := saved[table]) and title in factors.index:
                scale = (elements.profile.dropna().astype(str) + ending).map(factors[title])
                _write(net[table], column, (elements[column] * scale).dropna())
    net.gen.loc[net.gen.index.isin(network.taken_gens), "p_mw"] = 0.0


def _write(rows: Any, column: str, values: Any) -> None:
    rows[column] = values.reindex(rows.index).fillna(rows[column])


def _during(times: Any, start: Any, end: Any) -> tuple[Any, Floats]:
    """Return the rows that hold from `start` to `end`, and each one's share of that time."""
    rows = np.arange(times.searchsorted(start, "right") - 1, times.searchsorted(end))
    seconds = np.diff(
        [0, *(times[rows[1:]] - start).total_seconds(), (end - start).total_seconds()]
    )
    return rows, seconds / seconds.sum()
