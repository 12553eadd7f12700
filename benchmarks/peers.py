"""The same work in other programs, each used the fastest way that we know."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from benchmarks import workloads
from benchmarks.harness import Run, Unavailable
from benchmarks.ours import two_workers
from benchmarks.workloads import LENGTH, NOISE

CHUNK = 40_000  # targets per call, beyond which PyKrige and scikit-learn need tens of gigabytes


def _covariance(rows, columns):
    matrix = cdist(rows, columns)
    matrix *= -1 / LENGTH
    np.exp(matrix, out=matrix)
    if np.array_equal(rows, columns):
        matrix.flat[:: len(matrix) + 1] += NOISE
    return matrix


def _likelihood(lower, y):
    whitened = linalg.solve_triangular(lower, y, lower=True, check_finite=False)
    return (
        -whitened @ whitened / 2 - np.log(lower.diagonal()).sum() - len(y) * np.log(2 * np.pi) / 2
    )


def scipy_fit(n):
    """One matrix, built and factored in place."""
    X, y = workloads.observations(n)
    yield
    lower = linalg.cholesky(_covariance(X, X).T, lower=True, overwrite_a=True, check_finite=False)
    yield lambda: _likelihood(lower, y)


def dask_fit(n, chunk):
    import dask.array as da
    from distributed import wait

    def factor(points, size):
        points = da.from_array(points, (size, -1))
        with warnings.catch_warnings(action="ignore"):
            matrix = da.blockwise(
                _covariance, "ij", points, "ik", points, "jk", concatenate=True, dtype=float
            )
        lower = da.linalg.cholesky(matrix, lower=True).persist()
        wait(lower)
        return lower

    X, y = workloads.observations(n)
    with two_workers():
        factor(X[:800], 100)
        yield
        lower = factor(X, chunk)
        yield lambda: _likelihood(lower.compute(), y)


def gemm_rate():
    """Flops per second on both cores, over about as long as a fit takes."""
    a = np.random.default_rng(0).random((4000, 4000))
    out = a @ a
    yield
    start = time.perf_counter()
    for _ in range(5):
        np.matmul(a, a, out=out)
    yield 5 * 2 * 4000**3 / (time.perf_counter() - start)


def _in_chunks(predict, targets):
    return np.hstack([predict(targets[at : at + CHUNK]) for at in range(0, len(targets), CHUNK)])


def pykrige_grid(n, side):
    from pykrige import OrdinaryKriging

    (X, y), targets = workloads.observations(n), workloads.cells(side)
    parameters = {"psill": 1.0, "range": 3 * LENGTH, "nugget": NOISE}
    yield
    model = OrdinaryKriging(*X.T, y, "exponential", parameters, exact_values=False)
    mean, variance = _in_chunks(lambda P: np.array(model.execute("points", *P.T)), targets)
    yield mean, variance - NOISE


def sklearn_grid(n, side):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    (X, y), targets = workloads.observations(n), workloads.cells(side)
    yield
    model = GaussianProcessRegressor(
        kernels.Matern(LENGTH, nu=0.5), alpha=NOISE, optimizer=None
    ).fit(X, y)
    mean, std = _in_chunks(lambda P: np.array(model.predict(P, return_std=True)), targets)
    yield mean, std**2


def pykrige_meuse(repeats):
    from pykrige import OrdinaryKriging

    data, targets = (
        workloads.reference(f"meuse/{name}.csv") for name in ("observations", "targets")
    )
    columns, P = data[["x", "y", "log_zinc"]].to_numpy().T, targets[["x", "y"]].to_numpy(float).T
    parameters = {"psill": 0.59, "range": 897, "nugget": 0.05}
    yield
    for _ in range(repeats):
        answer = OrdinaryKriging(*columns, "spherical", parameters).execute("points", *P)
    yield np.array(answer)


def sklearn_likelihood(n):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    X, y = workloads.observations(n)
    kernel = 0.5 * kernels.Matern(30, nu=0.5) + kernels.WhiteKernel(0.5)
    yield
    yield GaussianProcessRegressor(kernel).fit(X, y).log_marginal_likelihood_value_


def run_r(script, folder):
    """Run a script that prints its own time and writes doubles to the file ``answer``."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(gstat)"], capture_output=True).returncode
    ):
        raise Unavailable("install R with gstat (r-cran-gstat on Debian)")
    Path(folder, "run.R").write_text(script)
    done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, check=True)
    return Run(float(done.stdout.split()[-1]), np.nan, np.nan, np.fromfile(Path(folder, "answer")))


def run_gstat(observations, call, answer, targets=((0, 0),)):
    """Time one call inside R, apart from starting R and reading the data."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("data", np.column_stack(observations)), ("at", targets)):
            np.savetxt(Path(folder, name), table)
        script = f"""library(gstat)
            data <- read.table("data", col.names = c("x", "y", "z"))
            at <- read.table("at", col.names = c("x", "y"))
            cat(system.time(result <- {call})[["elapsed"]])
            writeBin(as.double(unlist(result[c({answer})])), "answer")"""
        return run_r(script, folder)


def gstat_local(n, side, k):
    yield
    model = f'vgm(1, "Exp", {LENGTH}, Err = {NOISE})'
    call = f"krige(z ~ 1, ~ x + y, data, at, {model}, nmax = {k}, debug.level = 0)"
    yield run_gstat(
        workloads.observations(n), call, '"var1.pred", "var1.var"', workloads.cells(side)
    )


def gstat_variogram(n, edges):
    yield
    call = f"variogram(z ~ 1, ~ x + y, data, boundaries = c({', '.join(map(str, edges))}))"
    yield run_gstat(workloads.observations(n), call, '"gamma"')


def gpboost_heaton():
    """Vecchia with 20 neighbours, an exponential kernel and a linear trend."""
    if not importlib.util.find_spec("gpboost"):
        raise Unavailable("install gpboost")
    import gpboost

    data = workloads.reference("heaton/observations.csv.gz")
    X = data[["lon", "lat"]].to_numpy()
    P = workloads.reference("heaton/truth.csv.gz")[["lon", "lat"]].to_numpy()
    yield
    model = gpboost.GPModel(
        gp_coords=X, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=data["temperature"].to_numpy(), X=np.c_[np.ones(len(X)), X])
    answer = model.predict(gp_coords_pred=P, X_pred=np.c_[np.ones(len(P)), P], predict_var=True)
    yield answer["mu"], answer["var"]


def ferreus(observations, targets):
    """The mean alone, from a global solve at an accuracy of 1e-6."""
    if not importlib.util.find_spec("ferreus_rbf"):
        raise Unavailable("install the benchmark extra, which has ferreus-rbf")
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf import interpolant_config as config

    (X, y), P = observations(), targets()
    X, P = X / (3 * LENGTH), P / (3 * LENGTH)  # its kernel is exp(-3r), whatever base_range is
    settings = config.InterpolantSettings(
        config.RBFKernelType.Exponential,
        drift=config.Drift.Constant,
        nugget=NOISE,
        fitting_accuracy=config.FittingAccuracy(1e-6, config.FittingAccuracyType.Relative),
    )
    yield
    yield np.ravel(RBFInterpolator(X, y[:, None], settings).evaluate(P))
