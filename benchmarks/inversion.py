"""Separable inversion and the priors: contestants and their cases."""

import math
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import peers, workloads
from benchmarks.harness import difference, race, versus


def _factors(side):
    """A blur, an exponential prior and white noise, the same on all three axes."""
    lags = abs(np.arange(side)[:, None] - np.arange(side))
    blur = np.exp(-(lags**2) / 8.0)
    return blur / blur.sum(axis=1, keepdims=True), np.exp(-lags / 5.0), 0.2 * np.eye(side)


def _data(side):
    return np.random.default_rng(0).normal(size=(side,) * 3)


def _along_all(matrix, array):
    for _ in range(array.ndim):
        array = np.tensordot(array, matrix, (0, 1))
    return array


def _equation_error(mean, data):
    """How far the mean is from solving m = Cm Gᵀ Cd⁻¹ (d - G m), relative to its size."""
    G, Cm, Cd = _factors(len(data))
    again = _along_all(Cm @ G.T @ np.linalg.inv(Cd), data - _along_all(G, mean))
    return abs(again - mean).max() / abs(mean).max()


def invert(side, wanted):
    import dask

    import gpdask as gd

    data, model = _data(side), gd.KroneckerInversion(*([factor] * 3 for factor in _factors(side)))
    gd.KroneckerInversion([1], [1], [1]).fit([1.0]).mean().compute()
    yield
    model.fit(data)
    if wanted == "block":
        block = model.covariance(slice(8_000_000, 8_001_000)).compute()
        yield lambda: abs(
            block.diagonal() - model.variance().compute().ravel()[8_000_000:8_001_000]
        ).max()
    mean = dask.compute(model.mean(), *[model.variance()] * (wanted == "both"))[0]
    yield lambda: mean if side < 50 else _equation_error(mean, data)


def element_by_element(side):
    """Each row of each Kronecker product is built and used in turn: O(N²) in all."""
    from scipy.linalg import eigh

    (G, Cm, Cd), data = _factors(side), _data(side).ravel()
    i, j, k = np.indices((side,) * 3).reshape(3, -1)
    yield
    values, U = eigh(G.T @ np.linalg.solve(Cd, G), np.linalg.inv(Cm))

    def times(matrix, vector):
        return np.array(
            [(matrix[a, i] * matrix[b, j] * matrix[c, k]) @ vector for a, b, c in zip(i, j, k)]
        )

    damped = times(U.T @ G.T @ np.linalg.inv(Cd), data) / (1 + values[i] * values[j] * values[k])
    yield times(U, damped).reshape((side,) * 3)


def separable():
    """separable inversion at 24³ and 256³"""
    run, peer = race((invert, 24, "mean"), (element_by_element, 24))
    yield (
        "mean at 24³: "
        + versus(run, peer, "O(N²)")
        + f"; differ by {difference(run.answer, peer.answer, 1e-8)}"
    )
    rate, both, mean, block = race(
        (peers.gemm_rate,), *[(invert, 256, w) for w in ("both", "mean", "block")], rounds=3
    )
    floor = 3 * 3 * 2 * 256**4 / rate.answer  # two products for the mean and one for the variance
    yield (
        f"mean and variance at 256³: {both}, {both.seconds / floor:.2f}× the {floor:.2f} s of GEMM"
    )
    yield f"the mean solves its equation to {difference(both.answer, 0, 1e-8)}"
    yield f"1,000 × 1,000 block: {block}, {block.seconds / mean.seconds:.2f}× the mean's {mean}"
    yield f"its diagonal differs from the variance by {difference(block.answer, 0, 1e-10)}"


def zarr_to_zarr(side):
    import dask.array as da
    import xarray as xr

    from gpdask.cli import main

    with tempfile.TemporaryDirectory() as folder:
        source = xr.Dataset(
            {
                "data": (
                    tuple("zyx"),
                    da.random.default_rng(0).normal(size=(side,) * 3, chunks=(4, -1, -1)),
                )
            }
        )
        source = source.assign(
            {name: (("i", "j"), factor) for name, factor in zip(("G", "Cm", "Cd"), _factors(side))}
        )
        for dim in "zyx":
            source[f"forward_{dim}"] = (dim, f"{dim}_model"), source["G"].values
        source.to_zarr(Path(folder, "in.zarr"), consolidated=False)
        flags = ["--prior-cov", *["Cm"] * 3, "--data-cov", *["Cd"] * 3, "-q"]
        with two_workers("1GB") as client:
            workers = set(client.nthreads())
            yield
            assert main(["invert", f"{folder}/in.zarr", "-o", f"{folder}/out.zarr", *flags]) == 0

            def check():
                restarted = len(workers - set(client.nthreads()))
                client.close()
                mean, data = (
                    xr.open_zarr(f"{folder}/{file}.zarr", consolidated=False, chunks=None)[
                        name
                    ].values
                    for file, name in (("out", "prediction"), ("in", "data"))
                )
                return restarted, _equation_error(mean, data)

            yield check


def out_of_core():
    """512³ from Zarr to Zarr, on two workers capped at 1 GB each"""
    (run,) = race((zarr_to_zarr, 512))
    yield f"{run}; client {run.peak:.2f} GB; {run.answer[0]} workers restarted"
    yield f"the mean solves its equation to {difference(run.answer[1], 0, 1e-8)}"


