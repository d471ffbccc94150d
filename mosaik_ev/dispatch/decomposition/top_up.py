"""A search under shortage leaves some room unused. The top-up hands it to those who are owed."""

import numpy as np

from mosaik_ev.arrays import Bools, Floats, Ints
from mosaik_ev.dispatch.decomposition.coordinator import Coordinator
from mosaik_ev.dispatch.decomposition.kernels.fill import fill_room
from mosaik_ev.dispatch.decomposition.network import Point, PortNetwork
from mosaik_ev.dispatch.decomposition.responses import Responses
from mosaik_ev.dispatch.decomposition.search import Candidate
from mosaik_ev.dispatch.decomposition.tangents import Tangents, renew
from mosaik_ev.dispatch.decomposition.units import Units

_MOST_ROUNDS = 12
_MOST_HALVINGS = 30
_NOISE = 0.01  # of the verdict's tolerance


def topped_up(
    found: Candidate, units: Units, coordinator: Coordinator, fair: list[Floats]
) -> Candidate:
    """Only adds power. No limit is passed, and none that the plan has passed gets worse.

    `fair` holds rising energies per battery, which are handed out before any other. Room is
    measured along tangents, and a trial that breaks a limit in AC adds its own to the next.
    """
    network, before = coordinator.network, found.point
    responses = Responses(units, network.cells)
    most = np.fmax(network.bounds, before.values)
    energy = units.energy(found.power_kw)
    turns = _turns(units, energy[units.edges[1:] - 1], fair)
    battery = np.repeat(np.arange(len(units.count)), units.count)
    by_price = np.lexsort((coordinator.bound()[0].ravel()[units.cell], battery))
    none = Tangents.none(network.shape[1])
    tangents = renew(network, none, before)[1]

    def judge(power_kw: Floats) -> tuple[Point, float, Bools]:
        port_kw, wear = responses.totals(power_kw)
        point = network.at(port_kw.reshape(network.shape), before)
        broken = (point.values > most + _NOISE * network.tolerance).any(axis=1)
        return point, wear, broken | ~point.flows.converged

    for _ in range(_MOST_ROUNDS):
        where = tangents.step, tangents.limit
        passed = (most[where] - network.bounds[where]) / network.scale[tangents.limit]
        room = (passed - tangents.excess(before.power_kw)).clip(0)
        rows = np.searchsorted(tangents.step, np.arange(network.shape[0] + 1))
        power_kw = found.power_kw.copy()
        given = *turns, units.edges, units.terms, units.cell, by_price, units.most_in, units.ceiling
        fill_room(*given, rows, tangents.slopes, room, energy.copy(), power_kw)
        point, wear, broken = judge(power_kw)
        if not broken.any():
            break
        cuts = renew(network, none, _short_of_collapse(network, before, point))[1]
        tangents += cuts.select(broken[cuts.step])
        tangents = tangents.select(np.argsort(tangents.step, kind="stable"))
    else:
        power_kw = np.where(broken[units.cell // network.shape[1]], found.power_kw, power_kw)
        point, wear, _ = judge(power_kw)
    return Candidate(power_kw, point, wear + coordinator.meter.cost(point.import_kw))


def _short_of_collapse(network: PortNetwork, safe: Point, point: Point) -> Point:
    """`point`, drawn back towards `safe` in the steps that have no power flow."""
    for _ in range(_MOST_HALVINGS):
        solved = point.flows.converged
        if solved.all():
            return point
        halfway_kw = (safe.power_kw + point.power_kw) / 2
        point = network.at(np.where(solved[:, None], point.power_kw, halfway_kw), safe)
    return safe


def _turns(units: Units, final: Floats, fair: list[Floats]) -> tuple[Ints, Floats]:
    """Batteries and their goals: fair shares, then targets, then what they should keep.

    The smallest lack comes first, so that the room serves as many as it can in full.
    """
    batteries, goals = [], []
    for goal in (*fair, units.target, units.floor[units.edges[1:] - 1]):
        short = np.flatnonzero(goal > final)
        batteries.append(short[np.argsort((goal - final)[short], kind="stable")])
        goals.append(goal[batteries[-1]])
    return np.concatenate(batteries), np.concatenate(goals)
