"""``gpdask krige``: from a table of measurements to a map."""

from argparse import Namespace
from typing import Any

from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.fingerprint import fingerprint
from gpdask.cli.measurements import read_measurements
from gpdask.cli.model import fit_model
from gpdask.cli.target_grid import read_target_grid
from gpdask.cli.target_points import predict_points, read_target_points
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.resume import check_resumable


def run(options: Namespace) -> None:
    """Read and check everything before a cluster starts, then fit, predict and write."""
    results.check_outputs(options, MAP_FORMATS)
    measurements = read_measurements(options)
    targets: Any
    if options.at:
        measurements, targets = read_target_points(measurements, options)
    else:
        targets = read_target_grid(measurements, options)
    inputs = fingerprint(options, measurements, targets)
    check_resumable(options.output, inputs, options.overwrite)
    with use_cluster(options):
        model = fit_model(measurements, options)
        field = predict_points(model, targets) if options.at else model.predict_grid(targets)
        # A map is lazy until here, where writing it runs its tasks.
        with results.saved_map(field, options, inputs) as written:
            results.save_picture(
                lambda plot: plot.field(written, *measurements.stations), options.plot
            )
            results.save_report(options, model, written.assign_attrs(field.attrs))
