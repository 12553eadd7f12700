"""Vecchia's likelihood of whole fields, from batches of conditionals on the workers.

Each observation is conditioned on its nearest predecessors in a coarse-to-fine order, and the trend
is estimated by generalised least squares on the innovations.
"""

import math
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, to_host
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.whitening import whitener
from gpdask.runtime.graph import Graph, Ref
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import compact_groups
from gpdask.vecchia.conditionals import Conditionals, Innovations
from gpdask.vecchia.neighbourhoods import batch_size, renumber
from gpdask.vecchia.predecessors import find_predecessors

#: Terms of the likelihood that estimate a trend.
_TREND_TERMS = 20_000
#: A reading with this share in the trend is always among the terms.
_LEVERAGE = 0.01


def _choose_terms(places: np.ndarray, budget: int) -> np.ndarray:
    """The coarsest points, which tell of long lengths, and clumps of the rest, for short ones.

    The terms of a clump share most of their pairs, so they cost a fraction of scattered ones.
    """
    if len(places) <= budget:
        return np.arange(len(places))
    coarse = budget // 4
    clumps = compact_groups(places[coarse:], max((len(places) - coarse) // 96, 1))
    count = max(round(len(clumps) * (budget - coarse) / (len(places) - coarse)), 1)
    chosen = np.random.default_rng(0).choice(len(clumps), count, replace=False)
    return np.r_[:coarse, coarse + np.sort(np.concatenate([clumps[i] for i in chosen]))]


class LikelihoodBatch(NamedTuple):
    """Some terms of the likelihood, with the data that they read."""

    conditionals: Conditionals
    #: ``[values, design]`` for each row of the batch's table.
    columns: Array


def _batch(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
) -> LikelihoodBatch:
    conditionals = Conditionals.of(covariance, points, noise, rows)
    return LikelihoodBatch(conditionals, covariance.backend.asarray(columns))


def _innovations(
    covariance: Covariance, noise: float, sill: float, batch: LikelihoodBatch
) -> Innovations:
    entries = batch.conditionals.neighbourhoods.entries(covariance, noise, sill)
    return batch.conditionals.innovations(covariance.backend, entries, sill, batch.columns)


def _moments(innovations: Innovations) -> tuple[float, np.ndarray]:
    log_determinant, gram = innovations.moments()
    return float(log_determinant), to_host(gram)


def _gradient(
    covariance: Covariance,
    sill: float,
    batch: LikelihoodBatch,
    innovations: Innovations,
    mixing: np.ndarray,
    fields: int,
) -> np.ndarray:
    """A batch's share of the gradient for the data ``columns @ mixing``, with the noise last."""
    backend, near = covariance.backend, batch.conditionals.neighbourhoods
    mix = backend.asarray(mixing)
    mixed = innovations._replace(errors=innovations.errors @ mix)
    by_pair = batch.conditionals.gradient(backend, mixed, sill, batch.columns @ mix, fields)
    gradient = covariance.listed_gradient(near.pairs, by_pair)
    return np.append(gradient, float(by_pair[near.diagonal].sum()))


class VecchiaEstimate(NamedTuple):
    """The likelihood at one covariance, with the trend that maximises it."""

    value: float
    coefficients: np.ndarray
    #: ``L⁻¹`` for ``FᵀK⁻¹F = L Lᵀ``.
    whitener: np.ndarray
    gradient: np.ndarray | None


class Vecchia:
    """The likelihood of complete fields, from at most about ``budget`` of its terms."""

    def __init__(self, problem: Problem, k: int, budget: int | None = None) -> None:
        places = problem.covariance.search_space(problem.points)(problem.points)
        # The order ignores the kernel, so that rival kernels are scored on the same terms.
        plain = problem.covariance.on_host().embed(problem.points)
        order = thinning_levels(plain)[0]
        self.problem, k = problem.take(order), max(min(k, len(order) - 1), 1)
        ranks = _choose_terms(plain[order], budget or len(order))
        if len(ranks) < len(order) and problem.design.shape[1] > 1:
            # The few readings of a rare class are all that tells of its coefficient.
            leverage = np.square(np.linalg.qr(self.problem.design)[0]).sum(axis=1)
            ranks = np.union1d(ranks, np.flatnonzero(leverage > _LEVERAGE))
        self.size = len(ranks)
        self._design_logdet = np.linalg.slogdet(problem.design.T @ problem.design)[1]
        self._rows = np.column_stack(
            [ranks.astype(np.int32), find_predecessors(places[order], ranks, k)]
        )
        count = math.ceil(self.size / batch_size(problem.covariance.device, k))
        self._groups = compact_groups(places[order[ranks]], count + count % 2 * (self.size > 200))
        self._held: list[Ref] = []

    def _batches(self, graph: Graph) -> list[Ref]:
        problem, batches = self.problem, []
        columns = np.hstack([problem.values, problem.design])
        for group in self._groups:
            used, rows = renumber(self._rows[group], len(columns))
            table = problem.points[used], problem.noise[used], columns[used]
            batches.append(graph.add("batch", _batch, problem.covariance, *table, rows))
        return batches

    def hold(self) -> "Vecchia":
        """Keep the batches on the workers, for an optimiser."""
        graph = Graph()
        self._held = graph.persist(self._batches(graph))
        return self

    def evaluate(
        self,
        covariance: Covariance,
        noise: float = 0.0,
        restricted: bool = False,
        gradient: bool = False,
    ) -> VecchiaEstimate:
        """The likelihood with ``noise`` added to the problem's own."""
        problem, graph = self.problem, Graph()
        fields, p = problem.values.shape[1], problem.design.shape[1]
        sill = covariance.sill(problem.points)
        batches = self._held or self._batches(graph)
        terms = [graph.add("terms", _innovations, covariance, noise, sill, b) for b in batches]
        if gradient:
            terms, graph = graph.persist(terms), Graph()
        moments = graph.compute([graph.add("moments", _moments, term) for term in terms])
        logdet, gram = (np.sum(values, axis=0) for values in zip(*moments))
        root = whitener(gram[fields:, fields:])
        coefficients = root.T @ root @ gram[fields:, :fields]
        mixing = np.vstack([np.eye(fields), -coefficients])
        value = -np.trace(mixing.T @ gram @ mixing) - fields * (
            logdet + self.size * math.log(2 * math.pi)
        )
        if restricted:
            value += fields * (
                2 * np.log(root.diagonal()).sum() + self._design_logdet + p * math.log(2 * math.pi)
            )
            # The derivative of log|FᵀK⁻¹F| is that of a misfit with these columns as the data.
            mixing = np.hstack(
                [mixing, np.vstack([np.zeros((fields, p)), math.sqrt(fields) * root.T])]
            )
        derivatives = None
        if gradient:
            graph = Graph()
            shares = [
                graph.add("gradient", _gradient, covariance, sill, batch, term, mixing, fields)
                for batch, term in zip(batches, terms)
            ]
            derivatives = np.sum(graph.compute(shares), axis=0)
        return VecchiaEstimate(float(value) / 2, coefficients, root, derivatives)


def estimate_trend(problem: Problem, k: int = 30) -> VecchiaEstimate:
    """The trend from all observations, with ``k`` neighbours or at least 30."""
    return Vecchia(problem, max(k, 30), _TREND_TERMS).evaluate(problem.covariance)
