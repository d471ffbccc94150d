"""Dynamic programs over the energy of one battery whose charger has a minimum power."""

from typing import NamedTuple

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition.kernels import kernel

SAME = 1e-6  # kW or kWh
_SHORT = 1e7  # the cost of a kWh missing
_MOST_STATES = 5000
_CHOICES, _ON_OFF_CHOICES = 6, 4


class Slots(NamedTuple):
    """A value for each of one battery's slots, or of the whole fleet's."""

    charge_kw: Floats
    discharge_kw: Floats
    least_charge_kw: Floats
    least_discharge_kw: Floats
    taper_kw: Floats  # the limit is `taper_kw - taper_kw_per_kwh x energy`
    taper_kw_per_kwh: Floats
    gain_kwh_per_kw: Floats
    drop_kwh_per_kw: Floats
    drain_kwh: Floats
    full_kwh: Floats
    target_kwh: Floats
    empty_kwh: Floats
    trip_kwh: Floats  # used after the slot
    stranded_below_kwh: Floats


class Terms(NamedTuple):
    """One battery's prices and required energy in each of its slots."""

    charge_price: Floats
    discharge_price: Floats
    energy_price: Floats  # for what it holds after the slot
    required_kwh: Floats


@kernel
def best_plan(
    slots: Slots,
    terms: Terms,
    start_kwh: float,
    wished_kw: Floats,
    penalty: Floats,
    levels: int,
    is_sparing: bool,
) -> Floats:
    """Return the cheapest deliverable plan, as rows of power, energy before and energy after.

    A deviation from `wished_kw` costs `penalty` times its square. The energy is divided into
    `levels`, and of two states on one level the cheaper is kept. The fullest state has a level of
    its own, so that this cannot lose a reachable target.

    With `is_sparing`, only the power above `wished_kw` costs `penalty`, per kW, and the charger
    also tries to take no more than the required energy.
    """
    count, fullest = len(wished_kw), levels + 1  # the extra level
    least_kwh = lowest_kwh(slots, start_kwh)
    per_kwh = levels / max(max(slots.full_kwh.max(), start_kwh) - least_kwh, SAME)
    parent = np.zeros((count, fullest + 1), dtype=np.int64)
    trail = np.zeros((count, fullest + 1, 3))
    energy_kwh, cost = np.full(fullest + 1, start_kwh), np.full(fullest + 1, np.inf)
    cost[0] = 0
    choices_kw, goal_kwh = np.zeros(_CHOICES + 2 * is_sparing), terms.required_kwh.copy()
    for k in range(count - 2, -1, -1):
        goal_kwh[k] = max(goal_kwh[k], goal_kwh[k + 1] * (slots.trip_kwh[k] == 0))
    for k in range(count):
        best = np.full(fullest + 1, np.inf)
        trail[k, fullest, 2] = -np.inf
        for state in range(fullest + 1):
            if cost[state] == np.inf:
                continue
            before_kwh = energy_kwh[state]
            _list_choices(slots, k, before_kwh, wished_kw[k], choices_kw)
            if is_sparing:
                lacking_kw = (goal_kwh[k] + SAME / 10 - before_kwh) / slots.gain_kwh_per_kw[k]
                choices_kw[-2] = min(choices_kw[1], slots.least_charge_kw[k])
                choices_kw[-1] = min(choices_kw[1], max(lacking_kw, choices_kw[-2]))
            for power_kw in choices_kw:
                after_kwh = _after_kwh(slots, k, before_kwh, power_kw)
                total = cost[state] + _cost(terms, k, power_kw, after_kwh)
                beyond_kw = power_kw - wished_kw[k]
                total += penalty[k] * (max(beyond_kw, 0.0) if is_sparing else beyond_kw**2)
                total += _SHORT * max(terms.required_kwh[k] - after_kwh, 0)
                if after_kwh > trail[k, fullest, 2] + SAME / 10:
                    best[fullest] = np.inf
                own = min(max(round((after_kwh - least_kwh) * per_kwh), 0), levels)
                top = fullest if after_kwh > trail[k, fullest, 2] - SAME / 10 else own
                for level in (own, top):
                    if total < best[level]:
                        best[level], parent[k, level] = total, state
                        trail[k, level, 0], trail[k, level, 1] = power_kw, before_kwh
                        trail[k, level, 2] = after_kwh
        for level in range(fullest + 1):
            energy_kwh[level] = _after_trip_kwh(slots, k, trail[k, level, 2])
        cost = best

    plan, state = np.zeros((3, count)), int(cost.argmin())
    for k in range(count - 1, -1, -1):
        for row in range(3):
            plan[row, k] = trail[k, state, row]
        state = parent[k, state]
    return plan


