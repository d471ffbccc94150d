"""A lower bound that also holds where losses earn money, or ease a limit.

There the priced import and limits are concave in the ports' power, and fall faster with one port
the more the others draw (they are submodular). So raise the ports from least to full power, one
after another: the plane through these corners is below the function at all corners, and so
between them too.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.limits import EXCHANGE
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.cuts import Cuts

_MOST_VOLTAGES = 1e7  # buses x corners: some seconds of work

Plane = tuple[Floats, float]  # a price per port, and a constant


def bound_everywhere(coordinator: Coordinator) -> tuple[Floats, float] | None:
    """As `Coordinator.bound`. None if a negative price meets a corner that has no power flow."""
    network, cuts = coordinator.network, coordinator.cuts
    price, constant = coordinator.bound()
    constant -= coordinator.other_sides_gain()
    if network.is_lossless:
        return price, constant
    concave = cuts.select(network.is_concave(cuts.limit) & (cuts.multiplier > 0))
    np.subtract.at(price, concave.step, concave.multiplier[:, None] * concave.slopes)
    constant += float(concave.multiplier @ concave.bound)
    metered, offset_kw = coordinator.bounding_meter_price(), coordinator.import_kw(0 * price)
    bent = np.union1d(concave.step, np.flatnonzero(metered < 0))
    affordable = len(bent) * network.shape[1] * network.problem.network.bus_count <= _MOST_VOLTAGES
    for step in bent:
        own = concave.select(concave.step == step)
        plane = _plane(coordinator, step, metered[step], own) if affordable else None
        if plane is not None:
            price[step] += plane[0] - metered[step] * coordinator.import_slopes[step]
            constant += plane[1] - metered[step] * offset_kw[step]
        elif metered[step] < 0:  # else the bound stands without this step's concave limits
            return None
    return price, constant


def _plane(coordinator: Coordinator, step: int, metered: float, limits: Cuts) -> Plane | None:
    """One below the import at the price `metered` plus these limits at their multipliers."""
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
