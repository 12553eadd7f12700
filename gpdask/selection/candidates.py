"""The kernels that the automatic fit tries: when each applies, and where its optimiser starts.

Entries are tried in order, and each builds on the best model so far. Co-kriging takes its
structures from the winners for each variable, so an entry here serves that too.
"""

import dataclasses
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpdask.kernels import Exponential, Gaussian, Kernel, Matern, Nugget, Spherical
from gpdask.kernels.base import Leaf, factors_of
from gpdask.kernels.shear import Shear, Sheared
from gpdask.kernels.stationary import Stationary
from gpdask.selection.layout import Layout
from gpdask.selection.nested import LINES, MAIN, NUGGET, SECOND, SITES, NestedModel, structures_in

ROUGH, SMOOTH, SMOOTHER, SMOOTHEST = Exponential(), Matern(nu=1.5), Matern(nu=2.5), Gaussian()

#: The skew of lengths that are three to one.
_STRIPES = (3 - 1 / 3) / 2

Starts = Callable[[Layout, NestedModel], list[NestedModel]]


class Candidate(NamedTuple):
    """An entry of `CANDIDATES`. Its functions take the layout and the best model so far."""

    name: str
    applies: Callable[[Layout, NestedModel], bool]
    #: The likeliest of these models is optimised.
    starts: Starts
    #: By how many standard errors it must win, where the layout is `Layout.directional`.
    margin: float = 0.0
    #: Why a fitted model may not be used whatever its score, or "".
    objection: Callable[[Layout, NestedModel], str] = lambda layout, model: ""
    #: Whether it changes who the neighbours are so much that it needs its own to be judged.
    own_neighbours: bool = False


def first_model(layout: Layout, nugget: bool, noise: bool) -> NestedModel:
    """An exponential kernel with a length for each kind of axis.

    Sites that were measured again and again have a variance of their own.
    """
    axes, radius = layout.axes, layout.site_radius
    lengths = {kind: min(0.25 / layout.stretch[at[0]], 1) for kind, at in enumerate(axes.kinds)}
    terms: dict[str, Kernel] = {MAIN: axes.structure(ROUGH, lengths)}
    if radius:
        terms[SITES] = axes.structure(SMOOTHEST, {0: radius}, 0.1)
    elif radius is not None:
        terms[SITES] = Nugget(0.1, axes=axes.columns(0))
    if nugget:
        terms[NUGGET] = axes.nugget(0.1)
    return NestedModel(axes, terms, 0.1 if noise else None)


def is_of(structure: Stationary, family: Stationary) -> bool:
    """Whether two kernels differ only in their variances, lengths and axes."""
    return dataclasses.replace(structure, variance=1.0, length=1.0, axes=None) == family


def _rescaled(
    model: NestedModel,
    term: Kernel,
    ratio: float,
    family: Stationary | None = None,
    longest: float = math.inf,
) -> Kernel:
    """A term with its lengths times ``ratio``, and perhaps in another family."""

    def change(leaf: Leaf) -> Leaf:
        if not isinstance(leaf, Stationary):
            return leaf
        lengths = {kind: min(ratio * n, longest) for kind, n in model.axes.lengths(leaf).items()}
        return model.axes.structure(family or leaf, lengths, leaf.variance)

    return term.map(change)


def in_family(family: Stationary, *ratios: float) -> Starts:
    """Start with the main term in another family, and its lengths times each of the ``ratios``."""
    return lambda layout, model: [
        model.with_term(MAIN, _rescaled(model, model.terms[MAIN], ratio, family))
        for ratio in ratios
    ]


def _second_structure(family: Stationary, *ratios: float) -> Starts:
    def starts(layout: Layout, model: NestedModel) -> list[NestedModel]:
        longest = max(model.axes.lengths(model.main).values())
        shortened = (min(ratio, 1 / longest) if ratio < 1 else ratio for ratio in ratios)
        terms = (
            _rescaled(model, model.terms[MAIN], ratio, family, math.e) * (0.7 * min(ratio, 1))
            for ratio in shortened
        )
        return [model.with_term(SECOND, term) for term in terms]

    return starts


