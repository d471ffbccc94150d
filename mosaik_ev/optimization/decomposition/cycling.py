"""Remove needless battery cycling, which a search may leave where energy is free."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.headroom import within_headroom
from mosaik_ev.optimization.decomposition.kernels.headroom import drop_surplus, move_energy
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.units import BatteryTable
from mosaik_ev.scenario.prices import Prices

_WORTH_A_TRY = 0.01  # of what the batteries could give in a step
_MOST_TRIES, _PASSES = 4, 3
_LEAST_LOSS_RATIO = 0.75  # between what a kW adds to the import at two ports
_ROUNDING = 1e-9


def least_cycled(found: Candidate, units: BatteryTable, coordinator: Coordinator) -> Candidate:
    """Cancel discharging, and the charging that it made necessary, where that costs nothing."""
    network, import_kw = coordinator.network, found.point.import_kw
    prices, could_give_kw = network.problem.prices, -network.least_kw.sum(axis=1)
    rise_kw = (_free_up_to_kw(prices, import_kw) - import_kw).clip(0)
    rise_kw[(rise_kw < _WORTH_A_TRY * could_give_kw) | (could_give_kw == 0)] = 0
    if not rise_kw.any() or found.power_kw.min() > -_ROUNDING:
        return found
    may_fall = (prices.import_price >= 0) & (prices.export_price >= 0)
    energy, step = units.energy(found.power_kw), units.cell // network.shape[1]
    batteries: tuple[Ints, Floats, Ints, Floats] = units.edges, units.terms, units.cell, units.floor
    credit = 1.0 if network.is_lossless else _LEAST_LOSS_RATIO

    def cancelled(rows: Ints, slopes: Floats, headroom: Floats) -> Floats:
        power_kw, held = found.power_kw.copy(), energy.copy()

        def move(wanted_kw: Floats, open_steps: Bools, fall_kw: Floats) -> None:
            moved_kw = np.bincount(step, power_kw - found.power_kw, len(rise_kw))
            left_kw = rise_kw - moved_kw * np.where(moved_kw < 0, credit, 1)
            left_kw[~open_steps] = 0
            fall_kw, ceiling = fall_kw * may_fall, units.ceiling
            move_energy(
                *batteries,
                ceiling,
                wanted_kw,
                rows,
                slopes,
                headroom,
                left_kw,
                fall_kw,
                held,
                power_kw,
                units.gain,
            )

        for _ in range(_PASSES):
            drop_surplus(*batteries, rows, slopes, headroom, may_fall, held, power_kw, units.gain)
            # First move charging out of the steps in which others discharge. Then cancel that.
            given_kw = np.bincount(step, (-power_kw).clip(0), len(rise_kw))
            move(units.most_in, given_kw <= _ROUNDING, given_kw / credit)
            move(np.zeros(len(step)), given_kw > 0, network.most_kw.sum(axis=1))
        return power_kw

    for _ in range(_MOST_TRIES):
        reduced, broken = within_headroom(found, units, coordinator, cancelled)
        if broken.any():
            break
        if reduced.value <= found.value + _ROUNDING * abs(found.value):
            return reduced
        # The import has also risen by the losses.
        beyond_kw = (reduced.point.import_kw - import_kw - rise_kw).clip(0)
        rise_kw = (rise_kw - 2 * beyond_kw).clip(0)
    return found


def _free_up_to_kw(prices: Prices, import_kw: Floats) -> Floats:
    """Return how high the import may rise in each step at no extra cost."""
    peak_kw = np.full(len(import_kw), np.inf)
    if (demand := prices.demand).applies:
        bought_kw = import_kw.clip(0)
        mean_kw = demand.block_means_kw(bought_kw)[demand.block]
        peak_kw = bought_kw + demand.billed_peaks_kw(import_kw)[demand.period] - mean_kw
    is_free = (prices.import_price <= 0) & (not prices.slope_per_kw)
    level_kw = np.where(is_free, peak_kw, 0.0)
    return np.where((prices.export_price > 0) & (import_kw < 0), import_kw, level_kw)
