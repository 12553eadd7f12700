"""The methods compared on held-out readings, the cheap ones first."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gpdask.notices import logger
from gpdask.reconstruction.entrants import Blend, Entrant, Estimated, Network
from gpdask.reconstruction.survey import Survey

#: A challenger's absolute errors must be lower by this many standard errors.
_CLEAR = 1.5
#: A network gives up when its RMSE on the folds so far is this many times the leader's.
_HOPELESS = 1.5
#: With independent errors this many times the leader's, a blend gains 5%. More is chance.
_UNEQUAL = 3.0


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _clearly_better(errors: np.ndarray, than: np.ndarray) -> bool:
    gains = abs(than) - abs(errors)
    return bool(
        gains.mean() > _CLEAR * gains.std() / np.sqrt(len(gains)) and _rmse(errors) < _rmse(than)
    )


def _share(first: np.ndarray, second: np.ndarray) -> float:
    """That of the first errors which leaves the least mean square."""
    gap = second - first
    return float(np.clip(second @ gap / max(gap @ gap, 1e-300), 0, 1))


class Contest:
    """Kriging leads at first, and each method in turn challenges the leader."""

    def __init__(
        self, survey: Survey, folds: np.ndarray, held_out: str, kriging: Estimated
    ) -> None:
        """``held_out`` names what the ``folds`` are."""
        self._survey, self._held_out = survey, held_out
        self.folds = [folds == label for label in np.unique(folds)]
        self._errors: dict[str, np.ndarray] = {}
        self._entrants: dict[str, Entrant] = {"kriging": kriging}
        self.remarks: dict[str, str] = {}
        self._kriging = kriging
        self.leader: Entrant = kriging

    def _try(
        self, entrant: Estimated | Network, hopeless: Callable[[np.ndarray], bool] | None = None
    ) -> np.ndarray:
        """Its held-out errors. They are NaN where it gave up."""
        logger.info("validating the %s method", entrant.name)
        errors = np.full(len(self._survey.u), np.nan)
        for held in self.folds:
            errors[held] = entrant.held_out(held) - self._survey.u[held]
            if hopeless is not None and hopeless(errors):
                break
        return errors

    def leading(self) -> np.ndarray:
        """The leader's held-out errors."""
        if not self._errors:
            self._errors[self.leader.name] = self._try(self._kriging)
        return self._errors[self.leader.name]

    def _challenge(self, entrant: Entrant, errors: np.ndarray, rule: str) -> None:
        leading = self.leading()
        self._errors[entrant.name], self._entrants[entrant.name] = errors, entrant
        if {
            "clear": _clearly_better(errors, leading),
            "plain": _rmse(errors) < _rmse(leading),
            "favoured": not _clearly_better(leading, errors),
        }[rule]:
            self.leader = entrant

    def enter_sources(self, sources: Estimated, favoured: bool) -> None:
        """``favoured`` sources need only not lose clearly.

        Without the reading beside a source no method can predict it, so a few errors are large
        for all alike, and they hide that one of them has the law that the peak obeys.
        """
        self._challenge(sources, self._try(sources), "favoured" if favoured else "clear")

    def enter_network(self, network: Network, rule: str, patient: bool) -> None:
        """Fold by fold, and unless ``patient`` only for as long as it may win."""
        leading = self.leading()

        def hopeless(errors: np.ndarray) -> bool:
            seen = ~np.isnan(errors)
            return _rmse(errors[seen]) > _HOPELESS * max(_rmse(leading[seen]), _rmse(leading))

        errors = self._try(network, None if patient else hopeless)
        if (seen := ~np.isnan(errors)).all():
            self._errors["pinn"], self.remarks["pinn"] = errors, "has no variance of its own"
            self._challenge(network, network.calibrated.predictions - self._survey.u, rule)
            return
        self.remarks["pinn"] = self.remarks["hybrid"] = (
            f"gave up after {len(network.folds)} fold(s), at an RMSE of {_rmse(errors[seen]):.3g} "
            f"against {_rmse(leading[seen]):.3g}"
        )

    def enter_blend(self) -> None:
        """The leader with the best of the rest. Each fold's share comes from the other folds."""
        if not (rest := [name for name in self._entrants if name != self.leader.name]):
            return
        other = min(rest, key=lambda name: _rmse(self._errors[name]))
        first, second = self.leading(), self._errors[other]
        errors = np.empty(len(first))
        for held in self.folds:
            share = _share(first[~held], second[~held])
            errors[held] = share * first[held] + (1 - share) * second[held]
        share = _share(first, second)
        self.remarks["blend"] = f"{share:.0%} {self.leader.name} and the rest {other}"
        if _rmse(second) > _UNEQUAL * _rmse(first):
            self._errors["blend"] = errors
            self.remarks["blend"] += ", which is too poor to trust"
            return
        blend = Blend((self.leader, self._entrants[other]), share, self._survey.log)
        self._challenge(blend, errors, "clear")

    def table(self) -> pd.DataFrame:
        """A row for each method."""
        rows = {}
        for name in ("kriging", "sources", "pinn", "hybrid", "blend"):
            errors, remark = self._errors.get(name), self.remarks.get(name)
            verdict = "chosen" if name == self.leader.name else "" if errors is None else "lost"
            scores = (np.nan,) * 2 if errors is None else (_rmse(errors), abs(errors).mean())
            if verdict or remark:
                rows[name] = *scores, ": ".join(filter(None, [verdict, remark]))
        columns = ["rmse", "mae", "verdict"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("method")

    def reason(self) -> str | None:
        """Why the leader leads, if anything was compared."""
        if not self._errors:
            return None
        ranked = sorted(self._errors, key=lambda name: name != self.leader.name)
        scores = ", ".join(f"{_rmse(self._errors[name]):.3g} for {name}" for name in ranked)
        lowest = min(_rmse(own) for name, own in self._errors.items() if name != "pinn")
        close = ", and no other is clearly better" * (lowest < _rmse(self.leading()))
        of = " of the logarithm" * self._survey.log
        return f"on held-out {self._held_out} the RMSE{of} is {scores}{close}"
