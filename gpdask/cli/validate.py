"""``gpdask validate``."""

from argparse import Namespace

import pandas as pd
import xarray as xr

from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.measurements import Measurements, read_measurements
from gpdask.cli.model import fit_model
from gpdask.frame.labelled import as_dataset
from gpdask.io.outputs import POINT_FORMATS, TABLE_FORMATS, check_map
from gpdask.selection.scores import scores


def _as_points(measurements: Measurements, table: pd.DataFrame) -> xr.Dataset:
    """The rows of ``table`` at their places."""
    rows = measurements.observations.index.get_indexer(table.index.get_level_values(0))
    places = as_dataset(measurements.frame, measurements.observations.points[rows])
    table = table.reset_index(list(range(1, table.index.nlevels)))
    columns = {name: ("row", table[name].to_numpy()) for name in table}
    return xr.Dataset(
        columns, places, {**places.attrs, "geographic": int(measurements.frame.geographic)}
    )


def run(options: Namespace) -> None:
    """Print the kernel and its cross-validation scores."""
    results.check_outputs(options, POINT_FORMATS, "validation")
    measurements = read_measurements(options)
    placed = options.output and options.output.suffix.lower() not in TABLE_FORMATS
    if placed:
        check_map(
            _as_points(
                measurements, pd.DataFrame({"observed": 0.0}, measurements.observations.index)
            ),
            options.output,
        )
    with use_cluster(options):
        model = fit_model(measurements, options)
        table = model.cross_validate(options.folds, blocks=options.blocks, seed=options.seed)
        print(f"kernel: {model.kernel_}")
        print(scores(table).to_string(float_format="{:.6g}".format))
        if placed:
            results.save_map(
                _as_points(measurements, table).assign_attrs(model._attrs()), options, None
            )
        else:
            places = measurements.points.loc[table.index.get_level_values(0)].set_axis(table.index)
            rows = pd.concat([places, table], axis=1).reset_index(
                list(range(1, table.index.nlevels))
            )
            rows.attrs = model._attrs()
            results.save_table(rows, options.output, options.overwrite)
        results.save_picture(lambda plot: plot.validation(table), options.plot, options.overwrite)
        results.save_report(options, model, None, table)
