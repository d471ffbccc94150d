"""Many schedules on one bus at once, outside mosaik, with the simulators' own device code.

Each schedule gets a copy of the devices, and all copies are stepped as one fleet and one set of
units. Tables are schedules by steps.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.grid.flows import OperatingPoints
from mosaik_ev.grid.limits import distance_from_limits
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.results.costs import owners_price, slots_wear
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.results.vehicles import satisfaction
from mosaik_ev.scenario.fast_paths import unlisted
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.schedule_genome import copies_of, of_units, of_vehicles, schedules_of

_ROUNDING_KW = 1e-6


def can_batch(scenario: Scenario) -> bool:
    """Whether the devices follow a schedule without a dispatcher, and meet only in their sum."""
    units = scenario.units
    # Off grid, a run may curtail renewables and shed load.
    supplies_itself = units.is_switched.all() and not scenario.feed_in.total_kw.any()
    other_units = replace(scenario, units=units.select(~units.is_switched))
    return (
        scenario.network.is_single_bus
        and (supplies_itself or not scenario.off_grid)
        and not (scenario.outages or scenario.stations or scenario.dimming or scenario.clock.cyclic)
        and not (scenario.guide_price or scenario.dispatch.reserve_share or units.is_load.any())
        and not np.isfinite(scenario.limits.max_current_a)
        and not unlisted(other_units)
    )


class ScheduleBatch:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._copies = scenario, {1: scenario}
        self._uncontrolled_kw = scenario.fleet.total_kw(uncontrolled(scenario.fleet).power_kw)

    def figures(self, genomes: Floats) -> dict[str, Floats]:
        """Return a value per genome of each objective's figure, and of what a schedule must keep.

        `violation` is the distance from the connection's limits, and `end_energy_short` how far the
        units end below their initial energy, as shares of it.
        """
        scenario, count = self._scenario, len(genomes)
        prices, hours = scenario.prices, scenario.clock.step_hours
        if count not in self._copies:
            self._copies[count] = copies_of(scenario, count)
        copies = self._copies[count]
        schedule, recording = schedules_of(scenario, copies, genomes), Recording(copies, "")
        recording.vehicle_kw, recording.steps_done = schedule.vehicle_kw, copies.clock.steps
        units, commands = copies.units, schedule.commands
        history = UnitHistory.simulated(units, copies.clock.steps, lambda step, _: commands[step])
        vehicle_kw = of_vehicles(scenario, recording.vehicle_kw, count)
        consumed_kw = history.power_kw * units.sign
        load_kw = scenario.base_net_load_kw + vehicle_kw
        load_kw += of_units(consumed_kw * units.shifts_load, count)
        import_kw = load_kw + of_units(consumed_kw * units.is_switched, count)
        import_kw[np.abs(import_kw) < _ROUNDING_KW] = 0
        points = OperatingPoints(import_kw.reshape(-1, 1), np.zeros((import_kw.size, 1)))
        broken = distance_from_limits(
            power_flow_for(scenario.network).solve(points), scenario.limits
        )

        cost = of_units(history.cost, count) + of_vehicles(scenario, slots_wear(recording), count)
        bill = of_vehicles(scenario, owners_price(recording) * recording.vehicle_kw * hours, count)
        emitted_kg = of_units(history.table(lambda own: own.kind.emitted_kg(own.after)), count)
        emitted_kg += np.where(import_kw > 0, prices.emission_kg_per_kwh * import_kw * hours, 0.0)
        short = (-history.stored_change_kwh).clip(0) / units.stored_kwh(units.initial).clip(1.0)
        satisfied = satisfaction(scenario.fleet, vehicle_kw, self._uncontrolled_kw)
        return {
            "cost_total": cost.sum(axis=1) + [prices.cost(kw, hours) for kw in import_kw],
            "owners_bill": bill.sum(axis=1),
            "emissions_kg": emitted_kg.sum(axis=1),
            "peak_import_kw": import_kw.max(axis=1).clip(0),
            "peak_load_kw": load_kw.max(axis=1),
            "load_range_kw": np.ptp(load_kw, axis=1),
            "load_variance_kw2": load_kw.var(axis=1),
            "exchange_variance_kw2": import_kw.var(axis=1),
            "satisfaction_min": satisfied.min(axis=1),
            "end_energy_short": of_units(short[None], count)[:, 0],
            "violation": broken.reshape(count, -1).sum(axis=1),
        }
