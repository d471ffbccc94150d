"""Marginal prices, binding limits and the causes of shortfalls, from the program's duals."""

from collections import Counter

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.listing import listed
from mosaik_ev.core.shortage import Need
from mosaik_ev.grid.limits import EXPORT, IMPORT, STATION_IN
from mosaik_ev.optimization.model.lexicographic import Lexicographic
from mosaik_ev.optimization.model.minimum_output import cannot_stay_on, kept_idle
from mosaik_ev.optimization.plan import UNFINISHED, BindingLimit
from mosaik_ev.optimization.solvers.refinement import Found
from mosaik_ev.scenario.settings import FIGURES, Objective

_BINDS = 1e-4  # of a typical price; tie-breaks are smaller
_NAMED = 5
_SHORT_KWH = 1e-3


def marginal_prices(solved: Lexicographic, found: Found, scale: float) -> Floats:
    """Return the cost of one more kWh of load, as steps by buses."""
    rows, model = solved.program.rows, solved.model
    prices = solved.ac_check.marginal_prices(found.point, found.duals, found.duals[rows["balance"]])
    more_reserve = -found.duals[rows["reserve"]] * solved.problem.dispatch.reserve_share
    prices[solved.blocks.reserve_steps] += more_reserve[:, None]
    prices[solved.blocks.de_energising.buses(found.point)] = np.nan
    return prices * scale / model.hours


def binding_limits(solved: Lexicographic, found: Found, scale: float) -> tuple[BindingLimit, ...]:
    problem, blocks, rows = solved.problem, solved.blocks, solved.program.rows
    table, zoning, steps = blocks.ac.limits, solved.model.zoning, solved.model.steps
    limits = []
    for step, row, worth in zip(*solved.ac_check.binding(found.duals), strict=True):
        kind, name = table.kind_of(row).name, table.label(row, problem.network)
        limits.append(BindingLimit(int(step), kind, name, float(worth * scale)))

    def priced(name: str) -> list[tuple[int, float]]:
        worth = np.abs(found.duals[rows[name]])
        return [(int(row), float(worth[row] * scale)) for row in np.flatnonzero(worth > _BINDS)]

    sides = {IMPORT.name: blocks.balance.most_kw, EXPORT.name: blocks.balance.least_kw}
    for side, limit_kw in sides.items():
        balances = np.flatnonzero(np.isfinite(limit_kw))
        limits += [
            BindingLimit(int(balances[row]), side, "the connection", worth)
            for row, worth in priced(f"{side}_limit")
            if balances[row] < steps and zoning.connected[balances[row]]
        ]
    for row, worth in priced("station_limit"):
        station, step = divmod(int(blocks.station_keys[row]), steps)
        limits.append(BindingLimit(step, STATION_IN.name, problem.stations[station].name, worth))
    limits += [
        BindingLimit(int(blocks.reserve_steps[row]), "reserve", "spinning reserve", worth)
        for row, worth in priced("reserve")
    ]
    return tuple(sorted(limits, key=lambda limit: limit.step))


def given_up(solved: Lexicographic, point: Floats, by_rule: bool) -> tuple[str, ...]:
    """Return a sentence for each need that the plan misses, with the limits that caused it.

    Only a search that has finished proves that a need cannot be met.
    """
    sentences = []
    is_unfinished = by_rule or None in solved.unfinished
    trips = cannot_stay_on(solved.blocks, point)
    surplus = solved.blocks.balance.under.columns[trips.any(axis=1)].tolist()
    if solved.ac_check.allows_violations(but_for=surplus) or solved.blocks.ac.unsolvable.any():
        rest = UNFINISHED if is_unfinished else ", and no device can remove all of that"
        sentences.append(
            f"Network limits are broken even without vehicles{rest}. "
            "The vehicles do not make it worse."
        )
    if trips.any():
        cause = UNFINISHED if is_unfinished else ""
        sentences.append(f"Given up: must_run, because {_below_minimum(solved, trips)}{cause}.")
    for need, found in solved.missed.items():
        is_open = by_rule or need in solved.unfinished
        if isinstance(need, Need):
            sentence = _what_is_missed(solved, need, point, is_open)
        else:
            least = solved.model.terms[need].at(point)
            cap, verb = solved.problem.dispatch.caps[need], "was not" if is_open else "cannot be"
            sentence = f"The cap of {cap:g} on {need} {verb} met: {FIGURES[need]} is {least:g}"
        cause = UNFINISHED if is_open else _because(solved, found, need)
        if not is_open and isinstance(need, Need):
            idle, is_all = kept_idle(solved.blocks, point, need)
            if idle.any():
                lead = "," if is_all else f"{cause}, and"
                cause = f"{lead} because {_below_minimum(solved, idle)}"
        sentences.append(f"{sentence}{cause}.")
    return tuple(sentences)


