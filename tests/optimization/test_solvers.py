"""What the general path assumes of Pyomo, HiGHS and Clarabel: signs, statuses and constants."""

from itertools import product

import numpy as np
import pyomo.kernel as pmo
import pytest

from mosaik_ev.control.following import planned_kwh
from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization.model.build import build
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.solvers.branching import bound_by_branching
from mosaik_ev.optimization.solvers.conic import solve_conic
from mosaik_ev.optimization.solvers.curves import Curves
from mosaik_ev.optimization.solvers.highs import Basis, Highs
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Refinement

NO_CURVES = Curves(*np.zeros((3, 0), dtype=np.int64), *np.zeros((4, 0)))
COST = Linear(np.arange(3), np.array([1.0, 2.0, 5.0]), constant=100)


def program_of(relations, domain=pmo.RealSet, upper=10):
    x, model = [pmo.variable(domain, lb=0, ub=upper) for _ in range(3)], pmo.block()
    model.variables = pmo.variable_dict(x=pmo.variable_tuple(x))
    rows = pmo.constraint_tuple(map(pmo.constraint, relations(*x)))
    model.constraints = pmo.constraint_dict(rows=rows)
    return Program(model)


def by_highs(program):
    return Highs(program).solve(COST, seconds=60)


def by_clarabel(program):
    return solve_conic(program, NO_CURVES, np.zeros(0, dtype=bool), COST, seconds=60)


@pytest.mark.parametrize("solve", [by_highs, by_clarabel])
def test_a_dual_is_the_rise_per_unit_that_the_bound_is_raised(solve):
    # One more in total comes from y at 2. One more of x replaces y, and one more of z does too.
    found = solve(program_of(lambda x, y, z: [x + y + z + 1 == 10, 2 * x <= 8, z >= 1]))
    assert found.point == pytest.approx([4, 4, 1], abs=1e-7)
    assert found.bound == pytest.approx(117)
    assert found.duals == pytest.approx([2, (1 - 2) / 2, 5 - 2], abs=1e-7)


def test_only_highs_calls_a_program_infeasible():
    program = program_of(lambda x, y, z: [x + y + z >= 31])
    assert by_highs(program).status == "infeasible"
    assert by_clarabel(program) is None


def test_highs_follows_changed_bounds_and_added_rows():
    program = program_of(lambda x, y, z: [x + y + z == 9])
    highs = Highs(program)
    assert highs.solve(COST, 60).bound == pytest.approx(109)
    program.upper[0] = 4
    row = program.add_limit(Linear(np.array([1]), np.ones(1)), 3)
    assert highs.solve(COST, 60).bound == pytest.approx(100 + 4 + 6 + 10)
    program.retire(np.array([row]))
    assert highs.solve(COST, 60).bound == pytest.approx(100 + 4 + 10)


def test_an_integer_bound_includes_the_constant():
    program = program_of(lambda x, y, z: [x + y + z >= 1.5], pmo.IntegerSet, upper=1)
    highs = Highs(program)
    assert highs.solve(COST, 60).bound == pytest.approx(102)
    whole = highs.solve_integer(COST, 60, gap=1e-9, start=np.ones(3))
    assert (whole.status, whole.bound) == ("optimal", pytest.approx(103))
    assert whole.point == pytest.approx([1, 1, 0])


def test_highs_follows_a_bound_and_a_cost_there_and_back():
    program = program_of(lambda x, y, z: [x + y + z == 9])
    highs, other = Highs(program), Linear(np.arange(3), np.array([6.0, 2.0, 5.0]))
    for upper, cost, least in ((10, COST, 109), (4, COST, 114), (10, other, 18), (10, COST, 109)):
        program.upper[0] = upper
        assert highs.solve(cost, 60).bound == pytest.approx(least)


def test_branching_proves_the_enumerated_optimum_and_no_more():
    rng, choices = np.random.default_rng(0), np.array(list(product((0, 1), repeat=3)))
    for sizes in rng.uniform(1, 3, (20, 2, 3)):
        program = program_of(lambda x, y, z: [x + y + z <= 3], pmo.IntegerSet, upper=1)
        program.add_rows(np.tile(np.arange(3), (2, 1)), sizes, 2.5, np.inf)
        least = min(COST.at(choice) for choice in choices if (sizes @ choice >= 2.5).all())
        refinement = Refinement(program, NO_CURVES, [], None, 60, False, lambda _: True)
        refinement.objective = COST
        assert least - 0.01 <= bound_by_branching(refinement, least - 0.01) <= least + 1e-9
        assert bound_by_branching(refinement, least + 0.01) == -np.inf
        assert (program.lower.tolist(), program.upper.tolist()) == ([0] * 3, [1] * 3)


def test_the_marginal_price_is_the_tariff_also_while_every_device_is_at_a_limit(make_scenario):
    prices = [0.3, 0.1, 0.2, 0.4]
    scenario = make_scenario(
        time={"start": "2025-06-02 00:00", "timezone": "UTC", "step_minutes": 60, "hours": 4},
        grid={"import_price": prices, "export_price": prices},
        storage=[{"capacity_kwh": 100, "max_charge_kw": 10}],
    )
    model = build(Problem.of(scenario)).model
    program = Program(model.pyomo)
    highs = Highs(program)
    # With a basis, as after an earlier solve, there is no presolve to remove redundant bounds.
    highs.start_from(Basis(*np.zeros((2, 0), dtype=np.int64)))
    duals = highs.solve(model.terms["cost"], 60).duals
    for name in ("balance", "bus_kw_sum"):
        assert duals[program.rows[name]] == pytest.approx(prices)


def test_a_row_that_highs_refuses_is_an_error():
    with pytest.raises(SolverError, match="wrong unit"):
        by_highs(program_of(lambda x, y, z: [1e16 * x + y + z >= 1]))


def test_a_product_of_variables_is_not_dropped_from_its_row():
    with pytest.raises(TypeError, match="not linear"):
        program_of(lambda x, y, z: [x * y + z >= 1])


@pytest.mark.slow
def test_a_plan_after_thousands_of_pivots_overfills_no_battery(make_scenario):
    # Here, HiGHS 1.16 ends a warm solve with rows that are 0.016 off, and calls it optimal.
    periods = [("17:00", "21:00", 0.42), ("22:00", "01:00", 0.2), ("01:00", "05:00", 0.14)]
    periods = [dict(zip(("start", "end", "value"), each, strict=True)) for each in periods]
    start = {"start": "2025-06-02 12:00", "timezone": "Europe/Berlin"}
    grid = {"network": "case33bw", "vm_min_pu": 0.97, "load_standard": "h0", "load_scale": 0.6}
    made = plan(
        make_scenario(
            time=start | {"step_minutes": 15, "hours": 24, "cyclic": True},
            grid=grid | {"import_price": {"default": 0.28, "periods": periods}},
            fleet={"generate": {"vehicles": 1000}},
            storage=[{"bus": 17, "capacity_kwh": 500, "max_charge_kw": 200}],
        )
    )
    full_kwh = made.fleet.sessions.max_kwh[made.fleet.slots.session]
    assert (planned_kwh(made) - full_kwh).max() < 1e-4
