"""Many episodes at once: their vehicles are one fleet, and each is a point of one power flow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.fleet_run import side_by_side
from mosaik_ev.env.draws import Draw, Draws
from mosaik_ev.env.reward import Penalties, Rewards
from mosaik_ev.env.spaces import commanded_kw
from mosaik_ev.grid.flows import OperatingPoints
from mosaik_ev.grid.limits import violating
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.plant.grid import operating_point
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.vehicles import VehiclePart
from mosaik_ev.scenario.fast_paths import unlisted
from mosaik_ev.scenario.model import Scenario


def can_batch(draws: Draws) -> bool:
    """Whether nothing but the vehicles depends on the actions, and all draws share one network."""
    scenario, terminals = draws.scenario, draws.scenario.network.terminals
    return (
        all(kind.runs_alone for kind, _ in scenario.units.present)
        and not any(terms.strategy for terms in scenario.fleets)
        and not (scenario.outages or scenario.off_grid or scenario.has_local_controls)
        and not (scenario.dimming and scenario.dimming.on_violation)
        and not (scenario.manages_currents or scenario.homes or unlisted(scenario))
        and not (draws.is_random and terminals and terminals.codes)
    )


class Background:
    """Per step, the operating point and the cost of all devices but the vehicles."""

    def __init__(self, scenario: Scenario) -> None:
        plant = Plant(scenario)
        self.points: list[OperatingPoints] = []
        self.costs: list[float] = []
        state = plant.initial
        for step in range(scenario.clock.steps):
            setpoints = Setpoints.none(scenario, step)
            of_profiles, profiles = plant.profiles.deliver(state, setpoints)
            of_units, units = plant.units.deliver(state, setpoints)
            after = {**state.units, **units.states, **profiles.units.states}
            self.points.append(operating_point(scenario, step, [of_profiles, of_units]))
            self.costs.append(scenario.units.cost(state.units, after))
            state = replace(state, step=step + 1, units=after)


class Batch:
    """The episodes of some draws, side by side. `restart` begins them."""

    def __init__(self, draws: Sequence[Draw], width: int, background: Background) -> None:
        self._count, self._background = len(draws), background
        self.fleet = side_by_side([draw.scenario.fleet for draw in draws])
        self._scenario = scenario = replace(draws[0].scenario, fleet=self.fleet)
        self._episode = np.repeat(np.arange(len(draws)), [len(draw.place) for draw in draws])
        self.cell = self._episode * (width + 1) + np.concatenate([draw.place for draw in draws])
        self._bus = self._episode * scenario.network.bus_count + self.fleet.sessions.bus
        self._vehicles = VehiclePart(scenario, in_place=True)

    def restart(self, penalties: Penalties) -> None:
        self.state = self._vehicles.initial()
        self.rewards = Rewards(self._scenario, penalties, self._episode, self._count)

    def step(self, shares: Floats) -> tuple[Floats, dict[str, Any]]:
        """Simulate the next step, and return each episode's reward and the parts of that."""
        scenario, step, count = self._scenario, self.state.step, self._count
        session, base = self.fleet.sessions_at(step), self._background.points[step]
        asked_kw = commanded_kw(self.fleet, self.cell, step, shares)
        setpoints = replace(Setpoints.none(scenario, step), session=session, vehicle_kw=asked_kw)
        _, output = self._vehicles.deliver(self.state, setpoints)
        self.state = self._vehicles.advance(self.state, output)

        points = base.select(np.zeros(count, dtype=np.int64))
        drawn = (points.p_kw, output.delivery.power_kw), (points.q_kvar, output.reactive_kvar)
        for total, power in drawn:
            if power is not None:
                total += np.bincount(self._bus[session], power, total.size).reshape(total.shape)
        flows = power_flow_for(scenario.network).solve(points)
        import_kw = np.where(flows.converged, flows.exchange_kw[:, 0], points.p_kw.sum(axis=1))
        violated, cost = violating(flows, scenario.limits), self._background.costs[step]
        return self.rewards.after(output.delivery, import_kw, flows, violated, cost)
