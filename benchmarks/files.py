"""Reading a long table, and a small job from file to file."""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers, workloads
from benchmarks.harness import difference, race, versus


def ours(path):
    from gpdask import read_table

    yield
    yield read_table(path, ["x", "y", "dose"]).sum().to_numpy()


def pandas(path):
    yield
    yield pd.read_csv(path).sum().to_numpy()


def reading():
    """a CSV file of three columns"""
    values = np.random.default_rng(0).uniform(0, 1e5, (100_000, 3)).round(3)
    block = pd.DataFrame(values).to_csv(index=False, header=False)
    with tempfile.TemporaryDirectory() as folder:
        for copies in (10, 100):
            (path := Path(folder, "table.csv")).write_text("x,y,dose\n" + block * copies)
            run, peer = race((ours, path), (pandas, path))
            yield (
                f"{copies * len(values):,} rows: {versus(run, peer, 'pandas')}; adds "
                f"{run.growth:.2f} GB; differ by {difference(run.answer / peer.answer, 1, 1e-12)}"
            )


SCRIPT = """suppressMessages({library(sp); library(gstat)})
    data <- read.csv("meuse.csv")
    along <- function(v) seq(min(v), max(v) + 39.99, 40)
    grid <- expand.grid(x = along(data$x), y = along(data$y))
    coordinates(data) <- ~ x + y
    gridded(grid) <- ~ x + y
    model <- fit.variogram(variogram(zinc ~ 1, data), vgm("Sph"))
    writeBin(krige(zinc ~ 1, data, grid, model, debug.level = 0)$var1.pred, "answer")
    cat(0)"""


def process(folder, *words):
    yield
    yield subprocess.run(words, cwd=folder, capture_output=True, check=True).returncode


def command():
    """Meuse with no settings to a 40 m grid, each as a whole process"""
    import xarray as xr

    import gpdask

    compileall.compile_dir(Path(gpdask.__file__).parent, quiet=1)  # as pip does when it installs
    line = ("krige", "meuse.csv", "--value", "zinc", "--spacing", "40", "-o", "o.nc", "--overwrite")
    with tempfile.TemporaryDirectory() as folder:
        workloads.reference("meuse/observations.csv").to_csv(Path(folder, "meuse.csv"), index=False)
        gstat_mean = peers.run_r(SCRIPT, folder).answer
        run, peer, floor = race(
            (process, folder, Path(sys.executable).with_name("gpdask"), *line),
            (process, folder, "Rscript", "run.R"),
            (process, folder, sys.executable, "-c", "import xarray, dask.array, scipy.spatial"),
            rounds=15,
        )
        mean = xr.load_dataset(Path(folder, "o.nc"))["prediction"].values.ravel()
    # Each fits a model of its own, so the maps can only be alike.
    difference(alike := np.corrcoef(mean, gstat_mean)[0, 1], 1, 0.3)
    yield (
        f"{run} against {peer} for Rscript: {run.seconds / peer.seconds:.2f}× as long; the maps "
        f"correlate at {alike:.2f}; importing xarray, Dask and SciPy alone takes {floor}"
    )
