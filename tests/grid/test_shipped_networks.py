import numpy as np
import pytest

from mosaik_ev.grid.limits import Limits, violating
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.power_flow import PowerFlow


def test_the_freedm_ring_carries_its_printed_megawatt(saved_load):
    network = load_network("freedm_ring")
    flows = PowerFlow(network).solve(saved_load(network))
    assert network.bus_index.tolist() == list(range(1, 15))
    assert network.own.p_kw.sum() == pytest.approx(1000)
    # From a separate calculation with the paper's Tables 2 and 3.
    assert flows.vm_pu.min() == pytest.approx(0.99729, abs=5e-6)
    assert flows.losses_kw[0, 0] == pytest.approx(0.85, abs=5e-3)


def test_the_microgrid_holds_at_its_own_load(saved_load):
    network = load_network("microgrid_14")
    flows = PowerFlow(network).solve(saved_load(network))
    assert (network.bus_count, network.own.p_kw.sum()) == (14, pytest.approx(300))
    assert not violating(flows, Limits(np.full(14, 0.95), np.full(14, 1.05), 100.0)).any()


@pytest.mark.slow
def test_the_modified_case30_differs_only_in_its_ratings(saved_load):
    networks = load_network("case30"), load_network("case30_modified")
    original, modified = (PowerFlow(n).solve(saved_load(n)) for n in networks)
    np.testing.assert_allclose(modified.vm_pu, original.vm_pu)
    np.testing.assert_allclose(1.75 * modified.loading_percent, original.loading_percent, atol=1e-9)
    net = networks[1].net
    buses = [net.gen.bus[networks[1].find_element("gen", f"unit {n}")] for n in range(2, 7)]
    assert networks[1].bus_names[buses].tolist() == ["2", "22", "27", "23", "13"]


def test_a_network_in_toml_can_start_from_a_shipped_one(tmp_path):
    (tmp_path / "long.toml").write_text('base = "microgrid_14"\nscale.line.length_km = 3')
    lengths_km = load_network(str(tmp_path / "long.toml")).net.line.length_km
    assert lengths_km.tolist() == pytest.approx([0.12] * 12)
