"""Maps, tables, pictures and reports, written where the flags say."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import pandas as pd
import xarray as xr

from gpdask.io.outputs import REPORT_FORMATS, write_map, write_table
from gpdask.io.rasters import open_map
from gpdask.notices import logger
from gpdask.storage.files import atomically, check_destination
from gpdask.storage.locate import locate
from gpdask.storage.location import Location

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def input_specs(options: Namespace) -> dict[str, Location]:
    """Each ``FILE[:NAME]`` that the command reads, by its role."""
    roles = "file", "at", "grid", "mask", "background", "barriers", "azimuth"
    specs = {name: getattr(options, name, None) for name in roles}
    specs |= {f"raster {name}": spec for name, spec in getattr(options, "raster", ())}
    return {role: spec for role, spec in specs.items() if isinstance(spec, Location)}


def picture_beside(path: Location) -> Location:
    """The name of a picture of ``path``."""
    return path.renamed(PurePath(path.name).with_suffix(".png").name)


def check_outputs(options: Namespace, formats: Sequence[str], picture: str = "") -> None:
    """Refuse any output that cannot be written, before any work, and name a bare ``--plot``."""
    given, inputs = vars(options), [spec.split_part()[0] for spec in input_specs(options).values()]
    if given.get("plot") is True:
        options.plot = picture_beside(options.output or locate(picture))
    for name, suffixes in (("output", formats), ("plot", _PICTURES), ("report", REPORT_FORMATS)):
        if given.get(name):
            check_destination(given[name], suffixes, options.overwrite, inputs)


def plotting() -> Any:
    """Import ``gpdask.plot``, set to draw to no screen."""
    import matplotlib

    matplotlib.use("agg")
    from gpdask import plot

    return plot


def save_picture(
    draw: Callable[[Any], Any], path: Location | None, overwrite: bool, quiet: bool = False
) -> None:
    """Write the figure that ``draw`` makes with ``gpdask.plot``, if one was asked for."""
    if path is not None:
        figure = draw(plotting())
        from matplotlib import pyplot

        with atomically(path, overwrite) as draft:
            figure.savefig(draft, dpi=110, bbox_inches="tight")
        pyplot.close(figure)
        if not quiet:
            logger.info("wrote %s", path)


def save_report(options: Namespace, model: Any, field: Any, validation: Any = None) -> None:
    """Write ``--report``, if it was asked for, with all that the command has told."""
    if options.report:
        plotting()
        from gpdask.report.writing import compose, store

        what = "The gaps filled" if isinstance(model, xr.Dataset) else "Inversion of the data"
        title = f"{getattr(options, 'value', what)} in {options.file.name}"
        notes = [note for note in options.printer.notes if not note.startswith("wrote ")]
        store(compose(model, field, validation, title, notes), options.report, options.overwrite)
        logger.info("wrote %s", options.report)


def save_table(table: pd.DataFrame, path: Location | None, overwrite: bool) -> None:
    """Write CSV or Parquet, if it was asked for."""
    if path is not None:
        write_table(table, path, overwrite)
        logger.info("wrote %s", path)


def save_map(field: xr.Dataset, options: Namespace, inputs: Any, crs: Any = None) -> None:
    """Compute ``field`` into ``--output``."""
    write_map(field, options.output, crs=crs, overwrite=options.overwrite, inputs=inputs)
    logger.info("wrote %s", options.output)


@contextmanager
def saved_map(
    field: xr.Dataset, options: Namespace, inputs: Any, crs: Any = None
) -> Iterator[xr.Dataset]:
    """Write ``field``, and give it back in a form that pictures need not compute again."""
    path, shown = options.output, getattr(options, "plot", None) or options.report
    reread = shown and path.suffix in (".nc", ".nc4", ".zarr")
    if shown and not reread:
        field = field.persist()
    save_map(field, options, inputs, crs)
    if not reread:
        yield field
        return
    with open_map(path) as written:
        # Names were made safe for the file, and pictures go by the ones that the user gave.
        names = dict(zip(written["prediction"].dims, field["prediction"].dims))
        yield written.rename(names) if set(names) <= set(written.coords) else field
