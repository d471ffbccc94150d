import itertools

import numpy as np
import pytest
from scipy import optimize

from mosaik_ev import world
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.generators import Generators
from mosaik_ev.scenario.loading import load_scenario, vary
from mosaik_ev.studies.pareto import pareto
from mosaik_ev.studies.schedule_batch import ScheduleBatch, can_batch
from mosaik_ev.studies.schedule_genome import gene_counts
from mosaik_ev.studies.schedule_search import simulate_genome


@pytest.fixture(scope="module")
def abido():
    return load_scenario("cost_emission")


@pytest.fixture(scope="module")
def exact(abido):
    return pareto(abido, points=5)


@pytest.fixture
def one_car(make_scenario):
    """15 kWh in two hours. With x kWh in the cheap one, the cost is 4.5 - 0.2 x and the peak x."""
    return make_scenario(time={"hours": 2}, grid={"import_price": [0.3, 0.1]}, sessions=[{}])


def assert_none_dominated(study):
    points = study["front"][study.summary["figures"]].to_numpy()
    assert not any((a <= b).all() for a, b in itertools.permutations(points, 2))


def least_cost(scenario, most_kg):
    """The same problem for scipy, in units of 100 MW."""
    units = scenario.units.of(Generators)

    def total(curve, power):
        return getattr(units, curve)(1e5 * power).sum()

    return optimize.minimize(
        lambda p: total("running_cost_per_hour", p),
        np.full(6, 2.834 / 6),
        bounds=[(unit.min_kw / 1e5, unit.max_kw / 1e5) for unit in units],
        constraints=[
            {"type": "eq", "fun": lambda p: p.sum() - 2.834},
            {"type": "ineq", "fun": lambda p: most_kg - total("emitted_kg_per_hour", p)},
        ],
        tol=1e-10,
    ).fun


def test_the_front_ends_at_abidos_best_cost_and_best_emission(exact):
    front = exact["front"]
    assert len(front) == 5 + 1  # with the compromise
    assert front["cost_total"].iloc[0] == pytest.approx(600.1114, abs=2e-4)
    assert front["emissions_kg"].iloc[-1] == pytest.approx(194.203, abs=1e-3)
    assert front["emissions_kg"].iloc[0] == pytest.approx(222.145, rel=1e-4)
    assert front["cost_total"].iloc[-1] == pytest.approx(638.2734, rel=1e-3)
    assert_none_dominated(exact)


def test_the_inner_points_are_those_of_a_second_solver(abido, exact):
    for point in exact["front"].iloc[1:-1].itertuples():
        assert point.cost_total == pytest.approx(least_cost(abido, point.emissions_kg), rel=1e-5)


def test_the_compromise_is_the_true_one_however_few_the_points(abido, exact):
    cost, kg = np.ptp(exact["front"][["cost_total", "emissions_kg"]].to_numpy(), axis=0)
    best = optimize.minimize_scalar(
        lambda most_kg: least_cost(abido, most_kg) / cost + most_kg / kg, bounds=(195, 222)
    )
    for study in (exact, pareto(abido, points=2)):
        assert study.summary["compromise"]["emissions_kg"] == pytest.approx(best.x, abs=0.05)


def test_the_compromise_is_kept_as_a_scenario_that_gives_it_again(exact, tmp_path):
    exact.write(tmp_path / "out", report=False)
    chosen = exact["front"].query("chosen").iloc[0]
    for results in (exact.runs["compromise"], world.run(tmp_path / "out" / "scenario")):
        assert results.summary["cost_total"] == pytest.approx(chosen["cost_total"])
        assert results.summary["emissions_kg"] == pytest.approx(chosen["emissions_kg"])


@pytest.mark.slow
def test_nsga2_comes_close_to_the_exact_front_and_never_beats_it(abido):
    study = pareto(abido, method="nsga2", population=10, generations=20)
    assert_none_dominated(study)
    assert len(study["front"]) > 5
    assert (study["front"]["verdict"] == "pass").all()
    for point in study["front"].iloc[::4].itertuples():
        best = least_cost(abido, point.emissions_kg)
        assert best - 1e-4 <= point.cost_total <= 1.03 * best


@pytest.mark.parametrize(
    "method", [{"points": 3}, {"method": "nsga2", "population": 8, "generations": 12}]
)
def test_both_methods_find_a_hand_derived_front_of_cost_and_peak(one_car, method):
    front = pareto(one_car, objectives=["cost", "peak"], **method)["front"]
    peak_kw = front["peak_import_kw"].to_numpy()
    assert front["cost_total"].to_numpy() == pytest.approx(4.5 - 0.2 * peak_kw, abs=1e-4)
    assert (peak_kw.min(), peak_kw.max()) == pytest.approx((7.5, 10), abs=0.2)


