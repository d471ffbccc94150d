"""Reinforcement by a fixed rule like eDisGo's, as the baseline for the study `reinforce`.

Overloads come first, with as many standard cables or transformers as the highest current needs.
Then each feeder with a voltage outside its band is split at two thirds of the way to its worst bus,
and the far part gets a cable of its own from the station. It is for one radial low-voltage network.

Each round runs the strategy again. Where dimming or a plan keeps the limits but leaves drivers
short, the rule goes by the violations that there would be without that control.
"""

import copy
import math
from itertools import pairwise
from typing import Any

import networkx as nx
import pandapower as pp
from pandapower.topology import create_nxgraph

from mosaik_ev import Scenario, load_scenario, run
from mosaik_ev.grid.own_profiles import profile_tables

CABLE, COST_PER_KM = "NAYY 4x150 SE", 60_000
TRANSFORMER_MVA, TRANSFORMER_COST = 0.63, 10_000
_MOST_ROUNDS = 20
_NO_CONTROL = {"dimming": None, "dispatch.strategy": "cheapest"}


def by_rule(scenario: Scenario) -> tuple[float, bool]:
    """Return the cost, and whether the network then passes."""
    net, cost = copy.deepcopy(scenario.network.net), 0.0
    net["profiles"] = profile_tables(scenario.network, scenario.clock)
    net.std_types["line"] |= pp.create_empty_network().std_types["line"]
    for _ in range(_MOST_ROUNDS):
        results = run(load_scenario(scenario, {"grid.network": net}), recheck=False)
        if results.passed:
            break
        if (worst := results.table("violations")).empty:
            free = load_scenario(scenario, {"grid.network": net} | _NO_CONTROL)
            worst = run(free, recheck=False).table("violations")
        worst = worst.sort_values("excess", ascending=False).drop_duplicates(["kind", "element"])
        if len(overloads := worst[worst["kind"] == "loading"]):
            cost += sum(
                _relieve(net, row.element, row.value / 100) for row in overloads.itertuples()
            )
        elif len(buses := worst["element"][worst["kind"] == "voltage"]):
            cost += _split_feeders(net, [int(label.split()[1]) for label in buses])
        else:  # no power flow exists, so there is nothing to go by
            cost += sum(_relieve(net, f"line {index}", 1.5) for index in net.line.index)
    return cost, results.passed


def _relieve(net: Any, label: str, loading: float) -> float:
    """Add one more of the same if that suffices, and else use enough of the standard type."""
    table, index = label.split()[0], int(label.split()[1])
    rows, row = net[table], net[table].loc[index]
    if table == "line":
        own, standard, price = row.max_i_ka, 0.27, COST_PER_KM * row.length_km
    else:
        own, standard, price = row.sn_mva, TRANSFORMER_MVA, TRANSFORMER_COST
    needed = math.ceil(loading * row.parallel)
    if own >= standard or needed == row.parallel + 1:
        rows.loc[index, "parallel"] = needed
        return float((needed - row.parallel) * price)
    count = math.ceil(loading * row.parallel * own / standard)
    if table == "line":
        pp.change_std_type(net, index, CABLE)
    else:
        data = pp.create_empty_network().std_types["trafo"]["0.63 MVA 20/0.4 kV"]
        for column in ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"):
            rows.loc[index, column] = data[column]
    rows.loc[index, "parallel"] = count
    return float(count * price)


def _split_feeders(net: Any, worst_first: list[int]) -> float:
    station = int(net.trafo.lv_bus.iloc[0])
    if station in worst_first:
        net.trafo["parallel"] += 1
        return TRANSFORMER_COST
    graph, done, cost = create_nxgraph(net, multi=False, include_trafos=False), set(), 0.0
    for bus in worst_first:
        path = nx.shortest_path(graph, station, bus)
        lines = [graph.edges[ends]["key"][1] for ends in pairwise(path)]
        if lines[0] in done:
            continue
        done.add(lines[0])
        reach_km = net.line.length_km[lines].cumsum().to_numpy()
        place = int((reach_km < reach_km[-1] * 2 / 3).sum())
        line, length_km = lines[place], reach_km[place]
        if place == 0:
            net.line.loc[line, "parallel"] += 1
        else:
            net.switch = net.switch[(net.switch.et != "l") | (net.switch.element != line)]
            columns = ["from_bus", "to_bus", "parallel"]
            net.line.loc[line, columns] = station, path[place + 1], 1
            net.line.loc[line, "length_km"] = length_km
            pp.change_std_type(net, line, CABLE)
        cost += COST_PER_KM * length_km
    return cost
