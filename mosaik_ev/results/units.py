"""The stationary units' part of the results, collected from each kind of device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.records import stacked, with_arrays
from mosaik_ev.devices.interface import Command, Figures, UnitState
from mosaik_ev.devices.registry import SERVICES
from mosaik_ev.devices.units import AnyKind, Units, UnitStates
from mosaik_ev.results.recording import Recording


@dataclass(frozen=True, eq=False)
class KindHistory:
    """One kind's states at the start and the end of every step, as tables of steps by units."""

    kind: AnyKind
    before: UnitState
    after: UnitState

    @cached_property
    def figures(self) -> Figures:
        return self.kind.figures(self.before, self.after)


@dataclass(frozen=True, eq=False)
class UnitHistory:
    """Tables are steps by all the scenario's units. Kinds with no units report zeros."""

    units: Units
    kinds: list[KindHistory]

    @classmethod
    def of(cls, recording: Recording) -> "UnitHistory":
        return cls._through(recording.scenario.units, recording.steps_done, recording.unit_states)

    @classmethod
    def simulated(
        cls, units: Units, steps: int, command: Callable[[int, UnitStates], Command]
    ) -> "UnitHistory":
        """Return the history of units that are on the grid throughout, under `command`."""
        stepped = units.stepped(range(steps), units.initial, command)
        return cls._through(units, steps, [states for _, states in stepped])

    @classmethod
    def _through(cls, units: Units, steps: int, states: Sequence[UnitStates]) -> "UnitHistory":
        def history(kind: AnyKind) -> KindHistory:
            if len(kind):
                whole = stacked([kind.initial, *(row[kind.key] for row in states)])
            else:
                whole = with_arrays(kind.initial, lambda empty: np.tile(empty, (steps + 1, 1)))
            before, after = (
                with_arrays(whole, lambda v: v[:-1]),
                with_arrays(whole, lambda v: v[1:]),
            )
            return KindHistory(kind, before, after)

        return cls(units, [history(kind) for kind in units.kinds])

    def table(self, of: Callable[[KindHistory], Floats]) -> Floats:
        return np.hstack([of(history) for history in self.kinds])

    def columns(self, of: Callable[[KindHistory], Mapping[str, Any]]) -> dict[str, Floats]:
        """Join all kinds' named arrays over all units, with NaN where a kind has none."""
        joined: dict[str, Floats] = {}
        for history in self.kinds:
            for name, values in of(history).items():
                nothing = np.full((*values.shape[:-1], len(self.units)), np.nan)
                joined.setdefault(name, nothing)[..., self.units.rows[history.kind.key]] = values
        return joined

    @cached_property
    def power_kw(self) -> Floats:
        return self.table(lambda history: history.after.power_kw)

    @property
    def shifted_kw(self) -> Floats:
        """Per step, what the units that shift load consume."""
        return self.power_kw @ (self.units.sign * self.units.shifts_load)

    @property
    def customers_kw(self) -> Floats:
        """Per step, what the units that belong to customers consume."""
        return self.power_kw @ (self.units.sign * self.units.is_load)

    @cached_property
    def unmet_kwh(self) -> dict[str, Floats]:
        """The energy that the units did not deliver, by service, such as heat."""
        return {service: self.table(partial(_unmet_kwh, service=service)) for service in SERVICES}

    @cached_property
    def costs(self) -> dict[str, Floats]:
        """Tables by the key of the summary under which each is summed."""
        costs = self.columns(lambda history: history.kind.costs(history.before, history.after))
        return {name: np.nan_to_num(table) for name, table in costs.items()}

    @property
    def cost(self) -> Floats:
        return np.asarray(sum(self.costs.values(), np.zeros(self.power_kw.shape)))

    @property
    def stored_change_kwh(self) -> Floats:
        """Per unit, the energy at the end less that at the start."""
        ended_kwh = self.table(lambda history: history.kind.stored_kwh(history.after))[-1]
        return np.asarray(ended_kwh - self.units.stored_kwh(self.units.initial))

    @property
    def summary(self) -> dict[str, float]:
        own = {k: v for history in self.kinds for k, v in history.figures.summary.items()}
        return own | {f"{name}_unmet_kwh": kwh.sum() for name, kwh in self.unmet_kwh.items()}

    @property
    def steps(self) -> dict[str, Floats]:
        """The columns of steps.csv: each kind's power, and whatever else it reports."""
        powers = {f"{own.kind.key}_kw": own.after.power_kw.sum(axis=1) for own in self.kinds}
        return powers | {k: v for own in self.kinds for k, v in own.figures.steps.items()}


def _unmet_kwh(history: KindHistory, service: str) -> Floats:
    return history.kind.unmet_kwh(history.after) * (history.kind.service == service)
