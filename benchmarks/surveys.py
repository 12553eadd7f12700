"""Real surveys with no settings, beside gstat's automatic fit and inverse distance."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from benchmarks import ours, peers, workloads
from benchmarks.harness import race

NAMES = [
    "pm10",
    "rio",
    "fukushima",
    "pcb",
    "gpsup",
    "fulmar",
    "babbitt",
    "narain",
    "coalash",
    "topo",
]

# Repeated sites are averaged, which gstat needs. Station series share one variogram, from the
# pairs within each day, and are kriged day by day.
_GSTAT = """
library(sp); library(gstat)
data <- read.csv("data.csv"); at <- read.csv("at.csv")
axes <- setdiff(names(data), c("value", "day"))
place <- function(table) {
  coordinates(table) <- axes
  if (axes[1] == "lon") proj4string(table) <- CRS("+proj=longlat +ellps=WGS84")
  table
}
data <- place(aggregate(data["value"], data[c(axes, "day")], mean)); at <- place(at)
days <- unique(at$day); answer <- matrix(NA, length(at), 2)
cat(system.time({
  empirical <- if (length(days) > 1) variogram(value ~ day, data, dX = 0)
    else variogram(value ~ 1, data)
  fits <- lapply(c("Exp", "Sph", "Gau", "Mat"), function(family) tryCatch(
    suppressWarnings(fit.variogram(empirical, vgm(NA, family, NA, NA, kappa = 1.5),
      debug.level = 0)),
    error = function(e) NULL))
  fits <- Filter(function(f) !is.null(f) && all(f$range >= 0) && all(f$psill >= 0), fits)
  for (fit in fits[order(sapply(fits, attr, "SSErr"))]) {
    for (day in days) {
      daily <- data[data$day == day, ]
      most <- if (length(daily) > 600) 50 else Inf
      map <- krige(value ~ 1, daily, at[at$day == day, ], fit, nmax = most, debug.level = 0)
      answer[at$day == day, ] <- cbind(map$var1.pred, map$var1.var)
    }
    if (!anyNA(answer)) break
  }
})[["elapsed"]])
writeBin(as.double(answer), "answer")
"""


def read(name):
    """The observations and the truth, each with its coordinates and then ``value``."""
    tables = [workloads.reference(f"surveys/{name}-{part}.csv.gz") for part in ("fit", "truth")]
    for table in tables:
        if "date" in table:
            table["date"] = pd.to_datetime(table["date"])
    return [table.loc[:, :"value"] for table in tables]


def _by_day(table):
    """With the number of the day in place of any date."""
    days = (table["date"] - pd.Timestamp(0)).dt.days if "date" in table else 0
    return table.assign(day=days).drop(columns="date", errors="ignore")


def gstat(data, truth):
    """The best of four families by gstat's default variogram fit."""
    yield
    with tempfile.TemporaryDirectory() as folder:
        for name, table in zip(
            ("data", "at"), (_by_day(data), _by_day(truth).drop(columns="value"))
        ):
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        run = peers.run_r(_GSTAT, folder)
    mean, variance = run.answer.reshape(2, -1)
    yield run._replace(answer={"prediction": mean, "variance": variance.clip(0)})


def inverse_distance(data, truth):
    """From the 12 nearest readings of the same day, weighted by 1 / distance²."""
    data, at = _by_day(data), _by_day(truth).drop(columns="value")
    if "lon" in data:
        for table in (data, at):
            table["lon"] *= np.cos(np.radians(data["lat"].mean()))
    out, axes = np.empty(len(at)), at.columns.drop("day")
    for day, rows in at.groupby("day").indices.items():
        daily = data[data["day"] == day]
        distances, near = cKDTree(daily[axes]).query(at[axes].iloc[rows], min(12, len(daily)))
        weights = np.maximum(distances, 1e-12) ** -2
        out[rows] = np.average(daily["value"].to_numpy()[near], axis=1, weights=weights)
    return out


