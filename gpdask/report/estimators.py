"""The `Subject` builder for each kind of estimator, and that for the result of `reconstruct`."""

from typing import Any

import numpy as np
import pandas as pd

from gpdask.report import of_kriging, of_physics
from gpdask.report.subject import Subject, ValidationTable


def reconstruction(details: Any, table: None) -> list[Subject]:
    """Describe the method that `reconstruct` chose, with the comparison of methods."""
    if details.predictions is None:
        (subject,) = SUBJECTS[details.model._kind](details.model, None)
    else:
        survey = details.survey
        pairs = pd.DataFrame({"observed": survey.values, "prediction": details.predictions})
        how = f"The {details.method} method predicted readings that were hidden from it."
        check = ValidationTable(pairs.assign(fold=details.folds), np.arange(len(pairs)), how)
        subject = Subject(survey.labels, survey.points, survey.values[:, None], check)
        subject.space = survey.region.normalise
        subject.sections = of_physics.training(details.model) if details.model is not None else {}
    chosen: list[Any] = [f"The {details.method} method was used, because {details.reason}."]
    if details.contest is not None:
        errors = details.contest.reset_index().rename(columns={"rmse": "RMSE", "mae": "MAE"})
        for name in ("RMSE", "MAE"):
            errors[name] = ["" if np.isnan(score) else f"{score:.4g}" for score in errors[name]]
        of = ", in the logarithm" * details.survey.log
        chosen += [f"These are the methods' misses at hidden readings{of}.", errors]
    subject.sections = {"Methods": chosen} | subject.sections
    return [subject]


#: What makes the subjects of each kind of estimator.
SUBJECTS: dict[str, Any] = {
    "kriging": of_kriging.kriging,
    "cokriging": of_kriging.kriging,
    "indicator": of_kriging.indicator,
    "sources": of_kriging.sources,
    "pinn": of_physics.network,
    "kronecker": of_physics.inversion,
    "linear": of_physics.linear_inversion,
    "reconstruction": reconstruction,
}
