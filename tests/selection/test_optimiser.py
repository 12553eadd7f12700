"""The optimiser's driver, on quadratics whose maximum within a box SciPy also finds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from gpdask.selection.optimiser import (
    Evaluation,
    OptimiserOptions,
    SearchBox,
    maximise,
    with_numerical_gradient,
)

BOX = SearchBox(np.full(4, -2.0), np.full(4, 2.0))


def quadratic(seed, information=False):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(9, 4)), 5 * random.normal(size=9)

    def objective(x):
        misfit = b - A @ x
        return Evaluation(x, -misfit @ misfit / 2, A.T @ misfit, A.T @ A if information else None)

    return objective, lsq_linear(A, b, (BOX.lower, BOX.upper), "bvls").x


@pytest.mark.parametrize("way", ["scoring", "gradient", "differences", "short steps"])
@given(seed=st.integers(0, 999))
def test_every_method_finds_the_maximum_within_the_bounds(way, seed):
    objective, expected = quadratic(seed, way == "scoring")
    given_objective = objective
    if way == "differences":
        given_objective = with_numerical_gradient(lambda x: objective(x).value)
    options = OptimiserOptions(1e-9, 30, longest_step=0.5 if way == "short steps" else np.inf)
    best, converged = maximise(given_objective, [np.zeros(4)], BOX, options)
    assert converged and best.value == pytest.approx(objective(expected).value, abs=0.1)
    assert (abs(best.vector) <= 2 + 1e-12).all()


def test_a_start_that_fails_gives_way_to_one_that_works():
    objective, expected = quadratic(0)

    def fragile(x):
        return Evaluation(x, -np.inf) if x[0] == 1.5 else objective(x)

    best, _ = maximise(fragile, [np.full(4, 1.5), np.zeros(4)], BOX, OptimiserOptions())
    np.testing.assert_allclose(best.vector, expected, atol=1e-3)
    assert maximise(fragile, [np.full(4, 1.5)], BOX, OptimiserOptions())[1] is False


def test_fisher_scoring_gives_up_on_a_goal_that_is_out_of_reach():
    def evaluations(goal):
        visited = []

        def objective(x):
            visited.append(x)
            return Evaluation(x, -np.square(x - 20).sum() / 2, 20 - x, np.eye(1))

        box = SearchBox(np.zeros(1), np.full(1, 30.0))
        maximise(objective, [np.zeros(1)], box, OptimiserOptions(0.1, 30, goal))
        return len(visited)

    assert evaluations(1000.0) == 3 < evaluations(None)
