"""Heat pumps in the full model and in the decomposition.

Both convert heat into equivalent electricity at the mean COP.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.block import Block, Model, energy_variables, initial_soc
from mosaik_ev.devices.flexibility import Batteries
from mosaik_ev.devices.heat_pumps.physics import HeatPumpData


def add_heat_pump(model: Model, name: str, unit: HeatPumpData) -> Block:
    hours, start_kwh = model.hours, float(unit.initial.stored_kwh)
    power = model.variables(f"{name}_kw", 0, _usable_kw(unit) * model.live[:, unit.bus])
    lacking = model.variables(f"{name}_lacking_kw", 0, unit.drain_kw)
    stored = energy_variables(model, name, start_kwh, 0.0, float(unit.capacity_kwh))
    model.require(
        f"{name}_heat",
        (
            stored[t + 1] == stored[t] + hours * (cop * power[t] + lacking[t] - drain_kw)
            for t, (cop, drain_kw) in enumerate(np.c_[unit.cop, unit.drain_kw].tolist())
        ),
    )
    what = "heat (standing loss included)" if unit.standing_loss_kw else "heat"
    model.may_lack(Need.ORDINARY_LOAD, what, lacking, 1 / float(unit.mean_cop))

    missing = model.variables(f"{name}_end_missing_kwh", 0, unit.keep_kwh / unit.mean_cop)
    refilled = stored[-1] + float(unit.mean_cop) * missing[0] >= float(unit.keep_kwh)
    if not model.cycles_units:
        model.require(f"{name}_end_heat", [refilled])
    model.shortfalls[Need.END_ENERGY] += missing.times(1)
    model.tie_break += power.times(1)
    return Block(consumed_kw=power, initial_soc=initial_soc(stored, unit.capacity_kwh))


def as_batteries(pumps: HeatPumpData) -> Batteries:
    """Model each pump as a battery that only charges, whose bounds rise with the heat used.

    Heat that even full power cannot give is taken out of the demand first.
    """
    start_kwh, usable_kw = pumps.initial.stored_kwh, _usable_kw(pumps)
    drain_kwh = pumps.drain_kw * pumps.step_hours
    lacking_kwh, level_kwh = np.zeros(drain_kwh.shape), start_kwh
    for step, spare_kwh in enumerate(usable_kw * pumps.cop * pumps.step_hours - drain_kwh):
        lacking_kwh[step] = (-level_kwh - spare_kwh).clip(0)
        level_kwh = (level_kwh + spare_kwh).clip(0, pumps.capacity_kwh)
    empty_kwh = np.cumsum(drain_kwh - lacking_kwh, axis=0) - start_kwh
    return Batteries(
        rows=np.ones(len(pumps), dtype=bool),
        max_in_kw=usable_kw,
        max_out_kw=0 * usable_kw,
        floor_kwh=empty_kwh / pumps.mean_cop,
        ceiling_kwh=(empty_kwh + pumps.capacity_kwh) / pumps.mean_cop,
        keep_kwh=(empty_kwh[-1] + pumps.keep_kwh) / pumps.mean_cop,
        gain=pumps.cop / pumps.mean_cop,
        left_alone_kwh=(empty_kwh + pumps.keep_kwh) / pumps.mean_cop,
        unmet_kwh=lacking_kwh.sum(axis=0),
    )


def _usable_kw(pumps: HeatPumpData) -> Floats:
    """No step can use more power than serves its demand and fills an empty storage."""
    most_heat_kw = pumps.drain_kw + pumps.capacity_kwh / pumps.step_hours
    return np.minimum(pumps.max_kw, most_heat_kw / pumps.cop)
