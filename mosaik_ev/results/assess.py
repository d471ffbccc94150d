"""From what the simulators recorded to tables. No figure comes from an optimiser's variables."""

from functools import partial

from mosaik_ev.results import controllers, element_tables, island_tables, step_tables
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.files import as_json
from mosaik_ev.results.network import recheck_network
from mosaik_ev.results.provenance import describe_inputs
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.run_tables import RunTables
from mosaik_ev.results.summary import summarise
from mosaik_ev.scenario.input_files import input_files

_TABLES = (
    step_tables.steps,
    element_tables.sessions,
    step_tables.schedule,
    step_tables.devices,
    element_tables.units,
    step_tables.violations,
    element_tables.buses,
    element_tables.branches,
    step_tables.bus_vm_pu,
    step_tables.branch_loading_percent,
    step_tables.marginal_prices,
    step_tables.binding_limits,
    island_tables.lost_load,
    island_tables.islands,
    element_tables.stations,
    element_tables.customers,
    step_tables.phases,
    step_tables.foreign_loads,
    controllers.controllers,
    controllers.tap_positions,
    element_tables.transformers,
    element_tables.voltage_quality,
    step_tables.bus_phase_vm_pu,
    step_tables.bus_unbalance_percent,
    step_tables.branch_phase_loading_percent,
)


def assess(recording: Recording, recheck: bool = True, unbalanced: bool = False) -> RunTables:
    """Return the summary and the tables of a recorded run.

    `recheck` solves the worst steps and a sample again with `pandapower.runpp`, and every step
    if that disagrees. `unbalanced` solves a symmetric run again, per phase.
    """
    if unbalanced:
        recording.solve_per_phase()
    assessed, scenario = Assessment.of(recording), recording.scenario
    recheck &= recording.solved_by != "pandapower" and not scenario.network.is_single_bus
    rechecked = recheck_network(recording, assessed.network) if recheck else recording.overruled_by
    if rechecked is not None and rechecked.significant and recording.solved_by == "ours":
        recording.solve_again(rechecked)
        assessed = Assessment.of(recording)
    tables = {table.__name__: partial(table, assessed) for table in _TABLES}
    summary = as_json(summarise(assessed, rechecked) | {"tables": list(tables)})
    read = input_files(scenario.source, recording.strategy, list(recording.extra_files))
    return RunTables(summary, as_json(describe_inputs(scenario)), tables, recording, read)
