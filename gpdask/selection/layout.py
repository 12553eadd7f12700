"""How a survey was laid out, as its coordinates tell: in lines, holes, stations or clusters.

A map is used between those groups, so cross-validation holds them out whole.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations
from gpdask.inputs.sampling import Roles
from gpdask.kernels.geometry import Sphere
from gpdask.selection import overlays
from gpdask.selection.axes import AxisKinds
from gpdask.spatial.groups import (
    cell_labels,
    centres,
    in_rows,
    link,
    number_rows,
    radii,
    spacing_and_gap,
    trace_lines,
    trace_tracks,
    within_hull,
)
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import bounding_box

#: With fewer groups than this, holding one out says little about the map.
_LEAST_GROUPS = 6
#: Two unnamed axes whose extents are further apart than this are taken to differ in unit.
_UNLIKE = 20
_BLOCKS = "blocks the size of the grid's gaps"


def _plane(points: np.ndarray, labels: Labels, geographic: bool) -> tuple[int, ...]:
    """The one or two columns that span the map. Every other axis is of its own kind."""
    count = points.shape[1]
    frame = labels.frame
    roles = [axis.role if frame.named or axis.dated else None for axis in frame.axes]
    free = [at for at, role in enumerate(roles) if role not in ("z", "time")]
    if geographic:
        return 0, 1
    if len(free) < 2:
        return (free[0] if free else 0,)
    if named := "x" in roles and "y" in roles:
        pair = tuple(sorted((roles.index("x"), roles.index("y"))))
    else:
        pair = tuple(free[:2])
        if count == 3:  # stations and holes repeat their two horizontal coordinates
            sites: dict[tuple[int, ...], int] = {
                two: number_rows(*points.T[list(two)]).max() for two in combinations(free, 2)
            }
            if 2 * min(sites.values()) < sites[pair]:
                pair = min(sites, key=sites.__getitem__)
    short, long = np.sort(np.ptp(points[:, pair], axis=0))
    if named or not short or long <= _UNLIKE * short:
        return pair
    return (min(pair, key=lambda at: len(np.unique(points[:, at]))),)


def snapped(places: np.ndarray) -> np.ndarray:
    """Round off the last digits, which depend on units and would break ties in distance."""
    return np.asarray(np.round(places * 2.0**30) / 2.0**30)


def _is_raster(points: np.ndarray) -> bool:
    """Whether the points are a third or more of the cells of a grid."""
    sample = points[:: len(points) // 5000 + 1]
    if len(np.unique(sample[:, 0])) > 0.9 * len(sample):
        return False
    return bool(np.prod([float(len(np.unique(column))) for column in points.T]) <= 3 * len(points))


def _raster_gap(points: np.ndarray, places: np.ndarray) -> float:
    """If the points are most cells of a grid, a square's side like the gaps among ``places``."""
    if len(points) < 500 or len(places) < 100 or not _is_raster(points):
        return 0.0
    tree, random = build_tree(places), np.random.default_rng(0)
    low, high = bounding_box(places)
    probes = random.uniform(low, high, (4000, places.shape[1]))
    cell = np.median(tree.query(places[:: len(places) // 400 + 1], [2])[0])
    depths = tree.query(probes[within_hull(places, probes)])[0]
    depths = depths[depths > 0.9 * cell]
    if len(depths) < 80 or depths.mean() < 2 * cell:
        return 0.0
    return min(6 * float(depths.mean()), 0.1)  # a square's mean depth is a sixth of its side


class _Grouping(NamedTuple):
    labels: np.ndarray
    name: str
    heading: complex = 0j


def _lines(plan: np.ndarray, gap: float) -> _Grouping | None:
    if plan.shape[1] != 2 or (traced := trace_lines(plan, gap)) is None:
        return None
    lines, heading = traced
    if lines.max() < _LEAST_GROUPS - 1:  # so few that they have to be cut
        lines = number_rows(lines, cell_labels(plan, 0.4))
    return _Grouping(lines, "lines", heading) if lines.max() >= _LEAST_GROUPS - 1 else None


def _lines_or_clusters(plan: np.ndarray, gap: float) -> _Grouping | None:
    """The smallest groups that are a ``gap`` apart."""
    grouping = None
    for reach in gap * np.array([1.5, 0.75, 0.375]):
        linked = link(plan, reach)
        if np.mean(radii(plan, linked)[linked] > 1.5 * gap) > 0.5:
            if reach > gap and (lines := _lines(plan, gap)):
                return lines
        elif linked.max() >= _LEAST_GROUPS - 1:
            middles = centres(plan, linked)
            apart = np.median(build_tree(middles).query(middles, [2])[0][linked])
            if grouping is not None and apart < gap:
                break
            grouping = _Grouping(linked, "clusters")
    return grouping


@dataclass(frozen=True)
class Layout:
    """The kinds of axes, and the groups that the observations come in."""

    axes: AxisKinds
    #: The observations in the coordinates of ``axes``, which have no unit.
    places: np.ndarray
    #: Stretches those so that a step along any axis reaches the next observation about as soon.
    stretch: np.ndarray
    groups: np.ndarray
    #: What is held out, in words.
    held_out: str
    #: Whether an axis is time.
    timed: bool
    #: Whether the map must bridge more than the distance from one observation to the next.
    grouped: bool = False
    #: The radius of a site that was measured several times, or None if there are none.
    site_radius: float | None = None
    #: For lines at the angle θ from x, the mean of ``exp(2iθ)``.
    heading: complex = 0j
    #: In a sample, the observations whose surroundings are like those of all. None for any.
    typical: np.ndarray | None = None
    #: Each observation's fold, if the groups cannot be shared out freely.
    folds: np.ndarray | None = None

    @classmethod
    def of_sites(cls, data: Observations, rows: np.ndarray, sphere: Sphere | None) -> "Layout":
        """The layout of some ``rows`` at distinct sites, in the user's groups if there are any."""
        layout = cls.of_sample(
            data.points[rows], data.roles and data.roles.take(rows), data.labels, sphere
        )
        if data.groups is None or not (groups := number_rows(data.groups[rows])).any():
            return layout
        heading = layout.heading * (layout.groups.max() <= 2 * groups.max())  # they are its lines
        return replace(
            layout,
            groups=groups,
            held_out="whole groups",
            grouped=True,
            heading=heading,
            typical=None,
            folds=None,
        )

    @classmethod
    def of_sample(
        cls, points: np.ndarray, roles: Roles | None, labels: Labels, sphere: Sphere | None
    ) -> "Layout":
        """Recognise the layout of all readings from a sample, whose patches are no clusters.

        The readings that were drawn evenly show any groups that are far apart. Finer ones show in
        the large patches.
        """
        if roles is None:
            return cls.of(points, labels, sphere)
        even = cls.of(points[roles.even], labels, sphere)
        axes = AxisKinds.over(
            points, _plane(points[roles.even], labels, sphere is not None), sphere
        )
        places = axes.places(points)
        layout = replace(even, axes=axes, places=places, folds=None)
        alone = number_rows(*snapped(places).T)
        if even.grouped:
            plan = axes.plan(places)
            nearest = build_tree(plan[roles.even]).query(plan)[1]
            return replace(layout, groups=even.groups[nearest], typical=roles.even | roles.close)
        patches = [np.flatnonzero(roles.patch == at) for at in np.unique(roles.patch) if at >= 0]
        found = [(rows, cls.of(points[rows], labels, sphere)) for rows in patches]
        names = [patch.held_out for _, patch in found]
        name = max(sorted(set(names)), key=names.count)
        found = [(rows, patch) for rows, patch in found if patch.held_out == name]
        if not found[0][1].grouped:
            return replace(layout, groups=alone, typical=roles.close)
        groups, typical = alone.copy(), np.zeros(len(points), dtype=bool)
        for rows, patch in found:
            groups[rows], typical[rows] = groups.max() + 1 + patch.groups, True
        groups = number_rows(groups)
        return replace(layout, groups=groups, held_out=name, grouped=True, typical=typical)

    @classmethod
    def of(cls, points: np.ndarray, labels: Labels, sphere: Sphere | None) -> "Layout":
        """Recognise the layout of ``points``, which may repeat."""
        axes = AxisKinds.over(points, _plane(points, labels, sphere is not None), sphere)
        places = axes.places(points)
        stretch = np.ones(places.shape[1])
        flat = snapped(axes.plan(places))
        sites = number_rows(*flat.T)
        plan = centres(flat, sites)
        alone = number_rows(*snapped(places).T)
        timed = any(axis.role == "time" for axis in labels.frame.axes)
        scattered = cls(axes, places, stretch, alone, "single observations", timed)
        radius: float | None = 0.0 if len(plan) < 0.7 * alone.max() else None
        if len(plan) < (_LEAST_GROUPS if radius is None else 3):
            return scattered
        spacing, gap = spacing_and_gap(tree := build_tree(plan))
        if spacing < gap / 30:
            close = link(plan, gap / 30)
            # Along a line, too, points may be that close, but there they form a chain.
            if close.max() >= _LEAST_GROUPS and radii(plan, close).max() < gap / 10:
                radius, sites, plan = gap / 30, close[sites], centres(plan, close)
                spacing, gap = spacing_and_gap(tree := build_tree(plan))
        others = [kind[0] for kind in axes.kinds[1:]]
        if timed and radius == 0 and len(others) == 1:
            pixels = points[np.unique(sites, return_index=True)[1]][:, list(axes.columns(0))]
            slices = np.unique(points[:, others[0]], return_inverse=True)[1]
            if clouded := scattered.under_clouds(pixels, plan, slices, sites):
                stretch[others] = spacing / np.median(np.diff(np.unique(places[:, others])))
                return clouded
        grouping = _lines_or_clusters(plan, gap) if spacing < 0.6 * gap else None
        if grouping is None and radius is None:
            if not others and (side := _raster_gap(points, flat)):
                grouping = _Grouping(cell_labels(plan, side), _BLOCKS)
            elif spacing < 1.8 * gap and in_rows(tree):  # lines that are only a few steps apart
                grouping = _lines(plan, gap)
            if grouping is None:
                apart = bool(others) or (plan.shape[1] == 2 and spacing < 0.6 * gap)
                return (
                    scattered.along_tracks(gap) if apart and not _is_raster(points) else scattered
                )
        if grouping and grouping.heading and len(others) == 1 and not timed and radius is None:
            # From above, inclined holes look like lines.
            steps = abs(np.diff(places, axis=0)) * axes.units
            steep = np.mean(steps[:, others[0]] > 0.4 * np.linalg.norm(steps, axis=1)) > 0.6
            if steep and (holes := scattered.along_tracks(gap)).grouped:
                return holes
        groups, name, heading = grouping or _Grouping(
            np.arange(len(plan)), "sites with their repeats"
        )
        if others and (radius is not None or not heading):
            name = name if heading else "stations" if timed else "holes or stations"
            if len(others) == 1:
                columns = groups[sites] if radius is None else sites
                step = np.median(radii(places[:, others], columns) / np.bincount(columns)) * 12**0.5
                stretch[others] = 2 * gap / max(step, 1 / len(points))
        return cls(
            axes, places, stretch, groups[sites], f"whole {name}", timed, True, radius, heading
        )

    def along_tracks(self, gap: float) -> "Layout":
        """The layout in whole holes or stretches of a drive, if the order of the rows shows any."""
        plain = self.places * self.axes.units / self.axes.units[self.axes.kinds[0][0]]
        for places in [self.places, *[plain] * (len(self.axes.kinds) > 1 and not self.timed)]:
            groups = trace_tracks(places, 8 * gap) if len(places) > 30 else None
            if groups is not None and groups.max() >= _LEAST_GROUPS:
                holes = len(self.axes.kinds) > 1 and not self.timed
                name = "whole holes" if holes else "whole stretches of the track"
                return replace(self, groups=groups, held_out=name, grouped=True)
        return self

    def with_gaps(self, points: np.ndarray, present: np.ndarray) -> "Layout":
        """The layout for fields with gaps, which have the (points, fields) ``present``."""
        if self.grouped or self.typical is not None or len(self.axes.kinds) > 1 or present.all():
            return self
        flat = snapped(self.axes.plan(self.places))
        if not (side := np.median([_raster_gap(points, flat[rows]) for rows in present.T[:5]])):
            return self
        groups = cell_labels(flat, float(side))
        return replace(self, groups=groups, held_out=f"whole {_BLOCKS}", grouped=True)

    def under_clouds(
        self, pixels: np.ndarray, plan: np.ndarray, slices: np.ndarray, sites: np.ndarray
    ) -> "Layout | None":
        """The layout of a stack whose gaps come in patches or lie in a raster; None for others.

        Each slice is two groups in different folds: what another's gaps cover, and the rest.
        """
        shape = slices.max() + 1, len(plan)
        if shape[0] < 3 or shape[1] < 100 or not len(slices) < 0.98 * math.prod(shape):
            return None
        if math.prod(shape) > 30 * len(slices):
            return None
        seen = np.zeros(shape, dtype=bool)
        seen[slices, sites] = True
        if not (_is_raster(pixels) or overlays.are_patchy(plan, seen)):
            return None
        hidden = overlays.overlaid(seen, ~seen)
        typical = overlays.like_real_gaps(plan, seen, ~seen, hidden, hidden, 5000)[slices, sites]
        if typical.sum() < 30:
            return None
        covered = hidden[slices, sites]
        return replace(
            self,
            groups=number_rows(slices, covered, cell_labels(plan, 0.25)[sites]),
            held_out=overlays.HELD_OUT,
            grouped=True,
            typical=typical,
            folds=overlays.slice_folds(seen, 5)[slices] + 5 * ~covered,
        )

    @property
    def directional(self) -> bool:
        """Whether the closest pairs may mislead about anisotropy. In a raster they do not."""
        return self.grouped and not self.held_out.endswith((_BLOCKS, overlays.HELD_OUT))

    @property
    def even(self) -> np.ndarray:
        """The places in which to look for neighbours while nothing is known of the field."""
        return snapped(self.places) * snapped(self.stretch / 1024) * 1024
