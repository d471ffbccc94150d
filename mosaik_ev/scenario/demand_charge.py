"""The demand charge: the one billing rule that the results and every planner use.

The meter takes the mean import over blocks of steps. Each billing period is charged on its own
highest block.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints


@dataclass(frozen=True)
class DemandState:
    """The meter's state in the present billing period, as a step begins."""

    peak_kw: float = 0.0  # the highest mean of a finished block
    block_steps: int = 0  # how many steps of the present block have passed
    block_sum_kw: float = 0.0  # the sum of their imports


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """A period costs `prorated_per_kw` x its peak so far + `rise_per_kw` x the rise above that.

    A rise up to `usual_peak_kw` is prorated too, as the rest of a period would have reached that.
    Periods and blocks are numbered from 0, and no block spans two periods.
    """

    period: Ints  # per step
    block: Ints  # per step
    prorated_per_kw: Floats  # per period: its charge, times the share of it that the steps cover
    rise_per_kw: Floats  # per period
    block_minutes: float  # the length of a whole block
    initial: DemandState = DemandState()
    # Per period, a peak that the run reaches outside these steps. It counts as a peak so far.
    expected_peak_kw: Floats | float = 0.0
    usual_peak_kw: float = 0.0  # the peak so far of a real billing period that the run continues

    @cached_property
    def applies(self) -> bool:
        return bool(self.rise_per_kw.any())

    @cached_property
    def block_period(self) -> Ints:
        """Per block, the period that it belongs to."""
        return self.period[np.flatnonzero(np.diff(self.block, prepend=-1))]

    @cached_property
    def block_steps(self) -> Floats:
        """Per block, the steps that its mean is taken over, with those that have passed."""
        steps = np.bincount(self.block).astype(float)
        steps[0] += self.initial.block_steps
        return steps

    @cached_property
    def peak_so_far_kw(self) -> Floats:
        """Per period, the least peak that it is billed on."""
        metered_kw = np.concatenate([[self.initial.peak_kw], np.zeros(len(self.rise_per_kw) - 1)])
        return np.asarray(np.maximum(metered_kw, self.expected_peak_kw))

    @cached_property
    def knee_kw(self) -> Floats:
        """Per period, the peak from which a rise costs `rise_per_kw`."""
        return np.asarray(np.maximum(self.peak_so_far_kw, self.usual_peak_kw))

    @cached_property
    def below_knee_per_kw(self) -> Floats:
        """Per period, what a rise costs up to `knee_kw`."""
        return np.asarray(np.minimum(self.prorated_per_kw, self.rise_per_kw))

    def block_means_kw(self, bought_kw: Floats) -> Floats:
        """Per block, the mean of a power per step, with what the first has already metered."""
        sums_kw = np.bincount(self.block, bought_kw)
        sums_kw[0] += self.initial.block_sum_kw
        return sums_kw / self.block_steps

    def billed_peaks_kw(self, import_kw: Floats) -> Floats:
        """Per period, the peak that it is billed on. An export counts as no import."""
        peaks_kw = self.peak_so_far_kw.copy()
        np.maximum.at(peaks_kw, self.block_period, self.block_means_kw(np.maximum(import_kw, 0)))
        return peaks_kw

    def charges(self, peaks_kw: Floats) -> Floats:
        """Per period, what it costs with these billed peaks."""
        so_far_kw, below_kw = self.peak_so_far_kw, np.minimum(peaks_kw, self.knee_kw)
        rise = self.below_knee_per_kw * (below_kw - so_far_kw)
        return self.prorated_per_kw * so_far_kw + rise + self.rise_per_kw * (peaks_kw - below_kw)

    def cost(self, import_kw: Floats) -> float:
        """The demand charge of all periods, for an import in kW per step."""
        return float(self.charges(self.billed_peaks_kw(import_kw)).sum()) if self.applies else 0.0

    def after(self, state: DemandState, step: int, import_kw: float) -> DemandState:
        """Return the meter's state after `step`, from its `state` before and the step's import."""
        steps, sum_kw = state.block_steps + 1, state.block_sum_kw + max(import_kw, 0.0)
        following = step + 1
        if following < len(self.block):
            if self.period[following] != self.period[step]:
                return DemandState()
            if self.block[following] == self.block[step]:
                return DemandState(state.peak_kw, steps, sum_kw)
        return DemandState(max(state.peak_kw, sum_kw / steps))

    def window(self, steps: range, state: DemandState) -> "DemandCharge":
        """Return the charge for some steps. A higher peak costs as much as in the whole run."""
        period, block = (part[steps.start : steps.stop] for part in (self.period, self.block))
        periods = np.arange(period[0], period[-1] + 1)
        whole_steps = np.diff(np.searchsorted(self.period, np.append(periods, periods[-1] + 1)))
        share = np.bincount(period - period[0]) / whole_steps
        return replace(
            self,
            period=period - period[0],
            block=block - block[0],
            prorated_per_kw=self.prorated_per_kw[periods] * share,
            rise_per_kw=self.rise_per_kw[periods],
            initial=state,
            expected_peak_kw=np.broadcast_to(self.expected_peak_kw, len(self.rise_per_kw))[periods],
        )

    def stretched(self, steps: int, times: float) -> "DemandCharge":
        """Return one period of more steps, in which a peak costs so many times as much."""
        ratio = np.array([times])
        return replace(
            self,
            period=np.zeros(steps, dtype=np.int64),
            block=np.arange(steps) // int(self.block_steps.max()),
            prorated_per_kw=ratio * self.prorated_per_kw.sum(),
            rise_per_kw=ratio * self.rise_per_kw.sum(),
        )

    def free(self) -> "DemandCharge":
        """The same meter, with nothing to pay."""
        nothing = np.zeros_like(self.rise_per_kw)
        return replace(self, prorated_per_kw=nothing, rise_per_kw=nothing)
