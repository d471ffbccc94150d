"""The inputs and results of a power flow. The first axis is always the operating point."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from mosaik_ev.core.arrays import Bools, Floats, Ints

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

    def __len__(self) -> int:
        return len(self.p_kw)

    def select(self, rows: Ints | slice) -> "OperatingPoints":
        optional = (self.slack_vm_pu, self.own_kw, self.own_kvar)
        return OperatingPoints(
            self.p_kw[rows], self.q_kvar[rows], *(a if a is None else a[rows] for a in optional)
        )


@dataclass(frozen=True, eq=False)
class Phases:
    """What only a power flow per phase knows. Buses are those of the network, without terminals."""

    vm_pu: Floats  # to earth, with the three phases of each bus in turn
    loading_percent: Floats  # likewise, of each branch
    unbalance_percent: Floats  # per bus: negative- over positive-sequence voltage
    current_a: Floats  # per phase, at the connection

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
    points: OperatingPoints  # what was solved
    node_voltage: Phasors  # [points, nodes], for gradients and warm starts
    phases: Phases | None = None

    def __len__(self) -> int:
        return len(self.converged)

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
