import gstools as gs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pykrige import variogram_models as pk
from scipy import special
from sklearn.gaussian_process import kernels as sk

from gpdask import kernels as k
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.kernels.parameters import parameters, with_values
from gpdask.kernels.parse import parse_kernel
from gpdask.kernels.stationary import ANGLES
from tests.helpers import assert_close, scattered

LAGS = np.linspace(0.5, 90, 40)
KERNELS = [
    k.Exponential(2, 30) + k.Nugget(0.3),
    k.Gaussian(2, (30, 20, 10)),
    k.Spherical(2, (90, 50, 40), azimuth=30, dip=20, roll=-10),
    k.Matern(2, (30, 10), nu=0.8, azimuth=70, axes=(0, 1)) * k.Matern(1, 20, nu=2.5, axes=2),
    (k.Matern(2, 30) + k.Matern(1, 9, nu=3.3)) * k.Periodic(1, 0.8, 33, axes=2),
    k.PoweredExponential(2, 30, 0.7) + k.RationalQuadratic(1, 20, 1.7),
    k.Power(2, 50, 1.3) + k.Linear(1, (40, 20, 10)),
]


# These are the rows of the table in docs/coming-from.md.
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (k.Gaussian(2, 30), 2 * sk.RBF(30)),
        (k.Gaussian(1, (30, 9)), sk.RBF([30, 9])),
        (k.Exponential(2, 30), 2 * sk.Matern(30, nu=0.5)),
        *[(k.Matern(2, 30, nu), 2 * sk.Matern(30, nu=nu)) for nu in (0.7, 1, 1.5, 2, 2.5, 4.2)],
        (k.RationalQuadratic(2, 30, 0.7), 2 * sk.RationalQuadratic(30, 0.7)),
        (k.Gaussian(1, 9) + k.Nugget(0.2), sk.RBF(9) + sk.WhiteKernel(0.2)),
    ],
)
def test_scikit_learn(ours, theirs):
    X = scattered(40)[0]
    assert_close(ours(X), theirs(X), 1e-12)


def test_scikit_learn_periodic():
    assert_close(k.Periodic(2, 0.8, 17)(LAGS), 2 * sk.ExpSineSquared(0.8, 17)(LAGS[:, None]), 1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (k.Exponential(2, 30 / 3), pk.exponential_variogram_model([2, 30, 0], LAGS)),
        (k.Gaussian(2, 30 * 4 / (7 * 2**0.5)), pk.gaussian_variogram_model([2, 30, 0], LAGS)),
        (k.Spherical(2, 30) + k.Nugget(0.1), pk.spherical_variogram_model([2, 30, 0.1], LAGS)),
        (k.Linear(2), pk.linear_variogram_model([2, 0], LAGS)),
        (k.Power(2, 1, 1.3), pk.power_variogram_model([2, 1.3, 0], LAGS)),
        (k.Exponential(2, 30), gs.Exponential(var=2, len_scale=30).variogram(LAGS)),
        (k.Gaussian(2, 30 * (2 / np.pi) ** 0.5), gs.Gaussian(var=2, len_scale=30).variogram(LAGS)),
        (
            k.Spherical(2, 30) + k.Nugget(0.1),
            gs.Spherical(var=2, len_scale=30, nugget=0.1).variogram(LAGS),
        ),
        (k.Matern(2, 30 * 2**0.5, 1.2), gs.Matern(var=2, len_scale=30, nu=1.2).variogram(LAGS)),
        (
            k.PoweredExponential(2, 30, 1.2),
            gs.Stable(var=2, len_scale=30, alpha=1.2).variogram(LAGS),
        ),
        (
            k.RationalQuadratic(2, 30 / 2**0.5, 3),
            gs.Rational(var=2, len_scale=30, alpha=3).variogram(LAGS),
        ),
    ],
)
def test_pykrige_and_gstools(ours, theirs):
    assert_close(ours.semivariance(LAGS), theirs, 1e-11)


def test_gstools_angle():
    lags = scattered(30)[0] - 50
    theirs = gs.Exponential(dim=2, var=2, len_scale=[40, 10], angles=np.radians(25))
    assert_close(
        k.Exponential(2, (40, 10), azimuth=65).semivariance(lags), theirs.vario_spatial(lags.T)
    )


def test_gaussian_by_hand():
    matrix = k.Gaussian(100, 500)([700, 800, 1029])
    assert matrix[[0, 0, 1], [1, 2, 2]].round(2).tolist() == [98.02, 80.53, 90.04]


@given(st.floats(0.1, 25))
def test_matern_of_any_order(nu):
    z = np.geomspace(1e-6, 200, 500)
    expected = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    assert_close(k.Matern(1, np.sqrt(2 * nu), nu)([0], np.r_[0, z])[0], np.r_[1, expected], 1e-12)


