"""The data of one problem that all of its searches share."""

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mosaik_ev.optimization.accuracy import LARGE_SLOTS, allowed_gap
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.cuts import Cuts
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.network import PortNetwork
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.units import lay_out, uncontrolled_kw
from mosaik_ev.optimization.problem import Problem

_MORE_FOR_LOADS = 3  # the general path gives a flexible load a slack in every step, which is slow


class SplitProblem:
    def __init__(self, problem: Problem) -> None:
        self.began = time.monotonic()
        self.deadline = self.began + problem.dispatch.time_limit_seconds
        self.problem, self.hours = problem, problem.clock.step_hours
        self.units, ports = lay_out(problem)
        load_slots = int(problem.units.is_load.sum()) * problem.clock.steps
        self.is_large = len(self.units.cell) + _MORE_FOR_LOADS * load_slots >= LARGE_SLOTS
        self.network = PortNetwork(problem, self.units, ports)

    @cached_property
    def price_scale(self) -> float:
        """A typical price per kWh, with the demand charge spread over a third of the horizon."""
        prices = self.problem.prices
        energy = np.abs(Meter(prices, self.hours).marginal(self.network.base.import_kw)).mean()
        energy = max(energy, np.abs(prices.import_price).mean(), np.abs(prices.export_price).mean())
        demand = 3 * prices.demand.rise_per_kw.sum() / self.problem.clock.hours
        return float(energy + demand) or 0.1

    def coordinator(
        self, responses: Responses, meter: Meter, cuts: Cuts | None, loose: float = 0.0
    ) -> Coordinator:
        """Return a coordinator that is linearised at the batteries' starting plans."""
        network, sizes = self.network.loosened(loose), responses.sizes()
        power_kw = responses.totals(responses.relaxed_kw)[0]
        sizes, power_kw = (
            sums[: network.cells].reshape(network.shape) for sums in (sizes, power_kw)
        )
        cuts = cuts or Cuts.none(network.shape[1])
        coordinator = Coordinator(network, meter, sizes, cuts)
        if power_kw.any():
            coordinator.linearise(power_kw)
        else:
            coordinator.move_to(network.base)
        coordinator.meter_price = meter.marginal(coordinator.point.import_kw) + meter.peak_price
        meter.take_sides(coordinator.point.import_kw)
        return coordinator

    @cached_property
    def allowed(self) -> Callable[[float], float]:
        """The accepted gap as a function of the cost, both divided by the step's hours."""
        problem, hours, uncontrolled = self.problem, self.hours, None
        if problem.dispatch.gap is None:
            responses = Responses(self.units, self.network.cells)
            port_kw, wear = responses.totals(uncontrolled_kw(problem, self.units))
            point = self.network.at(port_kw.reshape(self.network.shape), self.network.base)
            if point.flows.converged.all():
                uncontrolled = hours * (Meter(problem.prices, hours).cost(point.import_kw) + wear)
        return lambda value: allowed_gap(problem, value * hours, uncontrolled) / hours
