"""Cells to numbers: decimal commas, thousands marks, and units beside them."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.io.cells import MISSING, distinct, extract, matches
from mosaik_ev.io.units import Unit, parse_unit

# pandas drops a thousands mark wherever it stands, and would read 12,34.5 and 1,5 as numbers.
_NUMBER = r"^[-+]?((\d+|[1-9]\d?\d?([GROUP ']\d\d\d)+)(POINT\d*)?|POINT\d+)([eE][-+]?\d+)?$"
_PARTS = (
    r"^'?(?P<sign>[-+]?)(?P<before>[$€£]?) ?"
    r"(?P<digits>[-+]?[\d.,' ]*\d\.?(?:[eE][-+]?\d+)?) ?(?P<after>[^\d.,].*)?$"
)
_REWRITES = (
    ("[\u2212\u2013]", "-"),
    ("\u2019", "'"),
    (r"^\((.*\d.*)\)$|^([\d.,]+)-$", r"-\1\2"),  # as accountants write negative numbers
)


@dataclass(frozen=True)
class Numbers:
    """A column read with either decimal mark. A reading that is not valid is NaN."""

    with_point: Floats
    with_comma: Floats
    empty: Bools
    units: list[Unit | None]  # written beside the numbers
    unit_index: Ints

    @property
    def ambiguous(self) -> Bools:
        """Like 1.234, which is valid both ways."""
        return np.asarray(np.abs(self.with_point - self.with_comma) > 0)

    @property
    def evident_marks(self) -> set[str]:
        point, comma = np.isnan(self.with_point), np.isnan(self.with_comma)
        proofs = ((".", comma & ~point), (",", point & ~comma))
        return {mark for mark, proof in proofs if proof.any()}

    def read(self, mark: str | None) -> Floats:
        """The values with this decimal mark or, with none, each cell's only valid reading."""
        if mark is None:
            return np.where(np.isnan(self.with_point), self.with_comma, self.with_point)
        return (self.with_point if mark == "." else self.with_comma).copy()


def parse_numbers(cells: pa.Array) -> Numbers:
    texts, places = distinct(cells)
    empty = matches(texts, MISSING)
    units: list[Unit | None] = [None]
    unit_index = np.zeros(len(texts), dtype=np.int64)
    if not (matches(texts, r"^-?[\d.,]+([eE][-+]?\d+)?$") | empty).all():
        texts = pc.utf8_normalize(texts, "NFKC")
        for pattern, replacement in _REWRITES:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        sign, before, digits, after = extract(texts, _PARTS)
        names, unit_index = distinct(pc.binary_join_element_wise(before, after, ""))
        units = [parse_unit(name) for name in names.to_pylist()]
        unknown = matches(names, ".") & np.array([unit is None for unit in units])
        texts = pc.if_else(unknown[unit_index], "", pc.binary_join_element_wise(sign, digits, ""))
    with_point, with_comma = _floats(texts, ".", ",")[places], _floats(texts, ",", ".")[places]
    return Numbers(with_point, with_comma, empty[places], units, unit_index[places])


def _floats(texts: pa.Array, point: str, group: str) -> Floats:
    pattern = _NUMBER.replace("GROUP", group).replace("POINT", re.escape(point))
    valid = pc.if_else(matches(texts, pattern), texts, None)
    for mark, replacement in ((group, ""), (" ", ""), ("'", ""), (",", ".")):
        valid = pc.replace_substring(valid, mark, replacement)
    values = valid.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) < 1e100, values, np.nan)
