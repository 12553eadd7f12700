"""Conditions placed on a domain: the part of the boundary that each names, and points on it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.notices import Notes
from gpdask.pinn import boundary
from gpdask.pinn.boundary import BoundaryPatch
from gpdask.pinn.conditions import Condition, Neumann, Periodic, PointConstraint, Robin, evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Unknown
from gpdask.pinn.regions import Region, to_plain


class PlacedCondition(NamedTuple):
    """A condition, its place in the list, and the boundary and the fields that it holds for."""

    condition: Condition
    number: int
    patch: BoundaryPatch
    fields: list[int]

    def constraints(
        self, domain: Domain, count: int, random: np.random.Generator
    ) -> list[PointConstraint]:
        """Sample about ``count`` points of the patch, and return a constraint for each field."""
        condition, (points, normals) = self.condition, self.patch.sample(domain, count, random)
        if not len(points):
            raise ValueError(
                f"{condition} holds nowhere: its faces are wholly excluded from the domain, or "
                "where= leaves none of them"
            )
        values, transfer = (
            given if isinstance(given, Unknown | None) else evaluate(given, points, repr(condition))
            for given in (condition.value, condition.transfer)
        )
        if values is None:
            raise ValueError(f"{condition} has no value; give a number, a function or an Unknown")
        term = "initial" if self.patch[:2] == ([(domain.time, -1)], []) else "boundary"
        along = normals if isinstance(condition, Neumann | Robin) else None
        return [
            PointConstraint(term, points, values, along, at, transfer, self.number)
            for at in self.fields
        ]


def periodic_axes(conditions: Sequence[Condition], domain: Domain) -> list[int]:
    """The axes along which the fields repeat."""
    given: list[Any] = [condition.on for condition in conditions if isinstance(condition, Periodic)]
    return sorted({domain.index(name) for names in given for name in names or domain.space})


def _truth(condition: Any, points: np.ndarray) -> np.ndarray:
    return evaluate(condition.where, points, f"where= of {condition}") > 0


def _patch(condition: Condition, domain: Domain, periodic: Sequence[int]) -> BoundaryPatch:
    regions = [region for region, _ in domain.cuts]
    every = [face for face in domain.faces if face[0] not in periodic]
    groups = {"all": (every, regions), "faces": (every, []), "walls": ([], regions)}
    patch = BoundaryPatch([], [], condition.where and partial(_truth, condition))
    for name in condition.on or ["all"]:
        if isinstance(name, Region):
            # By value, since scikit-learn copies the domain and the conditions apart.
            if not (same := [region for region in regions if _same(region, name)]):
                raise ValueError(f"{condition} names a region that is none of {domain.box}")
            patch.walls.append(same[0])
        elif name in groups and not (condition.on and name in domain.axes):
            patch.faces.extend(groups[name][0])
            patch.walls.extend(groups[name][1])
        elif (axis := domain.index(name.rstrip("+-"))) in periodic:
            raise ValueError(f"{condition} is on {name}, which Periodic leaves without faces")
        else:
            sides = {"-": (-1,), "+": (1,)}.get(name[-1:], (-1, 1))
            patch.faces.extend((axis, side) for side in sides)
    return patch


def _same(one: Region, other: Region) -> bool:
    return to_plain(one) == to_plain(other)


def _fields(condition: Condition, names: Sequence[str]) -> list[int]:
    if condition.field is not None and condition.field not in names:
        raise ValueError(f"{condition} is for none of the equation's fields {list(names)}")
    return [at for at, name in enumerate(names) if condition.field in (None, name)]


def place(
    conditions: Sequence[Condition],
    domain: Domain,
    fields: Sequence[str],
    has_readings: bool,
    notes: Notes,
) -> list[PlacedCondition]:
    """Resolve each condition but `Periodic` to its part of the boundary and its fields."""
    periodic = periodic_axes(conditions, domain)
    placed = [
        PlacedCondition(
            condition, number, _patch(condition, domain, periodic), _fields(condition, fields)
        )
        for number, condition in enumerate(conditions)
        if not isinstance(condition, Periodic)
    ]
    for region, _ in domain.cuts:
        reaching = [part for part in placed if region in part.patch.walls]
        named = {at for part in reaching if part.condition.on for at in part.fields}
        for part in (part for part in reaching if not part.condition.on):
            if named >= set(part.fields):
                part.patch.walls.remove(region)
            elif has_readings and boundary.is_hole(domain, region) and part.condition.where is None:
                part.patch.walls.remove(region)
                notes.warn(
                    f"{part.condition} is not applied around {region}, which may hide a source; "
                    'pass on="all" to apply it there, or on="faces" to confirm'
                )
        random = np.random.default_rng(0)
        if not (has_readings or reaching) and len(boundary.on_walls(domain, region, 20, random)[0]):
            notes.warn(
                f"no condition holds on the walls of {region}, and there are no readings, so the "
                'field may be one of many; add one with on="walls"'
            )
    return placed


def without_walls(placed: Sequence[PlacedCondition]) -> list[PlacedCondition]:
    """Drop the walls from each condition, as checkpoints of version 1 had none."""
    return [part._replace(patch=part.patch._replace(walls=[])) for part in placed]
