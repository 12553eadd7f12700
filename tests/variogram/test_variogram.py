from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.kernels.parameters import parameters
from tests.helpers import assert_close, linear, scattered, tasks_run

EDGES = np.array([0, 1, 2.5, 5, 13, 30.0])


def by_hand(X, y, keep=True, robust=False):
    distance, difference = pdist(X), pdist(y[:, None])
    bins = [keep & (distance > a) & (distance <= b) for a, b in pairwise(EDGES)]
    if robust:
        return [np.sqrt(difference[b]).mean() ** 4 / (0.914 + 0.988 / b.sum()) for b in bins]
    return [np.mean(difference[b] ** 2) / 2 for b in bins]


def values(kernel):
    return [p.value for p in parameters(kernel)]


def test_gstat(reference):
    data = reference("meuse/observations.csv")
    variogram = gd.empirical_variogram(
        data[["x", "y"]], data.log_zinc, bins=np.arange(0, 1501, 100)
    )
    for name, expected in reference("meuse/gstat_variogram.csv").items():
        assert_close(variogram[name], expected, 1e-8)
    np.testing.assert_allclose(
        values(gd.fit_variogram(variogram, "spherical")), [0.58982, 942.52, 0.0616], 1e-3
    )


@pytest.mark.parametrize("n", [1300, 4100], ids=["numpy", "compiled"])
@pytest.mark.parametrize("estimator", ["matheron", "cressie"])
def test_every_pair_counts_once_even_on_an_edge(n, estimator):
    X, y = scattered(n)
    variogram = gd.empirical_variogram(X.round(), y, EDGES, estimator=estimator)
    assert_close(variogram["semivariance"], by_hand(X.round(), y, robust=estimator == "cressie"))


def test_directions():
    X, y = scattered(900)
    i, j = np.triu_indices(900, 1)
    bearing = np.degrees(np.arctan2(*(X[i] - X[j]).T))
    variogram = gd.empirical_variogram(X, y, EDGES, azimuth=[30, 90], angle_tolerance=20)
    expected = [by_hand(X, y, abs((bearing - a + 90) % 180 - 90) <= 20) for a in (30, 90)]
    assert_close(variogram["semivariance"], expected)


def test_residual_of_a_trend():
    X, y = scattered(600)
    residual = y - linear(X) @ np.linalg.lstsq(linear(X), y)[0]
    variogram = gd.empirical_variogram(X, y + X @ [3, -2], EDGES, trend="linear")
    assert_close(variogram["semivariance"], by_hand(X, residual))


def test_distant_blocks_are_never_paired_and_a_subsample_is_named(monkeypatch):
    from gpdask.backend import Backend

    calls, original = [], Backend.bin_pairs
    monkeypatch.setattr(Backend, "bin_pairs", lambda *a: calls.append(1) or original(*a))
    X, y = scattered(4000, 1)
    with tasks_run() as names:
        gd.empirical_variogram(X, y, [0, 1])
    assert len(calls) < 2 * len(names) < 36
    thinned = gd.empirical_variogram(X, y, [0, 200], subsample=100)
    assert thinned["pairs"].item() == 4950
    assert "100 of 4000" in thinned.attrs["notes"]


def test_on_worker_processes(client):
    X, y = scattered(1300)
    assert_close(gd.empirical_variogram(X, y, EDGES)["semivariance"], by_hand(X, y))


def exact_variogram(kernel, azimuths=None):
    distance = np.linspace(1, 100, 50)
    variogram = xr.Dataset({"distance": ("bin", distance), "pairs": ("bin", np.full(50, 99))})
    if azimuths is None:
        return variogram.assign(semivariance=("bin", kernel.semivariance(distance)))
    rows = [
        kernel.semivariance(np.outer(distance, [np.sin(a), np.cos(a)]))
        for a in np.radians(azimuths)
    ]
    return variogram.assign(
        semivariance=(("direction", "bin"), rows), azimuth=("direction", azimuths), dip=0
    )


@pytest.mark.parametrize(
    ("truth", "model"),
    [
        (k.Gaussian(2e-9, 20) + k.Nugget(3e-10), "auto"),
        (k.Spherical(1, 12) + k.Spherical(2, 70) + k.Nugget(0.3), ["spherical", "spherical"]),
        (k.Power(0.1, 1, 1.2) + k.Nugget(0.3), "power"),
        (k.Matern(2, 20, nu=1) + k.Nugget(0.3), k.Matern(1, 1, nu=1) + k.Nugget(1)),
    ],
)
def test_fits_recover_a_model(truth, model):
    np.testing.assert_allclose(
        values(gd.fit_variogram(exact_variogram(truth), model)), values(truth), 1e-4
    )


def test_a_directional_fit_recovers_anisotropy():
    truth, start = k.Exponential(2, (40, 10), azimuth=120), k.Exponential(1, (20, 15), azimuth=0)
    fitted = gd.fit_variogram(exact_variogram(truth, [0, 45, 90, 135]), start)
    np.testing.assert_allclose(values(fitted), values(truth), 1e-4)
    with pytest.raises(ValueError, match="azimuth="):
        gd.fit_variogram(exact_variogram(k.Exponential(2, 20)), start)


@pytest.mark.parametrize("bins", [0, [3, 2], [1], [0, np.inf]])
def test_bad_bins(bins):
    with pytest.raises(ValueError, match="bins"):
        gd.empirical_variogram(*scattered(9), bins)
