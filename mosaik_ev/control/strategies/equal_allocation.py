"""One constant absolute power, with an hour of discharge where the forecast price is highest.

It is the baseline of Zhang, Shen, Ge, Liu and Dai, doi 10.19783/j.cnki.pspc.190408.
"""

import numpy as np

from mosaik_ev.control.forecasts.deadlines import as_declared
from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.even import Even
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet

_NOISE = 1e-9


class EqualAllocation(Even):
    """A session follows `even` if its charger's and battery's limits allow no such hour."""

    is_separable = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        fleet, sessions = task.scenario.fleet, task.scenario.fleet.sessions
        declared = as_declared(fleet)
        forecaster = Forecaster(task.scenario, task.log, task.foreign)
        self._power_kw = np.full(len(fleet.slots), np.nan)
        # For other sessions the arrival energy is unknown, or the charger has a minimum power.
        plain = (sessions.previous < 0) & (sessions.wraps_from < 0) & (sessions.min_power_kw == 0)
        for session in np.flatnonzero(task.own & plain & (sessions.max_discharge_kw > 0)).tolist():
            count = int(declared.slots.count[session])
            if count < 2 or not fleet.slots.count[session]:
                continue
            first = int(declared.slots.step[declared.slots.first[session]])
            power_kw = _allocation_kw(
                declared, session, forecaster.marginal_price(range(first, first + count))
            )
            if power_kw is not None:
                kept, slot = min(count, fleet.slots.count[session]), fleet.slots.first[session]
                self._power_kw[slot : slot + kept] = power_kw[:kept]

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        allocated_kw = self._power_kw[slot]
        on_target_kw = np.maximum(allocated_kw, self.deadlines.least_kw(slot, energy_kwh))
        return np.where(np.isnan(allocated_kw), super().power_kw(slot, energy_kwh), on_target_kw)


def _allocation_kw(fleet: Fleet, session: int, price: Floats) -> Floats | None:
    """Return a session's power per slot, discharging in the most expensive feasible hour."""
    sessions, slots, hours = fleet.sessions, fleet.slots, fleet.step_hours
    own = slice(slots.first[session], slots.first[session] + slots.count[session])
    length = max(round(1 / hours), 1)
    if len(price) <= length:
        return None
    need_kwh = (
        sessions.target_kwh[session] - sessions.start_kwh[session] + slots.drain_kwh[own].sum()
    )
    hourly = np.convolve(price, np.ones(length), mode="valid")
    for begin in np.argsort(-hourly, kind="stable")[: 24 * length]:
        signed = slots.share[own].copy()
        signed[begin : begin + length] *= -1
        gain_per_kw = sessions.stored_kwh(signed, hours, session)
        if need_kwh <= 0 or gain_per_kw.sum() <= 0:
            continue
        level_kw = need_kwh / gain_per_kw.sum()
        energy_kwh = sessions.start_kwh[session] + np.cumsum(
            level_kw * gain_per_kw - slots.drain_kwh[own]
        )
        limit_kw = np.where(signed > 0, slots.charge_kw[own], slots.discharge_kw[own])
        if (
            (level_kw * np.abs(signed) <= limit_kw + _NOISE).all()
            and energy_kwh.min() >= sessions.min_kwh[session] - _NOISE
            and energy_kwh.max() <= sessions.max_kwh[session] + _NOISE
        ):
            return np.asarray(level_kw * signed)
    return None
