"""The vehicles, as a mosaik simulator."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.devices.charging import Batteries, Delivery, Rule, charging_to
from mosaik_ev.dispatch.delivery import deliver_vehicles
from mosaik_ev.dispatch.signals import Setpoints
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.grid.topology import INTACT, live_buses
from mosaik_ev.results.recording import Overload
from mosaik_ev.simulators.adapter import Child, Inputs, Outputs, P, Q, child
from mosaik_ev.simulators.device import (
    DeviceSimulator,
    at_buses,
    in_mw,
    overloads,
    unformed_topology,
)
from mosaik_ev.simulators.messages import BusPower, Exchange, FleetAccount, FleetState

_SETPOINT = "P_set[MW]"
_BALANCED_KW = 1e-7


class FleetSimulator(DeviceSimulator):
    """Batteries and chargers. With no setpoints, the vehicles charge uncontrolled."""

    root = "Fleet"
    params = ("buses", "vehicles")

    def models(self) -> dict[str, dict[str, Any]]:
        commands = [] if self.same_step else [_SETPOINT]
        return {
            "Fleet": self.root_model("plugged", "E[MWh]"),
            "Bus": self.attributes([P, Q]),
            "Vehicle": self.attributes([P, Q, "plugged", "soc"], held=commands),
        }

    def build(self, buses: bool = True, vehicles: bool = False, **_: Any) -> list[Child]:
        fleet = self.scenario.fleet
        self._batteries = Batteries(fleet)
        self._uncontrolled = charging_to(fleet, fleet.stays.wanted_kwh)
        self._delivery: Delivery | None = None
        self._stay: Ints = np.zeros(0, dtype=np.int64)
        self._overloads: tuple[Overload, ...] = ()
        self._vehicles: dict[str, int] = {}
        children = self.bus_children(fleet.stays.bus) if buses else []
        return children + (self._vehicle_children() if vehicles else [])

    def state(self, step: int) -> FleetState:
        last = self._delivery
        stay = self._stays_at(step)
        return FleetState(
            step,
            stay,
            _energy_kwh(self._batteries, step, stay),
            self._stay,
            np.zeros(0) if last is None else last.after_kwh,
            None if last is None else last.done_h,
        )

    def deliver(self, step: int, setpoints: Setpoints | None, inputs: Inputs) -> BusPower:
        scenario, stays = self.scenario, self.scenario.fleet.stays
        self._stay, self._setpoints, self._overloads = self._stays_at(step), setpoints, ()
        bus = stays.bus[self._stay]
        if setpoints is None:
            topology = unformed_topology(scenario, step)
            live = None if topology == INTACT else live_buses(scenario.network, topology)[bus]
            cap_kw = None if live is None else np.where(live, np.inf, 0.0)
            self._delivery = self._batteries.deliver(step, self._own_rule(inputs), cap_kw)
        elif inputs.keys() & self._vehicles.keys():
            raise InputError(f"{self.sid} takes a dispatcher's setpoints or {_SETPOINT}, not both.")
        elif np.array_equal(setpoints.stay, self._stay):
            topology = setpoints.topology
            supply = self.supply(setpoints)
            self._delivery = deliver_vehicles(self._batteries, step, setpoints, supply)
        else:
            raise InputError(
                f"{self.sid} got setpoints for other vehicles than are plugged in. Give the "
                "dispatcher and the fleet the same `time` and `fleet` tables."
            )
        power_kw = self._delivery.power_kw
        return BusPower(
            step,
            at_buses(scenario, bus, power_kw),
            at_buses(scenario, bus, power_kw * stays.kvar_per_kw[self._stay]),
            topology,
            setpoints.formers if setpoints else (),
        )

    def balance(self, exchange: Exchange) -> None:
        """A forming fleet's vehicles share the remainder by how much room each has."""
        assert self._setpoints is not None and self._delivery is not None
        stays, stay, step = self.scenario.fleet.stays, self._stay, exchange.step
        for former in self._setpoints.formers:
            if former.kind != "fleet" or abs(exchange.p_kw[former.zone]) < _BALANCED_KW:
                continue
            power_kw, needed_kw = self._delivery.power_kw, exchange.p_kw[former.zone]
            own = (stays.fleet[stay] == former.index) & (stays.bus[stay] == former.bus)
            flat_out_kw = np.where(own, np.copysign(np.inf, -needed_kw), power_kw)
            cap_kw = np.where(own, np.inf, np.abs(power_kw))
            room_kw = own * (self._batteries.deliver(step, flat_out_kw, cap_kw).power_kw - power_kw)
            if abs(room_kw[power_kw < 0].sum()) >= abs(needed_kw):
                room_kw *= power_kw < 0  # those that already discharge come first
            taken = min(abs(needed_kw) / max(abs(room_kw.sum()), 1e-12), 1.0)
            delivery = self._batteries.deliver(step, power_kw + taken * room_kw, cap_kw)
            self._delivery = replace(delivery, commanded_kw=self._delivery.commanded_kw)
            asked_kw, given_kw = needed_kw - power_kw[own].sum(), -delivery.power_kw[own].sum()
            name = self.scenario.fleets[former.index].name
            self._overloads += overloads(step, name, asked_kw, (given_kw, given_kw))

    def commit(self) -> None:
        if self._delivery is not None:
            self._batteries.commit(self._delivery)

    def output(self) -> FleetAccount:
        assert self._delivery is not None
        return FleetAccount(self._delivery, self._overloads, self._is_commanded)

    def details(self) -> Outputs:
        assert self._delivery is not None
        fleet, delivery, stay = self.scenario.fleet, self._delivery, self._stay
        parked = fleet.slots.share[fleet.slots_at(delivery.step)]
        plugged = (parked if delivery.share is None else delivery.share) > 0
        known = ~fleet.stays.metered[stay]
        stored_mwh = float(delivery.after_kwh[plugged & known].sum()) / KW_PER_MW
        outputs: Outputs = {self.root: {"plugged": int(plugged.sum()), "E[MWh]": stored_mwh}}
        if not self._vehicles:
            return outputs
        owner, count, stays = self._owner[stay], len(self._vehicles), fleet.stays
        p_kw = np.bincount(owner, delivery.power_kw, count)
        q_kvar = np.bincount(owner, delivery.power_kw * stays.kvar_per_kw[stay], count)
        present = np.bincount(owner, plugged, count) > 0
        socs = delivery.after_kwh[known] / stays.capacity_kwh[stay[known]]
        soc = dict(zip(owner[known].tolist(), socs.tolist(), strict=True))
        for eid, at in self._vehicles.items():
            state = {"plugged": bool(present[at]), "soc": soc.get(at)}
            outputs[eid] = in_mw(p_kw[at], q_kvar[at]) | state
        return outputs

    def _stays_at(self, step: int) -> Ints:
        return self.scenario.fleet.slots.stay[self.scenario.fleet.slots_at(step)]

    def _vehicle_children(self) -> list[Child]:
        scenario, stays = self.scenario, self.scenario.fleet.stays
        children: dict[str, Child] = {}
        self._owner = np.zeros(len(stays), dtype=np.int64)
        for row, name in enumerate(stays.vehicle):
            fleet = scenario.fleets[stays.fleet[row]].name
            label = name if len(scenario.fleets) == 1 else f"{fleet}-{name}"
            bus = scenario.network.bus_index[stays.bus[row]]
            entity = children.setdefault(label, child("Vehicle", label, name=name, bus=bus))
            self._owner[row] = self._vehicles.setdefault(entity["eid"], len(self._vehicles))
        return list(children.values())

    def _own_rule(self, inputs: Inputs) -> Rule:
        """Uncontrolled charging, but for the vehicles that have a setpoint of their own."""
        if not self._vehicles:
            return self._uncontrolled
        asked_kw = np.full(len(self._vehicles), np.nan)
        for eid, attributes in inputs.items():
            values = [mw for mw in attributes.get(_SETPOINT, {}).values() if mw is not None]
            if not np.isfinite(values).all():
                raise SimulationError(f"{eid} of {self.sid} was sent {sum(values)} as {_SETPOINT}.")
            if values:
                asked_kw[self._vehicles[eid]] = sum(values) * KW_PER_MW
                self._is_commanded = True

        def rule(slot: Ints, energy_kwh: Floats) -> Floats:
            own_kw = asked_kw[self._owner[self.scenario.fleet.slots.stay[slot]]]
            return np.where(np.isnan(own_kw), self._uncontrolled(slot, energy_kwh), own_kw)

        return rule


def first_state(batteries: Batteries) -> FleetState:
    """What a fleet reports before its first step."""
    stay = batteries.fleet.slots.stay[batteries.fleet.slots_at(0)]
    return FleetState(0, stay, _energy_kwh(batteries, 0, stay), stay[:0], np.zeros(0))


def _energy_kwh(batteries: Batteries, step: int, stay: Ints) -> Floats:
    if (batteries.fleet.stays.previous[stay] < 0).all():
        return batteries.energy_kwh[stay]
    return batteries.deliver(step, np.zeros(len(stay))).before_kwh  # with the trips taken off
