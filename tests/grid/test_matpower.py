import numpy as np
import pytest
from scipy.io import savemat

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.matlab import read_case
from mosaik_ev.grid.power_flow import PowerFlow

CASE = """function grid = small
%{
grid.baseMVA = 1;
%}
grid.version = '2';
grid.baseMVA = 100;
grid.bus = [  % it's in MW
    1  3  0   0  0 0 1 1 0 20  1 1.1 0.9;
    2  1  30  10 0 5 1 1 0 110 1 1.1 0.9
    5, 1, 40/2, 5, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9;
    7  1  10  2  0 0 1 1 0 20  1 1.1 0.9;
];
grid.gen = [1 0 0 Inf -Inf 1.02 100 1 100 0];
grid.branch = [
    1 2 0.01 0.10 0.04 100 0 0 0.95 3 1 -360 360;
    2 5 0.02 0.08 0.02 100 0 0 0    0 1 -360 360;
    5 7 0.01 0.15 0.01 50  0 0 0    0 1 ...
        -360 360;
    2 7 0.01 0.20 0.03 50  0 0 1.04 0 1 -360 360;
    1 5 0.01 0.10 0.05 50  0 0 0    0 0 -360 360;
];
grid.bus_name = {'a; b'; '50% c'; 'd'; 'e'};
"""


def load(tmp_path, text):
    (tmp_path / "small.m").write_text(text)
    return load_network("small.m", tmp_path)


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_the_voltages_solve_matpowers_own_branch_equations(tmp_path, suffix, saved_load):
    case = read_case(CASE, "small.m")
    savemat(tmp_path / "small.mat", {"mpc": case})
    network = load(tmp_path, CASE) if suffix == ".m" else load_network("small.mat", tmp_path)
    flows = PowerFlow(network).solve(saved_load(network))
    voltage = flows.vm_pu[0] * np.exp(1j * np.radians(flows.va_degree[0]))
    current = np.array([0, 0.05j, 0, 0]) * voltage
    for start, end, r, x, b, _, _, _, ratio, angle, status, _, _ in case["branch"]:
        f, t = (network.find_bus(str(int(number))) for number in (start, end))
        tap = (ratio or 1) * np.exp(1j * np.radians(angle))
        inner = voltage[f] / tap
        series = (inner - voltage[t]) / (r + 1j * x)
        current[f] += status * (series + 0.5j * b * inner) / np.conj(tap)
        current[t] += status * (-series + 0.5j * b * voltage[t])
    drawn = -100 * voltage * np.conj(current)
    np.testing.assert_allclose(drawn[1:], [30 + 10j, 20 + 5j, 10 + 2j], atol=1e-6)
    assert (network.bus_index.tolist(), network.branch_count) == ([0, 1, 4, 6], 5)


def test_trailing_statements_convert_the_units(tmp_path):
    statements = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, ...
    QD] = idx_bus;
Vbase = grid.bus(1, BASE_KV) * 1e3; Sbase = grid.baseMVA * 1e6;
grid.branch(:, [BR_R BR_X]) = grid.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
grid.bus(:, [PD, QD]) = grid.bus(:, [3, 4]) ./ 1e3;
pf = 0.8;
grid.bus(:, QD) = grid.bus(:, PD) * sin(acos(pf));
"""
    network = load(tmp_path, CASE + statements)
    assert network.own.p_kw == pytest.approx([30, 20, 10])
    assert network.own.q_kvar == pytest.approx([18, 12, 6])
    assert network.net.line.r_ohm_per_km[0] == pytest.approx(0.02 / 4 * 121)


@pytest.mark.parametrize(
    "statement", ["grid = scale_load(2, grid);", "if true", "grid.bus(2:3, PD) = 0;", "x = [1 2"]
)
def test_a_statement_that_is_not_understood_is_refused_with_its_line(tmp_path, statement):
    with pytest.raises(
        InputError, match=rf"small.m, line {CASE.count(chr(10)) + 1}: cannot follow"
    ):
        load(tmp_path, CASE + statement)


def test_a_short_row_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 7: .*row 4 has 12 values"):
        load(tmp_path, CASE.replace("7  1  10  2", "7  1  10"))
