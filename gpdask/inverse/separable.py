"""The posterior of a linear problem whose matrices are Kronecker products."""

import math
import numbers
import operator
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.backend import Array, array_namespace
from gpdask.backend.threads import single_threaded_blas
from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count, flat_cells
from gpdask.inverse.axes import ROLES, KroneckerAxis, Spectrum, damp
from gpdask.inverse.blocks import covariance_block
from gpdask.inverse.saving import record_axes, restore_axes
from gpdask.linalg import kronecker
from gpdask.linalg.decompositions import decompose
from gpdask.linalg.held import as_blocks
from gpdask.linalg.row_tiles import RowTiles
from gpdask.runtime.graph import Call, Graph, from_numpy
from gpdask.runtime.resources import current_resources, even_size
from gpdask.storage import archive


def _finite(block: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(block).all():
        raise ValueError(
            f"{name} has NaN or infinite values, but a separable problem needs every cell; "
            "fill them, or use gauss_newton"
        )
    return block


def _lazy(array: Any, name: str) -> da.Array:
    array = array.data if isinstance(array, xr.DataArray) else array
    if isinstance(array, da.Array):
        return array.map_blocks(_finite, name, meta=array._meta)
    array = _finite(as_floats(array, name), name)
    return from_numpy(array, kronecker.layout(array.shape))


def _shaped(array: Any, name: str, sizes: Sequence[int | None], dims: Sequence[Any]) -> Any:
    """``array`` with an axis for each factor, in their order. A flat one is in C order."""
    array = array if hasattr(array, "shape") else np.asarray(array)
    if isinstance(array, xr.DataArray) and array.ndim == len(dims) and set(array.dims) == set(dims):
        return array.transpose(*dims)
    if array.ndim == len(sizes):
        return array
    if None not in sizes and array.shape in ((count := math.prod(sizes),), (count, 1)):  # type: ignore[arg-type]
        return (
            getattr(array, "data", array).reshape(sizes)
            if isinstance(array, xr.DataArray)
            else array.reshape(sizes)
        )
    raise ValueError(
        f"{name} has shape {array.shape}, but the factors need {len(sizes)} axes of sizes "
        f"{tuple(size or 'any' for size in sizes)}, or those flattened"
    )


def _subtract(values: Array, block: Array) -> Array:
    return block - values


def _evidence_terms(values: Array, block: Array) -> Array:
    return block**2 / (1 + values) + array_namespace(values).log1p(values)


def _block_sum(block: Array) -> np.ndarray:
    return np.full((1,) * block.ndim, float(block.sum()))


def _normals(seed: np.random.SeedSequence, shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def _tile(
    rows: np.ndarray, columns: np.ndarray, values: list[Any], *bases: list[Any], device: str
) -> np.ndarray:
    with single_threaded_blas():
        tiled = [RowTiles([tile for (tile,) in basis]) for basis in bases]
        return covariance_block(rows, columns, tiled, values[0], device)


def _row_products(basis: Any, offset: int) -> Any:
    """Each row times the one ``offset`` further down, or NaN where there is none."""
    if not offset:
        return basis * basis
    if (step := abs(offset)) >= len(basis):
        return basis * np.nan
    parts = [basis[:-step] * basis[step:], basis[:step] * np.nan]
    return np.concatenate(parts if offset > 0 else parts[::-1])


class KroneckerInversion:
    """The Gaussian posterior of ``m`` given ``d = G m + e``, when every matrix is separable.

    ``G``, the prior covariance ``Cm`` and the error covariance ``Cd`` are Kronecker products of
    one factor per axis (Zunino and Mosegaard, 2018). On each axis let ``Cm = S Sᵀ``,
    ``Sᵀ Gᵀ Cd⁻¹ G S = V Λ Vᵀ`` and ``U = S V``. Then::

        C_post = (⊗U) (I + ⊗Λ)⁻¹ (⊗U)ᵀ
        m_post = m_prior + C_post ⊗(Gᵀ Cd⁻¹) (d - ⊗G m_prior)

    No Kronecker product is formed and every result is lazy. The data must fill their grid; with
    missing values or a forward map that does not separate, use `LinearInversion`.

    Each axis is decomposed on one worker, which must have about ``100 n²`` bytes for ``n`` cells
    and as many data. Beyond 512 of either, its factors then stay on a cluster's workers as tiles.

    Parameters
    ----------
    forward, prior_cov, data_cov : list
        One factor per axis, in the order of the data's axes. A factor is a matrix (NumPy, Dask
        or a DataArray), a vector or a number for a diagonal one, a kernel, or
        ``(kernel, coordinates)``. A bare kernel is evaluated on the coordinates of the labelled
        inputs, or on 0, 1, 2, … when there are none. The factors' variances multiply.
        ``prior_cov`` may be singular.
    device : {"auto", "cpu", "cuda"}
        Where the products are computed.

    Attributes
    ----------
    shape_ : tuple of int
        The shape of the model.
    """

    _kind = "kronecker"

    def __init__(
        self,
        forward: Sequence[Any],
        prior_cov: Sequence[Any],
        data_cov: Sequence[Any],
        *,
        device: str = "auto",
    ) -> None:
        self.forward, self.prior_cov, self.data_cov, self.device = (
            forward,
            prior_cov,
            data_cov,
            device,
        )
        self._spectra: tuple[Spectrum, ...] = ()

    def fit(self, data: Any, prior_mean: Any = 0.0) -> "KroneckerInversion":
        """Check the factors and decompose them, side by side on the workers.

        Parameters
        ----------
        data : array_like or DataArray
            With one axis per factor, or flattened in C order. A DataArray gives labelled results.
        prior_mean : float, array_like or DataArray
            Shaped like the model.

        Returns
        -------
        self
        """
        self._spectra, lists = (), [getattr(self, role) for role in ROLES]
        if not all(
            isinstance(factors, list | tuple) and len(factors) == len(lists[0]) > 0
            for factors in lists
        ):
            raise ValueError(
                "forward, prior_cov and data_cov must be lists with one factor for each axis"
            )
        shapes = [
            np.shape(f) if hasattr(f, "shape") and np.ndim(f) == 2 else (None, None)
            for f in self.forward
        ]
        dims = [
            f.dims if isinstance(f, xr.DataArray) and f.ndim == 2 else (None, None)
            for f in self.forward
        ]
        data = _shaped(data, "data", [shape[0] for shape in shapes], [pair[0] for pair in dims])
        if np.ndim(prior_mean):
            sizes = [shape[1] or n for shape, n in zip(shapes, data.shape)]
            names = [
                pair[1] or data_dim
                for pair, data_dim in zip(dims, getattr(data, "dims", [None] * len(dims)))
            ]
            prior_mean = _shaped(prior_mean, "prior_mean", sizes, names)
        axes = [
            KroneckerAxis.of(i, factors, data, prior_mean) for i, factors in enumerate(zip(*lists))
        ]
        self._axes, self.shape_ = axes, tuple(axis.columns for axis in axes)
        self._observe(data, prior_mean)
        self._device = current_resources(self.device).device
        self._spectra = tuple(decompose([axis.decomposition for axis in axes]))
        self._attrs = {
            k: v for k, v in getattr(prior_mean, "attrs", {}).items() if k in ("units", "long_name")
        }
        return self

    def _observe(self, data: Any, prior_mean: Any) -> None:
        """Take the data and the prior mean, which the decompositions do not depend on."""
        self._data = _lazy(_shaped(data, "data", [axis.rows for axis in self._axes], ()), "data")
        if not np.ndim(prior_mean):
            self._prior: Any = float(_finite(prior_mean, "prior_mean"))
            return
        self._prior = _lazy(_shaped(prior_mean, "prior_mean", self.shape_, ()), "prior_mean")
        if self._prior.shape != self.shape_:
            raise ValueError(
                f"prior_mean has shape {self._prior.shape}, but the model is {self.shape_}"
            )

    @property
    def _held(self) -> tuple[Spectrum, ...]:
        if not self._spectra:
            from sklearn.exceptions import NotFittedError  # workers need not load scikit-learn

            raise NotFittedError("this KroneckerInversion is not fitted yet; call fit(data) first")
        return self._spectra

    @property
    def _fitted(self) -> list[Spectrum]:
        return [spectrum.lazy() for spectrum in self._held]

    @property
    def _values(self) -> list[np.ndarray]:
        return [spectrum.values[:size] for spectrum, size in zip(self._held, self.shape_)]

    def _label(self, array: da.Array, name: str, squared: bool = False) -> Any:
        if all(axis.dim is None for axis in self._axes):
            return array
        dims = [axis.dim or f"dim_{axis.number}" for axis in self._axes]
        coords = {
            d: (d, a.model.values, a.model.attrs)
            for d, a in zip(dims, self._axes)
            if a.model is not None and a.model.ndim == 1
        }
        attrs = dict(self._attrs)
        if squared:
            attrs = {"units": f"({attrs['units']})^2"} if "units" in attrs else {}
        return xr.DataArray(array, coords, ["draw"] * (array.ndim - len(dims)) + dims, name, attrs)

    def _aligned(self, array: da.Array, chunks: Any) -> da.Array:
        """Rechunk an input to ``chunks``, and move it to the device."""
        return kronecker.onto(kronecker.exchange(array, chunks), self._device)

    def _residual(self) -> da.Array:
        forward = [spectrum.forward for spectrum in self._fitted]
        if isinstance(self._prior, da.Array):
            expected = kronecker.apply(forward, self._prior, self._device, first_axis_first=True)
            return self._aligned(self._data, expected.chunks) - expected
        if not self._prior:
            return self._data
        sums = [np.asarray(matrix.sum(axis=1)) for matrix in forward]  # a constant separates too
        return kronecker.map_outer(
            _subtract, [sums[0] * self._prior, *sums[1:]], self._device, self._data
        )

    def _coefficients(self) -> da.Array:
        gains = [spectrum.gain for spectrum in self._fitted]
        return kronecker.map_outer(
            damp,
            self._values,
            self._device,
            kronecker.apply(gains, self._residual(), self._device),
        )

    def _model(self, coefficients: da.Array) -> da.Array:
        bases = [spectrum.basis for spectrum in self._fitted]
        update = kronecker.apply(bases, coefficients, self._device, first_axis_first=True)
        if isinstance(self._prior, da.Array):
            update += self._aligned(self._prior, update.chunks[-len(bases) :])
        elif self._prior:
            update += self._prior
        return kronecker.home(update, self._device)

    def mean(self) -> Any:
        """The posterior mean, as a lazy array shaped like the model."""
        return self._label(self._model(self._coefficients()), "prediction")

    def _band(self, offsets: Sequence[int]) -> da.Array:
        products = [_row_products(s.basis, offset) for s, offset in zip(self._fitted, offsets)]
        damping = kronecker.map_outer(damp, self._values, self._device)
        band = kronecker.apply(products, damping, self._device, first_axis_first=True)
        return kronecker.home(band, self._device)

    def variance(self) -> Any:
        """The diagonal of the posterior covariance, ``⊗(U ∘ U) · diag (I + ⊗Λ)⁻¹``, lazily."""
        return self._label(self._band([0] * len(self._held)), "variance", squared=True)

    def band(self, offset: Any) -> Any:
        """Each cell's posterior covariance with the cell at ``offset``, or NaN where there is none.

        Parameters
        ----------
        offset : tuple of int, dict or int
            Cells along each axis, in order or by dimension name. One number counts cells in C
            order, and so gives a diagonal of the covariance matrix.
        """
        count = len(self._held)
        if isinstance(offset, dict):
            names = [axis.dim for axis in self._axes]
            if not set(offset) <= set(names):
                raise ValueError(f"the offset names {list(offset)}, but the dimensions are {names}")
            offset = [offset.get(name, 0) for name in names]
        if np.shape(offset) not in ((), (count,)) or np.asarray(offset).dtype.kind not in "iu":
            raise ValueError(f"offset must be {count} whole numbers, or one, not {offset!r}")
        steps = (
            _steps(int(offset), self.shape_) if isinstance(offset, numbers.Integral) else [offset]
        )
        return self._label(reduce(da.fmax, map(self._band, steps)), "covariance", squared=True)

    def _cells(self, which: Any, name: str) -> da.Array:
        size = math.prod(self.shape_)
        if isinstance(which, slice):
            span = range(size)[which]
            return da.arange(
                span.start, span.stop, span.step, chunks=self._tile_size(len(span)), dtype=np.int64
            )
        cells = flat_cells(which, size, name)
        return from_numpy(cells, self._tile_size(len(cells)))

    def _tile_size(self, count: int) -> int:
        threads = current_resources(self._device).threads
        return even_size(count, min(max(count / math.ceil(math.sqrt(threads)), 256), 2048))

    def covariance(self, rows: Any = slice(None), cols: Any = None) -> da.Array:
        """A lazy block of the posterior covariance, in tiles that the workers share out.

        Runs of neighbouring cells are far cheaper than as many scattered ones.

        Parameters
        ----------
        rows, cols : slice or array_like of int
            Cells, numbered in C order. ``cols`` defaults to ``rows``.
        """
        graph, spectra = Graph(), self._fitted
        left, right = self._cells(rows, "rows"), self._cells(rows if cols is None else cols, "cols")
        if not (left.size and right.size):
            return da.empty((left.size, right.size))
        # As a one-chunk array, the eigenvalues are stored once however many tiles there are.
        values = graph.array("values", {(0,): self._values}, [(1,)])
        arguments = [left, "i", right, "j", values, "k"]
        for axis, spectrum in enumerate(spectra):
            arguments += [as_blocks(spectrum.basis), (f"cell {axis}", f"mode {axis}")]
        return da.blockwise(
            _tile,
            "ij",
            *arguments,
            device=self._device,
            align_arrays=False,
            meta=np.empty((0, 0)),
            token="covariance",
        )

    def sample(self, size: int = 1, seed: Any = None) -> Any:
        """Lazy draws ``m_post + (⊗U) (I + ⊗Λ)^(-1/2) z``, of shape ``(size, *model)``.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Gives the same draws for any chunking of the inputs and any number of workers.
        """
        check_count(size, "size")
        values, root = (
            self._values,
            np.random.SeedSequence(int(np.random.default_rng(seed).integers(2**63))),
        )
        chunks = kronecker.first_axis_layout((size, *self.shape_), 1)
        places = list(np.ndindex(*map(len, chunks)))
        blocks = {
            at: Call(_normals, block_seed, tuple(map(operator.getitem, chunks, at)))
            for at, block_seed in zip(places, root.spawn(len(places)))
        }
        white = Graph().array("normals", blocks, chunks)
        fluctuation = kronecker.map_outer(partial(damp, power=0.5), values, self._device, white)
        return self._label(
            self._model(fluctuation + kronecker.exchange(self._coefficients(), chunks[1:])),
            "sample",
        )

    def log_evidence(self) -> da.Array:
        """The lazy ``log N(d; G m_prior, G Cm Gᵀ + Cd)``, for comparing priors and noise levels."""
        spectra, count = self._fitted, self._data.size
        white = kronecker.apply(
            [spectrum.rotation for spectrum in spectra], self._residual(), self._device
        )
        terms = kronecker.map_outer(
            _evidence_terms, [s.values[: len(s.rotation)] for s in spectra], self._device, white
        )
        terms = terms.map_blocks(_block_sum, chunks=(1,) * terms.ndim, meta=terms._meta)
        logdet = sum(count / len(spectrum.rotation) * spectrum.logdet for spectrum in spectra)
        return -(terms.sum() + logdet + count * math.log(2 * math.pi)) / 2

    def save(
        self, path: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Store the posterior for `gpdask.load`: the decompositions, the data and the prior mean.

        Parameters
        ----------
        path : str, Path or Zarr store
            A folder or a URL, such as ``"posterior.zarr"``.
        overwrite : bool
            Replace ``path`` if it exists.
        storage_options : dict, optional
            For a URL, as in pandas.
        """
        archive.write(path, self._kind, self._record(), overwrite, storage_options)

    def _record(self) -> dict[str, Any]:
        spectra = self._held
        record = {"data": self._data, "prior_mean": self._prior, "attrs": self._attrs}
        return record | {"axes": record_axes(self._axes, spectra), "device": self.device}

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        axes, spectra = restore_axes(record["axes"])
        device = "cpu" if record["device"] == "cpu" else "auto"
        model = cls(*map(list, zip(*(axis.factors for axis in axes))), device=device)
        model._axes, model.shape_ = axes, tuple(axis.columns for axis in axes)
        model._observe(record["data"], record["prior_mean"])
        model._device = current_resources(device).device
        model._spectra, model._attrs = spectra, record["attrs"]
        return model

    def __repr__(self) -> str:
        if not self._spectra:
            return "<KroneckerInversion, not fitted>"
        cells = ", ".join(f"{axis.dim or axis.number}: {axis.columns}" for axis in self._axes)
        return f"<KroneckerInversion of {self._data.size:,} data for ({cells}), on {self._device}>"


def _steps(offset: int, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The steps along each axis that make up a flat offset, one for each way of carrying."""
    combinations = set()
    for carries in product((0, 1), repeat=len(shape) - 1):
        left, steps = offset, []
        for size, carry in zip(shape[:0:-1], carries):
            left, step = divmod(left, size)
            steps.append(step - size * carry)
            left += carry
        if all(abs(step) < size for step, size in zip(steps, shape[::-1])):
            combinations.add((left, *steps[::-1]))
    return sorted(combinations)
