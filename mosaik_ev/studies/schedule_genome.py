"""A schedule as a genome: a number from 0 to 1 for each device and step.

The devices' own models turn any genome into a schedule that they can follow.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.battery import plug_kw
from mosaik_ev.devices.charging import charging_to, play
from mosaik_ev.devices.generator import GeneratorState
from mosaik_ev.devices.store import Store
from mosaik_ev.dispatch.log import Log
from mosaik_ev.dispatch.outlook.cycle import repeated
from mosaik_ev.dispatch.outlook.deadlines import Deadlines, running_kw
from mosaik_ev.dispatch.schedule import Schedule
from mosaik_ev.scenario.model import Scenario


def gene_counts(scenario: Scenario) -> list[int]:
    """How many genes are for vehicles, for stores, for generators' output, and for switching."""
    steps, switched = scenario.clock.steps, sum(not unit.must_run for unit in scenario.generators)
    units = len(scenario.stores), len(scenario.generators), switched
    return [len(scenario.fleet.slots), *(steps * count for count in units)]


def schedule_of(scenario: Scenario, genome: Floats) -> Schedule:
    steps = scenario.clock.steps
    vehicles, *units = np.split(genome, np.cumsum(gene_counts(scenario))[:-1])
    stores, output, switching = (genes.reshape(-1, steps) for genes in units)
    vehicle_kw, start_kwh = _vehicles(scenario, vehicles)
    store_kw = np.zeros((steps, len(stores)))
    for column, (store, genes) in enumerate(zip(scenario.stores, stores, strict=True)):
        store_kw[:, column] = _store(store, genes, scenario.clock.step_hours)
    load_kw = scenario.base_net_load_kw + scenario.fleet.total_kw(vehicle_kw) + store_kw.sum(axis=1)
    wish = np.ones_like(output)
    wish[[not unit.must_run for unit in scenario.generators]] = switching
    on, generator_kw = _generators(scenario, output.T, wish.T, load_kw)
    return replace(
        Schedule.of(scenario, vehicle_kw),
        start_kwh=start_kwh,
        store_kw=store_kw,
        generator_on=on,
        generator_kw=generator_kw,
    )


def _vehicles(scenario: Scenario, genes: Floats) -> tuple[Floats, Floats]:
    """Power per slot, raised wherever a target would be missed; and the energies at the start."""
    fleet, stays, slots = scenario.fleet, scenario.fleet.stays, scenario.fleet.slots
    owed_kwh = np.maximum(stays.target_kwh, stays.keep_kwh)
    known = replace(stays, target_kwh=owed_kwh, declared_departure_h=stays.departure_h)
    deadlines = Deadlines(replace(fleet, stays=known))
    full_kwh = np.maximum(stays.wanted_kwh, owed_kwh)
    filling = charging_to(fleet, np.where(stays.max_discharge_kw > 0, stays.max_kwh, full_kwh))
    asked_kw = genes * (slots.charge_kw + slots.discharge_kw) - slots.discharge_kw

    def rule(slot: Ints, energy_kwh: Floats) -> Floats:
        power_kw = np.minimum(asked_kw[slot], filling(slot, energy_kwh))
        least_kw = deadlines.least_kw(slot, energy_kwh)
        power_kw = np.maximum(power_kw, least_kw)
        return np.where(least_kw > 0, running_kw(fleet, slot, energy_kwh, power_kw), power_kw)

    settled = repeated(scenario, np.ones(len(stays), dtype=bool), rule, Log.of(scenario)).fleet
    return play(settled, rule).power_kw, settled.stays.start_kwh


def _store(store: Store, genes: Floats, hours: float) -> Floats:
    """Like an optimised store, it ends as full as it began."""
    state, power_kw = store.initial, np.zeros(len(genes))
    efficiencies = store.charge_efficiency, store.discharge_efficiency
    step_kwh = store.max_charge_kw * store.charge_efficiency * hours
    for step, gene in enumerate(genes):
        floor_kwh = store.keep_kwh - step_kwh * (len(genes) - 1 - step)
        needed_kw = float(plug_kw(floor_kwh - state.energy_kwh, hours, *efficiencies))
        asked_kw = gene * (store.max_charge_kw + store.max_discharge_kw) - store.max_discharge_kw
        power_kw[step] = np.clip(max(asked_kw, needed_kw), *store.range_kw(state, hours))
        state = store.after(state, power_kw[step], hours)
    return power_kw


def _generators(
    scenario: Scenario, output: Floats, wish: Floats, load_kw: Floats
) -> tuple[Bools, Floats]:
    """Which units run, and their output, moved together until the connection can take the rest."""
    units, hours, limits = scenario.generators, scenario.clock.step_hours, scenario.limits
    on, power_kw = np.zeros(output.shape, dtype=bool), np.zeros(output.shape)
    import_kw, export_kw = (
        (0, 0) if scenario.off_grid else (limits.max_import_kw, limits.max_export_kw)
    )
    states: list[GeneratorState] = [unit.initial for unit in units]
    for step in range(len(load_kw) if units else 0):
        pairs = list(zip(units, states, strict=True))
        least_kw, most_kw = np.array([unit.range_kw(state, hours) for unit, state in pairs]).T
        able = np.array([unit.may_run(state) for unit, state in pairs])
        bound = np.array([not unit.may_rest(state, hours) for unit, state in pairs])
        running = bound | (able & (wish[step] >= 0.5))
        needed_kw = load_kw[step] * (1 + scenario.dispatch.reserve_share) - import_kw
        for unit in np.argsort(-wish[step]):
            running[unit] |= able[unit] and most_kw[running].sum() < needed_kw
        least_kw, most_kw = least_kw * running, most_kw * running
        given_kw = least_kw + output[step] * (most_kw - least_kw)
        total_kw = np.clip(given_kw.sum(), load_kw[step] - import_kw, load_kw[step] + export_kw)
        missing_kw = total_kw - given_kw.sum()
        room_kw = (most_kw if missing_kw > 0 else least_kw) - given_kw
        if room_kw.any():
            given_kw += room_kw * min(missing_kw / room_kw.sum(), 1)
        on[step], power_kw[step] = running, given_kw
        states = [
            unit.after(state, bool(running[i]), given_kw[i], hours)
            for i, (unit, state) in enumerate(pairs)
        ]
    return on, power_kw