def _readings(model, targets, observed):
    """The interval and the CRPS of a reading, noise included, by the model's own distribution."""
    from gpdask.posterior import points

    posterior = model._posterior
    plain, table = posterior.gaussian(), model._targets(targets, None)
    mean, variance = points.evaluate(plain, table, [plain.mean(), plain.variance()])
    moments = mean + posterior.level, posterior.factors(table) * (variance + posterior.noise)
    return {
        "lower": posterior.transform.quantile(*moments, 0.025)[:, 0],
        "upper": posterior.transform.quantile(*moments, 0.975)[:, 0],
        "crps": posterior.transform.crps(*moments, observed[:, None])[:, 0],
    }


def gpdask(data, truth):
    import gpdask as gd

    warnings.simplefilter("ignore", gd.GpdaskWarning)
    ours.load_compiled_code()
    yield
    model = gd.Kriging(geographic="lon" in data).fit(data.drop(columns="value"), data["value"])
    mean, std = model.predict(truth, return_std=True)
    normal = {"prediction": mean, "variance": std**2, "noise": model.noise_}
    yield lambda: (normal, _readings(model, truth, truth["value"].to_numpy()))


def surveys():
    """ten real surveys, no settings: RMSE / CRPS / coverage of the 95% interval"""
    import gpdask as gd

    def shown(score):
        return f"{score['rmse']:.4g} / {score['crps']:.4g} / {score['coverage']:.3f}"

    ratios = []
    for name in NAMES:
        data, truth = read(name)
        run, peer = race((gpdask, data, truth), (gstat, data, truth))
        observed = {"observed": truth["value"].to_numpy()}
        whole, normal, by_gstat = (
            gd.scores(observed | table)
            for table in (run.answer[0] | run.answer[1], run.answer[0], peer.answer)
        )
        idw = np.sqrt(np.mean((inverse_distance(data, truth) - truth["value"]) ** 2))
        ratios.append(np.array([whole["crps"], normal["crps"]]) / by_gstat["crps"])
        yield (
            f"{name}: {shown(whole)} in {run}; gstat {shown(by_gstat)} in {peer}; inverse distance "
            f"{idw:.4g}. RMSE {whole['rmse'] / min(by_gstat['rmse'], idw):.3f}× the better, CRPS "
            f"{ratios[-1][0]:.3f}× gstat's; taken as normal {ratios[-1][1]:.3f}× and "
            f"{normal['coverage']:.3f}"
        )
    yield "CRPS over gstat's, geometric mean: {:.3f}; taken as normal {:.3f}".format(
        *np.exp(np.log(ratios).mean(axis=0))
    )


def sic2004():
    """SIC2004, no settings"""
    import gpdask as gd

    tables = [workloads.reference(f"sic2004/{part}.csv") for part in ("observations", "truth")]
    for day in ("dayx", "joker"):
        data, truth = (table[["x", "y"]].assign(value=table[day]) for table in tables)
        run, peer = race((gpdask, data, truth), (gstat, data, truth))
        for name, table in (("gpdask", run.answer[0] | run.answer[1]), ("gstat", peer.answer)):
            score = gd.scores({"observed": truth["value"].to_numpy(), **table})
            yield f"{day}, {name}: " + ", ".join(f"{k} {v:.3f}" for k, v in score.items())


def _select_model(workload, n):
    """A fit that is nearly all model selection, as the local method factors nothing."""
    import gpdask as gd

    X, y = workload(n + 2000)
    gd.Kriging(method="local").fit(*workloads.observations(500))
    yield
    model = gd.Kriging(method="local").fit(X[:n], y[:n])
    yield lambda: np.sqrt(np.mean((model.predict(X[n:]) - y[n:]) ** 2))


def choosing():
    """the time of the automatic fit alone"""
    for name, workload in (("uniform", workloads.observations), ("terrain", workloads.terrain)):
        for n in (150, 1000, 5000, 20_000):
            (run,) = race((_select_model, workload, n), rounds=3)
            yield f"{name}, {n:,}: {run}; RMSE at 2,000 other points {run.answer:.4g}"
