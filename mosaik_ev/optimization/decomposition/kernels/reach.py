"""The energy that each battery can reach within its own limits, without the network."""

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel, stored_per_kw

_ROUNDING = 1e-7


@kernel
def lower_floors(
    edges: Ints,
    terms: Floats,
    most_in: Floats,
    most_out: Floats,
    floor: Floats,
    ceiling: Floats,
    gain: Floats,
) -> float:
    """Lower every floor to what full power reaches. Return how far a ceiling must be exceeded."""
    excess = 0.0
    for battery in range(len(edges) - 1):
        lowest, highest = 0.0, 0.0
        for slot in range(edges[battery], edges[battery + 1]):
            stored = stored_per_kw(terms, gain, battery, slot)
            highest = min(highest + most_in[slot] * stored, ceiling[slot])
            floor[slot] = min(floor[slot], highest)
            lowest = max(lowest - most_out[slot] * terms[battery, 1], floor[slot])
            excess = max(excess, lowest - ceiling[slot])
    return excess


@kernel
def charge_at_once(
    edges: Ints, terms: Floats, most_in: Floats, level: Floats, power: Floats, gain: Floats
) -> None:
    """Fill in full power until each slot's `level`."""
    for battery in range(len(edges) - 1):
        energy = 0.0
        for slot in range(edges[battery], edges[battery + 1]):
            stored = stored_per_kw(terms, gain, battery, slot)
            power[slot] = min(max((level[slot] - energy) / stored, 0.0), most_in[slot])
            energy += power[slot] * stored


@kernel
def accumulate(edges: Ints, terms: Floats, power: Floats, energy: Floats, gain: Floats) -> None:
    """Fill in the energy that `power` leads to."""
    for battery in range(len(edges) - 1):
        gained = 0.0
        for slot in range(edges[battery], edges[battery + 1]):
            stored = stored_per_kw(terms, gain, battery, slot)
            gained += power[slot] * (stored if power[slot] > 0 else terms[battery, 1])
            energy[slot] = gained


@kernel
def keep_within(
    edges: Ints,
    terms: Floats,
    most_in: Floats,
    most_out: Floats,
    floor: Floats,
    ceiling: Floats,
    power: Floats,
    gain: Floats,
) -> None:
    """Change `power` at the last moment that keeps the floors and ceilings."""
    for battery in range(len(edges) - 1):
        first, last = edges[battery], edges[battery + 1]
        drawn = terms[battery, 1]
        least, most = floor[first:last].copy(), ceiling[first:last].copy()
        for index in range(last - first - 1, 0, -1):
            stored = stored_per_kw(terms, gain, battery, first + index)
            least[index - 1] = max(least[index - 1], least[index] - most_in[first + index] * stored)
            most[index - 1] = min(most[index - 1], most[index] + most_out[first + index] * drawn)
        before = 0.0
        for slot in range(first, last):
            stored = stored_per_kw(terms, gain, battery, slot)
            after = before + power[slot] * (stored if power[slot] > 0 else drawn)
            within = min(max(after, least[slot - first]), most[slot - first])
            if abs(within - after) > _ROUNDING:
                after = within
                power[slot] = (after - before) / (stored if after > before else drawn)
            before = after
