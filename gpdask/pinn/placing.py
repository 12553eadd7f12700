"""Conditions placed on a domain: which of its boundary each one means, and points there."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.notices import Notes
from gpdask.pinn import boundary
from gpdask.pinn.boundary import Patch
from gpdask.pinn.conditions import Condition, Edge, Neumann, Periodic, Robin, evaluate
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import Unknown
from gpdask.pinn.regions import Region, to_plain


class Placed(NamedTuple):
    """A condition, its place in the list, and the boundary and the fields that it holds for."""

    condition: Condition
    number: int
    patch: Patch
    fields: list[int]

    def edges(self, domain: Domain, count: int, random: np.random.Generator) -> list[Edge]:
        """One for each field."""
        own, (points, normals) = self.condition, self.patch.sample(domain, count, random)
        if not len(points):
            raise ValueError(
                f"{own} holds nowhere: its faces are wholly excluded from the domain, or where= "
                "leaves none of them"
            )
        values, transfer = (
            given if isinstance(given, Unknown | None) else evaluate(given, points, repr(own))
            for given in (own.value, own.transfer)
        )
        if values is None:
            raise ValueError(f"{own} has no value; give a number, a function or an Unknown")
        term = "initial" if self.patch[:2] == ([(domain.time, -1)], []) else "boundary"
        along = normals if isinstance(own, Neumann | Robin) else None
        return [Edge(term, points, values, along, at, transfer, self.number) for at in self.fields]


def periodic_axes(conditions: Sequence[Condition], domain: Domain) -> list[int]:
    """Those along which the fields repeat."""
    given: list[Any] = [own.on for own in conditions if isinstance(own, Periodic)]
    return sorted({domain.index(name) for names in given for name in names or domain.space})


def _truth(condition: Any, points: np.ndarray) -> np.ndarray:
    return evaluate(condition.where, points, f"where= of {condition}") > 0


def _patch(condition: Condition, domain: Domain, periodic: Sequence[int]) -> Patch:
    regions = [region for region, _ in domain.cuts]
    every = [face for face in domain.faces if face[0] not in periodic]
    groups = {"all": (every, regions), "faces": (every, []), "walls": ([], regions)}
    patch = Patch([], [], condition.where and partial(_truth, condition))
    for name in condition.on or ["all"]:
        if isinstance(name, Region):
            # By value, since scikit-learn copies the domain and the conditions apart.
            if not (same := [own for own in regions if _same(own, name)]):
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
    conditions: Sequence[Condition], domain: Domain, fields: Sequence[str], read: bool, notes: Notes
) -> list[Placed]:
    """All but the periodic ones. ``read`` tells whether there are readings too."""
    periodic = periodic_axes(conditions, domain)
    placed = [
        Placed(own, number, _patch(own, domain, periodic), _fields(own, fields))
        for number, own in enumerate(conditions)
        if not isinstance(own, Periodic)
    ]
    for region, _ in domain.cuts:
        reaching = [own for own in placed if region in own.patch.walls]
        named = {at for own in reaching if own.condition.on for at in own.fields}
        for own in (own for own in reaching if not own.condition.on):
            if named >= set(own.fields):
                own.patch.walls.remove(region)
            elif read and boundary.is_hole(domain, region) and own.condition.where is None:
                own.patch.walls.remove(region)
                notes.warn(
                    f"{own.condition} is not applied around {region}, which may hide a source; "
                    'pass on="all" to apply it there, or on="faces" to confirm'
                )
        random = np.random.default_rng(0)
        if not (read or reaching) and len(boundary.on_walls(domain, region, 20, random)[0]):
            notes.warn(
                f"no condition holds on the walls of {region}, and there are no readings, so the "
                'field may be one of many; add one with on="walls"'
            )
    return placed


def without_walls(placed: Sequence[Placed]) -> list[Placed]:
    """As the checkpoints of version 1 had them."""
    return [own._replace(patch=own.patch._replace(walls=[])) for own in placed]
