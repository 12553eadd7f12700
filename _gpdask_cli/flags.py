"""The groups of flags that commands share, and the types of their values."""

import argparse
import codecs
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MASKS = 'a raster, polygons, or "hull" for the outline of the data'
_FORMATS = ".nc, .zarr, .tif, .csv, .parquet, .gpkg or .geojson"


def names(text: str) -> list[str]:
    """Names with commas between them."""
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    """One number, or several with commas between them."""
    return [float(item) for item in text.split(",")]


def lengths(text: str) -> float | tuple[float, ...]:
    """One number, or a tuple of several."""
    return tuple(numbers(text)) if "," in text else float(text)


def ranges(text: str) -> list[tuple[float, float]]:
    """``LOW:HIGH`` with commas between them."""
    return [(float(low), float(high)) for low, high in (pair.split(":") for pair in names(text))]


def shield(text: str) -> tuple[list[tuple[float, float]], float | None]:
    """`ranges`, and after an ``@`` the attenuation."""
    box, at, attenuation = text.partition("@")
    return ranges(box), float(attenuation) if at else None


def count(text: str) -> int:
    """A whole number above zero, which may be written like ``1e6``."""
    if not (float(text).is_integer() and float(text) >= 1):
        raise ValueError(text)
    return int(float(text))


def folds(text: str) -> int | str:
    """A `count`, or ``auto``."""
    return text if text == "auto" else count(text)


def size(text: str) -> str:
    """A number of bytes with its unit."""
    if not re.fullmatch(r"(?=.*[1-9])\d+(\.\d+)? ?[kMGT]i?B", text, re.IGNORECASE):
        raise argparse.ArgumentTypeError(f"{text!r} is no size; write it like 4GB")
    return text


def encoding(text: str) -> str:
    """The name of a codec for text."""
    try:
        "".encode(text)
        return codecs.lookup(text).name
    except LookupError:
        raise ValueError(text) from None


def storage_options(text: str) -> dict[str, Any]:
    """A JSON object, or the name of a file that holds one. An error never shows the text."""
    try:
        options = json.loads(text if text.lstrip().startswith("{") else Path(text).read_text())
    except (OSError, ValueError):
        options = None
    if not isinstance(options, dict):
        raise argparse.ArgumentTypeError('give JSON such as {"anon": true}, or a file that has it')
    return options


def _named_file(text: str) -> tuple[str, str]:
    name, equals, spec = text.partition("=")
    if not (name and equals and spec):
        raise argparse.ArgumentTypeError(f"write NAME=FILE, not {text!r}")
    return name, spec


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def spacings(text: str) -> list[float | str]:
    """Numbers, which may have a unit, with commas between them."""
    steps = [_number_or_word(item) for item in names(text)]
    if not all(isinstance(step, float) or re.match(r"\.?\d", step) for step in steps):
        raise ValueError(text)
    return steps


def _system(add: Callable[..., object]) -> None:
    add("--crs", help="the reference system that FILE is in, such as EPSG:28992")
    add(
        "--geographic",
        action=argparse.BooleanOptionalAction,
        help="coordinates are degrees and lengths km (default: by their labels)",
    )


def raster(parser: argparse.ArgumentParser) -> None:
    """The flags for a raster to fill, and for where it goes."""
    add = parser.add_argument_group("input and output").add_argument
    add("file", metavar="FILE[:VAR]", help="GeoTIFF, NetCDF, Zarr, ESRI ASCII or Surfer")
    add("--coords", type=names, metavar="X,Y", help="the axes of space (default: by their names)")
    _system(add)
    add("--na", type=float, action="append", default=[], metavar="N", help="marks a gap too")
    add("--mask", metavar="FILE[:VAR]", help=f"the gaps to fill: {_MASKS}")
    add("--background", metavar="FILE[:VAR]", help="a first guess, for all times or for each")
    add(
        "--categorical",
        action=argparse.BooleanOptionalAction,
        help="the values are the codes of classes (default: by their legend, or their look)",
    )
    add("--variance", action="store_true", help="also write NAME_variance for each variable")
    add("-o", "--output", required=True, metavar="OUT", help=_FORMATS)


