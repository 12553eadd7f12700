"""The fit of a stack: nothing under a given kernel, and else a selection on a sample of slices."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.estimators.settings import Settings
from gpdask.frame.compass import with_azimuth_from_north
from gpdask.frame.placeholders import placeholders
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.meshes.checks import checked_barrier
from gpdask.notices import Notes
from gpdask.selection.fields import training_fields
from gpdask.spatial.neighbours import build_tree, query
from gpdask.stacks.climatology import Climatology, Cycles
from gpdask.stacks.folds import folds_for, sampled_slices
from gpdask.stacks.kriger import Kriger, in_time
from gpdask.stacks.model import AlongTime, Blend, SlicesApart, StackModel
from gpdask.stacks.places import Slices
from gpdask.stacks.race import Race
from gpdask.stacks.stack import Stack, time_dimension
from gpdask.stacks.tasks import read_sample
from gpdask.transforms.given import transform_for

#: With fewer slices there is nothing to race.
LEAST_SLICES = 3
#: Up to so many values, a given kernel in space and time sees all slices at once.
_AT_ONCE = 1 << 20
#: Beyond that its halo ends where the correlation in time has fallen to this.
_NEGLIGIBLE = 1e-3


class StackFit(NamedTuple):
    """The model of a layer, and the entries of a result's ``attrs`` that describe it."""

    model: StackModel
    attrs: dict[str, Any]
    #: Whether a map passes through the readings.
    interpolates: bool


def is_open(settings: Settings) -> bool:
    """Whether the keywords leave a stack's form open. A trend or a radius describes one slice."""
    plain = settings.trend == "constant" if isinstance(settings.trend, str) else False
    stated = (
        settings.fit_noise or settings.searches or settings.transform not in (None, "none", "log")
    )
    return settings.automatic and plain and not stated


def is_given(settings: Settings) -> bool:
    """Whether the keywords leave nothing to fit."""
    return settings.kernel is not None and settings.optimize is None and not settings.fit_noise


def _described(kriger: Kriger, stack: Stack) -> dict[str, Any]:
    data, selected = stack.places.data, kriger.selected
    return {
        "kernel": repr(with_azimuth_from_north(selected.kernel, data.labels.frame)),
        "noise": "per observation" if np.ptp(data.noise) else float(data.noise[0] + selected.noise),
        "transform": kriger.settings.transform or "none",
    }


def _covariance(kriger: Kriger, stack: Stack, points: np.ndarray) -> Covariance:
    sphere = Sphere.around(points) if stack.places.data.labels.frame.geographic else None
    return Covariance.over(kriger.selected.kernel, points, "cpu", sphere)


def _apart(kriger: Kriger, stack: Stack, notes: Notes) -> StackFit:
    points = stack.places.data.points
    known = stack.background is not None and not kriger.selected.kernel.unbounded
    sill = _covariance(kriger, stack, points).sill(points) if known else None
    if len(stack) > 1:
        notes.tell("each slice is kriged from its own readings alone")
    attrs = _described(kriger, stack) | {"form": "the slices alone"}
    return StackFit(SlicesApart(kriger, sill), attrs, False)


def _unread(stack: Stack) -> np.ndarray:
    """Values that stand in for two slices. A given kernel is only checked against their places."""
    return np.broadcast_to([[1.0], [2.0]], (2, len(stack.places)))


