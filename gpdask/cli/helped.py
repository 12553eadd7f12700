"""``--with``: one variable of a co-kriging model, which commands then treat like any other."""

import dataclasses
from typing import Any

import pandas as pd

from gpdask.estimators.base import FitState
from gpdask.estimators.cokriging.model import CoKrigingModel
from gpdask.estimators.kriging.model import KrigingModel
from gpdask.selection.co_validation import cross_validate
from gpdask.solvers.joint import VariableView


class Helped(KrigingModel):
    """The first variable."""

    whole: CoKrigingModel

    @classmethod
    def of(cls, keywords: dict[str, Any], X: Any, Y: pd.DataFrame, covariates: Any) -> "Helped":
        """Fitted. A noise or a known mean is that of the first variable alone."""
        own = dict(keywords)
        if own.pop("optimize"):
            raise ValueError("--with fits the matrices by likelihood itself; drop --optimize")
        for key in ["noise", *["trend"] * (not isinstance(own["trend"], str))]:
            own[key] = {Y.columns[0]: own[key]}
        whole = CoKrigingModel(own.pop("kernel"), **own)
        whole._by_name = True
        settings, posterior = whole.fit(X, Y, covariates)._state.parts[0]
        if isinstance(posterior.solver, VariableView):  # the account is of a model that gave way
            posterior = dataclasses.replace(posterior, selection=None)
        model = cls(**settings.keywords)
        model.whole = whole
        fitted = FitState(settings.keywords, whole._state.data, [(settings, posterior)])
        return model._take(fitted, whole.notes_)

    def cross_validate(
        self, folds: Any = None, *, blocks: Any = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Each reading from the rest, the other variables at its site included."""
        return cross_validate(self._state.data, self._posteriors, folds, blocks, seed, True)[0]

    def _trial(self) -> tuple[Any, str]:
        table, hidden = self.whole._trial()
        return table.loc[self.whole.variables_[0]], hidden

    def _model_attrs(self) -> dict[str, Any]:
        attrs = self.whole._model_attrs()
        return super()._model_attrs() | {key: attrs[key] for key in ("variables", "structures")}
