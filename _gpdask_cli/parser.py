"""The parser: each command, and the flags that only it takes."""

from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from typing import Any

from _gpdask_cli import __version__, flags
from _gpdask_cli.flags import count, numbers

_TABLE = ".csv or .parquet"


def _variogram(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--bins", type=numbers, default=[15], help="a number of bins, or their edges (default: 15)")
    add("--max-distance", type=float, metavar="D", help="default: a third of the diagonal")
    add(
        "--estimator", choices=["matheron", "cressie"], default="matheron", help="cressie is robust"
    )
    add("--azimuth", type=numbers, metavar="A,B", help="directions: degrees clockwise from north")
    add("--subsample", type=count, metavar="N", help="use at most N points")
    add("--all-pairs", action="store_true", help="count all pairs, even beyond 100,000 points")
    add("--model", default="auto", help='a family, several joined by "+", "auto" or "none"')
    add("-o", "--output", metavar="OUT", help=f"also write the table, as {_TABLE}")


def _validate(parser: ArgumentParser) -> None:
    add, note = parser.add_argument, "hold out whole regions, or squares of this side"
    whole = 'K folds, or "auto" for whole lines, holes or stations (default: leave one out)'
    add("--folds", type=flags.folds, metavar="K", help=whole)
    add("--blocks", nargs="?", const=True, type=float, metavar="SIDE", help=note)
    add("--seed", type=int, default=0, help="seeds the folds")
    add("-o", "--output", metavar="OUT", help="each row's prediction, as for --at")


def _ground(parser: ArgumentParser) -> None:
    add, kinds = parser.add_argument, ["las", "laz", "pcd", "csv", "parquet", "npy"]
    add("scan", metavar="SCAN", help="KITTI .bin, PCD, LAS or LAZ; or a folder of them")
    note = f"ends in .{', .'.join(kinds)}; or a folder, for a folder"
    add("-o", "--output", required=True, metavar="OUT", help=note)
    add("--format", choices=kinds, help="of a folder's outputs (default: as read; pcd for .bin)")
    add("--origin", type=numbers, metavar="X,Y,Z", help="the sensor's place in the scan")
    add("--sensor-height", type=float, metavar="H", help="default: found from each scan")
    add = parser.add_argument_group("model").add_argument
    add("--threshold", type=float, metavar="H", help="the greatest height of ground (default: 0.2)")
    add("--sectors", type=count, metavar="N", help="default: 180")
    add("--bin-size", type=float, metavar="D", help="default: 0.5")
    add(
        "--seed-range",
        type=float,
        metavar="D",
        help="how far to look for seeds (default: 10, or more)",
    )
    add("--kernel", help='of the height against range (default: "gaussian(2, 15)")')
    add("--adaptive", action="store_true", help="shorten the kernel where the ground is steep")
    add("--slope-scale", type=float, metavar="S", help="the slope that halves it (default: 0.2)")
    add("--optimize", choices=["likelihood"], help="refit the kernel to each scan")


def _reconstruct(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("physics").add_argument
    add("--equation", help='such as "attenuation", or "heat(diffusivity=unknown(0.1))"')
    add("--method", choices=["auto", "kriging", "sources", "pinn", "hybrid"], default="auto")
    add("--validate", action="store_true", help="hold out regions, and try every method")
    add("--domain", type=flags.ranges, metavar="LO:HI,…", help="default: around the grid and data")
    add(
        "--exclude",
        type=numbers,
        action="append",
        default=[],
        metavar="X,Y,Z,R",
        help="a ball where the equation does not hold",
    )
    add(
        "--shield",
        type=flags.shield,
        action="append",
        metavar="LO:HI,…[@MU]",
        help="a box that weakens the rays of point sources; without MU that is learned",
    )
    add("--boundary", type=float, metavar="VALUE", help="the field on the domain's faces")
    add("--steps", type=count, metavar="N", help="steps of Adam")
    add("--bfgs-steps", type=int, metavar="N", help="then the most steps of BFGS")
    add("--lbfgs-steps", type=int, metavar="N", help="or else of L-BFGS")
    add("--sampler", choices=["kriging", "rad", "uniform"], help="how collocation points move")
    add("--checkpoint", type=Path, metavar="FILE", help="lets interrupted training resume")
    add("--seed", type=int, default=0, help="seeds the search and the training")


def _invert(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="NetCDF or Zarr with the data and the factors")
    add("--data", default="data", metavar="NAME", help="the data's variable (default: data)")
    for role in ("forward", "prior_cov", "data_cov"):
        note = f"for each dimension a variable, a number or a kernel (default: {role}_DIM)"
        add(f"--{role.replace('_', '-')}", nargs="+", metavar="FACTOR", help=note)
    add("--prior-mean", default="0", metavar="MEAN", help="a variable or a number (default: 0)")
    add("--evidence", action="store_true", help="also compute the log evidence")
    add("--crs", help="the reference system of the model's coordinates")
    add("-o", "--output", required=True, metavar="OUT", help="as for krige")


def _plan(parser: ArgumentParser) -> None:
    parser.epilog = (
        "With --memory-limit nothing is started: the plan is for --workers of that size, "
        "which are GPUs with --gpu."
    )
    add = parser.add_argument
    add("--points", type=count, required=True, metavar="N", help="the number of observations")
    add("--targets", type=count, default=0, metavar="M", help="the number of cells to predict")
    add("--threads", type=count, default=1, metavar="T", help="of each such worker (default: 1)")


def _doctor(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--benchmark",
        action="store_true",
        help="also time each solver and check its answer, which takes about a minute",
    )


def _demo(parser: ArgumentParser) -> None:
    add, folder = parser.add_argument, Path("gpdask-demo")
    add("--points", type=count, default=5000, metavar="N", help="the sample's size (default: 5000)")
    add("-o", "--output", type=Path, default=folder, metavar="FOLDER", help=f"default: {folder}")


_KRIGING = (
    *(flags.table, flags.secondary, flags.readings),
    *(flags.kernel, flags.trend, flags.model, flags.method),
)
_SHOWN = flags.picture, flags.report
_COMMANDS: dict[str, tuple[Any, ...]] = {
    "krige": (
        "map a table of measurements, with the variance",
        *_KRIGING,
        partial(flags.targets, points=True),
        *_SHOWN,
    ),
    "fill": (
        "krige the gaps of a raster, or of a stack in time",
        *(flags.raster, flags.kernel, partial(flags.trend, classes=False)),
        *(flags.model, flags.method, *_SHOWN),
    ),
    "variogram": (
        "print the empirical variogram and its fit",
        *(flags.table, flags.trend, _variogram, flags.picture),
    ),
    "validate": ("score a model by cross-validation", *_KRIGING, _validate, *_SHOWN),
    "reconstruct": (
        "map a table by kriging or by its physics, whichever predicts better",
        *(flags.table, flags.kernel, _reconstruct, partial(flags.targets, points=False), *_SHOWN),
    ),
    "ground": ("label the ground in LiDAR scans", _ground, flags.picture),
    "invert": ("solve a separable linear inverse problem", _invert, flags.report),
    "plan": ("tell what a fit would take on a cluster", _plan, partial(flags.method, radius=False)),
    "doctor": ("describe each worker, and check its answers", _doctor),
    "demo": ("reconstruct real terrain from a sample of its heights", _demo),
}


def build_parser() -> ArgumentParser:
    """Build the parser. Abbreviations are off, so that a new flag breaks no old command line."""
    about = "Fields and their uncertainty from scattered measurements, tiled on Dask."
    parser = ArgumentParser("gpdask", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gpdask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, *groups) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for add in (*groups, flags.running):
            add(command)
    return parser
