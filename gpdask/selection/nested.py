"""Nested models: the sums of structures that the automatic fit builds up, one term at a time.

The terms are ordinary kernels on the user's coordinates, for values with a variance near 1. This
module names them, and states the bounds and weak priors under which they are fitted.
"""

import dataclasses
import math
import operator
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.base import Leaf, Sum, factors_of
from gpdask.kernels.geometry import embedded_columns
from gpdask.kernels.parameters import parameters
from gpdask.kernels.shear import Shear, Sheared
from gpdask.kernels.stationary import Stationary, linear_map_of
from gpdask.kernels.vector import (
    FLOOR,
    GaussianPrior,
    Hyperparameter,
    ParameterVector,
    free_hyperparameters,
    tie,
)
from gpdask.selection.axes import AxisKinds

#: The terms that several candidates refer to. That of the lines reads a label after the
#: coordinates, which only the training set has, so in the end it joins the nugget.
MAIN, SECOND, SITES, LINES, NUGGET = "main", "second", "sites", "lines", "nugget"

#: Bounds and priors by kind, in units of the data's variance and extent. Far beyond the size of
#: the data, length and variance only trade against each other, and such a kernel is a polynomial
#: in disguise, which runs wild outside them. Other kinds keep their default bounds.
_POLICY = {
    "variance": (math.log(1e-6), math.log(1e4), GaussianPrior(0.0, 8.0, 1.0)),
    "white": (math.log(FLOOR), math.log(1e2), GaussianPrior(0.0, 100.0, 100.0)),
    "length": (math.log(1e-6), math.log(5.0), GaussianPrior(math.log(0.2), 3.0, 3.0)),
    "skew": (-30.0, 30.0, GaussianPrior(0.0, 2.5, 2.5)),
    "rise": (-30.0, 30.0, GaussianPrior(0.0, 3.0, 3.0)),
}


def structures_in(term: Kernel) -> list[Stationary]:
    """The factors of a term that have lengths."""
    return [leaf for leaf in term.leaves() if isinstance(leaf, Stationary)]


@dataclass(frozen=True)
class NestedModel:
    """A sum of named terms, and the variance of a reading's error if that is fitted too."""

    axes: AxisKinds
    terms: Mapping[str, Kernel]
    noise: float | None = None

    @property
    def kernel(self) -> Kernel:
        """The sum, for the points of a `TrainingSet`."""
        return Sum(tuple(self.terms.values()))

    @property
    def main(self) -> Stationary:
        """The first factor of the main term."""
        return structures_in(self.terms[MAIN])[0]

    @property
    def shear(self) -> Shear:
        """The anisotropy that the structures share."""
        return next((s for s in self.terms[MAIN].leaves() if isinstance(s, Shear)), Shear())

    def variance(self, name: str) -> float:
        """The partial sill of a term, or 0 if the model lacks it."""
        return next(self.terms[name].leaves()).variance if name in self.terms else 0.0

    @property
    def sill(self) -> float:
        """The variance at a point."""
        return sum(map(self.variance, self.terms))

    def with_term(self, name: str, term: Kernel) -> "NestedModel":
        """Replace or add a term. The nugget stays last."""
        terms = sorted({**self.terms, name: term}.items(), key=lambda pair: pair[0] == NUGGET)
        return dataclasses.replace(self, terms=dict(terms))

    def without(self, name: str) -> "NestedModel":
        """Drop a term."""
        return dataclasses.replace(self, terms={n: t for n, t in self.terms.items() if n != name})

    def at(self, vector: np.ndarray) -> "NestedModel":
        """The model with the hyperparameters of a point in its `space`."""
        kernel, noise = self.space.decode(vector)
        assert isinstance(kernel, Sum)
        return NestedModel(self.axes, dict(zip(self.terms, kernel.parts)), noise)

    @cached_property
    def space(self) -> ParameterVector:
        """The hyperparameters. Axes of one kind share a length, and all terms one anisotropy."""
        owners = [name for name, term in self.terms.items() for _ in parameters(term)] + ["noise"]
        free, kernel, axes = [], self.kernel, self.axes
        for candidate in free_hyperparameters(kernel, 1.0, axes.units, self.noise):
            slot, kind = candidate.slots[0], candidate.kind
            first = not slot or owners[slot - 1] != owners[slot]
            # A product has one variance, and the radius of a site is known.
            if (kind == "variance" and not first) or (kind == "length" and owners[slot] == SITES):
                continue
            white = kind == "noise" or owners[slot] == NUGGET
            if policy := _POLICY.get("white" if white else kind):
                lower, upper, prior = policy
                unit = axes.rise_unit if kind == "rise" else 1.0
                unit = axes.units[_column(candidate)] if kind == "length" else unit
                candidate = candidate._replace(lower=lower, upper=upper, prior=prior, unit=unit)
            free.append(candidate._replace(white=white))

        def shared(candidate: Hyperparameter) -> Hashable:
            if candidate.kind == "length":
                return candidate.parameter.owner, axes.kind_of(_column(candidate))
            if isinstance(candidate.parameter.leaf, Shear):
                return candidate.kind, candidate.parameter.position
            return candidate.slots

        return ParameterVector(kernel, self.noise, tie(free, shared))

    def search_matrix(self) -> np.ndarray:
        """``A`` such that the main term decays with ``|A h|``, for a lag between unit places."""
        matrix = np.zeros((len(self.axes.units),) * 2)
        for factor in factors_of(self.terms[MAIN]):
            (structure,) = structures_in(factor)
            columns = embedded_columns(structure.axes or (), self.axes.dimensions, self.axes.sphere)
            linear_map = (
                factor.linear_map(len(columns))
                if isinstance(factor, Sheared)
                else linear_map_of(structure, len(columns))
            )
            matrix[np.ix_(columns, columns)] = linear_map.matrix
        return np.asarray(matrix * self.axes.units)

    def published(self, scale: float = 1.0) -> Kernel:
        """``scale`` times this covariance as a user would write it, with angles and one nugget."""
        every = tuple(range(self.axes.dimensions))

        def spelled(factor: Kernel) -> Kernel:
            leaf = factor.rotated() if isinstance(factor, Sheared) else factor
            assert isinstance(leaf, Leaf)
            plain = isinstance(leaf, Stationary) and leaf.axes == every
            return dataclasses.replace(leaf, axes=None) if plain else leaf

        terms = [
            reduce(operator.mul, map(spelled, factors_of(term))) * scale
            for name, term in self.terms.items()
            if name not in (LINES, NUGGET)
        ]
        white = scale * (self.variance(LINES) + self.variance(NUGGET))
        return reduce(operator.add, terms + [Nugget(white)] * bool(white))


def _column(length: Hyperparameter) -> int:
    """The first coordinate that a length applies to."""
    leaf = length.parameter.leaf
    assert leaf is not None and leaf.axes is not None
    return leaf.axes[length.parameter.position or 0]
