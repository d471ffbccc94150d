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
    STORED = auto()  # energy that was stored, or room to store it
    RAMP = auto()  # a ramp limit, which only an island may break
    LOAD = auto()  # consumption that a customer goes without


@dataclass(frozen=True, eq=False)
class Offer:
    """The setpoints to which units can move. Reactive power follows their `kvar_per_kw`.

    `less_kw` is the setpoint at which each unit consumes least, or generates most, and `more_kw` is
    the opposite. None means that the offer does not go that way.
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
    """A unit that could hold an island's voltage. Of an island's offers, the least is taken."""

    rank: tuple[float, ...]
    row: int
    vm_pu: float = 1.0


@dataclass(frozen=True, eq=False)
class Batteries:
    """Units in the one form that the decomposition plans: batteries with a power in and out.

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
    left_alone_kwh: Floats | float = 0.0  # a table of the energy that it charges to when left alone
    unmet_kwh: Floats | float = 0.0  # of its service, which its floors have already given up
    is_curtailment: Bools | bool = False  # charging wastes energy, so do no more of it than pays
