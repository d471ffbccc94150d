"""What session logs and timetables share: their options, and checked columns with defaults."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import shown
from mosaik_ev.io.column_units import column_unit
from mosaik_ev.io.date_order import looks_swapped
from mosaik_ev.io.durations import read_hours
from mosaik_ev.io.files import File
from mosaik_ev.io.log_columns import TIME_COLUMNS, Names, find_columns
from mosaik_ev.io.moments import Moments, read_moments
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.reading import read_table
from mosaik_ev.io.spellings import doubt_spellings
from mosaik_ev.io.table import Table
from mosaik_ev.io.units import Dimension, Unit, parse_unit

MAX_LOG_ROWS = 2_000_000

FindBuses = Callable[[Texts], tuple[Ints, Mapping[str, str]]]


@dataclass(frozen=True)
class _Quantity:
    dimension: Dimension
    most: float  # more is refused
    plausible: float = np.inf  # more is warned of


_SHARE = _Quantity(Dimension.SHARE, 1)
_ENERGY = _Quantity(Dimension.ENERGY, 1e9, 2000)
_POWER = _Quantity(Dimension.POWER, 1e9, 1500)
_QUANTITIES = {
    "capacity_kwh": _ENERGY,
    "energy_kwh": _ENERGY,
    "trip_kwh": _ENERGY,
    "soc": _SHARE,
    "soc_arrival": _SHARE,
    "soc_initial": _SHARE,
    "soc_target": _SHARE,
    "max_charge_kw": _POWER,
    "max_discharge_kw": _POWER,
    "peak_so_far_kw": _Quantity(Dimension.POWER, 1e9),
    "distance_km": _Quantity(Dimension.DISTANCE, 1e9, 2000),
    "kwh_per_km": _Quantity(Dimension.CONSUMPTION, 1e6, 5),
}
_PHASES = {"": 0, "0": 0} | {
    name: phase
    for phase, names in enumerate(("1 l1 a", "2 l2 b", "3 l3 c"), 1)
    for name in names.split()
}
_SWAP_HINT = (
    "day and month look swapped wherever the day is 12 or less, as when a spreadsheet reads "
    "dates in the wrong order. `swapped_dates = true` undoes that."
)


class LogRows:
    """Gives a log's columns, and gathers what is wrong with its rows in `problems`."""

    def __init__(
        self,
        path: File,
        options: LogOptions,
        clock: Clock,
        notes: Notes,
        usual: Names,
        defaults: Mapping[str, object],
    ) -> None:
        mapped = [n for v in options.columns.values() for n in ([v] if isinstance(v, str) else v)]
        expected = [*mapped, *(name for names in usual.values() for name in names)]
        self.table = table = read_table(path, notes, options, expected=expected, keep_overfull=True)
        if len(table) > MAX_LOG_ROWS:
            raise InputError(
                f"{table.name} has {len(table):,} rows, and the limit is {MAX_LOG_ROWS:,}. "
                "Keep only the period that you need."
            )
        if options.duplicates == "drop":
            self.table = table = _without_repeats(table)
        self.options, self.clock = options, clock
        self.defaults = {key: value for key, value in defaults.items() if value is not None}
        self.headers = find_columns(table, usual, options.columns)
        if stray := [
            key for key in options.units if key not in self.headers or key not in _QUANTITIES
        ]:
            raise InputError(
                f"{table.name} has no column of numbers for {stray[0]}. Remove it from `units`."
            )
        self.problems = Problems(table)
        self.problems.flag_overfull()
        self._looks_swapped = False

    def has(self, key: str) -> bool:
        return key in self.headers or key in self.defaults

    def require(self, *keys: str, otherwise: str = "") -> None:
        if missing := [key for key in keys if not self.has(key)]:
            fixed = missing[0] in (*TIME_COLUMNS, "vehicle")
            default = "" if fixed else ", or give the fleet a default"
            raise InputError(
                f"{self.table.name} has no column for {listed(missing)}{otherwise}. Name it with "
                f'`columns = {{ {missing[0]} = "..." }}`{default}. {self.table.columns_text}'
            )

    def text(self, key: str) -> Texts:
        default = str(self.defaults.get(key, ""))
        if key not in self.headers:
            return np.full(len(self.table), default, dtype=object)
        texts = self.table.text(self.headers[key][0])
        if default and len(texts) and (texts != "").all():
            self.warn_of_unused_default(key)
        texts[texts == ""] = default
        if key in ("vehicle", "station"):
            doubt_spellings(self.table, key, texts)
        return texts

    def written(self, key: str) -> Floats:
        """The file's own numbers in the unit of `key`. Empty and unreadable cells are NaN."""
        if key not in self.headers:
            return np.full(len(self.table), np.nan)
        header, problems = self.headers[key][0], self.problems
        if key not in _QUANTITIES:
            return self.table.numbers(header, problems)
        quantity, unit = _QUANTITIES[key], self._unit(key, header)
        values = self.table.numbers(header, problems, unit) * unit.factor
        values[np.isclose(values, quantity.most, rtol=1e-12)] = quantity.most
        hint = (
            f'. For percent, write 80% or set `units = {{ {key} = "%" }}`'
            if quantity is _SHARE
            else ""
        )
        found = values.copy()
        problems.flag(values < 0, lambda row: f"{key} is {found[row]:g}, and cannot be negative")
        problems.flag(
            values > quantity.most,
            lambda row: f"{key} is {found[row]:g}, and cannot be above {quantity.most:g}{hint}",
        )
        self._doubt_size(key, values, quantity)
        return values

    def number(self, key: str, absent: float = np.nan) -> Floats:
        return self.or_default(key, self.written(key), absent)

    def or_default(self, key: str, values: Floats, absent: float = np.nan) -> Floats:
        default = float(str(self.defaults.get(key, absent)))
        empty = np.isnan(values)
        if key in self.headers and key in self.defaults and empty.any():
            count = f"{empty.sum():,} rows have no {key}"
            self.table.note(f"{count}, and take the fleet's {default:g}")
        elif key in self.defaults and len(values) and not empty.any():
            self.warn_of_unused_default(key)
        return np.where(empty, default, values)

    def warn_of_unused_default(self, key: str) -> None:
        self.table.warn(
            f"the fleet's {key} has no effect, because every row has its own. To use it for all, "
            f'set `columns = {{ {key} = "" }}`.'
        )

    def need(self, key: str, values: Floats, among: Bools | bool = True) -> None:
        """Flag rows without a value, unless their cell was already found unreadable."""
        rows = np.isnan(values) & among
        if key in self.headers and rows.any():
            rows &= self.table.empty(self.headers[key][0])
        self.problems.flag(rows, f"{key} is empty. Fill it in, or give the fleet a default")

    def span(self, first: str, last: str, *, past_24: bool = False) -> dict[str, pd.DatetimeIndex]:
        """The time columns in the clock's zone, with `last` checked to follow `first`."""
        clock, unswap = self.clock, self.options.swapped_dates
        columns = {key: self.headers[key] for key in TIME_COLUMNS if key in self.headers}
        moments = read_moments(
            self.table, columns, clock, self.problems, unswap=unswap, past_24=past_24
        )
        for key in set(columns) - {first}:
            if len(columns[key]) == 2 and columns[key][0] == columns[first][0]:
                moments[key] = self._overnight(moments[first], moments[key])
        starts = moments[first].instants()
        times = {}
        for key, found in moments.items():
            found.flag_skipped(self.problems)
            times[key] = found.instants(np.asarray(found.instants() < starts)).tz_convert(
                clock.start.tz
            )
        for key in (first, last) if last in moments else (first,):
            self.problems.flag(moments[key].stamps["blank"], f"{key} is empty")
        if last not in moments:
            hours = read_hours(self.table, self.headers["stay_hours"][0], self.problems)
            times[last] = times[first] + pd.to_timedelta(np.round(hours * 3600), unit="s")
        self.problems.flag(
            times[last] < times[first],
            lambda row: (
                f"{last} {times[last][row]:%Y-%m-%d %H:%M} is before "
                f"{first} {times[first][row]:%Y-%m-%d %H:%M}"
            ),
        )
        self._doubt_times(moments[first], moments.get(last, moments[first]))
        return times

    def places(
        self, find_buses: FindBuses | None, stations: Mapping[str, int] | None, need_bus: bool
    ) -> tuple[Ints, Texts]:
        """Each row's bus, by its own cell or else its station, or -1; and its station."""
        station = self.text("station")
        codes, names = pd.factorize(station)
        bus = np.array([(stations or {}).get(name, -1) for name in names], dtype=np.int64)[codes]
        own = self.table.text(self.headers["bus"][0]) if "bus" in self.headers else None
        texts = np.full(len(station), "", dtype=object) if own is None else own
        if stations is not None:
            unknown = np.array([bool(name) and name not in stations for name in names], dtype=bool)
            known = listed([shown(name) for name in stations])
            self.problems.flag(
                unknown[codes] & (texts == ""),
                lambda row: f"station {shown(station[row])} is not known (there are {known})",
            )
        if find_buses is not None:
            bus = np.where(texts == "", bus, locate_buses(texts, find_buses, self.problems))
            if need_bus and own is not None and (bus >= 0).any():
                self.problems.flag((texts == "") & (bus < 0) & (station == ""), "bus is empty")
        return bus, station

    def connection(self) -> dict[str, Floats | Ints]:
        """Priority, the number of phases, a single-phase charger's phase and the connector.

        The last two are 0 where they are not given. A connector's type, such as CCS, is no number.
        """
        codes, names = pd.factorize(self.text("connector"))
        found = (re.fullmatch(r"([0-9]{1,9})(\.0)?", name) for name in names)
        connector = np.array([int(n[1]) if n else 0 for n in found], dtype=np.int64)[codes]
        codes, names = pd.factorize(self.text("phase"))
        keys = [name.lower().removesuffix(".0") for name in names]
        phase = np.array([_PHASES.get(key, -1) for key in keys], dtype=np.int64)[codes]
        self.problems.flag(
            phase < 0, lambda row: f"phase is {shown(names[codes[row]])}. Write 1, 2 or 3"
        )
        phases = self.number("phases")
        phases = np.where(np.isnan(phases), np.where(phase > 0, 1, 3), phases)
        wrong = ~np.isin(phases, (1, 2, 3))
        self.problems.flag(wrong, lambda row: f"phases is {phases[row]:g}. Write 1, 2 or 3")
        return {
            "priority": self.number("priority", 0.0),
            "phases": np.where(wrong, 3, phases).astype(np.int64),
            "phase": phase,
            "connector": connector,
        }

    def flag_overlaps(
        self,
        vehicle: Texts,
        starts: pd.DatetimeIndex,
        ends: pd.DatetimeIndex,
        among: Bools,
        what: str,
    ) -> None:
        """Flag rows that begin before an earlier row of the same vehicle has ended."""
        rows = np.flatnonzero(among & ~self.problems.bad & np.asarray(ends > starts))
        codes = pd.factorize(vehicle[rows])[0]
        order = np.lexsort((starts.asi8[rows], codes))
        rows, codes = rows[order], codes[order]
        begin, end = starts.asi8[rows], ends.asi8[rows]
        latest = pd.Series(end).groupby(codes).cummax().to_numpy()
        clashes = (codes[1:] == codes[:-1]) & (begin[1:] < latest[:-1])
        other = np.full(len(vehicle), -1)
        # A skipped row no longer blocks later ones, so these vehicles are checked row by row.
        holder = -1
        for place in np.flatnonzero(np.isin(codes, codes[1:][clashes])):
            if holder >= 0 and codes[holder] == codes[place] and begin[place] < end[holder]:
                other[rows[place]] = rows[holder]
            else:
                holder = int(place)
        table = self.table
        self.problems.flag(
            other >= 0,
            lambda row: (
                f"this {what} of vehicle {shown(vehicle[row])} overlaps the one in "
                f"{table.row_word} {table.lines[other[row]]}"
            ),
        )

    def usable(self, columns: Mapping[str, object]) -> pd.DataFrame:
        """The good rows. Bad ones are refused together, or skipped and listed."""
        table, bad = self.table, self.problems.bad
        count = f"{bad.sum():,} of {len(table):,} rows"
        if self.options.on_bad_rows == "error" or bad.all():
            remedy = f"{count} cannot be used. Correct them"
            remedy += "." if bad.all() else ', or leave them out with `on_bad_rows = "skip"`.'
            self.problems.refuse(remedy + (f" The {_SWAP_HINT}" if self._looks_swapped else ""))
        elif bad.any():
            table.warn(f"{count} are skipped:\n{self.problems.report()}")
        rows = pd.DataFrame({"line": table.lines, **columns}, copy=False)
        return rows[~bad].reset_index(drop=True) if bad.any() else rows

    def _unit(self, key: str, header: str) -> Unit:
        dimension = _QUANTITIES[key].dimension
        stated = self.options.units.get(key)
        remedy = f'Set `units`, like {{ {key} = "{dimension.value}" }}.'
        unit = (
            parse_unit(stated) if stated else column_unit(self.table, header, [dimension], remedy)
        )
        if unit is None:
            return Unit(dimension.value, dimension)
        if unit.dimension is not dimension:
            raise InputError(
                f"{self.table.name}: {shown(header)} is in {unit.text}, but {key} is in "
                f"{dimension.value}. Map another column in `columns`, or correct it in `units`."
            )
        if unit.factor != 1:
            self.table.note(f"{key} is converted from {unit.text}")
        return unit

    def _doubt_size(self, key: str, values: Floats, quantity: _Quantity) -> None:
        table, positive = self.table, values[values > 0]
        if (large := values > quantity.plausible).any():
            doubt = f"reaches {positive.max():,g} ({table.list_lines(large, 5)})"
        elif len(positive) and positive.max() < (0.011 if quantity is _SHARE else 0.3):
            if key == "kwh_per_km":
                return
            doubt = f"is at most {positive.max():g}"
        else:
            return
        factor = "100" if quantity is _SHARE else "1,000"
        table.warn(f"{key} {doubt}. If that is off by a factor of {factor}, set `units`.")

    def _overnight(self, first: Moments, last: Moments) -> Moments:
        """With one date for both times, an earlier clock time is on the next day."""
        next_day = last.walls < first.walls
        if next_day.any():
            count = f"{next_day.sum():,} rows"
            self.table.note(f"{last.label} is on the next day in {count}")
        return replace(last, walls=last.walls + next_day * np.timedelta64(1, "D"))

    def _doubt_times(self, first: Moments, last: Moments) -> None:
        table = self.table
        if not self.options.swapped_dates:
            self._looks_swapped = looks_swapped(first.stamps, last.stamps, first.order)
        if self._looks_swapped:
            table.warn(_SWAP_HINT)
        if (repeated := first.repeated | last.repeated).any():
            table.note(
                "a time in the hour that the clock change repeats is taken as the earliest that "
                f"fits: {table.list_lines(repeated)}"
            )
        for found in (first, last):
            if (
                dateless := np.isnan(found.stamps["seconds"]) & ~np.isnat(found.walls)
            ).sum() * 2 > len(table):
                table.warn(
                    f"{found.label} has no time of day in {dateless.sum():,} rows, so midnight is "
                    f'taken. For a second column, set `columns.{found.label} = ["date", "time"]`.'
                )


def _without_repeats(table: Table) -> Table:
    if (again := table.layout.cells.duplicated().to_numpy()).any():
        table.note(f"repeated rows are read once: {table.list_lines(again, 2000)}")
    return table.only(~again)


def locate_buses(texts: Texts, find_buses: FindBuses, problems: Problems) -> Ints:
    """The position of each row's bus: -1 where it is empty, or unknown and flagged."""
    codes, names = pd.factorize(texts)
    # A column of whole numbers with gaps comes out of pandas and spreadsheets as 5.0.
    names = (
        pd.Series(names, dtype=object).str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True).to_numpy()
    )
    given = names != ""
    positions = np.full(len(names), -1, dtype=np.int64)
    if given.any():
        positions[given], messages = find_buses(names[given])
        unknown = np.array([name in messages for name in names], dtype=bool)
        problems.flag(unknown[codes], lambda row: messages[names[codes[row]]])
    return np.asarray(positions[codes])
