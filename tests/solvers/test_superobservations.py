import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask.inputs import partitions
from gpdask.inputs.problem import Problem
from gpdask.kernels import Exponential, Gaussian, Matern, Nugget
from gpdask.kernels.covariance import Covariance
from gpdask.merging import cells, partitioned, sums, superobservations
from gpdask.solvers.choice import SolverChooser
from gpdask.solvers.neighbourhood.loss import error_inflation

KERNEL, NOISE = Matern(1, 0.6, nu=1.5), 0.25


@pytest.fixture(autouse=True)
def merge_small_jobs(monkeypatch, request):
    """Every job prefers the means, and kriges those exactly."""

    def prefers(self, choice, job, resources):
        wanted = self.automatic and not self.readings and job.kind in ("fit", "predict")
        return wanted and self.means is not None

    if "large" not in request.node.name:
        monkeypatch.setattr(SolverChooser, "prefers_means", prefers)
        monkeypatch.setattr(cells, "CROWDED", 2)


@pytest.fixture
def small_partitions(monkeypatch):
    monkeypatch.setattr(partitions, "ONE_PARTITION", 1024)


def survey(layout="towns", n=1500, seed=0, dimensions=2):
    random = np.random.default_rng(seed)
    X = random.random((n, dimensions))
    if layout == "towns":
        X[n // 4 :] = X[random.integers(5, size=n - n // 4)]
        X[n // 4 :] += random.normal(0, 0.02, (n - n // 4, dimensions))
    elif layout == "tracks":
        X[:, -1] = np.round(3 * X[:, -1]) / 3 + 0.05 * np.sin(6 * X[:, 0])
    y = np.sin(4 * X.sum(axis=1)) + random.normal(0, NOISE**0.5, n)
    return X, y, random.random((40, dimensions))


def dense(kernel, X, noise, P):
    """The weights of ordinary kriging, and the mean squared error of any weights."""
    K, k = kernel(X) + np.diag(np.broadcast_to(noise, len(X))), kernel(X, P)
    system = np.block([[K, np.ones((len(X), 1))], [np.ones(len(X)), 0]])
    weights = np.linalg.solve(system, np.vstack([k, np.ones(len(P))]))[:-1]
    return weights, lambda w: kernel(P).diagonal() + (w * (K @ w - 2 * k)).sum(axis=0)


def lazily(X, y, chunks=700):
    return da.from_array(X, (chunks, -1)), da.from_array(y, chunks)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from(["uniform", "towns", "tracks"]),
    st.sampled_from([KERNEL, Exponential(0.3, 2), Gaussian(1, 0.7), KERNEL + Exponential(0.02, 1)]),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_the_true_error_is_within_the_stated_bound(layout, kernel, dimensions, seed):
    X, y, P = survey(layout, 600, seed, dimensions)
    noise = np.random.default_rng(seed).uniform(0.2, 1, len(X))
    problem = Problem(Covariance(kernel), X, y[:, None], noise, np.ones((len(X), 1)), True)
    means = superobservations.merged_in_memory(problem)
    assert means.problem.count < len(X) and 1 < means.inflation <= 1.12
    P = np.r_[P, X[:40] + 1e-3]
    best, error_of = dense(kernel, X, noise, P)
    ours = dense(kernel, means.problem.points, means.problem.noise, P)[0]
    ratios = np.sqrt(error_of(means.averaging(problem).T @ ours) / error_of(best))
    assert ratios.max() <= means.inflation and ratios.mean() < 1.04


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 150_000), st.integers(1, 62), st.integers(0, 99))
def test_running_sums_equal_a_grouping_of_all_rows(distinct, bits, seed):
    random, n = np.random.default_rng(seed), 100_000
    keys = random.integers(1 << bits, size=distinct)[random.integers(distinct, size=n)]
    weights, scatter, means = random.uniform(0.1, 9, n), random.random(n), random.random((3, n))
    total, rows = sums.CellSums(3, 2), sums.CellMeans(keys, weights, scatter, means + 5e6)
    for part in np.array_split(np.arange(n), 3):
        total.add(rows.take(part))
    found, (unique, groups) = total.cells(), np.unique(keys, return_inverse=True)
    found, weight = found.take(np.argsort(found.keys)), np.bincount(groups, weights)
    centres = np.array([np.bincount(groups, weights * row) / weight for row in means])
    squares = scatter + weights * np.square(means - centres[:, groups])[:2].sum(axis=0)
    np.testing.assert_array_equal(found.keys, unique)
    np.testing.assert_allclose(found.weights, weight)
    np.testing.assert_allclose(found.means - 5e6, centres, atol=1e-6)
    np.testing.assert_allclose(found.scatter, np.bincount(groups, squares), rtol=1e-5)


