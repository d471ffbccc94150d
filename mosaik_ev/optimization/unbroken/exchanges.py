"""A compiled local search that closes one pause at a time, and opens none for another vehicle.

`state` holds each slot's power; then, per step, how far the import may rise, and fall; then each
station's headroom per step. `table` has a column per session, with those of one group adjacent.
A fixed slot has a negative `cap_kw` that is also below its power.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW
from mosaik_ev.optimization.decomposition.kernels import kernel

_FIRST, _BEGIN, _COUNT, _GROUP, _STATION = range(5)
_EARLIER, _LATER, _BRIDGE = range(3)
_SWEEPS = 6
_PARTNERS = 40  # the sessions nearest in arrival, so that the work grows only with the fleet
_LOG = 20_000  # changes that one attempt may make
_NOTHING_KW = 1e-9


@kernel
def close_pauses(state: Floats, floor_kw: Floats, cap_kw: Floats, table: Ints, price: Ints) -> None:
    """Change the powers in `state`, in place. Steps with the same `price` cost the same."""
    log = np.zeros((_LOG + 8, 2))  # the places and old values of changes; row 0 counts them
    for _ in range(_SWEEPS):
        closed = 0
        for own in range(table.shape[1]):
            slot, stop = table[_FIRST, own], table[_FIRST, own] + table[_COUNT, own]
            while True:
                begin = _next(state, slot, stop, True)
                pause = _next(state, begin, stop, False)
                again = _next(state, pause, stop, True)
                if again == stop:
                    break
                runs, slot = (begin, pause, again, _next(state, again, stop, False)), again
                for way in range(3):
                    log[0, 0] = 0
                    if _close(state, floor_kw, cap_kw, table, price, log, own, runs, way):
                        closed, slot = closed + 1, begin
                        break
                    for row in range(int(log[0, 0]), 0, -1):
                        state[int(log[row, 0])] = log[row, 1]
        if not closed:
            return


@kernel
def _next(state: Floats, slot: int, stop: int, running: bool) -> int:
    while slot < stop and (state[slot] > ROUNDING_KW) != running:
        slot += 1
    return slot


@kernel
def _close(
    state: Floats,
    floor_kw: Floats,
    cap_kw: Floats,
    table: Ints,
    price: Ints,
    log: Floats,
    own: int,
    runs: tuple[int, int, int, int],
    way: int,
) -> bool:
    """Join two runs of charging: move one of them up to the other, or bridge the pause."""
    begin, pause, again, end = runs
    if way == _BRIDGE:
        for to in range(pause, again):
            for source in range(end - 1, begin - 1, -1):
                # A run's outer end may be given up whole.
                is_end = source == end - 1 and source > again and state[source] <= floor_kw[to]
                spare_kw = state[source] - (0.0 if is_end else floor_kw[source])
                kw = min(floor_kw[to] - state[to], spare_kw)
                _shift(state, floor_kw, cap_kw, table, price, log, own, source, to, kw)
            if state[to] < max(floor_kw[to] - _NOTHING_KW, ROUNDING_KW):
                return False
    else:
        turn = 1 if way == _EARLIER else -1
        near, far = (begin, end - 1) if way == _EARLIER else (end - 1, begin)
        edge = again if way == _EARLIER else pause - 1
        for source in range(far, edge - turn, -turn):
            # The pause fills first, from the run that stays, so that no new pause opens.
            for to in range(pause if way == _EARLIER else again - 1, edge, turn):
                if state[source] + state[to] < floor_kw[to] - _NOTHING_KW:
                    break
                _shift(state, floor_kw, cap_kw, table, price, log, own, source, to, state[source])
                if state[to] <= ROUNDING_KW:
                    break
            for to in range(near, source, turn):
                if state[to] > ROUNDING_KW:
                    kw = state[source]
                    _shift(state, floor_kw, cap_kw, table, price, log, own, source, to, kw)
            if state[source] > _NOTHING_KW:
                break
    for row in range(1, int(log[0, 0]) + 1):
        slot = int(log[row, 0])
        is_low = begin <= slot < end and _NOTHING_KW < state[slot] < floor_kw[slot] - _NOTHING_KW
        if is_low and (pause <= slot < again or state[slot] < log[row, 1]):
            return False
    stopped = _next(state, _next(state, begin, end, True), end, False)
    return _next(state, stopped, end, True) == end


@kernel
def _shift(
    state: Floats,
    floor_kw: Floats,
    cap_kw: Floats,
    table: Ints,
    price: Ints,
    log: Floats,
    own: int,
    source: int,
    to: int,
    kw: float,
) -> None:
    """Move up to `kw` between two of a session's slots, into headroom or by an exchange."""
    kw = min(kw, cap_kw[to] - state[to])
    if kw <= _NOTHING_KW or cap_kw[source] < 0 or log[0, 0] > _LOG - 8 * _PARTNERS:
        return
    steps, offset = len(price), table[_BEGIN, own] - table[_FIRST, own]
    old, new = source + offset, to + offset
    if price[old] == price[new]:
        up, down = len(cap_kw), len(cap_kw) + steps
        station = down + steps * (1 + table[_STATION, own])
        moved_kw = min(kw, state[up + new], state[down + old], state[station + new])
        if moved_kw > _NOTHING_KW:
            _move(state, log, source, to, moved_kw)
            _move(state, log, up + new, up + old, moved_kw)
            _move(state, log, down + old, down + new, moved_kw)
            _move(state, log, station + new, station + old, moved_kw)
            kw -= moved_kw
    for turn in range(2, _PARTNERS + 2):
        other = own + (turn // 2) * (1 if turn % 2 else -1)
        if kw <= _NOTHING_KW:
            return
        if not 0 <= other < table.shape[1] or table[_GROUP, other] != table[_GROUP, own]:
            continue
        first, stop = table[_FIRST, other], table[_FIRST, other] + table[_COUNT, other]
        gives, takes = first + new - table[_BEGIN, other], first + old - table[_BEGIN, other]
        if not (first <= min(gives, takes) and max(gives, takes) < stop) or cap_kw[gives] < 0:
            continue
        moved_kw = min(kw, cap_kw[takes] - state[takes], state[gives])
        if moved_kw <= _NOTHING_KW:
            continue
        stops = state[gives] - moved_kw <= _NOTHING_KW
        stops = stops and _neighbours(state, gives, first, stop) < 2
        if not stops:
            moved_kw = min(moved_kw, state[gives] - floor_kw[gives])
        if state[takes] <= ROUNDING_KW:
            beside = _neighbours(state, takes, first, stop) - (stops and abs(takes - gives) == 1)
            if beside < 1 or moved_kw < floor_kw[takes] - _NOTHING_KW:
                continue
        if moved_kw > _NOTHING_KW:
            _move(state, log, source, to, moved_kw)
            _move(state, log, gives, takes, moved_kw)
            kw -= moved_kw


@kernel
def _neighbours(state: Floats, slot: int, first: int, stop: int) -> int:
    """Count the adjacent slots of a session in which it charges."""
    before = 1 if slot > first and state[slot - 1] > ROUNDING_KW else 0
    return before + (1 if slot + 1 < stop and state[slot + 1] > ROUNDING_KW else 0)


@kernel
def _move(state: Floats, log: Floats, source: int, to: int, kw: float) -> None:
    for place, change_kw in ((source, -kw), (to, kw)):
        log[0, 0] += 1
        log[int(log[0, 0]), 0], log[int(log[0, 0]), 1] = place, state[place]
        state[place] += change_kw
