"""A linear forward map, from any of its forms, with its errors whitened."""

from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gpdask.frame.values import as_floats
from gpdask.linalg.sparse.analysis import SparseAnalysis
from gpdask.runtime.scheduler import watching

#: A Dask array of up to so many bytes is brought to this process.
_SMALL = 1 << 27


class Whitening:
    """The matrix ``W`` with ``WᵀW = Cd⁻¹``, from variances or from the covariance ``Cd``."""

    def __init__(self, noise: Any, count: int) -> None:
        noise, self.count = as_floats(noise, "noise"), count
        self.matrix: Any
        if noise.shape in ((), (count,)) and (np.isfinite(noise) & (noise > 0)).all():
            self.matrix = sparse.diags_array(np.broadcast_to(noise**-0.5, (count,)))
        elif noise.shape != (count, count) or not np.allclose(noise, noise.T, rtol=1e-10, atol=0):
            raise ValueError(
                f"noise must be a positive variance, one for each of the {count} data, or their "
                "symmetric covariance matrix"
            )
        else:
            try:
                lower = np.linalg.cholesky(noise)
            except np.linalg.LinAlgError:
                raise ValueError(
                    "noise is not positive definite; add some to its diagonal"
                ) from None
            self.matrix = linalg.solve_triangular(lower, np.eye(count), lower=True)
        #: ``log |Cd|``.
        self.logdet = -2 * float(np.log(self.matrix.diagonal()).sum())


@watching()
def read_forward(given: Any, shape: tuple[int, int], name: str) -> Any:
    """A sparse matrix, an array, a large Dask array or an operator, of that (data, cells) shape."""
    given = getattr(given, "data", given) if hasattr(given, "dims") else given
    if np.dtype(getattr(given, "dtype", float)).kind == "c":
        raise ValueError(f"{name} is complex; stack its real and imaginary rows, and the data's")
    if isinstance(given, da.Array) and (given.nbytes <= _SMALL or sparse.issparse(given._meta)):
        given = given.compute()
    if sparse.issparse(given):
        given = sparse.csr_array(given, dtype=float)
    elif not isinstance(given, LinearOperator | da.Array):
        given = as_floats(given, name)
    if given.shape != shape:
        raise ValueError(
            f"there are {shape[0]} data and {shape[1]} cells, so {name} must have shape {shape} "
            f"(data, model), not {given.shape}"
        )
    entries = given.data if sparse.issparse(given) else given
    if not (isinstance(given, LinearOperator) or np.isfinite(entries).all()):
        raise ValueError(f"{name} has NaN or infinite entries")
    return given


class Forward:
    """``A = W G``. What it learns of its structure serves any prior and any factor on the noise."""

    def __init__(self, matrix: Any, whitening: Any) -> None:
        """``whitening`` is (rows, data), and may leave some of the data out."""
        self.shape: tuple[int, int] = whitening.shape[0], matrix.shape[1]
        self._after: Any = None
        if isinstance(matrix, LinearOperator):
            self.matrix = aslinearoperator(whitening) @ matrix
        elif isinstance(matrix, da.Array) and sparse.issparse(whitening):
            rows, columns = sparse.coo_array(whitening).coords
            self.matrix = matrix[columns] * whitening.tocsr().data[rows, None]
        else:
            self.matrix = (
                whitening @ matrix
                if sparse.issparse(whitening)
                else whitening @ np.asarray(_dense(matrix))
            )
        self.is_sparse = sparse.issparse(self.matrix)
        self.is_operator = isinstance(matrix, LinearOperator)
        #: The structure of the latest sparse factor.
        self.analysis: SparseAnalysis | None = None

    @property
    def flops(self) -> float:
        """About those of one product, in the time of a dense one's."""
        if self.is_operator:
            return 400.0 * sum(self.shape)
        return 20.0 * self.matrix.nnz if self.is_sparse else 2.0 * self.shape[0] * self.shape[1]

    @watching()
    def times(self, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``A`` or ``Aᵀ`` times some columns."""
        product = np.asarray((self.matrix.T if transpose else self.matrix) @ columns)
        if not np.isfinite(product).all():
            raise ValueError("the forward map, or its Jacobian, gave NaN or infinite values")
        return product

    @property
    def pairs(self) -> float:
        """The products in a sparse `gram`, which bound its entries."""
        return float(np.square(np.diff(self.matrix.indptr), dtype=float).sum())

    @cached_property
    @watching()
    def gram(self) -> Any:
        """``AᵀA``, which is sparse or an operator if ``A`` is. It is a reduction over rows."""
        product = self.matrix.T @ self.matrix
        return product.compute() if isinstance(product, da.Array) else product


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