def _below_minimum(solved: Lexicographic, where: Bools) -> str:
    """Name the units and the times of a table of balances by units."""
    names = solved.problem.units.name[where.any(axis=0)]
    times = _times(solved, solved.model.zoning.balance_step[where.any(axis=1)])
    return f"the load is too low for the min_kw of {listed(names, _NAMED)} at {times}"


def _times(solved: Lexicographic, steps: Ints) -> str:
    clock = solved.problem.clock
    return listed((f"{clock.time_of(step):%Y-%m-%d %H:%M}" for step in np.unique(steps)), 3)


def _what_is_missed(solved: Lexicographic, need: Need, point: Floats, is_open: bool) -> str:
    total = solved.model.shortfalls[need]
    missed = point[total.columns]
    in_kwh = need in (Need.TRIPS, Need.DRIVERS, Need.END_ENERGY)
    amount_kwh = missed.sum() * (1 if in_kwh else solved.model.hours)
    if shed := solved.blocks.shed.get(need):
        amount_kwh += shed.de_energised_kw.sum() * solved.model.hours
    if need is Need.RIDE_THROUGH:
        starts = solved.blocks.ride_through_starts[missed > missed.max() / 1000]
        return (
            f"Ride-through {'is not held' if is_open else 'cannot be had'} "
            f"for an outage from {_times(solved, starts)}: "
            f"up to {missed.max():,.1f} kW of critical load would be lost"
        )
    services = solved.model.lacking[need].items()
    parts_kwh = {name: lacking.at(point) * solved.model.hours for name, lacking in services}
    parts_kwh = {need.value: amount_kwh - sum(parts_kwh.values())} | parts_kwh
    least_kwh = min(max(parts_kwh.values()), _SHORT_KWH)
    parts = [f"{kwh:,.3f} kWh of {name}" for name, kwh in parts_kwh.items() if kwh >= least_kwh]
    sentence = f"Given up: {' and '.join(parts)}"
    if need is Need.DRIVERS:
        names = list(dict.fromkeys(solved.vehicles_short(point, _SHORT_KWH)))
        sentence += f" ({listed(names, _NAMED)})" if names else ""
    return sentence


def _because(solved: Lexicographic, found: Found, need: Need | Objective) -> str:
    limits = [limit for limit in binding_limits(solved, found, 1.0) if limit.kind != "reserve"]
    phrases = {kind.name: kind.phrase for kind in (*solved.blocks.ac.limits.kinds, STATION_IN)}
    counts = Counter(phrases[limit.kind].format(limit.element) for limit in limits)
    if counts:
        return ", held back by " + " and ".join(phrase for phrase, _ in counts.most_common(2))
    if (solved.model.zoning.zone > 0).any():
        return ", for lack of supply while cut off from the main grid"
    sessions = solved.problem.fleet.sessions
    queue = " and the queue for charge points" * bool(
        (sessions.plugged_h > sessions.arrival_h).any()
    )
    if need is Need.END_ENERGY and not queue:
        return ", because the devices cannot recharge that much in time"
    return f", held back by the devices' own limits{queue}"
