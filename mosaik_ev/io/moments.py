"""A table's columns of dates and times, as moments in a known zone."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import shown
from mosaik_ev.io.date_order import decide_order, looks_year_first
from mosaik_ev.io.file_zone import (
    check_one_clock,
    named_zone,
    zone_column,
    zone_of_remarks,
    zones_by_twin,
)
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.stamps import DAY_SECONDS, has_date, parse_stamps, wall_times
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_cells import time_texts
from mosaik_ev.io.timezones import UnclearZoneError, Walls, passes_by_row, zones_of_cells


@dataclass(frozen=True)
class Moments:
    """Times as written, each in its own zone or else in `zone`, where an hour may repeat."""

    label: str
    stamps: pd.DataFrame  # as `parse_stamps` gives them
    order: str
    walls: Walls
    own_zones: pd.Categorical  # missing where a row has none
    zone: str
    ends: pd.DataFrame | None = None  # where the cells are intervals

    @property
    def skipped(self) -> Bools:
        """Times in the hour that a clock change leaves out."""
        return np.asarray(np.isnat(self._passes[0]) & ~np.isnat(self.walls))

    @property
    def repeated(self) -> Bools:
        """Times in the hour that a clock change repeats."""
        return np.asarray(self._passes[0] < self._passes[1])

    def instants(self, later: Bools | bool = False) -> pd.DatetimeIndex:
        """The times in UTC. `later` picks the second pass through a repeated hour."""
        first, second = self._passes
        return pd.DatetimeIndex(np.where(later, second, first), tz="UTC")

    @cached_property
    def _passes(self) -> tuple[Walls, Walls]:
        return passes_by_row(self.walls, self.own_zones, self.zone)

    def in_sequence(self, within: Texts | None = None) -> pd.DatetimeIndex:
        """The times in UTC, with a repeated hour read in the file's direction."""
        rows = np.flatnonzero(self.repeated)
        later = np.zeros(len(self.walls), dtype=bool)
        if len(rows):
            rows = rows[::-1] if self.direction < 0 else rows
            frame = pd.DataFrame(
                {"wall": self.walls[rows], "day": self.walls[rows].astype("M8[D]")}
            )
            frame["group"] = 0 if within is None else within[rows]
            for _, hour in frame.groupby(["group", "day"]):
                later[rows[hour.index]] = _second_pass(hour["wall"])
        return self.instants(later)

    @property
    def direction(self) -> float:
        """From 1 where every row is later than the one before, to -1 where each is earlier."""
        moves = np.sign(np.diff(self.walls[~np.isnat(self.walls)].astype(np.int64)))
        return float(moves.sum() / max(np.count_nonzero(moves), 1))

    def flag_skipped(self, problems: Problems, among: Bools | bool = True) -> None:
        problems.flag(
            self.skipped & among,
            lambda row: (
                f"{self.label} {pd.Timestamp(self.walls[row]):%Y-%m-%d %H:%M} does not exist in "
                f"{self.zone}, whose clocks go forward then. If the file keeps UTC or standard "
                'time, set `timezone`, such as "UTC" or "UTC+1"'
            ),
        )


def _second_pass(walls: pd.Series) -> Bools:
    turns = np.asarray(walls.diff() <= pd.Timedelta(0))
    if turns.sum() == 1:
        return np.asarray(np.cumsum(turns) > 0)
    return np.asarray(walls.duplicated())


def read_times(
    table: Table, name: str, clock: Clock, within: Texts | None = None
) -> pd.DatetimeIndex:
    """A column of times in the clock's zone. Empty and unreadable cells are refused.

    A repeated local hour is read in the file's direction, among rows with equal `within`.
    """
    problems = Problems(table)
    moments = read_moments(table, {name: (table.column(name),)}, clock, problems)[name]
    problems.flag(moments.stamps["blank"], f"{name} is empty")
    moments.flag_skipped(problems)
    problems.refuse()
    return moments.in_sequence(within).tz_convert(clock.start.tz)


def read_moments(
    table: Table,
    columns: Mapping[str, tuple[str, ...]],
    clock: Clock,
    problems: Problems,
    *,
    unswap: bool = False,
    past_24: bool = False,
) -> dict[str, Moments]:
    """Read columns that share one date order. Each is a header, or a date's and a time's.

    `clock` spans the period that the table should cover. `unswap` exchanges day and month
    wherever both fit. `past_24` reads 24:20 as 00:20 on the next day.
    """
    texts = {label: time_texts(table, headers) for label, headers in columns.items()}
    stamps = {label: parse_stamps(starts, past_24=past_24) for label, (starts, _) in texts.items()}
    order = _date_order(table, columns, stamps, clock)
    moments = {}
    try:
        written = {key: _written_zones(table, columns[key], stamps[key], clock) for key in columns}
        names = {name.upper() for zones in written.values() for name in zones.categories}
        for label, headers in columns.items():
            walls = wall_times(stamps[label], order, unswap=unswap)
            own, zone = _zones(table, headers, walls, order, written[label], names, clock.timezone)
            walls[own.isna() & (written[label] != "")] = np.datetime64("NaT")
            _flag_unread(table, label, headers, np.isnat(walls) & ~stamps[label]["blank"], problems)
            if (
                late := (stamps[label]["seconds"] > DAY_SECONDS).to_numpy() & ~np.isnat(walls)
            ).any():
                table.note(f"{label} after 24:00 is on the next day: {table.list_lines(late, 5)}")
            ends = None if (cells := texts[label][1]) is None else parse_stamps(cells)
            moments[label] = Moments(label, stamps[label], order, walls, own, zone, ends)
        if len({found.zone for found in moments.values()} - {clock.timezone}) == 1 and any(
            found.zone == clock.timezone for found in moments.values()
        ):
            bare = [
                k for k, m in moments.items() if (m.own_zones.isna() & ~np.isnat(m.walls)).any()
            ]
            check_one_clock(table, [columns[key] for key in bare], clock.timezone)
    except UnclearZoneError as error:
        raise InputError(
            f'{table.name}: {error}. Set `timezone` to the zone of its times, like "Asia/Shanghai".'
        ) from None
    return moments


