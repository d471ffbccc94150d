"""[[generator]], and the unit that it stands for."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.devices.placement import Device, kvar_per_kw, name_of, placed
from mosaik_ev.grid.takeover import take_over
from mosaik_ev.io.schema import (
    Amount,
    Element,
    Fraction,
    Number,
    Positive,
    Voltage,
)

_EMISSION_FACTORS = (
    *("emission_kg_per_hour", "emission_kg_per_kwh"),
    *("emission_kg_per_kw2_hour", "emission_exp_kg_per_hour"),
)


class GeneratorTable(Device):
    """A dispatchable generator. Running at P kW costs a + b P + c P^2 per hour."""

    needs: ClassVar = {
        "initial_kw": ("ramp_kw_per_hour",),
        "cold_start_hours": ("cold_start_cost",),
        "emission_exp_per_kw": ("emission_exp_kg_per_hour",),
        "rated_kva": ("forms_grid",),
        "vm_pu": ("forms_grid", "gen", "ext_grid"),
    }

    min_kw: Amount = Field(0.0, description="The lowest output while it is on.")
    max_kw: Positive = Field(description="The highest output.")
    cost_per_hour: Amount = Field(0.0, description="The constant a of the running cost.")
    cost_per_kwh: Number = Field(0.0, description="The linear coefficient b.")
    cost_per_kw2_hour: Amount = Field(0.0, description="The quadratic coefficient c.")
    cost_curve: list[tuple[Amount, Number]] | None = Field(
        None,
        min_length=2,
        description="A further, piecewise linear cost, as pairs of kW and cost per hour. It must "
        "be convex, and reach from `min_kw` to `max_kw`.",
    )
    min_up_hours: Amount = Field(0.0, description="The minimum up time.")
    min_down_hours: Amount = Field(0.0, description="The minimum down time.")
    hot_start_cost: Amount = Field(0.0, description="The cost of a start after a short time off.")
    cold_start_cost: Amount | None = Field(
        None,
        description="The cost of a start after a long time off. The default is `hot_start_cost`.",
    )
    cold_start_hours: Amount = Field(
        0.0,
        description="A start is cold if the generator was off for longer than `min_down_hours` "
        "plus this time.",
    )
    initial_hours: Number | None = Field(
        None,
        description="How long it has been on (positive) or off (negative) at the start. By "
        "default it has long been off, or on if it must run.",
    )
    initial_kw: Amount | None = Field(
        None, description="Its output just before the horizon, for the ramp limit."
    )
    ramp_kw_per_hour: Positive | None = Field(None, description="How fast its output may change.")
    max_reserve_kw: Amount | None = Field(
        None, description="The most of its headroom that counts as reserve. By default all of it."
    )
    must_run: bool = Field(False, description="Whether it must always be on.")
    emission_kg_per_hour: Number = Field(
        0.0, description="The constant part of its hourly emissions while it is on."
    )
    emission_kg_per_kwh: Number = Field(
        0.0,
        description="The linear coefficient of its emissions. Without any emission factor they "
        "are unknown, so write 0 if it emits nothing.",
    )
    emission_kg_per_kw2_hour: Amount = Field(
        0.0, description="The quadratic coefficient of its emissions."
    )
    emission_exp_kg_per_hour: Amount = Field(
        0.0, description="The factor d of a further emission term, d exp(e P)."
    )
    emission_exp_per_kw: Number = Field(0.0, description="The factor e of that term.")
    power_factor: Fraction = Field(
        1.0, description="The power factor at which it supplies reactive power."
    )
    forms_grid: bool = Field(True, description="Whether it can be an island's grid-forming unit.")
    rated_kva: Positive | None = Field(
        None, description="Its apparent power limit as a grid-forming unit."
    )
    vm_pu: Voltage | None = Field(
        None,
        description="Its voltage setpoint as a grid-forming unit, or at all times with `gen` or "
        "`ext_grid`. The default is 1, or the setpoint of the element that it "
        "replaces.",
    )
    gen: Element | None = Field(
        None,
        description="In place of `bus`, a `gen` of the network whose voltage control and reactive "
        "limits it takes over.",
    )
    ext_grid: Element | None = Field(
        None,
        description="In place of `bus`, the external grid that it replaces. It is then the slack, "
        "always runs, and nothing is bought or sold.",
    )

    def island_keys(self) -> dict[str, str]:
        reason = "a unit at a bus holds a voltage only in an island"
        return {} if self.given("gen") else {"vm_pu": reason}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.in_order("min_kw", "max_kw")
        self.in_order("initial_kw", "max_kw")
        self.in_order("hot_start_cost", "cold_start_cost")
        if self.given("gen", "ext_grid"):
            self.one_of("bus", "gen", "ext_grid")
            self.refuse(["power_factor"], "on a unit that controls its voltage")
        if self.ext_grid is not None and not (self.forms_grid and self.always_on):
            raise ValueError("the slack always runs and forms the grid")
        if self.initial_hours == 0:
            raise ValueError("initial_hours is positive for on and negative for off, never 0")
        if self.initial_kw and not self.starts_on:
            raise ValueError("initial_kw needs a positive initial_hours")
        if self.emission_exp_per_kw * self.max_kw > 50:
            raise ValueError("emission_exp_per_kw x max_kw is over 50; the exponent is per kW")
        if self.cost_curve:
            self._check_curve(*np.array(self.cost_curve).T)
        return self

    def _check_curve(self, power_kw: np.ndarray, cost: np.ndarray) -> None:
        if (np.diff(power_kw) <= 0).any():
            raise ValueError("the powers of cost_curve must rise")
        if power_kw[0] > self.min_kw or power_kw[-1] < self.max_kw:
            raise ValueError("cost_curve must reach from min_kw to max_kw")
        slopes = np.diff(cost) / np.diff(power_kw)
        if (np.diff(slopes) < -1e-9 * np.abs(slopes).max()).any():
            raise ValueError("cost_curve must be convex: no piece flatter than the one before")

    @property
    def always_on(self) -> bool:
        return self.must_run if self.given("must_run") else self.ext_grid is not None

    @property
    def starts_on(self) -> bool:
        return self.always_on if self.initial_hours is None else self.initial_hours > 0


def read_generator(
    table: GeneratorTable, key: tuple[str, int], inputs: Inputs
) -> list[dict[str, Any]]:
    """Return the fields of the generator that a table describes.

    A unit that takes over a `gen` or an `ext_grid` changes `inputs.network`.
    """
    unit = dict(table) | {"name": name_of(table.name, *key), "bus": 0, "vm_pu": table.vm_pu or 1.0}
    is_slack = table.ext_grid is not None
    for part in table.given("gen", "ext_grid"):
        with collecting(inputs.problems, *key, part):
            taken = take_over(inputs.network, part, getattr(table, part), table.vm_pu)
            inputs.network, unit["bus"], unit["vm_pu"] = taken
            unit["network_gen"] = gen = inputs.network.taken_gens[-1]
            is_slack |= bool(inputs.network.net.gen.slack.at[gen])
    if not table.given("gen", "ext_grid"):
        unit |= placed(table, key, inputs)[0]
    if table.cold_start_cost is None:
        unit["cold_start_cost"] = table.hot_start_cost
    must_run = table.always_on or is_slack
    power_kw, cost = np.reshape(table.cost_curve or [], (-1, 2)).T
    slopes = np.diff(cost) / np.diff(power_kw)
    intercepts = cost[1:] - slopes * power_kw[1:]
    unit |= {
        "hours": table.initial_hours or (math.inf if must_run else -math.inf),
        "power_kw": math.nan if table.initial_kw is None else table.initial_kw,
        "cost_lines": tuple(zip(intercepts.tolist(), slopes.tolist(), strict=True)),
        "must_run": must_run,
        "is_slack": is_slack,
        "emissions_known": bool(table.given(*_EMISSION_FACTORS)),
        "kvar_per_kw": kvar_per_kw(table.power_factor),
    }
    return [unit]