def _rough_term(model: NestedModel, longest: bool) -> str | None:
    """The name of the long or the short one of two nested structures, if it is rough."""
    if SECOND not in model.terms:
        return None
    first = {name: structures_in(model.terms[name])[0] for name in (MAIN, SECOND)}
    name = sorted(first, key=lambda n: math.prod(model.axes.lengths(first[n]).values()))[longest]
    return name if is_of(first[name], ROUGH) else None


def _smoothed(longest: bool) -> Starts:
    def starts(layout: Layout, model: NestedModel) -> list[NestedModel]:
        name = _rough_term(model, longest)
        assert name is not None
        terms = (_rescaled(model, model.terms[name], ratio, SMOOTH) for ratio in (0.6, 0.2))
        return [model.with_term(name, term) for term in terms]

    return starts


def _sheared(model: NestedModel, **changes: tuple[float, ...]) -> NestedModel:
    """Set the ``skew`` of each structure over the plane, or the ``rise`` of each over two kinds."""

    def change(factor: Kernel) -> Kernel:
        base, shear = factor.parts if isinstance(factor, Sheared) else (factor, Shear())
        kinds = model.axes.lengths(base) if isinstance(base, Stationary) else {}
        takes = {"skew": 0 in kinds, "rise": len(kinds) == 2}
        taken: dict[str, Any] = {name: new for name, new in changes.items() if new and takes[name]}
        return Sheared((base, dataclasses.replace(shear, **taken))) if taken else factor

    for name, term in model.terms.items():
        if name != SITES:
            model = model.with_term(name, reduce(operator.mul, map(change, factors_of(term))))
    return model


def _separable(layout: Layout, model: NestedModel) -> list[NestedModel]:
    axes, main = model.axes, model.main
    first, second = (axes.structure(main, dict([pair])) for pair in axes.lengths(main).items())
    return [_sheared(model.with_term(MAIN, first * second * main.variance), skew=model.shear.skew)]


def _zonal(kind: int) -> Starts:
    """Start with a further term that varies along one kind of axis alone: zonal anisotropy."""

    def starts(layout: Layout, model: NestedModel) -> list[NestedModel]:
        axes, variance = model.axes, min(model.main.variance, 1) / math.e
        length = next(
            n[kind] for n in map(axes.lengths, structures_in(model.terms[MAIN])) if kind in n
        )
        lengths = (min(length * ratio, 1) for ratio in (1, math.exp(-1.5)))
        terms = (axes.structure(ROUGH, {kind: shorter}, variance) for shorter in lengths)
        return [model.with_term(f"only kind {kind}", term) for term in terms]

    return starts


def _line_errors(layout: Layout, model: NestedModel) -> list[NestedModel]:
    # Without this term, a short length has had to explain the steps from line to line.
    return [
        model.with_term(MAIN, _rescaled(model, model.terms[MAIN], ratio)).with_term(
            LINES, Nugget(share, axes=(model.axes.dimensions,))
        )
        for share, ratio in ((0.02, 1), (0.2, 1), (0.2, 3), (0.2, 10))
    ]


def _stripes(layout: Layout, model: NestedModel) -> str:
    # An error that a whole line shares, such as its height or its day, looks just the same.
    along = -(complex(*model.shear.skew) * layout.heading.conjugate()).real
    return "it follows the lines, and would stripe the map" if along > _STRIPES else ""


def _dipping(layout: Layout, model: NestedModel) -> list[NestedModel]:
    # Thin layers only line up within a narrow range of slopes, so several are looked at.
    lengths = model.axes.lengths(model.main)
    step = 2 * lengths[1] / lengths[0] * model.axes.rise_unit
    return [_sheared(model, rise=(step * x, step * y)) for x in (0, -1, 1) for y in (0, -1, 1)]


def _steep(layout: Layout, model: NestedModel) -> list[NestedModel]:
    """Start with thin layers at every strike, and along the readings if they fill a flat body."""
    axes, main = model.axes, model.main
    columns = [*axes.kinds[0], *axes.kinds[1]]
    units, lengths = axes.units[columns[1:]], axes.lengths(main)
    size = np.prod((units * [lengths[0], lengths[1]]) ** [2 / 3, 1 / 3])
    normal = np.linalg.eigh(np.cov((layout.places * axes.units)[:, columns].T))[1][:, 0]
    strikes = np.exp(2j * np.pi * np.arange(10) / 10)
    slopes = [*(0.8 * strikes), *(2.5 * strikes), -complex(*normal[:2]) / (normal[2] or 1e-9)]
    starts = []
    for slope in (slope * min(1, 10 / (abs(slope) + 1e-9)) for slope in slopes):
        secant = math.hypot(1, abs(slope))
        thin = dict(enumerate(size * np.array([3 / secant**0.5, secant / 2]) / units))
        layered = model.with_term(MAIN, axes.structure(main, thin, main.variance))
        skew = (secant - 1 / secant) / 2 * np.exp(2j * np.angle(slope))  # round within a layer
        starts.append(_sheared(layered, rise=(slope.real, slope.imag), skew=(skew.real, skew.imag)))
    return starts


