import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import gpdask as gd
from gpdask import kernels as k
from gpdask.inverse import forward as forward_module
from gpdask.priors import DensePrior, SPDEPrior
from tests.helpers import assert_close, scattered

FORMS = {
    "sparse": sparse.csr_matrix,
    "array": np.asarray,
    "dask": lambda G: da.from_array(G, (16, 30)),
    "operator": aslinearoperator,
}


def problem(rows=40, dense=False, seed=0):
    random = np.random.default_rng(seed)
    prior = SPDEPrior((7, 9), 2, 3, spacing=(1, 2), mean=1.5, edges="normalize")
    C = np.linalg.inv(prior.hessian(matrix=True).toarray())
    if dense:
        nodes, kernel = scattered(63)[0], k.Matern(2, 30)
        prior, C = DensePrior(nodes, kernel, 1.5), kernel(nodes, nodes)
    G = random.normal(size=(rows, 63)) * (random.random((rows, 63)) < 0.1)
    noise = random.uniform(0.05, 0.2, rows)
    return G, prior, C, noise, G @ prior.sample(seed=seed).ravel() + random.normal(0, noise**0.5)


def by_numpy(G, C, noise, data):
    K, expected = G @ C @ G.T + (np.diag(noise) if noise.ndim == 1 else noise), G.sum(axis=1) * 1.5
    gain = np.linalg.solve(K, G @ C).T
    evidence = stats.multivariate_normal(expected, K).logpdf(data)
    return 1.5 + gain @ (data - expected), C - gain @ G @ C, evidence


def check(posterior, mean, covariance, evidence):
    assert_close(posterior.mean().values.ravel(), mean, 1e-8)
    assert_close(posterior.variance().values.ravel(), covariance.diagonal(), 1e-8)
    assert_close(posterior.covariance([3, -1], slice(5, 20)), covariance[[3, -1], 5:20], 1e-8)
    assert float(posterior.log_evidence()) == pytest.approx(evidence, abs=1e-8)


@settings(max_examples=30)
@given(
    st.sampled_from(["svd", "sparse", "data", "model"]),
    st.sampled_from(list(FORMS)),
    st.sampled_from([9, 120]),
    st.booleans(),
)
def test_every_direct_method_agrees_with_dense_numpy(method, form, rows, dense):
    form, dense = ("sparse", False) if method == "sparse" else (form, dense)
    G, prior, C, noise, data = problem(rows, dense)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forward_module, "_SMALL", 0)
        posterior = gd.LinearInversion(FORMS[form](G), prior, noise, method=method).fit(data)
    check(posterior, *by_numpy(G, C, noise, data))
    assert posterior.variance().chunks and posterior.mean().dims == (
        ("node",) if dense else ("y", "x")
    )


def test_correlated_errors_and_missing_data():
    G, prior, C, noise, data = problem()
    errors, data[7], kept = np.diag(noise) + 0.03, np.nan, np.arange(40) != 7
    with pytest.warns(gd.GpdaskWarning, match="dropped 1 of 40"):
        posterior = gd.LinearInversion(sparse.csr_array(G), prior, errors).fit(data)
    check(posterior, *by_numpy(G[kept], C, errors[np.ix_(kept, kept)], data[kept]))


def test_iterations_state_their_errors():
    G, prior, C, noise, data = problem()
    posterior = gd.LinearInversion(aslinearoperator(G), prior, noise, method="iterative").fit(data)
    (mean, covariance, evidence), variance = by_numpy(G, C, noise, data), posterior.variance()
    assert_close(posterior.mean().values.ravel(), mean, 1e-8)
    misses = variance.values.ravel() / covariance.diagonal() - 1
    assert 0.01 < np.sqrt(np.mean(misses**2)) < 1.2 * variance.relative_standard_error
    found = posterior.log_evidence()
    assert 0 < abs(float(found) - evidence) < 3 * found.standard_error < 15


def test_draws_have_the_posterior_covariance_by_any_method():
    G, prior, C, noise, data = problem()
    mean, covariance, _ = by_numpy(G, C, noise, data)
    first, second = (
        gd.LinearInversion(sparse.csr_array(G), prior, noise, method=method)
        .fit(data)
        .sample(4000, 1)
        .values.reshape(4000, -1)
        for method in ("sparse", "data")
    )
    assert_close(first, second, 1e-7)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (first - mean).T)
    assert_close(white @ white.T / 4000, np.eye(63), 0.09)


@pytest.mark.parametrize("method", ["sparse", "model"])
def test_leaving_one_out_is_a_refit_without_it(method):
    G, prior, C, noise, data = problem()
    table = (
        gd.LinearInversion(sparse.csr_array(G), prior, noise, method=method)
        .fit(data)
        .cross_validate()
    )
    mean, covariance, _ = by_numpy(G[1:], C, noise[1:], data[1:])
    assert_close(table.iloc[0], [data[0], G[0] @ mean, G[0] @ covariance @ G[0], noise[0]])


