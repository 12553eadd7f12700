"""The kriging model that the flags describe."""

import dataclasses
from argparse import Namespace
from typing import Any

from gpdask.cli.measurements import Measurements
from gpdask.estimators.kriging.model import KrigingModel
from gpdask.io.rasters import open_raster
from gpdask.io.vectors import open_area
from gpdask.storage.location import Location


def model_keywords(options: Namespace) -> dict[str, Any]:
    """The flags that are keywords of `Kriging`, with the files that they name opened."""
    names = (field.name for field in dataclasses.fields(KrigingModel))
    keywords = {name: getattr(options, name) for name in names if name in options}
    if spec := keywords.get("barriers"):
        shapes = open_area(*spec.split_part(), lines=True)
        keywords["barriers"] = shapes or open_raster(spec, "barriers")
    if isinstance(spec := keywords.get("azimuth"), Location):
        keywords["azimuth"] = open_raster(spec, "azimuth")
    return keywords


def fit_model(measurements: Measurements, options: Namespace) -> KrigingModel:
    """Fit the model. The way goes on in `Estimator.fit`, and then `KrigingModel._fit`."""
    kind = KrigingModel
    if measurements.has_secondary:
        from gpdask.cli.primary_variable import PrimaryVariable  # only --with needs co-kriging

        kind = PrimaryVariable
    model = kind(**model_keywords(options))
    model._degrees_by_name = True
    return model.fit(*measurements.arguments(), **measurements.columns)
