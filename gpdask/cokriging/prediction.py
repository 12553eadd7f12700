"""All variables at a chunk of targets, and the covariances between their errors."""

import operator
from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from gpdask.cokriging.joint import Joint, View, ViewPredictor
from gpdask.kriging.averaged import Averaged
from gpdask.kriging.posterior import Posterior, Statistic
from gpdask.kriging.prediction import Prediction, Request
from gpdask.kriging.solvers.base import Predictor, Query
from gpdask.runtime.graph import Call, Ref


def _series(
    averaged: Averaged, mean: np.ndarray, variance: np.ndarray, hidden: np.ndarray | None = None
) -> np.ndarray:
    if averaged.transform.name is None:
        return np.asarray(np.sqrt(variance))
    if hidden is None:
        mean, variance, hidden = mean[None], variance[None], np.zeros(1)
    return averaged.series(mean, variance, hidden)[..., 0]


def _in_series(posterior: Posterior) -> Statistic:
    """The error as (m, orders) terms of Mehler's series. With no transform there is one."""
    return Statistic(partial(_series, Averaged(posterior.transform)))


def _correlation(
    scales: np.ndarray, first: np.ndarray, second: np.ndarray, summed: np.ndarray
) -> np.ndarray:
    first, second = first / scales[0] ** 2, second / scales[1] ** 2
    twice = 2 * np.sqrt(np.maximum(first * second, 1e-300))
    return np.asarray(np.clip((summed - first - second) / twice, -1, 1))


def _covariance(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    orders = min(first.shape[1], second.shape[1])
    terms = first[:, :orders] * second[:, :orders] * correlation ** np.arange(1, orders + 1)
    return np.asarray(terms.sum(axis=1, keepdims=True))


class CoPrediction(Prediction):
    """With ``covariance``, the statistics are followed by a result for each pair of variables."""

    def __init__(
        self, requests: Sequence[Request], block: np.ndarray | None, covariance: bool
    ) -> None:
        super().__init__(requests, block)
        self._pairs = list(combinations(range(len(requests)), 2)) * covariance
        self.outputs += len(self._pairs)
        if covariance:
            self.statistics = tuple([*own, _in_series(posterior)] for posterior, own in requests)

    def _plan(self, query: Query) -> list[Predictor]:
        """The coupled variables share one plan, and so whatever work it does once."""
        solvers = [own.solver for own in self.posteriors]
        for view in [own for own in solvers if isinstance(own, View)][:1]:
            self._inner = view.joint.router.predictor(Joint.query(query))
        return [
            ViewPredictor(own, self._inner) if isinstance(own, View) else own.predictor(query)
            for own in solvers
        ]

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        moments = [self.moments(at, table, box) for at in range(len(self.posteriors))]
        results = [self.read(at, own, box) for at, own in enumerate(moments)]
        series = [
            self.graph.add("series", operator.pos, own.pop()) for own in results if self._pairs
        ]
        found = [result for own in results for result in own]
        for a, b in self._pairs:
            first, second = self.posteriors[a].solver, self.posteriors[b].solver
            correlation: Ref = 0.0
            if isinstance(first, View) and isinstance(second, View):
                sites = {first.label: moments[a].sites, second.label: moments[b].sites}
                summed = first.joint.add(self._inner, self.graph, sites, box)[1]
                variances = moments[a].variance, moments[b].variance, summed
                correlation = Call(_correlation, first.joint.scales[list(sites)], *variances)
            found.append(Call(_covariance, series[a], series[b], correlation))
        return found
