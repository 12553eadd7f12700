"""Coupled variables as one field, whose last coordinate is the number of the variable.

Each is scaled to a variance of 1 and has its own columns in the design, so every solver of one
field serves. Further numbers stand for the sum of two variables, whose variance gives the
covariance of their errors.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.kernels.coregional import Structure, coupled
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers.base import JointPredictor, Predictor, Query, Sites, Solver
from gpdask.solvers.dispatch import Dispatcher


def _labelled(points: Any, label: int) -> Any:
    return None if points is None else np.column_stack([points, np.full(len(points), label)])


def _stacked(label: int, width: int, starts: Sequence[int], parts: Sequence[Sites]) -> Sites:
    design = np.zeros((len(parts[0].points), width))
    for start, sites in zip(starts, parts):
        design[:, start : start + sites.design.shape[1]] = sites.design
    return Sites(_labelled(parts[0].points, label), design)


def _labelled_table(
    table_of: Callable[..., np.ndarray], dimensions: int, label: int, *piece: Any
) -> np.ndarray:
    return np.insert(table_of(*piece), dimensions, label, axis=1)


def _joint_rows(
    problem_of: Callable[[np.ndarray], tuple[Problem, np.ndarray]],
    like: Problem,
    scale: float,
    columns: slice,
    table: np.ndarray,
) -> tuple[Problem, np.ndarray]:
    """The rows that some readings of one variable have in the joint problem."""
    part, sites = problem_of(np.delete(table, like.dimensions, axis=1))
    design = np.zeros((len(part.points), like.design.shape[1]))
    design[:, columns], points = part.design, _labelled(part.points, table[0, like.dimensions])
    values, noise = part.values / scale, part.noise / scale**2
    return Problem(like.covariance, points, values, noise, design, False), sites


class JointSystem:
    """The problems of all variables, stacked as one. Its maker must assign the dispatcher."""

    dispatcher: Dispatcher

    def __init__(self, problems: Sequence[Problem], structures: Sequence[Structure]) -> None:
        self.problems, self.structures, count = list(problems), list(structures), len(problems)
        self.scales = np.sqrt([problem.sill for problem in problems])
        #: The variables that each number stands for.
        self._sums = [*combinations(range(count), 1), *combinations(range(count), 2)]
        mixing = np.array([np.isin(range(count), summed) for summed in self._sums]) / self.scales
        first = problems[0]
        kernel = coupled([(k, mixing @ B @ mixing.T) for k, B in structures], first.dimensions)
        points = np.vstack([_labelled(part.points, at) for at, part in enumerate(problems)])
        sphere = first.covariance.sphere and Sphere.around(points)
        self.problem = Problem(
            Covariance.over(kernel, points, first.covariance.device, sphere),
            points,
            np.vstack([part.values / scale for part, scale in zip(problems, self.scales)]),
            np.concatenate([part.noise / scale**2 for part, scale in zip(problems, self.scales)]),
            linalg.block_diag(*(part.design for part in problems)),
            False,
        )
        #: Where each variable's rows and columns of the design begin.
        self.rows, self.columns = np.cumsum(
            [(0, 0), *(part.design.shape for part in problems)], 0
        ).T
        if first.partitioned:
            parts = tuple(map(self._partitioned, range(count)))
            self.problem = dataclasses.replace(self.problem, partitioned=parts)

    def _partitioned(self, label: int) -> PartitionedProblem:
        """All readings of one variable, as a part of the joint problem."""
        (whole,), dimensions = self.problems[label].partitioned, self.problem.dimensions
        like, columns = self.problem.take(np.arange(0)), slice(*self.columns[label:][:2])
        return dataclasses.replace(
            whole,
            table_of=partial(_labelled_table, whole.table_of, dimensions, label),
            width=whole.width + 1,
            problem_of=partial(_joint_rows, whole.problem_of, like, self.scales[label], columns),
        )

    def refit(self, problems: Sequence[Problem]) -> "JointSystem":
        """The same model and solver classes, solved for part of the data."""
        other = JointSystem(problems, self.structures)
        other.dispatcher = self.dispatcher.refit(other.problem)
        return other

    @staticmethod
    def query(query: Query) -> Query:
        """A query for targets of any variable, as the joint problem needs it."""
        return query._replace(block=_labelled(query.block, 0), sample=_labelled(query.sample, 0))

    def add(
        self, inner: Predictor, graph: Graph, sums: Sequence[dict[int, Ref]], box: np.ndarray | None
    ) -> list[tuple[Ref, Ref]]:
        """`Predictor.add` for each sum of scaled variables, given as the sites of each."""
        labels, width = [self._sums.index(tuple(terms)) for terms in sums], self.columns[-1]
        several = [
            graph.add(
                "label", _stacked, label, width, tuple(self.columns[[*terms]]), [*terms.values()]
            )
            for label, terms in zip(labels, sums)
        ]
        if isinstance(inner, JointPredictor):
            return inner.add_together(graph, several, _labelled(box, 0))
        return [
            inner.add(graph, sites, _labelled(box, label)) for label, sites in zip(labels, several)
        ]

    @cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The joint leave-one-out mean and variance, which all variables share."""
        return self.dispatcher.leave_one_out()


class VariablePredictor:
    """The `Predictor` of one variable, which wraps that of the joint problem."""

    def __init__(self, view: "VariableView", inner: Predictor) -> None:
        self.view, self.inner, self.description = view, inner, inner.description
        self.chunk, self.compact, self.slowest = inner.chunk, inner.compact, inner.slowest
        self.entries = inner.entries

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        view = self.view
        return view.scaled(*view.joint.add(self.inner, graph, [{view.label: sites}], box)[0])


class VariableView(Dispatcher):
    """A `Dispatcher` for one variable, which passes every job to the joint solution."""

    def __init__(self, joint: JointSystem, label: int) -> None:
        super().__init__(joint.problems[label], joint.dispatcher.options, (), ())
        self.joint, self.label, self.scale = joint, label, float(joint.scales[label])

    def scaled(self, mean: Ref, variance: Ref) -> tuple[Ref, Ref]:
        """Scale the joint solution's mean and variance back to this variable's unit."""
        rescaled = None if variance is None else Call(np.multiply, variance, self.scale**2)
        return Call(np.multiply, mean, self.scale), rescaled

    @property
    def latest(self) -> Solver:
        return self.joint.dispatcher.latest

    @property
    def reason(self) -> str | None:
        return self.joint.dispatcher.reason

    def predictor(self, query: Query) -> Predictor:
        return VariablePredictor(self, self.joint.dispatcher.predictor(JointSystem.query(query)))

    def latest_predictor(self, query: Query) -> Predictor:
        return VariablePredictor(self, self.latest.predictor(JointSystem.query(query)))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(*self.joint.rows[self.label :][:2])
        mean, variance = self.joint.left_out
        return mean[rows] * self.scale, variance[rows] * self.scale**2

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        terms = slice(*self.joint.columns[self.label :][:2])
        coefficients, covariances = self.joint.dispatcher.trend()
        return coefficients[terms] * self.scale, covariances[:, terms, terms] * self.scale**2

    def record(self, with_factor: bool) -> dict[str, Any]:
        return {}
