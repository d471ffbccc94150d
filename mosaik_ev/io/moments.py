"""A table's columns of dates and times, as moments in a known zone."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import MISSING, matches, shown
from mosaik_ev.io.date_order import decide_order
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.stamps import Stamps, Walls, parse_stamps
from mosaik_ev.io.timezones import find_zone, pandas_zone, zone_in

if TYPE_CHECKING:
    from mosaik_ev.io.table import Table

_CLOCK_TIME = r"(?i)^\d\d?(:\d\d|\.\d\d$| ?[ap]\.?m|h\d\d| ?[-\x{2013}] ?\d\d?$)"
_BY_DEFAULT = "the scenario's zone"


@dataclass(frozen=True)
class TimeReading:
    """What the scenario knows about a table's times."""

    scenario_zone: str
    start: pd.Timestamp  # of the period that the table should cover
    end: pd.Timestamp
    timezone: str | None = None
    date_order: str | None = None
    swapped_dates: bool = False


@dataclass(frozen=True)
class Moments:
    """Times as written. Those without an offset are in `zone`, where an hour may repeat."""

    label: str
    stamps: Stamps
    walls: Walls
    zone: str
    month_first: bool

    @property
    def empty(self) -> Bools:
        return self.stamps.empty

    @property
    def skipped(self) -> Bools:
        """Times in the hour that a clock change leaves out."""
        return np.asarray(self.instants().isna() & ~np.isnat(self.walls))

    @property
    def repeated(self) -> Bools:
        """Times in the hour that a clock change repeats."""
        return np.asarray(self.instants() < self.instants(later=True))

    def instants(self, later: Bools | bool = False) -> pd.DatetimeIndex:
        """The times in UTC. `later` picks the second pass through a repeated hour."""
        first, second = self._passes
        return pd.DatetimeIndex(np.where(later, second, first), tz="UTC")

    @cached_property
    def _passes(self) -> tuple[Walls, Walls]:
        written = ~np.isnan(self.stamps.offset)
        utc = self.walls - np.nan_to_num(self.stamps.offset).astype("timedelta64[s]")
        if (written | np.isnat(self.walls)).all():
            return utc, utc
        first, second = _both_passes(self.walls, self.zone)
        return np.where(written, utc, first), np.where(written, utc, second)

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


def to_utc(walls: Walls, zone: str, later: Bools | bool = False) -> Walls:
    """Local times in UTC, and NaT where they do not exist."""
    first, second = _both_passes(walls, zone)
    return np.where(later, second, first)


