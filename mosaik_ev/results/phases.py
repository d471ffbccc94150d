"""The figures of each phase, of a run whose power flow was solved per phase."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.grid.limits import PHASE_NAMES
from mosaik_ev.results.network import Extreme, step_blocks
from mosaik_ev.results.recording import Recording


@dataclass(frozen=True, eq=False)
class PhaseFigures:
    """An extreme's `per_step` and `element` have the three phases of each step in turn."""

    vm_min: Extreme
    vm_max: Extreme
    loading: Extreme
    unbalance: Extreme  # per step


def assess_phases(recording: Recording) -> PhaseFigures:
    network, steps = recording.scenario.network.whole, recording.scenario.clock.steps
    vm_min, vm_max = (Extreme.none(3 * steps, network.bus_count, sign) for sign in (-1, 1))
    loading = Extreme.none(3 * steps, network.branch_count, 1)
    unbalance = Extreme.none(steps, network.bus_count, 1)
    spans = step_blocks(steps, 4 * (network.bus_count + network.branch_count))
    for span in () if network.is_single_bus else spans:
        step, phases = np.arange(span.start, span.stop), recording.phases(span)
        assert phases is not None
        for phase in range(3):
            vm_min.note(3 * step + phase, phases.vm_pu[:, phase::3])
            vm_max.note(3 * step + phase, phases.vm_pu[:, phase::3])
            loading.note(3 * step + phase, phases.loading_percent[:, phase::3])
        unbalance.note(step, phases.unbalance_percent)
    return PhaseFigures(vm_min, vm_max, loading, unbalance)


def phase_summary(recording: Recording, phases: PhaseFigures | None) -> dict[str, Any]:
    """Return the phases of the summary's extremes, the unbalance and the connection's current."""
    network, clock = recording.scenario.network, recording.scenario.clock
    figures: dict[str, Any] = {}
    for name, field in (("vm_min", "vm_min"), ("vm_max", "vm_max"), ("max_loading", "loading")):
        row = None if phases is None else getattr(phases, field).step
        figures[f"{name}_phase"] = None if row is None else PHASE_NAMES[row % 3]
    worst: tuple[Any, ...] = None, None, None
    if phases is not None and (step := phases.unbalance.step) is not None:
        bus = network.bus_index[phases.unbalance.element[step]]
        worst = phases.unbalance.per_step[step], bus, clock.time_of(step)
    keys = (f"max_unbalance_{part}" for part in ("percent", "bus", "time"))
    peak_a = phases and np.fmax.reduce(recording.current_a, axis=None)
    return figures | dict(zip(keys, worst, strict=True)) | {"peak_current_a": peak_a}


def phase_table(recording: Recording, phases: PhaseFigures | None) -> pd.DataFrame:
    """Return a row per step and phase, or no rows if the power flow was balanced."""
    network, clock = recording.scenario.network, recording.scenario.clock
    steps, fleet = 0 if phases is None else clock.steps, recording.scenario.fleet
    nothing = Extreme.none(0, 0, 1)
    vm_min, vm_max, loading, unbalance = (
        getattr(phases, name, nothing) for name in ("vm_min", "vm_max", "loading", "unbalance")
    )
    rated = ~np.isnan(loading.per_step)
    busiest = np.full(3 * steps, "", dtype=object)
    busiest[rated] = network.branch_labels[loading.element[rated]]
    ev_kw = np.zeros((steps, 3))
    for phase, share in enumerate(network.phase_share[fleet.sessions.bus].T if steps else ()):
        ev_kw[:, phase] = fleet.total_kw(recording.vehicle_kw * share[fleet.slots.session])
    return pd.DataFrame(
        {
            "time": clock.times[:steps].repeat(3),
            "phase": np.array(PHASE_NAMES * steps, dtype=object),
            "ev_kw": ev_kw.ravel(),
            "vm_min_pu": vm_min.per_step,
            "vm_max_pu": vm_max.per_step,
            "max_loading_percent": loading.per_step,
            "max_loading_element": busiest,
            "max_unbalance_percent": unbalance.per_step.repeat(3),
            "current_a": recording.current_a[:steps].ravel(),
        }
    )
