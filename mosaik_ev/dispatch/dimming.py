"""A cap on every charger, in clock-time windows or while the network is over a limit."""

from dataclasses import replace

import numpy as np

from mosaik_ev.arrays import Floats
from mosaik_ev.devices.charging import Batteries
from mosaik_ev.devices.fleet import Fleet
from mosaik_ev.dispatch.log import Log
from mosaik_ev.dispatch.signals import Measurement, Setpoints
from mosaik_ev.dispatch.situation import Situation
from mosaik_ev.grid.limits import (
    EXCHANGE_TOLERANCE_KW,
    RELATIVE_TOLERANCE,
    Limits,
    element_breaches,
)
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.scenario.model import Dimming

_NOISE_KW = 1e-6


class Dimmer:
    def __init__(self, dimming: Dimming, fleet: Fleet, limits: Limits, log: Log) -> None:
        self._dimming, self._fleet, self._limits, self._log = dimming, fleet, limits, log
        self._undimmed = Batteries(replace(fleet, dimmed_kw=None))
        self._dimmed_step = -1

    def react(
        self, now: Situation, setpoints: Setpoints, measurement: Measurement
    ) -> Setpoints | None:
        """Dim, once a step, if the measured network is over a limit that less load relieves."""
        if not self._dimming.on_violation or self._dimmed_step == now.step:
            return None
        floor_kw = self._dimming.floor_kw * self._fleet.slots.share[now.slot]
        over = setpoints.vehicle_kw > floor_kw + _NOISE_KW
        over &= now.zone[self._fleet.stays.bus[now.stay]] == MAIN_GRID  # an island sheds instead
        if not (over.any() and self._is_overloaded(measurement)):
            return None
        self._dimmed_step = now.step
        cap_kw = np.where(over, floor_kw, np.inf)
        if setpoints.vehicle_cap_kw is not None:
            cap_kw = np.minimum(cap_kw, setpoints.vehicle_cap_kw)
        return replace(setpoints, vehicle_cap_kw=cap_kw)

    def book(self, now: Situation, setpoints: Setpoints) -> None:
        """Log who charged at the cap in a step that is over, and what more they had asked for."""
        fleet, log = self._fleet, self._log
        cap_kw = np.inf if fleet.dimmed_kw is None else float(fleet.dimmed_kw[now.step])
        if self._dimmed_step == now.step:
            cap_kw = min(cap_kw, self._dimming.floor_kw)
        if np.isinf(cap_kw):
            return
        share, asked_kw = fleet.slots.share[now.slot], setpoints.vehicle_kw
        given_kw = now.batteries.deliver(now.step, asked_kw, setpoints.vehicle_cap_kw).power_kw
        self._undimmed.energy_kwh = now.batteries.energy_kwh
        free_kw: Floats = self._undimmed.deliver(now.step, asked_kw).power_kw
        held = (given_kw > cap_kw * share - _NOISE_KW) & (free_kw > _NOISE_KW)
        held &= fleet.stays.max_charge_kw[now.stay] > cap_kw
        log.dimmed_hours[now.stay] += held * share * fleet.step_hours
        log.deferred_kwh[now.stay] += held * (free_kw - given_kw).clip(0) * fleet.step_hours

    def _is_overloaded(self, measurement: Measurement) -> bool:
        if not measurement.violated:
            return False
        low, _, loaded = element_breaches(
            measurement.vm_pu[None], measurement.loading_percent[None], self._limits
        )
        most_kw = self._limits.max_import_kw
        margin_kw = max(RELATIVE_TOLERANCE * most_kw, EXCHANGE_TOLERANCE_KW)
        imports = measurement.exchange_kw[0] > most_kw + margin_kw
        return bool(not measurement.converged or low.broken.any() or loaded.broken.any() or imports)
