"""``gpdask krige``."""

from argparse import Namespace

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.cli import report, results, targets
from gpdask.cli.cluster import running
from gpdask.cli.measurements import Measurements, fit_model, read_measurements
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.resume import check_resumable
from gpdask.kriging.estimator import Kriging
from gpdask.notices import warn


def _at_points(model: Kriging, points: pd.DataFrame, data: Measurements) -> xr.Dataset:
    """One row per target, in the file's order. Incomplete rows get NaN."""
    whole = points.notna().all(axis=1).to_numpy()
    if not whole.all():
        warn(f"{(~whole).sum()} of {len(whole)} targets have missing values, so no prediction")
    drift = None if data.covariates is None else points.loc[whole, data.covariates.columns]
    mean, std = np.full((2, len(points)), np.nan)
    mean[whole], std[whole] = model.predict(points[whole], True, covariates=drift)
    labels = model._posterior.data.labels
    return xr.Dataset(
        {
            "prediction": ("point", mean, labels.value_attrs),
            "variance": ("point", std**2, labels.variance_attrs),
        },
        {name: ("point", points[name].to_numpy()) for name in data.points},
        model._attrs(),
    )


def run(options: Namespace) -> None:
    """Check everything that can be checked, then fit, predict and write."""
    results.check_outputs(options, MAP_FORMATS)
    data = read_measurements(options)
    where = targets.read_points(data, options) if options.at else targets.read_cells(data, options)
    inputs = targets.identity(options, data, where)
    check_resumable(options.output, inputs, options.overwrite)
    with running(options):
        model = fit_model(data, options)
        if isinstance(where, targets.Cells):
            field = model.predict_grid(**where._asdict())
        else:
            field = _at_points(model, where, data)
        with results.saved_map(field, options, inputs) as written:
            shown = written, data.points, data.values
            results.save_picture(lambda plot: plot.field(*shown), options.plot)
            if options.report:
                sections = {"Map": (results.plotting().field(*shown),), **report.of_kriging(model)}
                report.write(options, sections, field.attrs)