def test_a_map_is_near_the_exact_one_and_says_what_it_is():
    X, y, P = survey()
    model = gd.Kriging(KERNEL, noise=NOISE).fit(X, y)
    mean, std = model.predict(P, return_std=True)
    best, error_of = dense(KERNEL, X, NOISE, P)
    assert abs((mean - y @ best) / std).max() < 1
    np.testing.assert_allclose(std, np.sqrt(error_of(best)), rtol=0.08)
    attrs = model.predict_grid({"x": [0.2, 0.4], "y": [0.1, 0.5]}).attrs
    assert model.method_ == attrs["method"] == "superobservations"
    assert attrs["superobservations"] < 500 and attrs["observations"] == len(X)
    assert 1 < attrs["error_inflation"] <= 1.12
    assert "approximate" in attrs["prediction_method"] and "approximate" in attrs["notes"]
    np.testing.assert_allclose(np.asarray(model.weights(P)[0]) @ y, mean, atol=1e-9)


@pytest.mark.parametrize("keywords", [{"method": "exact"}, {"method": "local"}, {"neighbors": 20}])
def test_a_given_method_merges_nothing(keywords):
    model = gd.Kriging(KERNEL, noise=NOISE, **keywords).fit(*survey()[:2])
    assert model.method_ == keywords.get("method", "local")


def test_a_nugget_is_averaged_as_noise_and_stays_in_the_variance():
    X, y, P = survey()
    noisy = gd.Kriging(KERNEL, noise=NOISE).fit(X, y)
    rough = gd.Kriging(KERNEL + Nugget(0.2), noise=NOISE - 0.2).fit(X, y)
    (mean, std), (expected, continuous) = (m.predict(P, return_std=True) for m in (rough, noisy))
    np.testing.assert_allclose([mean, std**2], [expected, continuous**2 + 0.2], atol=1e-9)
    covariance = np.asarray(rough.covariance(P))
    np.testing.assert_allclose(covariance, noisy.covariance(P) + 0.2 * np.eye(len(P)), atol=1e-9)
    block = [[0, 0], [0.01, 0.01]]
    means = (m.predict(P, return_std=True, block=block) for m in (rough, noisy))
    np.testing.assert_allclose(*means, atol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
def test_draws_spread_as_the_map_says(lazy, small_partitions):
    X, y, P = survey(n=3000)
    model = gd.Kriging(KERNEL + Nugget(0.003), noise=NOISE).fit(*(lazily(X, y) if lazy else (X, y)))
    P = X[-30:] + 1e-3
    mean, std = model.predict(P, return_std=True)
    draws = np.asarray(model.sample(P, 600, seed=0))
    assert model.method_ == "superobservations"
    assert abs((draws.mean(axis=0) - mean) / std).max() < 0.2
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.15)


def test_repeats_merge_with_no_loss():
    random, kernel = np.random.default_rng(0), Exponential(1, 0.1) + Nugget(0.3)
    X = random.random((60, 2))[random.integers(60, size=900)]
    y, noise, P = (
        random.normal(size=900),
        random.uniform(0.01, 0.02, 900),
        np.r_[X[:3], X[:9] + 0.1],
    )
    model = gd.Kriging(kernel, noise=noise).fit(X, y)
    weights, error_of = dense(kernel, X, noise, P)
    expected = y @ weights, np.sqrt(error_of(weights))
    np.testing.assert_allclose(model.predict(P, return_std=True), expected, atol=1e-7)
    assert model.method_ == "exact" and "60 means of repeats" in model.notes_[0]


def test_readings_without_noise_or_under_a_varying_kernel_stay():
    X, y, _ = survey(n=300)
    varying = gd.kernels.Gibbs(1, lambda points: 0.5 + points[..., 0] ** 2)
    for kernel, noise in ((Exponential(1, 1), 0), (varying, 1), (KERNEL + Nugget(1, axes=(0,)), 1)):
        assert gd.Kriging(kernel, noise=noise).fit(X, y).method_ == "exact"


def test_a_covariate_that_would_average_out_keeps_the_readings():
    X, y, _ = survey(n=400)
    X, side = np.r_[X, X + 1e-9], np.repeat([0.0, 1.0], 400)
    model = gd.Kriging(KERNEL, noise=NOISE).fit(X, np.r_[y, y + 3], covariates={"side": side})
    assert model.method_ == "exact"


