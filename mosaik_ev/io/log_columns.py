"""The headers under which logs and timetables usually keep each column."""

import difflib
import re
from collections.abc import Mapping

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import matches, shown
from mosaik_ev.io.layout import fold, spellings
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_cells import holds_clock_times, holds_dates, lacks_clock_times
from mosaik_ev.io.units import split_unit

Names = Mapping[str, tuple[str, ...]]
TIME_COLUMNS = ("arrival", "departure", "declared_departure", "time")
_ENDS = ("departure", "stay_hours")  # a log needs only one of them

# Keys of a fleet, or columns of the other kind of table. Left unread, they would change results.
_READ_ELSEWHERE = (
    "soc_initial", "soc_arrival", "soc_min", "soc_max", "energy_kwh", "trip_kwh", "min_power_kw",
    "charge_efficiency", "discharge_efficiency", "power_factor", "taper_soc", "wear_cost_per_kwh",
)  # fmt: skip


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


def _time_names(text: str) -> tuple[str, ...]:
    endings = ("", " date time", " timestamp", " date", " time", " at", " datum", " zeit", "szeit")
    return tuple(word + ending for word in _names(text) for ending in endings)


_START = "start, started, begin, beginn, von, from"
_END = "end, ended, stop, stopped, finish, ende, bis, to"
_VEHICLE = "vehicle, vehicle id, vehicle name, ev, ev id, car, car id, fahrzeug, kennzeichen"
_SHARED: Names = {
    "bus": _names("bus, bus id, bus name, node, knoten"),
    "station": _names(
        "station, station id, station name, charge point, charge point id, cp id, charger, "
        "charger id, charging station, evse, evse id, ladepunkt, ladestation, garage id"
    ),
    "connector": _names("connector, connector id, connector number, connector no, socket id"),
    "capacity_kwh": _names(
        "capacity_kwh, capacity, battery capacity, battery size, battery kwh, kapazität"
    ),
    "soc_target": _names(
        "soc_target, target soc, soc departure, departure soc, soc end, end soc, final soc, "
        "ziel soc"
    ),
    "max_charge_kw": _names(
        "max_charge_kw, max charge, max charge power, max charging power, max power, max kw, "
        "charger power, charger kw, charging power, charge power, ladeleistung"
    ),
    "max_discharge_kw": _names(
        "max_discharge_kw, max discharge, max discharge power, discharge power, entladeleistung"
    ),
    "priority": _names("priority, priorität"),
    "phases": _names("phases, number of phases, phasen"),
    "phase": ("phase",),
}

SESSION_NAMES: Names = {
    "vehicle": _names(
        f"{_VEHICLE}, user id, user, card, card id, rfid, id tag, driver id, session id, session, "
        "transaction id, charging event"
    ),
    "arrival": _time_names(
        "arrival, arrive, arrived, plug in, plugged in, connection, connect, connected, "
        "start plugin, session start, transaction start, utc transaction start, ankunft, "
        f"{_START}, charge start, charging start, ladebeginn, date de début, created"
    ),
    "departure": _time_names(
        "departure, depart, departed, plug out, plugged out, unplug, unplugged, disconnect, "
        "disconnection, disconnected, end plugout, session end, transaction stop, "
        f"utc transaction stop, abfahrt, {_END}, charge end, charging end, ladeende, date de fin"
    ),
    "stay_hours": _names(
        "stay_hours, plugin duration, connection duration, parking duration, total duration, "
        "session duration, duration, duration hours, duration minutes, duration min, "
        "duration seconds, standzeit, dauer"
    ),
    "declared_departure": _time_names(
        "declared_departure, requested departure, planned departure, expected departure, "
        "user inputs requested departure"
    ),
    "soc_arrival": _names(
        "soc_arrival, arrival soc, soc start, start soc, initial soc, soc initial, soc at arrival"
    ),
    "energy_kwh": _names(
        "energy_kwh, energy, kwh, kwh delivered, total kwh, kwh total, el kwh, total energy, "
        "energy delivered, delivered energy, energy charged, charged energy, energy consumed, "
        "consumed kwh, consumption, energie, energiemenge, lademenge, verbrauch, "
        "geladene energie, l'énergie"
    ),
    **_SHARED,
}

TRIP_NAMES: Names = {
    "vehicle": _names(_VEHICLE),
    "departure": _time_names(f"departure, depart, leave, trip start, pull out, abfahrt, {_START}"),
    "arrival": _time_names(
        f"arrival, arrive, return, trip end, pull in, ankunft, rückkehr, {_END}"
    ),
    "trip_kwh": _names("trip_kwh, trip energy, energy, kwh, trip, energie"),
    "distance_km": _names("distance_km, distance, trip distance, trip km, km, strecke, distanz"),
    "kwh_per_km": _names("kwh_per_km, consumption kwh per km"),
    "soc_initial": _names("soc_initial, initial soc"),
    **_SHARED,
}

MEASURED_NAMES: Names = {
    "time": _names("time, timestamp, date time, measured at, zeit, zeitpunkt, date, datum"),
    "vehicle": _names(f"{_VEHICLE}, device, name"),
    "soc": _names("soc, state of charge, battery level, ladezustand, ladestand"),
    "energy_kwh": _names("energy_kwh, energy delivered, charged energy, kwh delivered"),
    "point": _names(
        "point, plug, connector, connector id, connector number, connector no, socket, socket id, "
        "charge point, charge point id, cp id, evse, evse id, ladepunkt, charger, charger id"
    ),
    "peak_so_far_kw": _names("peak_so_far_kw, peak so far, peak_kw, peak"),
}


