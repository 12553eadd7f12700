"""The mean of the field: known, or a combination of polynomials and covariates."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from itertools import combinations_with_replacement, compress, product
from typing import Any

import numpy as np

from gpdask.inputs.labels import Labels
from gpdask.inputs.learnt import LearntTerm, is_regressor
from gpdask.inputs.observations import Observations
from gpdask.kernels.geometry import EARTH_RADIUS, Sphere

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


def trend_degree(trend: Any) -> int | None:
    """The polynomial degree of the ``trend`` keyword, or None for a known mean."""
    if isinstance(trend, str) and trend in _DEGREES:
        return _DEGREES[trend]
    if isinstance(trend, numbers.Real) and not isinstance(trend, bool) and math.isfinite(trend):
        return None
    if is_regressor(trend):
        return 0
    raise ValueError(
        f'trend must be "constant", "linear", "quadratic", a number or a regressor, not {trend!r}'
    )


@dataclass(frozen=True)
class Trend:
    """Builds the design matrix ``F``, whose columns are orthogonal over the observations.

    When the mean is unknown, the first column is the constant.
    """

    #: The known mean, or None when it is estimated.
    mean: float | None
    #: Each term is a product of variables: embedded coordinates, covariates and any ``learnt``.
    terms: tuple[tuple[int, ...], ...]
    sphere: Sphere | None
    centre: np.ndarray
    scale: np.ndarray
    mixing: np.ndarray
    learnt: LearntTerm | None = None

    @classmethod
    def over(
        cls, trend: Any, data: Observations, sphere: Sphere | None, learnt: LearntTerm | None = None
    ) -> "Trend":
        """Set up ``trend`` for the data, or say why the data cannot determine it."""
        degree = trend_degree(trend)
        variables = _variables(data.points, data.covariates, sphere, learnt)
        count = data.points.shape[1] + (sphere is not None)
        terms = [] if degree is None else _polynomial(degree, variables[:, :count], sphere)
        first = count + data.covariates.shape[1] * (learnt.given if learnt else is_regressor(trend))
        terms += [(i,) for i in range(first, variables.shape[1])]
        if len(data) < len(terms):
            raise ValueError(
                f"too few points: the trend has {len(terms)} terms but there are {len(data)} "
                "observations; use a simpler trend"
            )
        mean, width = float(trend) if degree is None else None, variables.shape[1]
        if terms in ([], [()]):
            return cls(
                mean, tuple(terms), sphere, np.zeros(width), np.ones(width), np.eye(len(terms))
            )
        # Without a constant term, centring would change the model.
        centre = variables.mean(axis=0) * (degree is not None)
        scale = abs(variables - centre).max(axis=0)
        flat = scale <= 1e-13 * abs(variables).max(axis=0)
        scale[flat] = np.inf
        plain = cls(mean, tuple(terms), sphere, centre, scale, np.eye(len(terms)), learnt)
        triangle: Any = np.linalg.qr(plain.design(data.points, data.covariates), mode="r")
        triangle = triangle / math.sqrt(len(data))
        weak = np.flatnonzero(abs(triangle.diagonal()) < 1e-8)
        if len(weak):
            name, covariate = plain.names(data.labels)[weak[0]], terms[weak[0]][-1] >= count
            raise ValueError(
                f"the trend is singular: its term {'covariate ' * covariate}{name} "
                "is constant or a combination of the others at the observations (are they "
                "collinear?); drop it or use a simpler trend"
            )
        return dataclasses.replace(plain, mixing=np.linalg.inv(triangle))

    def names(self, labels: Labels) -> list[str]:
        """A name for each term."""
        axes = list(labels.frame.names)
        axes = axes if self.sphere is None else ["east", "north", *axes[2:], "up"]
        variables = [*axes, *labels.terms, "learnt term"]
        return [" * ".join(variables[at] for at in term) or "constant" for term in self.terms]

    def to_monomials(self) -> np.ndarray:
        """The matrix from coefficients of the design to those of the terms in the data's units."""
        expansion = np.zeros((len(self.terms),) * 2)
        if self.terms == ((),):
            return expansion + 1
        for column, term in enumerate(self.terms):
            for kept in product((False, True), repeat=len(term)):
                row = (
                    self.terms.index(monomial)
                    if (monomial := tuple(compress(term, kept))) in self.terms
                    else 0
                )
                rest = (-self.centre[at] for at, keep in zip(term, kept) if not keep)
                expansion[row, column] += math.prod(rest) / self.scale[list(term)].prod()
        return np.asarray(expansion @ self.mixing)

    def design(
        self, points: np.ndarray, covariates: np.ndarray, block: np.ndarray | None = None
    ) -> np.ndarray:
        """The (m, terms) matrix at ``points``, averaged over the offsets of a ``block``."""
        if self.terms in ((), ((),)):
            return np.ones((len(points), len(self.terms)))
        if block is not None:
            total = sum(self.design(points + shift, covariates) for shift in block)
            return np.asarray(total) / len(block)
        variables = _variables(points, covariates, self.sphere, self.learnt)
        scaled = (variables - self.centre) / self.scale
        columns = [scaled[:, list(term)].prod(axis=1) for term in self.terms]
        return np.asarray(np.column_stack(columns) @ self.mixing)


def _variables(
    points: np.ndarray, covariates: np.ndarray, sphere: Sphere | None, learnt: LearntTerm | None
) -> np.ndarray:
    columns = [points if sphere is None else sphere.embed(points), covariates]
    return np.hstack(columns if learnt is None else [*columns, learnt(points, covariates)[:, None]])


def _polynomial(degree: int, places: np.ndarray, sphere: Sphere | None) -> list[tuple[int, ...]]:
    """Monomials in east and north for a region, and spherical harmonics for the globe."""
    up = places.shape[1] - 1
    regional = sphere is not None and places[:, up].min() > EARTH_RADIUS / 2
    axes = range(places.shape[1] - regional)
    terms = [t for d in range(degree + 1) for t in combinations_with_replacement(axes, d)]
    return [term for term in terms if sphere is None or term != (up, up)]
