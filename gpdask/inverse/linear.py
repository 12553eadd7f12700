"""`LinearInversion`: the posterior of any linear problem with a Gaussian prior."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import gpdask
from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count, flat_cells
from gpdask.inverse.evidence import (
    check_agreement,
    cross_validated,
    log_evidence,
    maximise_evidence,
)
from gpdask.inverse.forward import Forward, Whitening, read_forward
from gpdask.inverse.systems import SYSTEMS, ByIterations, BySparseFactor, LinearSystem, cheapest
from gpdask.notices import Notes, logger, record_notes, restore_notes
from gpdask.priors import DensePrior, Prior, SPDEPrior
from gpdask.runtime.graph import from_numpy
from gpdask.runtime.resources import current_resources, require_host_memory
from gpdask.runtime.scheduler import active_client
from gpdask.spatial.partition import spread_rows
from gpdask.storage import archive

_PRIORS: dict[str, Any] = {"spde": SPDEPrior, "dense": DensePrior}
#: The most data that are validated where each takes a solve, and where each takes iterations.
_VALIDATED = 2000, 64


def _lazy(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arguments: Any) -> da.Array:
    """A task cannot reach a factor that a cluster's workers hold, so there the work is done now."""
    if active_client() is not None:
        return from_numpy(function(*arguments).reshape(shape), "auto")
    task = dask.delayed(lambda: function(*arguments).reshape(shape))()
    return da.from_delayed(task, shape, float)  # type: ignore[no-any-return]


def _noise_array(noise: Any) -> np.ndarray:
    if sparse.issparse(noise):
        diagonal = noise.count_nonzero() == np.count_nonzero(noise.diagonal())
        noise = noise.diagonal() if diagonal else noise.toarray()
    return as_floats(noise, "noise")


def _system(
    kind: type[LinearSystem], forward: Forward, device: str, prior: Prior, noise: float
) -> LinearSystem:
    return kind(forward, prior, noise, device)


