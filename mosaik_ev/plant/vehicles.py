"""The vehicles' part of a step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.inverter import apparent_kva, delivered_kvar
from mosaik_ev.devices.vehicles.chargers import held_at
from mosaik_ev.devices.vehicles.charging import Batteries, Delivery, Rule, charging_to
from mosaik_ev.grid.inverters import Inverters, spare_kvar
from mosaik_ev.plant.inverters import of_stations, of_vehicles
from mosaik_ev.plant.signals import BusPower, Exchange, Overload, Setpoints, overloads
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import FLEET, GridFormingUnit, follows_island, supply
from mosaik_ev.scenario.model import Scenario

_BALANCED_KW = 1e-7
_NOISE_KW = 1e-6


@dataclass(frozen=True, eq=False)
class VehicleOutput:
    """Arrays have a value for each of the step's slots. They are None where nothing happened."""

    delivery: Delivery
    overloads: tuple[Overload, ...] = ()
    delayed_kw: Floats | None = None  # the charging that an island postponed
    dimmed_share: Floats | None = None  # the part of the step in which dimming limited it
    withheld_kw: Floats | None = None  # what it would have drawn beyond that without dimming
    reactive_kvar: Floats | None = None  # consumed
    shed_kw: float = 0.0  # the charging that islands cut off against the drivers' will


NO_VEHICLES = VehicleOutput(Delivery(-1, *np.zeros((5, 0))))


