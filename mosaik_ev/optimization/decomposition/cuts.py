"""The limits that matter so far, each as a linear cut `slopes @ power <= bound` in one step."""

from dataclasses import dataclass, fields

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import concatenated
from mosaik_ev.optimization.decomposition.network import Point, PortNetwork

_NEAR = 50.0  # in units of a limit's scale: 0.005 pu, or 5% of a rating
_FEWEST_NEW, _MOST_NEW = 3, 12  # per step and round, for small and for large networks


@dataclass(frozen=True, eq=False)
class Cuts:
    """Slopes and bounds are in units of their limit's `scale`."""

    step: Ints
    limit: Ints
    slopes: Floats
    bound: Floats
    multiplier: Floats
    lasting: Bools  # it was once active or violated, so dropping it could cause cycling

    @classmethod
    def none(cls, ports: int) -> "Cuts":
        index, nothing = np.zeros(0, dtype=np.int64), np.zeros(0)
        return cls(index, index, np.zeros((0, ports)), nothing, nothing, nothing > 0)

    def select(self, rows: Ints | Bools) -> "Cuts":
        return Cuts(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __add__(self, other: "Cuts") -> "Cuts":
        return concatenated([self, other])

    def excess(self, power_kw: Floats) -> Floats:
        return np.asarray(np.einsum("rp,rp->r", self.slopes, power_kw[self.step]) - self.bound)


def renew(network: PortNetwork, old: Cuts, point: Point) -> tuple[Floats, Cuts]:
    """Return the import's gradient at `point`, and cuts there for the active and nearest limits.

    Other lasting cuts are kept unchanged. So is a cut whose branch flow has reversed, because it
    bounds the flow in the other direction.
    """
    excess = np.fmax((point.values - network.bounds) / network.scale, -np.inf)
    wanted = _nearest(network, excess) | network.exposed
    active = old.multiplier > 0
    wanted[old.step[active], old.limit[active]] = True
    step, limit = np.nonzero(wanted)
    slopes = network.slopes(point, step, limit)
    steps = network.shape[0]
    rows = slopes[steps:]
    rows /= network.scale[limit, None]
    bound = np.einsum("rp,rp->r", rows, point.power_kw[step]) - excess[step, limit]

    renewed = np.flatnonzero(wanted[old.step, old.limit])
    width = wanted.shape[1]
    successor = np.searchsorted(step * width + limit, (old.step * width + old.limit)[renewed])
    same_side = np.einsum("rp,rp->r", old.slopes[renewed], rows[successor]) >= 0
    renewed, successor = renewed[same_side], successor[same_side]
    multiplier = np.bincount(successor, old.multiplier[renewed], len(step)).astype(float)
    kept = old.lasting | active
    lasting = excess[step, limit] > 0
    lasting[successor] |= kept[renewed]
    kept[renewed] = False
    cuts = Cuts(step, limit, rows, bound, multiplier, lasting)
    if kept.any():
        stale = old.select(kept)
        stale.lasting[:] = True
        cuts += stale
        cuts = cuts.select(np.argsort(cuts.step, kind="stable"))
    return slopes[:steps], cuts


def _nearest(network: PortNetwork, excess: Floats) -> Bools:
    """Mark the limits that are nearest to binding, as steps by limits.

    A voltage limit counts only where no neighbouring bus is worse.
    """
    near = (excess > -_NEAR) & (network.most_kw > network.least_kw).any(axis=1, keepdims=True)
    near &= ~network.is_on_power
    if not near.any():
        return near
    one, other = network.neighbours
    is_ever_near = np.asarray(near.any(axis=0))[one]
    one, other = one[is_ever_near], other[is_ever_near]
    step, pair = np.nonzero(near[:, one] & (excess[:, one] < excess[:, other]))
    near[step, one[pair]] = False
    most = int(np.clip(excess.shape[1] // 40, _FEWEST_NEW, _MOST_NEW))
    crowded = np.flatnonzero(near.sum(axis=1) > most)
    if len(crowded):
        ranked = np.where(near[crowded], excess[crowded], -np.inf)
        near[crowded[:, None], np.argpartition(-ranked, most, axis=1)[:, most:]] = False
    return near
