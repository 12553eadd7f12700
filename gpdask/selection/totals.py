"""The held-out total over the true one, and the bias that a back-transform puts in it.

The mean under a convex curve grows with the variance of the scores. If their tails are not quite
normal, every mean is off in one direction, which no sum averages out.
"""

from typing import NamedTuple

import numpy as np

from gpdask.notices import Notes
from gpdask.selection.comparison import ValidatedModel
from gpdask.selection.scorer import Scorer
from gpdask.selection.scores import mean_and_standard_error

#: The factors on the variance that are tried, each way from 1.
_STEPS = np.geomspace(1, 2, 15)
#: A smaller bias is left alone, and a correction keeps so many in their 95% intervals.
_SLIGHT, _COVERAGE = 0.05, 0.9


class Total(NamedTuple):
    """The sum of the held-out means over that of the readings."""

    ratio: float
    standard_error: float
    #: The factor on the variance that gave it, and the ratio without that.
    factor: float = 1.0
    before: float = 1.0

    @property
    def biased(self) -> bool:
        """Whether it is clearly not 1."""
        return abs(self.ratio - 1) > max(_SLIGHT, 2 * self.standard_error)

    def report(self, notes: Notes) -> None:
        """Tell the ratio, and warn if it is far from 1."""
        text = f"the held-out total is {self.ratio:.2f} ± {self.standard_error:.2f} of the true one"
        if self.factor != 1:
            text += f"; it was {self.before:.2f} until the variance was scaled by {self.factor:.2f}"
        if self.biased and abs(self.ratio - 1) > 4 * _SLIGHT:
            notes.warn(f"{text}, so sums and means of the map are biased; try another transform")
        else:
            notes.tell(text)


def held_out_total(
    scorer: Scorer, best: ValidatedModel, factors: np.ndarray, correct: bool
) -> Total | None:
    """The total, or None if a reading is negative. If asked to ``correct`` a clear bias, the
    variance is scaled until that is within its standard error, or the intervals would suffer.
    """
    observed, (data, _, held) = scorer.observed, best
    if observed.min() < 0 or not observed.any():
        return None

    def total(factor: float) -> Total:
        errors = (scorer.expected(data, held, factor * factors) - observed) / observed.mean()
        bias, standard_error = mean_and_standard_error(errors, scorer.groups)
        return Total(1 + bias, standard_error, factor)

    found = first = total(1.0)
    if not (correct and first.biased):
        return first
    least = np.quantile(held.squares / factors, _COVERAGE) / 1.96**2
    convex = total(_STEPS[1]).ratio > first.ratio
    for factor in _STEPS[1:] ** (-1 if convex == (first.ratio > 1) else 1):
        trial = total(float(factor))
        if factor < min(least, 1) or abs(trial.ratio - 1) > abs(found.ratio - 1) - 0.002:
            break
        if abs((found := trial).ratio - 1) < found.standard_error:
            break
    return found._replace(before=first.ratio)
