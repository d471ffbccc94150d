"""A station's load management, which keeps its current on each phase at the actual voltage.

Which chargers run is decided beforehand, at nominal voltage, in `vehicles/station_sharing.py`.
Here none is switched off. Their power is a continuous function of the voltage, so the power flow
has a point at which to settle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.network import Network

_NOISE_KVA = 1e-9
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class LoadManagement:
    """Arrays have a value per inverter, or are [points, inverters]. All are 0 with no station."""

    meter: Ints  # its station's terminal on L1, which those on L2 and L3 follow
    on_l1: Floats  # the share of its power on each phase
    on_l2: Floats
    on_l3: Floats
    rank: Ints  # the lowest is reduced first, and equal ranks in proportion
    floor_kw: Floats  # its least current, as power at 1 pu
    phase_kva: Floats  # its station's limit on each phase at 1 pu
    total_kw: Floats  # its station's limit in kW, or inf

    @classmethod
    def none(cls, count: int) -> "LoadManagement":
        whole, real = np.zeros(count, dtype=np.int64), np.zeros(count)
        return cls(whole, real, real, real, whole, real, real, real)

    def active_kw(self, asked_kw: Floats, kvar_per_kw: Floats, vm_pu: Floats) -> Floats:
        """Return the power that the chargers get, each at its fixed power factor."""
        p_kw = asked_kw.copy()
        for own, share, phase_pu in self._stations(vm_pu):
            weights = np.vstack([share * (1 + 1j * kvar_per_kw[own]), np.ones(share.shape[1])])
            limits = np.r_[self.phase_kva[own][0] * phase_pu, self.total_kw[own][0]]
            floor_kw = self.floor_kw[own] * np.where(share > 0, phase_pu[:, None], 1).min(
                0, initial=1
            )
            p_kw[own] = _shared_kw(p_kw[own], weights, limits, self.rank[own], floor_kw)
        return p_kw

    def reactive_kvar(
        self, p_kw: Floats, asked_kvar: Floats, kvar_per_kw: Floats, vm_pu: Floats
    ) -> Floats:
        """Cut volt-var and dispatched reactive power to the current that active power leaves."""
        q_kvar = asked_kvar.copy()
        for own, share, phase_pu in self._stations(vm_pu):
            fixed_kvar = p_kw[own] * kvar_per_kw[own]
            free_kvar = q_kvar[own] - fixed_kvar
            fixed_kva = share @ (p_kw[own] + 1j * fixed_kvar)
            most_kva = self.phase_kva[own][0] * phase_pu
            # Only what adds to a full phase is cut, since a plan may rely on the rest.
            for _ in range(_MOST_ROUNDS):
                before_kvar = free_kvar
                for on, kva, most in zip(share, fixed_kva, most_kva, strict=True):
                    drawn = kva + 1j * (on @ free_kvar)
                    less_kvar = free_kvar * (on * free_kvar * drawn.imag > 0)
                    cut = _cut(drawn, 1j * (on @ less_kvar), most)
                    if cut == 1 and less_kvar.any():  # no further than to where the sum is 0
                        cut = min(drawn.imag / (on @ less_kvar), 1)
                    free_kvar = free_kvar - cut * less_kvar
                if np.abs(free_kvar - before_kvar).max() < _NOISE_KVA:
                    break
            q_kvar[own] = fixed_kvar + free_kvar
        return q_kvar

    def _stations(self, vm_pu: Floats) -> Iterator[tuple[tuple[Ints, ...], Floats, Floats]]:
        """Yield each station's chargers, their shares by phase, and its voltages, or 1 if NaN."""
        for point in np.ndindex(self.meter.shape[:-1]):
            meters = self.meter[point]
            for meter in np.unique(meters[meters > 0]):
                own = (*map(np.array, point), np.flatnonzero(meters == meter))
                share = np.array([self.on_l1[own], self.on_l2[own], self.on_l3[own]])
                phase_pu = vm_pu[point][meter : meter + 3]
                yield own, share, np.where(np.isnan(phase_pu), 1.0, phase_pu)


def meters_of(network: Network, bus: Ints) -> Ints:
    """Return the `meter` of devices at these buses or terminals."""
    assert network.terminals is not None
    first, station = network.whole.bus_count, network.terminals.station
    meter = np.where(station >= 0, first + np.searchsorted(station, station), 0)
    return np.asarray(np.r_[np.zeros(first, dtype=np.int64), meter][bus])


def _shared_kw(
    p_kw: Floats, weights: np.ndarray, limits: Floats, rank: Ints, floor_kw: Floats
) -> Floats:
    """Reduce `p_kw` until each row of `weights @ p_kw` is within its limit in magnitude."""
    # Where some discharge, less power on one phase can mean more on another. So it is repeated.
    for _ in range(_MOST_ROUNDS):
        before_kw = p_kw.copy()
        for row in (2, 1, 0, 3):
            weight, most = weights[row], limits[row]
            if abs(drawn := weight @ p_kw) <= most + _NOISE_KVA:
                continue
            spare_kw = np.sign(p_kw) * (np.abs(p_kw) - floor_kw).clip(0)
            spare_kw *= (weight * p_kw * np.conj(drawn)).real > 0
            for turn in np.unique(rank[spare_kw != 0]):
                less_kw = spare_kw * (rank == turn)
                cut = _cut(weight @ p_kw, weight @ less_kw, most)
                p_kw = p_kw - cut * less_kw
                if cut < 1:
                    break
        if np.array_equal(p_kw, before_kw):
            break
    return p_kw


def _cut(drawn: complex, part: complex, most: float) -> float:
    """Return the least share of `part` to take from `drawn` so that it is within `most`, or 1."""
    if abs(drawn) <= most + _NOISE_KVA:
        return 0.0
    along, excess = (drawn * part.conjugate()).real, abs(drawn) ** 2 - most**2
    square = along**2 - abs(part) ** 2 * excess
    return 1.0 if along <= 0 or square < 0 else float(min(excess / (along + square**0.5), 1))
