"""The power that dimmed devices keep, under section 14a of the German Energy Industry Act."""

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.scenario.homes import home_floors_kw
from mosaik_ev.scenario.model import Dimming, Scenario

_NOISE_KW = 1e-6


class Floors:
    """Gives the cap that each device would have if it were dimmed."""

    def __init__(self, dimming: Dimming, scenario: Scenario) -> None:
        self._floor_kw, self._scenario = dimming.floor_kw, scenario
        self._unit_kw = scenario.units.dimmed_kw(dimming.floor_kw)
        devices = scenario.network, scenario.fleet.sessions, scenario.units
        self._home_kw = home_floors_kw(dimming.floor_kw, *devices) if dimming.joint_floor else None

    def caps_kw(self, now: StepContext, setpoints: Setpoints) -> Floats:
        """Return the caps of the step's vehicles and then all units, as means over the step.

        A cap is infinite if it would change nothing, and in an island, which sheds load instead.
        """
        fleet, units = self._scenario.fleet, self._scenario.units
        network, bus = self._scenario.network, self._homes(now)
        share = np.r_[fleet.slots.share[now.slot], np.ones(len(units))]
        connected, islanded = now.zone == MAIN_GRID, now.zone > MAIN_GRID
        done = units.deliver(now.step, now.state.units, setpoints.units, connected, islanded)
        cap_kw = np.r_[np.full(len(now.session), self._floor_kw), self._unit_kw]
        power_kw = np.r_[setpoints.vehicle_kw, units.sign * done.power_kw]
        if self._home_kw is not None:
            _, devices = now.plant.deliver(now.state, setpoints)
            power_kw[: len(now.session)] = devices.vehicles.delivery.power_kw
            own_kw = np.bincount(bus, (-power_kw).clip(0), len(now.zone))
            fed_kw = np.bincount(network.whole_bus, devices.profiles.feed_in_kw, len(now.zone))
            home_kw = self._home_kw + own_kw + fed_kw.clip(0)
            wanted_kw = power_kw.clip(0) / share.clip(1e-12) * np.isfinite(cap_kw)
            least_kw = np.r_[fleet.sessions.min_power_kw[now.session], np.zeros(len(units))]
            least_kw = np.minimum(least_kw.clip(max=self._floor_kw), wanted_kw)
            stored_kwh = devices.vehicles.delivery.before_kwh
            turn = np.argsort(stored_kwh / fleet.sessions.capacity_kwh[now.session].clip(1e-9))
            shared_kw = _shared(home_kw, bus, (least_kw, wanted_kw), self._ranks(now), turn)
            cap_kw = np.where(np.isfinite(cap_kw), shared_kw, np.inf)
        cap_kw = cap_kw * share
        is_over = power_kw > cap_kw + _NOISE_KW
        earlier_kw = np.r_[
            _or_infinite(setpoints.vehicle_cap_kw, len(now.session)),
            _or_infinite(setpoints.unit_cap_kw, len(units)),
        ]
        return np.where(
            is_over & connected[bus] & (earlier_kw > cap_kw + _NOISE_KW), cap_kw, np.inf
        )

    def turns(self, now: StepContext, cap_kw: Floats) -> Floats:
        """Return each device's turn to be dimmed to `cap_kw`. The lowest is dimmed first.

        A home with a joint floor is dimmed as a whole, in the turn of the last device that it caps.
        """
        turn = -self._ranks(now)
        if self._home_kw is None:
            return turn
        home, capped = self._homes(now), np.isfinite(cap_kw)
        of_home = np.full(len(now.zone), -np.inf)
        np.maximum.at(of_home, home[capped], turn[capped])
        return of_home[home]

    def _homes(self, now: StepContext) -> Ints:
        scenario = self._scenario
        bus = np.append(scenario.fleet.sessions.bus[now.session], scenario.units.bus)
        return scenario.network.whole_bus[bus]

    def _ranks(self, now: StepContext) -> Floats:
        """Heat comes before drivers' energy, as in the order of shortage, and storage last."""
        return np.append(np.ones(len(now.session)), np.where(self._scenario.units.is_load, 0, 2))


def _shared(
    home_kw: Floats, bus: Ints, range_kw: tuple[Floats, Floats], rank: Floats, turn: Ints
) -> Floats:
    """Share out each home's power by rising rank, and within a rank in proportion to the demand.

    Chargers first get their least power in `turn`, and wait if less than that is left.
    """
    least_kw, most_kw = range_kw
    given_kw, wanted_kw, home_kw = np.zeros(len(bus)), most_kw - least_kw, home_kw.copy()
    for own in rank == np.unique(rank)[:, None]:
        for row in turn[(own & (least_kw > 0))[turn]]:
            runs = least_kw[row] < home_kw[bus[row]] + _NOISE_KW
            given_kw[row], wanted_kw[row] = runs * least_kw[row], runs * wanted_kw[row]
            home_kw[bus[row]] = max(home_kw[bus[row]] - given_kw[row], 0.0)
        asked_kw = np.bincount(bus[own], wanted_kw[own], len(home_kw))
        served_kw = np.minimum(asked_kw, home_kw)
        given_kw[own] += wanted_kw[own] * (served_kw / asked_kw.clip(1e-12))[bus[own]]
        home_kw = home_kw - served_kw
    return given_kw


def _or_infinite(cap_kw: Floats | None, count: int) -> Floats:
    return np.full(count, np.inf) if cap_kw is None else cap_kw
