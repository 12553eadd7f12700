"""The parts of the automatic fit, against dense NumPy and the kernels' own classes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gpdask as gd
from gpdask import kernels as k
from gpdask.inputs.repeats import Repeats
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.forms import Axes, Factor, Form, Part, Separations
from gpdask.kernels.geometry import Sphere
from gpdask.notices import Notes
from gpdask.posterior.selected import SelectedModel, SelectionResults
from gpdask.selection import automatic, comparison
from gpdask.selection.candidates import Candidate, _family
from gpdask.selection.fisher import Objective, climb
from gpdask.selection.terms import LEAST_WHITE, Signal, Terms, earlier_neighbours, free_names
from gpdask.transforms.monotone import Transform
from gpdask.transforms.scaling import UNSCALED
from gpdask.transforms.transformed import TransformedData
from tests.helpers import assert_close, simulate
from tests.surveys import uniform

BOTH, SKEW = {0: "length 0", 1: "length 1"}, ("skew a", "skew b")
FORMS = {
    "turned": (Part("variance", (Factor(k.Matern(), BOTH, SKEW),)),),
    "dipping": (Part("variance", (Factor(k.Exponential(), BOTH, SKEW, ("dip x", "dip y")),)),),
    "product and sum": (
        Part(
            "variance",
            (Factor(k.Gaussian(), {0: "length 0"}, SKEW), Factor(k.Spherical(), {1: "length 1"})),
        ),
        Part("variance 2", (Factor(k.Exponential(), {1: "length 1"}),)),
        Part("variance of sites", shared_by="site"),
    ),
}


def form_of(name, seed):
    parts, random = (*FORMS[name], Part("nugget")), np.random.default_rng(seed)
    return Form(parts, {own: random.normal(-0.5, 0.7) for own in Form(parts, {}).names})


@given(st.sampled_from(list(FORMS)), st.integers(0, 999), st.booleans())
def test_a_form_is_the_kernel_that_it_becomes(name, seed, geographic):
    points = uniform(20, 3, seed) * [0.5, 0.3, 40]
    points[10:, :2] = points[:10, :2]
    sphere = Sphere.around(points) if geographic and name != "dipping" else None
    axes, form = Axes.over(points, (0, 1), sphere), form_of(name, seed)
    places = axes.places(points)
    pairs = Separations(axes, (places[:, None] - places).reshape(400, -1).T)
    expected = Covariance(form.kernel(axes, 3.0), "cpu", sphere).matrix(points, points)
    assert_close(3 * form.covariances(pairs), expected.ravel())


@pytest.mark.parametrize("n", [60, 260], ids=["numpy", "compiled"])
@pytest.mark.parametrize("name", FORMS)
def test_terms_and_their_slopes(name, n):
    points, random = uniform(n, 3), np.random.default_rng(0)
    axes, form = Axes.over(points, (0, 1), None), form_of(name, 0).at({"noise": -2.0})
    targets, places = np.arange(1, n), axes.places(points)
    near = earlier_neighbours(places, targets, 8)
    terms = Terms(axes, places, targets, near)
    signal = Signal(random.normal(size=n), random.uniform(0, 0.1, n), random.uniform(0.3, 1, n))
    found, folds = terms.krige(form, signal, True), np.arange(n) % 3
    nested = terms.without_each(form, signal, folds, 3)
    K = form.kernel(axes)(points) + np.diag(
        signal.noise + LEAST_WHITE * form.sill + np.exp(-2) * signal.shares
    )

    def dense(target, rows):
        weights = np.linalg.solve(K[np.ix_(rows, rows)], K[rows, target])
        error = signal.values[target] - weights @ signal.values[rows]
        return error, K[target, target] - weights @ K[rows, target]

    for i in (0, 4, 40):
        rows = near[i][near[i] >= 0]
        assert_close([found.errors[i], found.variances[i]], dense(i + 1, rows))
        error, variance = dense(i + 1, rows[folds[rows] != 0])
        assert_close(nested[0, i], error / variance**0.5, 1e-6)
    for at, own in enumerate(free_names(form)):
        up, down = (
            terms.krige(form.at({own: form.values[own] + s}), signal) for s in (1e-6, -1e-6)
        )
        assert_close(found.error_slopes[at], (up.errors - down.errors) / 2e-6, 1e-6)
        assert_close(found.variance_slopes[at], (up.variances - down.variances) / 2e-6, 1e-6)


def test_scoring_reaches_the_dense_likelihoods_maximum():
    points, truth = uniform(150), k.Matern(1, 15) + k.Nugget(0.1)
    y, axes, targets = simulate(truth, points), Axes.over(points, (0, 1), None), np.arange(150)
    places = axes.places(points)
    terms = Terms(axes, places, targets, earlier_neighbours(places, targets, 149))
    parts = Part("variance", (Factor(k.Matern(), {0: "length"}),)), Part("nugget")
    start = Form(parts, {"variance": 2.0, "length": -3.5, "nugget": -6.0})
    found = climb(Objective(terms, np.ones(150), Signal(y, 0 * y, 0 * y)), start).form.kernel(axes)
    best = gd.Kriging(truth, trend=0, optimize="likelihood").fit(points, y)
    assert multivariate_normal(cov=found(points)).logpdf(y) > best.log_marginal_likelihood() - 0.3


def test_a_new_candidate_is_one_entry(monkeypatch):
    entry = Candidate("very smooth", lambda *_: True, _family(k.Matern(nu=7.5), 0.3, 0.1))
    monkeypatch.setattr(comparison, "CANDIDATES", (entry,))
    X = uniform(150)
    model = gd.Kriging().fit(X, simulate(k.Matern(1, 20, nu=7.5) + k.Nugget(1e-4), X))
    assert model.kernel_.parts[0].nu == 7.5


@pytest.mark.parametrize(("doubt", "warns"), [(0.01, True), (0.5, False)])
def test_losing_to_inverse_distance_is_said(doubt, warns, recwarn):
    account, notes = SelectionResults("lines", True, np.zeros(1), [], 1.2, 1.0), Notes()
    choice = SelectedModel(Transform(), k.Nugget(1), 0.0, UNSCALED, account)
    automatic._tell(choice, TransformedData(None, Repeats.none(3), *[None] * 4), doubt, notes)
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
