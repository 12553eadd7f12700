"""``gpdask krige``: from a table of measurements to a map."""

from argparse import Namespace
from typing import Any

from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.fingerprint import fingerprint
from gpdask.cli.measurements import Measurements, of_primary, read_measurements
from gpdask.cli.model import fit_model
from gpdask.cli.target_grid import check_target_grid, read_target_grid
from gpdask.cli.target_points import predict_points, read_target_points
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.resume import check_resumable
from gpdask.notices import DeferredNotes, deferring_to


def _read_targets(measurements: Measurements, options: Namespace) -> tuple[Measurements, Any]:
    if options.at:
        return read_target_points(measurements, options)
    return measurements, read_target_grid(measurements, options)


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
    measurements, targets = read_measurements(options, lazy=True), None
    if measurements.read_lazily:
        measurements = _check_targets(measurements, options)
    else:
        measurements, targets = _read_targets(measurements, options)
    inputs = fingerprint(options, measurements, targets)
    check_resumable(options.output, inputs, options.overwrite)
    with use_cluster(options):
        model = fit_model(measurements, options)
        if targets is None:  # only the fit knows the extent and the classes of a large table
            fitted = measurements._replace(observations=of_primary(model._state.data))
            measurements, targets = _read_targets(fitted, options)
        field = predict_points(model, targets) if options.at else model.predict_grid(targets)
        # A map is lazy until here, where writing it runs its tasks.
        with results.saved_map(field, options, inputs) as written:
            results.save_picture(
                lambda plot: plot.field(written, *measurements.stations), options.plot
            )
            results.save_report(options, model, written.assign_attrs(field.attrs))
