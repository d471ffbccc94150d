"""Shares the power that is left over when an island's chargers are rounded down."""

from collections.abc import Iterator

import numpy as np

from mosaik_ev.control.islands.order import Order
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW, held_at


class FreedPower:
    """Arrays have a value for each slot of the step. `power_kw` is the power after rounding."""

    def __init__(self, order: Order, zone: int, power_kw: Floats) -> None:
        self._order, self._power_kw = order, power_kw
        self._inside = order.now.zone[order.controls.bus[order.controls.vehicles]] == zone

    def shared(self, freed_kw: float) -> Iterator[Floats]:
        """Yield the vehicles' power with `freed_kw` added, in order of preference.

        Chargers that run take it first, and then others start. A network limit can leave such a
        charger below its minimum, so the second choice starts none.
        """
        order, offers, power_kw = self._order, self._order.offers, self._power_kw
        station = order.scenario.fleet.sessions.station[order.now.session]
        wants = self._inside & offers.responds & (power_kw >= 0) & (order.asked.islands != "given")
        headroom_kw = (offers.highest_kw - power_kw).clip(0) * wants
        rests = power_kw <= ROUNDING_KW
        least_kw = np.minimum(offers.floors_kw[0], headroom_kw) * rests
        turn = offers.turn[rests[offers.turn].argsort(kind="stable")]
        more_kw = np.zeros(len(power_kw))
        for row in turn[headroom_kw[turn] > ROUNDING_KW]:
            if freed_kw > least_kw[row] - ROUNDING_KW:
                more_kw[row] = max(min(headroom_kw[row], freed_kw), least_kw[row])
                freed_kw -= more_kw[row]
        for each_kw in (more_kw, more_kw * ~rests) if more_kw[rests].any() else (more_kw,):
            refused = self.refused(power_kw + each_kw)
            allowed_kw = each_kw * ~(refused | np.isin(station, station[refused & (station >= 0)]))
            if allowed_kw.sum() > ROUNDING_KW:
                yield power_kw + allowed_kw

    def refused(self, power_kw: Floats) -> Bools:
        """Return the island's chargers whose minimum power or station does not allow this power."""
        order, now = self._order, self._order.now
        command = held_at(order.scenario.fleet, now.slot, power_kw, order.offers.follows)
        delivered_kw = now.batteries.deliver(now.step, *command).power_kw
        return np.asarray(self._inside & (np.abs(delivered_kw - power_kw) > ROUNDING_KW))
