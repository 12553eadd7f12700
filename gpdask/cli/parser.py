"""The commands and their flags."""

import argparse
import codecs
from pathlib import Path
from typing import Any

import gpdask


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    """One number, or several with commas between them."""
    return [float(item) for item in text.split(",")]


def count(text: str) -> int:
    """A whole number above zero."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def encoding(text: str) -> str:
    """The name of a codec."""
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ValueError(text) from None


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("file", type=Path, metavar="FILE", help="a table of measurements, with a header line")
    add("--coords", type=_names, metavar="X,Y", help="coordinate columns (default: by their names)")
    add("--value", required=True, metavar="NAME", help="the measured column")
    add("--covariates", type=_names, default=[], metavar="A,B", help="columns of external drift")
    add(
        "--trend",
        type=_number_or_word,
        default="constant",
        help="constant (default), linear, quadratic, or the known mean",
    )
    add(
        "--geographic",
        action=argparse.BooleanOptionalAction,
        help="coordinates are degrees and lengths km (default: if they are called lon and lat)",
    )
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="a marker of missing values; write --na=-9999",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, where the file leaves it open",
    )
    add("--encoding", type=encoding, help="the file's code page, such as cp1252 (default: Unicode)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--kernel",
        help='such as "spherical(0.59, 897) + nugget(0.05)" (default: chosen from the data)',
    )
    add(
        "--noise",
        type=_number_or_word,
        default=0.0,
        help='variance of the measurement error, or "fit"',
    )
    add(
        "--optimize",
        choices=["variogram", "likelihood", "reml"],
        help="refit the kernel's parameters",
    )
    add("--transform", choices=["log", "normal_score"], help="krige transformed values")
    add(
        "--method",
        choices=["auto", "exact", "local"],
        default="auto",
        help="all observations, or the nearest",
    )
    add("--neighbors", type=count, metavar="K", help="krige from the K nearest observations")
    add(
        "--tolerance",
        type=float,
        default=1e-6,
        help="error allowed against the dense result (default: 1e-6)",
    )
    add(
        "--duplicates",
        choices=["mean", "error"],
        default="mean",
        help="what to do with repeated locations",
    )
    add(
        "--precision",
        choices=["double", "mixed"],
        default="double",
        help="mixed keeps the factor in float32",
    )
    add(
        "--tile-size",
        type=count,
        metavar="N",
        help="the side of a tile (default: from the memory at hand)",
    )


def _add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    where = group.add_mutually_exclusive_group().add_argument
    where("--workers", type=count, metavar="N", help="start N worker processes (default: threads)")
    where("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    group.add_argument(
        "--device", choices=["auto", "cpu", "cuda"], default="auto", help="where tiles live"
    )
    group.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    group.add_argument(
        "-q", "--quiet", action="store_true", help="print only results, warnings and errors"
    )
    group.add_argument("--traceback", action="store_true", help="show where an error came from")


def build_parser() -> argparse.ArgumentParser:
    """Abbreviated flags are off, so that a new flag never breaks an old command line."""
    parser = argparse.ArgumentParser("gpdask", description=gpdask.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gpdask {gpdask.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Any) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for add in (*groups, _add_running):
            add(own)
        return own

    picture: dict[str, Any] = {"nargs": "?", "const": True, "type": Path, "metavar": "PICTURE"}

    krige = command(
        "krige", "map a table of measurements, with the variance", _add_input, _add_model
    )
    targets = krige.add_mutually_exclusive_group(required=True).add_argument
    targets(
        "--spacing",
        type=numbers,
        metavar="S",
        help="cover the data at this spacing, or one per axis",
    )
    targets("--at", type=Path, metavar="TARGETS", help="predict at the rows of this table")
    krige.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help=".nc, .zarr or .csv"
    )
    krige.add_argument("--plot", **picture, help="draw the map (default name: OUT as .png)")

    variogram = command("variogram", "print the empirical variogram and its fit", _add_input)
    add = variogram.add_argument
    add("--bins", type=numbers, default=[15], help="a number of bins, or their edges (default: 15)")
    add(
        "--max-distance",
        type=float,
        metavar="D",
        help="the last edge (default: a third of the diagonal)",
    )
    add(
        "--estimator",
        choices=["matheron", "cressie"],
        default="matheron",
        help="cressie resists outliers",
    )
    add(
        "--azimuth", type=numbers, metavar="A,B", help="directions, in degrees clockwise from north"
    )
    add("--subsample", type=count, metavar="N", help="use at most N points")
    add(
        "--model",
        default="auto",
        help='a family, several joined by "+", "auto" (default) or "none"',
    )
    add("-o", "--output", type=Path, metavar="OUT", help="also write the table as .csv")
    add(
        "--plot", **picture, help="draw the variogram (default name: OUT as .png, or variogram.png)"
    )

    validate = command("validate", "score a model by cross-validation", _add_input, _add_model)
    add = validate.add_argument
    add("--folds", type=count, metavar="K", help="K folds (default: leave one out)")
    add(
        "--blocks",
        nargs="?",
        const=True,
        type=float,
        metavar="SIDE",
        help="hold out whole regions, or squares of this side",
    )
    add("--seed", type=int, default=0, help="seeds the folds")
    add("-o", "--output", type=Path, metavar="OUT", help="write each row's prediction as .csv")

    add = command("invert", "solve a separable linear inverse problem").add_argument
    add("file", type=Path, metavar="FILE", help="NetCDF or Zarr with the data and the factors")
    add("--data", default="data", metavar="NAME", help="the data's variable (default: data)")
    for role in ("forward", "prior_cov", "data_cov"):
        add(
            f"--{role.replace('_', '-')}",
            nargs="+",
            metavar="FACTOR",
            help=(
                "for each of the data's dimensions a variable, a number or a "
                f"kernel (default: {role}_DIM)"
            ),
        )
    add("--prior-mean", default="0", metavar="MEAN", help="a variable or a number (default: 0)")
    add("--evidence", action="store_true", help="also compute the log evidence")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=".nc, .zarr or .csv")

    demo = command("demo", "reconstruct real terrain from a sample of its heights")
    demo.add_argument(
        "--points", type=count, default=5000, metavar="N", help="the sample's size (default: 5000)"
    )
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("gpdask-demo"),
        metavar="FOLDER",
        help="default: gpdask-demo",
    )
    return parser
