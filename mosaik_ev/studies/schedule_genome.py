"""A schedule as a genome: a number from 0 to 1 for each device and step.

The devices' own models turn any genome into a schedule that they can follow.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.forecasts.cycle import repeated
from mosaik_ev.control.forecasts.deadlines import Deadlines, running_kw
from mosaik_ev.control.log import Log
from mosaik_ev.control.schedule import Schedule
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.devices.vehicles.charging import charging_to
from mosaik_ev.devices.vehicles.fleet_run import side_by_side, simulate
from mosaik_ev.scenario.cut_energies import for_unknown_start
from mosaik_ev.scenario.model import Scenario


def gene_counts(scenario: Scenario) -> list[int]:
    """How many genes are for vehicles, for units that shift load, for output, and for switching."""
    units, steps = scenario.units, scenario.clock.steps
    groups = units.shifts_load, units.is_switched, _may_switch(units)
    return [len(scenario.fleet.slots), *(steps * int(group.sum()) for group in groups)]


def schedule_of(scenario: Scenario, genome: Floats) -> Schedule:
    return schedules_of(scenario, for_unknown_start(scenario, defers=False), genome[None])


def copies_of(scenario: Scenario, count: int) -> Scenario:
    """Return the scenario with its fleet `count` times in a row, and each of its units likewise."""
    units = scenario.units.changed(lambda kind: kind.select(np.arange(len(kind)).repeat(count)))
    fleet = for_unknown_start(scenario, defers=False).fleet
    return replace(scenario, fleet=side_by_side([fleet] * count), units=units)


def schedules_of(scenario: Scenario, copies: Scenario, genomes: Floats) -> Schedule:
    """Return one schedule for `copies`, in which each copy of the devices follows one genome."""
    units, steps, count = copies.units, scenario.clock.steps, len(genomes)
    vehicles, *rest = np.split(genomes, np.cumsum(gene_counts(scenario))[:-1], axis=1)
    shifting, output, switching = (
        genes.reshape(count, -1, steps).T.reshape(steps, -1) for genes in rest
    )
    vehicle_kw, start_kwh = _vehicles(copies, vehicles.ravel())
    schedule = replace(Schedule.of(copies, vehicle_kw), start_kwh=start_kwh)
    shifts, switched, commands = units.shifts_load, units.is_switched, schedule.commands
    commands.power_kw[:, shifts] = shifted_kw = _shifting(units.select(shifts), shifting)
    load_kw = scenario.base_net_load_kw + of_vehicles(scenario, vehicle_kw, count)
    load_kw += of_units(shifted_kw * units.sign[shifts], count)
    commitment_genes = np.ones_like(output)
    commitment_genes[:, _may_switch(units)[switched]] = switching
    run = _generators(copies, output, commitment_genes, load_kw.T)
    commands.power_kw[:, switched], commands.on[:, switched] = run.power_kw, run.on
    return schedule


def of_vehicles(scenario: Scenario, per_slot: Floats, count: int) -> Floats:
    """Sum a value per slot of the copied fleet into a table of copies by steps."""
    return np.array([scenario.fleet.total_kw(row) for row in per_slot.reshape(count, -1)])


def of_units(table: Floats, count: int) -> Floats:
    """Sum a table of steps by copied units into one of copies by steps."""
    return np.asarray(table.reshape(len(table), -1, count).sum(axis=1).T)


def _may_switch(units: Units) -> Bools:
    return np.asarray(units.is_switched & ~units.each(lambda kind: kind.always_on(), bool))


def _vehicles(scenario: Scenario, genes: Floats) -> tuple[Floats, Floats]:
    """Power per slot, raised wherever a target would be missed; and the energies at the start."""
    fleet, sessions, slots = scenario.fleet, scenario.fleet.sessions, scenario.fleet.slots
    required_kwh = np.maximum(sessions.target_kwh, sessions.keep_kwh)
    known = replace(sessions, target_kwh=required_kwh, declared_departure_h=sessions.departure_h)
    deadlines = Deadlines(replace(fleet, sessions=known))
    full_kwh = np.maximum(sessions.wanted_kwh, required_kwh)
    filling = charging_to(
        fleet, np.where(sessions.max_discharge_kw > 0, sessions.max_kwh, full_kwh)
    )
    asked_kw = genes * (slots.charge_kw + slots.discharge_kw) - slots.discharge_kw

    def rule(slot: Ints, energy_kwh: Floats) -> Floats:
        power_kw = np.minimum(asked_kw[slot], filling(slot, energy_kwh))
        least_kw = deadlines.least_kw(slot, energy_kwh)
        power_kw = np.maximum(power_kw, least_kw)
        return np.where(least_kw > 0, running_kw(fleet, slot, energy_kwh, power_kw), power_kw)

    settled = repeated(scenario, np.ones(len(sessions), dtype=bool), rule, Log.of(scenario)).fleet
    return simulate(settled, rule).power_kw, settled.sessions.start_kwh


def _shifting(units: Units, genes: Floats) -> Floats:
    """Return the power of the units that shift load, which end as full as they began."""
    every, connected = np.ones(len(units), dtype=bool), np.zeros(units.bus.max(initial=0) + 1, bool)

    def command(step: int, states: UnitStates) -> Command:
        least_kw, most_kw = units.range_kw(step, states, every, connected)
        left = len(genes) - 1 - step
        needed_kw = units.each(lambda kind: kind.to_keep_kw(step, states[kind.key], left))
        return Command(np.maximum(least_kw + genes[step] * (most_kw - least_kw), needed_kw), every)

    return units.simulate(range(len(genes)), units.initial, command).power_kw


def _generators(
    scenario: Scenario, output: Floats, commitment_genes: Floats, load_kw: Floats
) -> Command:
    """Return the generators' commitment and output, adjusted to keep the connection's limits.

    `load_kw` is steps by copies. Within a step, arrays are units by copies.
    """
    units, limits = scenario.units.select(scenario.units.is_switched), scenario.limits
    every, connected = np.ones(len(units), dtype=bool), np.zeros(scenario.network.bus_count, bool)
    import_kw, export_kw = (
        (0, 0) if scenario.off_grid else (limits.max_import_kw, limits.max_export_kw)
    )
    copy = np.arange(load_kw.shape[1])

    def command(step: int, states: UnitStates) -> Command:
        switching, shape = units.commitment(states), (-1, len(copy))
        least_kw, most_kw = (
            kw.reshape(shape) for kw in units.range_kw(step, states, every, connected)
        )
        may_run, may_rest = switching.may_run.reshape(shape), switching.may_rest.reshape(shape)
        wish, share = commitment_genes[step].reshape(shape), output[step].reshape(shape)
        running = ~may_rest | (may_run & (wish >= 0.5))
        needed_kw = load_kw[step] * (1 + scenario.dispatch.reserve_share) - import_kw
        for unit in np.argsort(-wish, axis=0):
            lacks = (most_kw * running).sum(axis=0) < needed_kw
            running[unit, copy] |= may_run[unit, copy] & lacks
        least_kw, most_kw = least_kw * running, most_kw * running
        given_kw = least_kw + share * (most_kw - least_kw)
        total_kw = given_kw.sum(axis=0)
        missing_kw = total_kw.clip(load_kw[step] - import_kw, load_kw[step] + export_kw) - total_kw
        headroom_kw = np.where(missing_kw > 0, most_kw, least_kw) - given_kw
        whole_kw = headroom_kw.sum(axis=0)
        used = np.divide(missing_kw, whole_kw, out=np.zeros(len(copy)), where=whole_kw != 0)
        return Command((given_kw + headroom_kw * used.clip(max=1)).ravel(), running.ravel())

    return units.simulate(range(len(load_kw)), units.initial, command)
