"""``gpdask krige``."""

from argparse import Namespace

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.cli import common
from gpdask.inputs.grid import check_spacing
from gpdask.io.outputs import MAP_FORMATS, check_destination, write_map
from gpdask.kriging.estimator import Kriging
from gpdask.notices import logger, warn


def _at_targets(model: Kriging, targets: pd.DataFrame, data: common.Measurements) -> xr.Dataset:
    """One row per target, in the file's order. Incomplete rows get NaN."""
    whole = targets.notna().all(axis=1).to_numpy()
    if not whole.all():
        warn(f"{(~whole).sum()} of {len(whole)} targets have missing values, so no prediction")
    drift = None if data.covariates is None else targets.loc[whole, data.covariates.columns]
    mean, std = np.full((2, len(targets)), np.nan)
    mean[whole], std[whole] = model.predict(targets[whole], True, covariates=drift)
    return xr.Dataset(
        {
            "prediction": ("point", mean, {"long_name": data.values.name}),
            "variance": ("point", std**2),
        },
        {name: ("point", targets[name].to_numpy()) for name in data.points},
        model._attrs(),
    )


def run(options: Namespace) -> None:
    """Check everything that can be checked, then fit, predict and write."""
    check_destination(options.output, MAP_FORMATS, options.overwrite, [options.file, options.at])
    picture = common.picture_path(options, "")
    if options.covariates and not options.at:
        raise ValueError(
            "covariates must be known at the targets too; give them in a table with --at"
        )
    data = common.read_measurements(options)
    axes = list(data.points)
    if options.at:
        targets = common.open_table(options.at, options).read([*axes, *options.covariates])
    else:
        check_spacing(data.points.dropna().to_numpy(), options.spacing, axes, data.geographic)
    with common.running(options):
        model = common.fit_model(data, options)
        field = (
            _at_targets(model, targets, data)
            if options.at
            else model.predict_grid(spacing=options.spacing)
        )
        written = write_map(field, options.output)
    logger.info("wrote %s", options.output)
    with written:
        if picture:
            from gpdask.plot.figures import map_figure

            common.save_picture(
                map_figure(written, axes, data.points.to_numpy(), data.values.to_numpy()), picture
            )
