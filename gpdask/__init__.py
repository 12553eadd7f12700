"""Fields and their uncertainty from scattered measurements, tiled on Dask."""

import importlib
from typing import TYPE_CHECKING, Any

import xarray

from _gpdask_cli import __version__ as __version__

# Names load on first use, so that a command or a worker imports only what it needs.
_HOMES = {
    "CoKriging": "gpdask.estimators.cokriging.estimator",
    "GpdaskWarning": "gpdask.notices",
    "IndicatorKriging": "gpdask.estimators.indicator.estimator",
    "cross_variograms": "gpdask.variogram",
    "Kriging": "gpdask.estimators.kriging.estimator",
    "empirical_variogram": "gpdask.variogram",
    "fit_variogram": "gpdask.variogram",
    "KroneckerInversion": "gpdask.inverse.separable",
    "LinearInversion": "gpdask.inverse.linear",
    "gauss_newton": "gpdask.inverse.gauss_newton",
    "insac": "gpdask.outliers",
    "load": "gpdask.io.models",
    "PointSources": "gpdask.sources.estimator",
    "Shield": "gpdask.sources.shields",
    "read_table": "gpdask.io.tables",
    "write_map": "gpdask.io.outputs",
    "write_report": "gpdask.report.writing",
    "reconstruct": "gpdask.reconstruction.workflow",
    "segment_ground": "gpdask.outliers",
    "scores": "gpdask.selection.scores",
}
_PACKAGES = ("kernels", "linalg", "pinn", "plot", "priors")

__all__ = [
    "CoKriging",
    "GpdaskWarning",
    "IndicatorKriging",
    "Kriging",
    "KroneckerInversion",
    "LinearInversion",
    "PointSources",
    "Shield",
    "cross_variograms",
    "empirical_variogram",
    "fit_variogram",
    "gauss_newton",
    "insac",
    "kernels",
    "linalg",
    "load",
    "pinn",
    "plot",
    "priors",
    "read_table",
    "reconstruct",
    "scores",
    "segment_ground",
    "write_map",
    "write_report",
]

if TYPE_CHECKING:
    from gpdask import kernels, linalg, pinn, plot, priors
    from gpdask.estimators.cokriging.estimator import CoKriging
    from gpdask.estimators.indicator.estimator import IndicatorKriging
    from gpdask.estimators.kriging.estimator import Kriging
    from gpdask.inverse.gauss_newton import gauss_newton
    from gpdask.inverse.linear import LinearInversion
    from gpdask.inverse.separable import KroneckerInversion
    from gpdask.io.models import load
    from gpdask.io.outputs import write_map
    from gpdask.io.tables import read_table
    from gpdask.notices import GpdaskWarning
    from gpdask.outliers import insac, segment_ground
    from gpdask.reconstruction.workflow import reconstruct
    from gpdask.report.writing import write_report
    from gpdask.selection.scores import scores
    from gpdask.sources.estimator import PointSources
    from gpdask.sources.shields import Shield
    from gpdask.variogram import cross_variograms, empirical_variogram, fit_variogram


def _accessor(data: xarray.DataArray | xarray.Dataset) -> Any:
    module, several = importlib.import_module("gpdask.accessor"), isinstance(data, xarray.Dataset)
    return (module.DatasetAccessor if several else module.GpdaskAccessor)(data)


if not hasattr(xarray.DataArray, "gpdask"):  # it has after a reload
    xarray.register_dataarray_accessor("gpdask")(_accessor)
    xarray.register_dataset_accessor("gpdask")(_accessor)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"gpdask.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'gpdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
