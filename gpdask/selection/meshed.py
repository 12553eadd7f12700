"""Selecting a model on a mesh: one or two scales, their anisotropy, and the mesh itself.

The ordinary automatic fit supplies the transform and a start. Everything else is fitted by the
likelihood on a coarser mesh, since near a barrier no kernel describes the covariance.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from gpdask.meshes.geometry import MeshGeometry
from gpdask.meshes.terms import MeshKernel, Term, smoothness
from gpdask.notices import DeferredNotes, Notes, deferring_to
from gpdask.posterior.selected import SelectedModel, SelectionResults, as_measured
from gpdask.runtime.resources import current_resources
from gpdask.selection.calibration import Calibrator, optimism, overall_factor
from gpdask.selection.folds import grouped_folds
from gpdask.selection.kriging import Request, select_model
from gpdask.selection.layout import Layout
from gpdask.selection.mesh_search import MeshFit, MeshSearch
from gpdask.spatial.ordering import thinning_levels
from gpdask.transforms.monotone import normal_crps
from gpdask.transforms.scaling import VarianceScaling
from gpdask.transforms.transformed import TransformedData

#: The notes of the ordinary fit that are about its kernel.
_SUPERSEDED = "held-out", "holding out", "fitted a noise"
#: The most errors that the variance is calibrated to.
_CALIBRATED = 5000


class _MeshRace:
    """Adds each feature that the information criterion favours, unless the folds are against it."""

    def __init__(self, search: MeshSearch, layout: Layout) -> None:
        self.search, self.layout, self.folds = search, layout, grouped_folds(layout) % 5
        self.results: list[tuple[Any, ...]] = []
        #: The factor on the likeliest nugget that predicts the folds best.
        self._nugget = 1.0

    def _held_out(self, fit: MeshFit, nugget: float) -> list[np.ndarray]:
        found = self.search.held_out(self.search.noisier(fit, nugget), self.folds)
        return [table[~np.isnan(table)] for table in found]

    def _scores(self, fit: MeshFit, nugget: float) -> tuple[float, float]:
        errors, variances = self._held_out(fit, nugget)
        std = np.sqrt(variances * overall_factor(errors**2 / variances))
        return math.sqrt(np.mean(errors**2)), float(normal_crps(errors, std).mean())

    def _features(self) -> dict[str, list[str]]:
        geometry, features = self.search.geometry, {}
        if geometry.plane == [0, 1]:
            turns = not geometry.spherical and geometry.azimuth is None
            features["anisotropy"] = ["aspect", *["skew"] * turns]
        south, north = geometry.box[:, int(geometry.spherical)]
        if geometry.spherical and south < 0 < north and north - south > 50:
            features["a longer length near the equator"] = ["stretch"]
        return features | {"a second scale": ["length 1", "variance 1"]}

    def _with_second(self, fit: MeshFit) -> MeshFit:
        """It starts on whichever side of the first has the more room."""
        (term,), search = fit.kernel.terms, self.search
        longer = term.lengths[0] ** 2 < search.geometry.extent[0] * search.mesh.spacing()[0]
        share, ratio = (1, 5) if longer else (0.03, 0.15)
        second = Term(share * term.variance, tuple(ratio * n for n in term.lengths), term.azimuth)
        return fit._replace(kernel=fit.kernel._replace(terms=(term, second)))

    def _raise_nugget(self, fit: MeshFit, least: float) -> float:
        """Readings of one float or line share errors, which the likelihood takes for the field."""
        while self.layout.grouped and self._nugget < 30:
            if (scores := self._scores(fit, 2.5 * self._nugget))[0] > 0.995 * least:
                break
            self._nugget, least = 2.5 * self._nugget, scores[0]
            self.results.append((f"{self._nugget:.3g} times the nugget", *scores, "kept"))
        return least

    def run(self, start: MeshFit) -> MeshFit:
        """The winner."""
        geometry = self.search.geometry
        free = ["length 0", "nugget", *["other axis"] * (len(geometry.plane) < len(geometry.units))]
        best = self.search.run(start, free)
        self.results.append(("one scale", *self._scores(best, 1.0), "the start"))
        least = self._raise_nugget(best, self.results[0][1])
        for name, more in self._features().items():
            trial = self._with_second(best) if "length 1" in more else best
            rival = self.search.run(trial, [*free, *more])
            if rival.value < best.value + len(more) * math.log(len(self.folds)) / 2:
                self.results.append((name, math.nan, math.nan, "dropped: not likelier"))
                continue
            # A feature may take over some of what the raised nugget stood for, or need more.
            factors = self._nugget * np.array([1, 0.4, 2.5][: 1 + 2 * (self._nugget > 1)])
            scores, factor = min((self._scores(rival, f), f) for f in factors.tolist())
            # A second scale serves gaps wider than those of the folds, so it may lose a little.
            kept = scores[0] <= (1.01 if "length 1" in more else 1.002) * least
            self.results.append((name, *scores, "kept" if kept else "beaten"))
            if kept:
                best, least, self._nugget = rival, min(scores[0], least), factor
        return self._with_sill(self.search.noisier(best, self._nugget))

    def _with_sill(self, fit: MeshFit) -> MeshFit:
        """Calibration will shrink all variances as far as the nugget was raised.

        The folds see only variance / length^2ν of the longest term. So it is lengthened to keep
        its variance, which wide gaps need.
        """
        if self._nugget == 1:
            return fit
        errors, variances = self._held_out(fit, 1.0)
        *others, term = sorted(fit.kernel.terms, key=lambda term: term.lengths[0])
        power, room = (
            2 * smoothness(len(term.lengths)),
            self.search.longest / term.lengths,
        )
        ratio = max(min(overall_factor(errors**2 / variances) ** (-1 / power), room.min()), 1)
        term = Term(
            term.variance * ratio**power, tuple(ratio * n for n in term.lengths), term.azimuth
        )
        scores = self._scores(
            rival := fit._replace(kernel=fit.kernel._replace(terms=(*others, term))), 1.0
        )
        kept = scores[0] <= 1.005 * math.sqrt(np.mean(errors**2))
        self.results.append(("a longer length", *scores, "kept" if kept else "beaten"))
        return rival if kept else fit


def _ordinary(transformed: TransformedData, request: Request, notes: Notes) -> SelectedModel:
    """The automatic fit that knows no barriers."""
    keep = request.keep_transform or request.optimize is not None
    request = request._replace(optimize=None, keep_transform=keep, curves=False)
    sample = transformed._replace(data=dataclasses.replace(transformed.data, whole=None))
    with deferring_to(found := DeferredNotes()):
        start = select_model(sample, request, current_resources("cpu"), found)
    found[:] = [note for note in found if not any(words in note for words in _SUPERSEDED)]
    found.replay(notes)
    return start


def _refit(
    transformed: TransformedData, geometry: MeshGeometry, kernel: MeshKernel, request: Request
) -> tuple[MeshKernel, float]:
    """The user's ``kernel`` and the noise, with whichever of them the ``request`` leaves open."""
    free, kept = [], kernel.nugget * request.fit_noise
    if refit := request.optimize is not None:
        free = ["length 0", *["length 1", "variance 1"] * (len(kernel.terms) - 1)]
        free += ["aspect"] * bool(np.ptp(np.take(kernel.terms[0].lengths, geometry.plane)))
        free += ["other axis"] * (
            len(set(kernel.terms[0].lengths)) > 1 and len(geometry.units) == 3
        )
    if request.fit_noise:
        kernel = kernel._replace(nugget=0.1 * sum(term.variance for term in kernel.terms))
    search = MeshSearch(transformed, geometry, kernel, request.optimize != "likelihood", kept)
    kernel = search.run(MeshFit(kernel), free + ["nugget"] * bool(kernel.nugget), refit).kernel
    return (kernel._replace(nugget=kept), kernel.nugget) if request.fit_noise else (kernel, 0.0)


