"""The sparse-precision engine: barriers, a large mesh, and linear inversion."""

import os
import signal
import tempfile
import threading
import time
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

import gpdask as gd
from benchmarks import ours, peers, workloads
from benchmarks.harness import Run, Unavailable, _resident, difference, race, versus

_SOAP = """library(mgcv)
d <- read.csv("readings.csv"); p <- read.csv("targets.csv"); b <- list(fs.boundary())
names(b[[1]]) <- c("v", "w")
knots <- data.frame(v = rep(seq(-.5, 3, by = .5), 4), w = rep(c(-.6, -.3, .3, .6), rep(8, 4)))
t <- system.time({
  m <- gam(y ~ s(v, w, k = 30, bs = "so", xt = list(bnd = b)), knots = knots, data = d,
           method = "REML")
  writeBin(as.numeric(predict(m, p)), "answer")
})
cat(t[[3]])"""


def reference(name):
    return workloads.reference_path(f"earth/{name}")


def _rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def ramsay(count, seed):
    """Points in Ramsay's horseshoe, its field there, and the land around it."""
    bend = 0.5 * np.exp(1j * np.linspace(np.pi / 2, 3 * np.pi / 2, 80))
    water = shapely.LineString([(3, 0.5), *zip(bend.real, bend.imag), (3, -0.5)]).buffer(0.4)
    X = np.random.default_rng(seed).uniform((-1, -1), (3.5, 1), (3 * count, 2))
    x, y = X[shapely.contains_xy(water.buffer(-0.01), *X.T)][:count].T
    along = np.where(x < 0, np.arctan2(y, -x) / 2, np.sign(y) * (np.pi / 4 + x))
    field = along + np.square(np.hypot(np.minimum(x, 0), y) - 0.5)
    return np.c_[x, y], field, shapely.box(-99, -99, 99, 99) - water


def horseshoe(seeds=10):
    """Ramsay's horseshoe from 400 readings with a noise of 0.3, against mgcv's soap film"""
    (P, truth, land), rows = ramsay(4000, 99), []
    for seed in range(seeds):
        X, field, _ = ramsay(400, seed)
        y, start = field + np.random.default_rng(seed).normal(0, 0.3, 400), time.perf_counter()
        mean = gd.Kriging(barriers=land).fit(X, y).predict(P)
        seconds = time.perf_counter() - start
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame({"v": X[:, 0], "w": X[:, 1], "y": y}).to_csv(f"{folder}/readings.csv")
            pd.DataFrame(P, columns=["v", "w"]).to_csv(f"{folder}/targets.csv")
            soap = peers.run_r(_SOAP, folder)
        maps = mean, soap.answer, gd.Kriging().fit(X, y).predict(P)
        rows.append([*(_rmse(found - truth) for found in maps), seconds, soap.seconds])
    with_land, soap, without, *seconds = np.mean(rows, axis=0)
    worst = max(row[0] / row[1] for row in rows)
    yield f"RMSE {with_land:.4f}: {with_land / soap:.2f}× the soap film's, at worst {worst:.2f}×"
    yield f"with no barrier {without / soap:.2f}×; {seconds[0]:.1f} s against {seconds[1]:.1f} s"


def argo():
    """the ocean at 100 dbar from Argo floats, with and without the land, and no settings"""
    table = pd.read_parquet(reference("argo.parquet"))
    known, held = table[~table["test"]], table[table["test"]]
    for land in (None, xr.load_dataset(reference("land_100m.nc"))["land"]):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=gd.GpdaskWarning):
            model = gd.Kriging(barriers=land).fit(known[["lon", "lat"]], known["value"])
        mean, std = model.predict(held[["lon", "lat"]], return_std=True)
        seconds, errors = time.perf_counter() - start, (held["value"] - mean).dropna()
        covered = np.mean(errors**2 < 1.96**2 * (std[~np.isnan(mean)] ** 2 + model.noise_))
        (panama,), (spread,) = model.predict([[-80.5, 10.5]], return_std=True)
        yield (
            f"{'no barrier' if land is None else 'land'}: {seconds:.0f} s; RMSE "
            f"{_rmse(errors):.3f} at {len(errors)} of {len(held)}; coverage {covered:.3f}; the "
            f"Caribbean off Panama {panama:.1f} ± {spread:.1f}"
        )


def _rays():
    rays = np.load(reference("australia.npz"))
    shape, test = tuple(rays["shape"].tolist()), rays["test"]
    parts = rays["weights"].astype(float), rays["cells"], rays["indptr"]
    G = sparse.csr_array(parts, shape=(len(test), np.prod(shape)))
    return shape, (G[~test], rays["slowness"][~test]), (G[test], rays["slowness"][test])


def _inverted(prior, noise):
    G, data = _rays()[1]
    small = gd.priors.SPDEPrior((9, 9))
    gd.LinearInversion(G[:9, :81], small, 1, method="sparse").fit(data[:9]).variance().compute()
    yield
    posterior = gd.LinearInversion(G, prior, noise).fit(data)
    yield (posterior.mean().values.ravel(), posterior.variance().values)[0]


def _by_splu(prior, noise):
    from scipy.sparse.linalg import splu

    (G, data), precision = _rays()[1], prior.hessian(matrix=True)
    yield
    factor, mean = splu(sparse.csc_array(precision + G.T @ G / noise)), prior.mean.ravel()
    yield mean + factor.solve(G.T @ (data - G @ mean) / noise)


