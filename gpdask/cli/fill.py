"""``gpdask fill``."""

from argparse import Namespace

import pandas as pd
import xarray as xr

from gpdask.accessor import GpdaskAccessor
from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.model import model_keywords
from gpdask.cli.target_grid import open_mask
from gpdask.frame.missing import decoded
from gpdask.io.conventions import horizontal_axes
from gpdask.io.outputs import MAP_FORMATS, check_map
from gpdask.io.plausibility import warn_of_placeholders
from gpdask.io.rasters import open_map, open_raster, with_places
from gpdask.notices import logger, warn
from gpdask.runtime.resources import require_host_memory


def _read(options: Namespace) -> tuple[xr.Dataset, list[str]]:
    """Read the named variable or the whole file, and list those that lie on its plane."""
    path, name = options.file.split_part()
    data = open_raster(options.file).to_dataset() if name else with_places(open_map(path))
    if not len(data):
        raise ValueError(f"{path} has coordinates, but no variable to fill")
    require_host_memory(8 * data.nbytes, f"filling {path}", "cut it into parts")
    plane = {str(dim) for axis in horizontal_axes(data) for dim in data[axis].dims}
    names = [
        str(n)
        for n, variable in data.items()
        if plane <= set(variable.dims) and variable.dtype.kind in "fiu"
    ]
    if not names:
        raise ValueError(
            f"no variable of {path} lies on {sorted(plane)}; choose one as {path}:NAME"
        )
    for name in names:
        variable = decoded(data[name])
        data[name] = variable = (
            variable.where(~variable.isin(options.na)) if options.na else variable
        )
        warn_of_placeholders(pd.Series(variable.values.ravel(), name=name, dtype=float))
    keeps_all = options.output.suffix in (".nc", ".nc4", ".zarr")
    return data if keeps_all else data[names], names


def run(options: Namespace) -> None:
    """Krige the missing cells of each band or variable, and leave the others as they are."""
    results.check_outputs(options, MAP_FORMATS)
    (data, names), mask = _read(options), open_mask(options.mask)
    check_map(data, options.output, options.crs)
    keywords = {"coords": options.coords, "mask": mask, **model_keywords(options)}
    gaps = {name: int(data[name].isnull().sum()) for name in names}
    if not any(gaps.values()):
        warn("the raster has no gaps, so it is copied; if a number marks them, give it with --na")
    with use_cluster(options):
        for name in (name for name in names if gaps[name]):
            if "flag_values" in data[name].attrs:
                warn(f"{name!r} holds classes, which have no average, so its gaps are left")
                continue
            data[name] = GpdaskAccessor(data[name]).fill_gaps(**keywords)
            filled = gaps[name] - int(data[name].isnull().sum())
            logger.info("filled %d of the %d missing cells of %r", filled, gaps[name], name)
        results.save_map(data, options, None, options.crs)
        results.save_picture(lambda plot: plot.field(data[names[0]]), options.plot)
