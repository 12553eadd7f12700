import math
from functools import reduce

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.linalg import kronecker
from tests.helpers import assert_close, count, tasks_run


def problem(model, data, seed=0):
    random = np.random.default_rng(seed)

    def covariance(n):
        root = random.normal(size=(n, n))
        return root @ root.T / n + 0.5 * np.eye(n)

    forward = [random.normal(size=(d, m)) / m**0.5 for m, d in zip(model, data)]
    return (
        forward,
        [*map(covariance, model)],
        [*map(covariance, data)],
        random.normal(size=data),
        random.normal(size=model),
    )


def dense(forward, prior_cov, data_cov, data, prior_mean):
    """The mean, covariance and evidence in data space, which needs no inverse of the prior."""
    G, Cm, Cd = (reduce(np.kron, factors) for factors in (forward, prior_cov, data_cov))
    shape = [len(factor) for factor in prior_cov]
    m, total = np.broadcast_to(prior_mean, shape).ravel(), G @ Cm @ G.T + Cd
    gain = np.linalg.solve(total, G @ Cm).T
    evidence = multivariate_normal(G @ m, total).logpdf(data.ravel())
    return (m + gain @ (data.ravel() - G @ m)).reshape(shape), Cm - gain @ G @ Cm, evidence


def fitted(*arguments):
    return gd.KroneckerInversion(*arguments[:3]).fit(*arguments[3:])


def assert_posterior(posterior, mean, covariance, evidence):
    assert_close(posterior.mean().compute(), mean)
    assert_close(posterior.variance().compute(), covariance.diagonal().reshape(mean.shape))
    assert_close(posterior.covariance(slice(None), slice(None)).compute(), covariance)
    assert_close(float(posterior.log_evidence()), evidence, 1e-8)


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=4),
    st.sampled_from([8, 10**6]),
    st.data(),
)
def test_any_axes_and_chunking(monkeypatch, sizes, chunk, choose):
    monkeypatch.setattr(kronecker, "CHUNK", chunk)
    model, data = zip(*sizes)
    *factors, values, prior_mean = problem(model, data)
    prior_mean = choose.draw(st.sampled_from([prior_mean, 0.0, 1.5]))
    posterior, (mean, covariance, evidence) = (
        fitted(*factors, values, prior_mean),
        dense(*factors, values, prior_mean),
    )
    assert_posterior(posterior, mean, covariance, evidence)
    size = math.prod(model)
    rows, columns = (
        choose.draw(st.lists(st.integers(-size, size - 1), max_size=9)) for _ in range(2)
    )
    assert_close(posterior.covariance(rows, columns).compute(), covariance[rows][:, columns])
    flat = choose.draw(st.integers(1 - size, size - 1))
    band = posterior.band(flat).compute().ravel()
    assert_close(band[~np.isnan(band)], covariance.diagonal(flat))
    offset = [choose.draw(st.integers(-2, 2)) for _ in model]
    for cell, value in np.ndenumerate(posterior.band(offset).compute()):
        other = np.add(cell, offset)
        if ((other >= 0) & (other < model)).all():
            assert_close(value, covariance.reshape(model * 2)[(*cell, *other)])
        else:
            assert np.isnan(value)


ARGUMENTS = problem((1, 20, 30), (1, 18, 24))
EXPECTED = dense(*ARGUMENTS)


def test_chunked_inputs_on_worker_processes(client, monkeypatch):
    monkeypatch.setattr(kronecker, "CHUNK", 200)
    factors = [[da.from_array(factor, 7) for factor in by_axis] for by_axis in ARGUMENTS[:3]]
    posterior = fitted(*factors, da.from_array(ARGUMENTS[3], 5), ARGUMENTS[4].ravel())
    assert_posterior(posterior, *EXPECTED)
    assert posterior.covariance().npartitions > 1
    assert_close(posterior.covariance(slice(590, 3, -7), 17).compute(), EXPECTED[1][590:3:-7, [17]])


def test_results_are_lazy_and_a_slice_computes_its_own_tile():
    posterior = fitted(*problem((30, 30, 30), (2, 2, 2)))
    with tasks_run() as names:
        results = (
            posterior.mean(),
            posterior.variance(),
            posterior.sample(2),
            posterior.log_evidence(),
            posterior.covariance(),
        )
    assert not names
    with tasks_run() as names:
        results[-1][:3, 5000:5003].compute()
    assert count(names, "covariance") == 1


def test_a_singular_gaussian_prior_and_diagonal_factors():
    forward, _, _, data, _ = problem((40, 25), (12, 9))
    kernel, x, noise = k.Gaussian(2, 15), np.linspace(0, 9, 25), np.linspace(0.1, 1, 9)
    assert np.linalg.matrix_rank(kernel(np.arange(40))) < 20
    expected = dense(
        forward, [kernel(np.arange(40)), kernel(x)], [0.3 * np.eye(12), np.diag(noise)], data, 2.0
    )
    assert_posterior(fitted(forward, [kernel, (kernel, x)], [0.3, noise], data, 2.0), *expected)


