"""What `reconstruct` did, as a report needs it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpdask.reconstruction.contest import Contest
from gpdask.reconstruction.lineup import Lineup
from gpdask.reconstruction.survey import Survey


@dataclass(frozen=True, repr=False)
class Details:
    """The chosen method. A hybrid or a blend is no estimator, so it brings its own validation."""

    _kind = "reconstruction"

    method: str
    reason: str
    notes_: list[str]
    #: The fitted estimator, or the hybrid's network.
    model: Any
    survey: Survey | None = None
    contest: pd.DataFrame | None = None
    #: Each reading's median from the other folds, and its fold.
    predictions: np.ndarray | None = None
    folds: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        line: Lineup,
        method: str,
        reason: str,
        notes: list[str],
        contest: Contest | None = None,
    ) -> "Details":
        """After the method's map was made."""
        entrants: dict[str, Any] = {"kriging": line.kriging, "sources": line.sources, "blend": None}
        entrant = entrants.get(method, line.network)
        model, survey = None if entrant is None else entrant.fitted, line.survey
        known = method, reason, notes, model, survey, None if contest is None else contest.table()
        if method == "hybrid" and line.network is not None:
            u, masks = line.network.calibrated.predictions, [own.held for own in line.network.folds]
        elif method == "blend" and contest is not None:
            u, masks = survey.u + contest.leading(), contest.folds
        else:
            return cls(*known)
        return cls(*known, np.exp(u) if survey.log else u, np.argmax(masks, axis=0))
