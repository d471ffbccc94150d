"""The setpoints that other simulators send to single vehicles."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW, held_at
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.vehicles import VehiclePart
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.simulators.adapter import Inputs
from mosaik_ev.simulators.means import StepMean, numbers

SETPOINT = "P_set[MW]"
_FAR_BEYOND = 2.0  # times the charger's rating


class VehicleSetpoints:
    """Each holds until its sender gives the next. Arrays have a value per slot of the step."""

    def __init__(self, scenario: Scenario, part: VehiclePart, eids: list[str], owner: Ints) -> None:
        self._scenario, self._part, self._eids, self._owner = scenario, part, eids, owner
        self._places = {eid: at for at, eid in enumerate(eids)}
        self._senders: dict[str, dict[str, float | None]] = {}
        self._held_kw = np.full(len(eids), np.nan)
        self.first_kw = np.zeros(0)  # as the step began, and NaN where there was none
        self._mean = StepMean(self.first_kw)
        self.is_commanded = False
        self._far_steps: set[int] = set()
        self._first_far = ""

    def listen(self, inputs: Inputs, state: State, elapsed: float) -> bool:
        """Note the setpoints after the share `elapsed` of a step. Return whether any changed."""
        for eid in inputs.keys() & self._places.keys():
            senders = self._senders.setdefault(eid, {})
            senders |= numbers(inputs[eid].get(SETPOINT, {}), f"{SETPOINT} of {eid}")
            given = [mw for mw in senders.values() if mw is not None]
            self._held_kw[self._places[eid]] = sum(given) * KW_PER_MW if given else np.nan
            self.is_commanded |= bool(given)
        fleet = self._scenario.fleet
        slot, session = fleet.slots_at(state.step), fleet.sessions_at(state.step)
        asked_kw = self._held_kw[self._owner[session]]
        self._note_far_beyond(state.step, session, asked_kw)
        free_kw = self._part.uncontrolled(slot, state.vehicle_kwh[session])
        drawn_kw = np.where(np.isnan(asked_kw), free_kw, self._on_charger_kw(session, asked_kw))
        if elapsed:
            return self._mean.change(drawn_kw, elapsed)
        self.first_kw, self._mean = asked_kw, StepMean(drawn_kw)
        return False

    def averaged(self, step: int, setpoints: Setpoints) -> Setpoints:
        """Return `setpoints` with the mean of each vehicle's own that has varied in the step.

        What the dispatcher has overruled, as in an island, remains as it is.
        """
        if not self._mean.has_varied:
            return setpoints
        fleet, asked_kw = self._scenario.fleet, setpoints.vehicle_kw
        followed = np.isnan(self.first_kw) | (np.abs(asked_kw - self.first_kw) < ROUNDING_KW)
        varied = followed & ~self._mean.is_steady
        mean_kw = np.where(varied, self._mean.mean, asked_kw)
        vehicle_kw, cap_kw = held_at(fleet, fleet.slots_at(step), mean_kw, varied)
        if setpoints.vehicle_cap_kw is not None:
            cap_kw = np.minimum(cap_kw, setpoints.vehicle_cap_kw)
        return replace(setpoints, vehicle_kw=vehicle_kw, vehicle_cap_kw=cap_kw)

    def refuse_overruled(self, sid: str) -> None:
        """Refuse a setpoint for a vehicle whose fleet has a strategy of its own."""
        scenario = self._scenario
        for index, terms in enumerate(scenario.fleets):
            own = self._owner[scenario.fleet.sessions.fleet == index] if terms.strategy else []
            if not np.isnan(self._held_kw[own]).all():
                raise InputError(
                    f"{sid} got {SETPOINT} for a vehicle of {terms.name}, which follows its own "
                    f"strategy, {terms.strategy}. Remove that key, or the connection."
                )

    def warnings(self) -> tuple[str, ...]:
        if not self._far_steps:
            return ()
        return (
            f"Setpoints were far beyond a charger's rating in {len(self._far_steps):,} of the "
            f"steps, and were cut to it. {self._first_far} {SETPOINT} is in megawatts.",
        )

    def _on_charger_kw(self, session: Ints, asked_kw: Floats) -> Floats:
        """Return what each charger draws while its setpoint holds, whatever the battery."""
        sessions = self._scenario.fleet.sessions
        least_kw, size_kw = sessions.min_power_kw[session], np.abs(asked_kw)
        on_off = np.isinf(least_kw)
        runs = size_kw > np.where(on_off, ROUNDING_KW, least_kw - ROUNDING_KW)
        rated_kw = np.where(
            asked_kw > 0, sessions.max_charge_kw[session], sessions.max_discharge_kw[session]
        )
        size_kw = np.where(on_off, rated_kw, np.minimum(size_kw, rated_kw))
        return np.asarray(runs * np.sign(asked_kw) * size_kw)

    def _note_far_beyond(self, step: int, session: Ints, asked_kw: Floats) -> None:
        sessions = self._scenario.fleet.sessions
        rated_kw = np.maximum(sessions.max_charge_kw[session], sessions.max_discharge_kw[session])
        if len(far := np.flatnonzero(np.abs(asked_kw) > _FAR_BEYOND * rated_kw)):
            self._far_steps.add(step)
            when = f"{self._scenario.clock.time_of(step):%Y-%m-%d %H:%M}"
            self._first_far = self._first_far or (
                f"The first was {asked_kw[far[0]]:,g} kW for {sessions.vehicle[session[far[0]]]}, "
                f"rated {rated_kw[far[0]]:g} kW, at {when}."
            )
