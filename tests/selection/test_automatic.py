"""The parts of the automatic fit, against dense NumPy and the kernels' own classes."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gpdask as gd
from gpdask import kernels as k
from gpdask.inputs.repeats import Repeats
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.kernels.shear import Shear, Sheared
from gpdask.notices import Notes
from gpdask.posterior.selected import SelectedModel, SelectionResults
from gpdask.selection import automatic, comparison
from gpdask.selection.axes import AxisKinds
from gpdask.selection.batch import LEAST_WHITE, Signal, TrainingBatch
from gpdask.selection.candidates import Candidate, in_family
from gpdask.selection.nested import MAIN, NUGGET, SITES, NestedModel
from gpdask.selection.penalised import PenalisedLikelihood
from gpdask.transforms.monotone import Transform
from gpdask.transforms.scaling import UNSCALED
from gpdask.vecchia.predecessors import find_predecessors
from tests.helpers import assert_close, simulate
from tests.surveys import uniform

BOTH, SKEW = {0: 1.0, 1: 1.0}, Shear(skew=(0.0, 0.0))
TERMS = {
    "turned": lambda axes: {MAIN: Sheared((axes.structure(k.Matern(), BOTH), SKEW))},
    "dipping": lambda axes: {
        MAIN: Sheared((axes.structure(k.Exponential(), BOTH), Shear(skew=(0, 0), rise=(0, 0))))
    },
    "product and sum": lambda axes: {
        MAIN: Sheared((axes.structure(k.Gaussian(), {0: 1.0}), SKEW))
        * axes.structure(k.Spherical(), {1: 1.0}),
        "shaped": Sheared((axes.structure(k.RationalQuadratic(), {0: 1.0}), SKEW)),
        SITES: k.Nugget(axes=(0, 1)),
    },
}


def random_model(name, axes, seed, noise=None):
    model = NestedModel(axes, {**TERMS[name](axes), NUGGET: axes.nugget(1.0)}, noise)
    return model.at(np.random.default_rng(seed).normal(-0.5, 0.7, len(model.space)))


@given(st.sampled_from(list(TERMS)), st.integers(0, 999), st.booleans())
def test_a_nested_model_is_the_kernel_that_it_is_published_as(name, seed, geographic):
    points = uniform(20, 3, seed) * [0.5, 0.3, 40]
    points[10:, :2] = points[:10, :2]
    sphere = Sphere.around(points) if geographic and name != "dipping" else None
    model = random_model(name, AxisKinds.over(points, (0, 1), sphere), seed)
    fitted, published = (
        Covariance(kernel, "cpu", sphere).matrix(points, points)
        for kernel in (model.kernel, model.published(3.0))
    )
    assert_close(3 * fitted, published)


def test_axes_of_one_kind_share_a_length_and_all_terms_one_anisotropy():
    axes = AxisKinds.over(uniform(20, 3), (0, 1), None)
    sizes = {name: len(random_model(name, axes, 0).space) for name in TERMS}
    assert sizes == {"turned": 6, "dipping": 8, "product and sum": 10}


@pytest.mark.parametrize("n", [60, 260], ids=["numpy", "compiled"])
@pytest.mark.parametrize("name", TERMS)
def test_a_batch_gives_the_dense_innovations_their_gradient_and_their_information(name, n):
    points, random = uniform(n, 3), np.random.default_rng(0)
    model = random_model(name, AxisKinds.over(points, (0, 1), None), 0, 1.0)
    targets, space = np.arange(1, n), model.space
    near = find_predecessors(points, targets, 8)
    batch, folds = TrainingBatch(points, None, targets, near), np.arange(n) % 3
    signal = Signal(random.normal(size=n), random.uniform(0, 0.1, n), random.uniform(0.3, 1, n))
    innovations, jacobian = batch.with_jacobian(space, space.current, signal)
    nested = batch.without_each_fold(model.kernel, model.noise, signal, folds, 3)
    white = signal.noise + LEAST_WHITE * model.sill + model.noise * signal.shares
    K = model.published()(points) + np.diag(white)

    def dense(target, rows):
        weights = np.linalg.solve(K[np.ix_(rows, rows)], K[rows, target])
        error = signal.values[target] - weights @ signal.values[rows]
        return error, K[target, target] - weights @ K[rows, target]

    for i in (0, 4, 40):
        rows = near[i][near[i] >= 0]
        assert_close([innovations.errors[i, 0], innovations.variances[i]], dense(i + 1, rows))
        error, variance = dense(i + 1, rows[folds[rows] != 0])
        assert_close(nested[0, i], error / variance**0.5, 1e-6)

    def moved(step):
        other = batch.krige(*space.decode(space.current + step), signal)
        return np.array([other.errors[:, 0], other.variances])

    steps = 1e-6 * np.eye(len(space))
    de, dv = np.stack([(moved(step) - moved(-step)) / 2e-6 for step in steps], axis=1)
    (e, v), importance = moved(0), random.uniform(0.3, 1, n - 1)
    score, information = batch.conditionals.score_and_information(
        batch.backend, innovations, jacobian, importance
    )
    assert_close(score, ((e * e / v - 1) * dv / (2 * v) - e * de / v) @ importance, 1e-5)
    expected = (de * importance / v) @ de.T + (dv * importance / v**2) @ dv.T / 2
    assert_close(information, expected, 1e-5)


def test_fisher_scoring_reaches_the_dense_likelihoods_maximum():
    points, truth, targets = uniform(150), k.Matern(1, 15) + k.Nugget(0.1), np.arange(150)
    y, axes = simulate(truth, points), AxisKinds.over(points, (0, 1), None)
    batch = TrainingBatch(points, None, targets, find_predecessors(points, targets, 149))
    terms = {MAIN: axes.structure(k.Matern(), {0: 0.03}, 7.0), NUGGET: axes.nugget(0.002)}
    likelihood = PenalisedLikelihood(batch, np.ones(150), Signal(y, 0 * y, 0 * y))
    fitted = likelihood.fit([NestedModel(axes, terms)]).model.published()
    best = gd.Kriging(truth, trend=0, optimize="likelihood").fit(points, y)
    assert multivariate_normal(cov=fitted(points)).logpdf(y) > best.log_marginal_likelihood() - 0.3


def test_a_new_candidate_is_one_entry(monkeypatch):
    entry = Candidate("very smooth", lambda *_: True, in_family(k.Matern(nu=7.5), 0.3, 0.1))
    monkeypatch.setattr(comparison, "CANDIDATES", (entry,))
    X = uniform(150)
    model = gd.Kriging().fit(X, simulate(k.Matern(1, 20, nu=7.5) + k.Nugget(1e-4), X))
    assert model.kernel_.parts[0].nu == 7.5


@dataclass(frozen=True)
class HoleEffect(k.Stationary):
    """A wave that fades, with a parameter that no fit has heard of."""

    frequency: float = 2.0

    def correlation(self, r):
        return np.exp(-r) * np.cos(self.frequency * r)


def test_a_new_family_and_its_new_parameter_serve_kriging_and_cokriging_alike(monkeypatch):
    entry = Candidate("hole effect", lambda *_: True, in_family(HoleEffect(), 1.0, 3.0))
    monkeypatch.setattr(comparison, "CANDIDATES", (entry,))
    X = np.sort(uniform(300)[:, :1], axis=0)
    fields = simulate(HoleEffect(1, 6, frequency=5) + k.Nugget(0.02), X, size=2)
    Y = fields @ [[1, 0.8], [0, 0.6]]
    Y[1::2, 0] = np.nan

    def wavenumber(kernel):
        assert isinstance(kernel, HoleEffect) and kernel.frequency != 2
        return kernel.frequency / kernel.length

    alone = gd.Kriging(transform="none").fit(X, Y[:, 1]).kernel_.parts[0]
    assert wavenumber(alone) == pytest.approx(5 / 6, rel=0.15)
    together = gd.CoKriging(transform="none").fit(X, Y)
    kernel, matrix = together.structures_[0]
    assert wavenumber(kernel) == pytest.approx(5 / 6, rel=0.15) and matrix.iloc[0, 1] > 0.4
    assert kernel.frequency != alone.frequency  # it was fitted again, to both variables


@pytest.mark.parametrize(("standard_error", "warns"), [(0.01, True), (0.5, False)])
def test_losing_to_inverse_distance_is_said(standard_error, warns, recwarn):
    results, notes = SelectionResults("lines", True, np.zeros(1), [], 1.2, 1.0), Notes()
    model = SelectedModel(Transform(), k.Nugget(1), 0.0, UNSCALED, results)
    automatic._report(model, Repeats.none(3), standard_error, notes)
    assert notes[-1].startswith("nothing beat inverse distance") and bool(recwarn.list) == warns


def test_a_named_likelihood_has_the_last_word():
    X = uniform(120)
    y = simulate(k.Exponential(1, 20) + k.Nugget(0.2), X)
    model = gd.Kriging(optimize="likelihood").fit(X, y)
    again = gd.Kriging(model.kernel_, optimize="likelihood").fit(X, y)
    assert_close(model.log_marginal_likelihood(), again.log_marginal_likelihood(), 1e-4)


@pytest.mark.parametrize("n", [400, 1500])
def test_a_noise_free_function_needs_no_jitter_and_keeps_honest_intervals(n):
    X, P = uniform(n), uniform(300, seed=1)
    for shape in (lambda A: np.sin(A[:, 0] / 15) + np.cos(A[:, 1] / 20), lambda A: A[:, 0] ** 2):
        model = gd.Kriging().fit(X, shape(X))
        mean, std = model.predict(P, True)
        assert model.jitter_ == 0 and np.std(mean - shape(P)) < 1e-3 * np.std(shape(P))
        assert np.mean(abs(mean - shape(P)) < 2 * std) > 0.85
