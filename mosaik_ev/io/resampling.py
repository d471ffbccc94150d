"""Values that hold over intervals, averaged onto steps so that energy is kept."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError

Fill = Literal["hold", "linear", "zero"]

_INSTANT = 1e-3  # seconds
_HOUR = 3600
_SURE_RUNS = 3  # so many equally long runs, with none out of step, are no chance


@dataclass(frozen=True)
class Spacing:
    """How long each value of a series holds, in seconds. What is left until the next is a gap."""

    lengths: Floats
    usual: float
    regular: bool


def spacing_of(starts: Floats, single: float) -> Spacing:
    """Tell missing rows from a change of resolution. A lone value holds for `single` seconds."""
    steps = np.diff(starts)
    if not len(steps):
        return Spacing(np.full(len(starts), single), single, True)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    # Days and months differ in length, and loggers jitter.
    alike = np.abs(np.diff(steps)) <= 0.12 * steps[1:]
    run = np.concatenate([[0], np.cumsum(~alike)])
    steady = np.bincount(run)[run] >= 4
    near = np.abs(steps - usual) <= 0.12 * usual
    multiples = np.allclose(steps / usual, np.round(steps / usual), atol=0.01)
    if (steady | near).mean() <= 0.5 and not multiples:
        return Spacing(np.append(steps, steps[-1]), usual, False)
    known = pd.Series(np.where(steady, steps, np.nan))
    local = np.fmax(known.ffill(), known.bfill()).fillna(usual).to_numpy()
    lengths = np.where(steps > 1.5 * local, local, steps)
    return Spacing(np.append(lengths, local[-1]), usual, True)


@dataclass(frozen=True)
class Pieces:
    """A step function without holes: `values[i]` holds from `edges[i]` to `edges[i + 1]`."""

    edges: Floats
    values: Floats  # NaN in a gap
    rows: Ints  # the stamp that each piece comes from, or -1

    @classmethod
    def of(cls, starts: Floats, lengths: Floats, values: Floats, span: Floats) -> "Pieces":
        """Gaps become pieces of their own, also before and after, so that `span` is covered."""
        ends = starts + lengths
        gaps = np.flatnonzero(np.append(starts[1:] - ends[:-1] > _INSTANT, True))
        edges = np.insert(starts, gaps + 1, ends[gaps])
        rows = np.append(-1, np.insert(np.arange(len(starts)), gaps + 1, -1))
        edges = np.concatenate([[min(span[0], edges[0])], edges, [max(span[1], edges[-1])]])
        return cls(edges, np.where(rows < 0, np.nan, values[..., rows]), rows)

    def touched(self, begins: Floats, seconds: float) -> Bools:
        """Which pieces overlap any of the steps."""
        first, last = self._ends(begins, seconds)
        size = len(self.edges)
        open_steps = np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size)
        return np.asarray((np.cumsum(open_steps)[:-1] > 0) & (np.diff(self.edges) > _INSTANT))

    def filled(self, fill: Fill, begins: Floats) -> "Pieces":
        """Before the first value and after the last, `hold` and `linear` repeat the nearest."""
        known = ~np.isnan(self.values)
        if fill == "zero":
            return Pieces(self.edges, np.nan_to_num(self.values), self.rows)
        if fill == "hold":
            return Pieces(self.edges, pd.Series(self.values).ffill().bfill().to_numpy(), self.rows)
        # A long gap is cut at the steps, so that the line rises through it.
        edges = np.union1d(self.edges, begins)
        source = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        line = np.interp((edges[:-1] + edges[1:]) / 2, middles[known], self.values[known])
        return Pieces(edges, np.where(known[source], self.values[source], line), self.rows[source])

    def means(self, begins: Floats, seconds: float) -> Floats:
        """Each step's mean. Several series, as rows of `values`, give a row each."""
        first, last = self._ends(begins, seconds)
        values = np.where(self.touched(begins, seconds), self.values, 0.0)
        # Within one piece the value is repeated exactly, free of a sum's rounding.
        means, mixed = values[..., first], np.flatnonzero(first != last)
        for own, found in zip(np.atleast_2d(values), np.atleast_2d(means), strict=True):
            area = np.append(0, np.cumsum(own * np.diff(self.edges)))
            before, after = (np.interp(begins[mixed] + s, self.edges, area) for s in (0, seconds))
            used = own[first.min() : last.max() + 1]
            found[mixed] = ((after - before) / seconds).clip(used.min(), used.max())
        return means

    def _ends(self, begins: Floats, seconds: float) -> tuple[Ints, Ints]:
        first = np.searchsorted(self.edges, begins + _INSTANT, side="right") - 1
        return first, np.searchsorted(self.edges, begins + seconds - _INSTANT, side="right") - 1


