"""Cells to numbers: decimal commas, thousands marks, percent signs and units."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.io.cells import MISSING, distinct, matches
from mosaik_ev.io.units import Unit, parse_unit

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_WITH_POINT = r"^[-+]?((\d+|[1-9]\d{0,2}([, ']\d{3})+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?$"
_WITH_COMMA = r"^[-+]?((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?$"
_PARTS = (
    r"^(?P<sign>[-+]?)(?P<before>[$€£]?) ?"
    r"(?P<digits>[-+]?[\d.,' ]*\d\.?(?:[eE][-+]?\d+)?) ?(?P<after>[^\d.,].*)?$"
)


@dataclass(frozen=True)
class Numbers:
    """A column read with either decimal mark. A reading that is not valid is NaN."""

    with_point: Floats
    with_comma: Floats
    empty: Bools
    unit_index: Ints  # of the unit written beside each number, or -1
    units: tuple[Unit, ...]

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
    plain = matches(texts, _PLAIN)
    empty = ~plain
    empty[~plain] = matches(texts.filter(~plain), MISSING)
    unit_index = np.full(len(texts), -1)
    units: list[Unit] = []
    if (plain | empty).all():
        # The usual case needs the slower patterns only for numbers like 1.234.
        with_point = _floats(pc.if_else(empty, None, texts))
        with_comma = np.where(np.asarray(pc.match_substring(texts, ".")), np.nan, with_point)
        points = np.asarray(pc.find_substring(texts, "."))
        grouped = (points > 0) & (points == np.asarray(pc.binary_length(texts)) - 4)
        with_comma[grouped] = _read(texts.filter(grouped), _WITH_COMMA, ".")
    else:
        texts, beside = _split_units(_ascii_digits(texts))
        names, name_places = distinct(beside)
        found = [parse_unit(name) if name else None for name in names.to_pylist()]
        units = [unit for unit in found if unit]
        known = np.array([unit is not None for unit in found], dtype=bool)
        unit_index = np.where(known, np.cumsum(known) - 1, -1)[name_places]
        texts = pc.if_else((unit_index < 0) & matches(beside, "."), "", texts)
        with_point, with_comma = _read(texts, _WITH_POINT, ","), _read(texts, _WITH_COMMA, ".")
    return Numbers(
        with_point=with_point[places],
        with_comma=with_comma[places],
        empty=empty[places],
        unit_index=unit_index[places],
        units=tuple(units),
    )


def _ascii_digits(texts: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return texts
    signs = str.maketrans("\u2212\u2013\u2019", "--'")
    plain = [unicodedata.normalize("NFKC", text).translate(signs) for text in texts.to_pylist()]
    return pa.array(plain, pa.string())


def _split_units(texts: pa.Array) -> tuple[pa.Array, pa.Array]:
    texts = pc.replace_substring_regex(texts, r"^\((.*\d.*)\)$", r"-\1")  # as accountants write
    texts = pc.replace_substring_regex(texts, r"^([\d.,]+)-$", r"-\1")
    parts = pc.extract_regex(pc.utf8_ltrim(texts, "'"), _PARTS)
    sign, before, digits, after = (pc.fill_null(part, "") for part in parts.flatten())
    return pc.binary_join_element_wise(sign, digits, ""), pc.binary_join_element_wise(
        before, after, ""
    )


def _read(texts: pa.Array, pattern: str, thousands: str) -> Floats:
    valid = pc.if_else(matches(texts, pattern), texts, None)
    for mark in (thousands, " ", "'"):
        valid = pc.replace_substring(valid, mark, "")
    return _floats(pc.replace_substring(valid, ",", "."))


def _floats(texts: pa.Array) -> Floats:
    values = np.asarray(texts.cast(pa.float64()).to_numpy(zero_copy_only=False), dtype=float)
    return np.where(np.abs(values) < 1e100, values, np.nan)
