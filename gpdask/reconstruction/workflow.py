"""`reconstruct`: map readings by whichever method cross-validates best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpdask.estimators.kriging.estimator import Kriging
from gpdask.inputs.lazy import compute_together
from gpdask.notices import Notes
from gpdask.pinn import PINN
from gpdask.pinn.equations import Equation, as_equation
from gpdask.pinn.folds import FOLDS, lifelike_folds
from gpdask.pinn.regions import as_box
from gpdask.pinn.trained import learned_attrs
from gpdask.reconstruction import applicable, choice, peak
from gpdask.reconstruction.applicable import ApplicableMethods
from gpdask.reconstruction.details import Details
from gpdask.reconstruction.methods import CandidateMethod, EstimatorMethod, HybridMethod
from gpdask.reconstruction.survey import Survey
from gpdask.sources.estimator import PointSources
from gpdask.sources.fitting import misplaced
from gpdask.sources.shields import as_shields

METHODS = ("auto", "kriging", "sources", "pinn", "hybrid")
_ASKED = "it was asked for"


def reconstruct(
    X: Any,
    y: Any,
    grid: Any = None,
    *,
    equation: Any = None,
    method: str = "auto",
    domain: Any = None,
    conditions: Any = (),
    shields: Any = (),
    spacing: Any = None,
    crs: Any = None,
    mask: Any = None,
    validate: bool = False,
    min_readings: int | None = None,
    max_variation: float | None = None,
    max_empty: float | None = None,
    seed: int = 0,
    kriging: Mapping[str, Any] | None = None,
    sources: Mapping[str, Any] | None = None,
    pinn: Mapping[str, Any] | None = None,
    return_details: bool = False,
) -> Any:
    """Map a field by the method that best predicts held-out readings.

    Kriging is tried first. `PointSources` follow under `pinn.Attenuation`, or with no equation if
    shields are given or the readings have a peak. A network is trained only where it may still win.

    Parameters
    ----------
    X, y
        The readings, as for `Kriging.fit`.
    grid, spacing, crs, mask
        As for `Kriging.predict_grid`. ``spacing`` covers the domain.
    equation, conditions
        As for `pinn.PINN`. Under an equation for the logarithm, kriging is of the logarithm too.
    method : {"auto", "kriging", "sources", "pinn", "hybrid"}
        ``"hybrid"`` is ``network(x) + kriged residual(x)``, with a variance calibrated on held-out
        readings; it trains five networks. ``"pinn"`` trains one, and has no variance. ``"auto"``
        compares the methods by cross-validation, and may also give a ``"blend"`` of two.
    domain : pinn.Box, pinn.Ball or pinn.Polygon, optional
        Where the physics holds. By default the box around the grid and the readings.
    shields : list of Shield
        As for `PointSources`.
    validate : bool
        Hold out four regions, and validate every method that applies, whatever it costs.
    min_readings, max_variation, max_empty : optional
        Given any of these, ``"auto"`` compares nothing. It kriges if there are at least this many
        places (100), the coefficient of variation of nearest-neighbour distances is under this
        (0.6) and at most this share of the domain is empty (0.1), and is otherwise hybrid.
    seed : int
        Training is synchronous here, so the same seed gives the same map.
    kriging, sources, pinn : dict, optional
        Further keywords for `Kriging`, `PointSources` and `pinn.PINN`.
    return_details : bool
        Also return what `write_report` needs to know of the fit.

    Returns
    -------
    field : xarray.Dataset
        A lazy ``prediction`` and, unless the method is ``"pinn"``, ``variance``. The attributes
        ``method`` and ``reason`` tell what was chosen and why, and ``contest`` is the table of
        held-out errors, as CSV.
    details : object
        Only if asked for. Pass it to `write_report` in place of a model.

    Warns
    -----
    GpdaskWarning
        If the peak is poorly constrained.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    equation, kriging = None if equation is None else as_equation(equation), dict(kriging or {})
    X, y, noise = compute_together({"X": X, "y": y, "noise": kriging.get("noise")})
    kriging |= {} if noise is None else {"noise": noise}
    given = dict(sources or {}) | ({"shields": shields} if as_shields(shields) else {})
    sources_requested = (
        method == "sources" or bool(given) or (method == "auto" and sources is not None)
    )
    limits = min_readings, max_variation, max_empty
    by_thresholds = (
        equation is not None and not validate and any(limit is not None for limit in limits)
    )
    _check(equation, method, conditions, sources_requested)
    if by_thresholds and sources_requested and method == "auto":
        raise ValueError(
            "the thresholds choose kriging or the hybrid, which know no shields; drop them"
        )
    where = {"grid": grid, "spacing": spacing, "crs": crs, "mask": mask}
    if equation is None and not sources_requested:
        if domain is not None and method == "kriging":
            raise ValueError("kriging takes no domain; leave it out, or pass mask=")
        if method == "kriging" or (
            domain is None and not applicable.may_hide_sources(X, y, kriging)
        ):
            alone = Kriging(**kriging).fit(X, y)
            reason = "there is no equation" if method == "auto" else _ASKED
            details = Details("kriging", reason, alone.notes_, alone)
            return _result(alone.predict_grid(**where), details, return_details)

    # With no physics at all, kriging is just what it would be alone, and reports dropped rows.
    bare = equation is None and domain is None and not sources_requested
    log, notes = equation is None or equation.log, Notes()
    input_notes = Notes(silent=True) if bare else notes
    survey = Survey.of(
        X, y, as_box(domain), log, kriging.get("crs"), input_notes, bare=bare, **where
    )
    defaults: Any = {} if bare else {"transform": "log" if log else None, "geographic": False}
    kriging_method = EstimatorMethod(
        "kriging", Kriging(**defaults | kriging), survey, (X, y) if bare else None
    )
    sources_method, network = None, None
    if (source_keywords := applicable.source_keywords(equation)) is not None:
        if not (cause := misplaced(survey.labels.frame, survey.points)):
            source_keywords |= {
                "domain": survey.region.named,
                "device": kriging.get("device") or "auto",
            }
            source_keywords |= {"seed": seed, "crs": kriging.get("crs") if bare else None, **given}
            model = PointSources(**source_keywords)
            sources_method = EstimatorMethod("sources", model, survey, (X, y) if bare else None)
        elif sources_requested:
            raise ValueError(cause)
    if equation is not None:
        training = {"conditions": conditions, "seed": seed, "synchronous": True, **(pinn or {})}
        network = HybridMethod(PINN(equation, survey.region.named, **training), survey)
    methods = ApplicableMethods(
        survey, kriging_method, sources_method, network, sources_requested, bool(conditions)
    )

    even, layout = choice.by_layout(survey.points, survey.region, *limits)
    few = len(survey.u) < 3 * FOLDS and not validate and (sources_method or network is None)
    if method != "auto" or by_thresholds or few:
        if method != "auto":
            reason = _ASKED
        elif by_thresholds:
            method, reason = "kriging" if even else "hybrid", layout
        else:
            method, reason = (
                "sources" if sources_method else "kriging",
                "there are too few to hold any out",
            )
        if reason != _ASKED:
            notes.tell(f"chose the {method} method, because {reason}")
        field = _map_by_name(methods, method, seed, notes)
        return _result(field, Details.of(methods, method, reason, notes), return_details)

    comparison = methods.compare(seed, validate, even)
    chosen = comparison.best
    reason = comparison.reason() or ("there is no equation" if network is None else layout)
    notes.tell(f"chose the {chosen.name} method, because {reason}")
    field = _map_with(methods, chosen, notes)
    if domain is not None and not (even and chosen is kriging_method):
        field = survey.cut(field)
    if equation is not None and not (even and chosen is kriging_method):
        field.attrs = _physics_attrs(methods, equation, field.attrs) | field.attrs
    field.attrs["contest"] = comparison.table().to_csv(float_format="%.4g")
    return _result(
        field, Details.of(methods, chosen.name, reason, notes, comparison), return_details
    )


