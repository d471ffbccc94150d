"""Charging tapers and the shared power limits of stations. Minimum powers are in modes.py."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.linear import Sums
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles, energy_before


def add_tapers(model: Model, vehicles: Vehicles) -> None:
    slot, limits = taper_limits(model, vehicles, np.arange(len(vehicles.charge)))
    model.require(
        "taper", (vehicles.charge[k] <= limit for k, limit in zip(slot, limits, strict=True))
    )


def add_stations(model: Model, vehicles: Vehicles) -> Ints:
    """Limit each station's power. Return `station x steps + step` for each row that is added."""
    fleet = model.problem.fleet
    station, (limits, weights) = fleet.sessions.station[fleet.slots.session], fleet.station_limits
    cells = len(limits) * model.steps
    total = Sums(cells * limits.shape[1])
    for column, limit in enumerate(limits.T):
        limited = np.isin(station, np.flatnonzero(np.isfinite(limit)))
        key = np.where(limited, column * cells + station * model.steps + fleet.slots.step, 0)
        weight = weights[fleet.slots.session, column] * limited
        total.add(key, vehicles.charge, weight)
        total.add(key[vehicles.giving], vehicles.discharge, -weight[vehicles.giving])
    most_kw = limits.T.ravel()[total.used // model.steps].tolist()
    model.require(
        "station_limit",
        ((-most, total[key], most) for key, most in zip(total.used.tolist(), most_kw, strict=True)),
    )
    return total.used % max(cells, 1)


def taper_limits(model: Model, vehicles: Vehicles, among: Ints) -> tuple[Ints, list[Any]]:
    """Return the slots in `among` that have a taper, and their power limits as expressions."""
    fleet = model.problem.fleet
    slot = among[fleet.sessions.taper_fall_per_kwh[fleet.slots.session[among]] > 0]
    before = energy_before(model, vehicles, slot)
    lines = zip(before, *(part.tolist() for part in fleet.taper(slot)), strict=True)
    return slot, [constant - slope * kwh for kwh, constant, slope in lines]
