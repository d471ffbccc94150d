import copy
import logging
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.grid.power_flow import OperatingPoints


@pytest.fixture
def real_grids():
    folder = Path(__file__).parents[3] / "shared" / "real" / "grids"
    if not folder.is_dir():
        pytest.skip("the published network files are not here")
    return folder


@pytest.fixture
def saved_load():
    """The network's own elements as operating points, one for each scale."""

    def points(network, scales=(1.0,)):
        own = network.own
        p_kw, q_kvar = (np.bincount(own.bus, w, network.bus_count) for w in (own.p_kw, own.q_kvar))
        return OperatingPoints(np.outer(scales, p_kw), np.outer(scales, q_kvar))

    return points


@pytest.fixture
def runpp():
    """Plain pandapower on a copy of a net, with extra loads {bus index: kW + j kvar}."""

    def run(net, extra=(), **options):
        net = copy.deepcopy(net)
        for bus, power in dict(extra).items():
            pp.create_load(net, bus, p_mw=power.real / 1000, q_mvar=power.imag / 1000)
        logging.disable(logging.WARNING)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp(net, numba=False, max_iteration=30, tolerance_mva=1e-9, **options)
        finally:
            logging.disable(logging.NOTSET)
        return net

    return run


@pytest.fixture
def assert_matches():
    """Compare one point of the flows with a solved net's result tables."""

    def check(flows, net, point=0):
        assert flows.converged[point]
        np.testing.assert_allclose(flows.vm_pu[point], net.res_bus.vm_pu, atol=1e-7, rtol=0)
        turn = flows.va_degree[point] - net.res_bus.va_degree.to_numpy()
        assert np.nanmax(np.abs((turn + 180) % 360 - 180)) < 1e-4
        tables = net.res_line, net.res_trafo, net.res_trafo3w
        loading = np.concatenate([table.loading_percent for table in tables])
        np.testing.assert_allclose(flows.loading_percent[point], loading, atol=1e-3, rtol=1e-6)
        for ours, column in ((flows.exchange_kw, "p_mw"), (flows.exchange_kvar, "q_mvar")):
            theirs = net.res_ext_grid[column].sum() + net.res_gen[column][net.gen.slack].sum()
            assert ours[point].sum() == pytest.approx(1000 * theirs, abs=1e-3 * net.sn_mva + 1e-3)

    return check


@pytest.fixture(scope="session")
def empty_net():
    """Copying one is ten times as quick as making one."""
    net = pp.create_empty_network()
    return lambda: copy.deepcopy(net)


@pytest.fixture
def two_buses(empty_net):
    """1 kV at bus 0, and 1 ohm of pure resistance to bus 1: at most 250 kW get through."""
    net = empty_net()
    pp.create_buses(net, 2, vn_kv=1.0, name=["source", "end"])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 1.0, 0.0, 0.0, 0.1, name="cable")
    return net
