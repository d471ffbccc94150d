"""Each battery's cheapest plan at fixed prices, by dynamic programming over its energy."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel

_NOTHING = 1e-9


@kernel
def cheapest_plans(
    begin: int,
    end: int,
    edges: Ints,
    terms: Floats,
    cell: Ints,
    most_in: Floats,
    most_out: Floats,
    floor: Floats,
    ceiling: Floats,
    buy_price: Floats,
    sell_price: Floats,
    power: Floats,
    cost: Floats,
    mixed: Bools,
    gain: Floats,
) -> None:
    """Solve the linear program of batteries `begin` to `end`, and fill in `power` and `cost`.

    The least cost of holding an energy is convex and piecewise linear: a list of offers, sorted
    by price. Starting from full discharge, a floor takes the cheapest offers and a ceiling
    withdraws the most expensive.

    Where it pays to buy and sell at once, a slot is one offer along the chord. A battery that
    takes part of such an offer is `mixed`: its cost is a lower bound that no charger can reach.
    """
    longest, varies = 0, len(gain) > 0
    for battery in range(begin, end):
        longest = max(longest, edges[battery + 1] - edges[battery])
    most_offers = 2 * longest
    prices, amounts, owners = (
        np.empty(most_offers),
        np.empty(most_offers),
        np.empty(most_offers, np.int64),
    )
    chord = np.empty(longest, np.bool_)
    for battery in range(begin, end):
        first, last = edges[battery], edges[battery + 1]
        usual, drawn = terms[battery, 0], terms[battery, 1]
        head, tail, lowest, highest, total = 0, 0, 0.0, 0.0, 0.0
        for slot in range(first, last):
            stored = usual * gain[slot] if varies else usual
            up, down = most_in[slot] * stored, most_out[slot] * drawn
            buy = (buy_price[cell[slot]] + terms[battery, 2]) / stored
            sell = (sell_price[cell[slot]] - terms[battery, 3]) / drawn
            power[slot] = -down  # as energy, until the battery is done
            total -= sell * down
            lowest -= down
            highest += up
            chord[slot - first] = sell > buy and up > 0 and down > 0
            if chord[slot - first]:
                buy, up, down = (buy * up + sell * down) / (up + down), up + down, 0.0
            for price, amount in ((sell, down), (buy, up)):
                if amount > 0:
                    place = tail
                    while place > head and prices[place - 1] > price:
                        prices[place], amounts[place] = prices[place - 1], amounts[place - 1]
                        owners[place] = owners[place - 1]
                        place -= 1
                    prices[place], amounts[place], owners[place] = price, amount, slot
                    tail += 1
            while highest > ceiling[slot] and tail > head:
                withdrawn = min(amounts[tail - 1], highest - ceiling[slot])
                highest -= withdrawn
                amounts[tail - 1] -= withdrawn
                if amounts[tail - 1] > 0:
                    break
                tail -= 1
            while head < tail:
                pays = slot == last - 1 and prices[head] < 0
                taken = amounts[head] if pays else min(amounts[head], floor[slot] - lowest)
                if taken <= 0:
                    break
                lowest += taken
                total += taken * prices[head]
                power[owners[head]] += taken
                amounts[head] -= taken
                if amounts[head] > 0:
                    break
                head += 1
        cost[battery], mixed[battery] = total, False
        for slot in range(first, last):
            stored = usual * gain[slot] if varies else usual
            power[slot] /= stored if power[slot] > 0 else drawn
            if chord[slot - first]:
                mixed[battery] |= _NOTHING - most_out[slot] < power[slot] < most_in[slot] - _NOTHING
