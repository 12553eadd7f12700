"""The kernels that the automatic fit tries: when each applies, and where its climbs start.

Entries are tried in order, and each builds on the best form so far.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpdask.kernels import Exponential, Gaussian, Matern, Spherical
from gpdask.kernels.forms import Factor, Form, Part
from gpdask.kernels.stationary import Stationary
from gpdask.selection.layout import Layout

ROUGH, SMOOTH, SMOOTHER, SMOOTHEST = Exponential(), Matern(nu=1.5), Matern(nu=2.5), Gaussian()


#: The skew of lengths that are three to one.
_STRIPES = (3 - 1 / 3) / 2


class Candidate(NamedTuple):
    """An entry of `CANDIDATES`."""

    name: str
    applies: Callable[[Layout, Form], bool]
    #: The likeliest of these is climbed.
    starts: Callable[[Layout, Form], list[Form]]
    #: By how many standard errors it must win, where the layout is `lopsided`.
    margin: float = 0.0
    #: Why a fitted form may not be used whatever its score, or "".
    objection: Callable[[Layout, Form], str] = lambda layout, form: ""


def first_form(layout: Layout, nugget: bool, noise: bool) -> Form:
    """An exponential kernel with a length for each kind of axis.

    Sites that were measured again and again have a variance of their own.
    """
    kinds = layout.axes.kinds
    factor = Factor(ROUGH, {kind: f"length {kind}" for kind in range(len(kinds))})
    parts = (Part("variance", (factor,)), *[Part("nugget")] * nugget)
    white = {name: math.log(0.1) for name in ["nugget"] * nugget + ["noise"] * noise}
    lengths = {f"length {i}": 0.25 / layout.stretch[kind[0]] for i, kind in enumerate(kinds)}
    values = {name: math.log(min(length, 1)) for name, length in lengths.items()}
    form = Form(parts, {"variance": 0.0, **white, **values})
    radius, name = layout.site_radius, "variance of sites"
    if radius is None:
        return form
    part = Part(name, (Factor(SMOOTHEST, {0: radius}),)) if radius else Part(name, shared_by="site")
    return _with(form, part, {name: math.log(0.1)})


def _main(form: Form) -> Factor:
    return form.parts[0].factors[0]


def _changed(form: Form, change: Callable[[Factor], Factor], values: dict[str, float]) -> Form:
    """``form`` with each factor whose lengths are fitted changed."""

    def part(own: Part) -> Part:
        free = all(isinstance(n, str) for factor in own.factors for n in factor.lengths.values())
        return own._replace(factors=tuple(map(change, own.factors))) if free else own

    return Form(tuple(map(part, form.parts)), {**form.values, **values})


def _with(form: Form, part: Part, values: dict[str, float]) -> Form:
    """``form`` with a further part, which goes before the nugget."""
    last = len(form.parts) - (form.parts[-1].variance == "nugget")
    return Form((*form.parts[:last], part, *form.parts[last:]), {**form.values, **values})


def _lengths(form: Form, factor: Factor, ratio: float, tag: str = "") -> dict[str, float]:
    names = [name for name in factor.lengths.values() if isinstance(name, str)]
    return {name + tag: form.values[name] + math.log(ratio) for name in names}


def _family(family: Stationary, *ratios: float) -> Callable[[Layout, Form], list[Form]]:
    """The main structure in another family, with its lengths times each of the ``ratios``."""

    def starts(layout: Layout, form: Form) -> list[Form]:
        return _swapped(form, form.parts[0], family, ratios)

    return starts


def _swapped(form: Form, part: Part, family: Stationary, ratios: tuple[float, ...]) -> list[Form]:
    factor = part.factors[0]._replace(family=family)
    parts = tuple(own._replace(factors=(factor,)) if own is part else own for own in form.parts)
    return [Form(parts, form.values).at(_lengths(form, factor, ratio)) for ratio in ratios]


def _second(family: Stationary, ratios: tuple[float, ...]) -> Callable[[Layout, Form], list[Form]]:
    def starts(layout: Layout, form: Form) -> list[Form]:
        main, found = _main(form), []
        names = {kind: f"{name} second" for kind, name in main.lengths.items()}
        part = Part("variance second", (main._replace(family=family, lengths=names),))
        longest = max(_lengths(form, main, 1).values())
        for ratio in ratios:
            ratio = min(ratio, math.exp(-longest)) if ratio < 1 else ratio
            lengths = {n: min(v, 1.0) for n, v in _lengths(form, main, ratio, " second").items()}
            share = math.log(min(ratio, 1) * 0.7)
            values = {"variance second": form.values["variance"] + share, **lengths}
            found.append(_with(form, part, values))
        return found

    return starts


def _rough_one(form: Form, longest: bool) -> Part | None:
    """Of two nested structures the long or the short one, if it is rough."""
    if "variance second" not in form.values:
        return None
    both = [own for own in form.parts if own.variance in ("variance", "variance second")]
    part = sorted(both, key=lambda own: sum(_lengths(form, own.factors[0], 1).values()))[longest]
    return part if part.factors[0].family == ROUGH else None


def _smoothed(longest: bool) -> Callable[[Layout, Form], list[Form]]:
    def starts(layout: Layout, form: Form) -> list[Form]:
        part = _rough_one(form, longest)
        assert part is not None
        return _swapped(form, part, SMOOTH, (0.6, 0.2))

    return starts


def _product(layout: Layout, form: Form) -> list[Form]:
    main = _main(form)
    factors = tuple(main._replace(lengths={k: name}) for k, name in main.lengths.items())
    return [Form((form.parts[0]._replace(factors=factors), *form.parts[1:]), form.values)]


def _alone(kind: int) -> Callable[[Layout, Form], list[Form]]:
    def starts(layout: Layout, form: Form) -> list[Form]:
        name, length = f"variance only {kind}", f"length only {kind}"
        part, own = Part(name, (Factor(ROUGH, {kind: length}),)), form.values[f"length {kind}"]
        half = min(form.values["variance"], 0) - 1
        return [_with(form, part, {name: half, length: min(own + by, 0)}) for by in (0, -1.5)]

    return starts


def _lines(layout: Layout, form: Form) -> list[Form]:
    part = Part("variance of lines", shared_by="group")
    # Without it, a short length has had to explain the steps from line to line.
    starts = ((0.02, 1), (0.2, 1), (0.2, 3), (0.2, 10))
    return [
        _with(form, part, {part.variance: math.log(share), **_lengths(form, _main(form), ratio)})
        for share, ratio in starts
    ]


def _skewed(layout: Layout, form: Form) -> list[Form]:
    def skew(factor: Factor) -> Factor:
        return factor._replace(skew=("skew a", "skew b")) if 0 in factor.lengths else factor

    return [_changed(form, skew, {"skew a": 0.0, "skew b": 0.0})]


def _stripes(layout: Layout, form: Form) -> str:
    # An error that a whole line shares, such as its height or its day, looks just the same.
    along = -(
        complex(form.values["skew a"], form.values["skew b"]) * layout.heading.conjugate()
    ).real
    return "it follows the lines, and would stripe the map" if along > _STRIPES else ""


def _dipping(layout: Layout, form: Form) -> list[Form]:
    def dip(factor: Factor) -> Factor:
        return factor._replace(dip=("dip x", "dip y")) if len(factor.lengths) == 2 else factor

    # Thin layers only line up within a narrow range of slopes, so several are looked at.
    step = 2 * math.exp(form.values["length 1"] - form.values["length 0"])
    slopes = [(step * x, step * y) for x in (0, -1, 1) for y in (0, -1, 1)]
    return [_changed(form, dip, {"dip x": x, "dip y": y}) for x, y in slopes]


def _kinds(layout: Layout) -> int:
    return len(layout.axes.kinds)


def _can_turn(layout: Layout, form: Form) -> bool:
    return len(layout.axes.columns(0)) == 2 and _kinds(layout) <= 2


def _can_dip(layout: Layout, form: Form) -> bool:
    flat = layout.axes.sphere is None and not layout.timed
    return flat and _can_turn(layout, form) and len(_main(form).lengths) == 2


def _single(form: Form) -> bool:
    return len(form.parts[0].factors) == 1 and "variance second" not in form.values


def _can_be_analytic(layout: Layout, form: Form) -> bool:
    # With no noise its weights reach far, so among many points neighbours cannot vouch for it.
    white = sum(math.exp(form.values.get(name, -math.inf)) for name in ("nugget", "noise"))
    return _main(form).family == SMOOTHER and (len(layout.places) <= 500 or white > 1e-3)


def _can_end(layout: Layout, form: Form) -> bool:
    # The spherical family is valid in three dimensions at most.
    return _single(form) and _main(form).family == ROUGH and len(layout.stretch) <= 3


CANDIDATES = (
    Candidate("Matérn 3/2", lambda *_: True, _family(SMOOTH, 0.4, 0.12, 0.04)),
    Candidate(
        "Matérn 5/2", lambda _, form: _main(form).family == SMOOTH, _family(SMOOTHER, 0.6, 0.3)
    ),
    Candidate("Gaussian", _can_be_analytic, _family(SMOOTHEST, 0.6, 0.3)),
    # Its gain lies next to the lines, where no fold can see it.
    Candidate("an error of each line's own", lambda at, _: bool(at.heading), _lines, -1.0),
    Candidate("dipping layers", _can_dip, _dipping, 1.5),
    Candidate(
        "a product of the kinds of axes",
        lambda at, form: _kinds(at) == 2 and not _main(form).dip,
        _product,
    ),
    Candidate("a term along the last axis alone", lambda at, _: _kinds(at) == 2, _alone(1)),
    Candidate("a term in the plane alone", lambda at, _: _kinds(at) == 2, _alone(0)),
    Candidate(
        "a second, rough structure",
        lambda _, form: _single(form),
        _second(ROUGH, (0.05, 0.2, 10.0)),
    ),
    Candidate(
        "a second, smooth structure",
        lambda _, form: _single(form),
        _second(SMOOTH, (0.02, 0.1, 5.0)),
    ),
    Candidate(
        "a smooth short structure", lambda _, f: bool(_rough_one(f, False)), _smoothed(False)
    ),
    Candidate("a smooth long structure", lambda _, f: bool(_rough_one(f, True)), _smoothed(True)),
    Candidate("spherical", _can_end, _family(Spherical(), 1.3, 2.2)),
    Candidate("anisotropy", _can_turn, _skewed, 1.5, _stripes),
)
