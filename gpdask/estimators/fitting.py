"""The steps of a fit after `reading.read`: `select` a model, and `solve` its system.

`KrigingModel._fit` is those three calls. Co-kriging, indicator kriging and the residual of point
sources take the same steps, `update` keeps the selected model, and loading skips to `solved`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpdask.estimators import plausibility
from gpdask.estimators.reading import check_readings
from gpdask.estimators.settings import NEIGHBORS, Settings
from gpdask.frame.compass import with_xy_first
from gpdask.inputs.additions import append_observations
from gpdask.inputs.learnt import LearntTerm
from gpdask.inputs.observations import (
    Observations,
    first_noise_free,
    merge_repeats,
)
from gpdask.inputs.repeats import Repeats
from gpdask.kernels import Exponential
from gpdask.meshes.checks import without_inside
from gpdask.meshes.geometry import MeshGeometry
from gpdask.meshes.terms import MeshKernel
from gpdask.notices import DeferredNotes, Notes
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.selected import SelectedModel, problem_to_solve
from gpdask.posterior.surprise import check_surprise
from gpdask.runtime.resources import Resources, current_resources
from gpdask.selection.kriging import Request, select_from_sample, select_model
from gpdask.selection.meshed import select_on_mesh
from gpdask.selection.superobservations import refined_on_means
from gpdask.selection.trends import regressor_term
from gpdask.solvers.choice import LONG_PATIENCE, on_partitions
from gpdask.solvers.cholesky import factor_bytes
from gpdask.solvers.dispatch import Dispatcher, lanczos_patience, solver_classes_for
from gpdask.transforms.back_transform import BackTransform
from gpdask.transforms.directions import Direction, nearest_turn
from gpdask.transforms.given import transform_for
from gpdask.transforms.monotone import Transform
from gpdask.transforms.transformed import TransformedData, build_problem

#: With fewer sites, the first choice of a kernel sees a good share of them.
_FEWEST_MERGED = 30_000
#: The time of a fit by the exact likelihood, in factorisations: 20 evaluations with an inverse.
_FACTORS = 60
#: The seconds beyond which even the exact method fits by Vecchia's likelihood, and says so.
_LONGEST_FIT = 36_000.0


class Submodel(NamedTuple):
    """A solved kriging model, with the settings that led to it.

    `Kriging` has one, `CoKriging` one for each variable, and `IndicatorKriging` one per kernel.
    """

    settings: Settings
    posterior: Posterior


def given_transform(settings: Settings, data: Observations) -> Transform:
    """The transform that the settings ask for, which is none if they leave it open."""
    return transform_for(settings.transform, data, settings.likelihood, settings.period)


def select(
    settings: Settings, data: Observations, notes: Notes, curves: bool = False
) -> tuple[TransformedData, SelectedModel]:
    """Choose the kernel, hyperparameters, noise and transform that the settings leave open.

    Returns the observations under the selected transform, and the model. With ``curves``, an
    automatic fit may also make the trend non-linear in the covariates.
    """
    data, repeats = group_repeats(settings, data, notes)
    if settings.kernel is not None:
        plausibility.check_kernel(
            settings.kernel, data, notes, settings.geographic, settings.on_mesh
        )
    if settings.kernel is None or settings.optimize:
        plausibility.warn_of_little_information(data, notes)
    settings.solver_options(data.labels.frame)  # which checks a search before the work starts
    searches = settings.kernel is None or settings.optimize is not None or settings.fit_noise
    resources = current_resources(settings.device, math.inf if searches else len(data) ** 2)
    transform = given_transform(settings, data)
    transformed = transform_data(settings, data, repeats, transform, resources.device, notes)
    request = selection_request(settings, transformed, resources)._replace(curves=curves)

    def choose(transformed: TransformedData, request: Request, notes: Notes) -> SelectedModel:
        if settings.on_mesh:
            return select_on_mesh(transformed, request, geometry_for(settings, transformed), notes)
        if data.whole is not None and searches:
            return select_from_sample(transformed, request, resources, notes)
        return select_model(transformed, request, resources, notes)

    if settings.regressor is not None:
        selected = _with_regressor(settings.regressor, choose, transformed, request, notes)
    elif settings.period is not None:  # its components are two fields
        components = dataclasses.replace(data, values=transform.forward(data.values))
        plain = transformed._replace(data=components, transform=Transform())
        selected = choose(plain, request, notes)
        # A unit vector errs along its circle, so the variance of both components goes to the angle.
        scaling = dataclasses.replace(selected.scaling, fields=2 * selected.scaling.fields)
        selected = selected._replace(transform=transform, scaling=scaling)
    else:
        selected = choose(transformed, request, notes)
    transformed = transformed.under(selected.transform).with_term(selected.learnt)
    merges = transformed.sites > _FEWEST_MERGED and data.measured and settings.period is None
    if settings.automatic and merges and selected.selection:
        selected = _refined(settings, transformed, selected, resources, notes)
    return transformed, selected


def _with_regressor(
    regressor: Any,
    choose: Callable[[TransformedData, Request, Notes], SelectedModel],
    transformed: TransformedData,
    request: Request,
    notes: Notes,
) -> SelectedModel:
    """Select under the regressor's trend. If a transform wins, the regressor learns its scores."""
    request, found = request._replace(curves=False), DeferredNotes()
    learnt = regressor_term(transformed, regressor, found)
    selected = choose(transformed.with_term(learnt), request, found)
    if selected.transform.chosen and selected.transform.name:
        transformed, found = transformed.under(selected.transform), DeferredNotes()
        learnt = regressor_term(transformed, regressor, found)
        selected = choose(
            transformed.with_term(learnt), request._replace(keep_transform=True), found
        )
    found.replay(notes)
    return selected._replace(learnt=learnt)


