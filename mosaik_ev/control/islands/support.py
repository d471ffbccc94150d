"""The setpoints of every island in one step: which units run, who supports it, what is shed."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.control.islands.balance import Balance
from mosaik_ev.control.islands.order import STORAGE, Order
from mosaik_ev.control.redispatch.variables import Rung, moves
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import held_at
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.zones import Layout, lay_out

_NOISE_KW = 1e-4


@dataclass(frozen=True, eq=False)
class _Outcome:
    """One island, held by the generators in `on`."""

    on: Bools
    base: Floats
    values: Floats
    storage_kw: float  # what stores give beyond their request
    hardship: float  # the weight of all that vehicles and loads give


class Support:
    def __init__(self, order: Order) -> None:
        self._order, self._scenario, self._now = order, order.scenario, order.now
        self._units = units = order.scenario.units
        self._unit_zone, self._commitment = (
            order.now.zone[units.bus],
            units.commitment(order.now.state.units),
        )

    def apply(self, setpoints: Setpoints) -> Setpoints:
        """Replace the setpoints in the islands. Those of the connected network stay as they are."""
        now, levers = self._now, self._order.levers
        on = np.where(self._unit_zone > MAIN_GRID, self._first_choice(), setpoints.units.on)
        base, values = np.zeros((2, len(levers.bus)))
        lit: list[int] = []
        for zone in range(1, int(now.zone.max()) + 1):
            outcome = self._commit(zone, on)
            if outcome is None:
                on = on & (self._unit_zone != zone)
                continue
            inside = now.zone[levers.bus] == zone
            on, base[inside], values[inside] = (
                outcome.on,
                outcome.base[inside],
                outcome.values[inside],
            )
            lit.append(zone)
        setpoints = self._commanding(setpoints, self._lay_out(on, lit), on, values)
        return replace(setpoints, undelayed_kw=self._undelayed_kw(base, values, lit))

    def _first_choice(self) -> Bools:
        """The generators that a plan runs; without one, those that would be dear to stop."""
        order, limits = self._order, self._commitment
        stays_on = limits.is_dear_to_stop | ~limits.may_rest
        return np.where(order.follows, order.request.command.on, stays_on) & limits.may_run

    def _commit(self, zone: int, on: Bools) -> _Outcome | None:
        """Stop units whose least output has nowhere to go, then start those that help."""
        order, units, min_kw = self._order, self._units, self._commitment.min_kw
        is_here, follows = (self._unit_zone == zone) & units.is_switched, order.follows
        here = units.merit_order[is_here[units.merit_order]].tolist()
        outcome = self._attempt(zone, on)
        for index in sorted(here, key=lambda index: -min_kw[index]):
            if outcome is None and on[index]:
                on = _switched(on, index, False)
                outcome = self._attempt(zone, on)
        ready = [i for i in here if self._commitment.may_run[i] and not order.is_fixed[i]]
        offers = units.grid_forming(self._now.state.units, is_here) if outcome is None else []
        able = {units.row_of(kind.label, offer.row) for kind, offer in offers}
        formers = [index for index in ready if index in able]
        for index in formers:
            outcome = outcome or self._attempt(zone, _switched(on, index, True))
        for index in ready:
            if outcome is None or outcome.on[index]:
                continue
            # Nobody knows when a surprise ends, so fuel is burnt before stored energy.
            spares = not follows[index] and outcome.storage_kw > max(min_kw[index], _NOISE_KW)
            if spares or outcome.hardship > 0:
                tried = self._attempt(zone, _switched(outcome.on, index, True))
                if tried and (tried.hardship, tried.storage_kw) < (
                    outcome.hardship * (1 - 1e-6),
                    outcome.storage_kw - _NOISE_KW,
                ):
                    outcome = tried
        return outcome

    def _attempt(self, zone: int, on: Bools) -> _Outcome | None:
        order, layout = self._order, self._lay_out(on, [zone])
        if not layout.formers:
            return None
        base = order.base(on)
        rungs = order.rungs(on, base, layout.formers[0])
        balance = Balance(self._scenario, order.levers, layout.topology, layout.formers[0], rungs)
        values = balance.settle(base)
        return (
            None
            if values is None
            else _Outcome(on, base, values, *self._used(base, values, rungs[0]))
        )

    def _used(self, base: Floats, values: Floats, deficit: list[Rung]) -> tuple[float, float]:
        """How far the stores were drawn on, and the weight of all the rungs after them."""
        levers = self._order.levers
        left_kw = ((base - values) * levers.kw).clip(0)
        storage_kw = hardship = 0.0
        for move in moves(levers, base, deficit, -1):
            used_kw = np.minimum(left_kw[move.lever], -move.change * levers.kw[move.lever])
            left_kw[move.lever] -= used_kw
            if move.weight == STORAGE:
                storage_kw += used_kw.sum()
            elif move.weight > STORAGE and used_kw.sum() > _NOISE_KW:
                hardship += move.weight * used_kw.sum()
        return storage_kw, hardship

    def _lay_out(self, on: Bools, zones: list[int]) -> Layout:
        """The forming units of `zones`, which leaves the other islands dark."""
        scenario, now, offers = self._scenario, self._now, self._order.offers
        given = self._order.asked.islands == "given"
        # A schedule shows that an island was lit by any vehicle's power; the former's may be 0.
        zone = now.zone[scenario.fleet.stays.bus[now.stay]]
        scheduled = given & np.isin(zone, zone[offers.asked_kw != 0])
        willing = (offers.responds | scheduled) & (offers.lowest_kw < 0)
        layout = lay_out(scenario, now.topology, now.state.units, on, now.stay[willing])
        kept = [place for place, former in enumerate(layout.formers) if former.zone in zones]
        forming = tuple(layout.topology.forming[place] for place in kept)
        formers = tuple(layout.formers[place] for place in kept)
        return Layout(replace(layout.topology, forming=forming), layout.zone, formers)

    def _commanding(
        self, setpoints: Setpoints, layout: Layout, on: Bools, values: Floats
    ) -> Setpoints:
        levers, now = self._order.levers, self._now
        islanded = now.zone[levers.bus] > MAIN_GRID

        def merged(lever: Ints, connected: Floats | float) -> Floats:
            return np.where(islanded[lever], values[lever], connected)

        held = islanded[levers.vehicles]
        power_kw = merged(levers.vehicles, setpoints.vehicle_kw)
        vehicle_kw, cap_kw = held_at(self._scenario.fleet, now.slot, power_kw, held)
        if setpoints.vehicle_cap_kw is not None:
            cap_kw = np.where(held, cap_kw, setpoints.vehicle_cap_kw)
        return replace(
            setpoints,
            vehicle_kw=vehicle_kw,
            vehicle_cap_kw=np.where(layout.live[levers.bus[levers.vehicles]], cap_kw, 0.0),
            units=Command(merged(levers.units, setpoints.units.power_kw), on),
            topology=layout.topology,
            formers=layout.formers,
            ordinary_share=merged(levers.ordinary, 1.0).clip(0, 1),
            critical_share=merged(levers.critical, 1.0).clip(0, 1),
            feed_in_share=merged(levers.feed_in, 1.0).clip(0, 1),
        )

    def _undelayed_kw(self, base: Floats, values: Floats, lit: list[int]) -> Floats:
        """Return what each vehicle that is asked to wait would otherwise draw. Others have 0."""
        scenario, levers = self._scenario, self._order.levers
        asked_kw = np.minimum(base[levers.vehicles], self._order.offers.firm_kw)
        vehicle_kw = values[levers.vehicles]
        delayed_kw = (asked_kw - vehicle_kw.clip(0)).clip(0) * self._order.offers.may_delay
        if (stated_kw := self._order.asked.delayed_kw) is not None:
            room_kw = scenario.fleet.slots.charge_kw[self._now.slot] - vehicle_kw.clip(0)
            in_island = np.isin(self._now.zone[levers.bus[levers.vehicles]], lit)
            delayed_kw = np.minimum(stated_kw, room_kw).clip(0) * in_island
        return np.where(delayed_kw > 0, vehicle_kw.clip(0) + delayed_kw, 0.0)


def _switched(on: Bools, index: int, running: bool) -> Bools:
    on = on.copy()
    on[index] = running
    return on
