"""Several variables, indicators, station series, and adding or choosing sites."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from benchmarks import ours, peers, workloads
from benchmarks.harness import difference, race, versus
from benchmarks.workloads import LENGTH, NOISE

LONG = np.array([[1, 0.7, -0.4], [0.7, 1, -0.2], [-0.4, -0.2, 1]])
WHITE = np.array([[0.1, 0.03, 0], [0.03, 0.1, 0], [0, 0, 0.1]])
PAIRS = [(0, 1), (0, 2), (1, 2)]


def _three_variables(n):
    """Each at its own ``n`` sites."""
    X, y = workloads.observations(3 * n)
    measured = np.arange(3 * n)[:, None] // n == np.arange(3)
    return X, np.where(measured, y[:, None] * [1, 0.7, -0.4] + [0, 5, 10], np.nan)


def our_cokriging(n, side, neighbors):
    import gpdask as gd

    structures = [(gd.kernels.Exponential(1, LENGTH), LONG), (gd.kernels.Nugget(1), WHITE)]
    (X, Y), model = _three_variables(n), gd.CoKriging(structures, neighbors=neighbors)
    ours.load_compiled_code()
    ours.load_iterative_code()
    yield
    field = model.fit(X, Y).predict_grid(workloads.axes(side), covariance=True).compute()
    yield field.to_dataarray().values.ravel()


def gstat_cokriging(n, side, neighbors):
    (X, Y), near = _three_variables(n), f", nmax = {neighbors}" * bool(neighbors)
    lines = ['library(gstat); g <- NULL; at <- read.table("at", col.names = c("x", "y"))']

    def model(a, b):
        return f'model = vgm({LONG[a, b]}, "Exp", {LENGTH}, {WHITE[a, b]})'

    yield
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "at"), workloads.cells(side))
        for a, y in enumerate(Y.T):
            np.savetxt(Path(folder, f"v{a}"), np.c_[X, y][~np.isnan(y)])
            data = f'read.table("v{a}", col.names = c("x", "y", "z"))'
            lines.append(f'g <- gstat(g, "v{a}", z ~ 1, ~ x + y, {data}, {model(a, a)}{near})')
        lines += [f'g <- gstat(g, c("v{a}", "v{b}"), {model(a, b)})' for a, b in PAIRS]
        lines.append('cat(system.time(result <- predict(g, at, debug.level = 0))[["elapsed"]])')
        lines.append('writeBin(as.double(unlist(result[-(1:2)])), "answer")')
        yield peers.run_r("\n".join(lines), folder)


def _against_gstat(n, side, neighbors, limit):
    run, peer = race(
        *((contestant, n, side, neighbors) for contestant in (our_cokriging, gstat_cokriging))
    )
    differ = difference(run.answer, peer.answer, limit)
    return f"{versus(run, peer, 'gstat')}; {run.peak:.2f} GB; differ by {differ}"


def cokriging():
    """three variables at 2,000 sites each to 200 × 200: means, variances and covariances"""
    yield _against_gstat(2000, 200, None, 2e-6)


def cokriging_local():
    """the same from 20 neighbours of each variable"""
    yield _against_gstat(2000, 200, 20, 1e-8)


def helped():
    """Meuse with no settings: zinc at every third site, and lead at all"""
    import gpdask as gd

    data = workloads.reference("meuse/observations.csv")
    for first in range(3):
        X, seen = data[["x", "y"]], data.index % 3 == first
        both = gd.CoKriging().fit(X, data[["zinc", "lead"]].assign(zinc=data["zinc"][seen]))
        maps = both.predict(X)[:, 0], gd.Kriging().fit(X[seen], data["zinc"][seen]).predict(X)
        together, alone = (abs(zinc - data["zinc"])[~seen].mean() for zinc in maps)
        yield f"from row {first}: MAE {together:.1f} against {alone:.1f}: {together / alone:.2f}"


def indicator():
    """Meuse: the probability of more than 200, 500 and 1,000 ppm of zinc, before any correction"""
    import gpdask as gd

    data, targets = (workloads.reference(f"meuse/{n}.csv") for n in ("observations", "targets"))
    X, P, thresholds = data[["x", "y"]], targets[["x", "y"]], [200, 500, 1000]
    model = gd.IndicatorKriging("spherical(0.2, 800) + nugget(0.04)", thresholds=thresholds)
    probabilities = model.fit(X, data["zinc"]).predict_proba(P, correct=False)
    call = 'krige(I(z > {}) ~ 1, ~ x + y, data, at, vgm(0.2, "Sph", 800, 0.04), debug.level = 0)'
    runs = [
        peers.run_gstat((X, data["zinc"]), call.format(t), '"var1.pred"', P) for t in thresholds
    ]
    yield f"differs from gstat by {difference(probabilities.T, [run.answer for run in runs], 1e-8)}"


def _series(stations, days, outages):
    """A tenth is missing: at random, or in two outages a station."""
    random = np.random.default_rng(0)
    places, day = random.uniform(0, 1000, (stations, 2)), np.arange(days)
    roots = (np.exp(-cdist(places, places) / LENGTH), np.exp(-abs(day[:, None] - day) / 5))
    space, time = map(np.linalg.cholesky, roots)
    values = space @ random.normal(size=(stations, days)) @ time.T
    values += random.normal(0, NOISE**0.5, values.shape)
    seen = random.random(values.shape) > 0.1
    if outages:
        seen = ((day + random.integers(days, size=(stations, 1))) % (days // 2)) >= days // 20
    X = np.c_[np.repeat(places, days, axis=0), np.tile(day, stations)]
    return X[seen.ravel()], values[seen]


def our_series(stations, days, outages, side, tolerance):
    from gpdask import kernels as k

    kernel = k.Exponential(1, LENGTH, axes=(0, 1)) * k.Exponential(1, 5, axes=2)
    (X, y), model = (
        _series(stations, days, outages),
        ours.standard_model(kernel, tolerance=tolerance),
    )
    grid = workloads.axes(side) | {"z": days // 2 + np.arange(30.0)}
    ours.load_iterative_code()
    yield
    field = model.fit(X, y).predict_grid(grid).compute()
    yield field.to_dataarray().values, field.attrs["solver"]


def series():
    """500 stations × 2,000 days, a tenth missing, to 100 × 100 × 30 with variance"""
    for outages, name in ((False, "at random"), (True, "in outages")):
        large, small, dense = race(
            (our_series, 500, 2000, outages, 100, 1e-6),
            *((our_series, 40, 300, outages, 12, tolerance) for tolerance in (1e-6, 0)),
        )
        yield f"{name}: {large}, {large.peak:.2f} GB, by {large.answer[1]}"
        differ = difference(small.answer[0], dense.answer[0], 1e-6)
        yield f"by {small.answer[1]}: {versus(small, dense, 'dense')}; differ by {differ}"


def updated(n, added, tolerance, anew):
    (X, y), model = workloads.observations(n + added), ours.standard_model(tolerance=tolerance)
    ours.load_compiled_code()
    ours.load_iterative_code()
    model.fit(X[:n], y[:n])
    yield
    model = model.fit(X, y) if anew else model.update(X[n:], y[n:])
    yield lambda: (model.predict(workloads.cells(20), True), model._attrs()["solver"])


def update():
    """10 points added to 10,000"""
    for tolerance in (0, 1e-6):
        run, anew = race(
            *((updated, 10_000, 10, tolerance, way) for way in (False, True)), rounds=3
        )
        differ = difference(run.answer[0], anew.answer[0], 1e-8)
        yield f"{tolerance=}, {run.answer[1]}: {versus(run, anew, 'a new fit')}; differ by {differ}"


def suggest():
    """20 further sites for 40, on 30 generated fields, with the kernel left to the fit"""
    import gpdask as gd

    cells, errors = workloads.cells(50), []
    for seed in range(30):
        random, nu = np.random.default_rng(seed), (0.5, 1.5, 2.5)[seed % 3]
        matrix = gd.kernels.Matern(1, 200, nu=nu)(cells) + 1e-9 * np.eye(len(cells))
        truth = linalg.cholesky(matrix, lower=True) @ random.normal(size=len(cells))
        first, rest = np.split(random.permutation(len(cells)), [40])
        model = gd.Kriging().fit(cells[first], truth[first])
        widest = rest[np.argsort(-model.predict(cells[rest], True)[1])]
        suggested = cdist(model.suggest(20, cells[rest]), cells).argmin(axis=1)
        designs = suggested, rest[:20], widest[:20]
        maps = (model.update(cells[sites], truth[sites]).predict(cells) for sites in designs)
        errors.append([np.sqrt(np.mean((mean - truth) ** 2)) for mean in maps])
    rmse, *others = np.transpose(errors)
    for name, other in zip(("random sites", "those of largest variance"), others):
        yield f"RMSE {rmse.mean() / other.mean():.2f} of {name}; lower on {(rmse < other).sum()}"
