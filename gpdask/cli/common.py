"""What the commands share: the input table, the model and the cluster."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpdask.inputs.columns import axis_role, is_angle
from gpdask.io.outputs import atomically, check_destination
from gpdask.io.tables import TextTable
from gpdask.kriging.estimator import Kriging
from gpdask.notices import logger
from gpdask.runtime.scheduler import progress


class Measurements(NamedTuple):
    """The columns of the input, by their role."""

    points: pd.DataFrame
    values: pd.Series
    covariates: pd.DataFrame | None
    geographic: bool


def open_table(path: Path, options: Namespace) -> TextTable:
    """A table, to be read as the flags say."""
    return TextTable(path, options.encoding, options.na, options.decimal)


def read_measurements(options: Namespace) -> Measurements:
    """Read ``FILE``."""
    source = open_table(options.file, options)
    coords = options.coords or source.coordinates([options.value, *options.covariates])
    if not options.coords:
        logger.info("taking %s as the coordinates", ", ".join(coords))
    degrees = len(coords) > 1 and all(map(is_angle, coords[:2]))
    geographic = degrees if options.geographic is None else options.geographic
    if geographic and degrees:
        coords = [*sorted(coords[:2], key=lambda name: axis_role(name) or 0), *coords[2:]]
        logger.info("the coordinates are degrees, so lengths are in km")
    table = source.read([*coords, options.value, *options.covariates])
    covariates = table[options.covariates] if options.covariates else None
    return Measurements(table[coords], table[options.value], covariates, geographic)


def fit_model(data: Measurements, options: Namespace) -> Kriging:
    """The model that the flags describe, fitted."""
    keywords = {
        name: value for name, value in vars(options).items() if name in Kriging().get_params()
    }
    model = Kriging(**{**keywords, "geographic": data.geographic})
    return model.fit(data.points, data.values, data.covariates)


def picture_path(options: Namespace, fallback: str) -> Path | None:
    """Where ``--plot`` goes, after checking that it can."""
    if not options.plot:
        return None
    path = (
        (options.output or Path(fallback)).with_suffix(".png")
        if options.plot is True
        else options.plot
    )
    check_destination(path, (".png", ".pdf", ".svg", ".jpg"), options.overwrite)
    return path


def save_picture(figure: Any, path: Path) -> None:
    """Write a Matplotlib figure."""
    with atomically(path) as draft:
        figure.savefig(draft, dpi=110, bbox_inches="tight")
    logger.info("wrote %s", path)


def save_table(table: pd.DataFrame, path: Path | None) -> None:
    """Write a CSV file, if one was asked for."""
    if path is not None:
        with atomically(path) as draft:
            table.to_csv(draft, index=False)
        logger.info("wrote %s", path)


@contextmanager
def running(options: Namespace) -> Iterator[None]:
    """Start or join the cluster that the flags ask for, and show progress."""
    with ExitStack() as stack:
        if options.workers or options.scheduler:
            from dask.system import CPU_COUNT
            from distributed import Client, LocalCluster

            address = options.scheduler or stack.enter_context(
                # A scheduler runs any code that it is sent, so ours listens on loopback only.
                LocalCluster(
                    n_workers=options.workers,
                    threads_per_worker=max(1, CPU_COUNT // options.workers),
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    silence_logs=logging.ERROR,
                )
            )
            try:
                stack.enter_context(Client(address))
            except OSError as error:
                raise OSError(
                    f"no Dask scheduler answers at {address} ({error}); check --scheduler"
                ) from None
        stack.enter_context(progress(not options.quiet))
        yield
