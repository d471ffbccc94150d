"""The small formulas with which a paper's file picks numbers out of its experiments.

They are written like Python, but only their syntax tree is interpreted. They are never executed, so
a file can reach nothing besides the results.
"""

import ast
import difflib
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.run_results import Results
from mosaik_ev.studies.result import Study

Value = TypeVar("Value")

_ROUNDING = 1e-6  # relative; two figures this close are equal
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
}
_SIGNS: dict[type, tuple[str, set[int]]] = {
    ast.Lt: ("<", {-1}),
    ast.LtE: ("≤", {-1, 0}),
    ast.Eq: ("=", {0}),
    ast.GtE: ("≥", {0, 1}),
    ast.Gt: (">", {1}),
}
_PLACE = re.compile(r"\{([^{}]*)\}")
_TRUE_SIGNS = {-1: "<", 0: "=", 1: ">"}
_TRENDS = {"falling": ast.Gt, "rising": ast.Lt}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "count": np.size,
    "max": np.max,
    "mean": np.mean,
    "min": np.min,
    "sorted": np.sort,
    "std": np.std,
    "sum": np.sum,
    "hour": lambda times: np.array([time.hour + time.minute / 60 for time in times]),
    "shares": lambda values: np.arange(1, np.size(values) + 1) / np.size(values),
}
_SYNTAX = (
    *(ast.Attribute, ast.BinOp, ast.Call, ast.Compare, ast.Constant, ast.keyword, ast.List),
    *(ast.Load, ast.Name, ast.Subscript, ast.UnaryOp, ast.USub, *_ARITHMETIC, *_SIGNS),
)


@dataclass(frozen=True)
class Finding:
    """Whether an ordering holds, and its numbers with the signs that are true of them."""

    holds: bool
    text: str


def check_formula(text: str, names: Iterable[str], is_ordering: bool = False) -> None:
    """Raise a ValueError for any mistake in a formula that shows before the experiments run."""
    known = [*names, *_FUNCTIONS, *_TRENDS]
    for node in ast.walk(_parsed(text)):
        if not isinstance(node, _SYNTAX):
            raise ValueError(f"{text!r} is more than look-ups, arithmetic and comparisons")
        if isinstance(node, ast.Name) and node.id not in known:
            raise ValueError(f"in {text!r}, {_unknown(node.id, known)}")
    if is_ordering and not (isinstance(_parsed(text), ast.Compare) or names_in(text) & {*_TRENDS}):
        raise ValueError(f"{text!r} is no ordering. Write a < b, rising(...) or falling(...)")


def evaluate(text: str, names: Mapping[str, Any]) -> Any:
    """A number, a text or an array. A column with one row is that row's value."""
    return _explained(text, lambda: _values(_walk(_parsed(text), names)))


def formulas_in(sentence: str) -> list[str]:
    return _PLACE.findall(sentence)


def fill(sentence: str, names: Mapping[str, Any]) -> str:
    """The sentence on one line, with each `{formula}` replaced by its value."""

    def shown(place: re.Match[str]) -> str:
        value = evaluate(place[1], names)
        return value if isinstance(value, str) else ", ".join(map(written, np.atleast_1d(value)))

    return " ".join(_PLACE.sub(shown, sentence).split())


def written(number: float, digits: int = 3) -> str:
    """With this many digits, but all of those before the point."""
    return f"{number:,.0f}" if abs(number) >= 10 ** (digits - 1) else f"{number + 0.0:,.{digits}g}"


def names_in(text: str) -> set[str]:
    return {node.id for node in ast.walk(_parsed(text)) if isinstance(node, ast.Name)}


def find_run(text: str, names: Mapping[str, Any]) -> Results:
    found = _explained(text, lambda: _walk(_parsed(text), names))
    if not isinstance(found, Results):
        raise InputError(f"{text!r} is not a run. Name one, such as a front's `compromise`.")
    return found


def check(text: str, names: Mapping[str, Any]) -> Finding:
    """An ordering is a chain like `a < b <= c`, or `rising(values)` or `falling(values)`."""
    return _explained(text, lambda: _finding(_parsed(text), names))


def _explained(text: str, work: Callable[[], Value]) -> Value:
    try:
        with np.errstate(all="ignore"):
            return work()
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{text!r} cannot be worked out: {error}") from None