def table(parser: argparse.ArgumentParser) -> None:
    """The flags that say how to read the measurements."""
    parser.set_defaults(covariates=[], categorical=[], raster=[], secondary=[])
    add = parser.add_argument_group("input").add_argument
    add("file", metavar="FILE", help="a table, a folder of them, or a URL")
    add("--coords", type=names, metavar="X,Y", help="coordinate columns (default: by their names)")
    add("--value", required=True, metavar="NAME", help="the measured column")
    _system(add)
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="marks a missing value: --na=-9999",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if in doubt")
    add("--dates", choices=["dmy", "mdy", "ymd"], help="the order in dates, if in doubt")
    add("--encoding", type=encoding, help="the file's code page, such as cp1252, if in doubt")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, if in doubt")
    add("--layer", metavar="NAME", help="the layer of a GeoPackage, or the file in an archive")
    add("--point-class", type=numbers, metavar="N,N", help="of a LAS or LAZ file: 2 is the ground")


def readings(parser: argparse.ArgumentParser) -> None:
    """The flags that say what the readings are."""
    add = parser.add_argument_group("readings").add_argument
    add("--groups", metavar="NAME", help="each row's hole, line or station, held out whole")
    add("--max-per-group", type=count, metavar="K", help="the most neighbours from one of those")
    add("--below", metavar="NAME", help="true where the value is an upper limit; or write <5")
    add("--above", metavar="NAME", help="true where it is a lower limit; or write >5")
    kinds = ["gaussian", "poisson", "binomial"]
    add("--likelihood", choices=kinds, default=kinds[0], help="for counts, or successes in trials")
    add("--exposure", metavar="NAME", help="the time or area of each count, or the trials")


def secondary(parser: argparse.ArgumentParser) -> None:
    """``--with``: the secondary variables of co-kriging."""
    note = "co-krige with these columns, which may be measured at other rows"
    parser.add_argument(
        "--with", dest="secondary", type=names, default=[], metavar="A,B", help=note
    )


def trend(parser: argparse.ArgumentParser, classes: bool = True) -> None:
    """The flags for the mean of the field."""
    add = parser.add_argument_group("trend").add_argument
    add(
        "--trend",
        type=_number_or_word,
        default="constant",
        help="constant (default), linear, quadratic, or the known mean",
    )
    add(
        "--covariates",
        type=names,
        default=[],
        metavar="A,B",
        help="columns or variables of external drift",
    )
    if classes:
        add("--categorical", type=names, default=[], metavar="A,B", help="those that hold classes")
    add(
        "--raster",
        type=_named_file,
        action="append",
        default=[],
        metavar="NAME=FILE[:VAR]",
        help="a covariate from a raster file",
    )


def kernel(parser: argparse.ArgumentParser) -> None:
    """``--kernel``, which some commands take without the rest of `model`."""
    parser.add_argument(
        "--kernel",
        help='such as "spherical(0.59, 897) + nugget(0.05)" (default: chosen from the data)',
    )


def model(parser: argparse.ArgumentParser) -> None:
    """The flags for the noise, the hyperparameters and the transform."""
    add = parser.add_argument_group("model").add_argument
    add("--noise", type=_number_or_word, default=0.0, help='the errors\' variance, or "fit"')
    add("--optimize", choices=["variogram", "likelihood", "reml"], help="refit the given kernel")
    add(
        "--transform",
        choices=["none", "log", "normal_score"],
        help="default: chosen with the kernel",
    )
    add("--period", type=float, metavar="P", help="the values are directions, such as with 360")
    add("--duplicates", choices=["auto", "mean", "error"], default="auto", help="repeated sites")
    add("--barriers", metavar="FILE[:VAR]", help="polygons, lines or a raster that block the way")
    add(
        "--azimuth",
        type=_number_or_word,
        metavar="FILE[:VAR]",
        help="of the longer length: degrees, or a raster of them",
    )
    add("--mesh", type=numbers, metavar="S", help="the mesh's spacing (default: from the kernel)")


