"""The check of the whole network during an outage, against its emergency limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.limits import FAILS_AS, Limits, LimitTable, limit_table
from mosaik_ev.grid.network import Network
from mosaik_ev.plant.plant import Outcome

NETWORK_FAILURES = ("voltage", "loading", "unbalance", "exchange", "not_converged")


@dataclass(frozen=True, eq=False)
class NetworkCheck:
    """The worst of some steps."""

    table: LimitTable
    excess: Floats  # per limit, -inf where nothing was measured
    unsolved_steps: int
    overloads_forming_unit: bool
    figures: dict[str, Any]  # columns of trials.csv

    @classmethod
    def of(cls, network: Network, limits: Limits, outcomes: Sequence[Outcome]) -> "NetworkCheck":
        table = limit_table(limits, network.branch_count)
        measured = [outcome.measurement for outcome in outcomes if outcome.measurement.converged]
        excess = np.full(len(table), -np.inf)
        vm_pu, loading = [np.full(1, np.nan)], np.full(network.branch_count, np.nan)
        for one in measured:
            excess = np.maximum(excess, table.excess(one))
            loading = np.fmax(loading, one.loading_percent)
            vm_pu += [(one.phases or one).vm_pu] * (not network.is_single_bus)
        busiest = None if np.isnan(loading).all() else int(np.nanargmax(loading))
        figures = {
            "vm_min_pu": np.fmin.reduce(np.concatenate(vm_pu)),
            "vm_max_pu": np.fmax.reduce(np.concatenate(vm_pu)),
            "max_loading_percent": np.nan if busiest is None else loading[busiest],
            "max_loading_element": "" if busiest is None else network.branch_labels[busiest],
        }
        overloads = any(o.devices.vehicles.overloads + o.devices.units.overloads for o in outcomes)
        return cls(table, excess, len(outcomes) - len(measured), overloads, figures)

    @property
    def failures(self) -> list[str]:
        """The failures of the network, by their names in a run's summary."""
        rows = np.flatnonzero(self.excess > self.table.tolerance)
        found = {self.table.kinds[kind].measure.name for kind in set(self.table.kind[rows])}
        found = {FAILS_AS.get(name, name) for name in found}
        found |= {"loading"} if self.overloads_forming_unit else set()
        found |= {"not_converged"} if self.unsolved_steps else set()
        return [failure for failure in NETWORK_FAILURES if failure in found]

    def is_no_worse_than(self, other: "NetworkCheck") -> bool:
        """Whether it keeps every limit, or breaks it by no more than `other` does."""
        return bool(
            not self.unsolved_steps
            and self.overloads_forming_unit <= other.overloads_forming_unit
            and (self.excess <= other.excess.clip(min=0) + self.table.tolerance).all()
        )
