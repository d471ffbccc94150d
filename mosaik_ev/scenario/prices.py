"""What energy and power cost, for the operator and for the vehicles' owners."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Prices:
    """The operator's prices at the connection. Arrays have a value per step."""

    import_price: Floats
    export_price: Floats
    emission_kg_per_kwh: Floats  # of imported energy
    slope_per_kw: float = 0.0  # the price is import_price + slope x P + curvature x P^2
    curvature_per_kw2: float = 0.0
    demand_charge_per_kw: float = 0.0  # the amount that applies to this horizon
    demand_window_steps: int = 1  # the peak is the largest mean over such blocks
    demand_window_offset: int = 0  # how many steps of the first block lie before the horizon
    peak_so_far_kw: float = 0.0

    def bought_per_hour(self, import_kw: Floats) -> Floats:
        """Per step: the rising price, integrated over the import."""
        bought_kw = np.maximum(import_kw, 0)
        rise = self.slope_per_kw * bought_kw / 2 + self.curvature_per_kw2 * bought_kw**2 / 3
        return np.asarray((self.import_price + rise) * bought_kw)

    def sold_per_hour(self, import_kw: Floats) -> Floats:
        return self.export_price * np.maximum(-import_kw, 0)

    @property
    def demand_block(self) -> Ints:
        """Per step, the number of the block whose mean import counts towards the peak."""
        return (np.arange(len(self.import_price)) + self.demand_window_offset) // (
            self.demand_window_steps
        )

    def billed_peak_kw(self, import_kw: Floats) -> float:
        block = self.demand_block
        means_kw = np.bincount(block, np.maximum(import_kw, 0)) / np.bincount(block)
        return float(max(means_kw.max(), self.peak_so_far_kw))


@dataclass(frozen=True, eq=False)
class Tariff:
    """What one fleet's owners pay, and are paid, per kWh at the plug in each step."""

    import_price: Floats
    export_price: Floats


@dataclass(frozen=True, eq=False)
class GuidePrice:
    """A surcharge on every owner's tariff, in both directions, that grows with the total load."""

    slope_per_kw: Floats
    curvature_per_kw2: Floats

    def per_kwh(self, total_load_kw: Floats) -> Floats:
        """`total_load_kw` is the loads plus all vehicles."""
        return self.slope_per_kw * total_load_kw + self.curvature_per_kw2 * total_load_kw**2
