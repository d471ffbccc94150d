"""From a relaxed plan to one that on/off and minimum-power chargers can follow.

Thousands of binaries are too many to branch on. Instead each battery in turn finds its best whole
plan by dynamic programming, at the relaxed program's prices. A penalty on the rounding error that
the fleet has piled up in each step keeps the total near the relaxed one.
"""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.devices.battery import plug_kw, stored_kwh
from mosaik_ev.devices.charging import power_floors_kw
from mosaik_ev.devices.fleet import Fleet
from mosaik_ev.dispatch.model.vehicles import Vehicles

REST, UNUSABLE = -1, -2
_LEVELS = 200  # of energy; of two states on one level, the cheaper is kept
_PENALTIES = (0.001, 0.1, 10.0)  # in typical prices, per charger's power of error
_SHORT = 1e7  # per kWh missing
_SAME = 1e-6  # kW or kWh


class Mode(IntEnum):
    """What a charger with a minimum power can do in a slot, other than rest."""

    CHARGES = 0  # at its minimum or more
    DISCHARGES = 1
    FILLS = 2  # it stops by itself, within the step
    MEETS_TARGET = 3
    EMPTIES = 4
    TAPERS = 5  # the battery takes less than the minimum


class ModeRules:
    """Which powers a charger can really deliver, as `charging.Batteries` has it."""

    def __init__(self, fleet: Fleet, charge_kw: Floats) -> None:
        self.fleet, self._charge_kw = fleet, charge_kw
        stays, every = fleet.stays, np.arange(len(fleet.slots))
        self.floors_kw = power_floors_kw(fleet, every)
        self.stops_kwh = {
            Mode.FILLS: stays.max_kwh,
            Mode.MEETS_TARGET: stays.target_kwh,
            Mode.EMPTIES: stays.min_kwh,
        }
        self._stops_kwh = np.array(list(self.stops_kwh.values()))
        tapers = stays.taper_fall_per_kwh[fleet.slots.stay] > 0
        self._taper = np.array([np.full(len(every), np.inf), np.zeros(len(every))])
        self._taper[:, tapers] = fleet.taper(every[tapers])

    def mode_of(self, slot: Ints, energy_kwh: Floats, power_kw: Floats) -> Ints:
        up, down = (floor_kw[slot] for floor_kw in self.floors_kw)
        full, target, empty, tapered = np.abs(power_kw - self._ends_kw(slot, energy_kwh)) < _SAME
        charges = power_kw > 0
        tests = {
            REST: np.abs(power_kw) < _SAME,
            Mode.CHARGES: charges & (power_kw > up - _SAME),
            Mode.DISCHARGES: ~charges & (power_kw < _SAME - down),
            Mode.FILLS: charges & full,
            Mode.MEETS_TARGET: charges & target,
            Mode.EMPTIES: ~charges & empty,
            Mode.TAPERS: charges & tapered,
        }
        return np.select(list(tests.values()), list(tests), UNUSABLE)

    def choices_kw(self, slot: int, energy_kwh: Floats, wished_kw: float) -> Floats:
        """Choices by states: rest, full power each way, the target, and the nearest to a wish."""
        to_full, to_target, to_empty, tapered = self._ends_kw(np.array([slot]), energy_kwh)
        most = np.maximum(np.minimum(np.minimum(to_full, tapered), self._charge_kw[slot]), 0)
        most_out = self.fleet.slots.discharge_kw[slot] * (self._charge_kw[slot] > 0)
        least = np.minimum(np.maximum(to_empty, -most_out), 0)
        up, down = (floor_kw[slot] for floor_kw in self.floors_kw)
        to_target = to_target * (to_target > 0)
        wishes = np.minimum(most, max(wished_kw, up)), np.maximum(least, min(wished_kw, -down))
        return np.array([0 * most, most, least, np.minimum(to_target, most), *wishes])

    def _ends_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """The powers that end at each stop, and that of the taper."""
        fleet, stays = self.fleet, self.fleet.stays
        stay = fleet.slots.stay[slot]
        gains_kwh = self._stops_kwh[:, stay] - energy_kwh + fleet.slots.drain_kwh[slot]
        efficiencies = stays.charge_efficiency[stay], stays.discharge_efficiency[stay]
        tapered_kw = self._taper[0, slot] - self._taper[1, slot] * energy_kwh
        return np.concatenate([plug_kw(gains_kwh, fleet.step_hours, *efficiencies), [tapered_kw]])


