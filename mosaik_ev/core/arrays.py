"""Names for the array types that cross module boundaries, and a lookup that numpy lacks."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class _FromLists:
    """Tells pydantic to make an array of this type from lists."""

    dtype: type

    def __get_pydantic_core_schema__(self, *_: Any) -> Any:
        from pydantic_core import core_schema  # the command line starts without pydantic

        return core_schema.no_info_plain_validator_function(partial(np.array, dtype=self.dtype))


Floats = Annotated[NDArray[np.float64], _FromLists(np.float64)]
Ints = Annotated[NDArray[np.int64], _FromLists(np.int64)]
Bools = Annotated[NDArray[np.bool_], _FromLists(np.bool_)]
Texts = NDArray[np.object_]
DTYPES: dict[Any, type] = {Floats: float, Ints: np.int64, Bools: bool, Texts: object}


def places_in(known: Ints, sought: Ints) -> Ints:
    """Where each of `sought` is in `known`, or -1."""
    if not len(known):
        return np.full(len(sought), -1)
    order = np.argsort(known, kind="stable")
    place = order[np.searchsorted(known[order], sought).clip(max=len(known) - 1)]
    return np.where(known[place] == sought, place, -1)