def test_draws(monkeypatch, cluster):
    from distributed import Client

    monkeypatch.setattr(kronecker, "CHUNK", 50_000)
    arguments = problem((3, 4), (2, 5))
    posterior, (mean, covariance, _) = fitted(*arguments), dense(*arguments)
    draws = posterior.sample(40_000, seed=0).compute()
    assert_close(draws.mean(axis=0), mean, 0.04)
    assert_close(np.cov(draws.reshape(40_000, -1).T), covariance, 0.06)
    with Client(cluster):
        assert_close(fitted(*arguments).sample(40_000, seed=0).compute(), draws)


def labelled():
    forward, _, _, data, prior_mean = problem((5, 7), (4, 6))
    cells = {"y": np.linspace(9, 0, 5), "x": np.arange(7) * 3.0}
    source = xr.Dataset(
        {
            "data": (("v", "u"), data),
            "forward_v": (("v", "y"), forward[0]),
            "forward_u": (("u", "x"), forward[1]),
            "start": (("y", "x"), prior_mean, {"units": "m/s"}),
        },
        cells,
    )
    prior = [k.Exponential(2, 4)(axis) for axis in cells.values()]
    return source, dense(forward, prior, [0.1 * np.eye(4), np.eye(6)], data, prior_mean)


def test_labels_decide_the_order_and_carry_over():
    source, expected = labelled()
    forward = [source["forward_v"], source["forward_u"]]
    posterior = fitted(
        forward, [k.Exponential(2, 4)] * 2, [0.1, 1], source["data"].T, source["start"].T
    )
    assert_posterior(posterior, *expected)
    mean = posterior.mean()
    assert (
        mean.dims == ("y", "x")
        and mean.attrs["units"] == "m/s"
        and (mean["y"] == source["y"]).all()
    )
    assert posterior.sample(2).dims == ("draw", "y", "x")
    xr.testing.assert_identical(posterior.band({"x": 1}), posterior.band((0, 1)))
    with pytest.raises(ValueError, match="different 'y' coordinates"):
        fitted(forward, [1, 1], [1, 1], source["data"], source["start"].sortby("y"))
    with pytest.raises(ValueError, match="no coordinates"):
        fitted(
            [f.values for f in forward],
            [k.Gaussian(), 1],
            [1, 1],
            source["data"].assign_coords(v=range(4)),
        )


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_the_command(tmp_path, monkeypatch, capsys, suffix):
    monkeypatch.chdir(tmp_path)
    source, (mean, covariance, evidence) = labelled()
    source.to_netcdf("in.nc") if suffix == "nc" else source.to_zarr("in.zarr", consolidated=False)
    command = [
        "invert",
        f"in.{suffix}",
        "-o",
        f"out.{suffix}",
        "--data-cov",
        "0.1",
        "1",
        "--prior-mean",
        "start",
    ]
    assert main(command) == 1
    assert "no variable 'prior_cov_v'" in capsys.readouterr().err
    assert main([*command, "--evidence", "--prior-cov", *["exponential(2, 4)"] * 2]) == 0
    written = xr.load_dataset(f"out.{suffix}")
    assert_close(written["prediction"], mean)
    assert_close(written["variance"].values.ravel(), covariance.diagonal())
    assert_close(written.attrs["log_evidence"], evidence)


@pytest.mark.parametrize(
    ("role", "factor", "message"),
    [
        (0, np.ones((17, 20)), r"forward\[1\] \(axis 1\) has shape \(17, 20\)"),
        (0, np.full((18, 20), np.nan), r"forward\[1\] .* NaN"),
        (1, np.eye(19), r"prior_cov\[1\] \(axis 1\) has shape \(19, 19\), but must be \(20, 20\)"),
        (1, np.tri(20), r"prior_cov\[1\] .* not symmetric"),
        (1, 1 - 2 * np.eye(20), r"prior_cov\[1\] .* indefinite"),
        (2, np.ones((18, 18)), r"data_cov\[1\] .* not positive definite"),
        (2, np.ones(5), r"data_cov\[1\] .* must be \(18, 18\)"),
    ],
)
def test_bad_factors_are_named_with_their_axis(role, factor, message):
    factors = [list(by_axis) for by_axis in ARGUMENTS[:3]]
    factors[role][1] = factor
    with pytest.raises(ValueError, match=message):
        fitted(*factors, *ARGUMENTS[3:])


def test_bad_data():
    *factors, data, prior_mean = ARGUMENTS
    for values, mean, message in [
        (data[0], 0, "3 axes"),
        (data * np.nan, 0, "NaN"),
        (data, prior_mean.T, "prior_mean has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(*factors, values, mean)
    with pytest.raises(ValueError, match="NaN"):
        fitted(*factors, da.from_array(data * np.nan)).mean().compute()
    with pytest.raises(IndexError, match="below 600"):
        fitted(*ARGUMENTS).covariance([600])
