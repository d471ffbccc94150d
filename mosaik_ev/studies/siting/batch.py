"""Many plans' operation at once, outside mosaik, with the simulators' own device and grid code.

The vehicles follow rules, so one run gives their power under every plan. Powers per bus are
complex, in kVA, and consumption is positive.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mosaik_ev import world
from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.renewables import Renewables
from mosaik_ev.devices.storage import Storage
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.limits import distance_from_limits
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.scenario.fast_paths import unlisted
from mosaik_ev.studies.siting.batch_islands import IslandTrials
from mosaik_ev.studies.siting.batch_storage import BatchStorage
from mosaik_ev.studies.siting.catalogue import Catalogue, Layout
from mosaik_ev.studies.siting.scores import Operation, discharge_revenue


def obstacle(catalogue: Catalogue) -> str:
    """Why plans must be scored one by one in mosaik; empty if batches can do it."""
    scenario = catalogue.scenario
    reasons = {
        "the strategy plans around what is built": not catalogue.vehicles_follow_rules,
        "local controls act on the voltage": catalogue.with_one_of_each().has_local_controls,
        "a station's power follows the voltage": scenario.manages_currents,
        "the scenario is off grid": scenario.off_grid,
        **{
            f"the scenario has [[{kind.key}]]": not isinstance(kind, Storage | Renewables)
            for kind, _ in scenario.units.present
        },
        "the scenario asks for reserve": scenario.dispatch.reserve_share,
        "dimming follows the network": scenario.dimming and scenario.dimming.on_violation,
        "homes share a floor": scenario.homes,
        "a fleet can form the grid": any(terms.forms_grid for terms in scenario.fleets),
        "chargers have a minimum power": scenario.fleet.sessions.min_power_kw.any(),
        "an island lasts more than one step": catalogue.island_steps > 1,
        "the network falls into several islands": (
            find_zones(scenario.network, Topology(connected=False)).max() > 1
        ),
    }
    named = next((reason for reason, applies in reasons.items() if applies), "")
    return named or unlisted(catalogue.with_one_of_each()) or ""


class Batch:
    def __init__(self, catalogue: Catalogue) -> None:
        unbuilt = world.run(catalogue.scenario, recheck=False)
        recording = unbuilt.recording
        assert recording is not None
        self._scenario, self._catalogue = recording.scenario, catalogue
        self._one_of_each = catalogue.with_one_of_each().units
        self._wear, self._revenue = unbuilt.summary["cost_wear"], discharge_revenue(recording)
        self._trials = IslandTrials(recording)
        scenario = self._scenario
        self._net_load_kw = scenario.base_net_load_kw + scenario.fleet.total_kw(
            recording.vehicle_kw
        )

    def operate(self, layouts: Sequence[Layout]) -> Operation:
        scenario, trials = self._scenario, self._trials
        clock, prices = scenario.clock, scenario.prices
        new_renewables, energy_kwh = self._renewables(layouts)
        deficit_kw = self._net_load_kw + new_renewables.real.sum(axis=2)
        rows = self._catalogue.rows(Storage.key)
        types, repeats = self._one_of_each.of(Storage), clock.cyclic and scenario.dispatch.run_in
        storage = BatchStorage.simulated(types, rows, layouts, deficit_kw, repeats)
        history = storage.history
        passed_kwh = np.abs(history.power_kw).sum(axis=0) * clock.step_hours
        for candidate in rows:
            energy_kwh[:, candidate] += storage.per_plan(
                passed_kwh * (storage.candidate == candidate)
            )

        power = (
            trials.connected
            + new_renewables
            + storage.at_buses(history.power_kw, scenario.network.bus_count)
        )
        step = np.tile(np.arange(clock.steps), len(layouts))
        points = trials.points(power.reshape(len(step), -1), step)
        if scenario.slack_vm_pu is not None:
            points = replace(points, slack_vm_pu=scenario.slack_vm_pu[step])
        flows = power_flow_for(scenario.network).solve(points, fallback=False)
        import_kw = flows.exchange_kw[:, 0].reshape(len(layouts), -1)
        import_kw = np.where(np.isnan(import_kw), power.real.sum(axis=2), import_kw)
        cost = storage.per_plan(history.cost.sum(axis=0)) + self._wear
        cost += [prices.cost(kw, clock.step_hours) for kw in import_kw]

        islands, overloaded = trials.tried(new_renewables, storage)
        broken = distance_from_limits(flows, scenario.limits).reshape(import_kw.shape) + overloaded
        return Operation(
            cost_total=cost,
            discharge_revenue=np.full(len(layouts), self._revenue),
            stored_change_kwh=storage.per_plan(history.stored_change_kwh),
            energy_kwh=energy_kwh,
            exchange_variance_kw2=import_kw.var(axis=1),
            violation=broken.sum(axis=1),
            islands=islands,
        )

    def _renewables(self, layouts: Sequence[Layout]) -> tuple[Phasors, Floats]:
        """Return the new renewables' power as plans by steps by buses, and energy by candidate."""
        scenario = self._scenario
        units = np.zeros(
            (len(layouts), len(self._catalogue.candidates), scenario.network.bus_count)
        )
        for row, layout in enumerate(layouts):
            for candidate, bus, count in layout:
                units[row, candidate, bus] = count
        output = np.zeros((scenario.clock.steps, len(self._catalogue.candidates)), dtype=complex)
        renewables = self._one_of_each.of(Renewables)
        for candidate, row in self._catalogue.rows(Renewables.key).items():
            output[:, candidate] = renewables.available_kw[:, row] * (
                1 + 1j * renewables.kvar_per_kw[row]
            )
        energy_kwh = units.sum(axis=2) * output.real.sum(axis=0) * scenario.clock.step_hours
        return np.asarray(-output @ units, dtype=complex), energy_kwh
