"""Whether the highest values of a map can be trusted."""

import numpy as np

from gpdask.notices import Notes
from gpdask.reconstruction.methods import CandidateMethod, EstimatorMethod
from gpdask.reconstruction.survey import Survey
from gpdask.sources.review import explains, loose_peak


def missed_source(sources: EstimatorMethod, survey: Survey, method: str, notes: Notes) -> bool:
    """Warn if the readings point to a source inside, whose peak a smooth method cannot show."""
    model = sources.fitted
    places = model.sources_[list(survey.region.axes)].to_numpy()
    if not (
        explains(model._source_fit, survey.u) and (inside := survey.region.contains(places)).any()
    ):
        return False
    notes.warn(
        f"the peak is poorly constrained: the readings fit a source inside the domain, near "
        f"{survey.region.rounded(places[inside][0])}, and the "
        f'{method} method may show far too little there; compare with method="sources"'
    )
    return True


def check_interval(chosen: CandidateMethod, survey: Survey, notes: Notes) -> None:
    """Warn if the chosen method's 95% intervals allow a far higher peak than it maps."""
    places = survey.region.sample(4000, np.random.default_rng(0))
    if warning := loose_peak(survey.region, places, *chosen.interval(places)):
        notes.warn(warning)