@pytest.mark.parametrize("charger", ["continuous", "on_off"])
def test_any_genome_is_a_schedule_that_the_devices_follow_and_that_serves_everyone(
    make_scenario, charger
):
    scenario = make_scenario(
        grid={"max_import_kw": 30, "max_export_kw": 200},
        load=[{"power_kw": [20, 60, 90, 10]}],
        sessions=[{"max_discharge_kw": 10}, {"arrival": 0.5, "departure": 3.25}],
        fleet={"charger": charger},
        storage=[{"capacity_kwh": 40, "max_charge_kw": 15}],
        generator=[{"min_kw": 10, "max_kw": 60, "min_up_hours": 2}, {"max_kw": 70}],
    )
    for genome in np.random.default_rng(0).random((6, sum(gene_counts(scenario)))):
        results = simulate_genome(scenario, genome)
        assert results.summary["failures"] == []
        assert results.devices.soc.dropna().iloc[-1] >= 0.5 - 1e-9


@pytest.mark.parametrize("charger", ["continuous", "on_off"])
def test_a_batch_of_schedules_has_the_figures_of_their_runs_in_mosaik(make_scenario, charger):
    unit = {"cost_per_kwh": 0.3, "emission_kg_per_kwh": 0.7, "hot_start_cost": 1}
    prices = {"import_price": [0.3, 0.1, 0.2, 0.4], "export_price": 0.05, "demand_charge_per_kw": 1}
    scenario = make_scenario(
        grid=prices | {"max_import_kw": 12, "emission_kg_per_kwh": 0.4},
        load=[{"power_kw": [20, 60, 70, 10]}],
        sessions=[{"max_discharge_kw": 10}, {"arrival": 0.5, "departure": 3.25}],
        fleet={"charger": charger, "wear_cost_per_kwh": 0.1, "wear_cost_per_change_kw2": 0.01},
        storage=[{"capacity_kwh": 40, "max_charge_kw": 15, "cost_per_kwh": 0.02}],
        renewable=[{"power_kw": [0, 9, 4, 0]}],
        generator=[unit | {"min_kw": 10, "max_kw": 30, "min_up_hours": 2}, unit | {"max_kw": 35}],
    )
    genomes = np.random.default_rng(1).random((5, sum(gene_counts(scenario))))
    figures = ScheduleBatch(scenario).figures(genomes)
    assert can_batch(scenario)
    assert 0 < (figures["violation"] > 0).sum() < len(genomes)
    for row, genome in enumerate(genomes):
        summary = simulate_genome(scenario, genome).summary
        assert (figures["violation"][row] > 0) == (summary["failures"] == ["exchange"])
        for name in figures.keys() - {"violation", "end_energy_short"}:
            assert figures[name][row] == pytest.approx(summary[name], abs=1e-6), name


def test_nsga2_keeps_a_stations_limit_which_no_batch_holds(make_scenario):
    scenario = make_scenario(
        time={"hours": 2},
        grid={"import_price": [0.1, 0.3]},
        station=[{"name": "yard", "max_kw": 9}],
        sessions=[{"station": "yard"}],
    )
    assert not can_batch(scenario)
    study = pareto(
        scenario, objectives=["cost", "peak"], method="nsga2", population=6, generations=4
    )
    assert (study["front"]["verdict"] == "pass").all()
    assert study["front"]["peak_import_kw"].between(7.5 - 1e-6, 9 + 1e-6).all()


@pytest.mark.parametrize(("weights", "peak_kw"), [([2, 1], 10), ([1, 2], 7.5)])
def test_weights_move_the_compromise(one_car, weights, peak_kw):
    study = pareto(one_car, objectives=["cost", "peak"], points=2, weights=weights)
    assert study.summary["compromise"]["peak_import_kw"] == pytest.approx(peak_kw, abs=1e-3)


def test_three_objectives_give_every_corner_and_no_dominated_point(make_scenario):
    grid = {"import_price": [0.3, 0.1, 0.2], "emission_kg_per_kwh": [0.1, 0.6, 0.4]}
    scenario = make_scenario(time={"hours": 3}, grid=grid, sessions=[{}])
    study = pareto(scenario, objectives=["cost", "emissions", "peak"], points=3)
    least = study["front"][study.summary["figures"]].min()
    assert least.tolist() == pytest.approx([1 + 1, 1 + 2, 5], abs=1e-3)
    assert len(study["front"]) > 3
    assert_none_dominated(study)


def test_an_earlier_stage_is_not_traded_away(one_car):
    scenario = vary(one_car, {"grid.emission_kg_per_kwh": [0.1, 0.5]})
    study = pareto(scenario, objectives=["cost", "emissions"], first=["peak"], points=3)
    assert study["front"]["cost_total"].to_numpy() == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"objectives": ["cost"]}, "at least 2"),
        ({"objectives": ["cost", "cost"]}, "twice"),
        ({"objectives": ["cost", "peak"], "weights": [1]}, "as many weights"),
        ({"objectives": ["cost", "peak"], "generations": 5}, "no effect"),
    ],
)
def test_bad_settings_are_refused(one_car, table, message):
    with pytest.raises(InputError, match=message):
        pareto(one_car, **table)
