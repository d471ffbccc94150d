"""What energy and power cost, for the operator and for the vehicles' owners."""

from dataclasses import dataclass, replace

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

    def traded_per_hour(self, import_kw: Floats) -> Floats:
        """Return for each step what is bought, less what is sold."""
        return self.bought_per_hour(import_kw) - self.sold_per_hour(import_kw)

    def cost(self, import_kw: Floats, step_hours: float) -> float:
        """Return the bill at the connection: the energy and the demand charge."""
        energy = float(self.traded_per_hour(import_kw).sum()) * step_hours
        return energy + self.demand.cost(import_kw)

    def step_cost(self, step: int, import_kw: Floats, step_hours: float) -> Floats:
        """Return one step's energy cost for each import. The demand charge belongs to no step."""
        buy, sell = self.import_price[[step]], self.export_price[[step]]
        alone = replace(self, import_price=buy, export_price=sell)
        return alone.traded_per_hour(import_kw) * step_hours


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
    discharge_raises: bool = False  # the price follows the size of the vehicles' net power
    discharge_kw: Floats | None = None  # the net discharge at which an optimiser linearises that

    def per_kwh(self, load_kw: Floats, flexible_kw: Floats | float = 0.0) -> Floats:
        """`flexible_kw` is the net power of the vehicles and the customers' units."""
        total_kw = load_kw + (np.abs(flexible_kw) if self.discharge_raises else flexible_kw)
        return self.slope_per_kw * total_kw + self.curvature_per_kw2 * total_kw**2
