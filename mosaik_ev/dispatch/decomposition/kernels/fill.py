"""Add energy to batteries, one after another, where the limits leave room."""

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.dispatch.decomposition.kernels import kernel

_NOTHING = 1e-9


@kernel
def fill_room(
    turns: Ints,
    goals: Floats,
    edges: Ints,
    terms: Floats,
    cell: Ints,
    by_price: Ints,
    most_in: Floats,
    ceiling: Floats,
    rows: Ints,
    slopes: Floats,
    room: Floats,
    energy: Floats,
    power: Floats,
) -> None:
    """Bring each battery of `turns` towards its goal, in the order of its slots in `by_price`.

    Step `s` has the limits `rows[s]` to `rows[s + 1]`. The last three arrays are updated.
    """
    ports = slopes.shape[1]
    for turn in range(len(turns)):
        battery = turns[turn]
        end, stored, drawn = edges[battery + 1], terms[battery, 0], terms[battery, 1]
        for place in range(edges[battery], end):
            wanted, slot = goals[turn] - energy[end - 1], by_price[place]
            if wanted <= _NOTHING:
                break
            step, port = cell[slot] // ports, cell[slot] % ports
            more = most_in[slot] - power[slot]
            for row in range(rows[step], rows[step + 1]):
                if slopes[row, port] > _NOTHING:
                    more = min(more, room[row] / slopes[row, port])
            if more <= _NOTHING:
                continue
            for later in range(slot, end):
                wanted = min(wanted, ceiling[later] - energy[later])
            if wanted <= _NOTHING:
                continue
            spared = min(max(-power[slot], 0.0), more, wanted / drawn)  # by discharging less
            taken = min(more - spared, (wanted - spared * drawn) / stored)
            power[slot] += spared + taken
            for later in range(slot, end):
                energy[later] += spared * drawn + taken * stored
            for row in range(rows[step], rows[step + 1]):
                room[row] -= slopes[row, port] * (spared + taken)
