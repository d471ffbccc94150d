"""What a user's own strategy sees in each step, and what it may answer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.plant.signals import Measurement


@dataclass(frozen=True, eq=False)
class Observation:
    """Copies of what a real controller could know. Changing them changes nothing.

    Arrays of vehicles keep their length and order throughout a run, and hold 0 where `present`
    is false. A vehicle that has two sessions in one step has two entries. Forecasts begin with
    this step and reach over `dispatch.window_hours`, or 24 hours, but not beyond the horizon.
    """

    step: int
    time: pd.Timestamp
    step_hours: float

    vehicles: Texts
    present: Bools
    bus: Ints  # a position in `buses`
    energy_kwh: Floats
    capacity_kwh: Floats
    needed_kwh: Floats  # at the plug, to reach the driver's target
    hours_left: Floats  # from the start of this step to the declared departure
    # Means over this step, so lower for a vehicle that is present for a part of it.
    max_charge_kw: Floats
    max_discharge_kw: Floats
    urgent_kw: Floats  # the charging that cannot wait for a later step

    import_price: Floats  # forecasts
    export_price: Floats
    load_kw: Floats
    renewable_kw: Floats

    stores: tuple[str, ...]
    store_kwh: Floats
    generators: tuple[str, ...]
    generator_on: Bools
    renewables: tuple[str, ...]

    buses: Ints  # pandapower indices, in the order of every array per bus
    branches: Texts  # such as "line 3", in the order of the measured loadings
    islanded: Bools  # per bus
    measurement: Measurement | None  # of the last step
    last_cost: float | None  # energy, fuel, starts, storage and wear in the last step

    # By scenario table, such as "storage": `name`, `bus` and what else that kind shows.
    units: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    max_import_kw: float = math.inf  # of the connection, for vehicles and all other load together
    max_export_kw: float = math.inf
    stations: tuple[str, ...] = ()
    # Per vehicle, a position in `stations`. It is -1 at no station, and while absent.
    station: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    # Per station, and then inf, so that `station_max_kw[station]` holds for every vehicle.
    station_max_kw: Floats = field(default_factory=lambda: np.array([math.inf]))


@dataclass(frozen=True, eq=False)
class Action:
    """The answer of a strategy that also controls stationary units. Powers are in kW.

    A kind of unit that is left out follows its default rule.
    """

    vehicle_kw: ArrayLike
    store_kw: ArrayLike | None = None  # charging is positive
    generator_kw: ArrayLike | None = None  # 0 turns a unit off
    renewable_kw: ArrayLike | None = None  # a cap
    unit_kw: Mapping[str, ArrayLike] = field(default_factory=dict)  # by scenario table, any kind


class UserStrategy(Protocol):
    def decide(self, observation: Observation) -> ArrayLike | Action:
        """Return the mean power in this step, in kW, of each of `observation.vehicles`.

        Charging is positive. Return an `Action` to control stationary units as well.
        """
