"""Remove needless curtailment, which a search may leave where export earns nothing."""

from dataclasses import replace

import numpy as np

from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.stationary import stationary
from mosaik_ev.optimization.decomposition.units import BatteryTable

_HALVINGS = 14


def least_curtailed(found: Candidate, units: BatteryTable, coordinator: Coordinator) -> Candidate:
    """Reduce each step's curtailment by bisection, while the limits hold and no cost rises."""
    network, meter = coordinator.network, coordinator.meter
    problem, steps = network.problem, network.shape[0]
    curtails = np.repeat(stationary(problem).is_curtailment, steps)
    own = len(problem.fleet.slots) + np.flatnonzero(curtails)
    if not found.power_kw[own].any():
        return found
    curtailed_kw = np.bincount(units.cell[own], found.power_kw[own], network.cells)
    curtailed_kw = curtailed_kw.reshape(network.shape)

    costs = meter.prices.traded_per_hour
    before, most = found.point, np.fmax(network.bounds, found.point.values)
    freed, tried = np.zeros(steps), np.ones(steps)
    for halving in range(1, _HALVINGS + 1):
        point = network.at(before.power_kw - tried[:, None] * curtailed_kw, before)
        fine = ~(point.values > most).any(axis=1) & (point.import_kw <= before.import_kw)
        fine &= costs(point.import_kw) <= costs(before.import_kw)
        freed = np.where(fine, tried, freed)
        tried = np.minimum(freed + 0.5**halving, 1)
    point = network.at(before.power_kw - freed[:, None] * curtailed_kw, before)
    power_kw = found.power_kw.copy()
    power_kw[own] *= np.tile(1 - freed, len(own) // steps)
    saved = meter.cost(before.import_kw) - meter.cost(point.import_kw)
    return replace(found, power_kw=power_kw, point=point, value=found.value - saved)
