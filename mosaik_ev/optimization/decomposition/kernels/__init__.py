"""The hot loops, compiled by numba.

Energy is counted in kW x steps and money per hour of a step, so the step's length never appears.
`gain` multiplies each slot's charging efficiency. It is empty where none varies, and it is 1 in a
battery that can discharge. Kernels release the interpreter's lock and share nothing, so
any thread may call them.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mosaik_ev.core.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

# These let sums be vectorised. Unlike full fast math, they keep the meaning of infinity.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "nnan"}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


@kernel
def stored_per_kw(terms: Floats, gain: Floats, battery: int, slot: int) -> float:
    """The energy that a kW of charging stores in one slot."""
    return float(terms[battery, 0] * gain[slot] if len(gain) else terms[battery, 0])
