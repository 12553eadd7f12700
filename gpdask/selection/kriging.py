"""Model selection for one variable: from what the user asked for to a kernel and a noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import chdtri

from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.parameters import parameters
from gpdask.kernels.stationary import Stationary
from gpdask.kernels.vector import Bounds, in_usual_form
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.notices import DeferredNotes, Notes, deferring_to
from gpdask.posterior.selected import SelectedModel, as_measured
from gpdask.runtime.resources import Resources
from gpdask.runtime.subtasks import run_as_task
from gpdask.selection.automatic import NO_STRUCTURE, select_automatically
from gpdask.selection.likelihood import (
    ExactLikelihood,
    Likelihood,
    LikelihoodFit,
    VecchiaLikelihood,
    lanczos_seconds,
    maximum_likelihood,
    refined_by_lanczos,
    residual_variance,
    with_fresh_neighbours,
)
from gpdask.solvers.base import ToleranceNotMet
from gpdask.transforms.transformed import TransformedData
from gpdask.variogram.empirical import binned
from gpdask.variogram.fit import fit_variogram
from gpdask.variogram.residuals import detrended

#: The most points in the variogram of a fit, and the most terms of Vecchia's likelihood.
MOST_POINTS = 50_000
#: Up to this many points, a kernel that was chosen is refitted by the exact likelihood.
_EXACT_LIMIT = 400
#: Vecchia's neighbours, for a kernel that was chosen or for the start of a better fit.
_FEW_NEIGHBOURS = 20
#: The most fits of a kernel to the pseudo-readings of limits or counts.
_MOST_TURNS = 8


class Request(NamedTuple):
    """What the user asked to have fitted."""

    kernel: Kernel | None
    optimize: str | None
    fit_noise: bool
    bounds: Bounds | None
    fixed: Sequence[str] | str
    restarts: int
    tile_size: int | None
    #: Vecchia's neighbours, or None for the exact likelihood.
    neighbors: int | None
    #: Whether the user named a transform, or none.
    keep_transform: bool
    #: The seconds that a fit by Lanczos quadrature may take, before it gives way to the above.
    lanczos: float = 0.0
    #: Whether an automatic fit may add a term to the trend that is not linear in the covariates.
    curves: bool = False


def _by_variogram(problem: Problem, request: Request, notes: Notes) -> Kernel:
    if len(problem.points) > MOST_POINTS:
        notes.tell(f"the variogram uses a random {MOST_POINTS:,} of the points")
        problem = problem.take(
            np.random.default_rng(0).choice(len(problem.points), MOST_POINTS, replace=False)
        )
    kernel = request.kernel
    directions: dict[str, Any] = {}
    points = problem.covariance.on_host().embed(problem.points)
    dimensions = problem.points.shape[1]
    leaves = () if kernel is None else kernel.leaves()
    if dimensions in (2, 3) and any(
        isinstance(k, Stationary) and np.size(k.length) > 1 for k in leaves
    ):
        directions = {"azimuth": [0, 45, 90, 135], "dip": [0] * 4}
        if dimensions == 3:
            directions = {
                "azimuth": [0, 45, 90, 135, 0, 90, 180, 270, 0],
                "dip": [0] * 4 + [45] * 4 + [90],
            }
    variogram = binned(
        points,
        detrended(problem.values, problem.design),
        device=problem.covariance.device,
        **directions,
    )
    # Known noise is part of what was measured, but not of the field.
    variogram["semivariance"] -= problem.noise.mean()
    variogram.attrs["dimensions"] = dimensions
    fitted = fit_variogram(variogram, kernel or "auto", bounds=request.bounds, fixed=request.fixed)
    # For white noise each bin scatters about one level, with a relative variance of
    # 2 / pairs, and somewhat more because pairs share points.
    pairs, semivariances = (variogram[name].values.ravel() for name in ("pairs", "semivariance"))
    pairs, semivariances = pairs[pairs > 0], semivariances[pairs > 0] + problem.noise.mean()
    weights = 1 / (2 / pairs + 0.5 / len(points))
    scatter = np.sum(
        weights * (semivariances / np.average(semivariances, weights=weights) - 1) ** 2
    )
    if scatter < chdtri(max(len(pairs) - 1, 1), 0.01):
        notes.warn(NO_STRUCTURE)
    return fitted


def _by_likelihood(
    problem: Problem, request: Request, resources: Resources, notes: Notes
) -> LikelihoodFit:
    assert request.kernel is not None
    # The plain likelihood of a variogram with no sill depends on an arbitrary constant.
    restricted = request.optimize != "likelihood" or request.kernel.unbounded
    kernel, bounds = request.kernel, request.bounds
    fixed = request.fixed if request.optimize else [p.name for p in parameters(kernel)]

    def fitted(neighbors: int | None) -> tuple[LikelihoodFit, str]:
        likelihood: Likelihood
        if neighbors is None:
            likelihood = ExactLikelihood(problem, restricted, resources, request.tile_size)
        else:
            likelihood = VecchiaLikelihood(problem, restricted, neighbors, MOST_POINTS)
        given = kernel, request.fit_noise, bounds, fixed, request.restarts
        how = "exact" if neighbors is None else f"Vecchia, {likelihood.size:,} terms"
        return maximum_likelihood(likelihood, *given), how

    def estimated() -> tuple[LikelihoodFit, str] | None:
        start = fitted(_FEW_NEIGHBOURS)[0]
        start = with_fresh_neighbours(problem, restricted, start, _FEW_NEIGHBOURS, MOST_POINTS)
        try:
            if not (len(start.space) and np.isfinite(start.value)):
                return None
            if not lanczos_seconds(problem, start, resources) < request.lanczos:
                raise ToleranceNotMet("conjugate gradients would take too long, or too much memory")
            fit = refined_by_lanczos(problem, restricted, start)
        except ToleranceNotMet as failure:
            notes.tell(f"the likelihood is not estimated by Lanczos quadrature: {failure}")
            return None
        value = f"{fit.value:.2f}, with a standard error of {fit.error:.2g}"
        name = "restricted " * restricted + "log likelihood"
        return fit, f"stochastic Lanczos quadrature; the {name} is {value}"

    fit, how = (estimated() if request.lanczos else None) or fitted(request.neighbors)
    fit = fit._replace(kernel=in_usual_form(fit.kernel, bounds, fixed))
    if not np.isfinite(fit.value):
        raise NotPositiveDefinite(
            f"the covariance matrix of {request.kernel} is not positive definite, so its "
            'likelihood cannot be maximised; add a Nugget, pass noise="fit", or start shorter'
        )
    notes.tell(f"fitted {fit.kernel} by {'REML' if restricted else 'likelihood'} ({how})")
    if not fit.converged:
        notes.warn(
            "the likelihood had not converged; fit again from kernel_, or fix some parameters"
        )
    return fit


def _in_turns(
    transformed: TransformedData, request: Request, resources: Resources, notes: Notes
) -> LikelihoodFit:
    """Fit limits or counts: their pseudo-readings and the kernel in turns, until both rest."""
    assert request.kernel is not None
    model = SelectedModel(transformed.transform, request.kernel)
    for _ in range(_MOST_TURNS):
        problem, found = as_measured(transformed, model).problem, DeferredNotes()
        fit = _by_likelihood(problem, request._replace(kernel=model.kernel), resources, found)
        before, model = model, model._replace(kernel=fit.kernel, noise=fit.noise or 0.0)
        old, new = ([m.noise, *(p.value for p in parameters(m.kernel))] for m in (before, model))
        if np.allclose(old, new, rtol=0.01, atol=1e-4 * min(problem.sill, 1)):
            break
    found.replay(notes)
    return fit


def select_model(
    transformed: TransformedData, request: Request, resources: Resources, notes: Notes
) -> SelectedModel:
    """Select the kernel, and whatever else the request leaves open."""
    if request.kernel is not None and request.optimize is None and not request.fit_noise:
        return SelectedModel(transformed.transform, request.kernel)
    problem = transformed.problem
    problem = dataclasses.replace(problem, values=problem.values[:, ~np.isnan(transformed.level)])
    count, least = len(problem.points), problem.design.shape[1] + 4
    size = float(np.nanmax(abs(problem.values)))
    if (
        transformed.data.exposure is None
        and count > max(problem.design.shape[1], 1)
        and residual_variance(problem) <= (1e-14 * size) ** 2
    ):
        notes.warn("the values are constant, or exactly on the trend, so no kernel was fitted")
        return SelectedModel(
            transformed.transform, request.kernel or Nugget((1e-14 * size) ** 2 or 1e-60)
        )
    if count < least or not np.ptp(problem.points, axis=0).any():
        raise ValueError(
            f"too few points: fitting a kernel needs at least {least} at different places, but "
            f"there are {count}; give a kernel and leave optimize unset"
        )
    if request.optimize == "variogram":
        if not transformed.data.measured:
            raise ValueError('limits and counts have no variogram to fit; use optimize="reml"')
        kernel = _by_variogram(problem, request, notes)
        notes.tell(f"fitted {kernel} to the variogram")
        return SelectedModel(transformed.transform, kernel)
    if request.kernel is None:
        if request.optimize is None:
            # A noise describes the plain values, but under a limit those would go below zero.
            keep = request.keep_transform or (request.fit_noise and transformed.data.sides is None)
            model = select_automatically(
                transformed, keep, request.fit_noise, notes, curves=request.curves
            )
            if request.fit_noise:
                notes.tell(f"fitted a noise variance of {model.noise:.4g}")
            return model
        # A likelihood was asked for by name, so the search only supplies its start.
        model = select_automatically(
            transformed, True, request.fit_noise, quiet := Notes(silent=True)
        )
        notes.tell("chose the kernel's form on held-out observations")
        if NO_STRUCTURE in quiet:
            notes.warn(NO_STRUCTURE)
        few = None if count <= _EXACT_LIMIT else _FEW_NEIGHBOURS
        request = request._replace(kernel=model.kernel, neighbors=few)
    if transformed.data.measured:
        fit = _by_likelihood(problem, request, resources, notes)
    else:
        fit = _in_turns(transformed, request, resources, notes)
    if fit.noise is not None:
        notes.tell(f"fitted a noise variance of {fit.noise:.4g}")
    return SelectedModel(transformed.transform, fit.kernel, fit.noise or 0.0)


def _select_in_task(
    transformed: TransformedData, request: Request, resources: Resources
) -> tuple[SelectedModel, DeferredNotes]:
    with deferring_to(notes := DeferredNotes()):
        return select_model(transformed, request, resources, notes), notes


def select_from_sample(
    transformed: TransformedData, request: Request, resources: Resources, notes: Notes
) -> SelectedModel:
    """`select_model` on a worker, for observations that are a sample of all the readings."""
    data = transformed.data
    notes.tell(
        f"the model is selected on a sample of {len(data):,} of the {data.count:,} readings, "
        "which keeps close pairs, whole groups and the large scales"
    )
    sample = transformed._replace(data=dataclasses.replace(data, whole=None))
    selected, found = run_as_task(
        "select", resources.threads, _select_in_task, sample, request, resources
    )
    found.replay(notes)
    return cast(SelectedModel, selected)
