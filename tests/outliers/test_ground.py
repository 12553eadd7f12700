import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gpdask as gd
from examples.street import SENSOR_HEIGHT, precision_and_recall, scan, terrain
from gpdask import kernels as k
from gpdask.kernels.covariance import Covariance
from gpdask.outliers.admission import Admission
from gpdask.outliers.growth import Lines, SequentialKriging
from gpdask.outliers.profiles import Profiler, Profiles
from tests.helpers import assert_close

street = cache(lambda: scan(seed=1, steps=360))
KERNELS = [
    k.Gaussian(1, 8),
    k.Matern(1, 20, nu=1.5) + k.Nugget(0.001),
    k.Gibbs(1, lambda p: 5 + p[:, 0] / 5),
]


@settings(max_examples=20)
@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.sampled_from(KERNELS),
    st.sampled_from([{"max_variance": 0.1}, {"test": "probability", "within": 0.3}]),
    st.integers(0, 99),
)
def test_lines_grow_as_insac_does_on_each(sizes, kernel, test, seed):
    random, starts = np.random.default_rng(seed), np.append(0, np.cumsum(sizes))
    x, along = random.uniform(0, 30, starts[-1]), np.linspace(0, 30, 11)
    y = np.sin(x / 6) + random.normal(0, 0.05, len(x)) + (random.random(len(x)) < 0.2)
    seeds = np.isin(np.arange(len(x)), starts)
    grown = SequentialKriging(Covariance(kernel), 0.01, Lines(starts, x, y)).grow(
        seeds, Admission(**test)
    )
    mean, variance, density = *grown.at(along), 0
    for s, rows in enumerate(map(slice, starts, starts[1:])):
        model = gd.Kriging(kernel, noise=0.01, trend=0)
        inliers = gd.insac(model, x[rows], y[rows], [0], **test).inliers
        assert (grown.inliers[rows] == inliers).all()
        places, values = x[rows][inliers], y[rows][inliers]
        matrix, cross = kernel(places, places) + 0.01 * np.eye(len(places)), kernel(places, along)
        weights = np.linalg.solve(matrix, cross)
        assert_close(mean[s], values @ weights)
        assert_close(variance[s], np.diag(kernel(along, along) - cross.T @ weights))
        density += multivariate_normal(cov=matrix).logpdf(values)
    assert_close(
        grown.log_likelihood() - grown.inliers.sum() * np.log(2 * np.pi) / 2, density, 1e-7
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {"sensor_height": SENSOR_HEIGHT},
        {"adaptive": True},
        {"kernel": "matern(2, 30, nu=1.5)", "optimize": "likelihood"},
        {"sectors": 1},
    ],
)
def test_ground_in_a_street(keywords):
    cloud, truth = street()
    result = gd.segment_ground(cloud, **{"sectors": 120, **keywords})
    least = 0.8 if keywords.get("sectors") else 0.97
    assert min(precision_and_recall(result["ground"].values, truth)) >= least
    assert result.attrs["sensor_height"] == pytest.approx(SENSOR_HEIGHT, abs=0.05)


def test_the_profile_follows_the_terrain_within_its_uncertainty():
    result = pickle.loads(pickle.dumps(gd.segment_ground(street()[0])))
    profile = result.profile
    angle, reach = np.radians(profile["angle"]), profile["range"]
    error = abs(profile["z"] - terrain(np.cos(angle) * reach, np.sin(angle) * reach))
    assert error.notnull().mean() > 0.3 and error.median() < 0.03
    assert (error > 3 * np.hypot(profile["std"], 0.05)).sum() < 0.02 * error.count()
    assert (profile["z"].notnull() == (profile["std"] ** 2 < 0.1)).all()
    assert result.to_dataframe().shape == (len(street()[0]), 2)


def test_a_kernel_is_obeyed_and_a_learned_one_can_be_passed_on():
    cloud = street()[0]
    short = gd.segment_ground(cloud, kernel=k.Gaussian(1, 4))
    assert short.equals(gd.segment_ground(cloud, variance=1, length=4))
    assert not short.equals(gd.segment_ground(cloud))
    learned = gd.segment_ground(cloud, sectors=20, adaptive=True, optimize="likelihood")
    kept = {name: learned.attrs[name] for name in ("kernel", "slope_scale")}
    assert kept["slope_scale"] != 0.2
    assert learned.equals(gd.segment_ground(cloud, sectors=20, adaptive=True, **kept))


