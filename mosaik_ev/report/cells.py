"""A table's cells as text."""

import re
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.report.quantities import (
    MISSING,
    Quantity,
    local_time,
    local_times,
    printable,
    quantity,
)

_MOST_CELL = 300
_NUMERIC = re.compile(rf"{MISSING}|-?\d[\d,.]*(e[-+]\d+)?")


@dataclass(frozen=True)
class Column:
    key: str
    quantity: Quantity
    is_numeric: bool
    cells: list[str]

    @property
    def unit(self) -> str:
        return printable(self.quantity.unit, 20) * self.is_numeric

    @property
    def label(self) -> str:
        return printable(self.quantity.label, 80)

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


def column_of(key: object, cells: pd.Series | pd.Index, currency: str) -> Column:
    kind = quantity(str(key), currency)
    if pd.api.types.is_datetime64_any_dtype(cells):
        texts = local_times(pd.DatetimeIndex(cells))
    elif cells.dtype == np.float64:
        texts = [kind.text(cell) for cell in cells.tolist()]
    else:
        texts = [_cell(cell, kind) for cell in cells.astype(object)]
    return Column(str(key), kind, all(map(_NUMERIC.fullmatch, texts)), texts)


def columns_of(frame: pd.DataFrame, currency: str) -> list[Column]:
    return [column_of(key, cells, currency) for key, cells in frame.items()]


def _cell(value: Any, kind: Quantity) -> str:
    if isinstance(value, str):
        return printable(value, _MOST_CELL)
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return local_time(value)
    return kind.text(float(value)) if isinstance(value, Real) else printable(value, _MOST_CELL)
