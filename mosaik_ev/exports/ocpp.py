"""A SetChargingProfile request of OCPP 1.6 or 2.0.1 for each charging session."""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.exports.levels import levels
from mosaik_ev.exports.site import NOMINAL_V, Site
from mosaik_ev.io import escape_cell
from mosaik_ev.results import RunTables

INDEX = "profiles.csv"
_MOST_PERIODS = 1024  # of a schedule in OCPP 2.0.1

Message = dict[str, Any]


def version_16(
    results: RunTables,
    unit: str = "W",
    volts: float | None = None,
    limit_kw: float | None = None,
    accept_rise: bool = False,
) -> dict[str, bytes]:
    """Return the requests of OCPP 1.6 by file name. The options are those of `export`."""

    def request(session: int, point: int, profile: Message, schedule: Message) -> Message:
        whole = {"chargingProfileId": session, **profile, "chargingSchedule": schedule}
        return {"connectorId": point, "csChargingProfiles": whole}

    return _files(results, unit, volts, limit_kw, accept_rise, request)


def version_201(
    results: RunTables,
    unit: str = "W",
    volts: float | None = None,
    limit_kw: float | None = None,
    accept_rise: bool = False,
) -> dict[str, bytes]:
    """Return the requests of OCPP 2.0.1 by file name. The options are those of `export`."""

    def request(session: int, point: int, profile: Message, schedule: Message) -> Message:
        if (count := len(schedule["chargingSchedulePeriod"])) > _MOST_PERIODS:
            raise InputError(
                f"Session {session} has {count:,} periods, and OCPP 2.0.1 takes {_MOST_PERIODS:,}. "
                "Run the scenario with longer steps or fewer hours."
            )
        whole = {"id": session, **profile, "chargingSchedule": [{"id": session, **schedule}]}
        return {"evseId": point, "chargingProfile": whole}

    return _files(results, unit, volts, limit_kw, accept_rise, request)


def _files(
    results: RunTables,
    unit: str,
    volts: float | None,
    limit_kw: float | None,
    accept_rise: bool,
    request: Callable[[int, int, Message, Message], Message],
) -> dict[str, bytes]:
    if unit not in ("W", "A"):
        raise InputError(f"The unit of a charging profile is W or A, not {unit!r}.")
    if volts is not None and unit == "W":
        raise InputError("The voltage has no effect on limits in W. Set the unit to A.")
    if volts is not None and not 50 <= volts <= 1500:
        raise InputError(f"{volts:g} V is no charger's voltage. Give one from 50 to 1,500.")
    volts = volts or NOMINAL_V
    site = Site.of(results, limit_kw, volts if unit == "A" else None)
    sessions = site.sessions
    # OCPP takes one decimal. Watts are whole, which no schema's test for that decimal can misread.
    per_unit = 1 if unit == "W" else 10
    unit_kw = np.ones(len(sessions)) if unit == "W" else sessions["phases"] * volts
    quantum_kw = np.asarray(unit_kw / 1000 / per_unit, dtype=float)
    # A charger replaces a profile of the same stack level, so each turn at a point has its own.
    turns = sessions.sort_values("from_s").groupby(["station", "own_charger", "point"]).cumcount()
    stack_level, files, rows = turns.sort_index().tolist(), {}, []

    def utc(seconds: int) -> str:
        return (
            f"{(site.start + pd.Timedelta(seconds=seconds)).tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ}"
        )

    periods = levels(site, quantum_kw, accept_rise)
    profiles = zip(sessions.to_dict("records"), periods, stack_level, strict=True)
    for own, (begins_s, quanta), stack in profiles:
        times = {"validFrom": utc(own["from_s"]), "validTo": utc(own["unplugged_s"])}
        phases = {"numberPhases": int(own["phases"])} if unit == "A" else {}
        limits = quanta.tolist() if unit == "W" else (quanta / per_unit).tolist()
        schedule = {
            "startSchedule": times["validFrom"],
            "duration": own["unplugged_s"] - own["from_s"],
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": [
                {"startPeriod": begin_s - own["from_s"], "limit": limit, **phases}
                for begin_s, limit in zip(begins_s.tolist(), limits, strict=True)
            ],
        }
        # A TxProfile needs a running transaction, which a plan made beforehand does not have.
        kind = {"chargingProfilePurpose": "TxDefaultProfile", "chargingProfileKind": "Absolute"}
        message = request(
            own["session"], own["point"], {"stackLevel": stack} | kind | times, schedule
        )
        # The number makes it unique, also where names differ only in case or in what is replaced.
        name = f"{own['session']:04}-{re.sub(r'[^A-Za-z0-9-]+', '_', own['vehicle'])[:40]}.json"
        files[name] = json.dumps(message, indent=1).encode()
        vehicle, station = escape_cell(own["vehicle"]), escape_cell(own["station"])
        rows.append([name, own["session"], vehicle, station, own["point"], *times.values()])
    columns = ["file", "session", "vehicle", "station", "connector", "valid_from", "valid_to"]
    index = pd.DataFrame(rows, columns=columns).assign(energy_kwh=sessions["energy_kwh"].round(3))
    return files | {INDEX: index.to_csv(index=False, lineterminator="\r\n").encode()}
