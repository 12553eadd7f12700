"""The structures of a linear model of coregionalisation, as the user gives them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.values import as_floats
from gpdask.kernels import Kernel
from gpdask.kernels.base import terms_of
from gpdask.kernels.parse import parse_kernel

_EXAMPLE = "[(Spherical(1, 900), B1), (Nugget(1), B0)]"


def _kernel(given: Any) -> Kernel:
    kernel = parse_kernel(given) if isinstance(given, str) else given
    if not isinstance(kernel, Kernel):
        raise TypeError(f"structures must be a list like {_EXAMPLE}, but it holds {given!r}")
    if kernel.unbounded:
        raise ValueError(f"{kernel} has no sill, which a structure needs; use a long Exponential")
    return kernel


def _matrix(given: Any, kernel: Kernel, names: Sequence[Any]) -> np.ndarray:
    what, count = f"the matrix of {kernel}", len(names)
    if isinstance(given, pd.DataFrame) and not given.columns.equals(pd.RangeIndex(count)):
        if not set(given.index) == set(given.columns) == set(names):
            raise ValueError(f"{what} must have the rows and columns {list(names)}, as y has")
        given = given.loc[list(names), list(names)]
    matrix = as_floats(given, what)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise ValueError(
            f"there are {count} variables, so {what} must be {count} × {count} finite numbers; "
            f"its shape is {matrix.shape}"
        )
    # Each variable has its own unit, so the checks are on correlations.
    size = np.sqrt(abs(matrix.diagonal()))
    scaled = matrix / np.maximum(size[:, None] * size, 1e-150)
    if abs(scaled - scaled.T).max() > 1e-9:
        raise ValueError(f"{what} is not symmetric; give both halves the same covariances")
    if np.linalg.eigvalsh(scaled)[0] < -1e-9:
        a, b = np.unravel_index(abs(scaled).argmax(), scaled.shape)
        cause = "its correlations contradict each other; bring them nearer to zero"
        if scaled.diagonal().min() < 0:
            cause = f"the variance of {names[scaled.diagonal().argmin()]!r} is negative"
        elif abs(scaled[a, b]) > 1 + 1e-9:
            most = size[a] * size[b]
            cause = f"the covariance of {names[a]!r} and {names[b]!r} must be within ±{most:.6g}"
        raise ValueError(f"{what} is not positive semi-definite: {cause}")
    return np.asarray((matrix + matrix.T) / 2)


def read_structures(given: Any, names: Sequence[Any]) -> tuple[list[Kernel], list[np.ndarray]]:
    """The kernels and their coregionalisation matrices. A list that is left to the fit is empty."""
    if given is None or isinstance(given, str | Kernel):
        return [] if given is None else list(terms_of(_kernel(given))), []
    if not isinstance(given, list | tuple) or not given:
        raise TypeError(f"structures must be a list like {_EXAMPLE}, not {given!r}")
    paired = [isinstance(structure, list | tuple) and len(structure) == 2 for structure in given]
    if not any(paired):
        return [_kernel(structure) for structure in given], []
    if not all(paired):
        raise ValueError(f"give every structure its matrix, as in {_EXAMPLE}, or none of them")
    kernels = [_kernel(kernel) for kernel, _ in given]
    matrices = [_matrix(matrix, kernel, names) for kernel, (_, matrix) in zip(kernels, given)]
    if not (variances := np.sum(matrices, axis=0).diagonal()).all():
        raise ValueError(
            f"{names[variances.argmin()]!r} has no variance in any matrix; give it some"
        )
    return kernels, matrices
