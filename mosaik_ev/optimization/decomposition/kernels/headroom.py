"""Change the batteries' plans, one after another, within the headroom of the limits.

Step `s` has the limits `rows[s]` to `rows[s + 1]`. `headroom`, `energy` and `power` are updated.
"""

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel, stored_per_kw

_NOTHING, _ALL = 1e-9, 1e300


@kernel
def _fits(
    rows: Ints, slopes: Floats, headroom: Floats, cell: int, sign: float, most: float
) -> float:
    """How far, up to `most`, the power in a cell may rise (sign 1) or fall (-1)."""
    step, port = divmod(cell, slopes.shape[1])
    for row in range(rows[step], rows[step + 1]):
        if sign * slopes[row, port] > _NOTHING:
            most = min(most, max(headroom[row], 0.0) / (sign * slopes[row, port]))
    return most


@kernel
def _take(rows: Ints, slopes: Floats, headroom: Floats, cell: int, power: float) -> None:
    step, port = divmod(cell, slopes.shape[1])
    for row in range(rows[step], rows[step + 1]):
        headroom[row] -= slopes[row, port] * power


@kernel
def fill_headroom(
    turns: Ints,
    due: Ints,
    goals: Floats,
    edges: Ints,
    terms: Floats,
    cell: Ints,
    by_price: Ints,
    most_in: Floats,
    ceiling: Floats,
    rows: Ints,
    slopes: Floats,
    headroom: Floats,
    energy: Floats,
    power: Floats,
    gain: Floats,
) -> None:
    """Bring each battery of `turns` towards its goal by the end of the slot `due`.

    It takes its slots in the order of `by_price`.
    """
    for turn in range(len(turns)):
        battery = turns[turn]
        end, drawn = edges[battery + 1], terms[battery, 1]
        for place in range(edges[battery], end):
            wanted, slot = goals[turn] - energy[due[turn]], by_price[place]
            if wanted <= _NOTHING:
                break
            if slot > due[turn]:
                continue
            more = _fits(rows, slopes, headroom, cell[slot], 1.0, most_in[slot] - power[slot])
            if more <= _NOTHING:
                continue
            for later in range(slot, end):
                wanted = min(wanted, ceiling[later] - energy[later])
            if wanted <= _NOTHING:
                continue
            stored = stored_per_kw(terms, gain, battery, slot)
            spared = min(max(-power[slot], 0.0), more, wanted / drawn)  # by discharging less
            taken = min(more - spared, (wanted - spared * drawn) / stored)
            power[slot] += spared + taken
            for later in range(slot, end):
                energy[later] += spared * drawn + taken * stored
            _take(rows, slopes, headroom, cell[slot], spared + taken)


@kernel
def drop_surplus(
    edges: Ints,
    terms: Floats,
    cell: Ints,
    floor: Floats,
    rows: Ints,
    slopes: Floats,
    headroom: Floats,
    may_fall: Bools,
    energy: Floats,
    power: Floats,
    gain: Floats,
) -> None:
    """Cancel charging that no floor needs, the latest first, in the steps that `may_fall`."""
    for battery in range(len(edges) - 1):
        end, spare = edges[battery + 1], _ALL
        for slot in range(end - 1, edges[battery] - 1, -1):
            spare = min(spare, energy[slot] - floor[slot])
            if spare <= _NOTHING:
                break
            if power[slot] > 0 and may_fall[cell[slot] // slopes.shape[1]]:
                stored = stored_per_kw(terms, gain, battery, slot)
                less = _fits(
                    rows, slopes, headroom, cell[slot], -1.0, min(power[slot], spare / stored)
                )
                _take(rows, slopes, headroom, cell[slot], -less)
                power[slot] -= less
                spare -= less * stored
                for later in range(slot, end):
                    energy[later] -= less * stored


@kernel
def move_energy(
    edges: Ints,
    terms: Floats,
    cell: Ints,
    floor: Floats,
    ceiling: Floats,
    wanted: Floats,
    rows: Ints,
    slopes: Floats,
    headroom: Floats,
    rise: Floats,
    fall: Floats,
    energy: Floats,
    power: Floats,
    gain: Floats,
) -> None:
    """Raise each slot's power towards `wanted`, but not across zero, for less charging elsewhere.

    Later charging is reduced first, then earlier. Energy no longer discharged may also stay in the
    battery. A step's power may go up by `rise` and down by `fall`, which are used up.
    """
    ports = slopes.shape[1]
    for battery in range(len(edges) - 1):
        first, end = edges[battery], edges[battery + 1]
        for slot in range(first, end):
            step, gives = cell[slot] // ports, power[slot] < 0
            stored = stored_per_kw(terms, gain, battery, slot)
            top, factor = (0.0, terms[battery, 1]) if gives else (wanted[slot], stored)
            for way, stop in ((1, end), (-1, first - 1), (1, end + 1 if gives else slot)):
                most = min(min(top, wanted[slot]) - power[slot], rise[step])
                most = factor * _fits(rows, slopes, headroom, cell[slot], 1.0, most)
                for other in range(slot + way, stop, way):
                    if way > 0:
                        most = min(most, ceiling[other - 1] - energy[other - 1])
                    else:
                        most = min(most, energy[other] - floor[other])
                    if most <= _NOTHING:
                        break
                    moved = most
                    if other < end:
                        stored = stored_per_kw(terms, gain, battery, other)
                        less = min(power[other], most / stored, fall[cell[other] // ports])
                        if less <= 0:
                            continue
                        less = _fits(rows, slopes, headroom, cell[other], -1.0, less)
                        _take(rows, slopes, headroom, cell[other], -less)
                        power[other] -= less
                        fall[cell[other] // ports] -= less
                        moved = less * stored
                    _take(rows, slopes, headroom, cell[slot], moved / factor)
                    power[slot] += moved / factor
                    rise[step] -= moved / factor
                    for between in range(min(slot, other), max(slot, other)):
                        energy[between] += way * moved
                    most -= moved
