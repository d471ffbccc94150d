"""One plan's operation in mosaik, under any strategy and with any devices."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.results import Results
from mosaik_ev.studies.cases import distance_from_passing
from mosaik_ev.studies.outage_trials import outage_from
from mosaik_ev.studies.siting.catalogue import Catalogue, Layout
from mosaik_ev.studies.siting.scores import Islands, Operation, discharge_revenue

_DRIVERS = ("unmet_energy", "stranded")
_ISLAND_FIGURES = (
    "lost_load",
    "lost_critical",
    "support_storage",
    "support_ev_delay",
    "support_ev_discharge",
)


def operation_of(catalogue: Catalogue, layout: Layout, results: Results) -> Operation:
    """`results` are those of the scenario with this plan built."""
    recording, summary = results.recording, results.summary
    assert recording is not None
    scenario, hours = recording.scenario, recording.scenario.clock.step_hours
    names = [unit.name for unit in scenario.renewables] + [unit.name for unit in scenario.stores]
    passed_kwh = np.abs(np.hstack([recording.renewable_kw, recording.store_kw])).sum(0) * hours
    energy_kwh = np.zeros((1, len(catalogue.candidates)))
    for site in layout:
        energy_kwh[0, site[0]] += passed_kwh[names.index(catalogue.device_name(site))]
    began_kwh = sum(store.initial.energy_kwh for store in scenario.stores)
    # Off grid, lost load is an objective. Under rules, no plan changes what the drivers get.
    excused: tuple[str, ...] = ("lost_load",) if scenario.off_grid else ()
    excused += _DRIVERS if catalogue.vehicles_follow_rules else ()
    return Operation(
        cost_total=np.array([summary["cost_total"]]),
        discharge_revenue=np.array([discharge_revenue(recording)]),
        stored_change_kwh=np.array([recording.store_kwh[-1].sum() - began_kwh]),
        energy_kwh=energy_kwh,
        exchange_variance_kw2=np.array([summary["exchange_variance_kw2"]]),
        violation=np.array([distance_from_passing(results, excused)]),
        islands=Islands(*_islands(catalogue, results)[:, None]),
    )


def _islands(catalogue: Catalogue, results: Results) -> Floats:
    """The fields of `Islands`, by steps."""
    recording = results.recording
    assert recording is not None
    scenario = recording.scenario
    if scenario.off_grid:  # it is an island throughout, whose payments are in its cost
        powers = results.table("steps")[[f"{name}_kw" for name in _ISLAND_FIGURES]]
        return np.vstack([powers.T, np.zeros(scenario.clock.steps)])
    rows = []
    for step in range(scenario.clock.steps):
        island = outage_from(recording, step, catalogue.island_steps)
        powers_kw = [island[f"{name}_kwh"] / island["hours"] for name in _ISLAND_FIGURES]
        rows.append([*powers_kw, island["cost_island_payments"]])
    return np.array(rows).T