def _both_passes(walls: Walls, zone: str) -> tuple[Walls, Walls]:
    local = pandas_zone(zone)
    index = pd.DatetimeIndex(walls)
    one, other = (
        index.tz_localize(local, ambiguous=np.full(len(index), summer), nonexistent="NaT").values
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def _second_pass(walls: pd.Series) -> Bools:
    turns = np.asarray(walls.diff() <= pd.Timedelta(0))
    if turns.sum() == 1:
        return np.asarray(np.cumsum(turns) > 0)
    return np.asarray(walls.duplicated())


def holds_dates(table: "Table", header: str) -> bool:
    """Whether a column's first cells are mostly dates, with or without a time."""
    stamps = parse_stamps(_sample(table, header), "UTC")
    return bool(len(stamps.year) and (stamps.year > 0).mean() >= 0.5)


def holds_clock_times(table: "Table", header: str) -> bool:
    """Whether a column's first cells are mostly times of day without a date."""
    cells = _sample(table, header)
    return bool(len(cells) and matches(cells, _CLOCK_TIME).mean() >= 0.5)


def lacks_clock_times(table: "Table", header: str) -> bool:
    """Whether a column of dates leaves the time of day to another column."""
    cells = table.cells_at(table.header.index(header))
    spread = cells.take(np.arange(0, len(cells), len(cells) // 500 + 1))
    stamps = parse_stamps(spread, "UTC")
    return bool((stamps.seconds > 0).sum() <= 0.1 * (stamps.year > 0).sum())


def _sample(table: "Table", header: str) -> pa.Array:
    cells = table.cells_at(table.header.index(header), 5000)
    return cells.filter(~matches(cells, MISSING))[:50]


def read_moments(
    table: "Table", columns: Mapping[str, tuple[str, ...]], reading: TimeReading, problems: Problems
) -> dict[str, Moments]:
    """Read columns that share one date order. Each is a header, or a date's and a time's."""
    cells = {label: _joined(table, headers) for label, headers in columns.items()}
    zones = {label: _zone(table, headers, reading) for label, headers in columns.items()}
    stamps = {
        label: parse_stamps(_with_zone(table, headers, cells[label], reading), zones[label][0])
        for label, headers in columns.items()
    }
    month_first = _month_first(table, cells, stamps, reading)
    moments = {}
    for label, found in stamps.items():
        walls = found.walls(month_first=month_first, unswap=reading.swapped_dates)
        _flag_unread(problems, label, cells[label], np.isnat(walls) & ~found.empty)
        zone, reason = zones[label]
        if (np.isnan(found.offset) & ~np.isnat(walls)).any():
            table.notes.add(table.name, f"times without an offset are in {zone} ({reason})")
            others = {zone_in(remark) for remark in table.layout.remarks} - {None, zone}
            if others and reason == _BY_DEFAULT:
                table.notes.warn(
                    table.name,
                    f"the text around the table mentions {min(map(str, others))}, but times are "
                    f"read in {zone}. Set `timezone` to be sure.",
                )
        elif not found.empty.all():
            table.notes.add(table.name, "times carry their own offset from UTC")
            zone = reading.timezone or reading.scenario_zone
        moments[label] = Moments(label, found, walls, zone, month_first)
    return moments


def _flag_unread(problems: Problems, label: str, cells: pa.Array, rows: Bools) -> None:
    problems.flag(
        rows,
        lambda row: (
            f"{label} is {shown(cells[row].as_py())}, which is not a date and time. "
            "Write it like 2025-01-31 18:00"
        ),
    )


def _joined(table: "Table", headers: tuple[str, ...]) -> pa.Array:
    dates = table.cells(headers[0])
    if len(headers) == 1:
        return dates
    if len(headers) >= 3:  # year, month and day, then hour and minute
        parts = [pc.utf8_lpad(table.cells(header), 2, "0") for header in headers]
        date = pc.binary_join_element_wise(*parts[:3], "-")
        time = pc.binary_join_element_wise(*parts[3:], ":") if parts[3:] else "00:00"
        return pc.binary_join_element_wise(date, time, " ")
    times = table.cells(headers[1])
    dates = pc.replace_substring_regex(
        dates, r"(?i)[T ]0?0:00(:00(\.0+)?)?Z?$| 12:00(:00)? AM$", ""
    )
    if (serial := matches(dates, r"^\d{5}$")).any():
        days = np.asarray(pc.if_else(serial, dates, "0").cast(pa.int32())) - 25569
        dates = pc.if_else(serial, pa.array(days, pa.date32()).cast(pa.string()), dates)
    # An interval such as 00:00-01:00 is known by its start.
    start = pc.replace_substring_regex(
        times, r"^(\d\d?(:\d\d)?) ?[-\x{2013}] ?\d\d?(:\d\d)?$", r"\1"
    )
    joined = pc.utf8_trim_whitespace(pc.binary_join_element_wise(dates, start, " "))
    return pc.if_else(matches(times, MISSING), "", joined)


def _zone_column(table: "Table", headers: tuple[str, ...]) -> str | None:
    word = re.split(r"[\W_]", headers[0])[0]
    return table.find(f"{word} time zone", "time zone", "tz", "Zeitzone")


def _with_zone(
    table: "Table", headers: tuple[str, ...], cells: pa.Array, reading: TimeReading
) -> pa.Array:
    """Append the abbreviation from a column of zones, to times that have no offset."""
    column = _zone_column(table, headers)
    if column is None or reading.timezone or any(map(zone_in, headers)):
        return cells
    zones = table.cells(column)
    wanted = matches(zones, r"^([A-Z]{3,4}|(UTC)?[-+][\d:]+)$")
    wanted &= matches(cells, r"(?i)[ T]\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?$")
    return pc.if_else(wanted, pc.binary_join_element_wise(cells, zones, " "), cells)


def _zone(table: "Table", headers: tuple[str, ...], reading: TimeReading) -> tuple[str, str]:
    if reading.timezone:
        if find_zone(reading.timezone) is None:
            raise InputError(f"{table.name}: the time zone {shown(reading.timezone)} is not known.")
        return reading.timezone, "set by `timezone`"
    for header in headers:
        if zone := zone_in(header) or zone_in(table.remark_on(header)):
            return zone, f"as the file says of {shown(header)}"
    if column := _zone_column(table, headers):
        named = [name for name in pc.unique(table.cells(column)).to_pylist() if "/" in name]
        if len(named) == 1 and (zone := zone_in(named[0])):
            return zone, f"from the column {shown(column)}"
    for remark in table.layout.remarks:
        said = re.search(r"(?i)(?:time[ _]?zone|zeitzone|times? (?:are )?in)\W+(.{3,40})", remark)
        if said and (zone := zone_in(said[1])):
            return zone, "as the text around the table says"
    mentioned = {zone for remark in table.layout.remarks if (zone := zone_in(remark))}
    if len(mentioned) == 1 and re.search(r"(?i)time[ _]?zone", " ".join(table.layout.remarks)):
        return mentioned.pop(), "as the text around the table says"
    return reading.scenario_zone, _BY_DEFAULT


def _month_first(
    table: "Table",
    cells: Mapping[str, pa.Array],
    stamps: Mapping[str, Stamps],
    reading: TimeReading,
) -> bool:
    label = next((label for label, found in stamps.items() if found.open_order.any()), None)
    if label is None:
        return False
    decision: tuple[bool, str] | None = reading.date_order == "month_first", "set by `date_order`"
    if reading.date_order is None:
        decision = decide_order(list(stamps.values()), reading.start, reading.end)
    if decision is None:
        found = stamps[label]
        row = int(np.argmax(found.open_order.astype(int) * (1 + (found.first != found.second))))
        raise InputError(
            f"{table.where(row)}: {label} is {shown(cells[label][row].as_py())}, and the other "
            "dates do not settle whether the day or the month comes first. "
            'Set `date_order = "day_first"` or `date_order = "month_first"`.'
        )
    order = "month" if decision[0] else "day"
    table.notes.add(table.name, f"dates are read {order} first: {decision[1]}")
    return decision[0]
