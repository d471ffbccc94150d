"""The phase voltages of many operating points at once, by power-grid-model.

It is given the sequence admittances in per unit, as nodes of 1 kV whose base impedance is 1 ohm:
a branch for each pair of joined nodes, and a shunt for the rest of each node's admittance. Taps,
switches and vector groups thus mean just what they mean to pandapower.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import power_grid_model as pgm
from scipy import sparse

from mosaik_ev.core.arrays import Ints
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.sequences import (
    NO_ADMITTANCE,
    POSITIVE,
    TO_SEQUENCES,
    ZERO,
    Sequences,
)

_VOLT, _VA = 1e3, 1e6
_HOUR = np.pi / 6  # of a transformer's clock
_TOLERANCE_PU = 1e-9
_SOURCE_TOLERANCE_PU = 2e-8
_MOST_ITERATIONS = 100
_SOURCE_ROUNDS = 20
_CELLS_PER_BATCH = 200_000
_CELLS_WORTH_REDUCING = 10_000  # unloaded nodes x points


class UnsupportedShift(Exception):  # noqa: N818 - no error: pandapower takes over
    """A transformer's phase shift is none that a vector group has."""


class PhaseSolver:
    def __init__(self, sequences: Sequences) -> None:
        self._free, self._source = sequences.free_count, sequences.source[POSITIVE]
        self._data = _components(sequences)
        self._model = pgm.PowerGridModel(self._data)
        self._sequences, self._smaller = sequences, lru_cache(maxsize=4)(self._reduced)

    def solve(self, load: Phasors, slack: Phasors, losses: Phasors | float = 0.0) -> Phasors:
        """Return the voltages, with NaN for a point that has none.

        `slack` is the positive sequence at each slack, [points, slacks]. A source of
        power-grid-model lies behind its impedance, so its voltage is corrected until that holds.
        `losses`, a guess for each point, saves some of those rounds.
        """
        loaded = load.any(axis=(0, 2))
        if np.count_nonzero(~loaded) * len(load) < _CELLS_WORTH_REDUCING:
            return self._solve(load, slack, losses)
        solver, kept, spreads = self._smaller(loaded.tobytes())
        return self._sequences.through(spreads, solver._solve(load[:, kept], slack, losses))

    def _reduced(self, loaded: bytes) -> tuple["PhaseSolver", Ints, tuple[Any, ...]]:
        sequences, kept, spreads = self._sequences.reduced(np.frombuffer(loaded, dtype=bool))
        return PhaseSolver(sequences), kept, spreads

    def _solve(self, load: Phasors, slack: Phasors, losses: Phasors | float) -> Phasors:
        voltage = np.full(load.shape, np.nan, dtype=complex)
        rows = np.flatnonzero(np.isfinite(load).all(axis=(1, 2)))
        current = (
            np.conj((load.mean(axis=2).sum(axis=1) + losses)[:, None] / slack) / slack.shape[1]
        )
        behind, size = slack + current / self._source, max(1, _CELLS_PER_BATCH // load.shape[1])
        for batch in (rows[first : first + size] for first in range(0, len(rows), size)):
            for _ in range(_SOURCE_ROUNDS):
                found = self._calculate(load[batch], behind[batch])
                held = found[:, self._free :] @ TO_SEQUENCES[POSITIVE]
                turn = np.exp(1j * np.angle(slack[batch, :1] / held[:, :1]))  # changes no flow
                found, error = found * turn[..., None], slack[batch] - held * turn
                behind[batch] = behind[batch] * turn + error
                worst = np.abs(error).max(axis=1)
                settled = worst <= _SOURCE_TOLERANCE_PU
                voltage[batch[settled]] = found[settled]
                if not len(batch := batch[worst > _SOURCE_TOLERANCE_PU]):
                    break
        return voltage

    def _calculate(self, load: Phasors, source: Phasors) -> Phasors:
        loaded = np.flatnonzero(load.any(axis=(0, 2)) | (np.arange(load.shape[1]) == 0))
        power = load[:, loaded] * _VA / 3
        update: Any = {
            "asym_load": {
                "id": np.tile(self._data["asym_load"]["id"][loaded], (len(load), 1)),
                "p_specified": np.ascontiguousarray(power.real),
                "q_specified": np.ascontiguousarray(power.imag),
            },
            "source": {
                "id": np.tile(self._data["source"]["id"], (len(load), 1)),
                "u_ref": np.abs(source),
                "u_ref_angle": np.angle(source),
            },
        }
        wanted: Any = {"node": ["u_pu", "u_angle"]}
        output: Any = self._model.calculate_power_flow(
            symmetric=False,
            calculation_method="iterative_current",
            error_tolerance=_TOLERANCE_PU,
            max_iterations=_MOST_ITERATIONS,
            update_data=update,
            output_component_types=wanted,
            continue_on_batch_error=True,
        )
        voltage = output["node"]["u_pu"] * np.exp(1j * output["node"]["u_angle"])
        if self._model.batch_error is not None:
            voltage[self._model.batch_error.failed_scenarios] = np.nan
        return np.asarray(voltage)


def _components(sequences: Sequences) -> Any:
    """Return power-grid-model's input. Raises `UnsupportedShift`."""
    zero, positive = sequences.earthed[ZERO], sequences.earthed[POSITIVE]
    count, data = zero.shape[0], dict[str, Any]()

    def add(component: Any, size: int, **columns: Any) -> None:
        rows: Any = pgm.initialize_array("input", component, size)
        rows["id"] = sum(map(len, data.values())) + np.arange(size)
        for column, values in columns.items():
            rows[column] = values
        data[component] = rows

    one, other = sparse.triu(abs(positive), 1).nonzero()
    forward, backward, series_zero = (
        -np.asarray(y[ends]).ravel() if len(one) else np.zeros(0, dtype=complex)
        for y, ends in ((positive, (one, other)), (positive, (other, one)), (zero, (one, other)))
    )
    shift = np.angle(forward / backward) / 2
    series = forward * np.exp(-1j * shift)
    shifts = np.abs(np.sin(shift)) > 1e-9
    # The halved angle is ambiguous by 180 degrees.
    turned = shifts & (series.real - series.imag < 0)
    clock, series = shift / _HOUR + 6 * turned, np.where(turned, -series, series)
    passes_zero = np.abs(series_zero) > NO_ADMITTANCE
    is_odd = (np.abs(clock - clock.round()) > 1e-7) | (shifts & passes_zero)
    if is_odd.any() or not np.allclose(np.abs(forward), np.abs(backward), rtol=1e-9):
        raise UnsupportedShift
    clock = clock.round().astype(int) % 12
    z1, z0 = 1 / series, 1 / np.where(passes_zero, series_zero, NO_ADMITTANCE)
    nodes, slacks = np.arange(count), np.arange(sequences.free_count, count)
    source = sequences.source[POSITIVE]
    rest = np.array([zero.diagonal(), positive.diagonal()])
    rest[:, slacks] -= source
    for end in (one, other):
        np.subtract.at(rest.T, end, np.column_stack([1 / z0, series]))

    def joining(rows: Any) -> dict[str, Any]:
        return {"from_node": one[rows], "to_node": other[rows], "from_status": 1, "to_status": 1}

    add("node", count, u_rated=_VOLT)
    z, no_shunt = z1[~shifts], dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0)
    zeros = {"r0": z0[~shifts].real, "x0": z0[~shifts].imag}
    add("line", len(z), **joining(~shifts), r1=z.real, x1=z.imag, **zeros, **no_shunt)
    z, no_taps = z1[shifts], dict.fromkeys(("tap_side", "tap_min", "tap_max", "tap_size"), 0)
    add(
        *("transformer", len(z)),
        **joining(shifts) | no_taps,
        u1=_VOLT,
        u2=_VOLT,
        sn=_VA,
        uk=np.abs(z),
        pk=z.real * _VA,
        i0=0,
        p0=0,
        tap_pos=0,
        clock=clock[shifts],
        winding_from=pgm.WindingType.wye,  # neither side is earthed: the shunts do that
        winding_to=np.where(clock[shifts] % 2, pgm.WindingType.delta, pgm.WindingType.wye),
    )
    shunts = {"g0": rest[0].real, "b0": rest[0].imag, "g1": rest[1].real, "b1": rest[1].imag}
    add("shunt", count, node=nodes, status=1, **shunts)
    strength = {"sk": np.abs(source) * _VA, "rx_ratio": -source.real / source.imag}
    add("source", len(slacks), node=slacks, status=1, u_ref=1.0, z01_ratio=1.0, **strength)
    add("asym_load", count, node=nodes, status=1, type=0, p_specified=0.0, q_specified=0.0)
    return data
