"""What `reconstruct` did, as a report needs it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpdask.reconstruction.applicable import ApplicableMethods
from gpdask.reconstruction.comparison import MethodComparison
from gpdask.reconstruction.survey import Survey


@dataclass(frozen=True, repr=False)
class Details:
    """The method that `reconstruct` chose, and why.

    A hybrid or a blend is not an estimator and has no ``cross_validate``, so its out-of-fold
    predictions are kept here.
    """

    _kind = "reconstruction"

    method: str
    reason: str
    notes_: list[str]
    #: The fitted estimator, or the hybrid's network.
    model: Any
    survey: Survey | None = None
    #: The held-out errors of each method that was compared, as in the map's attribute.
    contest: pd.DataFrame | None = None
    #: Each reading's median from the other folds, and its fold.
    predictions: np.ndarray | None = None
    folds: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        methods: ApplicableMethods,
        method: str,
        reason: str,
        notes: list[str],
        comparison: MethodComparison | None = None,
    ) -> "Details":
        """Collect the details from the fitted ``methods``, once the map has been made."""
        by_name: dict[str, Any] = {
            "kriging": methods.kriging,
            "sources": methods.sources,
            "blend": None,
        }
        chosen = by_name.get(method, methods.network)
        model, survey = None if chosen is None else chosen.fitted, methods.survey
        common = (
            method,
            reason,
            notes,
            model,
            survey,
            None if comparison is None else comparison.table(),
        )
        if method == "hybrid" and methods.network is not None:
            u, masks = (
                methods.network.calibrated.predictions,
                [fold.held for fold in methods.network.folds],
            )
        elif method == "blend" and comparison is not None:
            u, masks = survey.u + comparison.best_errors(), comparison.folds
        else:
            return cls(*common)
        return cls(*common, np.exp(u) if survey.log else u, np.argmax(masks, axis=0))
