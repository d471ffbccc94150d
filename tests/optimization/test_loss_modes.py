"""The main directions of the losses, found without the dense matrix, against its eigenvalues."""

import numpy as np
import pytest

from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.optimization.decomposition.network import _loss_modes


def test_many_ports_get_the_largest_eigenvalues_of_their_impedance():
    power_flow, rng = power_flow_for(load_network("case33bw")), np.random.default_rng(0)
    bus, kva = rng.integers(1, 33, 600), 1 + 1j * rng.choice([0, 0.3], 600)
    modes, resistive_share, left_out = _loss_modes(power_flow, tuple(bus), tuple(kva))
    r, x = (part * np.outer(kva, kva.conj()).real for part in power_flow.impedance(bus))
    largest = np.linalg.eigvalsh(r + x)[::-1]
    assert np.linalg.eigvalsh(modes @ modes.T)[::-1] == pytest.approx(largest[:32], rel=0.02)
    assert left_out == pytest.approx(largest[32], rel=0.02)
    assert np.linalg.norm((modes.T * resistive_share) @ modes - r, 2) < 0.01 * largest[0]
