"""The methods compared on held-out readings, the cheap ones first."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gpdask.notices import logger
from gpdask.reconstruction.methods import (
    BlendedMethod,
    CandidateMethod,
    EstimatorMethod,
    HybridMethod,
)
from gpdask.reconstruction.survey import Survey
from gpdask.selection.folds import held_out_masks
from gpdask.selection.scores import mean_and_standard_error

#: A challenger's absolute errors must be lower by this many standard errors.
_CLEAR = 1.5
#: A network gives up when its RMSE on the folds so far is this many times the leader's.
_HOPELESS = 1.5
#: With independent errors this many times the leader's, a blend gains 5%. More is chance.
_UNEQUAL = 3.0


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _clearly_better(errors: np.ndarray, than: np.ndarray) -> bool:
    gain, standard_error = mean_and_standard_error(abs(than) - abs(errors))
    return gain > _CLEAR * standard_error and _rmse(errors) < _rmse(than)


def _share(first: np.ndarray, second: np.ndarray) -> float:
    """The weight on the first of two methods that gives their blend the least squared error."""
    gap = second - first
    return float(np.clip(second @ gap / max(gap @ gap, 1e-300), 0, 1))


class MethodComparison:
    """Kriging leads at first, and each method in turn challenges the leader."""

    def __init__(
        self, survey: Survey, folds: np.ndarray, held_out: str, kriging: EstimatorMethod
    ) -> None:
        """``held_out`` names what the ``folds`` are."""
        self._survey, self._held_out = survey, held_out
        self.folds = [held for (held,) in held_out_masks(folds)]
        self._errors: dict[str, np.ndarray] = {}
        self._methods: dict[str, CandidateMethod] = {"kriging": kriging}
        self.remarks: dict[str, str] = {}
        self._kriging = kriging
        self.best: CandidateMethod = kriging

    def _cross_validate(
        self,
        method: EstimatorMethod | HybridMethod,
        hopeless: Callable[[np.ndarray], bool] | None = None,
    ) -> np.ndarray:
        """Cross-validate a method. Its errors are NaN in the folds left when it became hopeless."""
        logger.info("validating the %s method", method.name)
        errors = np.full(len(self._survey.u), np.nan)
        for held in self.folds:
            errors[held] = method.held_out(held) - self._survey.u[held]
            if hopeless is not None and hopeless(errors):
                break
        return errors

    def best_errors(self) -> np.ndarray:
        """The leader's held-out errors."""
        if not self._errors:
            self._errors[self.best.name] = self._cross_validate(self._kriging)
        return self._errors[self.best.name]

    def _compare(self, method: CandidateMethod, errors: np.ndarray, rule: str) -> None:
        best_errors = self.best_errors()
        self._errors[method.name], self._methods[method.name] = errors, method
        if {
            "clear": _clearly_better(errors, best_errors),
            "plain": _rmse(errors) < _rmse(best_errors),
            "favoured": not _clearly_better(best_errors, errors),
        }[rule]:
            self.best = method

    def add_sources(self, sources: EstimatorMethod, favoured: bool) -> None:
        """Validate the point sources. If ``favoured``, they need only not lose clearly.

        Without the reading beside a source no method can predict it, so a few errors are large
        for all alike, and they hide that one of them has the law that the peak obeys.
        """
        self._compare(sources, self._cross_validate(sources), "favoured" if favoured else "clear")

    def add_network(self, network: HybridMethod, rule: str, patient: bool) -> None:
        """Validate the network fold by fold: unless ``patient``, only for as long as it may win."""
        best_errors = self.best_errors()

        def hopeless(errors: np.ndarray) -> bool:
            seen = ~np.isnan(errors)
            return _rmse(errors[seen]) > _HOPELESS * max(
                _rmse(best_errors[seen]), _rmse(best_errors)
            )

        errors = self._cross_validate(network, None if patient else hopeless)
        if (seen := ~np.isnan(errors)).all():
            self._errors["pinn"], self.remarks["pinn"] = errors, "has no variance of its own"
            self._compare(network, network.calibrated.predictions - self._survey.u, rule)
            return
        self.remarks["pinn"] = self.remarks["hybrid"] = (
            f"gave up after {len(network.folds)} fold(s), at an RMSE of {_rmse(errors[seen]):.3g} "
            f"against {_rmse(best_errors[seen]):.3g}"
        )

    def add_blend(self) -> None:
        """Try the leader blended with the runner-up. Each fold's share comes from the others."""
        if not (rest := [name for name in self._methods if name != self.best.name]):
            return
        other = min(rest, key=lambda name: _rmse(self._errors[name]))
        first, second = self.best_errors(), self._errors[other]
        errors = np.empty(len(first))
        for held in self.folds:
            share = _share(first[~held], second[~held])
            errors[held] = share * first[held] + (1 - share) * second[held]
        share = _share(first, second)
        self.remarks["blend"] = f"{share:.0%} {self.best.name} and the rest {other}"
        if _rmse(second) > _UNEQUAL * _rmse(first):
            self._errors["blend"] = errors
            self.remarks["blend"] += ", which is too poor to trust"
            return
        blend = BlendedMethod((self.best, self._methods[other]), share, self._survey.log)
        self._compare(blend, errors, "clear")

    def table(self) -> pd.DataFrame:
        """The held-out scores and the outcome, with a row for each method."""
        rows = {}
        for name in ("kriging", "sources", "pinn", "hybrid", "blend"):
            errors, remark = self._errors.get(name), self.remarks.get(name)
            outcome = "chosen" if name == self.best.name else "" if errors is None else "lost"
            scores = (np.nan,) * 2 if errors is None else (_rmse(errors), abs(errors).mean())
            if outcome or remark:
                rows[name] = *scores, ": ".join(filter(None, [outcome, remark]))
        columns = ["rmse", "mae", "verdict"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("method")

    def reason(self) -> str | None:
        """Why the leader leads, if anything was compared."""
        if not self._errors:
            return None
        ranked = sorted(self._errors, key=lambda name: name != self.best.name)
        scores = ", ".join(f"{_rmse(self._errors[name]):.3g} for {name}" for name in ranked)
        lowest = min(_rmse(errors) for name, errors in self._errors.items() if name != "pinn")
        close = ", and no other is clearly better" * (lowest < _rmse(self.best_errors()))
        of = " of the logarithm" * self._survey.log
        return f"on held-out {self._held_out} the RMSE{of} is {scores}{close}"