def method(parser: argparse.ArgumentParser, radius: bool = True) -> None:
    """The flags that choose and tune the solver."""
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=["auto", "exact", "local"], default="auto", help="all data, or near")
    add("--neighbors", type=count, metavar="K", help="krige from the K nearest observations")
    if radius:
        add("--max-distance", type=lengths, metavar="D", help="a search radius, or one per axis")
        add("--sectors", type=count, metavar="N", help="share the neighbours among N directions")
        add("--min-neighbors", type=count, metavar="K", help="no value where fewer are within D")
    add("--tolerance", type=float, default=1e-6, help="against the dense result (default: 1e-6)")
    add(
        "--variance-tolerance",
        type=float,
        metavar="SHARE",
        help="of each variance (default: 0.02, unless --method or --tolerance is given)",
    )
    add(
        "--precision", choices=["double", "mixed"], default="double", help="mixed: a float32 factor"
    )
    add("--tile-size", type=count, metavar="N", help="a tile's side (default: from the memory)")


def targets(parser: argparse.ArgumentParser, points: bool) -> None:
    """The flags that say where the map is wanted, and where it goes."""
    group = parser.add_argument_group("map")
    where, add = group.add_mutually_exclusive_group(required=True).add_argument, group.add_argument
    where("--spacing", type=spacings, metavar="S", help="such as 40 or 1km; or one per axis")
    where("--grid", metavar="FILE[:VAR]", help="the grid of a raster file")
    if points:
        where("--at", metavar="TARGETS", help="predict at the rows of this table")
        add("--include-noise", action="store_true", help="describe a new reading, not the field")
    add("--mask", metavar="FILE[:VAR]", help=f"what to map: {_MASKS}")
    add("--max-cells", type=count, default=250_000_000, metavar="N", help="default: 2.5e8")
    add("--to-crs", metavar="CRS", help="the map's reference system (default: as FILE or --grid)")
    add("-o", "--output", required=True, metavar="OUT", help=_FORMATS)


def picture(parser: argparse.ArgumentParser) -> None:
    """``--plot``."""
    note = "draw the result (default name: OUT as .png)"
    parser.add_argument("--plot", nargs="?", const=True, metavar="PICTURE", help=note)


def report(parser: argparse.ArgumentParser) -> None:
    """``--report``."""
    note = "one HTML page that tells whether the result can be trusted"
    parser.add_argument("--report", metavar="PAGE", help=note)


def running(parser: argparse.ArgumentParser) -> None:
    """The flags that say where the work runs, and what is printed."""
    group = parser.add_argument_group("running")
    where, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    where("--workers", type=count, metavar="N", help="start N worker processes (default: threads)")
    where("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    where("--scheduler-file", type=Path, metavar="FILE", help="the same, from the file it wrote")
    add(
        "--connect-timeout",
        type=count,
        default=15,
        metavar="SECONDS",
        help="how long to wait for that scheduler to start (default: 15)",
    )
    add("--tls-ca-file", type=Path, metavar="PEM", help="the authority that the cluster trusts")
    add("--tls-cert", type=Path, metavar="PEM", help="this client's certificate")
    add("--tls-key", type=Path, metavar="PEM", help="its private key")
    add("--memory-limit", type=size, metavar="SIZE", help="of each worker, such as 4GB")
    add("--gpu", action="store_true", help="start a Dask-CUDA worker on each GPU, or on N of them")
    add("--rmm-pool", type=size, metavar="SIZE", help="give each GPU an RMM pool of this size")
    add("--device", choices=["auto", "cpu", "cuda"], default="auto", help="where tiles live")
    add(
        "--storage-options",
        type=storage_options,
        metavar="JSON|FILE",
        help="for URLs, as in pandas; keep keys in a file, where other users cannot see them",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("-q", "--quiet", action="store_true", help="print only results, warnings and errors")
    add("--traceback", action="store_true", help="show where an error came from")