def _written_zones(
    table: Table, headers: tuple[str, ...], stamps: pd.DataFrame, clock: Clock
) -> pd.Categorical:
    """What stands after each time, or else in a column of zones."""
    bare = (stamps["zone"] == "") & has_date(stamps)
    if bare.any() and not named_zone(table, headers, clock.timezone):
        column = zone_column(table, headers[0], clock.timezone)
        if column is not None:
            return pd.Categorical(np.where(bare, column, stamps["zone"]))
    return stamps["zone"].array


def _zones(
    table: Table,
    headers: tuple[str, ...],
    walls: Walls,
    order: str,
    written: pd.Categorical,
    names: set[str],
    home: str,
) -> tuple[pd.Categorical, str]:
    """Each row's own zone, and that of the rows without one."""
    zone = table.options.timezone or home
    own = zones_of_cells(written, zone, names)
    if not ((written == "") & ~np.isnat(walls)).any():
        if own.notna().any():
            table.note("times carry their own offset from UTC, or their zone")
        places = [name for name in own.categories if "/" in name]
        return own, places[0] if len(places) == 1 else zone
    reason = "the scenario's zone"
    if named := named_zone(table, headers, home):
        zone, reason = named
    elif own.isna().all() and (twin := zones_by_twin(table, headers[0], walls, order, home)):
        own, reason = pd.Categorical(twin[0]), f"by their distance from {shown(twin[1])}"
        zone = "UTC" if list(own.categories) == ["UTC"] else home
    elif stated := zone_of_remarks(table, walls, home):
        zone, reason = stated, "as the text around the table says"
    where = " and ".join(own.categories) if own.notna().all() else zone
    table.note(f"times without an offset are in {where} ({reason})")
    return own, zone


def _cell(table: Table, headers: tuple[str, ...], row: int) -> str:
    return shown(" ".join(table.cells(header)[row] for header in headers))


def _flag_unread(
    table: Table, label: str, headers: tuple[str, ...], rows: Bools, problems: Problems
) -> None:
    fault = "is not a date and time. Write it like 2025-01-31 18:00, or set `date_format`"
    if table.options.date_format:
        fault = f"does not have the `date_format` {table.options.date_format}"

    def message(row: int) -> str:
        cell = _cell(table, headers, row)
        if late := re.search(r"[ T](2[4-9]|[34]\d):([0-5]\d)", cell):
            time = f"{int(late[1]) - 24:02}:{late[2]}"
            if table.options.date_format or time != "00:00":
                return f"{label} is {cell}, which is past midnight. Write {time} of the next day"
        return f"{label} is {cell}, which {fault}"

    problems.flag(rows, message)


def _date_order(
    table: Table,
    columns: Mapping[str, tuple[str, ...]],
    stamps: Mapping[str, pd.DataFrame],
    clock: Clock,
) -> str:
    order, given = "day_first", table.options.date_order
    is_open = {k: s[order].array.asi8 != s["month_first"].array.asi8 for k, s in stamps.items()}
    if label := next((label for label, rows in is_open.items() if rows.any()), None):
        decision = (
            (given, "set by `date_order`")
            if given
            else decide_order(pd.concat(stamps.values()), clock)
        )
        if decision is None:
            row = int(np.argmax(is_open[label]))
            raise InputError(
                f"{table.where(row)}: {label} is {_cell(table, columns[label], row)}, and the "
                "other dates do not settle whether the day or the month comes first. Set "
                '`date_order = "day_first"` or `date_order = "month_first"`, or `date_format`.'
            )
        order, evidence = decision
        table.note(f"dates are read {order.replace('_', ' ')}: {evidence}")
    for label, found in stamps.items():
        if not given and looks_year_first(found, order, clock):
            row = int(np.argmax(has_date(found)))
            raise InputError(
                f"{table.where(row)}: {label} is {_cell(table, columns[label], row)}, which seems "
                'to begin with its year. If so, set `date_format`, like "%y-%m-%d %H:%M". '
                "If not, set `date_order`."
            )
    return order
