"""Change a feasible plan, battery by battery, within the headroom of the network's limits."""

from collections.abc import Callable

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.cuts import Cuts, renew
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.units import BatteryTable

_MOST_ROUNDS = 12
_NOISE = 0.01  # of the verdict's tolerance

# Takes each step's first row, and the rows' slopes and headroom. Returns the new power per slot.
Change = Callable[[Ints, Floats, Floats], Floats]


def within_headroom(
    found: Candidate, units: BatteryTable, coordinator: Coordinator, change: Change
) -> tuple[Candidate, Bools]:
    """Return the changed plan, and the steps in which it exceeds a limit more than `found` does.

    Headroom is measured on the linearised limits. A trial that violates a limit in the AC power
    flow adds cuts for the next trial.
    """
    network, before = coordinator.network, found.point
    most = np.fmax(network.strict_bounds, before.values)
    none = Cuts.none(network.shape[1])
    cuts = renew(network, none, before)[1]
    for _ in range(_MOST_ROUNDS):
        where = cuts.step, cuts.limit
        passed = (most[where] - network.bounds[where]) / network.scale[cuts.limit]
        headroom = (passed - cuts.excess(before.power_kw)).clip(0)
        rows = np.searchsorted(cuts.step, np.arange(network.shape[0] + 1))
        tried = priced(change(rows, cuts.slopes, headroom), found, units, coordinator)
        broken = (tried.point.values > most + _NOISE * network.tolerance).any(axis=1)
        broken |= ~tried.point.flows.converged
        if not broken.any():
            break
        latest = renew(network, none, network.short_of_collapse(tried.point.power_kw, before))[1]
        cuts += latest.select(broken[latest.step])
        cuts = cuts.select(np.argsort(cuts.step, kind="stable"))
    return tried, np.asarray(broken)


def priced(
    power_kw: Floats, near: Candidate, units: BatteryTable, coordinator: Coordinator
) -> Candidate:
    """Return the plan with its AC power flow and its cost, at the reactive power of `near`."""
    network = coordinator.network
    responses = Responses(units, network.cells, power_kw, near.point.power_kw)
    port_kw, wear = responses.totals(power_kw)
    point = network.at(port_kw.reshape(network.shape), coordinator.point)
    return Candidate(power_kw, point, wear + coordinator.meter.cost(point.import_kw))
