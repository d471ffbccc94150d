"""Terminals: the further buses at which one or two phases, or a station, are connected."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.network import Network, Terminals


def phase_shares(phases: Ints, phase: Ints) -> Floats:
    """Return [devices, 3] for devices that use so many `phases`, from `phase` (0 to 2) onwards."""
    return np.asarray(((np.arange(3) - phase[:, None]) % 3 < phases[:, None]) / phases[:, None])


def station_kva_per_a(vn_kv: Floats | float) -> Floats:
    """Return the kVA per A on one phase at 1 pu. Behind its own transformer a station has 400 V."""
    return np.asarray(np.where(np.less(vn_kv, 1), vn_kv, 0.4) / np.sqrt(3))


def with_terminals(
    network: Network, bus: Ints, phases: Ints, phase: Ints, station: Ints | int = -1
) -> tuple[Network, Ints]:
    """Return the network to be solved per phase, and the bus or terminal of each device in it.

    `station` is the one whose current a device counts towards, or -1. Each station also has a
    terminal on each phase, whose voltage its load management reads.
    """
    apart = (phases < 3) | np.greater_equal(station, 0)
    wiring = 3 * (phases - 1) + phase * (phases < 3)
    code = 9 * (bus + network.bus_count * (station + 1)) + wiring
    meters = np.unique(code[code >= 9 * network.bus_count] // 9)[:, None] * 9 + np.arange(3)
    codes = np.union1d(code[apart], meters)
    placed = bus.copy()
    placed[apart] = network.bus_count + np.searchsorted(codes, code[apart])
    return _extended(network, tuple(codes.tolist())), placed


@lru_cache(maxsize=32)  # returning the same object lets power flows reuse their factorisation
def _extended(network: Network, codes: tuple[int, ...]) -> Network:
    place, wiring = np.divmod(np.array(codes, dtype=np.int64), 9)
    number, bus = np.divmod(place, network.bus_count)
    station_bus = np.zeros(number.max(initial=0) + 1, dtype=np.int64)
    station_bus[number] = bus
    share = phase_shares(wiring // 3 + 1, wiring % 3)
    every, dependence = np.r_[np.arange(network.bus_count), bus], network.voltage_dependence
    return replace(
        network,
        terminals=Terminals(network, bus, share, codes, number - 1, station_bus[1:]),
        bus_index=network.bus_index[every],
        bus_names=network.bus_names[every],
        vn_kv=network.vn_kv[every],
        supplied=network.supplied[every],
        voltage_dependence=None if dependence is None else dependence[:, every],
    )
