"""The likelihood by stochastic Lanczos quadrature, beside the dense factor and GPBoost.

The readings are uniform, and come from a draw under ``Matern(1, 100, nu=1.5)`` with a noise of 0.1.
"""

import importlib.util
import time

import numpy as np

from benchmarks import noisy, ours, workloads
from benchmarks.harness import Unavailable, race, versus

#: Where every fit starts: the variance, the length and the noise, which gpdask sets by itself.
START = 0.5, 30.0, 0.1
#: With more neighbours it is slower still.
GPBOOST = {"Vecchia with 20 neighbours": {"gp_approx": "vecchia", "num_neighbors": 20}}


def readings(n, layout="uniform"):
    X = workloads.points(n, layout).clip(0, 1000)
    noise = np.random.default_rng(1).normal(0, workloads.NOISE**0.5, n)
    return X, noisy.field(*X.T) + noise


def _model(X, y, solver, kernel=noisy.KERNEL, noise=workloads.NOISE):
    import gpdask as gd
    from gpdask.solvers.dispatch import only

    with only(solver):
        return gd.Kriging(kernel, noise=noise).fit(X, y)


def _value(n, solver):
    X, y = readings(n)
    ours.load_compiled_code()
    yield
    yield _model(X, y, solver).log_marginal_likelihood(return_std=True)


def likelihood_20k():
    """The fit and the likelihood of 20,000 readings, by Lanczos quadrature and by the factor"""
    solvers = "iterative", "exact", "neighbors"
    run, dense, local = race(*((_value, 20_000, solver) for solver in solvers))
    (value, error), exact = run.answer, dense.answer[0]
    if not abs(value - exact) <= 3 * error:
        raise AssertionError(f"{value} ± {error} is not within three errors of {exact}")
    yield versus(run, dense, "the dense factor") + f"; {run.peak:.2f} GB and {dense.peak:.2f} GB"
    yield f"{value:.3f} ± {error:.3f} against {exact:.3f}"
    yield f"Vecchia's with 32 neighbours takes {local} and misses by {local.answer[0] - exact:.1f}"


def likelihood_errors(n=4000, seeds=100):
    """The misses of 100 seeds on 4,000 readings, in stated standard errors"""
    for kernel, layout in (
        ("matern(1, 100, nu=2.5)", "uniform"),
        ("gaussian(1, 200)", "uniform"),
        (noisy.KERNEL, "clustered"),
    ):
        X, y = readings(n, layout)
        exact = _model(X, y, "exact", kernel).log_marginal_likelihood()
        model = _model(X, y, "iterative", kernel)
        values, errors = np.transpose(
            [model.log_marginal_likelihood(return_std=True, seed=seed) for seed in range(seeds)]
        )
        misses = (values - exact) / errors
        yield (
            f"{kernel}, {layout}: a stated error of {errors.mean():.2g}; the misses have a mean of "
            f"{misses.mean():.2f} and a deviation of {misses.std():.2f}, and "
            f"{(abs(misses) > 3).sum()} are beyond 3"
        )


def _fit(n):
    import gpdask as gd

    X, y = readings(n)
    model = gd.Kriging(gd.kernels.Matern(*START[:2], nu=1.5), noise="fit", optimize="likelihood")
    ours.load_compiled_code()
    yield
    model.fit(X, y)
    yield model.kernel_.variance, model.kernel_.length, model.noise_


def _gpboost_fit(n, keywords):
    if not importlib.util.find_spec("gpboost"):
        raise Unavailable("install gpboost")
    import gpboost

    X, y = readings(n)
    yield
    model = gpboost.GPModel(gp_coords=X, cov_function="matern", cov_fct_shape=1.5, **keywords)
    model.fit(y, np.ones((n, 1)), {"init_cov_pars": np.roll(START, 1)})
    yield tuple(np.roll(model.get_cov_pars(format_pandas=False).ravel()[:3], -1))


def likelihood_200k(n=200_000, peers=GPBOOST):
    """Maximum likelihood on 200,000 readings, beside GPBoost"""
    import gpdask as gd

    runs = race((_fit, n), *((_gpboost_fit, n, keywords) for keywords in peers.values()))
    X, y = readings(n)
    for name, run in zip(["gpdask", *(f"GPBoost, {name}" for name in peers)], runs):
        variance, length, noise = run.answer
        model = _model(X, y, "iterative", gd.kernels.Matern(variance, length, nu=1.5), noise)
        start = time.perf_counter()
        value, error = model.log_marginal_likelihood(return_std=True)
        yield (
            f"{name}: {run}, {run.seconds / runs[0].seconds:.2f} times ours; {run.peak:.1f} GB; "
            f"variance {variance:.3f}, length {length:.1f}, noise {noise:.5f}; the likelihood of "
            f"that is {value:.1f} ± {error:.1f}, which takes {time.perf_counter() - start:.0f} s"
        )