def geometry_for(settings: Settings, transformed: TransformedData) -> MeshGeometry:
    """The keywords of a mesh, read for these observations."""
    frame, points = transformed.data.labels.frame, transformed.problem.points
    return MeshGeometry(frame, points, settings.barriers, settings.azimuth, settings.mesh)


def _refined(
    settings: Settings,
    transformed: TransformedData,
    selected: SelectedModel,
    resources: Resources,
    notes: Notes,
) -> SelectedModel:
    """Choose the kernel again on the superobservations, if the solver is going to make any."""
    if settings.method_for(transformed.sites, Notes(silent=True)) != "auto":
        return selected
    options = settings.solver_options(transformed.data.labels.frame)
    problem = problem_to_solve(transformed, selected)[0]
    means = Dispatcher(problem, options, solver_classes_for("auto"), ()).superobservations()
    if means is None:
        return selected
    return refined_on_means(transformed, selected, problem, means, resources.threads, notes)


def solve(
    settings: Settings,
    transformed: TransformedData,
    selected: SelectedModel,
    notes: Notes,
    previous: Dispatcher | None = None,
    jobs: int | None = None,
) -> Submodel:
    """Solve the kriging system, by the cheapest solver that the settings allow.

    ``previous`` has solved it for the first rows, and its factor is extended if it can be. If this
    is one of many ``jobs`` that each predict once, nothing is solved until the targets are known.
    """
    solver_classes = solver_classes_for(settings.method_for(transformed.sites, notes))
    options = settings.solver_options(transformed.data.labels.frame)._replace(mesh=selected.mesh)
    problem, imputed = problem_to_solve(transformed, selected)
    if problem.partitioned and not on_partitions(problem, solver_classes, options):
        transformed, selected = gathered(
            settings, transformed.data, selected, "the exact method", notes
        )
        problem, imputed = problem_to_solve(transformed, selected)
    options = options._replace(scaling=imputed.scaling)
    if jobs is not None:
        solver = Dispatcher(problem, options._replace(jobs=jobs), solver_classes, ())
    elif previous is None:
        solver = Dispatcher.solve(problem, options, solver_classes, notes, selected.means)
    else:
        solver = previous.extended(problem, solver_classes, notes)
    return solved(settings, transformed, imputed, solver)


def solved(
    settings: Settings, transformed: TransformedData, selected: SelectedModel, solver: Dispatcher
) -> Submodel:
    """Put together the results of the three steps."""
    data, repeats, trend, transform, level, _ = transformed
    # A user who asks for neither the transform nor the noise expects the mean of a reading.
    unasked = transform.chosen or (bool(repeats) and not settings.fit_noise)
    unasked = (unasked and settings.period is None) or data.exposure is not None
    back_transform = BackTransform(transform) if unasked and transform.name is not None else None
    posterior = Posterior(
        data,
        trend,
        transform,
        level,
        solver,
        repeats,
        selected.scaling,
        selected.noise,
        back_transform,
        selected.selection,
    )
    return Submodel(settings, posterior)


