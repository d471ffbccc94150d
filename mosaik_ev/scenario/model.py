"""The Scenario: every input, checked and laid on one time grid. Buses are positions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any, Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.records import Immutable, with_arrays
from mosaik_ev.devices.loads.profiles import CriticalLoad, Demand, Profiles
from mosaik_ev.devices.units import Units
from mosaik_ev.devices.vehicles.fleet import Fleet, Station
from mosaik_ev.grid.flows import Controls, OperatingPoints
from mosaik_ev.grid.inverters import NO_CURVES, Curves
from mosaik_ev.grid.limits import Limits
from mosaik_ev.grid.network import Network
from mosaik_ev.io.notes import Note
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.homes import Homes
from mosaik_ev.scenario.local_controls import LocalControls
from mosaik_ev.scenario.prices import GuidePrice, Prices, Tariff
from mosaik_ev.scenario.settings import DispatchSettings


@dataclass(frozen=True, eq=False)
class FleetTerms:
    """What holds for one [[fleet]] as a whole. `Sessions.fleet` points here."""

    name: str
    tariff: Tariff
    strategy: str | None = None  # None follows [dispatch]
    wear_cost_per_kwh: float = 0.0  # discharged, at the plug
    charge_wear_cost_per_kwh: float = 0.0
    wear_cost_per_kw2_hour: float = 0.0  # on each vehicle's power squared
    wear_cost_per_change_kw2: float = 0.0  # on the squared change of power within a session
    island_delay_soc: float = 0.0  # in an island, vehicles above this stop charging
    island_discharge_soc: float = 0.0  # and discharge down to this, but not below their band
    island_delay_payment_per_kwh: float = 0.0
    island_discharge_payment_per_kwh: float = 0.0
    forms_grid: bool = False
    curves: Curves = NO_CURVES


@dataclass(frozen=True)
class Dimming:
    """Clock-time windows are in `Fleet.dimmed_kw`, or with a joint floor in `System.homes`."""

    floor_kw: float
    on_violation: bool = False
    joint_floor: bool = False  # the devices at each bus are one home


@dataclass(frozen=True)
class Outage:
    steps: range
    opened: frozenset[tuple[str, int]] = frozenset()  # none: the connection is lost
    announced: bool = False
    closed: frozenset[tuple[str, int]] = frozenset()  # the ties that resupply meanwhile

    def later_by(self, steps: int) -> "Outage":
        return replace(self, steps=range(self.steps.start + steps, self.steps.stop + steps))


@dataclass(frozen=True, eq=False)
class Source:
    """Where a scenario came from, and how its inputs were understood."""

    path: Path | None = None
    document: Mapping[str, Any] = field(default_factory=dict)  # the TOML, after overrides
    files: Mapping[Path, str] = field(default_factory=dict)  # every file read, with its SHA-256
    notes: tuple[Note, ...] = ()
    folder: Path = Path()  # where the document's relative paths start
    overridden: tuple[tuple[str | int, ...], ...] = ()  # the keys that are not the file's
    # By fleet, the vehicles of its file that a study has chosen. They may repeat.
    copies: Mapping[int, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class System(Immutable):
    """The network, the devices and the prices over a horizon, and what is asked of them.

    It is what a `Scenario` and an optimiser's `Problem` have in common.
    """

    clock: Clock
    network: Network
    limits: Limits
    prices: Prices
    loads: Profiles  # the network's own and [[load]]
    feed_in: Profiles  # the network's own generators and storages, at their setpoints
    fleet: Fleet
    units: Units
    fleets: tuple[FleetTerms, ...] = ()
    stations: tuple[Station, ...] = ()
    outages: tuple[Outage, ...] = ()
    guide_price: GuidePrice | None = None
    tariff_price: Floats | None = None  # [tariff]'s import price, unless that is the connection's
    slack_vm_pu: Floats | None = None  # per step; None is the network's own
    controls: LocalControls | None = None
    homes: Homes | None = None
    idle_kvar: Bools | None = None  # the steps in which no reactive power is dispatched
    load_after: CriticalLoad | None = None  # a window's later steps, for ride-through
    cycles_units: bool = False  # a plan chooses the energy with which its units begin and end
    dispatch: DispatchSettings = field(default_factory=DispatchSettings.model_construct)

    def parts(self) -> dict[str, Any]:
        """Return the fields that every system has, by name."""
        return {part.name: getattr(self, part.name) for part in fields(System)}

    def with_series_at(self, rows: slice | Ints) -> Self:
        """Return a copy with these steps of each series.

        The clock, the fleet, the outages and the demand charge are left to the caller.
        """
        at = itemgetter(rows)
        return replace(
            with_arrays(self, at),
            prices=with_arrays(self.prices, at),
            loads=self.loads.at_steps(rows),
            feed_in=self.feed_in.at_steps(rows),
            fleets=tuple(replace(f, tariff=with_arrays(f.tariff, at)) for f in self.fleets),
            units=self.units.at_steps(rows),
            guide_price=self.guide_price and with_arrays(self.guide_price, at),
            controls=self.controls and self.controls.at_steps(rows),
            homes=self.homes and replace(self.homes, is_dimmed=at(self.homes.is_dimmed)),
        )

    @property
    def off_grid(self) -> bool:
        no_exchange = self.limits.max_import_kw == 0 and self.limits.max_export_kw == 0
        return no_exchange or self.units.replace_connection

    @property
    def generation_prices(self) -> Floats:
        """The cost per kWh at full output, of each unit whose energy has a cost."""
        prices = self.units.each(lambda kind: kind.merit())
        return np.asarray(prices[prices > 0])

    def stored_value(self, gain_kwh: Floats | float) -> Floats:
        """Return what a change of the stored energy is worth, at the mean import price.

        Off grid, only generators could make up for it, so their mean price applies.
        """
        is_generated = self.off_grid and len(self.generation_prices)
        prices = self.generation_prices if is_generated else self.prices.import_price
        return np.asarray(gain_kwh * prices.mean())

    @cached_property
    def fleets_have_curves(self) -> bool:
        return any(terms.curves != NO_CURVES for terms in self.fleets)

    @cached_property
    def has_curves(self) -> bool:
        """Whether some device's power follows the voltage, by volt-var or volt-watt."""
        of_feed_in = self.controls is not None and self.controls.feed_in_curves != NO_CURVES
        return self.fleets_have_curves or self.units.have_curves or of_feed_in

    @property
    def manages_currents(self) -> bool:
        """Whether some station's power follows the voltage, to keep its limit in amperes."""
        return bool(self.limits.max_station_a)

    @property
    def has_local_controls(self) -> bool:
        return self.has_curves or self.network.controllers is not None

    @property
    def first_positions(self) -> Floats:
        """The positions of the network's controllers as the horizon begins."""
        if self.controls is not None and self.controls.positions is not None:
            return self.controls.positions
        return np.zeros(0) if self.network.controllers is None else self.network.controllers.saved

    def with_controls(self, points: OperatingPoints, rows: slice | Ints) -> OperatingPoints:
        """Return the points of these steps with the controllers as the horizon begins, or held."""
        if (local := self.controls) is None:
            return points
        step = local.step[rows]
        if local.held is not None:
            controls = Controls(local.held[rows], step, local.own, is_held=True)
            inverters = local.inverters and local.inverters.select(rows)
            return replace(points, controls=controls, inverters=inverters)
        each = self.first_positions[None].repeat(len(step), axis=0)
        return replace(points, controls=Controls(each, step, local.own, memory=local.memory))

    @property
    def customer_price(self) -> Floats:
        """Per step, what a kWh costs the customer who owns a stationary unit."""
        return self.prices.import_price if self.tariff_price is None else self.tariff_price

    def demand(self, steps: range | None = None) -> Demand:
        steps = range(self.clock.steps) if steps is None else steps
        return Demand.of(self.loads, self.feed_in, steps, self.network.bus_count)

    def base_points(self, steps: range | None = None) -> OperatingPoints:
        """Return the loads, the feed-in and all renewable power, with every battery idle."""
        steps = range(self.clock.steps) if steps is None else steps
        demand, slack_vm_pu = self.demand(steps), self.slack_vm_pu
        p_kw, q_kvar = self.units.at_buses(self.units.baseline_kw(steps), self.network.bus_count)
        points = OperatingPoints(
            demand.p_kw + p_kw,
            demand.q_kvar + q_kvar,
            None if slack_vm_pu is None else slack_vm_pu[steps.start : steps.stop],
            demand.own_kw,
            demand.own_kvar,
        )
        return self.with_controls(points, slice(steps.start, steps.stop))

    @cached_property
    def available_kw(self) -> Floats:
        """Per step, all the renewable power that is available."""
        return -self.units.baseline_kw(range(self.clock.steps)) @ self.units.sign

    @cached_property
    def base_net_load_kw(self) -> Floats:
        """Per step: loads, less fixed feed-in and all the renewable power that is available.

        With vehicles and the units that shift load added, this is the load whose peak, range and
        variance are reported. Curtailment does not enter, so it cannot flatten it.
        """
        return self.loads.total_kw + self.feed_in.total_kw - self.available_kw

    @property
    def strategy_names(self) -> set[str]:
        """The scenario's strategy, and those that fleets have of their own."""
        return {self.dispatch.strategy, *(t.strategy for t in self.fleets if t.strategy)}

    def per_session(self, term: str) -> Floats:
        """Return a field of `FleetTerms`, such as "wear_cost_per_kwh", for every session."""
        values = np.array([getattr(terms, term) for terms in self.fleets], dtype=float)
        return values[self.fleet.sessions.fleet]


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(System):
    """A checked scenario with all of its inputs, as `load_scenario` returns it.

    Pass it to `run` or to a study. Its attributes are internal. To change it, give it to
    `load_scenario` with overrides.
    """

    name: str
    currency: str
    seed: int
    dimming: Dimming | None = None
    ambient_celsius: Floats | None = None  # per step, around the transformers; None for 20
    forecast: Forecast = field(default_factory=Forecast)
    source: Source = field(default_factory=Source)
    resumes: "Scenario | None" = None  # after a measured start, the scenario whose rest this is

    @property
    def whole(self) -> "Scenario":
        """The scenario with its steps before a measured start, which controllers have seen."""
        return self.resumes or self

    @property
    def steps_before(self) -> int:
        """The step of `whole` at which this scenario begins."""
        return self.whole.clock.steps - self.clock.steps

    def with_series_at(self, rows: slice | Ints) -> Self:
        """Return a copy with these steps of each series, which no longer resumes another."""
        return replace(super().with_series_at(rows), resumes=None)
