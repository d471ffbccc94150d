"""From a plan's step means to levels that chargers can hold, within the limits at every instant.

A mean hides what happens within its step: vehicles come and go, and a charger cannot run below its
minimum power. So the steps are cut at those moments, and a linear program changes the levels as
little as it can where they would add up to too much. It keeps the plan's peaks where it can.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.exports.bill import NEGLIGIBLE_KW
from mosaik_ev.exports.site import Site
from mosaik_ev.results.headline import moment

_NOISE_KW = 1e-5
_ROUNDS = 8
_MOST_CELLS = 300_000  # of the linear program
# What a kWh costs the program: that a step's mean rises, that the peak does, and that it is missed.
_RISE, _PEAK, _MISSED = 10.0, 100.0, 1000.0


@dataclass(frozen=True, eq=False)
class _Cells:
    """Times in which one charger holds one level, by session and then by time."""

    slot: Ints
    from_s: Ints
    until_s: Ints
    level_kw: Floats

    def cut(self, edges_s: Ints) -> "_Cells":
        """Cut every cell at these times."""
        edges_s = np.unique(np.r_[edges_s, 0, self.until_s.max(initial=0)])
        first = np.searchsorted(edges_s, self.from_s, side="right") - 1
        count = np.searchsorted(edges_s, self.until_s) - first
        cell = np.repeat(np.arange(len(count)), count)
        edge = np.arange(len(cell)) + (first - np.cumsum(count) + count)[cell]
        from_s = np.maximum(edges_s[edge], self.from_s[cell])
        until_s = np.minimum(edges_s[edge + 1], self.until_s[cell])
        return _Cells(self.slot[cell], from_s, until_s, self.level_kw[cell])

    @property
    def edges_s(self) -> Ints:
        return np.unique(np.r_[self.from_s, self.until_s])


@dataclass(frozen=True, eq=False)
class _PeakRows:
    """Rows of the linear program: `levels @ change + own @ x <= left_kw`, for `x >= least_kw`."""

    levels: sparse.csr_array
    own: sparse.csr_array
    left_kw: Floats
    least_kw: Floats
    cost: Floats  # of `x`

    @classmethod
    def join(cls, parts: list["_PeakRows"], cells: int) -> "_PeakRows":
        return cls(
            sparse.vstack([sparse.csr_array((0, cells)), *(part.levels for part in parts)]),
            sparse.block_diag([sparse.csr_array((0, 0)), *(part.own for part in parts)]),
            np.concatenate([[], *(part.left_kw for part in parts)]),
            np.concatenate([[], *(part.least_kw for part in parts)]),
            np.concatenate([[], *(part.cost for part in parts)]),
        )


def levels(site: Site, quantum_kw: Floats, accept_rise: bool) -> Iterator[tuple[Ints, Ints]]:
    """Yield, per session, when each period begins and its limit as a multiple of `quantum_kw`.

    Raises `InputError` if no levels are found that give every session its planned energy, or,
    without `accept_rise`, if they raise a peak or the cost.
    """
    levels = _Levels(site, quantum_kw)
    cells = levels.within_limits()
    quanta = levels.rounded(cells)
    if not accept_rise:
        levels.refuse_rises(cells, quanta)
    bounds = np.searchsorted(levels.row[cells.slot], np.arange(len(site.sessions) + 1))
    times = site.sessions[["from_s", "until_s", "unplugged_s"]].to_numpy()
    for first, stop, (from_s, until_s, unplugged_s) in zip(bounds, bounds[1:], times, strict=False):
        begins_s = np.r_[cells.from_s[first:stop], max(until_s, from_s)]
        limits = np.r_[quanta[first:stop], 0]
        changes = (np.diff(limits, prepend=-1) != 0) & (begins_s < unplugged_s)
        yield begins_s[changes], limits[changes]


class _Levels:
    def __init__(self, site: Site, quantum_kw: Floats) -> None:
        self._site, slots, sessions = site, site.slots, site.sessions
        self.row, self._step = slots["row"].to_numpy(), slots["step"].to_numpy()
        self._quantum_kw, self._is_fixed = quantum_kw[self.row], slots["is_fixed"].to_numpy()
        self._station = pd.factorize(sessions["station"])[0][self.row]
        self._rated_kw = sessions["max_charge_kw"].to_numpy(float)[self.row]
        least = np.ceil(sessions["min_power_kw"].to_numpy(float) / quantum_kw - 1e-6) * quantum_kw
        self._least_kw = np.minimum(least[self.row], self._rated_kw)
        self._most_kw = np.maximum(slots["most_kw"].to_numpy(), self._least_kw)
        times = (slots[name].to_numpy() for name in ("from_s", "until_s", "level_kw"))
        self._plan = _Cells(np.arange(len(slots)), *times)
        self._intervals = len(site.peak_kw) * site.step_s // site.bill.interval_s
        self._intervals_s = np.arange(self._intervals + 1) * site.bill.interval_s

    def within_limits(self) -> _Cells:
        """Return levels that are 0 or at least the minimum power, and that keep every limit.

        If none are found that also keep the peaks, they are those that exceed them least.
        """
        found = []
        for cells in self._candidates():
            if self._excess_kw(cells) <= NEGLIGIBLE_KW:
                return cells
            found.append(cells)
        if not found:
            raise self._refusal(
                "no levels were found that deliver its energy within them at every instant",
                "with a lower grid.max_import_kw and give the real one as --limit-kw",
            )
        return min(found, key=self._excess_kw)

    def refuse_rises(self, cells: _Cells, quanta: Ints) -> None:
        drawn_kw = np.minimum(quanta * self._quantum_kw[cells.slot], self._rated_kw[cells.slot])
        if rises := self._site.bill.rises(self._per_interval(cells) @ drawn_kw):
            raise self._refusal(
                f"the nearest levels that chargers can hold would {' and '.join(rises)}",
                "export with --accept-rise",
            )

    def _candidates(self) -> Iterator[_Cells]:
        """Yield levels that keep every limit, from the nearest to the plan onwards."""
        cells = self._pulsed(self._plan.cut(self._intervals_s))
        if holds := not len(self._over_s(cells)):
            yield cells
        even = self._plan.cut(np.r_[self._plan.edges_s, self._intervals_s])
        if holds and len(even.slot) > _MOST_CELLS:
            return
        spared_kw = np.zeros(len(self._site.peak_kw) + 1)  # for chargers that switch on and off
        for _ in range(_ROUNDS):
            if (relaxed := self._nearest(even, spared_kw, keeps_switching=False)) is None:
                return
            cells = self._pulsed(relaxed)
            if not len(over_s := self._over_s(cells)):
                yield cells
                return
            if mended := self._nearest(cells.cut(cells.edges_s), 0 * spared_kw, True):
                yield mended
            spared_kw[np.unique(over_s // self._site.step_s)] += self._least_kw.max() / 4

    def _refusal(self, outcome: str, remedy: str) -> InputError:
        site, cause = self._site, "The plan has only the mean power of each step"
        if len(over_s := self._over_s(self._pulsed(self._plan.cut(self._intervals_s)))):
            first = moment(site.start + pd.Timedelta(seconds=int(over_s[0])))
            cause = f"The plan keeps its limits only as the mean of each step, first at {first}"
        fitting_s = int(np.gcd.reduce(np.r_[self._plan.edges_s, site.bill.interval_s]))
        fits = fitting_s % 60 == 0 and fitting_s < site.step_s
        hint = f" (time.step_minutes = {fitting_s // 60} fits every arrival and departure)" * fits
        if fitting_s % 60 and site.step_s > 60:
            hint = " (try time.step_minutes = 1, since chargers start or stop within a minute)"
        return InputError(
            f"{cause}, and {outcome}. Run the scenario with shorter steps{hint}, or {remedy}."
            + " At the profiles' voltage, the plan needs more current than in the run."
            * site.needs_more_current
        )

    def _per_interval(self, cells: _Cells) -> sparse.csr_array:
        """The matrix that turns the cells' levels into the mean power of each interval."""
        interval_s = self._site.bill.interval_s
        shares = (cells.until_s - cells.from_s) / interval_s
        return _sums(cells.from_s // interval_s, shares, self._intervals)

    def _excess_kw(self, cells: _Cells) -> float:
        """Return by how much the levels exceed the worst peak."""
        mean_kw = self._per_interval(cells) @ cells.level_kw
        return max((-peak.spare_kw(mean_kw).min() for peak in self._site.bill.peaks), default=0.0)

    def _pulsed(self, cells: _Cells) -> _Cells:
        """Run at the minimum power for a part of each cell whose level is below it.

        Cells of the same time take turns, by McNaughton's wrap-around rule (1959).
        """
        least_kw, length_s = self._least_kw[cells.slot], cells.until_s - cells.from_s
        is_low = (cells.level_kw < least_kw - _NOISE_KW) & (cells.level_kw > 0)
        low = np.flatnonzero(is_low)
        low = low[np.lexsort((-least_kw[low], self._station[cells.slot[low]], cells.from_s[low]))]
        on_s, begin_s = length_s.copy(), np.zeros(len(length_s), dtype=np.int64)
        # Rounding each session's running total to seconds keeps its errors from adding up.
        exact_s = pd.Series(is_low * length_s * cells.level_kw / least_kw.clip(_NOISE_KW))
        total_s = exact_s.groupby(self.row[cells.slot]).cumsum()
        on_s[low] = (total_s.round() - (total_s - exact_s).round()).to_numpy(int)[low]
        on_s = on_s.clip(0, length_s)
        on_kw = np.where(is_low, least_kw * on_s / length_s, cells.level_kw)
        mean_kw = self._per_interval(cells) @ on_kw
        for peak in self._site.bill.peaks:  # a second that is rounded up must not raise a peak
            block = peak.block[cells.from_s // self._site.bill.interval_s]
            is_over = is_low & (peak.spare_kw(mean_kw)[block] < -NEGLIGIBLE_KW / 2)
            on_s[is_over] = np.minimum(on_s, exact_s.to_numpy() + 1e-6)[is_over]
        ahead_s = pd.Series(on_s[low]).groupby(cells.from_s[low]).cumsum().to_numpy() - on_s[low]
        begin_s[low] = ahead_s % length_s[low]
        end_s = begin_s + on_s
        edges_s = np.array([0 * end_s, (end_s - length_s).clip(0), begin_s, end_s, length_s])
        edges_s = (cells.from_s + np.minimum(edges_s, length_s)).T
        level_kw = np.outer(np.where(is_low, least_kw, cells.level_kw), [1, 0, 1, 0])
        kept = np.diff(edges_s) > 0
        slot = np.repeat(cells.slot, kept.sum(axis=1))
        return _Cells(slot, edges_s[:, :-1][kept], edges_s[:, 1:][kept], level_kw[kept])

    def _spare_kw(self, cells: _Cells, edges_s: Ints) -> Floats:
        """Return, for each limit, what is left of it after each edge."""
        site, cell = self._site, np.tile(np.arange(len(cells.slot)), 2)
        edge = np.searchsorted(edges_s, np.r_[cells.from_s, cells.until_s])
        changes = np.r_[cells.level_kw, -cells.level_kw], (edge, self.row[cells.slot][cell])
        change_kw = sparse.csr_array(changes, shape=(len(edges_s), len(site.sessions)))
        drawn_kw = (change_kw @ site.weights).toarray().cumsum(axis=0).T
        return np.asarray(site.limit_kw.take(edges_s // site.step_s, 1, mode="clip") - drawn_kw)

    def _over_s(self, cells: _Cells) -> Ints:
        edges_s = cells.edges_s
        return edges_s[(self._spare_kw(cells, edges_s) < -50 * _NOISE_KW).any(axis=0)]

    def _nearest(self, cells: _Cells, spared_kw: Floats, keeps_switching: bool) -> _Cells | None:
        """Return the nearest levels within the limits, for cells that were cut at the same times.

        With `keeps_switching`, a charger that is off stays off, and one that runs keeps running.
        """
        site, slot, level_kw = self._site, cells.slot, cells.level_kw
        if len(slot) > _MOST_CELLS:
            raise InputError(
                "The plan keeps its limits only as the mean of each step, and is too large to be "
                "mended. Run the scenario for fewer hours or vehicles."
            )
        least_kw = self._least_kw[slot] * keeps_switching
        is_free = ~self._is_fixed[slot] & (level_kw >= least_kw - _NOISE_KW)
        hours, step = (cells.until_s - cells.from_s) / 3600, self._step[slot]
        edges_s, counted = cells.edges_s, site.weights[self.row[slot]].tocoo()
        spare_kw = self._spare_kw(cells, edges_s)
        spare_kw -= spared_kw[edges_s // site.step_s]
        # A row is needed only where a limit has a cell at that time.
        keys = counted.col * len(edges_s) + np.searchsorted(edges_s, cells.from_s)[counted.row]
        keys, limit = np.unique(keys, return_inverse=True)
        left_kw = spare_kw.ravel()[keys]
        shared = sparse.csr_array((counted.data, (limit, counted.row)), (len(keys), len(slot)))
        shared = shared[np.isfinite(left_kw)]

        # The network was checked with each bus's mean power, so none may rise there.
        bus = pd.factorize(site.sessions["bus"])[0][self.row]
        means, mean = np.unique(bus * len(spared_kw) + self._step, return_inverse=True)
        plan, count = self._plan, len(site.sessions)
        plan_kwh = plan.level_kw * (plan.until_s - plan.from_s) / 3600
        per_mean, per_session = (
            _sums(mean[slot], hours, len(means)),
            _sums(self.row[slot], hours, count),
        )
        planned_kwh = np.bincount(mean, plan_kwh)
        to_peak_kwh = (
            site.peak_kw[means % len(spared_kw)] * site.step_s / 3600 - planned_kwh
        ).clip(0)
        # Times are whole seconds, so the energy may be off by what two of them deliver.
        rounding_kwh = site.sessions["max_charge_kw"].to_numpy(float) * 2 / 3600
        rises_kwh = to_peak_kwh, np.full(len(means), np.inf)
        if site.has_network:
            rises_kwh = np.bincount(mean, rounding_kwh[self.row]), 0 * planned_kwh
        rises, missed = -sparse.eye_array(len(means)), sparse.eye_array(count)
        peaks = self._peak_rows(cells)
        # Columns: each level's rise and fall, each mean's two rises, each session's error, and
        # the peaks' own.
        rows = sparse.block_array(
            [
                [shared, -shared, None, None, None, None, None],
                [per_mean, -per_mean, rises, rises, None, None, None],
                [peaks.levels, -peaks.levels, None, None, None, None, peaks.own],
                [per_session, -per_session, None, None, missed, -missed, None],
            ],
            format="csr",
        )
        most = np.r_[
            is_free * (self._most_kw[slot] - level_kw).clip(0),
            is_free * (level_kw - least_kw).clip(0),
            *rises_kwh,
            np.tile(rounding_kwh, 2),
        ]
        # A charger that the plan leaves idle starts only if no running one can take the energy.
        wakes = 1 + (plan.level_kw[slot] < _NOISE_KW) * _RISE / 2 + 1e-3 * step / len(spared_kw)
        weights = np.repeat([_RISE, _PEAK, _MISSED], [len(means), len(means), 2 * count])
        # Energy that must move goes to the cheapest steps that can take it.
        price = site.bill.price[means % len(spared_kw)]
        weights[: 2 * len(means)] += np.tile(
            _RISE * (price - price.min()) / (np.ptp(price) or 1), 2
        )
        found = linprog(
            np.r_[hours * wakes, hours, weights, peaks.cost],
            rows[:-count],
            np.r_[left_kw[np.isfinite(left_kw)], planned_kwh - per_mean @ level_kw, peaks.left_kw],
            rows[-count:],
            np.bincount(self.row, plan_kwh, count) - per_session @ level_kw,
            np.c_[
                np.r_[np.zeros(len(most)), peaks.least_kw],
                np.r_[most, np.full(len(peaks.cost), np.inf)],
            ],
        )
        if not found.success:
            return None
        rise_kw, fall_kw = found.x[: 2 * len(slot)].reshape(2, -1)
        return replace(cells, level_kw=(level_kw + rise_kw - fall_kw).clip(0))

    def _peak_rows(self, cells: _Cells) -> _PeakRows:
        """Per peak, the columns are each interval's counted power and each period's excess."""
        per_interval, count = self._per_interval(cells), self._intervals
        mean_kw, rows = per_interval @ cells.level_kw, []
        # A kW of excess lets the whole horizon draw more, and is still the last resort.
        price = 2 * _MISSED * self._intervals_s[-1] / 3600
        for peak in self._site.bill.peaks:
            blocks, periods = len(peak.period), len(peak.most_kw)
            excess = _sums(peak.period, np.ones(blocks), periods).T
            rows.append(
                _PeakRows(
                    sparse.vstack([per_interval, sparse.csr_array((blocks, len(cells.slot)))]),
                    sparse.block_array([[-sparse.eye_array(count), None], [peak.means, -excess]]),
                    np.r_[-peak.others_kw - mean_kw, peak.most_kw[peak.period]],
                    np.repeat([peak.floor_kw, 0.0], [count, periods]),
                    np.repeat([0.0, price], [count, periods]),
                )
            )
        return _PeakRows.join(rows, len(cells.slot))

    def rounded(self, cells: _Cells) -> Ints:
        """Round the levels down, and then up again while energy is missing and headroom is left."""
        quantum_kw, rated_kw = self._quantum_kw[cells.slot], self._rated_kw[cells.slot]
        # A charger keeps to its own rating, so a limit just above that draws no more.
        is_full: Bools = cells.level_kw > rated_kw - _NOISE_KW
        down = np.floor((cells.level_kw + _NOISE_KW) / quantum_kw)
        quanta = np.where(is_full, np.ceil((rated_kw - _NOISE_KW) / quantum_kw), down).astype(int)
        drawn_kw, edges_s = np.minimum(quanta * quantum_kw, rated_kw), cells.edges_s
        spare_kw = self._spare_kw(replace(cells, level_kw=drawn_kw), edges_s)
        row, length_s = self.row[cells.slot], cells.until_s - cells.from_s
        missing = np.bincount(row, (cells.level_kw - drawn_kw) * length_s)
        more_kw = np.minimum(quantum_kw, rated_kw - drawn_kw)
        begin, end = np.searchsorted(edges_s, [cells.from_s, cells.until_s])
        weights, bill = self._site.weights, self._site.bill
        mean_kw = self._per_interval(cells) @ drawn_kw
        # Per peak, the energy in kW s that each block may still take, and each cell's block.
        below_peaks = [
            (
                peak.spare_kw(mean_kw) * np.bincount(peak.block) * bill.interval_s,
                peak.block[cells.from_s // bill.interval_s],
            )
            for peak in bill.peaks
        ]
        for cell in np.flatnonzero(cells.level_kw > drawn_kw + _NOISE_KW).tolist():
            own = slice(*weights.indptr[row[cell] : row[cell] + 2])
            shared = weights.indices[own], slice(begin[cell], end[cell])
            added_kw = weights.data[own, None] * more_kw[cell]
            gain = more_kw[cell] * length_s[cell]
            if missing[row[cell]] <= gain / 2 or (spare_kw[shared] < added_kw).any():
                continue
            if all(left[block[cell]] >= gain for left, block in below_peaks):
                for left, block in below_peaks:
                    left[block[cell]] -= gain
                spare_kw[shared] -= added_kw
                missing[row[cell]] -= gain
                quanta[cell] += 1
        return np.asarray(quanta)


def _sums(row: Ints, weight: Floats, rows: int) -> sparse.csr_array:
    """The matrix that adds each cell's level, times `weight`, to its row."""
    return sparse.csr_array((weight, (row, np.arange(len(row)))), shape=(rows, len(row)))
