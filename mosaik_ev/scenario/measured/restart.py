"""The rest of a scenario, from the step at which its readings were taken."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.devices.vehicles.sources.copies import copied
from mosaik_ev.io.cells import shown
from mosaik_ev.io.notes import Notes
from mosaik_ev.scenario.demand_charge import DemandCharge, DemandState
from mosaik_ev.scenario.measured.vehicles import MeasuredFleet
from mosaik_ev.scenario.measured_file import MeasuredTable, read_readings
from mosaik_ev.scenario.model import Scenario


def from_measured(
    scenario: Scenario, table: MeasuredTable, charge_per_kw: float, inputs: Inputs
) -> Scenario:
    """Return the scenario from the first step that begins at or after the latest reading.

    `charge_per_kw` is the demand charge of a whole billing period. Raises `InputError` if the
    readings cannot be read or do not fit the scenario.
    """
    clock, notes, path = scenario.clock, inputs.notes, inputs.path(table.file)
    if clock.cyclic:
        raise InputError("a cyclic horizon begins as it ends. Set time.cyclic = false.")
    readings, name = read_readings(path, table, clock, notes), path.name
    known = {*scenario.fleet.sessions.vehicle, *scenario.units.name}
    if inputs.copies:  # the names were checked before a study chose among them
        copies = (copied(readings.reset_index(), own) for own in inputs.copies.values())
        readings = pd.concat([readings, *(own.set_index("vehicle") for own in copies)])
    elif len(unknown := readings[~readings.index.isin(known)]):
        raise InputError(
            f"{name}, line {listed(sorted(unknown['line']))}: the scenario has no vehicle or unit "
            f"{listed([shown(text) for text in unknown.index])}. Correct or remove that row."
        )
    read_at = max(readings["at_h"].max() / clock.step_hours, 0)  # in steps
    step = math.ceil(read_at - 1e-9)
    steps = range(step, clock.steps)
    notes.add(
        name, f"{len(readings):,} readings; the run begins at {clock.time_of(step):%Y-%m-%d %H:%M}"
    )
    fleet = MeasuredFleet(scenario, step, name, notes).of(readings)
    states = _unit_states(scenario.units, readings, name if step else None, notes)
    peak_kw, read_in = float(readings["peak_so_far_kw"].max()), math.floor(read_at + 1e-9)
    demand = _demand(scenario.prices.demand, steps, peak_kw, read_in, charge_per_kw, name, notes)

    rest = scenario.with_series_at(slice(step, None))
    document = {key: value for key, value in scenario.source.document.items() if key != "measured"}
    return replace(
        rest,
        clock=clock.window(steps),
        prices=replace(rest.prices, demand=demand),
        fleet=fleet.in_steps(steps, fleet.sessions),
        units=rest.units.starting_in(states),
        outages=tuple(o.later_by(-step) for o in scenario.outages if o.steps.stop > step),
        resumes=replace(scenario, source=replace(scenario.source, document=document)),
    )


def _unit_states(
    units: Units, readings: pd.DataFrame, name: str | None, notes: Notes
) -> UnitStates:
    states, unread = dict(units.initial), []
    for kind, _ in units.present:
        soc = readings["soc"].reindex(kind.name).to_numpy(float)
        states[kind.key] = kind.at_soc(soc)
        is_stateful = kind.stored_kwh(kind.at_soc(np.ones(len(kind)))) > 0
        is_used = is_stateful & ~np.isnan(soc)
        if len(idle := readings.loc[readings.index.intersection(kind.name[~is_used])]):
            raise InputError(
                f"the reading of {shown(idle.index[0])} in line {idle['line'].iloc[0]} has no soc, "
                "or that unit stores no energy. Correct or remove it."
            )
        unread += kind.name[(is_stateful | kind.is_switched) & ~is_used].tolist()
    if unread and name:
        notes.warn(
            name, f"with no reading, {listed(unread)} will begin as the scenario's horizon does."
        )
    return states


def _demand(
    demand: DemandCharge,
    steps: range,
    peak_kw: float,
    read_in: int,
    charge_per_kw: float,
    name: str,
    notes: Notes,
) -> DemandCharge:
    """Bill `steps` like a scenario that begins in the step `read_in` with `peak_kw` so far.

    If that is NaN, the scenario's own peak so far holds, but only in the period that it is of.
    """
    stated_kw = demand.initial.peak_kw * (demand.period[read_in] == 0)
    is_same_period = demand.period[read_in] == demand.period[steps.start]
    so_far_kw = float(stated_kw if math.isnan(peak_kw) else peak_kw)
    rest = demand.window(steps, DemandState(so_far_kw if is_same_period else 0.0))
    rest = replace(rest, usual_peak_kw=so_far_kw)
    if math.isnan(peak_kw):
        if demand.applies and steps.start and not stated_kw:
            text = "with no column peak_so_far_kw, the peak so far is taken to be 0."
            if rest.rise_per_kw[0] < charge_per_kw:
                text += (
                    " Each kW costs only the horizon's share of the demand charge, "
                    f"{rest.rise_per_kw[0]:.4g} of {charge_per_kw:g}. Add that column to charge "
                    "a new peak in full, as the bill will."
                )
            notes.warn(name, text)
        return rest
    if not demand.applies:
        notes.warn(name, "peak_so_far_kw has no effect without grid.demand_charge_per_kw.")
    elif peak_kw < stated_kw:
        notes.warn(
            name,
            f"its peak so far of {peak_kw:g} kW is used, although grid.peak_so_far_kw gives "
            f"{stated_kw:g} kW for the same billing period. Correct one of them.",
        )
    return replace(rest, rise_per_kw=np.full(len(rest.rise_per_kw), charge_per_kw))