@pytest.mark.parametrize(("optimize", "noise"), [(True, "fit"), (True, 0.04), (False, "fit")])
def test_the_fit_is_at_the_maximum_of_the_evidence(optimize, noise):
    random, truth = np.random.default_rng(0), SPDEPrior((20, 20), 3, 4, mean=10)
    G = sparse.random_array((500, 400), density=0.005, random_state=random) + sparse.eye_array(
        500, 400
    )
    data = G @ truth.sample(seed=1).ravel() + random.normal(0, 0.2, 500)
    start = SPDEPrior((20, 20)) if optimize else truth
    fitted = gd.LinearInversion(G, start, noise, optimize=optimize).fit(data)
    best, prior = float(fitted.log_evidence()), fitted.prior_
    assert fitted.noise_ == pytest.approx(0.04, rel=0.3)
    nearby = [(prior, fitted.noise_ * factor) for factor in (0.8, 1.25) if noise == "fit"]
    steps = [(1.2, 1, 0), (0.8, 1, 0), (1, 1.2, 0), (1, 0.8, 0), (1, 1, 0.5), (1, 1, -0.5)]
    nearby += [(prior._rescaled(*step), fitted.noise_) for step in steps if optimize]
    for other in [(truth, 0.04), *nearby]:
        assert float(gd.LinearInversion(G, *other).fit(data).log_evidence()) <= best


def test_cross_validation_overrules_the_evidence_if_that_overfits():
    """Means of few cells are far noisier than the others, which the model does not know."""
    random, prior = np.random.default_rng(0), SPDEPrior((40, 40), 1, 8)
    G = sparse.random_array((2500, 1600), density=0.002, random_state=random, format="csr")
    G = G[np.diff(G.indptr) > 0]
    G = sparse.csr_array(G / G.sum(axis=1)[:, None])
    truth, few = prior.sample(seed=0).ravel(), np.diff(G.indptr) < 3
    data = G @ truth + random.normal(0, np.where(few, 0.8, 0.1))
    fits = [
        gd.LinearInversion(G, prior, "fit", optimize=True, method=method).fit(data)
        for method in ("sparse", "model")
    ]
    assert ["smoother" in str(fit.notes_) for fit in fits] == [True, False]
    errors = [np.std(fit.mean().values.ravel() - truth) for fit in fits]
    assert errors[0] < 0.97 * errors[1]


@pytest.mark.parametrize("leak", [0, 1e-8])
def test_a_level_that_the_data_do_not_see_is_not_fitted(leak):
    G, prior, _, noise, _ = problem()
    G = G - G.mean(axis=1, keepdims=True) + leak
    data = G @ prior.sample(seed=0).ravel() + np.random.default_rng(0).normal(0, noise**0.5)
    assert_close(gd.LinearInversion(G, prior, noise, optimize=True).fit(data).prior_.mean, 1.5)


@pytest.mark.parametrize(("noise", "message"), [(0.01, "times as much"), ("fit", "prior's mean")])
def test_data_that_contradict_the_prior_get_a_warning(noise, message):
    G, prior = abs(problem(200)[0]), SPDEPrior((7, 9), 0.01, 1)
    with pytest.warns(gd.GpdaskWarning, match=message):
        gd.LinearInversion(G, prior, noise).fit(G @ (100 + prior.sample(seed=0).ravel()))


def test_a_dense_prior_is_fitted_too():
    G, prior, _, noise, data = problem(120, True)
    start = DensePrior(scattered(63)[0], k.Matern(0.1, 300))
    evidences = [
        float(gd.LinearInversion(G, p, noise, optimize=p is start).fit(data).log_evidence())
        for p in (start, prior)
    ]
    assert evidences[1] < evidences[0] < evidences[1] + 6


@pytest.mark.parametrize("dense", [False, True])
def test_it_saves_and_reports(dense, tmp_path, undrawn):
    G, prior, C, noise, data = problem(dense=dense)
    posterior = gd.LinearInversion(G if dense else sparse.csr_array(G), prior, noise).fit(data)
    posterior.save(tmp_path / "model.zarr")
    check(loaded := gd.load(tmp_path / "model.zarr"), *by_numpy(G, C, noise, data))
    field = None if dense else xr.merge([loaded.mean(), loaded.variance()], compat="override")
    gd.write_report(loaded, tmp_path / "report.html", field)
    assert "tell more than the prior" in (tmp_path / "report.html").read_text("utf-8")


def test_on_a_cluster(client):
    G, prior, C, noise, data = problem()
    check(
        gd.LinearInversion(G, prior, noise, method="data").fit(data), *by_numpy(G, C, noise, data)
    )


@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_gauss_newton_has_the_same_variance_and_evidence(form):
    G, prior, C, noise, data = problem()
    solution = gd.gauss_newton(lambda m: G @ m.ravel(), FORMS[form](G), data, noise, prior)
    _, covariance, evidence = by_numpy(G, C, noise, data)
    assert_close(solution.variance().ravel(), covariance.diagonal(), 1e-8)
    assert solution.log_evidence() == pytest.approx(evidence, abs=1e-8)


def test_bad_input_is_named():
    G, prior, _, noise, data = problem()
    for arguments, keywords, message in [
        ((G.T, prior, noise), {}, r"shape \(40, 63\)"),
        ((G * np.nan, prior, noise), {}, "NaN or infinite"),
        ((G, prior, -1), {}, "positive variance"),
        ((G, prior, "auto"), {}, '"fit"'),
        ((G, prior, noise), {"method": "sparse"}, "a sparse map"),
    ]:
        with pytest.raises(ValueError, match=message):
            gd.LinearInversion(*arguments, **keywords).fit(data)
    with pytest.raises(ValueError, match="not fitted"):
        gd.LinearInversion(G, prior).mean()
