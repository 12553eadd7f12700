"""`reconstruct`: readings in, and a map by the method that suits them out."""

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
from gpdask.reconstruction import choice, lineup, peak
from gpdask.reconstruction.details import Details
from gpdask.reconstruction.entrants import Entrant, Estimated, Network
from gpdask.reconstruction.lineup import Lineup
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
        holds the contest, and may also give a ``"blend"`` of two.
    domain : pinn.Box, pinn.Ball or pinn.Polygon, optional
        Where the physics holds. By default the box around the grid and the readings.
    shields : list of Shield
        As for `PointSources`.
    validate : bool
        Hold out four regions, and validate every method that applies, whatever it costs.
    min_readings, max_variation, max_empty : optional
        Given any of these, ``"auto"`` holds no contest. It kriges if there are at least this many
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
    asked = method == "sources" or bool(given) or (method == "auto" and sources is not None)
    limits = min_readings, max_variation, max_empty
    ruled = equation is not None and not validate and any(own is not None for own in limits)
    _check(equation, method, conditions, asked)
    if ruled and asked and method == "auto":
        raise ValueError(
            "the thresholds choose kriging or the hybrid, which know no shields; drop them"
        )
    where = {"grid": grid, "spacing": spacing, "crs": crs, "mask": mask}
    if equation is None and not asked:
        if domain is not None and method == "kriging":
            raise ValueError("kriging takes no domain; leave it out, or pass mask=")
        if method == "kriging" or (domain is None and not lineup.may_hide_sources(X, y, kriging)):
            alone = Kriging(**kriging).fit(X, y)
            reason = "there is no equation" if method == "auto" else _ASKED
            details = Details("kriging", reason, alone.notes_, alone)
            return _signed(alone.predict_grid(**where), details, return_details)

    # With no physics at all, kriging is just what it would be alone, and tells of dropped rows.
    bare = equation is None and domain is None and not asked
    log, notes = equation is None or equation.log, Notes()
    reading = Notes(silent=True) if bare else notes
    survey = Survey.of(X, y, as_box(domain), log, kriging.get("crs"), reading, bare=bare, **where)
    usual: Any = {} if bare else {"transform": "log" if log else None, "geographic": False}
    kriger = Estimated("kriging", Kriging(**usual | kriging), survey, (X, y) if bare else None)
    searcher, network = None, None
    if (known := lineup.source_keywords(equation)) is not None:
        if not (cause := misplaced(survey.labels.frame, survey.points)):
            known |= {"domain": survey.region.named, "device": kriging.get("device") or "auto"}
            known |= {"seed": seed, "crs": kriging.get("crs") if bare else None, **given}
            model = PointSources(**known)
            searcher = Estimated("sources", model, survey, (X, y) if bare else None)
        elif asked:
            raise ValueError(cause)
    if equation is not None:
        training = {"conditions": conditions, "seed": seed, "synchronous": True, **(pinn or {})}
        network = Network(PINN(equation, survey.region.named, **training), survey)
    line = Lineup(survey, kriger, searcher, network, asked, bool(conditions))

    even, layout = choice.by_layout(survey.points, survey.region, *limits)
    few = len(survey.u) < 3 * FOLDS and not validate and (searcher or network is None)
    if method != "auto" or ruled or few:
        if method != "auto":
            reason = _ASKED
        elif ruled:
            method, reason = "kriging" if even else "hybrid", layout
        else:
            method, reason = (
                "sources" if searcher else "kriging",
                "there are too few to hold any out",
            )
        if reason != _ASKED:
            notes.tell(f"chose the {method} method, because {reason}")
        field = _by_name(line, method, seed, notes)
        return _signed(field, Details.of(line, method, reason, notes), return_details)

    contest = line.compete(seed, validate, even)
    winner = contest.leader
    reason = contest.reason() or ("there is no equation" if network is None else layout)
    notes.tell(f"chose the {winner.name} method, because {reason}")
    field = _mapped(line, winner, notes)
    if domain is not None and not (even and winner is kriger):
        field = survey.cut(field)
    if equation is not None and not (even and winner is kriger):
        field.attrs = _of_physics(line, equation, field.attrs) | field.attrs
    field.attrs["contest"] = contest.table().to_csv(float_format="%.4g")
    return _signed(field, Details.of(line, winner.name, reason, notes, contest), return_details)


def _check(equation: Equation | None, method: str, conditions: Any, asked: bool) -> None:
    if equation is None and method in ("pinn", "hybrid"):
        raise ValueError(f'method="{method}" needs equation=, such as gd.pinn.Attenuation()')
    if equation is None and conditions:
        raise ValueError("conditions belong to an equation; pass equation= too")
    if equation is not None and len(equation.fields) > 1:
        raise ValueError("reconstruct maps one field; give a System to pinn.PINN")
    if asked and lineup.source_keywords(equation) is None:
        raise ValueError(
            f"point sources and shields do not solve {equation}; leave them out, or the equation"
        )
    if asked and method not in ("auto", "sources"):
        raise ValueError(f'method="{method}" knows no sources or shields; use "auto" or "sources"')


def _by_name(line: Lineup, method: str, seed: int, notes: Notes) -> xr.Dataset:
    """The map of a method that needed no contest."""
    survey, network = line.survey, line.network
    if network is None or method in ("kriging", "sources"):
        if method == "sources" and line.sources is not None:
            return survey.cut(_mapped(line, line.sources, notes))
        return _mapped(line, line.kriging, notes)
    if method == "hybrid":
        folds = lifelike_folds(survey.points, survey.region, seed)
        for label in np.unique(folds):
            network.held_out(folds == label)
        return _mapped(line, network, notes)
    field = network.fitted.predict_grid(survey.cells.grid.template, mask=survey.cells.mask)
    network.notes.pass_on(notes)
    if line.suspects:
        peak.missed_source(line.suspects, survey, method, notes)
    return field.assign_attrs(notes="\n".join(notes))


def _mapped(line: Lineup, winner: Entrant, notes: Notes) -> xr.Dataset:
    """Its map, with all that it held back, and any doubt about its peak."""
    field = winner.map()
    winner.notes.pass_on(notes)
    told = any("peak is poorly constrained" in own for own in notes)
    suspects = None if winner is line.sources or told else line.suspects
    if suspects and not peak.missed_source(suspects, line.survey, winner.name, notes):
        peak.check_interval(winner, line.survey, notes)
    lines = dict.fromkeys([*notes, *field.attrs["notes"].splitlines()])
    return field.assign_attrs(notes="\n".join(lines))


def _of_physics(line: Lineup, equation: Equation, attrs: dict[str, Any]) -> dict[str, Any]:
    """The equation and its unknowns, which a map has whatever method won."""
    found: dict[str, Any] = {"equation": repr(equation), "domain": repr(line.survey.region.box)}
    if lineup.has_unknowns(equation) and not any(name.startswith("learned_") for name in attrs):
        if line.sources is not None:
            found["learned_k"] = float(
                line.sources.fitted.coefficients_["estimate"].get("k", np.nan)
            )
        elif line.network is not None:
            found |= learned_attrs(line.network.fitted.coefficients_)
    return found


def _signed(field: xr.Dataset, details: Details, both: bool) -> Any:
    solver = {"kriging_method": field.attrs["method"]} if details.method == "kriging" else {}
    field = field.assign_attrs(method=details.method, reason=details.reason, **solver)
    return (field, details) if both else field
