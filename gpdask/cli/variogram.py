"""``gpdask variogram``."""

from argparse import Namespace

from gpdask.cli import common
from gpdask.io.outputs import check_destination
from gpdask.variogram import empirical_variogram, fit_variogram


def run(options: Namespace) -> None:
    """Print the bins, and the fitted kernel in the form that ``--kernel`` takes."""
    if options.output:
        check_destination(options.output, (".csv",), options.overwrite, [options.file])
    picture = common.picture_path(options, "variogram")
    data, bins = common.read_measurements(options), options.bins
    with common.running(options):
        variogram = empirical_variogram(
            data.points,
            data.values,
            int(bins[0]) if len(bins) == 1 else bins,
            covariates=data.covariates,
            geographic=data.geographic,
            **{
                name: getattr(options, name)
                for name in ("max_distance", "estimator", "azimuth", "trend", "subsample", "device")
            },
        )
    columns = ["azimuth"] * bool(options.azimuth) + [
        "lower",
        "upper",
        "pairs",
        "distance",
        "semivariance",
    ]
    table = variogram.to_dataframe()[columns]
    print(table.to_string(index=False))
    common.save_table(table, options.output)
    kernel = None if options.model == "none" else fit_variogram(variogram, options.model)
    if kernel is not None:
        print(f"\nkernel: {kernel}")
    if picture:
        from gpdask.plot.figures import variogram_figure

        common.save_picture(variogram_figure(variogram, kernel), picture)
