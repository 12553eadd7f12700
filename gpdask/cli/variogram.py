"""``gpdask variogram``."""

from argparse import Namespace

from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.measurements import read_measurements
from gpdask.io.outputs import TABLE_FORMATS
from gpdask.notices import logger
from gpdask.variogram import empirical_variogram, fit_variogram


def run(options: Namespace) -> None:
    """Print the bins, and the fitted kernel in the form that ``--kernel`` takes."""
    results.check_outputs(options, TABLE_FORMATS, "variogram")
    measurements, bins = read_measurements(options, lazy=True), options.bins
    if measurements.frame.geographic:
        logger.info("the coordinates are degrees, so lengths are in km")
    with use_cluster(options):
        points, values, covariates = measurements.arguments()
        variogram = empirical_variogram(
            points,
            values,
            int(bins[0]) if len(bins) == 1 else bins,
            covariates=covariates,
            geographic=measurements.frame.geographic,
            crs=options.crs,
            all_pairs=options.all_pairs,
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
        *["sampled_pairs"] * ("sampled_pairs" in variogram),
    ]
    table = variogram.to_dataframe()[columns]
    print(table.to_string(index=False))
    results.save_table(table, options.output, options.overwrite)
    kernel = None if options.model == "none" else fit_variogram(variogram, options.model)
    if kernel is not None:
        print(f"\nkernel: {kernel}")
    results.save_picture(
        lambda plot: plot.variogram(variogram, kernel), options.plot, options.overwrite
    )
