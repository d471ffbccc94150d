"""The power with which each kind of device supported the islands in one step."""

import numpy as np

from mosaik_ev.devices.registry import KINDS
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.plant import DeviceOutputs
from mosaik_ev.plant.zones import supply
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.vehicle_costs import island_payment

SUPPORT = (
    *(f"support_{kind.key}" for kind in KINDS if not kind.is_load),
    *("support_ev_delay", "support_ev_discharge"),
)
"""The kinds of support, as results name them before their unit."""


def island_support(
    scenario: Scenario, step: int, devices: DeviceOutputs, topology: Topology
) -> tuple[list[float], float]:
    """Return the kW of each kind of `SUPPORT`, and what the vehicles' owners are paid."""
    _, islanded = supply(scenario.network, topology)
    states, sessions, session = (
        devices.unit_states,
        scenario.fleet.sessions,
        scenario.fleet.sessions_at(step),
    )
    given_kw = [
        float((-kind.sign * states[kind.key].power_kw).clip(0) @ islanded[kind.bus])
        if len(kind)
        else 0.0
        for kind in scenario.units.kinds
        if not kind.is_load
    ]
    vehicles = devices.vehicles
    delayed_kw = np.zeros(len(session)) if vehicles.delayed_kw is None else vehicles.delayed_kw
    discharged_kw = (-vehicles.delivery.power_kw).clip(0) * islanded[sessions.bus[session]]
    paid = island_payment(scenario, session, delayed_kw, discharged_kw)
    return [*given_kw, float(delayed_kw.sum()), float(discharged_kw.sum())], paid
