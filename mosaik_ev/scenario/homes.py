"""Homes that keep a joint floor, under section 14a of the German Energy Industry Act."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.units import Units
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.grid.network import Network


@dataclass(frozen=True, eq=False)
class Homes:
    """The joint floors that hold in dimming windows. A home is a bus without its terminals."""

    is_dimmed: Bools  # per step
    floor_kw: Floats  # per home
    # For a plan that has put all devices on one bus: the home of each session and unit.
    of_session: Ints | None = None  # by `Sessions.number`
    of_unit: Ints | None = None


def joint_floor_kw(floor_kw: float, devices: Ints, large_kw: Floats | float = 0.0) -> Floats:
    """Return what homes with these numbers of devices under one energy manager keep in all.

    It is floor + (n - 1) g floor, where the coincidence factor g falls from 0.8 for two devices
    by 0.05 a device to 0.45. `large_kw`, the sum of the floors of a home's large heat pumps,
    replaces the first term if it is higher.
    """
    coincidence = np.maximum(0.8 - 0.05 * (devices - 2), 0.45)
    further_kw = (devices - 1).clip(0) * coincidence * floor_kw
    return np.asarray(np.maximum(floor_kw, large_kw) + further_kw)


def home_floors_kw(floor_kw: float, network: Network, sessions: Sessions, units: Units) -> Floats:
    """Return the joint floor of each bus. Its chargers are the most that are in use at once."""
    count, time_h = network.bus_count, np.r_[sessions.plugged_h, sessions.departure_h]
    bus, change = np.tile(network.whole_bus[sessions.bus], 2), np.repeat([1, -1], len(sessions))
    change *= np.tile(sessions.plugged_h < sessions.departure_h, 2)
    order, chargers = np.lexsort((change, time_h, bus)), np.zeros(count, dtype=np.int64)
    np.maximum.at(chargers, bus[order], change[order].cumsum())
    is_dimmable = np.isfinite(unit_kw := units.dimmed_kw(floor_kw))
    unit_bus, unit_kw = units.bus[is_dimmable], unit_kw[is_dimmable]
    large_kw = np.bincount(unit_bus, unit_kw * (unit_kw > floor_kw), count).astype(float)
    return joint_floor_kw(floor_kw, chargers + np.bincount(unit_bus, minlength=count), large_kw)
