"""A switched network as matrices, in per unit.

Nodes are pandapower's: fused buses share one, and open line ends and star points have their own.
They are numbered to reduce fill-in during factorisation, with the slack nodes last.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.topology import MAIN_GRID

# pandapower itself solves a network that has any other element in service.
_ELEMENTS = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "shunt", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "load", "motor", "storage", "asymmetric_load", "asymmetric_sgen"),
    *("controller", "protection"),  # controllers act around the power flow, and protection never
    *("bus_dc", "line_dc", "source_dc", "load_dc"),  # they act only through a converter
)


@dataclass(frozen=True, eq=False)
class Circuit:
    base_kw: float
    admittance: Any  # sparse [nodes, nodes]
    node: Ints  # per bus, -1 where de-energised
    start: Phasors  # per node: the setpoint where it has one, else a first guess
    slack_zone: Ints  # for each of the last nodes
    controlled: Ints  # nodes whose voltage magnitude a gen holds
    min_q: Floats  # what the gens of each controlled node can feed in
    max_q: Floats
    fixed_load: Floats  # per node: the ends of DC lines
    # Sparse [ends x branches, nodes]. A branch's loading is the largest |ends @ V| of its ends.
    ends: Any
    end_count: int
    unmeasured: Floats  # per branch: NaN if de-energised or unrated, a dcline's loading, or 0
    line_ka_per_percent: Floats

    @property
    def node_count(self) -> int:
        return len(self.start)

    @property
    def free_count(self) -> int:
        return len(self.start) - len(self.slack_zone)

    @cached_property
    def slack_admittance(self) -> Phasors:
        """The slacks' rows of the admittance matrix, as a dense array."""
        return np.asarray(self.admittance[self.free_count :].toarray())

    def set_grid_voltage(self, slack: Phasors, vm_pu: Floats | None) -> None:
        """Scale the main grid's voltages in `slack`, [points, slacks], to each point's `vm_pu`."""
        if vm_pu is not None:
            slack *= np.where(self.slack_zone == MAIN_GRID, vm_pu[:, None] / np.abs(slack), 1.0)


def bare_circuit(network: Network, zone_of_bus: int | None, vm_pu: float) -> Circuit:
    """Return the single bus as the slack of its zone, or with no zone a de-energised network."""
    nodes = 0 if zone_of_bus is None else 1
    buses, branches = network.bus_count, network.branch_count
    lines = 0 if network.is_single_bus else len(network.net.line)
    return Circuit(
        base_kw=1.0,
        admittance=sparse.csr_array((nodes, nodes), dtype=complex),
        node=np.full(buses, nodes - 1, dtype=np.int64),
        start=np.full(nodes, vm_pu, dtype=complex),
        slack_zone=np.full(nodes, zone_of_bus or 0, dtype=np.int64),
        controlled=np.empty(0, dtype=np.int64),
        min_q=np.empty(0),
        max_q=np.empty(0),
        fixed_load=np.zeros(nodes),
        ends=sparse.csr_array((branches, nodes), dtype=complex),
        end_count=1,
        unmeasured=np.full(branches, np.nan),
        line_ka_per_percent=np.full(lines, np.nan),
    )


def beyond_circuit(net: Any) -> str:
    """What only pandapower can solve in this net; empty if there is nothing."""
    for table, rows in net.items():
        is_other = table not in _ELEMENTS and "in_service" in getattr(rows, "columns", ())
        if is_other and rows.in_service.any():
            return f"the network has an element of type {table}"
    if net.user_pf_options.get("trafo_loading", "current") != "current":
        return "the network rates its transformers by power"
    return ""
