"""Whether new readings contradict the model that they are added to."""

import copy
import dataclasses

import numpy as np

from gpdask.inputs.observations import Observations
from gpdask.inputs.repeats import Repeats
from gpdask.notices import Notes
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.spatial.partition import spread_rows
from gpdask.transforms.observation_models import observation_model

#: The most readings that are checked.
_CHECKED = 200
#: Real errors have heavy tails, so only one so many deviations out counts, or a fifth beyond 3.
_FAR = 7.0


def check_surprise(posterior: Posterior, new: Observations, notes: Notes) -> None:
    """Warn if ``new`` readings lie far outside the intervals that the ``posterior`` gives them."""
    new = new.take(spread_rows(len(new), _CHECKED))
    solver = copy.copy(posterior.solver)  # the model's own remembers its latest prediction
    solver.solved = dict(solver.solved)
    scores = dataclasses.replace(posterior.gaussian(solver), scaling=posterior.scaling)
    table = np.hstack([new.points, new.covariates])
    mean, variance = evaluate(scores, table, [scores.mean(), scores.variance()])
    variance = variance + new.noise[:, None] + posterior.noise * posterior.factors(new.points)
    errors = posterior.transform.forward(new.values) - posterior.level - mean
    model = observation_model(new, Repeats.none(len(new)), posterior.transform, posterior.level)
    if model is not None:  # a limit or a count errs by as much as it moves the score
        rows = np.flatnonzero(model.uncertain & (variance[:, 0] > 0))
        errors[rows, 0] = (
            model.take(rows).tilted(mean[rows, 0], variance[rows, 0])[0] - mean[rows, 0]
        )
    # At an old site a reading is averaged in, and beyond a transform's range it is refused.
    judged = np.isfinite(errors) & (variance > 1e-9 * solver.problem.sill)
    sizes = abs(errors[judged]) / np.sqrt(variance[judged])
    if len(sizes) and (sizes.max() > _FAR or np.sum(sizes > 3) >= max(len(sizes) / 5, 3)):
        notes.warn(
            f"{np.sum(sizes > 3)} new reading(s) lie 3 to {sizes.max():.0f} standard deviations "
            "from the model, so its kernel does not suit them and the variance will be too small; "
            "check them, or fit all the observations anew"
        )