def test_the_parameters_of_a_gibbs_kernel_are_recovered():
    random, along = np.random.default_rng(1), np.linspace(0, 60, 61)
    slopes = 0.3 * np.sin(along / 9 + random.uniform(0, 6, (20, 1))) ** 2
    values = []
    for slope in slopes:
        length = 10 / (1 + slope / 0.1)
        spread = length[:, None] ** 2 + length**2
        matrix = np.sqrt(2 * np.outer(length, length) / spread)
        matrix *= 0.5 * np.exp(-((along[:, None] - along) ** 2) / spread)
        values.append(np.linalg.cholesky(matrix + 0.0025 * np.eye(61)) @ random.normal(size=61))
    lines = Lines(np.arange(21) * 61, np.tile(along, 20), np.concatenate(values))
    profiles = Profiles(along, None, None, slopes, np.ones(20 * 61, bool))
    learned = Profiler(k.Gaussian(2, 15), 0.0025, Admission(), 0.5).learned(lines, profiles)
    hyperparameters = learned.kernel.variance, learned.kernel.length, learned.slope_scale
    np.testing.assert_allclose(hyperparameters, (0.5, 10, 0.1), 0.3)


def test_points_with_nan_are_counted_and_change_no_other():
    cloud = street()[0]
    with pytest.warns(gd.GpdaskWarning, match="2 of the .* have NaN"):
        result = gd.segment_ground(np.r_[[[np.nan, 0, 0], [1, np.inf, -2]], cloud])
    assert not result["ground"][:2].any()
    assert_close(result["height"][2:].fillna(9), gd.segment_ground(cloud)["height"].fillna(9), 0)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda p: p, {"sensor_height": 9}, "check sensor_height"),
        (lambda p: p[:0], {}, "no points"),
        (lambda p: p * np.nan, {}, "all .* have NaN"),
        (lambda p: p * [1, 1, -1], {}, "z up"),
        (lambda p: p + np.array([4e5, 0, 0]), {}, "--origin"),
        (lambda p: p, {"optimize": "variogram"}, "likelihood"),
        (lambda p: p, {"kernel": k.Exponential(), "adaptive": True}, "Gaussian"),
        (lambda p: p, {"kernel": k.Power()}, "no sill"),
        (lambda p: p, {"max_variance": 1e-9}, "raise max_variance"),
    ],
)
def test_bad_input(change, keywords, message):
    with pytest.raises(ValueError, match=message):
        gd.segment_ground(change(street()[0]), **keywords)


def rays(low, high):
    turn, tilt = map(np.radians, np.meshgrid(np.arange(0.5, 360), np.linspace(low, high, 40)))
    return np.stack(
        [np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)], -1
    ).reshape(-1, 3)


def test_reflections_under_the_road_are_not_ground():
    points, truth = street()
    cars = points[~truth & (np.hypot(*points.T[:2]) < 20)][::10]
    road = terrain(*cars.T[:2])
    mirrored = np.c_[cars[:, :2], 2 * road - cars[:, 2]][cars[:, 2] > road + 0.6]
    found = gd.segment_ground(np.r_[points, mirrored])["ground"].values
    assert len(mirrored) > 100 and found[len(points) :].mean() < 0.02
    assert found[: len(points)][truth].mean() > 0.97


@pytest.mark.parametrize(
    ("tilts", "height", "room"), [((-7, 52), 0.6, [12, 9, 2.2]), ((-25, -8), 9.0, [99, 99, 9])]
)
def test_the_ground_is_found_under_a_ceiling_and_from_a_mast(tilts, height, room):
    beams = rays(*tilts)
    reach = np.where(beams > 0, room, [-room[0], -room[1], -height]) / beams
    floor = (reach.argmin(axis=1) == 2) & (beams[:, 2] < 0)
    for given_height in None, height:
        result = gd.segment_ground(beams * reach.min(axis=1)[:, None], given_height)
        assert result.attrs["sensor_height"] == pytest.approx(height, abs=0.01)
        assert result["ground"][floor].mean() > 0.99 and result["ground"].sum() < 1.3 * floor.sum()
