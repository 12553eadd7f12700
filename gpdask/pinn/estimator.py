"""The `PINN` estimator, which is this package's public interface."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from gpdask.inputs.masks import read_mask
from gpdask.inputs.targets import read_targets
from gpdask.notices import Notes, warn
from gpdask.pinn import regions, saving, tiles
from gpdask.pinn.domain import domain_grid
from gpdask.pinn.ensemble import Ensemble
from gpdask.pinn.problem import PDEProblem
from gpdask.pinn.readings import read_readings
from gpdask.pinn.run import TrainingRun, need_torch
from gpdask.pinn.settings import Schedule
from gpdask.pinn.trained import TrainedPINN
from gpdask.posterior.maps import Layers
from gpdask.runtime import scheduler
from gpdask.runtime.graph import from_numpy
from gpdask.runtime.resources import current_resources
from gpdask.runtime.scheduler import watching
from gpdask.storage import archive

#: These are saved in another form, or not at all.
_NOT_SAVED_AS_KEYWORDS = ("equation", "domain", "conditions", "callback", "checkpoint")
_NO_VARIANCE = (
    "one network has no variance; fit an ensemble with members=5, or use "
    'gd.reconstruct(method="hybrid")'
)


def _is_true(answer: Any) -> bool:
    """Whether a callback returned True, from Python, NumPy or PyTorch. A plot, say, is not."""
    scalar = np.shape(answer) in ((), (1,)) if hasattr(answer, "dtype") else False
    return (answer.item() if scalar else answer) is True


class PINN(RegressorMixin, BaseEstimator):
    """A network that fits readings and obeys an equation.

    It minimises ``Σ weight · mean(misfit²)`` over the terms ``data``, ``equation``, ``boundary``
    and ``initial``. Misfits of values are in units of the field's spread, and the equation's
    residual in units of its response to the field. Where the equation is wrong, so is the map:
    with many even readings, krige.

    Parameters
    ----------
    equation : Equation, System or callable
        A bare function is taken as ``Equation(function)``.
    domain : Box or its bounds, Ball or Polygon, optional
        Where the equation holds. By default the box around the readings.
    conditions : list of Dirichlet, Neumann, Robin, Periodic or Initial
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
    steps : int
        The steps of Adam, which comes first.
    bfgs_steps, lbfgs_steps : int, optional
        The most steps of the optimiser that follows; give one. Self-scaled BFGS gets much further
        than L-BFGS, so it is the default unless readings could bend a free boundary with their
        noise. It gives way to L-BFGS above 6,000 weights. By default either has 2,500.
    learning_rate : float
        Adam's first rate. It decays tenfold.
    tolerance : float
        Stop when two rounds after Adam in a row each gain less than this share of the loss.
    target_loss : float
        Stop as soon as the loss is no more than this.
    fourier : float or list of float, optional
        Feed the network random waves too, with about this many across the domain, for a field
        with fine detail.
    causal : bool or float
        Learn early times first: the residual at ``t`` has the weight ``exp(-ε ∫ residual² dt)``,
        over the share of the time before it. True stands for ``ε = 1000``.
    members : int
        Train so many networks side by side on the Dask workers, which then need PyTorch. Their
        mean has a variance, which is calibrated on the readings that each one leaves out.
    seed : int
        Repeats a run exactly, unless the kriging sampler's jobs run beside it.
    device : {"auto", "cpu", "cuda"}
        One network trains in this process, and predicts on the workers.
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
        have moved, and whether a kriging was out. An unknown that is named like one of the other
        columns gets the prefix ``learned_``.
    collocation_ : (collocation, d) ndarray
        The latest points.
    notes_ : list of str
        What the fit chose, and how it ended.
    """

    _kind = "pinn"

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
        bfgs_steps: int | None = None,
        lbfgs_steps: int | None = None,
        learning_rate: float = 1e-2,
        tolerance: float = 1e-3,
        target_loss: float = 0.0,
        fourier: Any = None,
        causal: bool | float = False,
        members: int = 1,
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
        self.bfgs_steps = bfgs_steps
        self.lbfgs_steps = lbfgs_steps
        self.learning_rate = learning_rate
        self.tolerance = tolerance
        self.target_loss = target_loss
        self.fourier = fourier
        self.causal = causal
        self.members = members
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
            The places of the readings. A problem that its conditions determine needs none.
        y : (n,) array_like, optional
            The readings. For a `System`, (n, fields), with NaN where one was not measured.

        Returns
        -------
        self
        """
        for name in [name for name in vars(self) if name.endswith("_") or name == "_fitted"]:
            delattr(self, name)
        need_torch()
        from gpdask.pinn.training import training_modes

        with training_modes():
            return self._fit(X, y)

    def _fit(self, X: Any, y: Any) -> "PINN":
        run = self._start(X, y)
        if self.checkpoint is not None:
            run.use_checkpoint(Path(self.checkpoint))
        self._inbox: deque[np.ndarray] = deque()

        def between() -> bool:
            self._publish(run.snapshot())
            return self.callback is not None and _is_true(self.callback(self))

        try:
            with scheduler.progress(self.progress or scheduler.shows_progress()):
                run.train(between, self._inbox)
            self._publish(run.snapshot())
            run.diagnose()
        finally:
            inbox = self._inbox
            del self._inbox
        if late := sum(len(rows) for rows in inbox):
            run.notes.warn(f"{late} reading(s) came after training ended, and are not in the model")
        self._publish(run.snapshot())
        return self

    def _start(self, X: Any, y: Any) -> Any:
        schedule = Schedule(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Schedule)})
        problem = PDEProblem.of(self.equation, self.domain, self.conditions, X, y, notes := Notes())
        if schedule.members == 1:
            return TrainingRun(problem, schedule, self.seed, notes)
        return Ensemble(problem, schedule, self.seed, notes, self.callback is not None)

    def _publish(self, trained: TrainedPINN) -> None:
        self._fitted, self.history_, self.notes_ = trained, trained.history, trained.notes
        self.coefficients_, self.collocation_ = trained.coefficients, trained.collocation
        self.n_features_in_ = len(trained.network.domain.axes)

    @property
    def _trained(self) -> TrainedPINN:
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
        network, fields = self._trained.network, self._trained.fields
        inbox.append(read_readings(X, y, network.domain, network.log, Notes(), None, fields)[0])

    def _check_variance(self, wanted: bool) -> None:
        if wanted and self._trained.members == 1:
            raise ValueError(_NO_VARIANCE)

    def predict(self, P: Any, return_std: bool = False, *, field: str | None = None) -> Any:
        """The field at points, and NaN outside the domain. A Dask array in gives a lazy one out.

        Parameters
        ----------
        P : (m, d) array_like or DataFrame
            Targets. The columns of a DataFrame are matched by name.
        return_std : bool
            Give the standard deviation too. It needs an ensemble.
        field : str, optional
            One field of a `System`, or a coefficient that is an unknown field.

        Returns
        -------
        mean, std : (m,) array, or (m, fields) for a whole `System`
        """
        self._check_variance(return_std)
        trained, device = self._trained, self._device()
        if field is not None and field not in trained.committees:
            raise ValueError(f"field must be one of {list(trained.committees)}, not {field!r}")
        table = read_targets(trained.labels, P, warn_far=False)
        lazy = isinstance(table, da.Array)
        points = table.rechunk({1: -1}) if lazy else from_numpy(table, (tiles.CHUNK, -1))
        names = trained.fields if field is None else [field]
        parts = [tiles.at_points(trained.committees[name], 2, points, device) for name in names]
        moments = da.stack(parts, axis=-1) if len(parts) > 1 else parts[0]
        if not lazy:
            with watching():
                moments = moments.compute()
            if outside := int(np.isnan(moments[0]).sum()) // len(parts):
                warn(
                    f"{outside} target(s) lie outside the domain {trained.network.domain.box}, so "
                    "they are NaN; fit with a domain= that holds them"
                )
        return (moments[0], np.sqrt(moments[1])) if return_std else moments[0]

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
        variance: bool | None = None,
    ) -> xr.Dataset:
        """A lazy map, whose tiles the workers evaluate. It is NaN outside the domain.

        Parameters
        ----------
        grid, crs, mask
            As in `Kriging.predict_grid`, but for ``"hull"``.
        spacing : float or one per axis
            In place of ``grid``: cover the domain at this spacing.
        variance : bool, optional
            By default there is one if the model is an ensemble.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``variance``, with a dimension ``field`` for a `System`, and a
            variable for each unknown field. Its attributes record the equation and the training.
        """
        self._check_variance(bool(variance))
        trained, device = self._trained, self._device()
        labels, variance = trained.labels, trained.members > 1 if variance is None else variance
        cells = domain_grid(trained.network.domain, grid, spacing, labels, crs)
        wanted = read_mask(cells, mask, labels.frame, None)
        parts = {
            name: tiles.on_grid(committee, 2, cells, wanted, device)
            for name, committee in trained.committees.items()
        }
        both = da.stack([parts.pop(name) for name in trained.fields], axis=1)
        field = Layers(variance).assemble(iter(both), labels, cells)
        for name, moments in parts.items():
            for label, layer in zip([name, f"{name}_variance"][: 1 + variance], moments):
                field[label] = xr.DataArray(layer, cells.coords, cells.dims)
        return field.assign_attrs(trained.attrs)

    def save(
        self, path: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Store the trained network and its history for `gpdask.load`.

        A loaded network predicts without PyTorch. Python functions are never stored: if the
        equation or a condition has one, set ``equation`` and ``conditions`` again before a new fit.

        Parameters
        ----------
        path : str, Path or Zarr store
            A folder or a URL, such as ``"network.zarr"``.
        overwrite : bool
            Replace ``path`` if it exists.
        storage_options : dict, optional
            For a URL, as in pandas.
        """
        archive.write(path, self._kind, self._record(), overwrite, storage_options)

    def _record(self) -> dict[str, Any]:
        return {
            "keywords": {
                k: v
                for k, v in self.get_params(deep=False).items()
                if k not in _NOT_SAVED_AS_KEYWORDS
            },
            "physics": saving.record_physics(self.equation, self.conditions),
            **saving.record_trained(self._trained),
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        equation, conditions = saving.restore_physics(record["physics"])
        domain = regions.from_plain(record["domain"])
        model = cls(equation, domain, conditions=conditions, **record["keywords"])
        model._publish(saving.restore_trained(record))
        return model

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        if "_fitted" not in vars(self):
            return str(super().__repr__(N_CHAR_MAX))
        attrs = self._trained.attrs
        learned = "".join(f", {name} = {value:.4g}" for name, value in self.coefficients_.items())
        return (
            f"<PINN of {attrs['observations']:,} readings under {attrs['equation']}: loss "
            f"{attrs['loss']:.3g} after {attrs['steps']:,} steps{learned}>"
        )
