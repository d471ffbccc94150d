"""`reinforce` against every combination of measures, each solved by pandapower."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from mosaik_ev import reinforce, run

CABLES = {"NAYY 4x120 SE": 70_000, "NAYY 4x150 SE": 80_000}
TRANSFORMER, TRANSFORMER_COST, TAP_COST = "0.4 MVA 20/0.4 kV", 9000, 1500
LOW_PU, HIGH_PU = 0.94, 1.04


def random_network(seed):
    """Four cables behind a transformer. With an odd seed, the fourth closes a ring."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    count = 4 if seed % 2 else 5
    pp.create_buses(net, count, 0.4)
    ends = [(int(rng.integers(max(bus - 2, 0), bus)), bus) for bus in range(1, count)]
    for start, end in [*ends, (0, 3)][:4]:
        pp.create_line(net, start, end, rng.uniform(0.03, 0.25), "NAYY 4x50 SE")
    for bus in range(1, count):
        power_mw = rng.uniform(0.02, 0.26 / (count - 1) + 0.02)
        pp.create_load(net, bus, power_mw, power_mw * rng.uniform(0, 0.3))
    source = pp.create_bus(net, 20)
    pp.create_transformer(net, source, 0, "0.25 MVA 20/0.4 kV")
    pp.create_ext_grid(net, source)
    return net


def passes(net):
    for scale in (1.0, 0.1):
        net.load.scaling = scale
        try:
            pp.runpp(net, numba=False)
        except pp.LoadflowNotConverged:
            return False
        loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
        in_band = net.res_bus.vm_pu.between(LOW_PU - 1e-4, HIGH_PU + 1e-4).all()
        if loading > 100.1 or not in_band:
            return False
    return True


def may_pass(net, cables, transformer, tap):
    """A plain nodal power flow with wide margins, which spares pandapower the hopeless cases."""
    size = len(net.bus)
    branches = []
    for row, (name, replaces) in zip(net.line.itertuples(), cables, strict=True):
        for own in ([] if replaces else [row.std_type]) + ([name] if name else []):
            data = net.std_types["line"][own]
            ohm = complex(data["r_ohm_per_km"], data["x_ohm_per_km"]) * row.length_km
            branches.append((row.from_bus, row.to_bus, ohm / 0.16, data["max_i_ka"] * 0.4 * 3**0.5))
    for mva in {"": [0.25], "beside": [0.25, 0.4], "instead": [0.4]}[transformer]:
        branches.append((size - 1, 0, (0.0143 + 0.0583j) / mva, mva))
    admittance = np.zeros((size, size), dtype=complex)
    for a, b, z, _ in branches:
        admittance[[a, b, a, b], [a, b, b, a]] += np.array([1, 1, -1, -1]) / z
    power = np.r_[0, net.load.p_mw.to_numpy() + 1j * net.load.q_mvar.to_numpy()]
    impedance, source = np.linalg.inv(admittance[:-1, :-1]), 1 / (1 + 0.025 * tap)
    voltage = np.full(size, source, dtype=complex)
    for _ in range(8):
        voltage[:-1] = source - impedance @ np.conj(power / voltage[:-1])
    loading = max(abs((voltage[a] - voltage[b]) / z) / rating for a, b, z, rating in branches)
    return loading < 1.02 and abs(voltage).min() > LOW_PU - 0.002 and source < HIGH_PU + 0.01


def with_measures(net, cables, transformer, tap):
    net = copy.deepcopy(net)
    for row, (name, replaces) in zip(list(net.line.itertuples()), cables, strict=True):
        if name:
            pp.create_line(net, row.from_bus, row.to_bus, row.length_km, name)
            net.line.loc[row.Index, "in_service"] = not replaces
    if transformer:
        pp.create_transformer(net, net.trafo.hv_bus[0], 0, TRANSFORMER)
        net.trafo.loc[0, "in_service"] = transformer == "beside"
    net.trafo.tap_pos = tap
    return net


def least_cost(net):
    per_line = [("", False), *product(CABLES, (False, True))]
    lengths_km = net.line.length_km.tolist()

    def cost(plan):
        cables, transformer, tap = plan
        laid = sum(
            CABLES.get(name, 0) * km for (name, _), km in zip(cables, lengths_km, strict=True)
        )
        return laid + TRANSFORMER_COST * bool(transformer) + TAP_COST * bool(tap)

    plans = product(product(per_line, repeat=4), ("", "beside", "instead"), range(-2, 3))
    for plan in sorted(plans, key=cost):
        if may_pass(net, *plan) and passes(with_measures(net, *plan)):
            return cost(plan)
    return None


def seeds(count, *slow):
    marks = {True: pytest.mark.slow, False: pytest.mark.exhaustive}
    return [pytest.param(seed, marks=marks[seed in slow]) for seed in range(count)]


@pytest.mark.parametrize("seed", seeds(30, 6, 7, 8, 9))
def test_the_cost_is_within_a_tenth_of_the_least_of_all_combinations(seed):
    net = random_network(seed)
    grid = {"network": net, "vm_min_pu": LOW_PU, "vm_max_pu": HIGH_PU, "load_scale": [1.0, 0.1]}
    study = reinforce(
        {
            "time": {"start": "2025-01-06", "timezone": "UTC", "step_minutes": 60, "hours": 2},
            "grid": grid,
            "dispatch": {"strategy": "uncontrolled"},
        },
        line=[{"std_type": name, "cost_per_km": cost} for name, cost in CABLES.items()],
        transformer=[{"std_type": TRANSFORMER, "cost": TRANSFORMER_COST}],
        tap_cost=TAP_COST,
        max_parallel=1,
    )
    found, least = study["reinforcement"].iloc[0], least_cost(net)
    assert found["verdict"] == ("fail" if least is None else "pass")
    if least is not None:
        assert least - 1e-6 <= found["cost"] <= 1.1 * least
        assert passes(pp.from_json_string(study.files["networks/uncontrolled.json"].decode()))


@pytest.mark.parametrize("seed", seeds(10, 0))
def test_with_a_planned_strategy_it_is_within_a_tenth_too(seed):
    """Each combination of parallel cables is planned anew, and must serve all drivers."""
    rng, net = np.random.default_rng([seed, 1]), random_network(seed)
    pp.change_std_type(net, 0, "0.63 MVA 20/0.4 kV", "trafo")
    sessions = {"vehicle": range(24), "bus": rng.choice(net.load.bus, 24), "energy_kwh": 22}
    sessions |= {"arrival": "2025-01-06 00:00", "departure": "2025-01-06 04:00"}

    def scenario(network):
        return {
            "time": {"start": "2025-01-06", "timezone": "UTC", "step_minutes": 60, "hours": 4},
            "grid": {"network": network, "import_price": [3, 1, 2, 4], "load_scale": 0.15},
            "fleet": [{"sessions": pd.DataFrame(sessions), "max_charge_kw": 11}],
            "dispatch": {"strategy": "optimal"},
        }

    name, cost_per_km = "NAYY 4x150 SE", 80_000
    line = [{"std_type": name, "cost_per_km": cost_per_km}]
    study = reinforce(scenario(net), line=line, measures=["cable"], max_parallel=1)
    found = study["reinforcement"].iloc[0]
    assert found["verdict"] == "pass"
    for laid in product((False, True), repeat=4):
        if 1.1 * cost_per_km * (net.line.length_km @ laid) < found["cost"]:
            cables = [(name * is_laid, False) for is_laid in laid]
            assert not run(scenario(with_measures(net, cables, "", 0)), recheck=False).passed
