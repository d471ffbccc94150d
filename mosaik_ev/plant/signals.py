"""What passes between the devices, the dispatcher and the grid within one step.

Arrays of vehicles have a value for each of `fleet.slots_at(step)`, and `session` names them.
"""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.grid.flows import Phases
from mosaik_ev.grid.inverters import Inverters
from mosaik_ev.grid.limits import power_tolerance_kw
from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.zones import GridFormingUnit, topology_at
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Setpoints:
    """What the dispatcher asks for. Devices deliver what physics allows."""

    session: Ints
    vehicle_kw: Floats
    units: Command
    topology: Topology  # with the grid-forming units; an island without one is de-energised
    forming_units: tuple[GridFormingUnit, ...] = ()
    vehicle_cap_kw: Floats | None = None  # from dimming or load shedding
    ordinary_share: Floats | None = None  # per bus, the share that is served; None is all
    critical_share: Floats | None = None
    feed_in_share: Floats | None = None
    done_kwh: Floats | None = None  # where vehicles are swapped: the energy at which each is done
    undelayed_kw: Floats | None = None  # what a vehicle would draw if an island did not delay it
    dimmed_kw: float | None = None  # the floor, while a violation causes dimming
    unit_cap_kw: Floats | None = None  # marks the dimmed units, whose setpoints keep within it
    vehicle_kvar: Floats | None = None  # consumed; with NaN or None, it keeps its power factor
    unit_kvar: Floats | None = None  # likewise, in the direction of each unit's power
    unshed_kw: Floats | None = None  # in an island, the charging of those who do not agree to wait

    @classmethod
    def none(cls, scenario: Scenario, step: int) -> "Setpoints":
        """Return the setpoints of a step with no dispatcher. They command no device."""
        nobody, units = np.zeros(0, dtype=np.int64), Command.open(len(scenario.units))
        return cls(nobody, np.zeros(0), units, topology_at(scenario, step))


@dataclass(frozen=True, eq=False)
class BusPower:
    """The consumption of some devices at each bus, and the topology that they assume."""

    step: int
    p_kw: Floats
    q_kvar: Floats
    topology: Topology
    forming_units: tuple[GridFormingUnit, ...] = ()
    own_kw: Floats | None = None  # the network's own loads, which only the profiles have
    own_kvar: Floats | None = None
    inverters: Inverters | None = None  # the devices among them whose power follows the voltage
    terminals: tuple[int, ...] = ()  # what the buses after the network's own stand for

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        step: int,
        setpoints: Setpoints,
        bus: Ints,
        p_kw: Floats,
        q_kvar: Floats,
        inverters: Inverters | None = None,
    ) -> "BusPower":
        """Sum the consumption of devices at their buses."""
        count = scenario.network.bus_count
        p_kw, q_kvar = (
            np.bincount(bus, v, count).astype(float, copy=False) for v in (p_kw, q_kvar)
        )
        switched = setpoints.topology, setpoints.forming_units
        codes = scenario.network.terminals.codes if scenario.network.terminals else ()
        return cls(step, p_kw, q_kvar, *switched, inverters=inverters, terminals=codes)


@dataclass(frozen=True, eq=False)
class Exchange:
    """Per zone: the import, and then what each grid-forming unit must add to its setpoint."""

    step: int
    p_kw: Floats
    q_kvar: Floats
    vm_pu: Floats | None = None  # per bus, where some device's power follows the voltage


@dataclass(frozen=True, eq=False)
class Measurement:
    """The grid's measurements. Bus powers include those of other people's simulators."""

    step: int
    converged: bool
    violated: bool
    p_kw: Floats
    q_kvar: Floats
    vm_pu: Floats
    loading_percent: Floats
    exchange_kw: Floats  # per zone: the import, then what each grid-forming unit must add
    phases: Phases | None = None
    positions: Floats | None = None  # in which the network's controllers came to rest
    response: Floats | None = None  # the kW and kvar per bus that inverters' curves have added
    exchange_kvar: Floats | None = None  # per zone, where it has a limit


@dataclass(frozen=True)
class Overload:
    """An island needed more power than its grid-forming unit can supply or absorb."""

    step: int
    device: str
    value: float
    limit: float
    unit: str


def overloads(
    step: int, device: str, value: float, span: tuple[float, float], unit: str = "kW"
) -> tuple[Overload, ...]:
    """Return one overload if `value` is outside `span` by more than the verdict's tolerance."""
    limit = min(max(value, span[0]), span[1])
    broken = abs(value - limit) > power_tolerance_kw(max(abs(span[0]), abs(span[1])))
    return (Overload(step, device, float(value), float(limit), unit),) if broken else ()
