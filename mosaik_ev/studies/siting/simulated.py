"""One plan's operation in mosaik, under any strategy and with any devices."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.registry import SERVICES
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.run_results import Results
from mosaik_ev.studies.cases import distance_from_passing
from mosaik_ev.studies.outage_trials import Trials
from mosaik_ev.studies.siting.catalogue import Catalogue, Layout
from mosaik_ev.studies.siting.scores import Islands, Operation, discharge_revenue

_DRIVERS = ("unmet_energy", "stranded")
_LOST = ("lost_load", *(f"unmet_{service}" for service in SERVICES))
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
    history, names = UnitHistory.of(recording), list(scenario.units.name)
    passed_kwh = np.abs(history.power_kw).sum(axis=0) * hours
    energy_kwh = np.zeros((1, len(catalogue.candidates)))
    for site in layout:
        energy_kwh[0, site[0]] += passed_kwh[names.index(catalogue.device_name(site))]
    # Off grid, lost load is an objective. Under rules, no plan changes what the drivers get.
    excused: tuple[str, ...] = _LOST if scenario.off_grid else ()
    excused += _DRIVERS if catalogue.vehicles_follow_rules else ()
    return Operation(
        cost_total=np.array([summary["cost_total"]]),
        discharge_revenue=np.array([discharge_revenue(recording)]),
        stored_change_kwh=np.array([history.stored_change_kwh.sum()]),
        energy_kwh=energy_kwh,
        exchange_variance_kw2=np.array([summary["exchange_variance_kw2"]]),
        violation=np.array([distance_from_passing(results, excused)]),
        islands=Islands(*_islands(catalogue, layout, results)[:, None]),
    )


def _islands(catalogue: Catalogue, layout: Layout, results: Results) -> Floats:
    """The fields of `Islands`, by steps."""
    recording = results.recording
    assert recording is not None
    scenario = recording.scenario
    if scenario.off_grid:  # it is an island throughout, whose payments are in its cost
        powers = results.table("steps")[[f"{name}_kw" for name in _ISLAND_FIGURES]]
        withheld_kw = UnitHistory.of(recording).table(lambda own: own.kind.withheld_kw(own.after))
        withheld_kw = withheld_kw.sum(axis=1) + recording.shed_charging_kw
        powers = powers.assign(lost_load_kw=powers["lost_load_kw"] + withheld_kw)
        return np.vstack([powers.T, np.zeros(scenario.clock.steps)])
    rows, trials = [], Trials(catalogue.built(layout))
    for step in range(scenario.clock.steps):
        trials.go_to(step)
        island = trials.outage(catalogue.island_steps)
        island["lost_load_kwh"] += island["withheld_kwh"]
        powers_kw = [island[f"{name}_kwh"] / island["hours"] for name in _ISLAND_FIGURES]
        rows.append([*powers_kw, island["cost_island_payments"]])
    return np.array(rows).T
