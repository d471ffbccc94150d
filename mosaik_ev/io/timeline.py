"""A table's columns, laid on the scenario's steps by time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import shown
from mosaik_ev.io.options import TableOptions, UnitName
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.resampling import Fill, Pieces, spacing_of
from mosaik_ev.io.series_units import Kind, looks_cumulative, series_unit
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_axis import read_axis, time_columns
from mosaik_ev.io.timezones import pandas_zone, to_utc
from mosaik_ev.io.units import Dimension, Unit


class SeriesOptions(TableOptions):
    """How a table's rows become a value for each step."""

    unit: UnitName | None = Field(
        default=None,
        description="The unit, such as W, MW, kWh (per interval), EUR/MWh or ct/kWh. The default "
        "is the one that the file states.",
    )
    scale: float = Field(default=1.0, description="A factor on all values.")
    offset: float = Field(
        default=0.0,
        description="An amount that is added after scaling, such as a fee. It is in kW, or per "
        "kWh for a price.",
    )
    fill: Fill | None = Field(
        default=None, description="How to fill gaps. By default, a gap is an error."
    )
    shift_weeks: int = Field(
        default=0,
        ge=-5200,
        le=5200,
        description="The number of weeks by which the data is moved later. 52 weeks are about a "
        "year. The weekdays are kept.",
    )
    time_column: str | Annotated[list[str], Field(min_length=1, max_length=2)] | None = Field(
        default=None,
        description="The column of times, or a list of the date and time columns. The default is "
        "the first column with dates.",
    )
    stamps: Literal["start", "end"] | None = Field(
        default=None,
        description="Whether a time marks the start or the end of its interval. By default, the "
        "file decides. Signs of ends, such as hours from 1 to 24, are recognised. A file without "
        "any sign is read as giving the starts.",
    )
    cumulative: bool | None = Field(
        default=None,
        description="Whether the values are a meter's running total of energy.",
    )
    where: dict[str, str | int] = Field(
        default={},
        description='Use only the rows with these values, as in `{ PriceArea = "DK2" }`.',
    )