@kernel
def lowest_kwh(slots: Slots, start_kwh: float) -> float:
    """Return an energy that the battery cannot fall below."""
    for k in range(len(slots.trip_kwh)):
        start_kwh -= slots.discharge_kw[k] * slots.drop_kwh_per_kw[k] + slots.drain_kwh[k]
        start_kwh -= slots.trip_kwh[k - 1] if k else 0.0
    return max(start_kwh, 0.0)


@kernel
def least_cost(slots: Slots, terms: Terms, start_kwh: float) -> float:
    """Return the exact optimum of an on/off charger, or minus infinity if it is not found.

    If no charging price is negative and stored energy has no cost, a fuller battery can copy any
    plan of an emptier one at no more cost. So a state is dropped if another is fuller and cheaper.
    """
    energy_kwh, cost, choices_kw = np.full(1, start_kwh), np.zeros(1), np.zeros(_CHOICES)
    for k in range(len(terms.required_kwh)):
        reached_kwh, total = np.zeros((2, _ON_OFF_CHOICES * len(cost)))
        count = 0
        for state in range(len(cost)):
            _list_choices(slots, k, energy_kwh[state], 0.0, choices_kw)
            for choice in range(_ON_OFF_CHOICES):
                power_kw = choices_kw[choice]
                after_kwh = _after_kwh(slots, k, energy_kwh[state], power_kw)
                if after_kwh >= terms.required_kwh[k] and (power_kw != 0 or choice == 0):
                    reached_kwh[count] = after_kwh
                    total[count] = cost[state] + _cost(terms, k, power_kw, after_kwh)
                    count += 1
        order, kept = np.argsort(-reached_kwh[:count]), 0
        for state in order:
            if not kept or total[state] < total[order[kept - 1]]:
                twin = kept > 0 and reached_kwh[order[kept - 1]] - reached_kwh[state] < 1e-9
                kept += not twin
                order[kept - 1] = state
        if not 0 < kept <= _MOST_STATES:
            return -np.inf
        energy_kwh, cost = np.zeros(kept), np.zeros(kept)
        for state in range(kept):
            energy_kwh[state] = _after_trip_kwh(slots, k, reached_kwh[order[state]])
            cost[state] = total[order[state]]
    return float(cost[-1])


@kernel
def _list_choices(slots: Slots, k: int, energy_kwh: float, wished_kw: float, out: Floats) -> None:
    """List the powers to try: zero, each limit, the target's, and the nearest to `wished_kw`."""
    idle_kwh = energy_kwh - slots.drain_kwh[k]
    to_full_kw = (slots.full_kwh[k] - idle_kwh) / slots.gain_kwh_per_kw[k]
    to_target_kw = (slots.target_kwh[k] - idle_kwh) / slots.gain_kwh_per_kw[k]
    to_empty_kw = (slots.empty_kwh[k] - idle_kwh) / slots.drop_kwh_per_kw[k]
    tapered_kw = slots.taper_kw[k] - slots.taper_kw_per_kwh[k] * energy_kwh
    most_kw = max(min(to_full_kw, tapered_kw, slots.charge_kw[k]), 0.0)
    least_kw = min(max(to_empty_kw, -slots.discharge_kw[k]), 0.0)
    out[0], out[1], out[2] = 0.0, most_kw, least_kw
    out[3] = min(max(to_target_kw, 0.0), most_kw)
    out[4] = min(most_kw, max(wished_kw, slots.least_charge_kw[k]))
    out[5] = max(least_kw, min(wished_kw, -slots.least_discharge_kw[k]))


@kernel
def _after_kwh(slots: Slots, k: int, energy_kwh: float, power_kw: float) -> float:
    per_kw = slots.gain_kwh_per_kw[k] if power_kw > 0 else slots.drop_kwh_per_kw[k]
    return float(energy_kwh + per_kw * power_kw - slots.drain_kwh[k])


@kernel
def _after_trip_kwh(slots: Slots, k: int, energy_kwh: float) -> float:
    if slots.trip_kwh[k] == 0:
        return energy_kwh
    return float(max(energy_kwh - slots.trip_kwh[k], slots.stranded_below_kwh[k]))


@kernel
def _cost(terms: Terms, k: int, power_kw: float, after_kwh: float) -> float:
    price = terms.charge_price[k] if power_kw > 0 else -terms.discharge_price[k]
    return float(price * power_kw + terms.energy_price[k] * after_kwh)
