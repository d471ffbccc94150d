"""What one step cost, for a strategy that learns from it. The demand charge is no step's."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.step_context import Situation
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.model import Scenario


class StepCost:
    """Call `of` for every step in turn."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._last_kw = np.full(len(scenario.fleet.stays), np.nan)
        self._wear = [
            scenario.per_stay(term)
            for term in (
                "wear_cost_per_kwh",
                "charge_wear_cost_per_kwh",
                "wear_cost_per_kw2_hour",
                "wear_cost_per_change_kw2",
            )
        ]

    def of(self, now: Situation, setpoints: Setpoints, measurement: Measurement) -> float:
        scenario, hours = self._scenario, self._scenario.clock.step_hours
        _, devices = now.plant.deliver(now.state, setpoints)
        prices, step = scenario.prices, slice(now.step, now.step + 1)
        prices = replace(
            prices, import_price=prices.import_price[step], export_price=prices.export_price[step]
        )
        import_kw = measurement.exchange_kw[:1]
        cost = (
            float((prices.bought_per_hour(import_kw) - prices.sold_per_hour(import_kw))[0]) * hours
        )
        for kind, _ in scenario.units.present:
            costs = kind.costs(now.state.units[kind.key], devices.unit_states[kind.key])
            cost += float(sum(own.sum() for own in costs.values()))

        power_kw = devices.vehicles.delivery.power_kw
        discharging, charging, squared, changing = (rate[now.stay] for rate in self._wear)
        change_kw = np.nan_to_num(power_kw - self._last_kw[now.stay])
        self._last_kw[now.stay] = power_kw
        per_hour = np.where(power_kw < 0, -discharging, charging) * power_kw + squared * power_kw**2
        return cost + float(per_hour.sum() * hours + changing @ change_kw**2)
