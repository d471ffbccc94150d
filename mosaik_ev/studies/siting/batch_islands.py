"""An unannounced island of one step, from every step of many plans, balanced in AC.

It climbs the dispatcher's order of support. Where the dispatcher would go on to shed load for a
voltage or a line, the plan counts as infeasible instead.
"""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.charging import Batteries
from mosaik_ev.dispatch.correction.levers import take_in_order
from mosaik_ev.dispatch.islands.vehicles import Offers
from mosaik_ev.dispatch.situation import Situation
from mosaik_ev.dispatch.strategies import STRATEGIES
from mosaik_ev.grid.flows import Flows, OperatingPoints, Phasors
from mosaik_ev.grid.limits import RELATIVE_TOLERANCE, Limits, violations
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.results.recording import Recording
from mosaik_ev.scenario.window import State
from mosaik_ev.studies.siting.scores import Islands
from mosaik_ev.studies.siting.stores import Stores

# The rungs that meet a deficit, and then those that take a surplus, each in their order of use.
STORAGE, DELAY, DISCHARGE, ORDINARY, CRITICAL, STORING, FILLING, CURTAILING = range(8)
_RUNGS = 8
_ISLAND = 1
_BALANCED_KW = 1e-6
_EMPTY_KWH = 1e-9
_MOST_ITERATIONS = 60


def distance_from_limits(flows: Flows, limits: Limits) -> Floats:
    """Per point, the sum of the shares by which limits are broken; 1 with no power flow."""
    broken = violations(flows, limits)
    excess = np.abs(broken.value - broken.limit) / np.abs(broken.limit).clip(1.0)
    return np.bincount(broken.point, np.nan_to_num(excess, nan=1.0), len(flows)).astype(float)


