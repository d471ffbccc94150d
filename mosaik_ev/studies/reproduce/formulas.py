"""The small formulas with which a paper's file picks numbers out of its experiments.

They are written like Python, but are walked here and never executed, so a file can reach nothing
besides the results.
"""

import ast
import difflib
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mosaik_ev.errors import InputError
from mosaik_ev.results import Results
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
_TRUE_SIGNS = {-1: "<", 0: "=", 1: ">", None: "?"}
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


def check_formula(text: str, names: Iterable[str]) -> None:
    """Raise a ValueError for what can be told before anything has run."""
    known = [*names, *_FUNCTIONS, *_TRENDS]
    for node in ast.walk(_parsed(text)):
        if not isinstance(node, _SYNTAX):
            raise ValueError(f"{text!r} is more than look-ups, arithmetic and comparisons")
        if isinstance(node, ast.Name) and node.id not in known:
            raise ValueError(f"in {text!r}, {_unknown(node.id, known)}")


def evaluate(text: str, names: Mapping[str, Any]) -> Any:
    """A number, a text or an array. A column with one row is that row's value."""
    return _explained(text, lambda: _values(_walk(_parsed(text), names)))


def find_run(text: str, names: Mapping[str, Any]) -> Results:
    found = _explained(text, lambda: _walk(_parsed(text), names))
    if not isinstance(found, Results):
        raise InputError(f"{text!r} is not a run. Name one, such as a front's `compromise`.")
    return found


def judge(text: str, names: Mapping[str, Any]) -> Finding:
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
    holds, text = True, f"{values[0]:,.7g}"
    for (sign, allowed), (before, after) in zip(signs, pairwise(values), strict=True):
        side = _side(before, after)
        holds &= side in allowed
        text += f" {sign if side in allowed else _TRUE_SIGNS[side]} {after:,.7g}"
    return Finding(holds, text)


def _side(left: float, right: float) -> int | None:
    if np.isnan(left) or np.isnan(right):
        return None
    return 0 if np.isclose(left, right, _ROUNDING, 1e-12) else 1 if left > right else -1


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
        case ast.Subscript(value=owner, slice=key):
            return _member(_walk(owner, names), value(key))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_numbers(value(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](_numbers(value(left)), _numbers(value(right)))
        case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]):
            return np.isclose(value(left), value(right), _ROUNDING, 1e-12)
        case ast.Call(func=ast.Name(id=name), args=[column], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](np.atleast_1d(value(column)))
        case ast.Call(func=table, args=[], keywords=[_, *_] as wanted):
            return _rows(_walk(table, names), {str(k.arg): value(k.value) for k in wanted})
    raise ValueError(f"{ast.unparse(node)} has no meaning here")


def _member(owner: Any, name: Any) -> Any:
    """A table, kept run or summary figure of a result; a column of a table; or a case."""
    if isinstance(owner, Results):
        if name in owner.table_names:
            return owner.table(name)
        owner = owner.summary
    elif isinstance(owner, Study):
        owner = {**owner.summary, **owner.tables, **owner.runs}
    if not isinstance(owner, Mapping | pd.DataFrame):
        raise ValueError(f"a value has no {name!r}")
    if name not in owner:
        raise ValueError(_unknown(str(name), map(str, owner)))
    return owner[name]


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
