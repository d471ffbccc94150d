"""The hot loops, compiled by numba.

Energy is counted in kW x steps and money per hour of a step, so the step's length never appears.
Kernels release the interpreter's lock and share nothing, so any thread may call them.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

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
