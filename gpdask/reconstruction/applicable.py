"""Which candidate methods apply to a survey, and which of them are worth validating."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.inputs.observations import read_observations
from gpdask.notices import Notes
from gpdask.pinn.equations import Attenuation, Equation, Unknown, is_list
from gpdask.pinn.folds import FOLDS, blocked_folds, lifelike_folds
from gpdask.reconstruction.comparison import MethodComparison
from gpdask.reconstruction.methods import EstimatorMethod, HybridMethod
from gpdask.reconstruction.survey import Survey, is_peaked
from gpdask.sources.fitting import LEAST, misplaced
from gpdask.sources.review import explains

#: Among more readings than this, sources are only sought when asked for.
MOST_READINGS = 2000


def may_hide_sources(X: Any, y: Any, kriging: Mapping[str, Any]) -> bool:
    """Whether the readings are peaked enough to look for point sources, with no equation given.

    Any kriging keyword but the reference system and the device means that the user wants kriging.
    """
    reference: Any = {"crs": kriging.get("crs"), "geographic": kriging.get("geographic")}
    if any(
        value is not None for name, value in kriging.items() if name not in (*reference, "device")
    ):
        return False
    if np.size(y) > MOST_READINGS:
        return False
    try:
        data = read_observations(X, y, Notes(silent=True), **reference)
    except (TypeError, ValueError):  # kriging will name it
        return False
    spans_one_field = np.ptp(data.points, axis=0).all() and data.labels.fields is None
    suited = len(data) >= 3 * FOLDS and not misplaced(data.labels.frame, data.points)
    return bool(spans_one_field and suited and is_peaked(data.values))


def source_keywords(equation: Equation | None) -> dict[str, Any] | None:
    """The keywords of `PointSources` for this equation, or None if sources do not solve it."""
    if equation is None:
        return {}
    k = equation.coefficients.get("k")
    if not isinstance(equation, Attenuation) or callable(k) or getattr(k, "varies", False):
        return None
    return {"k": None if isinstance(k, Unknown) and k.positive is False else k}


def has_unknowns(equation: Equation) -> bool:
    """Whether any of the equation's coefficients is an `Unknown`."""
    parts = (value if is_list(value) else [value] for value in equation.coefficients.values())
    return any(isinstance(part, Unknown) for components in parts for part in components)


@dataclass(frozen=True)
class ApplicableMethods:
    """The candidate methods for one survey. One that does not apply is None."""

    survey: Survey
    kriging: EstimatorMethod
    sources: EstimatorMethod | None
    network: HybridMethod | None
    #: Whether the user asked for point sources, or gave shields.
    sources_requested: bool
    #: Whether the user gave boundary or initial conditions.
    has_conditions: bool

    @property
    def plausible_sources(self) -> EstimatorMethod | None:
        """The point-source candidate, if physics was given and sources may explain a peak."""
        if self.network is None and not self.sources_requested:
            return None
        likely = len(self.survey.u) <= MOST_READINGS and is_peaked(self.survey.values)
        return self.sources if likely or self.sources_requested else None

    def _reason_to_skip_sources(self, folds: np.ndarray, wanted: bool) -> str | None:
        """Return why point sources are not worth validating, or None if they are."""
        assert self.sources is not None
        points, u = self.survey.points, self.survey.u
        if not (wanted or self.plausible_sources or self.network is None):
            return "not tried: the readings are many"
        if min(len(np.unique(points[folds != fold], axis=0)) for fold in np.unique(folds)) < LEAST:
            return "not tried: too few places are left when some are held out"
        if self.network is None and not self.sources_requested:
            # Most peaks have no point source under them, so a short search comes first.
            quick_fit = self.sources.variant(starts=2).fitted._source_fit
            if not (
                explains(quick_fit, u, slack=2) and explains(self.sources.fitted._source_fit, u)
            ):
                return "not validated: they do not explain the readings"
        return None

    def compare(self, seed: int, validate: bool, even: bool) -> MethodComparison:
        """Cross-validate the candidates that could win, from the cheapest to the dearest.

        A network adds nothing to ``even`` readings, so it is then skipped. With ``validate`` every
        candidate is scored, on four held-out regions.
        """
        survey, sources, network = self.survey, self.sources, self.network
        regions = blocked_folds(survey.points, survey.region)
        folds = regions if validate else lifelike_folds(survey.points, survey.region, seed)
        held_out = "regions" if np.array_equal(folds, regions) else "readings"
        comparison, sources_suffice = MethodComparison(survey, folds, held_out, self.kriging), False
        if sources is not None:
            wanted = validate or (not even and len(survey.u) <= MOST_READINGS)
            if remark := self._reason_to_skip_sources(folds, wanted):
                comparison.remarks["sources"] = remark
            else:
                explained = explains(sources.fitted._source_fit, survey.u)
                comparison.add_sources(
                    sources, explained and (network is not None or self.sources_requested)
                )
                sources_suffice = explained and comparison.best is sources
        if network is None:
            return comparison
        if validate or not (even or (sources_suffice and not self.has_conditions)):
            # Conditions tell of the boundary, where no reading can be held out.
            comparison.add_network(
                network, "plain" if validate or self.has_conditions else "clear", validate
            )
        else:
            why = (
                "sources explain the readings"
                if sources_suffice
                else "the readings are many and even"
            )
            comparison.remarks["pinn"] = comparison.remarks["hybrid"] = f"not trained: {why}"
        # A smooth partner would flatten the peak of a source that has been found.
        if not sources_suffice and self.kriging.transform == ("log" if survey.log else None):
            comparison.add_blend()
        return comparison
