"""A term of the trend that a regressor has learnt from the covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.inputs.sampling import row_hashes
from gpdask.notices import warn

#: The share of a covariate's range by which a target may lie beyond it without a warning.
_BEYOND = 0.25


def is_regressor(trend: Any) -> bool:
    """Whether the keyword ``trend`` is an estimator in the manner of scikit-learn."""
    return all(hasattr(trend, name) for name in ("fit", "predict")) and not isinstance(trend, type)


@dataclass(frozen=True)
class RadialBasis:
    """A sum of Gaussian bumps over the ranks of the covariates. It stays level beyond them."""

    #: (knots, covariates) quantiles, between which ranks are interpolated.
    quantiles: np.ndarray
    #: (bumps, covariates) centres and inverse widths. One of zero ignores that covariate.
    centres: np.ndarray
    sharpness: np.ndarray
    weights: np.ndarray

    def ranks(self, covariates: np.ndarray) -> np.ndarray:
        """The covariates on a scale from 0 to 1, half by their ranks and half by their values."""
        even, columns = np.linspace(0, 1, len(self.quantiles)), []
        for column, knots in zip(covariates.T, self.quantiles.T):
            knots, at = np.unique(knots, return_inverse=True)
            levels = np.bincount(at, even) / np.bincount(at)
            levels += (knots - knots[0]) / (np.ptp(knots) or 1)
            columns.append(np.interp(column, knots, levels / 2))
        return np.column_stack(columns)

    def features(self, covariates: np.ndarray) -> np.ndarray:
        """The (rows, bumps) values of the bumps."""
        ranks, squares = self.ranks(covariates), self.sharpness**2
        distances = ranks**2 @ squares.T - 2 * ranks @ (squares * self.centres).T
        return np.asarray(np.exp(-(distances + (squares * self.centres**2).sum(axis=1)) / 2))

    def predict(self, covariates: np.ndarray) -> np.ndarray:
        """The sum at each row."""
        parts = np.array_split(covariates, len(covariates) // 20_000 + 1)
        return np.concatenate([self.features(part) @ self.weights for part in parts])


@dataclass(frozen=True)
class LearntTerm:
    """A fitted ``model``, but at the readings the predictions of fits that did not see them.

    So the residuals that are kriged are as large as those at new places.
    """

    model: Any
    #: The ascending hashes of the sites with their covariates, and the predictions there.
    keys: np.ndarray
    held_out: np.ndarray
    #: The covariates and the scores that the user's regressor was fitted to.
    training: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(
        cls, model: Any, points: np.ndarray, covariates: np.ndarray, held_out: np.ndarray
    ) -> "LearntTerm":
        """The term whose sites have these out-of-fold predictions."""
        keys, rows = np.unique(row_hashes(np.hstack([points, covariates])), return_index=True)
        return cls(model, keys, held_out[rows])

    @property
    def given(self) -> bool:
        """Whether the model is the user's, which takes the place of the linear terms."""
        return self.training is not None

    def __call__(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        keys = row_hashes(np.hstack([points, covariates]))
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        known = self.keys[at] == keys
        values = np.where(known, self.held_out[at], np.nan)
        if (new := ~known & np.isfinite(covariates).all(axis=1)).any():
            values[new] = np.ravel(self.model.predict(covariates[new]))
            seen = self.training[0] if self.training else self.model.quantiles
            low, high = seen.min(axis=0), seen.max(axis=0)
            if (abs(covariates[new] - (low + high) / 2) > (0.5 + _BEYOND) * (high - low)).any():
                warn(
                    "some targets have covariates well beyond those of the readings, where the "
                    "learnt trend is a guess that the variance does not cover; mask them"
                )
        return values
