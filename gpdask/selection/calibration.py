"""Variance calibration: factors that match the errors on the folds, overall and by place."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gpdask.selection.layout import Layout
from gpdask.selection.scores import mean_and_standard_error
from gpdask.spatial.groups import centres, number_rows
from gpdask.spatial.neighbours import build_tree
from gpdask.transforms.monotone import normal_crps
from gpdask.transforms.scaling import LocalScaling, blend, radii_of, taper

_SQUARED_REACH = float(special.ndtri(0.975) ** 2)
#: At 2 the standard deviation is in proportion to the local errors; less trusts them less.
_POWERS = (1.0, 1.5, 2.0)


def overall_factor(squares: np.ndarray) -> float:
    """What the variance should be multiplied by, given the squared standardised errors.

    With many errors, it is the factor that makes the 95% interval hold 95%. With few, that
    quantile is too uncertain, and their mean takes over.
    """
    at = int(0.95 * len(squares))
    covering = np.partition(squares, at)[at] / _SQUARED_REACH
    share = len(squares) / (len(squares) + 200)
    return float(max(covering, 1e-12) ** share * max(squares.mean(), 1e-12) ** (1 - share))


def optimism(hyperparameters: float, readings: float) -> float:
    """Akaike's factor on errors at the same ``readings`` that the model was fitted to."""
    share = min(hyperparameters / readings, 1 / 3)
    return (1 + share) / (1 - share)


class _Resolution(NamedTuple):
    """One spacing of the anchors at which a non-stationary variance is estimated."""

    stretch: np.ndarray
    anchors: np.ndarray
    radii: np.ndarray
    #: Each error's anchor, and the anchors around it with their weights.
    owners: np.ndarray
    near: tuple[np.ndarray, np.ndarray]


class Calibrator:
    """Calibrates variances to the errors at some ``sites``, which come in coarse-to-fine order."""

    def __init__(self, layout: Layout, sites: np.ndarray, folds: np.ndarray) -> None:
        self.layout, self.folds, self.groups = layout, folds[sites], layout.groups[sites]
        self.width = int(folds.max()) + 1
        self.resolutions: list[_Resolution] = []
        stretches = [layout.stretch]
        if len(layout.axes.kinds) == 2:  # the variance may change along one kind of axis alone
            flat = np.isin(np.arange(len(layout.stretch)), layout.axes.kinds[0])
            stretches += [flat * 1.0, ~flat * 1.0]
        for stretch in stretches if len(layout.axes.kinds) < 4 else ():
            places = layout.even[sites] * (stretch > 0)
            distinct = places[np.sort(np.unique(number_rows(*places.T), return_index=True)[1])]
            for size in (1, 4, 16):
                if (count := min(len(sites) // size, len(distinct))) >= 12:
                    owners = build_tree(distinct[:count]).query(places)[1]
                    anchors = centres(places, owners)
                    radii = radii_of(tree := build_tree(anchors))
                    near = taper(tree, places, radii)
                    self.resolutions.append(
                        _Resolution(layout.stretch * (stretch > 0), anchors, radii, owners, near)
                    )

    def __call__(
        self, variances: np.ndarray, errors: np.ndarray, nested: np.ndarray | None = None
    ) -> tuple[np.ndarray, LocalScaling | None]:
        """The factor on each variance, learnt from the other folds, and the rule for new places.

        An odd reading spoils its neighbours' predictions too, so their errors give it away.
        ``nested`` has the standardised errors once more without each fold, which prevents that.
        """
        squares, width = errors**2 / variances, self.width
        sizes = np.tile(np.sqrt(squares), (width + 1, 1))
        if nested is not None:
            sizes[:-1] = abs(nested)
        counted = (self.folds != np.arange(width + 1)[:, None]) * 1.0
        sizes *= counted / max(sizes[-1].mean(), 1e-150)
        factors = np.full(len(errors), overall_factor(squares))
        plain = normal_crps(errors, np.sqrt(factors * variances))
        best, local_scaling = 0.002 * plain.mean(), None
        for stretch, anchors, radii, owners, near in self.resolutions:
            cells = (owners * (width + 1) + np.arange(width + 1)[:, None]).ravel()
            totals = np.array([np.bincount(cells, table.ravel()) for table in (counted, sizes)])
            totals = totals.reshape(2, len(anchors), width + 1)
            local = blend(totals, *near, self.folds)
            for power in _POWERS:
                shaped = local**power
                gain = overall_factor(squares / shaped)
                crps = normal_crps(errors, np.sqrt(gain * shaped * variances))
                saved, standard_error = mean_and_standard_error(plain - crps, self.groups)
                if saved > max(best, 1.5 * standard_error):
                    axes, best, factors = self.layout.axes, saved, gain * shaped
                    local_scaling = LocalScaling(
                        axes.origin,
                        np.diag(stretch / axes.units),
                        anchors,
                        totals,
                        power,
                        gain,
                        radii,
                    )
        return factors, local_scaling
