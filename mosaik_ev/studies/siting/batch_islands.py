"""An unannounced island of one step, from every step of many plans, balanced in AC.

It follows the dispatcher's merit order of island support. Where the dispatcher would go on to shed
load for a voltage or loading limit, the plan counts as infeasible instead.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.control.islands import order
from mosaik_ev.control.islands.vehicles import Offers
from mosaik_ev.control.redispatch.variables import take_in_order
from mosaik_ev.control.step_context import StepContext
from mosaik_ev.control.strategies import STRATEGIES
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.flows import OperatingPoints, Phasors
from mosaik_ev.grid.limits import RELATIVE_TOLERANCE, distance_from_limits
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.plant.plant import Plant
from mosaik_ev.results.recording import Recording
from mosaik_ev.scenario.vehicle_costs import island_payment
from mosaik_ev.studies.siting.batch_storage import BatchStorage
from mosaik_ev.studies.siting.scores import Islands

# The resources that cover a deficit rank by their weights in the dispatcher's merit order. Those
# that absorb a surplus come after them.
_WEIGHTS = order.STORAGE, order.DELAY, order.DISCHARGE, order.ORDINARY, order.CRITICAL
STORAGE, DELAY, DISCHARGE, ORDINARY, CRITICAL = map(sorted(_WEIGHTS).index, _WEIGHTS)
STORING, FILLING, CURTAILING = range(5, 8)
_RESOURCES = 8
_ISLAND = 1
_BALANCED_KW = 1e-6
_MOST_ITERATIONS = 60


class IslandTrials:
    """What all plans share, from the run in which nothing is built. Arrays begin with steps."""

    def __init__(self, recording: Recording) -> None:
        self._scenario = scenario = recording.scenario
        self._demand = demand = scenario.demand()
        steps, supplied = scenario.clock.steps, scenario.network.supplied
        ordinary = (demand.ordinary_kw + 1j * demand.ordinary_kvar) * supplied
        critical = (demand.critical_kw + 1j * demand.critical_kvar) * supplied
        feed_in = (demand.feed_in_kw + 1j * demand.feed_in_kvar) * supplied
        renewables = feed_in * (feed_in.real < 0)
        self._moves = np.zeros((steps, _RESOURCES, len(supplied)), dtype=complex)
        self._moves[:, ORDINARY], self._moves[:, CRITICAL] = (
            renewables - feed_in - ordinary,
            -critical,
        )
        p_kw, q_kvar = scenario.units.at_buses(
            scenario.units.baseline_kw(range(steps)), len(supplied)
        )
        feed_in, renewables = feed_in + p_kw + 1j * q_kvar, renewables + p_kw + 1j * q_kvar
        self._moves[:, CURTAILING] = -renewables
        self._load_kw = np.stack([ordinary.real.sum(axis=1), critical.real.sum(axis=1)], axis=1)
        self._payments = np.zeros((steps, _RESOURCES))
        self.connected: Phasors = ordinary + critical + feed_in  # without the storage units
        self._unsupported = self.connected.copy()
        self._add_vehicles(recording)

    def _add_vehicles(self, recording: Recording) -> None:
        scenario, fleet = self._scenario, self._scenario.fleet
        names = [terms.strategy or scenario.dispatch.strategy for terms in scenario.fleets]
        responds = np.array([STRATEGIES[name].responds for name in names], dtype=bool)
        plant, islanded = Plant(scenario), Topology(connected=False)
        state = plant.initial
        zone = find_zones(scenario.network, islanded)

        def firm(slot: Ints, energy_kwh: Floats) -> Floats:
            return recording.vehicle_kw[slot]  # all power that a rule requests is firm

        for step in np.unique(fleet.slots.step).tolist():
            slot = fleet.slots_at(step)
            session, simulated_kw = fleet.slots.session[slot], recording.vehicle_kw[slot]
            state = replace(state, step=step)
            now = StepContext(
                step, slot, session, state, plant, plant.vehicles.batteries(state), islanded, zone
            )
            offers = Offers.of(
                scenario, now, simulated_kw, firm, responds[fleet.sessions.fleet[session]]
            )
            vehicle_kwh = state.vehicle_kwh.copy()
            vehicle_kwh[session] = recording.vehicle_kwh[slot]
            done_h = np.where(
                recording.done_h <= (step + 1) * fleet.step_hours, recording.done_h, np.inf
            )
            state = replace(state, vehicle_kwh=vehicle_kwh, done_h=done_h)
            # An island cancels a planned discharge, and asks for it again only when it is needed.
            base_kw = simulated_kw.clip(0)
            gives = offers.responds & (offers.may_delay | (base_kw == 0))
            changes_kw = {
                DELAY: -base_kw * offers.may_delay,
                DISCHARGE: offers.lowest_kw * gives,
                ORDINARY: -base_kw * ~offers.may_delay,
                FILLING: (offers.highest_kw - base_kw).clip(0) * offers.responds,
            }
            bus, kva_per_kw = (
                fleet.sessions.bus[session],
                1 + 1j * fleet.sessions.kvar_per_kw[session],
            )
            np.add.at(self.connected[step], bus, simulated_kw * kva_per_kw)
            np.add.at(self._unsupported[step], bus, base_kw * kva_per_kw)
            for resource, change_kw in changes_kw.items():
                np.add.at(self._moves[step, resource], bus, change_kw * kva_per_kw)
            self._load_kw[step, 0] -= changes_kw[ORDINARY].sum()  # shed charging is lost load too
            self._payments[step, DELAY] = island_payment(scenario, session, -changes_kw[DELAY], 0)
            given_kw = -changes_kw[DISCHARGE]
            self._payments[step, DISCHARGE] = island_payment(scenario, session, 0, given_kw)

    def points(self, power: Phasors, step: Ints, used: Floats | None = None) -> OperatingPoints:
        """`used` is the share used of each resource, of which two shed the network's own loads."""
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

    def tried(self, new_renewables: Phasors, storage: BatchStorage) -> tuple[Islands, Floats]:
        """The islands, and how far each is from its limits."""
        plans, steps, buses = new_renewables.shape
        least_kw, most_kw = storage.island_range_kw()
        moves = np.tile(self._moves, (plans, 1, 1, 1))
        moves[:, :, STORAGE] = storage.at_buses(least_kw, buses)
        moves[:, :, STORING] = storage.at_buses(most_kw, buses)
        moves[:, :, CURTAILING] -= new_renewables
        moves = moves.reshape(plans * steps, _RESOURCES, buses)
        base = (self._unsupported + new_renewables).reshape(-1, buses)
        step, (forming_unit, energised) = np.arange(plans * steps) % steps, storage.grid_forming()

        used, broken, kvar = np.zeros((len(step), _RESOURCES)), *np.zeros((2, len(step)))
        at_bus = np.append(storage.units.bus, -1)[forming_unit]
        for bus in np.unique(at_bus[energised]).tolist():
            rows = np.flatnonzero(energised & (at_bus == bus))
            found = self._balance(bus, base[rows], moves[rows], step[rows])
            used[rows], energised[rows], broken[rows], kvar[rows] = found
        used[~energised] = np.isin(np.arange(_RESOURCES), [ORDINARY, CRITICAL])
        at, loading = (step[energised], forming_unit[energised]), np.zeros(len(step))
        forming_kw = (
            used[energised, STORAGE] * least_kw[at] + used[energised, STORING] * most_kw[at]
        )
        loading[energised] = (
            np.hypot(forming_kw, kvar[energised]) / storage.units.rated_kva[forming_unit[energised]]
        )
        broken += np.where(loading > 1 + RELATIVE_TOLERANCE, loading - 1, 0.0)

        given_kw = used * np.abs(moves.real.sum(axis=2))
        lost_kw = used[:, [ORDINARY, CRITICAL]] * self._load_kw[step]
        figures = (
            *(lost_kw.sum(axis=1), lost_kw[:, 1]),
            *(given_kw[:, resource] for resource in (STORAGE, DELAY, DISCHARGE)),
            (used * self._payments[step]).sum(axis=1),
        )
        shape = plans, steps
        return Islands(*(figure.reshape(shape) for figure in figures)), broken.reshape(shape)

    def _balance(
        self, bus: int, base: Phasors, moves: Phasors, step: Ints
    ) -> tuple[Floats, Bools, Floats, Floats]:
        """Use the resources in merit order until the slack power at the grid-forming `bus` is zero.

        Returns the share used of each resource, which islands can be balanced at all, their
        distance from the limits, and the forming unit's reactive power.
        """
        network = self._scenario.network
        power_flow = power_flow_for(network, Topology(connected=False, forming=((bus, 1.0),)))
        headroom_kw = np.abs(moves.real.sum(axis=2))
        raising, lowering = headroom_kw[:, :STORING], headroom_kw[:, STORING:]
        bounds = -lowering.sum(axis=1), raising.sum(axis=1)
        need_kw, flows = base.real.sum(axis=1).clip(*bounds), None
        for _ in range(_MOST_ITERATIONS):
            taken_kw = np.hstack(
                [take_in_order(need_kw, raising), take_in_order(-need_kw, lowering)]
            )
            used = np.divide(
                taken_kw, headroom_kw, out=np.zeros_like(taken_kw), where=headroom_kw > 0
            )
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
