"""gpdask's contestants. Imports and loading compiled code are set-up, as they are for the peers."""

import numpy as np

from benchmarks import workloads
from benchmarks.workloads import LENGTH, NOISE


def standard_model(kernel=None, **keywords):
    import gpdask as gd

    return gd.Kriging(kernel or gd.kernels.Exponential(1, LENGTH), noise=NOISE, **keywords)


def two_workers(memory="auto"):
    from distributed import Client

    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=memory,
    )


def load_compiled_code():
    import gpdask as gd

    X, y = workloads.observations(4100)
    standard_model(neighbors=8, optimize="likelihood").fit(X[:100], y[:100]).predict(X[:10])
    # Dask imports distributed at its first compute, which a small fit alone does not reach.
    gd.Kriging().fit(X[:300], y[:300]).predict_grid(spacing=100).compute()
    gd.empirical_variogram(X, y)
    standard_model(method="local").fit(X, y).predict(X[:10] * 3, return_std=True)


def load_iterative_code():
    from gpdask.solvers.dispatch import only

    X, y = workloads.observations(1500)
    with only("iterative"):
        standard_model().fit(X, y).predict(X[:300] + 1, return_std=True)


def fit(n, precision="double"):
    X, y = workloads.observations(n)
    model = standard_model(trend=0, precision=precision, tolerance=0)
    load_iterative_code()  # the tables of kernels among it
    yield
    model.fit(X, y)
    yield lambda: (model.log_marginal_likelihood(), model.predict(workloads.cells(10)))


def fit_on_workers(n):
    X, y = workloads.observations(n)
    with two_workers():
        standard_model(tolerance=0).fit(X[:8000], y[:8000])  # loads the tables of kernels
        model = standard_model(trend=0, tolerance=0)
        yield
        model.fit(X, y)
        yield model.log_marginal_likelihood


def grid(n, side, dimensions, keywords):
    X, y = workloads.observations(n, dimensions)
    model = standard_model(**keywords)
    load_compiled_code()
    load_iterative_code()
    yield
    field = model.fit(X, y).predict_grid(workloads.axes(side, dimensions)).compute()
    yield field.to_dataarray().values.reshape(2, -1)


def dense_at(data, targets, kernel=None):
    model = standard_model(kernel, tolerance=0).fit(*data())
    yield
    mean, std = model.predict(targets, return_std=True)
    yield mean, std**2


def meuse(repeats):
    import gpdask as gd

    data, targets = (
        workloads.reference(f"meuse/{name}.csv") for name in ("observations", "targets")
    )
    X, y, P = (
        data[["x", "y"]].to_numpy(),
        data["log_zinc"].to_numpy(),
        targets[["x", "y"]].to_numpy(),
    )
    model = gd.Kriging(gd.kernels.Spherical(0.59, 897) + gd.kernels.Nugget(0.05))
    yield
    for _ in range(repeats):
        mean, std = model.fit(X, y).predict(P, return_std=True)
    yield mean, std**2


def likelihood(n):
    import gpdask as gd

    X, y = workloads.observations(n)
    kernel = gd.kernels.Exponential(0.5, 30) + gd.kernels.Nugget(0.5)
    model = gd.Kriging(kernel, trend=0, optimize="likelihood")
    yield
    yield model.fit(X, y).log_marginal_likelihood()


def variogram(n, edges):
    import gpdask as gd

    X, y = workloads.observations(n)
    load_compiled_code()
    yield
    yield gd.empirical_variogram(X, y, edges)["semivariance"].values


def no_settings(n, side):
    import gpdask as gd

    X, y = workloads.observations(n)
    load_compiled_code()
    yield
    model = gd.Kriging().fit(X, y)
    field = model.predict_grid(workloads.axes(side)).compute()
    yield model.kernel_, bool(np.isfinite(field.to_dataarray()).all())


def heaton(method="auto"):
    import gpdask as gd

    data = workloads.reference("heaton/observations.csv.gz")
    targets = workloads.reference("heaton/truth.csv.gz")[["lon", "lat"]]
    load_compiled_code()
    yield
    model = gd.Kriging(geographic=True, method=method).fit(
        data[["lon", "lat"]], data["temperature"]
    )
    if method == "exact":
        yield model.predict(targets)
    else:
        mean, std = model.predict(targets, return_std=True)
        yield mean, std**2


def simulation(n, side):
    X, y = workloads.observations(n)
    model, rows = standard_model(), slice(None, None, 20)
    load_compiled_code()
    yield
    draw = model.fit(X, y).sample_grid(workloads.axes(side), seed=0)[0]

    def check():
        field = model.predict_grid(draw[rows, rows]).compute()
        variance_ratio = ((draw[rows, rows] - field["prediction"]) ** 2 / field["variance"]).mean()
        semivariance = np.mean(np.diff(draw.values) ** 2) / 2
        return float(variance_ratio), semivariance / (1 - np.exp(-1000 / (side - 1) / LENGTH))

    yield check
