"""Money and emissions, from what was recorded."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.caveats import may_emit
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.results.vehicles import per_session
from mosaik_ev.scenario.vehicle_costs import wear_cost

_NO_IMPORT_KW = 1e-6  # a solver's rounding, which must not make the emissions unknown


@dataclass(frozen=True, eq=False)
class Costs:
    bought: Floats  # per step, like all fields up to `units`
    sold: Floats
    wear: Floats
    island_payments: Floats
    grid_kg: Floats  # NaN where something emits whose factor is unknown
    units_kg: Floats
    units: Floats
    billed_peaks_kw: Floats  # per billing period
    demand_charges: Floats
    bill: Floats  # per session, at its owner's tariff
    units_bill: float  # of the units that belong to customers

    @property
    def per_step(self) -> Floats:
        """The cost of each step, without the demand charge."""
        return np.asarray(self.bought - self.sold + self.wear + self.island_payments + self.units)

    @property
    def total(self) -> float:
        return float(self.per_step.sum() + self.demand_charges.sum())


def count_costs(recording: Recording, units: UnitHistory) -> Costs:
    scenario, import_kw = recording.scenario, recording.import_kw
    prices, hours = scenario.prices, scenario.clock.step_hours
    billed_peaks_kw = prices.demand.billed_peaks_kw(import_kw)
    return Costs(
        bought=prices.bought_per_hour(import_kw) * hours,
        sold=prices.sold_per_hour(import_kw) * hours,
        wear=scenario.fleet.total_kw(slots_wear(recording)),
        island_payments=recording.island_payments,
        grid_kg=np.where(
            import_kw > _NO_IMPORT_KW, prices.emission_kg_per_kwh * import_kw * hours, 0.0
        ),
        units_kg=units.table(lambda own: own.kind.emitted_kg(own.after)).sum(axis=1)
        + _own_generation_kg(recording),
        units=units.cost.sum(axis=1),
        billed_peaks_kw=billed_peaks_kw,
        demand_charges=prices.demand.charges(billed_peaks_kw),
        bill=per_session(scenario.fleet, owners_price(recording) * recording.vehicle_kw) * hours,
        units_bill=float((scenario.customer_price + _surcharge(recording)) @ units.customers_kw)
        * hours,
    )


def _own_generation_kg(recording: Recording) -> Floats:
    """Per step, NaN if a generator of the network itself runs that may burn fuel, and else 0."""
    own, feed_in = recording.scenario.network.own, recording.scenario.feed_in
    # An asymmetric element has a row for each of its phases, so the rows are found by name.
    emits = pd.Index(feed_in.name).isin(own.names_or_labels[may_emit(own)])
    columns = np.unique(feed_in.p_column[emits])
    return np.where(feed_in.factors[:, columns].any(axis=1), np.nan, 0.0)


def slots_wear(recording: Recording) -> Floats:
    """Per slot, the cost of its vehicle's wear."""
    scenario, power_kw = recording.scenario, recording.vehicle_kw
    slots = scenario.fleet.slots

    def of(block: slice) -> Floats:
        session, slot = slots.session[block], np.arange(*block.indices(len(slots)))
        change_kw = (power_kw[block] - power_kw[slot - 1]) * (slot > slots.first[session])
        return wear_cost(scenario, session, power_kw[block], change_kw)

    return slots.in_blocks(of)


def _surcharge(recording: Recording) -> Floats | float:
    """Per step, what a price that follows the load adds to every owner's tariff."""
    scenario = recording.scenario
    if scenario.guide_price is None:
        return 0.0
    flexible_kw = scenario.fleet.total_kw(recording.vehicle_kw)
    flexible_kw = flexible_kw + UnitHistory.of(recording).customers_kw
    return scenario.guide_price.per_kwh(scenario.loads.total_kw + recording.foreign_kw, flexible_kw)


def owners_price(recording: Recording) -> Floats:
    """Per slot, what its owner pays for a kWh charged, or is paid for one discharged."""
    scenario, power_kw = recording.scenario, recording.vehicle_kw
    fleet, slots = scenario.fleet, scenario.fleet.slots
    if not len(slots):
        return np.zeros(0)
    prices = np.array([[t.tariff.export_price, t.tariff.import_price] for t in scenario.fleets])
    if scenario.guide_price is not None:
        prices = prices + _surcharge(recording)
    charging = (power_kw > 0).astype(np.int8)
    return np.asarray(prices[fleet.sessions.fleet[slots.session], charging, slots.step])
