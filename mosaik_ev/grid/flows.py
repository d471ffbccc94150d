"""The inputs and results of a power flow. The first axis is always the operating point."""

from dataclasses import KW_ONLY, dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import with_arrays
from mosaik_ev.grid.inverters import Inverters
from mosaik_ev.grid.own_steps import OwnSteps

Phasors = NDArray[np.complex128]

_AGREEMENT_PU = 1e-6
_AGREEMENT_PERCENT = 1e-2


class Quantity(IntEnum):
    """What a gradient is taken of."""

    VOLTAGE = 0  # of a bus, in pu
    LOADING = 1  # of a branch, in percent
    EXCHANGE = 2  # of a zone, in kW
    EXCHANGE_KVAR = 3  # of a zone, in kvar
    UNBALANCE = 4  # of a bus, in percent
    CURRENT = 5  # of a phase of the connection, in A
    STATION_CURRENT = 6  # of a phase of a station, in A


@dataclass(frozen=True, eq=False)
class Controls:
    """Which step each point is, and the state in which the network's controllers begin it."""

    positions: Floats  # [points, positions], as `Controllers` orders them
    step: Ints
    own: OwnSteps | None = None  # None: the network's own elements draw their saved power
    is_held: bool = False  # the controllers do not act, and taps stay in these positions
    memory: Any = None  # of controllers that only pandapower knows, the same for all points

    @classmethod
    def saved(cls, positions: Floats, count: int) -> "Controls":
        return cls(np.tile(positions, (count, 1)), np.arange(count))

    def select(self, rows: Ints | slice) -> "Controls":
        return replace(self, positions=self.positions[rows], step=self.step[rows])


@dataclass(frozen=True, eq=False)
class Settled:
    """Where the local controls came to rest at each point."""

    positions: Floats
    moved_kva: Phasors  # per bus: what controllers made the network's own elements consume more
    slope_kva: Phasors  # per bus: how controlled consumption grows with the log of the voltage
    memory: Any = None  # after the last point

    def select(self, rows: Ints | slice) -> "Settled":
        return with_arrays(self, lambda values: values[rows])


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """The total consumption at each bus, [points, buses], with the network's own elements.

    `own_kw` and `own_kvar` are the part that is the network's own loads, at nominal voltage. Only
    that part follows the voltage, where the network says so; without them nothing does.
    """

    p_kw: Floats
    q_kvar: Floats
    slack_vm_pu: Floats | None = None  # per point, for every connection to the main grid
    own_kw: Floats | None = None
    own_kvar: Floats | None = None
    _: KW_ONLY
    controls: Controls | None = None  # None: every point begins with the controllers as saved
    inverters: Inverters | None = None  # the devices whose power follows the voltage

    def __len__(self) -> int:
        return len(self.p_kw)

    def select(self, rows: Ints | slice) -> "OperatingPoints":
        optional = (self.slack_vm_pu, self.own_kw, self.own_kvar)
        return OperatingPoints(
            self.p_kw[rows],
            self.q_kvar[rows],
            *(a if a is None else a[rows] for a in optional),
            controls=self.controls and self.controls.select(rows),
            inverters=self.inverters and self.inverters.select(rows),
        )

    def slack_at(self, row: int) -> float | None:
        """Return one point's `slack_vm_pu`."""
        return None if self.slack_vm_pu is None else float(self.slack_vm_pu[row])

    def plus(self, kva: Phasors) -> "OperatingPoints":
        return replace(self, p_kw=self.p_kw + kva.real, q_kvar=self.q_kvar + kva.imag)

    def following(self, settled: Settled | None) -> "OperatingPoints":
        """Return the points with the controllers as the last of some earlier points left them."""
        if (
            settled is None
            or not settled.positions.size
            or (self.controls and self.controls.is_held)
        ):
            return self
        return self.starting_from(settled.positions[-1], settled.memory)

    def starting_from(self, positions: Floats, memory: Any = None) -> "OperatingPoints":
        """Return the points with the controllers in this state as each one begins."""
        controls = self.controls or Controls.saved(positions, len(self))
        each = np.broadcast_to(positions, (len(self), len(positions)))
        return replace(self, controls=replace(controls, positions=each, memory=memory))


