"""The flexibility and figures of dispatchable generators."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.listing import number
from mosaik_ev.devices.block import Block, Model
from mosaik_ev.devices.flexibility import Batteries, Commitment, GridFormingOffer, Offer, Resource
from mosaik_ev.devices.generators.block import add_generator
from mosaik_ev.devices.generators.physics import GeneratorData, GeneratorState
from mosaik_ev.devices.generators.table import GeneratorTable, read_generator
from mosaik_ev.devices.inputs import UNKNOWN_EMISSIONS, Inputs
from mosaik_ev.devices.interface import Figures

_IDLE_KW = 1e-6  # a solver's rounding, which must not make the emissions unknown


class Generators(GeneratorData):
    table, read = GeneratorTable, staticmethod(read_generator)

    def described(self) -> list[str]:
        role = np.select([self.is_slack, self.initial.on], ["the slack", "running"], "off")
        return [
            f"{number(least)} to {number(most)} kW, {number(cost)} per kWh at full power, {is_now}"
            for least, most, cost, is_now in zip(
                self.min_kw, self.max_kw, self.merit(), role, strict=True
            )
        ]

    def doubts(self, highest_price: float) -> list[tuple[str, str]]:
        return [
            (name, f"cost_per_kwh is {cost:g}; is that per MWh?")
            for name, cost in zip(self.name, self.cost_per_kwh, strict=True)
            if cost > 100 * highest_price
        ]

    def check(
        self, tables: Sequence[GeneratorTable], inputs: Inputs, weighs_emissions: bool
    ) -> None:
        for row in np.flatnonzero(self.is_slack)[1:].tolist():
            key = (self.key, row, *tables[row].given("gen", "ext_grid"))
            inputs.refuse(key, "only one generator can be the slack")
        for row in np.flatnonzero(~self.emissions_known & weighs_emissions).tolist():
            key = (self.key, row, "emission_kg_per_kwh")
            inputs.refuse(key, UNKNOWN_EMISSIONS.format(self.name[row]))

    def may_emit(self) -> bool:
        return any(self.emitted_kg_per_hour(kw).any() for kw in (self.min_kw, self.max_kw))

    def observed(self, step: int, state: GeneratorState) -> Mapping[str, Bools]:
        return {"on": state.on}

    def offers(self, step: int, state: GeneratorState, on: Bools, islanded: Bools) -> list[Offer]:
        least_kw, most_kw = self.ramped_range_kw(state)
        return [
            Offer(Resource.FUEL, less_kw=most_kw * on, more_kw=least_kw * on),
            Offer(Resource.RAMP, more_kw=self.min_kw * on),
        ]

    def merit(self) -> Floats:
        """Return each unit's average cost per kWh at full output."""
        return self.running_cost_per_hour(self.max_kw) / self.max_kw

    def commitment(self, state: GeneratorState) -> Commitment:
        binds = (self.min_down_hours > self.step_hours) | (self.hot_start_cost > 0)
        return Commitment(
            state.on, self.may_run(state), self.may_rest(state), state.on & binds, self.min_kw
        )

    def always_on(self) -> Bools:
        return self.must_run

    def grid_forming(self, state: GeneratorState | None, on: Bools) -> list[GridFormingOffer]:
        """Offer the running units: first the slack, and then the others from the largest down."""
        return [
            GridFormingOffer(
                (0, not self.is_slack[row], -self.max_kw[row]), row, float(self.vm_pu[row])
            )
            for row in np.flatnonzero(self.forms_grid & on).tolist()
        ]

    def network_gens(self) -> Ints:
        return self.network_gen

    def replaces_connection(self) -> bool:
        return bool(self.is_slack.any())

    def add_to(self, model: Model, name: str) -> Block:
        return add_generator(model, name, self)

    def continuous(self) -> "Generators":
        return _Continuous(**{column.name: getattr(self, column.name) for column in fields(self)})

    def strays(self, planned: GeneratorState, found: GeneratorState) -> Bools:
        return np.asarray(planned.on != found.on)

    def costs(self, before: GeneratorState, after: GeneratorState) -> Mapping[str, Floats]:
        running = self.running_cost_per_hour(after.power_kw) * self.step_hours
        start = np.where(-before.hours <= self.hot_hours, self.hot_start_cost, self.cold_start_cost)
        return {
            "cost_generation": after.on * running,
            "cost_starts": start * (after.on & ~before.on),
        }

    def emitted_kg(self, after: GeneratorState) -> Floats:
        per_hour = np.where(self.emissions_known, self.emitted_kg_per_hour(after.power_kw), np.nan)
        # A unit that can idle for free always counts as on, though it may never be needed.
        is_used = (after.power_kw > _IDLE_KW) | (self.running_cost_per_hour(after.power_kw * 0) > 0)
        runs = after.on & (self.emissions_known | is_used)
        return np.where(runs, per_hour * self.step_hours, 0.0)

    def reserve_kw(self, after: GeneratorState, sources: Collection[str], hours: float) -> Floats:
        return np.asarray(after.on * np.minimum(self.max_kw - after.power_kw, self.max_reserve_kw))

    def columns(self, after: GeneratorState) -> Mapping[str, Bools]:
        return {"on": after.on}

    def figures(self, before: GeneratorState, after: GeneratorState) -> Figures:
        energy_kwh = after.power_kw.sum(axis=0) * self.step_hours
        starts = int((after.on & ~before.on).sum())
        return Figures(
            summary={"generation_kwh": energy_kwh.sum(), "generator_starts": starts},
            units={"rated_kw": self.max_kw},
        )


class _Continuous(Generators):
    """Generators that give any power up to their most, at the average cost of full output."""

    def as_batteries(self, steps: int) -> Batteries:
        most_kw = np.ones((steps, 1)) * self.max_kw
        least_kwh = -most_kw.cumsum(axis=0) * self.step_hours
        every, none = np.ones(len(self), dtype=bool), 0 * most_kw
        return Batteries(
            every, none, most_kw, least_kwh, none, least_kwh[-1], cost_per_kwh=self.merit()
        )
