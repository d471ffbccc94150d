"""Terminals: the further buses at which one or two phases of a bus are connected."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.network import Network, Terminals


def phase_shares(phases: Ints, phase: Ints) -> Floats:
    """Return [devices, 3] for devices that use so many `phases`, from `phase` (0 to 2) onwards."""
    return np.asarray(((np.arange(3) - phase[:, None]) % 3 < phases[:, None]) / phases[:, None])


def with_terminals(network: Network, bus: Ints, phases: Ints, phase: Ints) -> tuple[Network, Ints]:
    """Return the network to be solved per phase, and the bus or terminal of each device in it."""
    asymmetric = phases < 3
    code = 6 * bus + 3 * (phases - 1) + phase
    codes, terminal = np.unique(code[asymmetric], return_inverse=True)
    placed = bus.copy()
    placed[asymmetric] = network.bus_count + terminal
    return _extended(network, tuple(codes.tolist())), placed


@lru_cache(maxsize=32)  # returning the same object lets power flows reuse their factorisation
def _extended(network: Network, codes: tuple[int, ...]) -> Network:
    bus, wiring = np.divmod(np.array(codes, dtype=np.int64), 6)
    every, dependence = np.r_[np.arange(network.bus_count), bus], network.voltage_dependence
    return replace(
        network,
        terminals=Terminals(network, bus, phase_shares(wiring // 3 + 1, wiring % 3), codes),
        bus_index=network.bus_index[every],
        bus_names=network.bus_names[every],
        vn_kv=network.vn_kv[every],
        supplied=network.supplied[every],
        voltage_dependence=None if dependence is None else dependence[:, every],
    )
