"""``gpdask reconstruct``."""

import ast
import io
from argparse import Namespace
from typing import Any

import pandas as pd

from gpdask import pinn
from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.cli.fingerprint import fingerprint
from gpdask.cli.measurements import read_measurements
from gpdask.cli.target_grid import read_target_grid
from gpdask.io.outputs import MAP_FORMATS
from gpdask.io.resume import check_resumable
from gpdask.kernels.parse import parse_call
from gpdask.pinn.equations import BUILT_IN
from gpdask.reconstruction.workflow import reconstruct
from gpdask.sources.shields import Shield
from gpdask.sources.tables import with_intervals

_NAMES: dict[str, Any] = {name.lower(): equation for name, equation in BUILT_IN.items()}
_NAMES["unknown"] = pinn.Unknown


def _build(node: ast.expr) -> Any:
    match node:
        case ast.Name(name) | ast.Call(ast.Name(name)):
            key = name.lower().replace("_", "")
            if key not in _NAMES:
                raise ValueError(f"{name} is none of {', '.join(_NAMES)}")
            keywords = {word.arg: _build(word.value) for word in getattr(node, "keywords", ())}
            return _NAMES[key](*map(_build, getattr(node, "args", ())), **keywords)
        case ast.List(items) | ast.Tuple(items):
            return [_build(item) for item in items]
    return ast.literal_eval(node)


def _equation(node: ast.expr) -> pinn.Equation:
    if not isinstance(equation := _build(node), pinn.Equation):
        raise ValueError("it is no equation")
    return equation


def parse_equation(text: str) -> pinn.Equation:
    """A built-in equation from text such as ``heat(diffusivity=unknown(0.1))``. Nothing is run."""
    return parse_call(text, _equation, "equation", "attenuation(k=unknown(1))")


def _domain(options: Namespace, axes: list[str]) -> pinn.Box | None:
    if options.domain is None:
        if options.exclude or options.boundary is not None:
            raise ValueError("--exclude and --boundary need --domain")
        return None
    if len(options.domain) != len(axes):
        raise ValueError(f"--domain needs a LOW:HIGH for each of {axes}")
    holes = [pinn.Ball(ball[:-1], ball[-1]) for ball in options.exclude]
    return pinn.Box(dict(zip(axes, options.domain)), holes)


def run(options: Namespace) -> None:
    """Map the readings by kriging, by their physics, or by both."""
    results.check_outputs(options, MAP_FORMATS)
    equation = options.equation and parse_equation(options.equation)
    measurements = read_measurements(options)
    if equation and measurements.frame.geographic:
        raise ValueError("an equation needs lengths, but the coordinates are degrees; project them")
    box = _domain(options, list(measurements.points))
    cells = read_target_grid(measurements, options, box)
    inputs = fingerprint(options, measurements, cells)
    check_resumable(options.output, inputs, options.overwrite)
    names = "steps", "bfgs_steps", "lbfgs_steps", "sampler", "checkpoint", "device"
    training = {name: value for name in names if (value := getattr(options, name)) is not None}
    kriging = {"kernel": options.kernel, "device": options.device}
    kriging |= {"geographic": measurements.frame.geographic, "crs": options.crs}
    with use_cluster(options):
        field, details = reconstruct(
            measurements.points,
            measurements.values,
            cells.grid.template,
            equation=equation,
            method=options.method,
            domain=box,
            conditions=[]
            if options.boundary is None
            else [pinn.Dirichlet(options.boundary, "faces")],
            shields=[Shield(*shield) for shield in options.shield or ()],
            mask=cells.mask_array(),
            validate=options.validate,
            seed=options.seed,
            kriging=kriging,
            pinn=training,
            return_details=True,
        )
        print(f"method: {field.attrs['method']}, because {field.attrs['reason']}")
        if details.contest is not None:
            print(f"contest:\n{details.contest.to_string(na_rep='', float_format='{:.4g}'.format)}")
        for name in (key for key in ("sources", "walls") if key in field.attrs):
            if len(table := pd.read_csv(io.StringIO(field.attrs[name]))):
                print(f"{name}:\n{with_intervals(table).to_string(index=False)}")
        learned = {n[8:]: value for n, value in field.attrs.items() if n.startswith("learned_")}
        trained = isinstance(details.model, pinn.PINN)
        for name, value in (details.model.coefficients_ if trained else learned).items():
            print(f"{name}: {value:.6g}")
        with results.saved_map(field, options, inputs) as written:
            results.save_picture(
                lambda plot: plot.field(written, *measurements.stations),
                options.plot,
                options.overwrite,
            )
            results.save_report(options, details, written.assign_attrs(field.attrs))
