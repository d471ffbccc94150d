"""The supply voltage's level and unbalance by EN 50160, for each bus and week."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints, Texts
from mosaik_ev.grid.limits import RELATIVE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from mosaik_ev.results.network import step_blocks
from mosaik_ev.results.recording import Recording

_MEAN_SECONDS = 600
_WEEK_SECONDS = 7 * 24 * 3600
_BLOCK_CELLS = 200_000
_LOW_KV, _MEDIUM_KV = 1.0, 36.0  # above medium voltage the standard sets no limits
_FIGURES = ("within_percent", "vm_min_pu", "vm_max_pu", "unbalance_within_percent")


@dataclass(frozen=True, eq=False)
class VoltageQuality:
    """Tables are weeks by the assessed buses. A verdict that is unknown is empty."""

    recording: Recording
    first_step: Ints  # per week
    buses: Ints
    figures: Floats  # [weeks, `_FIGURES`, buses]
    verdict: Texts

    @classmethod
    def of(cls, recording: Recording) -> "VoltageQuality":
        """Weeks count from the start. A rest is assessed in the horizon's last seven days."""
        network, clock = recording.scenario.network.whole, recording.scenario.clock
        length = -(-_WEEK_SECONDS // clock.step_seconds)
        firsts = np.arange(0, clock.steps, length).clip(max=clock.steps - length)
        firsts = firsts[(firsts >= 0) & (not network.is_single_bus)]
        buses = np.flatnonzero(network.supplied & (network.vn_kv <= _MEDIUM_KV))
        figures = np.zeros((len(firsts), len(_FIGURES), len(buses)))
        verdict = np.full((len(firsts), len(buses)), "", dtype=object)
        is_low = network.vn_kv[buses] <= _LOW_KV
        for week, first in enumerate(firsts.tolist()):
            steps = range(first, first + length)
            within, low_pu, high_pu, balanced = figures[week] = _week(recording, steps)[:, buses]
            fails = (within < np.where(is_low, 95, 99) - 1e-9) | (balanced < 95 - 1e-9)
            fails |= low_pu < 0.85 - VOLTAGE_TOLERANCE_PU
            fails |= high_pu > np.where(is_low, 1.1, 1.15) + VOLTAGE_TOLERANCE_PU
            verdict[week, ~np.isnan(within) & recording.converged[steps].all()] = "pass"
            verdict[week, fails] = "fail"
        return cls(recording, firsts, buses, figures, verdict)

    @property
    def is_indicative(self) -> bool:
        return self.recording.scenario.clock.step_seconds > _MEAN_SECONDS

    @property
    def summary(self) -> dict[str, Any]:
        failing = int((self.verdict == "fail").any(axis=0).sum())
        passes = (self.verdict == "pass").any() and self.recording.converged.all()
        verdict = "fail" if failing else "pass" if passes else None
        return {
            "en_50160": verdict,
            "en_50160_indicative": verdict and self.is_indicative,
            "en_50160_failing_buses": verdict and failing,
        }

    @property
    def table(self) -> pd.DataFrame:
        network, clock = self.recording.scenario.network, self.recording.scenario.clock
        bus = np.tile(self.buses, len(self.first_step))
        return pd.DataFrame(
            {
                "time": clock.times[self.first_step.repeat(len(self.buses))],
                "bus": network.bus_index[bus],
                "bus_name": network.bus_names[bus],
                "verdict": self.verdict.ravel(),
                "indicative": np.full(len(bus), self.is_indicative),
                **{name: self.figures[:, at].ravel() for at, name in enumerate(_FIGURES)},
            }
        )


def _week(recording: Recording, steps: range) -> Floats:
    """Return the `_FIGURES` of every bus, of its worst phase. De-energised time is left out."""
    network = recording.scenario.network.whole
    buses, phases = network.bus_count, 3 if recording.scenario.network.per_phase else 1
    known, under, over = np.zeros((3, buses * phases))
    low_pu, high_pu = np.full((2, buses * phases), np.nan)
    measured, unbalanced = np.zeros((2, buses))
    for vm_pu, *unbalance in _means(recording, steps):
        known += (~np.isnan(vm_pu)).sum(axis=0)
        under += (vm_pu < 0.9 - VOLTAGE_TOLERANCE_PU).sum(axis=0)
        over += (vm_pu > 1.1 + VOLTAGE_TOLERANCE_PU).sum(axis=0)
        low_pu = np.fmin(low_pu, np.fmin.reduce(vm_pu))
        high_pu = np.fmax(high_pu, np.fmax.reduce(vm_pu))
        for percent in unbalance:
            measured += (~np.isnan(percent)).sum(axis=0)
            unbalanced += (percent > 2 * (1 + RELATIVE_TOLERANCE)).sum(axis=0)
    # At medium voltage each side of the band has its own 1%.
    is_low = (network.vn_kv <= _LOW_KV).repeat(phases)
    outside = np.where(is_low, under + over, np.maximum(under, over))
    within = 100 - 100 * outside / np.where(known, known, np.nan)
    return np.array(
        [
            within.reshape(buses, phases).min(axis=1),
            low_pu.reshape(buses, phases).min(axis=1),
            high_pu.reshape(buses, phases).max(axis=1),
            100 - 100 * unbalanced / np.where(measured, measured, np.nan),
        ]
    )


def _means(recording: Recording, steps: range) -> Iterator[list[Floats]]:
    """Yield blocks of the 10-minute RMS voltages, with the unbalance if phases were solved.

    A step of 10 minutes or more stands for its own means.
    """
    seconds, width = recording.scenario.clock.step_seconds, recording.vm_pu.width

    def recorded(span: range) -> list[Floats]:
        span = range(steps.start + span.start, steps.start + span.stop)
        phases = recording.phases(span)
        return [phases.vm_pu, phases.unbalance_percent] if phases else [recording.vm_pu.rows(span)]

    if seconds >= _MEAN_SECONDS:
        yield from map(recorded, step_blocks(len(steps), width, _BLOCK_CELLS))
        return
    width *= _MEAN_SECONDS // seconds
    for block in step_blocks(_WEEK_SECONDS // _MEAN_SECONDS, width, _BLOCK_CELLS):
        edges = np.arange(block.start, block.stop + 1) * _MEAN_SECONDS
        span = range(edges[0] // seconds, -(-edges[-1] // seconds))
        # A piece is the part of one step that lies in one interval.
        pieces = np.union1d(edges, np.arange(span.start + 1, span.stop) * seconds)
        row, share = pieces[:-1] // seconds - span.start, np.diff(pieces)[:, None] / _MEAN_SECONDS
        firsts = np.searchsorted(pieces, edges[:-1])
        yield [np.sqrt(np.add.reduceat(v[row] ** 2 * share, firsts)) for v in recorded(span)]