def rays():
    """15,661 surface-wave rays across Australia, with nothing set by hand"""
    (shape, (G, data), (held, observed)), start = _rays(), time.perf_counter()
    prior = gd.priors.SPDEPrior(shape, spacing=(33.4, 30))
    posterior = gd.LinearInversion(G, prior, "fit", optimize=True).fit(data)
    error = _rmse(held @ posterior.mean().values.ravel() - observed)
    yield f"{time.perf_counter() - start:.0f} s; RMSE {error:.4g}; {'; '.join(posterior.notes_)}"
    fitted = posterior.prior_, posterior.noise_
    run, peer = race((_inverted, *fitted), (_by_splu, *fitted), rounds=3)
    differs = difference(run.answer, peer.answer, 1e-6 * abs(peer.answer).max())
    yield f"the mean and all variances: {versus(run, peer, 'the mean by splu')}; {differs}"


def _field(X):
    return np.sin(X[:, 0] / 40) * np.cos(X[:, 1] / 25)


def _model(count, side, lazy=False):
    """Fitted on a mesh with so many nodes along each side of the readings."""
    random = da.random.default_rng(0)
    X = random.uniform(0, 1000, (count, 2), chunks=(500_000, 2))
    y = _field(X) + random.normal(0, 0.5, count, chunks=500_000)
    X, y = (X, y) if lazy else da.compute(X, y, scheduler="threads")
    return gd.Kriging(gd.kernels.Matern(1, 50, nu=1), noise=0.25, mesh=1000 / side), X, y


def _map(model, side):
    axis = np.linspace(0, 1000, side)
    return model.predict_grid({"x": axis, "y": axis})


def _whole_job(count, side, lazy):
    model, X, y = _model(300, 60)
    _map(model.fit(X, y), 9).compute()
    model, X, y = _model(count, side, lazy)
    yield
    field = _map(model.fit(X, y), side).compute()
    cells = np.stack(np.meshgrid(field["x"], field["y"]), axis=-1).reshape(-1, 2)
    yield _rmse(field["prediction"].values.ravel() - _field(cells))


def _precision(count, side, folder):
    model, X, y = _model(count, side)
    yield
    solver = model.fit(X, y)._posterior.solver.on_mesh
    factor = solver.systems[0][1].factor
    matrix = factor.analysis.matrix
    sparse.save_npz(f"{folder}/matrix", matrix._with_data(factor.values), compressed=False)
    yield np.save(f"{folder}/places", solver.mesh.places)


def _factored(folder):
    from gpdask.linalg.sparse.analysis import SparseAnalysis
    from gpdask.linalg.sparse.factor import SparseCholesky

    model, X, y = _model(300, 60)
    _map(model.fit(X, y), 9).compute()
    matrix, places = sparse.load_npz(f"{folder}/matrix.npz"), np.load(f"{folder}/places.npy")
    yield
    start = time.perf_counter()
    factor = SparseCholesky(SparseAnalysis(matrix, places), matrix.data)
    seconds, again = time.perf_counter() - start, time.perf_counter()
    factor = SparseCholesky(factor.analysis, matrix.data)
    numeric = time.perf_counter() - again
    factor.selected_inverse()
    inverse = time.perf_counter() - again - numeric
    yield Run(seconds, np.nan, np.nan, (factor.logdet, numeric, inverse))


def _cholmod(folder, ordering):
    from sksparse.cholmod import analyze

    matrix = sparse.csc_matrix(sparse.load_npz(f"{folder}/matrix.npz"))
    yield
    factor = analyze(matrix, mode="supernodal", ordering_method=ordering)
    start = time.perf_counter()
    factor.cholesky_inplace(matrix)
    numeric = time.perf_counter() - start
    yield lambda: (factor.logdet(), numeric)


def large_mesh(count=20_000_000, side=1000):
    """20 million readings to 1000 × 1000 with variance, and its factor against CHOLMOD's"""
    try:
        import sksparse  # noqa: F401
    except ImportError:
        raise Unavailable("install scikit-sparse 0.4, which needs SuiteSparse") from None
    for name, lazy in {"Dask arrays": True, "arrays in memory": False}.items():
        (whole,) = race((_whole_job, count, side, lazy))
        yield f"the whole job from {name}: {whole}; {whole.peak:.2f} GB; RMSE {whole.answer:.4f}"
    with tempfile.TemporaryDirectory() as folder:
        race((_precision, count, side, folder))
        run, *others = race((_factored, folder), *((_cholmod, folder, o) for o in ("amd", "metis")))
    logdet, numeric, inverse = run.answer
    for name, peer in zip(("AMD", "METIS"), others):
        yield (
            f"order and factor: {versus(run, peer, f'CHOLMOD with {name}')}; the numbers alone "
            f"{numeric:.1f} s against {peer.answer[1]:.1f} s; it peaks at {peer.peak:.1f} GB; "
            f"{difference(logdet / peer.answer[0], 1, 1e-9)}"
        )
    yield f"all variances: {inverse:.1f} s, {inverse / run.seconds:.2f}× the factor"


def _peak():
    return _resident("VmHWM")


def huge_mesh(side=3000):
    """a mesh of 3000 × 3000 on two workers of 7 GB, and again with one of them killed"""
    maps, seconds = [], 0.0
    for killed in (False, True):
        with ours.two_workers("7GB") as client:
            (model, X, y), pid = _model(2_000_000, side), min(client.run(os.getpid).values())
            timer = threading.Timer(0.6 * seconds, os.kill, (pid, signal.SIGKILL))
            if killed:
                timer.start()
            start = time.perf_counter()
            maps.append(_map(model.fit(X, y), side).to_dataarray().values)
            seconds, peak = time.perf_counter() - start, max(client.run(_peak).values())
            timer.cancel()
            assert killed == (pid not in client.run(os.getpid).values())
            del model
        yield (
            f"{'one killed' if killed else 'undisturbed'}: {seconds:.0f} s; the client peaks at "
            f"{_peak():.1f} GB, a worker at {peak:.1f} GB"
        )
    yield f"the maps differ by {difference(*maps, 1e-9)}"
