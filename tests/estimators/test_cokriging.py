"""Co-kriging with a given model, against gstat and the dense equations."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.distance import cdist
from sklearn.model_selection import cross_val_score

import gpdask as gd
from gpdask import kernels as k
from gpdask.estimators.cokriging.structures import joint_system
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close, count, linear, no_trend, scattered, tasks_run

NAMES = ["zinc", "lead", "copper"]
UNITS = np.array([1, 20, 0.1])
ROOT = np.array([[1, 0, 0], [0.8, 0.6, 0], [-0.5, 0.2, 0.7]])
STRUCTURES = [
    (k.Spherical(1, 25), ROOT @ ROOT.T * UNITS * UNITS[:, None]),
    (k.Nugget(1), (0.05 * np.eye(3) + 0.02) * UNITS * UNITS[:, None]),
]
P = scattered(12, seed=1)[0]


def survey(n=90, seed=0, shares=(0.3, 0.9, 0.6)):
    X, y = scattered(n, seed=seed)
    random = np.random.default_rng(seed)
    Y = (y[:, None] * [1, 1, -1] + 0.3 * random.normal(size=(n, 3))) * UNITS
    seen = random.random((n, 3)) < shares
    seen[~seen.any(axis=1), 1] = True
    return X, pd.DataFrame(np.where(seen, Y, np.nan), columns=NAMES)


X, Y = survey()


def ones(A):
    return np.ones((len(A), 1))


def cokrige(X, Y, P, structures=STRUCTURES, noise=(0, 0, 0), designs=(ones,) * 3):
    """The (m, variables) mean, and the (variables, m, variables, m) covariance."""
    Y = np.asarray(Y)
    sites, targets = [X[~np.isnan(y)] for y in Y.T], [P] * Y.shape[1]

    def matrix(rows, columns):
        return np.block(
            [
                [
                    sum(B[a][b] * kernel(A, C) for kernel, B in structures)
                    for b, C in enumerate(columns)
                ]
                for a, A in enumerate(rows)
            ]
        )

    F, f = (
        linalg.block_diag(*(d(A) for d, A in zip(designs, places))) for places in (sites, targets)
    )
    K = matrix(sites, sites) + np.diag(
        np.concatenate([n + 0 * A[:, 0] for n, A in zip(noise, sites)])
    )
    right = np.vstack([matrix(sites, targets), f.T])
    weights = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]]), right)
    mean = weights[: len(K)].T @ Y.T[~np.isnan(Y.T)]
    covariance = matrix(targets, targets) - weights.T @ right
    return mean.reshape(-1, len(P)).T, covariance.reshape((Y.shape[1], len(P)) * 2)


def assert_same(model, P, mean, covariance, tolerance=1e-9, **keywords):
    found, std = model.predict(P, True, **keywords)
    scale, expected = UNITS * UNITS[:, None], np.einsum("aibi->iab", covariance)
    assert_close(found / UNITS, mean / UNITS, tolerance)
    assert_close((std / UNITS) ** 2, (expected / scale).diagonal(0, 1, 2), tolerance)
    assert_close(model.error_covariance(P, **keywords) / scale, expected / scale, 2 * tolerance)


def test_gstat_on_meuse(reference):
    data, expected = reference("meuse/observations.csv"), reference("meuse/gstat_cokriging.csv")
    values = {"zinc": data["log_zinc"].where(data.index % 3 == 0), "lead": np.log(data["lead"])}
    structures = [
        (k.Spherical(1, 900), [[0.59, 0.53], [0.53, 0.52]]),
        (k.Nugget(1), [[0.05, 0.04], [0.04, 0.05]]),
    ]
    model, targets = (
        gd.CoKriging(structures).fit(data[["x", "y"]], values),
        reference("meuse/targets.csv"),
    )
    mean, std = model.predict(targets[["x", "y"]], return_std=True)
    assert_close(mean, expected[["zinc_prediction", "lead_prediction"]], 1e-10)
    assert_close(std**2, expected[["zinc_variance", "lead_variance"]], 1e-10)
    assert_close(
        model.error_covariance(targets[["x", "y"]])[:, 0, 1], expected["covariance"], 1e-10
    )


@given(st.integers(0, 99), st.sampled_from([(1, 1, 1), (0.3, 0.9, 0.6), (0.3, 0, 0.3)]))
def test_each_variable_has_its_own_sites_trend_and_noise(seed, shares):
    X, Y = survey(50, seed, shares)
    trend, noise = {"zinc": "linear", "copper": 0}, [0.1, 0, 0.002]
    model, targets = (
        gd.CoKriging(STRUCTURES, trend=trend, noise=noise).fit(X, Y),
        np.vstack([P, X[:3]]),
    )
    assert_same(
        model, targets, *cokrige(X, Y, targets, noise=noise, designs=(linear, ones, no_trend))
    )


@pytest.mark.parametrize("key", ["exact", "sparse", "iterative"])
def test_each_exact_solver_on_a_cluster_and_from_a_file(key, client, tmp_path):
    X, Y = survey(500)
    with only(key):
        gd.CoKriging(STRUCTURES, tolerance=1e-8).fit(X, Y).save(tmp_path / "m", factor=True)
    model = gd.load(tmp_path / "m")
    assert_same(model, P, *cokrige(X, Y, P), 1e-8)
    assert joint_system(model._state).dispatcher.latest.key == key and model.variables_ == NAMES


def test_the_multipole_sums_on_the_sphere():
    (X, Y), structures = survey(900), [(k.Exponential(1, 60), STRUCTURES[0][1]), STRUCTURES[1]]
    model = gd.CoKriging(structures, geographic=True, tolerance=0).fit(X / 30, Y)
    expected = model.predict(scattered(300, seed=2)[0] / 30)
    with only("iterative"):
        model.set_params(tolerance=1e-6).fit(X / 30, Y)
    assert_close(model.predict(scattered(300, seed=2)[0] / 30) / UNITS, expected / UNITS, 1e-6)


@pytest.mark.parametrize("keywords", [{"neighbors": 7}, {"max_distance": 30}])
def test_a_neighbourhood_has_the_nearest_of_each_variable(keywords):
    model = gd.CoKriging(STRUCTURES, **keywords).fit(X, Y)
    for target in P[:4, None]:
        far = pd.DataFrame(cdist(X, target) + 0 * Y)
        near = far.rank() <= 7 if "neighbors" in keywords else far <= 30
        assert_same(model, target, *cokrige(X, Y.where(near), target))


def test_a_variable_with_too_few_in_reach_has_no_value():
    mean = gd.CoKriging(STRUCTURES, max_distance=12, min_neighbors=2).fit(X, Y).predict(P)
    counts = (cdist(P, X) <= 12) @ Y.notna().to_numpy(float)
    assert (np.isnan(mean) == (counts < 2)).all() and 0 < np.isnan(mean).mean() < 1


def test_the_local_method_keeps_the_help_of_a_far_denser_variable():
    X, Y = survey(1500, shares=(0.03, 1, 0.03))
    errors = [
        abs(gd.CoKriging(STRUCTURES, **keywords).fit(X, Y).predict(P) - cokrige(X, Y, P)[0])[
            :, 0
        ].mean()
        for keywords in ({"method": "local"}, {"neighbors": 20})
    ]
    assert errors[0] < errors[1] / 2


def test_a_large_map_is_compressed_and_inverts_once():
    (X, Y), axis = survey(400), np.linspace(0, 100, 250)
    structures = [(k.Exponential(1, 25), STRUCTURES[0][1]), STRUCTURES[1]]
    lazy = gd.CoKriging(structures).fit(X, Y).predict_grid({"x": axis, "y": axis}, covariance=True)
    with tasks_run() as every:
        field = lazy.compute()
    with tasks_run() as one:
        lazy["zinc_variance"].compute()
    assert "compression" in field.attrs["prediction_method"]
    assert count(every, "invert") == count(one, "invert") > 0
    mean, covariance = cokrige(X, Y, np.c_[axis, axis][::5], structures)
    for name, expected, unit in (
        ("lead_prediction", mean[:, 1], 20),
        ("copper_variance", covariance[2, :, 2].diagonal(), 0.01),
        ("zinc_lead_covariance", covariance[0, :, 1].diagonal(), 20),
    ):
        assert_close(field[name].values.diagonal()[::5], expected, 2e-6 * unit)


def test_blocks_and_lazy_targets():
    block, model = (
        np.array([[-3, 0], [3, 2.0]]),
        gd.CoKriging(STRUCTURES[:1], noise=list(UNITS**2)).fit(X, Y),
    )
    mean, covariance = cokrige(X, Y, np.vstack(block[:, None] + P), STRUCTURES[:1], UNITS**2)
    covariance = covariance.reshape(3, 2, 12, 3, 2, 12).mean(axis=(1, 4))
    assert_same(model, P, mean.reshape(2, 12, 3).mean(axis=0), covariance, block=block)
    lazy = model.error_covariance(da.from_array(P, (5, 2)))
    assert isinstance(lazy, da.Array)
    assert_close(lazy.compute(), model.error_covariance(P))


def test_under_logarithms_the_covariance_is_lognormal():
    values = Y.assign(zinc=np.exp(Y["zinc"]), copper=np.exp(Y["copper"]))
    model = gd.CoKriging(STRUCTURES, transform=["log", "none", "log"]).fit(X, values)
    mean, covariance = cokrige(X, Y, P)
    covariance = np.einsum("aibi->iab", covariance)
    mean, found = np.exp(mean + covariance.diagonal(0, 1, 2) / 2), model.error_covariance(P)
    np.testing.assert_allclose(found[:, 0, 1], mean[:, 0] * covariance[:, 0, 1], rtol=1e-5)
    both = mean[:, 0] * mean[:, 2] * np.expm1(covariance[:, 0, 2])
    np.testing.assert_allclose(found[:, 0, 2], both, rtol=1e-5)


@pytest.mark.parametrize("keep_others", [True, False])
@pytest.mark.parametrize("folds", [None, np.arange(40) % 3])
def test_validation_drops_one_variable_or_the_whole_site(folds, keep_others):
    table = (
        gd.CoKriging(STRUCTURES).fit(X[:40], Y[:40]).cross_validate(folds, keep_others=keep_others)
    )
    assert len(table) == Y[:40].count().sum()
    for (name, row), found in table[::9].iterrows():
        rest, at = Y[:40].copy(), NAMES.index(name)
        rest.loc[row if folds is None else folds == folds[row], name if keep_others else NAMES] = (
            np.nan
        )
        mean, covariance = cokrige(X[:40], rest, X[[row]])
        expected = Y[name][row], mean[0, at], covariance[at, 0, at, 0]
        assert_close(found[["observed", "prediction", "variance"]], expected, 1e-8)


def test_variables_with_and_without_a_transform_are_scored_from_one_table():
    keywords = {"noise": {"lead": 9}}
    plain = gd.CoKriging(STRUCTURES, **keywords).fit(X, Y).cross_validate()
    model = gd.CoKriging(STRUCTURES, transform={"zinc": "log"}, **keywords)
    mixed = model.fit(X, Y.assign(zinc=np.exp(Y["zinc"]))).cross_validate()
    for name in ("lead", "copper"):
        assert_close(gd.scores(mixed.loc[name]), gd.scores(plain.loc[name].dropna(axis=1)))
    assert gd.scores(mixed.loc["zinc"])["coverage"] == gd.scores(plain.loc["zinc"])["coverage"] > 0


def test_a_tied_reading_has_no_say_in_its_own_validation():
    values = Y[:40].assign(lead=Y["lead"][:40].clip(lower=55))
    model = gd.CoKriging(STRUCTURES, transform={"lead": "normal_score"}).fit(X[:40], values)
    found, expected = (model.cross_validate(folds).loc["lead"] for folds in (None, np.arange(40)))
    assert model._posteriors[1].transform.censored
    assert_close(found["prediction"], expected["prediction"])


def test_coefficients_and_covariates():
    height = pd.Series(np.cos(X[:, 0] / 9), name="height")
    model = gd.CoKriging(STRUCTURES).fit(X, Y, height)
    shifted = gd.CoKriging(STRUCTURES).fit(X, Y.assign(lead=Y["lead"] + 5 + 2 * height), height)
    change = shifted.coefficients_ - model.coefficients_
    assert_close(change["estimate"], [0, 0, 5, 2, 0, 0], 1e-8)
    designs = [lambda A: np.c_[ones(A), np.cos(A[:, 0] / 9)]] * 3
    assert_same(model, P, *cokrige(X, Y, P, designs=designs), covariates=np.cos(P[:, 0] / 9))


def test_labels_outrank_positions():
    expected = cokrige(X[1:], Y[1:], P, noise=(0.1, 0, 0))
    turned = [(kernel, pd.DataFrame(B, NAMES, NAMES).iloc[::-1, ::-1]) for kernel, B in STRUCTURES]
    places = pd.DataFrame(np.vstack([[np.nan, 0], X[1:]]), 100 + Y.index, ["x", "y"])
    values = Y.set_axis(places.index)[::-1]
    model = gd.CoKriging(turned, noise=(0 * values + 0.1)[["zinc"]])
    with pytest.warns(gd.GpdaskWarning, match="dropped 1 of 90"):
        assert_same(model.fit(places, values), P, *expected)


def test_a_map_has_a_variable_each_with_its_units(tmp_path):
    values = xr.Dataset({name: ("site", Y[name], {"units": "ppm"}) for name in NAMES})
    model = gd.CoKriging(STRUCTURES).fit(pd.DataFrame(X, columns=["x", "y"]), values)
    gd.write_map(model.predict_grid(spacing=20, quantiles=[0.5], mask="hull"), tmp_path / "m.nc")
    field = xr.load_dataset(tmp_path / "m.nc")
    assert list(field)[:4] == [
        "zinc_prediction",
        "zinc_variance",
        "zinc_quantiles",
        "lead_prediction",
    ]
    assert field["lead_variance"].attrs["units"] == "ppm^2"
    np.testing.assert_allclose(field["lead_quantiles"][0], field["lead_prediction"])


def test_scikit_learn_scores_each_variable_where_it_was_measured():
    model, rest = gd.CoKriging(STRUCTURES), Y[:45]
    errors = (rest - cokrige(X[45:], Y[45:], X[:45])[0]) ** 2
    expected = (1 - errors.mean() / rest.var(ddof=0)).mean()
    assert_close(cross_val_score(model, X, Y, cv=2)[0], expected)


def one(matrix):
    return {"structures": [(k.Spherical(1, 9), matrix)]}


@pytest.mark.parametrize(
    ("keywords", "values", "message"),
    [
        (
            one([[1, 3, 0], [3, 4, 0], [0, 0, 1]]),
            Y,
            "not positive semi-definite.*'zinc' and 'lead'.*±2",
        ),
        (one(1.9 * np.eye(3) - 0.9), Y, "not positive semi-definite: its correlations contradict"),
        (one(np.diag([1, -1, 1])), Y, "the variance of 'lead' is negative"),
        (one(np.tri(3)), Y, "not symmetric"),
        (one(np.eye(2)), Y, "must be 3 × 3"),
        (one(np.diag([1, 1, 0])), Y, "'copper' has no variance"),
        ({"structures": [STRUCTURES[0], k.Nugget()]}, Y, "every structure its matrix"),
        ({"structures": [k.Linear()]}, Y, "no sill"),
        ({}, Y.assign(lead=np.nan).fillna({"zinc": 1}), "'lead' has no readings"),
        ({}, Y["lead"].fillna(1), "two or more variables"),
        ({}, Y.set_axis(list("aab"), axis=1), "different names"),
        ({}, Y.assign(zinc=Y["zinc"].dropna()[:3]).fillna({"lead": 1}), "'zinc': too few points"),
        ({"noise": {"tin": 1}}, Y, "noise names 'tin'"),
        ({"transform": "log"}, Y, "'copper': transform=\"log\" needs positive"),
    ],
)
def test_bad_input_is_named(keywords, values, message):
    with pytest.raises(ValueError, match=message):
        gd.CoKriging(**keywords).fit(X, values)
