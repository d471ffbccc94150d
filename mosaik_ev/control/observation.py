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
    """What your strategy's method `decide` receives in each step.

    It holds copies of what a real controller could know. Arrays per vehicle keep their length and
    order throughout a run, and hold 0 while a vehicle is absent. A vehicle with two sessions in one
    step has two entries. In a run-in, a session that has no entry borrows an absent vehicle's.

    Attributes
    ----------
    step, time, step_hours
        The step's number from 0, its start, and its length in hours.
    vehicles, present
        Each vehicle's name, and whether it is present.
    bus
        Each vehicle's bus, as a position in `buses`.
    energy_kwh, capacity_kwh
        The energy in each battery, and its capacity.
    needed_kwh
        The energy that each vehicle must still draw at the plug to reach its target.
    hours_left
        The time from the start of this step to the declared departure.
    max_charge_kw, max_discharge_kw
        The power limits. They are means over the step, so a part of a step lowers them.
    urgent_kw
        The charging power that cannot wait for a later step.
    import_price, export_price, load_kw, renewable_kw
        Forecasts from this step on, with prices per kWh. They cover `dispatch.window_hours`, or 24
        hours. They end with the horizon, unless it is cyclic or has a run-in; its series then
        repeat.
    max_import_kw, max_export_kw
        The connection's limits, for vehicles and all other load together. No limit is `inf`.
    stations, station
        The stations' names, and each vehicle's position among them, or -1 for none.
    station_max_kw
        Each station's limit and then `inf`, so `station_max_kw[station]` works for every vehicle.
    stores, store_kwh
        The storage units' names, and the energy in them.
    generators, generator_on, renewables
        The generators' names, whether each is on, and the renewable plants' names.
    units
        The stationary units by scenario table, such as "storage", each with `name` and `bus`.
        "heat_pump" also has `stored_kwh`, the capacity `store_kwh`, and this step's demand
        `heat_kw`, `cop`, `urgent_kw` (the least power that meets the demand) and `max_kw` (the most
        that it can use).
    buses, branches
        The pandapower indices of the buses, and the branches' labels, such as "line 3". Arrays per
        bus and per branch have these orders.
    islanded
        Whether each bus is in an island.
    measurement
        The last step's `vm_pu`, `p_kw` and `q_kvar` per bus, `loading_percent` per branch,
        `converged`, `violated`, and the import as `exchange_kw[0]`. It is None in the first step.
    last_cost
        The last step's cost, without the demand charge and island payments, or None.
    """

    step: int
    time: pd.Timestamp
    step_hours: float

    vehicles: Texts
    present: Bools
    bus: Ints
    energy_kwh: Floats
    capacity_kwh: Floats
    needed_kwh: Floats
    hours_left: Floats
    max_charge_kw: Floats
    max_discharge_kw: Floats
    urgent_kw: Floats

    import_price: Floats
    export_price: Floats
    load_kw: Floats
    renewable_kw: Floats

    stores: tuple[str, ...]
    store_kwh: Floats
    generators: tuple[str, ...]
    generator_on: Bools
    renewables: tuple[str, ...]

    buses: Ints
    branches: Texts
    islanded: Bools
    measurement: Measurement | None
    last_cost: float | None

    units: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    max_import_kw: float = math.inf
    max_export_kw: float = math.inf
    stations: tuple[str, ...] = ()
    station: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    station_max_kw: Floats = field(default_factory=lambda: np.array([math.inf]))


@dataclass(frozen=True, eq=False)
class Action:
    """What `decide` returns to control stationary units as well as vehicles.

    To control only vehicles, return an array of their power instead. All powers are means over the
    step, in kW, and in the order of the `Observation`. Units that you leave out follow their own
    rule.

    Parameters
    ----------
    vehicle_kw, store_kw
        The power of each vehicle and of each storage unit. Charging is positive.
    generator_kw
        Each generator's output. 0 switches it off.
    renewable_kw
        An upper limit on each renewable plant's output.
    unit_kw
        The power of any kind of unit by its scenario table, as in `{"heat_pump": power_kw}`.
    """

    vehicle_kw: ArrayLike
    store_kw: ArrayLike | None = None
    generator_kw: ArrayLike | None = None
    renewable_kw: ArrayLike | None = None
    unit_kw: Mapping[str, ArrayLike] = field(default_factory=dict)


class UserStrategy(Protocol):
    def decide(self, observation: Observation) -> ArrayLike | Action:
        """Return the mean power in this step, in kW, of each of `observation.vehicles`.

        Charging is positive. Return an `Action` to control stationary units as well.
        """
