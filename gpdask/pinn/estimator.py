"""The `PINN` estimator: the public face of this package."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from gpdask.inputs.masks import read_mask
from gpdask.inputs.targets import read_targets
from gpdask.notices import Notes, warn
from gpdask.pinn.domain import domain_grid
from gpdask.pinn.readings import read_readings
from gpdask.pinn.run import Run, Trained
from gpdask.pinn.settings import Schedule
from gpdask.pinn.surrogate import CHUNK
from gpdask.runtime import scheduler
from gpdask.runtime.graph import from_numpy
from gpdask.runtime.resources import current_resources

_NO_VARIANCE = 'a network has no variance of its own; gd.reconstruct(method="hybrid") gives one'


class PINN(RegressorMixin, BaseEstimator):
    """A network that fits readings and obeys an equation.

    It minimises ``Σ weight · mean(misfit²)`` over the terms ``data``, ``equation``, ``boundary``
    and ``initial``. Misfits of values are in units of the field's spread, and the equation's
    residual in units of its response to the field. Where the equation is wrong, so is the map:
    with many even readings, krige.

    Parameters
    ----------
    equation : Equation or callable
        A bare function is taken as ``Equation(function)``.
    domain : Box or its bounds, optional
        Where the equation holds. By default the box around the readings.
    conditions : list of Dirichlet, Neumann or Initial
    layers : list of int
        The widths of the hidden tanh layers.
    weights : dict or "balanced", optional
        Fixed weights for some of the terms, or weights that even out the terms' gradients. By
        default ``equation`` has 0.1 and the others 1.
    collocation : int
        The number of points at which the equation is enforced.
    sampler : {"kriging", "rad", "uniform"}
        How those points move. Half stay uniform, and half follow the residual, which ``"rad"``
        evaluates at every candidate, and ``"kriging"`` at a tenth as many probes, from which Dask
        kriges it while training goes on. ``"uniform"`` points never move.
    interval : int
        The steps in a round. Between rounds points move, readings join and a checkpoint is written.
    synchronous : bool
        Wait for each kriging, which makes that sampler reproducible as the others are.
    steps, lbfgs_steps : int
        The steps of Adam, and then the most steps of L-BFGS.
    learning_rate : float
        Adam's first rate. It decays tenfold.
    tolerance : float
        Stop when two rounds of L-BFGS in a row each gain less than this share of the loss.
    seed : int
        Repeats a run exactly, unless the kriging sampler's jobs run beside it.
    device : {"auto", "cpu", "cuda"}
        Training runs in this process, and prediction on the workers.
    precision : {"single", "double"}
        Of the network while it trains.
    checkpoint : path, optional
        A file that is written after each round, and from which the same fit resumes.
    callback : callable, optional
        Called with the model after each round. It may predict, call `add_readings`, or return
        True to stop.
    progress : bool
        Show a progress bar.

    Attributes
    ----------
    coefficients_ : dict
        The values found for the `Unknown` coefficients.
    history_ : pandas.DataFrame
        A row for each round: the loss, its unweighted terms, the unknowns, how often the points
        have moved, and whether a kriging was out.
    collocation_ : (collocation, d) ndarray
        The latest points.
    notes_ : list of str
        What the fit chose, and how it ended.
    """

    def __init__(
        self,
        equation: Any,
        domain: Any = None,
        *,
        conditions: Any = (),
        layers: Sequence[int] = (24, 24, 24, 24),
        weights: Any = None,
        collocation: int = 2000,
        sampler: str = "kriging",
        interval: int = 100,
        synchronous: bool = False,
        steps: int = 500,
        lbfgs_steps: int = 2500,
        learning_rate: float = 1e-2,
        tolerance: float = 1e-3,
        seed: int = 0,
        device: str = "auto",
        precision: str = "single",
        checkpoint: str | Path | None = None,
        callback: Callable[["PINN"], Any] | None = None,
        progress: bool = False,
    ) -> None:
        self.equation = equation
        self.domain = domain
        self.conditions = conditions
        self.layers = layers
        self.weights = weights
        self.collocation = collocation
        self.sampler = sampler
        self.interval = interval
        self.synchronous = synchronous
        self.steps = steps
        self.lbfgs_steps = lbfgs_steps
        self.learning_rate = learning_rate
        self.tolerance = tolerance
        self.seed = seed
        self.device = device
        self.precision = precision
        self.checkpoint = checkpoint
        self.callback = callback
        self.progress = progress

    def fit(self, X: Any = None, y: Any = None) -> "PINN":
        """Train. After Ctrl-C the model holds the last finished round.

        Parameters
        ----------
        X : (n, d) array_like or DataFrame, optional
            The places of the readings. A problem that its conditions settle needs none.
        y : (n,) array_like, optional
            The readings.

        Returns
        -------
        self
        """
        for name in [name for name in vars(self) if name.endswith("_") or name == "_fitted"]:
            delattr(self, name)
        run = self._start(X, y)
        if self.checkpoint is not None:
            run.keep_in(Path(self.checkpoint))
        self._inbox: deque[np.ndarray] = deque()

        def between() -> bool:
            self._publish(run)
            return self.callback is not None and self.callback(self) is True

        try:
            with scheduler.progress(self.progress or scheduler.shows_progress()):
                run.train(between, self._inbox)
            self._publish(run)
            run.review()
        finally:
            inbox = self._inbox
            del self._inbox
        if late := sum(len(rows) for rows in inbox):
            run.notes.warn(f"{late} reading(s) came after training ended, and are not in the model")
        self._publish(run)
        return self

    def _start(self, X: Any, y: Any) -> Run:
        schedule = Schedule(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Schedule)})
        return Run(self.equation, self.domain, self.conditions, X, y, schedule, self.seed, Notes())

    def _publish(self, run: Run) -> None:
        self._fitted = run.snapshot()
        self.history_ = pd.DataFrame(run.training.history).set_index("step")
        self.coefficients_, self.collocation_ = run.training.coefficients(), run.training.points
        self.notes_, self.n_features_in_ = list(run.notes), len(run.domain.axes)

    @property
    def _trained(self) -> Trained:
        if "_fitted" not in vars(self):
            raise NotFittedError("this PINN is not fitted yet; call fit first")
        return self._fitted

    def add_readings(self, X: Any, y: Any) -> None:
        """Hand new readings to a running `fit`, from its callback or from another thread.

        They join before the next round. Those that arrive in the last round earn one more.

        Parameters
        ----------
        X, y
            As in `fit`.
        """
        inbox = vars(self).get("_inbox")
        if inbox is None or "_fitted" not in vars(self):
            raise RuntimeError(
                "readings can be added once fit has finished its first round, and until it "
                "returns; otherwise pass all of them to fit"
            )
        network = self._trained.network
        inbox.append(read_readings(X, y, network.domain, network.log, Notes())[0])

    def predict(self, P: Any, return_std: bool = False) -> Any:
        """The field at points, and NaN outside the domain. A Dask array in gives a lazy one out.

        Parameters
        ----------
        P : (m, d) array_like or DataFrame
            Targets. The columns of a DataFrame are matched by name.
        return_std : bool
            Must be False: a network has no variance. The hybrid method of `reconstruct` has one.

        Returns
        -------
        (m,) array
        """
        if return_std:
            raise ValueError(_NO_VARIANCE)
        network, labels, _ = self._trained
        table = read_targets(labels, P, wary=False)
        device = self._device()
        if isinstance(table, da.Array):
            u = network.at(table.rechunk({1: -1}), device)
        else:
            u = network.at(from_numpy(table, (CHUNK, -1)), device).compute()
            if outside := int(np.isnan(u).sum()):
                warn(
                    f"{outside} target(s) lie outside the domain {network.domain.box}, so they "
                    "are NaN; fit with a domain= that holds them"
                )
        return np.exp(u) if network.log else u

    def _device(self) -> str:
        """Where tiles are evaluated. Training on a GPU needs PyTorch, but this needs CuPy."""
        return current_resources("cpu" if self.device == "cpu" else "auto").device

    def predict_grid(
        self,
        grid: Any = None,
        *,
        spacing: Any = None,
        crs: Any = None,
        mask: Any = None,
        variance: bool = False,
    ) -> xr.Dataset:
        """A lazy map, whose tiles the workers evaluate. It is NaN outside the domain.

        Parameters
        ----------
        grid, crs, mask
            As in `Kriging.predict_grid`, but for ``"hull"``.
        spacing : float or one per axis
            In place of ``grid``: cover the domain at this spacing.
        variance : bool
            Must be False, as in `predict`.

        Returns
        -------
        xarray.Dataset
            ``prediction``. Its attributes record the equation, the unknowns and the training.
        """
        if variance:
            raise ValueError(_NO_VARIANCE)
        network, labels, attrs = self._trained
        resolved = domain_grid(network.domain, grid, spacing, labels, crs)
        device = self._device()
        u = network.on(resolved, read_mask(resolved, mask, labels.frame, None), device)
        values = da.exp(u) if network.log else u
        prediction = xr.DataArray(values, resolved.coords, resolved.dims, attrs=labels.value_attrs)
        return xr.Dataset({"prediction": prediction}, attrs=attrs)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Store the trained network and its history for `gpdask.load`.

        A loaded network predicts without PyTorch. Python functions are never stored: if the
        equation or a condition has one, set ``equation`` and ``conditions`` again before a new fit.

        Parameters
        ----------
        path : str or Path
            A Zarr store, such as ``"network.zarr"``.
        overwrite : bool
            Replace ``path`` if it exists.
        """
        from gpdask.pinn.saving import record
        from gpdask.storage import archive

        archive.write(path, "pinn", record(self), overwrite)

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        if "_fitted" not in vars(self):
            return str(super().__repr__(N_CHAR_MAX))
        attrs = self._trained.attrs
        learned = "".join(f", {name} = {value:.4g}" for name, value in self.coefficients_.items())
        return (
            f"<PINN of {attrs['observations']:,} readings under {attrs['equation']}: loss "
            f"{attrs['loss']:.3g} after {attrs['steps']:,} steps{learned}>"
        )
