"""The keywords ``barriers``, ``azimuth`` and ``mesh``, and the choice of a mesh under them."""

import copy
import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.frame import Frame, wrapped
from gpdask.meshes.barriers import RasterField, read_barrier
from gpdask.meshes.lattice import NodeLattice, extent_of
from gpdask.meshes.mesh import Mesh
from gpdask.meshes.terms import MeshKernel
from gpdask.notices import Notes, warn
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import bounding_box, spread_rows

#: By dimensions: the nodes over the readings in a fit, the fewest in a map, and the most.
_NODES = {1: (400, 1000, 100_000), 2: (6000, 30_000, 1_000_000), 3: (1200, 12_000, 60_000)}
#: The steps in the shortest length that a map should have, and the most in the longest.
_FEWEST_STEPS, _MOST_STEPS = 10, 400
#: The most in the longest where narrow channels need them. Rounding grows as its fourth power.
UTMOST_STEPS = 1500
#: The most nodes of a lattice that is made finer because the barriers cover most of it.
_LATTICE = 2_000_000
#: The steps in a length that a fit needs, and the fewest readings in a window that gives them.
_FITTING_STEPS, _IN_WINDOW = 3, 1500


def _read_azimuth(given: Any, frame: Frame, points: np.ndarray) -> RasterField | float:
    """In degrees from the second axis."""
    if points.shape[1] < 2 or frame.plane not in (None, (0, 1), (1, 0)):
        raise ValueError("an azimuth needs x and y as the first two coordinates; reorder them")
    start, sign = (90, -1) if frame.plane == (1, 0) else (0, 1)
    if not isinstance(given, xr.DataArray):
        return start + sign * float(given)
    raster = RasterField.of(given, frame, points, "the azimuth")
    radians = str(given.attrs.get("units", "")).lower().startswith("rad")
    degrees = np.degrees(raster.values) if radians else raster.values.astype(float)
    if np.isnan(degrees).all():
        raise ValueError("the azimuth is NaN everywhere; give degrees clockwise from north")
    if np.nanmax(abs(degrees)) < 6.3 and np.nanstd(degrees) > 0.1:
        warn('the azimuth is taken in degrees, but looks like radians; if so give it units="rad"')
    return dataclasses.replace(raster, values=start + sign * degrees)