def _first_guess(
    transformed: TransformedData, geometry: MeshGeometry, start: SelectedModel
) -> MeshKernel:
    """One isotropic scale like the largest term of the ordinary fit."""
    like, spread = (
        MeshKernel.nearest(start.kernel, geometry.extent),
        transformed.problem.values_std**2,
    )
    if not transformed.data.measured:  # pseudo-readings scatter far more than the field
        spread = transformed.problem.sill + start.noise
    lengths = np.minimum(like.terms[0].lengths, geometry.extent)
    lengths[geometry.plane] = np.exp(np.log(lengths[geometry.plane]).mean())
    nugget = float(np.clip(like.nugget + start.noise, 0.003 * spread, 0.5 * spread))
    return MeshKernel((Term(spread, tuple(lengths.tolist())),), nugget)


def _automatic(
    transformed: TransformedData, geometry: MeshGeometry, start: SelectedModel, request: Request
) -> tuple[MeshFit, SelectedModel]:
    """The hyperparameters, and the ``start`` with their variance scaling and their validation."""
    assert start.selection is not None
    problem, kernel = transformed.problem, _first_guess(transformed, geometry, start)
    search = MeshSearch(transformed, geometry, kernel, request.optimize != "likelihood")
    data, rows = (
        dataclasses.replace(transformed.data, roles=None),
        transformed.repeats.first[search.rows],
    )
    layout = Layout.of_sites(data, rows, problem.covariance.sphere)
    fit = (race := _MeshRace(search, layout)).run(MeshFit(kernel))
    (errors, variances), by_field = search.held_out(fit, race.folds), start.scaling.fields
    sites, local = thinning_levels(layout.even)[0], None
    sites = sites[~np.isnan(errors[sites, 0])][:_CALIBRATED]
    if len(sites) > 10 and not problem.noise.any():
        stated = variances[sites, 0] * by_field[search.fields[0] % len(by_field)]
        factors, local = Calibrator(layout, sites, race.folds)(stated, errors[sites, 0])
        scale = float(factors.mean()) * optimism(2 + 2 * len(fit.kernel.terms), len(sites))
        local = local and dataclasses.replace(local, gain=local.gain / factors.mean())
        fit = fit._replace(kernel=fit.kernel.scaled(scale))
    folds = np.full(len(problem.points), -1, dtype=np.int8)
    folds[search.rows], rmse = race.folds, math.sqrt(np.nanmean(errors**2))
    held_out = f"{layout.held_out} in {race.folds.max() + 1} folds"
    if search.windowed:  # its errors say nothing of other places
        held_out, local, folds = (
            f"{held_out} of a window",
            start.scaling.by_place,
            start.selection.folds,
        )
    rival = start.selection.inverse_distance
    selection = SelectionResults(held_out, layout.grouped, folds, race.results, rmse, rival)
    return fit, start._replace(scaling=VarianceScaling(by_field, local), selection=selection)


