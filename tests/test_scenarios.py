"""The scenario tools, against the normal distribution, hand calculation and a transport problem."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from evplat import (
    InputError,
    Scenarios,
    days_from_history,
    five_point_normal,
    reduce_scenarios,
    roulette_wheel,
)


@pytest.mark.parametrize(
    ("values", "probability", "message"),
    [
        ([1, 2, 3], [0.5, 0.3, 0.1], "3 scenarios sum to 0.9, not to one"),
        ([1, 2, 3], [0.6, -0.1, 0.5], "scenario 2 has the probability -0.1"),
        ([1, 2], [0.5, np.nan], "scenario 2 has the probability nan"),
        ([1, 2, 3], [0.5, 0.5], "one for each scenario"),
        ([[1, 2], [3, np.inf]], None, "scenario 2 holds inf"),
        ([], None, "no scenarios"),
    ],
)
def test_bad_scenarios_are_explained(values, probability, message):
    with pytest.raises(InputError, match=message):
        Scenarios(values, probability)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: five_point_normal([1.0], -0.1), "sigma is -0.1"),
        (lambda: roulette_wheel(Scenarios([1]), 0, np.random.default_rng(0)), "count is 0"),
        (lambda: days_from_history(np.zeros((0, 24))), "no days"),
        (lambda: days_from_history([1, 2], 0), "days is 0"),
        (lambda: reduce_scenarios(Scenarios([1, 2]), 0), "count is 0"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_scenarios_keep_a_read_only_copy():
    values = np.array([[1.0, 2.0], [5.0, 10.0]])
    scenarios = Scenarios(values, [0.75, 0.25])
    values[:] = 0
    assert scenarios.mean.tolist() == [2, 4]
    with pytest.raises(ValueError, match="read-only"):
        scenarios.values[0, 0] = 0


def test_five_points_are_normal_bins_and_rise_at_negative_prices_too():
    levels = five_point_normal([100, -50], 0.1)
    bins = np.diff(norm.cdf([-np.inf, -1.5, -0.5, 0.5, 1.5, np.inf]))
    assert levels.probability == pytest.approx(bins, abs=1e-4)
    assert levels.values.T.tolist() == [[80, 90, 100, 110, 120], [-60, -55, -50, -45, -40]]


def test_the_wheel_draws_each_entry_alone_by_its_probability():
    levels = Scenarios([[1, 10], [2, 20], [3, 30], [4, 40]], [0.2, 0.0, 0.5, 0.3])
    paths = roulette_wheel(levels, 40_000, np.random.default_rng(1))
    joint, _, _ = np.histogram2d(*(paths.values / [1, 10]).T, bins=np.arange(0.5, 5))
    assert joint / 40_000 == pytest.approx(np.outer(*[levels.probability] * 2), abs=0.007)
    assert not joint[1].any()
    assert paths.probability == pytest.approx(1 / 40_000)


def test_history_gives_runs_of_days_that_wrap():
    runs = days_from_history([[1, 2], [3, 4], [5, 6]], days=2)
    assert runs.values.tolist() == [[1, 2, 3, 4], [3, 4, 5, 6], [5, 6, 1, 2]]
    assert days_from_history([7, 8], days=3).values.tolist() == [[7, 8, 7], [8, 7, 8]]


def test_reduction_by_hand():
    # Keeping 2 leaves an expected distance of 3.2, the least; adding 10 then leaves 0.4.
    many = Scenarios([0, 2, 3, 10, 11], [0.1, 0.45, 0.1, 0.25, 0.1])
    few = reduce_scenarios(many, 2)
    assert few.values.tolist() == [2, 10]
    assert few.probability == pytest.approx([0.65, 0.35])


def test_reduction_merges_copies():
    few = reduce_scenarios(Scenarios([4, 4, 4, 9, 9]), 3)
    assert few.values.tolist() == [4, 9]
    assert few.probability == pytest.approx([0.6, 0.4])


def _transport(scenarios, points, probability=None):
    """The least cost of moving the scenarios onto the points, with these weights or with any."""
    cost = np.array([[np.linalg.norm(one - to) for to in points] for one in scenarios.values])
    rows, columns = cost.shape
    sides = [(np.kron(np.eye(rows), np.ones(columns)), scenarios.probability)]
    if probability is not None:
        sides.append((np.kron(np.ones(rows), np.eye(columns)), probability))
    matrix, totals = (np.concatenate(part) for part in zip(*sides, strict=True))
    answer = linprog(cost.ravel(), A_eq=matrix, b_eq=totals)
    assert answer.success
    return answer.fun


@pytest.mark.parametrize("seed", range(4))
def test_each_step_of_reduction_is_the_best_by_optimal_transport(seed):
    rng = np.random.default_rng(seed)
    many = Scenarios(rng.normal(size=(12, 2, 3)), rng.dirichlet(np.ones(12)))
    kept = []
    for count in range(1, 5):
        few = reduce_scenarios(many, count)
        best = min(_transport(many, [*kept, one]) for one in many.values)
        assert _transport(many, few.values, few.probability) == pytest.approx(best)
        kept = list(few.values)