def _can_be_steep(layout: Layout, model: NestedModel) -> bool:
    # It takes all three axes to be in one unit.
    plain = _can_dip(layout, model) and not layout.timed
    return plain and 1 / 30 < layout.axes.rise_unit < 30


def _has_two_kinds(layout: Layout, model: NestedModel) -> bool:
    return len(layout.axes.kinds) == 2


def _can_separate(layout: Layout, model: NestedModel) -> bool:
    joint = len(model.axes.lengths(model.main)) == 2
    return _has_two_kinds(layout, model) and joint and not model.shear.rise


def _can_turn(layout: Layout, model: NestedModel) -> bool:
    return len(layout.axes.columns(0)) == 2 and len(layout.axes.kinds) <= 2


def _can_skew(layout: Layout, model: NestedModel) -> bool:
    return _can_turn(layout, model) and not (model.shear.skew and model.shear.rise)


def _can_dip(layout: Layout, model: NestedModel) -> bool:
    # In time a dip is a drift, as of weather. Stations lie too far apart to show one.
    flat = layout.axes.sphere is None and (not layout.timed or layout.folds is not None)
    return flat and _can_turn(layout, model) and len(model.axes.lengths(model.main)) == 2


def _is_single(layout: Layout, model: NestedModel) -> bool:
    return len(factors_of(model.terms[MAIN])) == 1 and SECOND not in model.terms


def _can_be_analytic(layout: Layout, model: NestedModel) -> bool:
    # With no noise its weights reach far, so among many points neighbours cannot vouch for it.
    white = model.variance(NUGGET) + (model.noise or 0.0)
    return is_of(model.main, SMOOTHER) and (len(layout.places) <= 500 or white > 1e-3)


def _can_be_spherical(layout: Layout, model: NestedModel) -> bool:
    # The spherical family is valid in three dimensions at most.
    return _is_single(layout, model) and is_of(model.main, ROUGH) and len(layout.stretch) <= 3


CANDIDATES = (
    Candidate("Matérn 3/2", lambda *_: True, in_family(SMOOTH, 0.4, 0.12, 0.04)),
    Candidate("Matérn 5/2", lambda _, m: is_of(m.main, SMOOTH), in_family(SMOOTHER, 0.6, 0.3)),
    Candidate("Gaussian", _can_be_analytic, in_family(SMOOTHEST, 0.6, 0.3)),
    # Its gain lies next to the lines, where no fold can see it.
    Candidate("an error of each line's own", lambda at, _: bool(at.heading), _line_errors, -1.0),
    Candidate("dipping layers", _can_dip, _dipping, 1.5),
    Candidate("steep layers", _can_be_steep, _steep, 1.5, own_neighbours=True),
    Candidate("a product of the kinds of axes", _can_separate, _separable),
    Candidate("a term along the last axis alone", _has_two_kinds, _zonal(1)),
    Candidate("a term in the plane alone", _has_two_kinds, _zonal(0)),
    Candidate("a second, rough structure", _is_single, _second_structure(ROUGH, 0.05, 0.2, 10.0)),
    Candidate("a second, smooth structure", _is_single, _second_structure(SMOOTH, 0.02, 0.1, 5.0)),
    Candidate(
        "a smooth short structure", lambda _, m: bool(_rough_term(m, False)), _smoothed(False)
    ),
    Candidate("a smooth long structure", lambda _, m: bool(_rough_term(m, True)), _smoothed(True)),
    Candidate("spherical", _can_be_spherical, in_family(Spherical(), 1.3, 2.2)),
    Candidate("anisotropy", _can_skew, lambda _, m: [_sheared(m, skew=(0.0, 0.0))], 1.5, _stripes),
)
