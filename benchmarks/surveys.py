"""Real surveys with no settings, beside gstat's automatic fit and inverse distance."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from benchmarks import peers, workloads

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

# Repeated sites are averaged, which gstat needs. Station series are kriged day by day.
_GSTAT = """
library(gstat)
data <- read.csv("data.csv"); at <- read.csv("at.csv")
axes <- setdiff(names(data), c("value", "day"))
where <- reformulate(axes)
one <- function(data, at) {
  data <- aggregate(data["value"], data[axes], mean)
  found <- variogram(value ~ 1, where, data)
  fits <- lapply(c("Exp", "Sph", "Gau", "Mat"), function(family) tryCatch(
    suppressWarnings(fit.variogram(found, vgm(NA, family, NA, NA, kappa = 1.5), debug.level = 0)),
    error = function(e) NULL))
  fits <- Filter(function(f) !is.null(f) && all(f$range >= 0) && all(f$psill >= 0), fits)
  most <- if (nrow(data) > 600) 50 else Inf
  for (fit in fits[order(sapply(fits, attr, "SSErr"))]) {
    map <- krige(value ~ 1, where, data, at, fit, nmax = most, debug.level = 0)
    if (!anyNA(map$var1.pred)) return(cbind(map$var1.pred, map$var1.var))
  }
  cbind(rep(mean(data$value), nrow(at)), var(data$value))
}
answer <- matrix(NA, nrow(at), 2)
cat(system.time(for (day in unique(at$day))
  answer[at$day == day, ] <- one(data[data$day == day, ], at[at$day == day, ]))[["elapsed"]])
writeBin(as.double(answer), "answer")
"""


def read(name):
    """The observations and the truth, each with its coordinates and then ``value``."""
    tables = [workloads.reference(f"surveys/{name}-{part}.csv.gz") for part in ("fit", "truth")]
    for table in tables:
        if "date" in table:
            table["date"] = pd.to_datetime(table["date"])
    return [table.loc[:, :"value"] for table in tables]


def _flat(table, middle):
    """For the peers: degrees as km about the latitude ``middle``, and dates as ``day``."""
    table = table.assign(day=table["date"].astype(str) if "date" in table else 0)
    if "lon" in table:
        table = table.assign(lon=table["lon"] * 111.2 * np.cos(middle), lat=table["lat"] * 111.2)
    return table.drop(columns="date", errors="ignore")


def _for_peers(data, truth):
    middle = np.radians(data["lat"].mean()) if "lat" in data else 0
    return _flat(data, middle), _flat(truth, middle).drop(columns="value")


def gstat(data, truth):
    """The best of four families by gstat's default variogram fit."""
    yield
    with tempfile.TemporaryDirectory() as folder:
        for name, table in zip(("data", "at"), _for_peers(data, truth)):
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        run = peers.run_r(_GSTAT, folder)
    mean, variance = run.answer.reshape(2, -1)
    yield run._replace(answer={"prediction": mean, "variance": variance.clip(0)})


def inverse_distance(data, truth):
    """From the 12 nearest readings of the same day, weighted by 1 / distance²."""
    data, at = _for_peers(data, truth)
    out, axes = np.empty(len(at)), at.columns.drop("day")
    for day, rows in at.groupby("day").indices.items():
        own = data[data["day"] == day]
        distances, near = cKDTree(own[axes]).query(at[axes].iloc[rows], min(12, len(own)))
        weights = np.maximum(distances, 1e-12) ** -2
        out[rows] = np.average(own["value"].to_numpy()[near], axis=1, weights=weights)
    return out
