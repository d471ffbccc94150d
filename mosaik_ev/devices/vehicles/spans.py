"""Many consecutive steps of a fleet at once. The result equals that of one step after another."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.charging import Batteries, Rule, Separable, arrival_kwh
from mosaik_ev.devices.vehicles.fleet import Fleet

_MOST_SLOTS = 250_000  # in one span, which bounds its memory


@dataclass(frozen=True, eq=False)
class SpanDelivery:
    """Some steps, with a value for each of `fleet.slots_in(steps)`."""

    slot: Ints
    commanded_kw: Floats
    power_kw: Floats
    before_kwh: Floats
    after_kwh: Floats


def takes_spans(fleet: Fleet) -> bool:
    """Whether a battery's energy is all that its later steps depend on."""
    return not (fleet.swaps or fleet.driving)


def span_from(fleet: Fleet, step: int) -> range:
    """Return the most steps from `step` on that should be simulated at once."""
    edges = fleet.slots_before
    stop = int(np.searchsorted(edges, edges[step] + _MOST_SLOTS, side="right")) - 1
    return range(step, max(stop, step + 1))


def every_span(fleet: Fleet) -> Iterator[range]:
    span = range(0)
    while span.stop < fleet.steps:
        yield (span := span_from(fleet, span.stop))


def deliver_span(
    batteries: Batteries, steps: range, command: Floats | Rule | SpanDelivery
) -> SpanDelivery:
    """Simulate `steps`, and advance the batteries by them.

    `command` is a rule, a power in kW for every slot of the fleet, or a trial of the same steps,
    whose commands are given again. A trial's energies save time, and have no effect on the result.
    """
    fleet, expected_kwh = batteries.fleet, None
    if isinstance(command, SpanDelivery):
        slot, expected_kwh, command = command.slot, command.before_kwh, command.commanded_kw
    else:
        slot = fleet.slots_in(steps)
        command = command if callable(command) else command[slot]
    made = SpanDelivery(slot, *np.full((4, len(slot)), np.nan))
    shares_limits = np.isfinite(fleet.station_limits[0]).any()
    if shares_limits or (callable(command) and not isinstance(command, Separable)):
        for step in np.unique(fleet.slots.step[slot]).tolist():
            rows = np.searchsorted(slot, fleet.slots_at(step))
            one = batteries.deliver(step, command if callable(command) else command[rows])
            batteries.commit(one)
            made.commanded_kw[rows], made.power_kw[rows] = one.commanded_kw, one.power_kw
            made.before_kwh[rows], made.after_kwh[rows] = one.before_kwh, one.after_kwh
    elif len(slot):
        _relax(batteries, made, command, expected_kwh)
    return made


def _relax(
    batteries: Batteries, made: SpanDelivery, command: Floats | Rule, expected_kwh: Floats | None
) -> None:
    """Fill in `made` for batteries that do not affect one another.

    All slots whose initial energy is known or guessed are computed together. A slot is computed
    again whenever the one before it ends with another energy, so no wrong guess remains.
    """
    fleet, sessions, slot = batteries.fleet, batteries.fleet.sessions, made.slot
    session, before_kwh = fleet.slots.session[slot], made.before_kwh
    previous = np.where(fleet.slots.first[session] == slot, sessions.previous[session], -1)
    is_same = session[1:] == session[:-1]
    goes_on = np.r_[is_same | (previous[1:] == session[:-1]), False]
    is_head, is_back = np.r_[True, ~goes_on[:-1]], previous >= 0

    if expected_kwh is not None:
        before_kwh[:] = expected_kwh
    elif callable(command):  # a rule mostly reaches the wanted energy early, and then rests
        before_kwh[:] = sessions.wanted_kwh[session]
        left = previous[is_back]
        before_kwh[is_back] = arrival_kwh(fleet, left, sessions.wanted_kwh[left])
    before_kwh[is_head] = batteries.energy_kwh[session[is_head]]
    left = previous[is_head & is_back]
    before_kwh[is_head & is_back] = arrival_kwh(fleet, left, batteries.energy_kwh[left])

    rows = np.flatnonzero(~np.isnan(before_kwh))
    while len(rows):
        own, energy_kwh = slot[rows], before_kwh[rows]
        asked_kw = command(own, energy_kwh) if callable(command) else command[rows]
        power_kw, after_kwh = batteries.deliver_alone(own, energy_kwh, asked_kw)
        made.commanded_kw[rows], made.power_kw[rows] = asked_kw, power_kw
        made.after_kwh[rows], has_next = after_kwh, goes_on[rows]
        rows, next_kwh = rows[has_next] + 1, after_kwh[has_next]
        if (back := is_back[rows]).any():
            next_kwh[back] = arrival_kwh(fleet, previous[rows[back]], next_kwh[back])
        differs = next_kwh != before_kwh[rows]
        before_kwh[rows] = next_kwh
        rows = rows[differs]
    is_last = np.r_[~is_same, True]
    batteries.energy_kwh[session[is_last]] = made.after_kwh[is_last]
