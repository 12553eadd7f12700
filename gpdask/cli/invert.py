"""``gpdask invert``."""

from argparse import Namespace
from typing import Any

import xarray as xr

import gpdask
from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.fingerprint import stamps
from gpdask.inverse.axes import ROLES
from gpdask.inverse.separable import KroneckerInversion
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.rasters import open_map
from gpdask.io.resume import check_resumable
from gpdask.kernels.parse import parse_kernel


def _lookup(source: xr.Dataset, word: str) -> Any:
    """A variable of the file, a number, or a kernel."""
    if word in source:
        return source[word]
    try:
        return float(word)
    except ValueError:
        if "(" in word:
            return parse_kernel(word)
    raise ValueError(f"the file has no variable {word!r}; it has {', '.join(map(str, source))}")


def run(options: Namespace) -> None:
    """Read the factors and the data, and write the posterior's mean and variance."""
    results.check_outputs(options, MAP_FORMATS)
    flags = [getattr(options, name) for name in (*ROLES, "data", "prior_mean")]
    inputs = stamps(options.file), flags
    check_resumable(options.output, inputs, options.overwrite)
    with open_map(options.file, chunks={}) as source, use_cluster(options):
        data, prior_mean = _lookup(source, options.data), _lookup(source, options.prior_mean)
        if not isinstance(data, xr.DataArray) or not isinstance(prior_mean, xr.DataArray | float):
            raise ValueError("--data must name a variable, and --prior-mean a variable or a number")
        words = {
            role: getattr(options, role) or [f"{role}_{dim}" for dim in data.dims] for role in ROLES
        }
        factors = {role: [_lookup(source, word) for word in given] for role, given in words.items()}
        posterior = KroneckerInversion(**factors, device=options.device).fit(data, prior_mean)
        attrs: dict[str, Any] = {role: "; ".join(given) for role, given in words.items()}
        if options.evidence:
            attrs["log_evidence"] = float(posterior.log_evidence())
            print(f"log evidence: {attrs['log_evidence']:.12g}")
        field = xr.merge([posterior.mean(), posterior.variance()], combine_attrs="drop_conflicts")
        field.attrs = {
            "source": f"gpdask {gpdask.__version__}",
            "prior_mean": options.prior_mean,
            **attrs,
        }
        with results.saved_map(field, options, inputs, options.crs) as written:
            results.save_report(options, posterior, written.assign_attrs(field.attrs))