def update(submodel: Submodel, inputs: dict[str, Any], notes: Notes) -> Submodel:
    """Read further observations, and solve for all of them under the model already selected.

    ``inputs`` are as for `append_observations`.
    """
    settings, posterior = submodel
    if inputs["noise"] is None:
        if np.ndim(settings.noise):
            raise ValueError("each observation has its own noise, so pass noise= for the new ones")
        inputs = inputs | {"noise": 0.0 if settings.fit_noise else settings.noise}
    data = append_observations(posterior.data, inputs, notes, settings.likelihood)
    check_readings(settings, data)
    if settings.barriers is not None:
        data = without_inside(settings.barriers, data, notes)
    notes.tell(f"added {len(data) - len(posterior.data)} reading(s) under the same kernel")
    check_surprise(posterior, data.take(np.arange(len(posterior.data), len(data))), notes)
    data, repeats = group_repeats(settings, data, notes)
    if not settings.fit_noise and np.ptp(data.noise):
        settings = dataclasses.replace(settings, noise=data.noise)
    selected = _carried_over(settings, posterior.selected, data, repeats)
    device = posterior.solver.problem.covariance.device
    transformed = transform_data(
        settings, data, repeats, selected.transform, device, notes, selected.learnt
    )
    if selected.mesh is not None:  # the new readings may lie where the old one is coarse
        geometry = geometry_for(settings, transformed)
        kernel = MeshKernel.of(selected.kernel, geometry.extent)
        mesh = geometry.mesh_for(kernel, transformed.sites, notes, selected.mesh.stretch)
        return solve(settings, transformed, selected._replace(mesh=mesh), notes)
    return solve(settings, transformed, selected, notes, posterior.solver)


def gathered(
    settings: Settings, sample: Observations, selected: SelectedModel, purpose: str, notes: Notes
) -> tuple[TransformedData, SelectedModel]:
    """Bring all readings to this process, under the model that was selected on their ``sample``."""
    assert sample.whole is not None
    data, rule = sample.whole.gathered(purpose), sample.whole.repeats
    data = data if rule in ("keep", "none") else merge_repeats(data, rule, notes)
    repeats = Repeats.among(data) if rule == "keep" else Repeats.none(len(data))
    if (selection := selected.selection) is not None:
        selection = selection._replace(folds=np.full(len(repeats.counts), -1, dtype=np.int8))
    device = current_resources(settings.device).device
    transformed = transform_data(
        settings, data, repeats, selected.transform, device, notes, selected.learnt
    )
    return transformed, selected._replace(selection=selection, means=None)


def _carried_over(
    settings: Settings, selected: SelectedModel, data: Observations, repeats: Repeats
) -> SelectedModel:
    """The same model for ``data``, which begins with the observations that it was selected for."""
    transform, selection = selected.transform, selected.selection
    if not transform.chosen or (transform.name is None and np.nanmin(data.values) < 0):
        transform = given_transform(settings, data)
    elif data.sides is not None and transform.censored:
        raise ValueError("the fit chose a transform for tied values; fit all the observations anew")
    if np.isinf(transform.forward(data.values)).any():
        raise ValueError(
            f"a new value lies outside the range of the {transform.name} transform that the "
            "fit chose; correct it, or fit all the observations anew"
        )
    if selection is not None:
        folds = np.full(len(repeats.counts), -1, dtype=np.int8)  # new sites were in no fold
        folds[: len(selection.folds)] = selection.folds[: len(folds)]
        selection = selection._replace(folds=folds)
    return selected._replace(transform=transform, selection=selection)


