"""What passes between the devices, the dispatcher and the grid within one step.

Arrays of vehicles have a value for each of `fleet.slots_at(step)`, and `stay` names them.
"""

from dataclasses import dataclass

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.generator import GeneratorState
from mosaik_ev.devices.store import StoreState
from mosaik_ev.grid.topology import Topology
from mosaik_ev.scenario.zones import Former


@dataclass(frozen=True, eq=False)
class Reading:
    """What the devices report as a step begins."""

    step: int
    stay: Ints
    vehicle_kwh: Floats  # `Delivery.before_kwh` of a step with no power
    last_stay: Ints  # the last step's stays, with their energy at its end
    last_vehicle_kwh: Floats
    stores: tuple[StoreState, ...]
    generators: tuple[GeneratorState, ...]
    topology: Topology  # what is open now; it has no forming units yet
    last_done_h: Floats | None = None  # `Delivery.done_h` of the last step


@dataclass(frozen=True, eq=False)
class Setpoints:
    """What the dispatcher asks for. Devices deliver what physics allows."""

    stay: Ints
    vehicle_kw: Floats
    store_kw: Floats  # charging is positive
    generator_on: Bools
    generator_kw: Floats
    renewable_kw: Floats  # a cap; inf leaves a unit alone
    topology: Topology  # with the forming units; a bus outside their islands and zone 0 is dark
    formers: tuple[Former, ...] = ()
    vehicle_cap_kw: Floats | None = None  # dimming, or being shed: not the vehicle's own choice
    ordinary_share: Floats | None = None  # per bus, the share that is served; None is all
    critical_share: Floats | None = None
    feed_in_share: Floats | None = None
    done_kwh: Floats | None = None  # where vehicles are swapped: the energy at which each is done


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the grid found. Powers per bus are all that it was given, foreign ones included."""

    step: int
    converged: bool
    violated: bool
    p_kw: Floats
    q_kvar: Floats
    vm_pu: Floats
    loading_percent: Floats
    exchange_kw: Floats  # per zone: the import, then what each island's former must add
