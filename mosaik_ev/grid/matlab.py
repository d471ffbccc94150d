"""Just enough MATLAB to read a MATPOWER case: matrices, and arithmetic on their columns.

Many distribution cases hold kW and ohms, and convert them in trailing statements. Skipping those
gives a network that is wrong by a factor of 1,000, so what is not understood is refused.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError

_COLUMNS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "PQ PV REF NONE",
)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan} | {
    name: number for names in _COLUMNS for number, name in enumerate(names.split(), start=1)
}
_FUNCTIONS = {"sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "sqrt": np.sqrt}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}|'[^'\n]*'|[%#][^\n]*", re.M | re.S)
_NO_EFFECT = re.compile(r"function\b.*|end|return|define_constants|\[[^=]*\]\s*=\s*idx_\w+", re.S)
_ALL = "all_rows"


def read_case(text: str, name: str) -> dict[str, Any]:
    """Run a case file's statements, and return the fields that a power flow needs."""
    header = re.search(r"^\s*function\s+(\w+)\s*=", text, re.M)
    struct = re.compile(rf"\b{header[1] if header else 'mpc'}\.")
    variables: dict[str, Any] = dict(_CONSTANTS)
    for line, statement in _statements(text):
        try:
            _execute(struct.sub("", statement), variables, bool(struct.match(statement)))
        except (ValueError, SyntaxError, LookupError, TypeError, RecursionError) as error:
            shown = " ".join(statement.split())[:60]
            raise InputError(
                f"{name}, line {line}: cannot follow `{shown}` ({error}). Correct it, or write "
                "the case as plain matrices with MATPOWER's savecase"
            ) from error
    return {key: variables[key] for key in _FIELDS if key in variables}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement, without comments and quoted text, with the line on which it starts."""
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    text = re.sub(r"\.\.\.[^\n]*\n", "\f", text) + "\n"  # \f is a space that counts as a line
    depth, start, line = 0, 0, 1
    for mark in re.finditer(r"[][(){};\n]", text):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if (depth == 0 and mark[0] in ";\n") or mark.end() == len(text):
            statement = text[start : mark.end()]
            if statement.strip("; \t\n\f"):
                yield line, statement.strip("; \t\n\f").replace("\f", " ")
            start, line = mark.end(), line + statement.count("\n") + statement.count("\f")


def _execute(statement: str, variables: dict[str, Any], is_field: bool) -> None:
    if _NO_EFFECT.fullmatch(statement):
        return
    target, equals, source = (part.strip() for part in statement.partition("="))
    if not equals:
        raise ValueError("it is no assignment")
    if is_field and re.split(r"\W", target)[0] not in _FIELDS:
        return  # costs, names, areas, the format's version
    if source.startswith("[") and source.endswith("]"):
        value = _matrix(source[1:-1], variables)
    else:
        value = _evaluate(_parse(source), variables)
    match _parse(target):
        case ast.Name(id=name):
            variables[name] = value
        case ast.Call(func=ast.Name(id=name), args=[rows, columns]):
            matrix = variables[name]
            matrix[_cells(matrix, rows, columns, variables)] = value
        case _:
            raise ValueError("only a variable or a part of a matrix can be assigned")


def _matrix(text: str, variables: dict[str, Any]) -> Any:
    def number(cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return float(np.asarray(_evaluate(_parse(cell), variables)).item())

    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", text) if row.strip()]
    for position, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise ValueError(f"row {position} has {len(row)} values, and row 1 has {len(rows[0])}")
    return np.array([[number(cell) for cell in row] for row in rows], ndmin=2)


def _parse(text: str) -> ast.expr:
    text = re.sub(r"\[([^]]*)\]", lambda m: f"[{','.join(m[1].replace(',', ' ').split())}]", text)
    text = re.sub(r"\.([*/^])", r"\1", text).replace("^", "**").replace(":", _ALL)
    return ast.parse(text, mode="eval").body


def _evaluate(node: ast.expr, variables: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in variables:
            return np.copy(variables[name])
        case ast.List(elts=items):
            return np.array([_evaluate(item, variables) for item in items])
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, variables))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate(left, variables), _evaluate(right, variables))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluate(argument, variables))
        case ast.Call(func=ast.Name(id=name), args=[rows, columns]) if name in variables:
            return variables[name][_cells(variables[name], rows, columns, variables)]
    raise ValueError(f"{ast.unparse(node)[:40]} is not known")


def _cells(matrix: Any, rows: ast.expr, columns: ast.expr, variables: dict[str, Any]) -> Any:
    def positions(node: ast.expr, size: int) -> Any:
        if isinstance(node, ast.Name) and node.id == _ALL:
            return np.arange(size)
        numbers = np.ravel(_evaluate(node, variables)).astype(int)
        if (numbers < 1).any():
            raise ValueError("rows and columns count from 1")
        return numbers - 1

    return np.ix_(positions(rows, matrix.shape[0]), positions(columns, matrix.shape[1]))