def test_matern_tends_to_gaussian():
    assert_close(k.Matern(1, 30, 1000)(LAGS), k.Gaussian(1, 30)(LAGS), 5e-4)


def test_gslib_angles():
    def r(lag, **angles):
        return -np.log(k.Exponential(1, (8, 4, 2), **angles)([[0, 0, 0]], [lag])[0, 0])

    s, c = 0.5, 0.75**0.5
    assert_close(r([0, 8, 0], azimuth=0), 1)
    assert_close(r([8 * s, 8 * c, 0], azimuth=30), 1)
    assert_close(r([0, 8 * c, 8 * s], azimuth=0, dip=30), 1)
    assert_close(r([0, 4 * c, 4 * s], azimuth=90, roll=30), 1)


def test_gibbs_formula():
    def length(x):
        return 5 + x / 4

    a, b = length(LAGS[:, None]), length(LAGS)
    expected = (
        2
        * np.sqrt(2 * a * b / (a**2 + b**2))
        * np.exp(-((LAGS[:, None] - LAGS) ** 2) / (a**2 + b**2))
    )
    assert_close(k.Gibbs(2, length)(LAGS), expected, 1e-13)
    assert np.linalg.eigvalsh(k.Gibbs(1, lambda p: 1 + p[:, 0])(scattered(99, 3)[0]))[0] > -1e-12


def test_algebra_and_axes():
    X, a, b = scattered(20, 3)[0], k.Exponential(2, 30, axes=(0, 1)), k.Gaussian(3, 9, axes=2)
    space, time = k.Exponential(2, 30)(X[:, :2]), k.Gaussian(3, 9)(X[:, 2])
    assert_close((np.float64(2) * (a + b) * b + a * 0.5)(X), 2 * (space + time) * time + space / 2)
    assert sum([a, b]) == a + b
    assert len({a + b, a + b, a * b}) == 2


def test_a_nugget_forgives_rounding_but_not_distance():
    assert k.Nugget(2)([0.3], [0.1 * 3, 0.3 + 1e-12]).tolist() == [[2, 0]]
    assert k.Nugget(2)([[1.7e18, 0]], [[1.7e18, 1e-6]]).tolist() == [[0]]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("sphere", [None, Sphere(0.0, 0.0)])
def test_gradients_match_finite_differences(kernel, sphere):
    X = scattered(25, 3)[0] * ([0.01, 0.01, 1] if sphere else 1)
    weight, found = np.random.default_rng(0).normal(size=(25, 25)), parameters(kernel)

    def total(i, step):
        values = [p.value for p in found]
        values[i] = values[i] + step if found[i].field in ANGLES else values[i] * np.exp(step)
        return np.sum(weight * Covariance(with_values(kernel, values), sphere=sphere).matrix(X, X))

    expected = [(total(i, 1e-5) - total(i, -1e-5)) / 2e-5 for i in range(len(found))]
    assert_close(Covariance(kernel, sphere=sphere).gradient(X, X, weight), expected, 2e-6)


@given(st.sampled_from(KERNELS), st.integers(0, 99))
def test_valid_symmetric_and_indifferent_to_the_origin(kernel, seed):
    X = scattered(50, 3, seed)[0].round(3)
    matrix = Covariance.over(kernel, X).matrix(X, X)
    assert_close(matrix, matrix.T, 1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    assert_close(kernel(X + 7e6), kernel(X), 1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_a_kernel_reads_back_as_it_prints(kernel):
    assert parse_kernel(repr(kernel)) == kernel


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: k.Exponential(-1, 1), "variance must be"),
        (lambda: k.Exponential(1, 0), "length must be positive"),
        (lambda: k.Exponential(1, np.nan), "length must be positive"),
        (lambda: k.Exponential(1, 5, azimuth=30), "two or three lengths"),
        (lambda: k.Exponential(1, (1, 2))(np.ones((2, 3))), "2 lengths"),
        (lambda: k.Exponential(1, 1, axes=2)(np.ones((2, 2))), "column 2"),
        (lambda: k.Power(1, 1, 2), "below 2"),
        (lambda: k.Linear() * k.Gaussian(), "not multiplied"),
        (lambda: -2 * k.Gaussian(), "scale factor"),
        (lambda: k.Gibbs(1, lambda p: -p)([1.0]), "positive"),
        (lambda: parse_kernel("print(1)"), "no kernel called"),
        (lambda: parse_kernel("nugget(len('a'))"), "cannot read"),
        (lambda: parse_kernel("spherical(1, 2"), "cannot read"),
    ],
)
def test_bad_kernels(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_the_sill_is_the_kernels_value_at_a_point(kernel):
    X = scattered(5, 3)[0]
    covariance = Covariance.over(kernel, X)
    assert covariance.sill(X) == pytest.approx(covariance.matrix(X, X).diagonal().max(), 1e-14)
