"""Batteries' cycles and capacity loss, from their states of charge.

The model is that of Schmalstieg, Käbitz, Ecker and Sauer (2014), "A holistic aging model for
Li(NiMnCo)O2 based 18650 lithium-ion batteries". A new cell loses the share

    alpha x days^0.75 + beta x sqrt(Ah through the cell)

of its capacity. Where alpha and beta vary, each term goes on from the loss that it has reached.

The coefficients are as NREL's BLAST-Lite gives them, for cells of 2.15 Ah at 25 degrees Celsius.
The open-circuit voltage is rounded from its table.
"""

from itertools import pairwise

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints

FIGURES = ("equivalent_full_cycles", "capacity_loss_percent", "first_year_loss_percent")

_CELL_AH = 2.15
_CELL_KELVIN = 298.15
_SOC = np.linspace(0, 1, 11)
_OPEN_CIRCUIT_V = np.array([3.33, 3.49, 3.58, 3.63, 3.65, 3.70, 3.78, 3.87, 3.96, 4.07, 4.16])
_FINE_SOC = np.linspace(0, 1, 1001)
_NOISE_SOC = 1e-9


def ageing(battery: Ints, hours: Floats, soc: Floats, horizon_hours: float) -> dict[str, Floats]:
    """Return each battery's `FIGURES`.

    The arrays have a value per point of the batteries' histories. Batteries are numbered from 0.
    A battery's points are adjacent and in order of time, from 0 to `horizon_hours`. The first
    year's loss is that of the horizon repeated for a year, each time after half a cycle back to
    the first state of charge.
    """
    count, soc = int(battery.max(initial=-1)) + 1, soc.clip(0, 1)
    same = battery[1:] == battery[:-1]
    alpha = (7.543 * _volts(_FINE_SOC) - 23.75) * 1e6 * np.exp(-6976 / _CELL_KELVIN)
    rate = (alpha ** (4 / 3))[((soc[1:] + soc[:-1]) * 500 + 0.5).astype(np.int64)]
    calendar = np.bincount(battery[1:], rate * np.diff(hours) * same, count) / 24
    owner, depth, mean, cycles = count_cycles(battery, soc)
    cyclic = np.bincount(owner, _squared_loss(depth, mean) * cycles, count)
    first, last = soc[np.diff(battery, prepend=-1) != 0], soc[np.diff(battery, append=-1) != 0]
    back = _squared_loss(np.abs(last - first), (first + last) / 2) / 2
    losses = (
        100 * ((n * calendar) ** 0.75 + np.sqrt(n * squared))
        for n, squared in ((1, cyclic), (8760 / horizon_hours, cyclic + back))
    )
    full_cycles = np.bincount(owner, depth * cycles, count).astype(float)
    return dict(zip(FIGURES, (full_cycles, *(loss.clip(max=100) for loss in losses)), strict=True))


def count_cycles(battery: Ints, soc: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """Count cycles by rainflow (ASTM E1049). Return each one's battery, depth, mean and count."""
    kept = np.ones(len(soc), dtype=bool)
    kept[1:] = (battery[1:] != battery[:-1]) | (np.abs(np.diff(soc)) > _NOISE_SOC)
    battery, soc = battery[kept], soc[kept]
    kept, rises = np.ones(len(soc), dtype=bool), np.diff(soc) > 0
    kept[1:-1] = (battery[2:] != battery[:-2]) | (rises[1:] != rises[:-1])
    battery, soc = battery[kept], soc[kept]
    # Three reversals enclose no cycle, so most vehicles of a day need no counting.
    sizes = np.bincount(battery)
    half = np.flatnonzero((battery[1:] == battery[:-1]) & (sizes[battery[1:]] <= 3))
    first, second = soc[half], soc[half + 1]
    parts = [np.c_[battery[half], abs(second - first), (first + second) / 2, 0 * first + 0.5]]
    if (sizes > 3).any():
        from rainflow import extract_cycles

        counted = (
            (number, *cycle[:3])
            for number, (start, stop) in enumerate(pairwise([0, *sizes.cumsum().tolist()]))
            if stop - start > 3
            for cycle in extract_cycles(soc[start:stop].tolist())
        )
        parts.append(np.fromiter(counted, np.dtype((float, 4))))
    owner, depth, mean, cycles = np.concatenate(parts).T
    return owner.astype(np.int64), depth, mean, cycles


def mean_figures(prefix: str, figures: dict[str, Floats]) -> dict[str, float]:
    """Return the means over the batteries that have figures, as keys of the summary."""
    known = {name: values[~np.isnan(values)] for name, values in figures.items()}
    return {f"{prefix}_{name}": v.mean() if len(v) else np.nan for name, v in known.items()}


def _squared_loss(depth: Floats, mean: Floats) -> Floats:
    """Return the square of the loss from one full cycle. These squares add up."""
    beta = 7.348e-3 * (_volts(mean) - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * depth
    return np.asarray(beta**2 * 2 * _CELL_AH * depth)


def _volts(soc: Floats) -> Floats:
    return np.asarray(np.interp(soc, _SOC, _OPEN_CIRCUIT_V))