class VehiclePart:
    def __init__(self, scenario: Scenario, in_place: bool = False) -> None:
        """With `in_place`, `advance` overwrites the state, to spare a copy of every session."""
        self._scenario, self._fleet, self._in_place = scenario, scenario.fleet, in_place
        self._batteries = Batteries(self._fleet)
        self.uncontrolled = charging_to(self._fleet, self._fleet.sessions.wanted_kwh)

    @cached_property
    def _undimmed(self) -> Batteries:
        return Batteries(replace(self._fleet, dimmed_kw=None))

    def batteries(self, state: State, done_kwh: Floats | None = None) -> Batteries:
        """Return the batteries in `state`, to try commands on. `done_kwh` is as in `Setpoints`."""
        batteries = self._batteries.holding(state.vehicle_kwh, state.done_h)
        if done_kwh is not None:
            batteries.finish_at(self._fleet.sessions_at(state.step), done_kwh)
        return batteries

    def deliver(
        self, state: State, setpoints: Setpoints, rule: Rule | None = None
    ) -> tuple[BusPower, VehicleOutput]:
        """Simulate the step. Vehicles with no dispatcher follow `rule` in place of setpoints.

        The output is that at nominal voltage, until `balance` has the actual one.
        """
        sessions, session = self._fleet.sessions, self._fleet.sessions_at(state.step)
        batteries, bus = self.batteries(state, setpoints.done_kwh), sessions.bus[session]
        live, cap_kw = self._supply(setpoints, bus)
        command = setpoints.vehicle_kw if rule is None else rule
        delivery = batteries.deliver(state.step, command, cap_kw)
        output = self._with_dimming(VehicleOutput(delivery), batteries, setpoints, session)
        power_kw = delivery.power_kw
        if setpoints.undelayed_kw is not None:
            output = replace(output, delayed_kw=(setpoints.undelayed_kw - power_kw.clip(0)).clip(0))
        if setpoints.unshed_kw is not None:
            shed_kw = (setpoints.unshed_kw - power_kw.clip(0)).clip(0)
            output = replace(output, shed_kw=float(shed_kw.sum()))
        q_kvar = self._reactive_kvar(setpoints, live, delivery, power_kw)
        if q_kvar.any():
            output = replace(output, reactive_kvar=q_kvar)
        inverters: Inverters | None
        if self._scenario.manages_currents:
            power_kw = self._unmanaged_kw(batteries, delivery, cap_kw)
            q_kvar = self._reactive_kvar(setpoints, live, delivery, power_kw)
            inverters = of_stations(self._scenario, delivery, power_kw, q_kvar)
        else:
            inverters = of_vehicles(self._scenario, state.step, power_kw, delivery.share)
        power = BusPower.of(self._scenario, state.step, setpoints, bus, power_kw, q_kvar, inverters)
        return power, output

    def _supply(self, setpoints: Setpoints, bus: Ints) -> tuple[Bools, Floats]:
        """Return whether the chargers at these buses are energised, and their caps in kW."""
        live = supply(self._scenario.network, setpoints.topology)[0][bus]
        cap_kw = np.inf if setpoints.vehicle_cap_kw is None else setpoints.vehicle_cap_kw
        return live, np.where(live, cap_kw, 0.0)

    def _reactive_kvar(
        self, setpoints: Setpoints, live: Bools, delivery: Delivery, power_kw: Floats
    ) -> Floats:
        fleet, step = self._fleet, delivery.step
        kvar_per_kw = fleet.sessions.kvar_per_kw[fleet.sessions_at(step)]
        if setpoints.vehicle_kvar is None:
            return np.asarray(power_kw * kvar_per_kw)
        rated_kva = fleet.rated_kva(fleet.slots_at(step), delivery.share)
        asked_kvar = np.where(live, setpoints.vehicle_kvar, 0.0)
        return delivered_kvar(power_kw, kvar_per_kw, rated_kva, asked_kvar)

    @cached_property
    def _managed(self) -> Ints:
        """The stations whose current is kept in the power flow."""
        return np.flatnonzero(np.isfinite(self._scenario.limits.max_station_a))

    def _unmanaged_kw(self, batteries: Batteries, shared: Delivery, cap_kw: Floats) -> Floats:
        """Return what the chargers that run in `shared` would take with no limit in amperes.

        The queue of a swapping station rests on `shared`, so its chargers take no more than that.
        """
        fleet, step = self._fleet, shared.step
        waits = (fleet.sessions.min_power_kw[fleet.sessions_at(step)] > 0) & (shared.power_kw == 0)
        free = batteries.unlimited(np.setdiff1d(self._managed, [s.station for s in fleet.swaps]))
        return np.where(waits, 0.0, free.deliver(step, shared.commanded_kw, cap_kw).power_kw)

    def balance(
        self, state: State, setpoints: Setpoints, output: VehicleOutput, exchange: Exchange
    ) -> VehicleOutput:
        """Share an island's imbalance among a grid-forming fleet's vehicles, by their headroom."""
        step, sessions = state.step, self._fleet.sessions
        session = self._fleet.sessions_at(step)
        batteries = self.batteries(state, setpoints.done_kwh)
        follows = self._scenario.fleets_have_curves or self._scenario.manages_currents
        if exchange.vm_pu is not None and follows:
            output = self._at_voltages(state, setpoints, exchange.vm_pu)
        for forming_unit in setpoints.forming_units:
            if forming_unit.kind != FLEET or abs(exchange.p_kw[forming_unit.zone]) < _BALANCED_KW:
                continue
            power_kw, needed_kw = output.delivery.power_kw, exchange.p_kw[forming_unit.zone]
            own = follows_island(self._scenario, session, forming_unit.includes(sessions, session))
            flat_out_kw = np.where(own, np.copysign(np.inf, -needed_kw), power_kw)
            cap_kw = np.where(own, np.inf, np.abs(power_kw))
            headroom_kw = own * (batteries.deliver(step, flat_out_kw, cap_kw).power_kw - power_kw)
            if abs(headroom_kw[power_kw < 0].sum()) >= abs(needed_kw):
                headroom_kw *= power_kw < 0  # those that already discharge come first
            taken = min(abs(needed_kw) / max(abs(headroom_kw.sum()), 1e-12), 1.0)
            slot, balanced_kw = self._fleet.slots_at(step), power_kw + taken * headroom_kw
            command_kw, held_kw = held_at(self._fleet, slot, balanced_kw, np.ones(len(own), bool))
            delivery = batteries.deliver(step, command_kw, np.minimum(cap_kw, held_kw))
            asked_kw, given_kw = needed_kw - power_kw[own].sum(), -delivery.power_kw[own].sum()
            name = self._scenario.fleets[forming_unit.index].name
            output = replace(
                output,
                delivery=replace(delivery, commanded_kw=output.delivery.commanded_kw),
                overloads=output.overloads + overloads(step, name, asked_kw, (given_kw, given_kw)),
            )
        for forming_unit in setpoints.forming_units:
            if forming_unit.kind == FLEET:
                output = self._with_island_kvar(output, forming_unit, exchange)
        return output

    def _with_island_kvar(
        self, output: VehicleOutput, forming_unit: GridFormingUnit, exchange: Exchange
    ) -> VehicleOutput:
        """Share an island's reactive power among a grid-forming fleet's chargers."""
        fleet, delivery, step = self._fleet, output.delivery, output.delivery.step
        own = forming_unit.includes(fleet.sessions, fleet.sessions_at(step))
        rated_kva = fleet.rated_kva(fleet.slots_at(step), delivery.share)[own]
        kvar = np.zeros(len(own)) if output.reactive_kvar is None else output.reactive_kvar.copy()
        needed_kvar = exchange.q_kvar[forming_unit.zone] - kvar[own].sum()
        power_kw, part = delivery.power_kw[own], np.isinf(rated_kva) * 1.0
        kva = float(np.hypot(power_kw.sum(), needed_kvar))
        if 0 < rated_kva.sum() < np.inf:
            has_point = rated_kva > 0
            kva = apparent_kva(power_kw[has_point], rated_kva[has_point], needed_kvar)[0]
            part = spare_kvar(rated_kva * kva / rated_kva.sum(), power_kw)
        kvar[own] = -needed_kvar * part / max(part.sum(), 1e-12)
        name = self._scenario.fleets[forming_unit.index].name
        found = overloads(step, name, kva, (0.0, rated_kva.sum()), "kVA")
        return replace(output, reactive_kvar=kvar, overloads=output.overloads + found)

    def advance(self, state: State, output: VehicleOutput) -> State:
        """Return the state in which the next step begins."""
        vehicle_kwh, done_h = state.vehicle_kwh, state.done_h
        if not self._in_place:
            vehicle_kwh = vehicle_kwh.copy()
            done_h = done_h if output.delivery.done_h is None else done_h.copy()
        batteries = self._batteries.holding(vehicle_kwh, done_h)
        batteries.commit(output.delivery)
        batteries.end_trips(state.step + 1)
        return replace(state, step=state.step + 1, vehicle_kwh=vehicle_kwh, done_h=done_h)

    def initial(self) -> State:
        state = State.initial(self._scenario)
        self._batteries.holding(state.vehicle_kwh, state.done_h).end_trips(0)
        return state

    def _at_voltages(self, state: State, setpoints: Setpoints, vm_pu: Floats) -> VehicleOutput:
        """Return the step's output once curves and stations have acted on these voltages."""
        power, output = self.deliver(state, setpoints)
        assert power.inverters is not None
        settled, delivery = power.inverters.at(vm_pu), output.delivery
        if (settled.p_kw != delivery.power_kw).any():
            batteries = self.batteries(state, setpoints.done_kwh).unlimited(self._managed, False)
            # A vehicle that waits for a point keeps its place only while it has a command.
            command_kw = np.where(delivery.share == 0, delivery.commanded_kw, settled.p_kw)
            less = batteries.deliver(
                state.step, command_kw, self._supply(setpoints, settled.bus)[1]
            )
            delivery = replace(less, commanded_kw=delivery.commanded_kw)
        others_kvar = 0.0 if output.reactive_kvar is None else output.reactive_kvar
        kvar = np.where(settled.responds, settled.q_kvar, others_kvar)
        return replace(output, delivery=delivery, reactive_kvar=kvar)

    def _with_dimming(
        self, output: VehicleOutput, batteries: Batteries, setpoints: Setpoints, session: Ints
    ) -> VehicleOutput:
        """Compare the step with the same commands on chargers that are not dimmed."""
        fleet, given, step = self._fleet, output.delivery, output.delivery.step
        clock_kw = np.inf if fleet.dimmed_kw is None else float(fleet.dimmed_kw[step])
        if clock_kw == np.inf and setpoints.dimmed_kw is None:
            return output
        cap_kw = np.minimum(clock_kw, self._violation_caps_kw(step, setpoints, session))
        undimmed = self._undimmed.holding(batteries.energy_kwh, batteries.done_h)
        undimmed.done_kwh = batteries.done_kwh
        free_kw = undimmed.deliver(step, given.commanded_kw).power_kw
        share = fleet.slots.share[fleet.slots_at(step)] if given.share is None else given.share
        held = (given.power_kw + _NOISE_KW) / share.clip(1e-12) > cap_kw
        # A charger whose least power is above the cap may have to switch off.
        held |= (fleet.sessions.min_power_kw[session] > cap_kw) & (given.power_kw < _NOISE_KW)
        held &= share > 0
        held &= (free_kw > _NOISE_KW) & (fleet.sessions.max_charge_kw[session] > cap_kw)
        withheld_kw = held * (free_kw - given.power_kw).clip(0)
        return replace(output, dimmed_share=held * share, withheld_kw=withheld_kw)

    def _violation_caps_kw(self, step: int, setpoints: Setpoints, session: Ints) -> Floats:
        """Return each charger's cap from dimming on a violation. An island's caps shed load."""
        fleet, floor_kw = self._fleet, setpoints.dimmed_kw
        if floor_kw is None or setpoints.vehicle_cap_kw is None:
            return np.full(len(session), np.inf if floor_kw is None else floor_kw)
        live, islanded = supply(self._scenario.network, setpoints.topology)
        cap_kw = setpoints.vehicle_cap_kw / fleet.slots.share[fleet.slots_at(step)].clip(1e-12)
        return np.where((live & ~islanded)[fleet.sessions.bus[session]], cap_kw, np.inf)
