"""Published optima of generator dispatch."""

import pandapower.networks
import pytest

from mosaik_ev import run

# Abido, IEEE Trans. Evolutionary Computation 10(3), 2006. P is in pu of 100 MW.
# max P; cost a, b, c in $/h; emission alpha, beta, gamma (each x 0.01), zeta, lambda in t/h.
ABIDO = [
    (0.5, 10, 200, 100, 4.091, -5.554, 6.490, 2e-4, 2.857),
    (0.6, 10, 150, 120, 2.543, -6.047, 5.638, 5e-4, 3.333),
    (1.0, 20, 180, 40, 4.258, -5.094, 4.586, 1e-6, 8.000),
    (1.2, 10, 100, 60, 5.326, -3.550, 3.380, 2e-3, 2.000),
    (1.0, 20, 180, 40, 4.258, -5.094, 4.586, 1e-6, 8.000),
    (0.6, 10, 150, 100, 6.131, -5.555, 5.151, 1e-5, 6.667),
]
BASE_KW = 1e5


def abido(make_scenario, objective):
    units = [
        {
            "must_run": True,
            "min_kw": 0.05 * BASE_KW,
            "max_kw": most * BASE_KW,
            "cost_per_hour": a,
            "cost_per_kwh": b / BASE_KW,
            "cost_per_kw2_hour": c / BASE_KW**2,
            "emission_kg_per_hour": 10 * alpha,
            "emission_kg_per_kwh": 10 * beta / BASE_KW,
            "emission_kg_per_kw2_hour": 10 * gamma / BASE_KW**2,
            "emission_exp_kg_per_hour": 1000 * zeta,
            "emission_exp_per_kw": rate / BASE_KW,
        }
        for most, a, b, c, alpha, beta, gamma, zeta, rate in ABIDO
    ]
    return run(
        make_scenario(
            time={"hours": 1},
            grid={"max_import_kw": 0, "max_export_kw": 0},
            load=[{"power_kw": 2.834 * BASE_KW}],
            generator=units,
            dispatch={"objective": objective},
        )
    )


def test_abidos_cheapest_dispatch_costs_600_1114(make_scenario):
    results = abido(make_scenario, "cost")
    assert results.summary["cost_total"] == pytest.approx(600.1114, abs=1e-4)
    assert results.summary["emissions_kg"] == pytest.approx(222.145, abs=2e-3)
    # Equal incremental cost: b + 2 c P of the first unit, at its published 0.1097 pu.
    price = results.marginal_prices.iloc[0, 1]
    assert price == pytest.approx((200 + 2 * 100 * 0.1097) / BASE_KW, rel=1e-4)


def test_abidos_cleanest_dispatch_emits_194_203_kg(make_scenario):
    summary = abido(make_scenario, "emissions").summary
    assert summary["emissions_kg"] == pytest.approx(194.203, abs=1e-3)
    assert summary["cost_total"] == pytest.approx(638.2734, abs=0.1)


@pytest.mark.slow
def test_case30_is_dispatched_within_half_a_percent_of_its_ac_optimum(make_scenario):
    net = pandapower.networks.case30()
    units = []
    for cost in net.poly_cost.itertuples():
        machine = net[cost.et].loc[cost.element]
        units.append(
            {
                cost.et: int(cost.element),
                "vm_pu": 1.0,
                "must_run": True,
                "min_kw": machine.min_p_mw * 1e3,
                "max_kw": machine.max_p_mw * 1e3,
                "cost_per_kwh": cost.cp1_eur_per_mw / 1e3,
                "cost_per_kw2_hour": cost.cp2_eur_per_mw2 / 1e6,
            }
        )
    grid = {"network": "case30", "max_loading_percent": 105}
    summary = run(make_scenario(time={"hours": 1}, grid=grid, generator=units)).summary
    assert summary["cost_total"] == pytest.approx(585.98, rel=5e-3)
    assert summary["failures"] == []
    assert not summary["solver_proven"]  # a meshed network is not convex
