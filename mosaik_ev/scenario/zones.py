"""Which buses hang together in a step, and which unit forms each island's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True)
class Former:
    """The unit that holds an island's voltage, and gives whatever the others leave open."""

    zone: int
    kind: Literal["generator", "store", "fleet"]
    index: int  # in the scenario's generators, stores or fleets
    bus: int


@dataclass(frozen=True, eq=False)
class Layout:
    topology: Topology  # ready for a power flow
    zone: Ints  # per bus: 0 on the main grid, 1 and up in islands, -1 never connected
    formers: tuple[Former, ...]

    @property
    def live(self) -> Bools:
        return np.isin(self.zone, [0, *(former.zone for former in self.formers)])


def topology_at(scenario: Scenario, step: int) -> Topology:
    """What the outages have opened in this step."""
    active = [outage for outage in scenario.outages if step in outage.steps]
    return Topology(
        opened=frozenset().union(*(outage.opened for outage in active)),
        connected=not scenario.off_grid and all(outage.opened for outage in active),
    )


def lay_out(
    scenario: Scenario,
    topology: Topology,
    running: Sequence[bool],
    able_stores: Sequence[bool],
    able_stays: Ints,
) -> Layout:
    """Give each island its forming unit: the largest running generator, else the largest store,
    else a vehicle of a fleet that is declared able to. An island with none of these is dark.

    `running` has a flag per generator and `able_stores` one per store. `able_stays` are the rows
    of the vehicles that are plugged in and have energy to give.
    """
    zone = find_zones(scenario.network, topology)
    units = [(i, unit) for i, unit in enumerate(scenario.generators) if running[i]]
    stores = [(i, store) for i, store in enumerate(scenario.stores) if able_stores[i]]
    candidates = [
        *(
            (Former(int(zone[unit.bus]), "generator", i, unit.bus), unit.vm_pu)
            for i, unit in sorted(units, key=lambda u: (not u[1].is_slack, -u[1].max_kw))
            if unit.forms_grid
        ),
        *(
            (Former(int(zone[store.bus]), "store", i, store.bus), 1.0)
            for i, store in sorted(stores, key=lambda s: -s[1].max_discharge_kw)
            if store.forms_grid
        ),
    ]
    if any(terms.forms_grid for terms in scenario.fleets):
        stays = scenario.fleet.stays
        places = set(
            zip(stays.fleet[able_stays].tolist(), stays.bus[able_stays].tolist(), strict=True)
        )
        candidates += [
            (Former(int(zone[bus]), "fleet", fleet, bus), 1.0)
            for fleet, bus in sorted(places)
            if scenario.fleets[fleet].forms_grid
        ]
    chosen = {former.zone: (former, vm_pu) for former, vm_pu in reversed(candidates)}
    islands = [chosen[number] for number in sorted(chosen) if number > 0]
    idle_gens = frozenset(
        unit.network_gen
        for unit, on in zip(scenario.generators, running, strict=True)
        if unit.network_gen is not None and not on
    )
    forming = tuple((former.bus, vm_pu) for former, vm_pu in islands)
    formed = replace(topology, idle_gens=idle_gens, forming=forming)
    return Layout(formed, zone, tuple(former for former, _ in islands))