@dataclass(frozen=True, eq=False)
class Phases:
    """What only a power flow per phase knows. Buses are those of the network, without terminals."""

    vm_pu: Floats  # to earth, with the three phases of each bus in turn
    loading_percent: Floats  # likewise, of each branch
    unbalance_percent: Floats  # per bus: negative- over positive-sequence voltage
    current_a: Floats  # per phase, at the connection
    station_a: Floats  # with the three phases of each station in turn

    def select(self, rows: Ints | slice | int) -> "Phases":
        return Phases(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Flows:
    """Solved operating points. Every figure of a point that did not converge is NaN."""

    converged: Bools
    vm_pu: Floats  # [points, buses], NaN where de-energised
    va_degree: Floats
    loading_percent: Floats  # [points, branches], NaN where de-energised or unrated
    exchange_kw: Floats  # [points, zones]: the import, then what each island's slack adds
    exchange_kvar: Floats
    losses_kw: Floats  # [points, zones]: the exchange less the energised buses' p_kw
    zone: Ints  # per bus
    live: Bools  # per bus
    points: OperatingPoints  # what was solved, with the power at which inverters settled
    node_voltage: Phasors  # [points, nodes], for gradients and warm starts
    phases: Phases | None = None
    settled: Settled | None = None

    def __len__(self) -> int:
        return len(self.converged)

    def values(self, quantity: int, element: int) -> Floats:
        """Return one element's value of a balanced `Quantity` at each point."""
        tables = self.vm_pu, self.loading_percent, self.exchange_kw, self.exchange_kvar
        return tables[quantity][:, element]

    def select(self, rows: Ints | slice) -> "Flows":
        return Flows(
            self.converged[rows],
            self.vm_pu[rows],
            self.va_degree[rows],
            self.loading_percent[rows],
            self.exchange_kw[rows],
            self.exchange_kvar[rows],
            self.losses_kw[rows],
            self.zone,
            self.live,
            self.points.select(rows),
            self.node_voltage[rows],
            self.phases and self.phases.select(rows),
            self.settled and self.settled.select(rows),
        )

    @classmethod
    def joined(
        cls, parts: list["Flows"], points: OperatingPoints, order: Ints | slice = slice(None)
    ) -> "Flows":
        """Return the flows of one topology's `points`, which are those of `parts` in `order`."""

        def join(records: list[Any]) -> Any:
            names = [n for n, v in vars(records[0]).items() if isinstance(v, np.ndarray)]
            tables = {n: [vars(r)[n] for r in records] for n in names if n not in ("zone", "live")}
            return replace(records[-1], **{n: np.concatenate(t)[order] for n, t in tables.items()})

        phases = parts[0].phases and join([part.phases for part in parts])
        settled = parts[0].settled and join([part.settled for part in parts])
        whole: Flows = replace(join(parts), points=points, phases=phases, settled=settled)
        return whole

    def without(self, failed: Bools) -> "Flows":
        """Return the flows with no solution at these points."""
        if not failed.any():
            return self

        def blanked(values: Any) -> Any:
            return np.where(failed[:, None], np.nan, values) if values.ndim == 2 else values

        phases = self.phases and with_arrays(self.phases, blanked)
        return replace(
            with_arrays(self, blanked), converged=self.converged & ~failed, phases=phases
        )


@dataclass(frozen=True)
class Differences:
    """The largest differences from `pandapower.runpp`, over the points that both solved."""

    points: int
    vm_pu: float
    loading_percent: float
    exchange_kw: float
    disagreements: int  # points that only one solved, or whose de-energised buses differ
    agreement: float = 1.0  # a factor on the differences that tolerances can explain

    @classmethod
    def between(cls, ours: Flows, theirs: Flows) -> "Differences":
        both = ours.converged & theirs.converged

        def largest(field: str) -> float:
            difference = np.abs(getattr(ours, field) - getattr(theirs, field))
            return float(np.nan_to_num(difference[both]).max(initial=0.0))

        differs = (np.isnan(ours.vm_pu) != np.isnan(theirs.vm_pu)).any(axis=1)
        differs |= ours.converged != theirs.converged
        figures = largest("vm_pu"), largest("loading_percent"), largest("exchange_kw")
        return cls(len(ours), *figures, int(differs.sum()))

    @property
    def significant(self) -> bool:
        """Whether the two power flows differ by more than their tolerances can explain."""
        return (
            self.disagreements > 0
            or self.vm_pu > self.agreement * _AGREEMENT_PU
            or self.loading_percent > self.agreement * _AGREEMENT_PERCENT
        )