def held_intervals(edges: Floats, values: Floats, at: Floats) -> Floats:
    """The start and end of the longer mean that the values repeat at each of `at`, or else NaN.

    `values[i]` holds from `edges[i]` to `edges[i + 1]`, in seconds. Each stretch of positive
    values, such as a day's irradiance, is judged alone. It repeats longer means if it changes only
    at multiples of one period. Measurements that repeat by chance, or are clipped, do not.
    """
    kept = np.diff(edges) > _INSTANT
    edges = np.append(edges[:-1][kept], edges[-1])
    values = np.where(values > 0, values, 0.0)[kept]
    first = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)  # of each run of equal values
    bounds = np.append(edges[first], edges[-1])
    lengths = np.diff(bounds).round().astype(np.int64)
    begins_stretch = np.diff(np.sign(values[first]), prepend=np.nan) != 0
    heads, stretch = np.flatnonzero(begins_stretch), begins_stretch.cumsum() - 1

    whole = np.r_[0, lengths[1:-1], 0][: len(lengths)]  # the data's ends may cut a run
    period = np.gcd.reduceat(whole, heads)
    period[period == 0] = _HOUR
    single = np.bincount(stretch, lengths == period[stretch])
    is_sure = single >= np.where(period == _HOUR, 1, _SURE_RUNS)
    row_seconds = np.minimum.reduceat(np.diff(edges), first[heads])
    is_held = is_sure & (period > row_seconds + 1) & (values[first[heads]] > 0)

    run = (np.searchsorted(bounds, at, side="right") - 1).clip(0, len(first) - 1)
    change, seconds = bounds[run.clip(1)], np.where(is_held, period, np.nan)[stretch[run]]
    start = change + np.floor((at - change) / seconds) * seconds
    return np.array([start, start + seconds])


def onto_steps(stamps: pd.DatetimeIndex, values: Floats, clock: Clock) -> Floats:
    """Each step's mean of values that hold from their stamp until the next.

    The stamps have a zone and rise. The last value holds as long as the one before it. `values`
    may have a column per series. A horizon that is not covered is refused.
    """
    values = np.asarray(values, dtype=float)
    starts = np.asarray((stamps - clock.start).total_seconds(), dtype=float)
    steps = np.diff(starts)
    lengths = np.append(steps, steps[-1] if len(steps) else clock.step_seconds)
    begins = np.arange(clock.steps, dtype=float) * clock.step_seconds
    span = np.array([0.0, clock.hours * 3600])
    pieces = Pieces.of(starts, lengths, values.reshape(len(starts), -1).T, span)
    missing = np.isnan(pieces.values).any(axis=0) & pieces.touched(begins, clock.step_seconds)
    if missing.any():
        time = clock.start + pd.Timedelta(seconds=max(pieces.edges[np.argmax(missing)], 0))
        raise InputError(f"The series has no value for {time:%Y-%m-%d %H:%M}. Change [time].")
    return pieces.means(begins, clock.step_seconds).T.reshape(clock.steps, *values.shape[1:])
