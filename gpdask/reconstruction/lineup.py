"""Which methods apply to a survey, and which of them are worth their time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.inputs.observations import read_observations
from gpdask.notices import Notes
from gpdask.pinn.equations import Attenuation, Equation, Unknown, is_list
from gpdask.pinn.folds import FOLDS, blocked_folds, lifelike_folds
from gpdask.reconstruction.contest import Contest
from gpdask.reconstruction.entrants import Estimated, Network
from gpdask.reconstruction.survey import Survey, is_peaked
from gpdask.sources.fitting import LEAST, misplaced
from gpdask.sources.review import explains

#: Among more readings than this, sources are only sought when asked for.
MOST_READINGS = 2000


def may_hide_sources(X: Any, y: Any, kriging: Mapping[str, Any]) -> bool:
    """Whether to look for sources although no physics was given. Kriging settings say no."""
    placing: Any = {"crs": kriging.get("crs"), "geographic": kriging.get("geographic")}
    if any(own is not None for name, own in kriging.items() if name not in (*placing, "device")):
        return False
    if np.size(y) > MOST_READINGS:
        return False
    try:
        data = read_observations(X, y, Notes(silent=True), **placing)
    except (TypeError, ValueError):  # kriging will name it
        return False
    spread = np.ptp(data.points, axis=0).all() and data.labels.fields is None
    suited = len(data) >= 3 * FOLDS and not misplaced(data.labels.frame, data.points)
    return bool(spread and suited and is_peaked(data.values))


def source_keywords(equation: Equation | None) -> dict[str, Any] | None:
    """What the equation tells `PointSources`, or None if they do not solve it."""
    if equation is None:
        return {}
    k = equation.coefficients.get("k")
    if not isinstance(equation, Attenuation) or callable(k) or getattr(k, "varies", False):
        return None
    return {"k": None if isinstance(k, Unknown) and k.positive is False else k}


def has_unknowns(equation: Equation) -> bool:
    """Whether a map should tell what was learned of it."""
    parts = (own if is_list(own) else [own] for own in equation.coefficients.values())
    return any(isinstance(part, Unknown) for own in parts for part in own)


@dataclass(frozen=True)
class Lineup:
    """The methods that apply."""

    survey: Survey
    kriging: Estimated
    sources: Estimated | None
    network: Network | None
    #: Whether the user spoke of sources or shields, and gave conditions.
    asked: bool
    bounded: bool

    @property
    def suspects(self) -> Estimated | None:
        """The sources, if physics was given and there is a peak that they might explain."""
        if self.network is None and not self.asked:
            return None
        likely = len(self.survey.u) <= MOST_READINGS and is_peaked(self.survey.values)
        return self.sources if likely or self.asked else None

    def _against_sources(self, folds: np.ndarray, wanted: bool) -> str | None:
        """Why they are not worth validating, if they are not."""
        assert self.sources is not None
        points, u = self.survey.points, self.survey.u
        if not (wanted or self.suspects or self.network is None):
            return "not tried: the readings are many"
        if min(len(np.unique(points[folds != own], axis=0)) for own in np.unique(folds)) < LEAST:
            return "not tried: too few places are left when some are held out"
        if self.network is None and not self.asked:
            # Most peaks have no point source under them, so a short search comes first.
            scout = self.sources.variant(starts=2).fitted._found
            if not (explains(scout, u, slack=2) and explains(self.sources.fitted._found, u)):
                return "not validated: they do not explain the readings"
        return None

    def compete(self, seed: int, validate: bool, even: bool) -> Contest:
        """``even`` readings leave a network nothing to add, unless all are to be ``validate``-d."""
        survey, sources, network = self.survey, self.sources, self.network
        regions = blocked_folds(survey.points, survey.region)
        folds = regions if validate else lifelike_folds(survey.points, survey.region, seed)
        held_out = "regions" if np.array_equal(folds, regions) else "readings"
        contest, settled = Contest(survey, folds, held_out, self.kriging), False
        if sources is not None:
            wanted = validate or (not even and len(survey.u) <= MOST_READINGS)
            if remark := self._against_sources(folds, wanted):
                contest.remarks["sources"] = remark
            else:
                explained = explains(sources.fitted._found, survey.u)
                contest.enter_sources(sources, explained and (network is not None or self.asked))
                settled = explained and contest.leader is sources
        if network is None:
            return contest
        if validate or not (even or (settled and not self.bounded)):
            # Conditions tell of the boundary, where no reading can be held out.
            contest.enter_network(
                network, "plain" if validate or self.bounded else "clear", validate
            )
        else:
            why = "sources explain the readings" if settled else "the readings are many and even"
            contest.remarks["pinn"] = contest.remarks["hybrid"] = f"not trained: {why}"
        # A smooth partner would flatten the peak of a source that has been found.
        if not settled and self.kriging.transform == ("log" if survey.log else None):
            contest.enter_blend()
        return contest
