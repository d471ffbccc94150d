"""Cells to numbers: decimal commas, thousands marks, and units beside them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.io.cells import matches, substitute

AMBIGUOUS = r"^[-+]?[1-9]\d?\d?[.,]\d\d\d$"  # like 1.234, which is valid with either decimal mark

# pandas drops a thousands mark wherever it stands, and would read 12,34.5 and 1,5 as numbers.
_NUMBER = (
    r"^[-+]?((\d+([.]\d*)?|[.]\d+)([eE][-+]?\d+)?"
    r"|[1-9]\d?\d?(([,]\d\d\d)+|([ ']\d\d\d)+)([.]\d*)?)$"
)
_VALID = {".": _NUMBER, ",": _NUMBER.translate(str.maketrans(".,", ",."))}
_PARTS = (
    r"^'?(?P<sign>[-+]?)(?P<before>[$€£]?) ?"
    r"(?P<digits>[-+]?[\d.,' ]*\d\.?(?:[eE][-+]?\d+)?) ?(?P<after>[^\d.,].*)?$"
)
_ACCOUNTING = r"^\((.*\d.*)\)$|^([\d.,]+)-$"  # negative numbers, as (5) or 5-


def split_numbers(cells: pd.Series) -> tuple[pd.Series, dict[str, Ints]]:
    """Each cell's sign and digits, and for each text beside them the rows that have it."""
    if matches(cells, r"^(-?[\d.,]+([eE][-+]?\d+)?)?$").all():
        return cells, {}
    cells = cells.str.replace("[\u2212\u2013]", "-", regex=True).str.replace("\u2019", "'")
    cells = substitute(cells.str.normalize("NFKC"), _ACCOUNTING, r"-\1\2")
    parts = cells.str.extract(_PARTS).fillna("")
    beside = parts["before"] + parts["after"]
    texts = beside.groupby(beside.array).indices
    return parts["sign"] + parts["digits"], {text: rows for text, rows in texts.items() if text}


def to_floats(digits: pd.Series, mark: str | None = None) -> Floats:
    """The values with this decimal mark or, with none, with either. NaN where it is no number."""
    if mark != "," and matches(digits, r"^-?\d{1,20}(\.\d+)?$").all():
        return np.array(pa.array(digits.array).cast(pa.float64()))
    values = np.full(len(digits), np.nan)
    for point in mark or ".,":
        valid = matches(digits, _VALID[point]) & np.isnan(values)
        plain = digits[valid].str.replace(f"[^-+0-9eE{point}]", "", regex=True)
        values[valid] = plain.str.replace(",", ".").astype("double[pyarrow]")
    return np.where(np.abs(values) < 1e100, values, np.nan)


def evident_marks(digits: pd.Series) -> set[str]:
    """The decimal marks without which some of the cells would not be numbers."""
    point, comma = (matches(digits, _VALID[mark]) for mark in ".,")
    return {mark for mark, proof in ((".", point > comma), (",", comma > point)) if proof.any()}
