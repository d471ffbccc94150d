"""Remove needless curtailment and reactive power, which a search may leave where they are free."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.stationary import stationary
from mosaik_ev.optimization.decomposition.units import BatteryTable

_HALVINGS = 14


def least_curtailed(found: Candidate, units: BatteryTable, coordinator: Coordinator) -> Candidate:
    """Reduce each step's curtailment by bisection, while the limits hold and no cost rises."""
    network = coordinator.network
    problem, steps = network.problem, network.shape[0]
    curtails = np.repeat(stationary(problem).is_curtailment, steps)
    own = len(problem.fleet.slots) + np.flatnonzero(curtails)
    if not found.power_kw[own].any():
        return found
    curtailed_kw = np.bincount(units.cell[own], found.power_kw[own], network.cells)
    port_kw = found.point.power_kw.ravel()

    def slots_kw(freed: Floats) -> Floats:
        power_kw = found.power_kw.copy()
        power_kw[own] *= np.tile(1 - freed, len(own) // steps)
        return power_kw

    def ports_kw(freed: Floats) -> Floats:
        power_kw = port_kw - np.repeat(freed, network.shape[1]) * curtailed_kw
        if inverters := units.inverters:  # more output leaves less of a rating
            kvar = inverters.shared_kvar(port_kw, slots_kw(freed))
            power_kw[inverters.cell] = inverters.per_cell(kvar, network.cells)[inverters.cell]
        return power_kw.reshape(network.shape)

    found, freed = _bisected(found, coordinator, ports_kw)
    return replace(found, power_kw=slots_kw(freed))


def least_reactive(found: Candidate, coordinator: Coordinator) -> Candidate:
    """Reduce each step's reactive power in the same way."""
    port_kw = found.point.power_kw
    kvar = port_kw * (coordinator.network.ports.kva_per_kw.real == 0)
    if not kvar.any():
        return found
    return _bisected(found, coordinator, lambda freed: port_kw - freed[:, None] * kvar)[0]


def _bisected(
    found: Candidate, coordinator: Coordinator, ports_kw: Callable[[Floats], Floats]
) -> tuple[Candidate, Floats]:
    """Return the largest share of a change that each step takes, with the resulting power flow."""
    network, meter = coordinator.network, coordinator.meter
    costs, has_peaks = meter.prices.traded_per_hour, meter.has_demand_charge
    before, most = found.point, np.fmax(network.bounds, found.point.values)
    freed, tried = np.zeros(network.shape[0]), np.ones(network.shape[0])
    for halving in range(1, _HALVINGS + 1):
        point = network.at(ports_kw(tried), before)
        fine = ~(point.values > most).any(axis=1) & point.flows.converged
        fine &= (point.import_kw <= before.import_kw.clip(0)) | (not has_peaks)
        fine &= costs(point.import_kw) <= costs(before.import_kw)
        freed = np.where(fine, tried, freed)
        tried = np.minimum(freed + 0.5**halving, 1)
    point = network.at(ports_kw(freed), before)
    saved = meter.cost(before.import_kw) - meter.cost(point.import_kw)
    return replace(found, point=point, value=found.value - saved), freed
