"""What each battery can do on its own."""

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.dispatch.decomposition.kernels import kernel


@kernel
def lower_floors(
    edges: Ints, terms: Floats, most_in: Floats, most_out: Floats, floor: Floats, ceiling: Floats
) -> float:
    """Lower every floor to what full power reaches. Return how far a ceiling must be exceeded."""
    excess = 0.0
    for battery in range(len(edges) - 1):
        lowest, highest = 0.0, 0.0
        for slot in range(edges[battery], edges[battery + 1]):
            highest = min(highest + most_in[slot] * terms[battery, 0], ceiling[slot])
            floor[slot] = min(floor[slot], highest)
            lowest = max(lowest - most_out[slot] * terms[battery, 1], floor[slot])
            excess = max(excess, lowest - ceiling[slot])
    return excess


@kernel
def charge_at_once(
    edges: Ints, terms: Floats, most_in: Floats, level: Floats, power: Floats
) -> None:
    """Fill in full power until each slot's `level`."""
    for battery in range(len(edges) - 1):
        energy = 0.0
        for slot in range(edges[battery], edges[battery + 1]):
            power[slot] = min(max((level[slot] - energy) / terms[battery, 0], 0.0), most_in[slot])
            energy += power[slot] * terms[battery, 0]
