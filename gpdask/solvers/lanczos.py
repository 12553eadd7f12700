"""Stochastic Lanczos quadrature: ``log|A|`` from the steps of conjugate gradients on probes.

The steps for a probe ``ξ`` give the Lanczos tridiagonal matrix, whose eigenvalues are the nodes of
a Gauss rule for ``ξᵀf(A)ξ``. For a probe of random signs, that has the mean ``tr f(A)``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpdask.solvers.cg import CGStep


class GaussRule(NamedTuple):
    """``ξᵀf(A)ξ ≈ weights @ f(nodes)``."""

    nodes: np.ndarray
    weights: np.ndarray


def gauss_rule(history: Sequence[CGStep], column: int) -> GaussRule:
    """The rule of one right-hand side, from a solve with no preconditioner that began at zero."""
    size, curvature = np.hstack(
        [np.array([step.size, step.curvature])[:, step.columns == column] for step in history]
    )
    inverse_steps, ratios = curvature / size, size[1:] / size[:-1]
    diagonal = inverse_steps + np.r_[0, ratios * inverse_steps[:-1]]
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, np.sqrt(ratios) * inverse_steps[:-1])
    return GaussRule(nodes, size[0] * vectors[0] ** 2)


def log_determinant(rules: Sequence[GaussRule], excess: float) -> tuple[float, float]:
    """``log|A|`` and its standard error, for ``A`` near ``I`` with a known ``excess = tr(A - I)``.

    That is the control variate, so the probes estimate only the trace of ``f = log A - (A - I)``,
    which is of the second order. A probe's variance is at most ``2 tr f²``. The rules give that
    too, and far more steadily than the scatter of a few probes would.
    """
    nodes, weights = map(np.concatenate, zip(*rules))
    rest = np.log(nodes) - (nodes - 1)
    mean, square = weights @ rest / len(rules), weights @ rest**2 / len(rules)
    return excess + float(mean), math.sqrt(2 * square / len(rules))