class IslandTrials:
    """What all plans share, from the run in which nothing is built. Arrays begin with steps."""

    def __init__(self, recording: Recording) -> None:
        self._scenario = scenario = recording.scenario
        self._demand = demand = scenario.demand()
        steps, supplied = scenario.clock.steps, scenario.network.supplied
        ordinary = (demand.ordinary_kw + 1j * demand.ordinary_kvar) * supplied
        critical = (demand.critical_kw + 1j * demand.critical_kvar) * supplied
        feed_in = (demand.feed_in_kw + 1j * demand.feed_in_kvar) * supplied
        green = feed_in * (feed_in.real < 0)
        self._moves = np.zeros((steps, _RUNGS, len(supplied)), dtype=complex)
        self._moves[:, ORDINARY], self._moves[:, CRITICAL] = green - feed_in - ordinary, -critical
        for unit in scenario.renewables:
            output = unit.available_kw * (1 + 1j * unit.kvar_per_kw)
            feed_in[:, unit.bus] -= output
            green[:, unit.bus] -= output
        self._moves[:, CURTAILING] = -green
        self._load_kw = np.stack([ordinary.real.sum(axis=1), critical.real.sum(axis=1)], axis=1)
        self._payments = np.zeros((steps, _RUNGS))
        self.connected: Phasors = ordinary + critical + feed_in  # with all but the stores
        self._unsupported = self.connected.copy()
        self._add_vehicles(recording)

    def _add_vehicles(self, recording: Recording) -> None:
        scenario, fleet = self._scenario, self._scenario.fleet
        names = [terms.strategy or scenario.dispatch.strategy for terms in scenario.fleets]
        responds = np.array([STRATEGIES[name].responds for name in names], dtype=bool)
        rates = {
            DELAY: scenario.per_stay("island_delay_payment_per_kwh"),
            DISCHARGE: scenario.per_stay("island_discharge_payment_per_kwh"),
        }
        batteries, state, cut = Batteries(fleet), State.initial(scenario), Topology(connected=False)
        zone = find_zones(scenario.network, cut)

        def firm(slot: Ints, energy_kwh: Floats) -> Floats:
            return recording.vehicle_kw[slot]  # a rule insists on all that it asks for

        for step in np.unique(fleet.slots.step).tolist():
            slot = fleet.slots_at(step)
            stay, played_kw = fleet.slots.stay[slot], recording.vehicle_kw[slot]
            now = Situation(step, slot, stay, state, batteries, cut, zone)
            offers = Offers.of(scenario, now, played_kw, firm, responds[fleet.stays.fleet[stay]])
            batteries.energy_kwh[stay] = recording.vehicle_kwh[slot]
            # An island voids a planned discharge, and asks for it again only when it is needed.
            base_kw = played_kw.clip(0)
            gives = offers.responds & (offers.may_delay | (base_kw == 0))
            changes_kw = {
                DELAY: -base_kw * offers.may_delay,
                DISCHARGE: offers.lowest_kw * gives,
                ORDINARY: -base_kw * ~offers.may_delay,
                FILLING: (offers.highest_kw - base_kw).clip(0) * offers.responds,
            }
            bus, kva_per_kw = fleet.stays.bus[stay], 1 + 1j * fleet.stays.kvar_per_kw[stay]
            np.add.at(self.connected[step], bus, played_kw * kva_per_kw)
            np.add.at(self._unsupported[step], bus, base_kw * kva_per_kw)
            for rung, change_kw in changes_kw.items():
                np.add.at(self._moves[step, rung], bus, change_kw * kva_per_kw)
            for rung, rate in rates.items():
                self._payments[step, rung] = -changes_kw[rung] @ rate[stay] * fleet.step_hours

    def points(self, power: Phasors, step: Ints, used: Floats | None = None) -> OperatingPoints:
        """`used` is the share of each rung, of which two shed the network's own loads."""
        demand = self._demand
        if not self._scenario.network.has_voltage_dependent_loads:
            return OperatingPoints(power.real, power.imag)
        served: Any = 1.0
        if used is not None:
            ordinary_kw, critical_kw = demand.ordinary_kw[step], demand.critical_kw[step]
            shed_kw = used[:, [ORDINARY]] * ordinary_kw + used[:, [CRITICAL]] * critical_kw
            served = 1 - shed_kw / (ordinary_kw + critical_kw).clip(1e-12)
        own = demand.own_kw[step] * served, demand.own_kvar[step] * served
        return OperatingPoints(power.real, power.imag, None, *own)

    def tried(self, new_green: Phasors, stores: Stores) -> tuple[Islands, Floats]:
        """The islands, and how far each is from its limits."""
        plans, steps, buses = new_green.shape
        least_kw, most_kw = stores.least_kw, stores.most_kw
        moves = np.tile(self._moves, (plans, 1, 1, 1))
        moves[:, :, STORAGE] = stores.at_buses(least_kw, buses)
        moves[:, :, STORING] = stores.at_buses(most_kw, buses)
        moves[:, :, CURTAILING] -= new_green
        moves = moves.reshape(plans * steps, _RUNGS, buses)
        base = (self._unsupported + new_green).reshape(-1, buses)
        plan, step = np.divmod(np.arange(plans * steps), steps)
        former, lit = _formers(stores)

        used, broken, kvar = np.zeros((len(step), _RUNGS)), *np.zeros((2, len(step)))
        for bus in np.unique(stores.bus[plan, former][lit]).tolist():
            rows = np.flatnonzero(lit & (stores.bus[plan, former] == bus))
            found = self._balance(bus, base[rows], moves[rows], step[rows])
            used[rows], lit[rows], broken[rows], kvar[rows] = found
        used[~lit] = np.isin(np.arange(_RUNGS), [ORDINARY, CRITICAL])
        at = plan, step, former
        former_kw = used[:, STORAGE] * least_kw[at] + used[:, STORING] * most_kw[at]
        loading = lit * np.hypot(former_kw, kvar) / stores.number("rated_kva")[plan, former]
        broken += np.where(loading > 1 + RELATIVE_TOLERANCE, loading - 1, 0.0)

        given_kw = used * np.abs(moves.real.sum(axis=2))
        lost_kw = used[:, [ORDINARY, CRITICAL]] * self._load_kw[step]
        figures = (
            *(lost_kw.sum(axis=1), lost_kw[:, 1]),
            *(given_kw[:, rung] for rung in (STORAGE, DELAY, DISCHARGE)),
            (used * self._payments[step]).sum(axis=1),
        )
        shape = plans, steps
        return Islands(*(figure.reshape(shape) for figure in figures)), broken.reshape(shape)

    def _balance(
        self, bus: int, base: Phasors, moves: Phasors, step: Ints
    ) -> tuple[Floats, Bools, Floats, Floats]:
        """Climb the rungs until the unit that forms the grid at `bus` has nothing to add.

        Returns the share used of each rung, which islands can be held at all, their distance
        from the limits, and the forming unit's reactive power.
        """
        network = self._scenario.network
        power_flow = power_flow_for(network, Topology(connected=False, forming=((bus, 1.0),)))
        rooms_kw = np.abs(moves.real.sum(axis=2))
        raising, lowering = rooms_kw[:, :STORING], rooms_kw[:, STORING:]
        bounds = -lowering.sum(axis=1), raising.sum(axis=1)
        need_kw, flows = base.real.sum(axis=1).clip(*bounds), None
        for _ in range(_MOST_ITERATIONS):
            taken_kw = np.hstack(
                [take_in_order(need_kw, raising), take_in_order(-need_kw, lowering)]
            )
            used = np.divide(taken_kw, rooms_kw, out=np.zeros_like(taken_kw), where=rooms_kw > 0)
            power = base + (used[:, None] @ moves)[:, 0]
            flows = power_flow.solve(self.points(power, step, used), fallback=False, start=flows)
            missing_kw = np.nan_to_num(flows.exchange_kw[:, _ISLAND])
            last_kw, need_kw = need_kw, (need_kw + missing_kw).clip(*bounds)
            unsettled = np.abs(need_kw - last_kw) > _BALANCED_KW
            if not unsettled.any():
                break
        assert flows is not None
        held = np.abs(missing_kw) <= 100 * _BALANCED_KW
        broken = held * distance_from_limits(flows, self._scenario.limits) + unsettled
        return used, held, broken, np.nan_to_num(flows.exchange_kvar[:, _ISLAND])


def _formers(stores: Stores) -> tuple[Ints, Bools]:
    """Per plan and step: the largest store that can form the grid, a charged one if any is."""
    forms, least_kwh, size_kw = (
        stores.number(name)[:, None] for name in ("forms_grid", "min_kwh", "max_discharge_kw")
    )
    charged = (forms > 0) & (stores.before_kwh > least_kwh + _EMPTY_KWH)
    able = np.where(charged.any(axis=-1, keepdims=True), charged, forms > 0)
    return np.where(able, size_kw, -1).argmax(axis=-1).ravel(), np.ravel(able.any(axis=-1))
