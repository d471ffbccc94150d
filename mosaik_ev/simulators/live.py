"""The dispatcher's inputs for live prices and live limits of the connection."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mosaik_ev.control.live import stated
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.io.series_units import Kind, doubt_about
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.simulators.means import StepMean, numbers

_PRICES = ("import_price", "export_price")
LIVE = (*_PRICES, "P_import_max[MW]", "P_export_max[MW]")  # the columns of the table


class LiveInputs:
    """`table` has each step's means, and the scenario's values where nothing was sent."""

    def __init__(self, scenario: Scenario) -> None:
        self._stated = stated(scenario)
        self.table = self._stated.copy()
        self.is_used = False
        self._currency, self._was_sent = scenario.currency, np.zeros(self.table.shape, dtype=bool)
        self._senders: dict[str, dict[str, float | None]] = {name: {} for name in LIVE}
        self._mean, self._planned_kw = StepMean(self._stated[0]), self._stated[0, 2:]

    def listen(self, inputs: Mapping[str, Any], sid: str, step: int, elapsed: float) -> None:
        """Note the values after the share `elapsed` of a step. Each holds until the next."""
        for name in inputs.keys() & self._senders.keys():
            self._senders[name] |= numbers(inputs[name], f"{name} of {sid}")
            self.is_used = True
        if not self.is_used:
            return
        row = self._stated[step].copy()
        for column, (name, senders) in enumerate(self._senders.items()):
            if not (given := [value for value in senders.values() if value is not None]):
                continue
            self._was_sent[step, column] = True
            if name in _PRICES:
                row[column] = sum(given)
            elif min(given) < 0:
                raise InputError(f"{sid} was sent {min(given):g} as {name}. A limit is 0 or more.")
            else:
                row[column] = min(row[column], min(given) * KW_PER_MW)
        if elapsed:
            self._mean.change(row, elapsed)
        else:
            self._mean = StepMean(row)
        self.table[step] = self._mean.mean

    def warnings(self) -> list[str]:
        """Return a sentence for each live price whose size suggests another unit."""
        sent = (self.table[self._was_sent[:, column], column] for column in range(len(_PRICES)))
        doubts = (doubt_about(prices, Kind.PRICE, self._currency) for prices in sent)
        return [f"live {name}: {text}" for name, text in zip(_PRICES, doubts, strict=True) if text]

    def take_news(self, step: int) -> bool:
        """Return whether this step's values may differ from those that the last plan expected."""
        if not self.is_used:
            return False
        before_kw, self._planned_kw = self._planned_kw, self.table[step, 2:].copy()
        last_two = slice(max(step - 1, 0), step + 1)
        same_prices = np.array_equal(self.table[last_two, :2], self._stated[last_two, :2])
        return not (same_prices and np.array_equal(before_kw, self._planned_kw))