def test_cells_across_the_date_line_and_the_pole():
    random = np.random.default_rng(0)
    X = np.c_[random.uniform(-180, 180, 1200), 90 - 3 * random.random(1200) ** 0.5]
    y = (90 - X[:, 1]) * np.cos(np.radians(X[:, 0])) + random.normal(0, 0.5, 1200)
    P = np.array([[180, 88], [-179.9, 89], [0, 90], [30, 87.5]])
    merged, exact = (
        gd.Kriging(Matern(4, 900), noise=NOISE, geographic=True, method=method).fit(X, y)
        for method in ("auto", "exact")
    )
    (mean, std), (expected, least) = (m.predict(P, return_std=True) for m in (merged, exact))
    assert merged.method_ == "superobservations" and abs((mean - expected) / least).max() < 0.7
    np.testing.assert_allclose(std, least, rtol=0.08)


@pytest.mark.parametrize("layout", ["uniform", "towns", "tracks"])
def test_partitions_are_merged_by_one_reduction(layout, small_partitions, monkeypatch):
    monkeypatch.delattr(partitions.Partitions, "sorted_by")
    X, y, P = survey(layout, 2500)
    fit = gd.Kriging(KERNEL, noise=NOISE, trend="linear").fit
    mean, std = (model := fit(*lazily(X, y))).predict(P, return_std=True)
    same, covariance = model.predict(P, return_cov=True)
    np.testing.assert_allclose((same, covariance.diagonal()), (mean, std**2), atol=1e-6)
    order = np.random.default_rng(0).permutation(len(X))
    again = fit(*lazily(X[order], y[order], 333)).predict(P, return_std=True)
    np.testing.assert_allclose(again, (mean, std), atol=1e-8)
    exact = gd.Kriging(KERNEL, noise=NOISE, trend="linear", method="exact").fit(X, y)
    expected, least = exact.predict(P, return_std=True)
    assert abs((mean - expected) / least).max() < 1
    np.testing.assert_allclose(std, least, rtol=0.1)


def test_cells_serve_a_second_kernel_with_no_pass_and_keep_their_count_of_duplicates(
    small_partitions, monkeypatch
):
    X, y, _ = survey(n=2500)
    first, second = (
        gd.Kriging(kernel, noise=NOISE).fit(*lazily(X, y))._posterior.solver
        for kernel in (KERNEL, Matern(1, 0.7, nu=1.5))
    )
    earlier = first.latest.means._replace(averaged=7)
    monkeypatch.delattr(partitions.Partitions, "in_runs")
    means = partitioned.merged_on_workers(second.problem, earlier)
    assert means.averaged == 7 and means.problem.covariance.kernel.length == 0.7
    assert (1 / means.problem.noise).sum() == pytest.approx(len(X) / NOISE)


def test_partitioned_repeats_share_their_nugget(small_partitions):
    random, kernel = np.random.default_rng(0), Exponential(1, 0.01) + Nugget(0.3)
    X = random.random((50, 2))[random.integers(50, size=2000)]
    y, P = random.normal(size=2000), X[:20] + 0.002
    model = gd.Kriging(kernel, noise=0.1).fit(*lazily(X, y))
    weights, error_of = dense(kernel, X, 0.1, P)
    expected = y @ weights, np.sqrt(error_of(weights))
    np.testing.assert_allclose(model.predict(P, return_std=True), expected, atol=0.02)


@pytest.mark.parametrize("held", ["in memory", "by the client", "by the workers"])
def test_a_saved_model_gives_the_same_map(held, small_partitions, monkeypatch, tmp_path):
    if held == "by the workers":
        monkeypatch.setattr(partitioned, "_CLIENT_PARTITIONS", 0)
    X, y, P = survey(n=2500)
    readings = (X, y) if held == "in memory" else lazily(X, y)
    model = gd.Kriging(KERNEL + Nugget(NOISE)).fit(*readings)
    expected = model.predict(P, return_std=True)
    best, error_of = dense(KERNEL + Nugget(NOISE), X, 0, P)
    np.testing.assert_allclose(expected[1], np.sqrt(error_of(best)), rtol=0.05)
    assert abs(expected[0] - y @ best).max() < 0.25
    model.save(tmp_path / "model")
    loaded = gd.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict(P, return_std=True), expected, atol=1e-9)
    assert loaded.method_ == model.method_ == "superobservations"


def test_the_loss_of_few_neighbours_is_seen_only_in_noise():
    X, y, _ = survey("uniform", 3000)
    inflations = [
        error_inflation(Problem(Covariance(k), X, y[:, None], np.full(3000, v), X[:, :1], True), 32)
        for k, v in ((Exponential(1, 0.3), 1e-4), (Matern(1, 10), 1.0))
    ]
    assert inflations[0] < 1.01 and 2.5 < inflations[1] < (256 / 32) ** 0.5


