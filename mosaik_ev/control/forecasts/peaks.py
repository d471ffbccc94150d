"""The value of the billed peak, for plans that each cover only a part of a billing period."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.scenario.demand_charge import DemandCharge
from mosaik_ev.scenario.model import Scenario


class PeakValue:
    """Prices the peak in a window. A higher peak is paid for once, and serves the whole period.

    A window that weighed the whole charge against its own saving would keep the peak too low.
    """

    def __init__(self, demand: DemandCharge, expected_kw: Floats | None = None) -> None:
        self._demand = demand
        self.expected_kw = expected_kw  # per period

    def priced(self, local: Scenario, first_step: int) -> Scenario:
        """Return a window with the demand charge that its plan should use.

        Import up to the expected peak is free, and a rise above it costs the whole charge. Until
        a peak is expected, a window bears its share of the steps that are left in the period.
        """
        demand, later = local.prices.demand, self._demand.period[first_step:]
        periods = later[0] + np.arange(len(demand.rise_per_kw))
        if self.expected_kw is not None:
            demand = replace(demand, expected_peak_kw=self.expected_kw[periods])
        else:
            share = np.bincount(demand.period) / np.bincount(later)[periods]
            demand = replace(demand, rise_per_kw=demand.rise_per_kw * share)
        return replace(local, prices=replace(local.prices, demand=demand))