def along_time(stack: Stack, settings: Settings, notes: Notes) -> StackFit:
    """A given kernel whose last axis is time."""
    places, times = stack.places, stack.times.values
    data = in_time(places, times[[0, -1]], _unread(stack), np.zeros(len(places)))
    kriger, reach = Kriger.select(settings, data, 1, notes), len(stack)
    if len(stack) * len(places) > _AT_ONCE and not settings.kernel.unbounded:
        points = np.column_stack([np.tile(places.data.points[0], (len(times), 1)), times])
        along = _covariance(kriger, stack, points).matrix(points[:1], points)[0]
        reach = int(np.flatnonzero(abs(along) > _NEGLIGIBLE * along[0])[-1]) + 1
    if 3 * reach >= len(stack):
        return StackFit(AlongTime(kriger, len(stack), 0), _described(kriger, stack), False)
    notes.tell(f"every {reach} slices are kriged from those and {reach} more on each side")
    kriger = kriger._replace(jobs=len(stack) // reach)
    return StackFit(AlongTime(kriger, reach, reach), _described(kriger, stack), False)


def _selected(stack: Stack, settings: Settings, sample: Slices, notes: Notes) -> StackFit:
    """One kernel for all slices, as the ``settings`` ask for it."""
    values = sample.values
    if sample.covariates.shape[2]:
        values = values - sample.covariates @ Climatology.of(stack.places, sample, None, 0).slopes
    data = stack.places.readings(values[training_fields(values.T)])
    return _apart(Kriger.select(settings, data, len(stack), notes).unscaled(True), stack, notes)


def _raced(
    stack: Stack, race: Race, settings: Settings, needed: np.ndarray | None, notes: Notes
) -> StackFit:
    """The winner of a ``race``. Its targets are the ``needed`` places, or else lie on a grid."""
    times, timed = stack.times, time_dimension(stack.flat.array, (stack.dim,)) is not None
    ways = ("guess", "axis")[needed is None :] if timed and np.diff(times.values).all() else ()
    ways = () if settings.on_mesh else ways  # both reach across a barrier
    plain = stack.background is None and not stack.moving and not stack.places.data.noise.any()
    free = plain and settings.transform is None
    best = race.run(
        Cycles.within(times.values) if times.dated else None,
        ways,
        race.transforms(settings.transform if plain else "none"),
    )
    race.report(best, notes)
    trainer, members = race.trainer(best.model.transform), []
    for member in best.model.members:
        form = member.fitted.form
        # Readings may turn up outside the sample, so every place needs the fields.
        climatology = trainer.climatology(form, None, np.ones(len(stack.places), dtype=bool))[0]
        krigers = trainer.field_krigers(form, climatology) if needed is None else None
        members.append(member._replace(field_krigers=krigers))
    if needed is not None and (never := int((needed & ~trainer.seen.any(axis=0)).sum())):
        notes.tell(
            f"{never:,} place(s) have no reading in any slice that the fit read, so they are "
            "filled from others alone; if they are land or the like, leave them out with mask="
        )
    values = race.sample.values
    if floored := bool(free and 0 <= np.nanmin(values) < np.nanstd(values[:16])):
        notes.tell('no value is negative, so the result stops at zero; transform="none" lifts that')
    model: Blend = best.model._replace(members=tuple(members), floored=floored)
    attrs = _described(members[0].fitted.kriger, stack) | {
        "transform": model.transform.name if model.transform else "none",
        "form": model.name,
        "held_out": race.folds.held_out,
        "held_out_rmse": best.result.rmse,
        "forms": json.dumps([entry.result._asdict() for entry in race.entries]),
    }
    noisy = any(member.fitted.kriger.selected.noise for member in members)
    return StackFit(model, attrs, not (noisy or stack.places.data.noise.any()))


def _inside(stack: Stack, barriers: Any, notes: Notes) -> np.ndarray:
    """Whether each place lies inside the ``barriers``."""
    data = stack.places.data
    if (inside := checked_barrier(barriers, data, notes).settled(data.points)[1]).all():
        raise ValueError(
            "no place lies outside the barriers; they must be True where it is blocked"
        )
    return inside


def _with_mesh(stack: Stack, settings: Settings) -> Settings:
    """A raster is filled on a mesh a little finer than its cells, since each slice is factored."""
    if not settings.on_mesh or settings.mesh is not None or len(stack.flat.spatial) != 2:
        return settings
    places = stack.places.embedded
    gaps = query(build_tree(places), places[:: len(places) // 1000 + 1], 2)[0][:, 1]
    return dataclasses.replace(settings, mesh=0.7 * float(np.median(gaps)))


def fit_layer(
    stack: Stack, layer: dict[Any, int], settings: Settings, needed: np.ndarray | None, notes: Notes
) -> StackFit:
    """Fit one layer, for the ``needed`` ones of its own places, or else for a grid."""
    places = stack.places
    if np.ndim(settings.noise):  # the places have it
        settings = dataclasses.replace(settings, noise=0.0)
    if stack.background is not None and settings.transform not in (None, "none"):
        raise ValueError(
            "differences from a background cannot be transformed; drop transform=, or take the "
            "logarithm of both the readings and the background yourself"
        )
    inside = None if settings.barriers is None else _inside(stack, settings.barriers, notes)
    settings = settings if needed is None else _with_mesh(stack, settings)
    if is_given(settings):
        data = places.readings(_unread(stack))
        return _apart(Kriger.select(settings, data, len(stack), notes), stack, notes)
    index = sampled_slices(len(stack), len(places))
    sample, gaps = read_sample(stack, layer, index, needed is not None)
    if inside is not None:
        if count := int((inside & ~np.isnan(sample.values).all(axis=0)).sum()):
            notes.warn(f"{count:,} place(s) with readings lie inside a barrier, and are not used")
        sample = sample._replace(values=np.where(inside, np.nan, sample.values))
        needed = None if needed is None else needed & ~inside
    if np.isnan(sample.values).all():
        where = "" if len(index) == len(stack) else f" in the {len(index)} slices that a fit reads"
        raise ValueError(
            f"no place has a reading{where}, so none has a neighbour to be filled from; check the "
            "nodata value, any background or barriers, or drop the empty slices"
        )
    if len(index) < len(stack):
        notes.tell(f"the model is fitted to {len(index)} of the {len(stack):,} slices")
    if settings.transform == "log":
        transform_for("log", places.readings(np.fmin.reduce(sample.values)[None]))  # it may refuse
    lowest, highest = np.fmin.reduce(sample.values, 1), np.fmax.reduce(sample.values, 1)
    typical = sample.values.ravel()[:: sample.values.size // 10_000 + 1]
    for value in placeholders(pd.Series(np.r_[lowest, highest, typical], dtype=float)):
        first = index[(lowest == value) | (highest == value)][0]
        notes.warn(f"slice {first} holds {value:g}; if that means missing, make it NaN first")
    folds = None
    if (
        is_open(settings)
        and not (settings.transform == "log" and (stack.moving or places.data.noise.any()))
        and len(stack) >= LEAST_SLICES
        and np.nanmax(sample.values) > np.nanmin(sample.values)
    ):
        # A map of stations must bridge the distances between them, whatever gaps they have.
        bridges = needed is None and len(stack.flat.spatial) == 1
        folds = folds_for(places, sample, None if bridges else gaps & (needed is None or needed))
    if folds is None:
        return _selected(stack, settings, sample, notes)
    return _raced(
        stack,
        Race(
            dataclasses.replace(settings, transform="none"),
            places,
            sample,
            len(stack),
            folds,
            needed is not None,
        ),
        settings,
        needed,
        notes,
    )
