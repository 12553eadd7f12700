"""Several fields share a kernel's shape, and each has a variance of its own."""

import numpy as np
from scipy.special import chdtri

from gpdask.kernels.forms import Form
from gpdask.selection.terms import Signal, Terms, earlier_neighbours
from gpdask.selection.training import FIT_NEIGHBOURS, Study, Trial
from gpdask.variogram.empirical import detrended

#: With fewer stations a field cannot tell its variance, and takes the others'.
_LEAST = 4


def varying(values: np.ndarray) -> np.ndarray:
    """Which of the (n, fields) ``values`` are not constant."""
    return np.asarray(np.fmax.reduce(values) > np.fmin.reduce(values))


def fields_to_study(values: np.ndarray) -> np.ndarray:
    """A few well-measured fields, evenly spaced among all."""
    counts = np.isfinite(values).sum(axis=0)
    counts = counts * varying(values) if varying(values).any() else counts
    usable = np.flatnonzero(counts >= counts.max() / 2)
    most = int(np.clip(4000 // len(values), 4, 40))
    return usable[np.unique(np.linspace(0, len(usable) - 1, most).astype(int))]


def _misfits(study: Study, trial: Trial, form: Form, residuals: np.ndarray) -> np.ndarray:
    """Each field's mean squared standardised error in Vecchia's terms, and their number."""
    problem, layout = study.problem, study.layout
    found, most = np.zeros((2, residuals.shape[1])), max(6000 // len(problem.patterns), 100)
    for fields, _ in problem.patterns:
        sites = study.order[~np.isnan(problem.values[study.order, fields[0]])]
        if len(sites) < _LEAST:
            continue
        rows = np.unique(np.linspace(1, len(sites) - 1, most).astype(int))
        near = earlier_neighbours(layout.even[sites], rows, FIT_NEIGHBOURS)
        terms, zeros = Terms(layout.axes, layout.places[sites], rows, near), np.zeros(len(sites))
        signal = Signal(zeros, zeros + 1e-9, 1 / study.repeats.counts[sites], trial.signal.doubt)
        if (kriged := terms.krige(form, signal)) is not None:
            own = np.nan_to_num(residuals[np.ix_(sites, fields)])
            errors = sum(w[:, None] * own[at] for w, at in zip(kriged.weights.T, terms.rows.T))
            found[0, fields] = np.mean(np.square(errors) / kriged.variances[:, None], axis=0)
            found[1, fields] = len(rows)
    return found


def field_variances(study: Study, trial: Trial, form: Form) -> np.ndarray:
    """For each field, the factor on ``form`` that suits it. A constant field has none.

    Fields that Bartlett's test cannot tell apart share one factor.
    """
    typical = np.full(1, np.mean(trial.scale**2))
    if study.values.shape[1] == 1:
        return typical
    scores = study.repeats.means(trial.transform.forward(study.values))
    residuals = detrended(scores - (study.known_mean or 0.0), study.problem.design)
    counts = np.isfinite(scores).sum(axis=0) * 1.0
    if trial.intervals is None:
        factors, counts = _misfits(study, trial, form, residuals)
    else:  # scores that tie have no errors to measure
        factors = np.nansum(residuals**2, axis=0) / np.maximum(counts, 1)
    told = (counts > 0) & (np.isfinite(scores).sum(axis=0) >= _LEAST)
    varies = told & varying(scores) & (factors > 0)
    if not varies.any():
        return typical
    pooled = np.average(factors[varies], weights=counts[varies])
    if counts[varies] @ np.log(pooled / factors[varies]) < chdtri(max(varies.sum() - 1, 1), 0.001):
        factors[varies] = pooled
    return np.where(told, factors * varies, pooled)