class MeshGeometry:
    """Those keywords, read for observations at some ``points``. ``spacing`` is ``mesh``."""

    def __init__(
        self, frame: Frame, points: np.ndarray, barriers: Any, azimuth: Any, spacing: Any
    ) -> None:
        if (d := points.shape[1]) > 3:
            raise ValueError(f"a mesh has up to three axes, not {d}; make the others a stack")
        if np.size(spacing) not in (1, d):
            raise ValueError(f"mesh must be one spacing, or one for each of {list(frame.names)}")
        self.spacing = None if spacing is None else np.asarray(spacing, dtype=float) * np.ones(d)
        self.spherical, self.plane = frame.geographic, sorted(frame.plane or range(min(d, 2)))
        self.barrier = None if barriers is None else read_barrier(barriers, frame, points)
        box, self.units = extent_of(frame, points)
        self._cover(box)
        self.azimuth = None if azimuth is None else _read_azimuth(azimuth, frame, points)

    def _cover(self, box: np.ndarray) -> None:
        #: The box, and its sides as lengths. In the plane both are the longer.
        self.box, self.extent = box, np.ptp(box, axis=0) * self.units
        self.extent[self.plane] = self.extent[self.plane].max()
        self.extent[self.extent == 0] = 1
        probes = np.random.default_rng(0).uniform(box[0], box[1], (20_000, len(self.extent)))
        #: The share of the box that lies outside the barriers.
        self.open = (
            1.0 if self.barrier is None else max(1 - self.barrier.holds(probes).mean(), 1e-4)
        )

    def _steps(self, nodes: float, aspect: np.ndarray) -> np.ndarray:
        """Steps in proportion to the ``aspect``, of which about so many nodes are in the open."""
        nodes = max(min(nodes / self.open, _LATTICE), nodes)
        sides = np.maximum(np.ptp(self.box, axis=0) * self.units, aspect / 10) / aspect
        scale = sides.max() / nodes
        for _ in range(60):
            scale *= (np.prod(sides / scale + 4) / nodes) ** (1 / len(sides))
        return np.asarray(scale * aspect)

    def _aspect(self, kernel: MeshKernel) -> np.ndarray:
        """The shortest length along each axis. In the plane it is one, since that may turn."""
        lengths = np.min([term.lengths for term in kernel.terms], axis=0)
        lengths[self.plane] = lengths[self.plane].min()
        return np.asarray(lengths)

    def _mesh(self, spacing: np.ndarray, margins: np.ndarray, stretch: float) -> Mesh:
        lattice = NodeLattice.over(
            self.box, spacing / self.units, margins / self.units, self.spherical
        )
        return Mesh(lattice, self.barrier, self.azimuth, stretch)

    def for_fitting(
        self, kernel: MeshKernel, points: np.ndarray
    ) -> tuple["MeshGeometry", Mesh, np.ndarray]:
        """A mesh that is quick enough to fit kernels on, its geometry, and the rows of its points.

        If that would be too coarse for the ``kernel``, it covers a window where points are dense.
        """
        least, aspect = _NODES[len(self.units)][0], self._aspect(kernel)
        nodes, window = np.clip(len(points) / 2, least, 3 * least), self
        steps, rows = self._steps(nodes, aspect), np.arange(len(points))
        if (share := aspect[0] / _FITTING_STEPS / steps[0]) < 1 and len(points) > 2 * _IN_WINDOW:
            places, sides = points.copy(), np.ptp(self.box, axis=0)
            if self.spherical:
                places[:, 0] = wrapped(places[:, 0], self.box[:, 0].mean())
            tree = build_tree((places - self.box[0]) / np.where(sides, sides, 1))
            centres = tree.data[spread_rows(len(points), 64)]
            counts = tree.query_ball_point(centres, share / 2, p=np.inf, return_length=True)
            count = max(counts.max(), _IN_WINDOW)
            rows = np.sort(tree.query(centres[counts.argmax()], count, p=np.inf)[1])
            (window := copy.copy(self))._cover(bounding_box(places[rows]))
            steps = window._steps(nodes, aspect)
        steps = steps if self.spacing is None else np.maximum(steps, self.spacing)
        return window, window._mesh(steps, 2 * window.extent, 0.0), rows

    def mesh_for(self, kernel: MeshKernel, count: int, notes: Notes, stretch: float = 0.0) -> Mesh:
        """That of a map from ``count`` readings."""
        (_, fewest, most), aspect = _NODES[len(self.units)], self._aspect(kernel)
        longest = np.max([term.lengths for term in kernel.terms], axis=0)
        longest[self.plane] = longest[self.plane].max()
        spacing = np.minimum(self._steps(max(fewest, 2 * count), aspect), aspect / _FEWEST_STEPS)
        spacing = np.maximum(spacing, self._steps(most / len(kernel.terms) ** 2, aspect))
        spacing *= max(
            (longest / min(_MOST_STEPS / self.open**0.5, UTMOST_STEPS) / spacing).max(), 1
        )
        if self.spacing is not None:
            spacing = self.spacing
            if (nodes := np.prod(np.ptp(self.box, axis=0) * self.units / spacing + 1)) > 2e8:
                raise ValueError(f"that mesh would take {nodes:.2g} nodes; give a wider spacing")
        if (spacing > aspect / 2).any():
            notes.warn(
                f"the mesh's spacing, {spacing.max():.3g}, is over half the kernel's shortest "
                "length, so the map is smoother than the kernel; give a finer mesh=, or map a "
                "smaller area"
            )
        mesh = self._mesh(spacing, np.maximum(2.5 * longest, self.extent), stretch)
        apart = spacing[self.plane[0]]
        notes.tell(f"the mesh has {len(mesh):,} nodes, {apart:.3g} apart among the readings")
        return mesh

    def restore(self, record: dict[str, Any]) -> Mesh:
        """The inverse of `Mesh.to_plain`."""
        lattice = NodeLattice(tuple(record["axes"]), self.spherical, record["periodic"])
        return Mesh(lattice, self.barrier, self.azimuth, record["stretch"])
