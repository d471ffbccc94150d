"""The ADMM iteration between the batteries and their coordinators.

This is ADMM for the sharing problem (Boyd et al., 2011). On a linear program it spirals slowly
towards the solution. So each step is reflected and then averaged with an anchor point (Halpern,
1967), and the anchor is reset at restarts, as Lu and Yang (2024) do for PDHG.

Under shortage the plans often stay at a vertex while the prices drift slowly towards the values
that would move them. Such a drift is extrapolated in growing steps.
"""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.shortfall import Shortfall

_FIRST_RHO = 0.06  # per kW, as a share of a typical price
_RHO_BIAS, _RHO_STRIDE, _RHO_RANGE = 1.2, 3.0, 1e4
_LEAST_RHO_RISE = 1.2
_GOOD_PROGRESS, _SOME_PROGRESS = 0.2, 0.8  # of the residual, since the anchor was set
_LONGEST_EPOCH = 0.25  # of all iterations so far
_STEADY, _SAME_DIRECTION = 0.03, 0.95  # a change in the residual; a cosine
_LONGEST_LEAP, _LONGEST_DRIFT = 32, 48  # in rounds; in iterations of one anchor


class Iteration:
    def __init__(
        self,
        responses: Responses,
        coordinator: Coordinator,
        price_scale: float,
        shortfall: Shortfall | None = None,
    ) -> None:
        self.responses, self.coordinator, self.shortfall = responses, coordinator, shortfall
        self.count = 0
        self.rho = self._first_rho = _FIRST_RHO * price_scale
        tariff = coordinator.meter_price[:, None] * coordinator.import_slopes
        price = (tariff + coordinator.limit_prices()).ravel()
        price = np.concatenate([price, shortfall.prices]) if shortfall else price
        self._scaled_price, self._shift = price / self.rho, np.zeros(len(price))
        self._anchor = self._scaled_price.copy()
        self.must_raise_rho = False  # whether rho must grow with the next anchor
        self._age, self._leap, self._drift = 0, 0.0, self._shift.copy()
        self._first_residual = self._earlier_residual = self._residual = np.inf

    @property
    def price(self) -> Floats:
        """The price of energy in each cell."""
        return self._scaled_price * self.rho

    def advance(self, count: int, margin: float) -> None:
        """Do `count` iterations on the network's model, and linearise it again at the result."""
        coordinator, responses = self.coordinator, self.responses
        cells, shape = coordinator.network.cells, coordinator.network.shape
        shift, price = self._shift, self._scaled_price
        at_ports = shift[:cells].reshape(shape), price[:cells].reshape(shape)
        self._restart_if_due()
        earlier_price = price.copy()
        coordinator.prepare(self.rho, margin)
        for _ in range(count):
            anchor_weight = 1 / (self._age + 1) if self._age else 0.0
            asked_kw, self._residual = responses.advance(shift, price, self.rho, anchor_weight)
            if self._age:
                price += anchor_weight * (self._anchor - price)
            else:
                self._anchor, self._first_residual = price.copy(), self._residual
                responses.set_anchor()
            self._age += 1
            coordinator.grant(asked_kw[:cells].reshape(shape), *at_ports)
            if self.shortfall:
                self.shortfall.grant(asked_kw[cells:], shift[cells:], price[cells:], self.rho)
        self.count += count
        if self.shortfall:
            self._follow(price - earlier_price)
        coordinator.collect()
        network = coordinator.network
        coordinator.linearise(coordinator.granted_kw.clip(network.least_kw, network.most_kw))

    def jump(self, slots: Bools, power_kw: Floats) -> None:
        """Put other plans in place of those in these slots."""
        self.responses.relaxed_kw[slots] = power_kw[slots]
        self._age = 0

    def _follow(self, drift: Floats) -> None:
        lengths = np.linalg.norm(drift) * np.linalg.norm(self._drift)
        drifts = self._is_steady() and drift @ self._drift > _SAME_DIRECTION * lengths
        self._drift, self._leap = drift, min(max(2 * self._leap, 1), _LONGEST_LEAP) * drifts
        self._scaled_price += self._leap * drift
        self._anchor += self._leap * drift

    def _is_steady(self) -> bool:
        return abs(self._residual - self._earlier_residual) < _STEADY * self._residual

    def _restart_if_due(self) -> None:
        """Restart from a new anchor if the residual has fallen enough or the run has grown long.

        At a restart, rho moves towards the ratio of the distances that the prices and the powers
        have moved.
        """
        now, first, earlier = self._residual, self._first_residual, self._earlier_residual
        stalls = self.shortfall is not None and self._age >= _LONGEST_DRIFT and self._is_steady()
        self._earlier_residual = now
        due = now < _GOOD_PROGRESS * first or earlier < now < _SOME_PROGRESS * first
        if not self._age or not (due or stalls or self._age >= _LONGEST_EPOCH * self.count):
            return
        self._age = 0
        power, price = self.responses.distances(self.rho * (self._scaled_price - self._anchor))
        wanted = _RHO_BIAS * price / max(power, 1e-30)
        least = _LEAST_RHO_RISE if self.must_raise_rho else 1 / _RHO_STRIDE
        factor = float(np.clip(np.sqrt(wanted / self.rho), least, _RHO_STRIDE))
        rho = max(self.rho * factor, self.coordinator.least_rho)
        rho = min(max(rho, self._first_rho / _RHO_RANGE), self._first_rho * _RHO_RANGE)
        self._scaled_price *= self.rho / rho
        self.rho = rho
