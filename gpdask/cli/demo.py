"""``gpdask demo``: the elevation model of the Jacksboro fault that Matplotlib ships."""

import time
from argparse import Namespace

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

from gpdask.cli.cluster import use_cluster
from gpdask.cli.results import save_picture
from gpdask.estimators.kriging.model import KrigingModel
from gpdask.io.outputs import write_map
from gpdask.notices import logger
from gpdask.selection.scores import scores
from gpdask.storage.files import check_destination
from gpdask.storage.locate import locate


def load_terrain() -> xr.DataArray:
    """344 × 403 heights, with north in the first row."""
    with get_sample_data("jacksboro_fault_dem.npz") as file:
        heights = file["elevation"].astype(float)
        north, west = max(file["ymin"], file["ymax"]), min(file["xmin"], file["xmax"])
        latitude = north - file["dy"] * (np.arange(heights.shape[0]) + 0.5)
        longitude = west + file["dx"] * (np.arange(heights.shape[1]) + 0.5)
    coords = {
        "lat": ("lat", latitude, {"units": "degrees_north"}),
        "lon": ("lon", longitude, {"units": "degrees_east"}),
    }
    return xr.DataArray(heights, coords, ("lat", "lon"), "elevation", {"units": "m"})


def run(options: Namespace) -> None:
    """Sample the terrain, krige it back with no settings, and score the cells not sampled."""
    terrain = load_terrain()
    if options.points >= terrain.size:
        raise ValueError(f"the terrain has {terrain.size:,} cells; sample fewer than that")
    options.output.mkdir(parents=True, exist_ok=True)
    netcdf, picture = options.output / "terrain.nc", options.output / "terrain.png"
    for path in (netcdf, picture):
        check_destination(path, (path.suffix,), options.overwrite)
    cells = terrain.stack(cell=terrain.dims).reset_index("cell")
    sampled = np.zeros(terrain.size, dtype=bool)
    sampled[np.random.default_rng(0).choice(terrain.size, options.points, replace=False)] = True
    sample = cells[sampled]
    stations = sample.reset_coords()[["lon", "lat"]]
    with use_cluster(options):
        start = time.perf_counter()
        model = KrigingModel(geographic=True, device=options.device).fit(stations, sample)
        fitted = time.perf_counter()
        write_map(model.predict_grid(terrain), netcdf, overwrite=options.overwrite)
        done = time.perf_counter()
    logger.info("wrote %s", netcdf)
    with xr.open_dataset(netcdf) as field:
        rest = {name: field[name].values.ravel()[~sampled] for name in ("prediction", "variance")}
        save_picture(
            lambda plot: plot.field(field, stations, sample), locate(picture), options.overwrite
        )
    score = scores({"observed": cells.values[~sampled], **rest})
    print(f"Kernel (m², km): {model.kernel_}")
    print(
        f"Fitted {options.points:,} heights in {fitted - start:.1f} s, and mapped "
        f"{terrain.size:,} cells in {done - fitted:.1f} s."
    )
    print(
        f"On the other {(~sampled).sum():,} cells: RMSE {score.rmse:.1f} m, MAE {score.mae:.1f} m "
        f"(the terrain's standard deviation is {float(terrain.std()):.0f} m); "
        f"{score.coverage:.1%} lie in the 95% interval."
    )
