"""Applies a schedule from any tool unchanged, and records what the devices cannot deliver."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.forecasts.cycle import repeated, starting_with
from mosaik_ev.control.log import Refusal
from mosaik_ev.control.schedule import Schedule, differs
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.devices.vehicles.chargers import held_at
from mosaik_ev.devices.vehicles.fleet_run import done_kwh_of
from mosaik_ev.grid.inverters import spare_kvar
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.zones import follows_island
from mosaik_ev.scenario.cut_energies import requiring_at_most, with_cut_energies
from mosaik_ev.scenario.cut_sessions import Cuts, prorated_sessions
from mosaik_ev.scenario.model import Scenario


class Given(Strategy):
    responds = False

    def __init__(self, task: Task, schedule: Schedule) -> None:
        super().__init__(task)
        self.schedule = schedule
        self._done_kwh = done_kwh_of(task.scenario.fleet, schedule.vehicle_kw)
        task.log.refused += schedule.absent
        task.log.notes += [note.text for note in schedule.notes if note.warning]

    def start(self) -> Scenario:
        """On a cyclic horizon, begin with the schedule's energy, but no more than the final one."""
        sessions, stated_kwh = self.scenario.fleet.sessions, self.schedule.start_kwh
        if self.scenario.dispatch.run_in and not self.scenario.clock.cyclic:
            self.scenario = self._with_its_cut_energies()
        stated = (sessions.wraps_from >= 0) & ~np.isnan(stated_kwh)
        if stated.any():
            start_kwh = np.where(stated, stated_kwh.clip(0, sessions.max_kwh), sessions.start_kwh)
            self.scenario = starting_with(self.scenario, start_kwh)
        most_kwh = np.where(stated, stated_kwh, np.inf)
        task = self.task
        self.scenario = repeated(
            self.scenario, task.own, self.power_kw, task.log, most_kwh, is_final=True
        )
        return self.scenario

    def _with_its_cut_energies(self) -> Scenario:
        """Begin with the stated energies, and let the stated energy wait until after the end."""
        scenario, start_kwh = self.scenario, self.schedule.start_kwh
        if np.isnan(start_kwh).all() and Cuts.of(scenario).needs_earlier_day.any():
            self.task.log.note(
                "Many vehicles are parked as the horizon begins, and the schedule has no soc "
                "for them, so they begin as uncontrolled charging left them. If it delays "
                "charging, add a column soc, or so_far_kwh for metered sessions, or start when few "
                "are parked."
            )
        end_kwh = scenario.fleet.sessions.target_kwh - self.schedule.deferred_kwh
        ended = with_cut_energies(scenario, start_kwh, end_kwh)
        return requiring_at_most(ended, np.where(prorated_sessions(scenario), end_kwh, np.nan))

    def prepare(self, now: StepContext) -> UnitRequest:
        schedule, step = self.schedule, now.step
        request = UnitRequest(
            schedule.commands[step],
            islands="given",
            delayed_kw=None if schedule.delayed_kw is None else schedule.delayed_kw[now.slot],
            reactive_kvar=None if schedule.unit_kvar is None else schedule.unit_kvar[step],
        )
        self._check_ratings(now)
        self._check_vehicles(now, now.zone == MAIN_GRID)
        self._check_units(now, request, now.zone > MAIN_GRID)
        if step not in schedule.shed_kw:
            return request
        ordinary_kw, critical_kw = schedule.shed_kw[step]
        return replace(request, shed_ordinary_kw=ordinary_kw, shed_critical_kw=critical_kw)

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return self.schedule.vehicle_kw[slot]

    def reactive_kvar(self, slot: Ints) -> Floats | None:
        return None if self.schedule.vehicle_kvar is None else self.schedule.vehicle_kvar[slot]

    def done_kwh(self, slot: Ints) -> Floats:
        return self._done_kwh[slot]

    def _check_ratings(self, now: StepContext) -> None:
        """Refuse the powers whose reactive part does not fit in their inverter's rating."""
        schedule, fleet, units = self.schedule, self.scenario.fleet, self.scenario.units

        def check(names: Texts, bus: Ints, kw: Floats, kvar: Floats, rated_kva: Floats) -> None:
            kva = np.hypot(kw, kvar)
            beyond = (kva > rated_kva) & differs(kva, np.minimum(kva, rated_kva)) & (kvar != 0)
            for row in np.flatnonzero(beyond & (now.zone[bus] == MAIN_GRID)):
                reason = f"with {kvar[row]:g} kvar it exceeds its rating of {rated_kva[row]:g} kVA"
                most_kw = float(np.copysign(spare_kvar(rated_kva[row], kvar[row]), kw[row]))
                refusal = Refusal(now.step, str(names[row]), float(kw[row]), most_kw, reason)
                self.task.log.refused.append(refusal)

        if schedule.vehicle_kvar is not None:
            own = fleet.sessions.vehicle[now.session], fleet.sessions.bus[now.session]
            asked = schedule.vehicle_kw[now.slot], schedule.vehicle_kvar[now.slot]
            check(*own, *asked, fleet.rated_kva(now.slot))
        if schedule.unit_kvar is not None:
            asked = schedule.commands.power_kw[now.step], schedule.unit_kvar[now.step]
            check(units.name, units.bus, *asked, units.rated_kva)

    def _check_vehicles(self, now: StepContext, connected: Bools) -> None:
        fleet, asked_kw = self.scenario.fleet, self.schedule.vehicle_kw[now.slot]
        if not asked_kw.any():
            return
        islanded = ~connected[fleet.sessions.bus[now.session]]
        held = follows_island(self.scenario, now.session, islanded)
        if (dimming := self.scenario.dimming) is not None:  # it holds even an on/off charger
            floor_kw = dimming.floor_kw * fleet.slots.share[now.slot]
            held |= ~differs(asked_kw, floor_kw) | (dimming.joint_floor & (asked_kw > floor_kw))
        command_kw, cap_kw = held_at(fleet, now.slot, asked_kw, held)
        now.batteries.finish_at(now.session, self.done_kwh(now.slot))
        possible = now.batteries.deliver(now.step, command_kw, cap_kw)
        possible_kw = possible.power_kw
        if self.scenario.manages_currents:
            possible_kw = np.where(
                connected[fleet.sessions.bus[now.session]],
                self._at_voltages_kw(now, command_kw, cap_kw),
                possible_kw,
            )
        for row in np.flatnonzero(differs(asked_kw, possible_kw)):
            slot, asked = now.slot[row], float(asked_kw[row])
            limit_kw = (fleet.slots.charge_kw if asked > 0 else fleet.slots.discharge_kw)[slot]
            reason = "its battery, its charger's steps or its station's limit do not allow it"
            if abs(asked) > limit_kw:
                reason = f"its charger's limit in this step is {limit_kw:g} kW"
            elif (
                possible.share is not None and possible.share[row] < fleet.slots.share[slot] - 1e-9
            ):
                reason = "it has no charge point for all or a part of this step"
            name = str(fleet.sessions.vehicle[now.session[row]])
            self.task.log.refused.append(
                Refusal(now.step, name, asked, float(possible_kw[row]), reason)
            )

    def _at_voltages_kw(self, now: StepContext, command_kw: Floats, cap_kw: Floats) -> Floats:
        """Try the step, since what a station's amperes allow depends on the voltage."""
        setpoints = Setpoints(
            now.session,
            command_kw,
            self.schedule.commands[now.step],
            now.topology,
            vehicle_cap_kw=cap_kw,
            done_kwh=self.done_kwh(now.slot),
            vehicle_kvar=self.reactive_kvar(now.slot),
        )
        return now.plant.step(now.state, setpoints)[1].devices.vehicles.delivery.power_kw

    def _check_units(self, now: StepContext, request: UnitRequest, islanded: Bools) -> None:
        units = self.scenario.units
        asked = request.command
        live = np.ones(len(islanded), dtype=bool)
        # Ramps and minimum times hold off grid too. Only an outage lets a generator break them.
        in_outage = any(now.step in outage.steps for outage in self.scenario.outages)
        usual_kw, strict_kw = (
            units.deliver(now.step, now.state.units, asked, live, where).power_kw
            for where in (islanded, islanded & in_outage)
        )
        possible_kw = np.where(units.is_switched, strict_kw, usual_kw)
        reasons = units.each(lambda kind: kind.limits_in_words, object)
        self.task.log.refused += [
            Refusal(
                now.step, units.name[row], float(asked_kw), float(possible_kw[row]), reasons[row]
            )
            for row, asked_kw in enumerate(asked.power_kw)
            if np.isfinite(asked_kw) and differs(asked_kw, possible_kw[row])
        ]
