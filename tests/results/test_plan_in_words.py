"""What is said of a plan claims no more than the solver has shown."""

import pytest

from mosaik_ev import load_scenario, run
from mosaik_ev.results.headline import key_figures, plan_in_words
from mosaik_ev.studies.cases import row_of

SHORT = ["Given up: 1.000 kWh of drivers' energy."]


@pytest.mark.parametrize(
    ("status", "gap", "proven", "given_up", "words"),
    [
        ("optimal", 0.0, True, [], "optimal, gap 0.000%"),
        ("optimal", 1e-4, False, [], "locally optimal, estimated gap 0.010%"),
        ("local", None, False, [], "locally optimal"),
        ("iteration_limit", 4e-4, True, [], "within 0.040% of the optimum"),
        ("iteration_limit", 4e-4, True, SHORT, "the best that the search found, gap 0.040%"),
        (
            "iteration_limit",
            0.1,
            False,
            [],
            "the best that the search found, estimated gap 10.000%",
        ),
        ("time_limit", None, False, [], "the best found within the time limit"),
        ("windowed", None, False, [], "3 plans in sequence, so the overall gap is unknown"),
    ],
)
def test_only_a_proven_gap_is_stated_as_a_bound(status, gap, proven, given_up, words):
    summary = {"solver_status": status, "solver_gap": gap, "solver_proven": proven}
    assert plan_in_words(summary | {"given_up": given_up, "solves": 3}) == words


@pytest.mark.slow
@pytest.mark.parametrize("asked", [None, 1e-5])
def test_a_small_proven_gap_is_a_warning_only_if_less_was_asked_for(asked):
    summary = run(load_scenario("depot", {"dispatch.gap": asked} if asked else {})).summary
    assert summary["solver_status"] == "iteration_limit"
    assert summary["solver_proven"] and summary["solver_gap"] < 1e-3
    assert any("may miss the optimum" in text for text in summary["warnings"]) == bool(asked)
    assert row_of(summary)["cut_short"] == bool(asked)  # which a study counts


@pytest.mark.parametrize(
    ("strategy", "label"), [("uncontrolled", "Generators' plan"), ("optimal", "Plan")]
)
def test_under_a_rule_only_the_generators_plan_is_called_optimal(make_scenario, strategy, label):
    scenario = make_scenario(sessions=[{}], generator=[{"max_kw": 5, "cost_per_kwh": 0.1}])
    rows = dict(key_figures(run(scenario, strategy).summary))
    assert [key for key, text in rows.items() if text.startswith("optimal")] == [label]
