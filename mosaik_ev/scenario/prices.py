"""What energy and power cost, for the operator and for the vehicles' owners."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.scenario.demand_charge import DemandCharge


@dataclass(frozen=True, eq=False)
class Prices:
    """The operator's prices at the connection. Arrays have a value per step."""

    import_price: Floats
    export_price: Floats
    emission_kg_per_kwh: Floats  # of imported energy; NaN where it is unknown
    demand: DemandCharge
    slope_per_kw: float = 0.0  # the price is import_price + slope x P + curvature x P^2
    curvature_per_kw2: float = 0.0

    def bought_per_hour(self, import_kw: Floats) -> Floats:
        """Per step: the rising price, integrated over the import."""
        bought_kw = np.maximum(import_kw, 0)
        rise = self.slope_per_kw * bought_kw / 2 + self.curvature_per_kw2 * bought_kw**2 / 3
        return np.asarray((self.import_price + rise) * bought_kw)

    def sold_per_hour(self, import_kw: Floats) -> Floats:
        return self.export_price * np.maximum(-import_kw, 0)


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
