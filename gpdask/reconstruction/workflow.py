"""`reconstruct`: readings in, and a map by the method that suits them out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from gpdask.frame.labelled import as_dataset
from gpdask.inputs.cells import Cells
from gpdask.inputs.grid import Grid
from gpdask.inputs.masks import read_mask
from gpdask.kriging.estimator import Kriging
from gpdask.notices import Notes
from gpdask.pinn import PINN
from gpdask.pinn.domain import Domain, bounding_domain, domain_grid
from gpdask.pinn.equations import as_equation
from gpdask.pinn.folds import blocked_folds, lifelike_folds
from gpdask.pinn.readings import read_readings
from gpdask.pinn.regions import as_box
from gpdask.reconstruction import choice
from gpdask.reconstruction.hybrid import Fold, hybrid_map, train_folds

METHODS = ("auto", "kriging", "pinn", "hybrid")


def reconstruct(
    X: Any,
    y: Any,
    grid: Any = None,
    *,
    equation: Any = None,
    method: str = "auto",
    domain: Any = None,
    conditions: Any = (),
    spacing: Any = None,
    crs: Any = None,
    mask: Any = None,
    validate: bool = False,
    min_readings: int = 100,
    max_variation: float = 0.6,
    max_empty: float = 0.1,
    seed: int = 0,
    kriging: Mapping[str, Any] | None = None,
    pinn: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Map a field from its readings, and from its physics where those are too few.

    Parameters
    ----------
    X, y
        The readings, as for `Kriging.fit`.
    grid, spacing, crs, mask
        As for `Kriging.predict_grid`. With an equation, ``spacing`` covers the domain.
    equation, conditions
        As for `pinn.PINN`. Under an equation for the logarithm, kriging is of the logarithm too.
    method : {"auto", "kriging", "pinn", "hybrid"}
        ``"hybrid"`` is ``network(x) + kriged residual(x)``, with a variance calibrated on held-out
        readings; it trains five networks. ``"pinn"`` trains one, and has no variance. ``"auto"``
        kriges if there is no equation or the readings are many and even, and is otherwise hybrid.
    domain : pinn.Box, optional
        Where the equation holds. By default the box around the grid and the readings.
    validate : bool
        Let ``"auto"`` decide by which method better predicts four held-out regions.
    min_readings, max_variation, max_empty
        What many and even means: at least this many places, a coefficient of variation of
        nearest-neighbour distances under this, and at most this share of the domain empty.
    seed : int
        Training is synchronous here, so the same seed gives the same map.
    kriging, pinn : dict, optional
        Further keywords for `Kriging` and for `pinn.PINN`.

    Returns
    -------
    xarray.Dataset
        A lazy ``prediction`` and, unless the method is ``"pinn"``, ``variance``. The attributes
        ``method`` and ``reason`` tell what was chosen and why.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    reason, notes = "it was asked for", Notes()
    if equation is None:
        if method in ("pinn", "hybrid"):
            raise ValueError(f'method="{method}" needs equation=, such as gd.pinn.Attenuation()')
        if domain is not None or conditions:
            raise ValueError("domain and conditions belong to an equation; pass equation= too")
        model = Kriging(**(kriging or {})).fit(X, y)
        reason = "there is no equation" if method == "auto" else reason
        return _signed(
            model.predict_grid(grid, spacing=spacing, crs=crs, mask=mask), "kriging", reason
        )

    equation, box = as_equation(equation), as_box(domain)
    given = (kriging or {}).get("crs")
    table, region, labels = read_readings(X, y, box, equation.log, notes, given)
    points, u, frame = table[:, :-1], table[:, -1], labels.frame
    if region is None:
        corners = Grid.resolve(frame, grid, spacing, crs=crs, points=points).window().box()
        spanned = points if corners is None else np.vstack([points, corners])
        region = Domain(bounding_domain(spanned, frame.names))
    resolved = domain_grid(region, grid, spacing, labels, crs)
    cells = Cells(resolved, read_mask(resolved, mask, frame, points), [])
    # Rows that were dropped stay dropped, and names, units and the system carry over.
    places = as_dataset(frame, points)
    values = xr.DataArray(np.exp(u) if equation.log else u, None, "row", labels.name, labels.attrs)
    kriger = Kriging(
        **{"transform": "log" if equation.log else None, "geographic": False, **(kriging or {})}
    )
    training = {"conditions": conditions, "seed": seed, "synchronous": True, **(pinn or {})}
    network = PINN(equation, region.named, **training)

    folds: list[Fold] = []
    if method == "auto":
        if validate:
            blocks = blocked_folds(points, region)
            folds = train_folds(network, points, values.values, blocks)
            enough, reason = _contest(kriger, folds, table, equation.log)
        else:
            enough, reason = choice.by_layout(
                points, region, min_readings, max_variation, max_empty
            )
        method = "kriging" if enough else "hybrid"
        notes.tell(f"chose the {method} method, because {reason}")
    template, mask = resolved.template, cells.mask
    if method == "kriging":
        field = kriger.fit(places, values).predict_grid(template, mask=mask)
    elif method == "pinn":
        field = network.fit(places, values).predict_grid(template, mask=mask)
    else:
        held = lifelike_folds(points, region, seed)
        network.fit(places, values)
        if not (folds and np.array_equal(held, blocks)):
            folds = train_folds(network, points, values.values, held)
        field = hybrid_map(network, folds, table, cells, notes)
    field.attrs["notes"] = "\n".join(filter(None, [*notes, field.attrs["notes"]]))
    return _signed(field, method, reason)


def _contest(kriger: Kriging, folds: list[Fold], table: np.ndarray, log: bool) -> tuple[bool, str]:
    """Whether kriging predicts the held-out regions better. It too is fitted without each."""
    points, u = table[:, :-1], table[:, -1]
    errors = np.empty((2, len(u)))
    for held, network in folds:
        model = clone(kriger)
        if np.ndim(model.noise):
            model.set_params(noise=np.asarray(model.noise)[~held])
        model.fit(points[~held], np.exp(u[~held]) if log else u[~held])
        median = model.quantile(points[held], 0.5)
        errors[0, held] = np.log(np.maximum(median, 1e-300)) if log else median
        errors[1, held] = network(points[held])
    kriged, learned = np.sqrt(np.mean((errors - u) ** 2, axis=1))
    return kriged <= learned, (
        f"on held-out regions the RMSE{' of the logarithm' * log} is {kriged:.3g} for kriging and "
        f"{learned:.3g} for the network"
    )


def _signed(field: xr.Dataset, method: str, reason: str) -> xr.Dataset:
    solver = {"kriging_method": field.attrs["method"]} if method == "kriging" else {}
    return field.assign_attrs(method=method, reason=reason, **solver)
