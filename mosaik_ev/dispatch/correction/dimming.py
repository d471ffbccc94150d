"""A cap on every charger, in clock-time windows or while the network is over a limit."""

from dataclasses import replace

import numpy as np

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
        self._behind_kwh = np.zeros(len(fleet.stays))  # at the plug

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
        """Log who charged at the cap in a step that is over, and how far that left them behind.

        Energy counts as deferred once, and only if it is still missing when the dimming ends.
        """
        fleet, log, stay, hours = self._fleet, self._log, now.stay, self._fleet.step_hours
        cap_kw = np.inf if fleet.dimmed_kw is None else float(fleet.dimmed_kw[now.step])
        if self._dimmed_step == now.step:
            cap_kw = min(cap_kw, self._dimming.floor_kw)
        behind_kwh = self._behind_kwh[stay]
        if np.isinf(cap_kw) and not behind_kwh.any():
            return
        asked_kw, twin = setpoints.vehicle_kw, self._undimmed
        given = now.batteries.deliver(now.step, asked_kw, setpoints.vehicle_cap_kw)
        twin.energy_kwh, twin.done_h = now.batteries.energy_kwh, now.batteries.done_h
        twin.done_kwh = now.batteries.done_kwh
        given_kw, free_kw = given.power_kw, twin.deliver(now.step, asked_kw).power_kw
        share = fleet.slots.share[now.slot] if given.share is None else given.share
        held = (given_kw > np.minimum(cap_kw, 1e12) * share - _NOISE_KW) & (share > 0)
        held &= (free_kw > _NOISE_KW) & (fleet.stays.max_charge_kw[stay] > cap_kw)
        log.dimmed_hours[stay] += held * share * hours

        # Undimmed, it would be further on, and would have stopped at what it wants.
        wanted_kwh = (fleet.stays.wanted_kwh[stay] - given.after_kwh).clip(0)
        later_kwh = np.minimum(
            behind_kwh + held * (free_kw - given_kw).clip(0) * hours,
            wanted_kwh / fleet.stays.charge_efficiency[stay],
        )
        if np.isfinite(cap_kw):
            log.deferred_kwh[stay] = (log.deferred_kwh[stay] + later_kwh - behind_kwh).clip(0)
        self._behind_kwh[stay] = later_kwh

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