def test_the_means_tell_the_smoothness_that_noise_hides():
    random = np.random.default_rng(0)
    X, P = random.random((40_000, 2)), random.random((300, 2))
    field, expected = (np.sin(9 * p[:, 0]) * np.cos(7 * p[:, 1]) for p in (X, P))
    model = gd.Kriging().fit(X, field + random.normal(0, 1, len(X)))
    smooth, nugget = model.kernel_.leaves()
    assert smooth.nu == 2.5 and nugget.variance == pytest.approx(1, rel=0.1)
    assert any("on the means of" in note for note in model.notes_)
    assert np.std(model.predict(P) - expected) < 0.07  # 32 neighbours leave at least 0.17


@pytest.mark.parametrize(
    ("n", "noise", "merges"), [(1500, 1, 0), (60_000, 4, 1), (40_000, 0.05, 0)]
)
def test_only_a_large_and_noisy_job_is_merged(n, noise, merges, monkeypatch):
    monkeypatch.setattr(partitions, "ONE_PARTITION", 16384)
    X, y, _ = survey("uniform", n)
    for readings in ((X, y), lazily(X, y, 20_000)):
        model = gd.Kriging(Exponential(1, 0.5), noise=noise).fit(*readings)
        assert (model.method_ == "superobservations") == merges


def test_cells_do_not_damp_a_cycle():
    X = np.linspace(0, 20, 2400)[:, None]
    kernel = Matern(1, 400) + gd.kernels.Periodic(0.1, 1, period=1)
    problem = Problem(
        Covariance(kernel), X, np.sin(2 * np.pi * X), np.full(2400, 100.0), X**0, True
    )
    means = superobservations.merged_in_memory(problem).problem
    assert means.count < 1200
    np.testing.assert_allclose(means.values, np.sin(2 * np.pi * means.points), atol=0.02)


def test_a_hot_spot_that_the_means_hide_is_named():
    X, y, _ = survey("uniform", 3000)
    y[np.hypot(*(X - [0.3, 0.7]).T) < 0.03] += 6
    with pytest.warns(gd.GpdaskWarning, match=r"around \(0\.(2[7-9]|3[0-3]).*hot spot"):
        gd.Kriging(Matern(1, 1), noise=NOISE).fit(X, y)


@pytest.mark.parametrize("corner", [[0.5, 0.5], [0.25, 0.5]])
def test_a_hot_spot_is_named_where_cells_meet(corner):
    X, y, _ = survey("uniform", 3000)
    y[np.hypot(*(X - corner).T) < 0.04] += 3.5
    with pytest.warns(gd.GpdaskWarning, match=r"around \(0\.[245]\d*, 0\.[45]"):
        gd.Kriging(Matern(1, 1), noise=NOISE).fit(X, y)


def test_an_area_with_finer_detail_is_named_with_its_field():
    X, y, _ = survey("uniform", 3000)
    fine = 0.5 * np.sign(np.sin(50 * X[:, 0]) * np.sin(50 * X[:, 1])) * (X > 0.5).all(axis=1)
    gd.Kriging(KERNEL, noise=NOISE).fit(X, np.c_[y, -y])  # a warning would be an error
    with pytest.warns(
        gd.GpdaskWarning, match=r"column 1 around \(0\.[5-9]\d*, 0\.[5-9].* too small"
    ):
        gd.Kriging(KERNEL, noise=NOISE).fit(X, np.c_[y, y + fine])


def test_a_covariate_that_varies_within_cells_is_exempt_from_the_bound():
    X, y, _ = survey("uniform", 3000)
    for covariate, exempt in (
        (np.arange(3000) % 7 + 2 * X[:, 1], True),
        (np.cos(5 * X[:, 0]), False),
    ):
        model = gd.Kriging(KERNEL, noise=NOISE).fit(X, y, covariates={"c": covariate})
        assert ("their effects lose more" in model.notes_[0]) == exempt


@pytest.mark.parametrize("true", [0.0, 0.2])
def test_the_differences_within_cells_measure_the_nugget(true):
    random = np.random.default_rng(0)
    X = random.random((30_000, 2))
    y = np.sin(3 * X[:, :1]) + random.normal(0, (1 + true) ** 0.5, (30_000, 1))
    covariance = Covariance(Matern(1, 1) + Nugget(0.3))
    found = superobservations.nugget_within_cells(
        Problem(covariance, X, y, np.ones(30_000), y**0, True)
    )
    assert found == pytest.approx(true, abs=0.03 * bool(true))
