"""The power that dimmed devices keep, under section 14a of the German Energy Industry Act."""

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.scenario.model import Dimming, Scenario

_NOISE_KW = 1e-6


def joint_floor_kw(floor_kw: float, devices: Ints, large_kw: Floats | float = 0.0) -> Floats:
    """Return what homes with these numbers of devices under one energy manager keep in all.

    It is floor + (n - 1) g floor, where the coincidence factor g falls from 0.8 for two devices
    by 0.05 a device to 0.45. `large_kw`, the sum of the floors of a home's large heat pumps,
    replaces the first term if it is higher.
    """
    coincidence = np.maximum(0.8 - 0.05 * (devices - 2), 0.45)
    further_kw = (devices - 1).clip(0) * coincidence * floor_kw
    return np.asarray(np.maximum(floor_kw, large_kw) + further_kw)


class Floors:
    """Gives the cap that each device would have if it were dimmed."""

    def __init__(self, dimming: Dimming, scenario: Scenario) -> None:
        self._floor_kw, self._scenario = dimming.floor_kw, scenario
        self._unit_kw = scenario.units.dimmed_kw(dimming.floor_kw)
        self._home_kw = self._homes_kw() if dimming.joint_floor else None

    def caps_kw(self, now: StepContext, setpoints: Setpoints) -> Floats:
        """Return the caps of the step's vehicles and then all units, as means over the step.

        A cap is infinite if it would change nothing, and in an island, which sheds load instead.
        """
        fleet, units = self._scenario.fleet, self._scenario.units
        network = self._scenario.network
        bus = network.whole_bus[np.r_[fleet.sessions.bus[now.session], units.bus]]
        share = np.r_[fleet.slots.share[now.slot], np.ones(len(units))]
        connected, islanded = now.zone == MAIN_GRID, now.zone > MAIN_GRID
        done = units.deliver(now.step, now.state.units, setpoints.units, connected, islanded)
        cap_kw = np.r_[np.full(len(now.session), self._floor_kw), self._unit_kw]
        vehicle_kw = setpoints.vehicle_kw
        if self._home_kw is not None:
            _, devices = now.plant.deliver(now.state, setpoints)
            vehicle_kw = devices.vehicles.delivery.power_kw
            power_kw = np.r_[vehicle_kw, units.sign * done.power_kw]
            own_kw = np.bincount(bus, (-power_kw).clip(0), len(now.zone))
            fed_kw = np.bincount(network.whole_bus, devices.profiles.feed_in_kw)
            home_kw = (
                self._home_kw + own_kw + np.pad(fed_kw, (0, len(own_kw) - len(fed_kw))).clip(0)
            )
            wanted_kw = power_kw.clip(0) / share.clip(1e-12) * np.isfinite(cap_kw)
            # Heat comes before drivers' energy, as in the order of shortage, and storage last.
            rank = np.r_[np.ones(len(now.session)), np.where(units.is_load, 0, 2)]
            cap_kw = np.where(np.isfinite(cap_kw), _shared(home_kw, bus, wanted_kw, rank), np.inf)
        cap_kw = cap_kw * share
        is_over = np.r_[vehicle_kw, units.sign * done.power_kw] > cap_kw + _NOISE_KW
        earlier_kw = np.r_[
            _or_infinite(setpoints.vehicle_cap_kw, len(now.session)),
            _or_infinite(setpoints.unit_cap_kw, len(units)),
        ]
        return np.where(
            is_over & connected[bus] & (earlier_kw > cap_kw + _NOISE_KW), cap_kw, np.inf
        )

    def _homes_kw(self) -> Floats:
        """Return the joint floor of each bus. Its chargers are the most that are in use at once."""
        scenario, floor_kw = self._scenario, self._floor_kw
        sessions, count = scenario.fleet.sessions, scenario.network.bus_count
        time_h = np.r_[sessions.plugged_h, sessions.departure_h]
        bus, change = (
            np.tile(scenario.network.whole_bus[sessions.bus], 2),
            np.repeat([1, -1], len(sessions)),
        )
        change *= np.tile(sessions.plugged_h < sessions.departure_h, 2)
        order, chargers = np.lexsort((change, time_h, bus)), np.zeros(count, dtype=np.int64)
        np.maximum.at(chargers, bus[order], change[order].cumsum())
        is_dimmable = np.isfinite(self._unit_kw)
        unit_bus, unit_kw = scenario.units.bus[is_dimmable], self._unit_kw[is_dimmable]
        large_kw = np.bincount(unit_bus, unit_kw * (unit_kw > floor_kw), count).astype(float)
        return joint_floor_kw(floor_kw, chargers + np.bincount(unit_bus, minlength=count), large_kw)


def _shared(home_kw: Floats, bus: Ints, wanted_kw: Floats, rank: Floats) -> Floats:
    """Share out each home's power by rising rank, and within a rank in proportion to the demand."""
    given_kw = np.zeros(len(bus))
    for own in rank == np.unique(rank)[:, None]:
        asked_kw = np.bincount(bus[own], wanted_kw[own], len(home_kw))
        served_kw = np.minimum(asked_kw, home_kw)
        given_kw[own] = wanted_kw[own] * (served_kw / asked_kw.clip(1e-12))[bus[own]]
        home_kw = home_kw - served_kw
    return given_kw


def _or_infinite(cap_kw: Floats | None, count: int) -> Floats:
    return np.full(count, np.inf) if cap_kw is None else cap_kw
