"""``gpdask krige``: from a table of measurements to a map."""

from argparse import Namespace
from typing import Any

from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.fingerprint import fingerprint
from gpdask.cli.measurements import Measurements, of_primary, read_measurements
from gpdask.cli.model import fit_model
from gpdask.cli.target_grid import check_target_grid, fitted_target_grid, read_target_grid
from gpdask.cli.target_points import predict_points, read_target_points
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.resume import check_resumable
from gpdask.notices import DeferredNotes, deferring_to


def _check_targets(measurements: Measurements, options: Namespace) -> Measurements:
    """Check the targets as far as the first rows of a large table allow."""
    with deferring_to(DeferredNotes()):
        if not options.at:
            check_target_grid(measurements, options)
            return measurements
        plain = Namespace(**vars(options) | {"covariates": []})
        checked, _ = read_target_points(measurements._replace(rasters={}), plain)
    options.crs = plain.crs  # the targets may show that the table is in degrees
    return checked._replace(rasters=measurements.rasters)


def run(options: Namespace) -> None:
    """Read and check everything before a cluster starts, then fit, predict and write."""
    results.check_outputs(options, MAP_FORMATS)
    measurements = read_measurements(options, lazy=True)
    targets: Any = None
    if measurements.read_lazily:
        measurements = _check_targets(measurements, options)
    elif options.at:
        measurements, targets = read_target_points(measurements, options)
    else:
        targets = read_target_grid(measurements, options)
    inputs = fingerprint(options, measurements, targets)
    check_resumable(options.output, inputs, options.overwrite)
    with use_cluster(options):
        model = fit_model(measurements, options)
        if measurements.read_lazily:
            measurements = measurements._replace(observations=of_primary(model._state.data))
            if options.at:
                targets = read_target_points(measurements, options)[1]
            else:
                targets = fitted_target_grid(model, measurements, options)
        mapped = model._of_readings() if options.include_noise else model
        field = predict_points(mapped, targets) if options.at else mapped.predict_grid(targets)
        # A map is lazy until here, where writing it runs its tasks.
        with results.saved_map(field, options, inputs) as written:
            results.save_picture(
                lambda plot: plot.field(written, *measurements.stations),
                options.plot,
                options.overwrite,
            )
            results.save_report(options, model, written.assign_attrs(field.attrs))
