"""The coordinates in which neighbours are searched for."""

from dataclasses import dataclass

import numpy as np

from gpdask.kernels.geometry import EARTH_RADIUS, Sphere, mapped


@dataclass(frozen=True)
class SearchSpace:
    """Maps the user's coordinates to ones in which a kernel is about isotropic."""

    sphere: Sphere | None
    origin: np.ndarray
    matrix: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        embedded = points if self.sphere is None else self.sphere.embed(points)
        return np.asarray(mapped(embedded - self.origin, self.matrix))

    def scale(self, centre: np.ndarray) -> np.ndarray:
        """How far a unit step along each of the user's axes goes, near ``centre``."""
        if self.sphere is None:
            return np.asarray(np.linalg.norm(self.matrix, axis=0))
        moved = self(centre + 1e-3 * np.eye(len(centre))) - self(centre[None])
        return np.asarray(np.linalg.norm(moved, axis=1) * 1e3)

    def _embedded(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(places @ np.linalg.inv(self.matrix).T + self.origin)

    def points(self, places: np.ndarray) -> np.ndarray:
        """The user's coordinates of ``places``. One inside the globe is moved up to its surface."""
        embedded = self._embedded(places)
        return embedded if self.sphere is None else self.sphere.restore(embedded)

    def is_regional(self, places: np.ndarray) -> bool:
        """Whether ``places`` lie on a cap of the sphere small enough to be nearly flat."""
        return self.sphere is not None and self._embedded(places)[:, -1].min() > 0.9 * EARTH_RADIUS

    def onto_sphere(self, places: np.ndarray) -> np.ndarray:
        """``places`` moved up or down onto the upper hemisphere."""
        points = self._embedded(places)
        points[:, -1] = np.sqrt(
            np.maximum(EARTH_RADIUS**2 - np.square(points[:, :2]).sum(axis=1), 0)
        )
        return np.asarray((points - self.origin) @ self.matrix.T)
