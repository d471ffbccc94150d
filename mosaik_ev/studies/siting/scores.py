"""From how plans operate to what they cost, as in Zhang, Li, Du and Ouyang (2017), eq. 26-35."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.results.costs import owners_price
from mosaik_ev.results.recording import Recording
from mosaik_ev.studies.siting.catalogue import YEAR_HOURS, Catalogue, Layout

OBJECTIVES = ["cost", "worst_lost_load_share", "exchange_variance_kw2"]


@dataclass(frozen=True, eq=False)
class Islands:
    """Plans by starting steps: the mean powers of an island that begins there."""

    lost_load_kw: Floats
    lost_critical_kw: Floats
    support_storage_kw: Floats
    support_ev_delay_kw: Floats
    support_ev_discharge_kw: Floats
    cost_island_payments: Floats  # to the vehicles' owners, for the whole island


@dataclass(frozen=True, eq=False)
class Operation:
    """A value per plan, from the batch or from mosaik."""

    cost_total: Floats
    discharge_revenue: Floats
    stored_change_kwh: Floats  # of the storage units
    energy_kwh: Floats  # plans by candidates: generated, or charged plus discharged
    exchange_variance_kw2: Floats
    violation: Floats  # 0 where every limit holds
    islands: Islands


def score(catalogue: Catalogue, layouts: Sequence[Layout], run: Operation) -> dict[str, Floats]:
    """The columns of a table of plans."""
    scenario, settings = catalogue.scenario, catalogue.settings
    units = np.zeros((len(layouts), len(catalogue.candidates)))
    for row, layout in enumerate(layouts):
        for candidate, _, count in layout:
            units[row, candidate] += count
    investment, installation = catalogue.capital_per_unit()
    island_count = settings.islands_per_day * scenario.clock.hours / 24
    stored_value = scenario.stored_value(run.stored_change_kwh)
    parts = {
        "cost_investment": units @ investment,
        "cost_installation": units @ installation,
        "cost_maintenance": run.energy_kwh @ [c.maintenance_per_kwh for c in catalogue.candidates],
        "cost_operation": run.cost_total,
        "cost_stored_energy": 0.0 - stored_value * settings.value_stored_energy,
        "cost_discharge_payment": run.discharge_revenue * settings.pay_for_discharge,
        "cost_island_support": island_count * run.islands.cost_island_payments.mean(axis=1),
    }
    cost = np.sum(list(parts.values()), axis=0)
    lost_share = run.islands.lost_load_kw.max(axis=1) / catalogue.rated_kw
    return {
        "cost": cost,
        "worst_lost_load_share": lost_share,
        "exchange_variance_kw2": run.exchange_variance_kw2,
        "violation": run.violation,
        "annual_cost": cost * YEAR_HOURS / scenario.clock.hours,
        **parts,
        "lpsp": lost_share,  # its released name, which in a run is a share of energy
    }


def discharge_revenue(recording: Recording) -> float:
    """What the owners are paid for discharging: their export price, and the guide price."""
    paid = owners_price(recording) @ (-recording.vehicle_kw).clip(0)
    return float(paid) * recording.scenario.clock.step_hours