def select_on_mesh(
    transformed: TransformedData, request: Request, geometry: MeshGeometry, notes: Notes
) -> SelectedModel:
    """`select_model` for a field on a mesh, which is chosen too."""
    stretch, noise, fitted = 0.0, 0.0, request.optimize is not None or request.fit_noise
    if request.kernel is not None:
        model = SelectedModel(transformed.transform, request.kernel)
        kernel = MeshKernel.of(request.kernel, geometry.extent)
        if geometry.azimuth is not None and all(len(set(t.lengths[:2])) == 1 for t in kernel.terms):
            raise ValueError(
                "an azimuth turns the kernel's first length, but its two are the same; give "
                "length=(along, across)"
            )
        if fitted:
            kernel, noise = _refit(as_measured(transformed, model), geometry, kernel, request)
    elif fitted := (model := _ordinary(transformed, request, notes)).selection is not None:
        scores = as_measured(transformed.under(model.transform), model)
        (kernel, stretch, _), model = _automatic(scores, geometry, model, request)
        noise = kernel.nugget if request.fit_noise else min(model.noise, kernel.nugget)
        kernel = kernel._replace(nugget=kernel.nugget - noise)
    else:  # the values are constant
        kernel = MeshKernel.nearest(model.kernel, geometry.extent)
    if fitted:
        more = f" and a noise variance of {noise:.4g}" * bool(noise)
        by = "likelihood" if request.optimize == "likelihood" else "REML"
        notes.tell(f"fitted {kernel.kernel()}{more} on a mesh, by {by}")
    if selection := model.selection:
        of = " of the scores" * (model.transform.name is not None)
        notes.tell(f"holding out {selection.held_out}, the RMSE{of} is {selection.rmse:.4g}")
    mesh = geometry.mesh_for(kernel, transformed.sites, notes, stretch)
    given = not fitted and request.kernel is not None
    return model._replace(kernel=model.kernel if given else kernel.kernel(), noise=noise, mesh=mesh)
