"""Trends that are not linear in the covariates: the user's regressor, or a sum of bumps."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from gpdask.inputs.learnt import LearntTerm, RadialBasis
from gpdask.notices import Notes
from gpdask.selection.comparison import ModelComparison, ValidatedModel
from gpdask.selection.folds import grouped_folds
from gpdask.selection.layout import Layout
from gpdask.selection.scores import mean_and_standard_error
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import spread_rows
from gpdask.transforms.propagation import marginal_fit
from gpdask.transforms.transformed import TransformedData

#: The bumps along each covariate alone, and the most that span all of them.
_SINGLE, _JOINT = 8, 80
#: The fewest readings that a curve is sought in, and the share of their errors that it must remove.
_FEWEST, _LEAST_GAIN = 50, 0.02
_PENALTIES = np.geomspace(0.03, 300, 9)


def fitted_copy(regressor: Any, covariates: np.ndarray, targets: np.ndarray) -> Any:
    """Fit a copy of the user's regressor, with a seed wherever it has none."""
    from sklearn.base import clone  # the user has imported it; nobody else should wait for it

    model = clone(regressor, safe=False)
    given = model.get_params() if hasattr(model, "get_params") else {}
    if seeds := {n: 0 for n, seed in given.items() if n.endswith("random_state") and seed is None}:
        model.set_params(**seeds)
    model.fit(covariates, targets)
    return model


def _regression_table(transformed: TransformedData) -> tuple[np.ndarray, np.ndarray]:
    """The covariates and the scores of the sites. Limits and counts give their expected scores."""
    problem, scores = transformed.problem, transformed.problem.values[:, 0]
    if (model := transformed.observation_model) is not None:
        scores = marginal_fit(model, scores, problem.design[:, :1])[0].scores
    return transformed.data.covariates[transformed.repeats.first], scores + transformed.level


def regressor_term(transformed: TransformedData, regressor: Any, notes: Notes) -> LearntTerm | None:
    """Fit the user's regressor to all sites, and once more without each fold."""
    (covariates, scores), problem = _regression_table(transformed), transformed.problem
    layout = Layout.of_sites(transformed.data, transformed.repeats.first, problem.covariance.sphere)
    folds, model = grouped_folds(layout), fitted_copy(regressor, covariates, scores)
    some, held_out = covariates[spread_rows(len(scores), 2000)], np.empty(len(scores))
    level = np.mean(model.predict(some))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first fit has given them
        for hidden in (folds == fold for fold in np.unique(folds)):
            part = fitted_copy(regressor, covariates[~hidden], scores[~hidden])
            # The mean of the other folds runs against this one's, and so would give it away.
            shift = level - np.mean(part.predict(some))
            held_out[hidden] = np.ravel(part.predict(covariates[hidden])) + shift
    if not np.isfinite(held_out).all():
        raise ValueError("the regressor of the trend predicts NaN or infinity; use another")
    if held_out.std() <= 1e-9 * scores.std():
        notes.warn("the regressor learnt nothing from so few readings, so the trend is a constant")
        return None
    share = 1 - np.var(scores - held_out) / np.var(scores)
    notes.tell(f"the regressor explains {share:.0%} of the variance, holding out {layout.held_out}")
    term = LearntTerm.of(model, problem.points, covariates, held_out)
    return dataclasses.replace(term, training=(covariates, scores))


def _basis(covariates: np.ndarray) -> RadialBasis | None:
    """Bumps along each covariate that has more than two values, and more that span them all."""
    width, levels = covariates.shape[1], np.linspace(0, 1, 33)
    quantiles = np.quantile(covariates, levels, axis=0)
    graded = np.array([len(np.unique(column)) > 2 for column in quantiles.T])
    if not graded.any():
        return None
    basis, eye = RadialBasis(quantiles, *np.empty((3, 0))), np.eye(width)[graded]
    centres = np.tile(np.linspace(0, 1, _SINGLE), len(eye))[:, None] * np.ones(width)
    sharpness = eye.repeat(_SINGLE, axis=0) * _SINGLE
    if width > 1:
        ranks = basis.ranks(covariates[spread_rows(len(covariates), 5000)])
        joint = ranks[thinning_levels(ranks)[0][:_JOINT]]
        centres = np.vstack([centres, joint])
        sharpness = np.vstack([sharpness, np.full(joint.shape, 7 / width**0.75)])
    return dataclasses.replace(basis, centres=centres, sharpness=sharpness)


def curved_term(comparison: ModelComparison, best: ValidatedModel) -> LearntTerm | None:
    """A sum of bumps, if out of fold it explains errors that the linear trend and the kernel leave.

    It is fitted by ridge regression on the kernel's innovations, so that it does not take the
    field for an effect of covariates that are smooth in space too.
    """
    training, batch, (data, fit, _) = comparison.training, comparison.batch, best
    (block, *others), source = training.blocks, training.blocks[0].transformed
    covariates = source.data.covariates[source.repeats.first][block.sites]
    if others or len(batch) < _FEWEST or not covariates.size or not (basis := _basis(covariates)):
        return None
    if (innovations := batch.krige(fit.model.kernel, fit.model.noise, data.signal)) is None:
        return None
    root, count = innovations.variances[:, None] ** -0.5, len(basis.centres)
    columns = np.zeros((len(training), count + block.design.shape[1]))
    columns[batch.rows] = np.c_[basis.features(covariates[batch.rows]), block.design[batch.rows]]
    whitened, errors = batch.errors(innovations, columns) * root, (innovations.errors * root)[:, 0]
    folds = training.folds[training.locations]
    of_terms, penalised = folds[batch.targets], np.arange(columns.shape[1]) < count

    def solved(terms: np.ndarray) -> np.ndarray:
        """The weights of the bumps and the linear terms, for each penalty and last for no bumps."""
        gram, right = whitened[terms].T @ whitened[terms], whitened[terms].T @ errors[terms]
        ridges = (np.diag(penalised * penalty + 1e-6) for penalty in (*_PENALTIES, 1e12))
        return np.array([np.linalg.solve(gram + ridge, right) for ridge in ridges])

    weights = {fold: solved(of_terms != fold) for fold in np.unique(folds)}
    left = np.empty((len(_PENALTIES) + 1, len(errors)))
    for fold, found in weights.items():
        left[:, of_terms == fold] = errors[of_terms == fold] - found @ whitened[of_terms == fold].T
    at, squares = int(np.square(left[:-1]).sum(axis=1).argmin()), np.square(left)
    gains = (squares[-1] - squares[at]) / squares[-1].mean()
    gain, standard_error = mean_and_standard_error(gains, training.groups[batch.targets])
    if not gain > max(_LEAST_GAIN, 1.5 * standard_error):
        return None
    held_out, scale = np.empty(len(training)), data.scale[0]
    model = dataclasses.replace(basis, weights=scale * solved(of_terms >= 0)[at, :count])
    some = basis.features(covariates[spread_rows(len(covariates), 2000)]).mean(axis=0)
    for fold, found in weights.items():
        part = dataclasses.replace(basis, weights=scale * found[at, :count])
        shift = some @ (model.weights - part.weights)
        held_out[folds == fold] = part.predict(covariates[folds == fold]) + shift
    return LearntTerm.of(model, training.points, covariates, held_out)
