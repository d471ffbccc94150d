"""The rows that tie the model's pools to the plans of their batteries.

Each *link* sets a variable of the model against the same *figure* of the mixed plans. The figures
are each cell's charging and discharging, each pool's quadratic wear, unmet targets and unmet energy
to keep, and each block's worst share missed.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints, places_in
from mosaik_ev.core.linear import NOTHING, Linear
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.pools.batteries import TARGET, Schedule
from mosaik_ev.optimization.pools.pooling import Pools
from mosaik_ev.optimization.solvers.program import Program

CHARGE, DISCHARGE, WEAR, UNMET_TARGET, UNMET_KEEP, SHARE = range(6)
_NOTHING = 1e-6  # kW or kWh


class Links:
    """Arrays have a value per link, with -1 for the variable and the row of one that is unused."""

    def __init__(self, pools: Pools, blocks: Blocks, program: Program, is_wide: bool) -> None:
        """`is_wide` calls `widen` at once."""
        self._pools, self._program = pools, program
        parts = _variables(pools, blocks, program)
        self.variables, self._edges = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        self.kind = np.repeat(np.arange(len(parts)), np.diff(self._edges))
        self._is_used = self.variables >= 0
        self._is_power = self._is_used & (self.kind <= DISCHARGE)
        # The samples' links are of use only to fix their power in the end.
        self.is_tied = self._is_used & (self.touches[pools.mixed_blocks :].sum(axis=0) == 0)

        table, self.rows = self.variables[self._is_used, None], np.full(len(self.variables), -1)
        self.rows[self._is_used] = program.add_rows(table, np.ones(table.shape), 0, 0)
        # Slack variables keep the program feasible while it lacks the right plans.
        self.slack_kw, self._slack_link = NOTHING, np.zeros(0, np.int64)
        self._lacks_slack = np.column_stack([self._is_power] * 2)  # for more power, and for less
        self._add_slack(is_wide | np.outer(self.kind == CHARGE, [False, True]))
        self._loosen(blocks)
        self.engage(True)

    def widen(self) -> bool:
        """Let each power differ from the plans' both ways. Returns whether that is new.

        At first a pool can only charge less, which mostly suffices and makes each pivot quicker.
        """
        is_new = bool(self._lacks_slack.any())
        self._add_slack(self._lacks_slack)
        return is_new

    def _add_slack(self, which: Bools) -> None:
        link, side = np.nonzero(which & self._lacks_slack)
        self._lacks_slack[link, side], ones = False, np.ones(len(link))
        entries = 2.0 * side - 1, (self.rows[link], np.arange(len(link)))
        shape = self._program.height, len(link)
        self.slack_kw += Linear(self._program.add_entries(sparse.coo_array(entries, shape)), ones)
        self._slack_link = np.r_[self._slack_link, link]

    def _loosen(self, blocks: Blocks) -> None:
        """Drop the pools' energy balances, and widen the bounds that the plans imply.

        Such a bound would bind wherever a pool is idle, and leave its price undetermined.
        """
        pools, program, model = self._pools, self._program, blocks.model
        pool = model.problem.fleet.slots.session[blocks.vehicles.tracked] - len(pools.apart)
        is_mixed = np.isin(pool, pools.pool[~pools.is_sample[pools.batteries.battery]])
        self._balances = program.rows["vehicle_energy"][pool >= 0]
        program.retire(program.rows["vehicle_energy"][is_mixed])
        # A battery that is discharged can miss more than it needed.
        program.upper[self.variables[self.is_tied & (self.kind == UNMET_TARGET)]] = np.inf
        sums = [own for name, (own, _) in model.keys.items() if f"{name}_sum" in program.rows]
        implied = np.concatenate([blocks.balance.exchange.columns, *sums])
        program.lower[implied] -= 1
        program.upper[implied] += 1

    def split(self, per_link: Floats) -> list[Floats]:
        """Return the values of each kind of link."""
        return np.split(per_link, self._edges[1:-1])

    def prices(self, duals: Floats) -> Floats:
        return np.asarray(np.append(duals, 0)[self.rows])

    def holds(self, point: Floats) -> bool:
        """Whether the point does without the slack variables."""
        return bool(point[self.slack_kw.columns].max(initial=0) <= _NOTHING)

    def may_miss(self) -> Bools:
        """Return whether each pool's targets may be missed now, and its energy to keep."""
        upper = self.split(np.append(self._program.upper, 0)[self.variables])
        return np.array([upper[UNMET_TARGET], upper[UNMET_KEEP]]) > _NOTHING

    def most_shares(self) -> Floats:
        """Return the worst share that each block may miss now."""
        return self.split(np.append(self._program.upper, np.inf)[self.variables])[SHARE]

    def engage(self, is_engaged: bool, program: Program | None = None) -> None:
        """Tie the pools to the plans, or else let them take any power within their limits."""
        program, rows = program or self._program, self.rows[self._is_used]
        program.row_lower[rows] = 0
        program.row_upper[rows] = np.where(self.kind[self._is_used] <= WEAR, 0, np.inf)
        program.retire(self.rows[self._is_used & ~(self.is_tied & is_engaged)])
        program.lower[self.variables[self.is_tied & (self.kind <= WEAR)]] = -1.0 * is_engaged
        powers = self.variables[self._is_power]
        most_kw = self._pools.most_kw.ravel()[self._is_power[: self._edges[WEAR]]] + is_engaged
        is_open = self.is_tied[self._is_power] & (program.upper[powers] > 0)
        program.upper[powers[is_open]] = most_kw[is_open]

    def fix(self, schedule: Schedule) -> None:
        """Hold the pools at this schedule's power and wear. The plans' weights must be 0."""
        fixed, program = self._is_used & (self.kind <= WEAR), self._program
        program.retire(self._balances)
        figures = self.figures(schedule).sum(axis=0)[fixed]
        program.row_lower[self.rows[fixed]] = program.row_upper[self.rows[fixed]] = figures

    def with_unmet(self, point: Floats, schedule: Schedule) -> Floats:
        """Return the point with the unmet energy and the worst shares of this schedule."""
        point, own = point.copy(), self._is_used & (self.kind > WEAR)
        point[self.variables[own & (self.kind != SHARE)]] = 0
        np.maximum.at(point, self.variables[own], self.figures(schedule).sum(axis=0)[own])
        return point

    def excess(self, point: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Return each cell's price of net power, and the power that its slack variables hold."""
        buy, sell, *_ = self.split(prices)
        slack_kw = np.bincount(self._slack_link, point[self.slack_kw.columns], len(prices))
        in_kw, out_kw, *_ = self.split(slack_kw.astype(float))
        return np.where(buy != 0, buy, -sell), in_kw + out_kw

    @cached_property
    def touches(self) -> sparse.csr_array:
        """Where a block can have a figure, as blocks by links."""
        pools = self._pools
        places = [pools.cell] * 2 + [pools.pool] * 3 + [pools.slot_block]
        link = np.concatenate([self._edges[kind] + place for kind, place in enumerate(places)])
        entries = np.ones(len(link)), (np.tile(pools.slot_block, len(places)), link)
        return sparse.csr_array(entries, (pools.blocks, len(self.variables)))

    def figures(self, schedule: Schedule) -> sparse.csr_array:
        """Return the schedule's figures, as blocks by links."""
        pools, batteries, edges = self._pools, self._pools.batteries, self._edges
        slot, block = np.flatnonzero(schedule.gain_kwh), pools.slot_block
        power_kw = batteries.power_kw(schedule.gain_kwh)[slot]
        unmet_kwh = batteries.levels_kwh - batteries.after_kwh(schedule)
        level, short = np.nonzero(unmet_kwh > _NOTHING)
        unmet_kwh, worst = unmet_kwh[level, short], np.zeros(pools.blocks)
        shares = unmet_kwh * (level == TARGET) / batteries.need_kwh[short].clip(1e-3)
        np.maximum.at(worst, block[short], shares)
        parts = (
            (np.abs(power_kw), block[slot], edges[DISCHARGE * (power_kw < 0)] + pools.cell[slot]),
            (batteries.square[slot] * power_kw**2, block[slot], edges[WEAR] + pools.pool[slot]),
            (unmet_kwh, block[short], edges[UNMET_TARGET + level] + pools.pool[short]),
            (worst, np.arange(len(worst)), edges[SHARE] + np.arange(len(worst))),
        )
        values, row, link = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = (values > 1e-11) & self._is_used[link.astype(np.int64)]
        shape = pools.blocks, len(self.variables)
        return sparse.csr_array((values[kept], (row[kept], link[kept])), shape)


def _variables(pools: Pools, blocks: Blocks, program: Program) -> list[Ints]:
    """Return the columns of each kind of link. Those of the wear are added to the cost."""
    model, vehicles, drivers = blocks.model, blocks.vehicles, blocks.drivers

    def taken(columns: Ints, rows: Ints) -> Ints:
        return np.asarray(np.append(columns, -1)[rows])

    wear = np.full(len(pools.sessions), -1)
    is_mixed = ~pools.is_sample[pools.batteries.battery]  # the model has the samples' wear
    worn = np.unique(pools.pool[is_mixed & (pools.batteries.square > 0)])
    wear[worn] = program.add_columns(np.zeros(len(worn)), np.full(len(worn), np.inf))
    model.terms["cost"] += Linear(wear[worn], np.ones(len(worn)))
    priority = np.unique(model.problem.fleet.sessions.priority, return_inverse=True)[1]
    of_block = np.zeros(pools.blocks, np.int64)
    of_block[pools.slot_block] = pools.sessions[pools.pool]
    rank = places_in(np.unique(priority[drivers.session]), priority[of_block])
    return [
        np.where(pools.most_kw[0] > 0, vehicles.charge.columns[pools.cells], -1),
        taken(vehicles.discharge.columns, vehicles.discharge_of[pools.cells]),
        wear,
        taken(drivers.missing.columns, places_in(drivers.session, pools.sessions)),
        taken(drivers.kept[1].columns, places_in(drivers.kept[0], pools.sessions)),
        taken(drivers.evenly.columns, rank),
    ]
