"""The network's subproblem in ADMM: it sets the power of each port and updates the prices."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition.cuts import Cuts, renew
from mosaik_ev.optimization.decomposition.kernels.steps import factorise, solve_steps
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.network import Point, PortNetwork
from mosaik_ev.optimization.decomposition.scope import GaveUp


class Coordinator:
    """Solves a quadratic model of the AC network, whose operating point `linearise` moves."""

    def __init__(self, network: PortNetwork, meter: Meter, sizes: Floats, cuts: Cuts) -> None:
        self.network, self.meter, self.sizes = network, meter, sizes
        self.point = network.base
        self.granted_kw = np.zeros(network.shape)
        self.import_slopes = np.ones(network.shape)
        self.cuts, self.meter_price = cuts, np.zeros(network.shape[0])
        self.least_rho, self._outer = 0.0, np.empty((0, 0, 0))
        self._typical_size = max(float(sizes.sum(axis=1).mean()), 1e-3)

    def linearise(self, power_kw: Floats) -> None:
        """Linearise at this power, or as near to it as is possible without voltage collapse."""
        self.move_to(self.network.short_of_collapse(power_kw, self.point))

    def move_to(self, point: Point) -> None:
        self.point = point
        self.import_slopes, self.cuts = renew(self.network, self.cuts, point)
        if not (np.isfinite(self.import_slopes).all() and np.isfinite(self.cuts.bound).all()):
            raise GaveUp("the plan is at the point of voltage collapse")
        self._import_offset_kw = point.import_kw - (self.import_slopes * point.power_kw).sum(axis=1)

    def prepare(self, rho: float, margin: float) -> None:
        """Set up each step's quadratic program for the penalty parameter `rho`.

        Limits are tightened by `margin` times their scale, but by at most half of any headroom that
        they have with idle batteries.
        """
        network, cuts = self.network, self.cuts
        steps, ports = network.shape
        self._rho = rho
        counts = np.bincount(cuts.step, minlength=steps) + 1
        self._edges = np.concatenate([[0], np.cumsum(counts)])
        self._meter_rows = self._edges[:-1]
        self._limit_rows = np.arange(len(cuts.step)) + cuts.step + 1
        where = cuts.step, cuts.limit
        headroom = (network.bounds[where] - network.base.values[where]) / network.scale[cuts.limit]
        inside = np.where(headroom >= 0, np.minimum(margin, headroom / 2), margin)
        self._rows = self._interleave(self.import_slopes, cuts.slopes)
        self._bounds = self._interleave(-self._import_offset_kw, cuts.bound - inside)
        self._multiplier = self._interleave(self.meter_price, cuts.multiplier)

        # A limit's Hessian is approximated by that of the active and reactive losses.
        modes, resistive, left_out = network.loss_modes
        scarcity = np.abs(self.limit_prices()).max(axis=1, initial=0.0)
        curvature = 2 * (np.outer(np.abs(self.meter_price), resistive) + scarcity[:, None])
        # With a smaller rho, the curvature that is left out would make the iteration oscillate.
        level = np.abs(self.meter_price) + scarcity
        self.least_rho = left_out * float((level * self.sizes.mean(axis=1)).max()) if ports else 0.0
        self._diagonal = self.sizes / rho
        if self._outer.shape != (steps, len(modes), ports):  # it is large, so it is used again
            self._outer = np.empty((steps, len(modes), ports))
        self._response = np.empty_like(self._rows)
        self._gram = np.empty((len(self._rows), counts.max()))
        outputs = self._outer, self._response, self._gram
        factorise(self._diagonal, modes, curvature, self._edges, self._rows, *outputs)
        self.meter.take_sides(self.point.import_kw)
        self._set_meter(self.point.import_kw)

    def grant(self, asked_kw: Floats, shift: Floats, scaled_price: Floats) -> None:
        """Do the network's update of one iteration.

        Each array is steps by ports. `shift` and `scaled_price` are updated in place.
        """
        solve_steps(
            self._rho,
            self._diagonal,
            self._outer,
            self._edges,
            self._rows,
            self._response,
            self._gram,
            self._bounds,
            self._meter_terms,
            self.point.power_kw,
            asked_kw,
            self._multiplier,
            self.granted_kw,
            shift,
            scaled_price,
        )
        if self.meter.has_demand_charge:
            import_kw = self.import_kw(self.granted_kw)
            self.meter.observe(import_kw)
            self._set_meter(import_kw)

    def collect(self) -> None:
        """Read out the multipliers, after a run of iterations."""
        self.meter_price = self._multiplier[self._meter_rows]
        self.cuts = replace(self.cuts, multiplier=self._multiplier[self._limit_rows])

    def import_kw(self, power_kw: Floats) -> Floats:
        """Return the import per step in the linearised model."""
        return np.asarray(self._import_offset_kw + (self.import_slopes * power_kw).sum(axis=1))

    def import_range_kw(self) -> tuple[Floats, Floats]:
        network, limits = self.network, self.network.problem.limits
        rises = self.import_slopes >= 0  # reactive power may lower the import
        least_kw = self.import_kw(np.where(rises, network.least_kw, network.most_kw))
        most_kw = self.import_kw(np.where(rises, network.most_kw, network.least_kw))
        idle_kw = network.base.import_kw
        least_kw = np.maximum(least_kw, np.minimum(idle_kw, -limits.max_export_kw))
        return least_kw, np.maximum(most_kw, least_kw)

    def limit_prices(self) -> Floats:
        """Return the congestion part of the price, as steps by ports."""
        cuts, prices = self.cuts, np.zeros(self.network.shape)
        if len(active := np.flatnonzero(cuts.multiplier)):
            step, first = np.unique(cuts.step[active], return_index=True)
            prices[step] = np.add.reduceat(
                cuts.slopes[active] * cuts.multiplier[active, None], first
            )
        return prices

    @property
    def worth_of_headroom(self) -> float:
        """What the objective would gain if every limit were relaxed by its scale."""
        return float(self.cuts.multiplier.sum())

    def worth_of_tolerance(self, point: Point) -> float:
        """Return the gain if each kind of limit were relaxed by its largest excess at `point`."""
        network, cuts = self.network, self.cuts
        kind, passed = network.limits.kind, np.zeros(len(network.limits.kinds))
        np.maximum.at(passed, kind, np.nan_to_num(point.values - network.strict_bounds).max(axis=0))
        where = cuts.step, cuts.limit
        loose = network.bounds[where] - network.strict_bounds[where]
        moved = (passed[kind[cuts.limit]] - loose) / network.scale[cuts.limit]
        return float(cuts.multiplier @ moved)

    def limits_worth(self) -> float:
        return float(self.cuts.multiplier @ self.cuts.bound)

    def bound(self) -> tuple[Floats, float]:
        """Return the network's part of the Lagrangian bound: a price per cell and a constant.

        They define an affine function that underestimates the cost of any power within the limits.
        """
        price, constant = self.meter.bound(self.meter_price, *self.import_range_kw())
        constant += float(price @ self._import_offset_kw) - self.limits_worth()
        return price[:, None] * self.import_slopes + self.limit_prices(), constant

    def bounding_meter_price(self) -> Floats:
        """Return the price of the import that `bound` uses in each step."""
        return self.meter.bound(self.meter_price, *self.import_range_kw())[0]

    def other_sides_gain(self) -> float:
        return self.meter.other_sides_gain(self.meter_price, *self.import_range_kw())

    def is_convex(self) -> bool:
        """Whether the linearisation underestimates the cost, so that the bound is global.

        It does not if losses earn money or ease a binding limit, or if a step would gain by
        changing between import and export.
        """
        network, cuts = self.network, self.cuts
        if self.other_sides_gain() > 0:
            return False
        if network.is_lossless:
            return True
        concave = network.is_concave(cuts.limit[cuts.multiplier > 0])
        return not concave.any() and not (self.meter_price[self.sizes.any(axis=1)] < -1e-9).any()

    def _set_meter(self, import_kw: Floats) -> None:
        self._meter_terms = self.meter.terms(import_kw, self._rho / self._typical_size)

    def _interleave(self, per_step: Floats, per_cut: Floats) -> Floats:
        rows = np.empty((self._edges[-1], *per_step.shape[1:]))
        rows[self._meter_rows], rows[self._limit_rows] = per_step, per_cut
        return rows
