"""A lower bound that also holds where losses earn money or ease a limit.

There the priced import and limits are concave and submodular in the ports' power: they fall faster
with one port the more the others draw. The ports are raised from least to full power, one after
another. The plane through these corners is a piece of the Lovász extension (Lovász, 1983). It is
below the function at all corners of the box, and by concavity also between them.

The bound is conservative: the gap can be half of a cost that negative prices bring near zero. There
is none if full power has no power flow, or the corners take more than 10 million bus voltages.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.limits import EXCHANGE
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.cuts import Cuts

_MOST_VOLTAGES = 1e7  # buses x corners: some seconds of work

Plane = tuple[Floats, float]  # a price per port, and a constant


def bound_everywhere(coordinator: Coordinator) -> tuple[Floats, float] | None:
    """Return prices and a constant as `Coordinator.bound` does, but valid for all plans.

    Returns None if a step with a negative price has no plane, because the power flow fails at a
    corner or there are too many corners to compute.
    """
    network, cuts = coordinator.network, coordinator.cuts
    price, constant = coordinator.bound()
    constant -= coordinator.other_sides_gain()
    if network.is_lossless:
        return price, constant
    concave = cuts.select(network.is_concave(cuts.limit) & (cuts.multiplier > 0))
    np.subtract.at(price, concave.step, concave.multiplier[:, None] * concave.slopes)
    constant += float(concave.multiplier @ concave.bound)
    metered, offset_kw = coordinator.bounding_meter_price(), coordinator.import_kw(0 * price)
    concave_steps = np.union1d(concave.step, np.flatnonzero(metered < 0))
    affordable = (
        len(concave_steps) * network.shape[1] * network.problem.network.bus_count <= _MOST_VOLTAGES
    )
    # Between active and reactive ports the functions are not submodular, so no plane is known.
    affordable &= bool(network.ports.kva_per_kw.real.all())
    for step in concave_steps:
        own = concave.select(concave.step == step)
        plane = _plane(coordinator, step, metered[step], own) if affordable else None
        if plane is not None:
            price[step] += plane[0] - metered[step] * coordinator.import_slopes[step]
            constant += plane[1] - metered[step] * offset_kw[step]
        elif metered[step] < 0:  # else the bound stands without this step's concave limits
            return None
    return price, constant


def _plane(coordinator: Coordinator, step: int, metered: float, limits: Cuts) -> Plane | None:
    """Return a plane below the import at the price `metered` plus `limits` at their multipliers."""
    network, point = coordinator.network, coordinator.point
    weight = limits.multiplier / network.scale[limits.limit]
    export = network.limits.on(EXCHANGE)[limits.limit]  # its only concave limit
    metered -= float(weight @ export)
    slopes = max(metered, 0.0) * coordinator.import_slopes[step]
    constant = max(metered, 0.0) * point.import_kw[step] - slopes @ point.power_kw[step]
    constant -= weight @ network.bounds[step, limits.limit]

    least_kw, width_kw = network.least_kw[step], network.most_kw[step] - network.least_kw[step]
    moving = np.flatnonzero(width_kw)
    # With the fullest ports first, the plane is as high at the plan as any can be.
    fullness = (point.power_kw[step] - least_kw)[moving] / width_kw[moving]
    order = moving[np.argsort(-fullness, kind="stable")]
    corners_kw = np.tile(least_kw, (len(order) + 1, 1))
    corners_kw[:, order] += np.tri(len(order) + 1, len(order), -1) * width_kw[order]
    corners = network.at(corners_kw, step=np.full(len(corners_kw), step))
    if not corners.flows.converged.all():
        return None
    heights = min(metered, 0.0) * corners.import_kw
    heights += corners.values[:, limits.limit] @ (weight * ~export)
    rises = np.diff(heights) / width_kw[order]
    slopes[order] += rises
    return slopes, float(constant + heights[0] - rises @ least_kw[order])
