"""Dimming caps the power of chargers and customers' units while the network is over a limit."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.grid.limits import limit_table
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.model import Dimming, Scenario

_NOISE_KW = 1e-6


class Dimmer:
    def __init__(self, dimming: Dimming, scenario: Scenario) -> None:
        self._dimming, self._fleet = dimming, scenario.fleet
        self._limits = limit_table(scenario.limits, scenario.network.branch_count).against_load
        self._dimmed_step = -1

    def react(
        self, now: StepContext, setpoints: Setpoints, measurement: Measurement
    ) -> Setpoints | None:
        """Return dimmed setpoints if the measurement shows a violation that less load would reduce.

        It dims at most once in a step, and otherwise returns None.
        """
        if not self._dimming.on_violation or self._dimmed_step == now.step:
            return None
        floor_kw = self._dimming.floor_kw * self._fleet.slots.share[now.slot]
        over = setpoints.vehicle_kw > floor_kw + _NOISE_KW
        over &= (
            now.zone[self._fleet.sessions.bus[now.session]] == MAIN_GRID
        )  # an island sheds load instead
        units, asked, connected = now.plant.scenario.units, setpoints.units, now.zone == MAIN_GRID
        unit_floor_kw = units.dimmed_kw(self._dimming.floor_kw)
        drawn = units.deliver(now.step, now.state.units, asked, connected, now.zone > MAIN_GRID)
        unit_over = drawn.power_kw > unit_floor_kw + _NOISE_KW
        if not ((over.any() or unit_over.any()) and self._is_overloaded(measurement)):
            return None
        self._dimmed_step = now.step
        cap_kw = np.where(over, floor_kw, np.inf)
        if setpoints.vehicle_cap_kw is not None:
            cap_kw = np.minimum(cap_kw, setpoints.vehicle_cap_kw)
        dimmed = replace(asked, power_kw=np.where(unit_over, unit_floor_kw, asked.power_kw))
        return replace(
            setpoints, units=dimmed, vehicle_cap_kw=cap_kw, dimmed_kw=self._dimming.floor_kw
        )

    def _is_overloaded(self, measurement: Measurement) -> bool:
        if not measurement.violated:
            return False
        return not measurement.converged or bool(self._limits.broken(measurement).any())
