"""How a kind of device describes its flexibility to the controllers that act within one step.

Corrective redispatch and island support both read these descriptions. A kind says what each of its
offers draws on, and the controllers decide in which order to use such resources.
"""

from dataclasses import dataclass
from enum import Enum, auto

from mosaik_ev.core.arrays import Bools, Floats


class Resource(Enum):
    """What is spent or given up when an offer is used."""

    RENEWABLE = auto()  # power that is free, and is lost when it is curtailed
    FUEL = auto()  # generation, used one unit at a time in merit order
    STORED = auto()  # energy that was stored, or free capacity to store it
    RAMP = auto()  # a ramp limit, which only an island may break
    LOAD = auto()  # a customer's demand, which is then not served


@dataclass(frozen=True, eq=False)
class Offer:
    """The setpoints to which units can move. Reactive power follows their `kvar_per_kw`.

    `less_kw` is the setpoint at which each unit consumes least, or generates most, and `more_kw` is
    the opposite. None means that nothing is offered in that direction.
    """

    resource: Resource
    less_kw: Floats | None = None
    more_kw: Floats | None = None


@dataclass(frozen=True, eq=False)
class Commitment:
    """Per unit, what limits switching it on or off in the next step."""

    is_on: Bools
    may_run: Bools
    may_rest: Bools
    is_dear_to_stop: Bools  # it is running, and a restart would cost money or time
    min_kw: Floats  # its least output while it runs


@dataclass(frozen=True, order=True)
class GridFormingOffer:
    """A unit that could form an island's grid. The offer with the lowest rank is taken."""

    rank: tuple[float, ...]
    row: int
    vm_pu: float = 1.0


@dataclass(frozen=True, eq=False)
class Batteries:
    """Units as equivalent batteries, which is the only form that the decomposition can plan.

    A battery's power is what its unit consumes beyond its baseline. Its energy is counted from the
    start of the horizon. Tables are steps by batteries, and the rest has a value per battery.
    """

    rows: Bools  # per unit, whether it is one of these batteries
    max_in_kw: Floats
    max_out_kw: Floats
    floor_kwh: Floats  # the least energy after each step
    ceiling_kwh: Floats
    keep_kwh: Floats  # the energy that each should end with, where it can
    efficiency_in: Floats | float = 1.0
    efficiency_out: Floats | float = 1.0
    cost_per_kwh: Floats | float = 0.0  # at the plug, in either direction
    gain: Floats | float = 1.0  # a table that multiplies `efficiency_in`, if it never discharges
    left_alone_kwh: Floats | float = 0.0  # a table of its energy under uncontrolled operation
    unmet_kwh: Floats | float = 0.0  # unservable demand, already deducted from `floor_kwh`
    is_curtailment: Bools | bool = False  # charging wastes energy, so it is kept to a minimum
