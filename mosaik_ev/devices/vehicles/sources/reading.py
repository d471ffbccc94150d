"""One [[fleet]] while it is being built: its table, its chargers and where they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.distributions import Chance, Normal
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.placement import (
    ALL_LOAD_BUSES,
    PlacementTable,
    bus_choices,
    kvar_per_kw,
    name_of,
)
from mosaik_ev.devices.vehicles.fleet import Station
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.table import FleetTable
from mosaik_ev.io.keys import Key


@dataclass(frozen=True, eq=False)
class FleetReading:
    table: FleetTable
    index: int
    stations: tuple[Station, ...]
    inputs: Inputs
    run_in: bool  # as in [dispatch]
    backlog_kwh: pd.Series | None = None  # as `backlogs_kwh` gives it

    @property
    def name(self) -> str:
        return name_of(self.table.name, "fleet", self.index)

    @property
    def key(self) -> Key:
        return ("fleet", self.index)

    @property
    def chance(self) -> Chance:
        return Chance(self.inputs.seed, self.name)

    @cached_property
    def station(self) -> int:
        """The [[station]] that the fleet names, or -1."""
        names = [station.name for station in self.stations]
        if self.table.station is None:
            return -1
        if self.table.station not in names:
            known = f"; there are {listed(names)}" if names else ""
            raise InputError(f"no [[station]] is named {self.table.station!r}{known}")
        return names.index(self.table.station)

    def backlog_of(self, vehicles: Texts) -> Floats:
        """The kWh that stations and dimming have kept from each of these vehicles."""
        if self.backlog_kwh is None:
            return np.zeros(len(vehicles))
        summed_kwh = self.backlog_kwh.groupby(level=0).sum()
        return np.asarray(summed_kwh.reindex(vehicles, fill_value=0.0), dtype=float)

    def own_buses(self, count: int) -> Ints:
        """A bus for each of so many vehicles or stations."""
        if count == 0:
            return np.zeros(0, dtype=np.int64)
        if self.station >= 0:
            return np.full(count, self.stations[self.station].bus)
        if self.table.bus is not None:
            return np.full(count, self.inputs.bus(self.table.bus, (*self.key, "bus")))
        return self.spread(self.table.buses or ALL_LOAD_BUSES, count, "buses")

    def spread(self, buses: list[int | str] | PlacementTable, count: int, topic: str) -> Ints:
        choices = self.choices(buses, topic)
        if isinstance(buses, PlacementTable) and not buses.even:
            return choices[(self.chance.uniform(topic, count) * len(choices)).astype(np.int64)]
        return np.resize(choices, count)

    def choices(self, buses: list[int | str] | PlacementTable, topic: str) -> Ints:
        return bus_choices(buses, (*self.key, *topic.split(".")), self.inputs, self.chance, topic)

    def point_kw(self, station: Ints) -> Floats:
        """Return the most power that a station's points and the charger's rating allow."""
        point_kw: Floats = np.array([*(own.point_kw for own in self.stations), np.inf])[station]
        return np.minimum(point_kw, self.table.inverter_kw(self.table.power_factor))

    def taper(self, capacity_kwh: Floats, tapers: Bools | bool = True) -> dict[str, Any]:
        soc = self.table.taper_soc
        knee_kwh, fall_per_kwh = np.zeros((2, len(capacity_kwh)))
        if soc is not None:
            knee_kwh = soc * capacity_kwh * tapers
            lost_share = 1 - self.table.taper_end_share
            np.divide(lost_share, (1 - soc) * capacity_kwh, out=fall_per_kwh, where=tapers)
        return {"taper_knee_kwh": knee_kwh, "taper_fall_per_kwh": fall_per_kwh}

    def equip(
        self,
        sessions: Sessions,
        vehicle: Ints,
        vehicles: int,
        uniform: Callable[[str], Floats] | None = None,
    ) -> Sessions:
        """Add the charger data from the fleet's keys. `vehicle` numbers each session's vehicle.

        `uniform` draws a number per session on a topic. By default, its row decides that number.
        """
        uniform = uniform or (lambda topic: self.chance.uniform(topic, len(sessions)))
        table, real = self.table, ~sessions.metered
        point_kw = self.point_kw(sessions.station)
        discharge_kw = sessions.max_discharge_kw
        if table.v2g_share is not None:
            rank = np.argsort(np.argsort(self.chance.uniform("v2g", vehicles)))
            able = rank[vehicle] < int(table.v2g_share * vehicles + 0.5)
            # Where some vehicles state a discharging power, the others keep their 0.
            discharge_kw = able * (discharge_kw if discharge_kw.any() else sessions.max_charge_kw)
        same: dict[str, Any] = {
            "fleet": self.index,
            "ready_hours": table.ready_minutes / 60,
            "min_power_kw": np.inf if table.charger == "on_off" else table.min_power_kw,
            "kvar_per_kw": kvar_per_kw(table.power_factor),
            "rated_kva": table.rated_kva or np.inf,
            "dispatches_kvar": table.dispatches_kvar,
        }
        changes: dict[str, Any] = {name: np.full(len(sessions), v) for name, v in same.items()}
        return replace(
            sessions,
            max_charge_kw=np.minimum(sessions.max_charge_kw, point_kw),
            max_discharge_kw=np.minimum(discharge_kw, point_kw) * real,
            charge_efficiency=np.where(real, table.charge_efficiency, 1.0),
            discharge_efficiency=np.where(real, table.discharge_efficiency, 1.0),
            declared_departure_h=self._declared_h(sessions, uniform),
            is_declared=sessions.is_declared | (table.departure_error_hours > 0),
            phase=_phases_in_turn(sessions, vehicle, vehicles),
            **changes | self.taper(sessions.capacity_kwh, real),
        )

    def _declared_h(self, sessions: Sessions, uniform: Callable[[str], Floats]) -> Floats:
        if not self.table.departure_error_hours:
            return sessions.declared_departure_h
        error = Normal(0, self.table.departure_error_hours)
        error_h = error.quantile(uniform("declared departure"))
        return np.maximum(sessions.declared_departure_h + error_h, sessions.arrival_h)


def _phases_in_turn(sessions: Sessions, vehicle: Ints, vehicles: int) -> Ints:
    """Assign phases in rotation at each bus, to asymmetric chargers that have none (-1)."""
    phase = np.where(sessions.phases < 3, sessions.phase, 0)
    if (open_rows := np.flatnonzero(phase < 0)).size:
        places = sessions.bus[open_rows] * vehicles + vehicle[open_rows]
        distinct, which = np.unique(places, return_inverse=True)
        bus = distinct // vehicles
        turn = np.arange(len(bus)) - np.searchsorted(bus, bus)
        phase[open_rows] = ((turn + bus) % 3)[which]
    return phase
