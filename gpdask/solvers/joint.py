"""Coupled variables as one field, whose last coordinate is the number of the variable.

Each is scaled to a variance of 1 and has its own columns in the design, so every solver of one
field serves. Further numbers stand for the sum of two variables, whose variance gives the
covariance of their errors.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from gpdask.inputs.problem import Problem
from gpdask.kernels.coregional import Structure, coupled
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers.base import Predictor, Query, Sharing, Sites, Solver
from gpdask.solvers.dispatch import Dispatcher


def _with(points: Any, label: int) -> Any:
    return None if points is None else np.column_stack([points, np.full(len(points), label)])


def _stacked(label: int, width: int, starts: Sequence[int], parts: Sequence[Sites]) -> Sites:
    design = np.zeros((len(parts[0].points), width))
    for start, sites in zip(starts, parts):
        design[:, start : start + sites.design.shape[1]] = sites.design
    return Sites(_with(parts[0].points, label), design)


class JointSystem:
    """The problems of the variables as one. Whoever makes it gives it its ``router``."""

    router: Dispatcher

    def __init__(self, problems: Sequence[Problem], structures: Sequence[Structure]) -> None:
        self.problems, self.structures, count = list(problems), list(structures), len(problems)
        self.scales = np.sqrt([own.sill for own in problems])
        #: The variables that each number stands for.
        self._sums = [*combinations(range(count), 1), *combinations(range(count), 2)]
        mixing = np.array([np.isin(range(count), own) for own in self._sums]) / self.scales
        first = problems[0]
        kernel = coupled([(k, mixing @ B @ mixing.T) for k, B in structures], first.dimensions)
        points = np.vstack([_with(own.points, at) for at, own in enumerate(problems)])
        sphere = first.covariance.sphere and Sphere.around(points)
        self.problem = Problem(
            Covariance.over(kernel, points, first.covariance.device, sphere),
            points,
            np.vstack([own.values / scale for own, scale in zip(problems, self.scales)]),
            np.concatenate([own.noise / scale**2 for own, scale in zip(problems, self.scales)]),
            linalg.block_diag(*(own.design for own in problems)),
            False,
        )
        #: Where each variable's rows and columns of the design begin.
        self.rows, self.columns = np.cumsum([(0, 0), *(own.design.shape for own in problems)], 0).T

    def refit(self, problems: Sequence[Problem]) -> "JointSystem":
        """The same model and ways of solving, for part of the data."""
        other = JointSystem(problems, self.structures)
        other.router = self.router.refit(other.problem)
        return other

    @staticmethod
    def query(query: Query) -> Query:
        """What the router is asked, for targets of any variable."""
        return query._replace(block=_with(query.block, 0), sample=_with(query.sample, 0))

    def add(
        self, inner: Predictor, graph: Graph, sums: Sequence[dict[int, Ref]], box: np.ndarray | None
    ) -> list[tuple[Ref, Ref]]:
        """`Predictor.add` for each sum of scaled variables, given as the sites of each."""
        labels, width = [self._sums.index(tuple(own)) for own in sums], self.columns[-1]
        several = [
            graph.add("label", _stacked, label, width, tuple(self.columns[[*own]]), [*own.values()])
            for label, own in zip(labels, sums)
        ]
        if isinstance(inner, Sharing):
            return inner.add_together(graph, several)
        return [inner.add(graph, own, _with(box, label)) for label, own in zip(labels, several)]

    @cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """`Solver.leave_one_out`."""
        return self.router.leave_one_out()


class VariablePredictor:
    """A plan of the joint solution, for one variable."""

    def __init__(self, view: "VariableView", inner: Predictor) -> None:
        self.view, self.inner, self.description = view, inner, inner.description
        self.chunk, self.compact, self.slowest = inner.chunk, inner.compact, inner.slowest
        self.entries = inner.entries

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        view = self.view
        return view.scaled(*view.joint.add(self.inner, graph, [{view.label: sites}], box)[0])


class VariableView(Dispatcher):
    """Answers for one variable from the joint solution. It has no routes of its own."""

    def __init__(self, joint: JointSystem, label: int) -> None:
        super().__init__(joint.problems[label], joint.router.options, (), ())
        self.joint, self.label, self.scale = joint, label, float(joint.scales[label])

    def scaled(self, mean: Ref, variance: Ref) -> tuple[Ref, Ref]:
        """The joint solution's tasks, in this variable's unit."""
        own = None if variance is None else Call(np.multiply, variance, self.scale**2)
        return Call(np.multiply, mean, self.scale), own

    @property
    def latest(self) -> Solver:
        return self.joint.router.latest

    @property
    def verdict(self) -> str | None:
        return self.joint.router.verdict

    def predictor(self, query: Query) -> Predictor:
        return VariablePredictor(self, self.joint.router.predictor(JointSystem.query(query)))

    def latest_predictor(self, query: Query) -> Predictor:
        return VariablePredictor(self, self.latest.predictor(JointSystem.query(query)))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(*self.joint.rows[self.label :][:2])
        mean, variance = self.joint.left_out
        return mean[rows] * self.scale, variance[rows] * self.scale**2

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        own = slice(*self.joint.columns[self.label :][:2])
        coefficients, covariances = self.joint.router.trend()
        return coefficients[own] * self.scale, covariances[:, own, own] * self.scale**2

    def record(self, with_factor: bool) -> dict[str, Any]:
        return {}
