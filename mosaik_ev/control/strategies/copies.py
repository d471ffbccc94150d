"""A copy of a user's strategy, which can be run without a trace in the original's memory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from mosaik_ev.core.errors import InputError

_Variable = tuple[Any, Callable[[Any], None]]  # its value, and how to set it


@contextmanager
def copied(strategy: Any, name: str) -> Iterator[Any]:
    """Yield a deep copy of a strategy. Raises `InputError` if there can be none.

    A deep copy shares class attributes, globals, closures and default arguments with its original.
    Those that the strategy's own code uses are therefore replaced by copies meanwhile.
    """
    home = strategy if isinstance(strategy, type) else type(strategy)
    roots = [home, *(held for held in getattr(strategy, "__dict__", {}).values() if _is_code(held))]
    packages = {_package(home), _package(getattr(strategy, "decide", home))} - {"builtins", "types"}
    seen: set[int] = set()
    variables = [found for root in roots for found in _variables(root, packages, seen)]
    try:
        twin, values = deepcopy((strategy, [value for value, _ in variables]))
    except Exception as error:
        raise InputError(
            f"the strategy {name} cannot be copied for its run-in ({error}). Give its class and "
            "open such things in __init__, or write a __deepcopy__, or set dispatch.run_in = false"
        ) from error
    with ExitStack() as originals:
        for (original, assign), value in zip(variables, values, strict=True):
            originals.callback(assign, original)
            assign(value)
        yield twin


def _variables(code: Any, packages: set[str], seen: set[int]) -> Iterator[_Variable]:
    """Yield the variables that a class or function of these packages can reach."""
    if id(code) in seen or _package(code) not in packages:
        return
    seen.add(id(code))
    found: list[_Variable] = []
    if isinstance(code, type):
        for base in code.__bases__:
            yield from _variables(base, packages, seen)
        if type(code).__module__ != "enum":  # its members cannot be assigned
            names = [name for name in vars(code) if name != "_abc_impl"]
            found = [
                (held, partial(setattr, code, name))
                for name in names
                if _is_code(held := _unwrapped(vars(code)[name]))
                or not (name.startswith("__") or hasattr(held, "__get__"))
            ]
    elif isinstance(code, FunctionType):
        space = code.__globals__
        used = sorted(_names(code.__code__) & space.keys())
        found = [(space[name], partial(space.__setitem__, name)) for name in used]
        found += [
            (cell.cell_contents, partial(setattr, cell, "cell_contents"))
            for cell in code.__closure__ or ()
            if cell != CellType()  # an empty one has no contents
        ]
        found.append((code.__defaults__, partial(setattr, code, "__defaults__")))
    for value, assign in found:
        if _is_code(value):
            yield from _variables(value, packages, seen)
        elif not isinstance(value, ModuleType):
            yield value, assign
            yield from _variables(type(value), packages, seen)


def _names(code: CodeType) -> set[str]:
    inner = (_names(held) for held in code.co_consts if isinstance(held, CodeType))
    return set(code.co_names).union(*inner)


def _unwrapped(member: Any) -> Any:
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    return member.fget if isinstance(member, property) else member


def _is_code(value: Any) -> bool:
    return isinstance(value, type | FunctionType)


def _package(code: Any) -> str:
    return str(getattr(code, "__module__", "")).partition(".")[0]
