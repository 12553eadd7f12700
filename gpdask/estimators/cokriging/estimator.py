"""The `CoKriging` estimator: the model, as a regressor of scikit-learn."""

from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from gpdask.estimators.cokriging.model import CoKrigingModel
from gpdask.estimators.scikit_learn import Regressor
from gpdask.inputs.additions import in_order
from gpdask.inputs.observations import read_values
from gpdask.inputs.variables import as_table


class CoKriging(CoKrigingModel, Regressor):
    """Kriging of several variables, each with the help of the others.

    Variables ``a`` and ``b`` have the covariance of a linear model of coregionalisation::

        C(a at x, b at x′) = Σ Bₛ[a, b] kₛ(x, x′)

    with a positive semi-definite matrix ``Bₛ`` for each kernel. The equations are then those of
    `Kriging`, with a trend for each variable. It pays where one variable was measured at fewer
    places than another that goes with it. It cannot describe one that is shifted against another.

    Parameters
    ----------
    structures : list, optional
        Pairs of a kernel and its matrix, in the order of the columns of ``y`` or as a DataFrame
        with their names. Kernels alone have their matrices fitted. By default structures and
        transforms are chosen by validation, and a variable that does not help is kriged alone.
    trend, noise, transform : optional
        As for `Kriging`: one for all variables, a list with one each, or a dict by name. ``noise``
        may also be a table like ``y``. Errors of different variables are taken as independent.
    neighbors : int, optional
        How many of each variable the local method uses; 20 by default. Giving it selects that.
    max_distance, min_neighbors : optional
        As for `Kriging`. The fewest are counted among the variable that is predicted.
    geographic, crs, method, tolerance, device, tile_size, duplicates, precision : optional
        As for `Kriging`.

    Attributes
    ----------
    variables_ : list
        The names of the columns of ``y``.
    structures_ : list of (Kernel, DataFrame)
        The model in use, for the transformed values if there is a transform.
    noise_ : dict
        Each variable's noise variance.
    coefficients_, method_, jitter_, notes_
        As for `Kriging`.

    Examples
    --------
    >>> from gpdask import kernels
    >>> model = CoKriging([(kernels.Exponential(1, 10), [[1, 0.8], [0.8, 1]])])
    >>> model.fit([[0, 0], [10, 0]], [[1, 5], [np.nan, 7]]).predict([[10, 0]]).round(6)
    array([[2.6, 7. ]])
    """

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """The mean over the variables of ``R²``, each where it was measured.

        Parameters
        ----------
        X, y, covariates
            As in `fit`.
        sample_weight : (n,) array_like, optional
        """
        X, y, sample_weight, covariates = self._scored(X, y, sample_weight, covariates)
        y = as_table(y)[0]
        predicted = self.predict(X, covariates=covariates)
        values = in_order(*read_values(y, X, len(predicted)), self._state.data, y)
        weights = np.ones(len(values)) if sample_weight is None else np.asarray(sample_weight)
        each = zip(values.T, predicted.T, ~np.isnan(values.T))
        found = [r2_score(a[at], b[at], sample_weight=weights[at]) for a, b, at in each if at.any()]
        return float(np.mean(found))
