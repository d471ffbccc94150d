"""Weighs unmet energy against the cost of energy, at the rates of `accuracy.exchange_rates`.

That cost is what is paid per kWh at the meter and for the batteries' wear. Generators, demand
charges and rising prices are left out: they have no highest price per kWh, so they could outweigh a
driver who can be served.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from mosaik_ev.core.linear import NOTHING, Linear
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.model.build import Blocks


@dataclass(frozen=True, eq=False)
class Trade:
    cost: Linear
    totals: tuple[Linear, ...]  # what may be traded, if anything; the end energy comes last
    penalty: Linear  # those totals at their rates
    is_the_objective: bool  # so that its search makes the trade, and no other is needed

    @classmethod
    def of(cls, blocks: Blocks, missed: Collection[object]) -> Self:
        """`missed` has the needs that cannot be met in full."""
        model, vehicles, balance = blocks.model, blocks.vehicles, blocks.balance
        powers = [vehicles.charge, vehicles.discharge]
        for block, shifts_load in zip(blocks.units, model.problem.units.shifts_load, strict=True):
            powers += [power for power, _ in block.powers if shifts_load]
        cost, settings = model.terms["cost"], model.problem.dispatch
        is_wear = np.isin(cost.columns, np.concatenate([power.columns for power in powers]))
        own = is_wear | np.isin(cost.columns, np.r_[balance.bought.columns, balance.sold.columns])
        wear_per_kwh = float(cost.weights[is_wear].max(initial=0)) / model.hours
        rates = accuracy.exchange_rates(model.problem, wear_per_kwh)

        totals = {Need.DRIVERS: blocks.drivers.by_priority} if Need.DRIVERS in missed else {}
        if totals or Need.END_ENERGY in missed:
            totals[Need.END_ENERGY] = model.shortfalls[Need.END_ENERGY]
        totals = totals if rates else {}
        return cls(
            Linear(cost.columns[own], cost.weights[own]),
            tuple(totals.values()),
            sum((total * rates[need] for need, total in totals.items()), NOTHING),
            bool(own.all()) and settings.stages == [{"cost": 1.0}] and not settings.caps,
        )
