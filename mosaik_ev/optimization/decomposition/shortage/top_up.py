"""A search under shortage leaves some room unused. The top-up hands it to those who are owed."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.claims import Claims
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.headroom import priced, within_headroom
from mosaik_ev.optimization.decomposition.kernels.headroom import fill_headroom
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.units import BatteryTable


def topped_up(
    found: Candidate,
    units: BatteryTable,
    coordinator: Coordinator,
    claims: Claims,
    fair: list[Floats],
) -> Candidate:
    """Only adds power. No limit is passed, and none that the plan has passed gets worse.

    `fair` holds falling shares per rank. Drivers are brought to each before they get more.
    """
    energy = units.energy(found.power_kw)
    turns = _turns(claims, claims.missed(energy), fair)
    battery = np.repeat(np.arange(len(units.count)), units.count)
    by_price = np.lexsort((coordinator.bound()[0].ravel()[units.cell], battery))

    def filled(rows: Ints, slopes: Floats, headroom: Floats) -> Floats:
        power_kw = found.power_kw.copy()
        given = *turns, units.edges, units.terms, units.cell, by_price, units.most_in, units.ceiling
        fill_headroom(*given, rows, slopes, headroom, energy.copy(), power_kw, units.gain)
        return power_kw

    fuller, broken = within_headroom(found, units, coordinator, filled)
    if not broken.any():
        return fuller
    undone = broken[units.cell // coordinator.network.shape[1]]
    return priced(np.where(undone, found.power_kw, fuller.power_kw), units, coordinator)


def _turns(claims: Claims, missed: Floats, fair: list[Floats]) -> tuple[Ints, Ints, Floats]:
    """Batteries, slots and goals. By priority, fair shares and then targets; last, what to keep.

    The smallest lack comes first, so that the room serves as many as it can in full.
    """
    shares = np.array([*fair, np.zeros(len(claims.needs))])
    left = shares[:, claims.rank] * claims.need
    turn, claim = np.nonzero(
        (missed > left) & (claims.required | ~shares.any(axis=1, keepdims=True))
    )
    left = left[turn, claim]
    order = np.lexsort((missed[claim] - left, turn, -claims.rank[claim], ~claims.required[claim]))
    claim = claim[order]
    return claims.battery[claim], claims.slot[claim], claims.level[claim] - left[order]
