"""``--with``: one variable of a co-kriging model, which commands then treat like any other."""

import dataclasses
from typing import Any

import pandas as pd

from gpdask.cokriging.joint import View
from gpdask.cokriging.model import CoModel
from gpdask.cokriging.validation import cross_validate
from gpdask.kriging.model import Model
from gpdask.kriging.skeleton import Fitted


class Helped(Model):
    """The first variable."""

    whole: CoModel

    @classmethod
    def of(cls, keywords: dict[str, Any], X: Any, Y: pd.DataFrame, covariates: Any) -> "Helped":
        """Fitted. A noise or a known mean is that of the first variable alone."""
        own = dict(keywords)
        if own.pop("optimize"):
            raise ValueError("--with fits the matrices by likelihood itself; drop --optimize")
        for key in ["noise", *["trend"] * (not isinstance(own["trend"], str))]:
            own[key] = {Y.columns[0]: own[key]}
        whole = CoModel(own.pop("kernel"), **own)
        whole._by_name = True
        settings, posterior = whole.fit(X, Y, covariates)._state.parts[0]
        if isinstance(posterior.solver, View):  # the account is of a model that gave way
            posterior = dataclasses.replace(posterior, account=None)
        model = cls(**settings.keywords)
        model.whole = whole
        fitted = Fitted(settings.keywords, whole._state.data, [(settings, posterior)])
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
