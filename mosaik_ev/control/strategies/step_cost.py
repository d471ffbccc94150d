"""The cost of one step without the demand charge, for a strategy that learns from it."""

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.vehicle_costs import wear_cost


class StepCost:
    """Call `of` for every step in turn."""

    def __init__(self, scenario: Scenario) -> None:
        self._last_kw = np.full(len(scenario.fleet.sessions), np.nan)

    def of(self, now: StepContext, setpoints: Setpoints, measurement: Measurement) -> float:
        scenario, hours = now.plant.scenario, now.plant.scenario.clock.step_hours
        _, devices = now.plant.deliver(now.state, setpoints)
        cost = float(scenario.prices.step_cost(now.step, measurement.exchange_kw[:1], hours)[0])
        cost += scenario.units.cost(now.state.units, devices.unit_states)

        power_kw = devices.vehicles.delivery.power_kw
        change_kw = np.nan_to_num(power_kw - self._last_kw[now.session])
        self._last_kw[now.session] = power_kw
        return cost + float(wear_cost(scenario, now.session, power_kw, change_kw).sum())