def _check(
    equation: Equation | None, method: str, conditions: Any, sources_requested: bool
) -> None:
    if equation is None and method in ("pinn", "hybrid"):
        raise ValueError(f'method="{method}" needs equation=, such as gd.pinn.Attenuation()')
    if equation is None and conditions:
        raise ValueError("conditions belong to an equation; pass equation= too")
    if equation is not None and len(equation.fields) > 1:
        raise ValueError("reconstruct maps one field; give a System to pinn.PINN")
    if sources_requested and applicable.source_keywords(equation) is None:
        raise ValueError(
            f"point sources and shields do not solve {equation}; leave them out, or the equation"
        )
    if sources_requested and method not in ("auto", "sources"):
        raise ValueError(f'method="{method}" knows no sources or shields; use "auto" or "sources"')


def _map_by_name(methods: ApplicableMethods, method: str, seed: int, notes: Notes) -> xr.Dataset:
    """Map with the named ``method``, which was chosen without cross-validation."""
    survey, network = methods.survey, methods.network
    if network is None or method in ("kriging", "sources"):
        if method == "sources" and methods.sources is not None:
            return survey.cut(_map_with(methods, methods.sources, notes))
        return _map_with(methods, methods.kriging, notes)
    if method == "hybrid":
        folds = lifelike_folds(survey.points, survey.region, seed)
        for label in np.unique(folds):
            network.held_out(folds == label)
        return _map_with(methods, network, notes)
    field = network.fitted.predict_grid(survey.cells.grid.template, mask=survey.cells.mask_array())
    network.notes.replay(notes)
    if methods.plausible_sources:
        peak.missed_source(methods.plausible_sources, survey, method, notes)
    return field.assign_attrs(notes="\n".join(notes))


def _map_with(methods: ApplicableMethods, chosen: CandidateMethod, notes: Notes) -> xr.Dataset:
    """Map with the ``chosen`` method, report its deferred notes, and warn of an uncertain peak."""
    field = chosen.map()
    chosen.notes.replay(notes)
    warned = any("peak is poorly constrained" in note for note in notes)
    sources = None if chosen is methods.sources or warned else methods.plausible_sources
    if sources and not peak.missed_source(sources, methods.survey, chosen.name, notes):
        peak.check_interval(chosen, methods.survey, notes)
    lines = dict.fromkeys([*notes, *field.attrs["notes"].splitlines()])
    return field.assign_attrs(notes="\n".join(lines))


def _physics_attrs(
    methods: ApplicableMethods, equation: Equation, attrs: dict[str, Any]
) -> dict[str, Any]:
    """The attributes for the equation and its unknowns, which a map has whatever its method."""
    physics: dict[str, Any] = {
        "equation": repr(equation),
        "domain": repr(methods.survey.region.box),
    }
    if applicable.has_unknowns(equation) and not any(name.startswith("learned_") for name in attrs):
        if methods.sources is not None:
            physics["learned_k"] = float(
                methods.sources.fitted.coefficients_["estimate"].get("k", np.nan)
            )
        elif methods.network is not None:
            physics |= learned_attrs(methods.network.fitted.coefficients_)
    return physics


def _result(field: xr.Dataset, details: Details, return_details: bool) -> Any:
    """Record the method and the reason in the map's attributes, and return it as was asked."""
    solver = {"kriging_method": field.attrs["method"]} if details.method == "kriging" else {}
    field = field.assign_attrs(method=details.method, reason=details.reason, **solver)
    return (field, details) if return_details else field