class LinearInversion:
    """The Gaussian posterior of ``m`` given ``d = G m + e``, for any linear forward map.

    With the prior ``N(m₀, C)`` and errors of covariance ``Cd``::

        C_post = (C⁻¹ + Gᵀ Cd⁻¹ G)⁻¹
        m_post = m₀ + C_post Gᵀ Cd⁻¹ (d - G m₀)

    If every matrix is separable, `KroneckerInversion` is far quicker.

    Parameters
    ----------
    forward : sparse matrix, array, Dask array or LinearOperator
        ``G``, of shape (data, cells), with the cells in C order. An operator needs ``rmatvec``.
    prior : SPDEPrior or DensePrior
    noise : float, array_like or "fit"
        The errors' variance, one variance for each datum, or their covariance matrix. ``"fit"``
        estimates one variance by the evidence.
    optimize : bool
        Fit the prior's variance, length and mean level by the evidence. If the noise is fitted too,
        and by the sparse factor, a smoother model is taken where it cross-validates clearly better.
    method : {"auto", "sparse", "data", "model", "svd", "iterative"}
        A sparse factor of the precision, a tiled factor in data or in model space, singular values,
        or conjugate gradients. Only the last is approximate, in the variance and the evidence.
        ``"auto"`` takes the cheapest.
    device : {"auto", "cpu", "cuda"}
        Where dense tiles are factored.

    Attributes
    ----------
    prior_ : Prior
    noise_ : float or ndarray
        Those of the fit.
    method_ : str
    notes_ : list of str
    """

    _kind = "linear"

    def __init__(
        self,
        forward: Any,
        prior: Prior,
        noise: Any = "fit",
        *,
        optimize: bool = False,
        method: str = "auto",
        device: str = "auto",
    ) -> None:
        self.forward, self.prior, self.noise = forward, prior, noise
        self.optimize, self.method, self.device = optimize, method, device

    def _read(self, data: Any, noise: Any, notes: Notes) -> None:
        """Check the inputs, and whiten those of the data that are not missing."""
        if not isinstance(self.prior, Prior):
            raise TypeError(
                f"prior must come from gpdask.priors, not be a {type(self.prior).__name__}"
            )
        if self.method not in ("auto", *SYSTEMS):
            raise ValueError(f"method must be one of {('auto', *SYSTEMS)}, not {self.method!r}")
        self._data = values = as_floats(data, "data").ravel().copy()
        self._matrix = read_forward(self.forward, (len(values), self.prior.size), "forward")
        if np.isinf(values).any() or not len(kept := np.flatnonzero(~np.isnan(values))):
            raise ValueError(
                "data must have some values, and none infinite; NaN marks a missing one"
            )
        if len(kept) < len(values):
            notes.warn(
                f"dropped {len(values) - len(kept)} of {len(values)} rows with missing values"
            )
        noise = _noise_array(noise)
        if noise.ndim and set(noise.shape) == {len(values)}:
            noise = noise[np.ix_(*[kept] * noise.ndim)]
        self._kept, self._whitening = kept, Whitening(noise, len(kept))
        whitening = self._whitening.matrix @ sparse.eye_array(len(values), format="csr")[kept]
        self._forward, self._device = (
            Forward(self._matrix, whitening),
            current_resources(self.device).device,
        )

    def _residual(self, prior: Prior) -> np.ndarray:
        whitened = self._whitening.matrix @ self._data[self._kept, None]
        return np.asarray(whitened - self._forward.times(prior.mean.reshape(-1, 1)))

    def fit(self, data: Any) -> Self:
        """Fit what is left open, and factor the posterior.

        Parameters
        ----------
        data : array_like
            ``d``, in the order of the rows of ``G``. NaN marks a missing one.

        Returns
        -------
        self
        """
        vars(self).pop("prior_", None)  # a failed fit must not leave the last one to answer
        if (fit_noise := isinstance(self.noise, str)) and self.noise != "fit":
            raise ValueError(f'noise must be a variance or "fit", not {self.noise!r}')
        self._read(data, 1.0 if fit_noise else self.noise, notes := Notes())
        forward, prior, scale = self._forward, self.prior, 1.0
        kind = SYSTEMS.get(self.method) or cheapest(forward, prior, self._device)
        if self.method not in ("auto", "iterative") and kind.flops(forward, prior) == math.inf:
            unfit = kind is BySparseFactor and (prior._places is None or not forward.is_sparse)
            needs = "an SPDEPrior, a sparse map and independent errors" if unfit else "more memory"
            raise ValueError(f'method={self.method!r} needs {needs}; use "auto"')
        notes.tell(f"solved by {'the ' * ('factor' in kind.name)}{kind.name}")
        if fit_noise or self.optimize:
            system_for = partial(_system, kind, forward, self._device)
            problem = system_for, forward, prior, self._residual(prior)[:, 0]
            found = maximise_evidence(*problem, bool(self.optimize), fit_noise, notes)
            if fit_noise and self.optimize and kind is BySparseFactor:
                found = cross_validated(*problem, found, notes)
            scale = found.noise
            if self.optimize:
                prior = prior._rescaled(found.variance, found.length, found.shift)
                notes.tell(f"fitted the prior: {prior._description}")
            if fit_noise:
                notes.tell(f"fitted a noise variance of {scale:.4g}")
        self._set_fit(prior, scale if fit_noise else self.noise, scale, kind, notes)
        level = forward.times(np.ones((prior.size, 1))) / math.sqrt(scale)
        check_agreement(*self._solution(), level, notes)
        self.notes_ = list(notes)
        return self

    def _set_fit(
        self, prior: Prior, noise: Any, scale: float, kind: type[LinearSystem], notes: list[str]
    ) -> None:
        self.prior_, self.noise_, self.notes_, self._scale = prior, noise, list(notes), scale
        self.method_ = next(name for name, other in SYSTEMS.items() if other is kind)
        self._solved: tuple[LinearSystem, np.ndarray, np.ndarray] | None = None
        self._variance: np.ndarray | None = None

    def _solution(self) -> tuple[LinearSystem, np.ndarray, np.ndarray]:
        """The system, the whitened residual from the prior's mean, and its solution."""
        if "prior_" not in vars(self):
            raise ValueError("this LinearInversion is not fitted yet; call fit(data) first")
        if self._solved is None:
            system = SYSTEMS[self.method_](self._forward, self.prior_, self._scale, self._device)
            residual = self._residual(self.prior_) / math.sqrt(self._scale)
            self._solved = system, residual, system.solve(residual)
        return self._solved

    def _attrs(self) -> dict[str, Any]:
        return {
            "source": f"gpdask {gpdask.__version__}",
            "prior": self.prior_._description,
            "noise": "per observation" if np.ndim(self.noise_) else float(self.noise_),
            "solver": SYSTEMS[self.method_].name,
            "device": self._device,
            "observations": len(self._kept),
            "notes": "\n".join(self.notes_),
        }

    def _labelled(self, array: da.Array, name: str, **attrs: Any) -> xr.DataArray:
        dims, coords = self.prior_._labels
        dims = ("draw",) * (array.ndim - len(dims)) + dims
        return xr.DataArray(array, coords, dims, name, self._attrs() | attrs)

    def mean(self) -> xr.DataArray:
        """The posterior mean, shaped like the prior."""
        white, prior = self._solution()[2], self.prior_
        values = prior.mean + prior._color(white).reshape(prior.shape)
        return self._labelled(from_numpy(values, "auto"), "prediction")

    def _variances(self) -> np.ndarray:
        if self._variance is None:
            self._variance = self._solution()[0].variance()
        return self._variance

    def variance(self) -> xr.DataArray:
        """The diagonal of ``C_post``. Its ``relative_standard_error`` is 0 if it is exact."""
        error = self._solution()[0].variance_error
        array = _lazy(self._variances, self.prior_.shape)
        return self._labelled(array, "variance", relative_standard_error=error)

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if len(rows) < len(columns):
            return self._block(columns, rows).T
        system = self._solution()[0]
        parts = [system.covariance(columns[some])[rows] for some in system.blocks(len(columns))]
        return np.hstack([np.empty((len(rows), 0)), *parts])

    def covariance(self, rows: Any, columns: Any = None) -> xr.DataArray:
        """A block of ``C_post``, which takes a solve for each cell of its shorter side.

        Parameters
        ----------
        rows, columns : slice or array_like of int
            Cells, numbered in C order. ``columns`` defaults to ``rows``.
        """
        size = self._solution()[0].shape[1]
        sides = {"row": flat_cells(rows, size, "rows")}
        sides["column"] = flat_cells(rows if columns is None else columns, size, "columns")
        shape = tuple(map(len, sides.values()))
        require_host_memory(16 * math.prod(shape), "this block", "ask for fewer cells")
        return xr.DataArray(
            _lazy(self._block, shape, *sides.values()), sides, list(sides), "covariance"
        )

    def _draws(self, size: int, seed: int) -> np.ndarray:
        (system, _, white), random = self._solution(), np.random.default_rng(seed)
        parts = [system.deviations(len(some), random) for some in system.blocks(size)]
        mean = self.prior_.mean.reshape(-1, 1) + self.prior_._color(white)
        return np.asarray((mean + np.hstack(parts)).T)

    def sample(self, size: int = 1, seed: Any = None) -> xr.DataArray:
        """Draws from the posterior, along a first dimension ``draw``.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Gives the same draws by any method, and on any number of workers.
        """
        shape = (check_count(size, "size"), *self._solution()[0].prior.shape)
        require_host_memory(24 * math.prod(shape), "this many draws", "draw fewer at a time")
        number = int(np.random.default_rng(seed).integers(2**63))
        return self._labelled(_lazy(self._draws, shape, size, number), "draws")

    def log_evidence(self) -> xr.DataArray:
        """``log N(d; G m₀, G C Gᵀ + Cd)``. Its attribute ``standard_error`` is 0 if it is exact."""
        system, residual, white = self._solution()
        (logdet, error), count = system.logdet(), len(residual)
        misfit = np.square(residual - system.times(white)).sum() + np.square(white).sum()
        logdet += self._whitening.logdet + count * math.log(self._scale)
        value = da.from_array(np.array(log_evidence(misfit, logdet, count)))
        return xr.DataArray(value, name="log_evidence", attrs={"standard_error": error / 2})

    def cross_validate(self) -> pd.DataFrame:
        """Predict each datum from all the others, with no refit. Pass the table to `scores`.

        Except by the sparse factor that takes a solve for each, so at most 2,000 are taken, evenly
        spread, or 64 by iterations.

        Returns
        -------
        pandas.DataFrame
            ``observed``, ``prediction``, its ``variance`` and the ``noise``, by the datum's row.
        """
        system, residual, white = self._solution()
        if not sparse.issparse(self._whitening.matrix):
            raise ValueError("correlated errors cannot be left out one at a time; give variances")
        rows = np.arange(len(residual))
        if not isinstance(system, BySparseFactor):
            rows = spread_rows(len(rows), _VALIDATED[isinstance(system, ByIterations)])
            logger.info("leaving out %d of the %d data in turn", len(rows), len(residual))
        share, noise = (
            system.unexplained(rows),
            self._scale / self._whitening.matrix.diagonal()[rows] ** 2,
        )
        errors, observed = (
            (residual - system.times(white))[rows, 0] / share,
            self._data[self._kept[rows]],
        )
        table = {"observed": observed, "prediction": observed - errors * np.sqrt(noise)}
        table |= {"variance": noise * np.maximum(1 / share - 1, 0), "noise": noise}
        return pd.DataFrame(table, self._kept[rows])

    def save(
        self, path: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Store the problem with its fitted prior and noise, for `gpdask.load`, which factors anew.

        Parameters
        ----------
        path : str, Path or Zarr store
            A folder or a URL, such as ``"posterior.zarr"``.
        overwrite : bool
            Replace ``path`` if it exists.
        storage_options : dict, optional
            For a URL, as in pandas.
        """
        prior, matrix = self._solution()[0].prior, self._matrix
        kinds = [name for name, kind in _PRIORS.items() if isinstance(prior, kind)]
        if isinstance(matrix, LinearOperator) or not kinds:
            raise TypeError(
                "a LinearOperator or a prior of your own is code, which a saved model does not "
                "hold; write mean() and variance() with write_map instead"
            )
        if sparse.issparse(matrix):
            matrix = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
        record = {
            "forward": matrix,
            "data": self._data,
            "noise": _noise_array(self.noise_)[None],
        }
        record |= {"prior": {"kind": kinds[0], **prior._to_plain()}, "method": self.method_}
        record |= {"device": self.device, **record_notes(self.notes_)}
        archive.write(path, self._kind, record, overwrite, storage_options)

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        device, saved = "cpu" if record["device"] == "cpu" else "auto", dict(record["prior"])
        prior, matrix = _PRIORS[saved.pop("kind")]._from_plain(saved, device), record["forward"]
        if isinstance(matrix, dict):
            parts = matrix["data"], matrix["indices"], matrix["indptr"]
            matrix = sparse.csr_array(parts, shape=(len(record["data"]), prior.size))
        noise = np.asarray(record["noise"])[0]
        model = cls(matrix, prior, noise, method=record["method"], device=device)
        model._read(record["data"], noise, Notes(silent=True))
        model._set_fit(prior, noise, 1.0, SYSTEMS[record["method"]], restore_notes(record))
        return model

    def __repr__(self) -> str:
        if "prior_" not in vars(self):
            return "<LinearInversion, not fitted>"
        count, shape = len(self._kept), self.prior_.shape
        return f"<LinearInversion of {count:,} data for {shape}, by {self.method_}>"