def _parsed(text: str) -> ast.expr:
    try:
        return ast.parse(" ".join(text.split("\n")).strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{text!r} is not a formula") from None


def _finding(node: ast.expr, names: Mapping[str, Any]) -> Finding:
    match node:
        case ast.Compare(left=left, ops=ops, comparators=rest):
            values = [float(_values(_walk(term, names))) for term in (left, *rest)]
            signs = [_SIGNS[type(op)] for op in ops]
        case ast.Call(func=ast.Name(id=trend), args=[column], keywords=[]) if trend in _TRENDS:
            values = [float(value) for value in np.atleast_1d(_values(_walk(column, names)))]
            signs = [_SIGNS[_TRENDS[trend]]] * (len(values) - 1)
        case _:
            signs = []
    if not signs:
        raise ValueError("an ordering compares at least two numbers")
    sides = _sides(np.array(values[:-1]), np.array(values[1:])).tolist()
    apart = [pair for pair, side in zip(pairwise(values), sides, strict=True) if abs(side) == 1]
    digits = next(n for n in range(5, 18) if all(written(a, n) != written(b, n) for a, b in apart))
    holds, text = True, written(values[0], digits)
    for (sign, allowed), side, after in zip(signs, sides, values[1:], strict=True):
        holds &= side in allowed
        text += (
            f" {sign if side in allowed else _TRUE_SIGNS.get(side, '?')} {written(after, digits)}"
        )
    return Finding(holds, text)


def _sides(left: Any, right: Any) -> Any:
    """-1, 0 or 1 as `left` is below, at or above `right`; NaN where either is unknown."""
    return np.where(np.isclose(left, right, _ROUNDING, 1e-12), 0.0, np.sign(left - right))


def _walk(node: ast.expr, names: Mapping[str, Any]) -> Any:
    def value(inner: ast.expr) -> Any:
        return _values(_walk(inner, names))

    match node:
        case ast.Constant(value=constant):
            return constant
        case ast.Name(id=name):
            return _member(names, name)
        case ast.List(elts=items):
            return np.array([value(item) for item in items])
        case ast.Attribute(value=owner, attr=name):
            return _member(_walk(owner, names), name)
        case ast.Subscript(value=column, slice=ast.Compare() as condition):
            return np.atleast_1d(value(column))[np.atleast_1d(value(condition))]
        case ast.Subscript(value=owner, slice=key):
            return _member(_walk(owner, names), value(key))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_numbers(value(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](_numbers(value(left)), _numbers(value(right)))
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            sides = _sides(_numbers(value(left)), _numbers(value(right)))
            return np.isin(sides, [*_SIGNS[type(op)][1]])
        case ast.Call(func=ast.Name(id=name), args=[column], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](np.atleast_1d(value(column)))
        case ast.Call(func=table, args=[], keywords=[_, *_] as wanted):
            return _rows(_walk(table, names), {str(k.arg): value(k.value) for k in wanted})
    raise ValueError(f"{ast.unparse(node)} has no meaning here")


def _member(owner: Any, name: Any) -> Any:
    """A table, kept run or summary figure of a result; a column of a table; a case; or an item."""
    if isinstance(owner, list) and isinstance(name, int):
        return owner[name]
    if isinstance(owner, Results):
        if name in owner.table_names:
            return owner.table(name)
        owner = owner.summary
    elif isinstance(owner, Study):
        owner = {**owner.summary, **owner.tables, **owner.runs}
    if not isinstance(owner, Mapping | pd.DataFrame):
        raise ValueError(f"a value has no {name!r}")
    if name not in owner and _are_cases(owner):
        raise ValueError(f"there is no case {name!r}; first name one of {', '.join(owner)}")
    if name not in owner:
        raise ValueError(_unknown(str(name), map(str, owner)))
    return owner[name]


def _are_cases(owner: Any) -> bool:
    return isinstance(owner, Mapping) and all(isinstance(owner[k], Results | Study) for k in owner)


def _rows(table: Any, wanted: Mapping[str, Any]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise ValueError("only a table's rows can be picked by their columns")
    for column, cell in wanted.items():
        table = table[_member(table, column) == cell]
        if table.empty:
            raise ValueError(f"no row has {column} = {cell!r}")
    return table


def _values(value: Any) -> Any:
    if isinstance(value, Results | Study | Mapping | pd.DataFrame):
        raise ValueError("it ends at a result or a table; name one of its figures or columns")
    if isinstance(value, pd.Series):
        return value.iloc[0] if len(value) == 1 else value.to_numpy()
    return np.nan if value is None else value


def _numbers(value: Any) -> Any:
    return np.asarray(value, dtype=float)[()]


def _unknown(name: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0)
    return f"there is no {name!r}" + "".join(f"; the nearest is {near!r}" for near in nearest)
