"""Names for the array types that cross module boundaries, and a lookup that numpy lacks."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Texts = NDArray[np.object_]


def places_in(known: Ints, sought: Ints) -> Ints:
    """Where each of `sought` is in `known`, or -1."""
    if not len(known):
        return np.full(len(sought), -1)
    order = np.argsort(known, kind="stable")
    place = order[np.searchsorted(known[order], sought).clip(max=len(known) - 1)]
    return np.where(known[place] == sought, place, -1)
