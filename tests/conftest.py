"""Fixtures that tests of all layers share."""

import csv
import signal
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from mosaik_ev.scenario.loading import load_scenario

TIME = {"start": "2025-01-06 00:00", "timezone": "Europe/Berlin", "step_minutes": 60, "hours": 4}
LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "soc_min": 0.0}
BATTERY = {"capacity_kwh": 50, "soc_arrival": 0.5, "soc_target": 0.8}


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and so would every process that a test starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def make_scenario(tmp_path_factory):
    """Make a Scenario from tables, given as TOML text, a mapping or keywords.

    By default it has four hourly steps on a single bus. `sessions` or `trips` are the rows of a
    lossless first fleet, whose other keys are `fleet`; their times may be hours from the start.
    `files` maps names to the text of files that the scenario refers to.
    """

    def make(document=None, *, sessions=None, trips=None, files=None, **tables):
        document = tomllib.loads(document) if isinstance(document, str) else dict(document or {})
        document |= tables
        time = document["time"] = TIME | document.get("time", {})
        fleets = document.get("fleet", [])
        fleets = document["fleet"] = [fleets] if isinstance(fleets, dict) else list(fleets)
        folder = tmp_path_factory.mktemp("scenario")
        for name, text in (files or {}).items():
            (folder / name).write_text(text, encoding="utf-8")
        if sessions is not None or trips is not None:
            kind, keys = "trips" if sessions is None else "sessions", fleets[0] if fleets else {}
            rows = [
                _row(row, number, kind, keys, time)
                for number, row in enumerate(trips if sessions is None else sessions)
            ]
            _write(folder / f"{kind}.csv", rows or [_row({}, 0, kind, keys, time)], len(rows))
            metered = any("energy_kwh" in row for row in rows)
            fleets[:1] = [{kind: f"{kind}.csv"} | ({} if metered else LOSSLESS) | keys]
        return load_scenario(document, folder=folder)

    return make


def _row(row, number, kind, fleet, time):
    usual = {"vehicle": f"v{number}", "max_charge_kw": 10}
    if kind == "trips":
        usual |= {"vehicle": "v0", "capacity_kwh": 50, "departure": 1, "arrival": 2, "trip_kwh": 10}
    else:
        usual |= {"arrival": 0, "departure": time["hours"]}
        usual |= {} if "energy_kwh" in row else BATTERY
    row = {key: value for key, value in usual.items() if key not in fleet} | row
    start = pd.Timestamp(time["start"])
    start = start.tz_convert(time["timezone"]) if start.tz else start.tz_localize(time["timezone"])
    for key in ("arrival", "departure", "declared_departure"):
        if not isinstance(row.get(key, ""), str):
            row[key] = (start + pd.Timedelta(seconds=round(row[key] * 3600))).isoformat()
    return row


def _write(path, rows, count):
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows[:count])
