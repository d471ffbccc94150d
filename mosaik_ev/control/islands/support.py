"""The setpoints of every island in one step: unit commitment, support and load shedding."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.control.islands.balance import Balance
from mosaik_ev.control.islands.order import DELAY, STORAGE, Order
from mosaik_ev.control.islands.whole_chargers import Balanced, WholeChargers, unbounded
from mosaik_ev.control.redispatch.variables import Adjustment, moves
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.chargers import held_at
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.zones import Layout, lay_out

_NOISE_KW = 1e-4


@dataclass(frozen=True, eq=False)
class _Outcome(Balanced):
    """The result for one island while the generators in `on` run."""

    on: Bools
    base: Floats


class Support:
    def __init__(self, order: Order) -> None:
        self._order, self._scenario, self._now = order, order.scenario, order.now
        self._units = units = order.scenario.units
        self._unit_zone = order.now.zone[units.bus]
        self._commitment = units.commitment(order.now.state.units)

    def apply(self, setpoints: Setpoints) -> Setpoints:
        """Replace the setpoints in the islands. Those of the connected network stay as they are."""
        now, controls = self._now, self._order.controls
        on = np.where(self._unit_zone > MAIN_GRID, self._first_choice(), setpoints.units.on)
        base, values = np.zeros((2, len(controls.bus)))
        energised: list[int] = []
        for zone in range(1, int(now.zone.max()) + 1):
            outcome = None if self._order.stays_off(zone) else self._commit(zone, on)
            if outcome is None:
                on = on & (self._unit_zone != zone)
                continue
            inside = now.zone[controls.bus] == zone
            on = outcome.on
            base[inside] = outcome.base[inside]
            values[inside] = outcome.values[inside]
            energised.append(zone)
        setpoints = self._commanding(setpoints, self._lay_out(on, energised), on, values)
        offers, islanded = self._order.offers, now.zone[controls.bus[controls.vehicles]] > MAIN_GRID
        return replace(
            setpoints,
            undelayed_kw=self._undelayed_kw(base, values, energised),
            unshed_kw=offers.firm_kw.clip(0) * (islanded & ~offers.may_delay),
        )

    def _first_choice(self) -> Bools:
        """Return the generators that a plan runs; without a plan, those that are costly to stop."""
        order, limits = self._order, self._commitment
        keeps_running = limits.is_dear_to_stop | ~limits.may_rest
        return np.where(order.follows, order.request.command.on, keeps_running) & limits.may_run

    def _commit(self, zone: int, on: Bools) -> _Outcome | None:
        """Stop units whose minimum output cannot be absorbed, then start those that help."""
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
        forming_units = [index for index in ready if index in able]
        for index in forming_units:
            outcome = outcome or self._attempt(zone, _switched(on, index, True))
        for index in ready:
            if outcome is None or outcome.on[index]:
                continue
            # An unplanned outage has no known end, so fuel is used before stored energy.
            spares = not follows[index] and outcome.storage_kw > max(min_kw[index], _NOISE_KW)
            if spares or outcome.shortage_weight > 0:
                tried = self._attempt(zone, _switched(outcome.on, index, True))
                if tried and (tried.shortage_weight, tried.storage_kw) < (
                    outcome.shortage_weight * (1 - 1e-6),
                    outcome.storage_kw - _NOISE_KW,
                ):
                    outcome = tried
        return outcome

    def _attempt(self, zone: int, on: Bools) -> _Outcome | None:
        order, layout = self._order, self._lay_out(on, [zone])
        if not layout.forming_units:
            return None
        base = order.base(on)
        start = order.base(on, sheds=False) if order.outdates_shedding(on, zone) else base
        unit = layout.forming_units[0]
        deficit, surplus = order.adjustments(on, base, start, unit)

        def balanced(
            start: Floats, less: list[Adjustment], more: list[Adjustment]
        ) -> Balanced | None:
            balance = Balance(self._scenario, order.controls, layout.topology, unit, (less, more))
            if (values := balance.settle(start)) is None:
                return None
            return Balanced(values, balance.violation(values), *self._used(base, values, deficit))

        def settle(bounds: Floats) -> Balanced | None:
            return balanced(start.clip(*bounds), _within(deficit, bounds), _within(surplus, bounds))

        def top_up(rounded: Balanced, power_kw: Floats) -> Balanced | None:
            vehicles, bounds = order.controls.vehicles, unbounded(len(base))
            bounds[:, vehicles] = power_kw
            sources = _within([each for each in deficit if each.weight <= STORAGE], bounds)
            back = Adjustment(vehicles, rounded.values[vehicles], DELAY)
            raised = rounded.values.clip(*bounds)
            return balanced(raised, [*sources, back], _within(surplus, bounds))

        found = WholeChargers(order, zone, settle, top_up).balanced()
        return None if found is None else _Outcome(**vars(found), on=on, base=base)

    def _used(self, base: Floats, values: Floats, deficit: list[Adjustment]) -> tuple[float, float]:
        """Return the power taken from storage, and the weighted power of costlier adjustments."""
        controls = self._order.controls
        left_kw = ((base - values) * controls.kw).clip(0)
        storage_kw = shortage_weight = 0.0
        for move in moves(controls, base, deficit, -1):
            used_kw = np.minimum(left_kw[move.control], -move.change * controls.kw[move.control])
            left_kw[move.control] -= used_kw
            if move.weight == STORAGE:
                storage_kw += used_kw.sum()
            elif move.weight > STORAGE and used_kw.sum() > _NOISE_KW:
                shortage_weight += move.weight * used_kw.sum()
        return storage_kw, shortage_weight

    def _lay_out(self, on: Bools, zones: list[int]) -> Layout:
        """Return a layout with grid-forming units in `zones`. Other islands are de-energised."""
        scenario, now, offers = self._scenario, self._now, self._order.offers
        given = self._order.asked.islands == "given"
        # In a schedule, any vehicle's power shows that its island was energised. The power of the
        # grid-forming vehicle itself may be 0.
        zone = now.zone[scenario.fleet.sessions.bus[now.session]]
        scheduled = given & np.isin(zone, zone[offers.asked_kw != 0])
        willing = (offers.responds | scheduled) & (offers.lowest_kw < 0)
        layout = lay_out(scenario, now.topology, now.state.units, on, now.session[willing])
        kept = [
            place
            for place, forming_unit in enumerate(layout.forming_units)
            if forming_unit.zone in zones
        ]
        forming = tuple(layout.topology.forming[place] for place in kept)
        forming_units = tuple(layout.forming_units[place] for place in kept)
        return Layout(replace(layout.topology, forming=forming), layout.zone, forming_units)

    def _commanding(
        self, setpoints: Setpoints, layout: Layout, on: Bools, values: Floats
    ) -> Setpoints:
        controls, now = self._order.controls, self._now
        islanded = now.zone[controls.bus] > MAIN_GRID

        def merged(control: Ints, connected: Floats | float) -> Floats:
            return np.where(islanded[control], values[control], connected)

        power_kw = merged(controls.vehicles, setpoints.vehicle_kw)
        follows = self._order.offers.follows
        vehicle_kw, cap_kw = held_at(self._scenario.fleet, now.slot, power_kw, follows)
        if setpoints.vehicle_cap_kw is not None:
            cap_kw = np.where(islanded[controls.vehicles], cap_kw, setpoints.vehicle_cap_kw)
        return replace(
            setpoints,
            vehicle_kw=vehicle_kw,
            vehicle_cap_kw=np.where(layout.live[controls.bus[controls.vehicles]], cap_kw, 0.0),
            units=Command(merged(controls.units, setpoints.units.power_kw), on),
            topology=layout.topology,
            forming_units=layout.forming_units,
            ordinary_share=merged(controls.ordinary, 1.0).clip(0, 1),
            critical_share=merged(controls.critical, 1.0).clip(0, 1),
            feed_in_share=merged(controls.feed_in, 1.0).clip(0, 1),
        )

    def _undelayed_kw(self, base: Floats, values: Floats, energised: list[int]) -> Floats:
        """Return what each vehicle that is asked to wait would otherwise draw. Others have 0."""
        scenario, controls = self._scenario, self._order.controls
        asked_kw = np.minimum(base[controls.vehicles], self._order.offers.firm_kw)
        vehicle_kw = values[controls.vehicles]
        delayed_kw = (asked_kw - vehicle_kw.clip(0)).clip(0) * self._order.offers.may_delay
        if (stated_kw := self._order.asked.delayed_kw) is not None:
            headroom_kw = scenario.fleet.slots.charge_kw[self._now.slot] - vehicle_kw.clip(0)
            in_island = np.isin(self._now.zone[controls.bus[controls.vehicles]], energised)
            delayed_kw = np.minimum(stated_kw, headroom_kw).clip(0) * in_island
        return np.where(delayed_kw > 0, vehicle_kw.clip(0) + delayed_kw, 0.0)


def _within(adjustments: list[Adjustment], bounds: Floats) -> list[Adjustment]:
    return [
        replace(each, target=np.clip(each.target, *bounds[:, each.control])) for each in adjustments
    ]


def _switched(on: Bools, index: int, running: bool) -> Bools:
    on = on.copy()
    on[index] = running
    return on