def round_plans(
    rules: ModeRules, vehicles: Vehicles, relaxed: Floats, prices: Floats
) -> Iterator[Floats]:
    """Points with whole plans: first true to the prices, then ever truer to the relaxed total.

    `prices` has a row for charging and one for discharging, with a value per slot.
    """
    fleet, stays = rules.fleet, rules.fleet.stays
    relaxed_kw = vehicles.power_kw(relaxed)
    floored = np.flatnonzero(stays.min_power_kw[fleet.slots.stay] > 0)
    battery = stays.battery[fleet.slots.stay[floored]]
    for penalty in _PENALTIES:
        point, error_kw, power_kw = relaxed.copy(), np.zeros(fleet.steps), relaxed_kw.copy()
        for slot in np.split(floored, 1 + np.flatnonzero(np.diff(battery))):
            step, stay = fleet.slots.step[slot], fleet.slots.stay[slot]
            wished_kw = relaxed_kw[slot] - error_kw[step]
            start_kwh = relaxed[vehicles.start.columns[stay[0]]]
            energy = vehicles.energy.columns[vehicles.energy_of[slot]]
            owed_kwh = np.minimum(_owed_kwh(fleet, slot, start_kwh), relaxed[energy]) - _SAME / 10
            power_kw[slot], before_kwh, point[energy] = _best_plan(
                rules, slot, start_kwh, owed_kwh, prices[:, slot], wished_kw, penalty
            )
            opens = fleet.slots.first[stay] == slot
            point[vehicles.start.columns[stay[opens]]] = before_kwh[opens]
            np.add.at(error_kw, step, power_kw[slot] - relaxed_kw[slot])
        point[vehicles.charge.columns] = power_kw.clip(0)
        point[vehicles.discharge.columns] = (-power_kw[vehicles.giving]).clip(0)
        yield point


def _owed_kwh(fleet: Fleet, slot: Ints, start_kwh: float) -> Floats:
    """What one battery must hold after each of its slots."""
    stays, stay = fleet.stays, fleet.slots.stay[slot]
    wraps = stays.wraps_from[stay[0]] == stay
    for_trip_kwh = stays.trip_kwh[stay] + np.where(wraps, start_kwh, stays.stranded_below_kwh[stay])
    needs = [
        stays.target_kwh[stay],
        stays.keep_kwh[stay] * ~wraps,
        for_trip_kwh * (wraps | (stays.trip_kwh[stay] > 0)),
    ]
    return np.where(fleet.slots.last[stay] == slot, np.max(needs, axis=0), stays.min_kwh[stay])


def _best_plan(
    rules: ModeRules,
    slot: Ints,
    start_kwh: float,
    owed_kwh: Floats,
    prices: Floats,
    wished_kw: Floats,
    penalty: float,
) -> Floats:
    """Rows of power, energy before and energy after, over one battery's slots."""
    fleet, stays = rules.fleet, rules.fleet.stays
    energy_kwh, cost = np.array([start_kwh]), np.zeros(1)
    owner, history = fleet.slots.stay[slot], []
    leaves = (fleet.slots.last[owner] == slot) & (stays.trip_kwh[owner] > 0)
    for k, (at, stay) in enumerate(zip(slot.tolist(), owner.tolist(), strict=True)):
        power_kw = rules.choices_kw(at, energy_kwh, wished_kw[k])
        efficiencies = stays.charge_efficiency[stay], stays.discharge_efficiency[stay]
        reached = energy_kwh + stored_kwh(power_kw, fleet.step_hours, *efficiencies)
        reached -= fleet.slots.drain_kwh[at]
        total = cost + np.where(power_kw > 0, prices[0, k], -prices[1, k]) * power_kw
        total += (power_kw - wished_kw[k]) ** 2 * (penalty / max(stays.max_charge_kw[stay], _SAME))
        total += _SHORT * np.maximum(owed_kwh[k] - reached, 0)
        kept = _cheapest_per_level(reached.ravel(), total.ravel(), stays.max_kwh[stay])
        parent = kept % len(cost)
        before_kwh, energy_kwh, cost = (
            energy_kwh[parent],
            reached.ravel()[kept],
            total.ravel()[kept],
        )
        history.append((parent, power_kw.ravel()[kept], before_kwh, energy_kwh))
        if leaves[k]:
            energy_kwh = np.maximum(
                energy_kwh - stays.trip_kwh[stay], stays.stranded_below_kwh[stay]
            )

    state, path = int(cost.argmin()), []
    for parent, *values in reversed(history):
        path.append([value[state] for value in values])
        state = parent[state]
    return np.array(path[::-1]).T


def _cheapest_per_level(energy_kwh: Floats, cost: Floats, full_kwh: float) -> Ints:
    """The states to keep. The fullest is a level of its own, so that no target is lost."""
    level = np.rint(energy_kwh * (_LEVELS / max(full_kwh, _SAME)))
    level += energy_kwh > energy_kwh.max() - _SAME / 10
    order = np.lexsort((cost, level))
    level = level[order]
    return np.asarray(order[np.concatenate([[True], level[1:] != level[:-1]])])
