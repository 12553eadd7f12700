"""``gpdask krige``."""

from argparse import Namespace
from typing import Any

from gpdask.cli import places, results, targets
from gpdask.cli.cluster import running
from gpdask.cli.measurements import fit_model, read_measurements
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.resume import check_resumable


def run(options: Namespace) -> None:
    """Check everything that can be checked, then fit, predict and write."""
    results.check_outputs(options, MAP_FORMATS)
    data = read_measurements(options)
    where: Any
    if options.at:
        data, where = places.read_places(data, options)
    else:
        where = targets.read_cells(data, options)
    inputs = targets.identity(options, data, where)
    check_resumable(options.output, inputs, options.overwrite)
    with running(options):
        model = fit_model(data, options)
        field = places.predict(model, where) if options.at else model.predict_grid(where)
        with results.saved_map(field, options, inputs) as written:
            results.save_picture(lambda plot: plot.field(written, *data.shown), options.plot)
            results.save_report(options, model, written.assign_attrs(field.attrs))