class Timeline:
    """A table's rows in order of time, in seconds from the start of the horizon."""

    def __init__(
        self, table: Table, spec: SeriesOptions, clock: Clock, headers: Sequence[str]
    ) -> None:
        self.table, self.spec, self.clock = table, spec, clock
        self.headers = headers
        covered = replace(clock, start=clock.start - pd.Timedelta(weeks=spec.shift_weeks))
        columns = time_columns(table, spec.time_column, set(headers))
        axis = read_axis(table, columns, covered, spec.stamps, set(headers))
        times, zone = axis.starts, axis.zone
        seconds = np.asarray((times - clock.start).total_seconds(), dtype=float)
        self.rows: Ints = np.argsort(seconds, kind="stable")[: np.count_nonzero(~times.isna())]
        if not len(self.rows):
            raise InputError(f"{table.name} has no row with a time. Export it again.")
        self.starts, self.first, self.group = np.unique(
            seconds[self.rows], return_index=True, return_inverse=True
        )
        self.spacing = spacing_of(self.starts, clock.step_seconds)
        self.spacing.lengths[-1] = self._last_length(zone)
        stated = self._take_lengths(axis.lengths[self.rows[self.first]])
        self._read_at_ends = axis.by_ends or stated
        self.begins = self._step_begins(zone)
        self._describe(columns, stated)

    def read(self, header: str, kind: Kind, key: str) -> tuple[Floats, Unit | None]:
        """A column's mean in each step, converted, scaled and offset, and the unit it was in."""
        unit = series_unit(self.table, header, self.spec.unit, kind, key, self.headers)
        problems = Problems(self.table)
        written = self.table.numbers(header, problems, unit)[self.rows]
        is_energy = unit is not None and unit.dimension is Dimension.ENERGY
        values, lengths = written[self.first], self.spacing.lengths
        if self.spec.cumulative:
            starts, lengths, values = self._rises(
                header, values, kind is Kind.POWER and (is_energy or not unit)
            )
        else:
            starts = self.starts
            if (
                self.spec.cumulative is None
                and kind is Kind.POWER
                and looks_cumulative(header, values, unit)
            ):
                raise InputError(
                    f"{self.table.name}: {header} keeps rising, like a meter's running total. Set "
                    "`cumulative = true` if it is one, or `cumulative = false` if it is not."
                )
        values = values * (unit.factor if unit else 1.0)
        if is_energy or self.spec.cumulative:
            values /= lengths / 3600
        seconds = self.clock.step_seconds
        span = np.array([self.begins.min(), self.begins.max() + seconds])
        pieces = Pieces.of(starts, lengths, values, span)
        touched = pieces.touched(self.begins, seconds)
        used = np.isin(self.group, pieces.rows[touched])
        if self.spec.fill is None and problems.bad.any():
            problems.keep(np.isin(np.arange(len(self.table)), self.rows[used]))
            problems.refuse("Correct the file, or set `fill` to treat such cells as gaps.")
        self._check_repeats(header, written, used)
        if (marked := used & np.isin(written, (-999, -9999, -99999))).any():
            where = self.table.list_lines(self.rows[marked][:1])
            self.table.warn(
                f"{header} is {written[marked][0]:g} in {where}. If that "
                "stands for a missing value, empty such cells and set `fill`."
            )
        if is_energy and len(self.starts) == 1 and not self._read_at_ends:
            self.table.warn(f"{header} has one row, which is taken as the energy of one step.")
        if (gaps := np.isnan(pieces.values) & touched).any():
            pieces = self._fill(header, key, pieces, gaps, covered=bool((touched & ~gaps).any()))
        return pieces.means(self.begins, seconds) * self.spec.scale + self.spec.offset, unit

    def as_written(self, header: str, kind: Kind, key: str) -> Pieces:
        """A column's numbers over the whole file, unconverted. Only `hold` fills its gaps."""
        unit = series_unit(self.table, header, self.spec.unit, kind, key, self.headers)
        values = self.table.numbers(header, Problems(self.table), unit)[self.rows[self.first]]
        pieces = Pieces.of(self.starts, self.spacing.lengths, values, self.starts[[0, -1]])
        return pieces.filled("hold", self.begins) if self.spec.fill == "hold" else pieces

    def _take_lengths(self, stated: Floats) -> bool:
        """Let rows last as long as they say. Returns whether any does."""
        until_next = np.append(np.diff(self.starts), np.inf)
        if (overlaps := stated > until_next + 1).any() and self.spec.stamps is None:
            raise InputError(
                f"{self.table.where(self.rows[self.first[np.argmax(overlaps)]])}: the row ends "
                "after the next one begins. Correct it, choose rows with `where`, or set "
                '`stamps = "start"` to leave the ends unread.'
            )
        if (stated <= 0).any():  # SMARD writes such an end when the clocks go forward
            lines = self.table.list_lines(self.rows[self.first[stated <= 0]])
            self.table.note(f"an end that is not after its start is not read: {lines}")
        known = (stated > 0) & ~overlaps.any()
        self.spacing.lengths[known] = np.minimum(stated, until_next)[known]
        return bool(known.any())

    def _rises(
        self, header: str, readings: Floats, is_energy: bool
    ) -> tuple[Floats, Floats, Floats]:
        """The start, the length and the energy of the time from each meter reading to the next."""
        if not is_energy or len(readings) < 2:
            raise InputError(
                f"{self.table.name}: `cumulative` needs two or more readings of energy, and "
                f"{shown(header)} does not hold them. Remove it, or set `unit`."
            )
        times = self.starts + self.spacing.lengths * self._read_at_ends
        rises = np.diff(readings)
        if (falls := readings < np.fmax.accumulate(readings)).any():
            raise InputError(
                f"{self.table.where(self.rows[self.first[np.argmax(falls)]])}: {header} falls, "
                "which a running total cannot. Correct it, or give each interval's energy."
            )
        return times[:-1], np.diff(times), rises

    def _last_length(self, zone: str) -> float:
        """Return the last row's seconds. A day or a month has its calendar length."""
        seconds = float(self.spacing.lengths[-1])
        days = seconds / 86400
        if len(self.starts) < 2 or not (abs(days - 1) < 0.05 or 27.9 < days < 31.1):
            return seconds
        moments = self.clock.start + pd.to_timedelta(self.starts[-2:], unit="s")
        before, last = moments.tz_convert(pandas_zone(zone)).tz_localize(None)
        if before.time() != last.time() or (days > 2 and before.day != last.day):
            # Months of another zone's calendar, unless the rows are simply equally far apart.
            months = days > 2 and np.ptp(self.spacing.lengths) > 3600
            return (last + pd.Timedelta(days=15)).days_in_month * 86400.0 if months else seconds
        wall = last + (pd.DateOffset(months=1) if days > 2 else pd.DateOffset(days=1))
        end = to_utc(np.array([wall.to_datetime64()]), zone)[0]
        length = (end - moments[-1].to_datetime64()) / np.timedelta64(1, "s")
        return seconds if np.isnan(length) else float(length)

    def _step_begins(self, zone: str) -> Floats:
        """Where each step lies in the file. A shift keeps the clock time of the file's zone."""
        clock = self.clock
        if not self.spec.shift_weeks:
            return np.arange(clock.steps, dtype=float) * clock.step_seconds
        walls = clock.times.tz_convert(pandas_zone(zone)).tz_localize(None).values
        second_pass = to_utc(walls, zone) != clock.times.values
        walls = walls - np.timedelta64(7 * self.spec.shift_weeks, "D")
        utc = to_utc(walls, zone, second_pass)
        utc = np.where(np.isnat(utc), to_utc(walls - np.timedelta64(1, "h"), zone), utc)
        return np.asarray((utc - clock.start.to_datetime64()) / np.timedelta64(1, "s"))

    def _time(self, seconds: float) -> str:
        return f"{self.clock.start + pd.Timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M %Z}"

    @property
    def _span_text(self) -> str:
        end = self.starts[-1] + self.spacing.lengths[-1]
        return f"{self._time(self.starts[0])} to {self._time(end)}"

    def _describe(self, columns: tuple[str, ...], stated: bool) -> None:
        table, spacing = self.table, self.spacing
        text = f"times from {' and '.join(map(shown, columns))}: {self._span_text}"
        if spacing.regular and (not stated or np.ptp(spacing.lengths) < 1):
            text += f", every {spacing.usual / 60:g} min"
        if self.spec.shift_weeks:
            text += f", shifted by {self.spec.shift_weeks} weeks"
        table.note(text)
        longest = spacing.lengths.max()
        if not stated and (not spacing.regular or longest > 1.5 * spacing.lengths.min()):
            table.warn(
                f"the rows are {spacing.lengths.min() / 60:g} to {longest / 60:g} min apart. "
                "Each value is held until the next."
            )

    def _check_repeats(self, header: str, written: Floats, used: Bools) -> None:
        first = self.first[self.group]
        again = used & (first != np.arange(len(first)))
        same = (written == written[first]) | (np.isnan(written) & np.isnan(written[first]))
        table = self.table
        if (again & ~same).any():
            place = int(np.argmax(again & ~same))
            raise InputError(
                f"{table.where(self.rows[place])}: {self._time(self.starts[self.group[place]])} "
                f"already has another {header} in {table.row_word} "
                f"{table.lines[self.rows[first[place]]]}. Remove one, choose rows with `where`, "
                "or set `timezone` if the clocks changed then."
            )
        if again.any():
            table.warn(f"repeated rows are read once: {table.list_lines(self.rows[again])}.")

    def _fill(self, header: str, key: str, pieces: Pieces, gaps: Bools, covered: bool) -> Pieces:
        table, fill = self.table, self.spec.fill
        edges = pieces.edges.clip(self.begins.min(), self.begins.max() + self.clock.step_seconds)
        place = int(np.argmax(gaps))
        hours = np.diff(edges)[gaps].sum() / 3600
        missing = f"{header} has no value for {self._time(edges[place])}"
        inside = 0 < place < len(gaps) - 1
        if fill and (covered or (inside and not np.isnan(pieces.values).all())):
            table.warn(f"{key}: {missing}; {hours:g} h are filled ({fill}).")
            return pieces.filled(fill, self.begins)
        where = table.name
        remedy = 'Add the values, or set `fill` to "hold", "linear" or "zero".'
        if inside:
            row = pieces.rows[place] if pieces.rows[place] >= 0 else pieces.rows[place + 1]
            where = table.where(self.rows[self.first[row]])
        elif not covered:
            weeks = self.spec.shift_weeks + int((self.begins.min() - self.starts[0]) // 604800)
            remedy = f"Change [time], or move the data to the horizon with `shift_weeks = {weeks}`."
        raise InputError(
            f"{where}: {missing}, and {key} lacks {hours:g} h of the horizon in all. "
            f"The file runs from {self._span_text}. {remedy}"
        )
