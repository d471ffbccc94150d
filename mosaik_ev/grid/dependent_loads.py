"""The network's own loads, where their power depends on the voltage."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.flows import Flows, OperatingPoints, Phasors
from mosaik_ev.grid.network import Network

_ITERATIONS = 60
_TOLERANCE_PU = 1e-9


def extra_load(network: Network, flows: Flows) -> Phasors:
    """Return how much more each bus draws than at nominal voltage, in kVA."""
    vm_pu = np.nan_to_num(flows.vm_pu, nan=1.0)
    return _dependent_load(network, flows, vm_pu - 1, vm_pu**2 - 1)


def load_slope(network: Network, flows: Flows) -> Phasors | None:
    """Return how each bus's load grows with the logarithm of its voltage, if any does."""
    settled = flows.settled
    slope = settled.slope_kva if settled is not None and settled.slope_kva.any() else None
    if not network.has_voltage_dependent_loads or flows.points.own_kw is None:
        return slope
    vm_pu = np.nan_to_num(flows.vm_pu)
    return _dependent_load(network, flows, vm_pu, 2 * vm_pu**2) + (0 if slope is None else slope)


def _dependent_load(
    network: Network, flows: Flows, by_current: Floats, by_impedance: Floats
) -> Phasors:
    """The own loads' constant-current and constant-impedance parts, times these factors."""
    shares, points = network.voltage_dependence, flows.points
    assert shares is not None and points.own_kw is not None
    own_kvar = 0.0 if points.own_kvar is None else points.own_kvar
    p = points.own_kw * (shares[0] * by_current + shares[1] * by_impedance)
    q = own_kvar * (shares[2] * by_current + shares[3] * by_impedance)
    return np.asarray(p + 1j * q, dtype=complex)


def settle_loads(
    network: Network, flows: Flows, solve: Callable[[OperatingPoints, Flows], Flows]
) -> Flows:
    """Iterate the loads and `solve`, a power flow of constant power, until they converge."""
    points = flows.points
    for _ in range(_ITERATIONS):
        vm_pu = np.nan_to_num(flows.vm_pu, nan=1.0)
        extra = extra_load(network, flows)
        extra[~flows.converged] = np.nan
        drawn = points.plus(extra)
        flows = replace(solve(drawn, flows), points=points)
        moving = (np.abs(flows.vm_pu - vm_pu) > _TOLERANCE_PU).any(axis=1)
        if not moving.any():
            return flows
    drawn.p_kw[moving] = np.nan  # no steady state was found
    return replace(solve(drawn, flows), points=points)
