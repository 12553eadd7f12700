"""All variables at a chunk of targets, and the covariances between their errors."""

import operator
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from gpdask.posterior.posterior import Posterior, Statistic
from gpdask.posterior.prediction import Moments, Prediction, Request
from gpdask.runtime.graph import Call, Ref
from gpdask.solvers.base import Predictor, Query
from gpdask.solvers.joint import JointSystem, VariableView
from gpdask.transforms.back_transform import BackTransform


def _series(
    back_transform: BackTransform,
    mean: np.ndarray,
    variance: np.ndarray,
    hidden: np.ndarray | None = None,
) -> np.ndarray:
    if back_transform.transform.name is None:
        return np.asarray(np.sqrt(variance))
    if hidden is None:
        mean, variance, hidden = mean[None], variance[None], np.zeros(1)
    return back_transform.series(mean, variance, hidden)[..., 0]


def _in_series(posterior: Posterior) -> Statistic:
    """The error as (m, orders) terms of Mehler's series. With no transform there is one."""
    return Statistic(partial(_series, BackTransform(posterior.transform)))


def _correlation(first: np.ndarray, second: np.ndarray, summed: np.ndarray) -> np.ndarray:
    twice = 2 * np.sqrt(np.maximum(first * second, 1e-300))
    return np.asarray(np.clip((summed - first - second) / twice, -1, 1))


def _covariance(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    orders = min(first.shape[1], second.shape[1])
    terms = first[:, :orders] * second[:, :orders] * correlation ** np.arange(1, orders + 1)
    return np.asarray(terms.sum(axis=1, keepdims=True))


class CoPrediction(Prediction):
    """A `Prediction` for co-kriging. With ``covariance``, each pair of variables adds a result."""

    def __init__(
        self, requests: Sequence[Request], block: np.ndarray | None, covariance: bool
    ) -> None:
        super().__init__(requests, block)
        self._views = {
            at: posterior.solver
            for at, posterior in enumerate(self.posteriors)
            if isinstance(posterior.solver, VariableView)
        }
        self._pairs = list(combinations(range(len(requests)), 2)) * covariance
        self.outputs += len(self._pairs)
        if covariance:
            self.statistics = tuple(
                [*asked, _in_series(posterior)] for posterior, asked in requests
            )

    def _plan(self, query: Query) -> list[Predictor]:
        """The coupled variables share one plan, and so whatever work it does once."""
        if self._views:
            self._joint = next(iter(self._views.values())).joint
            self._inner = self._joint.dispatcher.predictor(JointSystem.query(query))
        return [
            self._inner if at in self._views else posterior.solver.predictor(query)
            for at, posterior in enumerate(self.posteriors)
        ]

    def _coupled(
        self, table: Ref, box: np.ndarray | None
    ) -> tuple[dict[int, Moments], dict[Any, Call]]:
        """The moments of the coupled variables, and the correlations of their errors."""
        views, pairs = self._views, [pair for pair in self._pairs if {*pair} <= {*self._views}]
        sites, groups = (
            {at: self.sites(at, table) for at in views},
            [*combinations(views, 1), *pairs],
        )
        sums = [{views[at].label: sites[at] for at in group} for group in groups]
        moments = (
            dict(zip(groups, self._joint.add(self._inner, self.graph, sums, box))) if views else {}
        )
        return (
            {at: Moments(sites[at], *view.scaled(*moments[(at,)])) for at, view in views.items()},
            {
                (a, b): Call(_correlation, *(moments[g][1] for g in ((a,), (b,), (a, b))))
                for a, b in pairs
            },
        )

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        moments, correlations = self._coupled(table, box)
        results = [
            self.read(at, moments.get(at) or self.moments(at, table, box), table, box)
            for at in range(len(self.posteriors))
        ]
        series = [
            self.graph.add("series", operator.pos, variable.pop())
            for variable in results
            if self._pairs
        ]
        return [result for variable in results for result in variable] + [
            Call(_covariance, series[a], series[b], correlations.get((a, b), 0.0))
            for a, b in self._pairs
        ]