def find_columns(
    table: Table, usual: Names, given: Mapping[str, str | list[str]]
) -> dict[str, tuple[str, ...]]:
    """The header of each column that the table has. A time may have two: its date and its time."""
    found: dict[str, tuple[str, ...]] = {}
    for key, names in given.items():
        if key not in usual and not (key in _READ_ELSEWHERE and names == ""):
            near = difflib.get_close_matches(key, usual, n=1)
            hint = f"Did you mean {near[0]}?" if near else f"Use {listed(list(usual), 20)}."
            raise InputError(f"{table.name}: `columns` cannot map {shown(key)}. {hint}")
        if not isinstance(names, str) and key not in TIME_COLUMNS and len(names) > 1:
            raise InputError(f"{table.name}: `columns` takes one name for {key}, not a list.")
        if names != "":
            found[key] = tuple(map(table.column, [names] if isinstance(names, str) else names))
    if found.keys() >= set(_ENDS):
        raise InputError(f"{table.name}: `columns` takes departure or stay_hours, not both.")
    taken = {header for headers in found.values() for header in headers}
    for key in usual:
        if key in _ENDS and not found.keys().isdisjoint(_ENDS):
            continue
        if key not in given and (header := _recognise(table, key, usual[key], taken)):
            found[key] = (header,)
            taken.add(header)
    for key in TIME_COLUMNS:
        if len(found.get(key, ())) == 1:
            found[key] = _with_partner(table, found[key][0], usual[key], found)
    _refuse_unread(table, usual, given, found)
    settled = {*given, *(_ENDS if found.keys() & set(_ENDS) else ())}
    _describe(table, [key for key in usual if key not in settled], found)
    return found


def _refuse_unread(
    table: Table, usual: Names, given: Mapping[str, object], found: Mapping[str, tuple[str, ...]]
) -> None:
    used = {header for headers in found.values() for header in headers}
    for key in _READ_ELSEWHERE:
        unread = [header for header in table.fitting(key) if header not in used]
        if unread and key not in usual and key not in given:
            raise InputError(
                f"{table.name}: the column {shown(unread[0])} is not read in this kind of table. "
                f"Map it in `columns` to one of {listed(list(usual), 20)}; or leave it unread "
                f'with `columns = {{ {key} = "" }}` and give the fleet one value for all.'
            )


def _recognise(table: Table, key: str, names: tuple[str, ...], taken: set[str]) -> str | None:
    headers = [header for name in names for header in table.fitting(name) if header not in taken]
    if key.endswith(("_kw", "_kwh")):
        # `Capacity (kW)` is a charger's, and `Consumption (kWh/km)` is no session's energy.
        wanted = split_unit(key)[1]
        units = {header: split_unit(header)[1] or wanted for header in headers}
        headers = [
            h for h, unit in units.items() if unit and wanted and unit.dimension is wanted.dimension
        ]
    if key in TIME_COLUMNS:
        # `startTime` may be only the number of an hour, beside a real time under another name.
        headers += [
            h for h in table.header if _without_zone(h) in map(fold, names) and h not in taken
        ]
        timed = [h for h in headers if holds_dates(table, h) or holds_clock_times(table, h)]
        # Where no cell can be read as a time, the message about the cells helps most.
        odd = [h for h in headers if matches(table.samples[h], r"\d\D+\d+\D+\d|\d{6}").all()]
        headers = timed or odd or [h for h in headers if fold(h) == fold(key)]
    if not headers:
        return None
    name = next((name for name in names if headers[0] in table.fitting(name)), headers[0])
    if len(rivals := [h for h in table.fitting(name) if h in headers]) > 1 and (
        key not in TIME_COLUMNS or len(set(rivals)) == 1
    ):
        raise InputError(
            f"{table.name}: {key} may be any of the columns {listed([shown(h) for h in rivals])}. "
            "Choose one in `columns`, or rename the others."
        )
    return headers[0]


def _without_zone(header: str) -> str:
    return re.sub(r"(utc|gmt|local|cet)$", "", fold(header))


def _with_partner(
    table: Table, header: str, names: tuple[str, ...], found: Mapping[str, tuple[str, ...]]
) -> tuple[str, ...]:
    """Complete a column of dates with its times of day, or the other way round."""
    taken = {headers[-1] for headers in found.values()}
    stem = re.sub(r"date|time|datum|(uhr)?zeit", "", spellings(header)[2])
    kin = [
        h
        for h in table.header
        if h and re.sub(r"date|time|datum|(uhr)?zeit", "", spellings(h)[2]) == stem
    ]
    kin = [h for h in kin + [h for name in names for h in table.fitting(name)] if h not in taken]
    if holds_clock_times(table, header):
        general = [h for name in ("date", "day", "datum", "tag") for h in table.fitting(name)]
        others = [headers[0] for headers in found.values() if len(headers) == 2]
        dates = [h for h in kin + general + others if holds_dates(table, h)]
        return (*dates[:1], header)
    if lacks_clock_times(table, header):
        return (header, *[h for h in kin if holds_clock_times(table, h)][:1])
    return (header,)


def _describe(table: Table, sought: list[str], found: Mapping[str, tuple[str, ...]]) -> None:
    renamed = [
        f"{key} is {' with '.join(map(shown, headers))}"
        for key, headers in found.items()
        if fold("".join(headers)) != fold(key)
    ]
    if renamed:
        table.note("; ".join(renamed))
    used = {header for headers in found.values() for header in headers}
    spare = [header for header in table.header if header and header not in used]
    if spare:
        table.note(f"columns not read: {listed([shown(h) for h in spare])}")
    absent = {fold(key): key for key in sought if key not in found}
    for header in spare[:200]:
        if near := difflib.get_close_matches(fold(header), absent, n=1, cutoff=0.85):
            table.warn(
                f"the column {shown(header)} is not read. If it is {absent[near[0]]}, "
                "rename it or map it in `columns`."
            )