def two_workers(memory):
    from distributed import Client

    return Client(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


def _dense_posterior(forward, prior, noise, data):
    """The mean and the variance of a small problem with a prior mean of 0, in dense NumPy."""
    cross = forward @ prior
    gain = np.linalg.solve(cross @ forward.T + noise * np.eye(len(forward)), cross)
    return np.array([gain.T @ data, prior.diagonal() - (gain * cross).sum(axis=0)])


def one_long_axis(size, is_series):
    """A table of ``size`` × 6 under short-ranged kernels, so that a window of it has its answer."""
    import dask

    import gpdask as gd
    from gpdask import kernels as k
    from gpdask.solvers.dispatch import only

    data = np.random.default_rng(0).normal(size=(size, 6))
    blur, along, across = k.Gaussian(0.25, 2), k.Exponential(1, 5), k.Exponential(1, 3)
    places = np.indices(data.shape, float).reshape(2, -1).T
    window, middle = slice(size // 2 - 200, size // 2 + 200), slice(size // 2 - 5, size // 2 + 5)
    with two_workers("8GB") as client:
        workers = set(client.nthreads())
        gd.KroneckerInversion([1], [1], [1]).fit([1.0]).mean().compute()
        gd.Kriging(along, noise=0.2).fit(places[:9], data.ravel()[:9])
        yield
        if is_series:
            kernel = k.Exponential(1, 5, axes=0) * k.Exponential(1, 3, axes=1)
            with only("kronecker"):
                model = gd.Kriging(kernel, noise=0.2, trend=0.0, tolerance=1e-9)
                model.fit(places, data.ravel())
            mean, std = model.predict(places.reshape(size, 6, 2)[middle].reshape(-1, 2), True)
            found = np.array([mean, std**2])
        else:
            model = gd.KroneckerInversion([blur, 1], [along, across], [0.2, 1]).fit(data)
            found = np.array(dask.compute(model.mean(), model.variance()))[:, middle].reshape(2, -1)

        def check():
            cells = np.arange(400.0)
            forward = np.kron(np.eye(400) if is_series else blur(cells), np.eye(6))
            prior = np.kron(along(cells), across(cells[:6]))
            expected = _dense_posterior(forward, prior, 0.2, data[window].ravel())
            return len(workers - set(client.nthreads())), found - expected[:, 6 * 195 : 6 * 205]

        yield check


def long_axis(size=8000):
    """an axis of 8,000 cells on two workers of 8 GB, for an inversion and for station series"""
    runs = race((one_long_axis, size, False), (one_long_axis, size, True))
    for name, run in zip(("inversion", "station series"), runs):
        yield (
            f"{name}: {run}; the client and the scheduler took {run.peak:.2f} GB and grew by "
            f"{run.growth:.3f} GB, where one factor has {8e-9 * size**2:.2f} GB; {run.answer[0]} "
            f"workers restarted; differs from dense NumPy by {difference(run.answer[1], 0, 1e-8)}"
        )


def spde_draws(repeats):
    import gpdask as gd

    prior = gd.priors.SPDEPrior((2000, 2000), 1, 10)
    prior.sample()
    yield
    for seed in range(repeats):
        draw = prior.sample(1, seed)
    yield lambda: float(np.mean(draw**2 / prior.variance()))


def transforms(repeats, workers):
    from scipy.fft import dctn

    field = np.random.default_rng(0).normal(size=(2000, 2000))
    dctn(field)
    yield
    for _ in range(repeats):
        dctn(field, norm="ortho", workers=workers)
    yield None


def smoothness_prior(n, with_inverse):
    from gpdask.compat.ktc import SMPrior

    nodes = workloads.observations(n)[0]
    yield
    prior = SMPrior(nodes, 100, 1, 0, "Ornstein-Uhlenbeck")
    yield prior.L if with_inverse else lambda: prior.L


def double_loop(n):
    nodes = workloads.observations(n)[0]
    yield
    covariance = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            distance = np.linalg.norm(nodes[i] - nodes[j])
            covariance[i, j] = covariance[j, i] = (1 - 1e-9) * math.exp(-distance / 100) + 1e-9 * (
                i == j
            )
    yield np.linalg.cholesky(np.linalg.inv(covariance)).T


def spde():
    """a 2000 × 2000 SPDE draw, ten times"""
    run, *others = race((spde_draws, 10), (transforms, 10, 1), (transforms, 10, 2), rounds=3)
    difference(run.answer, 1, 0.1)
    for threads, peer in enumerate(others, 1):
        yield (
            f"draws: {run}, {run.seconds / peer.seconds:.2f}× the {peer} of "
            f"dctn with workers={threads}"
        )


def dense_prior():
    """a dense prior at 3,000 nodes"""
    *runs, peer = race(
        (smoothness_prior, 3000, False), (smoothness_prior, 3000, True), (double_loop, 3000)
    )
    for name, run in zip(("ready for use", "with its inverse factor L"), runs):
        agreement = difference(run.answer, peer.answer, 1e-8)
        yield f"{name}: {versus(run, peer, 'a double loop and an inverse')}; differ by {agreement}"
