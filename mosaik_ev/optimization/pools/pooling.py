"""Sorts the vehicles into pools, and makes the smaller problem in which each pool is a session.

Vehicles stay outside the pools if the model has variables for them that a price cannot replace:

- those that dispatch reactive power, hold reserve, or pay wear for changes of power;
- V2G vehicles under ride-through, or whose bill pays more for export than import costs;
- V2G vehicles in an announced island, if they form its grid, have a floor there that is above their
  band, which is not convex, or if the scenario has priorities;
- aggregate fleets, and vehicles that cannot make a trip even at full power;
- all vehicles, while the optimiser chooses when to swap them.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Slots
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.optimization.model.zoning import Zoning
from mosaik_ev.optimization.pools.batteries import KEEP, Batteries, list_batteries
from mosaik_ev.optimization.problem import Problem

# The model reads these of a pool's session, so they are the same in all of its vehicles.
SHARED: tuple[str, ...] = ("bus", "station", "fleet", "priority", "kvar_per_kw", "phases", "phase")
SHARED += ("delay_cost_per_kwh", "delay_bill_per_kwh")
_VARIANCES = {"load_variance", "exchange_variance"}
_FEWEST_BLOCKS = 32
_SAMPLED_SLOTS, _BATTERIES_PER_SAMPLE = 1000, 4


@dataclass(frozen=True, eq=False)
class _PooledFleet(Fleet):
    """Its last sessions are pools, whose power limits are given slot by slot."""

    pools_kw: Floats | None = None  # a row for charging and one for discharging

    @cached_property
    def slots(self) -> Slots:
        slots = Fleet(*(getattr(self, column.name) for column in fields(Fleet))).slots
        assert self.pools_kw is not None
        for limit_kw, own_kw in zip(
            (slots.charge_kw, slots.discharge_kw), self.pools_kw, strict=True
        ):
            limit_kw[len(slots) - len(own_kw) :] = own_kw
        return slots


@dataclass(frozen=True, eq=False)
class Pools:
    """A *cell* is a pool in a step. A *block* is some batteries whose plans are mixed as one.

    A few batteries are *samples*. The model plans them slot by slot, which steadies its duals: a
    vehicle that is free to move energy between two steps makes their prices equal. Each is a block
    of its own, and each of its sessions is a pool. They come after the others.
    """

    whole: Problem
    problem: Problem  # with the sessions in `apart`, and then one for each pool
    apart: Ints  # the sessions that the model keeps as they are
    batteries: Batteries
    block: Ints  # per battery
    is_sample: Bools
    pool: Ints  # per slot of `batteries`
    cell: Ints

    @property
    def blocks(self) -> int:
        return int(self.block[-1]) + 1

    @property
    def mixed_blocks(self) -> int:
        """How many blocks are not samples."""
        return self.blocks - int(self.is_sample.sum())

    @cached_property
    def block_ranges(self) -> list[tuple[int, int]]:
        """Per block, its first battery and the one after its last."""
        return list(pairwise(np.flatnonzero(np.diff(self.block, prepend=-1, append=-1)).tolist()))

    @cached_property
    def slot_block(self) -> Ints:
        return self.block[self.batteries.battery]

    @cached_property
    def sessions(self) -> Ints:
        """The sessions of `problem` that are pools."""
        return np.arange(len(self.apart), len(self.problem.fleet.sessions))

    @cached_property
    def cells(self) -> Ints:
        """The slots of `problem` that are cells."""
        return np.flatnonzero(self.problem.fleet.slots.session >= len(self.apart))

    @cached_property
    def most_kw(self) -> Floats:
        """Per cell, a row of limits for charging and one for discharging."""
        return _limits_kw(self.batteries, self.cell, len(self.cells))


def make_pools(problem: Problem, with_samples: bool = True) -> Pools | None:
    """Return the problem with its vehicles pooled, or None if no vehicle can be.

    Samples are slow, and not needed where the prices are known well enough from the start.
    """
    fleet, sessions = problem.fleet, problem.fleet.sessions
    if fleet.swaps or not len(fleet.slots):
        return None
    zoning = Zoning(problem)
    every = list_batteries(problem, zoning, _stays_apart(problem, zoning))
    if not len(every):
        return None
    traits = np.column_stack([getattr(sessions, name) for name in SHARED])
    kind = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    # Batteries that are alike, and leave at like times, lose least by being mixed as one.
    first, last = every.chains.edges[:-1], every.chains.edges[1:] - 1
    gives = np.maximum.reduceat(every.slots.discharge_kw, first) > 0
    is_sample = _samples(every, counts_wear="cost" in problem.dispatch.stages[0]) & with_samples
    home = 2 * kind[every.session[first]] + gives
    order = np.lexsort((every.step[last], home, is_sample))
    every, is_sample, home = every.select(order), is_sample[order], home[order]
    mixed = every.select(np.flatnonzero(~is_sample))
    block = _blocks(home[~is_sample])
    block = np.r_[block, block[-1] + 1 + np.arange(is_sample.sum())]

    _, like, pool = np.unique(kind[mixed.session], return_index=True, return_inverse=True)
    sampled, own = np.unique(every.session[len(pool) :], return_inverse=True)
    apart = np.setdiff1d(np.arange(len(sessions)), every.session)
    small = _with_pools(problem, apart, sampled, mixed, pool, mixed.session[like])
    pool = np.r_[len(sampled) + pool, own]
    slots, first_slot = small.fleet.slots, small.fleet.slots.first[len(apart) + pool]
    cell = first_slot + every.step - slots.step[first_slot] - fleet.slots.count[apart].sum()
    return Pools(problem, small, apart, every, block, is_sample, pool, cell)


def is_smooth(problem: Problem) -> bool:
    """Whether the first objective curves in every step, so that `descent` finds its optimum."""
    return problem.dispatch.stages[0].keys() <= {"losses", *_VARIANCES}


def gains_from_waste(problem: Problem) -> bool:
    """Whether vehicles can level a load by the losses of discharging, which is not convex."""
    levels = problem.dispatch.stages[0].keys() & _VARIANCES
    return bool(levels and problem.fleet.sessions.max_discharge_kw.any())


def _samples(batteries: Batteries, counts_wear: bool) -> Bools:
    """Choose the batteries with the most energy to place in the most steps."""
    first, count = batteries.chains.edges[:-1], np.diff(batteries.chains.edges)
    wanted_kwh = (batteries.levels_kwh.max(axis=0) - batteries.floor_kwh).clip(0)
    size = np.add.reduceat(wanted_kwh + batteries.slots.trip_kwh, first) * count
    # Where quadratic wear counts, the duals are steady anyway, and each slot needs a curve.
    able = np.flatnonzero(counts_wear * np.add.reduceat(batteries.square, first) == 0)
    able = able[np.argsort(-size[able], kind="stable")][: len(count) // _BATTERIES_PER_SAMPLE]
    return np.isin(np.arange(len(count)), able[np.cumsum(count[able]) <= _SAMPLED_SLOTS])


def _blocks(home: Ints) -> Ints:
    """Number the blocks of batteries that are sorted by pool. Few pools are each split."""
    place, count = np.arange(len(home)) - np.searchsorted(home, home), np.bincount(home)[home]
    parts = np.round(count * _FEWEST_BLOCKS / len(home)).clip(1, count).astype(np.int64)
    return np.unique(home * len(home) + place * parts // count, return_inverse=True)[1]


def _limits_kw(batteries: Batteries, cell: Ints, cells: int) -> Floats:
    sides = batteries.slots.charge_kw, batteries.slots.discharge_kw
    return np.array([np.bincount(cell, side_kw, cells) for side_kw in sides])


def _with_pools(
    problem: Problem, apart: Ints, sampled: Ints, mixed: Batteries, pool: Ints, like: Ints
) -> Problem:
    """Return the problem with these sessions, and then the pools, which are `like` some others."""
    fleet, sessions = problem.fleet, problem.fleet.sessions
    begin, end = np.full(len(like), fleet.steps), np.zeros(len(like), dtype=np.int64)
    np.minimum.at(begin, pool, mixed.step)
    np.maximum.at(end, pool, mixed.step + 1)
    most_kw = _limits_kw(mixed, (np.cumsum(end - begin) - end)[pool] + mixed.step, sum(end - begin))
    pools = _as_sessions(sessions.select(like), mixed, pool, begin, end, fleet)
    # A pool's quadratic wear is that of its plans, and not that of its total power.
    fleets = (*problem.fleets, *(replace(f, wear_cost_per_kw2_hour=0.0) for f in problem.fleets))
    pools = replace(pools, fleet=pools.fleet + len(problem.fleets))
    samples = replace(sessions.select(sampled), min_power_kw=np.zeros(len(sampled)))
    joined = Sessions.join([sessions.select(apart), samples, pools])
    unused = 1 + max([sessions.number.max(), *fleet.driving, *fleet.caps_kw])
    numbers = sessions.number[np.r_[apart, sampled]], unused + pools.number
    parts = {column.name: getattr(fleet, column.name) for column in fields(Fleet)}
    parts["sessions"] = replace(joined, number=np.concatenate(numbers))
    # The model's own bounds must not bind, as `Links` explains.
    small = _PooledFleet(**parts, pools_kw=most_kw + (most_kw > 0))
    return replace(problem, fleet=small, fleets=fleets)


def _stays_apart(problem: Problem, zoning: Zoning) -> Bools:
    """Return the sessions for which the model has more than the kernel knows."""
    fleet, sessions, settings = problem.fleet, problem.fleet.sessions, problem.dispatch
    slots = fleet.slots
    islanded = zoning.islanded[slots.step, sessions.bus[slots.session]]
    floor_kwh = problem.per_session("island_discharge_soc") * sessions.capacity_kwh
    supports = (floor_kwh > sessions.min_kwh) | (problem.per_session("forms_grid") > 0)
    supports |= np.ptp(sessions.priority) > 0
    supports &= np.bincount(slots.session, islanded, len(sessions)) > 0
    # A price for export above that for import would pay a pool to do both at once.
    trades = [(f.tariff.export_price > f.tariff.import_price).any() for f in problem.fleets]
    bills = problem.wants("bill")
    supports |= (bills & np.array(trades)[sessions.fleet]) | bool(settings.ride_through_hours)
    return np.asarray(
        (supports & (sessions.max_discharge_kw > 0))
        | sessions.dispatches_kvar
        | np.isin(sessions.number, list(fleet.driving))
        | (problem.per_session("wear_cost_per_change_kw2") > 0)
        | ("vehicles" in settings.reserve_from and settings.reserve_share > 0)
    )


def _as_sessions(
    like: Sessions, batteries: Batteries, pool: Ints, begin: Ints, end: Ints, fleet: Fleet
) -> Sessions:
    """Return a session for each pool. It wants what its drivers need, and has no battery."""
    need_kwh = np.bincount(pool, batteries.need_kwh)
    keep_kwh = np.bincount(pool, (batteries.levels_kwh[KEEP] - batteries.floor_kwh).clip(0))
    most_kwh = np.maximum(need_kwh, keep_kwh)
    return Sessions.of(
        len(like),
        arrival_h=begin * fleet.step_hours,
        departure_h=end * fleet.step_hours,
        capacity_kwh=0,
        start_kwh=0,
        max_kwh=most_kwh,
        target_kwh=need_kwh,
        keep_kwh=keep_kwh,
        max_charge_kw=most_kwh / fleet.step_hours + 1,  # so that the target counts as reachable
        **{name: getattr(like, name) for name in SHARED},
    )
