"""What is unknown is null, never 0."""

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev import InputError, compare, monte_carlo, pareto, run

LOAD = [{"power_kw": 10}]
CHEAP = {"max_kw": 4, "cost_per_kwh": 0.1}
KEYS = ("emissions_kg", "emissions_grid_kg", "emissions_units_kg")


@pytest.mark.parametrize(
    ("grid", "unit", "expected_kg"),
    [
        ({}, CHEAP | {"emission_kg_per_kwh": 0.5}, [None, None, 8]),
        ({"emission_kg_per_kwh": 0.25}, CHEAP, [None, 6, None]),
        ({"emission_kg_per_kwh": 0.25}, CHEAP | {"emission_kg_per_kwh": 0}, [6, 6, 0]),
        # A source that is not used emits nothing, whatever its factor.
        ({"emission_kg_per_kwh": 0.25}, {"max_kw": 4, "cost_per_hour": 9}, [10, 10, 0]),
        ({"emission_kg_per_kwh": 0.25}, {"max_kw": 4, "cost_per_kwh": 9}, [10, 10, 0]),
        ({}, CHEAP | {"max_kw": 10, "emission_kg_per_kwh": 0.5}, [20, 0, 20]),
    ],
)
def test_emissions_are_known_only_if_every_source_that_ran_has_a_factor(
    make_scenario, grid, unit, expected_kg
):
    results = run(make_scenario(grid=grid | {"import_price": 0.3}, load=LOAD, generator=[unit]))
    assert [results.summary[key] for key in KEYS] == pytest.approx(expected_kg)
    assert results.steps.emissions_kg.isna().all() == (expected_kg[0] is None)


@pytest.mark.parametrize(
    "dispatch",
    [
        {"objective": "emissions"},
        {"objective": ["peak", {"cost": 1, "emissions": 0.1}]},
        {"caps": {"emissions": 5}},
    ],
)
def test_weighing_emissions_names_every_missing_factor(make_scenario, dispatch):
    with pytest.raises(InputError) as error:
        make_scenario(load=LOAD, generator=[CHEAP | {"name": "diesel"}], dispatch=dispatch)
    assert "grid.emission_kg_per_kwh" in str(error.value) and "diesel" in str(error.value)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected_kg"), [("chp", None), ("pv", 0)])
def test_an_asymmetric_generator_of_the_network_may_emit_unless_it_is_clean(
    make_scenario, name, expected_kg
):
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source, s_sc_max_mva=10, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_line(net, source, end, 0.1, "NAYY 4x150 SE")
    pp.create_asymmetric_sgen(net, end, p_a_mw=0.002, p_b_mw=0.001, name=name)
    scenario = make_scenario(grid={"network": net, "feed_in_scale": 1})
    summary = run(scenario, "uncontrolled", recheck=False).summary
    assert summary["power_flow"] == "unbalanced"
    assert summary["emissions_units_kg"] == expected_kg


def test_a_site_that_cannot_import_needs_no_factor_for_the_grid(make_scenario):
    units = [CHEAP | {"max_kw": 10, "emission_kg_per_kwh": kg} for kg in (0.9, 0.5)]
    tables = {"grid": {"max_import_kw": 0}, "dispatch": {"objective": "emissions"}}
    summary = run(make_scenario(load=LOAD, generator=units, **tables)).summary
    assert summary["emissions_kg"] == pytest.approx(20)


@pytest.mark.parametrize("method", ["epsilon", "nsga2"])
def test_a_front_of_emissions_needs_the_factors(make_scenario, method):
    with pytest.raises(InputError, match="emission_kg_per_kwh"):
        pareto(make_scenario(sessions=[{}]), objectives=["cost", "emissions"], method=method)


def test_a_study_leaves_unknown_figures_empty(make_scenario, tmp_path):
    study = compare(make_scenario(sessions=[{}]), strategies=["even", "uncontrolled"])
    stored = type(study).load(study.write(tmp_path / "study"))
    assert stored["runs"][["emissions_kg", "losses_kwh"]].isna().all(axis=None)


@pytest.mark.slow
def test_losses_are_unknown_if_a_step_has_no_power_flow(make_scenario):
    grid = {"network": "case33bw", "load_scale": [1, 1, 30, 1]}
    summary = run(make_scenario(grid=grid), "uncontrolled").summary
    assert (summary["not_converged_steps"], summary["losses_kwh"]) == (1, None)


def test_a_renewables_rating_is_the_one_given_and_else_unknown(make_scenario):
    plants = [{"rated_kw": 100, "profile": [0, 0.2, 0.4, 0]}, {"power_kw": [0, 5, 9, 0]}]
    units = run(make_scenario(renewable=plants), "uncontrolled").units
    np.testing.assert_array_equal(units.rated_kw, [100, np.nan])


@pytest.mark.slow
def test_a_mean_of_emissions_is_unknown_if_any_draws_are(make_scenario):
    # The generator, which has no factor, runs only when the car is at home in the dear hour.
    scenario = make_scenario(
        time={"start": "2025-01-06 12:00", "hours": 24},
        grid={"import_price": [0.1] * 7 + [9] + [0.1] * 16, "emission_kg_per_kwh": 0.4},
        fleet={"generate": {"vehicles": 1}},
        generator=[{"max_kw": 20, "cost_per_kwh": 0.2, "cost_per_hour": 0.01}],
    )
    study = monte_carlo(scenario, draws=8, strategies=["uncontrolled"], figures=["emissions_kg"])
    assert 0 < study["runs"].emissions_kg.count() < 8
    assert study["statistics"]["mean"].isna().all()
