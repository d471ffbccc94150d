"""Give the headroom that a search under shortage leaves unused to batteries with unmet energy."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.headroom import priced, within_headroom
from mosaik_ev.optimization.decomposition.kernels.headroom import fill_headroom
from mosaik_ev.optimization.decomposition.requirements import Requirements
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.units import BatteryTable


def topped_up(
    found: Candidate,
    units: BatteryTable,
    coordinator: Coordinator,
    requirements: Requirements,
    fair: list[Floats],
) -> Candidate:
    """Return the plan with power added. No limit is newly exceeded, and no excess grows.

    `fair` holds decreasing unmet shares per rank. All drivers of a rank are brought to one share
    before any is brought to the next.
    """
    energy = units.energy(found.power_kw)
    turns = _turns(requirements, requirements.missed(energy), fair)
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
    return priced(np.where(undone, found.power_kw, fuller.power_kw), found, units, coordinator)


def _turns(
    requirements: Requirements, missed: Floats, fair: list[Floats]
) -> tuple[Ints, Ints, Floats]:
    """Return the batteries, slots and energy goals in the order in which they are served.

    Drivers come by priority, first to the fair shares and then to their targets. The energy to keep
    comes last. The smallest deficit goes first, so that as many as possible are met in full.
    """
    shares = np.array([*fair, np.zeros(len(requirements.needs))])
    left = shares[:, requirements.rank] * requirements.need
    turn, requirement = np.nonzero(
        (missed > left) & (requirements.of_driver | ~shares.any(axis=1, keepdims=True))
    )
    left = left[turn, requirement]
    order = np.lexsort(
        (
            missed[requirement] - left,
            turn,
            -requirements.rank[requirement],
            ~requirements.of_driver[requirement],
        )
    )
    requirement = requirement[order]
    return (
        requirements.battery[requirement],
        requirements.slot[requirement],
        requirements.level[requirement] - left[order],
    )
