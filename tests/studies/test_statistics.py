import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mosaik_ev.studies.fronts import membership, on_front
from mosaik_ev.studies.statistics import describe, draw_seed, mean_interval, share_interval


@pytest.mark.parametrize(("hits", "count"), [(0, 10), (3, 10), (10, 10), (17, 400)])
def test_a_probabilitys_interval_is_the_exact_binomial_one(hits, count):
    exact = stats.binomtest(hits, count).proportion_ci(0.9, method="exact")
    assert share_interval(hits, count, 0.9) == pytest.approx(tuple(exact))


def test_trials_without_a_result_widen_the_interval_to_cover_both_outcomes():
    low, high = share_interval(2, 20, 0.95, unknown=3)
    assert low == share_interval(2, 20, 0.95)[0]
    assert high == share_interval(5, 20, 0.95)[1]


def test_the_means_interval_follows_students_table():
    # The deviation is sqrt(2.5), and t is 2.776 at 4 degrees of freedom.
    half = 2.776 * np.sqrt(2.5 / 5)
    interval = mean_interval(np.arange(1.0, 6), 0.95)
    assert interval == pytest.approx((3 - half, 3 + half), abs=1e-3)


def test_missing_values_are_left_out_and_the_count_shows_it():
    found = describe(np.array([1.0, np.nan, 3.0]), 0.95, [0.05, 0.5, 0.975])
    assert (found["count"], found["min"], found["mean"], found["max"]) == (2, 1, 2, 3)
    assert (found["q05"], found["q50"], found["q97.5"]) == pytest.approx((1.1, 2, 2.95))
    assert np.isnan(describe(np.array([np.nan]), 0.95, [0.5])["mean"])


def test_neighbouring_seeds_share_no_draw():
    seeds = [draw_seed(seed, draw) for seed in range(5) for draw in range(200)]
    assert len(set(seeds)) == len(seeds)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(arrays(float, st.tuples(st.integers(1, 25), st.integers(2, 3)), elements=st.integers(0, 5)))
def test_the_front_is_what_comparing_every_pair_leaves(points):
    distinct = {tuple(point) for point in points}
    beaten = {b for a, b in itertools.permutations(distinct, 2) if all(np.less_equal(a, b))}
    assert sorted(map(tuple, points[on_front(points)])) == sorted(distinct - beaten)


def test_a_point_that_is_better_only_by_solver_noise_leaves_the_front():
    points = np.array([[1.0, 5.0], [1.0 + 1e-9, 3.0], [2.0, 1.0], [np.nan, 0.0]])
    assert on_front(points, 1e-6).tolist() == [False, True, True, False]


def test_fuzzy_membership_is_the_weighted_share_of_each_range():
    front = np.array([[0.0, 10.0], [2.0, 4.0], [10.0, 0.0]])
    assert membership(front) == pytest.approx(np.array([1, 0.8 + 0.6, 1]) / 3.4)
    assert membership(front, [0.9, 0.1]) == pytest.approx(np.array([0.9, 0.78, 0.1]) / 1.78)
    assert membership(front[:1]).tolist() == [1]