def group_repeats(
    settings: Settings, data: Observations, notes: Notes
) -> tuple[Observations, Repeats]:
    """Average noise-free readings at one site, or keep them so that their scatter tells the noise.

    Returns the observations that are left, and the site of each. For a sample, the same is then
    done in each partition of all the readings.
    """
    if data.exposure is not None:  # every count has an error of its own
        return data, Repeats.none(len(data))
    if (whole := data.whole) is not None:
        apart = dataclasses.replace(data, whole=None)
        sample, repeats = group_repeats(settings, apart, Notes(silent=True))
        averaged = "error" if settings.duplicates == "error" else "mean"
        kept = repeats or (settings.fit_noise and settings.automatic)
        rule = "keep" if kept else "none" if settings.fit_noise else averaged
        whole = dataclasses.replace(whole, repeats=rule, duplicated=bool(sample.merged))
        return dataclasses.replace(sample, whole=whole, merged=0), repeats
    if (
        settings.automatic
        and not data.noise.any()
        and (settings.fit_noise or settings.duplicates == "auto")
    ):
        repeats = Repeats.among(data)
        distinct, told = not repeats, repeats.pooled_variance(data.values)[1]
        # Rows at one place whose covariates differ are no repeats, and need a noise or merging.
        if data.covariates.size and not (settings.fit_noise or repeats.common):
            places = len(np.unique(first_noise_free(data)))
            distinct, told = False, told * (places == len(repeats.counts))
        if distinct or (told and len(repeats.counts) > 4):
            return data, repeats
    if not settings.fit_noise:
        data = _averaged(settings, data, notes)
    return data, Repeats.none(len(data))


def _averaged(settings: Settings, data: Observations, notes: Notes) -> Observations:
    """`merge_repeats`, which for directions must not pass through the far side."""
    if settings.period is None:
        return merge_repeats(data, settings.duplicates, notes)
    near = nearest_turn(data.values, data.values[first_noise_free(data)], settings.period)
    merged = merge_repeats(dataclasses.replace(data, values=near), settings.duplicates, notes)
    if len(merged) == len(data):
        return data
    wrapped = Direction(settings.period, data.values).wrapped(merged.values)
    return dataclasses.replace(merged, values=wrapped)


def transform_data(
    settings: Settings,
    data: Observations,
    repeats: Repeats,
    transform: Transform,
    device: str,
    notes: Notes,
    learnt: LearntTerm | None = None,
) -> TransformedData:
    """Call `build_problem` with the settings' trend. Any kernel stands in until one is selected."""
    kernel = settings.kernel or Exponential()
    return build_problem(data, repeats, transform, settings.trend, kernel, device, notes, learnt)


def selection_request(
    settings: Settings, transformed: TransformedData, resources: Resources
) -> Request:
    """The keywords that model selection reads."""
    neighbors, lanczos = _likelihood_route(settings, transformed, resources)
    return Request(
        settings.kernel and with_xy_first(settings.kernel, transformed.data.labels.frame),
        settings.optimize,
        settings.fit_noise,
        settings.bounds,
        settings.fixed or (),
        settings.restarts,
        settings.tile_size,
        neighbors,
        settings.transform is not None or transformed.transform.name is not None,
        lanczos,
    )


def _likelihood_route(
    settings: Settings, transformed: TransformedData, resources: Resources
) -> tuple[int | None, float]:
    """`Request.neighbors` and `Request.lanczos`: which likelihood a refit maximises."""
    if settings.on_mesh:
        return None, 0.0
    n = transformed.sites
    method, options = settings.method_for(n, Notes(silent=True)), settings.solver_options()
    if settings.searches and settings.neighbors is None:
        method = settings.method  # a search says nothing of the likelihood
    tile_size = resources.tile_size(n, settings.tile_size)
    fits = resources.holds(factor_bytes(n, tile_size, settings.precision))
    factoring = resources.seconds(n**3 / 3) if fits else math.inf
    if method == "exact":
        dense = fits or options.want_tiles
    else:
        dense = method == "auto" and (factoring <= LONG_PATIENCE or n <= NEIGHBORS)
    # Vecchia's is quicker, so it stays where neither its kernel nor a likelihood was asked for.
    asked = settings.kernel is not None and (dense or settings.optimize is not None)
    neighbors = None if dense else options.neighbors
    if not (asked or method == "exact") or transformed.data.whole is not None:
        return neighbors, 0.0
    patience = lanczos_patience(solver_classes_for(method), options, _FACTORS * factoring, dense)
    return neighbors, min(patience, _LONGEST_FIT)
