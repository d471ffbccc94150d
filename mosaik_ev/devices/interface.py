"""The interface that every kind of stationary device implements.

An instance of `Kind` holds all of a scenario's units of that kind, in arrays that have a value per
unit, or are tables of steps by units. A unit's power is positive in its own direction, which `sign`
gives. docs/architecture.md shows how to add a kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np

from mosaik_ev.core.arrays import DTYPES, Bools, Floats, Ints, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.records import Immutable, with_arrays
from mosaik_ev.devices.block import Block, Model
from mosaik_ev.devices.flexibility import Batteries, Commitment, GridFormingOffer, Offer
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.inverter import InverterKeys, delivered_kvar
from mosaik_ev.devices.placement import Device
from mosaik_ev.grid.inverters import NO_CURVES


@dataclass(frozen=True, eq=False)
class Command:
    """Power and switching, per unit or as steps by units. A power of NaN means no setpoint."""

    power_kw: Floats
    on: Bools  # it matters only to a kind that is switched

    @classmethod
    def open(cls, *shape: int) -> "Command":
        """Return a command that gives no unit a setpoint."""
        return cls(np.full(shape, np.nan), np.zeros(shape, dtype=bool))

    def __getitem__(self, index: Any) -> "Command":
        return Command(self.power_kw[index], self.on[index])


@dataclass(frozen=True, eq=False)
class UnitState:
    """The units' state as a step begins. A kind's subclass adds further arrays."""

    power_kw: Floats = field(metadata={"usual": 0.0})  # in the step before


State = TypeVar("State", bound=UnitState)


@dataclass(frozen=True, eq=False)
class Figures:
    """What a kind adds to the results, beyond the power and cost that every kind has."""

    summary: Mapping[str, float] = field(default_factory=dict)
    steps: Mapping[str, Floats] = field(default_factory=dict)  # columns of steps.csv
    devices: Mapping[str, Floats] = field(default_factory=dict)  # of devices.csv, steps by units
    units: Mapping[str, Floats] = field(default_factory=dict)  # of units.csv


@dataclass(frozen=True, eq=False, kw_only=True)
class Kind(Immutable, ABC, Generic[State]):
    """All units of one kind. Only the abstract methods have no sensible default."""

    key: ClassVar[str]  # its scenario table, and its name in results, such as "storage"
    label: ClassVar[str]  # its name in the simulators' messages, such as "store"
    sign: ClassVar[Literal[1, -1]]  # 1 if its power is consumption, and -1 if it is generation
    table: ClassVar[type[Device]]  # the keys of that table; its docstring introduces them
    state_type: ClassVar[type[UnitState]] = UnitState
    entity: ClassVar[str | None] = None  # its model in the Units simulator; else Profiles runs it
    entity_attributes: ClassVar[tuple[str, ...]] = ()  # those of `columns` that an entity gives
    is_switched: ClassVar[bool] = False  # it is on or off, and a least-cost plan is its only rule
    shifts_load: ClassVar[bool] = False  # its power counts in the net load
    is_load: ClassVar[bool] = False  # it belongs to a customer, and gives an island nothing
    service: ClassVar[str | None] = None  # what such a customer wants of it, such as "heat"
    forecast: ClassVar[Mapping[str, str]] = {}  # its tables, by the key of [forecast] for each
    limits_in_words: ClassVar[str]  # why a setpoint could not be followed
    fast_path_fields: ClassVar[str] = ""  # its own fields, as scenario/fast_paths.py lists them
    runs_alone: ClassVar[bool] = False  # under `uncontrolled` it needs no dispatcher

    step_hours: float
    number: Ints  # each unit's row in the whole scenario, which survives a selection
    name: Texts
    bus: Ints
    initial: State
    kvar_per_kw: Floats = field(metadata={"usual": 0.0})  # in the direction of its power
    rated_kva: Floats = field(metadata={"usual": np.inf})  # an inverter's, or in forming a grid
    dispatches_kvar: Bools = field(metadata={"usual": False})  # an optimiser sets reactive power
    curves: Texts = field(metadata={"usual": NO_CURVES})  # its volt-var and volt-watt

    @classmethod
    def of(cls, clock: Clock, units: Sequence[Mapping[str, Any]]) -> Self:
        """Gather units from a mapping of fields each, among them the fields of their state.

        A field that is missing or None takes the `usual` value in its metadata. A field whose
        metadata has `per_step` takes a number or a series, and becomes a table of steps by units.
        """

        def columns(record: Any) -> Iterator[tuple[str, Any]]:
            for column in fields(record):
                if column.type in DTYPES and column.name != "number":
                    steps = [clock.steps] if column.metadata.get("per_step") else []
                    values: Any = np.empty((*steps, len(units)), DTYPES[column.type])
                    for row, unit in enumerate(units):
                        value = unit.get(column.name)
                        values.T[row] = column.metadata["usual"] if value is None else value
                    yield column.name, values

        initial: Any = cls.state_type(**dict(columns(cls.state_type)))
        number = np.arange(len(units))
        return cls(
            step_hours=clock.step_hours, number=number, initial=initial, **dict(columns(cls))
        )

    # Reading

    @staticmethod
    @abstractmethod
    def read(table: Any, key: tuple[str, int], inputs: Inputs) -> list[dict[str, Any]]:
        """Return the fields, as `of` takes them, of each unit that one table stands for."""

    @abstractmethod
    def described(self) -> list[str]:
        """Return a phrase for each unit, by which a user can see that it was read as meant."""

    def doubts(self, highest_price: float) -> list[tuple[str, str]]:
        """Return the name of each unit whose values are implausible, and what to check."""
        return []

    def check(self, tables: Sequence[Any], inputs: Inputs, weighs_emissions: bool) -> None:
        """Refuse tables that contradict each other, or lack data that the objective needs."""

    def may_emit(self) -> bool:
        """Return whether some unit has emissions at some power."""
        return False

    # Parts

    def __len__(self) -> int:
        return len(self.number)

    def __iter__(self) -> Iterator[Self]:
        """Yield each unit alone, with numbers in place of arrays and series in place of tables."""
        return (self.select(row) for row in range(len(self)))

    def select(self, rows: Ints | Bools | int) -> Self:
        """Keep only these units."""

        def taken(values: Any) -> Any:
            return values[rows] if values.ndim == 1 else values[:, rows]

        return replace(with_arrays(self, taken), initial=with_arrays(self.initial, taken))

    def at_soc(self, soc: Floats) -> State:
        """Return the initial state with these measured states of charge, where they are not NaN."""
        return self.initial

    def soc_band(self) -> tuple[Floats, Floats]:
        """Return the least and the most state of charge, if `columns` has one."""
        return np.zeros(len(self)), np.ones(len(self))

    def keeping_initial(self) -> Self:
        """Return the units with their initial energy as the one that a plan must end with."""
        return self

    def at_steps(self, rows: slice | Ints) -> Self:
        """Keep only these steps."""
        return with_arrays(self, lambda v: v[rows] if v.ndim == 2 else v)

    # Physics

    @abstractmethod
    def range_kw(self, step: int, state: State, islanded: Bools) -> tuple[Floats, Floats]:
        """Return the least and the most power of each unit in `step`, if it is on and energised."""

    @abstractmethod
    def advance(self, step: int, state: State, delivered: Command) -> State:
        """Return the state after a step in which the units had this power."""

    def deliver(
        self, step: int, state: State, command: Command, live: Bools, islanded: Bools
    ) -> Command:
        """Return what the units do when they are given `command`."""
        least_kw, most_kw = self.range_kw(step, state, islanded)
        return Command(np.where(live, command.power_kw.clip(least_kw, most_kw), 0.0), live)

    def deliver_kvar(self, delivered: Command, asked_kvar: Floats) -> Floats:
        """Return the reactive power, in the direction of the units' power. NaN is no setpoint.

        Only an inverter that is on follows a setpoint, as far as its rating allows.
        """
        rated_kva = self.rated_kva if issubclass(self.table, InverterKeys) else np.inf
        follows_kva = np.where(delivered.on, rated_kva, np.inf)
        return delivered_kvar(delivered.power_kw, self.kvar_per_kw, follows_kva, asked_kvar)

    def inverter_ratings(self, step: int) -> Floats:
        """Return the kW drawn, the kW fed in and the kVA to which `curves` refer, as three rows."""
        return np.zeros((3, len(self)))

    def capped(self, drawn_kw: Floats, fed_kw: Floats) -> Self:
        """Return the units as a plan sees them under volt-watt's limits, as steps by units."""
        return self

    def baseline_kw(self) -> Floats | None:
        """Return the power, as steps by units, that is there unless it is curtailed."""
        return None

    def firm_kw(self) -> Floats:
        """Return the most that each unit can supply on command."""
        return np.zeros(len(self))

    # Default behaviour

    def left_alone_kw(self, step: int, state: State) -> Floats:
        """Return the setpoints of units that nobody commands."""
        return np.zeros(len(self))

    def rule_kw(self, step: int, state: State, zone: Ints, deficit_kw: Floats) -> Floats:
        """Return the setpoints under a dispatcher whose strategy does not run these units.

        `zone` gives each unit's zone, or -1 for one that is already commanded. `deficit_kw` gives
        each zone's consumption less its available renewable power.
        """
        return self.left_alone_kw(step, state)

    def to_keep_kw(self, step: int, state: State, steps_left: int) -> Floats:
        """Return the least power with which each unit can still reach its required final energy."""
        return np.full(len(self), -np.inf)

    def observed(self, step: int, state: State) -> Mapping[str, Floats | Bools]:
        """Return what a user's strategy sees of the units as `step` begins."""
        return {}

    # Dimming

    def dimmed_kw(self, floor_kw: float) -> Floats:
        """Return what each unit may still consume while it is dimmed, given a charger's floor."""
        return np.full(len(self), np.inf)

    def dimmed(self, floor_kw: Floats) -> Self:
        """Return the units under dimming by the clock. `floor_kw` is infinite outside it."""
        return self

    def window_cap_kw(self, step: int) -> Floats:
        """Return the cap of each unit that dimming by the clock can restrict in `step`, or inf."""
        return np.full(len(self), np.inf)

    # Flexibility within one step

    @abstractmethod
    def offers(self, step: int, state: State, on: Bools, islanded: Bools) -> list[Offer]:
        """Return the ways in which the units can change their power in `step`."""

    def merit(self) -> Floats:
        """Return what a kWh of each unit costs, which orders the offers that burn fuel."""
        return np.zeros(len(self))

    def commitment(self, state: State) -> Commitment:
        """Return the limits on switching. Only a kind that `is_switched` has any."""
        never = np.zeros(len(self), dtype=bool)
        return Commitment(never, never, ~never, never, np.zeros(len(self)))

    def always_on(self) -> Bools:
        """Return which units of a switched kind are never switched off."""
        return np.zeros(len(self), dtype=bool)

    def grid_forming(self, state: State | None, on: Bools) -> list[GridFormingOffer]:
        """Return the units that could form an island's grid. A plan knows no `state`."""
        return []

    def network_gens(self) -> Ints:
        """Return the pandapower `gen` that each unit has taken over, or -1."""
        return np.full(len(self), -1)

    def replaces_connection(self) -> bool:
        """Return whether a unit has taken over the external grid."""
        return False

    # Planning

    @abstractmethod
    def add_to(self, model: Model, name: str) -> Block:
        """Add the variables, constraints and costs of this one unit, under names from `name`."""

    def as_batteries(self, steps: int) -> Batteries | str:
        """Describe the units for the decomposition, or say why it cannot plan them."""
        return f"there are {self.key.replace('_', ' ')}s"

    def continuous(self) -> "Kind[State]":
        """Return a relaxation in which no unit is switched, and which `as_batteries` describes."""
        return self

    def fixed(self, cap_kw: Floats | float = np.inf) -> Self:
        """Return the units with their output capped at `cap_kw`, and no further curtailment."""
        return self

    def holding_back(self, share: float) -> Self:
        """Return the units with this share of their usable energy kept out of a plan."""
        return self

    def follow_kw(self, step: int, state: State, planned: State) -> Floats:
        """Return the setpoints that carry out a plan, which expects `planned` after this step."""
        return planned.power_kw

    def strays(self, planned: State, found: State) -> Bools:
        """Return which units are so far from their planned state that a new plan is needed."""
        return np.zeros(len(self), dtype=bool)

    # Figures. The states may be those of one step, or tables of steps by units.

    def costs(self, before: State, after: State) -> Mapping[str, Floats]:
        """Return what each unit costs, by the key of summary.json under which it is summed."""
        return {}

    def emitted_kg(self, after: State) -> Floats:
        return np.zeros(after.power_kw.shape)

    def stored_kwh(self, state: State) -> Floats:
        """Return each unit's stored energy, as electricity or its electrical equivalent."""
        return np.zeros(state.power_kw.shape)

    def unmet_kwh(self, after: State) -> Floats:
        """Return how much of its `service` each unit failed to give. That fails the run."""
        return np.zeros(after.power_kw.shape)

    def withheld_kw(self, after: State) -> Floats:
        """Return the power that each unit was denied, and whose `service` went unmet for that."""
        return np.zeros(after.power_kw.shape)

    def reserve_kw(self, after: State, sources: Collection[str], hours: float) -> Floats:
        """Return the spinning reserve that each unit holds for `hours`, if `sources` allow it."""
        return np.zeros(after.power_kw.shape)

    def columns(self, after: State) -> Mapping[str, Floats | Bools]:
        """Return the state's values other than power, for devices.csv and for mosaik entities."""
        return {}

    @abstractmethod
    def figures(self, before: State, after: State) -> Figures:
        """Return the figures of a whole run."""
