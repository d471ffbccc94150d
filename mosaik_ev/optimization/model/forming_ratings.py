"""The `rated_kva` of grid-forming units, which supply all the reactive power of their islands.

The apparent power is checked by AC power flow, and kept by cutting planes (Kelley, 1960).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.inverter import apparent_kva
from mosaik_ev.grid.limits import power_tolerance_kw
from mosaik_ev.optimization.model.ac import Observed
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.inverters import active_columns, vehicle_columns
from mosaik_ev.optimization.solvers.program import Program

_SHARE_OF_TOLERANCE = 0.1  # of the verdict's


@dataclass(frozen=True, eq=False)
class _Rating:
    """One unit in one island and step. It forms the grid if it runs and no better unit does."""

    balance: int
    kva: Floats  # per inverter, of which a fleet has several
    active: Ints  # the columns of each one's power in and out; -1 for none
    kvar_per_kw: Floats  # the model has this much at its bus already
    switches: Ints  # columns
    relaxing: Floats  # the rating is wider by `slack_kva + relaxing @ switches`
    slack_kva: float


class FormingRatings:
    def __init__(self, blocks: Blocks, program: Program, buses: Ints, columns: Ints) -> None:
        """`columns` are the kW and then the kvar at `buses`, with a row per step."""
        self._blocks, self._program, self._buses, self._columns = blocks, program, buses, columns
        self._ratings = list(_ratings(blocks))
        self._broken: list[tuple[_Rating, Floats, float]] = []
        self.is_convex = True

    def hold(self, point: Floats, observed: Observed) -> bool:
        """Return whether every rating holds at a point and its power flow."""
        self._observed, self._broken = observed, []
        if not self._ratings:
            return True
        exchange_kvar = self._blocks.ac.exchange_kvar(observed)
        for rating in self._ratings:
            kw = _given_kw(rating, point)
            kvar = exchange_kvar[rating.balance] + rating.kvar_per_kw @ kw
            most_kva = rating.kva.sum() + _SHARE_OF_TOLERANCE * power_tolerance_kw(rating.kva.sum())
            most_kva += rating.slack_kva + rating.relaxing @ point[rating.switches]
            if apparent_kva(kw, rating.kva, kvar)[0] > most_kva:
                self._broken.append((rating, kw, kvar))
        return not self._broken

    def tighten(self) -> int:
        """Cut off the last point where it broke a rating. Returns how many rows that took."""
        if not self._broken:
            return 0
        ac, buses, observed = self._blocks.ac, self._buses, self._observed
        balances = np.array([rating.balance for rating, _, _ in self._broken])
        gradients = ac.exchange_gradients(observed, balances, buses, reactive=True)
        for (rating, kw, kvar), gradient in zip(self._broken, gradients, strict=True):
            step = self._blocks.model.zoning.balance_step[rating.balance]
            kva, by_kw, by_kvar = apparent_kva(kw, rating.kva, kvar)
            by_kw, by_bus = by_kw + by_kvar * rating.kvar_per_kw, gradient * by_kvar
            at = by_kw @ kw + by_bus @ observed.power[step, np.r_[buses, buses + ac.buses]]
            self._program.add_rows(
                np.r_[rating.active.T.ravel(), self._columns[step], rating.switches][None],
                np.r_[-by_kw, by_kw, by_bus, -rating.relaxing][None],
                -np.inf,
                rating.kva.sum() + rating.slack_kva - kva + at,
            )
            self.is_convex &= kvar >= 0  # reactive losses ease the rating of a unit that absorbs
        return len(balances)


def _given_kw(rating: _Rating, point: Floats) -> Floats:
    taken_kw, given_kw = np.where(rating.active >= 0, point[rating.active], 0.0).T
    return np.asarray(given_kw - taken_kw)


def _ratings(blocks: Blocks) -> Iterator[_Rating]:
    """Leave out a rating that no shedding could keep. The simulation reports its overload."""
    model, zoning, units = blocks.model, blocks.model.zoning, blocks.model.problem.units
    rated_kva = np.r_[units.rated_kva, model.problem.fleet.sessions.rated_kva]
    if len(zoning.balance_step) == model.steps or np.isinf(rated_kva).all():
        return
    offers = units.grid_forming(None, np.ones(len(units), dtype=bool))
    ranked = [units.row_of(kind.label, offer.row) for kind, offer in offers]
    demand, active = model.problem.demand(), active_columns(model, blocks.units)
    stuck_kvar = blocks.ac.exchange_kvar(blocks.ac.idle)
    stuck_kvar += zoning.per_balance(demand.q_kvar * (demand.p_kw == 0))
    spread_kvar = (model.bus_kvar.upper - model.bus_kvar.lower).reshape(zoning.zone.shape)
    size_kvar = zoning.per_balance(np.abs(demand.q_kvar) + spread_kvar) + np.abs(stuck_kvar)
    min_kw = units.commitment(units.initial).min_kw
    for balance in range(model.steps, len(zoning.balance_step)):
        step, zone = zoning.balance_step[balance], zoning.balance_zone[balance]
        wide_kva = 2 * (blocks.balance.size_kw[balance] + size_kvar[balance])
        better: list[int] = []
        for row in (row for row in ranked if zoning.zone[step, units.bus[row]] == zone):
            on = blocks.units[row].on
            own = [] if on is None else [int(on.columns[step])]
            if np.hypot(min_kw[row], stuck_kvar[balance]) < units.rated_kva[row] < np.inf:
                yield _Rating(
                    balance,
                    units.rated_kva[[row]],
                    active[[row], step],
                    units.kvar_per_kw[[row]],
                    np.array(better + own, dtype=np.int64),
                    wide_kva * np.array([1.0] * len(better) + [-1.0] * len(own)),
                    wide_kva * len(own),
                )
            if on is None:
                break
            better += own
        else:
            fleet, slot = model.problem.fleet, _forming_slots(blocks, step, zone)
            if abs(stuck_kvar[balance]) < fleet.rated_kva(slot).sum() < np.inf:
                yield _Rating(
                    balance,
                    fleet.rated_kva(slot),
                    vehicle_columns(blocks.vehicles)[slot],
                    fleet.sessions.kvar_per_kw[fleet.slots.session[slot]],
                    np.array(better, dtype=np.int64),
                    np.full(len(better), wide_kva),
                    0.0,
                )


def _forming_slots(blocks: Blocks, step: int, zone: int) -> Ints:
    """Return the slots of the chargers that form an island's grid while no generator runs."""
    problem = blocks.model.problem
    fleet, slot = problem.fleet, problem.fleet.slots_at(step)
    slot = slot[fleet.slots.share[slot] > 0]
    for unit in blocks.model.zoning.layout(step, [False] * len(problem.units)).forming_units:
        if unit.zone == zone:
            return slot[unit.includes(fleet.sessions, fleet.slots.session[slot])]
    return slot[:0]
